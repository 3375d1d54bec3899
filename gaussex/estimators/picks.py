"""Where tilts are best spent: a point's tail, over the size of the cluster that it exceeds in."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from gaussex.core import costs
from gaussex.core.clusters import cluster_sizes
from gaussex.core.lanes import WIDTH
from gaussex.estimators.unseen import SECOND_POINT
from gaussex.inputs.arrays import GOLDEN, round_up
from gaussex.inputs.types import Array, Values
from gaussex.problems.event import Problem
from gaussex.problems.laws import ScaledNormal
from gaussex.problems.tails import cloglog
from gaussex.sources.directions import Directions
from gaussex.sources.factor import Factor
from gaussex.sources.pairs import SIZE_POWER

# In a large model, clusters are sized from the columns of an even sample of the points.
_MOST_SAMPLED = 1600  # more columns than this cost about what the run will
_IDEAL_IN_CLUSTER = 64  # sampled points in a typical cluster, which size it to about 12%
_ENOUGH_IN_CLUSTER = 8  # fewer give no fair idea of its size
_MOST_ISOLATED = 256  # points with too few, whose clusters are sized from their own columns
_DOUBTFUL = 8.0  # times: a cluster that may be so much smaller than was assumed has too few
_LUCK = 1.5  # The root of a count passes that of its mean by this once in a thousand times.
_PICKS_SAVED = 100  # by ruling out isolated points, for each point of a cluster, at rtol = 1%
_SIZING_COST = 2.0  # the work for each entry of those columns
_PLAIN_SHARE = 0.2  # of the picks go by the tails alone: it bounds the harm of a wrong guess

_TYPICAL = (np.arange(5) + 0.43) / 5  # quantiles at which clusters are sized, off any grid's rows
# In data: a cap is narrower than a Gaussian's excursion, and a chain of neighbours is not
# followed for ever.
_DATA_NARROWING = 1.3
_MOST_CHAINED = 0.9
# Relative variances of a weight, which set the number of picks and nothing else: that of a pick;
# and that of a draw, at least, and for each cluster that is expected.
_PICK_VARIANCE, _LEAST_VARIANCE, _OWN_VARIANCE = 0.05, 0.004, 0.25
_EFFECT_BINS = 64
_CLASSES = 10  # strata for each factor of e in the size of a cluster
_CORNER = 8.0  # on a lattice no point lacks neighbours: a corner has this part of a whole cluster


class Guess(NamedTuple):
    """What an estimator's error needs to know of the plan behind its picks."""

    theta: float  # the number of clusters that it expected for each point that exceeds
    misjudged: float

    def effect(self, log_union: Values, log_w: Values) -> Values:
        """Return the most, in means, by which a point that was never picked may change a weight.

        If the clusters prove fewer than was guessed, they are larger than the guess could see. A
        point whose cluster is only as large as was guessed then has that many times the mean.
        """
        log_excess = math.log(self.theta) + log_union - cloglog(log_w)
        return np.maximum(self.misjudged, np.expm1(np.minimum(log_excess, 300)))


class PickPlan(NamedTuple):
    """A guess at where the probability lies, and how wrong it could be."""

    shares: Array  # (sides, M): each point's likely part of w, over the union bound
    picks: Array  # (sides, M): in proportion to these, points are picked
    clusters: float  # the expected number
    misjudged: float  # the most, in means, by which a point's weight may differ from the mean
    sizes: Array  # (sides, M): of the clusters

    def picks_for(
        self, tilt_variance: float, sharing: int, cost_ratio: float, clusters: float
    ) -> float:
        """The picks of a tile that give the least variance for the work.

        The variance of a tilt is given for each draw, and the cost of a draw over that of a pick.
        """
        between = _PICK_VARIANCE * min(self.misjudged / SECOND_POINT + 0.1, 1) * WIDTH * sharing
        own = _LEAST_VARIANCE + _OWN_VARIANCE * min(clusters, 1)
        return math.sqrt((tilt_variance + between) / own * cost_ratio)

    def guess(self) -> Guess:
        return Guess(float(self.shares.sum()), self.misjudged)

    def strata(self, count: int, kinds: Array) -> Array:
        """The first so many picks, by each point's kind, then by cluster size, then in order."""
        classes = np.log(self.sizes.ravel()[:count]) * _CLASSES
        return np.lexsort([classes.astype(np.int16), np.resize(kinds, count)])


