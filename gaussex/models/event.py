"""The event that a model exceeds a level, and its standardised form on finitely many points."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gaussex.arrays import Array, log_sum_exp
from gaussex.core.paths import rescale_block
from gaussex.models.domain import Lattice
from gaussex.models.laws import Law
from gaussex.models.sites import Sites
from gaussex.models.support import Continuum, Discrete, as_function

TOO_FAR = -5e9  # a log tail so far out that rounding the level changes it visibly
_LOPSIDED = 3.0  # times the likeliest point's sd: beyond it, picks by the tail alone serve badly
_NO_MATTER = -14.0  # the log of a share of the overshoot that no tolerance could show
_SIGNS = {"greater": (1.0,), "less": (-1.0,), "two-sided": (1.0, -1.0)}


def as_signs(alternative: Any) -> tuple[float, ...]:
    if not isinstance(alternative, str) or alternative not in _SIGNS:
        raise ValueError(
            f"alternative must be 'greater', 'less' or 'two-sided'; got {alternative!r}"
        )
    return _SIGNS[alternative]


class Margins:
    """Points taken one at a time: X exceeds where ``signs[s] * W[j] > limits[s, j]``.

    In the user's units the same event is ``signs[s] * X[j] > levels[j]``. Two sides may also
    have a row of levels each.
    """

    def __init__(
        self, law: Law, signs: tuple[float, ...], level: Array, mean: Array, sd: Array
    ) -> None:
        self.law, self.signs, self.mean, self.sd = law, np.array(signs), mean, sd
        silent = np.isnan(mean)
        if silent.any():
            level, mean = np.where(silent, signs[0] * np.inf, level), np.nan_to_num(mean)
            self.mean = mean
        self.levels = signs[0] * level
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            gaps = self.levels - self.signs[:, None] * mean
            self.limits = np.where(sd > 0, gaps / sd, np.where(gaps < 0, -np.inf, np.inf))
        if len(signs) == 2 and level.min() < 0:
            upper, lower = np.broadcast_to(level, self.limits.shape)
            self.limits[:, upper < -lower] = [[-np.inf], [np.inf]]  # else the sides would overlap

    @functools.cached_property
    def log_tails(self) -> Array:
        """(sides, M)."""
        return np.array([self._log_tail(*side) for side in zip(self.limits, self.signs)])

    def _log_tail(self, limits: Array, sign: float) -> Array:
        if len(limits) > 100 and limits.min() == limits.max():
            return np.full(len(limits), self.law.log_tail(limits[:1], sign)[0])
        return self.law.log_tail(limits, sign)

    @functools.cached_property
    def log_points(self) -> Array:
        """Each point's chance to exceed on either side."""
        return self.log_tails[0] if len(self.signs) == 1 else np.logaddexp(*self.log_tails)

    @functools.cached_property
    def log_union(self) -> float:
        """The expected number of exceedances."""
        return log_sum_exp(self.log_points)

    @functools.cached_property
    def log_marginal(self) -> float:
        return min(float(self.log_points.max()), 0.0)

    @property
    def certain(self) -> bool:
        return self.log_marginal > -1e-15

    def lowered(self, drop: float) -> "Margins":
        """The same with the level made easier to exceed by so much, in the user's units."""
        if not drop:
            return self
        levels = self.levels - drop
        if len(self.signs) == 2:  # below zero the two sides would overlap
            levels = np.maximum(levels, 0)
        return Margins(self.law, tuple(self.signs), self.signs[0] * levels, self.mean, self.sd)

    @functools.cached_property
    def likeliest(self) -> tuple[int, int]:
        """The side and point with the largest tail."""
        return divmod(int(self.log_tails.argmax()), self.limits.shape[1])

    @property
    def level(self) -> float:
        """The standardised level at the likeliest point."""
        return float(self.limits[self.likeliest])

    @functools.cached_property
    def sharpness(self) -> float:
        level = np.clip([self.level], -1e100, 1e100)
        return max(float(self.law.sharpness(level, self.signs[self.likeliest[0]])[0]), 1.0)

    @functools.cached_property
    def log_excess(self) -> Array:
        """About each point's mean excess over its level, in the user's units."""
        level = np.clip(self.limits.min(axis=0), -1e100, 1e100)
        with np.errstate(divide="ignore"):
            return self.log_points + np.log(self.sd / np.maximum(level, 1))

    @functools.cached_property
    def lopsided(self) -> Array:
        """The points that matter far more to the overshoot than to the probability."""
        gain = self.log_excess - max(self.log_excess.max(), -1e300)
        return (gain > _NO_MATTER) & (self.sd > _LOPSIDED * self.sd[self.likeliest[1]])

    def matters(self, share: float, by_sd: bool = False) -> tuple[Array, float]:
        """Leave out points whose tails sum to at most a share of the largest; return that sum.

        If by_sd, the same must hold of their mean excesses.
        """
        relative = np.exp(self.log_points - self.log_marginal)
        if by_sd and self.log_excess.max() > -np.inf:
            relative = np.maximum(relative, np.exp(self.log_excess - self.log_excess.max()))
        if relative.min() > share:
            return np.ones(len(relative), bool), 0.0
        ordered = np.sort(relative)
        kept = relative >= ordered[np.searchsorted(np.cumsum(ordered), share, side="right")]
        return kept, float(relative[~kept].sum())


