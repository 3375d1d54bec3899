"""Intervals, rectangles and cuboids."""

import itertools
import math

import numpy as np
from numpy.typing import ArrayLike

from gaussex.domains.region import Domain, Lattice, Region, Transect, as_point, whole_points
from gaussex.domains.sites import Sites
from gaussex.inputs.labels import aligned
from gaussex.inputs.types import Array


class Box(Domain):
    """An interval, rectangle or cuboid, with its boundary. It may be flat, or a single point.

    Parameters
    ----------
    lower : float or array_like
        One corner, with 1 to 3 coordinates.
    upper : float or array_like
        The opposite corner.

    Raises
    ------
    ValueError
        If the corners are not finite, or `lower` is above `upper`.

    See Also
    --------
    Ball, Polytope, Grid

    Examples
    --------
    >>> gx.Box([0, 0], [1, 2])
    Box(lower=[0.0, 0.0], upper=[1.0, 2.0])
    """

    lower: Array
    upper: Array

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        upper = aligned(upper, lower, "upper", "lower")
        self.lower, self.upper = as_point(lower, "lower"), as_point(upper, "upper")
        if self.lower.shape != self.upper.shape:
            raise ValueError(
                f"lower has {self.lower.size} coordinates; upper has {self.upper.size}"
            )
        if (self.lower > self.upper).any():
            raise ValueError(f"the Box is empty: lower {lower} exceeds upper {upper}")
        self._inner = BoxRegion(self.lower, self.upper)


class BoxRegion(Region):
    divisible = True

    def __init__(self, lower: Array, upper: Array) -> None:
        self.lower, self.upper = lower, upper
        self._live = np.flatnonzero(self.upper > self.lower)
        self.extent = (self.upper - self.lower)[self._live]
        self.dimension, self.own_dimension = len(self.lower), len(self._live)
        self.measure = float(self.extent.prod())

    def uniform(self, uniforms: Array) -> Array:
        return self.lower + uniforms[: self.dimension].T * (self.upper - self.lower)

    def size(self, cells: Array) -> float:
        return float(np.prod(cells + 1.0))

    def nodes(self, cells: Array) -> tuple[Sites, Array]:
        counts = np.zeros(self.dimension, int)
        counts[self._live] = cells
        whole, spacing = whole_points(counts), (self.upper - self.lower) / np.maximum(counts, 1)
        points = np.where(whole == counts, self.upper, self.lower + whole * spacing)
        return Sites(points, None, np.ones(counts + 1, bool), spacing), whole

    def lattice(self, cells: Array, lattices: int = 1, knots: list[Array] | None = None) -> Lattice:
        even = super().lattice(cells, lattices)
        if knots is None:
            return even
        points, steps = even.sites.points.copy(), 2 ** (lattices - 1)
        for axis, edges, whole in zip(self._live, knots, whole_points(cells * steps).T):
            fractions = np.interp(whole / steps, np.arange(len(edges)), edges)
            places = self.lower[axis] * (1 - fractions) + self.upper[axis] * fractions
            points[:, axis] = np.clip(places, self.lower[axis], self.upper[axis])
        longest = max(np.diff(edges).max() * size for edges, size in zip(knots, self.extent))
        return even._replace(sites=Sites(points), spacing=float(longest / steps))

    def transects(self, point: Array) -> list[Transect]:
        def along(extent: int, axis: int) -> Transect:
            low, high = self.lower[axis], self.upper[axis]

            def at(fractions: Array) -> Array:
                points = np.tile(point, (*fractions.shape, 1))
                points[..., axis] = np.clip(low * (1 - fractions) + high * fractions, low, high)
                return points

            return Transect(at, high - low, (point[axis] - low) / (high - low), extent)

        return [along(*pair) for pair in enumerate(self._live.tolist())]

    def cells_of(self, lattice: tuple[int, ...]) -> Array:
        if len(lattice) == self.dimension:
            return np.array(lattice)[self._live] - 1
        return super().cells_of(lattice)

    def regular(self, cells: Array) -> Lattice:
        return self.lattice(cells)

    def rays(self, point: Array, fractions: Array) -> tuple[Array, Array]:
        far = np.where(point - self.lower > self.upper - point, self.lower, self.upper)
        steps = np.diag(far - point)[self._live]
        return point + fractions[:, None] * steps[:, None], np.arange(len(steps))

    @property
    def axes(self) -> Array:
        return np.eye(self.dimension)[self._live]

    def curvatures(self, metric: Array) -> list[float]:
        gram, axes = metric * np.outer(self.extent, self.extent), range(self.own_dimension)
        return [1.0] + [
            sum(
                math.sqrt(max(np.linalg.det(gram[np.ix_(face, face)]), 0))
                for face in itertools.combinations(axes, k + 1)
            )
            for k in axes
        ]
