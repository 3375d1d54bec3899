"""What a check receives, and how it judges an answer against a reference."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import stats

USUAL_CONFIDENCE = 0.95
SURE_CONFIDENCE = 0.9999
# The quadratures that serve as exact answers are good to about this relative error.
QUADRATURE_ERROR = 2e-5


@dataclass(frozen=True)
class Trial:
    """The random generator of one check on one seed, and the tolerance that it is to ask for."""

    rng: np.random.Generator
    rtol: float
    max_n: int | None = None

    def with_max_n(self, max_n):
        return replace(self, max_n=int(max_n))

    def options(self, **others):
        """Return the keywords of one call: the tolerance, a new seed and one thread."""
        seed = int(self.rng.integers(2**31))
        options = {"rtol": self.rtol, "rng": seed, "workers": 1}
        if self.max_n is not None:
            options["max_n"] = self.max_n
        return options | others


class Reference(NamedTuple):
    """A true value, with its standard error if it was itself found by sampling."""

    value: float
    standard_error: float = 0.0


class Verdict(NamedTuple):
    """The comparison of one number with its reference."""

    label: str  # the question, and what was forced
    method: str  # the route, estimator and source that answered
    value: float
    truth: float
    converged: bool
    holds: bool  # whether the 95% interval reaches the truth
    outside: bool  # whether the 99.99% interval fails to reach it


def method_of(estimate):
    """Return the route, the estimator and the source behind an estimate."""
    diagnostics = estimate.diagnostics
    return f"{diagnostics.route or 'direct'}, {diagnostics.method}, {diagnostics.source}"


def _entry(values, index):
    """Return one entry of a vector answer, or a scalar answer as it is."""
    return float(np.ravel(values)[index])


def _reach_toward(estimate, target, confidence, index):
    """Return how far the interval of an estimate extends on the side of a target."""
    value = _entry(estimate.value, index)
    low, high = estimate.confidence_interval(confidence)
    if target < value:
        return value - _entry(low, index)
    return _entry(high, index) - value


def _normal_reach(standard_error, confidence):
    return stats.norm.isf((1 - confidence) / 2) * standard_error


def _verdict(label, method, value, truth, converged, reach):
    """Judge a value by `reach`, which gives the distance allowed at each confidence level."""
    gap = abs(value - truth) - QUADRATURE_ERROR * abs(truth)
    holds = bool(gap <= reach(USUAL_CONFIDENCE))
    outside = not gap <= reach(SURE_CONFIDENCE)  # A NaN counts as outside.
    return Verdict(label, method, value, truth, bool(converged), holds, outside)


def against_reference(label, estimate, reference, index=0):
    """Judge one entry of a gaussex estimate by its own interval and the reference's error."""

    def reach(confidence):
        own = _reach_toward(estimate, reference.value, confidence, index)
        return np.hypot(own, _normal_reach(reference.standard_error, confidence))

    value = _entry(estimate.value, index)
    return _verdict(label, method_of(estimate), value, reference.value, estimate.converged, reach)


def against_estimate(label, first, second, index=0):
    """Judge two independent gaussex estimates that an identity says are of the same number."""
    value = _entry(first.value, index)
    other = _entry(second.value, index)

    def reach(confidence):
        first_reach = _reach_toward(first, other, confidence, index)
        second_reach = _reach_toward(second, value, confidence, index)
        return np.hypot(first_reach, second_reach)

    converged = first.converged and second.converged
    return _verdict(label, method_of(first), value, other, converged, reach)


def within_error(label, method, value, standard_error, reference):
    """Judge a bare number whose error is normal, such as the mean of some paths."""
    combined = np.hypot(standard_error, reference.standard_error)

    def reach(confidence):
        return _normal_reach(combined, confidence)

    return _verdict(label, method, float(value), reference.value, True, reach)


def within_rounding(label, method, value, truth, tolerance=0.0):
    """Judge a number that is not random, and so must equal the truth to an absolute tolerance."""
    agrees = bool(value == truth or abs(value - truth) <= tolerance)
    return Verdict(label, method, float(value), float(truth), True, agrees, not agrees)
