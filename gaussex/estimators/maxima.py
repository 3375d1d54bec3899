"""The tail of the maximum at many levels, or on many nested sets, from one pass over the draws."""

import functools
import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from gaussex.core import costs
from gaussex.core.block import Block
from gaussex.core.buffers import aligned_empty
from gaussex.core.flood import AS_IT_IS
from gaussex.core.lanes import WIDTH
from gaussex.core.maxima import SIGNED, Ladder, Tails, mark_maps, mark_peaks, mark_sums
from gaussex.estimators.base import ProblemEstimator
from gaussex.estimators.picks import PickPlan
from gaussex.estimators.unseen import SECOND_POINT, RareEvent, Unseen
from gaussex.inputs.types import Array, DType, Values
from gaussex.problems.event import Problem
from gaussex.problems.laws import Normal
from gaussex.problems.maps import GROUP, GaussianMaps, NullMaps, RotatedMaps
from gaussex.problems.spherical import PointwiseT

_ROUNDING: dict[DType, float] = {np.float32: 3e-7, np.float64: 1e-15}  # of a map
_TIE: dict[DType, float] = {np.float32: 1e-5, np.float64: 1e-11}  # of a relabelled statistic
LOWEST_PEAK, _HIGHEST_PEAK = 0.6, 1e3  # levels for peaks: beyond, rounding makes ties of them
_AT_ONCE = 2**23  # entries of the columns that are held together
_TABLE = 2048  # heights at which the tail is tabulated
_TABLE_DEPTH = 18.0  # it ends where the log tail is so far below that of the highest level
_MOST_RANGE = 600.0  # of the log tail over the levels, so that none underflows beside the first
_FEWEST_IN_FLOAT32 = 6  # dimensions of the data: with fewer, a direction is often nearly a point's
_TILT_VARIANCE = 0.7  # the relative variance of a peak's weight, for each point of a cluster


def below_ties(values: Array, dtype: DType, rounding: float = 0.0) -> Array:
    """Return levels just below some values, so that one which ties with a value is above its level.

    `rounding` is any relative error in the values beyond the usual one.
    """
    return np.clip(values, -1e30, 1e30) * (1 - np.sign(values) * (_TIE[dtype] + rounding)) - 1e-13


@dataclass(frozen=True)
class Rungs:
    """Level ℓ is exceeded if some point j with firsts[j] <= ℓ has gains[j] W_j > levels[ℓ]."""

    problem: Problem
    maps: NullMaps
    levels: Array  # standardised, and not decreasing
    firsts: Array
    dtype: DType
    gains: Array | None = None

    def only(self, chosen: Array) -> "Rungs":
        """With the levels at these places."""
        return replace(
            self, levels=self.levels[chosen], firsts=np.searchsorted(chosen, self.firsts)
        )

    @property
    def members(self) -> Array:
        """The number of points at each level."""
        return np.bincount(self.firsts, minlength=len(self.levels) + 1).cumsum()[:-1]


def maps_of(problem: Problem) -> NullMaps | None:
    """If its null maps are linear in a normal vector."""
    law = problem.law
    if isinstance(law, PointwiseT) and law.data is not None:
        return RotatedMaps(law.data)
    return GaussianMaps(problem.source) if isinstance(law, Normal) else None


def rungs_of(problem: Problem, precision: float) -> Rungs | None:
    """One level for each of its lattices, if null maps can serve it."""
    maps, limits, level = maps_of(problem), problem.limits[0], problem.level
    if (
        maps is None
        or not (len(problem.signs) == 1 or problem.symmetric)
        or abs(level) > _HIGHEST_PEAK
    ):
        return None
    live, gains = limits < np.inf, None
    if (limits[live] != level).any():
        if not isinstance(maps, GaussianMaps) or level < LOWEST_PEAK:
            return None
        gains = level / limits
    single = _ROUNDING[np.float32] * maps.sensitivity(level) < precision / 10
    firsts = np.where(live, problem.depth, problem.lattices).astype(np.int64)
    levels = np.full(problem.lattices, level)
    return Rungs(problem, maps, levels, firsts, np.float32 if single else np.float64, gains)


class _OnRungs(ProblemEstimator):
    """Its weights have a row for each level, and are summed over each unit."""

    quasi = True  # not on Sobol points, but it too gains by longer units

    def __init__(self, rungs: Rungs, edges: Array) -> None:
        super().__init__(rungs.problem, None, rungs.dtype)
        self.rungs, self.maps, size = rungs, rungs.maps, rungs.problem.size
        order = np.argsort(rungs.firsts, kind="stable")[: rungs.members[-1]]
        self.ladder = Ladder(edges, rungs.firsts[order], len(rungs.problem.signs) == 2)
        self.order = None if np.array_equal(order, np.arange(size)) else order
        self.footprint = (
            size + 4 * self.maps.source.rank * (self.maps.total < math.inf) + len(edges) // WIDTH
        )
        self.bias_bound = self.bias_bound + _ROUNDING[self.dtype] * self.maps.sensitivity(
            min(abs(rungs.levels[0]), abs(rungs.problem.level) + 10)
        )

    def _in_order(self, array: Array) -> Array:
        """Along its second axis."""
        if self.order is None:
            return array
        taken = aligned_empty((len(array), len(self.order), *array.shape[2:]), array.dtype.type)
        return array.take(self.order, axis=1, out=taken, mode="clip")

    @abstractmethod
    def weights(self, block: Block) -> Array: ...


