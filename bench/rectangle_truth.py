"""Random rectangles with known probabilities and derivatives. Nothing here calls gaussex."""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special, stats

NODES, WEIGHTS = np.polynomial.legendre.leggauss(8)
LOG_ROOT_2PI = np.log(2 * np.pi) / 2


class Rectangle(NamedTuple):
    """P(low < X < high) for a centred X, with the derivatives of P over P."""

    low: np.ndarray
    high: np.ndarray
    cov: np.ndarray
    log_inside: float
    log_outside: float
    by_low: np.ndarray
    by_high: np.ndarray
    by_cov: np.ndarray

    def derivatives(self, outside):
        """Return the derivatives of the log probability, in the groups of `derivatives_of`."""
        odds = -np.exp(self.log_inside - self.log_outside) if outside else 1.0
        limits = np.concatenate([self.by_low, self.by_high])
        return odds * limits, -odds * (self.by_low + self.by_high), odds * self.by_cov.ravel()


def derivatives_of(found, index=()):
    """Return a `Gradient`'s derivatives in the limits, in the mean and in the covariance."""
    limits = np.concatenate([found.lower_limit[index], found.x[index]])
    return limits, found.mean[index], found.cov[index].ravel()


def log_interval(low, high):
    """Return log P(low < Z < high)."""
    turned = low > -high
    start = np.where(turned, -high, low)
    end = np.where(turned, -low, high)
    with np.errstate(divide="ignore"):
        ratio = np.minimum(special.log_ndtr(start) - special.log_ndtr(end), 0)
        log_fraction = np.where(ratio < -1, np.log1p(-np.exp(ratio)), np.log(-np.expm1(ratio)))
    return special.log_ndtr(end) + log_fraction


def _factor_nodes(loadings, noise, low, high):
    """Return nodes and log weights for the factor, which crowd at the mode and at each cliff."""
    left = -1e3
    right = 1e3
    for _ in range(14):
        z = np.linspace(left, right, 21)
        centres = z[:, None] * loadings
        logs = log_interval((low - centres) / noise, (high - centres) / noise).sum(axis=1)
        best = np.argmax(logs - z**2 / 2)
        left = z[max(best - 1, 0)]
        right = z[min(best + 1, 20)]
    graded = np.geomspace(1e-9, 12, 60)
    offsets = np.array([0, 1, 2, 3, 4.5, 6, 9, 14])
    cliffs = np.array([low, high]) / loadings
    widths = np.abs(noise / loadings)[:, None] * np.concatenate([-offsets, offsets])
    parts = np.arange(-40, 40.1, 0.5), left - graded, left + graded, cliffs[:, :, None] + widths
    edges = np.unique(np.concatenate([np.ravel(part) for part in parts]))
    edges = edges[np.isfinite(edges)]
    halves = np.diff(edges)[:, None] / 2
    z = (edges[:-1, None] + halves * (1 + NODES)).ravel()
    return z, np.log(halves * WEIGHTS + 1e-300).ravel() - z**2 / 2 - LOG_ROOT_2PI


def one_factor(loadings, low, high):
    """Return the rectangle of unit normals that share one factor, by quadrature over that."""
    noise = np.sqrt((1 - loadings) * (1 + loadings))
    z, log_weights = _factor_nodes(loadings, noise, low, high)
    starts = np.clip((low - z[:, None] * loadings) / noise, -1e100, 1e100)
    ends = np.clip((high - z[:, None] * loadings) / noise, -1e100, 1e100)
    log_masses = np.maximum(log_interval(starts, ends), -1e100)
    given = log_masses.sum(axis=1)
    log_inside = special.logsumexp(log_weights + given)
    with np.errstate(divide="ignore"):
        log_outside = special.logsumexp(log_weights + np.log(-np.expm1(given)))
    if log_outside < -1:
        log_inside = np.log1p(-np.exp(log_outside))
    weights = special.softmax(log_weights + given)
    kept = weights > 0
    weights, starts, ends, log_masses = (part[kept] for part in (weights, starts, ends, log_masses))
    by_low = -np.exp(-(starts**2) / 2 - LOG_ROOT_2PI - log_masses) / noise
    by_high = np.exp(-(ends**2) / 2 - LOG_ROOT_2PI - log_masses) / noise
    hessian = ((by_low + by_high).T * weights) @ (by_low + by_high)
    np.fill_diagonal(hessian, weights @ (-starts * by_low - ends * by_high) / noise)
    cov = np.outer(loadings, loadings)
    np.fill_diagonal(cov, 1)
    derivatives = weights @ by_low, weights @ by_high, hessian / 2
    return Rectangle(low, high, cov, log_inside, log_outside, *derivatives)


