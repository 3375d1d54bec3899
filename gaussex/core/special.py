"""exp, log, the normal tail Ψ and its inverse on `Lanes`, in float32 and float64.

Each is a range reduction and a polynomial. The polynomials are fitted to NumPy's and SciPy's
functions when a loop is compiled, to about 3e-7 in float32 and 1e-13 in float64.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
from scipy import special

from gaussex.core.lanes import Lanes, lanewise, maximum, minimum, where
from gaussex.inputs.types import Array

_LOG_2PI = math.log(2 * math.pi)
_FAR = 7.0  # the quantile changes formula near a tail of exp(-_FAR)


class _Polynomial:
    """A weighted least-squares fit on an interval, of one degree for each precision."""

    def __init__(
        self,
        function: Callable[[Array], Array],
        interval: tuple[float, float],
        degrees: tuple[int, int],
        weight: Callable[[Array], Array] = np.ones_like,
    ) -> None:
        self.function, self.degrees, self.weight = function, degrees, weight
        self.middle, self.radius = sum(interval) / 2, (interval[1] - interval[0]) / 2
        self.coefficients = functools.cache(self._fit)

    def _fit(self, degree: int) -> list[float]:
        chebyshev = np.polynomial.chebyshev
        y = chebyshev.chebpts1(200)
        x = self.middle + self.radius * y
        fit = chebyshev.chebfit(y, self.function(x), degree, w=self.weight(x))
        return list(chebyshev.cheb2poly(fit) / self.radius ** np.arange(degree + 1))

    def __call__(self, x: Lanes) -> Lanes:
        terms = self.coefficients(self.degrees[x.dtype.itemsize == 8])
        y = x - self.middle if self.middle else x
        square = y * y

        def horner(part: list[float]) -> Lanes:
            return functools.reduce(lambda p, c: p * square + c, part[-2::-1], y.like(part[-1]))

        # Even and odd terms apart: two chains of half the latency.
        return horner(terms[1::2]) * y + horner(terms[::2])


def _scaled_mills(y: Array) -> Array:
    x = 4 * (1 + y) / (1 - y)
    return special.erfcx(x / math.sqrt(2)) * (x + 4) / 2


def _central_ratio(w: Array) -> Array:
    d = np.sqrt(-np.expm1(-w))
    return math.sqrt(2) * special.erfinv(d) / d


def _far_remainder(log_square: Array) -> Array:
    square = np.exp(log_square)
    return (special.ndtri_exp(-square / 2) ** 2 - square + log_square + _LOG_2PI) * square


_EXP = _Polynomial(lambda r: np.expm1(r) / r, (-0.35, 0.35), (5, 10))
_LOG = _Polynomial(lambda f: np.log1p(f) / f, (-0.3, 0.42), (8, 17))
_MILLS = _Polynomial(_scaled_mills, (-1, 1), (9, 20))
_CENTRAL = _Polynomial(_central_ratio, (0, _FAR - 1.38), (9, 20))
_REMAINDER = _Polynomial(_far_remainder, (2.6, 10), (7, 19), lambda x: np.exp(-2 * x))


@lanewise
def exp(x: Lanes) -> Lanes:
    """exp(x), and 0 well before the slow subnormal numbers."""
    info = np.finfo(x.dtype)
    limit = 0.6 * info.maxexp
    clipped = minimum(maximum(x, -limit), limit)
    # Adding 1.5 * 2^nmant rounds to an integer, which is left in the lowest bits.
    shift = 1.5 * 2.0**info.nmant + info.maxexp - 1
    shifted = clipped * (1 / math.log(2)) + shift
    k = shifted - shift
    r = clipped - k * 0.6875 - k * (math.log(2) - 0.6875)
    power = (shifted.view(f"u{x.dtype.itemsize}") << info.nmant).view(x.dtype)
    return where(x < -limit, 0, (_EXP(r) * r + 1) * power)


@lanewise
def log(x: Lanes) -> Lanes:
    """log(x), with x raised to the smallest normal number first."""
    info, whole = np.finfo(x.dtype), f"u{x.dtype.itemsize}"
    one, root = (int(np.array(value, x.dtype).view(whole)) for value in (1, math.sqrt(0.5)))
    bits = maximum(x, info.tiny).view(whole) + (one - root)
    k = (bits >> info.nmant).astype(np.int32).astype(x.dtype) - (info.maxexp - 1)
    f = ((bits & (2**info.nmant - 1)) + root).view(x.dtype) - 1
    return _LOG(f) * f + k * math.log(2)


def _mills(x: Lanes) -> Lanes:
    """Ψ(x) exp(x²/2) for x >= 0."""
    inverse = 1 / (x + 4)
    return _MILLS(1 - inverse * 8) * inverse


def _size(x: Lanes) -> Lanes:
    return minimum(abs(x), 1e15)


@lanewise
def tail(x: Lanes) -> Lanes:
    """Ψ(x)."""
    size = _size(x)
    small = _mills(size) * exp(size * size * -0.5)
    return where(x < 0, 1 - small, small)


@lanewise
def log_tail(x: Lanes) -> Lanes:
    """log Ψ(x), where Ψ underflows too."""
    size = _size(x)
    mills, exponent = _mills(size), size * size * -0.5
    return log(mills.patch(x < 0, lambda: 1 - mills * exp(exponent))) + where(x < 0, 0, exponent)


def _far_quantile(log_p: Lanes) -> Lanes:
    """Solve x² = s - log(2π s) + remainder(log s)/s, where s = -2 log p."""
    square = maximum(log_p * -2, 2 * _FAR - 0.5)
    log_square = log(square)
    remainder = _REMAINDER(minimum(log_square, 10)) + maximum(log_square - 10, 0)
    return (square - log_square - _LOG_2PI + remainder / square).call("sqrt")


@lanewise
def quantile(p: Lanes) -> Lanes:
    """The x with Ψ(x) = p, finite even at 0 and 1. The central form is that of Giles (2011)."""
    small = minimum(p, 1 - p)
    central = (1 - p * 2) * _CENTRAL(-log(small * (1 - small) * 4))

    def far() -> Lanes:
        x = _far_quantile(log(small))
        return where(p < 0.5, x, -x)

    return central.patch(small < math.exp(-_FAR), far)


@lanewise
def log_quantile(log_p: Lanes) -> Lanes:
    """The x with log Ψ(x) = log_p."""
    return _far_quantile(log_p).patch(log_p > -_FAR, lambda: quantile(exp(log_p)))


@lanewise
def rough_tail(x: Lanes) -> Lanes:
    """Ψ(x) to within 30%, for choices that cannot bias an answer."""
    small = exp(x * x * -0.5) / (abs(x) * 2.2 + 2)
    return where(x < 0, 1 - small, small)
