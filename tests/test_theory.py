"""Bounds, guarantees and the Euler characteristic."""

import cases
import numpy as np
import pytest
from checks import assert_holds
from crosschecks import forcing
from scipy import special, stats

import gaussex as gx

SE = gx.kernels.SquaredExponential


def test_bounds():
    cov = np.diag([1, 4])
    assert gx.theory.marginal_bound(cov, 4) == pytest.approx(special.ndtr(-2))
    assert gx.theory.union_bound(cov, 4, alternative="two-sided") == pytest.approx(
        2 * special.ndtr([-2, -4]).sum()
    )
    assert gx.theory.union_bound(np.eye(2), 50, log=True) == pytest.approx(
        np.log(2) + special.log_ndtr(-50)
    )
    assert gx.theory.marginal_bound(cases.model("BM"), 3) == pytest.approx(special.ndtr(-3))


def test_replications_follow_the_second_moment_bound():
    need = gx.theory.replications(np.eye(10), 30, rtol=0.1, confidence=0.999)
    assert (need.chebyshev, need.group_size) == (10**7, 40000)
    assert stats.binom.sf(need.groups // 2, need.groups, 0.25) <= 1e-3
    assert need.median == need.groups * need.group_size < need.chebyshev


def test_median_of_means_keeps_its_promise():
    truth, model = np.exp(cases.known("E4", 2.5).log_w), cases.model("E4")
    values = [gx.theory.median_of_means(model, 2.5, rtol=0.1, rng=seed) for seed in range(10)]
    assert np.allclose(values, truth, rtol=0.1) and len(set(values)) > 1
    with pytest.raises(ValueError, match="max_n"):
        gx.theory.median_of_means(cases.model("E1000"), 5)


@pytest.mark.parametrize(
    "case", [c for c in cases.KNOWN if c.name in ("COSINE", "SPHERE", "PAPER2")], ids=str
)
def test_euler_characteristic_of_known_fields(case):
    value = gx.theory.euler_characteristic(cases.model(case.name), case.level)
    assert value == pytest.approx(np.exp(case.log_w), rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("kernel", "domain"),
    [
        (SE([0.5, 2]), gx.Ball([1, 1], 0.7)),
        (SE([1, 2, 3]), gx.Ball([0, 0, 0], 0.8)),
        (SE(0.3), gx.Ball(2, 1)),
        (gx.kernels.Matern(1.5, 0.5), gx.Box(0, 2)),
        (gx.kernels.Matern(2.5, [1, 2, 1], variance=1.1), gx.Box([0, 0, 0], [1, 1, 0.5])),
        (SE(1), gx.Box([0, 1, 0], [1, 1, 2])),
        (SE(2), gx.Sphere(1.5)),
    ],
)
def test_euler_characteristic_is_the_tail_at_a_high_level(kernel, domain):
    field = gx.GaussianField(kernel, domain)
    with forcing.without_euler_control():
        p = gx.exceedance(field, 6, rng=0)
    assert p.diagnostics.euler_characteristic == gx.theory.euler_characteristic(field, 6)
    by_default = gx.exceedance(field, 6, rng=0).diagnostics.euler_characteristic
    assert by_default == pytest.approx(p.diagnostics.euler_characteristic, rel=1e-9)
    # Paths with only one derivative come near the formula slowly.
    assert_holds(
        p, p.diagnostics.euler_characteristic, 0.06 if getattr(kernel, "nu", 9) < 2 else 0.002
    )


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (cases.model("OU"), "not smooth"),
        (cases.model("PAPER3"), "not stationary"),
        (gx.GaussianField(lambda s, t: np.cos(s**2 - t.T**2), cases.LINE), "not stationary"),
        (gx.TField(cases.model("COSINE"), 1), "too few"),
        (np.eye(2), "finitely many"),
    ],
)
def test_euler_characteristic_refuses_with_the_reason(model, reason):
    with pytest.raises(ValueError, match=reason):
        gx.theory.euler_characteristic(model, 3)
