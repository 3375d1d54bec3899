"""A design and a contrast, checked, and split into the part under test and the rest."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gaussex.inputs.arrays import as_real
from gaussex.inputs.labels import is_default, labels_of, positions, unwrap
from gaussex.inputs.types import Array, Foreign
from gaussex.sources.dense import reciprocal

_RANK = 1e-10  # a singular value so far below the largest is none, once columns have length 1
_ESTIMABLE = 1e-7  # the part of a contrast that may lie outside the design's rows


class Design(NamedTuple):
    """Orthonormal bases, as columns (n, ·), and the map from data to the contrasts' estimates."""

    fitted: Array  # of the design's columns
    tested: Array  # of the part of them that the null hypothesis rules out
    estimator: Array  # (contrasts, n)
    is_f: bool


def _aligned_rows(design: Foreign, rows: Foreign, size: int) -> Array:
    matrix = as_real(design, "design")
    if matrix.ndim not in (1, 2) or matrix.size == 0:
        raise ValueError(f"design must be a matrix (n, regressors); got shape {matrix.shape}")
    if len(matrix) != size:
        raise ValueError(
            f"design has {len(matrix)} rows, but data has {size} observations along its first axis"
        )
    given = labels_of(design)
    if given is not None and not (is_default(given) and (rows is None or set(rows) != set(given))):
        matrix = matrix[positions(given, rows, "design", "data")]
    return matrix.reshape(size, -1)


def _aligned_contrast(contrast: Foreign, columns: Foreign, size: int) -> Array:
    if contrast is None:
        if size > 1:
            raise ValueError(f"contrast is needed, since design has {size} columns")
        return np.ones(1)
    weights = np.atleast_1d(as_real(contrast, "contrast"))
    if weights.ndim > 2 or weights.shape[-1] != size or weights.size == 0:
        raise ValueError(
            f"contrast must have one weight for each of design's {size} columns; got shape "
            f"{weights.shape}"
        )
    given = labels_of(contrast, weights.ndim - 1)
    if given is not None and not (is_default(given) and columns is None):
        weights = weights[..., positions(given, columns, "contrast", "design")]
    if not weights.any():
        raise ValueError("contrast is zero, so it tests nothing")
    return weights


def _basis(columns: Array) -> tuple[Array, Array, Array, Array]:
    """The singular value decomposition without its null part, once the columns have length 1."""
    scale = reciprocal(np.abs(columns).max(axis=0))
    scale *= reciprocal(np.linalg.norm(columns * scale, axis=0))
    left, sizes, right = np.linalg.svd(columns * scale, full_matrices=False)
    kept = sizes > _RANK * sizes[0]
    return left[:, kept], sizes[kept], right[kept], scale


def checked_design(
    design: ArrayLike | None, contrast: ArrayLike | None, rows: Foreign, size: int
) -> Design:
    design, contrast = unwrap(design), unwrap(contrast)
    matrix = np.ones((size, 1)) if design is None else _aligned_rows(design, rows, size)
    columns = labels_of(design, 1) if np.ndim(design if design is not None else 0) == 2 else None
    weights = _aligned_contrast(contrast, columns, matrix.shape[1])
    fitted, sizes, right, scale = _basis(matrix)
    if size <= len(sizes):
        raise ValueError(
            f"data has too few rows: {size}, for a design of rank {len(sizes)}. The variance "
            "needs at least one more."
        )
    scaled = np.atleast_2d(weights) * np.where(scale > 0, scale, scale.max() or 1)
    outside = np.linalg.norm(scaled - scaled @ right.T @ right, axis=1)
    if (faulty := outside > _ESTIMABLE * np.linalg.norm(scaled, axis=1)).any():
        row = f"row {faulty.argmax()} of " * (weights.ndim == 2)
        raise ValueError(
            f"{row}contrast is not estimable: design has rank {len(sizes)} with {matrix.shape[1]} "
            "columns, and the contrast is no combination of its rows"
        )
    estimator = scaled @ right.T / sizes @ fitted.T
    tested = (
        _basis(estimator.T)[0] if weights.ndim == 2 else estimator.T / np.linalg.norm(estimator)
    )
    return Design(fitted, tested, estimator, weights.ndim == 2)
