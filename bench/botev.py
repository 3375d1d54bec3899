"""Botev's (2017) minimax tilting in batched NumPy: the baseline for boxes."""

import numpy as np
from box_families import log_between
from scipy import optimize, special

BATCH = 4096


def _moments(low, high):
    """The log mass of each interval, its mean, and the slope of that as the interval moves left."""
    log_mass = log_between(low, high)
    at_low, at_high = (np.exp(-x * x / 2 - log_mass) / np.sqrt(2 * np.pi) for x in (low, high))
    mean = at_low - at_high
    ends = np.nan_to_num(low, neginf=0) * at_low - np.nan_to_num(high, posinf=0) * at_high
    return log_mass, mean, ends - mean**2


def _ordered(cov, low, high):
    """Genz's ordering: the strict part of the factor and the bounds, over its diagonal."""
    size, order = len(cov), np.arange(len(cov))
    factor, variance, centre = np.zeros((size, size)), cov.diagonal().copy(), np.zeros(size)
    for k in range(size):
        sd = np.sqrt(np.maximum(variance[k:], 1e-14))
        a, b = ((edge[order[k:]] - centre[k:]) / sd for edge in (low, high))
        j = log_between(a, b).argmin()
        for part in (order, factor, variance, centre):
            part[[k, k + j]] = part[[k + j, k]]
        factor[k:, k] = (cov[order[k], order[k:]] - factor[k:, :k] @ factor[k, :k]) / sd[j]
        variance -= factor[:, k] ** 2
        centre += factor[:, k] * _moments(a[j], b[j])[1]
    units = factor.diagonal()
    return np.tril(factor, -1) / units[:, None], low[order] / units, high[order] / units


def _shifts(rows, low, high):
    """At the saddle, the truncated means m solve m = M((G - I) m)."""
    gram = rows + rows.T + rows @ rows.T

    def residual(m):
        _, mean, slope = _moments(low - gram @ m, high - gram @ m)
        return mean - m, slope[:, None] * gram - np.eye(len(m))

    m = np.zeros(len(rows))
    for _ in range(50):
        gap, jacobian = residual(m)
        if np.abs(gap).max() < 1e-6:
            return m @ rows
        m = m - np.linalg.solve(jacobian, gap)
    return optimize.root(residual, np.zeros(len(rows)), jac=True).x @ rows


def log_chance(cov, low, high, n, seed):
    """The estimate, and its relative standard error."""
    rows, low, high = _ordered(cov, low, high)
    shifts, rng, logs = _shifts(rows, low, high), np.random.default_rng(seed), []
    for first in range(0, n, BATCH):
        z = np.empty((len(rows), min(BATCH, n - first)))
        logs.append(np.zeros(z.shape[1]))
        for k, shift in enumerate(shifts):
            centre = shift + rows[k, :k] @ z[:k]
            sign = np.where(low[k] - centre > centre - high[k], -1, 1)
            a, b = sign * (low[k] - centre), sign * (high[k] - centre)
            below = special.ndtr(np.minimum(a, b)) if high[k] - low[k] < np.inf else 0
            mass = special.ndtr(np.maximum(a, b)) - below
            z[k] = shift + sign * special.ndtri(below + mass * rng.random(len(mass)))
            logs[-1] += np.log(mass) + shift * (shift / 2 - z[k])
    logs = np.concatenate(logs)
    weights = np.exp(logs - logs.max())
    return logs.max() + np.log(weights.mean()), weights.std() / weights.mean() / np.sqrt(n)
