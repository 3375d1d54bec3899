"""The patch estimator's loop: one tilt at a time, with a row of neighbouring points in the lanes.

Along the line of a tilt at the centre, the field is Z + r δ. Each point has y = 1 at its limit,
and the smooth weight h = max(y, 0)⁴. Most of a patch cannot reach y > 0, so whole groups of rows
are passed over on their extremes alone.
"""

from typing import NamedTuple

import numpy as np

from gaussex.core.jit import inner, jit
from gaussex.core.lanes import (
    WIDTH,
    Lanes,
    any_of,
    full,
    join,
    lanewise,
    largest,
    load,
    maximum,
    minimum,
    prefetch,
    store,
    summed,
    where,
)
from gaussex.core.line import height
from gaussex.core.special import exp, log, log_quantile, log_tail
from gaussex.inputs.types import Array

_COMPARED = 5  # one tilt in so many is weighed for the inner radius too: the change is small
_AHEAD = 3  # groups, whose rows are asked for before they are needed
_NEVER = 1e15  # its fourth power is never taken, and its square is still a float32


class Draws(NamedTuple):
    """Fields, cut into groups of rows, and where on them each of a tile's T tilts is centred."""

    values: Array  # (fields, groups, rows in a group, WIDTH)
    extremes: Array  # (fields, groups, 2): the largest value, and minus the least
    index: Array  # a stencil's group g is index[centre + its offset]
    centres: Array  # (T,)
    fields: Array  # (T,), counted within the tile
    signs: Array  # (T,): a field's negative is a draw too
    per_tile: int  # fields


class Stencil(NamedTuple):
    """The points of a patch, as V rows of `WIDTH` in G groups. Row 0 holds the centre."""

    r: Array  # (V, WIDTH): correlations with the centre
    distance: Array  # (V, WIDTH)
    rows: Array  # (V, 4): its place in its group, its first class, its offsets among the limits
    groups: (
        Array  # (G + 1, 3): its first row, the end of those with weight, its offset in the index
    )
    rises: Array  # (G, 2): its largest r, and its largest -r
    lane: int  # of the centre


class Limits(NamedTuple):
    """A row of points has the limits ``values[side, a : a + WIDTH] + walls[b]``."""

    values: Array  # infinite off the domain
    walls: Array  # or else this is, where the other axes leave a box


class Classes(NamedTuple):
    """The shifted copies of each lattice, as a tree whose leaves are the lanes of the rows."""

    parents: Array  # leaves first, then the lattices' classes from the coarsest on
    starts: Array  # (lattices + 1,): where each lattice's classes begin
    averaged: bool  # whether to use all of a lattice's shifts, or the one that the domain has


class Picks(NamedTuple):
    """For each tilt."""

    places: Array  # (tilts, 2): the centre's a and b among the limits
    sides: Array
    leaves: Array  # the class of the domain's own lattices
    gains: Array
    log_v: Array  # of the uniform that draws the centre's value


class Scales(NamedTuple):
    reach: float  # how far below its limit a point has weight
    least: float  # of all the limits
    log_least: float  # its tail, which is the unit of the weights
    headroom: float  # a lattice that misses the centre is tilted at most so far beyond its limit
    inner: float  # the two radii
    outer: float


@lanewise
def _half_of(a: Lanes, b: Lanes, odd: Lanes) -> Lanes:
    even = a.take(range(0, 2 * WIDTH, 2), b)
    return where(even.like(odd) > 0, a.take(range(1, 2 * WIDTH, 2), b), even)


@jit
def split_parts(pairs: Array, rows: Array, values_out: Array) -> None:
    """The real and imaginary parts of tori (tiles, 2 cells), with the rows in the order given."""
    for tile in range(len(pairs)):
        for k in range(len(rows)):
            at = tile * pairs.shape[1] + 2 * WIDTH * rows[k]
            a, b = load(pairs, at), load(pairs, at + WIDTH)
            for part in range(2):
                store(values_out, ((2 * tile + part) * len(rows) + k) * WIDTH, _half_of(a, b, part))


