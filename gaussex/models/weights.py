"""Weights for the rows, with which sign flips estimate the nuisance.

Flips are exact for the true errors, but they are given the residuals of the null model. If a few
rows with a large variance carry the test, least squares spreads their errors over all the other
residuals. The observed map adds those pieces up again, and no flipped map does, so it stands out.
Weighing each row by one over its variance leaves the errors where they were.
"""

import numpy as np

from gaussex.inputs.types import Array
from gaussex.models.blocks import block_sums
from gaussex.problems.relabellings import weighted_fit
from gaussex.sources.dense import reciprocal

_ITERATIONS = 4  # of reweighting: more change no error rate
_LEAST_VARIANCE = 0.05  # of the mean, added to each, so that no row alone fixes the nuisance


def _of_sets(squares: Array, sets: Array) -> Array:
    """Return for each row the variance of its set, from squares (n, K) with mean 1 at each point.

    The root mean square over the points favours those where a set varies most, and so does the
    maximum of a map.
    """
    means = block_sums(squares, sets) / np.bincount(sets)[:, None]
    return np.sqrt((means**2).mean(axis=1))[sets]


def row_variances(data: Array, nuisance: Array, groupings: list[Array]) -> Array:
    """Return each row's relative variance about the null model, pooled over data of shape (n, K).

    It is the mean of the variances of the row's sets, of which each grouping has one.
    """
    variances = np.ones(len(data))
    for _ in range(_ITERATIONS):
        residuals = data - nuisance @ (weighted_fit(nuisance, variances) @ data)
        squares = residuals**2
        squares *= reciprocal(squares.mean(axis=0))
        variances = np.mean([_of_sets(squares, sets) for sets in groupings], axis=0)
        variances += _LEAST_VARIANCE
    return variances
