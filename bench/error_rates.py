"""How often tests on simulated null data reject, and how often bands cover."""

import itertools
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from measure import row, start
from scipy import ndimage

import gaussex as gx

NOISES = ("smooth", "rough", "non-stationary")
LOOSE = {"rtol": 0.1, "workers": 1}  # an unbiased error in a p-value hardly moves a rate


def noise(rng, kind, n, size):
    white = rng.standard_normal((n, 3 * size))
    smooth = ndimage.gaussian_filter1d(white, size / 15, axis=1)[:, size : 2 * size]
    if kind == "smooth":
        return smooth
    if kind == "rough":
        return white[:, :size].cumsum(axis=1)
    x = np.linspace(0, 1, size)
    return np.where(x < 0.6, smooth, white[:, :size]) * np.exp(3 * x)


def simulated(rng, kind, n, test, size):
    """Data with nuisance effects, a design, and a contrast that is null."""
    design = np.column_stack([rng.standard_normal((n, 1 if test == "t" else 2)), np.ones(n)])
    if n > 4:
        design = np.column_stack([design, np.arange(n)])
    contrast = np.eye(design.shape[1])[0 if test == "t" else slice(2)]
    nuisance = design[:, 1 if test == "t" else 2 :]
    data = noise(rng, kind, n, size) + nuisance @ rng.normal(0, 5, (nuisance.shape[1], size))
    return data, design, contrast


def rejects(n, kind, test, seed):
    """At 5%: our test, spm1d's if it can be had, and step-down with half the points active."""
    rng, side = np.random.default_rng([seed, n, NOISES.index(kind), test == "t"]), "two-sided"
    data, design, contrast = simulated(rng, kind, n, test, 100)
    fit = gx.LinearModel(data, design, contrast)
    ours = gx.exceedance(fit, np.abs(fit.statistics).max(), alternative=side, rng=rng, **LOOSE)
    peer = _spm1d_rejects(data, design, contrast) if test == "t" else np.nan
    data, design, contrast = simulated(rng, kind, n, test, 16)
    data[:, ::2] += design[:, :1] * 30 * data[:, ::2].std(axis=0)
    fit = gx.LinearModel(data, design, contrast)
    steps = gx.adjusted_pvalues(fit, alternative=side, step_down=True, rng=rng, **LOOSE)
    return ours.value <= 0.05, peer, steps.value[1::2].min() <= 0.05


def _spm1d_rejects(data, design, contrast):
    try:
        import spm1d
    except ImportError:
        return np.nan
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = spm1d.stats.glm(data, design, contrast)
        return np.abs(result.z).max() > result.inference(0.05, two_tailed=True).zstar


def covers(n, kind, seed):
    rng = np.random.default_rng([seed, n, NOISES.index(kind)])
    band = gx.simultaneous_band(gx.LinearModel(3 + noise(rng, kind, n, 100)), rng=rng, **LOOSE)
    return bool(np.all((band.lower < 3) & (band.upper > 3)))


def rates(trial, count):
    with ProcessPoolExecutor(2) as pool:
        shares = np.mean(list(pool.map(trial, range(count), chunksize=100)), axis=0)
    return ["" if np.isnan(share) else f"{share:.1%}" for share in np.atleast_1d(shares)]


def tests(options):
    """Two-sided 5% tests on 100 points, and step-down on 16 of which 8 are active."""
    row("n", "noise", "test", "gaussex", "spm1d", "step-down", header=True)
    for cell in itertools.product((4, 10, 40), NOISES, "tF"):
        row(*cell, *rates(partial(rejects, *cell), options.sets))


def bands(options):
    """95% bands for the mean of n curves."""
    row("n", *NOISES, header=True)
    for n in (6, 10, 40):
        row(n, *(rates(partial(covers, n, kind), options.sets)[0] for kind in NOISES))


if __name__ == "__main__":
    start(__doc__, [tests, bands], sets=2000)
