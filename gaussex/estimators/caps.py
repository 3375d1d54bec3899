"""Algorithm 5.3 on a sphere: t, F and χ² statistics, with many tilts on each data set.

Given the angles between the points' data, a t statistic exceeds where the contrast's direction lies
in a cap round that point's vector. So pick a point, draw the direction in its cap, and weigh by the
union bound over the count. The data are the user's own, or else a draw of all a field's copies.
"""

import math
from collections.abc import Sequence
from typing import cast

import numpy as np

from gaussex.core import costs
from gaussex.core.arrange import point_tiles
from gaussex.core.block import Block
from gaussex.core.buffers import aligned_empty
from gaussex.core.caps import CHI_SQUARED, Neighbours
from gaussex.core.lanes import WIDTH
from gaussex.core.patch_layout import Limits
from gaussex.estimators.base import WORTH_CONTROL, ProblemEstimator
from gaussex.estimators.tilter import Tilter, by_draw
from gaussex.estimators.unseen import (
    SECOND_POINT,
    RareEvent,
    Unseen,
)
from gaussex.inputs.arrays import round_up
from gaussex.inputs.machine import require_memory
from gaussex.inputs.types import Array
from gaussex.problems.event import Problem
from gaussex.problems.laws import Law
from gaussex.problems.spherical import Spherical
from gaussex.sources.directions import Directions

_SHARING = 16  # data sets with the same picks, where their columns must be computed
_FEWEST_PICKS, _MOST_PICKS = 4, 64  # of a tile
# Picks cannot remove the variance that comes from the data set itself, so they are added only
# until drawing the data set costs this share of what they do.
_DRAW_SHARE = 0.5


def suits_caps(law: Law, signs: Sequence[float] | Array) -> bool:
    """Whether the event is that the statistic is large."""
    return isinstance(law, Spherical) and (law.symmetric or signs[0] > 0)


