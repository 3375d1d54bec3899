"""The paper's estimator in good plain NumPy: the baseline of every speed figure.

It factors once, with the rank cut to what matters, and works on blocks of 1,000 replications with
matrix products in float64. Undershoot 0 is Algorithm 5.3, and 1 is Algorithm 7.3.
"""

import time

import numpy as np
from scipy import special

BLOCK = 1000


class Baseline:
    def __init__(self, cov, mean, level, undershoot=0):
        sd = np.sqrt(np.diag(cov))
        self.correlation = cov / np.outer(sd, sd)
        variances, axes = np.linalg.eigh(self.correlation)
        kept = variances > 1e-12 * variances[-1]
        self.factor = np.ascontiguousarray((axes[:, kept] * np.sqrt(variances[kept])).T)
        self.limits, self.undershoot = (level - mean) / sd, undershoot
        self.lowered = self.limits - undershoot / level
        self.tails = special.ndtr(-self.lowered)
        self.cumulative = np.cumsum(self.tails)

    def draws(self, rng):
        return rng.standard_normal((BLOCK, len(self.factor))) @ self.factor

    def block(self, rng):
        """The weights of one block."""
        total = self.cumulative[-1]
        points = np.searchsorted(self.cumulative, total * rng.random(BLOCK))
        values = -special.ndtri(self.tails[points] * (1 - rng.random(BLOCK)))
        paths = self.draws(rng)
        shifts = self.correlation[points]
        shifts *= (values - paths[np.arange(BLOCK), points])[:, None]
        paths += shifts
        weights = total / np.maximum(np.count_nonzero(paths > self.lowered, axis=1), 1)
        return weights * (paths > self.limits).any(axis=1) if self.undershoot else weights


def baseline_work(cov, mean, level, seconds):
    """Time × (relative error)² for the better undershoot, from the spread over its blocks."""
    works = []
    for undershoot in (0, 1):
        start, rng, means = time.perf_counter(), np.random.default_rng(0), []
        baseline = Baseline(cov, mean, level, undershoot)
        while time.perf_counter() - start < seconds:
            means.extend(baseline.block(rng).reshape(10, -1).mean(axis=1))
        variance = np.var(means, ddof=1) / len(means) / np.mean(means) ** 2
        works.append((time.perf_counter() - start) * variance)
    return min(works)
