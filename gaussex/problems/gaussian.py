"""The Gaussian part of a model: on finitely many points, or on a continuous domain."""

import hashlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from gaussex.domains.region import Region
from gaussex.domains.sites import Sites
from gaussex.inputs.arrays import as_number, is_missing
from gaussex.inputs.types import Array, Foreign, PerPoint
from gaussex.kernels.covariance import Covariance
from gaussex.sources.accuracy import Accuracy
from gaussex.sources.base import Source
from gaussex.sources.choice import LazyMatrix, choose_source
from gaussex.sources.dense import reciprocal, standard_deviations

# Beyond these, one factorisation or block on a lattice of our own choosing outlasts a whole call.
_MOST_DENSE, _MOST_CELLS = 7000, 4e6
PROBED = 1500  # points of a continuous domain at which the tails are looked at
_PAIRS_AT_ONCE = 192  # a kernel gives whole matrices: this balances their waste against its calls

_MOST_KEPT, _MOST_KEPT_ENTRIES = 16, 2e7  # sources of recent lattices, which trade memory for time


class FiniteGaussian(ABC):
    """X = mean + sd W, with W from the source. A point whose mean is NaN never exceeds."""

    if TYPE_CHECKING:  # a subclass may hold each of these, or compute it

        @property
        def source(self) -> Source: ...
        @property
        def sites(self) -> Sites: ...
        @property
        def mean(self) -> Array: ...
        @property
        def sd(self) -> Array: ...

    @abstractmethod
    def standardised(self) -> "FiniteGaussian": ...

    def distinct(self) -> tuple[Array, Array, float]:
        """Means and sds, and the number of points that each stands for."""
        return self.mean, self.sd, 1.0

    @property
    def centre(self) -> Array:
        """The mean as users see it: NaN only at the points that they asked to omit."""
        omitted = False if self.sites.omitted is None else self.sites.omitted
        return np.where(np.isnan(self.mean) & np.logical_not(omitted), 0, self.mean)


@dataclass(frozen=True)
class ListedGaussian(FiniteGaussian):
    source: Source
    sites: Sites
    mean: Array
    sd: Array

    def standardised(self) -> "ListedGaussian":
        return ListedGaussian(self.source, self.sites, *standard(self.sd))


def standard(sd: Array) -> tuple[Array, Array]:
    """The mean and sd after standardising, which a point of zero variance takes no part in."""
    return np.where(sd > 0, 0, np.nan), np.sign(sd)


def kernel_sd(kernel: Covariance, points: Array) -> Array:
    variances = kernel.diagonal(points)
    sd = standard_deviations(variances, "kernel")
    # A posterior's variance at a data point is a rounding error, and so are its correlations.
    return np.where(kernel.opaque & (variances <= 1e-12 * variances.max()), 0, sd)


def read_sd(sites: Sites, sd: PerPoint) -> Array:
    values = sites.read(sd, "sd")
    if values.min() < 0:
        raise ValueError(f"sd must not be negative; it reaches {values.min():g}")
    return values


def _between(kernel: Covariance, points: Array, rows: Array, columns: Array) -> Array:
    s = points[rows]
    return kernel.matrix(s, s if columns is rows else points[columns])


def _at_lags(kernel: Covariance, spacing: Array | None, variance: float, lags: Array) -> Array:
    return kernel.at_lags(lags * spacing) / variance


def matrix_on(kernel: Covariance, sites: Sites, sd: Array | None = None) -> LazyMatrix:
    """sd is the kernel's own, if that is at hand."""
    sd = kernel_sd(kernel, sites.points) if sd is None else sd
    rough = kernel.smoothness is not None and kernel.smoothness < 2
    cov = LazyMatrix(partial(_between, kernel, sites.points), sites.points, sd, rough)
    if kernel.stationary and sites.mask is not None and sd[0] > 0:
        cov.mask, cov.lags = sites.mask, partial(_at_lags, kernel, sites.spacing, sd[0] ** 2)
    return cov