class Caps(ProblemEstimator):
    """On all the points. With no shares, the directions are plain rotations."""

    quasi = True  # the picks of a unit are stratified

    def __init__(self, problem: Problem, shares: Array | None, precision: float) -> None:
        """shares (sides, M) are guesses at each point's part of w, over the union bound."""
        self.tilter = tilter = Tilter(problem, problem.size, precision, shares is None)
        super().__init__(problem, None, np.float64)
        self.name, self.plain = "caps" if shares is not None else "rotations", shares is None
        self.dtype = tilter.dtype
        self.bias_bound = self.bias_bound + tilter.bias_bound
        source = problem.source
        tiles, pad = -(-problem.size // WIDTH), (0, -problem.size % WIDTH)
        edges = np.pad(tilter.edges(problem.limits), [(0, 0), pad], constant_values=np.inf)
        self.edges = Limits(edges, np.zeros(1, self.dtype))
        depth = np.pad(problem.depth, pad).astype(self.dtype)
        rows = np.outer(np.arange(tiles), [1, WIDTH, 0])
        self.neighbours = Neighbours(np.arange(tiles), rows, depth, depth[:0])
        if shares is None:
            shares = (problem.log_tails == problem.log_tails.max()) * 1.0
        else:
            self.log_scale = problem.log_union
        tails = np.exp(problem.log_tails - problem.log_union).ravel()
        self.guess, thetas = float(shares.sum()), shares.ravel() / np.maximum(tails, 1e-300)
        self.order = np.lexsort(
            [np.minimum(thetas, 1e4).astype(np.float16), np.resize(problem.depth, len(thetas))]
        )
        self.cumulative = np.cumsum(shares.ravel()[self.order])
        self.gains = self.guess / np.maximum(thetas, 1e-300)
        # A χ² tilt leaves the far points as they were drawn. A rotation for t or F does not.
        is_common = self.guess * math.exp(problem.log_union) > WORTH_CONTROL
        self.has_control = tilter.law.kind == CHI_SQUARED and is_common and not self.plain
        column_cost = source.column_cost * (tilter.law.kind == CHI_SQUARED)
        self.sharing = _SHARING if column_cost else 1
        self.least_length = WIDTH * max(self.sharing // 4, 1)
        pick_cost = tilter.pick_cost(problem.size) + column_cost / self.sharing
        copies = 0 if isinstance(source, Directions) else tilter.law.dimension
        require_memory(
            24.0 * copies * problem.size, f"A draw of {copies:,} copies", "Use fewer points or df."
        )
        draw_cost = copies * (source.cost + costs.CAP_LAYOUT * problem.size)
        self.picks = int(np.clip(draw_cost / _DRAW_SHARE / pick_cost, _FEWEST_PICKS, _MOST_PICKS))
        self.cost = (draw_cost + self.picks * pick_cost) / WIDTH
        frames = self.picks * tilter.law.axes * tilter.law.dimension
        columns = self.picks * problem.size * (tilter.law.kind == CHI_SQUARED) // self.sharing
        self.footprint = (
            (copies * (source.footprint + 2 * problem.size) + columns) // WIDTH
            + frames
            + 20 * self.picks
        )

    def _data(self, block: Block) -> tuple[Array, Array]:
        source, law, sets = self.problem.source, self.tilter.law, block.n // WIDTH
        if isinstance(source, Directions):
            return source.as_tiles(self.dtype), np.empty((0, 0, 0), self.dtype)
        key = id(source), self.dtype, law.dimension, law.kind
        if key not in block.shared:
            copies = aligned_empty((sets * law.dimension, source.size), self.dtype)
            step = max(WIDTH, 2**22 // source.footprint // WIDTH * WIDTH)
            for k, first in enumerate(range(0, len(copies), step)):
                count = min(step, len(copies) - first)
                own = Block(block.key, block.unit, 1, block.start, round_up(count, WIDTH))
                copies[first : first + count] = source.draw(own, self.dtype, False, k)[:count]
            block.shared[key] = self.tilter.prepared(
                point_tiles(copies.reshape(sets, law.dimension, -1), self.dtype)
            )
        return cast(tuple[Array, Array], block.shared[key])

    def weights(self, block: Block) -> Array:
        problem, tilter, data, sets = self.problem, self.tilter, self._data(block), block.n // WIDTH
        # 1. Pick points, in proportion to their tails over the likely size of their clusters.
        spots = (block.choices(self.sharing)[:, None] + np.arange(self.picks)).ravel() / self.picks
        picks = self.order[np.searchsorted(self.cumulative, spots * self.cumulative[-1])]
        sides, points = np.divmod(picks, problem.size)
        where, neighbours = np.zeros((len(picks), 6), int), self.neighbours
        where[:, 0], where[:, 1] = np.arange(len(picks)) // self.picks % len(data[0]), points
        if tilter.law.kind == CHI_SQUARED:
            distinct, places = np.unique(points, return_inverse=True)
            table, rows = problem.source.columns(distinct, self.dtype)
            columns = np.zeros((len(distinct), len(neighbours.depth)), self.dtype)
            columns[:, : problem.size] = table[rows]
            where[:, 5] = places * len(neighbours.rows)
            neighbours = neighbours._replace(r=columns.ravel())
        # 2. Draw directions in their caps, and 3. count the points that exceed.
        log_tails = problem.log_tails.ravel()[picks] * (not self.plain)
        tilts = tilter.tilts(block, where, log_tails, problem.signs[sides])
        counts = tilter.counts(
            data, neighbours, self.edges, tilts, self.plain and problem.lattices == 1
        )
        # 4. Weigh by the sum of the tails, which is the scale, over the count.
        weights = counts[:, 2] <= np.arange(problem.lattices)[:, None, None]
        if not self.plain:
            weights[-1] = True
            weights = weights * (self.gains[picks, None] / np.maximum(counts[:, 0], 1))
        if self.has_control:
            return np.array([by_draw(weights, sets), self._own_outcomes(data[1])])
        return by_draw(weights, sets)[None]

    def _own_outcomes(self, squares: Array) -> Array:
        """Return (lattices, n): whether the data set of each draw exceeds as it is."""
        exceeds = squares.reshape(len(squares), -1) > self.edges.values[0]
        first = np.where(exceeds, self.neighbours.depth, np.inf).min(axis=1)
        on_lattices = first <= np.arange(self.problem.lattices)[:, None]
        return np.repeat(on_lattices, WIDTH, axis=1) * math.exp(-self.log_scale)

    def unseen(self, log_w: float) -> list[Unseen]:
        over_mean = math.exp(min(self.log_scale - log_w, 300))
        if self.plain:
            return [RareEvent(self.picks, over_mean)]
        # A point that was never picked may have a twin, or be as far from the mean weight as the
        # guess at w has proved to be.
        events: list[Unseen] = [
            RareEvent(
                self.picks / WIDTH / self.sharing, max(self.guess * over_mean - 1, SECOND_POINT)
            )
        ]
        # A rotation draws every point's t or F anew. A χ² tilt leaves the far points as they are,
        # so one that exceeds does so for all the tilts of its data set.
        if self.tilter.law.kind == CHI_SQUARED:
            events.append(RareEvent(1 / WIDTH, SECOND_POINT))
        return events
