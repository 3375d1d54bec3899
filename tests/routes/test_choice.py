"""The route that each kind of question takes, and what the diagnostics say of the others."""

import numpy as np
import pytest
from crosschecks import forcing

import gaussex as gx
from gaussex.core import costs
from gaussex.routes.base import Declined
from gaussex.routes.patches import Patches

EQUAL = 0.5 + 0.5 * np.eye(30)

ROUGH = gx.GaussianField(gx.kernels.Matern(1.5, 1), gx.Box(0, 1))


def field(length, domain):
    return gx.GaussianField(gx.kernels.SquaredExponential(length), domain)


@pytest.mark.parametrize(
    ("ask", "route", "other", "reason"),
    [
        (lambda: gx.exceedance(EQUAL, 3), "points", None, None),
        (lambda: gx.threshold(field(2, gx.Grid((300, 300))), 0.05), "patches", "points", "longer"),
        (lambda: gx.exceedance(field(30, gx.Grid((50, 50))), 4), "points", "patches", "reach"),
        (lambda: gx.exceedance(field(1, gx.Box(0, 1)), 4), "euler", None, None),
        (lambda: gx.exceedance(ROUGH, 4), "lattices", "patches", "small"),
        (lambda: gx.probability_within(EQUAL, 0), "box", "complement", "tails"),
        (lambda: gx.probability_within(EQUAL, -4, 4), "complement", "box", "longer"),
    ],
)
def test_the_diagnostics_name_the_route_and_why_not_another(ask, route, other, reason):
    diagnostics = ask().diagnostics
    assert diagnostics.route == route and route in repr(diagnostics)
    assert list(diagnostics.other_routes) == [other] * bool(other)
    assert not other or reason in diagnostics.other_routes[other]


def test_whole_draws_get_an_exact_source_once_patches_have_failed_too(monkeypatch):
    def plan_last(route, question, run):
        route.cost = np.inf

    def fail(plans, run, may_refine):
        raise Declined("they failed")

    monkeypatch.setattr(costs, "MOST_SOURCE", (0.0, costs.MOST_SOURCE[1]))
    monkeypatch.setattr(Patches, "__init__", plan_last)
    monkeypatch.setattr(Patches, "jobs", fail)
    points = np.random.default_rng(0).random((3000, 3))
    answer = gx.exceedance(field(0.15, gx.Points(points)), 4, rng=0)
    assert answer.converged and answer.diagnostics.source == "dense"
    assert answer.diagnostics.other_routes == {"patches": "they failed"}


def draws_made(ask):
    calls = []
    answer = ask(progress=lambda done, total: calls.append(done), rng=0)
    return answer, calls[-1]


def test_a_dear_first_choice_does_not_put_off_the_race():
    series = 0.9 ** np.abs(np.subtract.outer(np.arange(300), np.arange(300)))
    answer, made = draws_made(lambda **options: gx.probability_within(series, 0, **options))
    assert answer.converged and made < 2 * answer.n


def test_a_small_smooth_volume_takes_patches_and_agrees_with_the_euler_characteristic():
    cube = field(0.25, gx.Box([0] * 3, [1] * 3))
    with forcing.without_euler_control():
        answer = gx.exceedance(cube, 5.5, rng=0)
    low, high = answer.confidence_interval(0.9999)
    assert answer.diagnostics.route == "patches" and answer.converged
    assert low < gx.theory.euler_characteristic(cube, 5.5) < high


def test_common_levels_need_no_peaks():
    fit = gx.LinearModel(np.random.default_rng(0).standard_normal((15, 8000)))
    curve = gx.tail_curve(fit, np.linspace(4, 5.4, 20), rng=0)
    assert 0.2 < curve.value.min() < 0.4 and curve.diagnostics.method == "rotations"
