"""Minimax tilting (Botev, 2017): the shifts of the means that make the largest weight least.

With each variable at the mean of its shifted, truncated law, the log weight is a concave function
of those means, and Newton's method finds its top. Any shifts give an unbiased estimate, so a
failure here costs only time, and the upper bound.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from gaussex.inputs.types import Array
from gaussex.problems.box import Chain
from gaussex.problems.truncated import Truncated, truncated

_NEWTON_STEPS, _HALVINGS = 60, 30
# Gains in the log weight that are not worth a step: for an estimate, and for a bound. A climb that
# rounding stops has settled if it hoped for less than the third.
_CLOSE, _SETTLED, _STALLED = 1e-3, 1e-11, 1e-6
_NOISE_OVER_GAIN = 100  # times that gain: the variance that inexact shifts may add to log weights
_START_PARTS = 24  # groups of variables that the first guess takes together
# A singular matrix has rows with no variable of their own. They are penalised as if they had these
# sds, relative to their own or to their width, which shrink until they are all but met.
_SOFTNESS = 0.1, 0.01, 1e-3
_WEAK = 0.03  # a row whose own variable has less of its sd or width may be penalised like those
_INSET = 2  # of those sds, so that the saddle ends strictly inside
_UNMET = 0.05  # a penalty that, at the last of those, suggests that the rows contradict each other
_INDEPENDENT = 0.05  # of the most that any row adds to those chosen: less makes a poor pivot
_PINNED = 1e-12  # the variance of a variable that may as well be fixed
_NO_ROOM = 1e-11  # the radius of a ball that rounding alone could fit between them
_SCALE_STEPS, _SCALE_CLOSE = 60, 0.02  # for a t's scale, in sds of its log


class Saddle(NamedTuple):
    z: Array  # (K,): the variables
    offsets: Array  # (K,): of each one's interval, by its shift and its known part
    multipliers: Array  # (R,): the shifts are these times the rows
    terms: Truncated  # of those intervals
    growth: Array  # (R,): of each row's log term, as the bounds are scaled
    scale: float  # of the bounds
    settled: bool
    penalised: Array  # the rows whose multipliers come from a penalty
    tilted: bool = True

    @classmethod
    def untilted(cls, chain: Chain) -> "Saddle":
        """Plain separation of variables, whose weights are chances: at most 1."""
        z, rows = np.zeros(chain.rows.shape[1]), np.zeros(len(chain.rows))
        terms = Truncated(z, z, z + 1, z)
        return cls(z, z, rows, terms, rows, 1.0, True, chain.others, tilted=False)


class _Point(NamedTuple):
    value: float  # the log weight, less the penalty
    offsets: Array
    z: Array
    terms: Truncated
    short: Array  # how far each of the other rows is from its interval
    stiffness: Array  # of its penalty


class _Objective:
    """The variables listed as weak are left free, and their rows join the penalised ones."""

    def __init__(self, chain: Chain, enough: float, weak: Array) -> None:
        self.chain, self.enough, whole = chain, enough, chain.whole_rows()
        self.firsts, self.others = chain.firsts, np.r_[chain.others, chain.firsts[weak]]
        self.factor, self.extra = whole[self.firsts], whole[self.others]
        self.low, self.high = chain.low[self.firsts], chain.high[self.firsts]
        self.factor[weak], self.low[weak], self.high[weak] = 0, -np.inf, np.inf
        self.factor[weak, weak] = 1
        self.lengths = np.linalg.norm(self.extra, axis=1)
        self.scale, self.softness, self.penalty = 1.0, math.inf, 0.0

    def _solved(self, y: Array) -> Array:
        return lapack.dtrtrs(self.factor.T, y, trans=1, unitdiag=1)[0]

    def _ends(self, rows: Array) -> tuple[Array, Array]:
        return self.scale * self.chain.low[rows], self.scale * self.chain.high[rows]

    def at(self, offsets: Array) -> _Point:
        terms = truncated(self.scale * self.low, self.scale * self.high, offsets)
        z, short, stiffness = self._solved(offsets + terms.mean), self.lengths, self.lengths
        if len(self.others):
            y, (low, high) = self.extra @ z, self._ends(self.others)
            sd = self.softness * np.minimum(self.lengths, high - low)
            inset = _INSET * sd if self.softness < math.inf else 0
            short = np.clip(y, low + inset, high - inset) - y
            stiffness = (short != 0) / sd**2
        value = (terms.log_mass + (terms.mean**2 - z * z) / 2).sum() - stiffness @ short**2 / 2
        return _Point(float(value), offsets, z, terms, short, stiffness)

    def start(self) -> Array:
        """With no shifts, and each variable at its mean given the earlier ones."""
        low, high = self.scale * self.low, self.scale * self.high
        offsets, z = np.zeros((2, len(low)))
        step = max(len(low) // _START_PARTS, min(len(low), 4))
        for first in range(0, len(low), step):
            part = slice(first, first + step)
            offsets[part] = self.factor[part, :first] @ z[:first]
            mean = truncated(low[part], high[part], offsets[part]).mean
            z[part] = lapack.dtrtrs(self.factor[part, part].T, mean, trans=1, unitdiag=1)[0]
        return offsets

    def _newton(self, point: _Point) -> tuple[Array, float, float]:
        """Return a move of the offsets, the gain that it promises, and the noise in stopping here.

        The gain is negative if there is no move. The gradient is the error in the shifts, and the
        noise is the variance that this adds to the log weights. Beside a steep row it can be huge
        although the gain is tiny.
        """
        _, _, z, terms, short, stiffness = point
        gradient = terms.mean @ self.factor + (stiffness * short) @ self.extra - z
        variance = np.maximum(terms.variance, _PINNED)
        scaled = self.factor * np.sqrt(1 / variance - 1)[:, None]
        curvature = lapack.dlauum(scaled.T, overwrite_c=1)[0]
        if stiffness.any():
            curvature += (self.extra.T * stiffness) @ self.extra
        curvature.flat[:: len(z) + 1] = curvature.diagonal() * (1 + 1e-14) + 1
        _, step, failed = lapack.dposv(curvature, gradient, overwrite_a=1)
        gain = -1.0 if failed else float(step @ gradient)
        return self.factor @ step / variance, gain, float(terms.variance @ gradient**2)

    def climb(self, offsets: Array) -> Saddle:
        point, settled = self.at(offsets), False
        for _ in range(_NEWTON_STEPS):
            move, gain, noise = self._newton(point)
            # The value is a sum of terms as large as the squared shifts, and has their rounding.
            rounding = 1e-14 * abs(point.value) + 1e-15 * float(point.offsets @ point.offsets)
            enough = self.enough if noise < _NOISE_OVER_GAIN * self.enough else 0.0
            if not gain > enough + rounding:
                settled = gain >= 0
                break
            trials = (self.at(point.offsets + move / 2**k) for k in range(_HALVINGS))
            higher = next((trial for trial in trials if trial.value > point.value), None)
            if higher is None:
                settled = gain < max(_STALLED, self.enough)
                break
            point = higher
        _, offsets, z, terms, short, stiffness = point
        multipliers, growth = np.zeros((2, len(self.chain.steps)))
        multipliers[self.firsts], multipliers[self.others] = terms.mean, stiffness * short
        growth[self.firsts] = terms.growth - offsets * terms.mean
        growth[self.others] = -stiffness * short * (self.extra @ z + short)
        self.penalty = float(stiffness @ short**2 / 2)
        return Saddle(z, offsets, multipliers, terms, growth, self.scale, settled, self.others)

    def room(self) -> float:
        """The radius of the largest ball within all the rows, up to 1."""
        from scipy.optimize import linprog

        rows, (low, high) = self.chain.whole_rows(), self._ends(np.arange(len(self.chain.low)))
        lengths, size = np.tile(np.linalg.norm(rows, axis=1), 2), rows.shape[1]
        limits = np.r_[-low, high] / lengths
        sides = np.column_stack([np.vstack([-rows, rows]) / lengths[:, None], np.ones(len(limits))])
        finite, free = limits < np.inf, [(None, None)] * size
        radius = np.eye(1, size + 1, size)[0]
        best = linprog(-radius, sides[finite], limits[finite], bounds=[*free, (None, 1)])
        return float(best.x[-1]) if best.success else 1.0

    def top(self) -> Saddle | None:
        """None if the rows leave no room."""
        saddle = self.climb(self.start())
        if not len(self.others) or not self.at(saddle.offsets).short.any():
            return saddle
        for self.softness in _SOFTNESS:
            saddle = self.climb(saddle.offsets)
        if self.penalty > _UNMET:
            if (room := self.room()) < _NO_ROOM:
                return None
            while self.softness > room / 10:
                self.softness /= 10
                saddle = self.climb(saddle.offsets)
        return saddle


def tightest_rows(chain: Chain, saddle: Saddle) -> Array:
    """The points of one independent row for each variable, those nearest to the saddle first."""
    rows = chain.whole_rows()
    y, lengths = rows @ saddle.z, np.linalg.norm(rows, axis=1)
    slack = np.minimum(y - saddle.scale * chain.low, saddle.scale * chain.high - y) / lengths
    rest, chosen = rows / lengths[:, None], []
    for _ in range(rows.shape[1]):
        sizes = np.linalg.norm(rest, axis=1)
        best = np.where(sizes > _INDEPENDENT * sizes.max(), slack, np.inf).argmin()
        rest -= np.outer(rest @ rest[best], rest[best] / sizes[best] ** 2)
        chosen.append(best)
    return chain.points[chosen]


def find_saddle(chain: Chain, df: float, scale: float, to_bound: bool) -> Saddle | None:
    """None if the box is empty. The tiny pivots of a smooth field can stall Newton's method."""
    enough, firsts = _SETTLED if to_bound else _CLOSE, chain.firsts
    saddle = _with_scale(_Objective(chain, enough, firsts[:0]), df, scale)
    if saddle is not None and not saddle.settled:
        reach = np.minimum(1 / np.abs(chain.units), scale * (chain.high - chain.low))[firsts]
        if len(weak := np.flatnonzero(_WEAK * reach > 1)):
            return _with_scale(_Objective(chain, enough, weak), df, scale, patient=True)
    return saddle


def _with_scale(
    objective: _Objective, df: float, scale: float, patient: bool = False
) -> Saddle | None:
    """For a t, from a guess at the scale: at the saddle, df (1 - s²) and the growth cancel."""
    objective.scale, low, high = scale, -math.inf, math.inf
    for _ in range(_SCALE_STEPS):
        objective.softness = math.inf
        if (saddle := objective.top()) is None or df == math.inf or not (saddle.settled or patient):
            break
        x, growth = math.log(saddle.scale), float(saddle.growth.sum())
        slope = df * (1 - saddle.scale**2) + growth
        # The growth is a count of narrow intervals, less a term that goes as the square of s.
        pull = df * saddle.scale**2 + max(-growth, 0)
        move = math.log(max(1 + slope / pull, 1e-3)) / 2
        if abs(slope) < _SCALE_CLOSE * math.sqrt(df) or high - low < 1e-9:
            break
        low, high = (x, high) if slope > 0 else (low, x)
        objective.scale = math.exp(x + move if low < x + move < high else (low + high) / 2)
    return saddle
