"""Whether patches serve an event, and its answer if they do."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import numpy as np
from scipy import special

from gaussex.continuum.profile import FieldProfile
from gaussex.core import costs
from gaussex.estimators.caps import suits_caps
from gaussex.estimators.count import level_drop
from gaussex.inputs.arrays import cropped
from gaussex.patches.clusters import MOST_CROWDING, ClusterEstimation, crowding_doubt
from gaussex.patches.dependence import FULL_EFFECT, Dependence, pair_excess
from gaussex.patches.grid import Cells, GridGeometry
from gaussex.patches.lattices import bounding_box, nested_lattices, wanted_cells
from gaussex.patches.plan import Geometry, Target
from gaussex.patches.scattered import PointGeometry
from gaussex.problems.event import Event
from gaussex.problems.gaussian import ContinuousGaussian
from gaussex.problems.laws import Normal
from gaussex.problems.marginals import TOO_FAR, Marginals
from gaussex.problems.stationary import StationaryGaussian
from gaussex.problems.tails import log_slope
from gaussex.results.diagnostics import Diagnostics
from gaussex.runner.run import Run
from gaussex.solvers.answer import Answer, allowance, from_bounds
from gaussex.solvers.extrapolation import Extrapolation

_FEWEST_CELLS = 3000  # of a continuous domain's finest lattice: with fewer, whole draws are quick
_FEWEST_ROUGH = 500, 6000  # the same for a rough field on a line, and off it
_LOWEST_LEVEL = 2.0  # below it, clusters are not local
_MOST_SHARE = 0.4  # of the domain in a patch: with more, whole draws cost no more and have no bias
_SLOW_WHOLE_DRAWS = 3e4  # points from which many levels by patches beat one run of whole draws
_LOG_FEW, _MOST_IN_WHOLE = 1.0, 3e5  # clusters and cells, up to which a patch may hold the domain
_NEAR_SURE = 0.4  # in the log of the clusters: a raised level is not moved again for less
_BIAS_SHARE = 0.12  # of the tolerance, for the points outside a patch
_CROWDING_SHARE = 0.4  # of the tolerance, for second clusters in a patch
_NEARLY_ALL = 0.75  # a patch that is larger than the domain still misses some of it from an edge
_USUAL_EFFECT = 0.25  # of the points just outside a patch, where clusters are large
_MOST_BIAS = 0.05  # in log λ, however little that shows in w: the bound is a first-order one
_FEWEST_SURE = 7.0  # clusters at which w counts as 1, unless the tolerance asks for more
_ATTEMPTS = 4  # each with a larger patch or a finer lattice
_TOO_BIASED = 0.5  # of the tolerance: more systematic error than this is worth another attempt


@dataclass
class _Job:
    """One event, and what earlier attempts have shown of it."""

    event: Event
    raised: bool = False  # whether its level was raised, since w is all but 1 even so
    correction: float = 1.0  # the measured θ over the guessed one
    tightening: float = 1.0
    refinement: float = 1.0
    answer: Answer | None = None


class _View(NamedTuple):
    """An event on a geometry."""

    geometry: Geometry
    marginals: Marginals
    extrapolation: Extrapolation | None = None

    @property
    def rough(self) -> bool:
        return self.extrapolation is not None and self.extrapolation.smoothness <= 1

    @property
    def log_union(self) -> float:
        return self.marginals.log_union + math.log(
            self.geometry.size / self.marginals.limits.shape[1]
        )


def _geometry(gaussian: StationaryGaussian) -> Geometry:
    if "geometry" not in gaussian.cache:
        layout = gaussian.layout
        if layout.spacing is None:
            geometry: Geometry = PointGeometry(gaussian.kernel, layout.sites.points)
        else:
            mask = None if layout.mask is None else cropped(layout.mask)
            shape = np.array(layout.shape if mask is None else mask.shape)
            geometry = GridGeometry(
                Cells(gaussian.kernel, shape[shape > 1], np.diag(layout.spacing)[shape > 1], mask)
            )
        gaussian.cache["geometry"] = geometry
    return cast(Geometry, gaussian.cache["geometry"])


def _view(job: _Job, run: Run) -> _View | None:
    gaussian = job.event.gaussian
    if isinstance(gaussian, StationaryGaussian):
        return _View(_geometry(gaussian), job.event.distinct_marginals())
    profile = FieldProfile(job.event)
    if profile.settled or (box := bounding_box(profile)) is None:
        return None
    cells = wanted_cells(profile, box, run.rtol / _slope(profile.log_clusters)) * job.refinement
    if box.size(cells) <= (
        _FEWEST_ROUGH[box.own_dimension > 1] if profile.rough else _FEWEST_CELLS
    ):
        return None
    lattices = nested_lattices(profile, box, cells, run.rtol)
    return lattices and _View(*lattices)


def _slope(log_clusters: float) -> float:
    """How much of an error in log λ shows in log w, allowing for a guess that is twice too high."""
    return max(float(log_slope(log_clusters - math.log(2))), 0.01)


def _target(job: _Job, view: _View, run: Run) -> Target:
    geometry, marginals = view.geometry, view.marginals
    excess = pair_excess(
        max(marginals.normal_score, _LOWEST_LEVEL),
        len(marginals.signs) if marginals.law.symmetric else 2,
    )
    dependence = Dependence(geometry.lags_for(marginals), excess)
    # A given point's cluster is larger than the typical one, by up to about the dimension plus 1.
    size = dependence.cluster_size
    spread = geometry.dimension ** (2 if view.rough else 1) * (2 if view.rough else 1)
    theta = min((1 + spread * (1 - size**-0.5)) / size * job.correction, 1)
    tolerance = min(
        _BIAS_SHARE * run.precision / _slope(view.log_union + math.log(theta)), _MOST_BIAS
    )
    return Target(
        marginals,
        view.log_union,
        dependence,
        theta,
        tolerance / job.tightening,
        max(min(2 * theta, FULL_EFFECT), _USUAL_EFFECT),
    )


def _precision_of_whole_draws(view: _View, run: Run) -> float:
    """A guess at what they would reach: the tolerance, unless the budget ends first."""
    if run.n or run.max_n:
        return run.precision
    draws = costs.MINUTE / (costs.WHOLE_DRAW_POINT * view.geometry.size)
    return max(run.precision, math.sqrt(1 / draws))


def _plan(job: _Job, run: Run) -> tuple[_View, Target] | None:
    """At the event's level, or at a higher one if w is all but 1 there, and so at its own."""
    log_sure = math.log(max(_FEWEST_SURE, math.log(10 / run.precision)))
    for _ in range(_ATTEMPTS + 2):
        view = _view(job, run)
        if (
            view is None
            or not view.marginals.log_marginal > TOO_FAR
            or view.marginals.level == -math.inf
        ):
            return None
        marginals, target = view.marginals, _target(job, view, run)
        log_clusters = target.log_union + math.log(target.theta)
        if marginals.normal_score >= _LOWEST_LEVEL and log_clusters < log_sure + _NEAR_SURE:
            break
        log_tail = float(marginals.log_tails.max()) + log_sure - log_clusters
        level = float(
            marginals.law.inverse(
                np.array([min(log_tail, special.log_ndtr(-_LOWEST_LEVEL) - 1e-6)])
            )[0]
        )
        job.event = job.event.lowered(
            (marginals.level - level) * marginals.sd[marginals.likeliest[1]]
        )
        job.raised = True
    else:
        return None
    share = min(view.geometry.patch_size(target.outer) / view.geometry.size, _NEARLY_ALL)
    crowding = share * math.exp(log_clusters)
    doubt = crowding_doubt(crowding / 2, share) * float(log_slope(log_clusters))
    if job.raised and log_clusters < log_sure - _NEAR_SURE:
        return None
    if (
        share <= _MOST_SHARE
        and crowding <= MOST_CROWDING
        and doubt <= _CROWDING_SHARE * _precision_of_whole_draws(view, run)
    ):
        return view, target
    if view.rough and log_clusters < _LOG_FEW and view.geometry.size < _MOST_IN_WHOLE:
        return view, replace(target, whole=True)  # still far quicker than whole draws
    # Whole draws cannot take over where they would not fit, or all but surely exceed.
    needed = view.extrapolation is not None and (log_clusters > 0 or view.rough)
    return (view, target) if needed and crowding <= MOST_CROWDING else None


