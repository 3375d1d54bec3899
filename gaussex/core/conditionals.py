"""Products with a factor that gives each group of points from a few earlier ones."""

from typing import NamedTuple

import numpy as np

from gaussex.core.jit import jit
from gaussex.core.lanes import WIDTH, any_of, full, load, magnitude, maximum, store
from gaussex.inputs.types import Array

AT_ONCE = 4  # rows, whose sums hide each other's latency. It divides both sides of every matrix.
_NOTHING = 1e-4  # a group whose inputs are all smaller is skipped, as most are for a column


class Groups(NamedTuple):
    """A group's values are its matrix times the values at its parents, then its own normals."""

    starts: Array  # (G + 1,): of each group in `points`
    points: Array  # its parents, and then its own points. Padding is -1.
    own: Array  # (G,): how many are its own
    places: Array  # (G,): of its matrix (own, parents + own) in `weights`
    weights: Array


@jit
def multiply(groups: Groups, transposed: bool, tiles: Array) -> None:
    """Overwrite each of tiles (·, M, WIDTH) by L or L' times it, where L L' is the covariance."""
    count, size, weights = len(groups.own), tiles.shape[1], groups.weights
    widest = 0
    for group in range(count):
        widest = max(widest, groups.starts[group + 1] - groups.starts[group])
    inputs = np.empty((widest, WIDTH), tiles.dtype)
    zero = full(load(inputs, 0), 0)
    for turn in range(count):
        group = count - 1 - turn if transposed else turn
        points = groups.points[groups.starts[group] : groups.starts[group + 1]]
        width = len(points)
        parents = width - groups.own[group]
        read, written = (points[parents:], points) if transposed else (points, points[parents:])
        across, along = (1, width) if transposed else (width, 1)
        for tile in range(len(tiles)):
            base, most = tile * size, zero
            for k in range(len(read)):
                x = zero if read[k] < 0 else load(tiles, (base + read[k]) * WIDTH)
                store(inputs, k * WIDTH, x)
                most = maximum(most, magnitude(x))
            if not any_of(most > _NOTHING):
                continue
            for first in range(0, len(written), AT_ONCE):
                a = b = c = d = zero
                at, step = np.uint64(groups.places[group] + first * across), np.uint64(across)
                for k in range(len(read) if transposed else parents + first + AT_ONCE):
                    x = load(inputs, k * WIDTH)
                    a, b = a + x * weights[at], b + x * weights[at + step]
                    c, d = (
                        c + x * weights[at + step + step],
                        d + x * weights[at + step + step + step],
                    )
                    at += np.uint64(along)
                for row, total in enumerate((a, b, c, d)):
                    if written[first + row] >= 0:
                        slot = (base + written[first + row]) * WIDTH
                        adds = transposed and first < parents
                        store(tiles, slot, total + load(tiles, slot) if adds else total)
