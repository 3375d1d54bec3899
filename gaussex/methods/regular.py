"""The single θ-regular lattice of Algorithm 7.3, and of the paths that users receive."""

import math

import numpy as np

from gaussex.arrays import Array
from gaussex.errors import TooLarge
from gaussex.machine import require_memory
from gaussex.methods.mesh import Mesh, plan_mesh
from gaussex.models.event import Event, Problem
from gaussex.models.support import Continuum
from gaussex.models.survey import Survey

_MOST_ROUGH, _MOST_SMOOTH = 2500, 250_000  # points of a lattice of our own choosing
_LEAST_IN_PATH, _MOST_IN_PATH = 120, 20_000


def _audited(survey: Survey, cells: Array, target: float, most: float) -> Mesh:
    """The lattice as the finest of three, which is how an audit sees it."""
    return plan_mesh(survey, np.ceil(cells / 4).astype(int), 3, target, most, uneven=False)


def _own_cells(survey: Survey, rtol: float, least: int, most: int) -> Array:
    """The spacing ε/b, with ε such that `shortfall` is about a quarter of rtol."""
    domain = survey.domain
    cells = domain._cells_for(least)
    if not survey.settled:
        coarseness = rtol / 2 if survey.rough else math.sqrt(6 * rtol / domain._own_dimension)
        cells = np.maximum(survey.cells(coarseness, rtol), cells)
        most = _MOST_ROUGH if survey.rough else most
        if domain._size(cells) < most:
            mesh = _audited(survey, cells, rtol / 4, most)
            cells = cells if (mesh.cells <= np.ceil(cells / 4)).all() else 4.0 * mesh.cells
        if survey.field.kernel._stationary and domain._own_dimension == 1:  # the FFT makes room
            most = max(most, min(int(survey.cells(0.4, rtol)[0]), 10**6))
    while domain._size(cells) > most:
        cells = cells * 0.9
    return np.ceil(cells).astype(int)


def regular_problem(
    survey: Survey,
    lattice: tuple[int, ...] | None,
    rtol: float,
    least: int = 1,
    most: int = _MOST_SMOOTH,
) -> tuple[Problem, Array]:
    """The problem on so many points per axis, or else on as fine a lattice as fits; its cells."""
    domain = survey.domain
    cells = _own_cells(survey, rtol, least, most) if lattice is None else domain._cells_of(lattice)
    while True:
        size = domain._size(cells)
        require_memory(2e3 * size, f"A lattice of {size:,.0f} points", "Use a smaller lattice.")
        try:
            return survey.event.problem(domain._regular(cells)), cells
        except TooLarge as error:
            if lattice is not None or cells.max() < 4:
                raise TooLarge(f"lattice is too large: {error}. Use a smaller one.") from None
            cells = np.ceil(0.7 * cells).astype(int)


def shortfall(survey: Survey, cells: Array) -> float:
    """Roughly the share of w that a lattice misses."""
    if survey.settled:
        return 0.0
    s = survey.coarseness(cells, peaks=True)
    each_axis = 0.58 * s if survey.rough else s**2 / 24
    hidden = _audited(survey, cells, math.inf, 0).findings.error(None)
    return -math.expm1(-max(survey.domain._own_dimension * each_axis, hidden))


def path_problem(
    event: Event, lattice: tuple[int, ...] | None, rtol: float
) -> tuple[Problem, float]:
    """The points on which paths are handed out, and their shortfall."""
    if not isinstance(event.support, Continuum):
        return event.problem(), 0.0
    survey = Survey(event)
    problem, cells = regular_problem(survey, lattice, rtol, _LEAST_IN_PATH, _MOST_IN_PATH)
    return problem, shortfall(survey, cells)
