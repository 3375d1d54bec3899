"""Covariance functions: our own, and adapters for other people's.

Call one on points (n, d) and (m, d) to get their covariances (n, m). Length scales are
scikit-learn's: r is the distance once each axis is divided by its length scale.
"""

from gaussex.kernels.brownian import Brownian, BrownianBridge
from gaussex.kernels.radial import Exponential, Matern, PoweredExponential, SquaredExponential
from gaussex.kernels.waves import Cosine, Spectrum

__all__ = [
    "Brownian",
    "BrownianBridge",
    "Cosine",
    "Exponential",
    "Matern",
    "PoweredExponential",
    "Spectrum",
    "SquaredExponential",
]
