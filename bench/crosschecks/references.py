"""Plain references in dense float64 NumPy, which use none of gaussex's methods.

Each function returns the probability that some standardised point leaves (lower, upper).
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special, stats

import gaussex as gx
from crosschecks.verdicts import Reference

# A Gauss-Legendre rule of eight nodes integrates a normal density over two sds to rounding.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_PANEL_IN_SDS = 2.0
_NEVER_REACHED = 8.0  # sds
_ENTRIES_AT_ONCE = 2**20


@dataclass(frozen=True)
class Statistic:
    """The statistic that each point makes of its Gaussian copies: "normal", "t", "F" or "chi2"."""

    name: str = "normal"
    numerator: int = 1  # the number of copies above the line
    denominator: int = 0  # and below it

    @property
    def marginal(self):
        """The frozen SciPy distribution of one point."""
        if self.name == "t":
            return stats.t(self.denominator)
        if self.name == "F":
            return stats.f(self.numerator, self.denominator)
        if self.name == "chi2":
            return stats.chi2(self.numerator)
        return stats.norm()

    @property
    def copies(self):
        return self.numerator + self.denominator

    @property
    def symmetric(self):
        return self.name in ("normal", "t")

    def model_on(self, gaussian):
        """Return gaussex's model of this statistic, which is built on a Gaussian model."""
        if self.name == "t":
            return gx.TField(gaussian, self.denominator)
        if self.name == "F":
            return gx.FField(gaussian, self.numerator, self.denominator)
        if self.name == "chi2":
            return gx.ChiSquaredField(gaussian, self.numerator)
        return gaussian

    def of(self, copies):
        """Return the statistic of Gaussian copies, which lie along the first axis."""
        above = copies[: self.numerator]
        below = copies[self.numerator :]
        if self.name == "normal":
            return above[0]
        if self.name == "chi2":
            return np.sum(above**2, axis=0)
        variance = np.mean(below**2, axis=0)
        if self.name == "t":
            return above[0] / np.sqrt(variance)
        return np.mean(above**2, axis=0) / variance

    def copies_given(self, values, rng):
        """Draw one point's copies given its statistic, turned so that few of them are not 0."""
        copies = np.zeros((self.copies, len(values)))
        signed_root = values if self.symmetric else np.sqrt(values)
        if self.denominator == 0:
            copies[0] = signed_root
            return copies
        angle = np.arctan(signed_root * np.sqrt(self.numerator / self.denominator))
        length = np.sqrt(rng.chisquare(self.copies, len(values)))
        copies[0] = length * np.sin(angle)
        copies[self.numerator] = length * np.cos(angle)
        return copies


def square_root(correlation):
    """Return a matrix whose product with its transpose is the correlation, singular or not."""
    variances, axes = np.linalg.eigh(correlation)
    kept = variances > 1e-13
    return axes[:, kept] * np.sqrt(variances[kept])


