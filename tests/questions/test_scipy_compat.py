"""The replacements for SciPy's cdf, and for 1 - cdf."""

import inspect

import cases
import numpy as np
import pytest
from box_families import factor_log_chance
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import gaussex as gx

SEEDED = {"rng": 0} if "rng" in inspect.signature(stats.multivariate_normal.cdf).parameters else {}


@settings(max_examples=80)
@given(
    st.integers(1, 4),
    st.sampled_from(["scalar", "diagonal", "matrix", "object"]),
    st.sampled_from([(), (1,), (2,), (2, 1), (2, 2)]),
    st.sampled_from([None, "below", "anywhere"]),
    st.booleans(),
    st.integers(0, 10**6),
)
def test_agrees_with_scipy(size, form, batch, lower, infinite, seed):
    rng = np.random.default_rng(seed)
    a = rng.standard_normal((size, size + 2))
    cov = {"scalar": 1.7, "diagonal": rng.uniform(0.5, 2, size), "matrix": a @ a.T}.get(form)
    cov = stats.Covariance.from_cholesky(np.linalg.cholesky(a @ a.T)) if cov is None else cov
    mean = None if form in ("matrix", "object") and seed % 2 else rng.normal(0, 1, size)
    x = rng.normal(1.5, 1.5, (*batch, size))
    if infinite:
        x[..., 0] = np.inf
    if size == 1 and len(batch) < 2 and seed % 3 and lower is None:
        x = x[..., 0]
    limit = {
        None: None,
        "below": np.minimum(x, 3) - rng.uniform(1, 4, size),
        "anywhere": rng.normal(0, 2, size),
    }[lower]
    theirs = 1 - stats.multivariate_normal.cdf(x, mean, cov, lower_limit=limit, **SEEDED)
    ours = gx.multivariate_normal_ccdf(x, mean, cov, lower_limit=limit, rng=0)
    assert np.shape(ours) == np.shape(theirs) and isinstance(ours, float) == isinstance(
        theirs, float
    )
    assert np.allclose(ours, theirs, rtol=0, atol=5e-5)
    cdf = gx.multivariate_normal_cdf(x, mean, cov, lower_limit=limit, rng=0)
    log = gx.multivariate_normal_logcdf(x, mean, cov, lower_limit=limit, rng=0)
    assert np.shape(cdf) == np.shape(log) == np.shape(theirs) and type(cdf) is type(theirs)
    assert np.allclose([cdf, np.exp(log)], 1 - theirs, rtol=0, atol=5e-5)
    assert np.iscomplexobj(log) == np.any(cdf < 0)


@pytest.mark.parametrize("size", [1, 2, 3, 30])
@pytest.mark.parametrize("level", [-50, -7, -3, 0])
def test_the_log_cdf_is_right_far_out(size, level):
    x = np.full(size, float(level))
    truth = factor_log_chance(np.full(size, 0.5**0.5), x - np.inf, x)
    ours = gx.multivariate_normal_logcdf(x, cov=0.5 + 0.5 * np.eye(size), abseps=1e-4, rng=0)
    assert abs(ours - truth) < 0.015


@pytest.mark.parametrize("level", [0, 2.5, 6, 9, 40])
def test_accurate_in_both_senses(level):
    cov, truth = cases.equicorrelated(10, 0.5), cases.known("E10", level).log_w
    log_value = gx.multivariate_normal_logccdf(np.full(10, level), cov=cov, rng=0)
    assert abs(log_value - truth) < 0.015 and abs(np.exp(log_value) - np.exp(truth)) < 1.6e-5


def test_infinite_limits():
    assert gx.multivariate_normal_ccdf(
        [[np.inf, np.inf], [-np.inf, 0]], cov=np.eye(2)
    ).tolist() == [0, 1]
    assert gx.multivariate_normal_ccdf(
        [np.inf] * 2, cov=np.eye(2), lower_limit=[-np.inf, -9]
    ) == pytest.approx(stats.norm.sf(9), rel=1e-12, abs=0)


def test_singular_needs_leave():
    with pytest.raises(np.linalg.LinAlgError, match="allow_singular"):
        gx.multivariate_normal_ccdf([1, 2], cov=np.ones((2, 2)))
    assert gx.multivariate_normal_ccdf([1, 2], None, np.ones((2, 2)), True) == pytest.approx(
        stats.norm.sf(1), abs=1e-5
    )


def test_a_small_cap_warns():
    with pytest.warns(gx.AccuracyWarning, match="maxpts"):
        gx.multivariate_normal_ccdf(np.full(100, 3), cov=cases.equicorrelated(100, 0.5), maxpts=50)
