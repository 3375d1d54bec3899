"""The covariance of the rows, with which sign flips estimate the nuisance.

Flips are exact for the true errors, but they are given the residuals of the null model. If one row
or block has large errors, or much leverage, least squares spreads its errors over all the other
residuals. The observed map adds those pieces up again, and no flipped map does, so it stands out.
Generalised least squares leaves the errors where they were.

A test sees a block's rows only along the block's part of the design's columns. So each block is
reduced to its coordinates on a few orthonormal axes, and has a small covariance matrix of its own.
"""

from typing import NamedTuple

import numpy as np

from gaussex.inputs.types import Array, Foreign
from gaussex.models.blocks import block_sums
from gaussex.models.design import NEGLIGIBLE
from gaussex.sources.dense import reciprocal

_ITERATIONS = 4  # of reweighting: more change no error rate
_LEAST_VARIANCE = 0.05  # of the mean, added to each, so that no row alone fixes the nuisance
# The weight of a block's own covariance, beside a multiple of the identity. With none, a subject
# with four times the usual visits made a 5% test reject 39%. With all, one point gives no inverse.
_OWN_SHAPE = 0.8
_RIDGE = 1e-3  # for a direction that only its own block can fit, where there is no residual


class NullFit(NamedTuple):
    """The generalised least-squares fit of the nuisance, under the rows' covariance V."""

    coefficients: Array  # This matrix maps the data to the nuisance's coefficients.
    root: Foreign  # a sparse R with R'R = V, with equally many rows for each block in turn


def _block_axes(columns: Array, blocks: Array) -> tuple[Foreign, Array]:
    """Return the sparse map from rows to the blocks' coordinates, and each block's rank.

    Blocks of a lower rank are padded with coordinates that are always zero.
    """
    from scipy import sparse

    sizes = np.bincount(blocks)
    in_order = np.argsort(blocks, kind="stable")
    axes = np.zeros((len(blocks), min(sizes.max(), columns.shape[1])))
    ranks = np.zeros(len(sizes), int)
    for size in np.unique(sizes):
        rows = in_order[sizes[blocks[in_order]] == size].reshape(-1, size)
        vectors, lengths, _ = np.linalg.svd(columns[rows], full_matrices=False)
        kept = lengths > NEGLIGIBLE
        axes[rows, : kept.shape[1]] = vectors * kept[:, None]
        ranks[sizes == size] = kept.sum(axis=1)
    width = ranks.max()
    places = blocks[:, None] * width + np.arange(width)
    entries = axes[:, :width].ravel(), (places.ravel(), np.arange(len(blocks)).repeat(width))
    return sparse.csr_array(entries, shape=(len(sizes) * width, len(blocks))), ranks


def _gls_coefficients(nuisance: Array, covariances: Array) -> Array:
    """Return (Z'V⁻¹Z)⁻¹ Z'V⁻¹, for Z in coordinates of shape (blocks, axes, columns)."""
    columns = nuisance.shape[2]
    weighted = np.linalg.solve(covariances, nuisance).reshape(-1, columns).T
    return np.linalg.solve(weighted @ nuisance.reshape(-1, columns), weighted)


def _left_out_residuals(data: Array, nuisance: Array, covariances: Array) -> Array:
    """Return each block's residuals from the fit to all the other blocks.

    A block with much leverage would hide its own errors in the ordinary residuals.
    """
    count, width, columns = nuisance.shape
    coefficients = _gls_coefficients(nuisance, covariances)
    residuals = data - nuisance @ (coefficients @ data.reshape(count * width, -1))
    leverages = nuisance @ coefficients.reshape(columns, count, width).swapaxes(0, 1)
    return np.linalg.solve((1 + _RIDGE) * np.eye(width) - leverages, residuals)


def _over_points(squares: Array) -> Array:
    """Return the root mean square of each row's variances at the points.

    That favours the points where a row varies most, and so does the maximum of a map.
    """
    return np.sqrt((squares**2).mean(axis=1))


def _group_variances(squares: Array, blocks: Array, groups: Array) -> Array:
    """Return for each block the mean variance of its rows' groups, from squares (blocks, K)."""
    variances = _over_points(block_sums(squares[blocks], groups) / np.bincount(groups)[:, None])
    return np.bincount(blocks, variances[groups]) / np.bincount(blocks)


def _covariances(residuals: Array, ranks: Array, blocks: Array, groups: Array | None) -> Array:
    """Return each block's covariance, pooled over the points, from residuals (blocks, axes, K)."""
    identity = np.eye(residuals.shape[1])
    squares = (residuals**2).sum(axis=1) / np.maximum(ranks, 1)[:, None]
    scales = reciprocal(squares.mean(axis=0))
    squares *= scales
    products = (residuals * scales) @ residuals.swapaxes(1, 2)
    shapes = products * reciprocal(squares.sum(axis=1))[:, None, None]
    shapes = _OWN_SHAPE * shapes + (1 - _OWN_SHAPE) * identity
    covariances = _over_points(squares)[:, None, None] * shapes
    if groups is not None:
        pooled = _group_variances(squares, blocks, groups)[:, None, None] * identity
        covariances = (covariances + pooled) / 2
    return covariances + _LEAST_VARIANCE * identity


def null_fit(
    data: Array, tested: Array, nuisance: Array, blocks: Array, groups: Array | None
) -> NullFit:
    """Estimate the rows' covariance about the null model, from data of shape (n, K).

    The blocks are independent. Half of a block's covariance is that of its groups, if it has any.
    """
    from scipy import sparse

    to_axes, ranks = _block_axes(np.hstack([tested, nuisance]), blocks)
    count = len(ranks)
    width = ranks.max()
    data = (to_axes @ data).reshape(count, width, -1)
    nuisance = (to_axes @ nuisance).reshape(count, width, -1)
    covariances = np.broadcast_to(np.eye(width), (count, width, width))
    for _ in range(_ITERATIONS):
        residuals = _left_out_residuals(data, nuisance, covariances)
        covariances = _covariances(residuals, ranks, blocks, groups)
    roots = np.linalg.cholesky(covariances).swapaxes(1, 2)
    root = sparse.bsr_array((roots, np.arange(count), np.arange(count + 1))).tocsr() @ to_axes
    return NullFit(_gls_coefficients(nuisance, covariances) @ to_axes, root)
