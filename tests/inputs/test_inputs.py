"""Input as people hold it: labelled, masked, with gaps, and from other libraries."""

import warnings

import nibabel
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from checks import assert_holds
from scipy import special, stats
from sklearn.gaussian_process.kernels import Matern, WhiteKernel
from truth import equal

import gaussex as gx

KERNEL, SD = gx.kernels.Exponential(2), np.array([0.1, 0.5, 2])
COV = (0.5 + 0.5 * np.eye(3)) * np.outer(SD, SD)
NAMED = pd.DataFrame(COV, list("abc"), list("abc"))
TWO = {"alternative": "two-sided", "rng": 0}


def test_standardised_pvalues_agree_with_the_band():
    model, truth = gx.GaussianVector(NAMED, 7), np.exp(equal(3, 0.5).log_w(3, "two-sided"))
    assert_holds(gx.adjusted_pvalues(model, 7 + 3 * SD, standardize=True, **TWO), truth)
    some = gx.adjusted_pvalues(model, pd.Series({"c": 1, "a": 7.3}), standardize=True, **TWO)
    assert_holds(some, truth)
    assert list(some.value.index) == ["c", "a"]
    edge = gx.simultaneous_band(model, rng=0).upper
    assert_holds(gx.adjusted_pvalues(model, edge, standardize=True, **TWO), 0.05, 0.005)
    with pytest.raises(ValueError, match="must know the point"):
        gx.adjusted_pvalues(COV, [1, 2], standardize=True, **TWO)


def test_unequal_sds_warn_unless_a_choice_is_made():
    with pytest.warns(UserWarning, match="standardize"):
        default = gx.adjusted_pvalues(COV, 3 * SD, **TWO)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert (
            gx.adjusted_pvalues(COV, 3 * SD, standardize=False, **TWO).value == default.value
        ).all()
        gx.adjusted_pvalues(np.eye(2), [1, 2], **TWO)


def image(shape=(4, 4), seed=0):
    coords = {"y": np.arange(shape[0]), "x": np.arange(shape[1])}
    return xr.DataArray(np.random.default_rng(seed).random(shape), coords, attrs={"units": "K"})


@pytest.mark.parametrize("shape", [(4, 4), (3, 5)])
@pytest.mark.parametrize("turn", [lambda a: a.T, lambda a: a[::-1], lambda a: a.T[::-1, ::-1]])
@pytest.mark.parametrize("labelled_mask", [True, False])
def test_xarray_on_a_grid_is_aligned(shape, turn, labelled_mask):
    mean = image(shape)
    sd = 1 + image(shape, 1)
    level = 4 + image(shape, 2)
    mask = image(shape, 3) > 0.2
    grid = gx.Grid(mask=mask if labelled_mask else mask.values)
    plain = gx.GaussianField(KERNEL, grid, mean.values, sd.values)
    turned = gx.GaussianField(KERNEL, grid, mean, turn(sd))
    assert (
        gx.exceedance(turned, turn(level), rng=0).value
        == gx.exceedance(plain, level.values, rng=0).value
    )
    p, q = (
        gx.adjusted_pvalues(turned, x, standardize=True, **TWO).value for x in (level, turn(level))
    )
    assert turn(p).equals(q)


def test_labels_that_nothing_can_align_are_refused():
    falling = image().assign_coords(y=[60, 50, 40, 30])
    with pytest.raises(ValueError, match="has labels"):
        gx.GaussianField(KERNEL, gx.Grid((4, 4)), falling)
    with pytest.raises(ValueError, match="do not match"):
        gx.GaussianField(KERNEL, gx.Grid(mask=image() > 0), falling)


def test_a_callable_that_returns_a_series_is_aligned():
    levels = pd.Series({"c": 6, "b": 1, "a": 0.4})
    assert (
        gx.exceedance(NAMED, lambda _: levels, rng=0).value
        == gx.exceedance(NAMED, levels, rng=0).value
    )


def test_xarray_in_the_scipy_functions():
    x, mean = xr.DataArray([6, 1, 0.4], {"m": list("cba")}), xr.DataArray(SD, {"m": list("abc")})
    truth = gx.multivariate_normal_ccdf([0.4, 1, 6], SD, COV, rng=0)
    cov = xr.DataArray(COV, {"m": list("abc"), "n": list("abc")})
    assert gx.multivariate_normal_ccdf(x, mean[::-1], cov, rng=0) == truth
    assert gx.multivariate_normal_ccdf(x, mean, COV, rng=0, workers=1) == truth


def test_results_do_not_inherit_units_or_packing():
    levels = 3 + image()
    levels.encoding["scale_factor"] = 0.01
    value = gx.tail_curve(np.eye(3), levels, rng=0).value
    assert (value.attrs, value.encoding, value.dims) == ({}, {}, ("y", "x"))