def independent(parts):
    """Return the rectangle that is made of independent parts."""
    by_low = np.concatenate([part.by_low for part in parts])
    by_high = np.concatenate([part.by_high for part in parts])
    apart = linalg.block_diag(*(np.ones_like(part.cov) for part in parts)) == 0
    by_cov = linalg.block_diag(*(part.by_cov for part in parts))
    by_cov += apart * np.outer(by_low + by_high, by_low + by_high) / 2
    logs = np.array([part.log_inside for part in parts])
    first_to_leave = np.cumsum([0, *logs[:-1]]) + [part.log_outside for part in parts]
    return Rectangle(
        np.concatenate([part.low for part in parts]),
        np.concatenate([part.high for part in parts]),
        linalg.block_diag(*(part.cov for part in parts)),
        logs.sum(),
        special.logsumexp(first_to_leave),
        by_low,
        by_high,
        by_cov,
    )


def rearranged(rectangle, order, scales):
    """Return the same rectangle with its variables in another order and in other units."""
    squares = np.outer(scales, scales)
    return rectangle._replace(
        low=rectangle.low[order] * scales,
        high=rectangle.high[order] * scales,
        cov=rectangle.cov[np.ix_(order, order)] * squares,
        by_low=rectangle.by_low[order] / scales,
        by_high=rectangle.by_high[order] / scales,
        by_cov=rectangle.by_cov[np.ix_(order, order)] / squares,
    )


def random_loadings(rng, size, singular):
    """Return loadings that leave a tenth of the variance or more, or else as little as 1e-9."""
    signs = rng.choice([1, 1, rng.choice([-1, 1])], size)
    if not singular:
        return signs * rng.uniform(0.1, 0.95, size)
    return signs * (1 - 10 ** (rng.uniform(-8.5, -2) + rng.uniform(-0.5, 0.5, size)))


def random_limits(rng, loadings, kind):
    """Return limits that are ordinary, nearly certain to hold, or far in the tail."""
    size = len(loadings)
    noise = np.sqrt(1 - loadings**2)
    # Limits that differ by about the noise all bind together, which is the hard case.
    jitter = rng.choice([0, noise.mean(), 0.3]) * rng.standard_normal(size)
    if kind == "certain":
        high = np.maximum(rng.uniform(2, 6) + jitter, 1)
        return (-high if rng.random() < 0.3 else np.full(size, -np.inf)), high
    centres = loadings * (rng.normal(0, 1) if kind == "ordinary" else rng.uniform(-8, -3))
    high = centres + np.abs(jitter) + rng.choice([0, 1]) * noise * rng.normal(0.5, 1, size)
    widths = rng.choice([0.5, 3, np.inf, np.inf, np.inf], rng.choice([1, size]))
    return high - widths, high


def composite(rng, size, singular, kind):
    """Return up to three independent one-factor parts, shuffled and rescaled."""
    cuts = np.unique([0, size, *rng.integers(size, size=rng.integers(3))])
    parts = []
    for length in rng.permutation(np.diff(cuts)):
        loadings = random_loadings(rng, length, singular and (not parts or rng.random() < 0.5))
        parts.append(one_factor(loadings, *random_limits(rng, loadings, kind)))
    scales = 10 ** (rng.choice([0, 0.3, 2]) * rng.uniform(-1, 1, size))
    return rearranged(independent(parts), rng.permutation(size), scales)


