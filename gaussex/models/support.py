"""The Gaussian part of a model: on finitely many points, or on a continuous domain."""

import hashlib
import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from gaussex.arrays import Array, as_number
from gaussex.models.domain import Domain
from gaussex.models.kernel import Kernel
from gaussex.models.sites import Sites
from gaussex.sources.base import Source
from gaussex.sources.choice import Covariances, choose_source
from gaussex.sources.dense import standard_deviations

# Beyond these, one factorisation or block on a lattice of our own choosing outlasts a whole call.
_MOST_DENSE, _MOST_CELLS = 7000, 4e6
_CONSTANT = "has a point of zero variance, which cannot be standardised"


@dataclass(frozen=True)
class Discrete:
    """X = mean + sd W, with W from the source."""

    source: Source
    sites: Sites
    mean: Array
    sd: Array

    def standardised(self, strict: bool) -> "Discrete":
        if strict and not self.sd.all():
            raise ValueError(f"model {_CONSTANT}")
        return replace(self, mean=np.zeros_like(self.mean), sd=np.sign(self.sd))


def _kernel_sd(kernel: Kernel, points: Array) -> Array:
    variances = kernel._diagonal(points)
    sd = standard_deviations(variances, "kernel")
    # A posterior's variance at a data point is a rounding error, and so are its correlations.
    return np.where(kernel._opaque & (variances <= 1e-12 * variances.max()), 0, sd)


def _read_sd(sites: Sites, sd: Any) -> Array:
    values = sites.read(sd, "sd")
    if values.min() < 0:
        raise ValueError(f"sd must not be negative; it reaches {values.min():g}")
    return values


def _source(
    kernel: Kernel, sites: Sites, sd: Array, most_dense: float, most_cells: float
) -> Source:
    def between(rows: Array, columns: Array) -> Array:
        s = sites.points[rows]
        return kernel._matrix(s, s if columns is rows else sites.points[columns])

    rough = kernel._smoothness is not None and kernel._smoothness < 2
    cov = Covariances(between, sd, rough, kernel._opaque)
    if kernel._stationary and sites.mask is not None and sd[0] > 0:
        cov.mask, cov.lags = (
            sites.mask,
            lambda lags: kernel._at_lags(lags * sites.spacing) / sd[0] ** 2,
        )
    return choose_source(cov, most_dense, most_cells)


def field_on(kernel: Kernel, sites: Sites, mean: Any, sd: Any) -> Discrete:
    means, sds, own = (
        sites.read(mean, "mean"),
        _read_sd(sites, sd),
        _kernel_sd(kernel, sites.points),
    )
    return Discrete(_source(kernel, sites, own, math.inf, math.inf), sites, means, sds * own)


def as_function(value: Any, name: str, finite: bool = True) -> Any:
    """Check a quantity on a continuous domain, where there are no points to list."""
    if callable(value):
        return value
    if np.ndim(value):
        raise ValueError(
            f"{name} must be a number or a callable on a continuous domain; for an array of "
            "values, use Points or a Grid"
        )
    return value if not finite and value in (math.inf, -math.inf) else as_number(value, name)


@dataclass(frozen=True)
class Continuum:
    """X(t) = mean(t) + sd(t) g(t). The sources of the latest lattices are kept."""

    kernel: Kernel
    domain: Domain
    mean: Any
    sd: Any
    standard: bool = False  # whether X is centred and divided by its standard deviation
    strict: bool = False
    sources: dict[bytes, Source] = field(default_factory=dict, compare=False)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"sources": {}}

    def standardised(self, strict: bool) -> "Continuum":
        standard = replace(self, standard=True, strict=strict)
        standard.marginals(self.domain._sites(30))
        return standard

    def marginals(self, sites: Sites) -> tuple[Array, Array]:
        """The mean and the standard deviation of X."""
        sd = _read_sd(sites, self.sd) * _kernel_sd(self.kernel, sites.points)
        if self.strict and not sd.all():
            raise ValueError(f"model {_CONSTANT}")
        return (
            (np.zeros_like(sd), np.sign(sd))
            if self.standard
            else (sites.read(self.mean, "mean"), sd)
        )

    def correlations(self, points: Array) -> Array:
        matrix = self.kernel._matrix(points, points)
        variances = np.maximum(matrix.diagonal(), 1e-300)
        if self.kernel._stationary:
            return matrix if variances[0] == 1 else matrix / variances[0]
        return np.clip(matrix / np.sqrt(variances) / np.sqrt(variances)[:, None], -1, 1)

    def on(self, sites: Sites) -> Discrete:
        key = hashlib.sha1(sites.points.tobytes(), usedforsecurity=False).digest()
        source = self.sources.pop(key, None)
        if source is None:
            own = _kernel_sd(self.kernel, sites.points)
            source = _source(self.kernel, sites, own, _MOST_DENSE, _MOST_CELLS)
        held = source.size * source.rank
        for count, (old, kept) in enumerate(reversed(self.sources.copy().items())):
            held += kept.size * kept.rank
            if held > 2e7 or count >= 16:
                self.sources.pop(old, None)
        self.sources[key] = source
        return Discrete(source, sites, *self.marginals(sites))
