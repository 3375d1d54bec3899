"""What nested lattices can miss along a line, cell by cell, found with no draws.

Extrapolation assumes that a lattice's bias is a power law in its spacing. Here each cell of the
coarsest lattice is seen at many more points than the finest has, and the assumption is tested on
things that can be computed: the expected number of crossings, and the field's increments.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from gaussex.continuum.extrapolation import cancelling
from gaussex.continuum.profile import FieldProfile
from gaussex.core import costs
from gaussex.domains.region import Transect
from gaussex.domains.sites import Sites
from gaussex.inputs.arrays import GOLDEN
from gaussex.inputs.types import Array
from gaussex.problems.bivariate import either_above

_LEAST_STEPS = 8  # points looked at within each step of the finest lattice
_TINY_STEPS = 2.0 ** np.array([-15, -9])  # and two very near its start, for much shorter scales
_HIGHEST = 10.0  # a higher level is scaled down to this, where no tail underflows
_UNLIKELY = 1e-9  # of the largest tail: the kernel is not looked at in such a cell
_WIGGLE = 4.0  # how many of its sds an unseen wiggle can add to the maximum
_SHAPE = 2.0  # the same for a departure from the power law, most of which extrapolation removes
_ERRATIC = 2.0  # extrapolation multiplies an error that follows no power law by about this

# A trend's error within a step of a rough field, in sds of the step: its rise, and then its fading.
# Both are fitted from above to Brownian motion with drift.
_TREND_RISE, _TREND_FADE = 0.05, 0.5
_TOLERATED_COARSENESS, _COARSE_LIFT = 1.5, 0.12  # times the plan's; and what its cube adds beyond
_JUMP = 1.0  # sds between two neighbouring points of the audit, which no smooth trend explains
_HOPELESS = 15  # sds above the likeliest point: all higher limits are alike


class Faults(NamedTuple):
    """Two bounds on the error from each cell, for each kind of fault: arrays (kinds, cells).

    Many cells may belong to one excursion, so their masses add up to too much, but their heights
    do not add at all. Probabilities are in units of the likeliest point's tail.
    """

    height: Array  # the relative error in w, if every cell had a fault this high
    mass: Array  # the probability that this cell's fault can add or remove
    excursions: Array  # (1, cells): about how many begin in each cell
    tail: Array  # (1, cells): the largest that was seen in it


class Audit:
    """In Gaussian terms: limits z with the event's tails, and increments scaled to match."""

    def __init__(self, profile: FieldProfile, lattices: int, coarseness: float) -> None:
        self.profile, self.steps, self.coarseness = profile, 2 ** (lattices - 1), coarseness
        self.log_best = float(profile.marginals.log_tails.max())
        self.level = min(-float(special.ndtri_exp(self.log_best)), _HIGHEST)
        self.unit = float(special.ndtr(-self.level))
        self.hazard = math.exp(-(self.level**2) / 2) / math.sqrt(2 * math.pi) / self.unit
        self.stretch = profile.marginals.sharpness / max(self.level, 1)
        self.nu = min(profile.kernel_smoothness, 2.0)
        self.work = 0.0  # done so far

    def faults(
        self, line: Transect, low: Array, high: Array, finest: float, recurs: bool
    ) -> Faults:
        """In the cells between two sets of fractions of the line, seen at least so finely."""
        count = max(math.ceil((high - low).max() / self.steps / finest), _LEAST_STEPS)
        within = np.sort([0, 0.5, 1, *GOLDEN * _TINY_STEPS, *(np.arange(count) + GOLDEN) / count])
        places = (np.arange(self.steps)[:, None] + within) / self.steps
        points = line.at(low[:, None, None] * (1 - places) + high[:, None, None] * places)
        stationary = self.profile.field.kernel.stationary
        each = costs.AUDITED_POINT if stationary else costs.AUDITED_GENERAL_POINT
        self.work += each * math.prod(points.shape[:-1])
        log_tails = self.profile.event.marginals(
            Sites(points.reshape(-1, points.shape[-1]))
        ).log_tails
        shifted = np.minimum(log_tails - self.log_best + math.log(self.unit), -1e-12)
        z = np.minimum(-special.ndtri_exp(shifted), max(self.level, 0) + _HOPELESS)
        z = z.reshape(-1, *points.shape[:-1])  # (sides, cells, steps, within)
        tail = special.ndtr(-z.min(axis=(2, 3))).sum(axis=0) / self.unit
        live, table = tail > _UNLIKELY, np.zeros((5, len(low)))
        if live.any():
            table[:, live] = self._judge(points[live], z[:, live], within, tail[live], recurs)
        return Faults(table[0:4:2], table[1:4:2], table[4:], tail[None])

    def _judge(self, points: Array, z: Array, within: Array, tail: Array, recurs: bool) -> Array:
        strides, bridges, whole, halves = self._increments(points, within)
        # How far a point's limit lies below the straight line between its two nodes.
        dip = (z[..., :1] * (1 - within) + z[..., -1:] * within - z).max(axis=-1)
        departure = self._departure(bridges, halves, within)
        if self.nu > 1:
            mass, excursions = self._crossings(z, strides, whole, recurs)
            lift = _WIGGLE * bridges.max(axis=(1, 2)) + _ERRATIC * dip.max(axis=(0, 2))
        else:
            lift = self._rough_lift(z, dip, whole, halves[-1], recurs)
            mass = self._mass(lift, tail, whole)
            clusters = np.minimum((self.hazard * whole) ** (1 / self.nu) / 2, 1)
            excursions = tail * clusters.sum(axis=1)
        shape = self.hazard * departure, self._mass(departure, tail, whole)
        return np.array([self.hazard * lift, mass, *shape, excursions])

    def _mass(self, lift: Array, tail: Array, whole: Array) -> Array:
        """What raising the field by so much in a cell adds to the chance of exceeding there."""
        peaks = 1 + np.minimum(self.hazard * whole, 1).sum(axis=1)
        return tail * peaks * np.minimum(self.hazard * lift, 1)

    def _increments(self, points: Array, within: Array) -> tuple[Array, Array, Array, Array]:
        """Standard deviations of the field's changes, for points (cells, steps, within, d).

        They are those from each point to the next; of each point from the straight line between
        its two nodes; from node to node; and (lattices, cells) of a step's middle from that line.
        """
        index = np.arange(math.prod(points.shape[:-1])).reshape(points.shape[:-1])
        nodes = np.column_stack([index[:, :, 0], index[:, -1, -1]])
        flat, field = points.reshape(-1, points.shape[-1]), self.profile.field
        others = np.broadcast_arrays(index[..., :1], index[..., -1:], index - (within > 0))
        variances = field.increments(flat, index[..., None], np.stack(others, axis=-1))
        left, right, stride = np.moveaxis(self.stretch**2 * variances, -1, 0)
        whole = left[..., -1:]
        bridges = (1 - within) * left + within * right - within * (1 - within) * whole
        halves, half = [bridges[..., within == 0.5].mean(axis=(1, 2))], whole[..., 0]
        while (nodes := nodes[:, ::2]).shape[1] > 1:
            span = self.stretch**2 * field.increments(flat, nodes[:, :-1], nodes[:, 1:])
            halves.insert(0, half.mean(axis=1) - span.mean(axis=1) / 4)
            half = span
        parts = stride[..., 1:], bridges, whole[..., 0], np.array(halves)
        strides, bridges, whole, middles = (np.sqrt(np.maximum(part, 0)) for part in parts)
        return strides, bridges, whole, middles

    def _departure(self, bridges: Array, halves: Array, within: Array) -> Array:
        """How far the increments are from the power law, below the spacing and above it."""
        if self.profile.field.kernel.one_scale:
            return np.zeros(len(bridges))
        power, t = 2 * (self.nu - 1e-3 * (self.nu == 1)), within
        shape = np.sqrt(np.abs((1 - t) * t**power + t * (1 - t) ** power - t * (1 - t)))
        expected = bridges[..., t == 0.5] * (shape / shape[t == 0.5])
        below = np.abs(bridges - expected).max(axis=(1, 2))
        powers = (self.nu,) if self.nu > 1 else (self.nu, 2 * self.nu)
        return _SHAPE * below + np.abs(cancelling(powers, len(halves)) @ halves)

    def _crossings(
        self, z: Array, strides: Array, chords: Array, recurs: bool
    ) -> tuple[Array, Array]:
        """The error of extrapolating each cell's crossings, and half their true number.

        They are those of an infinitely smooth field that moves as fast as this one does.
        """

        def count(limits: Array, lengths: Array) -> Array:
            start, end = limits[..., :-1], limits[..., 1:]
            either = either_above(start, end, np.exp(-(lengths**2) / 2))
            once = either - (special.ndtr(-start) + special.ndtr(-end)) / 2
            return once.reshape(*once.shape[:2], -1).sum(axis=(0, 2)) / self.unit

        nodes, lengths = np.concatenate([z[..., 0], z[..., -1:, -1]], axis=-1), strides.sum(axis=-1)
        true, finest = count(z, strides), count(nodes, lengths)
        coarser = count(nodes[..., ::2], lengths[:, ::2] + lengths[:, 1::2])
        error = np.abs(finest + (finest - coarser) / 3 - true)
        # A jump may lie anywhere between two of the points, so the crossings there are unknown too.
        lower = np.minimum(z[..., :-1], z[..., 1:])
        rates = np.where(np.abs(np.diff(z)) > _JUMP, np.exp(-(lower**2) / 2) / (2 * math.pi), 0)
        error += (rates * strides).sum(axis=(0, 2, 3)) / self.unit
        # Where the field comes back to an earlier value, nodes interleave, and no power law holds.
        # All that the finest lattice loses then counts as error, with the corners that it cuts.
        if recurs:
            error = np.maximum(error, _ERRATIC * np.abs(true - count(nodes, chords)))
        return error, true

    def _rough_lift(self, z: Array, dip: Array, whole: Array, half: Array, recurs: bool) -> Array:
        """The part of a rough field's maximum between nodes that extrapolation would get wrong."""
        sd, nu = np.maximum(whole, 1e-12), min(self.nu, 0.9)
        # A trend that outruns the field within a step: the error first grows, and then fades with
        # the field's chance to get ahead of it at all.
        drift = np.maximum(np.abs(z[..., -1] - z[..., 0]) / sd, 1e-6)
        trend = sd * np.minimum(_TREND_RISE * drift**4, _TREND_FADE * drift ** (-nu / (1 - nu)))
        # A peak above both nodes counts in full, and a kink or jump as far as the field moves.
        peak = np.minimum(z[..., 0], z[..., -1]) - z.min(axis=-1)
        kink = np.maximum(peak, np.minimum(dip, sd)) * np.minimum(dip / sd, 1)
        lift = (trend + _ERRATIC * kink).max(axis=(0, 2))
        # A stretch where the lattice is much coarser than elsewhere.
        coarseness = max(self.level, 1.5) * whole.max(axis=1)
        excess = np.maximum(coarseness**3 - (_TOLERATED_COARSENESS * self.coarseness) ** 3, 0)
        return lift + half * np.minimum(_COARSE_LIFT * excess + recurs, 2)
