"""Probabilities on finite models."""

import dataclasses
import pickle

import cases
import numpy as np
import pandas as pd
import pytest
from checks import assert_agree, assert_holds, assert_log_holds
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from truth import OneFactor, equal

import gaussex as gx

FINITE = [row for row in cases.KNOWN if row.name in cases.MATRICES or row.name == "ELNINO"]
E10 = cases.equicorrelated(10, 0.5)


@pytest.mark.parametrize("method", ["auto", "finite"])
@pytest.mark.parametrize("case", FINITE, ids=str)
def test_known_answers(case, method):
    rtol = 0.01 if method == "auto" else 0.05
    p = gx.exceedance(
        cases.model(case.name),
        case.level,
        alternative=case.alternative,
        method=method,
        rtol=rtol,
        rng=0,
    )
    assert_log_holds(p, case.log_w, case.error)
    assert p.converged and p.relative_bias == 0 and p.relative_error < rtol / 1.9


@given(
    st.integers(1, 70),
    st.integers(0, 10**6),
    st.floats(-1, 12),
    st.sampled_from(["greater", "less", "two-sided"]),
)
def test_random_one_factor_models(size, seed, height, alternative):
    rng = np.random.default_rng(seed)
    family = OneFactor(rng.uniform(-0.99, 0.99, size), np.exp(rng.normal(0, 8, size)))
    family = family._replace(mean=family.sd * rng.uniform(-0.5, 0.5, size))
    level = family.sd * (height + rng.uniform(0, 1, size))
    level = {"greater": level, "less": -level, "two-sided": np.abs(level)}[alternative]
    p = gx.exceedance(family.model(), level, alternative=alternative, rng=seed)
    assert_log_holds(p, family.log_w(level, alternative))
    assert p.diagnostics.marginal_bound <= p.value <= p.diagnostics.union_bound


@given(st.integers(2, 40), st.integers(1, 6), st.integers(0, 10**6), st.floats(0.5, 6))
def test_methods_agree_on_singular_models(size, rank, seed, level):
    a = np.random.default_rng(seed).integers(-2, 3, (size, rank))
    level *= np.linalg.norm(a, axis=1).max() + 0.1
    assert_agree(
        gx.exceedance(a @ a.T, level, rng=1),
        gx.exceedance(gx.GaussianVector.from_factor(a), level, method="finite", n=20000, rng=2),
    )


@pytest.mark.parametrize("method", ["auto", "finite", "crude"])
@pytest.mark.parametrize(
    ("cov", "level", "alternative", "truth"),
    [
        (np.ones((5, 5)), 2, "greater", special.ndtr(-2)),
        ([[1, -1], [-1, 1]], 2, "greater", 2 * special.ndtr(-2)),
        ([[1, -1], [-1, 1]], 0, "greater", 1),
        (np.diag([1, 0]), 2, "greater", special.ndtr(-2)),
        (np.diag([1, 0]), 0, "greater", 0.5),
        (np.diag([1, 0]), -1, "greater", 1),
        (np.zeros((2, 2)), 1, "greater", 0),
        (np.eye(3), [2, np.inf, np.inf], "greater", special.ndtr(-2)),
        (np.eye(3), np.inf, "greater", 0),
        (np.eye(3), -np.inf, "greater", 1),
        (np.eye(3), -np.inf, "less", 0),
        (np.eye(3), -1, "two-sided", 1),
        (np.eye(3), 0, "two-sided", 1),
        (np.eye(3), -1, "greater", 1 - special.ndtr(-1) ** 3),
        (np.eye(3), -30, "greater", 1),
        (1e-300 * np.eye(2), 2e-150, "greater", 1 - special.ndtr(2) ** 2),
    ],
)
def test_degenerate_models_are_ordinary(cov, level, alternative, truth, method):
    assert_holds(
        gx.exceedance(cov, level, alternative=alternative, method=method, rtol=0.03, rng=0), truth
    )


@pytest.mark.parametrize("level", [1e3, 3e4])
def test_levels_far_past_underflow(level):
    p = gx.exceedance(cases.equicorrelated(40, 0.5), level, rng=0)
    assert p.log_value == pytest.approx(np.log(40) + special.log_ndtr(-level), rel=1e-12, abs=0.01)
    assert p.value == 0 and "e-" in repr(p)


def test_a_level_beyond_floats_is_bounded_and_says_so():
    with pytest.warns(gx.AccuracyWarning, match="rounding"):
        p = gx.exceedance(E10, 1e9)
    assert p.log_value == pytest.approx(-5e17) and not p.converged


