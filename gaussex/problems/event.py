"""The event that a model exceeds a level, and its standardised form on finitely many points."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from gaussex.core.paths import rescale_block
from gaussex.domains.region import Lattice
from gaussex.domains.sites import Sites
from gaussex.inputs.arrays import as_real, is_number
from gaussex.inputs.types import Alternative, Array, DType, PerPoint
from gaussex.problems.fit_maps import FitMaps
from gaussex.problems.gaussian import (
    ContinuousGaussian,
    FiniteGaussian,
    ListedGaussian,
    as_function,
)
from gaussex.problems.large import LargeGaussian
from gaussex.problems.laws import Law
from gaussex.problems.marginals import Marginals
from gaussex.sources.accuracy import Accuracy

_SIGNS = {"greater": (1.0,), "less": (-1.0,), "two-sided": (1.0, -1.0)}


def as_signs(alternative: Alternative) -> tuple[float, ...]:
    if not isinstance(alternative, str) or alternative not in _SIGNS:
        raise ValueError(
            f"alternative must be 'greater', 'less' or 'two-sided'; got {alternative!r}"
        )
    return _SIGNS[alternative]


# A number; or else an array on finitely many points, and a callable if not.
Level = float | Array | Callable[[Array], ArrayLike]


def _moved(sign: float, shift: float, level: Callable[[Array], ArrayLike], points: Array) -> Array:
    return sign * Sites(points).read(level, "level", finite=False) + shift


def moved(level: Level, sign: float, shift: float) -> Level:
    """sign * level + shift."""
    return (
        functools.partial(_moved, sign, shift, level) if callable(level) else sign * level + shift
    )


class Problem(Marginals):
    """An event on points with a source of draws, which may form nested lattices."""

    def __init__(
        self,
        event: "Event",
        gaussian: FiniteGaussian,
        lattice: Lattice | None = None,
        accuracy: Accuracy | None = None,
    ) -> None:
        super().__init__(
            event.law, event.signs, event.level_on(gaussian.sites), gaussian.mean, gaussian.sd
        )
        self.gaussian, self.source, self.size = gaussian, gaussian.source, len(gaussian.sd)
        self.lattices = 1 if lattice is None else lattice.lattices
        self.depth = np.zeros(self.size, np.int8) if lattice is None else lattice.depth
        self.accuracy = accuracy or Accuracy(level=1.0)
        self.planning_work = 0.0  # that estimators have done on it before any draws

    def __getstate__(self) -> dict[str, object]:
        """Leave the accuracy behind, since it holds the call's budget and workers only draw."""
        return self.__dict__ | {"accuracy": None}

    @functools.cached_property
    def source_bias(self) -> float:
        """The relative error in the probability that the source's own errors can cause."""
        return self.source.bias(self.accuracy._replace(level=self.sharpness))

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
    level: Level | tuple[Level, Level]  # or one for each side: the upper, and minus the lower
    # What one call has made that can serve it at other levels too.
    memo: dict[str, Any] = field(default_factory=dict, compare=False)

    @property
    def levels(self) -> tuple[Level, ...]:
        return self.level if isinstance(self.level, tuple) else (self.level,)

    @property
    def fit_maps(self) -> FitMaps | None:
        """Those of a fit that has no other way to an answer."""
        source = self.gaussian.source if isinstance(self.gaussian, ListedGaussian) else None
        return source if isinstance(source, FitMaps) else None

    def read(self, level: PerPoint, name: str) -> Level:
        """A user's level or bound, checked."""
        if not isinstance(self.gaussian, FiniteGaussian):
            return as_function(level, name, finite=False)
        if is_number(level):
            return float(as_real(level, name, finite=False))
        return self.gaussian.sites.read(level, name, finite=False)

    def at(self, level: PerPoint) -> "Event":
        """The same model and alternative at a user's level."""
        return replace(self, level=self.read(level, "level"))

    def lowered(self, drop: float) -> "Event":
        """With the level made easier to exceed by so much."""
        first, *second = (moved(level, 1, -self.signs[0] * drop) for level in self.levels)
        return replace(self, level=(first, second[0]) if second else first)

    def level_on(self, sites: Sites) -> Array:
        rows = [
            level if isinstance(level, np.ndarray) else sites.read(level, "level", finite=False)
            for level in self.levels
        ]
        return rows[0] if len(rows) == 1 else np.array(rows)

    def marginals(self, sites: Sites) -> Marginals:
        """On some points of a continuous domain."""
        assert isinstance(self.gaussian, ContinuousGaussian)
        return Marginals(
            self.law, self.signs, self.level_on(sites), *self.gaussian.marginals(sites)
        )

    def distinct_marginals(self) -> Marginals:
        """On finitely many points: of each, or of one that stands for all. It needs no source."""
        *rows, mean, sd = np.broadcast_arrays(
            *map(np.asarray, self.levels), *self.gaussian.distinct()[:2]
        )
        return Marginals(
            self.law, self.signs, rows[0] if len(rows) == 1 else np.array(rows), mean, sd
        )

    def log_union(self) -> float:
        """On finitely many points: the expected number that exceed."""
        marginals, (_, sd, repeats) = self.distinct_marginals(), self.gaussian.distinct()
        return marginals.log_union + math.log(repeats * len(sd) / len(marginals.sd))

    def problem(
        self, lattice: Lattice | None = None, room: float = 1.0, accuracy: Accuracy | None = None
    ) -> Problem:
        """With an exact source, unless an accuracy is given."""
        gaussian = self.gaussian
        if lattice is not None and isinstance(gaussian, ContinuousGaussian):
            if accuracy is not None:
                accuracy = accuracy._replace(tails=self.marginals(lattice.sites).relative_tails())
            return Problem(self, gaussian.on(lattice.sites, room, accuracy), lattice, accuracy)
        if isinstance(gaussian, LargeGaussian) and accuracy is not None:
            accuracy = accuracy._replace(tails=self.distinct_marginals().relative_tails())
            return Problem(self, gaussian.within(accuracy), accuracy=accuracy)
        return Problem(self, cast(FiniteGaussian, gaussian))
