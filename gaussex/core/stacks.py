"""Many small rectangles in one loop, each on as many points as its own tolerance needs."""

import math
from typing import NamedTuple

import numpy as np

from gaussex.core.jit import inner, jit
from gaussex.core.lanes import WIDTH, full, load, summed
from gaussex.core.periodic import STEEPEST
from gaussex.core.random import derive
from gaussex.core.small_chain import (
    SINGULAR,
    Boxes,
    Chain,
    find_tilt,
    is_empty,
    normal_tail,
    read_box,
    take_bounds,
)
from gaussex.core.small_paths import (
    BATCH,
    EVEN_WEIGHTS,
    LEAST_TOTAL,
    LOG_TERMS,
    NOISY,
    PARTS,
    ROUGH_TILT,
    Paths,
    draw_batch,
    lay_out,
    narrow_features,
    unseen_error,
)
from gaussex.inputs.types import Array

# What became of a rectangle.
DONE = 0
OPEN = 1  # It has not been tried, or float32 was too coarse for it.
LIKELY = 2  # It is so likely that the probability of leaving it is the one to find.
HARD = 3  # It has an estimate, but needs the general route to meet its tolerance.
UNSOUND = 4  # Its matrix is not plainly symmetric and positive definite.

FEW_STEPS = 4  # up to which the periodic lattice rule beats Sobol points on a smooth integrand
_PERIODIC_BELOW = 1e-3  # a tolerance below which it does
_FEWEST_PERIODIC = 2048  # points: with fewer allowed, its runs would be too short
_REACH = 3.0  # standard errors in a tolerance, as in SciPy
_GIVE_UP = 2**16  # points, after which a rectangle that still lacks its relative tolerance is hard


class Goal(NamedTuple):
    """An error is allowed up to both abseps, and rtol times the larger of p and a floor."""

    rtol: float
    abseps: float
    outside: bool  # whether p is the probability of leaving the rectangle
    most: int  # points
    likely_below: float = 0.03  # the sum of the tails below which a rectangle is `LIKELY`
    least_pivot: float = SINGULAR


class Rules(NamedTuple):
    """Points as words (batches, d, BATCH)."""

    sobol: Array
    periodic: Array  # for up to `FEW_STEPS`, as `core.periodic` makes them
    slopes: Array  # (FEW_STEPS, batches, BATCH): their weights, for each number of steps


class Ledger(NamedTuple):
    """What is asked of each of B rectangles, and what has been found so far."""

    orders: Array  # (B, d)
    floors: Array  # (B,): logs
    keys: Array  # (B,): of the random shifts
    logs: Array  # (B,)
    errors: Array  # (B,)
    fates: Array  # (B,)
    tiles: Array  # (B,): of `WIDTH` points, drawn before the loop paused
    sums: Array  # (PARTS,): of the weights of the rectangle at which it paused
    features: Array  # a work array


@inner
def _sum_of_tails(boxes: Boxes, box: int, enough: float) -> float:
    """Return the union bound on leaving a rectangle, or any sum above `enough`."""
    cov = boxes.covs[boxes.which[box]]
    total = 0.0
    for j in range(len(cov)):
        if total < enough:
            sd = math.sqrt(cov[j, j])
            total += normal_tail(boxes.high[box, j] / sd) + normal_tail(-boxes.low[box, j] / sd)
    return total


@inner
def _allowed(goal: Goal, log_p: float, floor: float) -> tuple[float, float]:
    """Return the error in log p that the relative tolerance allows, and the absolute one."""
    log_size = math.log(-math.expm1(min(log_p, -1e-300))) if goal.outside else log_p
    relative = goal.rtol * math.exp(min(max(log_size, floor) - log_p, 200.0))
    return relative, goal.abseps * math.exp(min(-log_p, 700.0))


@inner
def _suits_periodic(chain: Chain, count: int, goal: Goal, tolerance: float) -> bool:
    """Return whether the integrand is small and smooth, and the tolerance tight."""
    steepest = 0.0
    for k in range(count):
        steepest = max(steepest, chain.coupling[k, k])
    smooth = count <= FEW_STEPS and steepest < STEEPEST
    return smooth and tolerance < _PERIODIC_BELOW and goal.most >= _FEWEST_PERIODIC


