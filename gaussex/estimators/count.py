"""Algorithms 5.3 and 7.3 of Adler, Blanchet and Liu (2012), which differ only in the undershoot."""

import functools

import numpy as np

from gaussex.core import costs
from gaussex.core.block import Block, Stream
from gaussex.core.paths import ratio
from gaussex.estimators.base import PathEstimator
from gaussex.estimators.crude import Crude
from gaussex.estimators.picks import plan_picks
from gaussex.estimators.unseen import RareEvent, Unseen
from gaussex.inputs.arrays import log_sum_exp
from gaussex.inputs.types import Array, DType, Values
from gaussex.problems.event import Problem, cast_limits
from gaussex.problems.functionals import Functional
from gaussex.problems.laws import Law, Normal, Tilts
from gaussex.problems.marginals import Marginals

_COUNT_MARGIN = 2.0  # times: how far one path's count may fall below its point's usual count


def level_drop(marginals: Marginals, undershoot: float) -> float:
    """The paper's a/b, in the user's units: b is standardised at the likeliest point."""
    if not undershoot:
        return 0.0
    side, point = marginals.likeliest
    reach = marginals.law.reach(np.array([marginals.level]), undershoot, marginals.signs[side])
    return float(reach[0] * marginals.sd[point])


def beyond(law: Law, limits: Array, log_tails: Array, signs: Array, uniforms: Array) -> Array:
    """Draw the statistic given that sign times it passes the limit, in the type of the limits."""
    log_p = log_tails + np.log(uniforms)
    x = law.inverse(log_p)
    if not law.symmetric and (signs < 0).any():
        x[signs < 0] = law.inverse(log_p[signs < 0], -1)
    return signs.astype(limits.dtype) * np.maximum(
        x.astype(limits.dtype), np.nextafter(limits, np.inf)
    )


def _largest_weight(problem: Problem, undershoot: float) -> float:
    """Return the most that 1 over the count can be, but for paths too rare to matter.

    With no undershoot, a point can exceed alone. With one, a Gaussian point that passes the level
    takes its neighbours past the lowered level, and every point's own column says how many.
    """
    if not undershoot or not isinstance(problem.law, Normal) or problem.source.correlation is None:
        return 1.0
    least_count = float(plan_picks(problem).sizes.min()) / _COUNT_MARGIN
    # A smaller undershoot shortens that cluster by its root, on each of up to three axes.
    return 1 / max(least_count * min(undershoot, 1) ** 1.5, 1)


class Count(PathEstimator):
    """Tilt at one point beyond the lowered level, and weigh by ΣΨ over the count beyond it."""

    name = "finite"

    def __init__(
        self, problem: Problem, functional: Functional | None, dtype: DType, undershoot: float = 0.0
    ) -> None:
        super().__init__(problem, functional, dtype)
        lowered = problem.lowered(level_drop(problem, undershoot))
        self.lowered, self.log_tails = cast_limits(lowered.limits, dtype), lowered.log_tails.ravel()
        self.log_scale, self.always_exceeds = log_sum_exp(self.log_tails), not undershoot
        self.cumulative = np.cumsum(np.exp(self.log_tails - self.log_scale))
        self.cost += problem.law.draw_cost + problem.source.column_cost + costs.PICK
        self.largest_weight = _largest_weight(problem, undershoot)

    def pick(self, uniforms: Array) -> tuple[Array, Array]:
        """The point and the value of each tilt, from uniforms (2, n)."""
        problem = self.problem
        # 1. Pick a point in proportion to its tail.
        picks = np.searchsorted(self.cumulative, uniforms[0] * self.cumulative[-1])
        sides, points = np.divmod(picks, problem.size)
        # 2. Draw its value beyond the level.
        limits, signs = self.lowered.ravel()[picks], problem.signs[sides]
        return points, beyond(problem.law, limits, self.log_tails[picks], signs, uniforms[1])

    def _given(self, block: Block, points: Array, values: Array) -> Array:
        problem = self.problem
        tilts = Tilts(*problem.source.columns(points, self.dtype), points)
        paths = problem.law.tilted(functools.partial(self._copy, block), block, tilts, values)
        paths[np.arange(block.n), points] = values
        return paths

    def weighted_paths(self, block: Block) -> tuple[Array, Array]:
        points, values = self.pick(block.uniforms(Stream.TILT, 2))
        # 3. Draw the other points given that value.
        paths = self._given(block, points, values)
        # 4. Weigh by the sum of the tails, which is the scale, over the number that exceed.
        weights = np.empty(block.n)
        ratio(self.counts(paths, self.lowered), 1.0, weights)
        return paths, weights

    def unseen(self, log_w: Values) -> list[Unseen]:
        """Allow for a path with the largest weight, which none of the draws may have been."""
        over_mean = self.largest_weight * np.exp(np.minimum(self.log_scale - log_w, 300))
        return [RareEvent(1, over_mean)]


class HeavyCount(Count):
    """For a functional of a statistic with a power tail, whose weighted values it keeps bounded.

    A tilt's value is drawn with a heavier tail, and each path is shared among the points that
    exceed in proportion to their values, not equally.
    """

    name, tames_tails = "finite", True

    def weighted_paths(self, block: Block) -> tuple[Array, Array]:
        problem, uniforms = self.problem, block.uniforms(Stream.TILT, 2)
        power = 1 / (1 - 1 / max(problem.law.tail_index, 2))
        points, values = self.pick(np.array([uniforms[0], uniforms[1] ** power]))
        paths = self._given(block, points, values)
        exceeds = (problem.signs[:, None] * paths[:, None] > self.lowered).any(axis=1)
        sizes = (1 + np.abs(paths)) * exceeds
        share = (1 + np.abs(values)) / sizes.sum(axis=1)
        return paths, power * uniforms[1] ** (power - 1) * share


def path_maker(problem: Problem, functional: Functional | None, dtype: DType) -> PathEstimator:
    """Algorithm 5.3, unless the event is certain, which leaves nothing to tilt."""
    return (Crude if problem.certain else Count)(problem, functional, dtype)


def probe(problem: Problem, functional: Functional) -> None:
    """Show a functional some exceeding paths, before estimators rely on its shape."""
    if not hasattr(functional, "parts"):
        paths, _ = path_maker(problem, None, np.float64).weighted_paths(Block(0, 0, 1, 0, 16))
        rows = 15 if problem.size == 16 else 16  # so that a result per point cannot pass
        functional.probe(problem.values(paths[:rows]), problem.gaussian.sites.points)
