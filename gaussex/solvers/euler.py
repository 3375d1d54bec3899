"""From the weights on coarse lattices to w, with the Euler characteristic as a control.

Let λ = -log(1 - w), which is about the expected number of excursions. A lattice misses the small
ones, and so its own λ and its own expected Euler characteristic χ are both too low, by nearly the
same factor. Their ratio is therefore close to that of the continuous field, whose χ is known.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gaussex.estimators.euler import CHARACTERISTIC, EXCEEDS, EulerCount
from gaussex.estimators.unseen import RareEvent
from gaussex.inputs.types import Array, Values
from gaussex.problems.tails import cloglog, from_cloglog, log_slope
from gaussex.results.diagnostics import LatticeReport
from gaussex.runner.tally import Tally
from gaussex.solvers.answer import Answer, allowance
from gaussex.solvers.estimation import Estimation, denoised

# The log ratio is nearly a straight line in the fraction of χ that a lattice sees. On lattices down
# to a twentieth of the usual step, the rest of the way was 0.5 to 1.3 times what that line gives.
# So the answer moves by the first multiple of it, and the second is counted as bias.
_MOVE = 1.3
_MOVE_ERROR = 1.0
# Bounds on the way that is left, over the change from the coarse lattice to the fine one. The least
# is that of an error in h². The most is reached only if the two lattices see about the same.
_LEAST_WAY = 1 / 3
_MOST_WAY = 10.0
# On domains up to ten times as long as a part, the log ratio was 1 to 1.6 times that of the
# smallest part. That gap falls as one over the part's side. So the answer moves by the first
# multiple of the log ratio, and the second is counted as bias.
_PART_MOVE = 0.35
_PART_ERROR = 0.35
# Close pairs of excursions raise that ratio's terms and a smooth field's repulsion lowers them, so
# they can cancel on the part alone. Each is at most about a quarter of the part's own λ.
_CANCELLED = 0.1
# A larger log ratio means that excursions are seldom one simple piece, as on a tiny sphere or with
# a strong shared part. The ratio then settles no sooner than w itself.
_POOR_CONTROL = 0.15
_MOST_BIAS = 0.5  # of the tolerance: more would take more draws than a finer lattice costs
_FORMULA_ERROR = 1e-5  # from the differences that give the spectral moments
_MOST_W = 0.999  # on a lattice: noise can take the mean of the weights to 1 and beyond


class Expected(NamedTuple):
    """The logs of the expected Euler characteristic."""

    domain: float
    sampled: float  # on the part of the domain that the lattices cover, which may be all of it
    edge_share: float  # how much the part's edges count: 1 for the smallest, and 0 for the whole


class _Ratios(NamedTuple):
    """What the draws say of each lattice, coarsest first."""

    logs: Array  # of λ over χ
    influence: Array  # (units, lattices): of each independent replicate on those logs
    seen: Array  # the lattice's χ over that of the continuous field


@dataclass
class EulerEstimation(Estimation):
    """Errors are found for log λ, and then carried over to log w."""

    estimator: EulerCount
    expected: Expected = Expected(0.0, 0.0, 0.0)
    lattice_bias: float = 0.0  # in log w, as last read
    part_bias: float = 0.0
    sure_bias: float = 0.0  # their sum, less its standard error
    is_poor_control: bool = False

    def _ratios(self, tally: Tally) -> _Ratios:
        totals = np.maximum(tally.sums.sum(axis=0), 1e-300)
        logs = np.log(totals / tally.n) + self.estimator.log_scale
        influence = tally.sums / totals - (tally.counts / tally.n)[:, None, None]
        log_clusters = cloglog(np.minimum(logs[EXCEEDS], math.log(_MOST_W)))
        return _Ratios(
            log_clusters - logs[CHARACTERISTIC],
            influence[:, EXCEEDS] / log_slope(log_clusters) - influence[:, CHARACTERISTIC],
            np.exp(logs[CHARACTERISTIC] - self.expected.sampled),
        )

    def _read(self, tally: Tally) -> tuple[Answer, Array, Values]:
        """Return the answer, the lattices' own values, and the standard error of the bias."""
        ratios = self._ratios(tally)
        coarse, fine = ratios.seen.tolist()
        way = min(max((1 - fine) / max(fine - coarse, 1e-3), _LEAST_WAY), _MOST_WAY)
        difference = way * np.array([-1.0, 1.0])
        edge_share = self.expected.edge_share
        combination = (np.array([0.0, 1.0]) + _MOVE * difference) * (1 + edge_share * _PART_MOVE)
        log_ratio = float(ratios.logs @ combination)
        spread = float(self._spread(ratios.influence @ combination, tally.n))
        # An excursion set that is not one simple piece may be too rare to have been drawn.
        missed = float(RareEvent(1, 1 / min(max(fine, 0.01), 1)).error(tally.n))
        error = math.hypot(spread, missed)
        self.unseen_share = (missed / error) ** 2

        noise = float(self._spread(ratios.influence @ difference, tally.n))
        lattice_bias = _MOVE_ERROR * abs(float(denoised(ratios.logs @ difference, noise)))
        part_bias = edge_share * _PART_ERROR * abs(float(denoised(log_ratio, spread)))
        part_bias += edge_share**2 * _CANCELLED * math.exp(self.expected.sampled)
        noise += edge_share * _PART_ERROR * spread
        self.is_poor_control = abs(ratios.logs[-1]) - 2 * spread > _POOR_CONTROL
        bias = lattice_bias + part_bias + _FORMULA_ERROR
        bias += self.estimator.bias_bound + self.estimator.truncation

        # w is concave in λ, so the lower end of the interval is the further one.
        log_clusters = self.expected.domain + log_ratio
        slope = float(log_slope(log_clusters - 2 * error - bias))
        self.lattice_bias = slope * lattice_bias
        self.part_bias = slope * part_bias
        self.sure_bias = slope * (lattice_bias + part_bias - noise)
        least = self.estimator.log_bounds[0]
        value = max(float(from_cloglog(log_clusters)), least)
        answer = Answer(
            value,
            slope * error,
            bias_bound=slope * bias,
            bounds=(least, 0.0),
            dof=len(tally.counts) - 1,
            n=tally.n,
            log_w=value,
        )
        return answer, from_cloglog(self.expected.domain + ratios.logs), slope * noise

    def shortfall(self, tally: Tally) -> float:
        """Return the random error over what is allowed, or 0 if the plan should change."""
        shortfall = super().shortfall(tally)
        too_coarse = self.sure_bias > _MOST_BIAS * allowance(self.run.rtol)
        return 0.0 if self.is_poor_control or (self.may_refine and too_coarse) else shortfall

    def answer(self, tally: Tally) -> Answer:
        """Return the answer, with its two biases and the values of the lattices."""
        answer = super().answer(tally)
        biases = {"lattice": self.lattice_bias}
        if self.part_bias:
            biases["patch"] = self.part_bias
        problem = self.estimator.problem
        spacing = self.estimator.spacing
        values = tuple(np.exp(self._read(tally)[1]).tolist())
        report = LatticeReport(
            spacings=(2 * spacing, spacing),
            points=(int(np.count_nonzero(problem.depth == 0)), problem.size),
            values=values,
            extrapolations=(values[-1], math.exp(answer.value)),
            exponents=(2.0,),
            smoothness=2.0,
        )
        answer.diagnostics = replace(
            answer.diagnostics,
            biases=answer.diagnostics.biases | biases,
            lattice=report,
            euler_characteristic=math.exp(min(self.expected.domain, 700)),
        )
        return answer
