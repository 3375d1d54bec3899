"""Separation of variables with shifted means (Botev, 2017), for a box far out in the tail.

Everything is measured from the saddle point of the log weight, and each step's tangent there is
taken off its own term. The tangents sum to what the shifts cost, so the whole weight is unchanged.
But now each term is small, which suits float32, and lets a running weight guide a resampling.
"""

from typing import NamedTuple

import numpy as np

from gaussex.core.jit import jit
from gaussex.core.lanes import (
    WIDTH,
    Lanes,
    full,
    join,
    lanewise,
    largest,
    load,
    maximum,
    minimum,
    store,
    where,
)
from gaussex.core.random import to_uniform
from gaussex.core.sequential import FAR
from gaussex.core.special import exp, log, log_quantile, log_tail, quantile, tail
from gaussex.inputs.types import Array

# How a step is drawn: from tails as they are, from their logs, or evenly on a narrow interval.
NEAR, DISTANT, NARROW = range(3)
_LOG_ROOT_2PI = 0.9189385332046727
_NO_WEIGHT = -1e20


class Steps(NamedTuple):
    """R rows that bound K variables. A row's known part is its entries times the earlier states."""

    starts: Array  # (R + 1,): of each row's entries
    columns: Array
    entries: Array
    rows: Array  # (R, 6): two bounds, their slopes in the scale, and tangents in known and scale
    firsts: Array  # (K + 1,): each variable's first row
    kinds: Array  # (K, 2): how it is drawn, and whether it has two bounds
    steps: Array  # (K, 5): its mean and log mass at the saddle, own tangent, width, and its slope
    cumulative: bool  # whether a state includes its row's known part


@lanewise
def _near(low: Lanes, past: Lanes, v: Lanes) -> Lanes:
    """The log mass between low and the bound whose tail is `past`, beside a value drawn there."""
    mass = maximum(tail(low) - past, 0)
    return join(where(mass > 0, log(mass), _NO_WEIGHT), quantile(past + v * mass))


@lanewise
def _distant(low: Lanes, high: Lanes, v: Lanes) -> Lanes:
    log_mass = log_tail(low)
    past = exp(minimum(log_tail(high) - log_mass, 0))
    value = maximum(log_quantile(log_mass + log(past + v * (1 - past))), low)
    return join(where(past < 1, log_mass + log(1 - past), _NO_WEIGHT), value)


@jit
def tilted_steps(
    chain: Steps, begin: int, stop: int, known: Array, words: Array, scales: Array, states: Array,
    log_weights: Array, running_out: Array,
) -> None:  # fmt: skip
    """Draw variables begin to stop into states (K, n), and add their terms to log_weights (n,).

    known (rows from begin's on, n), unless empty, has the part of the rows that the entries leave
    out. words (stop - begin, n) drive the variables, and scales (n,) are the draws' less the
    saddle's. running_out, unless empty, receives the weights after each step.
    """
    n, rows, both = len(log_weights), chain.rows, np.empty(2 * WIDTH, states.dtype)
    for step in range(begin, stop):
        kind, two_sided = chain.kinds[step, 0], chain.kinds[step, 1]
        mean, log_mass, tangent, width, widening = chain.steps[step]
        for at in range(0, n, WIDTH):
            scale = load(scales, at)
            low, high = full(scale, -FAR), full(scale, FAR)
            term, own = full(scale, -log_mass), scale
            for row in range(chain.firsts[step + 1] - 1, chain.firsts[step] - 1, -1):
                own, other = full(scale, 0), full(scale, 0)
                if known.size:
                    other = load(known, (row - chain.firsts[begin]) * n + at)
                for k in range(chain.starts[row], chain.starts[row + 1]):
                    # Two sums in turn, so that neither waits for the other.
                    product = load(states, chain.columns[k] * n + at) * chain.entries[k]
                    own, other = other, own + product
                own += other
                low = maximum(low, scale * rows[row, 2] - own + rows[row, 0])
                high = minimum(high, scale * rows[row, 3] - own + rows[row, 1])
                term -= own * rows[row, 4] + scale * rows[row, 5]
            v = to_uniform(load(words, (step - begin) * n + at), scale)
            if kind == NARROW:
                span = scale * widening + width
                value = low + span * v
                term += log(span) - value * value * 0.5 - _LOG_ROOT_2PI
            else:
                # Tails are exact only on the positive side, so turn the interval to face that way.
                turned = low + high < 0
                start, end = where(turned, -high, low), where(turned, -low, high)
                v = where(turned, v, 1 - v)
                if kind == DISTANT:
                    store(both, 0, _distant(start, end, v))
                else:
                    store(both, 0, _near(start, tail(end) if two_sided else full(v, 0), v))
                value = where(turned, -load(both, WIDTH), load(both, WIDTH))
                term += load(both, 0)
            value -= mean
            total = load(log_weights, at) + term - value * tangent
            store(log_weights, at, total)
            store(states, step * n + at, value + own if chain.cumulative else value)
            if running_out.size:
                store(running_out, (step - begin) * n + at, exp(total))


@jit
def resample(log_weights: Array, uniforms: Array, ancestors_out: Array) -> None:
    """Systematic resampling within ``len(uniforms)`` populations, which keep their mean weights."""
    size = len(log_weights) // len(uniforms)
    weights = np.empty(size, log_weights.dtype)
    for population in range(len(uniforms)):
        first, top, total = population * size, full(load(log_weights, 0), 2 * _NO_WEIGHT), 0.0
        for at in range(first, first + size, WIDTH):
            top = maximum(top, load(log_weights, at))
        most = largest(top)
        for at in range(0, size, WIDTH):
            store(weights, at, exp(load(log_weights, first + at) - most))
        for k in range(size):
            total += weights[k]
        log_weights[first : first + size] = most + np.log(total / size) if total else _NO_WEIGHT
        # Each particle marks where its offspring start, and the later marks overwrite the empty.
        ancestors, reached = ancestors_out[first : first + size], uniforms[population]
        ancestors[:], scale = 0, size / max(total, 1e-30)
        for k in range(size):
            if int(reached) < size:
                ancestors[int(reached)] = k
            reached += weights[k] * scale
        latest = 0
        for k in range(size):
            latest = max(latest, ancestors[k])
            ancestors[k] = first + latest
