"""What every source offers."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple, cast

import numpy as np

from gaussex.core.arrange import tile_products, to_rows, to_tiles
from gaussex.core.block import Block, Stream
from gaussex.core.buffers import aligned_empty
from gaussex.core.lanes import WIDTH
from gaussex.inputs.types import Array, DType
from gaussex.sources.accuracy import Accuracy

_THIN = 320  # columns up to which our own product beats that of BLAS and the laying out of tiles


class Window(NamedTuple):
    """The neighbours of point i are ``lookup[cells[i] + offsets]``, where that is not negative."""

    lookup: Array
    cells: Array
    offsets: Array
    correlations: Array


def as_tiles(values: Array, rows: Array | None = None) -> Array:
    """From values (·, n), and the row that holds each point if they are not in order."""
    rows = np.arange(len(values)) if rows is None else rows
    tiles = aligned_empty((values.shape[1] // WIDTH, len(rows), WIDTH), values.dtype)
    to_tiles(values, rows, tiles)
    return tiles


def product_tiles(rows: Array, weights: Array) -> Array:
    """The tiles of rows @ weights."""
    if rows.dtype != np.float32 or len(weights) > _THIN:
        values = aligned_empty((len(rows), weights.shape[1]), rows.dtype)
        return as_tiles(np.matmul(rows, weights, out=values))
    tiles = aligned_empty((weights.shape[1] // WIDTH, len(rows), WIDTH), rows.dtype)
    tile_products(np.ascontiguousarray(rows), as_tiles(np.ascontiguousarray(weights)), tiles)
    return tiles


class Source(ABC):
    """Draws W ~ N(0, R) and columns of R, whose diagonal is 1, or 0 at a constant point.

    Costs are in the units of `core.costs`.
    """

    name: str
    size: int
    rank: int
    cost: float  # of one draw
    quasi_saving = 1.0  # how many times cheaper a draw is on Sobol points
    windows = 1  # tiles of a unit that may come from one, lane by lane, in place of those
    column_cost = 0.0
    footprint: int  # numbers held for one draw
    correlation: Array | None = None  # R itself, where it is small enough to keep
    quasi = True  # whether the leading normals matter enough for Sobol points to help
    exact_columns = (
        True  # whether R_ij is R_ji to rounding, as telling the higher of two points needs
    )
    repair = 0.0  # the largest change made to a correlation that the user gave
    distortion = 0.0  # the largest error of a correlation as drawn
    crowds: Array | None = None  # a guess at the size of each point's cluster, if that came free
    gap = 0.0  # a lower bound on 1 - R_ij between distinct points

    def __init__(self) -> None:
        self._converted: dict[tuple[str, DType], Array] = {}

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_converted": {}}

    def _as(self, name: str, dtype: DType) -> Array:
        """An array attribute in the given type, with no entry small enough to slow a product."""
        array = getattr(self, name)
        if array.dtype == dtype:
            return array
        if (name, dtype) not in self._converted:
            converted = array.astype(dtype)
            converted[np.abs(converted) < 1e-15] = 0
            self._converted[name, dtype] = converted
        return self._converted[name, dtype]

    @abstractmethod
    def _tiles(self, block: Block, stream: int, dtype: DType, quasi: bool) -> Array:
        """New draws, as `tiles` hands them out."""

    def _columns(self, points: Array, dtype: DType) -> Array:
        return self._as("correlation", dtype)[points]

    def columns(self, points: Array, dtype: DType) -> tuple[Array, Array]:
        """Return a table, and the row of it that holds each point's column."""
        if self.correlation is not None:
            return self._as("correlation", dtype), points
        distinct, rows = np.unique(points, return_inverse=True)
        return self._columns(distinct, dtype), rows.reshape(points.shape)

    def tiles(self, block: Block, dtype: DType, quasi: bool, copy: int = 0) -> Array:
        """Draws as (n / WIDTH, M, WIDTH). Estimators on one block share them, read-only."""
        key = (id(self), dtype, quasi and (self.quasi or self.windows > 1))
        if copy == 0 and key in block.shared:
            return cast(Array, block.shared[key])
        tiles = self._tiles(block, Stream.DRAW + copy, dtype, key[2])
        if copy == 0:
            block.shared[key] = tiles
        return tiles

    def draw(self, block: Block, dtype: DType, quasi: bool = False, copy: int = 0) -> Array:
        """Draws as a new array (n, M)."""
        tiles = self.tiles(block, dtype, quasi, copy)
        rows = aligned_empty((block.n, self.size), dtype)
        to_rows(tiles, rows)
        return rows

    def window(self, level: float, tolerance: float, dtype: DType) -> tuple[Window | None, float]:
        """The points that a tilt must move, if they are few, and the bias of leaving the rest."""
        return None, 0.0

    def largest_error(self, accuracy: Accuracy) -> float:
        """Return the largest error of a correlation, looked for as closely as the accuracy asks."""
        return self.distortion

    def bias(self, accuracy: Accuracy) -> float:
        """Return about the most by which the distortion changes log w at the accuracy's level."""
        rough = accuracy.level * math.sqrt(self.distortion)
        if self.gap:
            rough = min(rough, self.distortion / self.gap)
        return self.distortion * accuracy.level**2 + rough