@jit
def find_extremes(values: Array, extremes_out: Array) -> None:
    fields, groups, rows, _ = values.shape
    for field in range(fields):
        for group in range(groups):
            at = (field * groups + group) * rows * WIDTH
            most = least = load(values, at)
            for row in range(1, rows):
                x = load(values, at + row * WIDTH)
                most, least = maximum(most, x), minimum(least, x)
            extremes_out[field, group, 0] = largest(most)
            extremes_out[field, group, 1] = largest(-least)


@inner
def _first_crossings(
    lines: Array, kept: Array, rows: Array, low_delta: float, tree: Classes, ends: Array
) -> None:
    """Each class exceeds where δ > ends[0] or δ < ends[1]."""
    size, like = ends.shape[1], load(lines, 0)
    for at in range(0, size, WIDTH):
        store(ends, at, full(like, _NEVER))
        store(ends, size + at, full(like, -_NEVER))
    falls = False
    for k in range(len(kept)):
        y, slope = load(lines, 2 * k * WIDTH), load(lines, (2 * k + 1) * WIDTH)
        at = rows[kept[k], 1]
        crossing = where(slope > 0, (1 - y) / maximum(slope, 1e-12), _NEVER)
        store(ends, at, minimum(load(ends, at), crossing))
        if any_of(where(slope > 0, 0, y + slope * low_delta) > 1):
            crossing = where(slope > 0, -_NEVER, (1 - y) / minimum(slope, -1e-12))
            store(ends, size + at, maximum(load(ends, size + at), crossing))
            falls = True
    for k in range(len(tree.parents)):
        ends[0, tree.parents[k]] = min(ends[0, tree.parents[k]], ends[0, k])
    for k in range(len(tree.parents) * falls):
        ends[1, tree.parents[k]] = max(ends[1, tree.parents[k]], ends[1, k])


@inner
def _mixture_quantile(tails: Array, v: float) -> tuple[float, float]:
    """The p with Σ min(p, tails) = v Σ tails, and the mean tail. Newton's steps are exact here."""
    total = 0.0
    for tail in tails:
        total += tail
    p, above = v * total / len(tails), len(tails)
    for _ in range(len(tails) - 1):
        below, count = 0.0, 0
        for tail in tails:
            below += tail * (tail < p)
            count += tail >= p
        if count == above or count == 0:
            break
        p, above = (v * total - below) / count, count
    return p, total / len(tails)


@inner
def _weigh(
    lines: Array, count: int, ends: Array, tree: Classes, leaf: int, own: float, limit: float,
    log_v: float, scales: Scales, work: Array, weights_out: Array,
) -> None:  # fmt: skip
    """For each lattice: the chance that the line reaches the event, times the centre's share."""
    lattices, size, like = len(weights_out), ends.shape[1], load(lines, 0)
    first, used = tree.starts[0], tree.starts[-1] - tree.starts[0]
    if not tree.averaged:
        first, used = 0, lattices
        for lattice in range(lattices):  # into the first leaves, which have served
            leaf = tree.parents[leaf]
            ends[0, lattice], ends[1, lattice] = ends[0, leaf], ends[1, leaf]
    tails, solved, masses = work[0], work[1], work[2]
    lowest, highest = limit - scales.reach - own, limit + scales.headroom - own
    for at in range(0, used, WIDTH):
        start = maximum(minimum(load(ends, first + at), highest), lowest)
        start = where(load(ends, size + first + at) > lowest, lowest, start)
        store(tails, at, exp(log_tail(start + own) - scales.log_least))
    v = np.exp(log_v)
    for lattice in range(lattices):
        a = tree.starts[lattice] - first if tree.averaged else lattice
        b = tree.starts[lattice + 1] - first if tree.averaged else lattice + 1
        solved[lattice], masses[lattice] = _mixture_quantile(tails[a:b], v)
    store(work, 3 * size, log_quantile(log(load(solved, 0)) + scales.log_least) - own)
    for lattice in range(lattices):
        a = tree.starts[lattice] - first if tree.averaged else lattice
        b = tree.starts[lattice + 1] - first if tree.averaged else lattice + 1
        delta, drawn, exceeding = work[3, lattice], 0, 0
        for k in range(a, b):
            high, low = ends[0, first + k], ends[1, first + k]
            sure = (high <= highest) & (low <= lowest)
            drawn += tails[k] >= solved[lattice]
            exceeding += (tails[k] >= solved[lattice]) & (sure | (delta > high) | (delta < low))
        total = full(like, 0)
        for k in range(count):
            y = load(lines, 2 * k * WIDTH) + load(lines, (2 * k + 1) * WIDTH) * delta
            total += height(y)
        share = min(max((delta - lowest) / scales.reach, 0) ** 4 / (summed(total) + 1e-20), 1)
        weights_out[lattice] = masses[lattice] * share * exceeding / max(drawn, 1)


