"""The expected Euler characteristic of an excursion set: formula (1.4) of the paper."""

import math

import numpy as np
from scipy import special

from gaussex.continuum.profile import FieldProfile
from gaussex.inputs.types import Array
from gaussex.problems.laws import Normal


class NotApplicable(ValueError):
    def __init__(self, reason: str) -> None:
        super().__init__(f"the Euler characteristic formula does not apply to model: {reason}")


def _slope_variance(profile: FieldProfile, point: Array, direction: Array) -> float:
    """Var of the derivative along a direction, from two differences and Richardson's step."""
    steps = profile.domain.extent.max() * 0.5 ** np.arange(36, 3, -1)
    points = np.vstack([point, profile.domain.project(point + steps[:, None] * direction)])
    increments = 2 - 2 * profile.field.correlations(points)[0, 1:]
    k = min(int(np.searchsorted(np.maximum.accumulate(increments), 1e-6)), len(steps) - 2)
    near, far = increments[k : k + 2] / steps[k : k + 2] ** 2
    return float(near + (near - far) / (4 ** (profile.smoothness - 1) - 1))


def _metric(profile: FieldProfile, point: Array) -> Array:
    tangents = profile.domain.tangents(point)
    metric = np.diag([_slope_variance(profile, point, tangent) for tangent in tangents])
    sd = np.sqrt(np.maximum(metric.diagonal(), 1e-300))
    for i, j in zip(*np.triu_indices(len(tangents), 1)):
        direction = (tangents[i] * sd[j] + tangents[j] * sd[i]) / math.hypot(sd[i], sd[j])
        both = _slope_variance(profile, point, direction) * (sd[i] ** 2 + sd[j] ** 2)
        metric[i, j] = metric[j, i] = both / (2 * sd[i] * sd[j]) - sd[i] * sd[j]
    return metric


def euler_characteristic(profile: FieldProfile) -> float:
    """Σ L_k ρ_k(u), with the intrinsic volumes L_k in the metric of the field's derivatives."""
    domain, limits = profile.domain, profile.marginals.limits
    if not isinstance(profile.event.law, Normal):
        raise NotApplicable("it is not Gaussian")
    if not np.isfinite(limits).all() or np.ptp(limits, axis=1).max() > 1e-9 * np.abs(limits).max():
        raise NotApplicable("it is not stationary: its mean or variance, or the level, varies")
    volumes: list[float] | None = [1.0]
    if domain.own_dimension:
        if profile.rough:
            raise NotApplicable(f"it is not smooth: its smoothness is {profile.smoothness:g}")
        spots = np.array([[0.3, 0.7, 0.2, 0.5], [0.6, 0.2, 0.35, 0.8], [0.4, 0.3, 0.8, 0.6]] * 2)
        metrics = [
            _metric(profile, point)
            for point in domain.uniform(spots)[
                : 1 if profile.homogeneous and domain.divisible else None
            ]
        ]
        if np.ptp(metrics, axis=0).max() > 2e-3 * np.abs(metrics).max():
            raise NotApplicable("it is not stationary: its correlation varies over the domain")
        volumes = domain.curvatures(np.mean(metrics, axis=0))
    if volumes is None:
        raise NotApplicable("its domain is not a Box, Ball or Sphere")
    u = np.clip(limits[:, 0], -1e3, 1e3)
    total = volumes[0] * special.ndtr(-u)
    for k, volume in enumerate(volumes[1:]):
        density = special.eval_hermitenorm(k, u) * np.exp(-(u**2) / 2) / (2 * np.pi) ** (k / 2 + 1)
        total += volume * density
    return float(total.sum())
