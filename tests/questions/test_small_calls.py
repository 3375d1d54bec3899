"""Small Gaussian vectors, which the compiled loop answers, and `loops.log_exceedance`."""

import dataclasses
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pandas as pd
import pytest
import small_coverage as truth
from crosschecks import forcing
from scipy import special, stats
from small_coverage import is_quick

import gaussex as gx
from gaussex.core.small_chain import Boxes
from gaussex.methods.strategy import AUTO
from gaussex.questions import small
from gaussex.questions.finish import as_probability
from gaussex.questions.prepare import prepare
from gaussex.runner.run import Run
from gaussex.solvers import stacks
from gaussex.solvers.small import SmallModel

INF = np.inf
COV = 0.5 + 0.5 * np.eye(5)
HALVES = truth.Model([np.full(5, 0.5**0.5)], np.zeros(5), np.ones(5), np.arange(5))
QUESTIONS = {
    "exceedance": lambda model, **options: gx.exceedance(model, 3, **options),
    "threshold": lambda model, **options: gx.threshold(model, 0.05, **options),
    "unlikely bounds": lambda model, **options: gx.probability_within(model, 0, **options),
    "likely bounds": lambda model, **options: gx.probability_within(model, -3, 3, **options),
}
each_question = pytest.mark.parametrize("ask", QUESTIONS.values(), ids=QUESTIONS)
log_exceedance = gx.loops.log_exceedance


@pytest.mark.filterwarnings("ignore::gaussex.AccuracyWarning")  # from the general route
@pytest.mark.parametrize("name", truth.QUESTIONS)
def test_intervals_hold_on_random_models(name):
    """The models are ordinary, strongly correlated or nearly singular, at levels of all kinds."""
    held = []
    quick = []
    for number in range(48):
        rng = np.random.default_rng(number)
        model = truth.random_model(rng, truth.MATRICES[number % 3])
        call, judge = truth.QUESTIONS[name](rng, model, list(truth.LEVELS)[number % 4])
        found = call(rng=number)
        quick.append(is_quick(found))
        if quick[-1]:
            assert found.converged and judge(found, 0.9999)
            held.append(judge(found, 0.95))
    assert np.mean(quick) > 0.7
    assert stats.binom.cdf(sum(held), len(held), 0.95) > 1e-3


@pytest.mark.parametrize("level", [0.5, 3])
def test_the_estimate_is_unbiased_and_its_error_is_not_too_small(level):
    runs = [gx.exceedance(COV, level, rng=seed) for seed in range(400)]
    values = np.array([run.value for run in runs])
    exact = np.exp(HALVES.log_exceedance(level, "greater"))
    assert abs(values.mean() - exact) < 4 * stats.sem(values)
    assert values.std() < np.mean([run.standard_error for run in runs])


@pytest.mark.parametrize("level", np.linspace(30, 60, 7) + 0.123)
def test_terms_that_are_alike_round_the_same_way(level):
    model = truth.Model([np.full(10, 0.9)], np.zeros(10), np.ones(10), np.arange(10))
    found = gx.exceedance(model.vector(), level, rng=0)
    assert is_quick(found) and truth.holds(found, model.log_exceedance(level, "greater"))


@each_question
def test_the_result_has_what_the_general_route_gives(ask):
    """The fields have the same types, and the diagnostics describe the same model."""
    quick = ask(COV, rng=0)
    with forcing.general_route():
        general = ask(COV, rng=0)
    assert is_quick(quick) and not is_quick(general) and type(quick) is type(general)
    errors = np.hypot(quick.standard_error, general.standard_error)
    assert abs(quick.value - general.value) < 4 * errors
    for field in dataclasses.fields(quick):
        assert type(getattr(quick, field.name)) is type(getattr(general, field.name)), field.name
    ours = quick.diagnostics
    theirs = general.diagnostics
    for name in ("method", "source", "points", "rank", "route", "other_routes", "biases"):
        assert getattr(ours, name) == getattr(theirs, name)
    # A threshold's bounds are those of the last level that was tried.
    near = 1e-12 if isinstance(quick, gx.Probability) else 0.05
    assert ours.marginal_bound == pytest.approx(theirs.marginal_bound, rel=near)
    assert ours.union_bound == pytest.approx(theirs.union_bound, rel=near)
    # The loop tilts its terms and finds the first few exactly, so its weights may vary less.
    assert 0 < ours.coefficient_of_variation < 2 * theirs.coefficient_of_variation
    assert quick.n / 2 < ours.effective_sample_size <= quick.n
    assert 1 <= quick.n * ours.largest_weight_share < 3


