"""Blocks of rows, such as subjects or sites, and what is left of a design within them."""

from typing import NamedTuple

import numpy as np

from gaussex.inputs.arrays import is_missing
from gaussex.inputs.errors import ModelWarning, warn
from gaussex.inputs.labels import labels_of, row_positions
from gaussex.inputs.types import Array, Foreign
from gaussex.models.design import Design, span

_FEWEST_IDS = 3  # With two blocks, a slope on their labels fits the same as a mean for each.


class Blocks(NamedTuple):
    """The block of each row."""

    numbers: Array  # from 0
    labels: Array | None = None  # as the user gave them, if the user did


def as_blocks(blocks: Foreign, rows: Foreign, n: int) -> Blocks:
    """Return the user's blocks in the order of the data's n rows, whose labels are given."""
    if np.ndim(blocks) != 1:
        raise ValueError(f"blocks must have one label for each row; got shape {np.shape(blocks)}")
    order = row_positions(labels_of(blocks), len(blocks), rows, n, "blocks")
    entries = blocks.values if hasattr(blocks, "dims") else blocks
    labels = np.array(list(entries), object)[order]
    if any(map(is_missing, labels)):
        raise ValueError("blocks has a missing label: give that row a block of its own")
    numbers: dict[object, int] = {}
    return Blocks(np.array([numbers.setdefault(label, len(numbers)) for label in labels]), labels)


def block_sums(values: Array, blocks: Array) -> Array:
    """Return the sums over each block of an array whose first axis has the rows."""
    order = np.argsort(blocks, kind="stable")
    starts = np.searchsorted(blocks[order], np.arange(blocks.max() + 1))
    return np.add.reduceat(values[order], starts)


def within(columns: Array, blocks: Array) -> Array:
    """Return columns less their mean in each block."""
    means = block_sums(columns, blocks) / np.bincount(blocks)[:, None]
    return columns - means[blocks]


def tested_within(design: Design, blocks: Array) -> Array:
    """Return what is left of the tested columns beside the nuisance and a mean for each block."""
    nuisance = span(within(design.nuisance, blocks))
    tested = within(design.tested, blocks)
    return tested - nuisance @ (nuisance.T @ tested)


def check_ids_are_no_slope(design: Design, blocks: Blocks) -> None:
    """Warn if the labels of the blocks are whole numbers that the design also has as a column."""
    if blocks.labels is None:
        return
    try:
        ids = blocks.labels.astype(float)
    except (TypeError, ValueError):
        return
    if blocks.numbers.max() + 1 < _FEWEST_IDS or (ids != np.rint(ids)).any():
        return
    if (design.matrix == ids[:, None]).all(axis=0).any():
        warn(
            "design has a column of numbers that are also the labels of blocks, and it is fitted "
            "as one slope. For a mean for each block, make that column categorical, or write "
            "C(subject) in a formula.",
            ModelWarning,
        )
