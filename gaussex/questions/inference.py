"""The tail at many levels at once, and adjusted p-values."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gaussex.arrays import Array, as_flag, as_real
from gaussex.errors import warn
from gaussex.methods.curve import find_curve
from gaussex.models.event import Event
from gaussex.models.labels import labelled_like, labels_of
from gaussex.models.support import Discrete
from gaussex.models.survey import PROBED
from gaussex.questions.shared import finish, prepare
from gaussex.results import Probability
from gaussex.runner.run import Run

_UNIT_SD = 1e-3  # an sd this near 1 is that of a rounded correlation matrix


def _as_levels(value: Any, name: str) -> Array:
    levels = as_real(value, name, finite=False)
    if levels.size == 0:
        raise ValueError(f"{name} is empty")
    return levels


def _arranged(
    curve: Probability, levels: Array, arrange: Callable[[Array, float], Any]
) -> Probability:
    """Give each array the input's form. The second argument is what belongs outside a mask."""
    zeros = ("standard_error", "relative_error", "relative_bias", "log_value")
    return replace(
        curve,
        value=arrange(curve.value, 1),
        _span=(arrange(curve._span[0], 1), arrange(curve._span[1], 1)),
        _bounds=(arrange(curve._bounds[0], 1), arrange(curve._bounds[1], 1)),
        _dof=np.nan_to_num(np.asarray(arrange(curve._dof, 1e9)), nan=1e9)[()],
        _levels=arrange(levels, np.nan),
        **{name: arrange(getattr(curve, name), 0) for name in zeros},
    )


def tail_curve(
    model: Any,
    levels: Any,
    *,
    alternative: str = "greater",
    rtol: float = 0.01,
    confidence: float = 0.95,
    n: int | None = None,
    max_n: int | None = None,
    method: Any = "auto",
    rng: Any = None,
    workers: Any = None,
    progress: Any = None,
) -> Probability:
    """The exceedance probability at many levels, monotone, for the cost of a few.

    Parameters
    ----------
    model : model or array_like
        As in `exceedance`.
    levels : array_like or Series
        In any order and shape. Each is one level for all the points.
    alternative, rtol, confidence, n, max_n, method, rng, workers, progress
        As in `exceedance`. `rtol` holds at each level, interpolation included.

    Returns
    -------
    Estimate
        With the shape and labels of `levels`.

    Examples
    --------
    >>> gx.tail_curve(np.eye(100), [4, 6, 40], rng=0).log_value.round(1)
    array([  -5.8,  -16.1, -800. ])
    """
    with Run(rtol, confidence, n, max_n, rng, workers, progress) as run:
        values = _as_levels(levels, "levels")
        event, method = prepare(model, 0, alternative, method)
        curve = finish(find_curve(event, values.ravel(), method, run), run, method)
    return _arranged(
        curve, values.flatten(), lambda x, _: labelled_like(x.reshape(values.shape), levels)
    )


def _match(event: Event, statistics: Any, by_point: bool) -> tuple[Array, Array | None]:
    """The places of the statistics that count, and their points if those are needed and known."""
    everything, support = np.arange(math.prod(np.shape(statistics))), event.support
    if not isinstance(support, Discrete):
        return everything, None
    sites, given = support.sites, labels_of(statistics)
    image, size = sites.is_image(statistics), len(sites.points)
    if not (by_point or np.isnan(support.mean).any() or image and len(everything) > size):
        return everything, None
    if given is not None and sites.labels is not None and np.ndim(statistics) == 1:
        if len(given) == size or not sites.labels.is_unique:
            return sites.locate(statistics, "statistics"), np.arange(size)
        points = sites.labels.get_indexer(given)
        if (points < 0).any():
            raise ValueError(
                f"statistics has labels that the model lacks: {list(given[points < 0])}"
            )
        return everything, points
    if image or np.shape(statistics) == (size,):
        return sites.locate(statistics, "statistics"), np.arange(size)
    if np.shape(statistics)[-1:] == (size,) and labels_of(statistics, -1) is None:
        return everything, everything % size
    return everything, None


