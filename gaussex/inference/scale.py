"""Coordinates in which a tail curve is nearly a straight line.

With p_j the points' tails, x = log Σ -log(1 - p_j) and y = log(-log(1 - w)). Independent points
have y = x, and in general y - x changes slowly with the level. Levels here are signed so that
the tail falls as they rise.
"""

import math
from collections.abc import Callable

import numpy as np

from gaussex.inputs.types import Array, Values
from gaussex.problems.event import Event
from gaussex.problems.gaussian import FiniteGaussian
from gaussex.problems.tails import cloglog, from_cloglog


def _merged(
    pairs: Array, counts: Array, signs: tuple[float, ...], most: int
) -> tuple[Array, Array]:
    """About `most` laws, as mean + i sd: those that lead at some level, and averages of the rest.

    An average's tail lies between those of its members, so the largest is still a lower bound.
    """
    scores = np.sinh(np.linspace(-2, 8, 30))
    leaders = [(sign * pairs.real + z * pairs.imag).argmax() for sign in signs for z in scores]
    spots = np.array([np.log(pairs.imag), np.arcsinh((pairs.real - pairs.real[0]) / pairs.imag)])
    step = 1e-3
    while True:
        cells = np.round(spots / step)
        keys = cells[0] + 1j * cells[1]
        keys[leaders] = np.array(leaders) + 0.5j
        groups = np.unique(keys, return_inverse=True)[1]
        if groups.max() < most:
            total = np.bincount(groups, counts)
            mean, sd = (np.bincount(groups, counts * x) / total for x in (pairs.real, pairs.imag))
            return mean + 1j * sd, total
        step *= max(math.sqrt(groups.max() / most), 1.3)


class MarginalScale:
    """A model's distinct marginal laws, or at most about `most` that stand for them."""

    def __init__(self, event: Event, most: float = math.inf) -> None:
        self.law, self.signs, gaussian = event.law, event.signs, event.gaussian
        self.finite = isinstance(gaussian, FiniteGaussian)
        mean, sd, repeats = gaussian.distinct()
        # Below the floor a constant point exceeds, or both sides do.
        edges = [np.fmax.reduce(sign * mean[sd == 0], initial=-math.inf) for sign in self.signs]
        self.floor = float(max(*edges, 0 if len(self.signs) == 2 else -math.inf))
        pairs, counts = np.unique(mean[sd > 0] + 1j * sd[sd > 0], return_counts=True)
        self.complete = self.finite and len(pairs) <= most
        if len(pairs) > most:
            pairs, counts = _merged(pairs, counts, self.signs, int(most))
        self.mean, self.sd, self.log_counts = pairs.real, pairs.imag, np.log(counts * repeats)

    def log_points(self, levels: Values) -> Array:
        """(..., laws)."""
        levels = np.asarray(levels)[..., None]
        with np.errstate(over="ignore"):
            sides = [self.law.log_tail((levels - s * self.mean) / self.sd, s) for s in self.signs]
        return sides[0] if len(sides) == 1 else np.minimum(np.logaddexp(*sides), 0)

    def total(self, logs: Array) -> Values:
        return np.logaddexp.reduce(logs + self.log_counts, axis=-1)

    def x(self, level: Values) -> Values:
        return self.total(cloglog(self.log_points(level)))

    def pointwise(self, log_p: float) -> float:
        """The level at which the largest one-sided tail is p."""
        with np.errstate(over="ignore"):
            sides = [
                s * self.mean + self.sd * self.law.inverse(np.array([log_p]), s) for s in self.signs
            ]
        return float(np.max(sides))

    def level(self, falling: Callable[[float], Values], target: float) -> float:
        """Where a function that lies between the log of the largest tail and x meets a target."""
        from scipy.optimize import brentq

        count = float(np.logaddexp.reduce(self.log_counts)) + math.log(len(self.signs))
        low = self.pointwise(min(target, -1e-12)) if target < -1 else self.pointwise(-1e-12)
        high = self.pointwise(float(from_cloglog(np.asarray(min(target, 0) - count - 1))))
        low = max(low, 0) if len(self.signs) == 2 else low
        if not abs(low) + abs(high) < 1e299:
            raise ValueError("alpha is too small: the level lies beyond the range of floats")
        if falling(high) >= target or falling(low) <= target:
            return high if falling(high) >= target else low
        unit = max(min(high - low, float(self.sd.min())) * 1e-13, 1e-300)
        if len(self.signs) == 1 and not self.law.symmetric:
            unit = 1e-300  # a χ² tail changes on every scale near zero
        return float(
            brentq(lambda b: max(falling(b), -1e300) - target, low, high, xtol=unit, maxiter=2000)
        )