def test_input_forms_give_one_answer_and_are_left_alone():
    whole = (2 * E10).astype(int)
    read_only = whole.astype(float)
    read_only.flags.writeable = False
    forms = [
        whole, whole.tolist(), whole.astype(np.float32), read_only, np.asfortranarray(whole),
        np.kron(whole, np.ones((2, 2)))[::2, ::2], pd.DataFrame(whole),
    ]  # fmt: skip
    values = {gx.exceedance(form, 4, rng=0).value for form in forms}
    assert len(values) == 1 and all(np.array_equal(form, whole) for form in forms)
    factored = stats.Covariance.from_cholesky(np.linalg.cholesky(whole))
    assert_holds(gx.exceedance(factored, 4, rng=0), np.exp(equal(10, 0.5).log_w(4 / 2**0.5)))


def test_labels_are_aligned():
    cov = pd.DataFrame([[1, 0.2, 0], [0.2, 4, 0], [0, 0, 9]], list("abc"), list("abc"))
    mean, level = pd.Series([0, 1, 2], list("abc")), pd.Series([3, 7, 12], list("abc"))
    plain = gx.exceedance(gx.GaussianVector(cov.values, mean.values), level.values, rng=0)
    shuffled = gx.GaussianVector(cov[list("cab")], mean[::-1])
    assert gx.exceedance(shuffled, level.iloc[[1, 2, 0]], rng=0).value == plain.value


def test_a_model_keeps_nothing_of_its_input_and_cannot_change():
    cov, mean = E10.copy(), np.zeros(10)
    model = gx.GaussianVector(cov, mean)
    before = gx.exceedance(model, 3, rng=0)
    cov[:], mean[:] = 0, 9
    assert gx.exceedance(pickle.loads(pickle.dumps(model)), 3, rng=0).value == before.value
    with pytest.raises(AttributeError, match="immutable"):
        model.mean = 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        before.value = 1


def test_from_samples_has_their_moments():
    x = np.random.default_rng(0).normal(5, 2, (6, 30))
    x[:, 3] = 0.1
    direct = gx.GaussianVector(
        np.cov(x.T) * np.outer(np.ptp(x, axis=0) > 0, np.ptp(x, axis=0) > 0), x.mean(axis=0)
    )
    assert_agree(
        gx.exceedance(gx.GaussianVector.from_samples(x), 17, rng=0),
        gx.exceedance(direct, 17, rng=1),
    )


def indefinite(excess):
    return np.array([[1, 0.5, 0.5], [0.5, 1, -0.5 - excess], [0.5, -0.5 - excess, 1]])


def test_repairs_are_recorded_then_announced_then_refused():
    assert 0 < gx.exceedance(indefinite(1e-4), 3).diagnostics.repair < 1e-3
    with pytest.warns(gx.AccuracyWarning, match="repaired"):
        gx.GaussianVector(indefinite(0.03))
    with pytest.raises(ValueError, match="eigenvalue.*repair=True"):
        gx.GaussianVector(indefinite(0.4))
    assert (
        gx.exceedance(gx.GaussianVector(indefinite(0.4), repair=True), 3).diagnostics.repair > 0.05
    )


@pytest.mark.parametrize("n", [2, 17, 511, 1000, 12345])
@pytest.mark.parametrize("method", ["auto", "finite"])
def test_a_fixed_n_is_exact(n, method):
    p = gx.exceedance(cases.model("E30"), 2.5, n=n, method=method, rng=0)
    assert p.n == n and p.converged and p.standard_error > 0
    assert_log_holds(p, cases.known("E30", 2.5).log_w)


def test_missing_the_tolerance_warns_and_the_interval_holds():
    with pytest.warns(gx.AccuracyWarning, match="max_n"):
        p = gx.exceedance(cases.model("E30"), 2.5, rtol=1e-5, max_n=3000, rng=0)
    assert p.n <= 3000 and not p.converged
    assert_log_holds(p, cases.known("E30", 2.5).log_w)


def test_crude_sampling_without_a_hit_claims_nothing():
    with pytest.warns(gx.AccuracyWarning, match="auto"):
        p = gx.exceedance(E10, 9, method="crude", rng=0)
    assert p.value > 0 and p.relative_error > 1
    assert_log_holds(p, cases.known("E10", 9).log_w)


def test_diagnostics_describe_the_weights():
    # Of three points two are the same, so the weight is 1/2 two times in three, and else 1.
    d = gx.exceedance(
        [[1, 1, 0], [1, 1, 0], [0, 0, 1]], 8, method="finite", n=10**5, rng=0
    ).diagnostics
    assert (d.method, d.points, d.rank) == ("finite", 3, 2)
    assert d.coefficient_of_variation == pytest.approx(8**-0.5, rel=0.01)
    assert d.effective_sample_size == pytest.approx(8e5 / 9, rel=0.01)
    assert d.largest_weight_share == pytest.approx(1.5e-5, rel=0.01)
    assert (d.marginal_bound, d.union_bound / 3) == pytest.approx(
        (special.ndtr(-8),) * 2, rel=1e-12, abs=0
    )
