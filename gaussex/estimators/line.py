"""The line estimator: smooth weights, integrated along each tilt's line, many tilts to a draw.

With h_j positive wherever point j exceeds and g_i = h_i / Σ_j h_j, w = Σ_i E[g_i 1{event}].
``docs/methods.md`` derives the weight.
"""

import math

import numpy as np
from scipy import special

from gaussex.core import costs
from gaussex.core.block import Block, Stream
from gaussex.core.lanes import WIDTH
from gaussex.core.line import OFF_LATTICE, first_exceeded, line_weights
from gaussex.estimators.base import WORTH_CONTROL, ProblemEstimator
from gaussex.estimators.picks import PickPlan
from gaussex.estimators.unseen import (
    SECOND_POINT,
    RareEvent,
    Unseen,
)
from gaussex.inputs.types import Array, DType
from gaussex.problems.event import Problem
from gaussex.problems.functionals import Functional, Overshoot
from gaussex.problems.laws import Normal, ScaledNormal

_FAR = 1e17  # a limit that nothing reaches, and whose square is still a float32
_WINDOW_SHARE = 50  # a window's bias is so many times below the precision
_SCREEN_FROM = 60  # points: with fewer, a pass over all is quicker than choosing some
_SCREENED_POINT, _EDGE_MARGIN = 1.4, 1.5  # a gathered point costs more, and an edge has too few
_FIRST_LATTICE = 0.4  # the share of a pass that all lattices have in common
_TILT_VARIANCE = 0.4  # of a tilt's weight on one lattice, where clusters are large
_SHARING = 4  # tiles with the same picks, where their columns must be computed
_MOST_SHARED = 8000  # points: with more, a first round of such long units is more than enough
_FEWEST_TILTS, _MOST_TILTS, _MOST_IN_WINDOWS = 4, 64, 512  # beyond, the draw's own variance rules


