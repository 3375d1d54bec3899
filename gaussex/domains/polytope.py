"""Convex hulls."""

import functools
import math

import numpy as np
from numpy.typing import ArrayLike

from gaussex.domains.region import Domain, Region, Transect, chord, require_in_range, whole_points
from gaussex.domains.sites import Sites
from gaussex.inputs.arrays import as_points, frozen
from gaussex.inputs.types import Array

_FLAT = 1e-9  # of the largest variance of a slope: a smaller one is the error of a difference


class Polytope(Domain):
    """The convex hull of some points in 1 to 3 dimensions. It may be flat, or a single point.

    Parameters
    ----------
    vertices : array_like, shape (V, d)
        In any order. Points inside the hull do no harm.

    Raises
    ------
    ValueError
        If a vertex is not finite, or has more than 3 coordinates.

    See Also
    --------
    Box, Ball

    Examples
    --------
    >>> gx.Polytope([[0, 0], [1, 0], [0, 1]])
    Polytope(vertices=[[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])
    """

    vertices: Array

    def __init__(self, vertices: ArrayLike) -> None:
        self.vertices = points = frozen(as_points(vertices, "vertices"))
        require_in_range(points, "vertices")
        if points.shape[1] > 3:
            raise ValueError(f"vertices must have 1 to 3 coordinates; got shape {points.shape}")
        self._inner = PolytopeRegion(points)


class PolytopeRegion(Region):
    _simplices: Array  # (S, k + 1): rows of vertices, in increasing order
    _axes: Array  # (k, d): directions that span it
    _faces: Array  # (F, k + 1): outward normals along those axes, and minus their distances

    def __init__(self, points: Array) -> None:
        self.vertices, self.dimension = points, points.shape[1]
        flat, sizes, axes = np.linalg.svd(points - points[0], full_matrices=False)
        self.own_dimension = k = int((sizes > 1e-10 * sizes[0]).sum())
        flat = flat[:, :k] * sizes[:k]
        self._axes = axes[:k]
        if k < 2:
            self._faces = np.array([[1, -flat.max(initial=0)], [-1, flat.min(initial=0)]])
            simplices = np.array([[flat.argmin(), flat.argmax()] if k else [0]])
        else:
            from scipy.spatial import ConvexHull

            # Cones from one vertex over the facets that do not hold it.
            hull = ConvexHull(flat)
            facets, self._faces = hull.simplices, hull.equations
            simplices = np.insert(facets, 0, facets[0, 0], axis=1)
        volumes = np.abs(np.linalg.det(flat[simplices[:, 1:]] - flat[simplices[:, :1]]))
        solid = volumes > 1e-12 * volumes.max()
        self._simplices = np.sort(simplices[solid], axis=1)
        self._shares = np.cumsum(volumes[solid]) / volumes[solid].sum()
        self.measure = float(volumes.sum()) / math.factorial(k)
        corners = points[self._simplices]
        longest = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=-1).max()
        self.extent = np.full(min(k, 1), longest)

    def uniform(self, uniforms: Array) -> Array:
        corners = self.vertices[self._simplices[np.searchsorted(self._shares[:-1], uniforms[0])]]
        cuts = np.sort(uniforms[1 : 1 + self.own_dimension], axis=0)
        return np.einsum("kn,nkd->nd", np.diff(cuts, axis=0, prepend=0, append=1), corners)

    def transects(self, point: Array) -> list[Transect]:
        normals = self._faces[:, :-1]
        room = np.maximum(
            -self._faces[:, -1] - normals @ self._axes @ (point - self.vertices[0]), 0
        )

        def reach(slopes: Array) -> float:
            return float((room[slopes > 1e-9] / slopes[slopes > 1e-9]).min())

        return [chord(point, axis, reach(-s), reach(s)) for axis, s in zip(self._axes, normals.T)]

    @property
    def axes(self) -> Array:
        return self._axes

    def outline(self) -> Array:
        return self.vertices[np.unique(self._simplices)]

    def gauge(self, centre: Array, offsets: Array) -> Array:
        normals = self._faces[:, :-1] @ self._axes
        distances = -self._faces[:, -1] - normals @ (centre - self.vertices[0])
        return (offsets @ normals.T / distances).max(axis=1)

    def curvatures(self, metric: Array) -> list[float]:
        variances, directions = np.linalg.eigh(metric)
        # The field is constant along a direction with no variance, so the polytope loses it.
        live = variances > _FLAT * variances.max()
        whitened = (self.outline() - self.vertices[0]) @ self._axes.T @ directions[:, live]
        whitened *= np.sqrt(variances[live])
        if whitened.shape[1] < 2:
            return [1.0, *np.ptp(whitened, axis=0)]
        from scipy.spatial import ConvexHull

        hull = ConvexHull(whitened)
        if whitened.shape[1] == 2:
            return [1.0, hull.area / 2, hull.volume]
        # Each edge counts by its length and by the angle between the normals of its two facets.
        corners = whitened[hull.simplices]
        opposite = np.linalg.norm(corners[:, [1, 2, 0]] - corners[:, [2, 0, 1]], axis=2)
        normals = hull.equations[:, :3]
        chords = np.linalg.norm(normals[hull.neighbors] - normals[:, None], axis=2)
        angles = 2 * np.arcsin(np.minimum(chords / 2, 1))
        return [1.0, float((opposite * angles).sum()) / (4 * math.pi), hull.area / 2, hull.volume]

    def corners(self) -> tuple[Array, Array] | None:
        solid = self.own_dimension == self.dimension
        return (self.vertices.min(axis=0), self.vertices.max(axis=0)) if solid else None

    def depth(self, points: Array) -> Array:
        flat = (points - self.vertices[0]) @ self._axes.T
        return functools.reduce(np.minimum, (-face[-1] - flat @ face[:-1] for face in self._faces))

    def size(self, cells: Array) -> float:
        k = self.own_dimension
        return len(self._simplices) * float(math.comb(int(cells.sum()) + k, k))

    def nodes(self, cells: Array) -> tuple[Sites, Array]:
        k, n = self.own_dimension, max(int(cells.sum()), 1)
        parts = whole_points(np.full(k, n)) if k else np.zeros((1, 0), int)
        parts = parts[parts.sum(axis=1) <= n]
        parts = np.column_stack([n - parts.sum(axis=1), parts])
        whole = np.tile(parts, (len(self._simplices), 1))
        corners = np.repeat(self._simplices, len(parts), axis=0)
        # A node that simplices share has the same parts of the same vertices in each.
        names = np.sort(np.where(whole > 0, corners * (n + 1) + whole, 0), axis=1)
        first = np.sort(np.unique(names, axis=0, return_index=True)[1])
        first = first[np.argsort((whole[first] > 0).sum(axis=1), kind="stable")]
        points = np.einsum("nk,nkd->nd", whole[first] / n, self.vertices[corners[first]])
        return Sites(points), whole[first]
