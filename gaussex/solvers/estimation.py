"""From a tally to an answer with an error, and whether that is good enough."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gaussex.continuum.extrapolation import Extrapolation
from gaussex.estimators.base import Estimator
from gaussex.estimators.unseen import (
    unseen_error,
)
from gaussex.inputs.types import Array, Values
from gaussex.problems.functionals import Overshoot
from gaussex.runner.run import Run
from gaussex.runner.tally import Tally
from gaussex.solvers.answer import Answer, allowance

# Stopping when the estimated error is low favours underestimates of it, and so do skewed weights.
# It is raised by so many times its own relative error: with 32 units, by 13%, or by 20% while
# each scrambling is too short to smooth its skew.
_STOPPING, _STOPPING_EARLY, _EARLY = 1.0, 1.6, 8192
# Shares of the tolerance. A bias that is surely above the first calls for a finer lattice. Above
# the second the tolerance is given up, once the random error is a third of the bias.
TOO_COARSE, _HOPELESS = 0.7, 0.85
_SURELY, _PROBABLY = 4, 2  # standard errors of a measured bias
_EVEN_SHARE = 30  # times the mean, up to which the largest weight is no sign of trouble
# The coefficient of a draw's own outcome is about 0.6 w if clusters are independent, and less if
# not. It is fitted only once so many plain draws should have exceeded, and held below this times w.
_FEWEST_HITS = 40
_MOST_CONTROL = 0.8
_TYPICAL_REACH = 2.5  # standard errors in an interval, with a margin for stopping


def denoised(bias: Values, noise: Values) -> Values:
    """Noise adds to the square of a bias as seen, and the random error is counted already."""
    share = np.minimum(noise, abs(bias)) / np.maximum(abs(bias), 1e-320)
    return bias * np.sqrt(np.maximum(1 - share**2, 1 / 9))


@dataclass
class Estimation:
    """A job for the runner. Errors come from the spread over units, by the delta method."""

    estimator: Estimator
    run: Run
    extrapolation: Extrapolation | None = None
    may_refine: bool = False  # whether to stop as soon as the lattice is clearly too coarse
    bias: Values = 0.0  # known from elsewhere
    truth: Values = None  # or found by comparing with this
    bias_bound: Values = 0.0
    left_out: float = 0.0  # relative error from points that were too unlikely to keep
    rivals: Iterator[Estimator] | None = None  # to race against, should the run be long
    unseen_share: Values = 0.0  # of the variance, as last read

    @property
    def is_log(self) -> bool:
        return self.estimator.functional is None

    def _controlled(self, tally: Tally) -> Array:
        """Return each unit's sums of (1 - c) Y + c Z, with the c that makes them least variable.

        Y is a draw's weight, and Z says whether it exceeds without conditioning. Both have the mean
        w. A distant excursion raises Z and takes a share of Y, so their errors cancel.
        """
        conditioned = tally.sums[:, 0]
        gaps = tally.sums[:, 1] - conditioned
        totals = np.maximum(conditioned.sum(axis=0), 1e-300)
        hits = totals[-1] * math.exp(min(self.estimator.log_scale, 600))
        if hits < _FEWEST_HITS:
            return conditioned
        combination = np.ones(1) if self.extrapolation is None else self.extrapolation.main
        shares = tally.counts[:, None] / tally.n
        errors = (conditioned / totals - shares) @ combination
        controls = ((gaps - shares * gaps.sum(axis=0)) / totals) @ combination
        best = -(errors @ controls) / max(controls @ controls, 1e-300)
        return conditioned + np.clip(best, 0, _MOST_CONTROL * min(hits / tally.n, 1)) * gaps

    def _per_lattice(self, tally: Tally) -> tuple[Array, Array, Values]:
        """Values (..., lattices), each unit's influence on them, and the scale for rtol."""
        totals, n = tally.sums.sum(axis=0), tally.n
        if not np.isfinite(totals).all():
            raise ValueError(
                "the weights overflowed: level or functional is too large to work with"
            )
        weights, own = np.maximum(totals[0], 1e-300), tally.sums[:, 0]
        functional = self.estimator.functional
        if functional is None:
            if self.estimator.has_control:
                own = self._controlled(tally)
                weights = np.maximum(own.sum(axis=0), 1e-300)
            influence = own / weights - tally.counts[:, None] / n
            return np.log(weights / n) + self.estimator.log_scale, influence, 1.0
        size = math.prod(functional.shape)
        means = totals[1 : 1 + size] / weights
        influence = (tally.sums[:, 1 : 1 + size] - means * own[:, None]) / weights
        # A mean near zero cannot be known relative to itself, only to the spread behind it.
        squares = totals[1 + size :, -1] / weights[-1] if len(totals) > 1 + size else 0
        spread = np.sqrt(squares) * functional.unit
        scale = np.maximum(np.abs(means[:, -1]), spread / 4)
        scale = np.where(scale > 0, scale, functional.unit).reshape(functional.shape)
        shape = (*functional.shape, -1)
        return means.reshape(shape), influence.reshape(len(own), *shape), scale

    def _spread(self, influence: Array, n: int) -> Values:
        """The standard error, from each unit's influence."""
        dof = len(influence) - 1 - 2 * self.estimator.has_control  # Its coefficient is fitted.
        dof = max(dof, 1)
        stopping = _STOPPING_EARLY if self.estimator.quasi and n <= _EARLY else _STOPPING
        inflation = math.sqrt(len(influence) / dof) * (
            1 + stopping * (not self.run.n) / math.sqrt(2 * dof)
        )
        return inflation * np.sqrt((influence**2).sum(axis=0))

    def _read(self, tally: Tally) -> tuple[Answer, Array, Values]:
        """The answer, the values on the lattices, and the standard error of the bias."""
        estimator, extrapolation, n = self.estimator, self.extrapolation, tally.n
        values, influence, scale = self._per_lattice(tally)
        dof, is_log = len(influence) - 1, self.is_log

        def error(influence: Array) -> Values:
            return scale * self._spread(influence / scale, n)

        bias_bound = (
            self.bias_bound + (estimator.bias_bound + estimator.truncation + self.left_out) * scale
        )
        answer = Answer(
            values[..., -1], 0, self.bias, bias_bound, scale, dof=dof, n=n, is_log=is_log
        )
        total, least, noise = tally.sums[:, 0].sum(axis=0), estimator.log_bounds[0], 0.0
        log_finest = math.log(total[-1] / n) + estimator.log_scale if total[-1] > 0 else -math.inf
        answer.log_w = max(log_finest, least)
        if extrapolation is None or total.min() <= 0:
            answer.error = error(influence[..., -1]) + (extrapolation is not None) * scale
        else:
            main, change = extrapolation.main, extrapolation.change
            answer.value = values @ main
            answer.error = error(influence @ self._random_part(extrapolation))
            noise = error(influence @ change)
            answer.bias = denoised(values @ change, noise)
            correction = answer.value - values[..., -1]
            answer.bias_bound += extrapolation.bias_bound(
                correction, answer.bias, scale, answer.log_w
            )
        missed = unseen_error(estimator.unseen(answer.log_w), n)
        answer.error = np.hypot(answer.error, missed * scale)
        self.unseen_share = (missed * scale / np.maximum(answer.error, 1e-300)) ** 2
        if isinstance(estimator.functional, Overshoot):
            floor = estimator.overshoot_floor(n, answer.log_w, float(scale))
            answer.error = np.maximum(answer.error, floor)
        if is_log:
            self._confine(answer, tally)
        if self.truth is not None:
            answer.bias, noise = denoised(answer.value - self.truth, answer.error), answer.error
        return answer, values, noise

    def _random_part(self, extrapolation: Extrapolation) -> Array:
        """The combination of the lattices whose noise is the answer's."""
        return extrapolation.main

    def _confine(self, answer: Answer, tally: Tally) -> None:
        """Hold a log probability and its error within the bounds."""
        least, most = self.estimator.log_bounds
        most = min(most + self.left_out, 0.0)
        if self.extrapolation is not None:
            least, most = max(least, self.extrapolation.log_least), 0.0
        total, value = float(tally.sums[:, 0, -1].sum()), float(answer.value)
        if total <= 0 and least == -math.inf:  # all that is known is that w is below the scale
            value, answer.bias_bound = self.estimator.log_scale - math.log(tally.n), 700.0
        elif total <= 0:
            value = least
        # Weights so uneven that one of them carries the sum have not shown their spread.
        even = _EVEN_SHARE * self.estimator.peak / tally.n
        answer.error = max(float(answer.error), tally.largest / total - even if total > 0 else 1.0)
        answer.value, answer.bounds = min(max(value, least), most), (least, most)
        answer.error = min(float(answer.error), math.expm1(min(most - least, 600)) / 2)
        if self.bias_bound:  # the bounds are those of the points, not of the truth
            answer.bounds = -math.inf, 0.0

    def shortfall(self, tally: Tally) -> float:
        answer, _, noise = self._read(tally)
        run, allowed = self.run, allowance(self.run.rtol)
        if answer.width(run.confidence) <= allowed:
            return 0.0
        random = answer.random(run.confidence) / answer.scale
        seen, noise = answer.systematic() / answer.scale, noise / answer.scale
        if self.may_refine and np.max(seen - _SURELY * noise) > TOO_COARSE * allowed:
            return 0.0
        # Noise in the bias shrinks with the random error. Against the rest, draws are no use.
        sure = np.maximum(seen - _PROBABLY * noise, 0)
        to_meet = (random + seen - sure) / np.maximum(allowed - sure, 1e-3 * allowed)
        to_give_up = random / np.where(sure > _HOPELESS * allowed, sure / 3, allowed / 10)
        # The variance falls as 1/n, but that of what may be unseen as 1/n².
        squares, share = np.minimum(np.minimum(to_meet, to_give_up), 1e30) ** 2, self.unseen_share
        half = squares * (1 - share) / 2
        return float(np.sqrt(np.max(half + np.sqrt(half**2 + squares * share))))

    def work(self, tally: Tally) -> tuple[float, float]:
        """The cost of reaching the tolerance, as these draws suggest; and the log of their mean."""
        answer, _, noise = self._read(tally)
        need = (
            _TYPICAL_REACH
            * float(np.max((answer.error + noise / 2) / answer.scale))
            / self.run.rtol
        )
        need = max(
            need,
            _TYPICAL_REACH * math.sqrt(self.estimator.likely_variance / tally.n) / self.run.rtol,
        )
        work = self.estimator.cost * tally.n * min(need, 1e30) ** self.estimator.power
        return work, max(answer.log_w or 0.0, -1e300)

    def answer(self, tally: Tally) -> Answer:
        answer, values, _ = self._read(tally)
        total, n = float(tally.sums[:, 0, -1].sum()), tally.n
        if total <= 0 and not answer.is_log:
            chosen = self.estimator.name == "crude" and not self.estimator.quasi
            raise ValueError(
                f"none of {n:,} draws exceeded level, so there is nothing to average: raise n"
                + ", or use method='auto'" * chosen
            )
        report: dict[str, Values] = {"biases": {}}
        if total > 0 and tally.squares > 0:
            report |= {
                "coefficient_of_variation": math.sqrt(max(n * tally.squares / total**2 - 1, 0)),
                "effective_sample_size": float(total**2 / tally.squares),
                "largest_weight_share": float(tally.largest / total),
            }
        if self.extrapolation is not None:
            report["lattice"] = self.extrapolation.report(values, answer.is_log)
            report["biases"]["lattice"] = answer.relative(answer.bias)
        if self.estimator.truncation:
            report["biases"]["truncation"] = self.estimator.truncation
        answer.diagnostics = replace(self.estimator.diagnostics(), **report)
        return answer
