"""One harness for the bias of every estimator, and the coverage of the intervals."""

import cases
import numpy as np
import pytest
import trials
from scipy import special, stats
from truth import equal

import gaussex as gx
from gaussex.estimators.candidates import candidates
from gaussex.estimators.count import Count
from gaussex.estimators.crude import Crude, QuasiCrude
from gaussex.estimators.line import Line
from gaussex.estimators.picks import plan_picks
from gaussex.estimators.sequential import Sequential
from gaussex.models.vector import event_of
from gaussex.runner.tally import Batch, measure


def assert_unbiased(values, truth):
    """Independent estimates: their mean is within five of its standard errors of the truth."""
    ratios = np.asarray(values) / truth
    error = ratios.std(ddof=1) / np.sqrt(len(ratios))
    assert error < 0.02, "too noisy to show anything"
    assert abs(ratios.mean() - 1) < 5 * error + 5e-6, "biased"


def unit_means(estimator, units=256, length=128):
    (tally,) = measure([estimator], Batch(11, 0, units, 0, length), 4096)
    return tally.sums[:, 0, 0] / tally.counts * np.exp(estimator.log_scale)


def line(problem, dtype, undershoot=3.0):
    odd = plan_picks(problem)._replace(picks=np.exp(problem.log_tails / 2))
    return Line(problem, None, dtype, odd, undershoot, 1, 0.01)


def sequential(problem, dtype, complement=False):
    return Sequential(problem, dtype, np.ones(problem.size, bool), 0.0, complement)


ESTIMATORS = {
    "crude": lambda problem, dtype: Crude(problem, None, dtype),
    "quasi crude": lambda problem, dtype: QuasiCrude(problem, None, dtype),
    "finite": lambda problem, dtype: Count(problem, None, dtype),
    "homogeneous": lambda problem, dtype: Count(problem, None, dtype, undershoot=1),
    "line": line,
    "narrow line": lambda problem, dtype: line(problem, dtype, 1.0),
    "sequential": sequential,
    "complement": lambda problem, dtype: sequential(problem, dtype, True),
}


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize("alternative", ["greater", "less", "two-sided"])
@pytest.mark.parametrize("family", [trials.FEW, trials.MIXED, equal(20, 0.9)])
def test_estimators_are_unbiased(name, alternative, family):
    level = -1.6 if alternative == "less" else 1.8
    estimator = ESTIMATORS[name](event_of(family.model(), level, alternative).problem(), np.float32)
    assert_unbiased(unit_means(estimator), np.exp(family.log_w(level, alternative)))


@pytest.mark.parametrize("name", ESTIMATORS)
def test_estimators_are_unbiased_for_student(name):
    problem = event_of(gx.MultivariateT(trials.FEW.model(), 3), 3, "two-sided").problem()
    truth = np.exp(trials.FEW.log_w_student(3, 3, "two-sided"))
    assert_unbiased(unit_means(ESTIMATORS[name](problem, np.float64)), truth)


@pytest.mark.parametrize(
    ("name", "level"), [("AR200", 5), ("AR200-", 3), ("E100", 5), ("AR1200", 9), ("E1000", 5)]
)
def test_every_rival_of_the_default_is_unbiased(name, level):
    case = cases.known(name, level, "two-sided" if name == "AR1200" else "greater")
    for estimator in candidates(
        event_of(cases.model(name), level, case.alternative).problem(), None, 0.01
    ):
        assert_unbiased(
            unit_means(estimator, 96, 256 if estimator.name == "crude" else 64), np.exp(case.log_w)
        )


def test_holder_is_unbiased_for_what_it_estimates():
    # With one point and no undershoot that is the mean tail: here, of a line with a slope.
    field = gx.GaussianField(gx.kernels.Cosine(), cases.LINE, mean=lambda t: t[:, 0])
    method = gx.methods.Holder(n_points=1, undershoot=0)
    values = [gx.exceedance(field, 3, method=method, n=256, rng=seed).value for seed in range(20)]
    assert_unbiased(values, special.ndtr(np.arange(0.0005, 1, 0.001) - 3).mean())
    # With two, and a constant level, it is the tail of a pair at the lowered level.
    field, method = cases.model("COSINE1"), gx.methods.Holder(n_points=2, undershoot=1)
    values = [gx.exceedance(field, 4, method=method, n=128, rng=seed).value for seed in range(20)]
    gap = np.arange(0.0005, 1, 0.001)
    pair = special.ndtr(-3.75) + 2 * special.owens_t(3.75, np.tan(gap / 2))
    assert_unbiased(values, np.mean(pair * 2 * (1 - gap)))


def test_the_harness_catches_a_wrong_weight():
    class OffByALittle(Count):
        def counts(self, paths, limits):
            return np.minimum(super().counts(paths, limits), 6)

    family = equal(20, 0.9)
    estimator = OffByALittle(event_of(family.model(), 3, "greater").problem(), None, np.float32)
    with pytest.raises(AssertionError, match="biased"):
        assert_unbiased(unit_means(estimator), np.exp(family.log_w(3)))


@pytest.mark.parametrize("name", [name for name in trials.ALL if not name.startswith("BM2")])
def test_intervals_cover(name):
    seeds = 20 if name in trials.CONTINUOUS else 60
    covered, within, errors, reported = np.array(list(trials.ALL[name].judge(range(seeds)))).T
    for hits in (covered, within):
        assert stats.binom.cdf(hits.sum(), seeds, 0.95) > 1e-4
    # Not padded: within 1.5, allowing for noise. Far below rtol, the error's floor may rule.
    if errors.std() > trials.ALL[name].options.get("rtol", 0.01) / 50:
        assert reported.mean() / errors.std() < 1.5 * (1 + 4 / np.sqrt(2 * seeds))


@pytest.mark.parametrize(
    "functional", ["overshoot", "volume", lambda values, points: values.max(axis=1)]
)
@pytest.mark.parametrize("df", [np.inf, 6])
def test_the_error_of_a_scrambling_keeps_falling(functional, df):
    model = gx.MultivariateT(
        trials.OneFactor(np.full(25, 0.9), np.linspace(0.7, 1, 25)).model(), df
    )
    few, many = (
        gx.expectation(model, 4, functional, n=n, rng=0).standard_error for n in (2**14, 2**20)
    )
    assert many < few / 4  # plain sampling would give 8
