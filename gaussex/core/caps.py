"""The cap estimator's loop: how many points exceed, for many tilts at each picked point.

A data set has a vector of m numbers at each point, held as tiles (m, WIDTH) of `WIDTH` points. For
t and F they have length 1, and a tilt is a direction c v + s e: v is the picked point's vector,
and e is uniform at right angles to it. F has further directions, at right angles to both. For χ² a
tilt gives the picked point the vector L e, and moves each other point by its correlation r.

Either way a point's statistic follows from x = e · its vector, and -e makes a second tilt for free.
"""

from typing import NamedTuple

import numpy as np

from gaussex.core.jit import inner, jit
from gaussex.core.lanes import (
    WIDTH,
    Lanes,
    Memory,
    any_of,
    bits_of,
    full,
    join,
    lanewise,
    largest,
    load,
    lowest_bit,
    magnitude,
    maximum,
    minimum,
    root,
    store,
    where,
)
from gaussex.core.patch_layout import Limits
from gaussex.inputs.types import Array

T_KIND, F_KIND, CHI_SQUARED = range(3)
# The rows of a chunk's terms: each point's a and g of `_count`, its upper limit, minus its lower
# one, and the first of the nested sets that holds it.
ALONG, ACROSS, UPPER, LOWER, DEPTH = range(5)
_CHUNK = 16  # tiles, which stay in the first cache while every pick passes over them
_NEVER = 1e30


class Neighbours(NamedTuple):
    """The V tiles that a pick looks at: all of them, or those of its patch."""

    lookup: Array  # tile k is lookup[centre + rows[k, 0]]
    rows: Array  # (V, 3): that offset, and those among the limits
    depth: Array  # (V, WIDTH): the first of the nested sets that holds each point; infinite if none
    r: Array  # for χ²: correlations with a pick, (V, WIDTH) from its column on


class CapTilts(NamedTuple):
    """For each of K picks."""

    where: Array  # (K, 6): data set, point, centre, a and b among the limits, column
    first: Array  # (K, WIDTH): c, or L
    second: Array  # (K, WIDTH): s
    frames: Array  # (K, q, m, WIDTH): normals, which become the directions


@inner
def _orthonormalise(frame: Array, own: Array, beside_own: bool) -> None:
    """Gram-Schmidt, with one frame in each lane."""
    q, m, _ = frame.shape
    for axis in range(q):
        for other in range(-int(beside_own), axis + 1):
            dot = full(load(frame, 0), 0)
            for k in range(m):
                base = full(dot, own[k]) if other < 0 else load(frame, (other * m + k) * WIDTH)
                dot += base * load(frame, (axis * m + k) * WIDTH)
            inverse = 1 / root(maximum(dot, 1e-30))
            for k in range(m):
                x = load(frame, (axis * m + k) * WIDTH)
                base = full(dot, own[k]) if other < 0 else load(frame, (other * m + k) * WIDTH)
                store(
                    frame, (axis * m + k) * WIDTH, x * inverse if other == axis else x - base * dot
                )


@inner
def _products_with_point(
    data: Array, starts: Array, count: int, own: Array, dots_out: Array
) -> None:
    """Of whole tiles with one vector. Four at a time hide the latency of each sum."""
    for i in range(0, count, 4):
        a = b = c = d = full(load(data, 0), 0)
        p, q, r, s = starts[i], starts[i + 1], starts[i + 2], starts[i + 3]
        for k in range(len(own)):
            x, at = own[k], k * WIDTH
            a, b = a + load(data, p + at) * x, b + load(data, q + at) * x
            c, d = c + load(data, r + at) * x, d + load(data, s + at) * x
        store(dots_out, i * WIDTH, join(join(a, b), join(c, d)))


