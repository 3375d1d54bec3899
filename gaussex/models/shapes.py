"""The continuous domains."""

import itertools
import math
from typing import Any

import numpy as np
from scipy import special

from gaussex.arrays import GOLDEN, Array, as_number, as_real, frozen
from gaussex.models.domain import Domain, Lattice, Line, chord, whole_points
from gaussex.models.kernel import as_points
from gaussex.models.sites import Sites

_LARGEST = 1e100  # coordinate: the cube of a length must be a float


def _in_range(lengths: Array | float, name: str) -> None:
    if np.abs(lengths).max(initial=0) > _LARGEST:
        raise ValueError(f"{name} must be at most {_LARGEST:g} in size: use a larger unit")


def _as_point(value: Any, name: str) -> Array:
    point = np.atleast_1d(as_real(value, name))
    _in_range(point, name)
    if point.ndim != 1 or not 1 <= len(point) <= 3:
        raise ValueError(f"{name} must be a number, or 1 to 3 of them; got shape {point.shape}")
    return frozen(point)


def _directions(uniforms: Array, dimension: int) -> Array:
    """Uniform unit vectors."""
    if dimension == 1:
        return np.where(uniforms[0] < 0.5, -1.0, 1.0)[:, None]
    angle = 2 * np.pi * uniforms[0]
    height = 2 * uniforms[1] - 1 if dimension == 3 else np.zeros_like(angle)
    ring = np.sqrt(1 - height**2)
    return np.column_stack([ring * np.cos(angle), ring * np.sin(angle), height][:dimension])


def _rounded(cube: Array) -> Array:
    """Map [-1, 1]^d to the unit ball, shell by shell, at equal angles along each face."""
    shell = np.abs(cube).max(axis=1, keepdims=True)
    ray = np.tan(np.pi / 4 * cube / np.maximum(shell, 1e-300))
    return shell * ray / np.maximum(np.linalg.norm(ray, axis=1, keepdims=True), 1e-300)


class Box(Domain):
    """An interval, rectangle or cuboid, with its boundary. It may be flat, or a single point.

    Parameters
    ----------
    lower, upper : float or array_like
        Opposite corners, with 1 to 3 coordinates.

    Examples
    --------
    >>> gx.Box([0, 0], [1, 2])
    Box(lower=[0.0, 0.0], upper=[1.0, 2.0])
    """

    lower: Array
    upper: Array
    _live: Array
    _divisible = True

    def __init__(self, lower: Any, upper: Any) -> None:
        self.lower, self.upper = _as_point(lower, "lower"), _as_point(upper, "upper")
        if self.lower.shape != self.upper.shape:
            raise ValueError(
                f"lower has {self.lower.size} coordinates; upper has {self.upper.size}"
            )
        if (self.lower > self.upper).any():
            raise ValueError(f"the Box is empty: lower {lower} exceeds upper {upper}")
        self._live = np.flatnonzero(self.upper > self.lower)
        self._extent = (self.upper - self.lower)[self._live]
        self._dimension, self._own_dimension = len(self.lower), len(self._live)
        self._measure = float(self._extent.prod())

    def _uniform(self, uniforms: Array) -> Array:
        return self.lower + uniforms[: self._dimension].T * (self.upper - self.lower)

    def _size(self, cells: Array) -> float:
        return float(np.prod(cells + 1.0))

    def _nodes(self, cells: Array) -> tuple[Sites, Array]:
        counts = np.zeros(self._dimension, int)
        counts[self._live] = cells
        whole, spacing = whole_points(counts), (self.upper - self.lower) / np.maximum(counts, 1)
        points = np.where(whole == counts, self.upper, self.lower + whole * spacing)
        return Sites(points, None, np.ones(counts + 1, bool), spacing), whole

    def _lattice(
        self, cells: Array, lattices: int = 1, knots: list[Array] | None = None
    ) -> Lattice:
        even = super()._lattice(cells, lattices)
        if knots is None:
            return even
        points, steps = even.sites.points.copy(), 2 ** (lattices - 1)
        for axis, edges, whole in zip(self._live, knots, whole_points(cells * steps).T):
            fractions = np.interp(whole / steps, np.arange(len(edges)), edges)
            places = self.lower[axis] * (1 - fractions) + self.upper[axis] * fractions
            points[:, axis] = np.clip(places, self.lower[axis], self.upper[axis])
        longest = max(np.diff(edges).max() * size for edges, size in zip(knots, self._extent))
        return even._replace(sites=Sites(points), spacing=float(longest / steps))

    def _lines(self, point: Array) -> list[Line]:
        def along(extent: int, axis: int) -> Line:
            low, high = self.lower[axis], self.upper[axis]

            def at(fractions: Array) -> Array:
                points = np.tile(point, (*fractions.shape, 1))
                points[..., axis] = np.clip(low * (1 - fractions) + high * fractions, low, high)
                return points

            return Line(at, high - low, (point[axis] - low) / (high - low), extent)

        return [along(*pair) for pair in enumerate(self._live)]

    def _cells_of(self, lattice: tuple[int, ...]) -> Array:
        if len(lattice) == self._dimension:
            return np.array(lattice)[self._live] - 1
        return super()._cells_of(lattice)

    def _regular(self, cells: Array) -> Lattice:
        return self._lattice(cells)

    def _rays(self, point: Array, fractions: Array) -> tuple[Array, Array]:
        far = np.where(point - self.lower > self.upper - point, self.lower, self.upper)
        steps = np.diag(far - point)[self._live]
        return point + fractions[:, None] * steps[:, None], np.arange(len(steps))

    def _tangents(self, point: Array) -> Array:
        return np.eye(self._dimension)[self._live]

    def _curvatures(self, metric: Array) -> list[float]:
        gram, axes = metric * np.outer(self._extent, self._extent), range(self._own_dimension)
        return [1.0] + [
            sum(
                math.sqrt(max(np.linalg.det(gram[np.ix_(face, face)]), 0))
                for face in itertools.combinations(axes, k + 1)
            )
            for k in axes
        ]


