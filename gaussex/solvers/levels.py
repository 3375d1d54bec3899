"""From a tally with a row for each of many levels to their probabilities."""

import math
from dataclasses import dataclass

import numpy as np

from gaussex.estimators.unseen import unseen_error
from gaussex.inputs.types import Array, Values
from gaussex.runner.run import Run
from gaussex.runner.tally import Tally
from gaussex.solvers.answer import Answer
from gaussex.solvers.estimation import Estimation

_NO_HITS = 0.5  # of a hit, which stands for none: the probability is small, but need not be zero
_ROUNDING = 1e-6  # of a hit: what sums of weights that cancel may leave
_SURER = 1.7  # times the union bound at which all of a pilot exceeded: there, w counts as 1
_UNRESOLVED = 0.5  # a relative standard error at which the 95% interval reaches zero


class Unresolved(Answer):
    """An answer that rests on too few null maps to be known even roughly, whatever was asked."""

    def meets(self, run: Run) -> bool:
        return False


def checked_for_hits(answer: Answer, relative_errors: Values) -> Answer:
    """Return the answer as it is, or as `Unresolved` if some probability has a huge error."""
    if np.max(relative_errors) <= _UNRESOLVED:
        return answer
    return Unresolved(**vars(answer))


class SummedEstimation(Estimation):
    """For an estimator that sums its weights over each replicate, so that none is seen alone."""

    def answer(self, tally: Tally) -> Answer:
        """Return the answer, with the estimator's own diagnostics."""
        answer = self._read(tally)[0]
        answer.diagnostics = self.estimator.diagnostics()
        if self.estimator.truncation:
            answer.diagnostics.biases["truncation"] = self.estimator.truncation
        return answer


@dataclass
class LevelsEstimation(SummedEstimation):
    bounds: tuple[Values, Values] = (-np.inf, 0.0)  # of each log probability
    # Whether the observed map counts as one more, which keeps its own p-values valid.
    with_observed: bool = False

    def _logs(self, tally: Tally) -> tuple[Array, Array]:
        """Return the log probabilities, and each replicate's influence on them."""
        estimator = self.estimator
        n = tally.n
        sums = tally.sums[:, 0]
        least, most = self.bounds
        one_map = 1 / estimator.maps_in_draw
        totals = sums.sum(axis=0)
        if self.with_observed:
            means = (totals + one_map) / (n + one_map)
        else:
            unbounded = (totals < _ROUNDING * one_map) & (least == -np.inf)
            means = np.where(unbounded, _NO_HITS * one_map, totals) / n
        with np.errstate(divide="ignore"):
            values = np.clip(np.log(means) + estimator.log_scale, least, most)
        influence = sums / np.exp(values - estimator.log_scale) / n
        influence -= influence.sum(axis=0) * (tally.counts / n)[:, None]
        return values, influence

    def _read(self, tally: Tally) -> tuple[Answer, Array, Values]:
        estimator = self.estimator
        n = tally.n
        least, most = self.bounds
        values, influence = self._logs(tally)
        missed = unseen_error(estimator.unseen(values), n)
        error = np.hypot(self._spread(influence, n), missed)
        self.unseen_share = (missed / np.maximum(error, 1e-300)) ** 2
        error = np.minimum(error, np.expm1(np.minimum(most - least, 600)) / 2)
        bias_bound = np.full(len(values), estimator.bias_bound + estimator.truncation)
        answer = Answer(
            values, error, 0 * error, bias_bound, bounds=self.bounds, dof=len(influence) - 1, n=n
        )
        answer.scale = self.run.slack(values)
        return answer, values, 0.0


def lowest_to_sample(is_saturated: Array, log_unions: Array) -> int:
    """Return the place of the level below which the probability is taken to be 1.

    Every draw of a pilot exceeded the saturated levels. Where the union bound is `_SURER` times
    larger than at the highest of those, staying below is far rarer, so sampling would show nothing.
    """
    saturated = np.flatnonzero(is_saturated)
    if not saturated.size:
        return 0
    highest = saturated[-1]
    surer = np.flatnonzero(log_unions[:highest] > log_unions[highest] + math.log(_SURER))
    return int(surer[-1]) if surer.size else 0


def joined(answers: list[Answer], places: Array, lowest: int) -> Answer:
    """The levels below the lowest that was run lie between 1 and the largest w that was found."""
    table = np.empty((4, lowest + len(places)))
    table[:, places] = np.hstack(
        [[each.value, each.error, each.bias_bound, each.dof + 0 * each.error] for each in answers]
    )
    value, error, bias_bound, dof = table[:, lowest + table[0, lowest:].argmax()]
    table[:, :lowest] = np.array([value / 2, error, bias_bound - value / 2, dof])[:, None]
    bounds = np.full(table.shape[1], -np.inf), np.zeros(table.shape[1])
    n, diagnostics = max(each.n for each in answers), answers[-1].diagnostics
    return Answer(table[0], table[1], 0 * table[1], table[2], 1.0, bounds, table[3], n, diagnostics)
