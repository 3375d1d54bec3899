"""Each design keeps its level, is refused, or warns; and how it is coded does not matter."""

import warnings

import error_rates
import numpy as np
import pandas as pd
import pytest
from null_designs import named_designs, repeated
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats import oneway

import gaussex as gx

pytestmark = pytest.mark.filterwarnings("error::gaussex.ModelWarning")
DESIGNS = named_designs()
REPEATED = list(DESIGNS)[:8]
SETS = 120
UNLIKELY = 1e-3
RNG = np.random.default_rng(0)


def assert_at_most(count, rate, sets=SETS):
    assert stats.binom.sf(count - 1, sets, rate) > UNLIKELY


def fit_of(design, effect=0.0, **keywords):
    data = design.data(np.random.default_rng(0)) + effect
    keywords = design.keywords | keywords
    return gx.LinearModel.from_formula(design.formula, data, design.table, design.test, **keywords)


@pytest.mark.parametrize("name", REPEATED)
def test_repeated_measures_are_served_by_default(name):
    warned, rejected, _ = error_rates.outcomes(DESIGNS[name], None, SETS, seed=0)
    assert warned == 0
    assert_at_most(rejected, 0.05)


@pytest.mark.parametrize("name", REPEATED[:6])
def test_repeated_measures_have_power(name):
    design = DESIGNS[name]
    first = (design.table[design.test] == "L00").to_numpy()
    fit = fit_of(design, 6 * np.outer(first, np.arange(design.points) == 0))
    assert gx.adjusted_pvalues(fit, alternative="two-sided", n=999, rng=0).value[0] < 0.05


@pytest.mark.parametrize("name", list(DESIGNS)[8:])
def test_flips_allow_for_unequal_variances(name):
    warned, rejected, _ = error_rates.outcomes(DESIGNS[name], "sign-flip", 2 * SETS, seed=0)
    assert_at_most(warned, 0.01, 2 * SETS)
    assert_at_most(rejected, 0.05, 2 * SETS)


def test_pairs_with_their_own_means_are_flipped_together():
    design = repeated(RNG, [8], 2, "time + subject", "time", blocks=False)
    data = design.data(np.random.default_rng(0))
    differences = gx.LinearModel(data[1::2] - data[::2], resampling="sign-flip")
    pairs = fit_of(design, resampling="sign-flip")
    found, truth = (gx.adjusted_pvalues(fit, alternative="greater") for fit in (pairs, differences))
    assert_allclose(found.value, truth.value)


@pytest.mark.parametrize("name", REPEATED[:3])
def test_permutations_refuse_an_effect_between_blocks(name):
    with pytest.raises(ValueError, match="nothing to permute.*sign-flip"):
        fit_of(DESIGNS[name], resampling="permutation")


@pytest.mark.parametrize("name", REPEATED[3:6] + list(DESIGNS)[8:])
def test_permutations_warn_if_rows_are_not_exchangeable(name):
    with pytest.warns(gx.ModelWarning, match="resampling='sign-flip'"):
        fit_of(DESIGNS[name]._replace(points=100), resampling="permutation")


def test_subjects_in_the_design_but_not_in_blocks_are_checked_too():
    design = DESIGNS["five non-spherical visits"]._replace(keywords={}, points=100)
    with pytest.warns(gx.ModelWarning, match="not exchangeable.*blocks="):
        fit_of(design)


def test_sound_data_seldom_warn():
    warned = [error_rates.sound_warns(None, seed) for seed in range(300)]
    assert_at_most(np.nansum(warned), 0.01, 300)