@inner
def _products_with_tilts(
    flat: Array, starts: Array, count: int, frame: Array, x_out: Array
) -> None:
    """Of single points with the first direction, and the sum of their squares with the others."""
    axes, m, _ = frame.shape
    for i in range(0, count, 4):
        p, q, r, s = starts[i], starts[i + 1], starts[i + 2], starts[i + 3]
        for axis in range(axes):
            a = b = c = d = full(load(frame, 0), 0)
            for k in range(m):
                e, at = load(frame, (axis * m + k) * WIDTH), np.uint64(k * WIDTH)
                a, b = a + e * flat[p + at], b + e * flat[q + at]
                c, d = c + e * flat[r + at], d + e * flat[s + at]
            if axis == 0:
                store(x_out, i * WIDTH, join(join(a, b), join(c, d)))
                continue
            for k, x in enumerate((a, b, c, d)):
                slot = x_out.shape[1] * WIDTH + (i + k) * WIDTH
                store(x_out, slot, x * x + (load(x_out, slot) if axis > 1 else full(x, 0)))


@inner
def _count(
    kind: int, terms: Array, chosen: Array, x: Array, lines: Array, counts_out: Array
) -> None:
    """A point has z = a A ± g B x, where a and g are its terms, and A± and B the tilt's lines."""
    plus, minus, slope = load(lines, 0), load(lines, WIDTH), load(lines, 2 * WIDTH)
    for i in range(len(chosen)):
        j = chosen[i]
        swing = load(x, i * WIDTH) * slope * terms[ACROSS, j]
        z = join(plus * terms[ALONG, j] + swing, minus * terms[ALONG, j] - swing)
        if kind == F_KIND:
            others = load(x, x.shape[1] * WIDTH + i * WIDTH)
            z = z * z + join(others, others)
        hit = (z > terms[UPPER, j]) | (z < -terms[LOWER, j])
        if any_of(hit):
            ones = where(hit, full(z, 1), 0)
            for part in range(2 if terms[DEPTH, j] == 0 else 1):
                store(counts_out, 2 * part * WIDTH, _both(counts_out, part) + ones)
            store(
                counts_out,
                4 * WIDTH,
                minimum(_both(counts_out, 2), where(hit, full(z, terms[DEPTH, j]), _NEVER)),
            )


@lanewise
def _both(array: Memory, part: Lanes) -> Lanes:
    return join(load(array, part * (2 * WIDTH)), load(array, part * (2 * WIDTH) + WIDTH))


