"""Separation of variables (Genz, 1992) along the chains of ``csrc/chain.pyx``, a draw per lane."""

import numpy as np

from gaussex.core.jit import jit
from gaussex.core.lanes import WIDTH, full, load, maximum, minimum, store
from gaussex.core.random import to_uniform
from gaussex.core.special import exp, log, log_quantile, log_tail, quantile, tail
from gaussex.inputs.types import Array

FAR = 1e30
# A step waits on the one before it, so several tiles go through each step together.
_BATCH = 8 * WIDTH


@jit
def chain_weights(
    rows: Array, bounds: Array, steps: Array, starts: Array, words: Array, scales: Array,
    log_ratios: Array, weights_out: Array,
) -> None:  # fmt: skip
    """Add to weights_out (n,) each chain's product of conditional probabilities.

    words (steps, n) drive the variables. A draw's bounds are multiplied by its scale, and its
    weight by exp(log_ratio). The first step works in logs, as it may lie far out in the tail.
    """
    n = len(weights_out)
    z = np.empty((rows.shape[1], _BATCH), rows.dtype)
    weight, chosen = np.empty(_BATCH, rows.dtype), np.empty(_BATCH, rows.dtype)
    alike, log_mass = True, full(load(scales, 0), 0)  # alike draws share their first step's mass
    past = mass = log_mass
    for k in range(n):
        alike &= (scales[k] == scales[0]) & (log_ratios[k] == log_ratios[0])
    for base in range(0, n, _BATCH):
        width = min(_BATCH, n - base)
        for chain in range(len(starts) - 1):
            first, stop = starts[chain], starts[chain + 1]
            while first < stop:
                step, end, floored = steps[first], first, False
                while end < stop and steps[end] == step:
                    floored |= bounds[end, 0] > -0.1 * FAR
                    end += 1
                # A digital shift keeps the chains from all erring the same way.
                shift = np.uint32((chain * 0x9E3779B9 * (2 * step + 1)) & 0xFFFFFFFF)
                for at in range(0, width, WIDTH):
                    scale = load(scales, base + at)
                    low, high = full(scale, -FAR), full(scale, FAR)
                    for row in range(first, end):
                        known = full(scale, 0)
                        for k in range(step):
                            known += load(z, k * _BATCH + at) * rows[row, k]
                        low = maximum(low, scale * bounds[row, 0] - known)
                        high = minimum(high, scale * bounds[row, 1] - known)
                    v = to_uniform(load(words, step * n + base + at) ^ shift, scale)
                    if step == 0:
                        if at == 0 or not alike:
                            log_mass = log_tail(low)
                            past = minimum(exp(log_tail(high) - log_mass), 1)
                            mass = exp(log_mass + load(log_ratios, base + at)) * (1 - past)
                        store(weight, at, mass)
                        if end < stop:
                            store(z, at, log_quantile(log_mass + log(past + v * (1 - past))))
                    else:
                        beyond = tail(high)
                        inside = maximum((tail(low) if floored else full(low, 1)) - beyond, 0)
                        # The floor keeps products away from the slow subnormal numbers.
                        store(weight, at, maximum(load(weight, at) * inside, 1e-25))
                        store(chosen, at, beyond + v * inside)
                if step > 0 and end < stop:
                    for at in range(0, width, WIDTH):
                        store(z, step * _BATCH + at, quantile(load(chosen, at)))
                first = end
            for at in range(0, width, WIDTH):
                store(weights_out, base + at, load(weights_out, base + at) + load(weight, at))
