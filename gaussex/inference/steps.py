"""Westfall and Young's step-down: at each statistic, the tail of the points that are no larger.

Those tails are a curve too, though its set of points shrinks as the level falls. Between two nodes
that can bend it by no more than the points that leave could add, which is counted as bias.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import special

from gaussex.inference.curve import estimate_nodes, with_diagnostics
from gaussex.inference.interpolation import Curve, place_of
from gaussex.inputs.types import Array
from gaussex.methods.strategy import Strategy
from gaussex.problems.event import Event
from gaussex.problems.gaussian import FiniteGaussian
from gaussex.problems.marginals import TOO_FAR, Marginals
from gaussex.problems.tails import cloglog, from_cloglog, log_slope
from gaussex.runner.run import Run
from gaussex.solvers.answer import Answer

_DIRECT = 16  # levels: up to so many, each gets a run of its own
_FEW_POINTS = 800  # with no more, one point that leaves is too much to interpolate over
_RIVALS_SHARE = 0.95  # of rtol: the rest is for which of two near p-values is the larger
_SEARCH_START, _SEARCH_STEP = 2.3, 1.2  # in x, down to a level at which w is all but 1
_AT_ONCE = 2**22  # tails that are computed together


class StepCurve(Curve):
    most_nodes = 2000

    def __init__(self, steps: "_Steps", levels: Array, run: Run) -> None:
        self.steps, self.levels, self.answers = steps, levels, {}
        self.direct = len(levels) if len(steps.ordered) <= _FEW_POINTS else _DIRECT
        self.least, union, self.x = steps.summaries(levels)
        self.most = np.where(self.least == -np.inf, -np.inf, np.clip(union, self.least, 0))
        self.place = place_of(np.maximum.accumulate(self.least[::-1])[::-1])
        self.open = np.flatnonzero((self.least < -run.precision / 10) & (self.least > TOO_FAR))
        self.turn, self.mixed = np.zeros(len(levels)), not steps.alike
        self.changes: dict[tuple[int, int], float] = {}

    def _change(self, low: int, high: int) -> float:
        """The share of the tails that moves to other points between two nodes."""
        if (low, high) not in self.changes:
            self.changes[low, high] = self.steps.change(self.levels[low], self.levels[high])
        return self.changes[low, high]

    def _between(self, nodes: Array, known: Array) -> tuple[Array, Array, Array]:
        y = cloglog(known[0])
        gaps, noise = y - self.x[nodes], known[1] / log_slope(y)
        changes = np.array([self._change(*pair) for pair in zip(nodes, nodes[1:])])
        # A point takes away at most its own tail. If the ends show little, no more can lie between.
        most = changes * np.exp(-np.minimum(gaps[1:], gaps[:-1]).clip(-600, 0))
        seen = np.maximum(np.abs(np.diff(gaps)) - np.hypot(noise[1:], noise[:-1]), 0)
        bend = np.r_[0, np.minimum(most / 4, changes + seen) * log_slope(np.minimum(y[1:], y[:-1]))]
        # An answer is at least the one above it, and a larger set could have had at most this.
        most_of = np.r_[known[0, 0], from_cloglog(np.maximum(y[:-1], y[1:]) + np.minimum(most, 50))]
        return known[0], most_of, bend

    def _widths(self, confidence: float) -> Array:
        """An error matters only as far as it reaches above the p-values of the higher levels."""
        raw = self.answer(self._raw_table())
        with np.errstate(invalid="ignore"):
            below = np.nan_to_num(np.maximum.accumulate(raw.value[::-1])[::-1] - raw.value)
        return raw.margin(confidence) - below

    def _monotone(self, table: Array) -> Array:
        """Each p-value is the largest of those from its level up, and may owe its error to any."""
        backwards = table[:, ::-1]
        values = np.maximum.accumulate(backwards[0])
        leaders = np.maximum.accumulate(np.arange(len(values)) * (backwards[0] == values))
        table, reach = backwards[:, leaders], backwards[1] * 2 + np.abs(backwards[2]) + backwards[3]
        with np.errstate(invalid="ignore"):
            rivals = (
                np.maximum.accumulate(np.minimum(backwards[0] + reach, 0)) - values - reach[leaders]
            )
        table[3] += np.maximum(np.nan_to_num(rivals), 0)
        return table[:, ::-1]

    def bounds(self) -> tuple[Array, Array]:
        least, most = (np.maximum.accumulate(part[::-1])[::-1] for part in (self.least, self.most))
        return least, most


class _Steps:
    """The points' statistics, signed so that the tail falls as they rise."""

    def __init__(self, event: Event, statistics: Array) -> None:
        assert isinstance(event.gaussian, FiniteGaussian)
        self.event, self.statistics = event, statistics
        self.mean, self.sd = event.gaussian.mean, event.gaussian.sd
        self.used = ~np.isnan(statistics) & ~np.isnan(self.mean)
        self.alike = bool(self.used.any()) and not (
            np.ptp(self.mean[self.used]) or np.ptp(self.sd[self.used])
        )
        self.ordered = np.sort(statistics[self.used])

    def at(self, level: float) -> Event:
        return replace(
            self.event,
            level=self.event.signs[0] * np.where(self.statistics <= level, level, np.inf),
        )

    def _logs(self, levels: Array) -> Array:
        """The points' tails (levels, M)."""
        rows = np.where(self.statistics <= levels[:, None], levels[:, None], np.inf)
        mean, sd = (np.tile(part, len(levels)) for part in (self.mean, self.sd))
        return Marginals(
            self.event.law, self.event.signs, self.event.signs[0] * rows.ravel(), mean, sd
        ).log_points.reshape(rows.shape)

    def summaries(self, levels: Array) -> Array:
        """For each level, the logs of the largest tail and of their sum, and x."""
        if self.alike:
            first, sign = self.used.argmax(), self.event.signs[0]
            mean, sd = (np.full(len(levels), part[first]) for part in (self.mean, self.sd))
            logs = Marginals(self.event.law, self.event.signs, sign * levels, mean, sd).log_points
            with np.errstate(divide="ignore"):
                sizes = np.log(np.searchsorted(self.ordered, levels, side="right"))
            return np.array(
                [np.minimum(logs, 0) + np.minimum(sizes, 0), logs + sizes, cloglog(logs) + sizes]
            )
        parts = np.array_split(levels, math.ceil(len(levels) * len(self.sd) / _AT_ONCE))
        return np.hstack([
            [np.minimum(logs.max(axis=1), 0), *special.logsumexp([logs, cloglog(logs)], axis=2)]
            for logs in map(self._logs, filter(len, parts))
        ])  # fmt: skip

    def change(self, low: float, high: float) -> float:
        if self.alike:
            few, many = np.searchsorted(self.ordered, [low, high], side="right")
            return float(many / max(few, 1) - 1)
        shares = special.softmax(np.maximum(self._logs(np.array([low, high])), -1e300), axis=1)
        moved = float(np.abs(np.diff(shares, axis=0)).sum()) / 2
        return moved / max(1 - moved, 1e-6)