def _at_least(answer: Answer, diagnostics: Diagnostics) -> Answer:
    """Between an answer for a higher level, and 1."""
    half = float(answer.span()[0]) / 2
    biases = {"patch": -half}
    return replace(
        answer,
        value=half,
        bias=0.0,
        bias_bound=-half,
        diagnostics=replace(diagnostics, biases=biases, lattice=None),
    )


def _attempt(jobs: Sequence[_Job], run: Run, last: bool) -> list[_Job]:
    """Run the jobs, which have one geometry, on shared draws. Returns those to try again."""
    plans = [(job, *plan) for job in jobs if (plan := _plan(job, run))]
    estimators = plans and plans[0][1].geometry.estimators(
        [plan[2] for plan in plans], run.precision
    )
    if not estimators:
        return []
    estimations = [
        ClusterEstimation(estimator, run, view.extrapolation, may_refine=not last and run.n is None)
        for estimator, (_, view, _) in zip(estimators, plans)
    ]
    again, allowed = [], allowance(run.precision)
    for (job, view, target), estimation, tally in zip(
        plans, estimations, run.until(estimations)[0]
    ):
        answer = estimation.answer(tally)
        job.answer = _at_least(answer, answer.diagnostics) if job.raised else answer
        capped = run.max_n is not None and 2 * answer.n > run.max_n
        if job.answer.meets(run) or job.answer.systematic() < _TOO_BIASED * allowed or capped:
            continue
        patch, theta = answer.diagnostics.biases["patch"], estimation.theta(tally)
        job.correction *= theta / target.theta
        if job.raised:  # start again from below
            job.event = job.event.lowered(level_drop(view.marginals, 1.0))
        elif patch > answer.systematic() / 2 or view.extrapolation is None:
            if estimation.crowding_bias(tally) < estimation.patch_bias(tally) / 2:
                job.tightening *= max(2 * target.theta / theta, 1)
        else:
            excess = answer.systematic() / (_TOO_BIASED * allowed)
            job.refinement *= min(max(excess ** (1 / view.extrapolation.powers[-1]), 1.2), 2)
        again.append(job)
    return again