@functools.cache
def _names(partners: bytes, tiles: int, two_sided: bool) -> tuple[Array, int]:
    allowed = np.frombuffer(partners, bool).reshape(2, tiles, WIDTH, 2, tiles, WIDTH)
    count = tiles * SIGNED
    allowed = allowed.transpose(1, 0, 2, 4, 3, 5).reshape(count, count)
    codes, opposite = np.arange(count**2).reshape(count, count), np.arange(count) ^ WIDTH
    codes = np.minimum(codes, codes.T)
    if two_sided:  # a sum and its negative are one event
        codes = np.minimum(codes, codes[opposite][:, opposite])
        allowed = allowed | allowed[opposite][:, opposite]
    names = np.full((count, count), -1, np.int32)
    names[allowed] = np.unique(codes[allowed], return_inverse=True)[1]
    return names, int(names.max()) + 1


def sums_of(maps: NullMaps, tiles: int, two_sided: bool) -> tuple[Array, int]:
    """The names of the sums within a group, for `mark_sums`, and how many there are."""
    return _names(maps.partners(tiles).tobytes(), tiles, two_sided)


class Maxima(_OnRungs):
    """The share of null maps that exceed. If maps are dear, each pair of them makes four more."""

    def __init__(self, rungs: Rungs, summed: bool | None = None) -> None:
        self.summed = rungs.maps.worth_summing if summed is None else summed
        edges = rungs.maps.scaled(rungs.levels) * (math.sqrt(2) if self.summed else 1)
        if rungs.maps.total < math.inf:  # then a tie has a chance, and it counts
            rounding = rungs.maps.rounding if rungs.maps.kind == AS_IT_IS else 0.0
            edges = below_ties(edges, rungs.dtype, rounding)
        super().__init__(rungs, edges.astype(rungs.dtype))
        self.name, self.least_length = self.maps.name, WIDTH * (GROUP if self.summed else 1)
        self.maps_in_draw = (
            sums_of(self.maps, GROUP, self.ladder.two_sided)[1] / (GROUP * WIDTH)
            if self.summed
            else 1.0
        )
        self.cost = self.maps.cost + costs.MAP_POINT * rungs.problem.size
        self.cost += costs.MAP_SUMS if self.summed else costs.PATH

    def weights(self, block: Block) -> Array:
        tiles = (self.maps.halves if self.summed else self.maps.tiles)(block, self.dtype)
        if self.rungs.gains is not None:
            tiles = tiles * self.rungs.gains.astype(self.dtype)[:, None]
        tiles, marks = self._in_order(tiles), np.zeros((block.units, len(self.ladder.edges) + 1))
        if not self.summed:
            mark_maps(tiles, self.ladder, marks)
        for unit, group in block.groups(GROUP) if self.summed else ():
            count, counted = group.stop - group.start, np.zeros(marks.shape[1])
            names, events = sums_of(self.maps, count, self.ladder.two_sided)
            mark_sums(tiles[group], self.ladder, names, counted)
            marks[unit] += counted * (count * WIDTH / events)
        return np.maximum(marks.cumsum(axis=1)[:, :-1].T[None], 0)


