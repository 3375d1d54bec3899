"""The standard normal law on an interval, however far out or narrow."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from gaussex.inputs.types import Array

_NARROW, _FAR = 1e-3, 100.0  # width times distance, and distance, at which a formula would cancel
_HUGE = 1e150


class Truncated(NamedTuple):
    log_mass: Array
    mean: Array
    variance: Array
    growth: Array  # of the log mass, as both ends are scaled


def truncated(low: Array, high: Array) -> Truncated:
    """For low < high."""
    low, high = np.clip(low, -_HUGE, _HUGE), np.clip(high, -_HUGE, _HUGE)
    turned = low + high < 0
    a, b = np.where(turned, -high, low), np.where(turned, -low, high)
    width, middle = b - a, (a + b) / 2
    with np.errstate(all="ignore"):
        # In units of the density at a: the mass, and the density at b.
        first, second = (math.sqrt(math.pi / 2) * special.erfcx(x / math.sqrt(2)) for x in (a, b))
        drop = np.exp(-width * middle)
        mass = first - drop * second
        at_a, at_b = 1 / mass, drop / mass
        log_mass = np.where(
            a < 0,
            np.log1p(-special.ndtr(a) - special.ndtr(-b)),
            np.log(mass) - a * a / 2 - math.log(2 * math.pi) / 2,
        )
        mean, growth = at_a - at_b, b * at_b - a * at_a
        variance = 1 - growth - mean**2
        # Far out the law is exponential, and on a narrow interval it is uniform.
        rate = np.minimum(a * width, 700)
        far_variance = 1 / a**2 - (np.minimum(width, 700 / a) / (2 * np.sinh(rate / 2))) ** 2
        narrow = width * (1 + np.abs(middle)) < _NARROW
        variance = np.where(a > _FAR, far_variance, variance)
        variance = np.where(width * (1 + np.abs(middle)) < 0.3, width**2 / 12, variance)
        flat = (
            np.log(width)
            - middle**2 / 2
            - math.log(2 * math.pi) / 2
            + width**2 * (middle**2 - 1) / 24
        )
        log_mass, mean = (
            np.where(narrow, flat, log_mass),
            np.where(narrow, middle * (1 - width**2 / 12), mean),
        )
        growth = np.where(narrow, 1 - middle**2, growth)
    return Truncated(log_mass, np.where(turned, -mean, mean), np.clip(variance, 1e-300, 1), growth)
