"""Sequential conditioning for a box: shifted means, and resampling where the weights spread."""

import copy
import math
from dataclasses import replace

import numpy as np
from scipy import special
from scipy.linalg import lapack

from gaussex.core import costs
from gaussex.core.block import Block, Stream
from gaussex.core.buffers import aligned_empty
from gaussex.core.lanes import WIDTH
from gaussex.core.sequential import FAR
from gaussex.core.sobol import DIMENSIONS
from gaussex.core.tilted import DISTANT, NARROW, NEAR, Steps, resample, tilted_steps
from gaussex.estimators.base import Estimator
from gaussex.estimators.saddle import Saddle
from gaussex.estimators.sequential import narrowness, unseen_share
from gaussex.inputs.types import Array, DType
from gaussex.problems.box import Bounded, Chain
from gaussex.problems.truncated import truncated
from gaussex.results.diagnostics import Diagnostics

_DISTANT = 4.0  # sds: a step whose mean at the saddle lies further out is drawn in logs
_EVEN = 0.03  # width times distance, below which a step is drawn evenly
_PANEL = 24  # steps whose rows get their earlier columns from one matrix product
_SPARSE_FROM, _SPARSE_SHARE = 32, 0.15  # variables, and the most of their entries that are not zero
_NO_ENTRY = 1e-9  # of a row, times the spread of its column. What is dropped counts as bias.
_ROUNDING_SHARE = 5  # float32 is used if its rounding is so many times below the precision


def _coefficients(chain: Chain, saddle: Saddle) -> tuple[Array, bool, bool, float]:
    """The rows; whether they are sparse, and act on the earlier rows' values; and what was dropped.

    A Markov chain or field has a dense factor, but a sparse inverse of it.
    """
    rows, size = chain.rows, chain.rows.shape[1]
    if size < _SPARSE_FROM or len(rows) > size:
        return rows, False, False, 0.0
    for cumulative in (False, True):
        spread = np.full(size, 5.0)
        if cumulative:
            # The last row is the cheap test of whether the whole inverse is worth making.
            factor = chain.whole_rows().T
            last = lapack.dtrtrs(factor, np.eye(1, size, size - 1)[0], unitdiag=1)[0]
            if (np.abs(last) > _NO_ENTRY).mean() > _SPARSE_SHARE:
                break
            rows, spread = (
                np.eye(size) - lapack.dtrtri(factor, unitdiag=1)[0].T,
                spread / np.abs(chain.units),
            )
        sizes = np.abs(rows) * spread
        kept = sizes > _NO_ENTRY
        if kept.mean() < _SPARSE_SHARE / 2:
            return (
                rows * kept,
                True,
                cumulative,
                float((sizes * ~kept).sum(axis=1) @ (1 + np.abs(saddle.terms.mean))),
            )
    return chain.rows, False, False, 0.0


