"""Continuous domains: nested lattices on shared draws, refined until their bias is small."""

import contextlib
import math
from dataclasses import replace

import numpy as np

from gaussex.arrays import Array
from gaussex.errors import TooLarge
from gaussex.methods.answer import Answer, allowance
from gaussex.methods.extrapolation import Extrapolation, exponents
from gaussex.methods.functionals import Functional, UserFunctional
from gaussex.methods.mesh import Mesh, plan_mesh
from gaussex.methods.solve import Candidates, solve
from gaussex.models.domain import Lattice
from gaussex.models.euler import NotApplicable, euler_characteristic
from gaussex.models.event import Problem
from gaussex.models.survey import Survey
from gaussex.runner.budget import MINUTE
from gaussex.runner.run import Run

_MOST_POINTS = 2e6  # of a lattice, for a minute's work
_MOST_UNEVEN = 3000  # points of a stationary field: beyond, an even lattice's FFT is worth more
_LOCAL = 0.1  # of the domain: if no more matters, the first cells need not be fine
_SPLIT_EARLY = 1.3  # then they are split to this much below the audit's usual coarseness
_ATTEMPTS = 5
_AUDIT_SHARE = 0.3  # of rtol, for what the lattices cannot show


def first_cells(survey: Survey, rtol: float, peaks: bool = True) -> Array:
    """The finest cells at which extrapolation usually leaves a bias of under a third of rtol."""
    scale = min(rtol, 0.2) / 0.01
    coarseness = 0.45 * scale ** (1 / 3) if survey.rough else 0.75 * scale ** (1 / 4)
    # At a low level so few cells would do that the coarsest lattice follows no power law yet.
    least = survey.domain._cells_for(120 * scale ** (-2 / 3) if survey.rough else 1)
    return np.maximum(survey.cells(coarseness, rtol if peaks else None), least)


def _build(
    survey: Survey, lattice: Lattice, functional: Functional | None, rtol: float, room: float
) -> tuple[Problem, Lattice, float]:
    """The problem on the points that matter, their lattices, and the weight of those left out."""
    margins, dropped = survey.event.margins(lattice.sites), 0.0
    # A user's functional may depend on points that never exceed.
    if not isinstance(functional, UserFunctional) and -math.inf < margins.log_marginal < 0:
        kept, dropped = margins.matters(rtol / 200, by_sd=functional is not None)
        kept[np.where(lattice.depth == 0, margins.log_points, -np.inf).argmax()] = True
        lattice = lattice._replace(sites=lattice.sites.subset(kept), depth=lattice.depth[kept])
    return survey.event.problem(lattice, room), lattice, dropped


def _fit(
    survey: Survey, cells: Array, lattices: int, functional: Functional | None, run: Run,
    target: float, uneven: bool, log_w: float | None, coarseness: float | None,
) -> tuple[Problem, Lattice, float, Mesh]:  # fmt: skip
    """`_build` on an audited mesh, with at least these finest cells or else as many as fit."""
    domain, step = survey.domain, 2 ** (lattices - 1)
    room = min(run.budget.left / MINUTE, 1.0) if run.n is None and run.max_n is None else 1.0
    # Several copies of the field, whole paths, or an audit of each cell's kernel cost so much more.
    dear = isinstance(functional, UserFunctional) or not survey.field.kernel._stationary
    most = _MOST_POINTS * max(room, 0.01) / survey.event.law.copies / (8 if dear else 1)
    cells = np.minimum(cells, most)
    while True:
        coarse = np.maximum(np.ceil(cells / step - 0.05), 2).astype(int)
        size = domain._size(coarse * step)
        if size > most and coarse.max() > 2:
            cells = cells * 0.7 ** (1 / domain._own_dimension)
            continue
        try:
            if size > _MOST_UNEVEN:  # an audit is wasted on a lattice that does not fit
                _build(survey, domain._lattice(coarse, lattices), functional, run.rtol, room)
            mesh = plan_mesh(survey, coarse, lattices, target, most, uneven, log_w, coarseness)
            size = domain._size(mesh.cells * step)
            built = _build(survey, mesh.lattice(lattices), functional, run.rtol, room)
        except TooLarge:
            if size <= domain._size(np.full(len(coarse), 3 * step)):
                raise
            most = 0.7 * size
            continue
        run.budget.charge(built[0].source.setup_cost)
        return *built, mesh


