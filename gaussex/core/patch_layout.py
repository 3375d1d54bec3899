"""The arrays that the patch loops share, and the loops that lay draws out for them."""

from typing import NamedTuple

from gaussex.core.jit import jit
from gaussex.core.lanes import (
    WIDTH,
    Lanes,
    lanewise,
    largest,
    load,
    maximum,
    minimum,
    store,
    where,
)
from gaussex.inputs.types import Array


class Draws(NamedTuple):
    """Fields, cut into groups of rows, and where on them each of a tile's T tilts is centred."""

    values: Array  # (fields, groups, rows in a group, WIDTH)
    extremes: Array  # (fields, groups, 2): the largest value, and minus the least
    lookup: Array  # a stencil's group g is lookup[centre + its offset]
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
        Array  # (G + 1, 3): its first row, the end of those with weight, its offset in the lookup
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
