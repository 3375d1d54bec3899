"""The line estimator's loop: many tilts on each draw, with one draw in each lane.

A tile (M, WIDTH) holds `WIDTH` draws. They and their negatives share each tilt's point i, so
every pass over the points is one load and a few multiply-adds, with no reduction across lanes.
Along the line of a tilt the draw is W + R_i δ.
"""

from typing import Any

import numpy as np

from gaussex.core.jit import inner, jit
from gaussex.core.lanes import (
    WIDTH,
    Lanes,
    fold,
    full,
    join,
    lanewise,
    load,
    maximum,
    minimum,
    store,
    where,
)
from gaussex.core.random import to_uniform
from gaussex.core.screening import by_depth, gather, rooms, screen, span_of, take, window
from gaussex.core.special import exp, log, log_quantile, log_tail
from gaussex.inputs.types import Array

_NEVER = 1e30
# A lattice without the tilt's point may first exceed far beyond that point's limit. The screen
# holds until the tail has fallen by so much in its log, where no weight can show.
OFF_LATTICE = 18.0


@lanewise
def _pair(tile: Any, row: Lanes) -> Lanes:
    """One point's values in the draws and in their negatives."""
    values = load(tile, row * WIDTH)
    return join(values, -values)


@lanewise
def height(y: Lanes) -> Lanes:
    """The smooth weight h = max(y, 0)⁴, where y = 1 at the level."""
    square = maximum(y, 0) * maximum(y, 0)
    return square * square


@lanewise
def _strata(words: Lanes, tilt: Lanes) -> Lanes:
    """Digital shifts that spread one uniform evenly over a draw's tilts and signs."""
    shift = (tilt * 2).astype(np.uint32).call("bitreverse")
    return join(words ^ shift, words ^ shift ^ 2**31)


@inner
def _first_crossing(
    tile: Array, rows: Array, column: Array, limits: Array, depth: Array,
    lattice: int, sign: float, direction: float, cut: float, work: Array,
) -> tuple[Any, int]:  # fmt: skip
    """The least δ at which sign W_j + direction R_ij δ passes its limit, and how many j rise."""
    real = tile.dtype.type
    a, b, count, rising = work[0], work[1], len(rows), 0
    for j in range(count):
        slope = real(direction) * column[j]
        rises = slope >= real(cut)
        used = rises & (depth[j] <= lattice)
        inverse = real(1) / max(slope, real(1e-12))
        a[j] = limits[j] * inverse if used else real(_NEVER)
        b[j] = real(sign) * inverse if used else real(0)
        rising += rises
    even = odd = full(_pair(tile, 0), _NEVER)
    if rising:
        for j in range(1, count, 2):
            even = minimum(even, a[j - 1] - _pair(tile, rows[j - 1]) * b[j - 1])
            odd = minimum(odd, a[j] - _pair(tile, rows[j]) * b[j])
        even = minimum(even, a[count - 1] - _pair(tile, rows[count - 1]) * b[count - 1])
    return minimum(even, odd), rising


