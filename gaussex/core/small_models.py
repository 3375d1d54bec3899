"""The preparation of one small model, for which NumPy's calls would outlast the sampling.

These loops find its correlations, and what its marginal distributions say of limits and levels.
"""

import math

import numpy as np

from gaussex.core.jit import inner, plain_jit
from gaussex.core.plackett import log_marginal
from gaussex.core.small_chain import LOG_ROOT_2PI
from gaussex.inputs.types import Array

MOST_POINTS = 16  # of a small model. Beyond, the general route's other estimators can be quicker.
LEAST_CORRELATION = 1e-20  # Smaller ones would breed subnormal numbers, which are far slower.
_LEAST_VARIANCE = 1e-200  # and its inverse is the most, so that no product overflows
_MOST_NEWTON_STEPS = 100  # Fewer than ten are usual.
_SETTLED = 1e-14  # the relative error in a tail at which its level has been found


@plain_jit
def fill_correlations(cov: Array, asymmetry: float, sd_out: Array, correlation_out: Array) -> bool:
    """Standardise a matrix, and return whether it is finite and symmetric, with usual variances."""
    for k in range(len(cov)):
        if not _LEAST_VARIANCE < cov[k, k] < 1 / _LEAST_VARIANCE:
            return False
        sd_out[k] = math.sqrt(cov[k, k])
        correlation_out[k, k] = 1
        for j in range(k):
            below = cov[k, j] * (1 / sd_out[k]) * (1 / sd_out[j])
            above = cov[j, k] * (1 / sd_out[j]) * (1 / sd_out[k])
            correlation = (below + above) / 2
            if not (abs(below - above) <= asymmetry and abs(correlation) < 1):
                return False
            if abs(correlation) < LEAST_CORRELATION:
                correlation = 0.0
            correlation_out[k, j] = correlation
            correlation_out[j, k] = correlation
    return True


@plain_jit
def standardise(mean: Array, sd: Array, limits: Array) -> tuple[float, float, float, float, float]:
    """Put the lower and upper limits (3, d) in sds from the mean, and the widths in the third row.

    It returns the size of the largest finite limit, or infinity if the rectangle is empty. Then
    come the logs of the largest marginal probability of leaving and of their sum, and the logs of
    the least marginal probability of staying within and of their product.
    """
    furthest = 0.0
    log_largest = -np.inf
    log_union = -np.inf
    log_least = 0.0
    log_product = 0.0
    outside = np.bool_(True)  # A literal would make Numba compile `log_marginal` once more.
    for point in range(len(sd)):
        lower = limits[0, point]
        upper = limits[1, point]
        low = (lower - mean[point]) / sd[point]
        high = (upper - mean[point]) / sd[point]
        width = (upper - lower) / sd[point]
        if not width > 0:
            return np.inf, 0.0, 0.0, 0.0, 0.0
        limits[0, point] = low
        limits[1, point] = high
        limits[2, point] = width
        if lower > -np.inf:
            furthest = max(furthest, abs(low))
        if upper < np.inf:
            furthest = max(furthest, abs(high))
        if lower > -np.inf or upper < np.inf:
            log_leaves = log_marginal(low, high, width, outside)
            log_largest = max(log_largest, log_leaves)
            log_union = np.logaddexp(log_union, log_leaves)
            log_stays = log_marginal(low, high, width, not outside)
            log_least = min(log_least, log_stays)
            log_product += log_stays
    return furthest, log_largest, log_union, log_least, log_product


@inner
def _level_of_sum(means: Array, sd: Array, log_alpha: float, start: float) -> float:
    """Return the level b at which Σ Ψ((b - means[s, j])/sd[j]) is alpha, or NaN if that fails.

    The start must be at most b. Newton's method is kept within the bracket that it has found.
    """
    level = start
    low = start
    high = np.inf
    outside = np.bool_(False)
    for _ in range(_MOST_NEWTON_STEPS):
        total = 0.0  # These two are relative to alpha.
        fall = 0.0
        for side in range(len(means)):
            for point in range(len(sd)):
                gap = (level - means[side, point]) / sd[point]
                total += math.exp(log_marginal(gap, np.inf, np.inf, outside) - log_alpha)
                fall += math.exp(-gap * gap / 2 - LOG_ROOT_2PI - log_alpha) / sd[point]
        if abs(total - 1) < _SETTLED:
            return level
        if total > 1:
            low = level
        else:
            high = level
        following = level + (total - 1) / fall
        if following != level and not low < following < high:
            following = (low + high) / 2
        if not low < following < high:
            return level if math.isfinite(following) else math.nan
        level = following
    return math.nan


@plain_jit
def level_bounds(means: Array, sd: Array, log_alpha: float, score: float) -> tuple[float, float]:
    """Return the levels at which the largest marginal tail is alpha, and at which their sum is.

    means (sides, d) has the mean of X and, for two sides, that of -X. The score is the level at
    which a standard normal has the tail alpha.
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
