"""The event that a model exceeds a level, and its standardised form on finitely many points."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from gaussex.core.paths import rescale_block
from gaussex.domains.region import Lattice
from gaussex.domains.sites import Sites
from gaussex.inputs.arrays import as_real, is_number
from gaussex.inputs.types import Alternative, Array, DType, PerPoint
from gaussex.problems.gaussian import ContinuousGaussian, FiniteGaussian, as_function
from gaussex.problems.laws import Law
from gaussex.problems.marginals import Marginals

_SIGNS = {"greater": (1.0,), "less": (-1.0,), "two-sided": (1.0, -1.0)}


def as_signs(alternative: Alternative) -> tuple[float, ...]:
    if not isinstance(alternative, str) or alternative not in _SIGNS:
        raise ValueError(
            f"alternative must be 'greater', 'less' or 'two-sided'; got {alternative!r}"
        )
    return _SIGNS[alternative]


class Problem(Marginals):
    """An event on points with a source of draws, which may form nested lattices."""

    def __init__(
        self, event: "Event", gaussian: FiniteGaussian, lattice: Lattice | None = None
    ) -> None:
        super().__init__(
            event.law, event.signs, event.level_on(gaussian.sites), gaussian.mean, gaussian.sd
        )
        self.gaussian, self.source, self.size = gaussian, gaussian.source, len(gaussian.sd)
        self.memo = event.memo
        self.lattices = 1 if lattice is None else lattice.lattices
        self.depth = np.zeros(self.size, np.int8) if lattice is None else lattice.depth

    @property
    def symmetric(self) -> bool:
        """Whether -W exceeds exactly when W does, so that one side's tilts speak for both."""
        return len(self.signs) == 2 and self.law.symmetric and np.array_equal(*self.limits)

    def lattice_limits(self, dtype: DType) -> Array:
        """(lattices, sides, M), infinite off each lattice."""
        on = self.depth <= np.arange(self.lattices)[:, None, None]
        return cast_limits(np.where(on, self.limits, np.inf), dtype)

    def values(self, paths: Array, out: Array | None = None) -> Array:
        """Standardised paths in the user's units."""
        values = np.empty(paths.shape) if out is None else out
        rescale_block(paths, self.gaussian.centre, self.gaussian.sd, values)
        return values


def cast_limits(limits: Array, dtype: DType) -> Array:
    with np.errstate(over="ignore"):
        return limits.astype(dtype)


@dataclass(frozen=True)
class Event:
    gaussian: FiniteGaussian | ContinuousGaussian
    law: Law
    signs: tuple[float, ...]
    level: PerPoint  # a number; or else an array on finitely many points, and a callable if not
    # What the draws of one call have shown that does not depend on the level.
    memo: dict[object, Array] = field(default_factory=dict, compare=False)

    def at(self, level: PerPoint) -> "Event":
        """The same model and alternative at a user's level."""
        if isinstance(self.gaussian, FiniteGaussian):
            if is_number(level):
                return replace(self, level=float(as_real(level, "level", finite=False)))
            return replace(self, level=self.gaussian.sites.read(level, "level", finite=False))
        return replace(self, level=as_function(level, "level", finite=False))

    def lowered(self, drop: float) -> "Event":
        """With the level made easier to exceed by so much."""
        shift = self.signs[0] * drop
        if not callable(self.level):
            return replace(self, level=np.asarray(self.level)[()] - shift)
        return self.at(lambda points: self.level_on(Sites(points)) - shift)

    def level_on(self, sites: Sites) -> Array:
        if isinstance(self.level, np.ndarray):
            return self.level
        return sites.read(self.level, "level", finite=False)

    def marginals(self, sites: Sites) -> Marginals:
        """On some points of a continuous domain."""
        assert isinstance(self.gaussian, ContinuousGaussian)
        return Marginals(
            self.law, self.signs, self.level_on(sites), *self.gaussian.marginals(sites)
        )

    def distinct_marginals(self) -> Marginals:
        """On finitely many points: of each, or of one that stands for all. It needs no source."""
        parts = np.broadcast_arrays(np.asarray(self.level), *self.gaussian.distinct()[:2])
        return Marginals(self.law, self.signs, *parts)

    def log_union(self) -> float:
        """On finitely many points: the expected number that exceed."""
        marginals, (_, sd, repeats) = self.distinct_marginals(), self.gaussian.distinct()
        return marginals.log_union + math.log(repeats * len(sd) / len(marginals.sd))

    def problem(self, lattice: Lattice | None = None, room: float = 1.0) -> Problem:
        if isinstance(self.gaussian, FiniteGaussian):
            return Problem(self, self.gaussian)
        assert lattice is not None
        return Problem(self, self.gaussian.on(lattice.sites, room), lattice)
