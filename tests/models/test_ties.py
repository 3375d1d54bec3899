"""Ties that rounding would break, and the part that the observed map plays in a count."""

import itertools

import numpy as np
import pytest
from checks import assert_holds
from crosschecks import fits, plain_fits
from crosschecks.verdicts import Trial
from scipy import stats

import gaussex as gx

pytestmark = pytest.mark.filterwarnings("ignore::gaussex.ModelWarning")
SCORES = np.array([4, 2, 2, 5, 4, 6, 3, 5, 6, 4])[:, None]
LATER = np.arange(10) >= 5
STORED = {
    "float32 tenths": lambda k: np.float32(k) * np.float32(0.1),
    "the same as a list": lambda k: (np.float32(k) * np.float32(0.1)).tolist(),
    "the same in other units": lambda k: np.float64(np.float32(k) * np.float32(0.1)) * np.pi,
    "float32 with an offset": lambda k: np.float32(1000.3 + 0.1 * k),
    "float32 differences": lambda k: np.float32(100 + 0.1 * k) - np.float32(100),
    "float16": lambda k: np.float16(0.1 * k),
    "float64 with an offset": lambda k: 1e9 + 0.1 * k,
    "large whole numbers": lambda k: 10**12 + k,
    "tiny": lambda k: 1e-200 / 3 * k,
}


@pytest.mark.parametrize("form", STORED)
def test_rounding_breaks_no_tie(form):
    fit = gx.LinearModel(STORED[form](SCORES), LATER, resampling="permutation")
    assert gx.adjusted_pvalues(fit, alternative="greater").value == 25 / 252
    assert gx.tfce_pvalues(fit).value == 25 / 252
    assert gx.cluster_test(fit, 1).pvalues.value == 25 / 252
    assert_holds(gx.exceedance(fit, fit.statistics[0], n=200, rng=0), 25 / 252)


def test_sampled_flips_count_their_ties():
    signs = np.where(np.arange(40) < 25, 1, -1)[:, None]
    fit = gx.LinearModel(np.float32(0.1) * np.float32(signs), resampling="sign-flip")
    assert_holds(
        gx.adjusted_pvalues(fit, alternative="greater", rng=0), stats.binom.sf(24, 40, 0.5)
    )
    assert_holds(gx.exceedance(fit, 0, rng=0), stats.binom.sf(19, 40, 0.5))


def test_a_rounded_regressor_breaks_no_tie():
    dose = np.array([1, 2, 3, 4, 5, 6, 7])
    score = np.array([2, 1, 3, 1, 4, 2, 3])
    products = np.array(list(itertools.permutations(score))) @ dose
    design = np.float32(0.1) * np.float32(dose)
    fit = gx.LinearModel(score[:, None], design, intercept=True, resampling="permutation")
    truth = np.mean(products >= score @ dose)
    assert gx.adjusted_pvalues(fit, alternative="greater").value == pytest.approx(truth)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_statistic_at_the_forming_level_is_not_beyond_it(dtype):
    """One value among zeros has t = 1 exactly, under half of all the flips."""
    whole = np.column_stack([7 * np.eye(6)[0], [3, 1, 2, 2, -1, 4], 3 * np.eye(6)[1]])
    fit = gx.LinearModel(whole.astype(dtype) * dtype(0.1), resampling="sign-flip")
    found = gx.cluster_test(fit, 1, measure="size")
    flipped = np.array(list(itertools.product((1, -1), repeat=6))) @ whole[:, 1]
    assert list(found.labels) == [0, 1, 0]
    assert found.pvalues.value == np.mean((flipped > 0) & (flipped**2 > (whole[:, 1] ** 2).sum()))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_continuous_data_are_left_as_they_are(dtype):
    noise = np.random.default_rng(0).standard_normal((10, 300))
    data = (0.1 * noise + 1000 * LATER[:, None] * (np.arange(300) % 2)).astype(dtype)
    fit = gx.LinearModel(data, LATER, resampling="permutation")
    truth = stats.ttest_ind(np.float64(data[LATER]), np.float64(data[~LATER])).statistic
    np.testing.assert_allclose(fit.statistics, truth, rtol=1e-9)


@pytest.mark.parametrize("effect", [1e2, 1e4, 1e9])
def test_a_huge_effect_counts_itself(effect):
    data = effect + np.random.default_rng(0).standard_normal((8, 5))
    fit = gx.LinearModel(data, resampling="sign-flip")
    assert gx.cluster_test(fit, 30).pvalues.value == 1 / 256
    assert (gx.tfce_pvalues(fit).value == 1 / 256).all()


@pytest.mark.parametrize("check", [fits.enumerated_fits, fits.flipped_blocks])
def test_enumeration_equals_a_plain_loop(check):
    for seed in range(20):
        verdicts = check(Trial(np.random.default_rng(seed), 0.01))
        assert not [verdict for verdict in verdicts if verdict.outside]


NOISE = np.random.default_rng(0).standard_normal((30, 200))
OUT_OF_REACH = {
    "exceedance": lambda fit: gx.exceedance(fit, 9, rng=0),
    "with n": lambda fit: gx.exceedance(fit, 9, n=1000, rng=0),
    "tail_curve": lambda fit: gx.tail_curve(fit, [9], n=1000, rng=0),
    "statistics": lambda fit: gx.adjusted_pvalues(fit, [9], alternative="greater", n=1000, rng=0),
    "clusters": lambda fit: gx.cluster_test(fit, 3, np.full(200, 9), n=1000, rng=0).pvalues,
    "a field": lambda _: gx.cluster_test(np.eye(200), 3, np.full(200, 9), n=1000, rng=0).pvalues,
}


@pytest.mark.parametrize("question", OUT_OF_REACH)
def test_a_level_that_no_null_map_reaches_is_only_bounded(question):
    with pytest.warns(gx.AccuracyWarning, match="only an upper bound"):
        p = OUT_OF_REACH[question](gx.LinearModel(NOISE, resampling="sign-flip"))
    low, high = p.confidence_interval()
    assert not p.converged
    assert low == 0 < p.value < 1 / (p.n + 1) < high


def test_a_threshold_from_one_or_two_null_maps_is_not_converged():
    with pytest.warns(gx.AccuracyWarning, match="Few or none"):
        level = gx.threshold(gx.LinearModel(NOISE, resampling="sign-flip"), 1.5e-3, n=1000, rng=0)
    assert not level.converged


def test_the_observed_map_counts_for_its_own_pvalues_alone():
    fit = gx.LinearModel(NOISE + 5, resampling="sign-flip")
    own = gx.adjusted_pvalues(fit, alternative="greater", n=999, rng=0)
    assert own.converged
    assert own.value == pytest.approx(1 / 1000)
    curve = gx.tail_curve(fit, [2.5, np.inf], n=1024, rng=0).value
    assert curve[0] * 1024 == pytest.approx(round(curve[0] * 1024))
    assert curve[1] == 0


def test_the_plain_step_down_is_westfall_and_youngs():
    null = np.array([[3.0, 0], [0, 3], [1.5, 0], [0, 0]])
    assert list(plain_fits.step_down(null, np.array([1.0, 2]))) == [0.5, 0.5]
