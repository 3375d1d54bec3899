"""Smooth fields on continuous domains, aimed at the Euler characteristic control.

Where a family has no closed form, its truth is a run at a quarter of the tolerance. That takes a
finer lattice and more of the domain, so it shows any bias that the default leaves uncounted.
"""

from functools import partial

import numpy as np
from families import Known, log_uniform
from scipy import stats
from sklearn.gaussian_process import kernels as sk

import gaussex as gx
from gaussex.inputs.shell import inside

TRUTH_RTOL = 0.0025
LONGEST = {1: 300, 2: 14, 3: 5}  # sides in correlation lengths, for each dimension


def random_domain(rng, dimension, side):
    """Return a box, a ball, a polytope or a sphere of about this size."""
    kind = rng.choice(["box", "ball", "polytope", "sphere"][: 3 + (dimension == 2)])
    if kind == "box":
        return gx.Box([0] * dimension, side * log_uniform(rng, 0.2, 1, dimension))
    if kind == "ball":
        return gx.Ball([0] * dimension, side / 2)
    if kind == "sphere":
        return gx.Sphere(side / 3)
    return gx.Polytope(side * rng.random((dimension + rng.integers(1, 6), dimension)))


def random_statistic(rng, field, df):
    """Return the field or a t, F or χ² field made from it, and an alternative."""
    kind = rng.integers(4)
    if kind == 2:
        return gx.FField(field, int(rng.integers(1, 5)), df), "greater"
    if kind == 3:
        return gx.ChiSquaredField(field, int(rng.integers(1, 7))), "greater"
    model = gx.TField(field, df) if kind else field
    return model, str(rng.choice(["greater", "two-sided"]))


def _known(rng, kernel, domain, df=None, most_w=0.3, least_w=1e-6):
    df = df or int(rng.integers(10, 50))
    model, side = random_statistic(rng, gx.GaussianField(kernel, domain), df)
    options = {"alternative": side, "rng": 1, "workers": 1}
    level = gx.threshold(model, log_uniform(rng, least_w, most_w), rtol=0.2, **options).value
    truth = partial(gx.exceedance, model, rtol=TRUTH_RTOL, **options)
    return Known(model, truth, (level, level), side)


def _any_domain(rng, least_side, most_dimension=3):
    dimension = int(rng.integers(1, most_dimension + 1))
    return random_domain(rng, dimension, log_uniform(rng, least_side, LONGEST[dimension]))


def _lengths(rng, domain):
    """Return one length scale, or one for each axis."""
    dimension = inside(domain).dimension
    return 1.0 if rng.random() < 0.6 else log_uniform(rng, 0.7, 3, dimension)


def squared_exponential(rng):
    """Any domain and statistic, at the levels where the control matters most."""
    domain = _any_domain(rng, 1)
    kernel = gx.kernels.SquaredExponential(_lengths(rng, domain))
    return _known(rng, kernel, domain, least_w=1e-3)


def matern(rng):
    """Fields with little more than two derivatives, whose lattices settle slowly."""
    domain = _any_domain(rng, 1, most_dimension=2)
    kernel = gx.kernels.Matern(rng.choice([2.2, 2.5, 2.5, 3.5]), 1.3 * _lengths(rng, domain))
    return _known(rng, kernel, domain, least_w=1e-4)


def few_df(rng):
    """Statistics whose denominators often come near zero."""
    dimension = int(rng.integers(1, 4))
    domain = random_domain(rng, dimension, log_uniform(rng, 0.5, LONGEST[dimension] ** 0.6))
    df = dimension + int(rng.integers(3, 7))
    field = gx.GaussianField(gx.kernels.SquaredExponential(1), domain)
    model = gx.TField(field, df) if rng.random() < 0.7 else gx.FField(field, 2, df)
    level = gx.threshold(model, log_uniform(rng, 1e-4, 0.2), rtol=0.2, rng=1, workers=1).value
    truth = partial(gx.exceedance, model, rtol=TRUTH_RTOL, rng=1, workers=1)
    return Known(model, truth, (level, level))


def small_domain(rng):
    """Domains that are smaller than one correlation length."""
    domain = random_domain(rng, int(rng.integers(1, 4)), log_uniform(rng, 0.01, 1))
    return _known(rng, gx.kernels.Matern(rng.choice([2.5, np.inf]), 1), domain)


def nearly_certain(rng):
    """Probabilities from 0.4 to 0.99."""
    domain = random_domain(rng, 1, log_uniform(rng, 30, 1000))
    if rng.random() < 0.5:
        domain = random_domain(rng, 2, log_uniform(rng, 12, 25))
    return _known(rng, gx.kernels.SquaredExponential(1), domain, most_w=0.99, least_w=0.4)


def shared_or_periodic(rng):
    """Kernels that do not decay, so that one excursion makes distant ones likely."""
    if rng.random() < 0.5:
        share = rng.uniform(0.05, 0.8)
        kernel = sk.ConstantKernel(share) + (1 - share) * sk.RBF(1)
        return _known(rng, kernel, _any_domain(rng, 1, most_dimension=2))
    kernel = sk.ExpSineSquared(1, 6) * sk.RBF(log_uniform(rng, 3, 100))
    return _known(rng, kernel, gx.Box(0, log_uniform(rng, 2, 40)))


def few_waves(rng):
    """A cosine wave on up to two turns. Past half a turn, the formula alone is too high."""
    length = rng.uniform(0.2, 4 * np.pi)
    angles = (np.arange(20_000) + 0.5) / 20_000 * 2 * np.pi
    gaps = np.minimum(np.maximum(angles - length, 0), 2 * np.pi - angles)
    cosines = np.cos(gaps[gaps < np.pi / 2])

    def log_w(level):
        return np.log(stats.chi2.sf((level / cosines) ** 2, 2).sum() / len(angles))

    return Known(gx.GaussianField(gx.kernels.Cosine(), gx.Box(0, length)), log_w, (1, 7))


COMPARED = {
    family.__name__: family
    for family in (
        squared_exponential,
        matern,
        few_df,
        small_domain,
        nearly_certain,
        shared_or_periodic,
    )
}
ALL = {"few waves": few_waves}