def _at_one_point(
    survey: Survey, candidates: Candidates, functional: Functional | None, run: Run
) -> Answer:
    answer = solve([survey.likeliest_problem()], candidates, functional, run)[0]
    if survey.domain._own_dimension and -math.inf < survey.margins.log_marginal < 0:
        # So far out, the other points add at most powers of the level.
        power = survey.domain._own_dimension / min(survey.smoothness, 1)
        answer.slack += power * math.log(survey.margins.sharpness)
        answer.bounds = answer.bounds[0], 0.0
    return answer


def refine(
    survey: Survey, candidates: Candidates, functional: Functional | None, run: Run
) -> Answer:
    domain = survey.domain
    needs_paths = functional is not None and survey.margins.certain and domain._own_dimension
    if survey.settled and not needs_paths:
        return _at_one_point(survey, candidates, functional, run)
    general = isinstance(functional, UserFunctional)
    powers = exponents(survey.smoothness, general)
    # A user's sum over the points may count on their being evenly spaced.
    uneven = domain._divisible and not (general or survey.homogeneous)
    if uneven and survey.field.kernel._stationary:
        uneven = domain._size(first_cells(survey, run.rtol, peaks=False)) <= _MOST_UNEVEN
    wanted, target = first_cells(survey, run.rtol, peaks=not uneven), _AUDIT_SHARE * run.rtol
    may_refine, used, log_w, reserve = run.n is None, 0.0, None, run.budget.left / 2
    for attempt in range(1, _ATTEMPTS + 1):
        # Where nearly all of the domain is hopeless, the audit finds the part that needs the cells.
        excess = domain._size(wanted) / _MOST_UNEVEN
        local = uneven and excess > 1 and survey.margins.matters(target)[0].mean() < _LOCAL
        start = wanted / excess ** (1 / domain._own_dimension) if local else wanted
        problem, lattice, dropped, mesh = _fit(
            survey, start, len(powers) + 1, functional, run, target, uneven, log_w,
            survey.coarseness(wanted) / _SPLIT_EARLY if local else None,
        )  # fmt: skip
        cells = mesh.cells * 2 ** len(powers)
        cramped = (cells < 0.9 * start).any() or domain._size(cells) <= used or not mesh.enough
        may_refine &= attempt < _ATTEMPTS and not cramped and run.budget.left > reserve
        even = cells if mesh.knots is None else np.minimum(cells, np.maximum(wanted, 8))
        even = wanted if local else even
        extrapolation = Extrapolation(
            lattice, powers, survey, survey.coarseness(even, peaks=not uneven), mesh.unseen
        )  # fmt: skip
        answer = solve(
            [problem], candidates, functional, run,
            extrapolation=extrapolation, may_refine=may_refine, unseen=2 * dropped,
        )[0]  # fmt: skip
        excess = float(np.max(answer.systematic() / answer.scale)) / allowance(run.rtol)
        capped = run.max_n is not None and 2 * answer.n > run.max_n
        if answer.meets(run) or not may_refine or excess < 0.5 or capped:
            break
        growth = min(max((excess / 0.5) ** (1 / powers[-1]), 1.2), 2)
        wanted, target, used = even * growth, target / growth, domain._size(cells)
        log_w = answer.log_w
    with contextlib.suppress(NotApplicable):
        answer.diagnostics = replace(
            answer.diagnostics, euler_characteristic=euler_characteristic(survey)
        )
    return answer
