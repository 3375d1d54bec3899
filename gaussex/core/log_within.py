"""One rectangle probability on a user's own points, for likelihoods that they compile."""

import math

import numpy as np

from gaussex.core.jit import inner, jit
from gaussex.core.small_chain import find_tilt, is_empty, new_chain, take_bounds
from gaussex.core.small_paths import (
    BATCH,
    EXACT_TILT,
    FURTHEST,
    INFINITE,
    LEAST_TOTAL,
    draw_batch,
    lay_out,
    new_paths,
)
from gaussex.inputs.types import Array


@inner
def _bring_within_reach(factor: Array, bounds: Array) -> float:
    """Shrink bounds (3, d) that lie too far out, and return the factor by which they shrank.

    So far out, log P is proportional to the square of the distance, to within rounding.
    """
    furthest = FURTHEST
    for k in range(len(factor)):
        sd = 0.0
        for j in range(k + 1):
            sd = math.hypot(sd, factor[k, j])
        furthest = max(furthest, bounds[0, k] / sd, -bounds[1, k] / sd)
    if furthest > INFINITE:
        return np.inf
    for row in range(len(bounds)):
        for k in range(len(factor)):
            bounds[row, k] /= furthest / FURTHEST
    return furthest / FURTHEST


@jit
def log_within(lower: Array, upper: Array, factor: Array, uniforms: Array) -> float:
    """Estimate the log of a rectangle probability, from inside your own Numba code.

    This is the sequential conditioning of `probability_within`, for a centred Gaussian vector, in
    the order given. For fixed `uniforms` it is a smooth function of the other arguments, and its
    exponential is unbiased, however small the probability. It has no error estimate: compare
    several scramblings of the points. If the matrix is nearly singular, put the variables with
    the tightest bounds first.

    Parameters
    ----------
    lower : ndarray, shape (d,)
        The lower bounds less the mean. They may be infinite.
    upper : ndarray, shape (d,)
        The upper ones.
    factor : ndarray, shape (d, d)
        The lower Cholesky factor of the covariance. Its diagonal must be positive.
    uniforms : ndarray, shape (n, d - 1) or wider
        Points of the unit cube. Scrambled Sobol points are best.

    Returns
    -------
    float
        Minus infinity if the rectangle is empty.

    See Also
    --------
    gaussex.probability_within, gaussex.multivariate_normal_logcdf_grad

    References
    ----------
    Genz (1992); Botev (2017).

    Examples
    --------
    >>> factor = np.linalg.cholesky(0.5 + 0.5 * np.eye(2))
    >>> uniforms = (np.arange(256)[:, None] + 0.5) / 256
    >>> log_p = gx.loops.log_within(np.zeros(2), np.full(2, np.inf), factor, uniforms)
    >>> print(f"{np.exp(log_p):.3f}")
    0.333
    """
    size = len(lower)
    n = len(uniforms)
    if len(upper) != size or factor.shape[0] != size or factor.shape[1] != size or size == 0:
        raise ValueError("lower and upper must have one entry for each row of a square factor")
    if n == 0 or uniforms.shape[1] < size - 1:
        raise ValueError("uniforms must have shape (n, d - 1), for a box of d points")
    chain = new_chain(size)
    bounds = np.zeros((3, size))  # lower, upper and width
    for k in range(size):
        bounds[0, k] = lower[k]
        bounds[1, k] = upper[k]
        if math.isnan(bounds[0, k]) or math.isnan(bounds[1, k]):
            raise ValueError("lower or upper contains NaN")
        if bounds[0, k] < bounds[1, k]:
            bounds[2, k] = bounds[1, k] - bounds[0, k]
        for j in range(size):
            chain.factor[k, j] = factor[k, j]
            if not math.isfinite(factor[k, j]) or not factor[k, k] > 0 or (j > k and factor[k, j]):
                raise ValueError(
                    "factor must be finite and lower triangular, with a positive diagonal"
                )
    shrinkage = _bring_within_reach(chain.factor, bounds)
    if shrinkage == np.inf or is_empty(bounds[2]):
        return -np.inf
    paths = new_paths(size, bounds[0])
    take_bounds(chain, size, bounds[0], bounds[1], bounds[2])
    find_tilt(chain, size, EXACT_TILT)
    log_scale = lay_out(chain, size, paths.steps)[0]
    words = np.full((size, BATCH), 2**31, np.uint32)
    total = 0.0
    for first in range(0, n, BATCH):
        for point in range(min(BATCH, n - first)):
            for k in range(size - 1):
                if not 0 <= uniforms[first + point, k] <= 1:
                    raise ValueError("uniforms must lie between 0 and 1")
                words[k, point] = min(uniforms[first + point, k] * 2.0**32, 2.0**32 - 1)
        draw_batch(paths, size, words, paths.masses[:0])
        for point in range(min(BATCH, n - first)):
            total += paths.weights[point]
    return (log_scale + math.log(max(total, LEAST_TOTAL) / n)) * shrinkage**2
