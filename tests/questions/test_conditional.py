"""Expectations, exact paths and weighted paths."""

import cases
import numpy as np
import pytest
from checks import assert_agree, assert_holds
from scipy import integrate, special, stats
from trials import FEW, MIXED
from truth import equal

import gaussex as gx


def mean_overshoot(w, level):
    return integrate.quad(w, level, level + 12, epsabs=0, epsrel=1e-6)[0] / w(level)


@pytest.mark.parametrize("method", ["auto", "finite", "crude"])
@pytest.mark.parametrize("alternative", ["greater", "less", "two-sided"])
def test_overshoot_and_volume(method, alternative):
    sign = -1 if alternative == "less" else 1
    options = {"alternative": alternative, "method": method, "rtol": 0.02, "rng": 0}

    def w(b):
        return np.exp(MIXED.log_w(sign * b, alternative))

    assert_holds(
        gx.expectation(MIXED.model(), 3 * sign, "overshoot", **options), mean_overshoot(w, 3)
    )
    sides = {"greater": [1], "less": [-1], "two-sided": [1, -1]}[alternative]
    count = sum(special.ndtr((side * MIXED.mean - 3) / MIXED.sd).sum() for side in sides)
    assert_holds(gx.expectation(MIXED.model(), 3 * sign, "volume", **options), count / w(3))


@pytest.mark.parametrize("method", ["auto", "finite"])
@pytest.mark.parametrize("df", [np.inf, 4])
def test_a_users_functional(method, df):
    model = gx.MultivariateT(FEW.model(), df)
    options = {"alternative": "two-sided", "method": method, "rng": 0}
    shares = gx.expectation(model, 5, lambda values, points: values > 5, rtol=0.03, **options)
    w = np.exp(FEW.log_w(5, "two-sided") if df == np.inf else FEW.log_w_student(5, df, "two-sided"))
    assert_holds(shares, stats.t.sf(5 / FEW.sd, df) / w)
    assert shares.value.shape == shares.standard_error.shape == (6,)
    assert not hasattr(shares, "log_value")


def test_a_mean_of_zero_converges():
    mean = gx.expectation(
        np.eye(3), [4, np.inf, np.inf], lambda values, points: values[:, 1], rng=0
    )
    assert_holds(mean, 0)
    assert mean.converged


def test_a_functional_sees_only_paths_that_exceed():
    height = gx.expectation(
        equal(30, 0.5).model(), 2, lambda v, _: (v * (v > 2)).sum(1) / (v > 2).sum(1), rng=0
    )
    assert 2 < height.value < 2.5


def test_conditioning_on_a_certain_event():
    model = gx.GaussianVector(np.diag([1, 0]), [0, 1])
    assert_holds(
        gx.expectation(model, 0, "overshoot", rng=0), 1 + stats.norm.pdf(1) - special.ndtr(-1)
    )
    assert_holds(gx.expectation(model, 0, "volume"), 1.5)
    assert (gx.sample(model, 0, 20).values[:, 1] == 1).all()
    assert (gx.Sampler(model, 0).draw(5)[1] == 0).all()


def ou(b):
    """Zero-mean Ornstein-Uhlenbeck on [0, 1]: a spectral solution of its backward equation."""
    size = 120
    nodes = np.cos(np.pi * np.arange(size + 1) / size)
    signs = np.r_[2, np.ones(size - 1), 2] * (-1) ** np.arange(size + 1)
    d = np.outer(signs, 1 / signs) / (nodes[:, None] - nodes + np.eye(size + 1))
    d, x = (d - np.diag(d.sum(1))) * 2 / (b + 8), (nodes + 1) * (b + 8) / 2 - 8
    from scipy.linalg import expm

    survival = np.r_[0, expm((d @ d - x[:, None] * d)[1:-1, 1:-1]).sum(1), 1]
    survival[x < -6] = 1
    series = np.polynomial.Chebyshev.fit(
        x, (1 - survival) * stats.norm.pdf(x), size, domain=[-8, b]
    )
    return special.ndtr(-b) + series.integ(lbnd=-8)(b)


EXACT = {
    "COSINE": (
        lambda b: special.ndtr(-b) + 0.75 * np.exp(-(b**2) / 2) / (2 * np.pi),
        0.75 * special.ndtr(-3),
    ),
    "BM": (
        lambda b: 2 * special.ndtr(-b),
        integrate.quad(lambda t: special.ndtr(-3 / t**0.5), 0, 1)[0],
    ),
    "OU": (ou, special.ndtr(-3)),
}


@pytest.mark.parametrize("name", EXACT)
def test_continuous_overshoot_and_volume(name):
    (w, size), field = EXACT[name], cases.model(name)
    assert w(3) == pytest.approx(np.exp(cases.known(name, 3).log_w), rel=1e-5)
    overshoot = integrate.fixed_quad(np.vectorize(w), 3, 6.5, n=14)[0] / w(3)
    for functional, truth in (("overshoot", overshoot), ("volume", size / w(3))):
        estimate = gx.expectation(field, 3, functional, rng=0)
        assert_holds(estimate, truth)
        assert estimate.converged and estimate.value == pytest.approx(truth, rel=0.025)


