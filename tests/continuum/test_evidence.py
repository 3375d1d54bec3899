"""Models on which a plausible guess is wrong: the error bar must rest on something else."""

import families
import numpy as np
import pytest
import questions
from checks import assert_holds
from scipy import integrate, special, stats
from sklearn.gaussian_process.kernels import RBF
from truth import OneFactor, equal

import gaussex as gx
from gaussex.continuum import mesh

k, UNIT = gx.kernels, gx.Box(0, 1)


def warp(t):
    return t / 2 + np.tanh((t - 0.3) / 0.005)


WARPED = gx.GaussianField(lambda s, t: np.cos(warp(s) - warp(t).T), UNIT)
KINKED = gx.GaussianField(k.Cosine(), UNIT, lambda t: -5 * np.abs(t[:, 0] - 0.3137))


def test_a_curve_holds_where_one_point_takes_over_from_another():
    pair = OneFactor(np.full(2, np.sqrt(0.99)), np.array([0.2, 1]), np.array([2.4, 0]))
    levels = np.linspace(1, 8, 200)
    assert_holds(gx.tail_curve(pair.model(), levels, rng=0), np.exp([*map(pair.log_w, levels)]))


@pytest.mark.parametrize("count", [200, 6000])
def test_a_curve_uses_every_marginal(count):
    rng, levels = np.random.default_rng(0), np.linspace(1, 12, count)
    mean, sd = rng.standard_normal(300), np.exp(rng.normal(-0.5, 0.5, 300))
    truth = -np.expm1(special.log_ndtr((levels[:, None] - mean) / sd).sum(axis=1))
    assert_holds(gx.tail_curve(gx.GaussianVector(np.diag(sd**2), mean), levels, rng=0), truth)


@pytest.mark.parametrize(
    ("model", "level", "truth", "error"),
    [
        (
            gx.GaussianField(lambda s, t: 0.99 + np.cos(100 * (s - t.T)) / 100, UNIT),
            3,
            1.9715e-3,
            0,
        ),
        (WARPED, 4, 1.6515e-4, 0),
        (gx.GaussianField(k.Brownian(), UNIT, lambda t: 20 * t[:, 0]), 20, 0.50997, 0),
    ],
)
def test_features_between_nodes(model, level, truth, error):
    assert_holds(gx.exceedance(model, level, rng=0), truth, error + 2e-5)


@pytest.mark.parametrize(
    ("kernel", "length"),
    [
        (k.Spectrum([0, 0.1, 0.2, 4.9, 5, 5.1], [0, 9.9, 0, 0, 0.1, 0]), 10),
        (0.999 * RBF(1) + 0.001 * RBF(0.01), 1),
    ],
)
def test_a_second_short_scale_agrees_with_a_fine_grid(kernel, length):
    grid = gx.GaussianField(kernel, gx.Grid(2001, length / 2000))
    fine = gx.exceedance(grid, 3, rtol=2e-3, rng=1)
    assert_holds(
        gx.exceedance(gx.GaussianField(kernel, gx.Box(0, length)), 3, rng=0), fine.value, 1e-3
    )


def test_no_interval_lies_below_the_likeliest_point():
    p = gx.exceedance(KINKED, 4, rng=0)
    t = np.sort(np.r_[np.linspace(0, 1, 5001), 0.3137])
    assert_holds(p, np.exp(families.rank_two_log_w(t, 4 + 5 * np.abs(t - 0.3137))), 1e-5)
    assert p.confidence_interval(0.9999)[0] >= special.ndtr(-4) * (1 - 1e-6)


def test_a_faint_wave_whose_period_the_nodes_divide():
    share = 7e-5
    field = gx.GaussianField(lambda s, t: 1 - share + share * np.cos(10.05 * (s - t.T)), UNIT)
    # The wave goes all the way round, so its maximum is its amplitude, which is Rayleigh.
    truth = stats.rayleigh.expect(
        lambda m: stats.norm.sf((7 - share**0.5 * m) / (1 - share) ** 0.5), ub=12, epsabs=0
    )
    assert_holds(gx.exceedance(field, 7, rng=0), truth)


def test_a_narrow_event():
    # The wave changes sign with chance 1/π, or else starts or ends within ±0.01.
    field = gx.ChiSquaredField(gx.GaussianField(k.Cosine(), UNIT), 1)
    assert_holds(gx.exceedance(field, 1e-4, alternative="less", rng=0), 0.3263, 1e-4)


def test_picks_do_not_miss_a_group():
    model = OneFactor(np.repeat([0.97, -0.4], 30), 1, np.linspace(0, 0.8, 60)).model()
    intervals = np.array(
        [gx.exceedance(model, 4.5, rng=s).confidence_interval() for s in range(300)]
    )
    held = (intervals[:, 0] <= 0.00168048) & (intervals[:, 1] >= 0.00168048)
    assert held.sum() >= stats.binom.ppf(1e-4, 300, 0.95)


