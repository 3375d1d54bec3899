"""The loops of the reverse-hazard estimator, with a draw or its negative in each lane.

The event is that some Y = m + s σ W passes a level, where s is the sign of a side. Conditioning
point i to have the standardised value z moves every other Y along a straight line in z. So point i
is the highest for z in an interval, of which each other point can set one end.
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
    store,
    where,
)
from gaussex.core.special import exp, log_tail
from gaussex.inputs.types import Array

SIGNED = 2 * WIDTH  # the draws of a tile, and then their negatives
NEVER = 1e30
# Two points are the same in float64 if 1 - r, and the squares of the relative differences of their
# means and sds, are all below the first. Below the second, float32 cannot tell which is higher.
_SAME = 1e-12
_TOO_NEAR = 1e-4
_FLATTEST = 1e-12  # of a point's sd: the least by which another's slope is taken to differ


class Heights(NamedTuple):
    """The terms of each Y. A point that never exceeds has the mean -NEVER."""

    signs: Array  # (sides,)
    means: Array  # (sides, M)
    sds: Array  # (M,)


@lanewise
def _signed(tile: Memory, point: Lanes) -> Lanes:
    """Return one point's values in the draws and in their negatives."""
    values = load(tile, point * WIDTH)
    return join(values, -values)


@inner
def _levels_below(value: float, levels: Array) -> int:
    """Return how many of some increasing levels lie below a value."""
    if value > levels[-1]:
        return len(levels)
    low = 0
    high = len(levels)
    while low < high:
        middle = (low + high) >> 1
        if levels[middle] < value:
            low = middle + 1
        else:
            high = middle
    return low


@jit
def plain_maxima(tiles: Array, heights: Heights, maxima_out: Array) -> None:
    """Fill maxima_out (tiles, SIGNED) with the largest Y of each draw and of its negative."""
    signs, means, sds = heights
    for number in range(len(tiles)):
        tile = tiles[number]
        top = full(_signed(tile, 0), -NEVER)
        for side in range(len(signs)):
            for j in range(len(sds)):
                top = maximum(top, _signed(tile, j) * (signs[side] * sds[j]) + means[side, j])
        store(maxima_out, number * SIGNED, top)


@inner
def _rivals(strengths: Array, room: Array, span: float, rivals_out: Array) -> int:
    """List the points whose strength times the span passes their room, and return their number."""
    count = 0
    for first in range(0, len(room), WIDTH):
        bits = bits_of(load(strengths, first) * span > load(room, first))
        while bits:
            rivals_out[count] = first + lowest_bit(bits)
            count += 1
            bits &= bits - 1
    return count


@inner
def _interval(
    tile: Array, heights: Heights, side: int, i: int, column: Array, rivals: Array, ends_out: Array
) -> bool:
    """Write the ends (2, SIGNED) of the z for which one side of point i is the highest.

    Return False if float32 is too coarse to compare it with some rival.
    """
    signs, means, sds = heights
    own = _signed(tile, i)
    low = full(own, -NEVER)
    high = full(own, NEVER)
    for j in rivals:
        r = np.float64(column[j])
        rest = _signed(tile, j) - own * r
        for other in range(len(signs)):
            if j == i and other == side:
                continue
            aligned = r * signs[side] * signs[other]
            lead = (means[other, j] - means[side, i]) / sds[i]
            ratio = sds[j] / sds[i]
            distance = max(1 - aligned, lead**2, (ratio - 1) ** 2)
            if distance < _TOO_NEAR and tile.itemsize == 4:
                return False
            if distance < _SAME:  # Of two equal points, the first is the higher.
                if j < i:
                    low = full(own, NEVER)
                continue
            # Point i is the higher where z times this gain passes the rival's head start.
            gain = 1 - aligned * ratio
            inverse = 1 / (max(gain, _FLATTEST) if gain >= 0 else min(gain, -_FLATTEST))
            crossing = (rest * (signs[other] * ratio) + lead) * inverse
            if gain >= 0:
                low = maximum(low, crossing)
            else:
                high = minimum(high, crossing)
    store(ends_out, 0, low)
    store(ends_out, SIGNED, high)
    return True


