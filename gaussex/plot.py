"""Pictures of results, on matplotlib axes. They need the extra ``gaussex[plot]``."""

import numpy as np
from numpy.typing import ArrayLike

from gaussex.inputs.arrays import as_count, as_number, as_real
from gaussex.inputs.labels import aligned
from gaussex.inputs.shell import inside
from gaussex.inputs.types import Alternative, Array, Foreign
from gaussex.models.model import Model
from gaussex.problems.event import as_signs
from gaussex.results.canvas import along_a_line, draw_clusters, draw_map, new_axes, places_of
from gaussex.results.clusters import Clusters
from gaussex.results.estimate import Estimate
from gaussex.results.shapes import Band, ExcursionSet, Paths

__all__ = [
    "band",
    "clusters",
    "convergence",
    "excursion_set",
    "excursions",
    "maximum_location",
    "paths",
    "statistic",
    "tail_curve",
]


_MOST_PATHS, _MOST_BARS, _BINS = 50, 50, 40  # beyond these, a picture is a blur


def _require(value: Foreign, kind: type, name: str, question: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(
            f"{name} must be a result of gaussex.{question}, not {type(value).__name__}"
        )


def _excess(sample: Paths) -> Array:
    _, levels, signs = inside(sample)
    return (signs[:, None] * sample.values[:, None] - levels).max(axis=1)


def tail_curve(curve: Estimate, ax: Foreign = None) -> Foreign:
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

    Raises
    ------
    TypeError
        If `curve` is not that kind of result.

    See Also
    --------
    gaussex.tail_curve

    Examples
    --------
    >>> ax = gx.plot.tail_curve(gx.tail_curve(0.5 + 0.5 * np.eye(10), np.linspace(1, 5, 50)))
    """
    _require(curve, Estimate, "curve", "tail_curve")
    levels = inside(curve).levels
    if levels is None:
        raise TypeError("curve must be a result of gaussex.tail_curve or gaussex.adjusted_pvalues")
    ax, order = new_axes(ax), np.argsort(np.ravel(levels))
    x, value, low, high, least, most = (
        np.ravel(part)[order]
        for part in (levels, curve.value, *curve.confidence_interval(), *inside(curve).bounds)
    )
    (line,) = ax.plot(x, value, label="estimate")
    ax.fill_between(x, low, high, color=line.get_color(), alpha=0.3, lw=0, label="95% interval")
    if (most < 1).any():
        ax.plot(x, most, "--", color="0.4", lw=1, label="union bound")
    ax.plot(x, least, ":", color="0.4", lw=1, label="likeliest point")
    ax.set(yscale="log", xlabel="level", ylabel="probability of exceeding")
    ax.legend()
    return ax


def convergence(estimate: Estimate, ax: Foreign = None) -> Foreign:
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

    Raises
    ------
    TypeError
        If the first argument is not that kind of result.
    ValueError
        If its points cannot be drawn in this way.

    See Also
    --------
    gaussex.LatticeReport

    Examples
    --------
    >>> field = gx.GaussianField(gx.kernels.Brownian(), gx.Box(0, 1))
    >>> ax = gx.plot.convergence(gx.exceedance(field, 3, rtol=0.05))
    """
    _require(estimate, Estimate, "estimate", "exceedance")
    report = estimate.diagnostics.lattice
    if report is None or np.ndim(estimate.value):
        raise ValueError("estimate must be one number from a continuous domain, which has lattices")
    ax, power = new_axes(ax), report.exponents[0]
    x = np.array(report.spacings) ** power
    ax.plot(x, report.values, "o-", label="on each lattice")
    for spot, value, points in zip(x, report.values, report.points):
        ax.annotate(f"{points:,} points", (spot, value), (4, 6), textcoords="offset points", size=8)
    low, high = estimate.confidence_interval()
    bars = [[max(estimate.value - low, 0)], [max(high - estimate.value, 0)]]
    ax.errorbar([0], [estimate.value], bars, fmt="s", capsize=4, label="continuous, 95% interval")
    # The ticks show the spacing itself, on a scale along which the bias is a straight line.
    ax.set_xticks([0, *x], ["0", *(f"{spacing:.2g}" for spacing in report.spacings)], rotation=45)
    name = "probability of exceeding" if hasattr(estimate, "log_value") else "estimate"
    ax.set(xlabel="distance between lattice points", ylabel=name, xmargin=0.15, ymargin=0.1)
    ax.legend()
    return ax


def paths(sample: Paths, ax: Foreign = None) -> Foreign:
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

    Raises
    ------
    TypeError
        If the first argument is not that kind of result.
    ValueError
        If its points cannot be drawn in this way.

    See Also
    --------
    gaussex.sample, gaussex.plot.excursions

    Examples
    --------
    >>> ax = gx.plot.paths(gx.sample(0.5 + 0.5 * np.eye(10), 4, size=5))
    """
    _require(sample, Paths, "sample", "sample")
    ax = new_axes(ax)
    x, order = along_a_line(sample.points, ax)
    ax.plot(x, sample.values[:_MOST_PATHS, order].T, lw=0.9, alpha=0.8)
    _, levels, signs = inside(sample)
    for k, edge in enumerate(signs[:, None] * levels):
        ax.plot(x, edge[order], "k--", lw=1, label=None if k else "level")
    ax.set_ylabel("value")
    ax.legend()
    return ax


def excursions(sample: Paths, ax: Foreign = None, *, index: int = 0) -> Foreign:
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

    Raises
    ------
    TypeError
        If the first argument is not that kind of result.
    ValueError
        If its points cannot be drawn in this way.

    See Also
    --------
    gaussex.sample, gaussex.plot.paths

    Examples
    --------
    >>> field = gx.GaussianField(gx.kernels.SquaredExponential(3), gx.Grid((20, 20)))
    >>> ax = gx.plot.excursions(gx.sample(field, 4, size=1))
    """
    _require(sample, Paths, "sample", "sample")
    if as_count(index, "index", 0) >= len(sample.values):
        raise ValueError(f"index must be below the {len(sample.values)} paths; got {index}")
    ax = new_axes(ax)
    draw_map(inside(sample).sites, sample.values[index], ax, "value", cmap="cividis")
    ax.plot(*sample.points[_excess(sample)[index] > 0].T, "r.", ms=3, label="beyond the level")
    ax.legend()
    return ax


def maximum_location(sample: Paths, ax: Foreign = None) -> Foreign:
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

    Raises
    ------
    TypeError
        If the first argument is not that kind of result.
    ValueError
        If its points cannot be drawn in this way.

    See Also
    --------
    gaussex.sample

    Examples
    --------
    >>> ax = gx.plot.maximum_location(gx.sample(np.diag([1, 1.1, 1.2]), 4, size=1000))
    """
    _require(sample, Paths, "sample", "sample")
    ax, size = new_axes(ax), len(sample.points)
    shares = np.bincount(_excess(sample).argmax(axis=1), minlength=size) / max(
        len(sample.values), 1
    )
    if sample.points.size > size:
        draw_map(inside(sample).sites, shares, ax, "share of the maxima", cmap="magma_r")
        return ax
    x, order = along_a_line(sample.points, ax)
    if size > _MOST_BARS or x.dtype.kind not in "iuf":
        ax.hist(x, bins=min(_BINS, size), weights=shares[order])
    else:
        ax.bar(x, shares[order], 0.8 * np.diff(np.unique(x)).min(initial=np.ptp(x) or 1))
    ax.set_ylabel("share of the maxima")
    return ax


def band(result: Band, ax: Foreign = None, *, x: ArrayLike | None = None) -> Foreign:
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

    Raises
    ------
    TypeError
        If the first argument is not that kind of result.
    ValueError
        If its points cannot be drawn in this way.

    See Also
    --------
    gaussex.simultaneous_band

    Examples
    --------
    >>> ax = gx.plot.band(gx.simultaneous_band(0.5 + 0.5 * np.eye(10)))
    """
    _require(result, Band, "result", "simultaneous_band")
    if np.ndim(result.lower) > 1:
        raise ValueError(
            f"this picture needs a 1-D domain; the band has shape {result.lower.shape}"
        )
    if x is not None and np.shape(x) != np.shape(result.lower):
        raise ValueError(f"x must have shape {np.shape(result.lower)}; got {np.shape(x)}")
    ax = new_axes(ax)
    x, order = along_a_line(
        places_of(result.lower, result.points)
        if x is None
        else np.asarray(aligned(x, result.lower, "x", "the band")),
        ax,
    )
    lower, upper, mean = (
        np.asarray(part)[order] for part in (result.lower, result.upper, inside(result).mean)
    )
    (line,) = ax.plot(x, mean, label="mean")
    sign = "+" if np.isinf(lower).any() else "−" if np.isinf(upper).any() else "±"
    lower, upper = (np.where(np.isinf(edge), mean, edge) for edge in (lower, upper))
    label = f"{sign} {result.critical_value:.3f} sd, simultaneous"
    ax.fill_between(x, lower, upper, color=line.get_color(), alpha=0.25, lw=0, label=label)
    ax.legend()
    return ax


def statistic(
    statistics: Model | ArrayLike, threshold: Estimate | float, ax: Foreign = None, *,
    alternative: Alternative = "greater", x: ArrayLike | None = None,
) -> Foreign:  # fmt: skip
    """A statistic along a curve, with its threshold, and the stretches that pass it shaded.

    Parameters
    ----------
    statistics : LinearModel, array_like or Series, shape (M,)
        The values, or a fit that has them.
    threshold : Estimate or float
        From `gaussex.threshold`.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.
    alternative : {"greater", "less", "two-sided"}
        That of the threshold.
    x : array_like, shape (M,), optional
        Where to draw each point; by default at its label or index.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    ValueError
        If the statistics do not lie along one curve.

    See Also
    --------
    gaussex.threshold, gaussex.plot.clusters

    Examples
    --------
    >>> fit = gx.LinearModel(np.random.default_rng(0).normal(0.5, 1, (10, 40)).cumsum(axis=1))
    >>> ax = gx.plot.statistic(fit, gx.threshold(fit, 0.05))
    """
    signs = as_signs(alternative)
    level = as_number(getattr(threshold, "value", threshold), "threshold")
    fit = inside(statistics).fit if isinstance(statistics, Model) else None
    given = statistics if fit is None else fit.statistics
    values = as_real(given, "statistics", finite=False, nan=True)
    if values.ndim != 1:
        raise ValueError(f"this picture needs statistics along a curve; got shape {values.shape}")
    if x is not None and np.shape(x) != values.shape:
        raise ValueError(f"x must have shape {values.shape}; got {np.shape(x)}")
    ax = new_axes(ax)
    x, order = along_a_line(
        places_of(given) if x is None else np.asarray(aligned(x, given, "x", "statistics")), ax
    )
    values = values[order]
    (line,) = ax.plot(x, values, label="statistic")
    for k, sign in enumerate(signs):
        edge = -level if k else level
        ax.axhline(edge, color="k", ls="--", lw=1, label=None if k else f"threshold {level:.3g}")
        ax.fill_between(
            x, values, edge, where=sign * values > sign * edge, interpolate=x.dtype.kind in "iuf",
            color=line.get_color(), alpha=0.35, lw=0, label=None if k else "beyond it",
        )  # fmt: skip
    ax.set_ylabel("statistic")
    ax.legend()
    return ax


def excursion_set(result: ExcursionSet, ax: Foreign = None) -> Foreign:
    """The excursion function in 1-D or 2-D, with the points of the set marked in red.

    Parameters
    ----------
    result : ExcursionSet
        From `gaussex.excursion_set`.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    TypeError
        If the first argument is not that kind of result.
    ValueError
        If its points cannot be drawn in this way.

    See Also
    --------
    gaussex.excursion_set

    Examples
    --------
    >>> field = gx.GaussianField(gx.kernels.Exponential(3), gx.Grid((9, 9)), lambda p: p[:, 0])
    >>> ax = gx.plot.excursion_set(gx.excursion_set(field, 3))
    """
    _require(result, ExcursionSet, "result", "excursion_set")
    ax, function, members = new_axes(ax), np.asarray(result.function), np.asarray(result.inside)
    label = f"all beyond the level, with chance {result.confidence_level:g}"
    if result.points.size > len(function):
        draw_map(inside(result), function, ax, "excursion function", cmap="cividis", vmin=0, vmax=1)
        ax.plot(*result.points[members].T, "r.", ms=3, label=label)
    else:
        x, order = along_a_line(result.points, ax)
        ax.plot(x, function[order])
        ax.plot(x[members[order]], function[order][members[order]], "r.", label=label)
        ax.axhline(result.confidence_level, color="k", ls="--", lw=1)
        ax.set_ylabel("excursion function")
    ax.legend()
    return ax


def clusters(result: Clusters, ax: Foreign = None, *, alpha: float = 0.05) -> Foreign:
    """A map with its clusters: in red those with a p-value of at most `alpha`, and the rest grey.

    A volume is seen along its last axis, by the most extreme statistic in each line of sight.

    Parameters
    ----------
    result : Clusters
        From `gaussex.cluster_test`.
    ax : matplotlib.axes.Axes, optional
        By default, those of a new figure.
    alpha : float
        The level of the test.

    Returns
    -------
    matplotlib.axes.Axes

    Raises
    ------
    TypeError
        If the first argument is not that kind of result.
    ValueError
        If its points cannot be drawn in this way.

    See Also
    --------
    gaussex.cluster_test

    Examples
    --------
    >>> fit = gx.LinearModel(np.random.default_rng(0).normal(0.5, 1, (10, 40)).cumsum(axis=1))
    >>> ax = gx.plot.clusters(gx.cluster_test(fit, 3, n=1000))
    """
    _require(result, Clusters, "result", "cluster_test")
    passed = np.r_[False, result.pvalues.value <= as_number(alpha, "alpha", 0, 1)]
    draw_clusters(*inside(result), passed, new := new_axes(ax), f"p ≤ {alpha:g}")
    return new
