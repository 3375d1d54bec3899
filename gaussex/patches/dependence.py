"""How much the points outside a patch depend on its centre, found with no draws.

With θ the number of clusters for each point that exceeds, what a patch leaves out changes the
expected number of clusters by about θ/2 times Σ |P(j exceeds | the centre does) - P(j exceeds)|
over the points j outside. That holds for points far apart. For those just outside, the effect is
usually smaller, since the points between exceed as well, and it is measured on an inner radius.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gaussex.inputs.arrays import GOLDEN
from gaussex.inputs.types import Array, Values
from gaussex.sources.fft import Correlation, tabulate

FULL_EFFECT = 0.6  # that half, with a margin
_JUST_OUTSIDE = 1.5  # radii
# For 1 to 3 dimensions: so many lags on each axis are all used, and then so many in each doubling.
_ALL_LAGS, _PER_DOUBLING = (512, 24, 10), (128, 10, 5)
_MOST_LAGS = 2**20  # that are searched one by one, for a kernel that could have an echo
_NO_CORRELATION = 1e-22  # times the points of any domain, this is still nothing
_STRONG, _BINS = 0.05, 32  # weaker correlations are pooled, in so many bins as distance doubles


class Lags(NamedTuple):
    """The other points, as a typical one sees them. An entry stands for `repeats` of them."""

    distance: Array
    r: Array
    repeats: Array

    def pooled(self) -> "Lags":
        """Return fewer entries, in order of distance.

        Weak entries of like size and distance become one, at the furthest of their distances. So a
        radius that reaches an entry holds all the points that it stands for.
        """
        size = np.abs(self.r)
        strong = size >= _STRONG
        weak = ~strong & (size > _NO_CORRELATION)
        distance, r, repeats = (part[weak] for part in self)
        rings = np.floor(_BINS * np.log2(np.maximum(distance, 1e-3) * 1e3)).astype(int)
        sizes = np.minimum(2 * np.log2(_STRONG / np.abs(r)), 15).astype(int)
        bins = (rings - rings.min(initial=2**20)) * 32 + sizes * 2 + (r < 0)
        totals = np.bincount(bins, repeats)
        used = totals > 0
        furthest = np.zeros(len(totals))
        np.maximum.at(furthest, bins, distance)
        mean_r = np.bincount(bins, repeats * r)[used] / totals[used]
        merged = furthest[used], mean_r, totals[used]
        parts = [np.concatenate([own[strong], new]) for own, new in zip(self, merged)]
        order = np.argsort(parts[0], kind="stable")
        return Lags(*(part[order] for part in parts))


def _axis_nodes(size: float, every: float, per_doubling: int) -> tuple[Array, Array]:
    """Lags below the size, and how many each stands for: the first all, then a spread."""
    edges = np.arange(min(size, every) + 1.0)
    if size > every:
        steps = math.ceil(per_doubling * math.log2(size / every))
        edges = np.unique(np.r_[edges, np.round(np.geomspace(every, size, steps + 1))])
    widths = np.diff(edges)
    return edges[:-1] + np.floor(np.arange(len(widths)) * GOLDEN % 1 * widths), widths


def lag_nodes(
    sizes: Array, mirrored: bool, every: Array | None = None
) -> tuple[list[Array], Array]:
    """Lags on each axis of a box, and how many lags each of their combinations stands for.

    If mirrored, a lag's sign on each axis does not matter.
    """
    axes, counts = [], np.ones(())
    for k, size in enumerate(sizes):
        first = max(_ALL_LAGS[len(sizes) - 1], 0 if every is None else math.ceil(every[k]))
        lags, widths = _axis_nodes(math.ceil(size), first, _PER_DOUBLING[len(sizes) - 1])
        if mirrored or k == 0:
            widths = widths * np.where(lags > 0, 2, 1)
        else:
            lags, widths = np.r_[-lags[:0:-1], lags], np.r_[widths[:0:-1], widths]
        axes.append(lags)
        counts = np.multiply.outer(counts, widths)
    return axes, counts


def lengths_of(axes: Sequence[Array], steps: Array) -> Array:
    """The distance at each combination of lags."""
    return np.sqrt(functools.reduce(np.add.outer, [(a * s) ** 2 for a, s in zip(axes, steps)]))


def box_lags(
    correlation: Correlation, sizes: Array, steps: Array, mirrored: bool, horizon: Array
) -> Lags:
    """On a grid with so many cells on each axis. Within the horizon, an echo could hide."""
    whole = sizes
    if mirrored:  # the kernel falls steadily, so the axes show where it ends
        ladder = np.geomspace(1, sizes.max() + 1, 200)
        alive = [
            correlation(np.outer(ladder, axis)) > _NO_CORRELATION for axis in np.eye(len(sizes))
        ]
        sizes = np.minimum(sizes, [ladder[min(part.sum(), len(ladder) - 1)] for part in alive])
    every = np.minimum(horizon, sizes)
    while every.prod() * 2 ** (len(sizes) - 1) > _MOST_LAGS:
        every = np.minimum(every, 0.9 * every.max())
    axes, counts = lag_nodes(sizes, mirrored, every)
    # A lag joins fewer pairs the nearer it comes to the size of the box.
    counts = counts * functools.reduce(
        np.multiply.outer, [1 - np.abs(a) / n for a, n in zip(axes, whole)]
    )
    parts = lengths_of(axes, steps), tabulate(correlation, axes), counts
    return Lags(*(part.ravel() for part in parts)).pooled()


class LeftOut(NamedTuple):
    """Sums of |P(j exceeds | the centre does) - P(j exceeds)| over three sets of points j."""

    ring: Values  # between the inner radius and the outer one
    outside: Values  # beyond the outer radius
    far_outside: Values  # and well beyond it

    def effect(self, near: float) -> Values:
        """Weigh the points just outside by the given factor, and the far ones in full."""
        return near * self.outside + max(FULL_EFFECT - near, 0) * self.far_outside


class Dependence:
    """At one level."""

    def __init__(self, lags: Lags, excess: Callable[[Array], Array]) -> None:
        self.lags, self.excess = lags, excess
        self.sums = np.r_[np.cumsum((lags.repeats * excess(lags.r))[::-1])[::-1], 0]

    @property
    def cluster_size(self) -> float:
        """The mean number of points that exceed with a given one, which is among them."""
        return max(float(self.sums[0]), 1.0)

    def beyond(self, radius: float) -> float:
        return float(self.sums[np.searchsorted(self.lags.distance, radius, side="right")])

    def within(self, radius: float) -> float:
        """About the number of points in a patch, but for those with no correlation."""
        return float(self.lags.repeats[self.lags.distance <= radius].sum())

    def left_out(self, inner: float, outer: float) -> "LeftOut":
        """Return the sums that a patch with these two radii leaves out."""
        outside = self.beyond(outer)
        return LeftOut(self.beyond(inner) - outside, outside, self.beyond(_JUST_OUTSIDE * outer))

    def radius(self, most: float, near: float) -> float:
        """The least that leaves at most so much beyond it."""
        radii = self.lags.distance * (1 + 1e-4)  # so that no rounding cuts a shell
        found = np.searchsorted(self.lags.distance, [radii, _JUST_OUTSIDE * radii], side="right")
        effects = LeftOut(0.0, self.sums[found[0]], self.sums[found[1]]).effect(near)
        return float(radii[(effects > most).sum()])