class Within(Estimator):
    """A draw is one path, or with resampling a sixteenth of a population of paths."""

    name, functional, quasi, power = "tilted", None, True, 1.6
    each = 1  # paths in a draw
    every = 0  # steps between two resamplings, if there are any

    def __init__(self, box: Bounded, chain: Chain, saddle: Saddle, precision: float) -> None:
        self.box, self.chain, self.saddle = box, chain, saddle
        firsts, size = chain.firsts, chain.rows.shape[1]
        with np.errstate(over="ignore"):
            ends = np.clip(saddle.scale * np.array([chain.low, chain.high]), -FAR, FAR)
        slopes = ends * (np.abs(ends) < FAR) * (box.df < math.inf)
        own = np.delete(np.arange(len(chain.steps)), firsts)
        tangents = np.bincount(chain.steps[own], saddle.multipliers[own], size)
        shifts, known = saddle.multipliers @ chain.rows + tangents, chain.rows @ saddle.z
        bounds, width = (
            np.clip(ends - known - shifts[chain.steps], -FAR, FAR),
            (ends[1] - ends[0])[firsts],
        )
        means, single = saddle.z - shifts, np.diff(firsts, append=len(known)) == 1
        narrow = single & (width * (1 + np.abs(means)) < _EVEN)
        kinds = np.where(
            narrow,
            NARROW,
            np.where((np.abs(means) > _DISTANT) | ~single & (tangents != 0), DISTANT, NEAR),
        )
        two_sided = np.logical_or.reduceat(bounds[0] > -FAR / 2, firsts) & np.logical_or.reduceat(
            bounds[1] < FAR / 2, firsts
        )
        # Each step's log mass at the saddle is taken off it, and goes into the scale.
        centred = truncated(
            bounds[0, firsts],
            np.maximum(bounds[1, firsts], np.nextafter(bounds[0, firsts], np.inf)),
        )
        log_masses = centred.log_mass if saddle.z.any() else np.zeros(size)
        self.log_scale = (
            float(log_masses.sum() + shifts @ (shifts / 2 - saddle.z)) + self._log_scale_weight()
        )
        growth = saddle.growth * (box.df < math.inf)
        coefficients, self.sparse, cumulative, dropped = _coefficients(chain, saddle)
        # A term is wrong by its rounding times its size, and so is the mass of an interval.
        sizes = 4 + means**2 + np.where(narrow, 0, 1 / np.minimum(width, 1))
        moved = np.linalg.norm(chain.rows, axis=1) @ np.abs(saddle.multipliers)
        self.dtype: DType = (
            np.float32
            if 1.5e-7 * (sizes.sum() + moved) < precision / _ROUNDING_SHARE and width.min() > 1e-20
            else np.float64
        )
        self.bias_bound = (1.5e-7 if self.dtype == np.float32 else 2e-13) * float(
            sizes.sum() + moved
        ) + dropped
        self.bias_bound += 3e-16 * float(
            (np.abs(ends[:, firsts]).min(axis=0) / width).sum() + abs(self.log_scale)
        )
        self.bias_bound += box.source.distortion * float(
            ((saddle.multipliers / chain.units) ** 2).sum()
            + (chain.units[firsts] ** -2.0).sum() * bool(box.source.distortion > 1e-11)
        )
        self.rows = np.where(np.abs(coefficients) < 1e-15, 0, coefficients).astype(self.dtype)
        self.steps = Steps(
            *self._entries(_PANEL),
            np.column_stack([*bounds, *slopes, saddle.multipliers, growth]).astype(self.dtype),
            np.append(firsts, len(known)), np.column_stack([kinds, two_sided]),
            np.column_stack([means, log_masses, tangents, np.minimum(width, FAR), np.full(size, box.df < math.inf)]).astype(self.dtype),
            cumulative,
        )  # fmt: skip
        most = float(truncated(box.low, box.high).log_mass.min()) if box.df == math.inf else 0.0
        self.log_bounds, self.footprint = (-math.inf, most), size + 3 * _PANEL
        entries = len(self.steps.entries) * costs.CHAIN_ENTRY + (
            0 if self.sparse else costs.MULTIPLY_ADD * float(chain.steps.sum())
        )
        self.cost = (
            costs.TILTED_STEP * (size + (kinds == DISTANT).sum())
            + costs.CHAIN_DRAW
            + len(own)
            + entries
        )
        self.cost = self.cost * (
            1 if self.dtype == np.float32 else costs.CHAIN_FLOAT64
        ) + 2 * costs.SHARED_SCALE * (box.df < math.inf)
        self.narrow = narrowness(
            np.linalg.norm(chain.rows, axis=1).max(keepdims=True), 1 + np.abs(means).max()
        )
        self.cliffs = len(own) > 0

    def _entries(self, panel: int) -> tuple[Array, Array, Array]:
        """Those that the loop applies itself: all if they are sparse, and else its panel's."""
        first = np.zeros(len(self.rows), int) if self.sparse else self.chain.steps // panel * panel
        if self.sparse:
            rows, columns = np.nonzero(self.rows)
        else:
            rows, columns = np.nonzero(np.arange(panel) < (self.chain.steps - first)[:, None])
            columns = columns + first[rows]
        self.panel = panel
        return (
            np.searchsorted(rows, np.arange(len(first) + 1)),
            np.ascontiguousarray(columns),
            self.rows[rows, columns],
        )

    def resampled(self, every: int, each: int) -> "Within":
        other = copy.copy(self)
        other.name, other.every, other.each, other.quasi, other.power = (
            "resampled",
            every,
            each,
            False,
            2.0,
        )
        other.steps, other.first_round = Steps(*other._entries(every), *self.steps[3:]), 0.0  # noqa: SLF001 - its own class
        size = self.rows.shape[1]
        moves = costs.RESAMPLE + (0 if self.sparse else costs.LAYOUT * size)
        other.cost, other.footprint = (
            each * (self.cost + moves * size / every),
            each * self.footprint,
        )
        return other

    def log_largest(self) -> float:
        """A bound on the log weights. They are concave, and flat and 0 at the saddle, but for the
        other rows of a singular matrix, whose penalties left the saddle off their bounds."""
        chain, saddle = self.chain, self.saddle
        pushed = np.setdiff1d(np.flatnonzero(saddle.multipliers), chain.firsts)
        pushes, y = saddle.multipliers[pushed], chain.whole_rows()[pushed] @ saddle.z
        return float(
            pushes
            @ (y - saddle.scale * np.where(pushes > 0, chain.low[pushed], chain.high[pushed]))
        )

    def _gamma(self) -> tuple[float, float]:
        """The shape and rate of the law from which a t's scale is drawn, over the saddle's."""
        df, saddle = self.box.df, self.saddle
        return df, max(df * saddle.scale**2 - float(saddle.growth.sum()), df / 4)

    def _log_scale_weight(self) -> float:
        """The true density of the scale over that law's, at the saddle."""
        if self.box.df == math.inf:
            return 0.0
        (df, rate), s = self._gamma(), self.saddle.scale
        # log of 2 (df/2)^(df/2) Γ(df) / (Γ(df/2) rate^df), by the duplication formula.
        constant = df / 2 * math.log(2 * df) + math.lgamma(df / 2 + 0.5) - math.log(math.pi) / 2
        return constant + df * math.log(s / rate) - df * s * s / 2 + rate

    def paths(
        self, block: Block, whole: bool = False, running: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """States (K, n), log weights and scales over the saddle's. If whole, every state
        is kept right."""
        block = replace(block, start=block.start * self.each, length=block.length * self.each)
        n, size, dtype, steps = block.n, self.rows.shape[1], self.dtype, self.steps
        log_weights, scales, first = np.zeros(n), np.zeros(n), Stream.ALONE
        if self.box.df < math.inf:
            (df, rate), first, s = self._gamma(), Stream.TILT, self.saddle.scale
            scales = (
                special.gammaincinv(df, block.uniforms(Stream.ALONE, 1, self.quasi)[0]) / rate - 1
            )
            log_weights = scales * (rate + self.saddle.growth.sum() - df * s * s * (1 + scales / 2))
        log_weights, scales = log_weights.astype(dtype), scales.astype(dtype)
        states, nothing, ancestors = (
            aligned_empty((size, n), dtype),
            np.empty((0, 0), dtype),
            np.empty(n, np.intp),
        )
        for begin in range(0, size, self.panel):
            stop, known = min(begin + self.panel, size), nothing
            if begin and self.every:
                resample(
                    log_weights,
                    block.generator(begin + DIMENSIONS).random(n // (WIDTH * self.each)),
                    ancestors,
                )
                needed = np.arange(begin)
                if self.sparse and not whole:
                    needed = np.unique(steps.columns[steps.starts[begin] :])
                    needed = needed[needed < begin]
                states[needed], scales = states[needed].take(ancestors, axis=1), scales[ancestors]
            if begin and not self.sparse:
                rows = self.rows[steps.firsts[begin] : steps.firsts[stop], :begin]
                known = np.matmul(rows, states[:begin], out=aligned_empty((len(rows), n), dtype))
            words = block.words(first + begin, stop - begin, self.quasi)
            tilted_steps(
                steps,
                begin,
                stop,
                known,
                words,
                scales,
                states,
                log_weights,
                nothing if running is None else running[begin:stop],
            )
        return states, log_weights, 1 + scales

    def weights(self, block: Block) -> Array:
        weights = np.exp(np.minimum(self.paths(block)[1].astype(float), 600))
        return weights.reshape(1, 1, block.n, self.each).mean(axis=3)

    def floor(self, n: int, log_value: float) -> float:
        """A steep row makes a narrow feature, and a row with no variable of its own a cliff."""
        n *= self.each
        return float(unseen_share(self.narrow, n)[0]) + self.cliffs * 0.5 / n

    def diagnostics(self) -> Diagnostics:
        source = self.box.source
        return Diagnostics(
            self.name,
            source.name,
            source.size,
            self.rows.shape[1],
            *self.log_bounds,
            repair=source.repair,
        )
