"""Fractional df, fixed points, two-sided sets, the limits of floats, and hostile machines."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import independent_families
import numpy as np
import pytest
import questions
from checks import assert_holds
from scipy import stats

import gaussex as gx

EQUAL = 0.5 + 0.5 * np.eye(4)


def test_a_data_set_of_chi_squared_tilts_is_one_trial():
    model, truth = gx.ChiSquaredField(np.eye(1000), 3), stats.chi2(3).isf(1 - 0.99**0.001)
    for seed in range(5):
        assert_holds(gx.threshold(model, 0.01, rng=seed), truth)
        assert_holds(gx.exceedance(model, truth, rng=seed), 0.01)


@pytest.mark.parametrize("name", independent_families.ALL)
def test_nearly_independent_points(name):
    assert not questions.judge(independent_families.ALL[name], 0, questions.FOR_LARGE).outside


@pytest.mark.parametrize(
    ("make", "law"),
    [
        (lambda cov: gx.FField(cov, 1.62, 14.6), stats.f(1.62, 14.6)),
        (lambda cov: gx.ChiSquaredField(cov, 1.62), stats.chi2(1.62)),
        (lambda cov: gx.ChiSquaredField(cov, 0.4), stats.chi2(0.4)),
    ],
)
def test_fractional_df_give_each_point_that_law(make, law):
    model = make(np.kron(np.eye(10), np.ones((2, 2))))
    for p in (0.2, 0.004, 1e-12):
        truth = -np.expm1(10 * np.log1p(-p))
        for method in ("auto", "finite"):
            assert_holds(gx.exceedance(model, law.isf(p), method=method, rtol=0.03, rng=0), truth)
        below = gx.exceedance(model, law.ppf(p), alternative="less", rtol=0.03, rng=0)
        assert_holds(below, truth)
    paths = gx.sample(make(np.eye(2)), [law.isf(0.01), np.inf], 2000, rng=0).values
    assert stats.kstest(paths[:, 1], law.cdf).pvalue > 1e-4


def test_the_dependence_of_fractional_df_errs_on_the_safe_side():
    def w(dfn, dfd):
        field = gx.GaussianField(gx.kernels.SquaredExponential(5), gx.Grid(100))
        return gx.exceedance(gx.FField(field, dfn, dfd), stats.f.isf(1e-3, dfn, dfd), rng=0).value

    assert w(1.62, 14.6) == pytest.approx(w(2, 14), rel=0.02)
    assert w(1.62, 14.6) > 1.05 * w(1, 15)


def test_f_and_chi_squared_need_no_alternative():
    p = gx.adjusted_pvalues(gx.FField(np.eye(3), 2, 9), [1, 5, 9], step_down=True, rng=0)
    assert_holds(p, 1 - stats.f.cdf([1, 5, 9], 2, 9) ** [1, 2, 3])
    with pytest.raises(TypeError, match="alternative is needed"):
        gx.adjusted_pvalues(np.eye(3), [1, 5, 9])


def test_equal_bounds_condition_on_the_value():
    model = gx.GaussianVector(EQUAL, [0.2, 0.5, 0.1, 0.9])
    paths = gx.sample_within(model, 0, [0, np.inf, np.inf, np.inf], 40_000, rng=0).values
    assert not paths[:, 0].any()
    # By rejection from the normal law given the first point.
    np.testing.assert_allclose(paths.mean(axis=0), [0, 0.974, 0.745, 1.260], atol=0.018)


def test_a_t_given_one_value_has_one_more_df():
    bounds = [3, -np.inf], [3, np.inf]
    paths = gx.sample_within(gx.MultivariateT(EQUAL[:2, :2], 4), *bounds, 4000, rng=0).values
    assert stats.kstest(paths[:, 1], stats.t(5, 1.5, np.sqrt(0.75 * 13 / 5)).cdf).pvalue > 1e-4


def test_fixed_points_of_a_singular_model():
    model = gx.GaussianVector.from_factor([[1, 0], [2, 0], [1, 1]])
    paths = gx.sample_within(model, [1, 2, 1], [1, 2, np.inf], 2000, rng=0).values
    assert stats.kstest(paths[:, 2] - 1, stats.halfnorm.cdf).pvalue > 1e-4
    assert (gx.sample_within(model, [1, 2, 3], [1, 2, 3], 2).values == [1, 2, 3]).all()
    with pytest.raises(ValueError, match="no room"):
        gx.sample_within(model, [1, 3, 0], [1, 3, 1], 5)


def test_a_two_sided_excursion_set():
    mean = np.array([-3.0, 2.5, -0.3, 1.0])
    found = gx.excursion_set(gx.GaussianVector(EQUAL, mean + 7), 7, alternative="two-sided", rng=0)
    draws = np.random.default_rng(0).multivariate_normal(mean, EQUAL, 10**6) * np.sign(mean) > 0
    truth = np.cumprod(draws[:, [0, 1, 3, 2]], axis=1).mean(axis=0)[[0, 1, 3, 2]]
    assert_holds(found.estimate, truth, 1.5e-3)
    assert list(found.inside) == [True, True, False, False]


def test_no_warning_leaks_from_a_function_that_underflows():
    mean = np.linspace(-4, 4, 400)
    found = gx.excursion_set(gx.GaussianVector(np.eye(400), mean), 0, rng=0)
    assert_holds(found.estimate, np.cumprod(stats.norm.cdf(mean)[::-1])[::-1])


@pytest.mark.parametrize("df", [1e9, 1e12, 9e13])
def test_a_t_box_with_a_huge_df(df):
    p = gx.probability_within(gx.MultivariateT(0.5 + 0.5 * np.eye(5), df), 3, rng=0)
    assert_holds(p, 1.8992e-6, 1e-4)  # the normal box, by quadrature over the common factor


def test_logs_far_beyond_underflow():
    # The leading term of each is minus half the squared distance to the box.
    assert gx.multivariate_normal_logcdf(1, -1e18, 1e16, lower_limit=0) == pytest.approx(-5e19)
    for gap in (1e-6, 1e-7, 1e-8):
        cov = [[1, gap - 1], [gap - 1, 1]]
        assert gx.multivariate_normal_logcdf([-1, -1], cov=cov) == pytest.approx(-1 / gap, rel=1e-4)
    with pytest.raises(ValueError, match="too narrow for floating point"):
        gx.probability_within(gx.GaussianVector(np.eye(2), 1e4), 0, 1e-14)


@pytest.mark.parametrize("size", [1, 2, 3])
def test_an_empty_batch_has_an_empty_answer(size):
    for function in (gx.multivariate_normal_logcdf, gx.multivariate_normal_ccdf):
        assert function(np.empty((0, size)), cov=np.eye(size)).shape == (0,)


def test_closed_workers_are_named():
    from distributed import Client

    options = {"n_workers": 0, "dashboard_address": None, "host": "127.0.0.1"}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    for make in (ThreadPoolExecutor, lambda: Client(**options)):
        with make() as workers:
            pass
        with pytest.raises(ValueError, match="workers is .* that has been"):
            gx.exceedance(EQUAL, 3, workers=workers)


def python(code, **env):
    result = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | env, capture_output=True, text=True
    )
    return result.stdout + result.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces this limit")
def test_a_job_beyond_ulimit_is_refused_with_its_size():
    code = """
import resource, numpy as np, gaussex as gx
resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, -1))
gx.Sampler(gx.GaussianField(gx.kernels.Brownian(), gx.Points(np.arange(1, 9000))), 400)
"""
    assert "TooLarge" in (output := python(code, OPENBLAS_NUM_THREADS="1")) and "GB" in output