@jit
def line_weights(
    tiles: Array, picks: Array, gains: Array, table: Array, table_rows: Array, stencil: Any,
    screened: bool, terms: Array, signs: Array, depth: Array, words: Array, scales: Array,
    log_ratios: Array, weights_out: Array, tilts_out: Array,
) -> None:  # fmt: skip
    """Add the weight of each tilt, gain Ψ(t) g_i 1{event}, to its draw's entry of weights_out.

    tiles (G, M, WIDTH) are the draws. picks (G, K) are the tilts, as side * M + i, with their
    gains (G, K). R_i is ``table[table_rows[g, k]]``, unless a stencil gives it in a window.
    If screened, as it must be with a stencil, a tilt passes over only the points that can matter.
    terms (sides, 3 or 5, M) hold the limits; the slope and intercept of y in the value; and, if
    there are five, those of the overshoot. A point is on the lattices from its depth up.
    Per draw, words give the uniform for x, the draw has sd 1/scale, and log_ratios add to log Ψ.
    weights_out is (1 or 2, lattices, G * WIDTH), the second part being weight times overshoot.
    tilts_out (G, K, lattices, 2, 2 * WIDTH), unless empty, receives each weight and δ.
    """
    groups, size, _ = tiles.shape
    sides, lattices, n = len(signs), weights_out.shape[1], groups * WIDTH
    work = np.empty((2, size), tiles.dtype)
    rows, ends = np.empty(size, np.uint32), np.zeros(lattices + 1, np.int64)
    near_terms, near_depth, count = terms, depth, size
    if screened or lattices > 1:
        near_terms, near_depth = np.empty_like(terms), np.empty_like(depth)
    if not screened:
        by_depth(depth, rows, ends)
        gather(rows[: size * (lattices > 1)], terms, depth, near_terms, near_depth)
    near_column, room = np.empty(size, tiles.dtype), np.empty(size, tiles.dtype)
    hot, hot_count, inside = np.empty_like(rows), 0, np.full(size, -1, np.int32)
    edges = np.empty_like(room)  # below which a point has no weight on either side
    for j in range(size * screened):
        edges[j] = min(
            -terms[0, 2, j] / abs(terms[0, 1, j]), -terms[-1, 2, j] / abs(terms[-1, 1, j])
        )
    for g in range(groups):
        tile, at = tiles[g], g * WIDTH
        scale = join(load(scales, at), load(scales, at))
        log_ratio = join(load(log_ratios, at), load(log_ratios, at))
        if screened:
            hot_count = rooms(tile, edges, room, hot)
        for k in range(picks.shape[1]):
            own_side, i = picks[g, k] // size, picks[g, k] % size
            own_sign = signs[own_side]
            own = _pair(tile, i) * own_sign
            slope, intercept = terms[own_side, 1, i] * own_sign, terms[own_side, 2, i]
            x0 = full(own, -intercept / slope)
            log_v = log(to_uniform(_strata(load(words, at), k), own))
            column = near_column
            if screened:
                log_least = log_v - (OFF_LATTICE if depth[i] else 0.0)
                span = span_of(own, x0, terms[own_side, 0, i], log_least, scale)
                if stencil is not None:
                    count = window(stencil, i, span, room, hot[:hot_count], inside, rows, column)
                else:
                    count = screen(table[table_rows[g, k]], span, room, rows, column)
                gather(rows[:count], terms, depth, near_terms, near_depth)
            elif lattices > 1:
                take(table[table_rows[g, k]], rows, column)
            else:
                column = table[table_rows[g, k]]
            # On the line, the event is {x > high} or {x < low}. Each lattice adds its new points.
            up = down = full(own, _NEVER)
            for lattice in range(lattices):
                new = slice(0, count) if screened else slice(ends[lattice], ends[lattice + 1])
                for side in range(sides):
                    sign, limits = signs[side], near_terms[side, 0, new]
                    crossing, rising = _first_crossing(
                        tile, rows[new], column[new], limits, near_depth[new], lattice,
                        sign, sign * own_sign, 0.0, work,
                    )  # fmt: skip
                    up = minimum(up, crossing)
                    if rising < len(limits):
                        crossing, rising = _first_crossing(
                            tile, rows[new], column[new], limits, near_depth[new], lattice,
                            sign, -sign * own_sign, 1e-30, work,
                        )  # fmt: skip
                        down = minimum(down, crossing)
                high, low = minimum(own + up, 1e6), own - down
                t = where(low > x0, x0, maximum(high, x0))
                log_mass = log_tail(t * scale)
                x = maximum(log_quantile(log_mass + log_v) / scale, t)
                delta = (x - own) * own_sign

                total = full(own, 1e-20)
                for side in range(sides):
                    a, b = near_terms[side, 1], near_terms[side, 2]
                    for j in range(count):
                        total += height((_pair(tile, rows[j]) + delta * column[j]) * a[j] + b[j])
                weight = exp(log_mass + log_ratio) * height(x * slope + intercept) / total
                weight = where(x < high, where(x < low, weight, 0), weight) * gains[g, k]

                slot = lattice * n + at
                store(weights_out, slot, load(weights_out, slot) + fold(weight))
                if len(weights_out) == 2:
                    top = full(own, 0)
                    for side in range(sides):
                        a, b = near_terms[side, 3], near_terms[side, 4]
                        for j in range(count):
                            if near_depth[j] <= lattice:
                                value = _pair(tile, rows[j]) + delta * column[j]
                                top = maximum(top, value * a[j] + b[j])
                    slot += lattices * n
                    store(weights_out, slot, load(weights_out, slot) + fold(weight * top))
                if tilts_out.size:
                    slot = ((g * picks.shape[1] + k) * lattices + lattice) * 4 * WIDTH
                    store(tilts_out, slot, join(weight, delta))


@jit
def first_exceeded(tiles: Array, bounds: Array, depth: Array, lattices_out: Array) -> None:
    """Find the first lattice on which each draw, and then its negative, leaves its bounds.

    bounds (2, M) are the lower and the upper ones. lattices_out is (G, 2 * WIDTH), and gets a huge
    number for a draw that stays within them.
    """
    for g in range(len(tiles)):
        tile = tiles[g]
        first = full(_pair(tile, 0), _NEVER)
        for j in range(len(depth)):
            values = _pair(tile, j)
            leaves = (values < bounds[0, j]) | (values > bounds[1, j])
            first = where(leaves, minimum(first, depth[j]), first)
        store(lattices_out, g * 2 * WIDTH, first)
