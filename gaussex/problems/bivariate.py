"""The exact probability that either of two normals exceeds its limit, by Owen's T."""

import numpy as np
from scipy import special

from gaussex.inputs.types import Array


def _owen_terms(h: Array, k: Array, r: Array | float) -> Array:
    """T(h, a) + T(k, b) + β of Owen's (1956) formula, for finite h and k and |r| <= 1."""
    h, k = np.where(h == 0, 1e-150, h), np.where(k == 0, 1e-150, k)
    root = np.sqrt(np.maximum((1 - r) * (1 + r), 1e-200))
    with np.errstate(over="ignore"):
        terms = special.owens_t(h, (k - r * h) / h / root)
        terms += special.owens_t(k, (h - r * k) / k / root)
    return terms + 0.5 * ((h < 0) != (k < 0))


def either_above(h: Array, k: Array, r: Array | float) -> Array:
    """P(X > h or Y > k) for standard normals of correlation r, right in relative terms."""
    h, k = np.clip(h, -40, 40), np.clip(k, -40, 40)
    first, second = special.ndtr(-h), special.ndtr(-k)
    union = (first + second) / 2 + _owen_terms(h, k, r)
    # Where the limits have opposite signs the union is at least a half, so nothing cancels.
    return np.clip(union, np.maximum(first, second), np.minimum(first + second, 1))
