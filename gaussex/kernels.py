"""Covariance functions. Call one on points (n, d) and (m, d) to get their covariances (n, m).

Length scales are scikit-learn's: r is the distance once each axis is divided by its length scale.
"""

import math
from abc import abstractmethod
from typing import Any, Self

import numpy as np
from scipy import special

from gaussex.arrays import Array, as_number, as_real, frozen
from gaussex.models.adapters import distances
from gaussex.models.kernel import Kernel

__all__ = [
    "Brownian",
    "BrownianBridge",
    "Cosine",
    "Exponential",
    "Matern",
    "PoweredExponential",
    "Spectrum",
    "SquaredExponential",
]

_MOST_ROUNDING = 1e-7  # in a Spectrum's correlations: more would pass for roughness


def _per_axis(value: Any, name: str, positive: bool = True) -> Array:
    array = as_real(value, name)
    if array.ndim > 1 or array.size == 0:
        raise ValueError(
            f"{name} must be a number, or one number per axis; got shape {array.shape}"
        )
    if positive and array.min() <= 0:
        raise ValueError(f"{name} must be positive; got {value}")
    return frozen(array)


def _check_axes(values: Array, name: str, dimension: int) -> None:
    if values.size not in (1, dimension):
        raise ValueError(f"{name} has {values.size} entries, but the points have {dimension} axes")


def _up_to(value: Any, name: str, most: float) -> float:
    if as_number(value, name, above=0) > most:
        raise ValueError(f"{name} must be above 0 and at most {most}; got {value}")
    return float(value)


class _Radial(Kernel):
    length_scale: Array
    variance: float
    _stationary = _one_scale = True

    def __init__(self, length_scale: Any, variance: float = 1) -> None:
        self.length_scale = _per_axis(length_scale, "length_scale")
        self.variance = as_number(variance, "variance", above=0)

    @abstractmethod
    def _correlation(self, r: Array) -> Array: ...

    def _check_dimension(self, dimension: int) -> None:
        _check_axes(self.length_scale, "length_scale", dimension)

    def _matrix(self, s: Array, t: Array) -> Array:
        r = distances((s - s[0]) / self.length_scale, (t - s[0]) / self.length_scale)
        return self._correlation(np.minimum(r, 1e100, out=r)) * self.variance


class SquaredExponential(_Radial):
    """The infinitely smooth kernel ``variance * exp(-r² / 2)``.

    Parameters
    ----------
    length_scale : float or array_like
        One number, or one per axis.
    variance : float
        The variance at every point.

    Examples
    --------
    >>> gx.kernels.SquaredExponential(2.0)([0.0], [2.0]).round(4)
    array([[0.6065]])
    """

    _smoothness = math.inf

    @classmethod
    def from_fwhm(cls, fwhm: Any, variance: float = 1) -> Self:
        """The kernel ``variance * exp(-2 ln 2 (distance / fwhm)²)`` of smoothed white noise.

        Parameters
        ----------
        fwhm : float or array_like
            The smoothing filter's full width at half maximum. It shares one unit with the
            coordinates and with a `Grid`'s `spacing`: give both in mm, or both in voxels.
        variance : float
            The variance at every point.

        Examples
        --------
        >>> gx.kernels.SquaredExponential.from_fwhm(8.0)([0.0], [8.0]).round(4)
        array([[0.25]])
        """
        return cls(_per_axis(fwhm, "fwhm") / math.sqrt(4 * math.log(2)), variance)

    def _correlation(self, r: Array) -> Array:
        return np.exp(-0.5 * r * r)