@inner
def _mark_ends(ends: Array, limits: Array, tails: Array, marks: Array) -> None:
    """Record each interval that is not empty, in the slot of the first limit beyond each end.

    Beyond a limit z, an interval has the probability Ψ(max(low, z)) - Ψ(max(high, z)). So an end
    gives its own tail to the limits below it, in row 0, and counts for the others, in row 1.
    """
    for first in range(0, SIGNED, WIDTH):
        is_open = load(ends, first) < load(ends, SIGNED + first)
        for end in range(2):
            place = end * SIGNED + first
            values = where(is_open, load(ends, place), NEVER)
            if not any_of(values < NEVER / 2):
                continue
            store(tails, 0, exp(log_tail(values)))
            sign = 1 - 2 * end
            bits = bits_of(values < NEVER / 2)
            while bits:
                lane = lowest_bit(bits)
                slot = _levels_below(ends[place + lane], limits)
                marks[0, slot] += sign * tails[lane]
                marks[1, slot] += sign
                bits &= bits - 1


@inner
def _add_marks(marks: Array, limits: Array, tails: Array, gain: float, sums_out: Array) -> None:
    """Add the probability of the marked intervals beyond each limit, and clear the marks."""
    for first in range(0, len(limits), WIDTH):
        store(tails, first, exp(log_tail(load(limits, first))))
    beyond = 0.0
    for k in range(len(sums_out) - 1, -1, -1):
        beyond += marks[0, k + 1]
        sums_out[k] += gain * beyond
    open_count = 0.0
    for k in range(len(sums_out)):
        open_count += marks[1, k]
        sums_out[k] += gain * open_count * tails[k]
    for k in range(marks.shape[1]):
        marks[0, k] = 0
        marks[1, k] = 0


@jit
def highest_beyond(
    tiles: Array,
    heights: Heights,
    levels: Array,
    picks: Array,
    gains: Array,
    table: Array,
    rows: Array,
    sums_out: Array,
) -> bool:
    """Add to each level the probability that a pick is the highest point and passes that level.

    It is summed over the draws (tiles, M, WIDTH) and their negatives, and over the picks with their
    gains. A pick is side * M + i, and its correlations are table[rows[k]]. The levels increase.
    Return False, with the work undone, if float32 is too coarse for these points.
    """
    count, size, _ = tiles.shape
    _, means, sds = heights
    padded = (size + WIDTH - 1) // WIDTH * WIDTH
    # A point's room is how many sds its largest value in a tile lies below the lowest level.
    reach = np.empty((count, size), tiles.dtype)
    room = np.full((count, padded), NEVER, tiles.dtype)
    for number in range(count):
        for j in range(size):
            reach[number, j] = largest(magnitude(load(tiles[number], j * WIDTH)))
            clearance = (levels[0] - max(means[0, j], means[-1, j])) / sds[j]
            room[number, j] = min(clearance, NEVER) - reach[number, j]
    strengths = np.zeros(padded, tiles.dtype)
    rivals = np.empty(padded, np.int64)
    ends = np.empty(2 * SIGNED)
    limits = np.zeros(len(levels) + WIDTH)
    tails = np.empty(len(levels) + WIDTH)
    marks = np.zeros((2, len(levels) + 1))
    own_limits = limits[: len(levels)]
    for k in range(len(picks)):
        side = picks[k] // size
        i = picks[k] % size
        column = table[rows[k]]
        for level in range(len(levels)):
            limits[level] = (levels[level] - means[side, i]) / sds[i]
        # A point that rises about as fast as the pick, or faster, may overtake it at any level.
        nearly_own_sd = (1 - 2 * _TOO_NEAR) * sds[i]
        for j in range(size):
            strength = abs(column[j])
            strengths[j] = strength if strength * sds[j] < nearly_own_sd else NEVER
        for number in range(count):
            span = reach[number, i] + abs(limits[0])
            found = _rivals(strengths, room[number], span, rivals)
            if not _interval(tiles[number], heights, side, i, column, rivals[:found], ends):
                return False
            _mark_ends(ends, own_limits, tails, marks)
        _add_marks(marks, own_limits, tails, gains[k], sums_out)
    return True
