"""The probabilities of a stack of small rectangles, or those of leaving them."""

import functools
import threading
from typing import NamedTuple

import numpy as np
from scipy import special

from gaussex.core import _chain, plackett
from gaussex.core.block import Block, Stream
from gaussex.core.small_chain import Boxes, new_chain
from gaussex.core.small_paths import BATCH, PARTS, new_features, new_paths
from gaussex.core.stacks import DONE, FEW_STEPS, HARD, LIKELY, OPEN, Goal, Ledger, Rules, log_boxes
from gaussex.inputs.types import Array
from gaussex.solvers.rectangles import (
    first_to_leave,
    gaps_of,
    log_complement,
    log_total,
    pause,
    slices,
    some_of,
)

_KEPT_POINTS = 2**16  # of one Sobol net. A rectangle that needs more shifts it again.
_TYPES = np.empty(0, np.float32), np.empty(0)
# The work between two returns to Python, which is about a tenth of a second at the most.
STEPS_BETWEEN_PAUSES = 2**16  # batches of points, times the dimension
_QUADRATURES_BETWEEN_PAUSES = 1024
_TERM_KEYS = 2**40  # sets the keys of a rectangle's terms apart from those of its neighbours


class Estimates(NamedTuple):
    """Log probabilities, which are NaN where none was found."""

    logs: Array
    errors: Array
    fates: Array


def by_quadrature(boxes: Boxes, goal: Goal, halt: threading.Event) -> Array:
    """Return log probabilities and their errors (2, B), with NaN where the quadrature fails."""
    count, size = boxes.low.shape
    work = new_chain(size), plackett.new_standardised(), np.arange(size)
    parts = [np.empty((2, 0))]
    for part in slices(count, _QUADRATURES_BETWEEN_PAUSES):
        pause(halt)
        parts.append(np.empty((2, part.stop - part.start)))
        plackett.log_probabilities_by_quadrature(
            some_of(boxes, part), goal.outside, goal.least_pivot, *work, parts[-1]
        )
    return np.concatenate(parts, axis=1)


def _in_batches(words: Array) -> Array:
    return np.ascontiguousarray(words.reshape(len(words), -1, BATCH).swapaxes(0, 1))


@functools.lru_cache(maxsize=4)
def _rules(size: int) -> Rules:
    """Return the points. Each rectangle shifts the Sobol points by random digits of its own."""
    block = Block(0, 0, 1, 0, _KEPT_POINTS)
    words, slopes = zip(*(block.periodic(steps) for steps in range(2, FEW_STEPS + 1)))
    weights = np.array([slopes[0], *slopes], np.float32).reshape(FEW_STEPS, -1, BATCH)
    sobol = block.words(Stream.ALONE, size, True)
    return Rules(_in_batches(sobol), _in_batches(words[-1]), weights)


def best_orders(boxes: Boxes) -> Array:
    """Return each rectangle's variables, with the likeliest to fail first (Genz, 1992)."""
    return _chain.orders(boxes.covs, boxes.which, boxes.low, boxes.high)


def _sample_inside(
    boxes: Boxes, floors: Array, goal: Goal, keys: Array, halt: threading.Event
) -> Estimates:
    """Sample in float32, and again in float64 where that was too coarse."""
    count, size = boxes.low.shape
    ledger = Ledger(
        orders=best_orders(boxes),
        floors=floors,
        keys=keys,
        logs=np.full(count, np.nan),
        errors=np.zeros(count),
        fates=np.full(count, OPEN, np.int8),
        tiles=np.zeros(count, np.int64),
        sums=np.zeros(PARTS),
        features=new_features(size),
    )
    chain = new_chain(size)
    batches = max(STEPS_BETWEEN_PAUSES // size, 1)
    for like in _TYPES:
        if OPEN not in ledger.fates:
            break
        paths = new_paths(size, like)
        box = 0
        while box < count:
            pause(halt)
            box = log_boxes(boxes, goal, _rules(size), ledger, chain, paths, box, batches)
    return Estimates(ledger.logs, ledger.errors, ledger.fates)


def _sample_outside(boxes: Boxes, goal: Goal, keys: Array, halt: threading.Event) -> Estimates:
    """Sum the ways to leave a likely rectangle, with the likeliest variable to leave first."""
    gaps = gaps_of(boxes).min(axis=1)
    terms, points = first_to_leave(boxes, gaps.argsort(axis=1, kind="stable").argsort(axis=1))
    floors = np.repeat(special.log_ndtr(-gaps.min(axis=1)), len(points))
    fraction = len(points) ** -0.5  # of the tolerance, as the terms' errors are independent
    each = goal._replace(rtol=goal.rtol * fraction, abseps=goal.abseps * fraction, outside=False)
    term_keys = keys[:, None] + _TERM_KEYS * np.arange(1, len(points) + 1)
    found = log_probabilities(terms, each, term_keys.ravel(), halt, floors)
    logs, errors, fates = (part.reshape(len(gaps), -1) for part in found)
    with np.errstate(invalid="ignore"):
        total, fractions = log_total(logs)
    settled = (fates == DONE).all(axis=1)
    return Estimates(
        total, np.linalg.norm(fractions * errors, axis=1), np.where(settled, DONE, HARD)
    )


def by_sampling(
    boxes: Boxes, goal: Goal, keys: Array, halt: threading.Event, floors: Array | None = None
) -> Estimates:
    """Estimate each rectangle from the side that is less likely."""
    if floors is None:
        floors = np.full(len(keys), -np.inf)
    logs, errors, fates = _sample_inside(boxes, floors, goal, keys, halt)
    if goal.outside:
        logs, errors = log_complement(logs, errors)
    likely = fates == LIKELY
    if likely.any():
        leaving = _sample_outside(some_of(boxes, likely), goal, keys[likely], halt)
        found = leaving.logs, leaving.errors
        logs[likely], errors[likely] = found if goal.outside else log_complement(*found)
        fates[likely] = leaving.fates
    return Estimates(logs, errors, fates)


def log_probabilities(
    boxes: Boxes, goal: Goal, keys: Array, halt: threading.Event, floors: Array | None = None
) -> Estimates:
    """Return the log probabilities, by quadrature where that serves, and else by sampling.

    Each rectangle has a key for its random numbers. A probability below its floor, which is a log,
    needs only the absolute error that the goal allows at that floor.
    """
    logs, errors = by_quadrature(boxes, goal, halt)
    fates = np.full(len(keys), DONE, np.int8)
    rest = np.isnan(logs)
    if rest.any():
        floors = None if floors is None else floors[rest]
        found = by_sampling(some_of(boxes, rest), goal, keys[rest], halt, floors)
        logs[rest] = found.logs
        errors[rest] = found.errors
        fates[rest] = found.fates
    return Estimates(logs, errors, fates)