def plain_probability(cov, low, high, uniforms):
    """Return Genz's (1992) estimate, with the variable that is likeliest to fail taken next."""
    centres = np.zeros((len(uniforms), len(low)))
    weights = np.ones(len(uniforms))
    rest = list(range(len(low)))
    for step in range(len(low)):
        sds = np.sqrt(np.maximum(cov.diagonal(), 1e-300))
        typical = (weights + 1e-300) @ centres / (weights + 1e-300).sum()
        risks = log_interval((low - typical) / sds, (high - typical) / sds)
        point = rest.pop(int(np.argmin(risks[rest])))
        start = special.ndtr((low[point] - centres[:, point]) / sds[point])
        mass = special.ndtr((high[point] - centres[:, point]) / sds[point]) - start
        weights = weights * mass
        z = special.ndtri(np.clip(start + uniforms[:, step] * mass, 1e-300, 1 - 1e-16))
        loadings = cov[point] / sds[point]
        centres = centres + np.outer(z, loadings)
        cov = cov - np.outer(loadings, loadings)
    return weights.mean()


def by_conditioning(cov, high, rng, points):
    """Return the rectangle X < high of any matrix, by plain sampling of conditional ones."""
    size = len(high)
    uniforms = stats.qmc.Sobol(size, rng=rng).random(points)

    def face(fixed):
        """Return the density of some variables at their limits, times P(the rest hold)."""
        rest = np.delete(np.arange(size), fixed)
        block = cov[np.ix_(fixed, fixed)]
        slopes = np.linalg.solve(block, cov[np.ix_(fixed, rest)]).T
        exponent = high[fixed] @ np.linalg.solve(block, high[fixed]) / 2
        density = np.exp(-exponent) / np.sqrt(np.linalg.det(2 * np.pi * block))
        if density < 1e-200:
            return 0.0
        given = cov[np.ix_(rest, rest)] - slopes @ cov[np.ix_(fixed, rest)]
        limits = high[rest] - slopes @ high[fixed]
        return density * plain_probability(given, limits - np.inf, limits, uniforms)

    def first_to_leave(point):
        signs = np.append(np.ones(point), -1)
        turned = cov[: point + 1, : point + 1] * np.outer(signs, signs)
        limits = signs * high[: point + 1]
        return plain_probability(turned, limits - np.inf, limits, uniforms)

    by_high = np.array([face([i]) for i in range(size)])
    hessian = np.zeros((size, size))
    for i, j in zip(*np.triu_indices(size, 1)):
        hessian[i, j] = hessian[j, i] = face([i, j])
    np.fill_diagonal(hessian, -(high * by_high + (cov * hessian).sum(axis=1)) / cov.diagonal())
    p = plain_probability(cov, high - np.inf, high, uniforms)
    leaves = 1 - p
    if p > 0.5:
        leaves = sum(first_to_leave(point) for point in range(size))
        p = 1 - leaves
    derivatives = np.zeros(size), by_high / p, hessian / 2 / p
    return Rectangle(high - np.inf, high, cov, np.log(p), np.log(leaves), *derivatives)


def general(rng, size, points=2**12):
    """Return a rectangle of a smooth kernel or a matrix of low rank, with a small nugget."""
    if rng.random() < 0.5:
        sites = rng.uniform(0, 10 ** rng.uniform(-1.5, 0.7), size)
        cov = np.exp(-(np.subtract.outer(sites, sites) ** 2) / 2)
    else:
        rows = rng.standard_normal((size, rng.integers(1, size + 1)))
        rows /= np.linalg.norm(rows, axis=1, keepdims=True)
        cov = rows @ rows.T
    cov = cov + 10 ** rng.uniform(-9, -2) * np.eye(size)
    high = rng.uniform(0.5, 3) + rng.choice([0, 0.3]) * rng.uniform(-1, 1, size)
    return by_conditioning(cov, high, rng, points)
