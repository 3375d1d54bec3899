"""A user's bounds on every point, and the event that some point leaves them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gaussex.problems.box import Bounded, standardised_box
from gaussex.problems.event import Event, Level, moved
from gaussex.problems.gaussian import FiniteGaussian

LOG_LIKELY = -0.7  # the log of a union bound on leaving, below which the complement is the quicker
_MOST_DIRECT = 4000  # points, beyond which a likely box is worth a try as a complement
LEAST_LIKELY = 0.05  # a chance from which one less an exceedance can reach its tolerance


class Bounds(NamedTuple):
    """Each is a number; or else an array on finitely many points, and a callable if not."""

    lower: Level
    upper: Level


def leaving(event: Event, bounds: Bounds) -> Event:
    """The event that some point is outside."""
    lower, upper = bounds
    if not callable(lower) and np.all(np.equal(lower, -np.inf)):
        return replace(event, signs=(1.0,), level=upper)
    if not callable(upper) and np.all(np.equal(upper, np.inf)):
        return replace(event, signs=(-1.0,), level=lower)
    return replace(event, signs=(1.0, -1.0), level=(upper, moved(lower, -1, 0)))


def as_box(event: Event, bounds: Bounds) -> Bounded | None:
    assert isinstance(event.gaussian, FiniteGaussian)
    lower, upper = (event.gaussian.sites.read(edge, "bound", finite=False) for edge in bounds)
    return standardised_box(event.gaussian, event.law, lower, upper)


def is_likely(event: Event) -> bool:
    """Whether the tails alone show that a finite model seldom leaves."""
    return event.log_union() < LOG_LIKELY


def is_large(outside: Event) -> bool:
    """Whether so many points have a bound that a chain of them would be slow."""
    bound = np.isfinite(outside.distinct_marginals().limits).any(axis=0)
    _, sd, repeats = outside.gaussian.distinct()
    return bool(bound.mean() * repeats * len(sd) > _MOST_DIRECT)
