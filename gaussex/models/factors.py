"""The factors of a design, found from the space that its columns span and not from their coding.

A factor is a grouping of the rows, numbered from 0, such that the design can fit a mean to each
group. Crossed factors with an interaction are one factor, whose groups are their cells.
"""

import numpy as np

from gaussex.inputs.types import Array
from gaussex.models.design import Design, lies_in, span


def _crossed(first: Array, second: Array) -> Array:
    """Return the grouping whose groups are the cells of two others."""
    return np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]


def _can_fit(basis: Array, groups: Array) -> bool:
    """Return whether a space holds the indicators of all the groups.

    It does just if it holds one combination of them with unrelated weights.
    """
    weights = np.random.default_rng(0).uniform(1, 2, groups.max() + 1)
    return lies_in(basis, weights[groups])


def _with_constant(basis: Array) -> Array:
    return span(np.column_stack([basis, np.full(len(basis), len(basis) ** -0.5)]))


def factors(design: Design) -> list[Array]:
    """Return the finest groupings that the design can fit, of those that its columns mark."""
    basis = _with_constant(design.fitted)
    marked = [np.unique(column, return_inverse=True)[1] for column in design.matrix.T]
    marked = [groups for groups in marked if groups.max() > 0 and _can_fit(basis, groups)]
    found: list[Array] = []
    for groups in marked:
        if any(_crossed(factor, groups).max() == factor.max() for factor in found):
            continue
        for other in marked:
            cells = _crossed(groups, other)
            if _can_fit(basis, cells):
                groups = cells
        found.append(groups)
    return found


def compared_groups(design: Design) -> Array | None:
    """Return the cells of the factors whose means the contrast compares, or None if it has none.

    A mean that is compared with zero has one group.
    """
    untested = _with_constant(design.nuisance)
    compared = [factor for factor in factors(design) if not _can_fit(untested, factor)]
    constant = np.ones(len(design.fitted))
    tests_mean = lies_in(design.fitted, constant) and not lies_in(design.nuisance, constant)
    if not compared and not tests_mean:
        return None
    cells = np.zeros(len(constant), int)
    for factor in compared:
        cells = _crossed(cells, factor)
    return cells


def finest_nuisance_factor(design: Design, fewest: int) -> Array | None:
    """Return the untested factor with the most levels, such as the subjects, if it has so many."""
    if design.nuisance.shape[1] < fewest:
        return None
    untested = [factor for factor in factors(design) if _can_fit(design.nuisance, factor)]
    finest = max(untested, key=lambda factor: factor.max(), default=None)
    if finest is None or finest.max() + 1 < fewest:
        return None
    return finest