def may_use_patches(event: Event) -> bool:
    gaussian = event.gaussian
    if not isinstance(event.law, Normal):
        on_grid = isinstance(gaussian, StationaryGaussian) and gaussian.layout.spacing is not None
        return on_grid and suits_caps(event.law, event.signs)
    if isinstance(gaussian, ContinuousGaussian):
        return gaussian.kernel.stationary
    return isinstance(gaussian, StationaryGaussian)


def log_clusters_if_large(event: Event, run: Run) -> float | None:
    """A guess at the log of their number, if patches serve and whole draws would be slow."""
    plan = _plan(job := _Job(event), run) if may_use_patches(event) else None
    if plan is None or plan[0].geometry.size < _SLOW_WHOLE_DRAWS:
        return None
    guess = plan[1].log_union + math.log(plan[1].theta)
    return guess - plan[1].marginals.log_marginal * job.raised


def _known(event: Event) -> Answer | None:
    """The answer that needs no draws, found without listing a grid."""
    if not isinstance(event.gaussian, StationaryGaussian):
        return None
    marginals, size = event.distinct_marginals(), event.gaussian.layout.size
    return from_bounds(
        Diagnostics("exact", "none", size, 0, marginals.log_marginal, event.log_union())
    )


def patch_answers(events: Sequence[Event], run: Run) -> list[Answer | None]:
    """For events of one model, or one on a continuous domain. None where patches do not serve."""
    jobs = [_Job(event, answer=_known(event)) for event in events]
    pending = [job for job in jobs if job.answer is None]
    for attempt in range(1, _ATTEMPTS + 1):
        pending = _attempt(pending, run, attempt == _ATTEMPTS)
    return [job.answer for job in jobs]
