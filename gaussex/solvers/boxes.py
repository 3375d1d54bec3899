"""The chance of a box on finitely many points, and the choice of its estimator."""

import math
from collections.abc import Sequence

import numpy as np

from gaussex.core.block import Block
from gaussex.core.lanes import WIDTH
from gaussex.estimators.saddle import find_saddle, tightest_rows
from gaussex.estimators.within import Within
from gaussex.inputs.types import Array
from gaussex.problems.box import Bounded, Chain, chain_in_order, ordered_chain
from gaussex.problems.marginals import TOO_FAR
from gaussex.problems.truncated import truncated
from gaussex.results.diagnostics import Diagnostics
from gaussex.runner.run import Run
from gaussex.runner.tally import Tally, power_of_two
from gaussex.solvers.answer import Answer
from gaussex.solvers.estimation import Estimation
from gaussex.sources.base import Source

_EVEN_SHARE = 30  # times the mean, up to which the largest weight is no sign of trouble
GLANCE = 16 * WIDTH  # paths that show how the weights spread
_SPREAD = 2.0  # a variance of the log weights from which resampling is tried
EVERY = 4, 48  # the fewest and most steps between resamplings
_PANEL_VARIANCE = 0.6  # of the log weights, at which one is due
EACH = 32, 512  # paths in a draw: a population grows with the variance that it must absorb


def _first_scale(box: Bounded) -> float:
    """A t's scale, as the furthest bound alone would squeeze it."""
    return 1 / math.hypot(1, max(box.low.max(), -box.high.min(), 0) / math.sqrt(box.df))


def tilted_estimator(
    box: Bounded, chain: Chain, precision: float, to_bound: bool = False
) -> Within | None:
    saddle = find_saddle(chain, box.df, _first_scale(box), to_bound)
    return None if saddle is None else Within(box, chain, saddle, precision)


def in_best_order(
    box: Bounded, correlation: Array, precision: float, to_bound: bool = False
) -> Within | None:
    """None if the box is empty. In a singular one, the rows that bind should be the pivots."""
    scale = _first_scale(box)

    def ordered(pivots: Array | None) -> Within | None:
        chain = ordered_chain(correlation, scale * box.low, scale * box.high, pivots)
        chain = chain._replace(low=chain.low / scale, high=chain.high / scale)
        return tilted_estimator(box, chain, precision, to_bound)

    first = ordered(None)
    if first is None or not np.delete(first.saddle.multipliers, first.chain.firsts).any():
        return first
    second = ordered(tightest_rows(first.chain, first.saddle))
    return min(filter(None, (first, second)), key=lambda each: each.log_scale + each.log_largest())


def _log_variance(estimator: Within, run: Run) -> float:
    """Of the weights that are not zero, and what the zeros add."""
    logs = estimator.paths(Block(run.key + 5, 0, 1, 0, GLANCE))[1].astype(float)
    alive = logs[logs > -1e15]
    # The lowest weights hardly matter, however low they are.
    spread = (np.quantile(alive, 0.9) - np.median(alive)) / 1.28 if len(alive) else 0.0
    return float(spread**2 + math.log(len(logs) / max(len(alive), 0.5)))


def resampling_rivals(
    first: Within, correlation: Array, precision: float, run: Run
) -> list[Within]:
    """With resampling, in the same order and in the points' own, in which a series soon forgets."""
    box, size = first.box, first.rows.shape[1]
    if size <= 2 * EVERY[0] or _log_variance(first, run) < _SPREAD / 2:
        return []
    chain = chain_in_order(correlation, box.low, box.high)
    rivals = []
    for base in filter(None, [first, chain and tilted_estimator(box, chain, precision)]):
        variance = max(_log_variance(base, run), 0.1)
        every = int(np.clip(_PANEL_VARIANCE * size / variance, *EVERY))
        rivals.append(base.resampled(every, int(np.clip(power_of_two(2 * variance), *EACH))))
    return rivals


def quickest(field: Sequence[Within], run: Run) -> tuple[Within, float]:
    """By a glance at each, and the coefficient of variation of its units.

    Weights that are too uneven look even, and too small. So their spread is taken about the largest
    of the means.
    """
    side, looks = run.aside(run.rtol, key=6), []
    for estimator in field:
        tally = side.fixed([estimator], 32 * WIDTH * (1 if estimator.every else 8))[0]
        means = tally.sums[:, 0, 0] / tally.counts
        looks.append(
            (
                math.log(max(means.mean(), 1e-300)) + estimator.log_scale,
                means.std() / max(means.mean(), 1e-300),
                tally.n,
            )
        )
    best = max(look[0] for look in looks)
    spreads = [
        max(cv, 1e-6) * math.exp(min(2 * (best - log_w), 100)) if cv else math.inf
        for log_w, cv, _ in looks
    ]
    choice = int(
        np.argmin(
            [
                cv**2 * (1 + cv**2) * look[2] * each.cost
                for cv, look, each in zip(spreads, looks, field)
            ]
        )
    )
    return field[choice], spreads[choice]


def _exactly(log_value: float, source: Source, bias_bound: float = 0.0) -> Answer:
    diagnostics = Diagnostics("exact", source.name, source.size, source.rank, log_value, log_value)
    return Answer(
        log_value,
        bias_bound=bias_bound,
        bounds=(log_value - bias_bound, min(log_value + bias_bound, 0)),
        diagnostics=diagnostics,
    )


def box_answer(box: Bounded | None, source: Source, run: Run) -> Answer:
    if box is None or not len(box.points):
        return _exactly(-math.inf if box is None else 0.0, source)
    require_within_reach(box)
    correlation = box.correlation()
    if box.df == math.inf and np.count_nonzero(correlation) == len(correlation):
        log_value = float(truncated(box.low, box.high).log_mass.sum())
        digits = np.minimum(np.abs(box.low), np.abs(box.high)) / (box.high - box.low)
        return _exactly(
            log_value, source, 1e-12 * len(box.low) + 1e-15 * float(digits.sum() - log_value)
        )
    first = in_best_order(box, correlation, run.precision)
    if first is None:
        return _exactly(-math.inf, source)
    rivals = resampling_rivals(first, correlation, run.precision, run)
    estimation = BoxEstimation(quickest([first, *rivals], run)[0] if rivals else first, run)
    return estimation.answer(run.until([estimation])[0][0])


class BoxEstimation(Estimation):
    def _confine(self, answer: Answer, tally: Tally) -> None:
        """With no weight yet, all that is known is that the chance is below the scale."""
        total = float(tally.sums.sum())
        if total <= 0:
            answer.value, answer.bias_bound = self.estimator.log_scale - math.log(tally.n), 700.0
        # Weights so uneven that one of them carries the sum have not shown their spread.
        answer.error = max(
            float(answer.error), tally.largest / total - _EVEN_SHARE / tally.n if total else 1.0
        )
        answer.bounds = self.estimator.log_bounds
        answer.value = min(float(answer.value), answer.bounds[1])


def require_within_reach(box: Bounded) -> None:
    furthest = max(box.low.max(), -box.high.min()) * _first_scale(box)
    if -(furthest**2) / 2 < TOO_FAR:
        raise ValueError(f"lower or upper is {furthest:.3g} sd out: too far for floating point")
