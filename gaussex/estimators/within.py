"""Sequential conditioning for a box: shifted means, and resampling where the weights spread."""

import copy
import math
from dataclasses import replace

import numpy as np
from scipy import special

from gaussex.core import costs, periodic
from gaussex.core.block import Block, Stream
from gaussex.core.buffers import aligned_empty
from gaussex.core.chain_steps import DISTANT, NARROW, Steps, resample, tilted_steps
from gaussex.core.lanes import WIDTH
from gaussex.core.sobol import DIMENSIONS
from gaussex.estimators.base import Estimator
from gaussex.estimators.centred import Centred, coefficients
from gaussex.estimators.saddle import Saddle
from gaussex.estimators.unseen import (
    NarrowFeatures,
    RareEvent,
    Unseen,
    step_widths,
)
from gaussex.inputs.types import Array, DType
from gaussex.problems.box import Bounded, Chain
from gaussex.problems.truncated import truncated
from gaussex.results.diagnostics import Diagnostics

_PANEL = 24  # steps whose rows get their earlier columns from one matrix product
_STRETCH = 8 * _PANEL
# The error of one term: the last bit of float32, and what the float64 tail's series leaves.
_ROUNDING: dict[DType, float] = {np.float32: 1.5e-7, np.float64: 2e-13}
_LAST_BIT = 3e-16
_ROUNDING_SHARE = 5  # float32 is used if its rounding is so many times below the precision
_PERIODIC_BELOW = 2e-4  # a precision that one round of Sobol points would not reach
_STIRLING_FROM = 1e3  # the next term of the series, 7/(2880 a³), is then below rounding
_MOST_RARE_CHANGE = 4.0  # times the mean: weights that reach further show in the measured spread
_THINNEST = 1e-20  # interval that float32 can hold


