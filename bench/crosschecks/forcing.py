"""Ways to force one estimator, source or route on a public question.

A method is forced only on a model that it accepts. On any other, `NotAccepted` is raised, and the
check moves on.
"""

import contextlib
from unittest import mock

from gaussex.estimators.base import working_type
from gaussex.estimators.caps import Caps, suits_caps
from gaussex.estimators.count import Count, HeavyCount
from gaussex.estimators.crude import Crude, QuasiCrude
from gaussex.estimators.line import Line
from gaussex.estimators.maxima import Maxima, Peaks, rungs_of
from gaussex.estimators.picks import plan_picks
from gaussex.estimators.sequential import Sequential
from gaussex.inference import critical, hazard_level
from gaussex.problems.laws import ScaledNormal
from gaussex.routes import choose, hazard, maps, points
from gaussex.routes.patches import Patches
from gaussex.solvers.small import SmallModel
from gaussex.sources import choice

_LEAST_FOR_COUNTING = -4.0  # the log of a union bound below which plain draws would take too long
_MOST_SEQUENTIAL = 150  # points: its cost is the cube of their number


class NotAccepted(Exception):
    """The forced method does not serve this model."""


def _require(condition):
    if not condition:
        raise NotAccepted


def _on_whole_paths(kind, counts_plain_draws=False):
    def make(problem, functional, precision):
        _require(not counts_plain_draws or problem.log_union > _LEAST_FOR_COUNTING)
        return kind(problem, functional, working_type(problem, functional, precision))

    return make


def _line(problem, functional, precision):
    _require(isinstance(problem.law, ScaledNormal))
    plan = plan_picks(problem, by_sd=functional is not None)
    dtype = working_type(problem, functional, precision)
    return Line(problem, functional, dtype, plan, 3.0, precision)


def _sequential(complement):
    def make(problem, functional, precision):
        _require(isinstance(problem.law, ScaledNormal) and functional is None)
        _require(problem.size <= _MOST_SEQUENTIAL)
        _require(not complement or problem.log_union > _LEAST_FOR_COUNTING)
        kept, dropped = problem.matters(precision / 1000)
        return Sequential(problem, float, kept, dropped, complement)

    return make


def _null_maps(summed):
    def make(problem, functional, precision):
        rungs = rungs_of(problem, precision)
        _require(rungs is not None and functional is None)
        _require(problem.log_union > _LEAST_FOR_COUNTING)
        return Maxima(rungs, summed)

    return make


def _peaks(problem, functional, precision):
    rungs = rungs_of(problem, precision)
    _require(rungs is not None and functional is None and Peaks.suits(rungs))
    plan = plan_picks(problem)
    return Peaks(rungs, plan, plan.clusters)


def _caps(plain):
    def make(problem, functional, precision):
        _require(functional is None and suits_caps(problem.law, problem.signs))
        _require(not plain or problem.log_union > _LEAST_FOR_COUNTING)
        _require(not plain or problem.law.dimension > problem.law.axes)
        return Caps(problem, None if plain else plan_picks(problem).picks, precision)

    return make


def _heavy_count(problem, functional, precision):
    _require(functional is not None)
    return HeavyCount(problem, functional, float)


ESTIMATORS = {
    "crude": _on_whole_paths(Crude, counts_plain_draws=True),
    "crude on Sobol points": _on_whole_paths(QuasiCrude, counts_plain_draws=True),
    "Algorithm 5.3": _on_whole_paths(Count),
    "Algorithm 5.3 for heavy tails": _heavy_count,
    "line": _line,
    "sequential": _sequential(complement=False),
    "sequential complement": _sequential(complement=True),
    "null maps": _null_maps(summed=False),
    "sums of null maps": _null_maps(summed=True),
    "peaks": _peaks,
    "caps": _caps(plain=False),
    "plain rotations": _caps(plain=True),
}


def general_route():
    """Take the compiled loop for small models away, so that a route and an estimator are chosen."""
    return mock.patch.object(SmallModel, "of", return_value=None)


def whole_draws():
    """Take patches away, so that a large field is drawn whole."""
    routes = tuple(route for route in choose.ROUTES if route is not Patches)
    return mock.patch.object(choose, "ROUTES", routes)


@contextlib.contextmanager
def estimator(name):
    """Answer with one estimator, on whole draws."""

    def only(problem, functional, precision):
        _require(not problem.certain)
        return [ESTIMATORS[name](problem, functional, precision)]

    with general_route(), whole_draws(), mock.patch.object(points, "candidates", only):
        yield


@contextlib.contextmanager
def reverse_hazard():
    """Answer curves and thresholds in one pass, however small the model or large its clusters."""
    with (
        whole_draws(),
        mock.patch.multiple(hazard, _FEWEST_POINTS=0, _FEWEST_PLACES=0, _LARGEST_CLUSTER=1e9),
        mock.patch.object(hazard, "_MOST_SHARED", 2),
        mock.patch.object(hazard_level, "_WORTH_ONE_PASS", 0),
    ):
        yield


@contextlib.contextmanager
def without_euler_control():
    """Extrapolate w itself on a smooth field, as on any other."""
    with (
        mock.patch.object(choose, "PREFERRED", ()),
        mock.patch.object(critical, "smooth_level", lambda *_: None),
    ):
        yield


@contextlib.contextmanager
def patches():
    """Put patches first wherever they accept the model, whatever they cost."""
    plan = Patches.__init__

    def plan_at_no_cost(route, question, run):
        plan(route, question, run)
        route.cost = -1.0

    with mock.patch.object(Patches, "__init__", plan_at_no_cost):
        yield


@contextlib.contextmanager
def vecchia():
    """Draw a large field whole, and offer the Vecchia approximation before any other source."""
    offered = choice._approximations

    def only_vecchia(*arguments):
        return [attempt._replace(work=0.0) for attempt in offered(*arguments) if attempt.parents]

    with whole_draws(), mock.patch.object(choice, "_approximations", only_vecchia):
        yield


@contextlib.contextmanager
def cluster_estimator(name):
    """Count clusters by "plain maps", by "sums of maps" or by "conditioned draws"."""
    never = float("inf")
    with (
        mock.patch.object(maps, "_WORTH_TILTING", 0 if name == "conditioned draws" else never),
        mock.patch.object(maps, "_SUMS_GAIN", 0),
        mock.patch("gaussex.problems.maps._WORTH_SUMMING", 0 if name == "sums of maps" else never),
    ):
        yield
