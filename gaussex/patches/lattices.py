"""A large continuous domain as nested grids, which are listed only if they must be."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gaussex.continuum.extrapolation import Extrapolation, cancelling, exponents
from gaussex.continuum.mesh import MeshLimits, plan_mesh
from gaussex.continuum.nested import first_cells
from gaussex.continuum.profile import FieldProfile
from gaussex.core import costs
from gaussex.domains.box import BoxRegion
from gaussex.domains.finite import LONGEST_AXIS
from gaussex.domains.region import Region
from gaussex.domains.sites import Sites
from gaussex.inputs.arrays import GOLDEN
from gaussex.inputs.machine import memory
from gaussex.inputs.types import Array
from gaussex.patches.grid import Cells, GridGeometry, decorrelation
from gaussex.problems.gaussian import ContinuousGaussian
from gaussex.problems.marginals import Marginals
from gaussex.runner.run import Run

_MOST_LISTED = 3e7  # cells at which a varying mean, sd or level is tabulated
_BYTES_PER_NODE = 200  # for those tables
_MOST_FINER = 64  # times the first cells on each axis, that the audit may ask for
# A lattice cut to a round domain acts as if the edge were worn away by part of a step: a half
# along an axis, and down to a fifth on a slant. So take the middle, with the rest as its error.
_WORN = 0.35
_WORN_ERROR = 0.15
_RAGGED = 0.03  # steps, for the part that follows no power of the spacing
_AT_ONCE = 2**20  # of them
_AUDITED = 64  # coarse cells on each axis of the corner that the audit sees
_AUDIT_SHARE = 0.15  # of rtol, for what the kernel could hide between the nodes
_COARSE_RESIDUE = 0.01  # see `Extrapolation`: with no edge or trend to speak of, far less is left
_THINNEST = 1.5  # the coarseness of the rows with weight, which no excursion can then slip between
# In 1 to 3 dimensions, the cells on each axis beside those for whole draws.
_ROUGH_CELLS, _SMOOTH_CELLS = (0.8, 0.54, 0.3), (1.0, 1.05, 1.25)
_ERRATIC = 2.0  # extrapolation multiplies an error that follows no power law by about this


class Lattices(NamedTuple):
    geometry: GridGeometry
    marginals: Marginals
    extrapolation: Extrapolation


def _audited(
    profile: FieldProfile, box: BoxRegion, cells: Array, lattices: int, run: Run
) -> tuple[Array, float]:
    """Coarse cells that resolve the kernel, and what it could still hide. Any corner shows that."""
    kernel = profile.field.kernel
    if kernel.one_scale:
        return cells, 0.0
    few, sides = np.minimum(cells, _AUDITED).astype(int), box.upper - box.lower
    sides[sides > 0] *= few / cells
    corner = ContinuousGaussian(kernel, BoxRegion(0 * sides, sides), 0.0, 1.0)
    event = replace(
        profile.event, gaussian=corner, level=profile.event.signs[0] * profile.marginals.level
    )
    most = corner.domain.size(few * 2 ** (lattices - 1)) * _MOST_FINER ** len(few)
    limits = MeshLimits(_AUDIT_SHARE * run.rtol, most, run.planning_work)
    mesh = plan_mesh(FieldProfile(event), few, lattices, limits, uneven=False)
    run.budget.charge(mesh.work)
    return np.ceil(cells * (mesh.cells / few)), mesh.unseen(None)


def _nodes(box: BoxRegion, shape: Array, basis: Array, shift: float = 0) -> Iterator[Array]:
    """Some at a time, each moved by a fraction of a cell on every axis."""
    for first in range(0, shape.prod(), _AT_ONCE):
        cells = np.unravel_index(np.arange(first, min(first + _AT_ONCE, shape.prod())), shape)
        yield np.minimum(box.lower + (np.column_stack(cells) + shift) @ basis, box.upper)


def _listed(profile: FieldProfile, nodes: Iterable[Array]) -> Marginals:
    event = profile.event
    parts = [
        [event.level_on(sites), *profile.field.marginals(sites)] for sites in map(Sites, nodes)
    ]
    return Marginals(event.law, event.signs, *map(np.hstack, zip(*parts)))


def _hidden(
    profile: FieldProfile, nodes: Marginals, others: Marginals, shape: Array, coarseness: float
) -> float:
    """The relative error from a level that changes too fast for the lattice.

    The others lie between the nodes, `GOLDEN` of a cell along each axis.
    """
    at_nodes, between = (
        np.clip(each.log_points - nodes.log_marginal, -50, 50).reshape(shape)
        for each in (nodes, others)
    )
    straight, steps = at_nodes, np.zeros(shape)
    for axis, size in enumerate(shape):
        ahead = np.minimum(np.arange(1, size + 1), size - 1)
        steps += np.abs(at_nodes.take(ahead, axis) - at_nodes)
        straight = straight + GOLDEN * (straight.take(ahead, axis) - straight)
    # On a rough field, a trend matters once it rivals the field's own change over a step.
    faults = _ERRATIC * np.abs(between - straight) + profile.rough * (steps / coarseness) ** 2
    total = (np.exp(np.maximum(at_nodes, between)) * faults).sum()
    # The likeliest point may stand on a peak between all of these, and make a cluster of its own.
    peak = math.expm1(min(max(profile.marginals.log_marginal - nodes.log_marginal, 0), 50))
    cluster = (2.5 / coarseness) ** (len(shape) / min(profile.smoothness, 1))
    return float((total + peak * cluster) / np.exp(at_nodes).sum())


def _cut_out(
    region: Region, nodes: Iterable[Array], spacing: float, main: Array
) -> tuple[Array, float]:
    """The nodes in a round or slanted region, and the relative error from their ragged edge."""
    depth = np.concatenate([region.depth(part) for part in nodes])
    # A lattice acts as if the region were worn away by part of a step. What extrapolation leaves
    # of that is given back.
    steps = spacing * float(main @ 2.0 ** np.arange(len(main))[::-1])
    mask = depth >= -_WORN * steps
    rim = np.count_nonzero(np.abs(depth - spacing) < spacing) / (2 * spacing) / max(mask.sum(), 1)
    return mask, float(rim * (_WORN_ERROR * abs(steps) + _RAGGED * spacing))


def bounding_box(profile: FieldProfile) -> BoxRegion | None:
    """Off a box, only a field that is the same everywhere can be continued past the edge."""
    region = profile.domain
    if isinstance(region, BoxRegion):
        return region
    corners = region.corners() if profile.homogeneous else None
    return None if corners is None else BoxRegion(*corners)


def wanted_cells(profile: FieldProfile, box: BoxRegion, rtol: float) -> Array:
    """The finest cells that should leave about half of rtol to the random error."""
    factors = _ROUGH_CELLS if profile.rough else _SMOOTH_CELLS
    cells = first_cells(profile, rtol, peaks=False) * factors[box.own_dimension - 1]
    return cells if box is profile.domain else cells * box.extent / profile.domain.extent


def nested_lattices(
    profile: FieldProfile, box: BoxRegion, wanted: Array, run: Run
) -> Lattices | None:
    """With about the wanted cells in the finest, unless they must be listed and are too many."""
    powers, whole = exponents(profile.smoothness, False), box is profile.domain
    lattices, step = len(powers) + 1, 2 ** len(powers)
    coarse, unseen = _audited(profile, box, np.maximum(np.ceil(wanted / step), 2), lattices, run)
    cells, listed = coarse * step, not (whole and profile.homogeneous)
    if cells.max() > LONGEST_AXIS:
        return None
    if listed:
        each = costs.CUT_CELL if profile.homogeneous else costs.LISTED_CELL
        if box.size(cells) > min(
            _MOST_LISTED, memory() / _BYTES_PER_NODE, run.planning_work / each
        ):
            return None
        run.budget.charge(each * box.size(cells))
    shape, spacing, mask = cells.astype(int) + 1, box.extent / cells, None
    basis = box.tangents(box.lower) * spacing[:, None]
    coarseness = profile.coarseness(cells if whole else profile.domain.extent / spacing.max())
    if profile.homogeneous:
        marginals = profile.event.marginals(Sites(profile.likeliest_point[None]))
    else:
        marginals, between = (_listed(profile, _nodes(box, shape, basis, x)) for x in (0, GOLDEN))
        unseen += _hidden(profile, marginals, between, shape, coarseness)
    if not whole:
        mask, ragged = _cut_out(
            profile.domain,
            _nodes(box, shape, basis),
            spacing.max(),
            cancelling(powers[:-1], lattices),
        )
        unseen += ragged
    thinning = max(
        k for k in (1, 2, 4) if k == 1 or coarseness * k ** min(profile.smoothness, 1) <= _THINNEST
    )
    # A smooth field's lattices differ little, and on a box a shifted one would miss the boundary.
    grid = Cells(
        profile.field.kernel, shape, basis, mask, lattices, profile.rough or not whole, thinning
    )
    stride = np.ones(len(shape), int)
    if not grid.kernel.one_scale:  # an echo is as wide as the central peak
        stride = decorrelation(grid.correlation, shape, profile.marginals.sharpness, 1.0).astype(
            int
        )
    geometry = GridGeometry(grid, stride)
    sizes = [
        int(box.size(cells / 2**k) * (geometry.size / box.size(cells)))
        for k in reversed(range(lattices))
    ]
    extrapolation = Extrapolation(
        float(spacing.max()), sizes, powers, profile.smoothness, len(shape),
        profile.marginals.log_marginal, coarseness, lambda _: unseen, _COARSE_RESIDUE,
    )  # fmt: skip
    return Lattices(geometry, marginals, extrapolation)
