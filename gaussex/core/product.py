"""A tall matrix times a few tiles, where BLAS would spend most of its time repacking it."""

from gaussex.core.jit import jit
from gaussex.core.lanes import WIDTH, full, load, store
from gaussex.inputs.types import Array


@jit
def tile_product(factor: Array, z: Array, tiles_out: Array) -> None:
    """tiles_out[g] = factor (M, r) @ z[:, g * WIDTH : (g + 1) * WIDTH]."""
    (size, rank), n = factor.shape, z.shape[1]
    for first in range(0, size, 4):  # four rows at once hide the latency of each sum
        i = first
        j = min(first + 1, size - 1)
        k = min(first + 2, size - 1)
        m = min(first + 3, size - 1)
        for g in range(len(tiles_out)):
            a = b = c = d = full(load(z, 0), 0)
            for r in range(rank):
                x = load(z, r * n + g * WIDTH)
                a, b = a + x * factor[i, r], b + x * factor[j, r]
                c, d = c + x * factor[k, r], d + x * factor[m, r]
            store(tiles_out, (g * size + i) * WIDTH, a)
            store(tiles_out, (g * size + j) * WIDTH, b)
            store(tiles_out, (g * size + k) * WIDTH, c)
            store(tiles_out, (g * size + m) * WIDTH, d)
