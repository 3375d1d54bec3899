"""Draws for any kernel on many points, each group of points given only its nearest earlier ones.

This is the approximation of Vecchia (1988), in groups and from coarse to fine as Guinness (2018)
advises. Its cost is linear in the points. Its error is measured in `column_check.py`.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from gaussex.core import _cholesky, costs
from gaussex.core.arrange import to_rows
from gaussex.core.block import Block, Stream
from gaussex.core.buffers import aligned_empty
from gaussex.core.conditionals import AT_ONCE, Groups, multiply
from gaussex.core.lanes import WIDTH
from gaussex.inputs.arrays import GOLDEN, round_up
from gaussex.inputs.types import Array, DType
from gaussex.sources.accuracy import Accuracy
from gaussex.sources.base import Source
from gaussex.sources.column_check import WEAK, ColumnCheck
from gaussex.sources.pairs import SIZE_POWER, pair_excess

# The correlations between two sets of points, which may be one object.
Between = Callable[[Array, Array], Array]

GROUP = 64  # points at most: fewer would each have nearer parents, but share less work
_COARSEST = 8  # the log₂ of the points that are drawn together first
_SEARCHED = 3  # times the parents: the points round a group's middle among which they are sought
_SURVEYED = 3 * WIDTH  # points whose columns suggest the scale of each axis, and the nugget
_INFLATED = (
    3 * WIDTH
)  # points that draws show to be the most variable, whose variances are computed
# A smooth kernel needs a nugget, or its regressions magnify each other's errors. Beside the
# variance of the increments between nearest points, it is this share.
_NUGGET_SHARE = 4e-4
_NUGGETS = 1e-9, 1e-4  # its least and its most
_RANKING_DRAWS, _RANKING_KEY = 16 * WIDTH, 2**62 + 1  # they show each variance to 9%
# A false exceedance adds its chance over w to plain draws, which serve from about the first w. From
# a tilt it takes about its chance over the second, since weights begin below the level.
_COUNTED = 0.12, 0.3
_HIGHEST_LEVEL = 30.0  # beyond which a pair's chance would underflow
_SQUARINGS = 4  # r¹⁶ is about the chance that a point exceeds with another, at the usual levels


class Survey(NamedTuple):
    """What is known of the points before any factor is tried."""

    coordinates: Array  # scaled, so that the kernel is about isotropic
    places: Array  # in a balanced k-d tree, which has empty ones too
    live: Array  # whether each point varies
    nugget: float


def _tree_places(coordinates: Array) -> Array:
    """Each half of any node's places holds the points on one side of a median."""
    size, depth = len(coordinates), math.ceil(math.log2(len(coordinates)))
    order, axes = np.arange(2**depth) * size // 2**depth, np.ascontiguousarray(coordinates.T)
    for level in range(depth):
        nodes = order.reshape(2**level, -1)
        spread = axes[:, nodes[:, :: max(nodes.shape[1] // 61, 1) | 1]]
        along = axes[np.ptp(spread, axis=2).argmax(axis=0)[:, None], nodes]
        halves = np.argpartition(along, nodes.shape[1] // 2 - 1, axis=1)
        order = np.take_along_axis(nodes, halves, 1).ravel()
    return np.unique(order, return_index=True)[1]


def isotropic(points: Array, checked: Array, columns: Array) -> Array:
    """Scale each axis by the spread, along it, of the points that are well correlated."""
    rows, others = np.nonzero(np.abs(columns) > 0.3)
    spread = np.abs(points[others] - points[checked[rows]]).sum(axis=0)
    return (
        points * (len(rows) / np.maximum(spread, 0.02 * spread.max()))
        if spread.any()
        else points / np.ptp(points).clip(1e-300) * len(points)
    )


def survey(between: Between, points: Array, live: Array) -> Survey:
    """Look at a few columns, which only guide the plan. `live` marks the points that vary."""
    spots = (np.arange(_SURVEYED) + 0.5) * GOLDEN % 1
    seen = np.flatnonzero(live)[(spots * live.sum()).astype(int)]
    columns = between(seen, np.arange(len(points)))
    columns[np.arange(_SURVEYED), seen] = 1
    coordinates = isotropic(points - points[0], seen, columns)
    second_nearest = np.partition(np.abs(columns), -3, axis=1)[:, -3]
    nugget = float(np.clip(_NUGGET_SHARE * np.median(1 - second_nearest), *_NUGGETS))
    return Survey(coordinates, _tree_places(coordinates), live, nugget)


def _families(known: Survey, parents: int) -> Iterator[tuple[Array, Array, bool]]:
    """Each group's parents, its own points, and whether it is of the finest level.

    A level halves the stride through the tree, and a group is one node's share of a level.
    """
    from scipy.spatial import KDTree
    from scipy.spatial.distance import cdist

    places, depth = known.places, math.ceil(math.log2(len(known.places)))
    strides = np.log2(np.where(places, places & -places, 2**depth)).astype(int)
    strides = np.minimum(strides, max(depth - _COARSEST, 0))
    nodes = np.where(strides < depth - _COARSEST, places // (2 * GROUP << strides), 0)
    order = np.lexsort([nodes, -strides])
    strides, points = strides[order], known.coordinates[order]
    starts = np.r_[0, np.flatnonzero(np.diff(strides) | np.diff(nodes[order])) + 1, len(order)]
    for stride in np.unique(strides)[::-1]:
        groups = np.flatnonzero(strides[starts[:-1]] == stride)
        begins, ends = starts[groups], starts[groups + 1]
        middles = np.add.reduceat(points[: ends[-1]], begins) / (ends - begins)[:, None]
        tree = KDTree(points[: ends[-1]], balanced_tree=False)
        found = tree.query(middles, min(_SEARCHED * parents + GROUP, ends[-1]))[1]
        for begin, end, near in zip(begins, ends, found.reshape(len(groups), -1)):
            near = near[near < begin]
            if len(near) > parents:
                gaps = cdist(points[begin:end], points[near], "sqeuclidean").min(axis=0)
                near = near[np.argpartition(gaps, parents)[:parents]]
            yield order[near], order[begin:end], stride == 0


def _padded(points: Array) -> list[Array]:
    return [points, np.full(-len(points) % AT_ONCE, -1)]


def _whole_columns(between: Between, size: int, points: Array) -> Array:
    return between(points, np.arange(size))


class Neighbours(Source):
    name = "neighbours"
    crowds: Array
    quasi = exact_columns = False

    def __init__(self, between: Between, known: Survey, parents: int) -> None:
        """Raises `numpy.linalg.LinAlgError` if the kernel is no covariance."""
        super().__init__()
        self.size = self.rank = len(known.places)
        self.places = known.places
        self.live = known.live
        self.crowds = np.ones(self.size, np.float32)
        points, matrices = [], []
        for earlier, own, finest in _families(known, parents):
            both = np.concatenate([earlier, own])
            matrices.append(
                self._regression(between(both, both), both, len(earlier), known.nugget, finest)
            )
            points.append(np.concatenate(_padded(earlier) + _padded(own)))
        lengths, entries = (np.cumsum([0] + [x.size for x in part]) for part in (points, matrices))
        self.groups = Groups(
            lengths, np.concatenate(points), np.array([len(matrix) for matrix in matrices]),
            entries[:-1], np.concatenate([matrix.ravel() for matrix in matrices]),
        )  # fmt: skip
        self.footprint = 2 * self.size
        product = costs.MULTIPLY_ADD * float(entries[-1])
        self.cost = product + costs.PACKED_NORMAL * self.size
        self.column_cost = 2 * (product + costs.LAYOUT * self.size)
        true_columns = functools.partial(_whole_columns, between, self.size)
        self.check = ColumnCheck(true_columns, self._covariances, self.crowds, self.places)
        self._find_inflated()

    def __getstate__(self) -> dict[str, object]:
        """Leave the check behind, since workers only draw and it holds the user's kernel."""
        return {name: part for name, part in super().__getstate__().items() if name != "check"}

    def _regression(
        self, matrix: Array, points: Array, parents: int, nugget: float, finest: bool
    ) -> Array:
        """A group's matrix, from the correlations of its parents and itself."""
        live = matrix.diagonal() > 0
        if finest:
            powers = matrix.astype(np.float32)
            for _ in range(_SQUARINGS):
                np.square(np.maximum(powers, 1e-8, out=powers), out=powers)
            self.crowds[points] = np.maximum(self.crowds[points], powers.sum(axis=0))
        matrix.flat[:: len(matrix) + 1] = 1 + nugget
        if not _cholesky.regression(matrix, parents):
            raise np.linalg.LinAlgError
        own, first = len(points) - parents, round_up(parents, AT_ONCE)
        weights = np.zeros((round_up(own, AT_ONCE), first + round_up(own, AT_ONCE)), np.float32)
        weights[:own, :parents] = matrix[parents:, :parents]
        weights[:own, first : first + own] = (
            matrix[parents:, parents:] * live[parents:] / math.sqrt(1 + nugget)
        )
        weights[np.abs(weights) < 1e-9] = 0  # or they would breed slow subnormal numbers
        return weights

    def _find_inflated(self) -> None:
        """A regression that extrapolates can make a few points far too variable.

        So some draws rank all the points, and the highest have their variances computed. Each
        stands for as many as its chance of that rank implies (Horvitz and Thompson, 1952).
        """
        squares = np.zeros(self.size)
        for unit in range(_RANKING_DRAWS // WIDTH):
            tile = self._tiles(
                Block(_RANKING_KEY, unit, 1, 0, WIDTH), Stream.DRAW, np.float32, False
            )[0]
            squares += np.einsum("jk,jk->j", tile, tile)
        if not np.isfinite(squares).all():
            raise np.linalg.LinAlgError
        ranked = np.argsort(-squares)[: _INFLATED + 1]
        columns = self._covariances(ranked[:-1], np.float64)
        self.inflated = np.maximum(columns[np.arange(_INFLATED), ranked[:-1]], 1)
        rows, others = np.nonzero(np.abs(columns) > WEAK)
        correlations = np.clip(columns[rows, others] / self.inflated[rows] ** 0.5, -1, 1)
        self.inflated_pairs = rows, correlations
        chances = special.chdtrc(_RANKING_DRAWS, squares[ranked[-1]] / self.inflated)
        self.alike = 1 / np.maximum(chances, _INFLATED / self.size)
        self.distortion = float(self.inflated.max()) - 1

    def _false_exceedances(self, level: float) -> float:
        """Return the expected number of extra clusters at the points that are too variable."""
        extra = special.ndtr(-level / np.sqrt(self.inflated)) - special.ndtr(-level)
        rows, correlations = self.inflated_pairs
        sizes = np.bincount(rows, pair_excess(level, 2)(correlations), _INFLATED)
        return float(2 * self.alike @ (extra / np.maximum(sizes, 1) ** SIZE_POWER))

    def bias(self, accuracy: Accuracy) -> float:
        """Add the errors in the size of a cluster, in the field's roughness, and in the variances.

        A tilt gives its own point the true tail, so the last matters only to a second cluster.
        """
        level = min(max(accuracy.level, 1.0), _HIGHEST_LEVEL)
        tails = self.live.astype(float) if accuracy.tails is None else self.live * accuracy.tails
        if not tails.any():
            return 0.0
        errors = self.check.errors(accuracy, level, tails)
        exceedances = 2 * special.ndtr(-level) * tails.sum() / tails.max()
        clusters = exceedances * errors.clusters_per_point
        variances = min(clusters / _COUNTED[1], 1) * errors.variance_error * level**2 / 2
        inflation = self._false_exceedances(level) / np.clip(clusters, *_COUNTED)
        return float(errors.bias + errors.unseen + variances + inflation)

    def largest_error(self, accuracy: Accuracy) -> float:
        level = min(max(accuracy.level, 1.0), _HIGHEST_LEVEL)
        errors = self.check.errors(accuracy, level, self.live.astype(float))
        return max(self.distortion, errors.largest)

    def _tiles(self, block: Block, stream: int, dtype: DType, quasi: bool) -> Array:
        tiles = aligned_empty((block.n // WIDTH, self.size, WIDTH), dtype)
        block.normals(stream, False, tiles.reshape(self.size, block.n))
        multiply(self.groups, False, tiles)
        return tiles

    def _covariances(self, points: Array, dtype: DType) -> Array:
        tiles = aligned_empty((-(-len(points) // WIDTH), self.size, WIDTH), dtype)
        tiles[:] = 0
        tile, lane = np.divmod(np.arange(len(points)), WIDTH)
        tiles[tile, points, lane] = 1
        multiply(self.groups, True, tiles)
        multiply(self.groups, False, tiles)
        rows = aligned_empty((len(tiles) * WIDTH, self.size), dtype)
        to_rows(tiles, rows)
        return rows[: len(points)]

    def _columns(self, points: Array, dtype: DType) -> Array:
        order = np.argsort(self.places[points])  # near points need the same groups
        rows = self._covariances(points[order], dtype)[np.argsort(order)]
        rows /= np.maximum(rows[np.arange(len(points)), points], 1e-30)[:, None]
        return rows
