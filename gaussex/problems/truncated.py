"""The standard normal law on an interval, however far out or narrow."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from gaussex.inputs.types import Array, Values

# Where the general formulas would cancel: the width times the distance, for the mass and for the
# variance, and the distance.
_NARROW, _NEARLY_EVEN, _FAR = 1e-3, 0.3, 100.0
_HUGE = 1e150  # stands in for an infinite end, and can still be squared
_LOG_ROOT_2PI = math.log(2 * math.pi) / 2


class Truncated(NamedTuple):
    log_mass: Array
    mean: Array
    variance: Array
    growth: Array  # of the log mass, as both ends are scaled


def truncated(low: Array, high: Array, offset: Values = 0.0) -> Truncated:
    """On low - offset < Z < high - offset, where low < high. The offset cannot spoil the width."""
    low, high = (np.minimum(np.maximum(end, -_HUGE), _HUGE) for end in (low, high))
    width, low, high = high - low, low - offset, high - offset
    turned = low + high < 0
    a, b = np.where(turned, -high, low), np.where(turned, -low, high)
    middle = (a + b) / 2
    with np.errstate(all="ignore"):
        # In units of the density at a: the two tails, the density at b, and the mass.
        first, second = (math.sqrt(math.pi / 2) * special.erfcx(x / math.sqrt(2)) for x in (a, b))
        drop = np.exp(-width * middle)
        mass = first - drop * second
        central = np.log1p(-special.ndtr(a) - special.ndtr(-b))
        log_mass = np.where(a < 0, central, np.log(mass) - a * a / 2 - _LOG_ROOT_2PI)
        at_a, at_b = 1 / mass, drop / mass
        mean, growth = at_a - at_b, b * at_b - a * at_a
        variance, unevenness = 1 - growth - mean**2, width * (1 + middle)
        if (far := a > _FAR).any():  # the law is exponential
            span = np.minimum(width, 700 / a)
            variance = np.where(far, 1 / a**2 - (span / (2 * np.sinh(a * span / 2))) ** 2, variance)
        variance = np.where(unevenness < _NEARLY_EVEN, width**2 / 12, variance)
        if (narrow := unevenness < _NARROW).any():  # the law is uniform
            flat = np.log(width) - middle**2 / 2 - _LOG_ROOT_2PI + width**2 * (middle**2 - 1) / 24
            log_mass = np.where(narrow, flat, log_mass)
            mean = np.where(narrow, middle * (1 - width**2 / 12), mean)
            growth = np.where(narrow, 1 - middle**2, growth)
    variance = np.minimum(np.maximum(variance, 1e-300), 1)
    return Truncated(log_mass, np.where(turned, -mean, mean), variance, growth)
