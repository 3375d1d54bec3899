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
from gaussex.problems.box import Bounded, Chain, chain_in_order
from gaussex.problems.event import Event
from gaussex.problems.gaussian import FiniteGaussian
from gaussex.runner.run import Run
from gaussex.runner.tally import Tally
from gaussex.solvers.answer import Answer
from gaussex.solvers.estimation import Estimation

_RIDGE = 1e-10  # on the diagonal, so that a singular matrix has a factor in this order
# Its effect on the function: as a nugget of that variance if it is all that is left of a point's.
_RIDGE_BIAS, _NUGGET_BIAS, _NUGGET_BELOW = 1e3 * _RIDGE, 5 * math.sqrt(_RIDGE), 1e-3
# The tolerance is relative to the function F, or to so many times 1 - F, but not to less than these.
_NEAR_ONE, _LOW_SCALE, _HIGH_SCALE = 4, 0.25, 0.05
_SURE = 0.01  # of the tolerance: the first points are skipped while their misses sum to less
_NOTHING = 0.1  # of the tolerance: the chain ends where the function is below it
_FIRST_LENGTH, _GLANCE = 700, 512  # points and paths of the first look for that end
_HEAD = (
    0.85  # the function from which the tolerance is so tight that a short chain should run alone
)


def _scale(function: Array) -> Array:
    near_one = np.maximum(_NEAR_ONE * (1 - function), _HIGH_SCALE)
    return np.minimum(np.maximum(function, _LOW_SCALE), near_one)


class _Running(Within):
    """Weights after each of the chain's first points, from `begin` on."""

    name = "sequential"

    def __init__(self, box: Bounded, chain: Chain, begin: int, stop: int, precision: float) -> None:
        part = Chain(chain.rows[:stop, :stop], *(each[:stop] for each in chain[1:]))
        super().__init__(box, part, Saddle.untilted(part), precision)
        self.begin, self.footprint = begin, self.footprint + 3 * stop
        self.ridge_bias = _RIDGE_BIAS + _NUGGET_BIAS * (part.units.min() < _NUGGET_BELOW)

    def weights(self, block: Block) -> Array:
        running = aligned_empty((self.size, block.n), self.dtype)
        self.paths(block, running=running)
        return running[self.begin :, None]


@dataclass
class _FunctionEstimation(Estimation):
    estimator: _Running
    misses: Values = None  # the union bound on the chance that a drawn point so far fails

    @property
    def is_log(self) -> bool:
        return False

    def _per_lattice(self, tally: Tally) -> tuple[Array, Array, Values]:
        means = tally.sums.sum(axis=0) / tally.n
        influence = (tally.sums - means * tally.counts[:, None, None]) / tally.n
        return means, influence, _scale(means[:, 0])

    def _read(self, tally: Tally) -> tuple[Answer, Array, Values]:
        (answer, values, noise), estimator = super()._read(tally), self.estimator
        # The rule of three, for failures and successes alike.
        answer.error = np.maximum(answer.error, np.minimum(self.misses, 0.5 / tally.n))
        share = np.arange(estimator.begin + 1, estimator.size + 1) / estimator.size
        answer.bias_bound = (estimator.bias_bound * share + estimator.ridge_bias) * answer.value
        return answer, values, noise


def _chain_and_glance(
    event: Event, points: Array, limits: Array, run: Run
) -> tuple[Bounded, Chain, Array]:
    """A chain that is long enough, and a rough function as far as it is worth estimating."""
    assert isinstance(event.gaussian, FiniteGaussian)
    source, length = event.gaussian.source, _FIRST_LENGTH
    while True:
        # -W has the law of W, so either alternative is a lower bound.
        low = limits[:length]
        box = Bounded(source, points[:length], low, np.full(len(low), np.inf), event.law.tail_index)
        ridge = _RIDGE + len(low) * source.distortion
        if (chain := chain_in_order(box.correlation(), box.low, box.high, ridge)) is None:
            raise ValueError("model's covariance is too far from positive semidefinite to order")
        tally = run.aside(run.rtol, key=8).fixed([_Running(box, chain, 0, len(low), 1)], _GLANCE)[0]
        glance = tally.sums.sum(axis=0)[:, 0] / tally.n
        worth = int(np.count_nonzero(glance >= _NOTHING * _LOW_SCALE * run.precision))
        if worth + worth // 8 < len(low) or len(low) == len(points):
            return box, chain, glance[: worth + worth // 8 + 1]
        length *= 3


def _estimate(event: Event, points: Array, limits: Array, misses: Array, run: Run) -> list[Answer]:
    """The function on the first of these points, in one or two stretches."""
    box, chain, glance = _chain_and_glance(event, points, limits, run)
    head, parts = int(np.count_nonzero(glance > _HEAD)), []
    cuts = [0, head, len(glance)] if 0 < head < len(glance) - _GLANCE // 8 else [0, len(glance)]
    misses = np.cumsum(misses) - misses[0] * (box.df == math.inf)  # the first chance is exact
    for begin, stop in zip(cuts, cuts[1:]):
        # Rounding grows along the chain, and must fit the tolerance at each point.
        rough, steps = glance[begin:stop], np.arange(begin + 1, stop + 1)
        room = (_scale(rough) / np.maximum(rough, 1e-9) * stop / steps).min()
        estimator = _Running(box, chain, begin, stop, run.precision * room)
        estimation = _FunctionEstimation(estimator, run, misses=misses[begin:stop])
        parts.append(estimation.answer(run.until([estimation])[0][0]))
    return parts


def excursion_function(event: Event, run: Run) -> Answer:
    """For each point. A point that can never exceed has 0."""
    marginals = event.problem()
    order = np.argsort(marginals.limits[0], kind="stable")
    limits = marginals.limits[0, order]
    chances, misses = np.exp(marginals.log_tails[0, order]), np.exp(event.law.log_tail(-limits))
    # Bonferroni's bound and the least marginal chance hold the function between them.
    total = np.cumsum(misses)
    least = np.maximum(1 - total, 0)
    value, error, doubt = (least + chances) / 2, np.zeros(len(order)), (chances - least) / 2
    answer = Answer(value, error, 0.0, doubt, is_log=False)
    answer.diagnostics = describe(marginals, "exact")

    first = int(np.searchsorted(total, _SURE * _HIGH_SCALE * run.precision, side="right"))
    last = max(int(np.count_nonzero(chances > _NOTHING * _LOW_SCALE * run.precision)), first)
    if first < last:
        drawn, last = slice(first, last), first
        for part in _estimate(event, order[drawn], limits[drawn], misses[drawn], run):
            done, last = slice(last, last + len(part.value)), last + len(part.value)
            value[done], error[done] = part.value, part.error
            doubt[done] = part.bias_bound + (total[first - 1] if first else 0)
            answer.dof, answer.n = min(answer.dof, part.dof), answer.n + part.n
            answer.diagnostics = part.diagnostics
    if 0 < last < len(order):  # the rest lie between 0 and the last: take them as independent
        doubt[last:] = np.minimum(value[last - 1] + doubt[last - 1], chances[last:])
        value[last:], error[last:] = value[last - 1] * np.cumprod(chances[last:]), error[last - 1]

    ranks, scale = np.argsort(order), _scale(value)
    answer.value = np.minimum.accumulate(np.clip(value, least, chances))[ranks]
    answer.error, answer.bias_bound, answer.scale = error[ranks], doubt[ranks], scale[ranks]
    answer.bounds = least[ranks], chances[ranks]
    return answer
