"""The patch estimator's loop: one tilt at a time, with a row of neighbouring points in the lanes.

Along the line of a tilt at the centre, the field is Z + r δ. Each point has y = 1 at its limit,
and the smooth weight h = max(y, 0)⁴. Most of a patch cannot reach y > 0, so whole groups of rows
are passed over on their extremes alone.
"""

import numpy as np

from gaussex.core.jit import inner, jit
from gaussex.core.lanes import (
    WIDTH,
    any_of,
    full,
    join,
    largest,
    load,
    maximum,
    minimum,
    prefetch,
    store,
    where,
)
from gaussex.core.patch_layout import Classes, Draws, Limits, Picks, Scales, Stencil
from gaussex.core.patch_weight import NEVER, first_crossings, weigh
from gaussex.inputs.types import Array

_COMPARED = 7  # one tilt in so many is weighed for the inner radius too: the change is small
# A large patch's nearest groups show early how far its tilt must go, which spares most rows. Coarse
# lattices then get so many headrooms more: with fewer, their weights would be noisy.
_SCOUTED, _LATE = 25, 2.2
_AHEAD = 3  # groups, whose rows are asked for before they are needed


@inner
def _collect(
    draws: Draws, stencil: Stencil, limits: Limits, scales: Scales, tilt: int, field: int,
    table: int, wall: int, other: int, low: float, high: float, near: Array,
    lines: Array, kept: Array, counts: Array,
) -> None:  # fmt: skip
    """List the rows that can have weight, and those that can exceed, for δ from low to high.

    It adds to the lists, for the tilt's side or for the other.
    """
    values, real, centre = draws.values, draws.values.dtype.type, draws.centres[tilt]
    flip, edge = int((draws.signs[tilt] < 0) != other), real(scales.least - scales.reach)
    up, down, found = max(high, real(0)), max(-low, real(0)), 0
    for g in range(len(near)):
        top = draws.extremes[field, draws.lookup[centre + stencil.groups[g, 2]], flip]
        top += stencil.rises[g, other] * up + stencil.rises[g, 1 - other] * down
        near[found] = 2 * g + (top > real(scales.least))
        found += top > edge
    scale, second = real(1 / scales.reach), lines[0].size
    of_value, of_r = scale * real(1 - 2 * flip), scale * real(1 - 2 * other)
    weighing, exceeding = counts[0], counts[1]
    for k in range(found):
        # The rows are scattered in memory, and waiting for them is most of the work.
        ahead = near[min(k + _AHEAD, found - 1)]
        g, first = ahead // 2, stencil.groups[ahead // 2, 0]
        group = field * values.shape[1] + draws.lookup[centre + stencil.groups[g, 2]]
        for row in range(first, stencil.groups[g + 1, 0] if ahead % 2 else stencil.groups[g, 1]):
            prefetch(values, (group * values.shape[2] + stencil.rows[row, 0]) * WIDTH)
            prefetch(stencil.r, row * WIDTH)
            prefetch(stencil.distance, row * WIDTH)
        entry = near[k]
        g = entry // 2
        group = field * values.shape[1] + draws.lookup[centre + stencil.groups[g, 2]]
        last_weighed = stencil.groups[g, 1]
        for row in range(
            stencil.groups[g, 0], stencil.groups[g + 1, 0] if entry % 2 else last_weighed
        ):
            if limits.walls[wall + stencil.rows[row, 3]]:
                continue
            y = load(values, (group * values.shape[2] + stencil.rows[row, 0]) * WIDTH) * of_value
            y += 1 - load(limits.values, table + stencil.rows[row, 2]) * scale
            slope = load(stencil.r, row * WIDTH) * of_r
            peak = y + maximum(slope * high, slope * low)
            y = where(
                load(stencil.distance, row * WIDTH) > scales.outer, -NEVER, maximum(y, -NEVER)
            )
            store(lines, 2 * weighing * WIDTH, join(y, slope))
            store(lines, second + 2 * exceeding * WIDTH, join(y, slope))
            kept[0, weighing] = kept[1, exceeding] = row
            weighing += (row < last_weighed) & any_of(peak > 0)
            exceeding += any_of(peak > 1)
    counts[0], counts[1] = weighing, exceeding


