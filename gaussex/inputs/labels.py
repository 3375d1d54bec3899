"""Labelled input, which is aligned by label or refused, and never matched by position.

pandas, xarray and Polars objects are known by what they can do, so none is a dependency.
"""

import contextlib

import numpy as np

from gaussex.inputs.types import Array, Foreign

# For each axis of a labelled array: its name and its labels, either of which may be None.
Axes = tuple[tuple[Foreign, Foreign], ...]


def is_xarray(value: object) -> bool:
    return hasattr(value, "coords") and hasattr(value, "dims")


def unwrap(value: Foreign) -> Foreign:
    """An xarray object of one or two dimensions as its pandas twin; anything else as it is."""
    return value.to_pandas() if is_xarray(value) and 0 < np.ndim(value) < 3 else value


def labels_of(value: Foreign, axis: int = 0) -> Foreign:
    """The labels along an axis, as a pandas Index, or None. A Polars frame labels its columns."""
    if is_xarray(value):
        return value.indexes.get(value.dims[axis]) if value.dims else None
    if hasattr(value, "get_column") and axis:
        with contextlib.suppress(ImportError):
            import pandas

            return pandas.Index(value.columns)
    return value.axes[axis] if hasattr(value, "reindex") and hasattr(value, "axes") else None


def axes_of(value: Foreign) -> Axes | None:
    if is_xarray(value):
        return tuple((name, value.indexes.get(name)) for name in value.dims) or None
    if labels_of(value) is None:
        return None
    return tuple((None, None if is_default(axis) else axis) for axis in value.axes)


def is_default(labels: Foreign) -> bool:
    return list(labels) == list(range(len(labels)))


def _unmatched(name: str, owner: str) -> ValueError:
    return ValueError(
        f"{name} has labels, but {owner} has none to align them with. Label {owner} too, "
        f"or pass np.asarray({name}) to match by position."
    )


def positions(given: Foreign, labels: Foreign, name: str, owner: str = "the model") -> Foreign:
    """Where each of the labels stands among the given ones."""
    if labels is None:
        if not is_default(given):
            raise _unmatched(name, owner)
        return slice(None)
    if given.equals(labels):
        return slice(None)
    if not (given.is_unique and labels.is_unique):
        raise ValueError(f"the labels of {name} cannot be aligned with {owner}: some are repeated")
    order = given.get_indexer(labels)
    if len(given) != len(labels) or (order < 0).any():
        odd = [*labels[order < 0], *given[~given.isin(labels)]]
        raise ValueError(f"the labels of {name} do not match those of {owner}: see {odd[:5]}")
    return order


def positions_by_coordinate(given: Foreign, coordinates: Array, name: str) -> Foreign:
    """The same for unlabelled points on a line: labels must be their coordinates, or 0, 1, ..."""
    if given.dtype.kind in "iuf" and len(given) == len(coordinates):
        order, ranks = np.argsort(np.asarray(given)), np.argsort(np.argsort(coordinates))
        if np.allclose(np.asarray(given)[order[ranks]], coordinates, rtol=1e-9, atol=0):
            return order[ranks]
    return positions(given, None, name)


def cells_of(value: Foreign, axes: Axes | None, spacing: Array, name: str) -> Array:
    """For each cell of a grid with these axes, its place in the flattened value."""
    places, given = np.arange(np.size(value)).reshape(np.shape(value)), axes_of(value)
    if given is None:
        return places
    axes = axes or ((None, None),) * len(given)
    names, wanted = [axis[0] for axis in given], [axis[0] for axis in axes]
    if None not in names + wanted:
        if set(names) != set(wanted):
            raise ValueError(f"{name} has the dimensions {names}, but the Grid has {wanted}")
        order = [names.index(each) for each in wanted]
        places, given = places.transpose(order), tuple(given[k] for k in order)
    for k, ((_, labels), (_, own)) in enumerate(zip(given, axes)):
        if labels is None:
            continue
        if own is not None:
            rows = positions(labels, own, name, "the Grid")
        elif len(given) > 1 and labels.is_monotonic_increasing:
            continue  # they run the way that the grid's own coordinates do
        else:
            rows = positions_by_coordinate(labels, spacing[k] * np.arange(len(labels)), name)
        places = places[(slice(None),) * k + (rows,)]
    return places


def labelled_like(values: Foreign, original: Foreign) -> Foreign:
    """Values of the original's shape, with its labels, but not its units or storage format."""
    if is_xarray(original):
        return type(original)(values, coords=original.coords, dims=original.dims)
    if labels_of(original) is not None:
        return type(original)(values, *original.axes)
    return values if values.ndim else float(values)


def labelled(values: Foreign, labels: Foreign) -> Foreign:
    """A Series on the labels, if there are any."""
    if labels is None:
        return values
    import pandas

    if values.ndim == 2:
        return pandas.DataFrame(values, columns=labels)
    return pandas.Series(values, index=labels)
