"""The base of kernels, and the checks of their parameters."""

import functools
import math
from abc import ABC, abstractmethod

from numpy.typing import ArrayLike

from gaussex.inputs.arrays import as_number, as_points, as_real, frozen
from gaussex.inputs.shell import Frozen
from gaussex.inputs.types import Array, Foreign
from gaussex.kernels.covariance import Covariance


class Kernel(Frozen, ABC):
    """A covariance function. A subclass needs only `_matrix`; the rest makes it faster."""

    # `Covariance` says what these mean.
    _stationary: bool = False
    _opaque: bool = False
    _one_scale: bool = False
    _smoothness: float | None = None

    @functools.cached_property
    def _inner(self) -> Covariance:
        return Covariance(
            self._matrix, getattr(self, "_variances", None), self._check_dimension,
            self._stationary, self._opaque, self._one_scale, self._smoothness, self._horizon(),
        )  # fmt: skip

    def __call__(self, s: ArrayLike, t: ArrayLike | None = None) -> Array:
        """Return the covariances (n, m) between points s (n, d) and t (m, d), by default s."""
        rows = as_points(s, "s")
        columns = rows if t is None else as_points(t, "t")
        if rows.shape[1] != columns.shape[1]:
            raise ValueError(f"s has {rows.shape[1]} coordinates, but t has {columns.shape[1]}")
        self._check_dimension(rows.shape[1])
        return self._matrix(rows, columns)

    @abstractmethod
    def _matrix(self, s: Array, t: Array) -> Array:
        """White noise, if there is any, shows only when t is the same object as s."""

    def _horizon(self) -> float:
        return 0.0 if self._one_scale else math.inf

    def _check_dimension(self, dimension: int) -> None:
        """Refuse points of a dimension that the kernel's parameters do not fit."""


def per_axis(value: Foreign, name: str, positive: bool = True) -> Array:
    array = as_real(value, name)
    if array.ndim > 1 or array.size == 0:
        raise ValueError(
            f"{name} must be a number, or one number per axis; got shape {array.shape}"
        )
    if positive and array.min() <= 0:
        raise ValueError(f"{name} must be positive; got {value}")
    return frozen(array)


def check_axes(values: Array, name: str, dimension: int) -> None:
    if values.size not in (1, dimension):
        raise ValueError(f"{name} has {values.size} entries, but the points have {dimension} axes")


def up_to(value: float, name: str, most: float) -> float:
    if as_number(value, name, above=0) > most:
        raise ValueError(f"{name} must be above 0 and at most {most}; got {value}")
    return float(value)


def distances(s: Array, t: Array, metric: str = "euclidean") -> Array:
    from scipy.spatial.distance import cdist  # slow to import, and vectors never need it

    return cdist(s, t, metric)