@inner
def _scout(
    draws: Draws,
    stencil: Stencil,
    limits: Limits,
    tilt: int,
    field: int,
    table: int,
    wall: int,
    delta: float,
) -> float:
    """A δ by which the finest lattice exceeds: the first crossing in the most promising group."""
    best, most, centre, sign = 0, -NEVER, draws.centres[tilt], draws.signs[tilt]
    for g in range(_SCOUTED):
        top = draws.extremes[field, draws.lookup[centre + stencil.groups[g, 2]], int(sign < 0)]
        top += stencil.rises[g, 0] * delta
        if top > most and not limits.walls[wall + stencil.rows[stencil.groups[g, 0], 3]]:
            best, most = g, top
    group = field * draws.values.shape[1] + draws.lookup[centre + stencil.groups[best, 2]]
    first = full(load(stencil.r, 0), NEVER)
    for row in range(stencil.groups[best, 0], stencil.groups[best + 1, 0]):
        value = load(draws.values, (group * draws.values.shape[2] + stencil.rows[row, 0]) * WIDTH)
        room = load(limits.values, table + stencil.rows[row, 2]) - value * sign
        room += limits.walls[wall + stencil.rows[row, 3]]
        first = minimum(first, room / maximum(load(stencil.r, row * WIDTH), 1e-12))
    return -largest(-first)


@inner
def _cut(lines: Array, kept: Array, distance: Array, radius: float) -> None:
    for k in range(len(kept)):
        beyond = load(distance, kept[k] * WIDTH) > radius
        store(lines, 2 * k * WIDTH, where(beyond, -NEVER, load(lines, 2 * k * WIDTH)))


@jit
def patch_weights(
    draws: Draws, stencil: Stencil, limits: Limits, tree: Classes, picks: Picks, scales: Scales,
    weights_out: Array,
) -> None:  # fmt: skip
    """Add each tilt's weights to weights_out (2, lattices, tiles * WIDTH): outer radius, and inner.

    Tilt k of a tile goes to draw k % WIDTH.
    """
    values, real = draws.values, draws.values.dtype.type
    sides, lattices, per_tile = len(limits.values), weights_out.shape[1], len(draws.centres)
    size, most = (len(tree.parents) // WIDTH + 2) * WIDTH, sides * len(stencil.r)
    lines = np.empty((2, most, 2, WIDTH), values.dtype)  # in each list: y at δ = 0, and its slope
    kept, counts = np.empty((2, most), np.int64), np.empty(2, np.int64)
    ends, work = np.empty((2, size), values.dtype), np.ones((4, size), values.dtype)
    weights, near = np.empty((2, lattices)), np.empty(len(stencil.rises), np.int64)
    for tilt in range(len(picks.places)):
        tile, k = tilt // per_tile, tilt % per_tile
        field = tile * draws.per_tile + draws.fields[k]
        place = picks.places[tilt, 0]
        side = picks.sides[tilt]
        group = draws.lookup[draws.centres[k] + stencil.groups[0, 2]]
        own = values[field, group, stencil.rows[0, 0], stencil.lane] * draws.signs[k]
        limit, log_v = limits.values[side, place], picks.log_v[tilt]
        # No lattice's δ can lie outside these.
        low = real(limit - scales.reach - own)
        cap, wall = limit + scales.headroom - own, picks.places[tilt, 1]
        if len(near) > _SCOUTED and lattices > 1:
            early = _scout(
                draws,
                stencil,
                limits,
                k,
                field,
                side * limits.values.shape[1] + place,
                wall,
                (low + cap) / 2,
            )
            cap = min(cap, max(early, low) + _LATE * scales.headroom)
        high = real(np.sqrt((own + cap) ** 2 - 2 * log_v) - own)
        counts[:] = 0
        for other in range(sides):
            table = (side ^ other) * limits.values.shape[1] + place
            _collect(
                draws,
                stencil,
                limits,
                scales,
                k,
                field,
                table,
                wall,
                other,
                low,
                high,
                near,
                lines,
                kept,
                counts,
            )
        compared = k % _COMPARED == 0
        for radius in range(1 + compared):
            for which in range(2 * radius):
                _cut(lines[which], kept[which, : counts[which]], stencil.distance, scales.inner)
            first_crossings(lines[1], kept[1, : counts[1]], stencil.rows, low, tree, ends)
            weigh(
                lines[0],
                counts[0],
                ends,
                tree,
                picks.leaves[tilt],
                own,
                low,
                cap,
                log_v,
                scales,
                work,
                weights[radius],
            )
        for lattice in range(lattices):
            outer, gain, slot = weights[0, lattice], picks.gains[tilt], tile * WIDTH + k % WIDTH
            change = weights[1, lattice] - outer if compared else 0.0
            weights_out[0, lattice, slot] += gain * outer
            weights_out[1, lattice, slot] += gain * (outer + _COMPARED * change)
