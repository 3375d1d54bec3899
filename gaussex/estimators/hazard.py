"""The density of the maximum and its distribution function, from the same draws.

Let F be the distribution function of the maximum. Its density is the sum, over the points, of each
one's density times the probability that it is the highest there. `solvers/hazard.py` divides that
density by F, so that a draw which has a second, distant excursion lowers both and adds no noise.
"""

import math

import numpy as np
from scipy import special

from gaussex.core import costs
from gaussex.core.block import Block
from gaussex.core.hazard import NEVER, SIGNED, Heights, highest_beyond, plain_maxima
from gaussex.core.lanes import WIDTH
from gaussex.estimators.base import ProblemEstimator, rounding, working_type
from gaussex.estimators.picks import PickPlan
from gaussex.estimators.unseen import SECOND_POINT, RareEvent, Unseen
from gaussex.inputs.arrays import GOLDEN
from gaussex.inputs.types import Array, DType, Values
from gaussex.problems.event import Problem

# The rows of the weights: by conditioning on the highest point, and by counting plain draws.
CONDITIONED = 0
PLAIN = 1
# To share out the picks, the points' tails are looked at on every level. If that would be more than
# so many tails, only some levels are, but at least the second number.
_PLANNED_TAILS = 2e5
_FEWEST_PLANNED = 12
_SHARED_TILES = 4  # that take the same picks, so that a column and its levels serve them all
_TILT_VARIANCE = 0.7  # the relative variance of one conditioned draw, for each point of a cluster
_MOST_PICKS = 512  # for each group of tiles
_PICKS_TUNING = 0.35  # of the line estimator's rule: it was the quickest on ten kinds of model
_PICKS_FOR_DOUBT = 16  # for each mean by which a point may be misjudged, so as to rule that out
_AT_ONCE = 2**23  # entries of the columns that are held together


