"""Families of large random fields with known answers, on which patches may be used, or must not."""

import functools

import numpy as np
from families import Known, log_uniform
from scipy import interpolate, optimize, special, stats
from sklearn.gaussian_process import kernels as sk

import gaussex as gx


def _known(model, log_w, alternative="greater", unit=1.0):
    """Levels from w = 0.99 to w = 1e-12."""
    log_w = functools.cache(log_w)
    low = optimize.brentq(lambda b: log_w(b) - np.log(0.99), 0.2 * unit, 14 * unit, xtol=1e-3)
    high = optimize.brentq(lambda b: log_w(b) - np.log(1e-12), low, 14 * unit, xtol=1e-3)
    return Known(model, log_w, (low, high), alternative, near_low=True)


def _from_rate(log_rate):
    """w = 1 - exp(-rate)."""
    return log_rate if log_rate < -30 else np.log(-np.expm1(-np.exp(min(log_rate, 5))))


def _hazards(r, levels, two_sided):
    """For a Markov chain, -log P(within a level | within all before), by its transfer matrix."""
    edges = np.unique(np.r_[np.linspace(-9, 9, 60), levels, -np.asarray(levels)])
    edges = edges[(edges <= max(levels)) & (edges >= (-max(levels) if two_sided else -9))]
    nodes, weights = np.polynomial.legendre.leggauss(5)
    x = (edges[:-1, None] + np.diff(edges)[:, None] * (1 + nodes) / 2).ravel()
    weights, sd = (np.diff(edges)[:, None] * weights / 2).ravel(), np.sqrt(1 - r * r)
    step = (
        weights[:, None]
        * np.exp(-(((x[:, None] - r * x) / sd) ** 2) / 2)
        / (sd * np.sqrt(2 * np.pi))
    )
    mass, hazards = None, []
    for level in levels:
        if mass is None:
            hazard, mass = special.ndtr(-level) * (1 + two_sided), weights * np.exp(-x * x / 2)
        else:
            leaves = special.ndtr((r * x - level) / sd) + two_sided * special.ndtr(
                (-r * x - level) / sd
            )
            hazard, mass = mass @ leaves, step @ mass
        mass = mass * ((np.abs(x) if two_sided else x) < level)
        mass /= mass.sum()
        hazards.append(-np.log1p(-hazard))
    return np.array(hazards)


