"""Finite domains, and how a user's value for each point is read and handed back."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from gaussex.arrays import Array, as_count, as_real, cropped, frozen
from gaussex.machine import require_memory
from gaussex.models.frozen import Frozen
from gaussex.models.kernel import as_points
from gaussex.models.labels import (
    Axes,
    axes_of,
    cells_of,
    labels_of,
    positions,
    positions_by_coordinate,
    unwrap,
)


@dataclass(frozen=True)
class Sites:
    """Where a model's values live: at coordinates (M, d), or for a vector at labels (M,)."""

    points: Array
    labels: Any = None
    mask: Array | None = None  # on a grid: the cells in use, in the order of the points
    spacing: Array | None = None
    axes: Axes | None = None  # on a grid: the names and labels of its axes
    omitted: Array | None = None  # the points that nan_policy left out

    def __post_init__(self) -> None:
        self.points.flags.writeable = False

    @classmethod
    def of_vector(cls, size: int, labels: Any, omitted: Array | None = None) -> "Sites":
        return cls(np.arange(size) if labels is None else np.array(labels), labels, omitted=omitted)

    def labelled_by(self, value: Any) -> "Sites":
        """A grid without labels takes those of its first labelled array, for the later ones."""
        if self.mask is None or self.axes or callable(value) or not self.is_image(value):
            return self
        axes = axes_of(value)
        if axes is None or self.mask.ndim == 1:
            return self
        self.locate(value, "mean or sd")
        return replace(self, axes=tuple((n, a if a is None else a.sort_values()) for n, a in axes))

    def subset(self, kept: Array) -> "Sites":
        if self.mask is None:
            return Sites(self.points[kept])
        mask = self.mask.copy()
        mask[self.mask] = kept
        return Sites(self.points[kept], None, cropped(mask), self.spacing)

    def is_image(self, value: Any) -> bool:
        """Whether a value has an entry for each cell of the grid, those outside its mask too."""
        if self.mask is None:
            return False
        shape = getattr(value, "shape", None)
        if shape is not None and hasattr(value, "dims") and self.axes:
            return sorted(shape) == sorted(self.mask.shape)
        return shape == self.mask.shape

    def locate(self, value: Any, name: str) -> Array:
        """The place of each point's entry in the flattened value, which has one for each."""
        size = len(self.points)
        if self.mask is not None and self.spacing is not None and self.is_image(value):
            cells = cells_of(value, self.axes, self.spacing, name)
            if cells.shape == self.mask.shape:
                return cells[self.mask]
        if np.shape(value) != (size,):
            raise ValueError(
                f"{name} must be a number, or have one value for each of the {size} points; got "
                f"shape {np.shape(value)}"
            )
        given = labels_of(value)
        return np.arange(size)[
            slice(None) if given is None else positions(given, self.labels, name)
        ]

    def read(self, value: Any, name: str, finite: bool = True) -> Array:
        """One float for each point, from a number, an array or a callable of the points."""
        if callable(value):
            value, name = self._call(value, name), f"the result of {name}"
        elif not hasattr(value, "shape"):
            value = as_real(value, name, finite=False, nan=True)
        if np.ndim(value) == 0:
            return np.full(len(self.points), as_real(value, name, finite=finite))
        if isinstance(value, np.ndarray) and value.shape == (len(self.points),):
            values = value.copy()
        else:  # cells outside a grid's mask may hold anything
            values = np.asanyarray(value).ravel()[self.locate(value, name)]
        if self.omitted is not None:
            values[self.omitted] = 0
        return as_real(values, name, finite=finite)

    def _call(self, function: Any, name: str) -> Array:
        result, size = function(self.points.copy()), len(self.points)
        values = as_real(result, f"the result of {name}", finite=False, nan=True)
        if values.shape != (size,):
            raise ValueError(
                f"{name} must map points of shape {self.points.shape} to values of shape "
                f"({size},); got {values.shape}"
            )
        given, name = labels_of(result), f"the result of {name}"
        if given is None or type(given).__name__ == "RangeIndex" and list(given[:2]) == [0, 1]:
            return values  # the index that pandas supplies when it is given none
        if self.labels is None and self.points.size == size:
            return values[positions_by_coordinate(given, self.points.ravel(), name)]
        return values[positions(given, self.labels, name)]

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
        The cells that belong to the domain. Values come in the order of ``array[mask]``. The
        masked cells of a masked array are left out, and a DataArray's coordinates label the grid.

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
        if np.ndim(shape) > 1 or np.ndim(shape) and np.asarray(shape).dtype == bool:
            raise ValueError(
                "shape must be 1 to 3 counts; for an array of cells, use Grid(mask=...)"
            )
        axes = axes_of(mask)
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
        self._sites = Sites(np.argwhere(mask) * steps, None, mask, steps, axes)

    @classmethod
    def from_image(cls, image: Any) -> Self:
        """The finite, nonzero voxels of a 3-D image, at the spacing of its affine.

        Parameters
        ----------
        image : nibabel image
            A mask or a statistic map, or any object with its `dataobj` and `affine`.

        Examples
        --------
        >>> import nibabel
        >>> gx.Grid.from_image(nibabel.Nifti1Image(np.ones((4, 5, 6)), np.diag([2, 2, 3, 1])))
        <Grid: 120 points in 3-D>
        """
        if not hasattr(image, "dataobj"):
            raise TypeError(f"image must be a nibabel image, not {type(image).__name__}")
        data = np.ma.filled(np.asanyarray(image.dataobj), 0)
        if data.ndim > 3 and data.size != math.prod(data.shape[:3]):
            raise ValueError(f"image must hold one volume; got shape {data.shape}")
        data = data.reshape(data.shape[:3])
        if image.affine is None:
            spacing = np.array(image.header.get_zooms()[: data.ndim], float)
        else:
            spacing = np.linalg.norm(np.asarray(image.affine)[:3, : data.ndim], axis=0)
        return cls(spacing=spacing, mask=np.isfinite(data) & (data != 0))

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
        values = np.ma.filled(values.astype(float), fill) if np.ma.is_masked(values) else values
        values = as_real(values, "values", finite=False, nan=True)
        if values.shape[-1:] != (len(self.points),):
            raise ValueError(
                f"values must end in an axis of {len(self.points)}; got {values.shape}"
            )
        return self._sites.on_grid(values, fill)


def _as_mask(value: Any) -> Array:
    if hasattr(value, "dataobj"):
        raise TypeError("mask is an image: use Grid.from_image")
    mask = np.ma.filled(np.ma.asarray(value), 0)
    if mask.dtype != bool and not np.isin(as_real(mask, "mask"), (0, 1)).all():
        raise ValueError("mask must hold only True and False, or 1 and 0")
    if not mask.any():
        raise ValueError("mask is empty: it selects no cell")
    return frozen(mask.astype(bool))
