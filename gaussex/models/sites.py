"""Finite domains, and how a user's value for each point is read and handed back."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gaussex.arrays import Array, as_count, as_real, cropped, frozen
from gaussex.errors import require_memory
from gaussex.models.frozen import Frozen
from gaussex.models.kernel import as_points
from gaussex.models.labels import labels_of, positions, unwrap


@dataclass(frozen=True)
class Sites:
    """Where a model's values live: at coordinates (M, d), or for a vector at labels (M,)."""

    points: Array
    labels: Any = None
    mask: Array | None = None  # on a grid: the cells in use, in the order of the points
    spacing: Array | None = None

    def __post_init__(self) -> None:
        self.points.flags.writeable = False

    @classmethod
    def of_vector(cls, size: int, labels: Any) -> "Sites":
        return cls(np.arange(size) if labels is None else np.array(labels), labels)

    def subset(self, kept: Array) -> "Sites":
        if self.mask is None:
            return Sites(self.points[kept])
        mask = self.mask.copy()
        mask[self.mask] = kept
        return Sites(self.points[kept], None, cropped(mask), self.spacing)

    def read(self, value: Any, name: str, finite: bool = True) -> Array:
        """One float for each point, from a number, an array or a callable of the points."""
        size = len(self.points)
        if callable(value):
            values = as_real(value(self.points.copy()), f"the result of {name}", finite=finite)
            if values.shape != (size,):
                raise ValueError(
                    f"{name} must map points of shape {self.points.shape} to values of shape "
                    f"({size},); got {values.shape}"
                )
            return values.copy()
        value = unwrap(value)
        if self.mask is not None and getattr(value, "shape", None) == self.mask.shape:
            if labels_of(value) is not None and self.mask.ndim == 1:
                positions(labels_of(value), None, name)
            value = np.asanyarray(value)[self.mask]  # cells outside the mask may hold NaN
        values = as_real(value, name, finite=finite)
        if values.ndim == 0:
            return np.full(size, values)
        if self.mask is not None and values.shape == self.mask.shape:
            return values[self.mask]
        if values.shape != (size,):
            raise ValueError(
                f"{name} must be a number, or have one value for each of the {size} points; got "
                f"shape {values.shape}"
            )
        if labels_of(value) is not None:
            values = values[positions(labels_of(value), self.labels, name)]
        return values.copy()

    def on_grid(self, values: Array, fill: float = math.nan) -> Array:
        """Spread the last axis over the grid's shape."""
        if self.mask is None:
            raise ValueError("the model's domain is not a Grid")
        full = np.full(values.shape[:-1] + self.mask.shape, fill, float)
        full[..., self.mask] = values
        return full


class FiniteDomain(Frozen):
    _sites: Sites

    @property
    def points(self) -> Array:
        """The coordinates (M, d), in the order of a model's values."""
        return self._sites.points

    def __repr__(self) -> str:
        size, dimension = self.points.shape
        return f"<{type(self).__name__}: {size} points in {dimension}-D>"


class Points(FiniteDomain):
    """A finite set of points, such as stations or the vertices of a mesh.

    Parameters
    ----------
    coordinates : array_like, shape (M, d) or (M,)
        One row for each point. A DataFrame's index labels the points.

    Examples
    --------
    >>> gx.Points([[0, 0], [1, 0], [0, 2]])
    <Points: 3 points in 2-D>
    """

    def __init__(self, coordinates: Any) -> None:
        coordinates = unwrap(coordinates)
        self._sites = Sites(frozen(as_points(coordinates, "coordinates")), labels_of(coordinates))


class Grid(FiniteDomain):
    """The cells of a regular grid in 1 to 3 dimensions, or those of them in a mask.

    Cell ``(i, j, k)`` lies at ``(i, j, k) * spacing``. A mean, sd, level or set of statistics may
    have the grid's shape. With a stationary kernel, large grids are drawn by FFT.

    Parameters
    ----------
    shape : int or tuple of int, optional
        The number of cells on each axis; by default the mask's shape.
    spacing : float or array_like
        The size of a cell: one number, or one per axis. It shares one unit with the kernel's
        `fwhm` or `length_scale`: for an 8 mm FWHM on 2 mm voxels, use ``fwhm=8, spacing=2``.
    mask : array_like of bool, optional
        The cells that belong to the domain. Values come in the order of ``array[mask]``.

    Examples
    --------
    >>> gx.Grid(mask=np.eye(3, dtype=bool), spacing=2).points
    array([[0., 0.],
           [2., 2.],
           [4., 4.]])
    """

    shape: tuple[int, ...]

    def __init__(self, shape: Any = None, spacing: Any = 1, mask: Any = None) -> None:
        if shape is None and mask is None:
            raise ValueError("a Grid needs a shape or a mask")
        if mask is not None:
            mask = _as_mask(mask)
        sizes = mask.shape if shape is None else shape if np.ndim(shape) else [shape]
        self.shape = tuple(as_count(size, "shape") for size in sizes)
        if not 1 <= len(self.shape) <= 3:
            raise ValueError(f"a Grid's shape must have 1 to 3 dimensions; got {self.shape}")
        if mask is not None and mask.shape != self.shape:
            raise ValueError(f"mask has shape {mask.shape}, but shape is {self.shape}")
        steps = as_real(spacing, "spacing")
        if steps.shape not in ((), (len(self.shape),)) or steps.min() <= 0:
            raise ValueError(f"spacing must be a positive number, or one per axis; got {spacing}")
        size = math.prod(self.shape) if mask is None else int(mask.sum())
        require_memory(400.0 * size, f"A Grid of {size:,} points", "Use a coarser grid.")
        mask = np.ones(self.shape, bool) if mask is None else mask
        steps = steps * np.ones(mask.ndim)
        self._sites = Sites(np.argwhere(mask) * steps, None, mask, steps)

    def unmask(self, values: Any, fill: float = math.nan) -> Array:
        """Put values that follow the points back in the grid's shape.

        Parameters
        ----------
        values : array_like, shape (..., M)
            Such as the values of `Paths`, or of an expectation.
        fill : float
            For the cells outside the mask.

        Returns
        -------
        ndarray, shape (..., *shape)

        Examples
        --------
        >>> gx.Grid(mask=[True, False, True]).unmask([1, 2])
        array([ 1., nan,  2.])
        """
        values = np.asarray(values)
        if values.shape[-1:] != (len(self.points),):
            raise ValueError(
                f"values must end in an axis of {len(self.points)}; got {values.shape}"
            )
        return self._sites.on_grid(values, fill)


def _as_mask(value: Any) -> Array:
    mask = np.asarray(value)
    if mask.dtype != bool and not np.isin(as_real(value, "mask"), (0, 1)).all():
        raise ValueError("mask must hold only True and False, or 1 and 0")
    if not mask.any():
        raise ValueError("mask is empty: it selects no cell")
    return frozen(mask.astype(bool))