def chain_log_w(r, size, level, two_sided=False, cycle=(0.0,)):
    """Less a mean that repeats in a cycle, whose length divides the size."""
    turns = min(-(-300 // len(cycle)), size // len(cycle))
    hazards = _hazards(r, np.tile(level - np.array(cycle), turns), two_sided)
    rest = (size // len(cycle) - turns) * hazards[-len(cycle) :].sum()
    return _from_rate(np.log(hazards.sum() + rest))


def markov_chain(rng):
    """On a grid of up to 10¹⁰ cells, or with a seasonal mean, or as shuffled points."""
    r, two_sided, kind = 1 - log_uniform(rng, 0.03, 0.9), bool(rng.integers(2)), rng.integers(3)
    size = 6 * int(log_uniform(rng, 400, [2e9, 2e4, 4e3][kind]))
    cycle = tuple(rng.uniform(0, 1, 6)) if kind == 1 and not two_sided else (0.0,)
    domain = gx.Points(rng.permutation(size)) if kind == 2 else gx.Grid(size)
    mean = np.resize(cycle, size) if len(cycle) > 1 else 0
    field = gx.GaussianField(gx.kernels.Exponential(-1 / np.log(r)), domain, mean)
    alternative = "two-sided" if two_sided else "greater"
    return _known(field, lambda b: chain_log_w(r, size, b, two_sided, cycle), alternative)


def stacked_chains(rng):
    """Independent rows of chains, some of them masked out, in 2-D or 3-D; or independent points."""
    r = rng.choice([1e-9, 1 - log_uniform(rng, 0.05, 0.8)], p=[0.2, 0.8])
    length = rng.integers(5, 300)
    rows = rng.random(rng.integers(30, 60, rng.integers(1, 3)) * [-(-100 // length)]) < rng.uniform(
        0.5, 1
    )
    mask = np.multiply.outer(rows, np.ones(length, bool))
    scales = [1e-3] * rows.ndim + [-1 / np.log(r)]
    order = rng.permutation(mask.ndim)
    field = gx.GaussianField(
        gx.kernels.Exponential(np.array(scales)[order]), gx.Grid(mask=mask.transpose(order))
    )
    return _known(
        field, lambda b: _from_rate(np.log(rows.sum() * _hazards(r, [b] * length, False).sum()))
    )


def ornstein_uhlenbeck_log_w(length, level):
    """On a long interval: the rate is the least eigenvalue of the process killed at the level.

    It is found by inverse iteration on the mean time to reach the level, which has no cancellation.
    """
    x = level - np.linspace(np.sqrt(level + 9), 0, 20001) ** 2
    density, f = np.exp(-x * x / 2) / np.sqrt(2 * np.pi), np.ones(len(x))

    def integral(y):
        return np.r_[0, np.cumsum(np.diff(x) * (y[1:] + y[:-1]) / 2)]

    for _ in range(12):
        slope = integral(density * f) / density
        time = np.r_[np.cumsum((np.diff(x) * (slope[1:] + slope[:-1]) / 2)[::-1])[::-1], 0]
        rate, f = 1 / time[0], time / time[0]
    # The start loses 1 - (E f)² / E f², which is Var f over E f².
    miss = integral(density * (1 - f))[-1] + special.ndtr(-level)
    square = integral(density * (1 - f) ** 2)[-1] + special.ndtr(-level)
    return _from_rate(
        np.log(rate * length - np.log1p(-(square - miss**2) / (1 - 2 * miss + square)))
    )


def rough_series(rng):
    """The exponential kernel on a long interval."""
    scale, length = log_uniform(rng, 1e-3, 1e3), 10 * log_uniform(rng, 1, 1000) ** 2
    field = gx.GaussianField(gx.kernels.Exponential(scale), gx.Box(0, scale * length))
    return _known(field, lambda b: ornstein_uhlenbeck_log_w(length, b))


def smooth_domain(rng):
    """Large boxes and discs, whose clusters the Euler characteristic counts."""
    dimension, disc = rng.choice([1, 2, 2, 3]), rng.random() < 0.3
    scales = log_uniform(rng, 0.1, 10, 1 if disc else dimension)
    sides = log_uniform(rng, *[(1e6, 1e9), (1e3, 1e5), (100, 1e4)][dimension - 1], dimension)
    volumes, domain = np.poly(-sides), gx.Box(0 * sides, sides * scales)
    if disc:
        radius = log_uniform(rng, 20, 60)
        volumes = [1, np.pi * radius, np.pi * radius**2]
        domain = gx.Ball([0, 0], radius * scales[0])

    def log_w(b):
        terms = [
            v * special.eval_hermitenorm(k, b) / (2 * np.pi) ** (k / 2 + 1)
            for k, v in enumerate(volumes[1:])
        ]
        return _from_rate(np.log(max(sum(terms), 1e-9) * np.exp(-b * b / 2) + special.ndtr(-b)))

    field = gx.GaussianField(gx.kernels.SquaredExponential(scales), domain)
    low = optimize.brentq(lambda b: log_w(b) - np.log(0.99), 2, 14)
    # Below this level, neighbouring peaks join or shun each other visibly.
    return Known(
        field,
        log_w,
        (max(low, 5.5), optimize.brentq(lambda b: log_w(b) + 27.6, 2, 14)),
        near_low=True,
    )


def shared_part(rng):
    """A chain plus a part that all points share, however small: one more integral."""
    r = rng.uniform(0.1, 0.8)
    size = int(log_uniform(rng, 2100, 6000))
    shared = log_uniform(rng, 1e-5, 0.3)
    kernel = shared + (1 - shared) * sk.Matern(-1 / np.log(r), nu=0.5)
    levels, z = np.linspace(1, 10, 46), np.linspace(-8, 9, 341)
    logs = [_hazards(r, [b] * 40, False) for b in levels]
    logs = np.log([each.sum() + (size - 40) * each[-1] for each in logs])

    def log_w(b):
        rates = np.exp(
            interpolate.CubicSpline(levels, logs)(
                np.clip((b - np.sqrt(shared) * z) / np.sqrt(1 - shared), 1, 12)
            )
        )
        return np.log(special.softmax(-z * z / 2) @ -np.expm1(-rates))

    return _known(gx.GaussianField(kernel, gx.Grid(size)), log_w)


def periodic(rng):
    """Independent points that repeat with a long period, so that only the first turn counts."""
    period, turns = int(log_uniform(rng, 30, 1500)), log_uniform(rng, 1.05, 4)
    kernel = sk.ExpSineSquared(0.5 / period, period)
    field = gx.GaussianField(kernel, gx.Grid(max(int(period * turns), 2100)))
    return _known(field, lambda b: _from_rate(np.log(-period * special.log_ndtr(b))))


def against_whole_draws(rng):
    """Long-range, oscillating and two-scale kernels, on masks and points, with uneven levels.

    The truth is Algorithm 5.3 on whole draws, at a tighter tolerance.
    """
    dimension, scale = rng.integers(1, 4), log_uniform(rng, 0.5, 2.5)
    kernel = [
        sk.RationalQuadratic(scale, log_uniform(rng, 0.3, 5)),
        sk.RBF(scale) + log_uniform(rng, 0.01, 1) * sk.RBF(8 * scale) + sk.WhiteKernel(0.05),
        gx.kernels.PoweredExponential(rng.uniform(0.5, 2), scale),
        gx.kernels.Matern(1.5, scale * log_uniform(rng, 0.5, 2, dimension)),
        gx.kernels.Spectrum(
            np.array([0.1 - log_uniform(rng, 0.005, 0.1), 0.1, 0.13]) / scale, [0, 1, 0]
        ),
    ][rng.integers(5 if dimension == 1 else 4)]
    shape = [(6000,), (80, 70), (20, 18, 16)][dimension - 1]
    if rng.random() < 0.4 and not isinstance(kernel, gx.kernels.Spectrum):
        domain = gx.Points(rng.random((2200, dimension)) ** rng.uniform(1, 1.5) * shape)
    else:
        domain = gx.Grid(mask=rng.random(shape) < rng.uniform(0.5, 1.3))
    x, unit = domain.points[:, 0] / shape[0], np.sqrt(kernel(np.zeros((1, dimension)))[0, 0])
    mean, sd = rng.choice([0, 0.5]) * unit * np.sin(9 * x), 1 + rng.choice([0, 0.1]) * x
    field = gx.GaussianField(kernel, domain, mean, sd)
    side = str(rng.choice(["greater", "two-sided"]))

    @functools.cache
    def log_w(b):
        method = "crude" if gx.theory.union_bound(field, b, alternative=side) == 1 else "finite"
        return gx.exceedance(field, b, alternative=side, method=method, n=40_000, rng=1, workers=1)

    return Known(field, log_w, (3.3 * unit, 8 * unit), side, near_low=True)


def statistic_against_whole_draws(rng):
    """t, F and χ² fields on masked grids, with Algorithm 5.3 on whole draws as the truth."""
    dimension, df = rng.integers(1, 4), int(log_uniform(rng, 3, 25))
    kernel = gx.kernels.Matern(rng.choice([0.5, 1.5, np.inf]), log_uniform(rng, 0.5, 5 / dimension))
    shape = [(2600,), (55, 50), (15, 14, 13)][dimension - 1]
    field = gx.GaussianField(kernel, gx.Grid(mask=rng.random(shape) < rng.uniform(0.85, 1.1)))
    model, law = [
        (gx.TField(field, df), stats.t(df)),
        (gx.FField(field, 2, df), stats.f(2, df)),
        (gx.ChiSquaredField(field, df), stats.chi2(df)),
    ][rng.integers(3)]
    truth = functools.partial(gx.exceedance, model, method="finite", n=6000, rng=1, workers=1)
    return Known(model, truth, (law.isf(1e-3), law.isf(1e-6)), near_low=True)


COMPARED = {
    "against whole draws": against_whole_draws,
    "t, F and χ² fields": statistic_against_whole_draws,
}
ALL = {
    family.__name__.replace("_", " "): family
    for family in (markov_chain, stacked_chains, rough_series, smooth_domain, shared_part, periodic)
}
