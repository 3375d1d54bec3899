"""How many points exceed together: a rough guide to where tilts are best spent."""

import numpy as np

from gaussex.core.jit import jit
from gaussex.core.lanes import WIDTH, Lanes, full, lanewise, load, maximum, store
from gaussex.core.special import rough_tail
from gaussex.inputs.types import Array


@lanewise
def _chance(correlation: Lanes, value: Lanes, limit: Lanes) -> Lanes:
    sd = maximum(1 - correlation * correlation, 1e-12).call("sqrt")
    return rough_tail((limit - correlation * value) / sd)


@jit
def cluster_sizes(
    table: Array, rows: Array, values: Array, limits: Array, sizes_out: Array
) -> None:
    """Add about Σ_j P(W_j > limits[j] | W_i = values[k]), where R_i = table[rows[k]], to entry k.

    `WIDTH` divides the length of limits, which is padded with huge values.
    """
    size = table.shape[1]
    whole = size - size % WIDTH
    rest, sums = np.zeros(WIDTH, table.dtype), np.empty(WIDTH, table.dtype)
    for k in range(len(rows)):
        total = full(load(rest, 0), 0)
        for j in range(0, whole, WIDTH):
            total += _chance(load(table, rows[k] * size + j), values[k], load(limits, j))
        if whole < size:
            for j in range(whole, size):
                rest[j - whole] = table[rows[k], j]
            total += _chance(load(rest, 0), values[k], load(limits, whole))
        store(sums, 0, total)
        for lane in range(WIDTH):
            sizes_out[k] += sums[lane]
