"""A patch on a grid, laid out for the compiled loop, and the limits that it slides over."""

import math
from collections.abc import Sequence

import numpy as np

from gaussex.core.lanes import WIDTH
from gaussex.core.patch_layout import Classes, Limits, Stencil
from gaussex.inputs.arrays import GOLDEN
from gaussex.inputs.types import Array, DType
from gaussex.patches.torus import Embedding, PatchSource

CENTRE_LANE = WIDTH // 2  # of the centre, so that a small patch needs one row on the last axis
_SHARE_PICKS = 96  # centres, one from each stratum, which find a patch's mean share to about 3%


class LimitTable:
    """Limits (sides, *shape), infinite off the domain, with a margin that holds any patch.

    A cell may stand for many that have the same surroundings, so a constant level needs only the
    edges and a few inner cells.
    """

    def __init__(
        self,
        limits: Array,
        log_tails: Array,
        repeats: Array,
        boosts: Array,
        reach: Array,
        even: bool,
    ) -> None:
        """If even, all cells have the same limits, and one row holds them in the cache."""
        margin = np.r_[reach[:-1], reach[-1] + WIDTH + CENTRE_LANE].astype(int)
        self.shape = limits.shape[1:]
        pads, leading = list(zip(margin, margin)), len(margin) - 1
        walls = np.zeros((*self.shape[:-1], 1) if even else (1,) * len(margin), limits.dtype)
        if even:
            walls = np.pad(walls, [*pads[:-1], (0, 0)], constant_values=np.inf)
            limits = limits[(slice(None), *[slice(1)] * leading)]
            pads = [(0, 0)] * leading + pads[-1:]
        padded = np.pad(limits, [(0, 0), *pads], constant_values=np.inf)
        self.limits = Limits(padded.reshape(len(limits), -1), walls.ravel())
        # (d, 2): the steps of each axis among the limits, and among the walls.
        self.strides = np.column_stack(
            [
                np.array(a.strides) // a.itemsize * (np.array(a.shape) > 1)
                for a in (padded[0], walls)
            ]
        )
        self.origin = margin @ self.strides
        tails = np.exp(log_tails - log_tails.max())
        self.cell_tails = tails.sum(axis=0, dtype=np.float32)
        self.boosts = None if even else boosts
        self.side_tails = tails.ravel()
        self.total = float((tails * repeats).sum())
        self.cumulative = np.cumsum(tails * repeats * boosts)
        self.chances = (tails * boosts).ravel() * (self.total / self.cumulative[-1])

    def pick(self, uniforms: Array) -> tuple[Array, Array, Array, Array]:
        """Sides, cells (n, d), their chances times `total`, and their tails over the largest."""
        picks = np.searchsorted(self.cumulative, uniforms * self.cumulative[-1], side="right")
        picks = np.minimum(picks, np.searchsorted(self.cumulative, self.cumulative[-1]))
        sides, *cells = np.unravel_index(
            picks, (len(self.chances) // math.prod(self.shape), *self.shape)
        )
        # A strided array is another type to Numba, for which the loop would be compiled again.
        sides = np.ascontiguousarray(sides)
        return sides, np.column_stack(cells), self.chances[picks], self.side_tails[picks]

    def places(self, cells: Array) -> Array:
        return self.origin + cells @ self.strides

    def share(self, lags: Array) -> tuple[float, float]:
        """Return the share of the clusters that lies in a typical patch, and its possible error.

        On an even grid the clusters are spread as the tails are. On any other, a lone cell has more
        of them for its tail, as its boost guesses. The share is then found under both assumptions.
        """
        cells = self.pick((np.arange(_SHARE_PICKS) + GOLDEN) / _SHARE_PICKS)[1]
        by_tails = _sums_in_patches(self.cell_tails, cells, lags) / self.total
        if self.boosts is None:
            return min(float(by_tails.mean()), 1), 0.0
        by_boosts = _sums_in_patches(self.cell_tails * self.boosts, cells, lags)
        share = float(by_boosts.mean() / self.cumulative[-1])
        other = float(np.average(by_tails, weights=1 / self.boosts[tuple(cells.T)]))
        return min(share, 1), abs(share - other)


def _sums_in_patches(values: Array, centres: Array, lags: Array) -> Array:
    """Sum the values of a grid over the patch round each centre, one row of the patch at a time."""
    reach = np.abs(lags).max(axis=0)
    # The last axis of the rows is kept, with one entry, so that a line has a row too.
    half_widths = np.full((*(2 * reach[:-1] + 1), 1), -1)
    np.maximum.at(half_widths, (*(lags[:, :-1] + reach[:-1]).T, 0 * lags[:, -1]), lags[:, -1])
    row_lags = np.argwhere(half_widths >= 0)[:, :-1] - reach[:-1]
    half_widths = half_widths[half_widths >= 0]
    running = np.zeros((*values.shape[:-1], values.shape[-1] + 1))
    np.cumsum(values, axis=-1, dtype=float, out=running[..., 1:])
    rows = centres[:, None, :-1] + row_lags
    on_grid = ((rows >= 0) & (rows < values.shape[:-1])).all(axis=-1)
    places = tuple(np.moveaxis(np.where(on_grid[..., None], rows, 0), -1, 0))
    starts = np.maximum(centres[:, -1:] - half_widths, 0)
    stops = np.minimum(centres[:, -1:] + half_widths + 1, values.shape[-1])
    return np.sum(running[(*places, stops)] - running[(*places, starts)], axis=1, where=on_grid)


class Footprint:
    """The lags within a radius, in rows along the last axis, and the rows in groups."""

    def __init__(self, embedding: Embedding, group: Sequence[int], thinning: int) -> None:
        """Only every so many rows on each leading axis have weight."""
        self.thinned = thinning ** (len(group) - 1)
        reach, steps = embedding.reach.astype(int), embedding.steps
        turns = np.arange(
            -((reach[-1] + WIDTH - 1 - CENTRE_LANE) // WIDTH),
            (reach[-1] + CENTRE_LANE) // WIDTH + 1,
        )
        axes = [np.arange(-n, n + 1) for n in reach[:-1]] + [turns * WIDTH - CENTRE_LANE]
        starts = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))
        lanes = starts[:, -1:] + np.arange(WIDTH)
        across = ((starts[:, :-1] * steps[:-1]) ** 2).sum(axis=1, keepdims=True)
        distance = np.where(
            np.abs(lanes) > reach[-1], np.inf, np.sqrt(across + (lanes * steps[-1]) ** 2)
        )
        used = np.flatnonzero(distance.min(axis=1) <= embedding.radius)
        # The nearest groups come first, and in the first of all the centre's row.
        middle = np.r_[np.array(group[:-1], int) // 2, CENTRE_LANE]
        groups, within = np.divmod(starts[used] + middle, group)
        weightless = (starts[used, :-1] % thinning).any(axis=1)
        order = np.lexsort(
            [
                distance[used].min(axis=1),
                weightless,
                *groups.T[::-1],
                ((groups * group * steps) ** 2).sum(axis=1),
            ]
        )
        self.starts, self.distance = starts[used[order]], distance[used[order]]
        groups = groups[order]
        self.within = np.ravel_multi_index(tuple(within[order].T), (*group[:-1], 1))
        self.firsts = np.flatnonzero(np.r_[True, np.diff(groups, axis=0).any(axis=1)])
        self.groups, self.inside = groups[self.firsts], self.distance <= embedding.radius
        self.ends = self.firsts + np.add.reduceat(~weightless[order], self.firsts, dtype=int)
        rows, lane = np.nonzero(self.inside)
        self.lags = self.starts[rows]
        self.lags[:, -1] += lane
        self.r = np.zeros(self.distance.shape)
        self.r[self.inside] = embedding.correlation(self.lags.astype(float))

    def stencil(self, source: PatchSource, table: LimitTable, step: int, dtype: DType) -> Stencil:
        """With rows in classes by their place in a cell of `step` on each axis."""
        rows = np.column_stack(
            [
                self.within,
                leaves_of(self.starts, step) // WIDTH * WIDTH,
                self.starts @ table.strides,
            ]
        )
        groups = np.column_stack(
            [
                np.r_[self.firsts, len(rows)],
                np.r_[self.ends, 0],
                np.r_[source.offsets(self.groups), 0],
            ]
        )
        return Stencil(
            self.r.astype(dtype), self.distance.astype(dtype), rows, groups,
            rises_of(self.r, self.firsts, dtype), CENTRE_LANE,
        )  # fmt: skip


def rises_of(r: Array, firsts: Array, dtype: DType) -> Array:
    largest = np.column_stack([r.max(axis=1), -r.min(axis=1)])
    return np.maximum(np.maximum.reduceat(largest, firsts), 0).astype(dtype)


def leaves_of(lags: Array, step: int) -> Array:
    """The leaf of `classes` that holds the points at these lags (n, d) from the centre."""
    leaves = np.zeros(len(lags), int)
    for axis in lags.T[:-1]:
        leaves = leaves * step + axis % step
    return leaves * WIDTH + (lags[:, -1] + CENTRE_LANE) % WIDTH


def classes(dimension: int, lattices: int, averaged: bool) -> Classes:
    """Two leaves are in one class of a lattice if their lags differ by whole cells of it."""
    step = 2 ** (lattices - 1)
    shape, parents, starts = (step,) * (dimension - 1) + (WIDTH,), [], [0]
    for coarseness in reversed(range(lattices)):
        cells = np.indices(shape).reshape(dimension, -1)
        starts.append(starts[-1] + cells.shape[1])
        shape = (2**coarseness,) * dimension
        parents.append(starts[-1] + np.ravel_multi_index(tuple(cells % 2**coarseness), shape))
    return Classes(np.concatenate(parents), np.array([*starts[1:], starts[-1] + 1]), averaged)