def test_a_users_functional_on_a_continuous_domain():
    # By reflection, Brownian motion that reaches b ends at b on average.
    end = gx.expectation(cases.model("BM"), 2, lambda v, t: v[:, t[:, 0].argmax()], rng=0)
    assert_holds(end, 2)
    share = gx.expectation(cases.model("COSINE"), 3, lambda v, t: (v > 3).mean(axis=1), rng=0)
    assert_holds(share, special.ndtr(-3) / np.exp(cases.known("COSINE", 3).log_w))


@pytest.mark.parametrize("method", ["holder", "homogeneous"])
def test_the_papers_methods_give_expectations(method):
    options = {"method": method, "n": 3000, "rng": 0}
    w, size = EXACT["COSINE"]
    assert_holds(
        gx.expectation(cases.model("COSINE"), 3, "overshoot", **options), mean_overshoot(w, 3)
    )
    assert_holds(gx.expectation(cases.model("COSINE"), 3, "volume", **options), size / w(3))


@pytest.mark.parametrize("level", [0.5, 3, 9])
def test_samples_have_the_exact_conditional_law(level):
    family = equal(12, 0.7)
    values = gx.sample(family.model(), level, 4000, rng=0).values
    grid = level + np.linspace(0, 6, 400)
    logs = [family.log_w(b) - family.log_w(level) for b in grid]
    assert (
        stats.kstest(values.max(axis=1), lambda x: -np.expm1(np.interp(x, grid, logs))).pvalue
        > 1e-4
    )
    share = np.exp(special.log_ndtr(-level) - family.log_w(level))
    assert stats.binomtest(int((values[:, 0] > level).sum()), 4000, share).pvalue > 1e-4
    assert abs(np.corrcoef(values[1:, 0], values[:-1, 0])[0, 1]) < 4.5 / np.sqrt(4000)


def test_samples_are_the_same_on_any_threads():
    model = cases.model("AR200")
    one, three = (gx.sample(model, -4, 3000, alternative="less", rng=5, workers=k) for k in (1, 3))
    assert np.array_equal(one.values, three.values) and (one.values.min(axis=1) < -4).all()


@pytest.mark.parametrize("name", ["COSINE", "BM", "SPHERE"])
def test_samples_of_continuous_fields(name):
    paths = gx.sample(cases.model(name), 4, 5, rng=0)
    assert paths.values.shape == (5, len(paths.points)) and len(paths.points) >= 100
    assert (paths.values.max(axis=1) > 4).all()


def test_hopeless_sampling_is_refused_at_once():
    with pytest.raises(ValueError, match="attempts"):
        gx.sample(np.ones((200, 200)), 9, 1000, max_n=5000)


def test_sampler_weights():
    sampler, rng = gx.Sampler(MIXED.model(), 5, alternative="two-sided"), np.random.default_rng(0)
    values, log_weights = sampler.draw(20001, rng)
    assert (np.abs(values).max(axis=1) > 5).all()
    for f, truth in (
        (1, np.exp(MIXED.log_w(5, "two-sided"))),
        (values[:, -1] > 5, stats.norm.sf(5, MIXED.mean[-1], 1.2)),
    ):
        terms = f * np.exp(log_weights)
        assert abs(terms.mean() - truth) < 5 * stats.sem(terms)
    assert not np.array_equal(sampler.draw(3, rng)[0], sampler.draw(3, rng)[0])


@pytest.mark.parametrize(
    "out", [np.zeros((7, 60)), np.zeros((7, 60), np.float32), np.zeros((60, 14)).T[::2]]
)
def test_sampler_fills_the_hosts_buffer(out):
    sampler = gx.Sampler(MIXED.model(), 5)
    assert sampler.draw(7, 0, out=out)[0] is out
    assert np.allclose(out, sampler.draw(7, 0)[0], atol=1e-5)


def test_sampler_owns_up_to_a_lattices_bias():
    with pytest.warns(gx.AccuracyWarning, match="lattice"):
        gx.Sampler(cases.model("BM"), 3)
    weights = np.exp(gx.Sampler(cases.model("COSINE"), 5).draw(20000, 0)[1])
    assert abs(weights.mean() - np.exp(cases.known("COSINE", 5).log_w)) < 5 * stats.sem(weights)


def test_overshoot_on_a_windowed_grid():
    field = gx.GaussianField(gx.kernels.Exponential(5), gx.Grid(5000), sd=2)
    auto, finite = (
        gx.expectation(field, 10, "overshoot", method=m, rtol=0.04, rng=0)
        for m in ("auto", "finite")
    )
    assert_agree(auto, finite)
