"""The level with a given exceedance probability: Newton steps on shared draws, loose ones first."""

import math
from dataclasses import replace

import numpy as np

from gaussex.methods.answer import Answer, allowance
from gaussex.methods.method import Method
from gaussex.methods.scale import Scale, cloglog, log_slope
from gaussex.models.event import Event
from gaussex.runner.run import Run

_LOOSE, _STEPS, _FULL_RUNS = 0.1, 25, 3
_FULL_SHARE = 0.8  # of the work left, for one full run: the rest is for a further step
_MOST_SLACKNESS = 5.0  # near alpha = 1, log(1 - alpha) is known to this many times rtol


def _slope(history: list[tuple[float, float, float]], doubt: float) -> tuple[float, float]:
    """dy/dx and its error at the last of some (x, y, error), from secants and a prior of 1."""
    x, y, error = history[-1]
    guesses = [(1.0, doubt)]
    for other_x, other_y, other_error in history[:-1]:
        if step := other_x - x:
            spread = math.hypot(math.hypot(error, other_error) / step, 0.12 * doubt * step)
            guesses.append(((other_y - y) / step, max(spread, 1e-6)))
    weights = [spread**-2 for _, spread in guesses]
    slope = sum(w * guess for w, (guess, _) in zip(weights, guesses)) / sum(weights)
    return min(max(slope, 0.1), 3), min(spread for _, spread in guesses)


def find_level(event: Event, alpha: float, method: Method, run: Run) -> Answer:
    scale, sign, log_alpha = Scale(event), event.signs[0], math.log(alpha)

    def tail(level: float, at: Run) -> Answer:
        return method._answers([event.at(sign * level)], None, at)[0]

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
    run = run.but(rtol=run.rtol * tight)
    level = level_at(target if scale.finite else float(scale.x(least)) - 1.5)
    rtol, allowed, full_runs = _LOOSE * tight, allowance(run.precision), 0
    for step in range(_STEPS):
        full = rtol <= run.precision or step == _STEPS - 1
        here = run.share(_FULL_SHARE).but(rtol=0.9 * run.rtol) if full else run.aside(rtol)
        answer, x = tail(level, here), float(scale.x(level))
        y = float(cloglog(answer.value))
        history.append((x, y, answer.error / float(log_slope(y))))
        # Where y is near x the points are nearly independent, and the slope is near 1.
        slope, doubt = _slope(history, min(0.02 + abs(y - x) / 2, 0.4) if scale.finite else 0.4)
        move = (target - y) / slope
        last, level = level, level_at(x + move)
        miss = 0.0 if level == last else 2 * abs(move) * doubt * float(log_slope(target))
        width, full_runs = answer.width(run.confidence), full_runs + full
        good = width + miss <= allowed and miss <= allowed / 4 and (full or run.n is None)
        # Beside an error that is fixed or out of reach, a closer step would not show.
        stuck = (run.n or not answer.meets(here)) and miss <= width / 4
        if good or (full and stuck) or full_runs == _FULL_RUNS:
            break
        # The next run is the full one if the step after it will be too short to add an error.
        short = (width / 2 + miss) * doubt <= 0.06 * allowed
        if miss < 0.3 * tight and (short or full or not answer.meets(here)):
            rtol = 0.0
        elif miss < rtol:
            rtol = max(min(rtol, width) / 6, 3 * run.precision) if rtol > 4 * run.precision else 0.0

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
    result.bias, result.slack = (
        sign * answer.bias * moved * unit,
        answer.slack * moved * unit,
    )
    return result if np.isfinite(unit) else replace(result, scale=1.0)
