"""Where the plots draw: axes, positions along a line, and maps."""

import datetime

import numpy as np

from gaussex.domains.sites import Sites
from gaussex.inputs.labels import labels_of
from gaussex.inputs.types import Array, Foreign, Values

_MOST_TICKS = 12  # labels of text that an axis has room for


def new_axes(ax: Foreign) -> Foreign:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("gaussex.plot needs matplotlib: install gaussex[plot]") from None
    return pyplot.subplots(layout="constrained")[1]


def along_a_line(points: Array, ax: Foreign) -> tuple[Array, Array]:
    """Positions in increasing order, and that order. Labels of text become ticks."""
    if points.ndim == 2 and points.shape[1] > 1:
        raise ValueError(f"this picture needs a 1-D domain; the points are {points.shape[1]}-D")
    if points.dtype == object and hasattr(points[0], "to_timestamp"):  # pandas' periods
        points = np.array([period.to_timestamp() for period in points])
    if points.dtype.kind in "iufM" or all(isinstance(x, datetime.date) for x in points):
        order = np.argsort(points.ravel(), kind="stable")
        return points.ravel()[order], order
    order = np.arange(len(points))
    shown = order[:: -(-len(order) // _MOST_TICKS)]
    ax.set_xticks(shown, [str(label).replace("$", r"\$") for label in points[shown]])
    return order, order


def places_of(values: Values, points: Array | None = None) -> Array:
    """Where to draw some values: at the points if each has one, else at their labels or indices."""
    if points is not None and len(points) == len(values):
        return points
    return np.arange(len(values)) if labels_of(values) is None else np.array(labels_of(values))


def draw_map(sites: Sites, values: Array, ax: Foreign, label: str, **style: Foreign) -> None:
    points, mask, spacing = sites.points, sites.mask, sites.spacing
    if points.ndim != 2 or points.shape[1] != 2:
        raise ValueError("this picture needs a field on a 2-D domain")
    if mask is not None and spacing is not None and min(mask.shape) > 1:
        origin = points[0] - np.argwhere(mask)[0] * spacing
        x, y = (o + h * np.arange(n) for o, h, n in zip(origin, spacing, mask.shape))
        shown = ax.pcolormesh(x, y, sites.on_grid(values).T, shading="nearest", **style)
    else:
        shown = ax.scatter(*points.T, c=values, s=max(2, 2e4 / (len(points) + 200)), **style)
    ax.set_aspect("equal")
    ax.figure.colorbar(shown, ax=ax, label=label)