@inner
def _collect(
    draws: Draws, stencil: Stencil, limits: Limits, scales: Scales, tilt: int, field: int,
    table: int, wall: int, other: int, low: float, high: float, near: Array, lines: Array, kept: Array,
    counts: Array,
) -> None:  # fmt: skip
    """On the tilt's side or the other, and for δ from low to high, add to two lists of rows:
    those that can have weight, and those that can exceed."""
    values, real, centre = draws.values, draws.values.dtype.type, draws.centres[tilt]
    flip, edge = int((draws.signs[tilt] < 0) != other), real(scales.least - scales.reach)
    up, down, found = max(high, real(0)), max(-low, real(0)), 0
    for g in range(len(near)):
        top = draws.extremes[field, draws.index[centre + stencil.groups[g, 2]], flip]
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
        group = field * values.shape[1] + draws.index[centre + stencil.groups[g, 2]]
        for row in range(first, stencil.groups[g + 1, 0] if ahead % 2 else stencil.groups[g, 1]):
            prefetch(values, (group * values.shape[2] + stencil.rows[row, 0]) * WIDTH)
            prefetch(stencil.r, row * WIDTH)
            prefetch(stencil.distance, row * WIDTH)
        entry = near[k]
        g = entry // 2
        group = field * values.shape[1] + draws.index[centre + stencil.groups[g, 2]]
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
                load(stencil.distance, row * WIDTH) > scales.outer, -_NEVER, maximum(y, -_NEVER)
            )
            store(lines, 2 * weighing * WIDTH, join(y, slope))
            store(lines, second + 2 * exceeding * WIDTH, join(y, slope))
            kept[0, weighing] = kept[1, exceeding] = row
            weighing += (row < last_weighed) & any_of(peak > 0)
            exceeding += any_of(peak > 1)
    counts[0], counts[1] = weighing, exceeding


@inner
def _cut(lines: Array, kept: Array, distance: Array, radius: float) -> None:
    for k in range(len(kept)):
        beyond = load(distance, kept[k] * WIDTH) > radius
        store(lines, 2 * k * WIDTH, where(beyond, -_NEVER, load(lines, 2 * k * WIDTH)))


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
        field, place, side = (
            tile * draws.per_tile + draws.fields[k],
            picks.places[tilt, 0],
            picks.sides[tilt],
        )
        group = draws.index[draws.centres[k] + stencil.groups[0, 2]]
        own = values[field, group, stencil.rows[0, 0], stencil.lane] * draws.signs[k]
        limit, log_v = limits.values[side, place], picks.log_v[tilt]
        # No lattice's δ can lie outside these.
        low = real(limit - scales.reach - own)
        high = real(np.sqrt((limit + scales.headroom) ** 2 - 2 * log_v) - own)
        counts[:] = 0
        for other in range(sides):
            table = (side ^ other) * limits.values.shape[1] + place
            wall = picks.places[tilt, 1]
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
            _first_crossings(lines[1], kept[1, : counts[1]], stencil.rows, low, tree, ends)
            _weigh(
                lines[0],
                counts[0],
                ends,
                tree,
                picks.leaves[tilt],
                own,
                limit,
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
