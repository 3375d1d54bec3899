"""From a patch's weights to the expected number of clusters, λ, and so to w = 1 - exp(-λ)."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gaussex.continuum.extrapolation import Extrapolation
from gaussex.estimators.patches import MOST_CROWDED, PatchEstimator, crowding_factor
from gaussex.estimators.unseen import (
    unseen_error,
)
from gaussex.inputs.types import Array, Values
from gaussex.patches.dependence import FULL_EFFECT
from gaussex.problems.tails import from_cloglog, log_slope
from gaussex.runner.tally import Tally
from gaussex.solvers.answer import Answer, allowance
from gaussex.solvers.estimation import TOO_COARSE, Estimation

# The points outside a patch change log λ by θ/2 times their summed dependence on the centre, or
# less where the points between exceed too. That factor is measured in a ring just inside the edge,
# and multiplied by this margin, since it grows with the distance.
_RING_MARGIN = 2.0
_LEAST_EFFECT = 0.15  # the least factor to claim, whatever the ring shows
# Extrapolating by one more order would move the answer by d. The truth is taken to lie between no
# move and 1.5 d, so the answer is moved to the middle of that.
_SHIFT = 0.75
MOST_CROWDING = 1.0  # clusters in a patch: with more, a patch is no longer a local view


class PatchErrors(NamedTuple):
    """What a run has shown of its patches. The errors are in log λ."""

    theta: float  # the clusters for each point that exceeds
    outside: float  # from the points left out, and from the distortion of the draws
    crowding: float  # from second clusters. Unlike the other, it grows with the patch.

    @property
    def total(self) -> float:
        return self.outside + self.crowding


@dataclass
class ClusterEstimation(Estimation):
    """Errors are found for log λ, and then carried over to log w."""

    estimator: PatchEstimator

    def _counts(self, tally: Tally) -> tuple[Array, Array]:
        """Return log λ, and each unit's influence on it, for each radius and lattice."""
        sums = tally.sums[:, :2]
        totals = np.maximum(sums.sum(axis=0), 1e-300)
        seen = np.log(totals / tally.n) + self.estimator.log_scale
        # A patch that holds a second cluster shares its weight with it.
        crowding = self.estimator.shares[:, None] * np.exp(np.minimum(seen, 100))
        factor = crowding_factor(crowding)
        influence = sums / totals - (tally.counts / tally.n)[:, None, None]
        slope = 1 / (factor * (1 - np.minimum(crowding, MOST_CROWDED)))
        return seen + np.log(factor), slope * influence

    def _random_part(self, extrapolation: Extrapolation) -> Array:
        return extrapolation.main - _SHIFT * extrapolation.change

    def _per_lattice(self, tally: Tally) -> tuple[Array, Array, Values]:
        logs, influence = self._counts(tally)
        return logs[0], influence[:, 0], 1.0

    def _errors(self, tally: Tally) -> PatchErrors:
        """Measure the effect of the ring between the radii, and apply it to the points outside."""
        estimator = self.estimator
        logs, influence = self._counts(tally)
        left_out, distortion, crowding = estimator.leftovers(tally.sums[..., -1].sum(0) / tally.n)
        near = FULL_EFFECT
        if left_out.ring > 0:  # This would be the change between the radii at a factor of 1.
            change = abs(logs[1, -1] - logs[0, -1])
            noise = float(np.linalg.norm(influence[:, 1, -1] - influence[:, 0, -1]))
            unseen = unseen_error(estimator.unseen(logs[0, -1]), tally.n)
            # Noise may hide a small effect, but it is no evidence for one beyond the full effect.
            possible = min(_RING_MARGIN * (change + noise + unseen) / left_out.ring, FULL_EFFECT)
            near = max(_RING_MARGIN * (change - noise) / left_out.ring, possible, _LEAST_EFFECT)
        theta = min(math.exp(logs[0, -1] - estimator.log_scale), 1)
        outside = left_out.effect(near) + FULL_EFFECT * distortion
        return PatchErrors(theta, float(outside), crowding)

    def _confine(self, answer: Answer, tally: Tally) -> None:
        self.measured = self._errors(tally)
        y, (least, most) = float(answer.value - _SHIFT * answer.bias), self.estimator.log_bounds
        total = abs(answer.bias) + answer.bias_bound
        self.lattice_bias, answer.bias = _SHIFT * answer.bias, 0.0
        systematic = math.sqrt(total**2 - 3 * self.lattice_bias**2) + self.measured.total
        # w is concave in λ, so the lower end of the interval is the further one.
        slope = float(log_slope(y - 2 * answer.error - systematic))
        answer.value, answer.bounds = min(max(float(from_cloglog(y)), least), most), (least, most)
        answer.error, answer.bias_bound = slope * answer.error, slope * systematic
        answer.log_w, self.slope = answer.value, slope

    def _read(self, tally: Tally) -> tuple[Answer, Array, Values]:
        answer, values, noise = super()._read(tally)
        return answer, from_cloglog(values), noise * self.slope

    def shortfall(self, tally: Tally) -> float:
        shortfall = super().shortfall(tally)
        hopeless = self.slope * self.measured.total > TOO_COARSE * allowance(self.run.rtol)
        return 0.0 if hopeless and self.may_refine else shortfall

    def answer(self, tally: Tally) -> Answer:
        answer = super().answer(tally)
        if self.extrapolation is not None:
            answer.diagnostics.biases["lattice"] = float(self.slope * self.lattice_bias)
        answer.diagnostics.biases["patch"] = self.slope * self.measured.total
        return answer