class Peaks(_OnRungs):
    """w = Σ_i P(point i is the highest, and exceeds), integrated along the line of a tilt at i.

    Along it, i is the highest from some height t on, so a weight is the tail at the larger of t
    and the level. The draws of a group are crossed with all its picks.
    """

    name = "peaks"

    @staticmethod
    def suits(rungs: Rungs) -> bool:
        ends, source = rungs.levels[[0, -1]], rungs.maps.source
        return bool(
            isinstance(rungs.maps, GaussianMaps | RotatedMaps)
            and rungs.gains is None
            and rungs.problem.lattices == 1
            and source.exact_columns
            and LOWEST_PEAK <= ends[0] <= ends[1] <= _HIGHEST_PEAK
            and np.ptp(rungs.problem.law.log_tail(ends)) < _MOST_RANGE
        )

    def __init__(self, rungs: Rungs, plan: PickPlan, clusters: float) -> None:
        """clusters is a guess at their number, at the level where they are most."""
        super().__init__(rungs, rungs.levels)
        problem, source, levels = rungs.problem, rungs.maps.source, rungs.levels
        logs = problem.law.log_tail(levels)
        self.log_scale = float(logs[0]) + math.log(len(problem.signs) * rungs.members[-1])
        self.own_tails = np.exp(logs - logs[0])
        top = float(problem.law.inverse(logs[-1:] - _TABLE_DEPTH)[0])
        places = np.linspace(math.log(levels[0]), math.log(min(top, 1e100)), _TABLE)
        table = problem.law.log_tail(np.exp(places)) - logs[0]
        below = np.searchsorted(levels, np.exp(places) * (1 - 1e-9))
        self.tails = Tails(places[0], places[1] - places[0], table, below)
        self.bias_bound += float(np.abs(np.diff(table, 2)).max()) / 8 + 1e-6
        if isinstance(self.maps, RotatedMaps) and source.rank < _FEWEST_IN_FLOAT32:
            self.dtype = np.float64

        # A point that joins late is picked less often, since it is one of many wherever it counts.
        thetas = self._in_order(plan.picks[:1] + plan.picks.mean() / problem.size)[0]
        chances = thetas / rungs.members[self.ladder.firsts]
        kinds = np.log2(np.maximum(rungs.members[np.minimum(rungs.firsts, len(levels) - 1)], 1))
        ranks = np.argsort(plan.strata(problem.size, kinds.astype(int)))
        self.strata = np.argsort(self._in_order(ranks[None])[0])
        self.cumulative = np.cumsum(chances[self.strata])
        self.gains = self.cumulative[-1] / chances / rungs.members[-1]
        self.guess = plan.guess()
        self.log_unions = logs + np.log(len(problem.signs) * np.maximum(rungs.members, 1))

        size = 1 / max(float(plan.shares.sum()), 1e-6)
        passed = min(
            costs.PATCH_CLUSTERS * size + costs.CAP_CANDIDATES * 20 / source.rank * problem.size,
            problem.size,
        )
        tilt = (
            WIDTH * costs.LINE_SCREEN * problem.size + costs.PEAK_POINT * passed + costs.PEAK_TILT
        )
        pick = (source.column_cost + costs.LAYOUT * problem.size + GROUP * tilt) / WIDTH
        self.least_length = WIDTH * (GROUP if source.column_cost else 1)
        draw = self.maps.cost + costs.PEAK_DRAW
        wanted = plan.picks_for(_TILT_VARIANCE * size / (2 * GROUP), 1, draw / pick, clusters / 2)
        self.picks = int(np.clip(wanted, 1, 4 * WIDTH))
        self.cost = draw + self.picks * pick

    def _marks(self, block: Block, dtype: DType) -> Array | None:
        source = self.maps.source
        tiles = self._in_order(self.maps.tiles(block, dtype))
        spots = (block.choices()[:, None] + np.arange(self.picks)) / self.picks
        chosen = self.strata[np.searchsorted(self.cumulative, spots * self.cumulative[-1])]
        marks = np.zeros((block.units, 2, len(self.own_tails) + 1))
        # As many columns at a time as memory allows, since a narrow product is a slow one.
        step = max(_AT_ONCE // source.size, 1)
        for first in range(0, chosen.size, step):
            some = chosen.ravel()[first : first + step]
            table, rows = source.columns(some if self.order is None else self.order[some], dtype)
            if self.order is not None and source.correlation is not None:
                table, rows = table[rows], np.arange(len(rows))
            table = self._in_order(table)
            for unit, group in block.groups(GROUP):
                part = slice(
                    *(max(end * self.picks - first, 0) for end in (group.start, group.stop))
                )
                own = tiles[group][:, some[part]].swapaxes(0, 1)
                stretches = np.ones(own.shape, dtype)
                if isinstance(self.maps, RotatedMaps):
                    stretches[:] = np.sqrt((source.rank - 1) / np.maximum(1 - own**2, 1e-14))
                gains = self.gains[some[part]] / (2 * chosen[group].size)
                if len(gains) and not mark_peaks(
                    tiles[group], stretches, table, rows[part], some[part], gains, self.ladder,
                    self.tails, marks[unit],
                ):  # fmt: skip
                    return None
        return marks

    def weights(self, block: Block) -> Array:
        marks = self._marks(block, self.dtype)
        marks = cast(Array, self._marks(block, np.float64) if marks is None else marks)
        above, below = marks[:, :, :0:-1].cumsum(axis=2)[:, :, ::-1].swapaxes(0, 1)
        return np.maximum(above + below * self.own_tails, 0).T[None]

    def unseen(self, log_w: Values) -> list[Unseen]:
        """Allow for the same two events as the line estimator does."""
        unpicked = self.guess.effect(self.log_unions.reshape(np.shape(log_w)), log_w)
        return [
            RareEvent(2 / len(self.problem.signs), SECOND_POINT),
            RareEvent(self.picks / WIDTH, np.maximum(unpicked, SECOND_POINT)),
        ]
