"""Nested lattices that suit a field and fit the budget, and the problem on them."""

import math

import numpy as np

from gaussex.continuum.mesh import Mesh, MeshLimits, plan_mesh
from gaussex.continuum.profile import FieldProfile
from gaussex.core import costs
from gaussex.domains.region import Lattice
from gaussex.inputs.errors import TooLarge
from gaussex.inputs.types import Array
from gaussex.problems.event import Problem
from gaussex.problems.functionals import Functional, UserFunctional
from gaussex.runner.run import Run

_MOST_POINTS = 2e6  # of a lattice, for a minute's work
MOST_UNEVEN = 3000  # points of a stationary field: beyond, an even lattice's FFT is worth more
_MOST_EXACT = 4500  # points: off a line, a full run is long enough to repay such a dense factor

# The coarseness at which extrapolation usually serves an rtol of 1%. Too large costs a second run.
_ROUGH_COARSENESS, _SMOOTH_COARSENESS = 0.45, 0.75
# On a surface, a field with few derivatives needs less: some ν, and the factor at each. In a volume
# a finer first lattice would cost more than it could save.
_FEW_DERIVATIVES = (1.5, 2.5, 4), (0.65, 0.85, 1)
_LEAST_ROUGH = 120  # points at that rtol, since at a low level fewer follow no power law yet
LEFT_OUT = 200  # points are left out while their tails sum to less than rtol over this
_DEAR_POINT = 8  # times the cost, where a user's code sees every point
_SHRINK = 0.7  # of the points at each try, until a lattice fits


def first_cells(profile: FieldProfile, rtol: float, peaks: bool = True) -> Array:
    """The finest cells at which extrapolation usually leaves a bias of under a third of rtol."""
    scale = min(rtol, 0.2) / 0.01
    coarseness = (
        _ROUGH_COARSENESS * scale ** (1 / 3)
        if profile.rough
        else _SMOOTH_COARSENESS * scale ** (1 / 4)
    )
    if not profile.rough and profile.domain.own_dimension == 2:
        coarseness *= float(np.interp(profile.known_smoothness, *_FEW_DERIVATIVES))
    least = profile.domain.cells_for(_LEAST_ROUGH * scale ** (-2 / 3) if profile.rough else 1)
    return np.maximum(profile.cells(coarseness, rtol if peaks else None), least)


def _build(
    profile: FieldProfile, lattice: Lattice, functional: Functional | None, run: Run, room: float
) -> tuple[Problem, Lattice, float]:
    """The problem on the points that matter, their lattices, and the weight of those left out."""
    marginals, dropped = profile.event.marginals(lattice.sites), 0.0
    # A user's functional may depend on points that never exceed.
    if not isinstance(functional, UserFunctional) and -math.inf < marginals.log_marginal < 0:
        kept, dropped = marginals.matters(run.rtol / LEFT_OUT, by_sd=functional is not None)
        kept[np.where(lattice.depth == 0, marginals.log_points, -np.inf).argmax()] = True
        lattice = lattice._replace(sites=lattice.sites.subset(kept), depth=lattice.depth[kept])
    accuracy = run.accuracy(marginals.sharpness, lasting=False)._replace(
        may_refuse=True,
        charge=lambda _, work: run.budget.charge(work),  # A large lattice's source is not kept.
    )
    if isinstance(functional, UserFunctional):  # It may show an error of any kind.
        accuracy = accuracy._replace(exact_up_to=len(lattice.depth))
    elif profile.domain.own_dimension > 1 and not run.preparing:
        accuracy = accuracy._replace(exact_up_to=_MOST_EXACT)
    return profile.event.problem(lattice, room, accuracy), lattice, dropped


def fit_lattices(
    profile: FieldProfile, cells: Array, lattices: int, functional: Functional | None, run: Run,
    target: float, uneven: bool, log_w: float | None, coarseness: float | None,
) -> tuple[Problem, Lattice, float, Mesh]:  # fmt: skip
    """`_build` on an audited mesh, with at least these finest cells or else as many as fit."""
    domain, step = profile.domain, 2 ** (lattices - 1)
    room = min(run.budget.left / costs.MINUTE, 1.0) if run.n is None and run.max_n is None else 1.0
    # Several copies of the field, whole paths, or an audit of each cell's kernel cost so much more.
    dear = isinstance(functional, UserFunctional) or not profile.field.kernel.stationary
    most = _MOST_POINTS * max(room, 0.01) / profile.event.law.copies / (_DEAR_POINT if dear else 1)
    cells = np.minimum(cells, most)
    while True:
        coarse = np.maximum(np.ceil(cells / step - 0.05), 2).astype(int)
        size = domain.size(coarse * step)
        if size > most and coarse.max() > 2:
            cells = cells * _SHRINK ** (1 / domain.own_dimension)
            continue
        try:
            built = None
            if size > MOST_UNEVEN:  # An audit is wasted on a lattice that does not fit.
                built = _build(profile, domain.lattice(coarse, lattices), functional, run, room)
            limits = MeshLimits(target, most, run.planning_work)
            mesh = plan_mesh(profile, coarse, lattices, limits, uneven, log_w, coarseness)
            run.budget.charge(mesh.work)
            size = domain.size(mesh.cells * step)
            if built is None or mesh.knots is not None or (mesh.cells != coarse).any():
                built = _build(profile, mesh.lattice(lattices), functional, run, room)
        except TooLarge:
            if size <= domain.size(np.full(len(coarse), 3 * step)):
                raise
            most = _SHRINK * size
            continue
        return *built, mesh