class Ball(Domain):
    """An interval, disc or solid ball, with its boundary.

    Parameters
    ----------
    center : float or array_like
        1 to 3 coordinates.
    radius : float
        Zero gives a single point.

    Examples
    --------
    >>> gx.Ball([0, 0], 2)
    Ball(center=[0.0, 0.0], radius=2.0)
    """

    center: Array
    radius: float

    def __init__(self, center: Any, radius: float) -> None:
        self.center, self.radius = _as_point(center, "center"), as_number(radius, "radius")
        _in_range(self.radius, "radius")
        if self.radius < 0:
            raise ValueError(f"radius must not be negative; got {radius}")
        self._dimension = len(self.center)
        self._own_dimension = d = self._dimension if self.radius else 0
        self._measure = [1, 2, math.pi, 4 * math.pi / 3][d] * self.radius**d
        self._extent = np.full(min(d, 1), 2 * self.radius)

    def _uniform(self, uniforms: Array) -> Array:
        distance = self.radius * uniforms[0] ** (1 / self._dimension)
        return self.center + distance[:, None] * _directions(uniforms[1:], self._dimension)

    def _nodes(self, cells: Array) -> tuple[Sites, Array]:
        whole = whole_points(np.full(self._dimension, cells.sum()))
        cube = 2 * whole / max(cells.sum(), 1) - 1
        order = np.argsort(-np.abs(cube).max(axis=1), kind="stable")
        return Sites(self.center + self.radius * _rounded(cube[order])), whole[order]

    def _lines(self, point: Array) -> list[Line]:
        offset = (point - self.center) / self.radius
        halves = np.sqrt(np.maximum(1 - offset @ offset + offset**2, 0))
        reaches = self.radius * np.maximum([halves + offset, halves - offset], 0)
        return [chord(point, *way) for way in zip(np.eye(self._dimension), *reaches)]

    def _curvatures(self, metric: Array) -> list[float]:
        # Under the metric the ball is an ellipsoid, with these squared semi-axes.
        a, b, c = [*np.maximum(np.linalg.eigvalsh(metric), 0) * self.radius**2, 0, 0][:3]
        area = 2 * math.pi * special.elliprg(a * b, b * c, c * a)
        return [1, 4 * special.elliprg(a, b, c), area, 4 * math.pi / 3 * math.sqrt(a * b * c)]


