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
from gaussex.methods.solve import Candidates, solve
from gaussex.models.domain import Lattice
from gaussex.models.euler import NotApplicable, euler_characteristic
from gaussex.models.event import Problem
from gaussex.models.jumps import share_at_jumps
from gaussex.models.survey import Survey
from gaussex.runner.run import Run

_MOST_POINTS = 2e6
_ATTEMPTS = 5


def first_cells(survey: Survey, rtol: float) -> Array:
    """The finest cells at which extrapolation usually leaves a bias of under a third of rtol."""
    scale = min(rtol, 0.2) / 0.01
    coarseness = 0.45 * scale ** (1 / 3) if survey.rough else 0.75 * scale ** (1 / 4)
    # At a low level so few cells would do that the coarsest lattice follows no power law yet.
    least = survey.domain._cells_for(120 * scale ** (-2 / 3) if survey.rough else 1)
    return np.maximum(survey.cells(coarseness, rtol), least)


def fit_problem(
    survey: Survey, cells: Array, lattices: int, negligible: float
) -> tuple[Problem, Lattice, Array, float]:
    """The problem on nested lattices, with about these finest cells or as many as fit.

    Also returns the lattices, the cells used, and the relative weight of the points left out.
    """
    domain, step = survey.domain, 2 ** (lattices - 1)
    # Several copies of the field, or whole paths for a user's function, cost so much more.
    most = _MOST_POINTS / survey.event.law.copies / (1 if negligible else 8)
    cells = np.minimum(cells, most)
    while True:
        coarse = np.maximum(np.ceil(cells / step - 0.05), 2).astype(int)
        if domain._size(coarse * step) <= most or coarse.max() == 2:
            lattice, dropped = domain._lattice(coarse, lattices), 0.0
            margins = survey.event.margins(lattice.sites)
            if negligible and -math.inf < margins.log_marginal < 0:
                kept, dropped = margins.matters(negligible)
                kept[np.where(lattice.depth == 0, margins.log_points, -np.inf).argmax()] = True
                lattice = lattice._replace(
                    sites=lattice.sites.subset(kept), depth=lattice.depth[kept]
                )
            try:
                return survey.event.problem(lattice), lattice, coarse * step, dropped
            except TooLarge:
                if coarse.max() == 2:
                    raise
        cells = cells * 0.7 ** (1 / domain._own_dimension)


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
    wanted, may_refine, used = first_cells(survey, run.rtol), run.n is None, np.zeros(1)
    jumps = share_at_jumps(survey) * len(survey.sites.points) ** (1 / domain._own_dimension)
    for attempt in range(1, _ATTEMPTS + 1):
        # A user's functional may depend on points that never exceed.
        problem, lattice, cells, dropped = fit_problem(
            survey, wanted, len(powers) + 1, 0.0 if general else run.rtol / 200
        )
        cramped = (cells < 0.9 * wanted).any() or (cells <= used).all()
        may_refine &= attempt < _ATTEMPTS and not cramped and run.spent < run.budget / 2
        extrapolation = Extrapolation(
            lattice, powers, survey.smoothness, survey.coarseness(cells), domain._own_dimension
        )
        unseen = 2 * dropped + extrapolation.erratic * jumps / domain._size(cells) ** (
            1 / domain._own_dimension
        )
        answer = solve(
            [problem], candidates, functional, run,
            extrapolation=extrapolation, may_refine=may_refine, unseen=unseen,
        )[0]  # fmt: skip
        excess = float(np.max(answer.systematic() / answer.scale)) / allowance(run.rtol)
        capped = run.max_n is not None and 2 * answer.n > run.max_n
        if answer.meets(run) or not may_refine or excess < 0.5 or capped:
            break
        order, most = (1, 4) if jumps else (powers[-1], 2)
        wanted, used = cells * min(max((excess / 0.5) ** (1 / order), 1.2), most), cells
    with contextlib.suppress(NotApplicable):
        answer.diagnostics = replace(
            answer.diagnostics, euler_characteristic=euler_characteristic(survey)
        )
    return answer
