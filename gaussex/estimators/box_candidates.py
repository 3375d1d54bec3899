"""The estimators that suit a box, the likeliest best first."""

import math
from collections.abc import Iterator

import numpy as np

from gaussex.core.block import Block
from gaussex.core.lanes import WIDTH
from gaussex.core.small_paths import INFINITE, LOG_TERMS
from gaussex.estimators.saddle import Saddle, find_saddle, tightest_rows
from gaussex.estimators.within import FewWithin, Within
from gaussex.inputs.types import Array
from gaussex.problems.box import Bounded, Chain, chain_in_order, ordered_chain
from gaussex.problems.marginals import TOO_FAR
from gaussex.runner.tally import power_of_two

REACH = math.sqrt(-2 * TOO_FAR)  # sds, beyond which paths are lost in rounding
_PILOT = 16 * WIDTH  # paths that show how the weights spread
_EVEN = 4.0  # a relative variance of the weights below which resampling cannot pay for itself
_SPREAD = 1.0  # a variance of the log weights from which resampling is a rival
_WIDE_SPREAD = 2.5  # and from which it is the first choice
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


def pilot_weights(estimator: Within, key: int, paths: int = _PILOT) -> Array:
    """Some log weights, which no answer uses."""
    return estimator.paths(Block(key + 5, 0, 1, 0, paths))[1].astype(float)


def _log_variance(logs: Array) -> float:
    """Of the weights that are not zero, and what the zeros add."""
    alive = logs[logs > NO_WEIGHT]
    # The lowest weights hardly matter, however low they are.
    spread = (np.quantile(alive, 0.9) - np.median(alive)) / 1.28 if len(alive) else 0.0
    return float(spread**2 + math.log(len(logs) / max(len(alive), 0.5)))


def resampled(first: Within, correlation: Array, precision: float, key: int) -> list[Within]:
    """With resampling, cheapest first: in the same order, and in that of the points."""
    box, rivals = first.box, []
    chain = chain_in_order(correlation, box.low, box.high)
    for base in filter(None, [first, chain and tilted_estimator(box, chain, precision)]):
        variance = max(_log_variance(pilot_weights(base, key)), 0.1)
        every = int(np.clip(_PANEL_VARIANCE * first.size / variance, *_EVERY))
        rivals.append(base.resampled(every, int(np.clip(power_of_two(2 * variance), *_EACH))))
    return sorted(rivals, key=lambda rival: rival.cost)


def box_candidates(
    box: Bounded, correlation: Array, precision: float, key: int
) -> Iterator[Within]:
    """None if the box is empty."""
    if (first := in_best_order(box, correlation, precision)) is None:
        return
    logs = pilot_weights(first, key) if first.size > 2 * _EVERY[0] else np.zeros(1)
    weights = np.exp(logs - logs.max())
    even = logs.max() > NO_WEIGHT and weights.var() < _EVEN * weights.mean() ** 2
    spread = 0.0 if even else _log_variance(logs)
    if spread < _WIDE_SPREAD:
        yield first
    if spread >= _SPREAD:
        yield from resampled(first, correlation, precision, key)
    if spread >= _WIDE_SPREAD:
        first.likely_variance = math.exp(min(spread, 100))  # as if its weights were lognormal
        yield first


def furthest_bound(box: Bounded) -> float:
    """Return by how many sds the bounds keep some point from its mean."""
    return float(max(box.low.max(), -box.high.min()) * _first_scale(box))


def require_within_reach(box: Bounded) -> None:
    """Refuse to draw paths that are so far out that rounding would show in them."""
    furthest = furthest_bound(box)
    if furthest > REACH:
        raise ValueError(f"lower or upper is {furthest:.3g} sd out: too far for floating point")


def far_log_probability(box: Bounded, correlation: Array) -> tuple[float, float]:
    """Return the log probability of bounds that are beyond `REACH`, and the size of its error.

    So far out, it is proportional to the square of the distance, but for terms that are logs. The
    saddle of the same rectangle, brought within reach, gives the factor.
    """
    furthest = furthest_bound(box)
    if furthest > INFINITE:
        return -math.inf, 0.0
    shrinkage = 2 * furthest / REACH
    nearer = box._replace(low=box.low / shrinkage, high=box.high / shrinkage)
    if (nearer.low >= nearer.high).any():
        return -math.inf, 0.0
    estimator = in_best_order(nearer, correlation, precision=1.0)
    if estimator is None:
        return -math.inf, 0.0
    log_value = min(estimator.log_scale * shrinkage**2, -(furthest**2) / 2)
    return log_value, LOG_TERMS * len(box.low) * shrinkage**2