class Sphere(Domain):
    """The surface of a ball about the origin. Its points are 3-D, so kernels see the chord.

    Parameters
    ----------
    radius : float
        Positive.

    Examples
    --------
    >>> gx.Sphere()
    Sphere(radius=1.0)
    """

    radius: float
    _dimension, _own_dimension = 3, 2

    def __init__(self, radius: float = 1) -> None:
        self.radius = as_number(radius, "radius", above=0)
        _in_range(self.radius, "radius")
        self._measure = 4 * math.pi * self.radius**2
        self._extent = np.array([math.pi / 2 * self.radius])  # a face of the inflated cube

    def _uniform(self, uniforms: Array) -> Array:
        return self.radius * _directions(uniforms, 3)

    def _size(self, cells: Array) -> float:
        return 6.0 * float(cells[0]) ** 2 + 2

    def _nodes(self, cells: Array) -> tuple[Sites, Array]:
        n = int(cells[0])
        face = whole_points(np.array([n, n]))
        faces = [np.insert(face, axis, end, axis=1) for axis in range(3) for end in (0, n)]
        whole = np.concatenate(faces)
        whole = whole[np.sort(np.unique(whole @ (n + 1) ** np.arange(3), return_index=True)[1])]
        return Sites(self.radius * _rounded(2 * whole / n - 1)), whole

    def _tangents(self, point: Array) -> Array:
        return np.linalg.svd(point[None])[2][1:]

    def _lines(self, point: Array) -> list[Line]:
        def circle(tangent: Array) -> Line:
            def at(fractions: Array) -> Array:
                angles = 5 * (fractions[..., None] - GOLDEN)  # short of closing, and off centre
                return np.cos(angles) * point + np.sin(angles) * self.radius * tangent

            return Line(at, 5 * self.radius, GOLDEN, 0)

        return [circle(tangent) for tangent in self._tangents(point)]

    def _project(self, points: Array) -> Array:
        return self.radius * points / np.linalg.norm(points, axis=-1, keepdims=True)

    def _rays(self, point: Array, fractions: Array) -> tuple[Array, Array]:
        steps = self.radius * self._tangents(point)
        return self._project(point + fractions[:, None] * steps[:, None]), np.zeros(2, int)

    def _curvatures(self, metric: Array) -> list[float]:
        return [2, 0, self._measure * math.sqrt(max(np.linalg.det(metric), 0))]


class Polytope(Domain):
    """The convex hull of some points in 1 to 3 dimensions. It may be flat, or a single point.

    Parameters
    ----------
    vertices : array_like, shape (V, d)
        In any order. Points inside the hull do no harm.

    Examples
    --------
    >>> gx.Polytope([[0, 0], [1, 0], [0, 1]])
    Polytope(vertices=[[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])
    """

    vertices: Array
    _simplices: Array  # (S, k + 1): rows of vertices, in increasing order
    _shares: Array
    _axes: Array  # (k, d): directions that span it
    _faces: Array  # (F, k + 1): outward normals along those axes, and minus their distances

    def __init__(self, vertices: Any) -> None:
        self.vertices = points = frozen(as_points(vertices, "vertices"))
        _in_range(points, "vertices")
        self._dimension = points.shape[1]
        if self._dimension > 3:
            raise ValueError(f"vertices must have 1 to 3 coordinates; got shape {points.shape}")
        flat, sizes, axes = np.linalg.svd(points - points[0], full_matrices=False)
        self._own_dimension = k = int((sizes > 1e-10 * sizes[0]).sum())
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
        self._measure = float(volumes.sum()) / math.factorial(k)
        corners = points[self._simplices]
        longest = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=-1).max()
        self._extent = np.full(min(k, 1), longest)

    def _uniform(self, uniforms: Array) -> Array:
        corners = self.vertices[self._simplices[np.searchsorted(self._shares[:-1], uniforms[0])]]
        cuts = np.sort(uniforms[1 : 1 + self._own_dimension], axis=0)
        return np.einsum("kn,nkd->nd", np.diff(cuts, axis=0, prepend=0, append=1), corners)

    def _lines(self, point: Array) -> list[Line]:
        normals = self._faces[:, :-1]
        room = np.maximum(
            -self._faces[:, -1] - normals @ self._axes @ (point - self.vertices[0]), 0
        )

        def reach(slopes: Array) -> float:
            return float((room[slopes > 1e-9] / slopes[slopes > 1e-9]).min())

        return [chord(point, axis, reach(-s), reach(s)) for axis, s in zip(self._axes, normals.T)]

    def _size(self, cells: Array) -> float:
        k = self._own_dimension
        return len(self._simplices) * float(math.comb(int(cells.sum()) + k, k))

    def _nodes(self, cells: Array) -> tuple[Sites, Array]:
        k, n = self._own_dimension, max(int(cells.sum()), 1)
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
