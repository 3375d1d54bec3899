"""The chance of staying within bounds, by conditioning on one point after another."""

import math
from dataclasses import replace

import numpy as np

from gaussex.core import costs
from gaussex.estimators.box_candidates import (
    REACH,
    box_candidates,
    far_log_probability,
    furthest_bound,
)
from gaussex.problems.bounds import as_box
from gaussex.problems.box import Bounded, without_copies
from gaussex.problems.gaussian import FiniteGaussian
from gaussex.problems.truncated import truncated
from gaussex.results.diagnostics import Diagnostics
from gaussex.routes.base import Question, Route
from gaussex.runner.run import Run
from gaussex.solvers.answer import Answer
from gaussex.solvers.estimation import Estimation
from gaussex.solvers.solve import Job
from gaussex.sources.base import Source
from gaussex.sources.dense import require_dense


def _exactly(log_value: float, source: Source, bias_bound: float = 0.0) -> Answer:
    diagnostics = Diagnostics("exact", source.name, source.size, source.rank, log_value, log_value)
    bounds = log_value - bias_bound, min(log_value + bias_bound, 0)
    return Answer(log_value, bias_bound=bias_bound, bounds=bounds, diagnostics=diagnostics)


def _independent(box: Bounded) -> Answer:
    log_value = float(truncated(box.low, box.high).log_mass.sum())
    digits = np.minimum(np.abs(box.low), np.abs(box.high)) / (box.high - box.low)
    rounding = 1e-12 * len(box.low) + 1e-15 * float(digits.sum() - log_value)
    return _exactly(log_value, box.source, rounding)


class Box(Route):
    name = "box"

    @staticmethod
    def applies(question: Question) -> bool:
        return question.bounds is not None and not question.continuous

    def __init__(self, question: Question, run: Run) -> None:
        self.question = question
        self.cost = costs.whole_draws(question.points(run.rtol), run.precision)

    def job(self, run: Run, may_refine: bool) -> Job:
        event, bounds = self.question.event, self.question.bounds
        assert bounds is not None and isinstance(event.gaussian, FiniteGaussian)
        box, source = as_box(event, bounds), event.gaussian.source
        if box is not None and not len(box.points):
            return _exactly(0.0, source)
        if box is not None:
            require_dense(len(box.points), "These bounds are unlikely to hold, and the model")
        if box is None or (merged := without_copies(box)) is None:
            return _exactly(-math.inf, source)
        box, correlation = merged
        if furthest_bound(box) > REACH:
            # The probability is 0 in floating point, so no tolerance can ask for more.
            log_value, error = far_log_probability(box, correlation)
            return replace(_exactly(log_value, source, error), enough=True)
        if box.df == math.inf and np.count_nonzero(correlation) == len(correlation):
            return _independent(box)
        rivals = box_candidates(box, correlation, run.precision, run.key)
        if (first := next(rivals, None)) is None:
            return _exactly(-math.inf, source)
        return Estimation(first, run, rivals=rivals)
