"""Balls and spheres."""

import itertools
import math

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from gaussex.domains.region import (
    Domain,
    Region,
    Transect,
    as_point,
    chord,
    require_in_range,
    whole_points,
)
from gaussex.domains.sites import Sites
from gaussex.inputs.arrays import GOLDEN, as_number
from gaussex.inputs.types import Array

_ARC = 5  # radians of a transect on a sphere: most of a circle, but short of closing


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


class Ball(Domain):
    """An interval, disc or solid ball, with its boundary.

    Parameters
    ----------
    center : float or array_like
        1 to 3 coordinates.
    radius : float
        Zero gives a single point.

    Raises
    ------
    ValueError
        If `radius` is negative, or `center` has more than 3 coordinates.

    See Also
    --------
    Box, Sphere, Polytope

    Examples
    --------
    >>> gx.Ball([0, 0], 2)
    Ball(center=[0.0, 0.0], radius=2.0)
    """

    center: Array
    radius: float

    def __init__(self, center: ArrayLike, radius: float) -> None:
        self.center, self.radius = as_point(center, "center"), as_number(radius, "radius")
        require_in_range(self.radius, "radius")
        if self.radius < 0:
            raise ValueError(f"radius must not be negative; got {radius}")
        self._inner = BallRegion(self.center, self.radius)


class BallRegion(Region):
    def __init__(self, center: Array, radius: float) -> None:
        self.center, self.radius, self.dimension = center, radius, len(center)
        self.own_dimension = d = self.dimension if self.radius else 0
        self.measure = [1, 2, math.pi, 4 * math.pi / 3][d] * self.radius**d
        self.extent = np.full(min(d, 1), 2 * self.radius)

    def uniform(self, uniforms: Array) -> Array:
        distance = self.radius * uniforms[0] ** (1 / self.dimension)
        return self.center + distance[:, None] * _directions(uniforms[1:], self.dimension)

    def nodes(self, cells: Array) -> tuple[Sites, Array]:
        whole = whole_points(np.full(self.dimension, cells.sum()))
        cube = 2 * whole / max(cells.sum(), 1) - 1
        order = np.argsort(-np.abs(cube).max(axis=1), kind="stable")
        return Sites(self.center + self.radius * _rounded(cube[order])), whole[order]

    def transects(self, point: Array) -> list[Transect]:
        offset = (point - self.center) / self.radius
        halves = np.sqrt(np.maximum(1 - offset @ offset + offset**2, 0))
        reaches = self.radius * np.maximum([halves + offset, halves - offset], 0)
        return [chord(point, *way) for way in zip(np.eye(self.dimension), *reaches)]

    def corners(self) -> tuple[Array, Array]:
        return self.center - self.radius, self.center + self.radius

    def depth(self, points: Array) -> Array:
        return self.radius - np.linalg.norm(points - self.center, axis=1)

    def gauge(self, centre: Array, offsets: Array) -> Array:
        return np.linalg.norm(offsets, axis=1) / self.radius

    def outline(self) -> Array:
        axes = np.eye(self.dimension)
        corners = np.array(list(itertools.product((-1, 1), repeat=self.dimension)))
        directions = np.vstack([axes, -axes, corners / math.sqrt(self.dimension)])
        return self.center + self.radius * directions

    def curvatures(self, metric: Array) -> list[float]:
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

    Raises
    ------
    ValueError
        If `radius` is not positive.

    See Also
    --------
    Ball

    Examples
    --------
    >>> gx.Sphere()
    Sphere(radius=1.0)
    """

    radius: float

    def __init__(self, radius: float = 1) -> None:
        self.radius = as_number(radius, "radius", above=0)
        require_in_range(self.radius, "radius")
        self._inner = SphereRegion(self.radius)


class SphereRegion(Region):
    dimension, own_dimension = 3, 2

    def __init__(self, radius: float) -> None:
        self.radius, self.measure = radius, 4 * math.pi * radius**2
        self.extent = np.array([math.pi / 2 * self.radius])  # a face of the inflated cube

    def uniform(self, uniforms: Array) -> Array:
        return self.radius * _directions(uniforms, 3)

    def size(self, cells: Array) -> float:
        return 6.0 * float(cells[0]) ** 2 + 2

    def nodes(self, cells: Array) -> tuple[Sites, Array]:
        n = int(cells[0])
        face = whole_points(np.array([n, n]))
        faces = [np.insert(face, axis, end, axis=1) for axis in range(3) for end in (0, n)]
        whole = np.concatenate(faces)
        whole = whole[np.sort(np.unique(whole @ (n + 1) ** np.arange(3), return_index=True)[1])]
        return Sites(self.radius * _rounded(2 * whole / n - 1)), whole

    def tangents(self, point: Array) -> Array:
        return np.linalg.svd(point[None])[2][1:]

    def transects(self, point: Array) -> list[Transect]:
        def circle(tangent: Array) -> Transect:
            def at(fractions: Array) -> Array:
                angles = _ARC * (fractions[..., None] - GOLDEN)
                return np.cos(angles) * point + np.sin(angles) * self.radius * tangent

            return Transect(at, _ARC * self.radius, GOLDEN, 0)

        return [circle(tangent) for tangent in self.tangents(point)]

    def project(self, points: Array) -> Array:
        return self.radius * points / np.linalg.norm(points, axis=-1, keepdims=True)

    def rays(self, point: Array, fractions: Array) -> tuple[Array, Array]:
        steps = self.radius * self.tangents(point)
        return self.project(point + fractions[:, None] * steps[:, None]), np.zeros(2, int)

    def curvatures(self, metric: Array) -> list[float]:
        return [2, 0, 2 * BallRegion(np.zeros(3), self.radius).curvatures(metric)[2]]
