"""The level with a given exceedance probability, by Newton's method on shared draws.

In the coordinates of `scale.py`, y is nearly a straight line in x, with a slope near 1. Each run
gives y at one x, and a step along the line then aims at the target. The slope is not known exactly,
so the step adds an error of its own. Loose runs come first, to make the last step short.
"""

import itertools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gaussex.continuum.profile import FieldProfile
from gaussex.inference.counted import counted_level
from gaussex.inference.hazard_level import hazard_level
from gaussex.inference.scale import MarginalScale
from gaussex.inference.smooth_level import smooth_level
from gaussex.methods.strategy import AUTO, Strategy
from gaussex.problems.event import Event
from gaussex.problems.gaussian import ContinuousGaussian
from gaussex.problems.tails import cloglog, log_slope
from gaussex.runner.run import Run
from gaussex.solvers.answer import Answer, allowance

_LOOSE = 0.1  # the rtol of the first steps, which only find the neighbourhood
_STEPS = 25  # at most; three to six are usual
_FULL_RUNS = 8  # at most: one is usual, and only a sharply bent curve needs more than three
_FLATTEST = 0.1  # the least slope that is believed
_STEEPEST = 30  # and the greatest
_PRIOR_SD = 0.4  # of the slope about 1, where the points are far from independent
_KNOWN_SLOPE = 0.06  # its error, below which one more loose run would not help
_BEND = 0.12  # over a unit of x, the slope may change by this share of that sd
_STEEP_BEND = 2.0  # or by this many times its excess over 1
_RUN_SHARE = 0.9  # of rtol, for the full run: the rest is for the step after it
_CARRIED = 0.99  # of the tolerance: errors change a little when they are carried to the level
_NEAR = 0.3  # in log w: a full run is worth making once the level is this close
_HARMLESS_STEP = 0.06  # of the tolerance: an error from the last step that does not show
_TIGHTEN = 6  # the factor from one loose run's rtol to the next
_FIRST_GUESS = 1.5  # on a continuous domain, about the log of w over the likeliest point's tail
_FULL_SHARE = 0.8  # of the work left, for one full run: the rest is for a further step
_NEAR_ONE = 0.9  # the alpha up to which rtol needs no tightening
_MOST_SLACKNESS = 5.0  # near alpha = 1, log(1 - alpha) is known to this many times rtol


class _Secant(NamedTuple):
    """The line from the last run to an earlier one."""

    step: float  # in x
    slope: float
    noise: float  # the standard error of the slope


def _bend(secants: list[_Secant], slope_error: float) -> float:
    """Return the most by which the slope may change over a unit of x.

    It is usually little. But points that exclude each other make the curve steep and bent near
    w = 1, which shows in a secant above 1, or in secants that disagree.
    """
    bend = _BEND * slope_error
    for secant in secants:
        bend = max(bend, _STEEP_BEND * (secant.slope - 1 - 2 * secant.noise))
    for first, second in itertools.combinations(secants, 2):
        gap = abs(first.slope - second.slope) - 2 * math.hypot(first.noise, second.noise)
        bend = max(bend, gap / max(abs(first.step), abs(second.step)))
    return bend


def _slope(history: list[tuple[float, float, float]], slope_error: float) -> tuple[float, float]:
    """Return dy/dx and its error at the last of some (x, y, error), from secants and a prior."""
    x, y, error = history[-1]
    secants = []
    for other_x, other_y, other_error in history[:-1]:
        step = other_x - x
        if step:
            noise = math.hypot(error, other_error) / abs(step)
            secants.append(_Secant(step, (other_y - y) / step, noise))
    bend = _bend(secants, slope_error)
    guesses = [(1.0, max(slope_error, bend))]
    for secant in secants:
        guesses.append((secant.slope, max(math.hypot(secant.noise, bend * secant.step), 1e-6)))
    weights = [spread**-2 for _, spread in guesses]
    slope = sum(w * guess for w, (guess, _) in zip(weights, guesses)) / sum(weights)
    return min(max(slope, _FLATTEST), _STEEPEST), min(spread for _, spread in guesses)