@inner
def _mean_weight(ledger: Ledger, count: int, n: int) -> tuple[float, float]:
    """Return the mean of n weights, and its relative error with what they may have missed."""
    total = LEAST_TOTAL
    for part in ledger.sums:
        total += part
    squares = 0.0
    for part in ledger.sums:
        squares += (part / total - 1 / PARTS) ** 2
    unseen = unseen_error(ledger.features, count, n, total / n)
    # No weight is above 1, so a small total may lack one that would outweigh it.
    unseen += max(1 / total - EVEN_WEIGHTS / n, 0.0)
    return total / n, math.sqrt(squares * PARTS / (PARTS - 1) + unseen**2)


@jit
def log_boxes(
    boxes: Boxes,
    goal: Goal,
    rules: Rules,
    ledger: Ledger,
    chain: Chain,
    paths: Paths,
    first: int,
    batches: int,
) -> int:
    """Estimate the `OPEN` rectangles from the first on, in the type of `paths`.

    The loop pauses after so many batches, so that Python can hear Ctrl-C. It returns the rectangle
    from which to go on, and the pauses do not change any result.
    """
    sums = ledger.sums
    for box in range(first, len(boxes.which)):
        if ledger.fates[box] != OPEN:
            continue
        count = read_box(chain, boxes, box, ledger.orders[box], goal.least_pivot)
        if count < 0:
            ledger.fates[box] = UNSOUND
            continue
        if count == 0 or is_empty(boxes.width[box]):
            ledger.logs[box] = -np.inf if count else 0
            ledger.fates[box] = DONE
            continue
        if _sum_of_tails(boxes, box, goal.likely_below) < goal.likely_below:
            ledger.fates[box] = LIKELY
            continue

        take_bounds(chain, count, boxes.low[box], boxes.high[box], boxes.width[box])
        settled = find_tilt(chain, count, ROUGH_TILT)
        if not settled:
            ledger.logs[box] = math.nan
            ledger.fates[box] = HARD
            continue
        log_scale, rounding = lay_out(chain, count, paths.steps)
        if rounding > NOISY:
            ledger.logs[box] = min(log_scale, 0.0)
            ledger.errors[box] = rounding + LOG_TERMS
            ledger.fates[box] = OPEN if paths.weights.itemsize == 4 else HARD
            continue
        narrow_features(chain, count, ledger.features)
        relative, absolute = _allowed(goal, min(log_scale, 0.0), ledger.floors[box])
        periodic = _suits_periodic(chain, count, goal, min(relative, absolute))
        words = rules.periodic if periodic else rules.sobol
        most = min(goal.most, len(words) * BATCH) if periodic else goal.most

        tiles = ledger.tiles[box]
        run = 1  # the tiles in each part
        while PARTS * run <= tiles:
            run *= 2
        if tiles == 0:
            sums[:] = 0
        turn = -1
        while True:
            if batches <= 0:
                ledger.tiles[box] = tiles
                return box
            batches -= 1
            # A rectangle that has used all the Sobol points takes them again, with new shifts.
            if turn != tiles // PARTS // len(words):
                turn = tiles // PARTS // len(words)
                for k in range(count):
                    shift = derive(derive(ledger.keys[box], turn), k)
                    paths.steps.kinds[k, 4] = 0 if periodic else np.uint32(shift)
            batch = tiles // PARTS - turn * len(words)
            draw_batch(paths, count, words[batch], paths.masses[:0])
            for at in range(0, BATCH, WIDTH):
                weights = load(paths.weights, at)
                if periodic:
                    weights *= full(weights, load(rules.slopes[count - 1, batch], at))
                sums[tiles // run] += summed(weights)
                tiles += 1
            if tiles < PARTS * run:
                continue

            n = tiles * WIDTH
            mean, error = _mean_weight(ledger, count, n)
            ledger.logs[box] = min(log_scale + math.log(mean), 0.0)
            ledger.errors[box] = error + rounding
            relative, absolute = _allowed(goal, ledger.logs[box], ledger.floors[box])
            allowed = min(relative, absolute) / _REACH
            if paths.weights.itemsize == 4 and rounding > allowed / 2:
                break
            if error + rounding <= allowed or error < rounding or 2 * n > most:
                ledger.fates[box] = DONE
                break
            if n >= _GIVE_UP and error > relative:
                ledger.fates[box] = HARD
                break
            for part in range(PARTS):
                sums[part] = sums[2 * part] + sums[2 * part + 1] if 2 * part < PARTS else 0.0
            run *= 2
        ledger.tiles[box] = 0
    return len(boxes.which)
