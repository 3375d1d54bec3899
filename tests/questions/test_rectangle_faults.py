"""Rectangles that are nearly singular, nearly certain, thin or remote, and their derivatives."""

import threading
from concurrent.futures import CancelledError

import numpy as np
import pytest
import rectangle_truth as truth
from checks import assert_holds
from gradient_errors import FAMILIES, FUNCTIONS, PROMISED, REFERENCE_ERROR, SURE, measure
from scipy import optimize, special, stats
from stacks import random_stack

import gaussex as gx
from gaussex.runner.options import each_of
from gaussex.solvers import smooth_gradients, stacks

INF = np.inf
INSIDE, OUTSIDE = FUNCTIONS
NEAR_COPIES = 1 - 1e-6 * np.array([[0, 6.4, 5.2], [6.4, 0, 5.9], [5.2, 5.9, 0]])


def orthant(correlation):
    """Return Sheppard's exact probability that three normals are all negative."""
    return 1 / 8 + np.arcsin(correlation[np.triu_indices(3, 1)]).sum() / (4 * np.pi)


def equicorrelated(size, correlation=0.5):
    return correlation + (1 - correlation) * np.eye(size)


def stack_of(rectangles):
    low, high, cov = (np.array(field) for field in list(zip(*rectangles))[:3])
    return {"x": high, "mean": None, "cov": cov, "lower_limit": low}


@pytest.mark.parametrize("options", [{}, {"abseps": 1e-2}, {"abseps": 1e-9}, {"maxpts": 2000}])
@pytest.mark.parametrize("cov", [NEAR_COPIES, NEAR_COPIES[None]])
def test_three_near_copies(cov, options):
    exact = orthant(NEAR_COPIES)
    assert exact == pytest.approx(0.49919, abs=5e-6)
    arguments = {"x": np.zeros(3), "cov": cov} | options
    assert gx.multivariate_normal_cdf(**arguments) == pytest.approx(exact, abs=1e-10)
    assert gx.multivariate_normal_ccdf(**arguments) == pytest.approx(1 - exact, abs=1e-10)
    assert gx.multivariate_normal_logcdf(**arguments) == pytest.approx(np.log(exact), abs=1e-9)
    assert gx.multivariate_normal_logccdf(**arguments) == pytest.approx(np.log1p(-exact), abs=1e-9)


@pytest.mark.parametrize("rtol", [1e-2, 1e-5])
def test_three_near_copies_in_the_other_questions(rtol):
    exact = orthant(NEAR_COPIES)
    assert_holds(gx.probability_within(NEAR_COPIES, upper=0, rtol=rtol, rng=0), exact)
    assert_holds(gx.exceedance(NEAR_COPIES, 0, rtol=rtol, rng=0), 1 - exact)
    found = gx.excursion_set(NEAR_COPIES, 0, rng=0).estimate
    assert (
        found.confidence_interval(0.99999)[0][2] < exact < found.confidence_interval(0.99999)[1][2]
    )
    uniforms = stats.qmc.Sobol(2, rng=0).random(2**14)
    log_p = gx.loops.log_within(
        np.full(3, -INF), np.zeros(3), np.linalg.cholesky(NEAR_COPIES), uniforms
    )
    assert np.exp(log_p) == pytest.approx(exact, abs=5 / len(uniforms))


@pytest.mark.parametrize("size", [2, 3, 4, 5, 9])
def test_nearly_singular_stacks_meet_their_tolerances(size):
    rng = np.random.default_rng(size)
    kinds = ["ordinary", "certain", "tail"] * 5
    rectangles = [truth.composite(rng, size, True, kind) for kind in kinds]
    rectangles = [each for each in rectangles if each.log_inside > -1e4]
    exact = np.array([[each.log_inside, each.log_outside] for each in rectangles]).T
    for function, logs in zip(
        (gx.multivariate_normal_logcdf, gx.multivariate_normal_logccdf), exact
    ):
        found = function(**stack_of(rectangles), abseps=1e-4, rng=0)
        # The tolerances are three standard errors, and these are five.
        assert np.abs(found - logs).max() < 0.01 * 5 / 3
        assert np.abs(np.exp(found) - np.exp(logs)).max() < 1e-4 * 5 / 3


@pytest.mark.parametrize("size", [2, 3])
def test_the_quadrature_has_many_digits_or_hands_over(size):
    rng = np.random.default_rng(size)
    rectangles = [truth.composite(rng, size, k % 2, "ordinary") for k in range(20)]
    found = INSIDE(**stack_of(rectangles))
    exact = found.standard_error < 1e-7
    assert exact.mean() > 0.7
    logs = np.array([each.log_inside for each in rectangles])
    assert found.value[exact] == pytest.approx(logs[exact], abs=1e-7)


