"""Tilts at the centres of balls of points. A tile is one ball, with many draws of it."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gaussex.core import costs
from gaussex.core.arrange import point_tiles
from gaussex.core.block import Block, Stream
from gaussex.core.caps import Neighbours
from gaussex.core.lanes import WIDTH
from gaussex.core.patch import patch_weights
from gaussex.core.patch_layout import Limits, Picks, Stencil
from gaussex.estimators.base import working_type
from gaussex.estimators.patches import (
    Leftovers,
    PatchEstimator,
    crowding_error,
    crowding_factor,
    spread_uniforms,
)
from gaussex.estimators.tilter import Tilter, by_draw
from gaussex.estimators.unseen import SECOND_POINT, RareEvent, Unseen
from gaussex.inputs.types import Array, DType
from gaussex.patches.balls import MOST_IN_BALL, RIDGE, Ball, Balls
from gaussex.patches.dependence import LeftOut
from gaussex.patches.plan import Radii, Target
from gaussex.patches.scattered import NEGLECTED, PointGeometry
from gaussex.patches.stencil import classes, rises_of
from gaussex.patches.torus import plain_draws
from gaussex.problems.event import cast_limits
from gaussex.problems.laws import Normal

_MOST_POINTS = 3000  # of a typical patch, whose factor then takes a third of a second
_DRAWS, _DATA_SETS = 4 * WIDTH, 2 * WIDTH  # of each patch: they cost about what its factor does
_HOPELESS = 50  # a centre whose log tail is so far below the best was picked for another level
# A point's share of its cluster is at most about so many times the guess from its neighbours.
_MOST_OVER_GUESS = 2.0
_ROWS = 6  # of the weights: two radii, three sums of dependence, and the error of crowding


class Picked(NamedTuple):
    """The balls that several levels share, and one level's place among them."""

    balls: Balls
    sizes: Array  # of a few typical balls
    level_number: int
    thetas: Array  # a guess at each point's share of its cluster


