"""Composite models: unions of unlike parts that are independent of each other.

The probability that any part exceeds is 1 - Π(1 - w_k), so the truth needs only one small reference
for each kind of part, however large the whole is. A kind with few points often carries half of the
probability, which any check on a sample of the points will miss.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special
from sklearn.gaussian_process import kernels as learned

from crosschecks import references
from crosschecks.references import Statistic
from crosschecks.verdicts import Reference

# Beyond so many length scales, each kernel's correlation is below 1e-6 or so.
_APART = {0.5: 14.0, 1.5: 10.0, np.inf: 6.0}
_MOST_SAMPLED = 24  # points of a part whose reference must be sampled
_REFERENCE_SHARE = 0.25  # of the tolerance, for the standard error of a sampled reference


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def whole_log_uniform(rng, low, high):
    return int(log_uniform(rng, low, high + 1))


@dataclass(frozen=True, eq=False)
class Spatial:
    """A few points under a Matérn kernel of length 1: a site, a clump, a transect or a cloud."""

    smoothness: float
    points: np.ndarray  # (m, d)
    spacing: float | None = None  # if they are evenly spaced on a line

    @property
    def size(self):
        return len(self.points)

    @property
    def rough_count(self):
        """A guess at the number of independent points that they are worth."""
        return min(1 + 4 * np.ptp(self.points, axis=0).sum(), self.size)

    def correlation(self):
        return learned.Matern(1.0, nu=self.smoothness)(self.points)

    def leaves(self, statistic, lower, upper, relative_error, rng):
        if self.size == 1 or self.spacing == 0:
            return Reference(statistic.marginal.sf(upper) + statistic.marginal.cdf(lower))
        if self.spacing is not None and self.smoothness == 0.5 and statistic.name == "normal":
            return references.markov_chain(np.exp(-self.spacing), self.size, lower, upper)
        correlation = self.correlation()
        return references.algorithm_5_3(correlation, statistic, lower, upper, relative_error, rng)


@dataclass(frozen=True, eq=False)
class OneFactor:
    """Points that share one factor. Loadings near ±1 make the block nearly singular."""

    loadings: np.ndarray

    @property
    def size(self):
        return len(self.loadings)

    @property
    def rough_count(self):
        return min(1 + np.sum(1 - self.loadings**8), self.size)

    def correlation(self):
        return np.outer(self.loadings, self.loadings) + np.diag(1 - self.loadings**2)

    def leaves(self, statistic, lower, upper, relative_error, rng):
        if statistic.name == "normal":
            return references.one_factor(self.loadings, lower, upper)
        correlation = self.correlation()
        return references.algorithm_5_3(correlation, statistic, lower, upper, relative_error, rng)


@dataclass(frozen=True, eq=False)
class Group:
    """Independent copies of one part, with one mean and one sd."""

    part: Spatial | OneFactor
    copies: int
    mean: float = 0.0
    sd: float = 1.0

    @property
    def size(self):
        return self.copies * self.part.size


@dataclass(frozen=True, eq=False)
class Composite:
    """Some groups, a statistic and an alternative. Its points are listed group after group."""

    groups: tuple[Group, ...]
    statistic: Statistic
    alternative: str
    relative_error: float  # of the references that are sampled

    @property
    def size(self):
        return sum(group.size for group in self.groups)

    def for_each_point(self, values):
        """Spread one value for each group over its points."""
        return np.repeat(values, [group.size for group in self.groups])

    @property
    def mean(self):
        return self.for_each_point([group.mean for group in self.groups])

    @property
    def sd(self):
        return self.for_each_point([group.sd for group in self.groups])

    def correlation(self):
        blocks = [np.kron(np.eye(each.copies), each.part.correlation()) for each in self.groups]
        return linalg.block_diag(*blocks)

    def standardised(self):
        groups = tuple(replace(group, mean=0.0, sd=1.0) for group in self.groups)
        return replace(self, groups=groups)

    def one_sided(self):
        return replace(self, alternative="greater")

    def only(self, chosen):
        return replace(self, groups=tuple(self.groups[k] for k in chosen))

    def bounds(self, group, level):
        """Return the bounds that a standardised point of the group leaves when it exceeds."""
        upper = (level - group.mean) / group.sd
        if self.alternative == "two-sided":
            return (-level - group.mean) / group.sd, upper
        return -np.inf, upper

    @functools.cache  # noqa: B019 - a composite lives for one check
    def rates(self, level):
        """Return -log(1 - w) for each group, and the standard errors of those."""
        rng = np.random.default_rng(self.size)
        rates = []
        errors = []
        for group in self.groups:
            lower, upper = self.bounds(group, level)
            found = group.part.leaves(self.statistic, lower, upper, self.relative_error, rng)
            stays = max(1 - found.value, 1e-300)
            rates.append(-group.copies * np.log1p(-min(found.value, 1 - 1e-16)))
            errors.append(group.copies * found.standard_error / stays)
        return np.array(rates), np.array(errors)

    def exceedance(self, level):
        """Return the true probability that some point exceeds the level."""
        rates, errors = self.rates(level)
        return Reference(-np.expm1(-rates.sum()), np.exp(-rates.sum()) * np.linalg.norm(errors))

    def mean_count(self, level):
        """Return the expected number of points that exceed."""
        marginal = self.statistic.marginal
        total = 0.0
        for group in self.groups:
            lower, upper = self.bounds(group, level)
            total += group.size * (marginal.sf(upper) + marginal.cdf(lower))
        return total

    def level_near(self, probability):
        """Return a level that is exceeded with roughly that probability, if all means are 0."""
        count = sum(group.copies * group.part.rough_count for group in self.groups)
        sides = 2 if self.alternative == "two-sided" else 1
        return float(self.statistic.marginal.isf(min(probability / count / sides, 0.1)))

    def with_smallest_group_lifted(self, level):
        """Raise the mean or the sd of the smallest group until it is as likely as the rest."""
        rates = replace(self, relative_error=0.05).rates(level)[0]
        smallest = int(np.argmin([group.size for group in self.groups]))
        gain = (rates.sum() - rates[smallest]) / rates[smallest]
        if gain <= 1:
            return self
        lifted_limit = max(-special.ndtri(min(gain * special.ndtr(-level), 0.5)), 2.0)
        groups = list(self.groups)
        if self.size % 2:
            groups[smallest] = replace(groups[smallest], mean=level - lifted_limit)
        else:
            groups[smallest] = replace(groups[smallest], sd=level / lifted_limit)
        return replace(self, groups=tuple(groups))


def random_statistic(rng):
    """Draw t, F or χ², with few enough degrees of freedom for a quick reference."""
    name = rng.choice(["t", "F", "chi2"])
    if name == "t":
        return Statistic("t", 1, int(rng.integers(3, 10)))
    if name == "F":
        return Statistic("F", int(rng.integers(1, 4)), int(rng.integers(4, 9)))
    return Statistic("chi2", int(rng.integers(1, 5)))


def transect(smoothness, dimension, size, spacing):
    points = np.zeros((size, dimension))
    points[:, -1] = spacing * np.arange(size)
    return Spatial(smoothness, points, spacing)


def random_spatial_part(rng, smoothness, dimension, most, exact):
    """Draw a site, a repeated site, a tight clump, a transect or a cloud of at most so many points.

    If exact is true, only parts whose Gaussian reference is a quadrature are drawn.
    """
    kind = rng.choice(["site", "repeats", "clump", "transect", "cloud"])
    size = whole_log_uniform(rng, 2, most)
    if kind == "site":
        return transect(smoothness, dimension, 1, 0.0)
    if kind == "repeats":
        return transect(smoothness, dimension, size, 0.0)
    if not exact:
        size = min(size, _MOST_SAMPLED)
    if kind == "cloud" and not exact:
        return Spatial(smoothness, log_uniform(rng, 0.01, 4) * rng.random((size, dimension)))
    spacing = log_uniform(rng, 1e-7, 1e-3) if kind == "clump" else log_uniform(rng, 0.01, 1.5)
    return transect(smoothness, dimension, size, spacing)


def _group_sizes(rng, size):
    """Share out the points: most go to one group, and each other group gets 0.2% to 30%."""
    fractions = [log_uniform(rng, 0.002, 0.3) for _ in range(rng.integers(1, 4))]
    return [size] + [max(round(size * fraction), 1) for fraction in fractions]


def _assemble(trial, groups, statistic):
    two_sided = statistic.symmetric and trial.rng.random() < 0.4
    alternative = "two-sided" if two_sided else "greater"
    return Composite(tuple(groups), statistic, alternative, _REFERENCE_SHARE * trial.rtol)


def random_spatial(trial, size, statistic):
    """Draw parts in one to three dimensions, with about so many points in the largest group."""
    rng = trial.rng
    smoothness = rng.choice([0.5, 0.5, 1.5, np.inf])
    dimension = int(rng.integers(1, 4))
    exact = smoothness == 0.5 and statistic.name == "normal" and rng.random() < 0.8
    groups = []
    for points in _group_sizes(rng, size):
        most = max(min(points, 300), 2)
        part = random_spatial_part(rng, smoothness, dimension, most, exact)
        groups.append(Group(part, -(-points // part.size)))
    return _assemble(trial, groups, statistic)


def random_cells(trial, size, statistic):
    """Draw runs of cells of a grid, from lone cells to long stretches, under one length scale."""
    rng = trial.rng
    exact = statistic.name == "normal" and rng.random() < 0.7
    smoothness = 0.5 if exact else rng.choice([0.5, 1.5, np.inf])
    spacing = log_uniform(rng, 0.005 if exact else 0.03, 1.5)
    longest = size if exact else _MOST_SAMPLED
    groups = []
    for k, points in enumerate(_group_sizes(rng, size)):
        shortest = min(longest, _MOST_SAMPLED) if k == 0 else 1
        length = whole_log_uniform(rng, shortest, min(longest, points))
        if k > 0 and rng.random() < 0.5:
            length = 1
        groups.append(Group(transect(smoothness, 1, length, spacing), -(-points // length)))
    return _assemble(trial, groups, statistic)


def random_blocks(trial, size, statistic):
    """Draw the blocks of a matrix: factors, some nearly singular, beside chains and repeats."""
    rng = trial.rng
    exact = statistic.name == "normal"
    groups = []
    for points in _group_sizes(rng, size):
        most = max(points if exact else min(points, _MOST_SAMPLED), 2)
        if rng.random() < 0.5:
            part = random_spatial_part(rng, 0.5, 1, min(most, 100), exact)
        else:
            kinds = [1 - log_uniform(rng, 1e-6, 1) for _ in range(rng.integers(1, 4))]
            count = whole_log_uniform(rng, 2, most)
            signs = rng.choice([1, 1 if rng.random() < 0.6 else -1], count)
            part = OneFactor(signs * rng.choice(kinds, count))
        groups.append(Group(part, max(points // part.size, 1)))
    return _assemble(trial, groups, statistic)


def with_random_level(trial, composite, least=1e-7, most=0.7):
    """Draw a level, and in half of the Gaussian cases let the smallest group carry much of w."""
    rng = trial.rng
    common = rng.random() < 0.5
    level = composite.level_near(log_uniform(rng, max(least, 0.01) if common else least, most))
    if composite.statistic.name == "normal" and rng.random() < 0.5:
        composite = composite.with_smallest_group_lifted(level)
    return composite, level


def gap_between_parts(composite):
    return _APART[composite.groups[0].part.smoothness]
