"""What the estimators that draw only a patch round each tilt share."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from gaussex.core import costs
from gaussex.core.block import Block, Stream
from gaussex.core.lanes import WIDTH
from gaussex.core.patch_layout import Classes, Scales, Stencil
from gaussex.estimators.base import Estimator, rounding
from gaussex.inputs.arrays import GOLDEN
from gaussex.inputs.types import Array, DType, Values
from gaussex.patches.dependence import LeftOut
from gaussex.patches.plan import Target
from gaussex.results.diagnostics import Diagnostics

_HEADROOM = 1.0  # over the level: a coarse lattice's first crossing is seldom further out


# Second clusters are not quite a Poisson process, so their correction is wrong by this share.
_CROWDING_ERROR = 0.15
MOST_CROWDED = 0.99  # a chance that a patch exceeds, beyond which its correction is held finite


def crowding_factor(chance: Values) -> Values:
    """Return what undoes the sharing of weight with second clusters, -log(1 - c) / c.

    Here c is the chance that a patch exceeds with no conditioning. The factor is exact for a patch
    that is independent of all the points outside it.
    """
    chance = np.clip(chance, 1e-12, MOST_CROWDED)
    return -np.log1p(-chance) / chance


def crowding_error(correction: float, share: float = 0.0) -> float:
    """Return the error of that correction to log λ. It is 0 if a patch holds the whole domain."""
    return correction * min(_CROWDING_ERROR + correction, 1) * min(4 * (1 - share), 1)


class Leftovers(NamedTuple):
    """What the patches of a run have left out, in the units of log λ."""

    left_out: LeftOut  # each sum times θ
    distortion: float  # the same for the errors of the draws' correlations
    crowding: float  # the error of the correction for second clusters


class PatchEstimator(Estimator):
    """Weights whose means, times the union bound, count the clusters.

    The first row of the weights is for the outer radius, and the second for the inner one.
    """

    name, functional, first_round = "patch", None, 0.0
    undershoot = 4.6  # of the smooth weights, which vary least when they are most like exp(u X)
    # For each radius, the share of the domain's clusters that a patch holds. It stays 0 where the
    # weights are already corrected for second clusters.
    shares: Array = np.zeros(2)

    def __init__(
        self, target: Target, dtype: DType, lattices: int, source: str, points: float, rank: int
    ) -> None:
        marginals = target.marginals
        level = target.level
        self.dtype = dtype
        self.described = Diagnostics(
            self.name, source, int(points), rank, marginals.log_marginal, target.log_union
        )
        self.log_scale = target.log_union
        self.bias_bound = rounding(dtype, marginals)
        self.log_bounds = marginals.log_marginal, min(target.log_union, 0) if lattices == 1 else 0.0
        self.scales = Scales(
            reach=min(self.undershoot / level, level / 2),
            least=level,
            log_least=float(marginals.log_tails.max()),
            headroom=_HEADROOM / level if lattices > 1 else 0.0,
            inner=target.inner,
            outer=target.outer,
        )

    @abstractmethod
    def leftovers(self, means: Array) -> Leftovers:
        """Return what the patches left out, given the mean of each row of the weights."""

    def diagnostics(self) -> Diagnostics:
        return self.described


def spread_uniforms(block: Block, tilts: int) -> tuple[Array, Array]:
    """Uniforms for a tile's picks, one in each stratum, and the logs of those for their values.

    An even comb of picks would fall in step with the rows of a grid.
    """
    uniforms = block.uniforms(Stream.TILT, tilts // WIDTH + 1)
    jitter = uniforms[1:].reshape(-1, tilts)
    depths = uniforms[0, ::WIDTH, None] + np.arange(tilts) * GOLDEN
    spots = (np.arange(tilts) + jitter) / tilts
    # A tilt's place in its tile says which draw it goes to, so it must get every stratum alike.
    spots += uniforms[0, 1::WIDTH, None]
    return (spots - np.floor(spots)).ravel(), np.log(np.ceil(depths) - depths + 1e-12).ravel()


def tilt_cost_of(stencil: Stencil, tree: Classes, sides: int, target: Target) -> float:
    rows = min(len(stencil.r), costs.PATCH_CLUSTERS * target.dependence.cluster_size / WIDTH + 8)
    passes = costs.PATCH_GROUP * sides * len(stencil.rises) + costs.PATCH_ROW * rows * (
        len(tree.starts) + 2
    )
    return costs.PATCH_TILT + passes + costs.PATCH_CLASS * len(tree.parents)
