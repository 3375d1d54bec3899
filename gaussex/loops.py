"""The paper's compiled loops, callable from Python and from your own ``numba.njit`` functions."""

from gaussex.core.paths import count, ratio, tilt

__all__ = ["count", "ratio", "tilt"]