class Line(ProblemEstimator):
    name = "line"

    def __init__(
        self, problem: Problem, functional: Functional | None, dtype: DType, plan: PickPlan,
        undershoot: float, precision: float,
    ) -> None:  # fmt: skip
        super().__init__(problem, functional, dtype)
        assert isinstance(problem.law, ScaledNormal)
        self.law, self.undershoot, source = problem.law, undershoot, problem.source
        self.quasi, self.squeeze = source.quasi, self.law.squeeze(problem.level)
        self.whole_paths = not isinstance(functional, Overshoot | None)
        self.signs, self.terms = problem.signs.astype(dtype), self._terms(undershoot)
        mirrored = problem.symmetric and not self.whole_paths
        picks = plan.picks[: 1 if mirrored else None].ravel()
        self.strata = plan.strata(len(picks), problem.depth)
        self.guess = plan.guess()
        self.cumulative = np.cumsum(picks[self.strata])
        self.gains = (1.0 if mirrored else 0.5) * self.cumulative[-1] / np.maximum(picks, 1e-30)
        self.log_scale = problem.log_union
        is_plain = functional is None and isinstance(self.law, Normal)
        self.has_control = is_plain and plan.clusters > WORTH_CONTROL

        self.window = None
        if not (self.whole_paths or functional and problem.lopsided.any()):
            self.window, bias = source.window(problem.sharpness, precision / _WINDOW_SHARE, dtype)
            self.truncation += bias
        shares = source.column_cost and self.window is None and problem.size <= _MOST_SHARED
        self.sharing = _SHARING if shares or not source.exact_columns else 1
        size, column_cost = self._points_per_tilt()
        self.screened = size < problem.size or self.window is not None
        passes = (
            len(self.signs) * (costs.LINE_OVERSHOOT if functional else 1)
            + costs.LINE_WHOLE_PATH * self.whole_paths
        )
        passes *= (
            problem.lattices
            if self.screened
            else _FIRST_LATTICE + (1 - _FIRST_LATTICE) * problem.lattices
        )
        tilt_cost = (
            problem.lattices * costs.LINE_TILT + costs.LINE_POINT * size * passes + column_cost
        )
        draw_cost = source.cost / source.quasi_saving + (
            0 if self.squeeze == 1 else costs.SHARED_SCALE
        )
        draw_cost += costs.COUNT_POINT * problem.size * (self.screened + self.has_control)
        wanted = draw_cost / tilt_cost / math.sqrt(problem.lattices)
        if self.sharing > 1:
            variance = _TILT_VARIANCE * problem.lattices * (1 - min(float(plan.shares.sum()), 0.9))
            wanted = plan.picks_for(variance, self.sharing, draw_cost / tilt_cost, plan.clusters)
        self.tilts = self._tilts_for(wanted)
        self.cost = (draw_cost + self.tilts * tilt_cost) * (1 if dtype == np.float32 else 2)
        # Shared picks, and several grids on one torus, each need units of several tiles.
        self.quasi |= max(self.sharing, source.windows) > 1
        self.least_length = WIDTH * self.sharing
        self.bias_bound += math.exp(undershoot - OFF_LATTICE) * (problem.lattices > 1)
        self.footprint = (
            max(source.footprint // source.windows, problem.size)
            + self.whole_paths * 4 * problem.size
        )
        if source.correlation is None and self.window is None:
            self.footprint += self.tilts * problem.size // WIDTH // self.sharing

    def _points_per_tilt(self) -> tuple[float, float]:
        """The work of a tilt's passes, counted in points, and the cost of finding those points."""
        problem, source, level = self.problem, self.problem.source, self.problem.sharpness
        column_cost, edge = (
            source.column_cost / WIDTH / self.sharing,
            level - self.undershoot / level,
        )
        if self.window is not None:
            r, column_cost = self.window.correlations, costs.LINE_LOOKUP * len(self.window.offsets)
        elif problem.size >= _SCREEN_FROM:
            table, rows = source.columns(np.array(problem.likeliest[1:]), self.dtype)
            r, column_cost = table[rows[0]], column_cost + costs.LINE_SCREEN * problem.size
        else:
            return problem.size, column_cost
        # A point matters if the tilt, of about level + 3, lifts one of 32 lanes to the edge.
        top = math.sqrt(level**2 + 2 * OFF_LATTICE * (problem.lattices > 1))
        lifted = np.minimum(2 * WIDTH * special.ndtr(np.abs(r) * (top + 3) - edge), 1)
        size = _SCREENED_POINT * float(lifted.sum())
        if self.window is not None:
            hot = 2 * WIDTH * math.exp(min(problem.log_union + self.undershoot, 9))
            return size + hot, column_cost
        # The likeliest point may be at an edge, with few neighbours.
        if _EDGE_MARGIN * size + costs.LINE_SCREEN / costs.LINE_POINT * problem.size < problem.size:
            return _EDGE_MARGIN * size, column_cost
        return problem.size, source.column_cost / WIDTH / self.sharing

    def _tilts_for(self, wanted: float) -> int:
        least, most = _FEWEST_TILTS, _MOST_TILTS if self.window is None else _MOST_IN_WINDOWS
        if self.whole_paths:
            least, most = 1, _FEWEST_TILTS
        return int(min(max(2 ** round(math.log2(wanted)), least), most))

    def _terms(self, undershoot: float) -> Array:
        """For each side: the limits, then y and the overshoot as lines in the value."""
        problem = self.problem
        far = ~(problem.limits < _FAR * self.squeeze)
        finite = np.where(far, problem.level, problem.limits)
        reach, limits = self.law.reach(finite, undershoot) / self.squeeze, finite / self.squeeze
        signs = problem.signs[:, None]
        terms = [limits, signs / reach, 1 - limits / reach]
        if self.functional:
            # In units of the likeliest point's sd, so that no unit is too small for float32.
            sd = problem.sd / problem.sd[problem.likeliest[1]]
            # A path belongs mostly to the point that makes its overshoot large: h goes as the sd.
            terms[1:] = [term * np.clip(sd, 1, 1e16) ** 0.25 for term in terms[1:]]
        if isinstance(self.functional, Overshoot):
            terms += [signs * sd, -limits * sd]
        idle = np.array([_FAR, 0, -1, 0, -1][: len(terms)])[:, None]
        return np.where(far[:, None], idle, np.stack(terms, axis=1)).astype(self.dtype)

    def weights(self, block: Block) -> Array:
        problem, dtype, lattices = self.problem, self.dtype, self.problem.lattices
        tiles = problem.source.tiles(block, dtype, self.quasi)
        scales, log_ratios = scales_for(
            self.law, block, problem.level, self.quasi, self.log_scale, dtype, bool(self.functional)
        )
        if (scales != 1).any():
            tiles = tiles / scales.reshape(-1, 1, WIDTH)
        # The tilts of a tile are a systematic sample of the points.
        step = self.cumulative[-1] / self.tilts
        spots = step * (block.choices(self.sharing)[:, None] + np.arange(self.tilts))
        picks = self.strata[np.searchsorted(self.cumulative, spots)]
        gains = (self.gains[picks] / self.tilts).astype(dtype)
        table, rows = np.empty((0, 0), dtype), picks
        if self.window is None:
            table, rows = problem.source.columns(picks % problem.size, dtype)
        weights = np.zeros((len(self.terms[0]) // 2, lattices, block.n), dtype)
        tilts = np.empty((len(tiles) * self.whole_paths, self.tilts, lattices, 2, 2 * WIDTH), dtype)
        stencil = None if self.window is None else tuple(self.window)
        words = block.words(Stream.TILT, 1, self.quasi)[0]
        line_weights(
            tiles, picks, gains, table, rows, stencil, self.screened, self.terms, self.signs,
            problem.depth, words, scales, log_ratios, weights, tilts,
        )  # fmt: skip
        if self.whole_paths:
            return np.concatenate([weights, self._tilted_moments(tiles, table, rows, tilts)])
        if self.functional:
            unit = self.squeeze * problem.sd[problem.likeliest[1]]
            return weights * np.array([1, unit])[:, None, None]
        if self.has_control:
            return np.concatenate([weights, self._own_outcomes(tiles)[None]])
        return weights

    def _own_outcomes(self, tiles: Array) -> Array:
        """Return (lattices, n): the fraction of each draw and its negative that exceeds."""
        problem = self.problem
        bounds = np.full((2, problem.size), [[-np.inf], [np.inf]], self.dtype)
        for sign, limits in zip(self.signs, self.terms[:, 0]):
            bounds[int(sign > 0)] = sign * limits
        first = np.empty((len(tiles), 2, WIDTH), self.dtype)
        first_exceeded(tiles, bounds, problem.depth, first)
        exceeds = first <= np.arange(problem.lattices)[:, None, None, None]
        return exceeds.mean(axis=2).reshape(problem.lattices, -1) * math.exp(-self.log_scale)

    def _tilted_moments(self, tiles: Array, table: Array, rows: Array, tilts: Array) -> Array:
        assert self.functional is not None
        draws = np.ascontiguousarray(tiles.transpose(0, 2, 1))
        moments = np.zeros((self.functional.parts, self.problem.lattices, len(draws) * WIDTH))
        halves = tilts.reshape(*tilts.shape[:4], 2, WIDTH)
        for k, lattice, half in np.ndindex(self.tilts, self.problem.lattices, 2):
            weights, deltas = halves[:, k, lattice, :, half].swapaxes(0, 1)
            paths = deltas[:, :, None] * table[rows[:, k], None]
            (np.subtract if half else np.add)(paths, draws, out=paths)
            paths = paths.reshape(-1, self.problem.size)
            if self.squeeze != 1:
                paths *= self.squeeze
            moments[:, lattice] += self._moments(paths, weights.ravel(), lattice)
        return moments

    def unseen(self, log_w: float) -> list[Unseen]:
        # A draw may hold a second point for all its tilts. Its negative is another trial, unless
        # both sides count. And the draws of a tile share their picks, which may all miss a group.
        return [
            RareEvent(2 / len(self.signs), SECOND_POINT),
            RareEvent(self.tilts / WIDTH / self.sharing, self.guess.effect(self.log_scale, log_w)),
        ]


def scales_for(
    law: ScaledNormal, block: Block, level: float, quasi: bool, log_scale: float, dtype: DType,
    small: bool = False,
) -> tuple[Array, Array]:  # fmt: skip
    """Each draw's scale, and the log of its weight over the estimator's scale."""
    drawn = law.scales(block, level, quasi, small)
    if drawn is None:
        return np.ones(block.n, dtype), np.full(block.n, -log_scale, dtype)
    return drawn[0].astype(dtype), (drawn[1] - log_scale).astype(dtype)