@pytest.mark.parametrize("seed", range(12))
def test_a_nugget_on_a_low_rank_keeps_the_weights_even(seed):
    """The tilt must be close to its saddle in the units of the steepest row."""
    rng = np.random.default_rng(seed)
    rows = rng.standard_normal((4 + seed, 2))
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    cov = rows @ rows.T + 1e-10 * np.eye(len(rows))
    upper = rng.uniform(0.1, 1, len(rows))
    angles = (np.arange(100_000) + 0.5) * (2 * np.pi / 100_000)
    reach = np.maximum((rows @ [np.cos(angles), np.sin(angles)] / upper[:, None]).max(axis=0), 1e-9)
    exact = -np.expm1(-0.5 / reach**2).mean()
    assert_holds(gx.probability_within(cov, upper=upper, rng=seed), exact, 1e-6)
    found = gx.multivariate_normal_cdf(upper, cov=cov, abseps=1e-3, rng=seed)
    assert found == pytest.approx(exact, abs=1e-3 * 5 / 3)


def test_a_cliff_that_all_the_runs_agree_on_is_still_an_error():
    loadings = np.array([1, 1, -1, 1]) * (1 - 1e-7)
    rectangle = truth.one_factor(loadings, np.full(4, -INF), np.full(4, 2.4269))
    x = np.tile(rectangle.high, (200, 1))
    logs = gx.multivariate_normal_logccdf(x, cov=rectangle.cov, abseps=1, releps=0.003, rng=0)
    assert np.abs(logs - rectangle.log_outside).max() < 0.003 * 5 / 3


def test_the_derivatives_of_a_nearly_certain_pair():
    loadings = np.full(2, 0.99**0.5)
    exact = truth.one_factor(loadings, np.full(2, -INF), np.full(2, 3.0))
    assert exact.by_high == pytest.approx([0.002593] * 2, abs=5e-7)
    for seed in range(3):
        found = INSIDE([3, 3], None, exact.cov, rng=seed)
        assert found.x == pytest.approx(exact.by_high, rel=1e-8)
        assert found.cov == pytest.approx(exact.by_cov, rel=1e-8)
        assert found.gradient_error < 1e-8
        rough = INSIDE([3, 3], None, exact.cov, rng=seed, n=512)
        error = np.linalg.norm(rough.x - exact.by_high) / np.linalg.norm(exact.by_high)
        assert error < SURE * rough.gradient_error


@pytest.mark.parametrize("seed", range(4))
def test_an_exceedance_rises_with_the_mean_of_each_close_point(seed):
    sites = 0.01 * np.arange(4)
    cov = np.exp(-(np.subtract.outer(sites, sites) ** 2) / 2)
    found = OUTSIDE(2, None, cov, rng=seed)
    exact = truth.by_conditioning(cov, np.full(4, 2.0), np.random.default_rng(0), 2**14)
    assert (found.mean > 0).all() and found.gradient_error < PROMISED
    by_mean = exact.derivatives(outside=True)[1]
    assert np.linalg.norm(found.mean - by_mean) < PROMISED * np.linalg.norm(by_mean)


@pytest.mark.parametrize("name", FAMILIES)
def test_gradients_are_accurate_or_say_otherwise(name):
    rng = np.random.default_rng(list(FAMILIES).index(name))
    count = 1 if name in REFERENCE_ERROR else 4
    stacks_ = [[FAMILIES[name](rng, size) for _ in range(count)] for size in (2, 3, 4, 6, 9, 15)]
    for n in (None, 512):
        errors, wrong_signs, reported = np.concatenate([measure(s, n, 0) for s in stacks_]).T
        allowed = SURE * np.hypot(reported, REFERENCE_ERROR.get(name, 1e-5))
        assert ((np.maximum(errors, wrong_signs) < allowed) | (reported > 0.1)).all()
        if n is None:  # Both functions may miss on one rectangle, if 1% of them do.
            assert np.count_nonzero(errors > PROMISED) <= 2 and reported.max() < 0.1


@pytest.mark.parametrize("size", [4, 10])
def test_gradients_on_general_matrices(size):
    x, cov = random_stack(size, 200)
    exact = INSIDE(x, None, cov, n=2**15, rng=1)
    found = INSIDE(x, None, cov)
    errors = np.linalg.norm(found.cov - exact.cov, axis=(1, 2)) / np.linalg.norm(
        exact.cov, axis=(1, 2)
    )
    assert np.count_nonzero(errors > PROMISED) <= stats.binom.isf(1e-3, len(x), 0.01)
    assert found.gradient_error.max() <= PROMISED


