"""What estimators share."""

import math
from abc import abstractmethod

import numpy as np

from gaussex.core import costs
from gaussex.core.block import Block
from gaussex.core.paths import count_block
from gaussex.estimators.unseen import (
    RareEvent,
    Unseen,
)
from gaussex.inputs.types import Array, DType, Values
from gaussex.problems.event import Problem
from gaussex.problems.functionals import Functional, Overshoot
from gaussex.problems.laws import Normal
from gaussex.problems.marginals import Marginals
from gaussex.results.diagnostics import Diagnostics
from gaussex.runner.tally import BlockEstimator, block_size

_ROUNDING_SHARE = 5  # float32 is used if its rounding is so many times below the precision

# The expected number of clusters from which a draw's own outcome is worth finding, as a control.
WORTH_CONTROL = 0.004


def rounding(dtype: DType, marginals: Marginals) -> float:
    """A bound on the relative error that arithmetic in a type adds to a tail, about u² ε."""
    return (9e-8 if dtype == np.float32 else 1e-13) * (8 - 2 * marginals.log_marginal)


def working_type(problem: Marginals, functional: Functional | None, precision: float) -> DType:
    """float32, unless that could show at the precision, or to a user's function."""
    plain = isinstance(problem.law, Normal) and isinstance(functional, Overshoot | None)
    small = rounding(np.float32, problem) < precision / _ROUNDING_SHARE
    return np.float32 if plain and small else np.float64


def describe(problem: Problem, method: str) -> Diagnostics:
    source = problem.source
    return Diagnostics(
        method, source.name, source.size, source.rank, problem.log_marginal, problem.log_union,
        repair=source.repair,
    )  # fmt: skip


class Estimator(BlockEstimator):
    """Weights whose mean, times exp(log_scale), is the probability."""

    name: str
    log_scale = 0.0
    log_bounds: tuple[float, float]
    functional: Functional | None
    bias_bound = 0.0  # relative error from rounding, and from points too unlikely to keep
    peak = 1.0  # the most by which its choice of uniforms alone multiplies a weight
    maps_in_draw: Values = 1.0  # where it counts null maps: 1 over the weight of a single one
    likely_variance = 0.0  # of a weight over the mean, where a pilot would be too short to show it
    # Whether a second row of the weights says if each draw exceeds when it is not conditioned.
    has_control = False
    truncation = 0.0  # relative bias from an inexact source or a window

    def unseen(self, log_w: Values) -> list[Unseen]:
        """What the draws may have failed to show. By default, a weight of 1, which is the most."""
        return [RareEvent(1, np.exp(np.minimum(self.log_scale - log_w, 300)))]

    def overshoot_floor(self, n: int, log_value: float, mean: float) -> float:
        """The least standard error to claim for a mean overshoot, in its own units."""
        return 0.0

    @abstractmethod
    def diagnostics(self) -> Diagnostics: ...


class ProblemEstimator(Estimator):
    """An estimator on fixed points."""

    def __init__(self, problem: Problem, functional: Functional | None, dtype: DType) -> None:
        self.problem, self.functional, self.dtype = problem, functional, dtype
        self.source = problem.source
        self.log_bounds = problem.log_marginal, min(problem.log_union, 0.0)
        self.bias_bound = rounding(dtype, problem)
        # A distortion as small as any factorisation leaves is rounding, not truncation.
        if problem.source.distortion > 1e-11 or not problem.source.exact_columns:
            self.truncation = problem.source_bias
        else:
            self.bias_bound += problem.source_bias

    def diagnostics(self) -> Diagnostics:
        return describe(self.problem, self.name)

    def _moments(self, paths: Array, weights: Array, lattice: int) -> Array:
        """The weights times the functional (parts, n), which sees only paths that exceed."""
        assert self.functional is not None
        problem, moments = self.problem, np.zeros((self.functional.parts, len(paths)))
        hit, points, levels = weights > 0, problem.gaussian.sites.points, problem.levels
        if hit.any():
            values = problem.values(paths if hit.all() else paths[hit])
            if lattice < problem.lattices - 1:
                on = problem.depth <= lattice
                values, points, levels = values.compress(on, axis=1), points[on], levels[on]
            moments[:, hit] = weights[hit] * self.functional(values, points, levels, problem.signs)
        return moments


class PathEstimator(ProblemEstimator):
    """An estimator that makes each whole path, and gives it one weight."""

    always_exceeds = False
    tames_tails = False  # whether a power tail leaves its weighted overshoot bounded

    def __init__(self, problem: Problem, functional: Functional | None, dtype: DType) -> None:
        super().__init__(problem, functional, dtype)
        self.limits = problem.lattice_limits(dtype)
        source, copies = problem.source, problem.law.copies
        passes = costs.COUNT_POINT * problem.limits.size
        passes += costs.FUNCTIONAL_POINT * problem.size if functional else 0
        self.cost = copies * (source.cost + costs.PATH_POINT * problem.size)
        self.cost = self.cost + problem.lattices * passes + costs.PATH
        self.cost *= 1 if dtype == np.float32 else 2
        self.footprint = source.footprint + 2 * problem.size
        for _ in range(2 * (copies > 1)):  # a dearer draw makes a smaller block, and so on
            self.cost += (copies - 1) * costs.COPY / 2 / block_size([self])

    @abstractmethod
    def weighted_paths(self, block: Block) -> tuple[Array, Array]:
        """Standardised paths (n, M), and their likelihood ratios (n,) over exp(log_scale)."""

    def overshoot_floor(self, n: int, log_value: float, mean: float) -> float:
        """Rare points with a large sd, and a power tail, each have a spread that draws hide."""
        problem, law, error = self.problem, self.problem.law, 0.0
        if (rare := problem.lopsided).any():
            hits = n * np.exp(problem.log_points[rare] - self.log_scale).sum()
            part = np.exp(problem.log_excess[rare] - log_value).sum()
            error = float(part) * math.sqrt(2 / max(hits, 2))
        if law.heavy and not self.tames_tails:
            hits = n * math.exp(min(log_value - self.log_scale, 0))
            variance = law.tail_index / (law.tail_index - 2)  # of a Pareto excess, over its mean²
            error = max(error, mean * math.sqrt(variance / max(hits, 1)))
        return error

    def _copy(self, block: Block, copy: int) -> Array:
        return self.problem.source.draw(block, self.dtype, self.quasi, copy)

    def counts(self, paths: Array, limits: Array) -> Array:
        counts = np.empty(len(paths), np.int64)
        count_block(paths, limits, self.problem.signs, counts)
        return counts

    def weights(self, block: Block) -> Array:
        paths, ratios = self.weighted_paths(block)
        parts = 1 + (self.functional.parts if self.functional else 0)
        weights = np.empty((parts, len(self.limits), block.n))
        for lattice, limits in enumerate(self.limits):
            sure = self.always_exceeds and lattice == len(self.limits) - 1
            weights[0, lattice] = ratios if sure else ratios * (self.counts(paths, limits) > 0)
            if self.functional:
                weights[1:, lattice] = self._moments(paths, weights[0, lattice], lattice)
        return weights
