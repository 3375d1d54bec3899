"""Draws of a stationary field on a grid, by circulant embedding (Dietrich and Newsam, 1997)."""

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy import special

from gaussex.core import costs
from gaussex.core.block import Block
from gaussex.core.buffers import aligned_empty
from gaussex.core.lanes import WIDTH
from gaussex.inputs.types import Array, DType, Foreign
from gaussex.sources.base import Source, Window, as_tiles
from gaussex.sources.reuse import origins

# The correlation at lags (n, d), which count grid steps.
Correlation = Callable[[Array], Array]

BYTES_PER_CELL = 300  # of a torus, for its tables and one block
_NEGLIGIBLE = 1e-9  # a correlation that may wrap round the torus
_MOST_WINDOWS = 3  # on an axis: a larger torus comes from correlations that tie them together
_STRETCHES = 1.1, 1.5, 2, 3, 4, 6, 8, 16  # of the tori that are tried in turn
_MOST_DISTORTION, _MOST_BESIDE_GAP = 3e-6, 2e-4  # beyond, a larger torus is worth its cost


def fft_module() -> Foreign:
    from scipy import fft  # slow to import, and only large grids need it

    return fft


class Circulant(Source):
    """The grid sits in the corner of a torus, whose covariance the FFT makes diagonal."""

    name = "fft"
    quasi = False

    def __init__(self, mask: Array, eigenvalues: Array, distortion: float, gap: float) -> None:
        super().__init__()
        self.shape, self.torus = mask.shape, eigenvalues.shape
        self.mask = None if mask.all() else mask
        self.cells = np.ravel_multi_index(np.nonzero(mask), self.torus)
        self.amplitudes = np.sqrt(eigenvalues / eigenvalues.sum())
        self.correlations = fft_module().fftn(self.amplitudes**2).real.copy()
        self.distortion, self.gap = distortion, gap
        self.size = self.rank = len(self.cells)
        self.footprint = eigenvalues.size + self.size
        self.cost = eigenvalues.size * (
            costs.FFT_CELL + costs.FFT_PASS * math.log2(eigenvalues.size + 1)
        )
        counts = np.round(np.divide(self.torus, self.shape)).clip(1, _MOST_WINDOWS).astype(int)
        places = [
            np.linspace(0, t - n, k).astype(int) for t, n, k in zip(self.torus, self.shape, counts)
        ]
        self.corners = np.ravel_multi_index(np.ix_(*places), self.torus).ravel()
        self.windows = len(self.corners)
        self.quasi_saving = max(
            self.cost / (self.cost / self.windows + costs.WINDOW_POINT * self.size), 1
        )
        self.column_cost = costs.FFT_COLUMN * self.size

    def _field(self, block: Block, stream: int, dtype: DType, wanted: tuple[int, ...]) -> Array:
        """Draws (cells, n) of the torus, which are right in a corner of the wanted shape."""
        noise = block.normals(stream, False, aligned_empty((self.amplitudes.size, block.n), dtype))
        noise *= self._as("amplitudes", dtype).reshape(-1, 1)
        # Neighbouring draws are the real and imaginary parts of one transform.
        field = noise.view(np.result_type(dtype, np.complex64)).reshape(*self.torus, -1)
        for axis in range(len(self.shape)):
            part = field[tuple(slice(size) for size in wanted[:axis])]
            done = fft_module().fft(part, axis=axis, overwrite_x=True, workers=1)
            if not np.may_share_memory(done, part):
                part[...] = done
        return noise

    def _tiles(self, block: Block, stream: int, dtype: DType, quasi: bool) -> Array:
        if not quasi:
            return as_tiles(self._field(block, stream, dtype, self.shape), self.cells)
        # The grid may lie anywhere on the torus, so one draw of that serves several times.
        tiles = aligned_empty((block.n // WIDTH, self.size, WIDTH), dtype)
        draw = functools.partial(self._field, stream=stream, dtype=dtype, wanted=self.torus)
        for tile, (field, turn) in zip(
            tiles, origins(self, f"torus {stream}", draw, block, self.windows, dtype)
        ):
            field.take(self.cells + self.corners[turn], axis=0, out=tile, mode="clip")
        return tiles

    @functools.cached_property
    def lags(self) -> Array:
        """The correlations at all the lags within the grid, with lag 0 in the middle."""
        return self.correlations[
            np.ix_(*(np.arange(1 - n, n) % t for n, t in zip(self.shape, self.torus)))
        ]

    def _columns(self, points: Array, dtype: DType) -> Array:
        lags, table = self._as("lags", dtype), aligned_empty((len(points), self.size), dtype)
        for row, cell in zip(table, zip(*np.unravel_index(self.cells[points], self.torus))):
            seen = lags[tuple(slice(n - 1 - k, 2 * n - 1 - k) for n, k in zip(self.shape, cell))]
            if self.mask is None:
                row.reshape(self.shape)[:] = seen
            else:
                row[:] = seen[self.mask]
        return table

    def window(self, level: float, tolerance: float, dtype: DType) -> tuple[Window | None, float]:
        lags = np.array(np.nonzero(np.abs(self.correlations) > 10 * _NEGLIGIBLE))
        r = self.correlations[tuple(lags)]
        torus, shape = np.array(self.torus)[:, None], np.array(self.shape)[:, None]
        lags = np.where(2 * lags > torus, lags - torus, lags)
        within = (np.abs(lags) < shape).all(axis=0)
        lags, r = lags[:, within], r[within]
        # Leaving a point alone misses the rise in its chance to come near the level.
        level, size = max(level, 1.0), np.minimum(np.abs(r), 1 - 1e-12)
        near, tilted = level - 1 / level, level + 1 / level
        missed = np.abs(
            special.ndtr((size * tilted - near) / np.sqrt(1 - size**2)) - special.ndtr(-near)
        )
        order = np.argsort(size, kind="stable")
        lost = np.cumsum(missed[order])
        dropped = int(np.searchsorted(lost, tolerance))
        kept = np.sort(order[min(dropped, len(order) - 1) :])
        if len(kept) > self.size // 3:
            return None, 0.0
        reach = np.abs(lags[:, kept]).max(axis=1)
        lookup = np.full(shape[:, 0] + 2 * reach, -1, np.int32)
        strides = np.array(lookup.strides) // lookup.itemsize
        cells = strides @ (np.array(np.unravel_index(self.cells, self.torus)) + reach[:, None])
        lookup.flat[cells] = np.arange(self.size)
        window = Window(lookup.ravel(), cells, strides @ lags[:, kept], r[kept].astype(dtype))
        return window, float(lost[dropped - 1]) if dropped else 0.0


def tabulate(correlation: Correlation, axes: list[Array]) -> Array:
    """The correlation on a product of lags, a slab at a time."""
    table = np.empty([len(axis) for axis in axes])
    step = max(1, 2**16 // table[0].size)
    for first in range(0, len(table), step):
        slab = table[first : first + step]
        lags = np.meshgrid(axes[0][first : first + step], *axes[1:], indexing="ij")
        slab.flat[:] = correlation(np.stack(lags, axis=-1).reshape(-1, len(axes)).astype(float))
    return table


def _reach(correlation: Correlation, shape: tuple[int, ...]) -> Array:
    """The longest lag on each axis, within the grid, at which a correlation is not negligible."""
    axes = [np.arange(shape[0])] + [np.arange(1 - size, size) for size in shape[1:]]
    alive = np.abs(tabulate(correlation, axes)) > _NEGLIGIBLE
    others = [tuple(k for k in range(len(axes)) if k != axis) for axis in range(len(axes))]
    return np.array([np.abs(lags[alive.any(axis=k)]).max() for lags, k in zip(axes, others)])


def flattened(correlation: Correlation, steps: Array, inner: float, outer: float) -> Correlation:
    """Keep a correlation up to the inner radius, and bring it to rest at the outer one.

    This is a cut-off embedding in the manner of Gneiting et al. (2006), with a constant left over.
    """

    def at_rest(lags: Array) -> Array:
        radius = np.maximum(np.linalg.norm(lags * steps, axis=1), inner)
        beyond = np.minimum(radius, outer) - inner
        return correlation(
            lags * ((inner + beyond - beyond**2 / (2 * (outer - inner))) / radius)[:, None]
        )

    return at_rest


def _attempts(
    correlation: Correlation, shape: tuple[int, ...], steps: Array
) -> Iterator[tuple[Array, Correlation]]:
    """Ever larger tori, each with a correlation that is right at all lags within the grid."""
    sizes = np.array(shape)
    yield sizes + _reach(correlation, shape), correlation
    diameter = float(np.linalg.norm((sizes - 1) * steps))
    for stretch in _STRETCHES:
        yield 2 * stretch * (sizes - 1) + 1, correlation
        outer = stretch * diameter
        yield (
            np.where(sizes > 1, 2 * outer / steps, 1),
            flattened(correlation, steps, diameter, outer),
        )


def gap_of(correlation: Correlation, shape: tuple[int, ...]) -> float:
    """1 - R between the closest neighbours."""
    neighbours = np.eye(len(shape))[np.array(shape) > 1]
    return max(1 - float(np.abs(correlation(neighbours)).max()), 0.0)


def embed(correlation: Correlation, mask: Array, steps: Array, most: float) -> Circulant | None:
    """The source on the first torus of at most `most` cells that is positive semidefinite.

    steps is the length of a grid step on each axis, in units in which the kernel is isotropic.
    Eigenvalues so slightly negative that no answer could show it count as distortion.
    """
    if mask.size > most:
        return None
    gap = gap_of(correlation, mask.shape)
    for sizes, extended in _attempts(correlation, mask.shape, steps):
        if np.prod(sizes, dtype=float) > most:
            continue
        torus = [fft_module().next_fast_len(math.ceil(size), real=True) for size in sizes]
        lags = [(np.arange(size) + size // 2) % size - size // 2 for size in torus]
        eigenvalues = fft_module().fftn(tabulate(extended, lags)).real
        distortion = 2 * (_NEGLIGIBLE - float(np.minimum(eigenvalues, 0).mean()))
        if distortion <= max(3 * _NEGLIGIBLE, min(_MOST_DISTORTION, _MOST_BESIDE_GAP * gap)):
            return Circulant(mask, np.maximum(eigenvalues, 0), distortion, gap)
    return None
