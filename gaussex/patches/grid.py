"""Patches on a grid, a masked grid, or the nested lattices of a box."""

import functools
import math
from typing import NamedTuple

import numpy as np

from gaussex.core.block import Block
from gaussex.core.buffers import aligned_empty
from gaussex.core.lanes import WIDTH
from gaussex.core.patch_layout import Draws
from gaussex.domains.sites import Sites
from gaussex.inputs.errors import TooLarge
from gaussex.inputs.machine import memory
from gaussex.inputs.types import Array, DType
from gaussex.kernels.covariance import Covariance
from gaussex.patches.dependence import box_lags
from gaussex.patches.plan import Geometry, Target
from gaussex.patches.stencil import Footprint, LimitTable
from gaussex.patches.torus import Embedding, PatchSource, fit_torus, plain_draws
from gaussex.problems.gaussian import matrix_on
from gaussex.problems.laws import Normal
from gaussex.sources.base import Source
from gaussex.sources.choice import axis_steps, choose_source
from gaussex.sources.fft import BYTES_PER_CELL, Correlation

_EDGE_BOOST = 2.0  # how many more picks a cell on a face gets, where clusters are many cells wide
_WINDOW = 0.9  # half the width of a typical cluster, in the lags at which level² (1 - r) is 1
_APART = 10.0  # level² (1 - r) between tilts on one draw: closer ones cost as much, and tell less
_CAPS_APART = 4.0  # the same for a t, F or χ² field, whose draws are far dearer
_DISTORTION_SHARE = 0.5  # of the tolerance for what a patch leaves out, added for its draws
_MOST_PATCH, _MOST_TORUS = 1.5e6, 6e6  # cells: beyond, the first round alone takes many seconds
_SMALL_PATCH, _WASTEFUL_TORUS = 1000, 64  # such a patch is factored, if its torus is so much larger
_MOST_FACTORED = 4000  # points of a patch with no torus and no low rank


class Cells(NamedTuple):
    """A stationary kernel on the cells of a box, and those of them that are in the domain."""

    kernel: Covariance
    shape: Array  # with no axis of one cell
    basis: Array  # (axes, d): a step along each
    mask: Array | None
    lattices: int = 1
    averaged: bool = False  # whether a lattice stands for all its shifts
    thinning: int = 1  # on a fine lattice, the smooth weights need only every so many rows

    def correlation(self, lags: Array) -> Array:
        return self.kernel.correlation(lags @ self.basis)


class _Factored(PatchSource):
    """Each patch on its own, from a source for its points."""

    def __init__(self, source: Source, footprint: Footprint) -> None:
        self.source, self.name, self.inside = source, source.name, footprint.inside.ravel()
        self.group, self.tilts = (1,) * (footprint.starts.shape[1] - 1) + (WIDTH,), 2 * WIDTH
        self.cost, self.cells, self.fields_in_tile = WIDTH * source.cost, source.size, WIDTH
        self.footprint = WIDTH * (source.footprint + len(self.inside))

    def offsets(self, groups: Array) -> Array:
        return np.arange(len(groups))

    def _draw(self, block: Block, dtype: DType) -> Draws:
        rows = aligned_empty((block.n, len(self.inside)), dtype)
        rows[:] = 0
        rows[:, self.inside] = self.source.draw(block, dtype)
        return plain_draws(rows)