class Problem(Margins):
    """An event on points with a source of draws, which may form nested lattices."""

    def __init__(self, event: "Event", support: Discrete, lattice: Lattice | None = None) -> None:
        super().__init__(
            event.law, event.signs, event.level_on(support.sites), support.mean, support.sd
        )
        self.support, self.source, self.size = support, support.source, len(support.sd)
        self.lattices = 1 if lattice is None else lattice.lattices
        self.depth = np.zeros(self.size, np.int8) if lattice is None else lattice.depth

    @property
    def symmetric(self) -> bool:
        """Whether -W exceeds exactly when W does, so that one side's tilts speak for both."""
        return len(self.signs) == 2 and self.law.symmetric and np.array_equal(*self.limits)

    def lattice_limits(self, dtype: Any) -> Array:
        """(lattices, sides, M), infinite off each lattice."""
        on = self.depth <= np.arange(self.lattices)[:, None, None]
        return cast_limits(np.where(on, self.limits, np.inf), dtype)

    def values(self, paths: Array, out: Array | None = None) -> Array:
        """Standardised paths in the user's units."""
        values = np.empty(paths.shape) if out is None else out
        rescale_block(paths, self.support.centre, self.support.sd, values)
        return values


def cast_limits(limits: Array, dtype: Any) -> Array:
    with np.errstate(over="ignore"):
        return limits.astype(dtype)


@dataclass(frozen=True)
class Event:
    support: Discrete | Continuum
    law: Law
    signs: tuple[float, ...]
    level: Any  # an array on finitely many points, else a number or a callable

    def at(self, level: Any) -> "Event":
        """The same model and alternative at a user's level."""
        if isinstance(self.support, Discrete):
            return replace(self, level=self.support.sites.read(level, "level", finite=False))
        return replace(self, level=as_function(level, "level", finite=False))

    def lowered(self, drop: float) -> "Event":
        """On a continuous domain, with the level made easier to exceed by so much."""
        shift = self.signs[0] * drop
        return self.at(lambda points: self.level_on(Sites(points)) - shift)

    def level_on(self, sites: Sites) -> Array:
        if isinstance(self.support, Discrete):
            return self.level
        return sites.read(self.level, "level", finite=False)

    def margins(self, sites: Sites) -> Margins:
        """On some points of a continuous domain."""
        assert isinstance(self.support, Continuum)
        return Margins(self.law, self.signs, self.level_on(sites), *self.support.marginals(sites))

    def problem(self, lattice: Lattice | None = None, room: float = 1.0) -> Problem:
        if isinstance(self.support, Discrete):
            return Problem(self, self.support)
        assert lattice is not None
        return Problem(self, self.support.on(lattice.sites, room), lattice)
