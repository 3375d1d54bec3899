"""Sequential conditioning: w = Σ_i P(point i exceeds, and no likelier point does)."""

import math

import numpy as np

from gaussex.core import costs
from gaussex.core._chain import chains
from gaussex.core.block import Block, Stream
from gaussex.core.buffers import aligned_empty
from gaussex.core.chain_steps import DISTANT, FAR, NEAR, UNDRAWN, Steps, tilted_steps
from gaussex.estimators.base import ProblemEstimator
from gaussex.estimators.line import scales_for
from gaussex.estimators.unseen import (
    Cliffs,
    NarrowFeatures,
    Unseen,
    step_widths,
)
from gaussex.inputs.types import Array, DType
from gaussex.problems.event import Problem
from gaussex.problems.laws import Normal, ScaledNormal

_GOLDEN_WORD = 0x9E3779B9  # 2³² over the golden ratio: its multiples spread evenly
_LOG_NEGLIGIBLE = 60  # a side so far below the likeliest gets no chain


def joined_steps(rows: Array, bounds: Array, places: Array, starts: Array, dtype: DType) -> Steps:
    """The result of `chains`, as steps whose bounds are in proportion to a t's scale."""
    new = np.diff(places, prepend=-1) != 0
    new[starts[:-1]] = True
    firsts = np.append(np.flatnonzero(new), len(rows))
    chain = starts.searchsorted(firsts, side="right")
    finite, table = np.abs(bounds) < FAR, np.zeros((len(rows), 6), dtype)
    table[:, :2], table[:, 2:4] = np.where(finite, 0, np.sign(bounds) * FAR), bounds * finite
    kinds = np.empty((len(firsts) - 1, 5), int)
    place, ends = places[new], chain[1:] > chain[:-1]
    kinds[:, 0] = np.where(place == 0, DISTANT, np.where(ends, UNDRAWN, NEAR))
    kinds[:, 1] = np.logical_or.reduceat(finite, firsts[:-1]).all(axis=1)
    kinds[:, 2], kinds[:, 3] = place, ends
    kinds[:, 4] = (chain[:-1] - 1) * _GOLDEN_WORD * (2 * place + 1) % 2**32
    row, column = np.nonzero(np.abs(rows) > 1e-15)
    return Steps(
        row.searchsorted(np.arange(len(rows) + 1)), column.copy(), rows[row, column].astype(dtype),
        table, firsts, kinds, np.zeros((len(kinds), 5), dtype), False,
    )  # fmt: skip


class Sequential(ProblemEstimator):
    """On the points kept. As a complement it is 1 - P(none exceeds): one chain, for large w."""

    name = "sequential"
    quasi = True
    power = 1.4  # smooth integrands on Sobol points do better than the usual 2

    def __init__(
        self, problem: Problem, dtype: DType, kept: Array, dropped: float, complement: bool
    ) -> None:
        super().__init__(problem, None, dtype)
        assert isinstance(problem.law, ScaledNormal)
        self.law, self.complement = problem.law, complement
        self.level = 0.0 if complement else problem.level
        points = np.flatnonzero(kept)
        points = points[np.argsort(-problem.log_points[points], kind="stable")]
        table, rows = problem.source.columns(points, np.float64)
        edges = np.full((2, len(points)), 1e300)  # upper, and minus lower
        squeeze = self.law.squeeze(self.level)
        edges[(problem.signs < 0).astype(int)] = problem.limits[:, points] / squeeze
        edges = np.clip(edges, -1e300, 1e300)
        log_tails = problem.log_tails[: 1 if problem.symmetric else None, points]
        sides, firsts = np.nonzero(log_tails > problem.log_marginal - _LOG_NEGLIGIBLE)
        if complement:
            sides, firsts = np.zeros(1, int), np.full(1, -1)
        else:
            self.log_scale = problem.log_union
        self.shift = self.log_scale - math.log(2) * (problem.symmetric and not complement)
        signs = np.ones(1) if complement else problem.signs[sides]
        matrix, bounds, places, starts, *_ = chains(
            table[rows[:, None], points], -edges[1], edges[0], firsts.astype(np.intc), signs
        )
        self.steps = joined_steps(matrix, bounds, places, starts, dtype)
        self.depth = int(places.max()) + 1
        if complement:  # rounding in the product is relative to 1, not to w
            self.bias_bound *= 1 + len(points) * math.exp(-problem.log_marginal) / 8
        self.bias_bound += dropped
        self.cost = costs.CHAIN_STEP * len(matrix) + costs.CHAIN_ENTRY * float(places.sum())
        self.cost += costs.CHAIN_DRAW
        self.cost *= 1 if dtype == np.float32 else costs.CHAIN_FLOAT64
        self.cost += costs.SHARED_SCALE * (self.law.squeeze(1) > 1)
        self.footprint = self.depth + 8
        steepest = np.maximum.reduceat(np.linalg.norm(matrix, axis=1), starts[:-1])
        self.widths = step_widths(steepest, problem.sharpness)
        if complement:  # Its variables are not tilted, so a step lies within a point's own tail.
            self.widths *= math.exp(problem.log_marginal)
        self.log_chances = np.zeros(1) if complement else log_tails[sides, firsts]

    def weights(self, block: Block) -> Array:
        scales, log_ratios = scales_for(self.law, block, self.level, True, self.shift, self.dtype)
        words = block.words(
            Stream.ALONE if isinstance(self.law, Normal) else Stream.DRAW, self.depth, True
        )
        weights, states = np.zeros((1, block.n), self.dtype), aligned_empty(words.shape, self.dtype)
        count, nothing = len(self.steps.kinds), np.empty((0, 0), self.dtype)
        tilted_steps(
            self.steps, 0, count, nothing, words, scales, states, log_ratios, weights, nothing
        )
        return (1 - weights if self.complement else weights)[None]

    def unseen(self, log_w: float) -> list[Unseen]:
        """Return the narrow steps that the steepest row of each chain makes."""
        effects = np.exp(np.minimum(self.log_chances - log_w, 100))
        return [NarrowFeatures(effects, self.widths), Cliffs(effects, self.widths)]