def test_masks_are_honoured_or_refused():
    mask = np.ma.array([True, True, False, True], mask=[0, 1, 0, 0])
    grid, hidden = gx.Grid(mask=mask), np.ma.array([3.0, 9, 3, 3], mask=[0, 1, 0, 0])
    assert grid.points.ravel().tolist() == [0, 3]
    field = gx.GaussianField(KERNEL, grid)
    assert gx.exceedance(field, hidden, rng=0).value == gx.exceedance(field, 3, rng=0).value
    for call in (
        lambda: gx.exceedance(np.eye(4), hidden),
        lambda: gx.exceedance(np.eye(4), lambda _: hidden),
        lambda: gx.GaussianVector.from_samples([hidden, hidden + 1]),
        lambda: gx.threshold(np.eye(2), np.ma.masked),
        lambda: gx.adjusted_pvalues(np.eye(4), hidden, **TWO),
    ):
        with pytest.raises(ValueError, match="masked"):
            call()


def test_polars_and_scalar_xarray():
    frame = pl.DataFrame(np.random.default_rng(0).standard_normal((20, 3)), schema=list("abc"))
    level = pd.Series({"c": 3, "b": 2, "a": 4})
    truth = gx.exceedance(frame.to_numpy().T @ frame.to_numpy(), [4, 2, 3], rng=0).value
    cov = pl.DataFrame(frame.to_numpy().T @ frame.to_numpy(), schema=list("abc"))
    assert gx.exceedance(cov, level, rng=0).value == truth
    assert gx.exceedance(cov, pl.Series([4, 2, 3]), rng=0).value == truth
    assert list(gx.simultaneous_band(gx.GaussianVector.from_samples(frame)).upper.index) == list(
        "abc"
    )
    assert gx.Points(frame).points.shape == (20, 3)
    field = gx.GaussianField(KERNEL, gx.Box(0, xr.DataArray(1)), xr.DataArray(0))
    assert gx.exceedance(field, xr.DataArray(3), rtol=xr.DataArray(0.1)).converged


def test_a_grid_from_an_image():
    data = np.arange(24.0).reshape(2, 3, 4, 1)
    data[1, 1, 1] = np.nan
    grid = gx.Grid.from_image(nibabel.Nifti1Image(data, np.diag([-2, 3, 4, 1])))
    assert (len(grid.points), grid.points[-1].tolist()) == (22, [2, 6, 12])


def test_a_very_rough_matern_is_no_nugget():
    ours, theirs = (
        gx.exceedance(gx.GaussianField(kernel, gx.Box(0, 0.01)), 3, rtol=0.05, rng=0)
        for kernel in (gx.kernels.Matern(0.3, 1), Matern(1, nu=0.3))
    )
    assert_holds(theirs, ours.value, 0.02)
    with pytest.raises(ValueError, match="nugget"):
        gx.exceedance(gx.GaussianField(Matern(1, nu=0.3) + WhiteKernel(1e-3), gx.Box(0, 1)), 3)


def test_a_marker_with_no_data_is_named_or_left_out():
    cov = pd.DataFrame(0.5 + 0.5 * np.eye(4), list("abcd"), list("abcd"))
    cov.loc["b"] = cov["b"] = np.nan
    with pytest.raises(ValueError, match=r"point 1 \('b'\).*nan_policy"):
        gx.GaussianVector(cov)
    model, gap = gx.GaussianVector(cov, [0, np.nan, 0, 0], nan_policy="omit"), [0, 1, 0, 0]
    for level in (-1, 3):
        assert_holds(gx.exceedance(model, level, rng=0), np.exp(equal(3, 0.5).log_w(level)))
    p = gx.adjusted_pvalues(model, [3, np.nan, 1, 2], **TWO)
    answers = p.value, gx.simultaneous_band(model).upper, gx.sample(model, 3, 1).values[0]
    for answer in (*answers, gx.expectation(model, 3, lambda x, _: x, rtol=0.1).value):
        assert np.isnan(answer).tolist() == gap
    assert gx.expectation(model, 3, "overshoot").value > 0


@pytest.mark.parametrize(("alternative", "level"), [("greater", 9), ("less", 0.1), ("greater", -1)])
def test_a_node_of_zero_variance_never_exceeds(alternative, level):
    for statistic in (gx.TField, gx.ChiSquaredField):
        p, q = (
            gx.exceedance(statistic(np.diag(sd), 4), level, alternative=alternative, rng=0)
            for sd in ([0, 1, 1], [1, 1])
        )
        assert_holds(p, q.value, q.relative_error)


def test_fractional_df_are_rounded_down():
    assert gx.exceedance(gx.TField([[1]], 7.9), 3).value == pytest.approx(stats.t.sf(3, 7))


def test_two_dimensions_have_a_formula():
    rng = np.random.default_rng(0)
    for r in (-1, -0.7, 0, 0.3, 0.999, 1):
        cov = np.array([[1, r], [r, 1]])
        x = np.r_[2 * rng.standard_normal((50, 2)), np.eye(2), [[0, 0]]]
        for lower in (None, x - rng.exponential(2, x.shape)):
            ours = gx.multivariate_normal_ccdf(x, None, cov, True, lower_limit=lower)
            theirs = stats.multivariate_normal.cdf(x, None, cov, True, lower_limit=lower)
            assert ours == pytest.approx(1 - theirs, abs=1e-7)
    far = gx.multivariate_normal_ccdf([20, 21], cov=[[1, 0.1], [0.1, 1]])
    assert far == pytest.approx(special.ndtr([-20, -21]).sum(), rel=1e-9)