@inner
def _prepare(kind: int, data: Array, tilts: CapTilts, owns_out: Array, lines_out: Array) -> None:
    """Each pick's own vector, its directions, and the lines of `_count`."""
    for pick in range(len(owns_out)):
        dataset, point, own = tilts.where[pick, 0], tilts.where[pick, 1], owns_out[pick]
        for k in range(len(own)):
            own[k] = data[dataset, point // WIDTH, k, point % WIDTH]
        _orthonormalise(tilts.frames[pick], own, kind != CHI_SQUARED)
        first, second = load(tilts.first, pick * WIDTH), load(tilts.second, pick * WIDTH)
        shift = full(first, 0)
        if kind == CHI_SQUARED:
            first, second = first * first, first * 2
            for k in range(len(own)):
                shift += load(tilts.frames[pick], k * WIDTH) * own[k] * second
        store(lines_out[pick], 0, join(first - shift, first + shift))
        store(lines_out[pick], 2 * WIDTH, second)


class _Work(NamedTuple):
    starts: Array  # of a chunk's tiles in the data
    dots: Array  # their points' products with the pick
    terms: Array  # (5, points)
    chosen: Array  # the points that could exceed
    places: Array  # and where they are in the data
    x: Array


@inner
def _choose(
    kind: int, squares: Array, neighbours: Neighbours, edges: Limits, tilts: CapTilts, pick: int,
    begin: int, stop: int, cut: float, work: _Work,
) -> int:  # fmt: skip
    """List the points of some tiles that a pick's tilts could make exceed."""
    dataset, point, _, place, wall, column = tilts.where[pick]
    terms, m, size, count = work.terms, tilts.frames.shape[2], work.terms.shape[1], 0
    sign, longest = 1 - 2 * (tilts.first[pick, 0] < 0), largest(load(tilts.first, pick * WIDTH))
    for k in range(stop - begin):
        dot, row = load(work.dots, k * WIDTH), neighbours.rows[begin + k]
        if not any_of(magnitude(dot) > cut):
            continue
        depth = load(neighbours.depth, (begin + k) * WIDTH)
        closed = where(depth < _NEVER, full(dot, edges.walls[wall + row[2]]), np.inf)
        up = load(edges.values, place + row[1]) + closed
        down = load(edges.values, edges.values.shape[1] + place + row[1]) + closed
        if kind == CHI_SQUARED:
            r = load(neighbours.r, (column + begin + k) * WIDTH)
            rest = load(squares, work.starts[k] // m) - r * dot * 2
            rest = maximum(rest + r * r * squares[dataset, point // WIDTH, point % WIDTH], 0)
            reach = root(rest) + magnitude(r) * longest
            live, dot, up = reach * reach > up, r * r, up - rest
            store(terms, ACROSS * size + k * WIDTH, r)
        else:
            near = where(up < _NEVER, dot * sign, -3)
            live = maximum(near, where(down < _NEVER, dot * -sign, -3)) > cut
        store(terms, ALONG * size + k * WIDTH, dot)
        store(terms, UPPER * size + k * WIDTH, up)
        store(terms, LOWER * size + k * WIDTH, down)
        store(terms, DEPTH * size + k * WIDTH, depth)
        bits, start, slot = bits_of(live), work.starts[k], np.uint64(count)
        while bits:
            lane = lowest_bit(bits)
            work.chosen[slot], work.places[slot] = k * WIDTH + lane, start + lane
            slot, bits = slot + np.uint64(1), bits & (bits - 1)
        count = int(np.int64(slot))
    return count


@inner
def _pass_over(
    kind: int, data: Array, flat: Array, squares: Array, neighbours: Neighbours, edges: Limits,
    tilts: CapTilts, owns: Array, lines: Array, cut: float, until_hit: bool, work: _Work,
    counts_out: Array,
) -> None:  # fmt: skip
    _, tiles, m, _ = data.shape
    for begin in range(0, len(neighbours.rows), _CHUNK):
        stop = min(begin + _CHUNK, len(neighbours.rows))
        for pick in range(len(owns)):
            if until_hit and largest(_both(counts_out[pick], 2)) < _NEVER / 2:
                continue
            first, centre = tilts.where[pick, 0] * tiles, tilts.where[pick, 2]
            for k in range(begin, stop):
                work.starts[k - begin] = (
                    (first + neighbours.lookup[centre + neighbours.rows[k, 0]]) * m * WIDTH
                )
            _products_with_point(data, work.starts, stop - begin, owns[pick], work.dots)
            count = _choose(kind, squares, neighbours, edges, tilts, pick, begin, stop, cut, work)
            _products_with_tilts(flat, work.places, count, tilts.frames[pick], work.x)
            _count(kind, work.terms, work.chosen[:count], work.x, lines[pick], counts_out[pick])


@jit
def cap_counts(
    kind: int, data: Array, squares: Array, neighbours: Neighbours, edges: Limits, tilts: CapTilts,
    cut: float, until_hit: bool, counts_out: Array,
) -> None:  # fmt: skip
    """Fill counts_out (K, 3, 2 WIDTH): the points that exceed, those of depth 0, the least depth.

    data is (sets, tiles, m, WIDTH), and squares (sets, tiles, WIDTH) its squared lengths.
    edges are the upper limits and minus the lower ones, on the scale of z. For t, a point whose
    cosine with the pick is below the cut is not looked at. If until_hit, a pick stops once all its
    tilts have exceeded.
    """
    picks, size, real = len(tilts.where), (_CHUNK + 4) * WIDTH, data.dtype
    owns, lines = np.empty((picks, data.shape[2]), real), np.empty((picks, 3, WIDTH), real)
    _prepare(kind, data, tilts, owns, lines)
    for pick in range(picks):
        for lane in range(2 * WIDTH):
            counts_out[pick, 0, lane] = 0
            counts_out[pick, 1, lane] = 0
            counts_out[pick, 2, lane] = _NEVER
    terms = np.empty((5, size), real)
    for row in range(5):
        for point in range(size):
            terms[row, point] = 1
    work = _Work(
        np.zeros(size, np.int64), np.empty(size, real), terms,
        np.empty(size, np.uint64), np.zeros(size, np.uint64), np.zeros((2, size, WIDTH), real),
    )  # fmt: skip
    flat = data.reshape(-1)
    _pass_over(
        kind, data, flat, squares, neighbours, edges, tilts, owns, lines, cut, until_hit, work,
        counts_out,
    )  # fmt: skip
