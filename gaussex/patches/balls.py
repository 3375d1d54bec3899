"""Patches of scattered points: a ball round each picked centre, with a Cholesky factor of its own.

Scattered points can be dense in one place and sparse in another, so no one radius suits them all.
Each ball is therefore sized from its own centre's correlations with every point that matters, and
it keeps a record of what it leaves out.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from gaussex.core import _cholesky
from gaussex.core.block import Block, Stream
from gaussex.core.buffers import aligned_empty
from gaussex.core.lanes import WIDTH
from gaussex.inputs.arrays import round_up
from gaussex.inputs.errors import TooLarge
from gaussex.inputs.types import Array
from gaussex.patches.dependence import Dependence, Lags
from gaussex.patches.plan import Radii, RadiusRule
from gaussex.patches.scattered import Surroundings
from gaussex.sources.dense import require_dense

RIDGE = 1e-11  # on the diagonal, so that rounding cannot break a factorisation. It counts as bias.
_ROUNDING = 1e-5  # of a posterior's correlations, near its data
MOST_IN_BALL = 4500  # points, whose factor then takes about a second
_TRIAL_BALLS = 24  # whose sizes give the cost of a typical one


class Reach(NamedTuple):
    """A ball's radii at one level, and the dependence of all the points on its centre there."""

    radii: Radii
    dependence: Dependence


class _Members(NamedTuple):
    """A ball's points and their distances, nearest first, and each level's reach."""

    points: Array
    distance: Array
    reaches: list[Reach]


class Ball(NamedTuple):
    """Its arrays are nearest first, so that the centre leads, and padded to whole rows."""

    points: Array
    distance: Array
    r: Array  # the correlations with the centre
    draws: Array  # (n, points)
    reaches: list[Reach]  # one for each level


class Balls:
    """Balls round centres that are picked with given chances. Several levels share them."""

    def __init__(
        self, surroundings: Surroundings, rules: Sequence[RadiusRule], chances: Array, thetas: Array
    ) -> None:
        self.surroundings = surroundings
        self.rules = rules
        self.chances = chances / chances.sum()
        # In this order, evenly spread uniforms pick large and small clusters in due proportion.
        self.order = np.argsort(thetas, kind="stable")
        self.cumulative = np.cumsum(self.chances[self.order])

    def _centres(self, uniforms: Array) -> Array:
        return self.order[np.searchsorted(self.cumulative, uniforms * self.cumulative[-1])]

    def trial_sizes(self) -> Array:
        """Return the numbers of points in a few typical balls, for a guess at their cost."""
        centres = self._centres((np.arange(_TRIAL_BALLS) + 0.5) / _TRIAL_BALLS)
        return np.array([len(members.points) for members in self._members(centres)])

    def each(self, block: Block, draws: int) -> list[tuple[Block, Ball]]:
        """Return each tile's own address, and a ball with so many draws."""
        key = id(self), draws
        if key not in block.shared:
            every = self._members(self._centres(block.choices()))
            block.shared[key] = [
                (tile, self._ball(members, replace(tile, length=draws)))
                for tile, members in zip(block.parts(1), every)
            ]
        return cast(list[tuple[Block, Ball]], block.shared[key])

    def _members(self, centres: Array) -> Iterator[_Members]:
        """Yield the members of the ball round each centre."""
        for centre, surroundings in zip(centres, self.surroundings.of(centres)):
            yield self._within_reach(centre, *surroundings)

    def _within_reach(self, centre: int, others: Array, distance: Array, r: Array) -> _Members:
        """Return those of a centre's surroundings that some level needs."""
        lags = Lags(distance, r, np.ones(len(r))).pooled()
        largest = np.inf
        if len(others) > MOST_IN_BALL:
            largest = float(np.partition(distance, MOST_IN_BALL)[MOST_IN_BALL]) * (1 - 1e-4)
        if largest == 0:
            raise TooLarge(f"model has over {MOST_IN_BALL:,} copies of point {centre}")
        reaches = []
        for rule in self.rules:
            dependence = Dependence(lags, rule.excess)
            inner, outer = rule.radii(dependence)
            reaches.append(Reach(Radii(min(inner, largest), min(outer, largest)), dependence))
        inside = np.flatnonzero(distance <= max(reach.radii.outer for reach in reaches))
        inside = inside[np.lexsort([others[inside], distance[inside], others[inside] != centre])]
        return _Members(others[inside], distance[inside], reaches)

    def _ball(self, members: _Members, block: Block) -> Ball:
        points, distance, reaches = members
        require_dense(len(points), "A patch round one of the points")
        matrix = self.surroundings.cov.correlations(points, points)
        padding = round_up(len(points), WIDTH) - len(points)
        r = np.concatenate([matrix[0], np.zeros(padding)])
        draws = np.zeros((block.n, len(r)))
        draws[:, : len(points)] = self._draws(points, matrix, block).T
        distance = np.concatenate([distance, np.full(padding, np.inf)])
        return Ball(np.resize(points, len(r)), distance, r, draws, reaches)

    def _draws(self, points: Array, matrix: Array, block: Block) -> Array:
        """Return draws (points, n) with the given correlations, which are overwritten."""
        values = aligned_empty((len(points), block.n), np.float64)
        block.normals(Stream.DRAW, False, values)
        matrix.flat[:: len(points) + 1] += RIDGE
        if _cholesky.plain(matrix):
            _cholesky.triangular_product(matrix, values)
            return values
        variances, axes = np.linalg.eigh(self.surroundings.cov.correlations(points, points))
        if variances[0] < -_ROUNDING:
            raise ValueError(
                f"kernel is not positive semidefinite on the points round point {points[0]}"
            )
        return axes * np.sqrt(np.maximum(variances, 0)) @ values