def probit_fit(size, correlation, intercept, people, method):
    """Return the fit of a shared intercept and correlation, on the patterns of the answers."""
    latent = np.random.default_rng(0).multivariate_normal(
        np.zeros(size), equicorrelated(size, correlation), people
    )
    yes, counts = np.unique(latent + intercept > 0, axis=0, return_counts=True)
    bounds = {"x": np.where(yes, INF, 0), "lower_limit": np.where(yes, 0, -INF)}

    def loss(theta):
        r = special.expit(theta[1])
        found = INSIDE(mean=theta[0], cov=equicorrelated(size, r), **bounds)
        by_r = (found.cov * (1 - np.eye(size))).sum(axis=(1, 2)) * r * (1 - r)
        scores = np.column_stack([found.mean.sum(axis=1), by_r])
        loss.information = (scores.T * counts) @ scores
        return -counts @ found.value / people, -counts @ scores / people

    fit = optimize.minimize(loss, np.zeros(2), jac=True, method=method)
    return fit, np.sqrt(np.linalg.inv(loss.information).diagonal())


@pytest.mark.parametrize("method", ["BFGS", "L-BFGS-B"])
@pytest.mark.parametrize(("size", "intercept"), [(2, -2.8), (3, -2.8), (5, -2.8), (5, 0.3)])
def test_a_probit_fit_recovers_its_correlation(size, intercept, method):
    fit, errors = probit_fit(size, 0.8, intercept, 400_000, method)
    assert fit.success
    assert np.all(np.abs(fit.x - [intercept, special.logit(0.8)]) < 4.5 * errors)


def test_a_released_program_can_still_build_a_gradient():
    assert np.isnan(gx.Gradient(*range(6)).gradient_error)
    assert INSIDE(np.zeros((2, 5, 4)), None, np.eye(4)).gradient_error.shape == (2, 5)


def test_a_result_does_not_depend_on_its_place_in_the_stack():
    rng = np.random.default_rng(0)
    stack = stack_of([truth.composite(rng, 6, True, "ordinary") for _ in range(5)])
    whole = INSIDE(**stack)
    alone = INSIDE(stack["x"][3], None, stack["cov"][3], lower_limit=stack["lower_limit"][3])
    assert whole.cov[3] == pytest.approx(alone.cov, rel=1e-12)


def test_columns_of_means():
    column = np.array([[1.0], [2.0], [3.0]])
    assert gx.multivariate_normal_cdf(column, column, 1).tolist() == [0.5] * 3
    assert gx.multivariate_normal_ccdf(0, column, 4) == pytest.approx(
        stats.norm.cdf(column[:, 0] / 2)
    )
    assert INSIDE(column, column, 1).x.shape == (3, 1)
    # Here the column can only be one vector, and then so is a column of limits.
    assert gx.multivariate_normal_cdf(column, column, np.eye(3)) == pytest.approx(1 / 8)
    found = gx.multivariate_normal_cdf(column, column, [1, 2, 3], lower_limit=column - INF)
    assert found == pytest.approx(1 / 8)
    assert gx.multivariate_normal_cdf([[1, 2, 3]] * 2, column, 1) == pytest.approx([1 / 8] * 2)


@pytest.mark.parametrize("size", [2, 3, 6])
def test_a_float32_product_passes_for_symmetric(size, monkeypatch):
    rng = np.random.default_rng(0)
    rows = rng.standard_normal((20, size, 2 * size), np.float32)
    cov = (rows * rng.random((20, 1, 2 * size), np.float32)) @ rows.swapaxes(1, 2)
    assert (cov != cov.swapaxes(1, 2)).any()
    symmetric = (cov.astype(float) + cov.swapaxes(1, 2)) / 2
    monkeypatch.setattr("gaussex.questions.scipy_boxes._one_by_one", None)
    for function in FUNCTIONS:
        assert function(1, None, cov).cov == pytest.approx(function(1, None, symmetric).cov)
    found = gx.multivariate_normal_cdf(1, cov=cov, rng=0)
    assert found == pytest.approx(gx.multivariate_normal_cdf(1, cov=symmetric, rng=0))
    cov[7, 0, 1] += 0.1
    with pytest.raises(np.linalg.LinAlgError, match=r"cov\[7\] is not symmetric"):
        INSIDE(1, None, cov)


def logs_within(lower, upper, cov):
    """Return the log probability from each function that gives it."""
    uniforms = stats.qmc.Sobol(len(cov), rng=0).random(1024)
    gradients = [INSIDE(upper, None, cov, lower_limit=lower, n=n) for n in (None, 1024)]
    assert all(np.isfinite(found.cov).all() and np.isfinite(found.x).all() for found in gradients)
    return [
        gx.multivariate_normal_logcdf(upper, None, cov, lower_limit=lower, abseps=1e-3, rng=0),
        gx.probability_within(cov, lower, upper, rng=0).log_value,
        gx.loops.log_within(lower, upper, np.linalg.cholesky(cov), uniforms),
        *(found.value for found in gradients),
    ]


