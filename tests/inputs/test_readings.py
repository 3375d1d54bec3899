"""Formulas, named dimensions and images that could be read in more than one way."""

from decimal import Decimal

import nibabel
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import gaussex as gx

pytestmark = pytest.mark.filterwarnings("error::gaussex.ModelWarning")
RNG = np.random.default_rng(0)
DATA = 10 + RNG.standard_normal((12, 12))
AGE = RNG.uniform(20, 60, 12)
SECOND = np.arange(12) % 2 == 1
TABLE = pd.DataFrame({"age": AGE, "g": np.where(SECOND, "b", "a"), "h": np.repeat(list("xyz"), 4)})
T = stats.ttest_ind(DATA[SECOND], DATA[~SECOND]).statistic


def t_of(*columns):
    """Return t for the first of some columns, beside a constant."""
    design = np.column_stack(columns)
    return gx.LinearModel(DATA, design, np.eye(len(columns))[0], intercept=True).statistics


def by_formula(formula, test, covariates=TABLE):
    return gx.LinearModel.from_formula(formula, DATA, covariates, test)


@pytest.mark.parametrize("formula", ["age + C(age > 40)", "C(age > 40) + age"])
def test_an_exact_name_wins(formula):
    assert_allclose(by_formula(formula, "age").statistics, t_of(AGE, AGE > 40))
    assert_allclose(by_formula(formula, "C(age>40)").statistics, t_of(AGE > 40, AGE))


@pytest.mark.parametrize("test", ["age", "2 * age", {"age": 1}])
def test_an_ambiguous_name_is_an_error(test):
    with pytest.raises(ValueError, match="'age', which is ambiguous.*age > 30.*age > 50"):
        by_formula("C(age > 30) + C(age > 50)", test)


@pytest.mark.parametrize(
    "formula",
    ["0 + g", "g - 1", "C(g, contr.sum)", "C(g, contr.helmert)", "C(g, contr.treatment('b'))"],
)
def test_a_factor_is_its_second_category_less_its_first(formula):
    fit = by_formula(formula, "g")
    assert_allclose(fit.statistics, T)
    assert_allclose(fit.effect, DATA[SECOND].mean(axis=0) - DATA[~SECOND].mean(axis=0))


def test_terms_do_not_depend_on_the_coding():
    assert_allclose(by_formula("0 + h", "h").statistics, stats.f_oneway(*np.split(DATA, 3))[0])
    slopes = t_of(AGE * SECOND, AGE, SECOND)
    assert_allclose(by_formula("C(g, contr.sum) * age", "age:g").statistics, slopes)


@pytest.mark.parametrize("test", ["I(age**2)", "I(age ** 2)", "3*I(age**2)", {"I(age**2)": 1}])
def test_a_term_is_named_as_it_was_written(test):
    assert_allclose(by_formula("age + I(age**2)", test).statistics, t_of(AGE**2, AGE))


@pytest.mark.parametrize("number", [float, Decimal])
def test_numbers_held_as_objects_are_numbers(number):
    covariates = {"age": pd.Series([number(age) for age in AGE], dtype=object)}
    assert_allclose(by_formula("age", "age", covariates).statistics, t_of(AGE))


def test_a_dict_of_series_keeps_the_order_of_the_first():
    table = TABLE.set_axis(list("qwertyuiopas"))
    covariates = {"g": table.g, "age": table.age.sort_values()}
    assert_allclose(by_formula("g + age", "g", covariates).statistics, t_of(SECOND, AGE))
    with pytest.raises(ValueError, match="different orders"):
        by_formula("g + age", "g", covariates | {"h": list(TABLE.h)})
    with pytest.raises(ValueError, match="do not match"):
        by_formula("g + age", "g", covariates | {"age": table.age[1:]})


