"""What the package asks of a continuous domain, and the lattices that it builds on one."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gaussex.arrays import Array
from gaussex.models.frozen import Frozen
from gaussex.models.sites import Sites


class Lattice(NamedTuple):
    """Nested lattices, each with half the last one's spacing. Point j joins at depth[j]."""

    sites: Sites
    depth: Array
    lattices: int
    spacing: float  # the longest step of the finest


class Line(NamedTuple):
    """A path across a domain, through a given point."""

    at: Callable[[Array], Array]  # from fractions (...) of its length to points (..., d)
    length: float
    through: float  # the fraction at which it meets the point
    extent: int  # the one whose cells set the spacing along it


def chord(point: Array, direction: Array, back: float, ahead: float, extent: int = 0) -> Line:
    """The straight line that runs so far each way from a point, along a unit direction."""
    start, end, length = point - back * direction, point + ahead * direction, back + ahead
    low, high = np.minimum(start, end), np.maximum(start, end)

    def at(fractions: Array) -> Array:
        return np.clip(start + fractions[..., None] * (end - start), low, high)

    return Line(at, length, back / length if length else 0.0, extent)


class Domain(Frozen, ABC):
    """A compact set, cut into cells along each of its `_extent`: lengths that lattices divide."""

    _dimension: int  # of its points' coordinates
    _own_dimension: int  # of the set itself
    _measure: float  # its length, area or volume; 1 for a single point
    _extent: Array
    _divisible = False  # whether its cells can be of uneven sizes

    @abstractmethod
    def _lines(self, point: Array) -> list[Line]:
        """One for each of its own dimensions, at right angles."""

    @abstractmethod
    def _uniform(self, uniforms: Array) -> Array:
        """Uniform points (n, d) from uniform numbers (4, n)."""

    @abstractmethod
    def _nodes(self, cells: Array) -> tuple[Sites, Array]:
        """The corners of the cells, and whole coordinates that are all even on a lattice of half
        as many cells. Unless the lattice is a grid, boundary points come first."""

    def _size(self, cells: Array) -> float:
        """About how many nodes there are."""
        return float(cells[0] + 1) ** self._own_dimension if len(cells) else 1.0

    def _rays(self, point: Array, fractions: Array) -> tuple[Array, Array]:
        """Points (rays, fractions, d) on ways into the domain, and the extent that each probes."""
        corners = self._nodes(np.full(len(self._extent), 2))[0].points
        ends = corners[np.unique([corners.argmin(axis=0), corners.argmax(axis=0)])]
        lengths = np.linalg.norm(ends - point, axis=1)
        ends = ends[lengths > 0.3 * lengths.max()]
        return point + fractions[:, None] * (ends - point)[:, None], np.zeros(len(ends), int)

    def _curvatures(self, metric: Array) -> list[float] | None:
        """Intrinsic volumes under a constant metric on `_tangents`, where they are known."""
        return None

    def _tangents(self, point: Array) -> Array:
        return np.eye(self._dimension)

    def _project(self, points: Array) -> Array:
        """Bring points a short way along a tangent back to the domain."""
        return points

    def _lattice(
        self, cells: Array, lattices: int = 1, knots: list[Array] | None = None
    ) -> Lattice:
        """Nested lattices, of which the coarsest has the given cells, perhaps at uneven knots."""
        finest = np.asarray(cells, int) << (lattices - 1)
        sites, whole = self._nodes(finest)
        bits = np.bitwise_or.reduce(whole, axis=1)
        depth = np.zeros(len(bits), np.int8)
        for halvings in range(1, lattices):
            depth += bits % 2**halvings != 0
        return Lattice(sites, depth, lattices, float((self._extent / finest).max(initial=0)))

    def _regular(self, cells: Array) -> Lattice:
        """A θ-regular lattice (Definition 7.1): points θ apart, and none of the domain 2θ away."""
        if not len(cells):
            return self._lattice(cells)
        from scipy.spatial import KDTree

        theta = float(self._extent[0] / cells[0])
        points = self._nodes(2 * cells)[0].points
        tree, free, chosen = KDTree(points), np.ones(len(points), bool), []
        for j in range(len(points)):
            if free[j]:
                chosen.append(j)
                free[tree.query_ball_point(points[j], theta * (1 - 1e-9))] = False
        return Lattice(Sites(points[chosen]), np.zeros(len(chosen), np.int8), 1, theta)

    def _sites(self, size: float) -> Sites:
        """An even spread of about that many points, boundary and middle included."""
        return self._nodes(2 * self._cells_for(size / 2**self._own_dimension))[0]

    def _cells_of(self, lattice: tuple[int, ...]) -> Array:
        """From a user's points per axis."""
        if len(lattice) != 1:
            raise ValueError(f"lattice must be one number, or one per axis of a Box; got {lattice}")
        return np.full(len(self._extent), lattice[0] - 1)

    def _cells_for(self, size: float) -> Array:
        """As many cells on each extent as give at most about that many nodes."""
        count = max(1, math.floor(size ** (1 / max(self._own_dimension, 1))))
        while count > 1 and self._size(np.full(len(self._extent), count)) > size:
            count = math.floor(0.9 * count)
        return np.full(len(self._extent), count)


def whole_points(cells: Array) -> Array:
    """All whole coordinates from 0 to cells, in row-major order."""
    return np.indices(np.asarray(cells) + 1).reshape(len(cells), -1).T
