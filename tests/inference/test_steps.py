"""Step-down p-values against Holm-Šidák, quadrature and Dunnett's published ones."""

import numpy as np
import pandas as pd
import pytest
from checks import assert_holds
from scipy import special
from truth import OneFactor

import gaussex as gx


def step_down(order, tail):
    """From the points in order of significance, and tail(k) for those from the kth on."""
    values = np.empty(len(order))
    values[order] = np.maximum.accumulate([tail(k) for k in range(len(order))])
    return values


def test_dunnett():
    loadings = np.sqrt(np.array([3, 3, 15]) / [23, 23, 35])
    cov = pd.DataFrame(
        np.outer(loadings, loadings) + np.diag(1 - loadings**2), list("abc"), list("abc")
    )
    t = pd.Series([-1.884, -1.330, -4.656], list("cab"))
    p = gx.adjusted_pvalues(gx.MultivariateT(cov, 37), t, alternative="less", step_down=True, rng=0)
    assert_holds(p, np.array([0.0640, 0.0958, 6.07e-5]), 4e-4)


@pytest.mark.parametrize("size", [1, 7, 60, 5000])
def test_independent_points_give_holm_sidak(size):
    z = (
        np.random.default_rng(size).standard_normal(size).round(2)
        + 0.001
        + 5 * (np.arange(size) % 3 == 0)
    )
    field = gx.GaussianField(gx.kernels.Exponential(1e-3), gx.Grid(size))
    order = np.argsort(-np.abs(z))
    truth = step_down(
        order, lambda k: -np.expm1((size - k) * np.log1p(-2 * special.ndtr(-abs(z[order[k]]))))
    )
    p = gx.adjusted_pvalues(field, z, alternative="two-sided", step_down=True, rng=0)
    assert_holds(p, truth)
    assert (np.diff(p.value[order]) >= 0).all()


@pytest.mark.parametrize("seed", range(4))
def test_random_factor_models(seed):
    rng = np.random.default_rng(seed)
    size, standardize = rng.integers(5, 40), bool(seed % 2)
    loadings = rng.uniform(-0.5, 0.99, size)
    sd = np.exp(rng.normal(0, 0.3, size))
    mean = rng.normal(0, 0.3, size)
    x = mean + sd * rng.normal(2, 2, size)
    model = OneFactor(loadings, sd, mean).model()
    p = gx.adjusted_pvalues(
        model, x, alternative="greater", step_down=True, standardize=standardize, rng=0
    )
    if standardize:
        x, sd, mean = (x - mean) / sd, np.ones(size), np.zeros(size)
    order = np.argsort(-x)
    parts = (OneFactor(*(part[order[k:]] for part in (loadings, sd, mean))) for k in range(size))
    logs = [part.log_w(x[k]) for part, k in zip(parts, order)]
    assert_holds(p, step_down(order, lambda k: np.exp(logs[k])), 1e-5)


def test_loners_that_leave_a_large_cluster_are_not_interpolated_over():
    """Each of the 30 loners adds as much as the other 900 points together."""
    factor = np.zeros((930, 31))
    factor[np.arange(930), np.r_[1:31, np.zeros(900, int)]] = 1
    z = np.r_[np.linspace(4.05, 4, 30), np.linspace(3.9, 3, 900)]
    z[:30], z[30:60] = z[30:60] + 0.2, z[:30] + 0.2
    order = np.argsort(-z)
    truth = step_down(
        order,
        lambda k: -np.expm1(factor[order[k:]].any(axis=0).sum() * special.log_ndtr(z[order[k]])),
    )
    p = gx.adjusted_pvalues(
        gx.GaussianVector.from_factor(factor),
        z,
        alternative="greater",
        step_down=True,
        rng=0,
        rtol=0.05,
    )
    assert_holds(p, truth)


def test_it_needs_every_point_of_a_finite_model():
    field = gx.GaussianField(gx.kernels.Cosine(), gx.Box(0, 1))
    for model, message in ((field, "finitely many"), (np.eye(3), "each of the 3 points")):
        with pytest.raises(ValueError, match=message):
            gx.adjusted_pvalues(model, [1, 2], alternative="greater", step_down=True)


def test_one_sided_bands():
    model = gx.GaussianVector(np.diag([1, 4]), mean=10)
    c = special.ndtri(0.95**0.5)
    above, below = (
        gx.simultaneous_band(model, alternative=side, rng=0) for side in ("greater", "less")
    )
    np.testing.assert_allclose(
        [above.lower, below.upper], 10 + c * np.array([[-1, -2], [1, 2]]), atol=0.01
    )
    assert (above.upper == np.inf).all() and (below.lower == -np.inf).all()
