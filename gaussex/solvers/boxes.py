"""The chance of a box on finitely many points, and the choice of its estimator."""

import math
from collections.abc import Sequence

import numpy as np

from gaussex.core.block import Block
from gaussex.core.lanes import WIDTH
from gaussex.estimators.saddle import Saddle, find_saddle, tightest_rows
from gaussex.estimators.within import FewWithin, Within
from gaussex.inputs.types import Array
from gaussex.problems.box import Bounded, Chain, chain_in_order, ordered_chain, without_copies
from gaussex.problems.marginals import TOO_FAR
from gaussex.problems.truncated import truncated
from gaussex.results.diagnostics import Diagnostics
from gaussex.runner.run import Run
from gaussex.runner.tally import Tally, power_of_two
from gaussex.solvers.answer import Answer
from gaussex.solvers.estimation import Estimation
from gaussex.sources.base import Source

_EVEN_SHARE = 30  # times the mean, up to which the largest weight is no sign of trouble
_GLANCE = 16 * WIDTH  # paths that show how the weights spread
_SPREAD = 1.0  # a variance of the log weights from which resampling is tried
_TRUSTED = 10  # a squared coefficient of variation below which a glance shows the work ahead
_WORTH_A_RACE = (
    4  # times the draws of a race, which the plain weights must need before there is one
)
_RACE = 32 * WIDTH  # draws that each rival makes; the plain weights make eight times as many
_SOBOL_GAIN = 2  # what Sobol points still gain in a run that is longer than the race
NO_WEIGHT = -1e15  # a log weight below this is a path that left the box
_EVERY = 4, 48  # the fewest and most steps between resamplings
_PANEL_VARIANCE = 0.6  # of the log weights, at which one is due
_EACH = 32, 512  # paths in a draw: a population grows with the variance that it must absorb


def _first_scale(box: Bounded) -> float:
    """A t's scale, as the furthest bound alone would squeeze it."""
    return 1 / math.hypot(1, max(box.low.max(), -box.high.min(), 0) / math.sqrt(box.df))


def tilted_estimator(
    box: Bounded, chain: Chain, precision: float, to_bound: bool = False
) -> Within | None:
    saddle = find_saddle(chain, box.df, _first_scale(box), to_bound)
    kind = FewWithin if not to_bound and FewWithin.suits(box, chain, precision) else Within
    return None if saddle is None else kind(box, chain, saddle, precision)


def in_best_order(
    box: Bounded, correlation: Array, precision: float, to_bound: bool = False
) -> Within | None:
    """The one whose largest weight is least, or None if the box is empty.

    In a singular box, the rows that bind should be the pivots. And a tilt must beat having none.
    """
    scale = _first_scale(box)

    def ordered(pivots: Array | None) -> Within | None:
        chain = ordered_chain(correlation, scale * box.low, scale * box.high, pivots)
        chain = chain._replace(low=chain.low / scale, high=chain.high / scale)
        return tilted_estimator(box, chain, precision, to_bound)

    first = ordered(None)
    if first is None or (first.saddle.settled and not len(first.saddle.penalised)):
        return first
    rivals = [first, Within(box, first.chain, Saddle.untilted(first.chain), precision)]
    if first.saddle.multipliers[first.saddle.penalised].any():
        rivals += filter(None, [ordered(tightest_rows(first.chain, first.saddle))])
    usable = [each for each in rivals if each.saddle.settled or not to_bound]
    return min(usable, key=lambda each: each.log_scale + each.log_largest())


def glance(estimator: Within, run: Run, paths: int = _GLANCE) -> Array:
    """Some log weights, which no answer uses."""
    return estimator.paths(Block(run.key + 5, 0, 1, 0, paths))[1].astype(float)


def _log_variance(logs: Array) -> float:
    """Of the weights that are not zero, and what the zeros add."""
    alive = logs[logs > NO_WEIGHT]
    # The lowest weights hardly matter, however low they are.
    spread = (np.quantile(alive, 0.9) - np.median(alive)) / 1.28 if len(alive) else 0.0
    return float(spread**2 + math.log(len(logs) / max(len(alive), 0.5)))


def _worth_resampling(first: Within, run: Run) -> bool:
    if first.size <= 2 * _EVERY[0] or _log_variance(logs := glance(first, run)) < _SPREAD:
        return False
    weights = np.exp(logs - logs.max())
    spread = weights.var() / weights.mean() ** 2
    needed = min(spread * (2 / run.rtol) ** 2, run.n or run.max_n or math.inf)
    race = 2 * _RACE * _EACH[0]
    return bool(logs.max() < NO_WEIGHT or spread > _TRUSTED or needed > _WORTH_A_RACE * race)