class ReverseHazard(ProblemEstimator):
    """Its weights have a column for each level, and are summed over each independent replicate."""

    name = "reverse hazard"
    quasi = True  # It gains by longer replicates, whose picks are stratified.
    least_length = _SHARED_TILES * WIDTH

    def __init__(
        self, problem: Problem, plan: PickPlan, levels: Array, asked: Array, precision: float
    ) -> None:
        """Prepare for increasing levels, of which the picks are to suit those that are `asked`.

        Levels are in the user's units, and signed as the problem's are. The problem and its plan
        are at one that is typical.
        """
        super().__init__(problem, None, np.float64)
        means = problem.signs[:, None] * problem.mean
        is_live = (problem.sd > 0) & (problem.limits < np.inf).any(axis=0)
        # Measured from the typical level in the likeliest point's sds, heights suit float32.
        unit = problem.sd[problem.likeliest[1]]
        origin = problem.levels[problem.likeliest[1]]
        self.levels = (levels - origin) / unit
        self.heights = Heights(
            problem.signs,
            np.where(is_live, np.maximum((means - origin) / unit, -NEVER), -NEVER),
            np.where(is_live, problem.sd / unit, 1 / NEVER**0.5),
        )
        self._plan_picks(plan, (asked - origin) / unit)
        highest = problem.lowered(origin - asked[-1])
        self.dtype = working_type(highest, None, precision)
        self.bias_bound += rounding(self.dtype, highest)
        if not problem.source.exact_columns:  # Which point is highest depends on the variances.
            self.truncation += problem.source.distortion * problem.sharpness**2 / 2
        self._plan_work(plan)

    def _plan_picks(self, plan: PickPlan, asked: Array) -> None:
        """Pick each point by its largest share of w at any level."""
        problem = self.problem
        _, means, sds = self.heights
        count = min(max(int(_PLANNED_TAILS / means.size), _FEWEST_PLANNED), len(asked))
        places = np.linspace(0, len(asked) - 1, count).round().astype(int)
        alike = np.ptp(means) == 0 and np.ptp(sds) == 0
        thetas = 1 / plan.sizes
        thetas = thetas + plan.shares.sum() / 4  # This bounds the harm of a wrong guess.
        shares = np.array(
            [
                special.softmax(special.log_ndtr((means - level) / sds) + np.log(thetas))
                for level in asked[places[:1] if alike else places]
            ]
        ).reshape(-1, means.size)
        # A point that matters at one level alone is picked as often as one that matters at all.
        chances = shares.max(axis=0)
        chances /= chances.sum()
        self.unevenness = float((shares**2 / np.maximum(chances, 1e-300)).sum(axis=1).max())
        self.strata = plan.strata(means.size, problem.depth)
        self.cumulative = np.cumsum(chances[self.strata])
        self.gains = self.cumulative[-1] / np.maximum(chances, 1e-300)
        self.misjudged = max(plan.misjudged, SECOND_POINT)

    def _plan_work(self, plan: PickPlan) -> None:
        """Choose the number of picks, and count the cost of one draw."""
        problem = self.problem
        source = problem.source
        cluster = 1 / max(float(plan.shares.sum()), 1e-6)
        _, means, sds = self.heights
        high_in_tile = np.minimum(SIGNED * special.ndtr((means - self.levels[0]) / sds), 1).sum()
        rivals = min(costs.PATCH_CLUSTERS * cluster + high_in_tile, problem.size)
        on_tile = costs.HAZARD_SCREEN * problem.size + costs.HAZARD_TILE
        on_tile += costs.HAZARD_RIVAL * rivals * len(problem.signs)
        pick = source.column_cost + costs.LAYOUT * problem.size + _SHARED_TILES * on_tile
        pick = (pick + costs.HAZARD_LEVEL * len(self.levels)) / self.least_length
        draw = source.cost / source.quasi_saving + 2 * costs.COUNT_POINT * problem.size
        draw += costs.HAZARD_DRAW
        variance = _TILT_VARIANCE * cluster * self.unevenness / 2
        wanted = plan.picks_for(variance, _SHARED_TILES, draw / pick, 0.0)
        wanted = max(wanted * _PICKS_TUNING, _PICKS_FOR_DOUBT * self.misjudged)
        self.picks = int(min(wanted, _MOST_PICKS))
        self.cost = (draw + self.picks * pick) * (1 if self.dtype == np.float32 else 2)
        self.footprint = max(source.footprint // source.windows, problem.size)
        self.footprint += len(self.levels) // WIDTH

    def least_maximum(self, key: int, n: int) -> float:
        """Return the least maximum of n plain draws and their negatives, made from a key."""
        least = math.inf
        for unit in range(n // WIDTH):
            tiles = self.problem.source.tiles(Block(key, unit, 1, 0, WIDTH), self.dtype, False)
            maxima = np.empty((1, SIGNED), self.dtype)
            plain_maxima(tiles, self.heights, maxima)
            least = min(least, float(maxima.min()))
        return least

    def _sums(self, block: Block, dtype: DType) -> Array | None:
        """Return (units, 2, levels), or None if the type is too coarse for the points."""
        source = self.problem.source
        tiles = source.tiles(block, dtype, True)
        maxima = np.empty((len(tiles), SIGNED), dtype)
        plain_maxima(tiles, self.heights, maxima)
        starts = block.choices(_SHARED_TILES)
        sums = np.zeros((block.units, 2, len(self.levels)))
        step = max(_AT_ONCE // source.size, 1)
        for unit, group in block.groups(_SHARED_TILES):
            ordered = np.sort(maxima[group], axis=None)
            sums[unit, PLAIN] += len(ordered) - np.searchsorted(ordered, self.levels, "right")
            # One pick in each stratum. An even comb would fall in step with repeated points.
            strata = np.arange(self.picks)
            spots = (strata + (starts[group.start] + strata * GOLDEN) % 1) / self.picks
            picks = self.strata[np.searchsorted(self.cumulative, spots * self.cumulative[-1])]
            for first in range(0, self.picks, step):
                some = picks[first : first + step]
                table, rows = source.columns(some % source.size, dtype)
                gains = self.gains[some] / self.picks
                out = sums[unit, CONDITIONED]
                if not highest_beyond(
                    tiles[group], self.heights, self.levels, some, gains, table, rows, out
                ):
                    return None
        return sums / 2  # A draw and its negative count as one.

    def weights(self, block: Block) -> Array:
        """Return (2, levels, units), whose rows are `CONDITIONED` and `PLAIN`."""
        sums = self._sums(block, self.dtype)
        if sums is None:
            sums = self._sums(block, np.float64)
        assert sums is not None
        return np.maximum(sums, 0).transpose(1, 2, 0)

    def unseen(self, log_w: Values) -> list[Unseen]:
        """Allow for a kind of draw, and for a group of points, that the sample has not met."""
        picks_for_draw = self.picks / self.least_length
        return [
            RareEvent(2 / len(self.problem.signs), np.maximum(SECOND_POINT, np.exp(log_w))),
            RareEvent(picks_for_draw, self.misjudged * math.sqrt(self.unevenness)),
        ]
