"""The points' chances to exceed, one at a time."""

import functools

import numpy as np
from scipy import special

from gaussex.inputs.arrays import log_sum_exp
from gaussex.inputs.types import Array
from gaussex.problems.laws import Law, Normal

TOO_FAR = -5e9  # a log tail so far out that rounding the level changes it visibly
_LOPSIDED = 3.0  # times the likeliest point's sd: beyond it, picks by the tail alone serve badly
_NO_MATTER = -14.0  # the log of a share of the overshoot that no tolerance could show


class Marginals:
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

    def lowered(self, drop: float) -> "Marginals":
        """The same with the level made easier to exceed by so much, in the user's units."""
        if not drop:
            return self
        levels = self.levels - drop
        if len(self.signs) == 2:  # below zero the two sides would overlap
            levels = np.maximum(levels, 0)
        return Marginals(self.law, tuple(self.signs), self.signs[0] * levels, self.mean, self.sd)

    @functools.cached_property
    def likeliest(self) -> tuple[int, int]:
        """The side and point with the largest tail."""
        return divmod(int(self.log_tails.argmax()), self.limits.shape[1])

    @property
    def level(self) -> float:
        """The standardised level at the likeliest point."""
        return float(self.limits[self.likeliest])

    @property
    def normal_score(self) -> float:
        """The Gaussian level with the same tail."""
        if isinstance(self.law, Normal):
            return self.level
        return -float(special.ndtri_exp(self.log_tails.max()))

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

    def relative_tails(self) -> Array | None:
        """Return the tails over the largest, or None if they are all alike or all nothing."""
        if len(self.log_points) == 1 or self.log_marginal == -np.inf:
            return None
        return np.exp(self.log_points - self.log_marginal)

    def relative(self, by_sd: bool) -> Array:
        """The tails over the largest; or if by_sd, the same of the mean excesses if more."""
        relative = np.exp(self.log_points - self.log_marginal)
        if by_sd and self.log_excess.max() > -np.inf:
            relative = np.maximum(relative, np.exp(self.log_excess - self.log_excess.max()))
        return relative

    def matters(self, share: float, by_sd: bool = False) -> tuple[Array, float]:
        """Leave out points whose relative tails sum to at most a share; return that sum."""
        relative = self.relative(by_sd)
        if relative.min() > share:
            return np.ones(len(relative), bool), 0.0
        ordered = np.sort(relative)
        kept = relative >= ordered[np.searchsorted(np.cumsum(ordered), share, side="right")]
        return kept, float(relative[~kept].sum())