class _ClusterSizes:
    """Gaussian limits that stand for the problem's, and a typical value beyond each."""

    def __init__(self, problem: Problem) -> None:
        if isinstance(problem.law, ScaledNormal):
            limits = problem.limits / (max(problem.level, 1) / problem.sharpness)
        else:
            limits = -special.ndtri_exp(problem.log_tails)
        self.problem, self.limits = problem, np.clip(limits, -1, 1e9).astype(np.float32)
        self.values = self.limits + 1 / np.maximum(self.limits, 1)

    def _add(
        self, table: Array, rows: Array, picks: Array, others: Array | slice, sizes: Array
    ) -> None:
        signs = self.problem.signs
        self.problem.planning_work += _SIZING_COST * len(rows) * table.shape[1] * len(signs)
        values = self.values.ravel()[picks] * signs[picks // self.problem.size]
        for sign, limits in zip(signs, self.limits[:, others]):
            padded = np.full(round_up(len(limits), WIDTH), 1e9, np.float32)
            padded[: len(limits)] = limits
            cluster_sizes(table, rows, (sign * values).astype(np.float32), padded, sizes)

    def of(self, picks: Array) -> Array:
        """About how many points exceed when each pick, side * M + i, does."""
        sizes = np.zeros(len(picks))
        table, rows = self.problem.source.columns(picks % self.problem.size, np.float32)
        self._add(table, rows, picks, slice(None), sizes)
        return np.maximum(sizes, 1)

    def _in_parts(self, points: Array) -> list[Array]:
        """So that a table of their columns stays small."""
        step = WIDTH * max(2**20 // self.problem.size, 1)
        return [points[start : start + step] for start in range(0, len(points), step)]

    def from_sample(self, picks: Array, tails: Array, count: int) -> tuple[Array, float]:
        """Return the sizes from the columns of so many points, and the most they may be overrated.

        That is a factor. A small cluster may have more than its share of the sample by luck.
        """
        size, seen = self.problem.size, np.zeros(len(picks))
        sampled = (np.arange(count) * GOLDEN % 1 * size).astype(int)
        for part in self._in_parts(sampled):
            table, rows = self.problem.source.columns(part, np.float32)
            self._add(np.ascontiguousarray(table[rows].T), picks % size, picks, part, seen)
        spacing = size / count
        sizes = np.maximum(seen, _ENOUGH_IN_CLUSTER) * spacing
        unless_lucky = spacing * np.maximum(np.sqrt(seen) - _LUCK, 0) ** 2
        overrated = sizes / np.maximum(unless_lucky, np.maximum(seen, 1))
        overrated[tails[picks] <= 1e-6 * tails.max()] = 1  # These points cannot matter.
        doubtful = np.flatnonzero(overrated > _DOUBTFUL)
        at_stake = overrated[doubtful] * tails[doubtful]
        worst = doubtful[np.argsort(-at_stake, kind="stable")[:_MOST_ISOLATED]]
        for part in self._in_parts(worst):
            sizes[part] = self.of(part)
        overrated[worst] = 1
        return sizes, float(overrated.max())


def _from_adjacent(problem: Problem, source: Directions) -> Array:
    """Sizes of clusters in a user's data, from the points next to each one, which cost little."""
    level = max(-float(special.ndtri_exp(problem.log_tails.max())), 1.0) * _DATA_NARROWING
    r = np.linspace(0, 1, 256)
    chances = np.minimum(2 * special.ndtr(-level * np.sqrt((1 - r) / (1 + r))), _MOST_CHAINED)
    chains = (chances / (1 - chances)).astype(np.float32)[
        (np.abs(source.adjacent) * 255).astype(np.uint8)
    ]
    # The points that share a true effect lie near the tested direction, and so near each other.
    bins = np.minimum(np.abs(source.vectors[:, 0]) * _EFFECT_BINS, _EFFECT_BINS - 1).astype(int)
    cosines = (np.arange(_EFFECT_BINS) + 0.5) / _EFFECT_BINS
    shared = chances[(np.outer(cosines, cosines) * 255).astype(int)] @ np.bincount(
        bins, minlength=_EFFECT_BINS
    )
    return ((1 + chains.sum(axis=1)).prod(axis=0) + shared[bins] - shared[0]) ** SIZE_POWER


def _from_columns(clusters: _ClusterSizes, points: Array, tails: Array) -> tuple[Array, float]:
    """The sizes, and the factor by which one may be too large.

    With no sample, any point could be an isolated one, which it takes many picks to rule out.
    """
    problem, most, cumulative = clusters.problem, float(_MOST_SAMPLED), np.cumsum(tails)
    some = clusters.of(np.searchsorted(cumulative, _TYPICAL * cumulative[-1]))
    typical = 1 / np.mean(1 / some)
    enough = _ENOUGH_IN_CLUSTER * problem.size / typical
    if isinstance(problem.source, Factor):  # here a pick needs a whole column too
        affordable = costs.MOST_SAMPLED_COLUMNS / problem.source.column_cost
        most = max(min(_PICKS_SAVED * typical, affordable, enough), most)
    count = min(_IDEAL_IN_CLUSTER * problem.size / typical, most, problem.size / 2)
    if problem.lattices == 1 and problem.source.column_cost:
        count = min(
            count, max(2 * enough, costs.USUAL_SAMPLED_COLUMNS / problem.source.column_cost)
        )
    if count < enough * (4 if problem.lattices > 1 else 1):
        return np.full(len(points), typical), typical
    return clusters.from_sample(points, tails, int(count))


def plan_picks(problem: Problem, by_sd: bool = False) -> PickPlan:
    """If by_sd, half the picks go where a large sd makes the overshoot large."""
    tails, clusters = np.exp(problem.log_tails - problem.log_union), _ClusterSizes(problem)
    points, unproven = np.arange(problem.size if problem.symmetric else tails.size), 1.0
    if problem.source.correlation is not None:
        sizes = clusters.of(points)
    elif problem.source.crowds is not None:
        sizes = problem.source.crowds**SIZE_POWER
    elif isinstance(problem.source, Directions):
        sizes = _from_adjacent(problem, problem.source)
    else:
        sizes, unproven = _from_columns(clusters, points, tails.ravel())
    unproven = min(unproven, _CORNER) if problem.lattices > 1 else unproven
    sizes = sizes.reshape(-1, problem.size)
    shares = tails / sizes
    total = float(shares.sum())
    picks = (1 - _PLAIN_SHARE) * shares + _PLAIN_SHARE * total * tails
    if by_sd:
        weighted = picks * (problem.sd / problem.sd.max())
        picks = (picks + weighted * (total / max(weighted.sum(), 1e-300))) / 2
    # A cluster's size is a guess at the weights, which is off most where the clusters differ most.
    live = np.broadcast_to(sizes, tails.shape)[tails > 1e-3 * tails.max()]
    misjudged = max(SECOND_POINT * (1 - float(live.min() / live.max())), unproven - 1)
    return PickPlan(
        shares,
        picks,
        total * math.exp(problem.log_union),
        misjudged,
        np.broadcast_to(sizes, tails.shape),
    )
