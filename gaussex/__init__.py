"""How likely a Gaussian vector or field is to exceed a level, and how it looks when it does."""

from gaussex import kernels, loops, methods, plot, theory
from gaussex.errors import AccuracyWarning
from gaussex.models.field import GaussianField
from gaussex.models.shapes import Ball, Box, Polytope, Sphere
from gaussex.models.sites import Grid, Points
from gaussex.models.student import ChiSquaredField, MultivariateT, TField
from gaussex.models.vector import GaussianVector
from gaussex.questions.conditional import expectation, sample
from gaussex.questions.exceedance import exceedance
from gaussex.questions.inference import adjusted_pvalues, tail_curve
from gaussex.questions.sampler import Sampler
from gaussex.questions.scipy_compat import multivariate_normal_ccdf, multivariate_normal_logccdf
from gaussex.questions.threshold import simultaneous_band, threshold
from gaussex.results import Estimate, Paths

__version__ = "0.1.0"

__all__ = [
    "AccuracyWarning",
    "Ball",
    "Box",
    "ChiSquaredField",
    "Estimate",
    "GaussianField",
    "GaussianVector",
    "Grid",
    "MultivariateT",
    "Paths",
    "Points",
    "Polytope",
    "Sampler",
    "Sphere",
    "TField",
    "adjusted_pvalues",
    "exceedance",
    "expectation",
    "kernels",
    "loops",
    "methods",
    "multivariate_normal_ccdf",
    "multivariate_normal_logccdf",
    "plot",
    "sample",
    "simultaneous_band",
    "tail_curve",
    "theory",
    "threshold",
]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