def test_skewed_groups_seldom_warn_of_their_variances():
    rng = np.random.default_rng(0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(500):
            data = rng.lognormal(size=(24, 30))
            gx.LinearModel(data, np.arange(24) < 8, resampling="permutation")
    assert_at_most(len(caught), 0.02, 500)


def test_a_mean_beside_a_covariate_cannot_be_permuted():
    design = np.column_stack([np.ones(20), RNG.normal(0.1, 1, 20)])
    data = 3 + RNG.standard_normal((20, 4))
    with pytest.raises(ValueError, match="nothing to permute.*sign-flip"):
        gx.LinearModel(data, design, [1, 0], resampling="permutation")
    fit = gx.LinearModel(data, design, [1, 0], resampling="sign-flip")
    assert gx.adjusted_pvalues(fit, alternative="greater", n=999, rng=0).value.max() < 0.01
    with pytest.warns(gx.ModelWarning, match="permutations cannot show"):
        gx.LinearModel(data, design, np.eye(2), resampling="permutation")


def test_a_few_blocks_are_permuted():
    sites = np.arange(9) // 3
    design = np.column_stack([np.arange(9) % 3 == 0, np.ones(9), RNG.normal(sites, 1)])
    fit = gx.LinearModel(RNG.standard_normal((9, 1)), design, [1, 0, 0], blocks=sites)
    assert gx.adjusted_pvalues(fit, alternative="greater").diagnostics.method == "all permutations"


GROUPS = np.repeat(list("abcd"), [5, 9, 7, 6])
DATA = RNG.standard_normal((27, 6)) * np.repeat([3, 1, 0.3, 2], [5, 9, 7, 6])[:, None]
CELLS = (GROUPS[:, None] == list("abcd")).astype(float)
CODED = {
    "treatment": ("group", "group[T.b]"),
    "cell means": ("0 + group", "group[b] - group[a]"),
    "sum": ("C(group, contr.sum)", [0, -1, 1, 0]),
    "Helmert": ("C(group, contr.helmert)", [0, 2, 0, 0]),
}


@pytest.mark.parametrize("coding", CODED)
def test_welchs_t_does_not_depend_on_the_coding(coding):
    formula, test = CODED[coding]
    fit = gx.LinearModel.from_formula(formula, DATA, {"group": GROUPS}, test, equal_var=False)
    truth = stats.ttest_ind(DATA[GROUPS == "b"], DATA[GROUPS == "a"], equal_var=False)
    assert_allclose(fit.statistics, truth.statistic)
    assert_allclose(fit.effect / fit.standard_error, truth.statistic)


def test_welchs_f_of_some_groups_ignores_the_others():
    design = np.column_stack([np.ones(27), CELLS[:, 1:]])
    fit = gx.LinearModel(DATA, design, np.eye(4)[1:3], equal_var=False)
    three = [DATA[name == GROUPS, 0] for name in "abc"]
    assert fit.statistics[0] == pytest.approx(oneway.anova_oneway(three).statistic)


def test_a_factor_that_is_not_compared_makes_no_variance_groups():
    table = pd.DataFrame({"group": GROUPS == "a", "site": np.arange(27) % 9})
    fit = gx.LinearModel.from_formula("group + C(site)", DATA, table, "group", equal_var=False)
    assert np.isfinite(fit.statistics).all()


@pytest.mark.parametrize("name", ["Welch, 3 v 20, sds 3 and 1", "several trials in a condition"])
def test_a_band_from_too_few_flipped_units_warns(name):
    fit = fit_of(DESIGNS[name])
    with pytest.warns(gx.ModelWarning, match="may cover too seldom"):
        gx.simultaneous_band(fit, n=999, rng=0)


def test_welch_lends_a_variance_to_a_cell_with_one_row_and_says_so():
    table = pd.DataFrame({"a": list("xxxxxxxyyyyyyyy"), "b": list("uvvvvvvuuuuvvvv")})
    data = np.random.default_rng(0).standard_normal((len(table), 5))
    with pytest.warns(gx.ModelWarning, match="only one row"):
        fit = gx.LinearModel.from_formula("a * b", data, table, "a:b", equal_var=False)
    assert np.isfinite(fit.statistics).all()
    with pytest.raises(ValueError, match="two rows or more"):
        gx.LinearModel(data, np.arange(len(table)) == 0, equal_var=False)


def test_a_trend_in_the_variances_is_seen_although_an_extreme_row_hides_its_own():
    rng = np.random.default_rng(0)
    x = np.array([0.1, 0.3, 0.6, 0.9, 0.9, 0.9, 1.1, 1.2, 2.1, 6.6, 12.7])
    data = np.sqrt(x)[:, None] * rng.standard_normal((len(x), 100))
    with pytest.warns(gx.ModelWarning, match="unequal variances"):
        gx.LinearModel(data, np.column_stack([x, np.ones(len(x))]), [1, 0])


def test_flips_allow_for_a_noisy_row_with_much_leverage_on_a_covariate():
    rng = np.random.default_rng(0)
    design = np.column_stack([rng.standard_normal((20, 2)), np.ones(20)])
    design[0, :2] = 4, 8
    rejections = 0
    for _ in range(2 * SETS):
        data = rng.standard_normal((20, 30))
        data[0] *= 6
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", gx.ModelWarning)
            fit = gx.LinearModel(data, design, [1, 0, 0], resampling="sign-flip")
        pvalues = gx.adjusted_pvalues(fit, alternative="two-sided", n=199, rng=rng).value
        rejections += pvalues.min() <= 0.05
    assert_at_most(rejections, 0.05, 2 * SETS)


def test_unequal_variances_at_a_few_of_the_points_are_seen():
    rng = np.random.default_rng(0)
    for _ in range(10):
        data = rng.standard_normal((40, 200))
        data[:10, 50:66] *= 3
        with pytest.warns(gx.ModelWarning, match="unequal variances"):
            gx.LinearModel(data, np.arange(40) < 10)


def test_flips_allow_for_a_subjects_mean_that_goes_with_its_own_effect():
    rng = np.random.default_rng(0)
    design = repeated(rng, [8], 4, "time", "time", trials=3, drift_sd=1)._replace(points=100)
    _, rejected, _ = error_rates.outcomes(design, None, 3 * SETS, seed=0)
    assert_at_most(rejected, 0.05, 3 * SETS)