@pytest.mark.parametrize("huge", [1e20, 1e200, 1e308])
@pytest.mark.parametrize("size", [2, 5, 33])
def test_huge_limits_are_infinite_or_what_they_are(size, huge):
    """Any warning is an error in these tests."""
    cov = 1e-4 * equicorrelated(size)
    lower = np.full(size, -huge)
    last = np.arange(size) == size - 1
    upper = np.where(last, huge, 0)
    assert logs_within(lower, upper, cov) == pytest.approx([-np.log(size)] * 5, abs=0.05)
    for n in (None, 1024):
        found = OUTSIDE(upper, None, cov, lower_limit=lower, n=n)
        assert found.value == pytest.approx(
            np.log1p(-1 / size), abs=5 * found.standard_error + 1e-9
        )
        assert found.x[-1] == 0 and not found.lower_limit.any()

    exact = -0.5e44 if huge == 1e20 else -INF
    far = logs_within(np.full(size, -INF), np.where(last, -huge, 0), cov)
    assert far == pytest.approx([exact] * 5, rel=1e-5)
    assert gx.multivariate_normal_logccdf(huge, cov=cov) == pytest.approx(exact, rel=1e-5)
    found = OUTSIDE(huge, None, cov)
    assert found.value == pytest.approx(exact, rel=1e-5)
    assert found.mean.sum() == pytest.approx(1e24 if huge == 1e20 else 0, rel=1e-3)


@pytest.mark.parametrize("width", [1e-7, 1e-13, 2.3e-16])
@pytest.mark.parametrize("size", [2, 3, 5])
def test_a_thin_rectangle_is_its_volume_times_the_density(size, width):
    cov = equicorrelated(size, 0.3)
    lower = np.linspace(1, 1.9, size)
    upper = lower + width
    mean = np.linspace(-3, 4, size)
    exact = stats.multivariate_normal.logpdf(lower, mean, cov) + np.log(upper - lower).sum()
    assert gx.multivariate_normal_logcdf(upper, mean, cov, lower_limit=lower) == pytest.approx(
        exact, abs=1e-5
    )
    by_mean = np.linalg.solve(cov, lower - mean)
    for n in (None, 128):
        found = INSIDE(upper, mean, cov, lower_limit=lower, n=n)
        assert found.value == pytest.approx(exact, abs=1e-5) and found.standard_error < 1e-5
        assert found.mean == pytest.approx(by_mean, abs=1e-5) and found.gradient_error < 1e-5
        assert found.cov == pytest.approx(
            (np.outer(by_mean, by_mean) - np.linalg.inv(cov)) / 2, abs=1e-4
        )
        assert found.x * (upper - lower) == pytest.approx(1, abs=1e-5)


def test_the_loop_pauses_within_a_rectangle_and_that_changes_nothing(monkeypatch):
    x, cov = random_stack(6, 3)
    options = {"abseps": 1e-9, "maxpts": 2**18, "rng": 0, "workers": 1}
    whole = gx.multivariate_normal_cdf(x, cov=cov, **options)
    pauses = []
    monkeypatch.setattr(stacks, "STEPS_BETWEEN_PAUSES", 6 * 100)
    monkeypatch.setattr(stacks, "pause", pauses.append)
    assert np.array_equal(gx.multivariate_normal_cdf(x, cov=cov, **options), whole)
    assert len(pauses) >= 3 * 2**18 / (128 * 100)


@pytest.mark.parametrize("function", FUNCTIONS)
def test_a_huge_n_returns_to_python_after_bounded_work(function, monkeypatch):
    work = []

    def interrupted(boxes, orders, words, *_):
        work.append(len(orders) * words.size)
        if len(work) == 3:
            raise KeyboardInterrupt
        return -1

    monkeypatch.setattr(smooth_gradients, "log_gradients", interrupted)
    x, cov = random_stack(6, 100)
    with pytest.raises(KeyboardInterrupt):
        function(x, None, cov, n=2**31, workers=1)
    assert max(work) <= smooth_gradients.STEPS_BETWEEN_PAUSES


def test_an_interruption_ends_the_other_threads():
    started = threading.Event()
    ended = []

    def work(item, halt):
        if item == 0:
            started.wait()
            raise KeyboardInterrupt
        started.set()
        halt.wait(60)
        with pytest.raises(CancelledError):
            stacks.pause(halt)
        ended.append(item)

    with pytest.raises(KeyboardInterrupt):
        each_of(work, [0, 1], workers=2)
    assert ended == [1]
