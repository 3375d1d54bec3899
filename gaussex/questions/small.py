"""The short way to an answer for a small Gaussian vector, which the questions try first."""

from gaussex.methods.strategy import AUTO, Strategy
from gaussex.problems.bounds import Bounds
from gaussex.problems.event import Event
from gaussex.runner.run import Run
from gaussex.solvers.answer import Answer
from gaussex.solvers.small import SmallModel


def _reported(answer: Answer | None, run: Run) -> Answer | None:
    """Tell the call's progress of an answer's replications, and return the answer."""
    if answer is not None:
        run.progress.advance(answer.n, 0)
    return answer


def small_exceedance(event: Event, strategy: Strategy, run: Run) -> Answer | None:
    """Return the probability of the event, or None if the general route is needed."""
    model = SmallModel.of(event, run) if strategy is AUTO else None
    return model and _reported(model.exceedance(event.signs, event.level), run)


def small_threshold(event: Event, alpha: float, strategy: Strategy, run: Run) -> Answer | None:
    """Return the level with the probability alpha, or None if the general route is needed."""
    model = SmallModel.of(event, run) if strategy is AUTO else None
    return model and _reported(model.threshold(event.signs, alpha), run)


def small_within(event: Event, bounds: Bounds, run: Run) -> Answer | None:
    """Return the probability of the bounds, or None if the general route is needed."""
    model = SmallModel.of(event, run)
    return model and _reported(model.within(bounds.lower, bounds.upper), run)