CURVES = xr.DataArray(DATA.T, dims=("time", "subject"))
DESIGN = xr.DataArray(np.column_stack([SECOND, np.ones(12)]), dims=("subject", "term"))
BY_SUBJECT = TABLE.rename_axis("subject")
NAMED = {
    "a matrix": lambda: gx.LinearModel(CURVES, DESIGN, [1, 0]),
    "its transpose": lambda: gx.LinearModel(CURVES, DESIGN.T, [1, 0]),
    "groups": lambda: gx.LinearModel(CURVES, xr.DataArray(SECOND, dims="subject")),
    "a Series": lambda: gx.LinearModel(CURVES, BY_SUBJECT.g),
    "a formula": lambda: gx.LinearModel.from_formula("g", CURVES, BY_SUBJECT, "g"),
    "a frame": lambda: gx.LinearModel(CURVES.to_pandas(), BY_SUBJECT.g),
    "blocks": lambda: gx.LinearModel(
        CURVES, SECOND, blocks=xr.DataArray(np.arange(12) // 2, dims="subject")
    ),
    "samples in time": lambda: gx.LinearModel(CURVES.T.rename(time="sample"), DESIGN, [1, 0]),
}


@pytest.mark.parametrize("form", NAMED)
def test_a_design_names_the_axis_of_the_observations(form):
    assert_allclose(NAMED[form]().statistics, T)


def test_an_axis_that_contradicts_the_design_is_refused():
    with pytest.raises(ValueError, match="a row for each 'subject'.*'time'"):
        gx.LinearModel(CURVES, DESIGN, [1, 0], axis="time")


@pytest.mark.parametrize("model", [gx.LinearModel, gx.GaussianVector.from_samples])
def test_trials_by_samples_are_not_transposed_without_a_word(model):
    trials = xr.DataArray(DATA, dims=("trial", "sample"))
    with pytest.warns(gx.ModelWarning, match="axis='sample'.*axis=0"):
        model(trials)
    model(trials, axis="trial")


def test_ids_that_are_fitted_as_a_slope_warn():
    table = TABLE.assign(subject=101 + np.arange(12) // 2)
    with pytest.warns(gx.ModelWarning, match="one slope.*categorical"):
        gx.LinearModel(DATA, table[["g", "subject"]], "g", blocks=table.subject)
    with pytest.warns(gx.ModelWarning, match="one slope"):
        gx.LinearModel.from_formula("g + subject", DATA, table, "g", blocks=table.subject)
    gx.LinearModel.from_formula("g + C(subject)", DATA, table, "g", blocks=table.subject)


def image(values):
    return nibabel.Nifti1Image(values, np.eye(4))


VOLUMES = DATA.reshape(12, 2, 3, 2)
COMPLEX = VOLUMES + 1j
WITH_COMPLEX = {
    "an array": lambda: gx.LinearModel(COMPLEX),
    "objects": lambda: gx.LinearModel(np.array([list(row) for row in DATA + 1j], object)),
    "a list of images": lambda: gx.LinearModel([image(volume) for volume in COMPLEX]),
    "a 4-D image": lambda: gx.LinearModel(image(np.moveaxis(COMPLEX, 0, -1))),
    "a mask": lambda: gx.LinearModel(VOLUMES, mask=image(COMPLEX[0])),
    "a grid": lambda: gx.Grid.from_image(image(COMPLEX[0])),
    "a design": lambda: gx.LinearModel(DATA, AGE + 1j),
    "a covariate": lambda: by_formula("age", "age", {"age": AGE + 1j}),
    "statistics": lambda: gx.cluster_test(
        gx.LinearModel([image(volume) for volume in VOLUMES]), 2, image(COMPLEX[0])
    ),
}


@pytest.mark.parametrize("form", WITH_COMPLEX)
def test_complex_input_is_refused(form):
    with pytest.raises(TypeError, match="real number"):
        WITH_COMPLEX[form]()


@pytest.mark.parametrize("wrap", [np.asarray, xr.DataArray, list])
def test_an_array_may_have_an_image_as_its_mask(wrap):
    mask = np.arange(12).reshape(2, 3, 2) % 3 > 0
    fit = gx.LinearModel(wrap(VOLUMES), SECOND, mask=image(mask.astype(np.uint8)))
    truth = np.where(mask, T.reshape(mask.shape), np.nan)
    assert_allclose(fit.statistics, truth)
    assert_allclose(fit.to_image(fit.statistics).get_fdata(), truth)
