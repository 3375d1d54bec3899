"""From the rows that a tilt can move to its weight on each lattice.

A lattice has many shifted copies, or classes. Each exceeds from some point of the tilt's line on,
and the centre's value is drawn from the mixture of those tails.
"""

import numpy as np

from gaussex.core.jit import inner
from gaussex.core.lanes import (
    WIDTH,
    any_of,
    full,
    load,
    maximum,
    minimum,
    store,
    summed,
    where,
)
from gaussex.core.line import height
from gaussex.core.patch_layout import Classes, Scales
from gaussex.core.special import exp, log, log_quantile, log_tail
from gaussex.inputs.types import Array

NEVER = 1e15  # its fourth power is never taken, and its square is still a float32


@inner
def first_crossings(
    lines: Array, kept: Array, rows: Array, low_delta: float, tree: Classes, ends: Array
) -> None:
    """Each class exceeds where δ > ends[0] or δ < ends[1]."""
    size, like = ends.shape[1], load(lines, 0)
    for at in range(0, size, WIDTH):
        store(ends, at, full(like, NEVER))
        store(ends, size + at, full(like, -NEVER))
    falls = False
    for k in range(len(kept)):
        y, slope = load(lines, 2 * k * WIDTH), load(lines, (2 * k + 1) * WIDTH)
        at = rows[kept[k], 1]
        crossing = where(slope > 0, (1 - y) / maximum(slope, 1e-12), NEVER)
        store(ends, at, minimum(load(ends, at), crossing))
        if any_of(where(slope > 0, 0, y + slope * low_delta) > 1):
            crossing = where(slope > 0, -NEVER, (1 - y) / minimum(slope, -1e-12))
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
def weigh(
    lines: Array, count: int, ends: Array, tree: Classes, leaf: int, own: float,
    lowest: float, highest: float, log_v: float, scales: Scales, work: Array, weights_out: Array,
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
