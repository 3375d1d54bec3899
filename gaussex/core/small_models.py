"""What the marginal distributions of one small model say about a rectangle, and about a level."""

import math

import numpy as np

from gaussex.core.jit import inner, jit
from gaussex.core.plackett import log_marginal
from gaussex.core.small_chain import LOG_ROOT_2PI
from gaussex.inputs.types import Array

_MOST_NEWTON_STEPS = 100  # Fewer than ten are usual.
_SETTLED = 1e-14  # the relative error in a tail at which its level has been found


@jit
def standardise(mean: Array, sd: Array, limits: Array, logs_out: Array) -> float:
    """Put the lower and upper limits (3, d) in sds from the mean, and the widths in the third row.

    logs_out (2, d) receives each variable's log probability of staying within its limits, and that
    of leaving them. The result is the size of the largest finite limit, or infinity if the
    rectangle is empty.
    """
    furthest = 0.0
    for point in range(len(sd)):
        lower = limits[0, point]
        upper = limits[1, point]
        low = (lower - mean[point]) / sd[point]
        high = (upper - mean[point]) / sd[point]
        width = (upper - lower) / sd[point]
        if not width > 0:
            return np.inf
        limits[0, point] = low
        limits[1, point] = high
        limits[2, point] = width
        if lower > -np.inf:
            furthest = max(furthest, abs(low))
        if upper < np.inf:
            furthest = max(furthest, abs(high))
        logs_out[0, point] = 0
        logs_out[1, point] = -np.inf
        if lower > -np.inf or upper < np.inf:
            for row in range(2):
                logs_out[row, point] = log_marginal(low, high, width, row == 1)
    return furthest


@inner
def _level_of_sum(means: Array, sd: Array, log_alpha: float, start: float) -> float:
    """Return the level b at which Σ Ψ((b - means[s, j])/sd[j]) is alpha, or NaN if that fails.

    The start must be above all the means, and at most b. The sum is convex from there on, so
    Newton's method climbs to b without passing it.
    """
    level = start
    outside = np.bool_(False)
    for _ in range(_MOST_NEWTON_STEPS):
        total = 0.0  # These two are relative to alpha.
        fall = 0.0
        for side in range(len(means)):
            for point in range(len(sd)):
                gap = (level - means[side, point]) / sd[point]
                total += math.exp(log_marginal(gap, np.inf, np.inf, outside) - log_alpha)
                fall += math.exp(-gap * gap / 2 - LOG_ROOT_2PI - log_alpha) / sd[point]
        following = level + (total - 1) / fall
        if total - 1 < _SETTLED or following == level:
            return level
        level = following
    return math.nan


@jit
def level_bounds(means: Array, sd: Array, log_alpha: float, score: float) -> tuple[float, float]:
    """Return the levels at which the largest marginal tail is alpha, and at which their sum is.

    means (sides, d) has the mean of X and, for two sides, that of -X. alpha is at most a half, and
    Ψ(score) = alpha.
    """
    pointwise = -np.inf
    own = np.empty((len(means), 1))
    for point in range(len(sd)):
        one_sided = -np.inf
        for side in range(len(means)):
            own[side, 0] = means[side, point]
            one_sided = max(one_sided, means[side, point] + score * sd[point])
        level = _level_of_sum(own, sd[point : point + 1], log_alpha, one_sided)
        if math.isnan(level):
            return level, level
        pointwise = max(pointwise, level)
    return pointwise, _level_of_sum(means, sd, log_alpha, pointwise)