class Within(Estimator):
    """A draw is one path, or with resampling the mean of several from one population."""

    name, functional, quasi = "tilted", None, True
    power = 1.6  # Sobol points do better than the usual 2
    each = 1  # paths in a draw. A population has WIDTH draws.
    every = 0  # steps between two resamplings, if there are any
    last_use: Array  # with them, the last step that reads each state

    def __init__(self, box: Bounded, chain: Chain, saddle: Saddle, precision: float) -> None:
        self.box, self.chain, self.saddle = box, chain, saddle
        centred, self.size = Centred(chain, saddle, box.df), chain.rows.shape[1]
        rows, self.sparse, cumulative, dropped = coefficients(chain, saddle, precision)
        self.log_scale = centred.log_scale + self._log_scale_weight()
        most = 0.0 if centred.scaled else float(truncated(box.low, box.high).log_mass.min())
        self.log_bounds = -math.inf, most

        roundings = centred.roundings()
        coarse_will_do = _ROUNDING[np.float32] * roundings < precision / _ROUNDING_SHARE
        dtype = np.float32 if coarse_will_do and centred.widths.min() > _THINNEST else np.float64
        self.dtype: DType = dtype
        self.bias_bound = _ROUNDING[dtype] * roundings + _LAST_BIT * centred.digits_lost() + dropped
        self.bias_bound += box.source.distortion * centred.sensitivity()

        self.rows, self.panel = np.where(np.abs(rows) < 1e-15, 0, rows).astype(dtype), _PANEL
        self.steps = Steps(
            *self.entries(),
            rows=centred.row_table().astype(dtype),
            firsts=np.append(chain.firsts, len(rows)),
            kinds=centred.kind_table(),
            steps=centred.step_table().astype(dtype),
            cumulative=cumulative,
        )
        self.cost, self.footprint = self._cost(centred), self.size + 3 * _PANEL
        self.may_dip = bool((centred.kinds != NARROW).any())
        steepest = np.linalg.norm(chain.rows, axis=1).max(keepdims=True)
        self.widths = step_widths(steepest, 1 + np.abs(centred.means).max())

    def _cost(self, centred: Centred) -> float:
        cost = costs.CHAIN_STEP * (self.size + (centred.kinds == DISTANT).sum()) + costs.CHAIN_DRAW
        cost += costs.CHAIN_ENTRY * len(self.steps.entries) + len(self.chain.others)
        cost += 0 if self.sparse else costs.MULTIPLY_ADD * float(self.chain.steps.sum())
        cost *= 1 if self.dtype == np.float32 else costs.CHAIN_FLOAT64
        return float(cost + 2 * costs.SHARED_SCALE * centred.scaled)

    def entries(self) -> tuple[Array, Array, Array]:
        """Those that the loop applies itself: all if they are sparse, and else its panel's."""
        if self.sparse:
            rows, columns = np.nonzero(self.rows)
        else:
            within = self.chain.steps % self.panel
            rows, columns = np.nonzero(np.arange(self.panel) < within[:, None])
            columns = columns + (self.chain.steps - within)[rows]
        starts = np.searchsorted(rows, np.arange(len(self.rows) + 1))
        return starts, np.ascontiguousarray(columns), self.rows[rows, columns]

    def resampled(self, every: int, each: int) -> "Within":
        other = copy.copy(self)
        other.name, other.quasi, other.power, other.first_round = "resampled", False, 2.0, 0.0
        other.every, other.panel, other.each = every, every, each
        starts, columns, entries = other.entries()
        other.steps = self.steps._replace(starts=starts, columns=columns, entries=entries)
        other.last_use = np.full(self.size, -1 if self.sparse else self.size)
        np.maximum.at(other.last_use, columns, np.repeat(self.chain.steps, np.diff(starts)))
        moved = np.maximum(other.last_use - np.arange(self.size), 0).sum()
        moves = costs.RESAMPLE * self.size + costs.RESAMPLED_STATE * float(moved)
        other.cost = each * (self.cost + moves / every)
        other.footprint = each * self.footprint
        return other

    def log_largest(self) -> float:
        """A bound on the log weights, if the saddle has settled.

        They are concave, and flat and 0 at the saddle. Only the penalised rows add to that,
        since the saddle is off their bounds.
        """
        chain, saddle = self.chain, self.saddle
        pushed = saddle.penalised[saddle.multipliers[saddle.penalised] != 0]
        pushes, y = saddle.multipliers[pushed], chain.whole_rows()[pushed] @ saddle.z
        ends = saddle.scale * np.where(pushes > 0, chain.low[pushed], chain.high[pushed])
        return float(pushes @ (y - ends))

    def _scale_rate(self) -> float:
        """A t's scale, over the saddle's, is drawn from the gamma law of shape df and this rate."""
        df, saddle = self.box.df, self.saddle
        return max(df * saddle.scale**2 - float(saddle.growth.sum()), df / 4)

    def _log_scale_weight(self) -> float:
        """The true density of the scale over that law's, at the saddle."""
        df, s = self.box.df, self.saddle.scale
        if df == math.inf or not self.saddle.tilted:
            return 0.0
        # With a = df/2 and ρ = rate/df, the duplication formula gives the log of that ratio as
        #     log 2 / 2 + c + a (log s² - s² + 1) + df (ρ - 1 - log ρ),
        # where c is what Stirling's formula leaves of log Γ(a + ½). No large terms cancel in it.
        a, rate = df / 2, self._scale_rate()
        if a > _STIRLING_FROM:
            c = -1 / (24 * a)
        else:
            c = math.lgamma(a + 0.5) - a * math.log(a) + a - math.log(2 * math.pi) / 2
        squares = 2 * math.log(s) - (s - 1) * (s + 1)
        excess = (rate - df) / df
        return math.log(2) / 2 + c + a * squares + df * (excess - math.log1p(excess))

    def _scales(self, block: Block) -> tuple[Array, Array]:
        """A t's scales over the saddle's, less 1, and their log weights."""
        df, saddle, zeros = self.box.df, self.saddle, np.zeros(block.n)
        if df == math.inf:
            return zeros, zeros
        uniforms = block.uniforms(Stream.ALONE, 1, self.quasi)[0]
        if not saddle.tilted:
            return np.sqrt(special.gammaincinv(df / 2, uniforms) * 2 / df) - 1, zeros
        rate = self._scale_rate()
        scales = special.gammaincinv(df, uniforms) / rate - 1
        slope = rate + saddle.growth.sum() - df * saddle.scale**2 * (1 + scales / 2)
        return scales, scales * slope

    def _needed(self, begin: int, whole: bool) -> Array | slice:
        """The states that a resampling must move: those that later rows will read."""
        if whole or not self.sparse:
            return slice(begin)
        return np.flatnonzero(self.last_use[:begin] >= begin)

    def _product(self, states: Array, first: int, begin: int, stop: int) -> Array:
        """What the states from first to begin add to the rows of the steps from begin to stop."""
        firsts = self.steps.firsts
        rows = self.rows[firsts[begin] : firsts[min(stop, self.size)], first:begin]
        out = aligned_empty((len(rows), states.shape[1]), self.dtype)
        return np.matmul(rows, states[first:begin], out=out)

    def paths(
        self,
        block: Block,
        whole: bool = False,
        running: Array | None = None,
        given: Array | None = None,
    ) -> tuple[Array, Array, Array]:
        """States (K, n), log weights, and scales over the saddle's.

        If whole, every state is kept right. running (K, n) receives the weights after each step.
        The words of a chain of one panel may be given.
        """
        block = replace(block, start=block.start * self.each, length=block.length * self.each)
        n, dtype, steps = block.n, self.dtype, self.steps
        scales, log_weights = (part.astype(dtype) for part in self._scales(block))
        stream = Stream.ALONE if self.box.df == math.inf else Stream.TILT
        states, nothing = aligned_empty((self.size, n), dtype), np.empty((0, 0), dtype)
        old, generator = nothing, block.generator(DIMENSIONS)
        for begin in range(0, self.size, self.panel):
            stop, known = min(begin + self.panel, self.size), nothing
            if begin and self.every:
                uniforms = generator.random(n // (WIDTH * self.each))
                ancestors, needed = np.empty(n, np.intp), self._needed(begin, whole)
                resample(log_weights, uniforms, ancestors)
                states[needed], scales = states[needed].take(ancestors, axis=1), scales[ancestors]
            if begin and not self.sparse:
                # BLAS needs many rows to run at full speed, so the old states reach a whole
                # stretch of panels at once. A resampling would leave that out of date.
                outer = begin - begin % (self.panel if self.every else _STRETCH)
                if begin == outer:
                    old = self._product(states, 0, begin, stop if self.every else begin + _STRETCH)
                known = old[steps.firsts[begin] - steps.firsts[outer] :] if outer else nothing
                if begin > outer:
                    recent = self._product(states, outer, begin, stop)
                    known = np.add(recent, known[: len(recent)], out=recent) if outer else recent
            words = (
                block.words(stream + begin, stop - begin, self.quasi) if given is None else given
            )
            out = nothing if running is None else running[begin:stop]
            tilted_steps(
                steps, begin, stop, known, words, scales, states, log_weights, out, nothing
            )
        return states, log_weights, 1 + scales

    def weights(self, block: Block) -> Array:
        weights = np.exp(np.minimum(self.paths(block)[1].astype(float), 300))
        return weights.reshape(1, 1, block.n, self.each).mean(axis=3)

    def unseen(self, log_w: float) -> list[Unseen]:
        """A steep row makes a narrow step, and a bound that seldom binds a rare change of weight.

        That change is as large as the weight of the path that it befalls.
        """
        log_largest = min(max(self.log_scale - log_w, 0), math.log(_MOST_RARE_CHANGE))
        change = self.may_dip * math.exp(log_largest)
        return [NarrowFeatures(np.ones(1), self.widths), RareEvent(self.each, change)]

    def diagnostics(self) -> Diagnostics:
        source = self.box.source
        return Diagnostics(
            self.name, source.name, source.size, self.size, *self.log_bounds, repair=source.repair
        )


class FewWithin(Within):
    """For a few normals with a row each, whose weight is smooth, and all but free of the last."""

    power = 0.7

    def __init__(self, box: Bounded, chain: Chain, saddle: Saddle, precision: float) -> None:
        super().__init__(box, chain, saddle, precision)
        self.peak = periodic.PEAK ** (self.size - 1)
        self.may_dip = False  # unseen, that is: these points reach tails of about n⁻³
        self.bias_bound += self.size * periodic.RESOLUTION

    @staticmethod
    def suits(box: Bounded, chain: Chain, precision: float) -> bool:
        """Return whether the tolerance is tight, and the integrand small and free of cliffs."""
        rows, size = chain.rows.shape
        few = 1 < rows == size <= len(periodic.GENERATORS) + 1
        smooth = few and (chain.rows**2).sum(axis=1).max() < periodic.STEEPEST
        return smooth and box.df == math.inf and precision < _PERIODIC_BELOW

    def weights(self, block: Block) -> Array:
        words, slopes = block.periodic(self.size)
        return (slopes * np.exp(np.minimum(self.paths(block, given=words)[1], 80)))[None, None]