def as_function(
    value: Foreign, name: str, finite: bool = True
) -> float | Callable[[Array], ArrayLike]:
    """Check a quantity on a continuous domain, where there are no points to list."""
    if callable(value):
        return value
    if np.ndim(value):
        raise ValueError(
            f"{name} must be a number or a callable on a continuous domain; for an array of "
            "values, use Points or a Grid"
        )
    infinite = not finite and not is_missing(value) and value in (math.inf, -math.inf)
    return float(value) if infinite else as_number(value, name)


@dataclass(frozen=True)
class ContinuousGaussian:
    """X(t) = mean(t) + sd(t) g(t). The sources of the latest lattices are kept."""

    kernel: Covariance
    domain: Region
    mean: PerPoint
    sd: PerPoint
    standard: bool = False  # whether X is centred and divided by its standard deviation
    matrices: dict[bytes, LazyMatrix] = field(default_factory=dict, compare=False)

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"matrices": {}}

    def standardised(self) -> "ContinuousGaussian":
        return replace(self, standard=True)

    def marginals(self, sites: Sites) -> tuple[Array, Array]:
        """The mean and the standard deviation of X."""
        sd = read_sd(sites, self.sd) * kernel_sd(self.kernel, sites.points)
        return standard(sd) if self.standard else (sites.read(self.mean, "mean"), sd)

    def distinct(self) -> tuple[Array, Array, float]:
        """As `FiniteGaussian` has it, at an even spread of points."""
        return *self.marginals(self.domain.spread(PROBED)), 1.0

    def increments(self, points: Array, first: Array, second: Array) -> Array:
        """Var(W(s) - W(t)) for pairs of points, given by indices. Pairs nearby should be alike."""
        first, second = np.broadcast_arrays(first, second)
        pairs = np.column_stack([first.ravel(), second.ravel()])
        if self.kernel.stationary:
            lags = points[pairs[:, 0]] - points[pairs[:, 1]]
            r = self.kernel.at_lags(lags) / max(self.kernel.diagonal(points[:1])[0], 1e-300)
        else:
            r = np.empty(len(pairs))
            for k in range(0, len(pairs), _PAIRS_AT_ONCE):
                used, where = np.unique(pairs[k : k + _PAIRS_AT_ONCE], return_inverse=True)
                matrix, (i, j) = self.correlations(points[used]), where.reshape(-1, 2).T
                constant = matrix.diagonal() < 0.5
                r[k : k + len(i)] = np.where(constant[i] | constant[j], 1, matrix[i, j])
        return np.maximum(2 - 2 * r, 0).reshape(first.shape)

    def correlations(self, points: Array, others: Array | None = None) -> Array:
        if others is not None:
            sd = [reciprocal(kernel_sd(self.kernel, part)) for part in (points, others)]
            return self.kernel.matrix(points, others) * sd[0][:, None] * sd[1]
        matrix = self.kernel.matrix(points, points)
        variances = np.maximum(matrix.diagonal(), 1e-300)
        if self.kernel.stationary:
            return matrix if variances[0] == 1 else matrix / variances[0]
        return np.clip(matrix / np.sqrt(variances) / np.sqrt(variances)[:, None], -1, 1)

    def on(self, sites: Sites, room: float, accuracy: Accuracy | None) -> FiniteGaussian:
        """With so large a share of a minute's work to spend on the source and its draws."""
        key, room = (
            hashlib.sha1(sites.points.tobytes(), usedforsecurity=False).digest(),
            max(room, 0.01),
        )
        cov = self.matrices.pop(key, None) or matrix_on(self.kernel, sites)
        source = choose_source(cov, _MOST_DENSE * room**0.4, _MOST_CELLS * room, accuracy)
        held = cov.entries
        for count, (old, kept) in enumerate(reversed(self.matrices.copy().items())):
            held += kept.entries
            if held > _MOST_KEPT_ENTRIES or count >= _MOST_KEPT:
                self.matrices.pop(old, None)
        self.matrices[key] = cov
        return ListedGaussian(source, sites, *self.marginals(sites))
