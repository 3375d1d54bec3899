"""Labelled input, which is aligned by label or refused, and never matched by position."""

from typing import Any

import numpy as np


def unwrap(value: Any) -> Any:
    """An xarray object of one or two dimensions as its pandas twin; anything else as it is."""
    return value.to_pandas() if hasattr(value, "to_pandas") and 0 < np.ndim(value) < 3 else value


def labels_of(value: Any, axis: int = 0) -> Any:
    """A pandas object's labels along an axis, else None."""
    return value.axes[axis] if hasattr(value, "reindex") and hasattr(value, "axes") else None


def positions(given: Any, labels: Any, name: str, owner: str = "the model") -> Any:
    """Where each of the labels stands among the given ones."""
    if labels is None:
        if list(given) != list(range(len(given))):
            raise ValueError(
                f"{name} has labels, but {owner} has none to align them with. Label {owner} too, "
                f"or pass np.asarray({name}) to match by position."
            )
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


def labelled_like(values: Any, original: Any) -> Any:
    """Values of the original's shape, with its labels if it has any."""
    if hasattr(original, "coords"):
        return original.copy(data=values)
    if labels_of(original) is not None:
        return type(original)(values, *original.axes)
    return values if values.ndim else float(values)


def labelled(values: Any, labels: Any) -> Any:
    """A Series on the labels, if there are any."""
    if labels is None:
        return values
    import pandas

    return pandas.Series(values, index=labels)