def find_level(event: Event, alpha: float, strategy: Strategy, run: Run) -> Answer:
    if event.fit_maps is not None:
        answer = counted_level(event, alpha, run)
        return replace(answer, value=event.signs[0] * answer.value)
    if strategy is AUTO and alpha < _NEAR_ONE:
        smooth = smooth_level(event, alpha, run)
        if smooth is not None:
            return smooth
    scale, sign, log_alpha = MarginalScale(event), event.signs[0], math.log(alpha)

    def tail(level: float, at: Run) -> Answer:
        return strategy.answers([event.at(sign * level)], None, at)[0]

    least = most = scale.floor
    if len(scale.sd):
        least = max(scale.level(lambda b: scale.log_points(b).max(), log_alpha), least)
        bonferroni = scale.level(lambda b: scale.total(scale.log_points(b)), log_alpha)
        most = max(bonferroni, least) if scale.finite else math.inf
    if most - least <= 1e-12 * abs(least):
        diagnostics = tail(least, run.aside(_LOOSE)).diagnostics
        return Answer(sign * least, diagnostics=diagnostics, is_log=False)

    def level_at(x: float) -> float:
        return min(max(scale.level(scale.x, x), least), most)

    target, history = float(cloglog(log_alpha)), []
    # Near 1 the probability hardly moves with the level, so it must be known more closely.
    tight = min(_MOST_SLACKNESS * float(log_slope(target)), 1.0)
    at_once = hazard_level(event, scale, alpha, tight, run) if strategy is AUTO else None
    if at_once is not None:
        low, high = sorted((sign * least, sign * most))
        value = sign * min(max(at_once.value, least), most)
        return replace(at_once, value=value, bounds=(low, high))
    run = run.but(rtol=run.rtol * tight)
    level = level_at(target if scale.finite else float(scale.x(least)) - _FIRST_GUESS)
    if isinstance(event.gaussian, ContinuousGaussian) and event.gaussian.kernel.stationary:
        for _ in range(2):  # a large domain has many clusters, and a guess at them needs no draws
            profile = FieldProfile(event.at(sign * level))
            if profile.settled or profile.log_clusters < target + _FIRST_GUESS / 3:
                break
            level = level_at(float(scale.x(level)) + target - profile.log_clusters)

    bracket = [-math.inf, math.inf]  # the nearest x at which w was surely below alpha, and above it

    def measure(level: float, at: Run) -> Answer:
        answer = tail(level, at)
        y = float(cloglog(answer.value))
        x = float(scale.x(level))
        margin = 2 * answer.margin(run.confidence)
        if abs(answer.value - log_alpha) > margin:
            if answer.value > log_alpha:
                bracket[1] = min(bracket[1], x)
            else:
                bracket[0] = max(bracket[0], x)
        history.append((x, y, answer.error / float(log_slope(y))))
        return answer

    rtol, allowed, full_runs, uncertain = _LOOSE * tight, allowance(run.precision), 0, False
    for step in range(_STEPS):
        full = rtol <= run.precision or step == _STEPS - 1 or run.nearly_spent
        here = run.share(_FULL_SHARE).but(rtol=_RUN_SHARE * run.rtol) if full else run.aside(rtol)
        if full and not full_runs and uncertain:  # or the full run might have to be made twice
            measure(scale.level(scale.x, float(scale.x(level)) - 1), run.aside(_LOOSE * tight))
        answer, (x, y, _) = measure(level, here), history[-1]
        # Where y is near x the points are nearly independent, and the slope is near 1.
        prior = min(0.02 + abs(y - x) / 2, _PRIOR_SD) if scale.finite else _PRIOR_SD
        slope, slope_error = _slope(history, prior)
        move = (target - y) / slope
        if not bracket[0] <= x + move <= bracket[1] and math.isfinite(sum(bracket)):
            # The line has overshot, so its slope is no guide to the error of this step either.
            move = sum(bracket) / 2 - x
            slope_error = max(slope_error, slope)
        last, level = level, level_at(x + move)
        miss = 0.0 if level == last else 2 * abs(move) * slope_error * float(log_slope(target))
        width, full_runs = answer.width(run.confidence), full_runs + full
        # The step's error is independent of the run's, and is added to it so in the result.
        with_step = replace(answer, error=math.hypot(answer.error, miss / 2))
        is_precise = with_step.width(run.confidence) <= _CARRIED * allowed and miss <= allowed / 2
        good = is_precise and (full or run.n is None)
        # Beside an error that is fixed or out of reach, a closer step would not show.
        stuck = (run.n or not answer.meets(here)) and miss <= width / 4
        if good or (full and stuck) or full_runs == _FULL_RUNS or (full and run.nearly_spent):
            break
        # The next run is the full one if the step after it will be too short to add an error.
        short = (width / 2 + miss) * slope_error <= _HARMLESS_STEP * allowed
        uncertain = not short and slope_error > _KNOWN_SLOPE
        if miss < _NEAR * tight and (short or full or not answer.meets(here) and abs(move) < _NEAR):
            rtol = 0.0
        elif miss < rtol:
            rtol = (
                max(min(rtol, width) / _TIGHTEN, 3 * run.precision)
                if rtol > 4 * run.precision
                else 0.0
            )

    # From units of log w to those of the level.
    x = float(scale.x(level))
    nearby = scale.level(scale.x, x - 1e-4)
    unit = max((nearby - level) / 1e-4 / (slope * float(log_slope(target))), 1e-300)
    moved = float(log_slope(target) / log_slope(y))
    low, high = sorted((sign * least, sign * most))
    result = replace(
        answer, value=sign * level, scale=unit * tight, bounds=(low, high), is_log=False
    )
    result.error = min(math.hypot(answer.error * moved, miss / 2) * unit, (most - least) / 2)
    result.bias = sign * answer.bias * moved * unit
    result.bias_bound = answer.bias_bound * moved * unit
    return result if np.isfinite(unit) else replace(result, scale=1.0)
