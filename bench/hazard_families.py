"""Finite models on which a second excursion is common, or is not independent of the first.

They are aimed at the reverse-hazard estimator, and at the draw's own outcome as a control.
"""

import functools

import numpy as np
from families import Known, log_uniform
from scipy import optimize
from truth import OneFactor, chi2_equal

import gaussex as gx


def _known(model, log_w, most_w, least_w, alternative="greater", highest=12):
    """Return a family's model, to be asked about the levels between two probabilities."""
    log_w = functools.cache(log_w)
    span = [
        optimize.brentq(lambda level, w=w: log_w(level) - np.log(w), 0.3, highest, xtol=1e-3)
        for w in (most_w, least_w)
    ]
    return Known(model, log_w, tuple(span), alternative, near_low=True)


def _of_factor(rng, factor, most_w, least_w, model=None):
    side = str(rng.choice(["greater", "two-sided"]))
    log_w = functools.partial(factor.log_w, alternative=side)
    return _known(factor.model() if model is None else model, log_w, most_w, least_w, side)


def _grouped_factor(rng, most_loading):
    """Return 100 to 800 points of a few kinds, which may differ in their means and sds."""
    kinds = rng.integers(4, size=int(log_uniform(rng, 100, 800)))
    loadings = rng.uniform(-most_loading, most_loading, 4)
    sds = np.exp(rng.choice([0, 0.1]) * rng.standard_normal(4))
    means = rng.choice([0, 0.3]) * rng.standard_normal(4)
    return OneFactor(loadings[kinds], sds[kinds], means[kinds])


def shared_factor(rng):
    """One factor that all the points share, so that excursions come together."""
    return _of_factor(rng, _grouped_factor(rng, 0.8), 0.5, 1e-3)


def nearly_certain(rng):
    """Weakly dependent points, with w up to 0.9999."""
    return _of_factor(rng, _grouped_factor(rng, 0.3), 0.9999, 0.3)


def distant_copies(rng):
    """Each point has a few copies at random places in the order, exact or all but."""
    factor = _grouped_factor(rng, 0.3)
    size = len(factor.loading)
    rows = np.column_stack([factor.loading, np.diag(np.sqrt(1 - factor.loading**2))])
    copies = rng.permutation(np.repeat(np.arange(size), rng.integers(1, 4, size)))
    rows = (factor.sd[:, None] * rows)[copies]
    rows += rng.choice([0, 1e-9]) * rng.standard_normal(rows.shape)
    model = gx.GaussianVector.from_factor(rows, factor.mean[copies])
    return _of_factor(rng, factor, 0.7, 1e-3, model)


def chi_squared(rng):
    """Equal correlations, with one to four degrees of freedom."""
    size = int(log_uniform(rng, 20, 400))
    correlation = rng.uniform(0, 0.7)
    df = int(rng.integers(1, 5))
    model = gx.ChiSquaredField(correlation + (1 - correlation) * np.eye(size), df)
    log_w = functools.partial(chi2_equal, size, correlation, df)
    return _known(model, log_w, 0.5, 0.005, highest=60)


ALL = {
    "a shared factor": shared_factor,
    "w near 1": nearly_certain,
    "distant copies": distant_copies,
    "χ², few df": chi_squared,
}