def _standardised(
    values: Array, mean: Array, sd: Array, points: Array | None, sign: float
) -> Array:
    """Each statistic in sds from its mean. At its mean, a constant point is no evidence."""
    if points is None:
        live = sd > 0
        if live.any() and max(np.ptp(mean[live]), np.ptp(sd[live])) > 1e-9 * sd.max():
            raise ValueError(
                "standardize=True must know the point of each statistic: give one for every point, "
                "or label them and the model"
            )
        points = np.full(len(values), sd.argmax())
    gaps, sd = values - np.nan_to_num(mean[points]), sd[points]
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return np.where((gaps == 0) & (sd == 0), -sign * np.inf if sign else 0, gaps / sd)


def adjusted_pvalues(
    model: Any,
    statistics: Any,
    *,
    alternative: str,
    standardize: bool | None = None,
    rtol: float = 0.01,
    confidence: float = 0.95,
    n: int | None = None,
    max_n: int | None = None,
    method: Any = "auto",
    rng: Any = None,
    workers: Any = None,
    progress: Any = None,
) -> Probability:
    """Single-step max adjustment: the chance that any point is as extreme as each statistic.

    Parameters
    ----------
    model : model or array_like
        The joint law of all the statistics under the null hypothesis, on their own scale.
    statistics : array_like or Series
        The observed values, of all the points or only some. An image in the shape of a masked
        `Grid` gets the p-value 1 outside the mask.
    alternative : {"greater", "less", "two-sided"}
        Required, since it doubles or halves the answer.
    standardize : bool, optional
        If true, each statistic and the model are first centred and divided by their sd, so the
        p-values agree with `simultaneous_band`. If false, the maximum is that of the raw values.
        By default it is false, with a warning if the model's sds are not all 1.
    rtol, confidence, n, max_n, method, rng, workers, progress
        As in `exceedance`.

    Returns
    -------
    Estimate
        With the shape and labels of `statistics`; the p-values are its `value`.

    Examples
    --------
    >>> gx.adjusted_pvalues(np.eye(3), [0.5, -3, 2], alternative="two-sided", rng=0).value.round(3)
    array([0.944, 0.008, 0.13 ])
    """
    with Run(rtol, confidence, n, max_n, rng, workers, progress) as run:
        event, method = prepare(model, 0, alternative, method)
        support, one_sided = event.support, len(event.signs) == 1
        if isinstance(support, Discrete):
            mean, sd = support.mean, support.sd
        else:
            mean, sd = support.marginals(support.domain._sites(PROBED))
        if standardize is not None:
            standardize = as_flag(standardize, "standardize")
        elif np.abs(sd - 1)[~np.isnan(mean)].max(initial=0) > _UNIT_SD:
            warn(
                "The model's sds are not all 1, so those with large sds rule the maximum. Pass "
                "standardize=True to weigh all points alike, as simultaneous_band does, or "
                "standardize=False to keep the raw maximum.",
                UserWarning,
            )
        if not hasattr(statistics, "shape"):
            statistics = as_real(statistics, "statistics", finite=False, nan=True)
        places, points = _match(event, statistics, bool(standardize))
        values, missing = np.asanyarray(statistics).ravel()[places], np.zeros(len(places), bool)
        if points is not None and isinstance(support, Discrete):
            missing = np.isnan(support.centre[points])
            missing |= np.isnan(mean[points]) & (np.ma.filled(values != values, True))
            values[missing] = 0
        values = _as_levels(values, "statistics")
        if standardize:
            values = _standardised(values, mean, sd, points, event.signs[0] * one_sided)
            event = replace(event, support=support.standardised())
        levels = values if one_sided else np.abs(values)
        levels[missing] = levels[missing.argmin()]
        curve = finish(find_curve(event, levels, method, run), run, method)

    def arrange(x: Array, outside: float) -> Any:
        full = np.full(np.shape(statistics), outside, float)
        full.reshape(-1)[places] = np.where(missing, np.nan, x)
        return labelled_like(full, statistics)

    return _arranged(curve, levels, arrange)