def _first_open(steps: _Steps, levels: Array, strategy: Strategy, run: Run) -> int:
    """The place of a level at which w is all but 1, so that all the lower ones are too; or 0."""
    some = np.unique(len(levels) - np.geomspace(1, len(levels), 200).astype(int))
    x, wanted = steps.summaries(levels[some])[2], _SEARCH_START
    while len(levels) > _DIRECT and (x >= wanted).any():
        place = some[np.flatnonzero(x >= wanted)[-1]]
        answer = strategy.answers([steps.at(levels[place])], None, run.aside(run.precision))[0]
        if answer.value > -run.precision / 4:
            return int(place)
        wanted = x[some == place][0] + _SEARCH_STEP
    return 0


def find_steps(event: Event, statistics: Array, strategy: Strategy, run: Run) -> Answer:
    """For one statistic at each point of a finite model. Those that are NaN take no part."""
    steps = _Steps(event, event.signs[0] * statistics)
    levels = np.unique(steps.statistics[~np.isnan(statistics)])
    nodes_run = run.but(rtol=_RIVALS_SHARE * run.rtol)
    curve = StepCurve(steps, levels, run) if steps.alike else None
    if curve is not None and len(curve.open):
        curve.whole = strategy.at_once(event, levels[curve.open], steps.statistics, nodes_run)
    if curve is None or curve.whole is None:
        levels = levels[_first_open(steps, levels, strategy, run) :]
        curve = StepCurve(steps, levels, run)
        estimate_nodes(curve, lambda k: steps.at(levels[k]), strategy, nodes_run)
    places = np.minimum(np.searchsorted(levels, steps.statistics), len(levels) - 1)
    answer, below = curve.answer(curve.table().take(places, axis=1)), steps.statistics < levels[0]
    answer.dof, (least, most) = answer.dof[places], curve.bounds()
    # Those below the first level lie between its p-value and 1.
    half = np.where(below, answer.span()[0] / 2, 0)
    answer.value = np.where(below, np.maximum(half, answer.value), answer.value)
    answer.bias = answer.bias * ~below
    answer.bias_bound = np.where(
        below, np.maximum(-answer.value, answer.value - 2 * half), answer.bias_bound
    )
    answer.bounds = least[places], np.where(below, 0, most[places])
    return with_diagnostics(answer, curve, lambda: steps.at(levels[0]), strategy, run)
