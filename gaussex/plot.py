"""Pictures of results, on matplotlib axes. They need the extra ``gaussex[plot]``."""

from typing import Any

import numpy as np

from gaussex.arrays import Array, as_count
from gaussex.results import Band, Estimate, Paths

__all__ = ["band", "convergence", "excursions", "maximum_location", "paths", "tail_curve"]


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError:
        raise ImportError("gaussex.plot needs matplotlib: install gaussex[plot]") from None
    return pyplot.subplots(layout="constrained")[1]


def _require(value: Any, kind: type, name: str, question: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(
            f"{name} must be a result of gaussex.{question}, not {type(value).__name__}"
        )


def _along_a_line(points: Array, ax: Any) -> tuple[Array, Array]:
    """Positions in increasing order, and that order. Labels that are no numbers become ticks."""
    if points.ndim == 2 and points.shape[1] > 1:
        raise ValueError(f"this picture needs a 1-D domain; the points are {points.shape[1]}-D")
    if points.dtype.kind in "iuf":
        order = np.argsort(points.ravel(), kind="stable")
        return points.ravel()[order], order
    order = np.arange(len(points))
    shown = order[:: -(-len(order) // 12)]
    ax.set_xticks(shown, [str(label).replace("$", r"\$") for label in points[shown]])
    return order, order


def _excess(sample: Paths) -> Array:
    return np.max([sign * sample.values - sample._levels for sign in sample._signs], axis=0)


def _map(sample: Paths, values: Array, ax: Any, label: str, **style: Any) -> None:
    points, mask = sample.points, sample._sites.mask
    if points.ndim != 2 or points.shape[1] != 2:
        raise ValueError("this picture needs a field on a 2-D domain")
    if mask is not None and min(mask.shape) > 1:
        origin = points[0] - np.argwhere(mask)[0] * sample._sites.spacing
        x, y = (o + h * np.arange(n) for o, h, n in zip(origin, sample._sites.spacing, mask.shape))
        shown = ax.pcolormesh(x, y, sample._sites.on_grid(values).T, shading="nearest", **style)
    else:
        shown = ax.scatter(*points.T, c=values, s=max(2, 2e4 / (len(points) + 200)), **style)
    ax.set_aspect("equal")
    ax.figure.colorbar(shown, ax=ax, label=label)


def tail_curve(curve: Estimate, ax: Any = None) -> Any:
    """A tail curve on a log scale, with its 95% interval and its bounds.

    Parameters
    ----------
    curve : Estimate
        From `gaussex.tail_curve` or `gaussex.adjusted_pvalues`.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = gx.plot.tail_curve(gx.tail_curve(0.5 + 0.5 * np.eye(10), np.linspace(1, 5, 50)))
    """
    _require(curve, Estimate, "curve", "tail_curve")
    levels = getattr(curve, "_levels", None)
    if levels is None:
        raise TypeError("curve must be a result of gaussex.tail_curve or gaussex.adjusted_pvalues")
    ax, order = _axes(ax), np.argsort(np.ravel(levels))
    x, value, low, high, least, most = (
        np.ravel(part)[order]
        for part in (levels, curve.value, *curve.confidence_interval(), *curve._bounds)
    )
    (line,) = ax.plot(x, value, label="estimate")
    ax.fill_between(x, low, high, color=line.get_color(), alpha=0.3, lw=0, label="95% interval")
    if (most < 1).any():
        ax.plot(x, most, "--", color="0.4", lw=1, label="union bound")
    ax.plot(x, least, ":", color="0.4", lw=1, label="likeliest point")
    ax.set(yscale="log", xlabel="level", ylabel="probability of exceeding")
    ax.legend()
    return ax


def convergence(estimate: Estimate, ax: Any = None) -> Any:
    """The value on each lattice against its spacing, and the answer with its 95% interval at 0.

    Parameters
    ----------
    estimate : Estimate
        A single probability or overshoot on a continuous domain.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> field = gx.GaussianField(gx.kernels.Brownian(), gx.Box(0, 1))
    >>> ax = gx.plot.convergence(gx.exceedance(field, 3, rtol=0.05))
    """
    _require(estimate, Estimate, "estimate", "exceedance")
    report = estimate.diagnostics.lattice
    if report is None or np.ndim(estimate.value):
        raise ValueError("estimate must be one number from a continuous domain, which has lattices")
    ax, power = _axes(ax), report.exponents[0]
    x = np.array(report.spacings) ** power
    ax.plot(x, report.values, "o-", label="on each lattice")
    for spot, value, points in zip(x, report.values, report.points):
        ax.annotate(f"{points:,} points", (spot, value), (4, 6), textcoords="offset points", size=8)
    low, high = estimate.confidence_interval()
    bars = [[max(estimate.value - low, 0)], [max(high - estimate.value, 0)]]
    ax.errorbar([0], [estimate.value], bars, fmt="s", capsize=4, label="answer, 95% interval")
    ax.set(xlabel=f"spacing to the power {power:g}", ylabel="value", xmargin=0.15, ymargin=0.1)
    ax.legend()
    return ax


def paths(sample: Paths, ax: Any = None) -> Any:
    """Conditional paths of a vector or a 1-D field, with the level.

    Parameters
    ----------
    sample : Paths
        From `gaussex.sample`. The first 50 are drawn.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = gx.plot.paths(gx.sample(0.5 + 0.5 * np.eye(10), 4, size=5))
    """
    _require(sample, Paths, "sample", "sample")
    ax = _axes(ax)
    x, order = _along_a_line(sample.points, ax)
    ax.plot(x, sample.values[:50, order].T, lw=0.9, alpha=0.8)
    for k, sign in enumerate(sample._signs):
        ax.plot(x, sign * sample._levels[order], "k--", lw=1, label=None if k else "level")
    ax.set_ylabel("value")
    ax.legend()
    return ax


def excursions(sample: Paths, ax: Any = None, *, index: int = 0) -> Any:
    """One conditional path of a 2-D field, with its excursion set marked in red.

    Parameters
    ----------
    sample : Paths
        From `gaussex.sample`.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.
    index : int
        Which path.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> field = gx.GaussianField(gx.kernels.SquaredExponential(3), gx.Grid((20, 20)))
    >>> ax = gx.plot.excursions(gx.sample(field, 4, size=1))
    """
    _require(sample, Paths, "sample", "sample")
    if as_count(index, "index", 0) >= len(sample.values):
        raise ValueError(f"index must be below the {len(sample.values)} paths; got {index}")
    ax = _axes(ax)
    _map(sample, sample.values[index], ax, "value", cmap="cividis")
    ax.plot(*sample.points[_excess(sample)[index] > 0].T, "r.", ms=3, label="beyond the level")
    ax.legend()
    return ax


def maximum_location(sample: Paths, ax: Any = None) -> Any:
    """How often each point is the one at which a path passes the level by most, in 1-D or 2-D.

    Parameters
    ----------
    sample : Paths
        From `gaussex.sample`; a thousand paths or more make a clear picture.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = gx.plot.maximum_location(gx.sample(np.diag([1, 1.1, 1.2]), 4, size=1000))
    """
    _require(sample, Paths, "sample", "sample")
    ax, size = _axes(ax), len(sample.points)
    shares = np.bincount(_excess(sample).argmax(axis=1), minlength=size) / max(
        len(sample.values), 1
    )
    if sample.points.size > size:
        _map(sample, shares, ax, "share of the maxima", cmap="magma_r")
        return ax
    x, order = _along_a_line(sample.points, ax)
    if size > 50:
        ax.hist(x, bins=40, weights=shares[order])
    else:
        ax.bar(x, shares[order], 0.8 * np.diff(np.unique(x)).min(initial=np.ptp(x) or 1))
    ax.set_ylabel("share of the maxima")
    return ax


def band(result: Band, ax: Any = None, *, x: Any = None) -> Any:
    """A simultaneous band round the mean of a vector or a 1-D field.

    Parameters
    ----------
    result : Band
        From `gaussex.simultaneous_band`.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.
    x : array_like, shape (M,), optional
        Where to draw each point; by default at its coordinate, label or index.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = gx.plot.band(gx.simultaneous_band(0.5 + 0.5 * np.eye(10)))
    """
    _require(result, Band, "result", "simultaneous_band")
    if x is not None and np.shape(x) != np.shape(result.lower):
        raise ValueError(f"x must have shape {np.shape(result.lower)}; got {np.shape(x)}")
    ax = _axes(ax)
    x, order = _along_a_line(result.points if x is None else np.asarray(x), ax)
    lower, upper = np.asarray(result.lower)[order], np.asarray(result.upper)[order]
    (line,) = ax.plot(x, (lower + upper) / 2, label="mean")
    label = f"± {result.critical_value:.3f} sd, simultaneous"
    ax.fill_between(x, lower, upper, color=line.get_color(), alpha=0.25, lw=0, label=label)
    ax.legend()
    return ax