def algorithm_5_3(correlation, statistic, lower, upper, relative_error, rng):
    """Estimate the probability by Algorithm 5.3 of Adler, Blanchet and Liu (2012)."""
    size = len(correlation)
    factor = square_root(correlation)
    tail_above = statistic.marginal.sf(upper)
    tail_below = statistic.marginal.cdf(lower)
    union_bound = size * (tail_above + tail_below)
    batch = max(_ENTRIES_AT_ONCE // (size * statistic.copies), 1000)
    batch = min(batch, 20_000)
    weights = np.empty(0)
    while weights.size == 0 or stats.sem(weights) > relative_error * weights.mean():
        # 1. Pick a point, and draw its statistic given that it leaves the bounds.
        picked = rng.integers(size, size=batch)
        spots = rng.uniform(-tail_below, tail_above, batch)
        values = np.sign(spots) * statistic.marginal.isf(np.abs(spots))
        # 2. Draw all the points given that one.
        copies = rng.standard_normal((statistic.copies, batch, factor.shape[1])) @ factor.T
        moves = statistic.copies_given(values, rng) - copies[:, np.arange(batch), picked]
        field = statistic.of(copies + moves[:, :, None] * correlation[picked])
        # 3. Weigh by the union bound over the number of points that leave.
        counts = np.count_nonzero((field > upper) | (field < lower), axis=1)
        weights = np.append(weights, union_bound / np.maximum(counts, 1))
    return Reference(weights.mean(), stats.sem(weights))


def _first_exit_is_upward(correlation, size, lower, upper):
    """Return the probability that a Markov chain leaves, and does so first through the top.

    Reversed in time, that is the sum over k of P(X_0 > upper, and X_1, ..., X_k stay within).
    """
    step_sd = np.sqrt(1 - correlation**2)
    drift = size * (1 - correlation) * abs(upper)
    furthest = upper - _NEVER_REACHED * step_sd * np.sqrt(size) - drift
    bottom = max(lower, furthest, -_NEVER_REACHED)
    panels = int(np.ceil((upper - bottom) / min(_PANEL_IN_SDS * step_sd, 0.5)))
    edges = np.linspace(bottom, upper, panels + 1)
    half_width = (edges[1] - edges[0]) / 2
    x = (edges[:-1, None] + half_width * (1 + _NODES)).ravel()
    weights = np.tile(half_width * _WEIGHTS, panels)
    # Scaled by the root of the stationary density, the transition matrix is symmetric.
    forward = stats.norm.pdf(x, correlation * x[:, None], step_sd) * weights
    eigenvalues, eigenvectors = np.linalg.eigh(np.sqrt(forward * forward.T))
    root_mass = np.sqrt(weights * stats.norm.pdf(x))
    exits = special.ndtr((correlation * x - upper) / step_sd)
    log_eigenvalues = np.log(np.clip(eigenvalues, 1e-300, 1 - 1e-16))
    geometric_sums = np.expm1((size - 1) * log_eigenvalues) / np.expm1(log_eigenvalues)
    terms = (root_mass * exits @ eigenvectors) * (root_mass @ eigenvectors) * geometric_sums
    return special.ndtr(-upper) + terms.sum()


def markov_chain(correlation, size, lower, upper):
    """Integrate a stationary chain, whose neighbours have a correlation from 0 up to but not 1."""
    upward = _first_exit_is_upward(correlation, size, lower, upper)
    if lower == -np.inf:
        return Reference(upward)
    if lower == -upper:
        return Reference(2 * upward)
    return Reference(upward + _first_exit_is_upward(correlation, size, -upper, -lower))


def one_factor(loadings, lower, upper):
    """Integrate over the factor of X = loading Z + noise, given which points are independent."""
    noise_sd = np.sqrt(1 - loadings**2)
    step = min(noise_sd.min() / 3, 0.05)
    z = np.arange(-12, 12, step)
    log_stays = np.zeros(len(z))
    for loading, count in zip(*np.unique(loadings, return_counts=True)):
        sd = np.sqrt(1 - loading**2)
        leaves = special.ndtr((loading * z - upper) / sd) + special.ndtr((lower - loading * z) / sd)
        log_stays += count * np.log1p(-np.minimum(leaves, 1 - 1e-16))
    return Reference(step * stats.norm.pdf(z) @ -np.expm1(log_stays))


def largest_clusters(maps, level, signs, by_mass):
    """Return the size or mass of the largest cluster of each map. The first axis counts maps."""
    structure = np.zeros((3,) * maps.ndim, bool)
    structure[1] = ndimage.generate_binary_structure(maps.ndim - 1, 1)
    largest = np.zeros(len(maps))
    for sign in signs:
        labels = ndimage.label(sign * maps > level, structure)[0]
        members = np.nonzero(labels)
        measures = np.bincount(labels[members], np.abs(maps[members]) if by_mass else None)
        np.maximum.at(largest, members[0], measures[labels[members]])
    return largest
