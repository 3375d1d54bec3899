"""The line estimator's loop: many tilts on each draw, with one draw in each lane.

A tile (M, WIDTH) holds `WIDTH` draws. They and their negatives share each tilt's point i, so
every pass over the points is one load and a few multiply-adds, with no reduction across lanes.
Along the line of a tilt the draw is W + R_i δ.
"""

from typing import Any

import numpy as np

from gaussex.arrays import Array
from gaussex.core.jit import inner, jit
from gaussex.core.lanes import (
    WIDTH,
    Lanes,
    any_of,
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
from gaussex.core.special import exp, log, log_quantile, log_tail

_NEVER = 1e30


@lanewise
def _pair(tile: Any, row: Lanes) -> Lanes:
    """One point's values in the draws and in their negatives."""
    values = load(tile, row * WIDTH)
    return join(values, -values)


@lanewise
def _height(y: Lanes) -> Lanes:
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
    tile: Array, rows: Array, column: Array, count: int, limits: Array, depth: Array,
    lattice: int, sign: float, direction: float, cut: float, work: Array,
) -> tuple[Any, int]:  # fmt: skip
    """The least δ at which sign W_j + direction R_ij δ passes its limit, and how many j rise."""
    real = tile.dtype.type
    a, b, rising = work[0], work[1], 0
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


@inner
def _hot_rows(tile: Array, terms: Array, hot_out: Array) -> int:
    """List the points that have weight in some lane before any tilt."""
    count = 0
    for j in range(len(tile)):
        hot = False
        for side in range(len(terms)):
            hot |= any_of(_pair(tile, j) * terms[side, 1, j] + terms[side, 2, j] > 0)
        hot_out[count] = j
        count += hot
    return count


@inner
def _window(
    stencil: Any, i: int, hot: Array, terms: Array, depth: Array, inside: Array,
    rows_out: Array, column_out: Array, terms_out: Array, depth_out: Array,
) -> int:  # fmt: skip
    """Gather the points near i, then the hot points beyond, which the tilt leaves alone."""
    lookup, cells, offsets, correlations = stencil
    count = 0
    for k in range(len(offsets)):
        j = lookup[cells[i] + offsets[k]]
        if j >= 0:
            rows_out[count], column_out[count], inside[j] = j, correlations[k], i
            count += 1
    for j in hot:
        if inside[j] != i:
            rows_out[count], column_out[count] = j, 0
            count += 1
    for side in range(len(terms)):
        for term in range(terms.shape[1]):
            for k in range(count):
                terms_out[side, term, k] = terms[side, term, rows_out[k]]
    for k in range(count):
        depth_out[k] = depth[rows_out[k]]
    return count


@jit
def line_weights(
    tiles: Array, picks: Array, gains: Array, table: Array, table_rows: Array, stencil: Any,
    terms: Array, signs: Array, depth: Array, words: Array, scales: Array, log_ratios: Array,
    weights_out: Array, tilts_out: Array,
) -> None:  # fmt: skip
    """Add the weight of each tilt, gain Ψ(t) g_i 1{event}, to its draw's entry of weights_out.

    tiles (G, M, WIDTH) are the draws. picks (G, K) are the tilts, as side * M + i, with their
    gains (G, K). R_i is ``table[table_rows[g, k]]``, unless a stencil gives it in a window.
    terms (sides, 3 or 5, M) hold the limits; the slope and intercept of y in the value; and, if
    there are five, those of the overshoot. A point is on the lattices from its depth up.
    Per draw, words give the uniform for x, the draw has sd 1/scale, and log_ratios add to log Ψ.
    weights_out is (1 or 2, lattices, G * WIDTH), the second part being weight times overshoot.
    tilts_out (G, K, lattices, 2, 2 * WIDTH), unless empty, receives each weight and δ.
    """
    groups, size, _ = tiles.shape
    sides, lattices, n = len(signs), weights_out.shape[1], groups * WIDTH
    work = np.empty((2, size), tiles.dtype)
    rows = np.arange(size).astype(np.uint32)
    near_terms, near_depth, count = terms, depth, size
    if stencil is not None:
        near_terms, near_depth = np.empty_like(terms), np.empty_like(depth)
        near_column, hot, inside = np.empty(size, tiles.dtype), rows.copy(), np.full(size, -1)
    for g in range(groups):
        tile, at = tiles[g], g * WIDTH
        scale = join(load(scales, at), load(scales, at))
        log_ratio = join(load(log_ratios, at), load(log_ratios, at))
        if stencil is not None:
            hot_count = _hot_rows(tile, terms, hot)
        for k in range(picks.shape[1]):
            own_side, i = picks[g, k] // size, picks[g, k] % size
            if stencil is not None:
                column = near_column
                count = _window(
                    stencil, i, hot[:hot_count], terms, depth, inside,
                    rows, column, near_terms, near_depth,
                )  # fmt: skip
            else:
                column = table[table_rows[g, k]]
            own_sign = signs[own_side]
            own = _pair(tile, i) * own_sign
            slope, intercept = terms[own_side, 1, i] * own_sign, terms[own_side, 2, i]
            x0 = full(own, -intercept / slope)
            log_v = log(to_uniform(_strata(load(words, at), k), own))
            for lattice in range(lattices):
                # On the line, the event is {x > high} or {x < low}.
                up = down = full(own, _NEVER)
                for side in range(sides):
                    sign, limits = signs[side], near_terms[side, 0]
                    crossing, rising = _first_crossing(
                        tile, rows, column, count, limits, near_depth, lattice,
                        sign, sign * own_sign, 0.0, work,
                    )  # fmt: skip
                    up = minimum(up, crossing)
                    if rising < count:
                        crossing, rising = _first_crossing(
                            tile, rows, column, count, limits, near_depth, lattice,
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
                        total += _height((_pair(tile, rows[j]) + delta * column[j]) * a[j] + b[j])
                weight = exp(log_mass + log_ratio) * _height(x * slope + intercept) / total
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
