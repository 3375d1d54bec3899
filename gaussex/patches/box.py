"""A large continuous domain as a grid: nested lattices that are never listed, if they need not be."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gaussex.continuum.mesh import plan_mesh
from gaussex.continuum.nested import first_cells
from gaussex.continuum.profile import FieldProfile
from gaussex.domains.box import BoxRegion
from gaussex.domains.sites import Sites
from gaussex.inputs.arrays import GOLDEN
from gaussex.inputs.machine import memory
from gaussex.inputs.types import Array
from gaussex.patches.grid import Cells, GridGeometry, decorrelation
from gaussex.problems.gaussian import ContinuousGaussian
from gaussex.problems.marginals import Marginals
from gaussex.solvers.extrapolation import Extrapolation, exponents

_MOST_LISTED = 3e7  # cells at which a varying mean, sd or level is tabulated
_AT_ONCE = 2**20  # of them
_AUDITED = 64  # coarse cells on each axis of the corner that the audit sees
_AUDIT_SHARE = 0.15  # of rtol, for what the kernel could hide between the nodes
_COARSE_RESIDUE = 0.01  # see `Extrapolation`: with no edge or trend to speak of, far less is left
_THINNEST = 1.5  # the coarseness of the rows with weight, which no excursion can then slip between
# In 1 to 3 dimensions, the cells on each axis beside those for whole draws.
_ROUGH_CELLS, _SMOOTH_CELLS = (0.8, 0.54, 0.3), (1.0, 1.05, 1.25)
_ERRATIC = 2.0  # extrapolation multiplies an error that follows no power law by about this


class BoxLattices(NamedTuple):
    geometry: GridGeometry
    marginals: Marginals
    extrapolation: Extrapolation


def _audited(
    profile: FieldProfile, cells: Array, lattices: int, rtol: float
) -> tuple[Array, float]:
    """Coarse cells that resolve the kernel, and what it could still hide. Any corner shows that."""
    domain, field = profile.domain, profile.field
    if field.kernel.one_scale:
        return cells, 0.0
    assert isinstance(domain, BoxRegion)
    few, sides = np.minimum(cells, _AUDITED).astype(int), domain.upper - domain.lower
    sides[sides > 0] *= few / cells
    corner = ContinuousGaussian(field.kernel, BoxRegion(0 * sides, sides), 0.0, 1.0, standard=True)
    event = replace(
        profile.event, gaussian=corner, level=profile.event.signs[0] * profile.marginals.level
    )
    most = corner.domain.size(few * 2 ** (lattices - 1)) * 64 ** len(few)
    mesh = plan_mesh(FieldProfile(event), few, lattices, _AUDIT_SHARE * rtol, most, uneven=False)
    return np.ceil(cells * (mesh.cells / few)), mesh.unseen(None)


def _listed(profile: FieldProfile, shape: Array, basis: Array, shift: float) -> Marginals:
    """At the nodes, each moved by a fraction of a cell on every axis."""
    assert isinstance(profile.domain, BoxRegion)
    domain, event, parts = profile.domain, profile.event, []
    for first in range(0, shape.prod(), _AT_ONCE):
        cells = np.unravel_index(np.arange(first, min(first + _AT_ONCE, shape.prod())), shape)
        sites = Sites(
            np.minimum(domain.lower + (np.column_stack(cells) + shift) @ basis, domain.upper)
        )
        parts.append([event.level_on(sites), *profile.field.marginals(sites)])
    return Marginals(event.law, event.signs, *map(np.concatenate, zip(*parts)))


def _hidden(
    profile: FieldProfile, nodes: Marginals, shape: Array, basis: Array, coarseness: float
) -> float:
    """The relative error from a level that changes too fast for the lattice, seen between the nodes."""

    def heights(marginals: Marginals) -> Array:
        return np.maximum(marginals.log_points - nodes.log_marginal, -50).reshape(shape)

    at_nodes, between = heights(nodes), heights(_listed(profile, shape, basis, GOLDEN))
    straight, steps = at_nodes, np.zeros(shape)
    for axis, size in enumerate(shape):
        ahead = np.minimum(np.arange(1, size + 1), size - 1)
        steps += np.abs(at_nodes.take(ahead, axis) - at_nodes)
        straight = straight + GOLDEN * (straight.take(ahead, axis) - straight)
    weights = np.exp(np.minimum(np.maximum(at_nodes, between), 50))
    # A trend matters once it rivals the field's own change over a step of the coarsest lattice.
    trend = (steps / coarseness ** (1 if profile.rough else 0)) ** 2
    faults = _ERRATIC * np.abs(between - straight) + trend * profile.rough
    peak = math.expm1(min(max(profile.marginals.log_marginal - nodes.log_marginal, 0), 50))
    return float(
        ((weights * faults).sum() + peak / coarseness ** (2 * len(shape))) / np.exp(at_nodes).sum()
    )


def wanted_cells(profile: FieldProfile, rtol: float) -> Array:
    """The finest cells that should leave about half of rtol to the random error."""
    factors = _ROUGH_CELLS if profile.rough else _SMOOTH_CELLS
    return first_cells(profile, rtol, peaks=False) * factors[profile.domain.own_dimension - 1]


def box_lattices(profile: FieldProfile, wanted: Array, rtol: float) -> BoxLattices | None:
    """With about the wanted cells in the finest, unless a varying level would need too many."""
    domain, powers = profile.domain, exponents(profile.smoothness, False)
    assert isinstance(domain, BoxRegion)
    lattices, step = len(powers) + 1, 2 ** len(powers)
    coarse, unseen = _audited(profile, np.maximum(np.ceil(wanted / step), 2), lattices, rtol)
    cells = coarse * step
    if (
        domain.size(cells) > (1e300 if profile.homogeneous else min(_MOST_LISTED, memory() / 200))
        or cells.max() > 1e15
    ):
        return None
    shape, spacing = cells.astype(int) + 1, domain.extent / cells
    basis, coarseness = domain.tangents(domain.lower) * spacing[:, None], profile.coarseness(cells)
    if profile.homogeneous:
        marginals = profile.event.marginals(Sites(domain.lower[None]))
    else:
        marginals = _listed(profile, shape, basis, 0)
        unseen += _hidden(profile, marginals, shape, basis, coarseness)
    thinning = max(
        k for k in (1, 2, 4) if k == 1 or coarseness * k ** min(profile.smoothness, 1) <= _THINNEST
    )
    # A smooth field's lattices differ little, and a shifted one would miss the boundary.
    grid = Cells(profile.field.kernel, shape, basis, None, lattices, profile.rough, thinning)
    stride = np.ones(len(shape), int)
    if not grid.kernel.one_scale:  # an echo is as wide as the central peak
        stride = np.maximum(
            decorrelation(grid.correlation, shape, profile.marginals.sharpness, 1.0), 1
        ).astype(int)
    sizes = [int(domain.size(cells / 2**k)) for k in reversed(range(lattices))]
    extrapolation = Extrapolation(
        float(spacing.max()), sizes, powers, profile.smoothness, len(shape),
        profile.marginals.log_marginal, coarseness, lambda _: unseen, _COARSE_RESIDUE,
    )  # fmt: skip
    return BoxLattices(GridGeometry(grid, stride), marginals, extrapolation)