class Matern(_Radial):
    """The kernel ``variance * 2^(1-ν) / Γ(ν) * x^ν K_ν(x)``, where ``x = √(2ν) r``.

    Parameters
    ----------
    nu : float
        The smoothness ν > 0: paths have derivatives of all orders below it. May be infinite.
    length_scale : float or array_like
        One number, or one per axis.
    variance : float
        The variance at every point.

    Examples
    --------
    >>> gx.kernels.Matern(1.5, length_scale=1.0)([0.0], [1.0]).round(4)
    array([[0.4834]])
    """

    nu: float

    def __init__(self, nu: float, length_scale: Any, variance: float = 1) -> None:
        infinite = isinstance(nu, float) and nu == math.inf
        self.nu = self._smoothness = nu if infinite else as_number(nu, "nu", above=0)
        super().__init__(length_scale, variance)

    def _correlation(self, r: Array) -> Array:
        nu = self.nu
        if nu > 1e12:
            return np.exp(-0.5 * r * r)
        if nu > 25:
            # K_ν overflows, so average squared exponentials over their Gamma(ν) mixing law.
            y = np.linspace(-12, 8, 41) / math.sqrt(nu)
            shares = special.softmax(nu * (y - np.expm1(y)))
            terms = (p * np.exp(r * r * (-0.5 * math.exp(-k))) for p, k in zip(shares, y))
            return sum(terms, np.zeros_like(r))
        x = math.sqrt(2 * nu) * r
        if nu in (0.5, 1.5, 2.5):
            return np.exp(-x) * (1 if nu == 0.5 else 1 + x if nu == 1.5 else 1 + x + x * x / 3)
        least = 10 ** (-250 / max(nu, 1))
        safe = np.clip(x, least, 1e3)
        value = 2 ** (1 - nu) / math.gamma(nu) * safe**nu * special.kv(nu, safe)
        return np.where(x > least, np.minimum(value, 1), 1.0)


class Exponential(_Radial):
    """The kernel ``variance * exp(-r)``, as rough as Brownian motion (Ornstein-Uhlenbeck).

    Parameters
    ----------
    length_scale : float or array_like
        One number, or one per axis.
    variance : float
        The variance at every point.

    Examples
    --------
    >>> gx.kernels.Exponential(4.0)([0.0], [4.0]).round(4)
    array([[0.3679]])
    """

    _smoothness = 0.5

    def _correlation(self, r: Array) -> Array:
        return np.exp(-r)


class PoweredExponential(_Radial):
    """The kernel ``variance * exp(-r^power)``.

    Parameters
    ----------
    power : float
        Above 0 and at most 2. Paths are smooth at 2 only.
    length_scale : float or array_like
        One number, or one per axis.
    variance : float
        The variance at every point.

    Examples
    --------
    >>> gx.kernels.PoweredExponential(2, length_scale=1.0)([0.0], [1.0]).round(4)
    array([[0.3679]])
    """

    power: float

    def __init__(self, power: float, length_scale: Any, variance: float = 1) -> None:
        self.power = _up_to(power, "power", 2)
        self._smoothness = math.inf if power == 2 else power / 2
        super().__init__(length_scale, variance)

    def _correlation(self, r: Array) -> Array:
        return np.exp(-(r**self.power))


class Cosine(Kernel):
    """The kernel ``variance * cos(frequency · (s - t))`` of one wave with a random phase.

    Parameters
    ----------
    frequency : float or array_like
        In radians per unit of length: one number, or one per axis.
    variance : float
        The variance at every point.

    Examples
    --------
    >>> gx.kernels.Cosine()([0.0], [np.pi])
    array([[-1.]])
    """

    frequency: Array
    variance: float
    _stationary = True
    _smoothness = math.inf

    def __init__(self, frequency: Any = 1, variance: float = 1) -> None:
        self.frequency = _per_axis(frequency, "frequency", positive=False)
        self.variance = as_number(variance, "variance", above=0)

    def _check_dimension(self, dimension: int) -> None:
        _check_axes(self.frequency, "frequency", dimension)

    def _matrix(self, s: Array, t: Array) -> Array:
        a, b = (((x - s[0]) * self.frequency).sum(axis=1) for x in (s, t))
        return self.variance * np.array([np.cos(a), np.sin(a)]).T @ np.array([np.cos(b), np.sin(b)])


class Brownian(Kernel):
    """Fractional Brownian motion: ``variance * (|s|^2H + |t|^2H - |s - t|^2H) / 2``.

    Parameters
    ----------
    hurst : float
        The index H, above 0 and at most 1. At 0.5 the kernel is ``min(s, t)`` for s, t >= 0.
    variance : float
        The variance at distance 1 from the origin.

    Examples
    --------
    >>> gx.kernels.Brownian()([0.25], [1.0])
    array([[0.25]])
    """

    hurst: float
    variance: float

    def __init__(self, hurst: float = 0.5, variance: float = 1) -> None:
        self.hurst = _up_to(hurst, "hurst", 1)
        self.variance = as_number(variance, "variance", above=0)
        self._smoothness = math.inf if hurst == 1 else self.hurst

    def _diagonal(self, points: Array) -> Array:
        return self.variance * np.linalg.norm(points, axis=1) ** (2 * self.hurst)

    def _matrix(self, s: Array, t: Array) -> Array:
        increments = self.variance * distances(s, t) ** (2 * self.hurst)
        return (np.add.outer(self._diagonal(s), self._diagonal(t)) - increments) / 2


