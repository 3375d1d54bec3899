"""Warnings and errors, and the check that comes before a large allocation."""

import contextlib
import functools
import os
import warnings
from pathlib import Path
from sys import _getframe


class AccuracyWarning(UserWarning):
    """An answer missed its tolerance, or rests on a matrix that needed a visible repair.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", gx.AccuracyWarning)  # make a miss an exception
    ...     gx.exceedance(np.eye(3), 4.0).converged
    True
    """


class TooLarge(ValueError, MemoryError):
    """A request that would not fit. Callers may catch it as bad input or as lack of memory."""


def warn(message: str) -> None:
    """Raise an `AccuracyWarning` at the user's line."""
    frame, level = _getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("gaussex."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)


@functools.cache
def memory() -> float:
    """The bytes that one request may take: most of the machine's or the container's memory."""
    sizes = []
    with contextlib.suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(ValueError, OSError):
            sizes.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return 0.75 * min(sizes, default=16e9)


def require_memory(size: float, what: str, instead: str) -> None:
    if size > memory():
        raise TooLarge(
            f"{what} needs {size / 1e9:,.1f} GB of memory, and {memory() / 1e9:,.1f} GB can be "
            f"used here. {instead}"
        )