@pytest.mark.parametrize("loners", [0, 4])
def test_many_large_clusters_need_few_draws_and_hide_no_loner(loners):
    groups = np.r_[np.repeat(np.arange(40), 300), 40 + np.arange(loners)]
    p = gx.exceedance(gx.GaussianVector.from_factor(np.eye(40 + loners)[groups]), 5, rng=0)
    assert_holds(p, (40 + loners) * stats.norm.sf(5), 1e-5)
    assert p.converged and p.n < 10_000


@pytest.mark.parametrize("method", ["auto", "finite"])
def test_picks_serve_the_numerator(method):
    fixed = {} if method == "auto" else {"n": 20_000}
    cov, levels = np.diag([1, 1e8]), [1, 4.5e4]
    assert_holds(
        gx.expectation(cov, levels, "overshoot", method=method, rng=0, **fixed), 0.56888, 1e-5
    )


@pytest.mark.parametrize("statistic", [gx.MultivariateT, gx.TField])
def test_the_overshoot_of_a_power_tail(statistic):
    truth = integrate.quad(stats.t(3).sf, 4, np.inf)[0] / stats.t.sf(4, 3)
    model = statistic(np.ones((2, 2)), 3)
    low, high = np.transpose(
        [gx.expectation(model, 4, "overshoot", rng=s).confidence_interval() for s in range(100)]
    )
    assert ((low <= truth) & (truth <= high)).sum() >= stats.binom.ppf(1e-4, 100, 0.95)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_a_scaled_functional_scales_its_answer_and_error(unit):
    plain, scaled = (
        gx.expectation(equal(5, 0.5).model(), 3, lambda x, _, c=c: c * x[:, :2], rng=0)
        for c in (1, unit)
    )
    assert scaled.value / unit == pytest.approx(plain.value, rel=1e-9)
    assert scaled.standard_error / unit == pytest.approx(plain.standard_error, rel=1e-6)


def test_a_threshold_near_certainty():
    family = equal(10, 0.5)
    level = gx.threshold(family.model(), 0.999999, rng=0)
    assert_holds(level, family.threshold(0.999999))
    assert np.ptp(level.confidence_interval()) < 0.2


@pytest.mark.parametrize("family", families.ALL.values())
def test_random_models(family):
    asked = [questions.exceedance, questions.threshold, questions.expectation]
    verdicts = np.array([questions.judge(family, seed, asked) for seed in range(6)])
    assert verdicts[:, 1].sum() == 0
    assert verdicts[:, 2].all()


def test_the_random_models_catch_a_missing_audit(monkeypatch):
    monkeypatch.setattr(mesh.Findings, "error", lambda *_: 0.0)
    asked = [questions.exceedance]
    assert any(questions.judge(families.warp, seed, asked).outside for seed in range(20))


def overlap(a, b):
    (low, high), (other_low, other_high) = (x.confidence_interval(0.9999) for x in (a, b))
    return np.all((low <= other_high) & (other_low <= high))


@pytest.mark.parametrize("seed", range(4))
def test_relations_that_need_no_answer(seed):
    rng = np.random.default_rng(seed)
    kernel = 0.9 * RBF(rng.uniform(0.2, 2)) + 0.1 * RBF(10 ** rng.uniform(-2, -1))
    peak, level = rng.random(), rng.uniform(2, 6)

    def field(domain, unit=1, flip=0):
        return gx.GaussianField(
            kernel, domain, lambda t: -unit * abs(abs(flip - t[:, 0]) - peak), unit
        )

    whole = gx.exceedance(field(UNIT), level, rng=seed)
    subset = gx.exceedance(field(gx.Points(rng.random(200))), level, rng=seed)
    assert subset.confidence_interval(0.9999)[0] <= whole.confidence_interval(0.9999)[1]
    assert overlap(whole, gx.exceedance(field(UNIT, 1e5, 1), 1e5 * level, rng=seed + 9))
    found = gx.threshold(field(UNIT), whole.value, rng=seed)
    assert abs(found.value - level) <= np.ptp(found.confidence_interval(0.9999)) + 0.02 / level

    points, levels = rng.random(40), np.linspace(1, 7, 50)
    curve = gx.tail_curve(field(gx.Points(points)), levels, rng=seed)
    low, high = curve.confidence_interval(0.9999)
    for place in rng.integers(50, size=3):
        single = gx.exceedance(field(gx.Points(rng.permutation(points))), levels[place], rng=seed)
        assert_holds(single, curve.value[place], (high - low)[place] / 6 / curve.value[place])
