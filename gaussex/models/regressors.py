"""A design as people hold one (a matrix, a table or a list of groups) as named columns."""

import numbers
from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from gaussex.inputs.arrays import as_real, is_missing
from gaussex.inputs.labels import is_categorical, labels_of, row_positions, table_columns, unwrap
from gaussex.inputs.types import Array, Foreign


class Regressors(NamedTuple):
    """A design matrix, and what a contrast may call its parts."""

    matrix: Array  # (n, p)
    # For each name, its weights (q, p): a column, a group, or the differences among some groups.
    names: dict[object, Array]
    groups: Array | None = None  # if the design is only groups: the differences among them
    expanded: tuple[object, ...] = ()  # the table's columns that became one for each category
    rows: Foreign = None  # the labels of its rows, until they are aligned
    # For each name that could mean several terms of a formula, those terms.
    ambiguous: Mapping[str, list[str]] = MappingProxyType({})

    def with_constant(self, constant: Array) -> "Regressors":
        """With one more column, last, on which no name has any weight."""
        matrix = np.column_stack([self.matrix, constant])
        names = {name: np.pad(rows, [(0, 0), (0, 1)]) for name, rows in self.names.items()}
        groups = None if self.groups is None else np.pad(self.groups, [(0, 0), (0, 1)])
        last = np.eye(matrix.shape[1])[-1:]
        return self._replace(matrix=matrix, names={"intercept": last} | names, groups=groups)


def categories_of(column: Foreign, name: str, booleans: bool) -> tuple[list[object], Array] | None:
    """The categories in use, in their order, and each row's. None if the column holds numbers."""
    values, declared = np.asarray(column), is_categorical(column)
    if not declared and values.dtype.kind not in "OUST" + "b" * booleans:
        return None
    entries = values.tolist()
    present = [entry for entry in entries if not is_missing(entry)]
    flags = booleans and all(isinstance(entry, bool | np.bool_) for entry in present)
    if not (declared or flags) and all(isinstance(entry, numbers.Number) for entry in present):
        return None
    if len(present) < len(entries):
        row = [is_missing(entry) for entry in entries].index(True)
        raise ValueError(f"{name} has a missing value in row {row}: drop that observation")
    order = getattr(getattr(column, "dtype", None), "categories", None)
    try:
        levels = list(order.to_list()) if hasattr(order, "to_list") and order is not None else None
        levels = [level for level in levels or sorted(set(present)) if level in set(present)]
    except TypeError:
        raise TypeError(f"{name} mixes text with other values, so it has no order") from None
    place = {level: k for k, level in enumerate(levels)}
    return levels, np.array([place[entry] for entry in entries])


def differences(groups: Array) -> Array:
    """Return each later group less the first. One group alone is compared with zero."""
    return groups[1:] - groups[0] if len(groups) > 1 else groups


def _of_columns(columns: list[tuple[object, Foreign]]) -> Regressors:
    """Booleans are groups if they stand alone, and 0 or 1 beside other columns."""
    parts, categories = [], []
    for label, column in columns:
        name = "design" if label is None else f"design's column {label!r}"
        found = categories_of(column, name, booleans=len(columns) == 1)
        categories.append(None if found is None else found[0])
        parts.append(
            as_real(column, name)[:, None] if found is None else np.eye(len(found[0]))[found[1]]
        )
    matrix = np.hstack(parts)
    units = np.split(np.eye(matrix.shape[1]), np.cumsum([part.shape[1] for part in parts])[:-1])
    own: list[tuple[object, Array]] = []
    short: list[tuple[object, Array]] = []
    for (label, _), levels, rows in zip(columns, categories, units):
        if label is not None:
            own.append((label, rows if levels is None else differences(rows)))
        for level, row in zip(levels or [], rows[:, None]):
            short.append((level, row))
            own += [(f"{label}[{level}]", row)] * (label is not None)
    # A name that could mean two things means neither, and a column's comes before a category's.
    names = _unambiguous(short) | _unambiguous(own)
    if len(columns) == 1 and categories[0] is not None:
        return Regressors(matrix, names, groups=differences(units[0]))
    expanded = tuple(label for (label, _), levels in zip(columns, categories) if levels)
    return Regressors(matrix, names, expanded=expanded)


def _unambiguous(pairs: list[tuple[object, Array]]) -> dict[object, Array]:
    keys = [key for key, _ in pairs]
    return {key: rows for key, rows in pairs if keys.count(key) == 1}


def as_regressors(design: Foreign, rows: Foreign, size: int) -> Regressors:
    """With its rows in the order of the data's, whose labels are given."""
    if design is None:
        return Regressors(np.ones((size, 1)), {"intercept": np.ones((1, 1))})
    if isinstance(design, Regressors):  # from a formula
        regressors = design
    elif (columns := table_columns(design := unwrap(design, "design"))) and len(design):
        regressors = _of_columns(columns)
    elif _is_flat(design):
        regressors = _of_columns([(getattr(design, "name", None) or None, _entries(design))])
    else:
        matrix = as_real(design, "design")
        if matrix.ndim != 2 or matrix.size == 0:
            raise ValueError(f"design must be a matrix (n, regressors); got shape {matrix.shape}")
        regressors = Regressors(matrix, {})
    given = design.rows if isinstance(design, Regressors) else labels_of(design)
    order = row_positions(given, len(regressors.matrix), rows, size, "design")
    return regressors._replace(matrix=regressors.matrix[order])


def _is_flat(design: Foreign) -> bool:
    if isinstance(design, list | tuple):
        return len(design) > 0 and not any(np.ndim(entry) for entry in design)
    return np.ndim(design) == 1 and len(design) > 0


def _entries(design: Foreign) -> Foreign:
    """NumPy would turn a NaN among a list's texts into the text "nan"."""
    return np.array(design, object) if isinstance(design, list | tuple) else design
