"""What the estimators share that slide one patch over all the cells of a grid."""

import math

import numpy as np

from gaussex.core.lanes import WIDTH
from gaussex.estimators.patches import Leftovers, PatchEstimator, crowding_error, crowding_factor
from gaussex.estimators.unseen import SECOND_POINT, RareEvent
from gaussex.inputs.types import Array, DType
from gaussex.patches.dependence import LeftOut
from gaussex.patches.plan import Target
from gaussex.patches.stencil import Footprint, LimitTable
from gaussex.patches.torus import PatchSource


class SlidingPatches(PatchEstimator):
    """Every patch has the same radius, and the kernel's dependence at every lag is known."""

    source: PatchSource
    tilts: int  # of a tile

    def __init__(
        self,
        target: Target,
        dtype: DType,
        lattices: int,
        size: float,
        source: PatchSource,
        footprint: Footprint,
        table: LimitTable,
    ) -> None:
        inside = footprint.distance[footprint.inside] <= target.outer
        super().__init__(target, dtype, lattices, source.name, size, int(inside.sum()))
        dependence = target.dependence
        self.source = source
        self.table = table
        self.left_out = dependence.left_out(target.inner, target.outer)
        self.distortion = source.distortion(dependence.excess, target.outer)
        self.inner_fraction = dependence.within(target.inner) / dependence.within(target.outer)
        self.set_share(*table.share(footprint.lags[inside]))

    def set_share(self, share: float, share_error: float) -> None:
        """Record the share of the clusters that a patch holds, and how far off that may be."""
        self.shares = np.array([share, share * self.inner_fraction])
        self.share_error = share_error

    def leftovers(self, means: Array) -> Leftovers:
        clusters = means[0] * math.exp(min(self.log_scale, 100))
        factor = float(crowding_factor(self.shares[0] * clusters))
        theta = min(means[0] * factor, 1)
        crowding = (
            crowding_error(math.log(factor), self.shares[0]) + self.share_error * clusters / 2
        )
        left_out = LeftOut(*(theta * each for each in self.left_out))
        return Leftovers(left_out, theta * self.distortion, crowding)

    def _second_cluster(self, draws: float, covered: float) -> RareEvent:
        """Allow for a draw's own cluster, which falls in the share of its patches that cover it.

        A patch holds one with a chance of at most its share of the union bound.
        """
        in_patch = self.shares[0] * math.exp(min(self.log_scale, 300))
        return RareEvent(draws / WIDTH, SECOND_POINT * covered, in_patch / covered)
