"""A check that the rows within each block are exchangeable, as far as a test depends on it.

Permuting within blocks, or rotating beside a mean for each subject, takes the variance of the
tested effect from the spread of all the rows. That is too small if the effect varies from block to
block, if the visits of a subject are not spherical, or if the rows that weigh most vary most.

The check estimates that variance robustly, once from whole blocks and once from single rows. It
compares both with their values when the residuals are permuted within blocks, so it needs no
Gaussian rows.
"""

import numpy as np

from gaussex.inputs.types import Array
from gaussex.models.assumptions import pooled_residuals
from gaussex.models.blocks import tested_within, within
from gaussex.models.design import Design, span

_BATCH = 32  # permutations that are made together. A first batch gives each estimate's mean and sd.
_BATCHES = 32  # With 1,024 permutations, their own noise costs little power at a level below 1%.
_FALSE_ALARMS = 0.004  # of sound data sets: with the other checks of a fit, they stay below 1%
_LEAST_RATIO = 1.07  # of variances: on 100 points, it raises a 5% test's rate to about 7.5%
_MOST_POINTS = 256  # More would add little power, and each permutation reads them all.
_ROUNDING = 1e-9  # of a variance near 1


class _RobustVariances:
    """The covariance of the tested effects, pooled over points, for any order of the residuals."""

    def __init__(self, data: Array, design: Design, blocks: Array) -> None:
        self.blocks = blocks
        self.members = [np.flatnonzero(blocks == block) for block in range(blocks.max() + 1)]
        self.fitted = span(within(design.fitted, blocks))
        self.tested = span(tested_within(design, blocks))
        self.df = len(blocks) - (blocks.max() + 1) - self.fitted.shape[1]
        self.residuals = pooled_residuals(within(data, blocks), self.fitted)

    def shuffled(self, rng: np.random.Generator) -> Array:
        """Return the estimates after each of a batch of random permutations within the blocks."""
        keys = self.blocks + rng.random((_BATCH, len(self.blocks)))
        orders = np.empty(keys.shape, int)
        orders[:, np.argsort(self.blocks)] = np.argsort(keys)
        moved = self.residuals[orders]
        return self.of(moved - self.fitted @ (self.fitted.T @ moved))

    def of(self, residuals: Array) -> Array:
        """Return the estimates by block and by row (sets, 2, q, q), of residuals (sets, n, K)."""
        squares = np.einsum("snk,snk->sn", residuals, residuals)
        by_row = (self.tested.T * squares[:, None]) @ self.tested
        scores = (self.tested[rows].T @ residuals[:, rows] for rows in self.members)
        by_block = sum(score @ score.swapaxes(1, 2) for score in scores)
        scales = self.df / np.maximum(squares.sum(axis=1), _ROUNDING)
        return np.stack([by_block, by_row], axis=1) * scales[:, None, None, None]


def variance_excess(data: Array, design: Design, blocks: Array) -> float | None:
    """Return the factor by which exchangeability understates the tested effect's variance.

    It is None unless the data, of shape (n, K), show one that matters and is beyond chance. The
    permutations stop as soon as too many have matched the data, so sound data need few.
    """
    step = -(-data.shape[1] // _MOST_POINTS)
    variances = _RobustVariances(data[:, ::step], design, blocks)
    if variances.df < 2 or not variances.tested.size or not variances.residuals.any():
        return None
    rng = np.random.default_rng(0)  # A model is the same every time that it is made.
    pilot = variances.shuffled(rng)
    usual = pilot.mean(axis=0) + _ROUNDING * np.eye(pilot.shape[-1])
    whitening = np.linalg.inv(np.linalg.cholesky(usual))

    def ratios(estimates: Array) -> Array:
        """Return each estimate over its usual value, in the direction where that is largest."""
        return np.linalg.eigvalsh(whitening @ estimates @ whitening.swapaxes(1, 2))[..., -1]

    pilot_ratios = ratios(pilot)
    centres = pilot_ratios.mean(axis=0)
    sds = pilot_ratios.std(axis=0) + _ROUNDING**0.5
    observed = ratios(variances.of(variances.residuals[None])[0])
    if observed.max() < _LEAST_RATIO:
        return None
    scores = np.where(observed >= _LEAST_RATIO, (observed - centres) / sds, -np.inf)
    matches = 1  # The data match themselves.
    for _ in range(_BATCHES):
        shuffled = (ratios(variances.shuffled(rng)) - centres) / sds
        matches += int((shuffled.max(axis=1) >= scores.max() - _ROUNDING**0.5).sum())
        if matches > _FALSE_ALARMS * (_BATCHES * _BATCH + 1):
            return None
    return float(observed[scores.argmax()])
