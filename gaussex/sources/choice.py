"""The choice of a source for a kernel on given points."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gaussex.core.threads import interruptibly
from gaussex.inputs.arrays import cropped
from gaussex.inputs.errors import TooLarge
from gaussex.inputs.machine import memory
from gaussex.inputs.types import Array
from gaussex.sources.base import Source
from gaussex.sources.dense import from_covariance, reciprocal, require_dense
from gaussex.sources.factor import Factor, leading_columns
from gaussex.sources.fft import BYTES_PER_CELL, Correlation, embed, gap_of, tabulate

# Up to so many points a dense factor is quicker to make than a low rank, or than an embedding.
_ALWAYS_DENSE, _DENSE_BEFORE_FFT = 500, 2000
_MOST_RANK, _RANK_BEFORE_FFT = 1500, 400  # beyond, a dense factor or the FFT draws faster
_ENTRIES_BEFORE_FFT, _ENTRIES_TRUNCATED = 1.5e8, 1e8  # of a low-rank factor: about a gigabyte
_QUICK_FACTOR = 6000  # points that are factored in seconds
_CELL_WORTH, _CELL_WORTH_LARGE = 600, 100  # entries of a matrix for a torus's cell, below and above
_RESIDUAL, _LAST_RESORT = 1e-12, 1e-4  # the variance that a low rank may leave out
_SLOW_DENSE = 15_000  # points from which a truncated factor is worth its bias
_SUBSAMPLE = 4000  # points on which a low rank is tried first


@dataclass
class LazyMatrix:
    """A covariance matrix that is computed on demand."""

    between: Callable[[Array, Array], Array]  # among two sets of points, which may be one object
    sd: Array
    rough: bool  # known not to have a low rank
    opaque: bool  # one call for the whole matrix may well cost less than a few for columns
    mask: Array | None = None  # with lags: the grid of a stationary kernel
    lags: Correlation | None = None


def choose_source(cov: LazyMatrix, most_dense: float, most_cells: float) -> Source:
    """The cheapest exact source that fits: low rank, FFT, or dense; or else a truncated one."""
    size = len(cov.sd)
    matrix = _matrix(cov) if size <= (_DENSE_BEFORE_FFT if cov.opaque else _ALWAYS_DENSE) else None
    rank = int(min(size / 4, _MOST_RANK, memory() / (40 * size)))
    on_grid = cov.lags is not None and size > _DENSE_BEFORE_FFT
    first_rank = min(rank, _RANK_BEFORE_FFT, int(_ENTRIES_BEFORE_FFT / size)) if on_grid else rank
    source = None if cov.rough else _low_rank(cov, matrix, first_rank, _RESIDUAL)
    if source is None and on_grid:
        source = _circulant(cov, most_cells)
    if source is None and not cov.rough and rank > first_rank:
        source = _low_rank(cov, matrix, rank, _RESIDUAL)
    if source is None and _SLOW_DENSE < size <= most_dense:
        source = _low_rank(cov, matrix, min(rank, int(_ENTRIES_TRUNCATED / size)), _LAST_RESORT)
    if source is not None:
        return source
    if size > most_dense:
        raise TooLarge(f"kernel needs a dense factor on {size:,} points")
    require_dense(size, "kernel has no low rank or FFT embedding that fits here. The domain")
    return from_covariance(_matrix(cov) if matrix is None else matrix, cov.sd, "kernel")


def _matrix(cov: LazyMatrix) -> Array:
    points = np.arange(len(cov.sd))
    if cov.lags is None or cov.mask is None or 2**cov.mask.ndim * cov.mask.size > len(points) ** 2:
        return interruptibly(lambda: cov.between(points, points), slow=len(points) > 3000)
    table = cov.sd[0] ** 2 * tabulate(cov.lags, [np.arange(1 - n, n) for n in cov.mask.shape])
    cells = np.ravel_multi_index(np.nonzero(cov.mask), table.shape)
    matrix = np.empty((len(points), len(points)))
    for first in range(0, len(points), 64):
        lags = table.size // 2 + cells - cells[first : first + 64, None]
        table.take(lags, out=matrix[first : first + 64], mode="clip")
    return matrix


def _low_rank(cov: LazyMatrix, matrix: Array | None, most: int, needed: float) -> Source | None:
    size, scale = len(cov.sd), reciprocal(cov.sd)
    if size <= _ALWAYS_DENSE or most < 1 or not scale.any():
        return None
    # A failure shows much sooner on a sample of the points.
    trials = [np.arange(size)]
    if size > 2 * _SUBSAMPLE:
        trials.insert(0, np.random.default_rng(0).choice(size, _SUBSAMPLE, replace=False))
    for points in trials:

        def column(k: int, points: Array = points) -> Array:
            i = points[k : k + 1]
            values = (cov.between(i, points) if matrix is None else matrix[i])[0]
            values = values * scale[points] * scale[i]
            values[k] = scale[i[0]] > 0
            return values

        live = scale[points] > 0
        factor, _, residual = leading_columns(column, live, most, _RESIDUAL, needed)
        if residual.max() > needed:
            return None
    # A zero residual diagonal proves nothing of a function that is no covariance.
    spots = np.linspace(0, size - 1, 7).astype(int)
    error = max(-residual.min(), *(np.abs(column(k) - factor @ factor[k]).max() for k in spots))
    if error > 1e-8 + residual.max():
        return None
    source = Factor(factor)
    source.distortion = max(float(error), float(residual.max()))
    if cov.lags is not None and cov.mask is not None:
        source.gap = gap_of(cov.lags, cov.mask.shape)
    return source


def _circulant(cov: LazyMatrix, most_cells: float) -> Source | None:
    assert cov.lags is not None and cov.mask is not None
    mask = cropped(cov.mask)
    # On a larger torus a dense draw is cheaper, and for few points so is its factorisation.
    size = len(cov.sd)
    most = min(
        most_cells,
        memory() / BYTES_PER_CELL,
        size**2 / (_CELL_WORTH if size <= _QUICK_FACTOR else _CELL_WORTH_LARGE),
    )
    lags = cov.lags
    return interruptibly(lambda: embed(lags, mask, axis_steps(lags, mask.shape), most), slow=True)


def axis_steps(lags: Correlation, shape: tuple[int, ...]) -> Array:
    """The length of a grid step on each axis, in units that make the kernel about isotropic."""
    ladder = np.geomspace(0.01, max(shape), 200)
    falls = [np.maximum.accumulate(1 - lags(np.outer(ladder, axis))) for axis in np.eye(len(shape))]
    common = min(0.5, *(fall[-1] for fall in falls))
    return np.array([math.exp(-np.interp(common, fall, np.log(ladder))) for fall in falls])
