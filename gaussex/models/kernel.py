"""What the package asks of a covariance function."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from gaussex.arrays import Array, as_real
from gaussex.models.frozen import Frozen


def as_points(value: Any, name: str) -> Array:
    """Coordinates as (n, d); a flat array is n points on a line."""
    points = as_real(value, name)
    if points.ndim > 2:
        raise ValueError(f"{name} must have shape (n, d) or (n,); got {points.shape}")
    if points.size == 0:
        raise ValueError(f"{name} is empty")
    return points if points.ndim == 2 else points.reshape(-1, 1)


class Kernel(Frozen, ABC):
    """A covariance function. A subclass needs only `_matrix`; the rest makes it faster."""

    _stationary: bool = False
    _opaque: bool = False  # a user's code, in which one call may cost far more than its entries
    _one_scale: bool = False  # known to fall steadily, on a single length scale for each axis
    _smoothness: float | None = None  # Matérn's ν, or what plays its part; None if unknown

    def __call__(self, s: Any, t: Any = None) -> Array:
        """Return the covariances (n, m) between points s (n, d) and t (m, d), by default s."""
        s = as_points(s, "s")
        t = s if t is None else as_points(t, "t")
        if s.shape[1] != t.shape[1]:
            raise ValueError(f"s has {s.shape[1]} coordinates, but t has {t.shape[1]}")
        self._check_dimension(s.shape[1])
        return self._matrix(s, t)

    @abstractmethod
    def _matrix(self, s: Array, t: Array) -> Array:
        """White noise, if there is any, shows only when t is the same object as s."""

    def _check_dimension(self, dimension: int) -> None:
        """Refuse points of a dimension that the kernel's parameters do not fit."""

    def _has_nugget(self, point: Array) -> bool:
        """Whether a point's variance exceeds its covariance with a copy of itself."""
        variance, with_copy = self._diagonal(point)[0], self._matrix(point, point.copy())[0, 0]
        # scikit-learn's Matérn moves a zero distance to 2e-16, which shows if ν is small. A true
        # nugget's drop is still the same a thousand times further out.
        step = np.maximum(np.abs(point), 1) * 1e-12
        drop = variance - with_copy
        return bool(
            drop > 1e-14 * variance and drop > 0.9 * (variance - self._matrix(point, point + step))
        )

    def _diagonal(self, points: Array) -> Array:
        if self._stationary:
            first = points[:1]
            return np.full(len(points), self._matrix(first, first)[0, 0])
        parts = (points[k : k + 48] for k in range(0, len(points), 48))
        return np.concatenate([self._matrix(part, part).diagonal() for part in parts])

    def _at_lags(self, lags: Array) -> Array:
        """A stationary kernel's covariance at lags (n, d)."""
        origin = np.zeros((1, lags.shape[1]))
        return np.where(lags.any(axis=1), self._matrix(origin, lags)[0], self._diagonal(origin))