def resampling_rivals(
    first: Within, correlation: Array, precision: float, run: Run
) -> list[Within]:
    """With resampling, in the same order and in the points' own, in which a series soon forgets."""
    box, rivals = first.box, []
    chain = chain_in_order(correlation, box.low, box.high)
    for base in filter(None, [first, chain and tilted_estimator(box, chain, precision)]):
        variance = max(_log_variance(glance(base, run)), 0.1)
        every = int(np.clip(_PANEL_VARIANCE * first.size / variance, *_EVERY))
        rivals.append(base.resampled(every, int(np.clip(power_of_two(2 * variance), *_EACH))))
    return rivals


def quickest(rivals: Sequence[Within], run: Run) -> tuple[Within, float]:
    """The winner of a short race, and the coefficient of variation of its units.

    Weights that are too uneven look even, and too small. So their spread is taken about the largest
    of the means.
    """
    side = run.aside(run.rtol, key=6)
    tallies = [side.fixed([each], _RACE * (1 if each.every else 8))[0] for each in rivals]
    units = [tally.sums[:, 0, 0] / tally.counts for tally in tallies]
    means = np.maximum([each.mean() for each in units], 1e-300)
    logs = np.log(means) + [each.log_scale for each in rivals]
    seen = np.array([each.std() for each in units]) / means
    shortfall = np.exp(np.minimum(2 * (logs.max() - logs), 100))
    spreads = np.where(seen > 0, np.maximum(seen, 1e-6) * shortfall, np.inf)
    work = [t.n * each.cost / _SOBOL_GAIN**each.quasi for t, each in zip(tallies, rivals)]
    choice = int(np.argmin(spreads**2 * (1 + spreads**2) * work))
    return rivals[choice], float(spreads[choice])


def _exactly(log_value: float, source: Source, bias_bound: float = 0.0) -> Answer:
    diagnostics = Diagnostics("exact", source.name, source.size, source.rank, log_value, log_value)
    bounds = log_value - bias_bound, min(log_value + bias_bound, 0)
    return Answer(log_value, bias_bound=bias_bound, bounds=bounds, diagnostics=diagnostics)


def _independent(box: Bounded) -> Answer:
    log_value = float(truncated(box.low, box.high).log_mass.sum())
    digits = np.minimum(np.abs(box.low), np.abs(box.high)) / (box.high - box.low)
    rounding = 1e-12 * len(box.low) + 1e-15 * float(digits.sum() - log_value)
    return _exactly(log_value, box.source, rounding)


def box_answer(box: Bounded | None, source: Source, run: Run) -> Answer:
    if box is not None and not len(box.points):
        return _exactly(0.0, source)
    if box is None or (merged := without_copies(box)) is None:
        return _exactly(-math.inf, source)
    box, correlation = merged
    require_within_reach(box)
    if box.df == math.inf and np.count_nonzero(correlation) == len(correlation):
        return _independent(box)
    estimator = in_best_order(box, correlation, run.precision)
    if estimator is None:
        return _exactly(-math.inf, source)
    if _worth_resampling(estimator, run):
        rivals = resampling_rivals(estimator, correlation, run.precision, run)
        estimator = quickest([estimator, *rivals], run)[0]
    estimation = BoxEstimation(estimator, run)
    return estimation.answer(run.until([estimation])[0][0])


class BoxEstimation(Estimation):
    estimator: Within

    def _confine(self, answer: Answer, tally: Tally) -> None:
        """With no weight yet, all that is known is that the chance is below the scale."""
        total = float(tally.sums.sum())
        if total <= 0:
            answer.value, answer.bias_bound = self.estimator.log_scale - math.log(tally.n), 700.0
        # Weights so uneven that one of them carries the sum have not shown their spread.
        even = _EVEN_SHARE * self.estimator.peak / tally.n
        carried = tally.largest / total - even if total else 1.0
        answer.error = max(float(answer.error), carried)
        answer.bounds = self.estimator.log_bounds
        answer.value = min(float(answer.value), answer.bounds[1])


def require_within_reach(box: Bounded) -> None:
    furthest = max(box.low.max(), -box.high.min()) * _first_scale(box)
    if furthest > math.sqrt(-2 * TOO_FAR):
        raise ValueError(f"lower or upper is {furthest:.3g} sd out: too far for floating point")
