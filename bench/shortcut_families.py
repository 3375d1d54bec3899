"""Random models that are built to break the shortcuts: neighbours, pruning, reuse, one pass."""

import functools
from functools import partial

import numpy as np
from families import Known, log_uniform
from scipy import ndimage
from sweep import kriged, matern, squared_exponential, warped
from truth import equal

import gaussex as gx


def _beside_dense(kernel, points, mean, statistic, span):
    """The truth is from the whole matrix, at a tighter tolerance."""
    field = statistic(gx.GaussianField(kernel, gx.Points(points), mean))
    dense = statistic(
        gx.GaussianVector(kernel(points, points), mean(points) if callable(mean) else 0)
    )
    return Known(
        field, partial(gx.exceedance, dense, rtol=0.005, rng=1, workers=1), span, near_low=True
    )


def _points_and_kernel(rng):
    """Of uneven density, with some all but repeated, and a length from short to long."""
    dimension, size = rng.integers(1, 4), rng.integers(2100, 2800)
    points = rng.beta(*log_uniform(rng, 0.7, 3, 2), (size, dimension))
    points[:50] = points[50:100] + log_uniform(rng, 1e-9, 1e-3) * rng.standard_normal(
        (50, dimension)
    )
    length = log_uniform(rng, 0.5, 8 / dimension) / size ** (1 / dimension)
    return points, partial(rng.choice([squared_exponential, matern]), length)


def neighbours(rng):
    """Warped kernels, some with a weak part that reaches everywhere, as normal, t or χ² fields."""
    points, base = _points_and_kernel(rng)
    local, share = warped(base, 1.0), rng.choice([0, 0, log_uniform(rng, 0.01, 0.3)])

    def kernel(s, t):
        return (1 - share) * local(s, t) + share * np.cos(9 * np.subtract.outer(s[:, 0], t[:, 0]))

    statistic, span = [
        (lambda field: field, (3.4, 8)),
        (partial(gx.TField, df=12), (6, 14)),
        (partial(gx.ChiSquaredField, df=2), (18, 50)),
    ][rng.choice(3, p=[0.6, 0.2, 0.2])]
    return _beside_dense(kernel, points, 0, statistic, span)


def outskirts(rng):
    """A smooth kernel on points that thin out, where a regression on neighbours extrapolates."""
    dimension, size = rng.integers(1, 3), rng.integers(3000, 4000)
    points = rng.standard_t(log_uniform(rng, 2, 30), (size, dimension))
    length = log_uniform(rng, 3, 30 / dimension) / size ** (1 / dimension)
    return _beside_dense(partial(squared_exponential, length), points, 0, lambda f: f, (3.6, 7))


def pruning(rng):
    """Posteriors, of which few points or most may matter."""
    points, base = _points_and_kernel(rng)
    sites = points[rng.choice(len(points), int(log_uniform(rng, 5, 200)), replace=False)]
    kernel, mean = kriged(base, sites, rng, log_uniform(rng, 1e-4, 0.3))
    low = max(mean(points).max(), 3.2)
    return _beside_dense(kernel, points, mean, lambda field: field, (low, low + 3))


def reuse(rng):
    """Data with many rows, or a grid with a large torus. The truth is by Algorithm 5.3."""
    if rng.random() < 0.5:
        rows = rng.standard_normal((rng.integers(33, 90), 1200))
        rows = ndimage.gaussian_filter1d(rows, log_uniform(rng, 0.3, 3))
        rows += rng.choice([0, 0.5]) * rows.std() * rng.standard_normal((len(rows), 1))
        model, span = gx.LinearModel(np.hstack([rows, rows[:, :99], -rows[:, :50]])), (3.3, 7)
    else:
        kernel = gx.kernels.Matern(rng.choice([0.5, 1.5]), log_uniform(rng, 5, 20))
        model, span = gx.GaussianField(kernel, gx.Grid(mask=rng.random((55, 50)) < 0.9)), (2.8, 6)
    truth = partial(gx.exceedance, model, method="finite", n=60_000, rng=1, workers=1)
    return Known(model, truth, span, near_low=True)


def one_pass(rng):
    """Equal correlations, with many points repeated exactly or all but."""
    size, correlation = int(log_uniform(rng, 40, 1000)), rng.choice([0, rng.uniform(0, 0.8)])
    copies = np.r_[np.arange(size), rng.integers(size, size=1001 + rng.integers(200) - size)]
    factor = np.column_stack(
        [np.full(size, correlation**0.5), (1 - correlation) ** 0.5 * np.eye(size)]
    )
    rows = factor[rng.permutation(copies)]
    rows += rng.choice([0, 1e-9]) * rng.standard_normal(rows.shape)
    side = str(rng.choice(["greater", "two-sided"]))
    log_w = functools.partial(equal(size, correlation).log_w, alternative=side)
    return Known(gx.GaussianVector.from_factor(rows), log_w, (1, 9), side, near_low=True)


COMPARED = {family.__name__: family for family in (neighbours, outskirts, pruning, reuse)}
ALL = {"one pass": one_pass}
