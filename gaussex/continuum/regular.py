"""The single θ-regular lattice of Algorithm 7.3, and of the paths that users receive."""

import math

import numpy as np

from gaussex.continuum.mesh import Mesh, MeshLimits, plan_mesh
from gaussex.continuum.profile import LEAST_LEVEL, FieldProfile
from gaussex.inputs.errors import TooLarge
from gaussex.inputs.machine import require_memory
from gaussex.inputs.types import Array
from gaussex.problems.event import Event, Problem
from gaussex.problems.gaussian import ContinuousGaussian
from gaussex.problems.marginals import Marginals
from gaussex.runner.run import Run
from gaussex.sources.accuracy import Accuracy

_MOST_ROUGH, _MOST_SMOOTH = 2500, 250_000  # points of a lattice of our own choosing
_LEAST_IN_PATH, _MOST_IN_PATH = 120, 20_000  # enough to plot, and few enough to hold many
_LONG_SERIES, _MOST_IN_SERIES = 0.4, 10**6  # the coarseness to keep on a line, up to so many points
_UNRESOLVED = (
    4  # times the points that a path may have: a field that needs more is only noise on them
)
_BROWNIAN_SHORTFALL = 0.58  # over the coarseness: Siegmund's -ζ(1/2)/√(2π)


def _audited(profile: FieldProfile, cells: Array, target: float, most: float) -> Mesh:
    """The lattice as the finest of three, which is how an audit sees it."""
    limits = MeshLimits(target, most)
    return plan_mesh(profile, np.ceil(cells / 4).astype(int), 3, limits, uneven=False)


def _own_cells(profile: FieldProfile, rtol: float, least: int, most: int) -> Array:
    """The spacing ε/b, with ε such that `shortfall` is about a quarter of rtol."""
    domain = profile.domain
    cells = domain.cells_for(least)
    if not profile.settled:
        coarseness = rtol / 2 if profile.rough else math.sqrt(6 * rtol / domain.own_dimension)
        cells = np.maximum(profile.cells(coarseness, rtol), cells)
        most = _MOST_ROUGH if profile.rough else most
        if domain.size(cells) < most:
            mesh = _audited(profile, cells, rtol / 4, most)
            cells = cells if (mesh.cells <= np.ceil(cells / 4)).all() else 4.0 * mesh.cells
        if profile.field.kernel.stationary and domain.own_dimension == 1:  # the FFT makes room
            most = max(most, min(int(profile.cells(_LONG_SERIES, rtol)[0]), _MOST_IN_SERIES))
    while domain.size(cells) > most:
        cells = cells * 0.9
    return np.ceil(cells).astype(int)


def regular_problem(
    profile: FieldProfile,
    lattice: tuple[int, ...] | None,
    rtol: float,
    least: int = 1,
    most: int = _MOST_SMOOTH,
    accuracy: Accuracy | None = None,
) -> tuple[Problem, Array]:
    """The problem on so many points per axis, or else on as fine a lattice as fits; its cells."""
    domain = profile.domain
    cells = _own_cells(profile, rtol, least, most) if lattice is None else domain.cells_of(lattice)
    while True:
        size = domain.size(cells)
        require_memory(2e3 * size, f"A lattice of {size:,.0f} points", "Use a smaller lattice.")
        try:
            return profile.event.problem(domain.regular(cells), accuracy=accuracy), cells
        except TooLarge as error:
            if lattice is not None or cells.max() < 4:
                raise TooLarge(f"lattice is too large: {error}. Use a smaller one.") from None
            cells = np.ceil(0.7 * cells).astype(int)


def shortfall(profile: FieldProfile, cells: Array) -> float:
    """Roughly the share of w that a lattice misses."""
    if profile.settled:
        return 0.0
    s = profile.coarseness(cells, peaks=True)
    each_axis = _BROWNIAN_SHORTFALL * s if profile.rough else s**2 / 24
    hidden = _audited(profile, cells, math.inf, 0).findings.error(None)
    return -math.expm1(-max(profile.domain.own_dimension * each_axis, hidden))


def path_problem(
    event: Event, lattice: tuple[int, ...] | None, rtol: float, run: Run | None = None
) -> tuple[Problem, float]:
    """The points on which paths are handed out, and their shortfall.

    Given a run, a large field's draws need be only as accurate as that asks.
    """

    def accuracy(marginals: Marginals) -> Accuracy | None:
        if run is None:
            return None
        return run.accuracy(marginals.sharpness)._replace(work=math.inf, correlations=rtol / 2)

    if not isinstance(event.gaussian, ContinuousGaussian):
        return event.problem(accuracy=accuracy(event.distinct_marginals())), 0.0
    profile = FieldProfile(event)
    if lattice is None and profile.field.kernel.one_scale and not profile.settled:
        # The coarseness of a lattice whose neighbours are half correlated is the level itself.
        needed = profile.domain.size(
            profile.cells(max(profile.marginals.sharpness, LEAST_LEVEL), None)
        )
        if needed > _UNRESOLVED * (
            _MOST_IN_SERIES if profile.domain.own_dimension == 1 else _MOST_IN_PATH
        ):
            raise TooLarge(
                f"model's domain is too large for whole paths: they would need {needed:,.0f} "
                "points to show the field at all. Use a smaller domain, or a Grid."
            )
    problem, cells = regular_problem(
        profile, lattice, rtol, _LEAST_IN_PATH, _MOST_IN_PATH, accuracy(profile.marginals)
    )
    return problem, shortfall(profile, cells)