class BrownianBridge(Kernel):
    """The Brownian bridge on [0, 1]: ``variance * (min(s, t) - s t)``.

    Parameters
    ----------
    variance : float
        That of the motion which is tied down; the bridge has a quarter of it in the middle.

    Examples
    --------
    >>> gx.kernels.BrownianBridge()([0.5])
    array([[0.25]])
    """

    variance: float
    _smoothness = 0.5

    def __init__(self, variance: float = 1) -> None:
        self.variance = as_number(variance, "variance", above=0)

    def _check_dimension(self, dimension: int) -> None:
        if dimension != 1:
            raise ValueError(f"kernel BrownianBridge needs a 1-D domain, not {dimension}-D")

    def _matrix(self, s: Array, t: Array) -> Array:
        if min(s.min(), t.min()) < -1e-12 or max(s.max(), t.max()) > 1 + 1e-12:
            raise ValueError("kernel BrownianBridge needs a domain within [0, 1]")
        return self.variance * np.minimum(s, t.T) * (1 - np.maximum(s, t.T))


class Spectrum(Kernel):
    """A stationary process in time, with the covariance ``∫ density(f) cos(2π f lag) df``.

    Parameters
    ----------
    frequency_hz : array_like
        Two or more increasing frequencies, in cycles per unit of time.
    density : array_like
        The one-sided spectral density at them. It is linear in between, and zero outside.
    variance : float
        A factor on the covariance. The process has this times the area under the density.

    Examples
    --------
    >>> gx.kernels.Spectrum([0.05, 0.1, 0.25], [0, 10, 0])([0.0]).round(6)
    array([[1.]])
    """

    frequency_hz: Array
    density: Array
    variance: float
    _stationary = True
    _smoothness = math.inf

    def __init__(self, frequency_hz: Any, density: Any, variance: float = 1) -> None:
        self.frequency_hz = f = frozen(as_real(frequency_hz, "frequency_hz"))
        self.density = frozen(as_real(density, "density"))
        self.variance = as_number(variance, "variance", above=0)
        if f.ndim != 1 or len(f) < 2 or f[0] < 0 or np.diff(f).min() <= 0:
            raise ValueError("frequency_hz must hold two or more increasing values, none negative")
        if self.density.shape != f.shape:
            raise ValueError(f"density has shape {self.density.shape}; frequency_hz has {f.shape}")
        if self.density.min() < 0 or not self.density.any():
            raise ValueError("density must be positive somewhere, and negative nowhere")
        # The covariance is a sum of terms that cancel, the more so the narrower a peak is.
        terms = np.abs(self._bends) @ f**2 + np.abs(self.density * f)[[0, -1]].sum()
        if not terms * np.finfo(float).eps < _MOST_ROUNDING * np.trapezoid(self.density, f):
            raise ValueError(
                "density is too narrow beside frequency_hz for its covariance to be computed. "
                "For a single frequency f, use Cosine(2 * pi * f)."
            )

    @property
    def _bends(self) -> Array:
        """The change of the density's slope at each frequency."""
        return np.diff(np.diff(self.density) / np.diff(self.frequency_hz), prepend=0, append=0)

    def _check_dimension(self, dimension: int) -> None:
        if dimension != 1:
            raise ValueError(f"kernel Spectrum needs a 1-D domain, not {dimension}-D")

    def _matrix(self, s: Array, t: Array) -> Array:
        lags, where = np.unique(np.abs(s - t.T), return_inverse=True)
        f, density = self.frequency_hz, self.density
        # Integrating by parts twice leaves the two ends, and each change of slope.
        total = density[-1] * f[-1] * np.sinc(2 * f[-1] * lags)
        total -= density[0] * f[0] * np.sinc(2 * f[0] * lags)
        bends = self._bends
        angles = np.pi * np.maximum(lags, 1e-100)
        for knot, bend in zip(f[bends != 0], bends[bends != 0]):
            total += bend / 2 * (np.sin(knot * angles) / angles) ** 2
        return self.variance * total[where].reshape(len(s), len(t))