class GridGeometry(Geometry):
    def __init__(self, cells: Cells, stride: int | Array = 1) -> None:
        """Far dependence is looked for at every so many cells."""
        self.cells, self.steps = cells, axis_steps(cells.correlation, tuple(cells.shape))
        self.dimension = len(cells.shape)
        self.size = float(cells.shape.prod(dtype=float) if cells.mask is None else cells.mask.sum())
        horizon = cells.kernel.horizon / np.linalg.norm(cells.basis, axis=1)
        lags = box_lags(
            lambda lags: cells.correlation(lags * stride), np.ceil(cells.shape / stride),
            self.steps * stride, cells.kernel.one_scale, horizon / stride,
        )  # fmt: skip
        self.lags = lags._replace(repeats=lags.repeats * np.prod(stride))

    def _embedding(self, radius: float) -> Embedding:
        radius = min(radius, float(np.linalg.norm(self.cells.shape * self.steps)))
        reach = np.minimum(np.floor(radius / self.steps), self.cells.shape - 1)
        span = np.minimum(2 * reach, self.cells.shape - 1)
        return Embedding(
            self.cells.correlation, self.steps, self.cells.kernel.one_scale, radius, reach, span
        )

    def patch_size(self, target: Target) -> float:
        radius = target.outer
        ball = (
            np.prod(2 * radius / self.steps + 1) * [1, math.pi / 4, math.pi / 6][self.dimension - 1]
        )
        return float(min(ball, np.prod(2 * self._embedding(radius).reach + 1)))

    def source_for(self, target: Target) -> tuple[PatchSource, Footprint] | None:
        gaussian = isinstance(target.marginals.law, Normal)
        embedding, size = self._embedding(target.outer), self.patch_size(target)
        if size > _MOST_PATCH:
            return None
        small = gaussian and size <= _SMALL_PATCH
        most = min(
            max(_WASTEFUL_TORUS * size, 2**15) if small else _MOST_TORUS, memory() / BYTES_PER_CELL
        )
        apart = decorrelation(
            self.cells.correlation,
            self.cells.shape,
            target.level,
            _APART if gaussian else _CAPS_APART,
        )
        allowed = _DISTORTION_SHARE * target.rule.tolerance / target.theta
        if torus := fit_torus(
            embedding,
            apart,
            target.dependence.excess,
            allowed,
            most / target.marginals.law.copies**0.5,
            gaussian,
        ):
            return torus, Footprint(embedding, torus.group, self.cells.thinning)
        if not gaussian:
            return None
        footprint = Footprint(
            embedding, (1,) * (self.dimension - 1) + (WIDTH,), self.cells.thinning
        )
        points = Sites(footprint.lags @ self.cells.basis)
        try:
            source = choose_source(matrix_on(self.cells.kernel, points), _MOST_FACTORED, 0)
        except TooLarge:
            return None
        return (
            None
            if source.repair or source.distortion > 1e-9
            else (_Factored(source, footprint), footprint)
        )

    def table(self, target: Target, own: Array, footprint: Footprint) -> LimitTable:
        """With the points' own limits, on whatever scale the estimator wants them."""
        marginals, reach = target.marginals, np.abs(footprint.lags).max(axis=0)
        cells, step = self.cells, 2 ** (self.cells.lattices - 1)
        shape, repeats = cells.shape, np.ones(())
        even = cells.mask is None and marginals.limits.shape[1] == 1
        if even:
            # The inner cells have one law, so one of each class stands for them all.
            inner = np.maximum(shape - 2 * reach.astype(int), 0) // step
            shape = shape - np.maximum(inner - 1, 0) * step
            for size, edge, count in zip(shape, reach.astype(int), np.maximum(inner, 1)):
                on_axis = np.ones(size)
                on_axis[edge : edge + step] = count
                repeats = np.multiply.outer(repeats, on_axis)
        limits = np.full((len(own), *shape), np.inf, own.dtype)
        log_tails = np.full((len(marginals.signs), *shape), -np.inf)
        used = slice(None) if cells.mask is None else cells.mask.ravel()
        limits.reshape(len(limits), -1)[:, used] = own
        log_tails.reshape(len(log_tails), -1)[:, used] = marginals.log_tails
        widths = decorrelation(cells.correlation, cells.shape, target.level, 1.0)
        boosts = _edge_boosts(shape, widths) if even else _thinness(log_tails, widths)
        return LimitTable(limits, log_tails, repeats, boosts, reach, even)


def _edge_boosts(shape: Array, widths: Array) -> Array:
    """Return the extra picks for the cells near the faces of a box, whose clusters are smaller."""
    boosts = []
    for size, width in zip(shape, widths):
        from_edge = np.minimum(np.arange(size), np.arange(size)[::-1]) / width
        boosts.append(1 + _EDGE_BOOST * (1 - 1 / width) * np.exp(-from_edge))
    return functools.reduce(np.multiply.outer, boosts)


def _thinness(log_tails: Array, widths: Array) -> Array:
    """Return, for every cell, about how many times smaller its cluster is than on a whole grid.

    That is its own tail over the mean tail round it. A cell that a mask or a peak of the mean
    leaves alone is a whole cluster by itself, and picks by the tails could all miss it.
    """
    from scipy import ndimage

    tails = np.exp(log_tails - log_tails.max()).sum(axis=0, dtype=np.float32)
    window = 2 * np.round(_WINDOW * widths - 0.5).astype(int) + 1
    round_it = ndimage.uniform_filter(tails, window, mode="constant")
    return np.clip(tails / np.maximum(round_it, 1e-30), 1, window.prod())


def decorrelation(correlation: Correlation, shape: Array, level: float, fall: float) -> Array:
    """The cells on each axis at which level² (1 - r) reaches a value."""
    ladder = np.geomspace(1, shape.max(), 120)
    falls = [
        np.maximum.accumulate(1 - correlation(np.outer(ladder, axis)))
        for axis in np.eye(len(shape))
    ]
    return np.array([np.interp(fall / level**2, each, ladder) for each in falls])
