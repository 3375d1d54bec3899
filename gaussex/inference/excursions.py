"""The excursion function (Bolin and Lindgren, 2015): one chain, with the likeliest points first.

After k points, the mean weight is the chance that all those k exceed.
"""

import math
from dataclasses import dataclass

import numpy as np

from gaussex.core.block import Block
from gaussex.core.buffers import aligned_empty
from gaussex.estimators.base import describe
from gaussex.estimators.saddle import Saddle
from gaussex.estimators.within import Within
from gaussex.inputs.types import Array, Values
from gaussex.problems.box import Bounded, chain_in_order
from gaussex.problems.event import Event
from gaussex.problems.gaussian import FiniteGaussian
from gaussex.runner.run import Run
from gaussex.runner.tally import Tally
from gaussex.solvers.answer import Answer
from gaussex.solvers.estimation import Estimation

_RIDGE = 1e-10  # on the diagonal, so that a singular matrix has a factor in this order
_SURE_SHARE = 100  # the first points are skipped while their misses sum to the precision over this
# The tolerance is relative to the function, to four times what it lacks of 1, or at least to this.
_LEAST_SCALE, _NEAR_ONE = 0.05, 4
_NOTHING = 0.1  # of that tolerance: the chain ends where the function is below it
_FIRST_LENGTH, _GLANCE = 500, 2048  # points and paths of the first look for that end


class _Running(Within):
    """Weights after each point."""

    name = "sequential"

    def weights(self, block: Block) -> Array:
        running = aligned_empty((len(self.rows), block.n), self.dtype)
        self.paths(block, running=running)
        return running[:, None]


@dataclass
class _FunctionEstimation(Estimation):
    misses: Values = None  # the union bound on the chance that one of the points so far fails

    @property
    def is_log(self) -> bool:
        return False

    def _per_lattice(self, tally: Tally) -> tuple[Array, Array, Values]:
        means = tally.sums.sum(axis=0) / tally.n
        scale = np.maximum(np.minimum(means[:, 0], _NEAR_ONE * (1 - means[:, 0])), _LEAST_SCALE)
        return means, (tally.sums - means * tally.counts[:, None, None]) / tally.n, scale

    def _read(self, tally: Tally) -> tuple[Answer, Array, Values]:
        answer, values, noise = super()._read(tally)
        # The rule of three, for failures and successes alike. The first point's chance is exact.
        unseen = np.minimum(self.misses - self.misses[0], 0.5 / tally.n)
        answer.error = np.maximum(answer.error, unseen)
        answer.bias_bound = self.estimator.bias_bound * answer.value
        return answer, values, noise


def _running(event: Event, points: Array, limits: Array, precision: float) -> _Running:
    assert isinstance(event.gaussian, FiniteGaussian)
    # -W has the law of W, so either alternative is a lower bound.
    box = Bounded(
        event.gaussian.source, points, limits, np.full(len(points), np.inf), event.law.tail_index
    )
    chain = chain_in_order(
        box.correlation(), box.low, box.high, _RIDGE + len(points) * box.source.distortion
    )
    if chain is None:
        raise ValueError("model's covariance is too far from positive semidefinite to be ordered")
    estimator = _Running(box, chain, Saddle.untilted(chain), precision)
    estimator.footprint += 3 * len(points)
    estimator.bias_bound += 5 * math.sqrt(_RIDGE) * (chain.units.min() < 1e-3) + _RIDGE * 1e3
    return estimator


def excursion_function(event: Event, run: Run) -> Answer:
    """For each point. A point that can never exceed has 0."""
    marginals = event.problem()
    order = np.argsort(marginals.limits[0], kind="stable")
    limits = marginals.limits[0, order]
    chances, misses = np.exp(marginals.log_tails[0, order]), np.exp(event.law.log_tail(-limits))
    total, nothing = np.cumsum(misses), _NOTHING * _LEAST_SCALE * run.precision
    first = int(np.searchsorted(total, _LEAST_SCALE * run.precision / _SURE_SHARE, side="right"))
    last = max(int(np.count_nonzero(chances > nothing)), first)
    # Bonferroni's bound and the least marginal chance hold the function between them.
    least = np.maximum(1 - total, 0)
    answer = Answer(
        (least + chances) / 2,
        np.zeros(len(order)),
        0.0,
        (chances - least) / 2,
        np.full(len(order), _LEAST_SCALE),
        is_log=False,
    )
    answer.diagnostics, length = describe(marginals, "exact"), _FIRST_LENGTH
    while first < last:
        stop = min(first + length, last)
        estimator = _running(event, order[first:stop], limits[first:stop], run.precision)
        glance = (
            run.aside(run.rtol, key=8).fixed([estimator], _GLANCE)[0].sums.sum(axis=0)[:, 0]
            / _GLANCE
        )
        if glance[-1] < nothing or stop == last:
            last = min(
                first + int(np.count_nonzero(glance >= nothing)) + 1 + (stop - first) // 8, stop
            )
            if last < stop:
                estimator = _running(event, order[first:last], limits[first:last], run.precision)
            estimation = _FunctionEstimation(estimator, run, misses=total[first:last])
            part = estimation.answer(run.until([estimation])[0][0])
            answer.value[first:last], answer.error[first:last], answer.scale[first:last] = (
                part.value,
                part.error,
                part.scale,
            )
            answer.bias_bound[first:last] = part.bias_bound + (total[first - 1] if first else 0)
            answer.dof, answer.n, answer.diagnostics = part.dof, part.n, part.diagnostics
            break
        length *= 3
    if 0 < last < len(order):  # the rest lie between 0 and the last: take them as independent
        most = np.minimum(answer.value[last - 1] + answer.bias_bound[last - 1], chances[last:])
        answer.value[last:] = answer.value[last - 1] * np.cumprod(chances[last:])
        answer.error[last:], answer.bias_bound[last:] = answer.error[last - 1], most
    answer.value = np.minimum.accumulate(np.clip(answer.value, least, chances))
    ranks = np.argsort(order)
    for name in ("value", "error", "bias_bound", "scale"):
        setattr(answer, name, getattr(answer, name)[ranks])
    answer.bounds = least[ranks], chances[ranks]
    return answer
