"""A host's own generator behind gaussex: an autoregression, made by a linear filter."""

import numpy as np
from scipy import signal

import gaussex as gx

size, memory = 800, 0.9


def draw(rng, n):
    shocks = rng.standard_normal((n, size))
    shocks[:, 1:] *= np.sqrt(1 - memory**2)
    return signal.lfilter([1], [1, -memory], shocks, axis=1)


def column(i):
    return memory ** np.abs(np.arange(size) - i)


hosted = gx.exceedance(gx.GaussianVector.from_simulator(draw, column, variance=1), 6, rng=0)
direct = gx.exceedance([column(i) for i in range(size)], 6, rng=1)
print("from the generator:", hosted)
print("from the matrix:   ", direct)