@pytest.mark.parametrize("level", [-1, 3, 40])
def test_a_probability_is_shaped_as_any_other(level):
    with Run(0.01, 0.95, None, None, 0, 1, None) as run:
        event, _ = prepare(COV, level, "greater", "auto")
        usual = as_probability(SmallModel.of(event, run).exceedance((1.0,), level), run, AUTO)
        quick = small.small_exceedance(event, AUTO, run)
    assert repr(quick) == repr(usual) and quick.log_value == usual.log_value
    assert quick.confidence_interval() == pytest.approx(usual.confidence_interval(), rel=1e-14)


@each_question
def test_the_options_keep_their_meaning(ask):
    """A sample size is honoured, a seed fixes the answer, and bad options are refused."""
    assert ask(COV, n=300).n == 300
    assert ask(COV, max_n=64, rtol=0.3).n <= 64
    assert ask(COV, rng=1).value == ask(COV, rng=1, workers=2).value != ask(COV, rng=2).value
    reports = []
    found = ask(COV, progress=lambda *counts: reports.append(counts))
    assert reports == [(found.n, found.n)]
    for options in ({"rtol": 2}, {"confidence": 1}, {"rng": -1}, {"workers": 0}):
        with pytest.raises(ValueError, match=next(iter(options))):
            ask(COV, **options)


@pytest.mark.parametrize("rtol", [0.01, 1e-3, 1e-4, 1e-5])
@pytest.mark.parametrize("confidence", [0.5, 0.9999])
def test_the_tolerance_is_met_at_the_confidence_asked(rtol, confidence):
    found = gx.exceedance(COV, 2, rtol=rtol, confidence=confidence, rng=0)
    low, high = found.confidence_interval(confidence)
    assert found.converged and high - low <= 2 * rtol * found.value
    assert truth.holds(found, HALVES.log_exceedance(2, "greater"), 0.9999)


def test_a_named_method_is_used():
    assert gx.exceedance(COV, 1, method="crude").diagnostics.method == "crude"
    assert gx.threshold(COV, 0.3, method="crude").diagnostics.method == "crude"


def test_labels_are_aligned():
    cov = pd.DataFrame(np.diag([1.0, 4, 9, 16]), list("abcd"), list("abcd"))
    upper = pd.Series([4.0, 3, 2, 1], list("dcba"))
    found = gx.probability_within(cov, upper=upper)
    assert is_quick(found) and found.diagnostics.method == "exact"
    assert found.value == pytest.approx(special.ndtr(1) ** 4, rel=1e-12)


@pytest.mark.parametrize(
    "cov",
    [np.ones((4, 4)), np.diag([1.0, 1, 0, 1]), 1 + 1e-12 * np.eye(4), np.eye(17)],
    ids=["copies", "constant", "all but singular", "too many"],
)
@each_question
def test_other_matrices_take_the_general_route(ask, cov):
    assert not is_quick(ask(cov, rng=0))


def test_limits_that_are_empty_absent_or_remote_take_the_general_route():
    """Each of these has an exact answer, or one that rounding spoils."""
    assert gx.probability_within(COV, 1, 1).value == 0
    assert gx.probability_within(COV).value == 1
    assert gx.exceedance(COV, -1, alternative="two-sided").value == 1
    assert gx.exceedance(COV, [INF, INF, 0, -INF, 0]).value == 1
    with pytest.warns(gx.AccuracyWarning, match="rounding"):
        assert gx.exceedance(COV, 1e8).log_value == pytest.approx(-5e15)
    assert gx.exceedance(COV, -50).value == 1


