"""Continuous domains: nested lattices on shared draws, refined until their bias is small."""

import contextlib
import math
from dataclasses import replace

import numpy as np

from gaussex.continuum.euler import NotApplicable, euler_characteristic
from gaussex.continuum.nested import MOST_UNEVEN, first_cells, fit_lattices
from gaussex.continuum.profile import FieldProfile
from gaussex.estimators.functionals import Functional, UserFunctional
from gaussex.runner.run import Run
from gaussex.solvers.answer import Answer, allowance
from gaussex.solvers.extrapolation import Extrapolation, exponents
from gaussex.solvers.solve import Candidates, solve

_LOCAL = 0.1  # of the domain: if no more matters, the first cells need not be fine
_SPLIT_EARLY = 1.3  # then they are split to this much below the audit's usual coarseness
_ATTEMPTS = 5  # sets of lattices, each finer than the last
_BIAS_SHARE = 0.5  # of the tolerance, at which a refinement aims
_LEAST_GROWTH, _MOST_GROWTH = 1.2, 2  # of the cells in one attempt: less is not worth a run
_NEARLY = 0.9  # of the cells wanted: with fewer, the budget or the memory has set the lattice
_AUDIT_SHARE = 0.3  # of rtol, for what the lattices cannot show


def _at_one_point(
    profile: FieldProfile, candidates: Candidates, functional: Functional | None, run: Run
) -> Answer:
    answer = solve([profile.likeliest_problem()], candidates, functional, run)[0]
    if profile.domain.own_dimension and -math.inf < profile.marginals.log_marginal < 0:
        # So far out, the other points add at most powers of the level.
        power = profile.domain.own_dimension / min(profile.smoothness, 1)
        answer.bias_bound += power * math.log(profile.marginals.sharpness)
        answer.bounds = answer.bounds[0], 0.0
    return answer


def refine(
    profile: FieldProfile, candidates: Candidates, functional: Functional | None, run: Run
) -> Answer:
    domain = profile.domain
    needs_paths = functional is not None and profile.marginals.certain and domain.own_dimension
    if profile.settled and not needs_paths:
        return _at_one_point(profile, candidates, functional, run)
    general = isinstance(functional, UserFunctional)
    powers = exponents(profile.smoothness, general)
    # A user's sum over the points may count on their being evenly spaced.
    uneven = domain.divisible and not (general or profile.homogeneous)
    if uneven and profile.field.kernel.stationary:
        uneven = domain.size(first_cells(profile, run.rtol, peaks=False)) <= MOST_UNEVEN
    wanted, target = first_cells(profile, run.rtol, peaks=not uneven), _AUDIT_SHARE * run.rtol
    may_refine, used, log_w, reserve = run.n is None, 0.0, None, run.budget.left / 2
    for attempt in range(1, _ATTEMPTS + 1):
        # Where nearly all of the domain is hopeless, the audit finds the part that needs the cells.
        excess = domain.size(wanted) / MOST_UNEVEN
        local = uneven and excess > 1 and profile.marginals.matters(target)[0].mean() < _LOCAL
        start = wanted / excess ** (1 / domain.own_dimension) if local else wanted
        problem, lattice, dropped, mesh = fit_lattices(
            profile, start, len(powers) + 1, functional, run, target, uneven, log_w,
            profile.coarseness(wanted) / _SPLIT_EARLY if local else None,
        )  # fmt: skip
        cells = mesh.cells * 2 ** len(powers)
        cramped = (cells < _NEARLY * start).any() or domain.size(cells) <= used or not mesh.enough
        may_refine &= attempt < _ATTEMPTS and not cramped and run.budget.left > reserve
        even = cells if mesh.knots is None else np.minimum(cells, np.maximum(wanted, 8))
        even = wanted if local else even
        sizes = np.cumsum(np.bincount(lattice.depth, minlength=lattice.lattices)).tolist()
        extrapolation = Extrapolation(
            lattice.spacing, sizes,
            powers, profile.smoothness, domain.own_dimension,
            profile.marginals.log_marginal, profile.coarseness(even, peaks=not uneven), mesh.unseen,
        )  # fmt: skip
        answer = solve(
            [problem], candidates, functional, run,
            extrapolation=extrapolation, may_refine=may_refine, unseen=2 * dropped,
        )[0]  # fmt: skip
        excess = float(np.max(answer.systematic() / answer.scale)) / allowance(run.rtol)
        capped = run.max_n is not None and 2 * answer.n > run.max_n
        if answer.meets(run) or not may_refine or excess < _BIAS_SHARE or capped:
            break
        growth = min(max((excess / _BIAS_SHARE) ** (1 / powers[-1]), _LEAST_GROWTH), _MOST_GROWTH)
        wanted, target, used = even * growth, target / growth, domain.size(cells)
        log_w = answer.log_w
    return with_euler_characteristic(answer, profile)


def with_euler_characteristic(answer: Answer, profile: FieldProfile) -> Answer:
    with contextlib.suppress(NotApplicable):
        answer.diagnostics = replace(
            answer.diagnostics, euler_characteristic=euler_characteristic(profile)
        )
    return answer
