"""How much one point's exceedance changes the chance of another's."""

import functools
from collections.abc import Callable

import numpy as np
from scipy import special

from gaussex.inputs.types import Array

SIZE_POWER = 0.8  # the mean of 1 over a cluster's size falls about as this power of its mean size
_ANGLES = np.pi / 2 * np.sin(np.linspace(-np.pi / 2, np.pi / 2, 1025))  # arcsin r, finest at ±1


def pair_excess(level: float, sides: int) -> Callable[[Array], Array]:
    """|P(j exceeds | i does) - P(j exceeds)| as a function of r, by Plackett's identity."""
    with np.errstate(divide="ignore"):
        slopes = np.exp(-(level**2) / (1 + np.sin(_ANGLES)) - special.log_ndtr(-level)) / (
            2 * np.pi
        )
    parts, middle = (slopes[1:] + slopes[:-1]) / 2 * np.diff(_ANGLES), len(_ANGLES) // 2
    table = np.r_[np.cumsum(parts[middle - 1 :: -1])[::-1], 0, np.cumsum(parts[middle:])]
    table = np.minimum(table + table[::-1] * (sides - 1), 1)
    return functools.partial(_looked_up, table)


def _looked_up(table: Array, r: Array) -> Array:
    return np.interp(np.arcsin(np.clip(r, -1, 1)), _ANGLES, table)
