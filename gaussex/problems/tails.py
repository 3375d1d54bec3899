"""Tails of the t, F and χ² laws in logs, valid where SciPy's underflow, and their inverses."""

import functools
import math
from collections.abc import Callable

import numpy as np
from scipy import special

from gaussex.inputs.types import Array, Values

_SMALL = 1e-250


@functools.cache
def _laguerre() -> tuple[Array, Array]:
    return np.polynomial.laguerre.laggauss(40)


def _log(p: Array, x: Array, far: Callable[[Array], Array]) -> Array:
    """log p, with far(x) standing in where p is too small."""
    with np.errstate(divide="ignore"):
        log_p = np.array(np.log(p))
    lost = (p < _SMALL) & np.isfinite(x) & (x > 0)
    if lost.any():
        log_p[lost] = far(x[lost])
    return log_p


def _far_beta(log_odds: Array, a: float, b: float) -> Array:
    """log I_x(a, b) at x = 1 / (1 + odds), where it is tiny."""
    log_x = -np.logaddexp(0, log_odds)
    log_rest = np.log(-np.expm1(log_x))
    terms = (
        w * np.exp((b - 1) * (np.log(-np.expm1(log_x - y / a)) - log_rest))
        for y, w in zip(*_laguerre())
    )
    return a * log_x + (b - 1) * log_rest + np.log(sum(terms) / a) - special.betaln(a, b)


def t_log_tail(t: Array, df: float) -> Array:
    def far(t: Array) -> Array:
        return _far_beta(2 * np.log(t) - math.log(df), df / 2, 0.5) - math.log(2)

    return _log(special.stdtr(df, -t), t, far)


def f_log_tail(f: Array, dfn: float, dfd: float) -> Array:
    def far(f: Array) -> Array:
        return _far_beta(np.log(f) + math.log(dfn / dfd), dfd / 2, dfn / 2)

    return _log(np.where(f == np.inf, 0, special.fdtrc(dfn, dfd, np.clip(f, 0, 1e300))), f, far)


def chi2_log_tail(x: Array, df: float, upper: bool) -> Array:
    a, z = df / 2, np.maximum(x, 0) / 2

    def far_upper(z: Array) -> Array:
        integral = sum(w * (1 + y / z) ** (a - 1) for y, w in zip(*_laguerre()))
        return (a - 1) * np.log(z) - z - math.lgamma(a) + np.log(integral)

    def far_lower(z: Array) -> Array:
        return a * np.log(z) - z - math.lgamma(a + 1) + np.log(special.hyp1f1(1, a + 1, z))

    if upper:
        return _log(special.gammaincc(a, z), z, far_upper)
    return _log(special.gammainc(a, z), z, far_lower)


def bisect(falling: Callable[[Array], Array], target: Array) -> Array:
    """The x at which a falling function meets each target, to rounding, whatever its scale."""
    # The bit patterns of floats, with the sign folded in, are ordered as the floats are.
    top = int(np.float64(1e300).view(np.int64))
    low, high = np.full(target.shape, -top), np.full(target.shape, top)
    with np.errstate(over="ignore"):
        for _ in range(64):
            middle = (low >> 1) + (high >> 1) + (low & high & 1)
            x = np.sign(middle) * np.abs(middle).view(np.float64)
            beyond = falling(x) < target
            low, high = np.where(beyond, low, middle), np.where(beyond, middle, high)
    return x


def mended(x: Array, log_p: Array, log_tail: Callable[[Array], Array]) -> Array:
    """Quantiles x from SciPy, with those that it cannot reach found by bisection."""
    lost = (log_p < -200) | ~(np.abs(x) < 1e100)
    if lost.any():
        x[lost] = bisect(log_tail, log_p[lost])
    return x


def t_inverse(log_p: Array, df: float) -> Array:
    p = np.exp(log_p)
    twice = 2 * np.minimum(p, -np.expm1(log_p))
    with np.errstate(divide="ignore", over="ignore"):
        if df < 1000:
            x = special.betaincinv(df / 2, 0.5, twice)
            size = np.sqrt(df * (1 - x) / x)
        else:
            y = special.betainccinv(0.5, df / 2, twice)
            size = np.sqrt(df * y / (1 - y))
    return mended(np.where(p < 0.5, size, -size), log_p, lambda t: t_log_tail(t, df))


def f_inverse(log_p: Array, dfn: float, dfd: float) -> Array:
    p = np.exp(log_p)
    with np.errstate(divide="ignore", over="ignore"):
        odds = special.betainccinv(dfn / 2, dfd / 2, p) / special.betaincinv(dfd / 2, dfn / 2, p)
    return mended(odds * (dfd / dfn), log_p, lambda f: f_log_tail(f, dfn, dfd))


def cloglog(log_p: Values) -> Values:
    log_p = np.minimum(log_p, -1e-12)
    return np.where(log_p < -30, log_p, np.log(-np.log1p(-np.exp(np.maximum(log_p, -30)))))


def from_cloglog(y: Values) -> Values:
    return np.where(y < -30, y, np.log(-np.expm1(-np.exp(np.clip(y, -30, 30)))))


def log_slope(y: Values) -> Values:
    """d log w / dy."""
    return 1 / special.exprel(np.exp(np.clip(y, -30, 3.5)))
