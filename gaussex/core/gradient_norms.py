"""The norms of a rectangle's derivatives, and the errors relative to them.

The derivatives form three groups: in the limits, in the mean, and in the covariance.
"""

import math

import numpy as np

from gaussex.core.jit import inner, plain_jit
from gaussex.core.small_chain import Boxes
from gaussex.inputs.types import Array

GROUPS = 3
NOTHING_KNOWN = 100.0  # the relative error of derivatives that are no larger than their errors
# In a symmetric rectangle the derivatives in the mean cancel to 0, and those in cov can too. Their
# norms count as at least these fractions of what they would be if nothing cancelled.
_LEAST_MEAN = 0.1
_LEAST_COV = 1e-6
_LEAST_PLAIN_NORM = 1e-140  # below which the squares may have underflowed


@inner
def _norm(row: Array) -> float:
    """Return the Euclidean norm, even where its square does not fit."""
    squares = 0.0
    for entry in row:
        squares += entry * entry
    norm = math.sqrt(squares)
    if norm < _LEAST_PLAIN_NORM or norm == np.inf:
        norm = 0.0
        for entry in row:
            norm = math.hypot(norm, entry)
    return norm


@plain_jit
def fill_norms(rows: Array, norms_out: Array) -> None:
    """Fill in the norm of each row."""
    for k in range(len(rows)):
        norms_out[k] = _norm(rows[k])


@plain_jit
def fill_group_norms(low: Array, high: Array, mean: Array, cov: Array, norms_out: Array) -> None:
    """Fill norms_out (B, 3), from derivatives that each have one row for each rectangle."""
    for box in range(len(norms_out)):
        norms_out[box, 0] = math.hypot(_norm(low[box]), _norm(high[box]))
        norms_out[box, 1] = _norm(mean[box])
        norms_out[box, 2] = _norm(cov[box])


@plain_jit
def raise_cancelled_norms(low: Array, high: Array, boxes: Boxes, norms: Array) -> None:
    """Raise the norms (B, 3) of the groups whose terms have cancelled."""
    in_mean = np.empty(low.shape[1])
    in_cov = np.empty(low.shape[1])
    for box in range(len(norms)):
        for point in range(low.shape[1]):
            variance = boxes.covs[boxes.which[box], point, point]
            sd = math.sqrt(variance) if variance > 0 else 1.0
            in_mean[point] = np.minimum(abs(low[box, point]) + abs(high[box, point]), 1 / sd)
            in_cov[point] = in_mean[point] / sd
        norms[box, 1] = np.maximum(norms[box, 1], _LEAST_MEAN * _norm(in_mean))
        norms[box, 2] = np.maximum(norms[box, 2], _LEAST_COV * _norm(in_cov))


@plain_jit
def fill_relative_errors(errors: Array, norms: Array, worst_out: Array) -> None:
    """Fill in each rectangle's largest relative error. The errors (B, 4) start with the value's."""
    for box in range(len(norms)):
        worst_out[box] = 0
        for group in range(GROUPS):
            error = errors[box, group + 1]
            # The true norm may be less than the estimated one by as much as the error.
            least_norm = norms[box, group] - error
            if error < NOTHING_KNOWN * least_norm:
                worst_out[box] = max(worst_out[box], error / least_norm)
            elif error != 0:
                worst_out[box] = NOTHING_KNOWN