def test_a_matrix_is_still_judged():
    """A faulty matrix gets the same repair or error as a large one."""
    bad = COV.copy()
    bad[0, 1] = 0.52
    with pytest.warns(UserWarning, match="not symmetric"):
        assert gx.exceedance(bad, 3).diagnostics.repair == pytest.approx(0.01)
    bad[0, 1] = np.nan
    with pytest.raises(ValueError, match="NaN between point 0 and point 1"):
        gx.exceedance(bad, 3)
    with pytest.raises(ValueError, match="not positive semidefinite"):
        gx.exceedance(1.9 * np.eye(3) - 0.9, 3)


@pytest.mark.parametrize("alpha", [0.99, 0.6, 0.05, 1e-300])
def test_the_threshold_of_independent_points_is_that_of_sidak(alpha):
    found = gx.threshold(np.eye(3), alpha, alternative="two-sided")
    exact = -special.ndtri(-np.expm1(np.log1p(-alpha) / 3) / 2)
    low, high = found.confidence_interval()
    assert is_quick(found) and low - 1e-12 <= exact <= high + 1e-12 and high - low < 1e-4


def test_threads_do_not_share_work_arrays():
    def ask(seed):
        return gx.exceedance(COV, 1 + seed % 3, rtol=1e-3, rng=seed).value

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(ask, range(60))) == list(map(ask, range(60)))


def test_a_pause_between_the_ways_to_leave_changes_nothing(monkeypatch):
    options = {"cov": [COV] * 2, "lower_limit": -2, "abseps": 1e-5, "rng": 0}
    whole = gx.multivariate_normal_ccdf(2.5, **options)
    monkeypatch.setattr(stacks, "STEPS_BETWEEN_PAUSES", 1)
    assert np.array_equal(gx.multivariate_normal_ccdf(2.5, **options), whole)
    assert whole == pytest.approx(np.exp(HALVES.logs(-2, 2.5)[1]), abs=2e-5)


def test_the_likeliest_variable_to_fail_is_drawn_first():
    high = np.array([[2, INF, -1, 0.5]])
    infinite = np.full((1, 4), INF)
    boxes = Boxes(np.eye(4)[None], np.zeros(1, np.int64), -infinite, high, infinite)
    assert stacks.best_orders(boxes).tolist() == [[2, 3, 0, 1]]


@pytest.mark.parametrize("level", [1, 4, 50])
def test_log_exceedance_runs_inside_a_users_numba_code(level):
    """The mean over scramblings is the truth, and the relative spread is small at any level."""

    @numba.njit
    def own(upper, factor, uniforms):
        return log_exceedance(upper, factor, uniforms)

    factor = np.linalg.cholesky(COV)
    scramblings = (stats.qmc.Sobol(4, rng=seed).random(256) for seed in range(16))
    logs = [own(np.full(5, float(level)), factor, uniforms) for uniforms in scramblings]
    ratios = np.exp(logs - HALVES.log_exceedance(level, "greater"))
    assert abs(ratios.mean() - 1) < 5 * stats.sem(ratios) + 1e-9 and ratios.std() < 0.01


def test_log_exceedance_at_extreme_levels_and_on_bad_input():
    """Infinite and huge levels give the limits, and each fault is named."""
    factor = np.linalg.cholesky(COV[:3, :3])
    uniforms = stats.qmc.Sobol(2, rng=0).random(64)

    def at(*upper):
        return log_exceedance(np.array(upper, float), factor, uniforms)

    assert at(INF, INF, INF) == -INF and at(0, -INF, 0) == 0 and at(-9, -9, -9) <= 0
    assert at(INF, 2, 1e300) == pytest.approx(special.log_ndtr(-2))
    assert at(1e9, 1e9, 1e9) == pytest.approx(-5e17)
    with pytest.raises(ValueError, match="NaN"):
        at(0, np.nan, 0)
    with pytest.raises(ValueError, match="one entry for each row"):
        at(0, 0)
    with pytest.raises(ValueError, match="lower triangular"):
        log_exceedance(np.zeros(3), np.ascontiguousarray(factor.T), uniforms)
    with pytest.raises(ValueError, match="between 0 and 1"):
        log_exceedance(np.zeros(3), factor, uniforms + 1)