class _InBalls(PatchEstimator):
    """Each ball measures its own bias, which then counts in proportion to that ball's weight."""

    quasi = True  # the centres of a unit are stratified
    limits: Array  # (·, M), on the scale that the loop wants

    def __init__(self, picked: Picked, target: Target, dtype: DType, draws: int) -> None:
        marginals = target.marginals
        sizes = picked.sizes
        points = len(picked.thetas)
        super().__init__(target, dtype, 1, "dense", points, round(sizes.mean()))
        self.source: Balls = picked.balls
        self.level_number = picked.level_number
        self.draws = draws
        self.law = marginals.law
        self.signs = marginals.signs
        self.statistic_limits = marginals.limits
        self.log_tails = np.broadcast_to(marginals.log_tails, (len(self.signs), points))
        self.bias_bound += RIDGE * target.level**2 + marginals.sharpness * math.sqrt(RIDGE)
        # A small correlation r raises a point's tail by r (u + 1/u) φ(u) when the centre exceeds u.
        level = max(target.level, 1.0)
        self.bias_bound += NEGLECTED * len(self.signs) * level * math.exp(-(level**2) / 2)
        tails = np.exp(marginals.log_points - self.log_scale)
        most_clusters = tails * np.minimum(_MOST_OVER_GUESS * picked.thetas, 1)
        self.largest_weight = float(np.max(most_clusters / np.maximum(self.source.chances, 1e-300)))
        drawing = draws * sizes * (2 * costs.NORMAL + costs.MULTIPLY_ADD * sizes)
        factoring = [costs.ball(size) for size in sizes]
        self.cost = float(np.mean(factoring + drawing) + self.source.surroundings.cost) / WIDTH
        self.footprint = int(sizes.max() * draws) + 1

    @abstractmethod
    def _in_ball(self, tile: Block, ball: Ball, radii: Radii, logs: Array) -> Array:
        """Return the weights (2, WIDTH) over the centre's tail, whose logs by side are given."""

    def _limits_in(self, ball: Ball) -> Limits:
        return Limits(self.limits.take(ball.points, 1, mode="clip"), np.zeros(1, self.dtype))

    def _chances_to_exceed(self, tile: Block, ball: Ball, radii: Radii) -> Array:
        """Return how often the ball's plain draws exceed, within the outer and the inner radius."""
        copies = ball.draws.reshape(-1, self.law.copies, len(ball.points))
        statistics = self.law.plain(lambda copy: copies[:, copy].copy(), tile)
        limits = self.statistic_limits.take(ball.points, 1, mode="clip")
        exceeds = (self.signs[:, None] * statistics[:, None] > limits).any(axis=1)
        nearest = np.where(exceeds, ball.distance, np.inf).min(axis=1)
        return np.array([np.mean(nearest <= radii.outer), np.mean(nearest <= radii.inner)])

    def _rows_of(self, tile: Block, ball: Ball, logs: Array) -> Array:
        """Return one ball's weights, and then its own biases times its weights."""
        radii, dependence = ball.reaches[self.level_number]
        factors = crowding_factor(self._chances_to_exceed(tile, ball, radii))
        weights = factors[:, None] * self._in_ball(tile, ball, radii, logs)
        theta = min(weights[0].mean(), 1)
        biases = [theta * each for each in dependence.left_out(*radii)]
        biases.append(crowding_error(math.log(factors[0])))
        return np.vstack([weights, np.outer(biases, weights[0])])

    def weights(self, block: Block) -> Array:
        weights = np.zeros((_ROWS, block.n // WIDTH, WIDTH))
        for k, (tile, ball) in enumerate(self.source.each(block, self.draws)):
            centre = ball.points[0]
            logs = self.log_tails[:, centre]
            log_tail = np.logaddexp.reduce(logs)
            if log_tail > self.scales.log_least - _HOPELESS:
                gain = math.exp(log_tail - self.log_scale) / self.source.chances[centre]
                weights[:, k] = gain * self._rows_of(tile, ball, logs)
        return weights.reshape(_ROWS, 1, -1)

    def leftovers(self, means: Array) -> Leftovers:
        ring, outside, far_outside, crowding = means[2:] / max(means[0], 1e-300)
        return Leftovers(LeftOut(ring, outside, far_outside), 0.0, float(crowding))

    def unseen(self, log_w: float) -> list[Unseen]:
        """Allow for a kind of ball that was never picked, and has the largest weight of any."""
        over_mean = self.largest_weight * math.exp(min(self.log_scale - log_w, 300))
        return [RareEvent(1 / WIDTH, max(over_mean - 1, SECOND_POINT))]


def _sides(uniforms: Array, logs: Array) -> Array:
    return (uniforms > math.exp(logs[0] - np.logaddexp.reduce(logs))).astype(int) * (len(logs) - 1)


class PointPatches(_InBalls):
    """The line estimator."""

    tilts = 2 * _DRAWS
    undershoot = 3.5  # clusters are small here, and a larger patch costs the cube of its points

    def __init__(self, picked: Picked, target: Target, precision: float) -> None:
        super().__init__(picked, target, working_type(target.marginals, None, precision), _DRAWS)
        self.limits = cast_limits(target.marginals.limits, self.dtype)
        self.tree = classes(1, 1, False)
        self.cost += self.tilts * (costs.PATCH_TILT + 4 * picked.sizes.mean()) / WIDTH

    def _in_ball(self, tile: Block, ball: Ball, radii: Radii, logs: Array) -> Array:
        r, distance = (
            part.reshape(-1, WIDTH).astype(self.dtype) for part in (ball.r, ball.distance)
        )
        each = np.arange(len(r) + 1)
        stencil = Stencil(
            r, distance, np.outer(each[:-1], [0, 0, WIDTH, 0]), each[:, None] + [0, 1, 0],
            rises_of(r, each[:-1], self.dtype), 0,
        )  # fmt: skip
        spots, log_v = spread_uniforms(tile, self.tilts)
        sides, zeros = _sides(spots, logs), np.zeros(self.tilts, int)
        gains = np.exp(self.scales.log_least - logs[sides]) * WIDTH / self.tilts
        picks, out = (
            Picks(np.zeros((self.tilts, 2), int), sides, zeros, gains, log_v),
            np.zeros((2, 1, _DRAWS)),
        )
        patch_weights(
            plain_draws(ball.draws.astype(self.dtype)),
            stencil,
            self._limits_in(ball),
            self.tree,
            picks,
            self.scales._replace(inner=radii.inner, outer=radii.outer),
            out,
        )
        return out.reshape(2, -1, WIDTH).sum(axis=1)


class PointCapPatches(_InBalls):
    """The cap estimator, for t, F and χ²."""

    def __init__(self, picked: Picked, target: Target, precision: float) -> None:
        self.tilter = tilter = Tilter(target.marginals, MOST_IN_BALL, precision)
        super().__init__(picked, target, tilter.dtype, _DATA_SETS * tilter.law.dimension)
        self.limits = tilter.edges(target.marginals.limits)
        self.bias_bound += tilter.bias_bound
        self.cost += _DATA_SETS * tilter.pick_cost(picked.sizes.mean()) / WIDTH

    def _in_ball(self, tile: Block, ball: Ball, radii: Radii, logs: Array) -> Array:
        tilter, each = self.tilter, np.arange(len(ball.points) // WIDTH)
        data = tilter.prepared(
            point_tiles(ball.draws.reshape(_DATA_SETS, -1, len(ball.points)), self.dtype)
        )
        depth = np.where(ball.distance > radii.outer, np.inf, ball.distance > radii.inner)
        near = Neighbours(
            each, np.outer(each, [1, WIDTH, 0]), depth.astype(self.dtype), ball.r.astype(self.dtype)
        )
        sides = _sides(tile.uniforms(Stream.TILT, _DATA_SETS // WIDTH).ravel(), logs)
        where = np.outer(np.arange(_DATA_SETS), [1, 0, 0, 0, 0, 0])
        counts = tilter.counts(
            data,
            near,
            self._limits_in(ball),
            tilter.tilts(tile, where, logs[sides], self.signs[sides]),
        )
        return by_draw(1 / np.maximum(counts[:, :2].swapaxes(0, 1), 1), 1)


def point_patches(
    geometry: PointGeometry, targets: Sequence[Target], precision: float
) -> list[PatchEstimator] | None:
    """Return an estimator for each target, all on the same balls, or None if they are too big."""
    if max(map(geometry.patch_size, targets)) > _MOST_POINTS:
        return None
    thetas = [geometry.thetas(target) for target in targets]
    # All levels share their balls, so the picks are a mixture of what suits each.
    chances = np.zeros(len(thetas[0]))
    for target, theta in zip(targets, thetas):
        clusters = theta * np.exp(target.marginals.log_points - target.marginals.log_marginal)
        chances += clusters / clusters.sum()
    rules = [target.rule for target in targets]
    balls = Balls(geometry.surroundings, rules, chances, thetas[len(targets) // 2])
    sizes = balls.trial_sizes()
    if np.median(sizes) > _MOST_POINTS:
        return None
    kind = PointPatches if isinstance(targets[0].marginals.law, Normal) else PointCapPatches
    return [
        kind(Picked(balls, sizes, number, thetas[number]), target, precision)
        for number, target in enumerate(targets)
    ]
