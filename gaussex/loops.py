"""Compiled loops, callable from Python and from your own ``numba.njit`` functions."""

from gaussex.core.log_within import log_exceedance, log_within
from gaussex.core.paths import count, ratio, tilt

__all__ = ["count", "log_exceedance", "log_within", "ratio", "tilt"]
