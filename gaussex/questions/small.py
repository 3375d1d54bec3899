"""The short way to a result for a small Gaussian vector, which three questions try first.

Its answers are single numbers that have met the tolerance and have no known bias. So they need
none of the judging in `finish.py`, which would take longer than finding them.
"""

import math

from gaussex.methods.strategy import AUTO, Strategy
from gaussex.problems.bounds import Bounds
from gaussex.problems.event import Event
from gaussex.questions.finish import BOUND_ROUNDING
from gaussex.results.estimate import Estimate, Probability
from gaussex.results.interval import Interval
from gaussex.runner.run import Run
from gaussex.solvers.answer import Answer
from gaussex.solvers.small import SmallModel


def _as_probability(answer: Answer | None, run: Run) -> Probability | None:
    """Report the progress, and return the result of a log probability, if there is one."""
    if answer is None:
        return None
    run.progress.advance(answer.n, 0)
    low = math.exp(answer.value - answer.bias_bound)
    high = math.exp(min(answer.value + answer.bias_bound, 0))
    log_least, log_most = answer.bounds
    least = math.exp(log_least * (1 + BOUND_ROUNDING)) * (1 - BOUND_ROUNDING)
    most = math.exp(log_most * (1 - BOUND_ROUNDING)) * (1 + BOUND_ROUNDING)
    interval = Interval((low, high), (least, min(most, 1.0)), answer.dof)
    p = math.exp(answer.value)
    error = answer.error
    return Probability(
        p, p * error, error, 0.0, answer.n, True, answer.diagnostics, interval, answer.value
    )


def small_exceedance(event: Event, strategy: Strategy, run: Run) -> Probability | None:
    """Return the probability of the event, or None if the general route is needed."""
    model = SmallModel.of(event, run)
    if model is None or strategy is not AUTO:
        return None
    return _as_probability(model.exceedance(event.signs, event.level), run)


def small_within(event: Event, bounds: Bounds, run: Run) -> Probability | None:
    """Return the probability of the bounds, or None if the general route is needed."""
    model = SmallModel.of(event, run)
    if model is None:
        return None
    return _as_probability(model.within(bounds.lower, bounds.upper), run)


def small_threshold(event: Event, alpha: float, strategy: Strategy, run: Run) -> Estimate | None:
    """Return the level with the probability alpha, or None if the general route is needed."""
    model = SmallModel.of(event, run)
    if model is None or strategy is not AUTO:
        return None
    answer = model.threshold(event.signs, alpha)
    if answer is None:
        return None
    run.progress.advance(answer.n, 0)
    level = answer.value
    span = level - answer.bias_bound, level + answer.bias_bound
    interval = Interval(span, answer.bounds, answer.dof)
    relative_error = answer.error / abs(level) if level else math.inf
    return Estimate(
        level, answer.error, relative_error, 0.0, answer.n, True, answer.diagnostics, interval
    )
