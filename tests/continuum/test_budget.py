"""Planning counts against a call's budget, so that no audit or source can run on for minutes.

The work is counted as the entries that the kernel is asked for, and never by the clock.
"""

import numpy as np
import pytest
from checks import assert_holds
from crosschecks import forcing

import gaussex as gx
from gaussex.core import costs
from gaussex.runner import run
from gaussex.runner.budget import Budget

SHORT_MINUTE = costs.MINUTE / 10  # A tenth of the usual budget keeps these tests quick.


@pytest.fixture(autouse=True)
def _short_budget(monkeypatch):
    monkeypatch.setattr(run, "Budget", lambda: Budget(SHORT_MINUTE))


@pytest.fixture
def entries(monkeypatch):
    """Count the covariances that any squared-exponential kernel computes."""
    counts = []
    compute = gx.kernels.SquaredExponential._matrix

    def counted(kernel, s, t):
        counts.append(len(s) * len(t))
        return compute(kernel, s, t)

    monkeypatch.setattr(gx.kernels.SquaredExponential, "_matrix", counted)
    return counts


def noise_free_posterior(prior, sites, jitter):
    weights = np.linalg.inv(prior(sites) + jitter * np.eye(len(sites)))
    return lambda s, t: prior(s, t) - prior(s, sites) @ weights @ prior(sites, t)


def test_the_audit_of_a_noise_free_posterior_stops_at_its_rounding(entries):
    sites = np.sort(np.random.default_rng(0).uniform(0, 10, 8))
    kernel = noise_free_posterior(gx.kernels.SquaredExponential(1), sites, 1e-10)
    with pytest.warns(gx.AccuracyWarning, match="finest lattice"):
        band = gx.simultaneous_band(gx.GaussianField(kernel, gx.Box(0, 10)), rng=0)
    assert sum(entries) * costs.KERNEL_ENTRY < SHORT_MINUTE
    # The standardised field turns by π at each site, which Rice's formula puts above 2.9.
    assert not band.estimate.converged and 2.9 < band.critical_value < 3.4


def test_the_sources_for_a_short_length_on_a_sphere_are_paid_for(entries):
    field = gx.GaussianField(gx.kernels.SquaredExponential(0.04), gx.Sphere())
    with pytest.warns(gx.AccuracyWarning), forcing.without_euler_control():
        critical = gx.threshold(field, 0.05, rng=0)
    assert sum(entries) * costs.KERNEL_ENTRY < SHORT_MINUTE
    # At this level the Euler characteristic counts the clusters to a fraction of a percent.
    clusters = gx.theory.euler_characteristic(field, 4.63)
    assert clusters == pytest.approx(-np.log(0.95), rel=0.05)
    assert_holds(critical, 4.63, 1e-3)


def test_step_down_over_thousands_of_levels_stops_at_its_budget(monkeypatch):
    budget = Budget(SHORT_MINUTE)
    monkeypatch.setattr(run, "Budget", lambda: budget)
    monkeypatch.setattr(run, "_LATE", run._LATE * SHORT_MINUTE / costs.MINUTE)
    factor = np.eye(41)[np.r_[np.zeros(5000, int), 1:41]]
    statistics = np.random.default_rng(0).uniform(2, 6, len(factor))
    field = gx.TField(gx.GaussianVector.from_factor(factor), 6)
    with pytest.warns(gx.AccuracyWarning):
        gx.adjusted_pvalues(field, statistics, alternative="greater", step_down=True, rng=0)
    assert budget.ledger.spent < 1.5 * SHORT_MINUTE
