"""The chance of staying within bounds: one less an exceedance if it is likely, or else directly."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gaussex.continuum.profile import FieldProfile
from gaussex.methods.auto import Auto
from gaussex.problems.box import Bounded, standardised_box
from gaussex.problems.event import Event, Level, moved
from gaussex.problems.gaussian import FiniteGaussian
from gaussex.runner.run import Run
from gaussex.solvers.answer import Answer
from gaussex.solvers.boxes import box_answer
from gaussex.sources.dense import require_dense

_LIKELY = -0.7  # the log of a union bound on leaving, below which the complement is the quicker
_MOST_DIRECT = 4000  # points, beyond which a likely box is worth a try as a complement
_LOOSE = 0.05  # the rtol of that try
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


def _other(log_w: float) -> float:
    """log(1 - w)."""
    if log_w >= 0:
        return -math.inf
    return math.log1p(-math.exp(log_w)) if log_w < -1 else math.log(-math.expm1(log_w))


def complement(answer: Answer) -> Answer:
    """From log w to log(1 - w)."""
    value, (low, high) = _other(min(answer.value, -1e-300)), answer.span()
    odds = math.exp(min(answer.value - value, 700))
    bias = -answer.bias * odds
    reach = max(_other(low) - value + min(bias, 0), value - max(bias, 0) - _other(high), 0)
    biases = {cause: size * odds for cause, size in answer.diagnostics.biases.items()}
    bounds = _other(answer.bounds[1]), _other(answer.bounds[0])
    diagnostics = replace(
        answer.diagnostics,
        biases=biases,
        log_marginal_bound=bounds[0],
        log_union_bound=bounds[1],
        lattice=None,
        euler_characteristic=None,
    )
    return replace(
        answer,
        value=value,
        error=answer.error * odds,
        bias=bias,
        bias_bound=min(reach, 700),
        bounds=bounds,
        diagnostics=diagnostics,
    )


def as_box(event: Event, bounds: Bounds) -> Bounded | None:
    assert isinstance(event.gaussian, FiniteGaussian)
    lower, upper = (event.gaussian.sites.read(edge, "bound", finite=False) for edge in bounds)
    return standardised_box(event.gaussian, event.law, lower, upper)


def is_likely(event: Event) -> bool:
    """Whether the tails alone show that a finite model seldom leaves."""
    return event.log_union() < _LIKELY


def find_within(event: Event, bounds: Bounds, run: Run) -> Answer:
    outside, gaussian = leaving(event, bounds), event.gaussian
    finite = isinstance(gaussian, FiniteGaussian)
    if finite and is_likely(outside):
        return complement(Auto().answers([outside], None, run)[0])
    if not isinstance(gaussian, FiniteGaussian) or is_large(outside):
        w = math.exp(Auto().answers([outside], None, run.aside(_LOOSE, key=7))[0].value)
        if 1 - w >= LEAST_LIKELY:
            closer = run.but(rtol=run.rtol * min(0.85 * (1 - w) / max(w, 1e-300), 1))
            return complement(Auto().answers([outside], None, closer)[0])
    if isinstance(gaussian, FiniteGaussian):
        box = as_box(event, bounds)
        if box is not None:
            require_dense(len(box.points), "These bounds are unlikely to hold, and the model")
        return box_answer(box, gaussian.source, run)
    profile = FieldProfile(outside)
    if profile.marginals.log_marginal == 0 and (profile.marginals.limits == -np.inf).any():
        return complement(Auto().answers([outside], None, run)[0])
    raise ValueError(
        f"model stays within lower and upper with a chance under {LEAST_LIKELY:g}. On a continuous "
        "domain that rests on the path between any two points, and no lattice's bias could be "
        "measured. Use a Grid or Points."
    )


def is_large(outside: Event) -> bool:
    """Whether so many points have a bound that a chain of them would be slow."""
    bound = np.isfinite(outside.distinct_marginals().limits).any(axis=0)
    _, sd, repeats = outside.gaussian.distinct()
    return bool(bound.mean() * repeats * len(sd) > _MOST_DIRECT)
