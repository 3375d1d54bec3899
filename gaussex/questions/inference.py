"""The tail at many levels at once, and adjusted p-values."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gaussex.arrays import Array, as_real
from gaussex.methods.curve import find_curve
from gaussex.models.labels import labelled_like, unwrap
from gaussex.models.support import Discrete
from gaussex.questions.shared import finish, prepare
from gaussex.results import Probability
from gaussex.runner.run import Run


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
        values = _as_levels(unwrap(levels), "levels")
        event, method = prepare(model, 0, alternative, method)
        curve = finish(find_curve(event, values.ravel(), method, run), run)
    return _arranged(
        curve, values.flatten(), lambda x, _: labelled_like(x.reshape(values.shape), levels)
    )


def adjusted_pvalues(
    model: Any,
    statistics: Any,
    *,
    alternative: str,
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
        sites = event.support.sites if isinstance(event.support, Discrete) else None
        given, image = unwrap(statistics), None
        if (
            sites is not None
            and sites.mask is not None
            and getattr(given, "shape", None) == sites.mask.shape
        ):
            given, image = np.asanyarray(given)[sites.mask], sites
        values = _as_levels(given, "statistics")
        levels = np.abs(values.ravel()) if len(event.signs) == 2 else values.flatten()
        curve = finish(find_curve(event, levels, method, run), run)

    def arrange(x: Array, outside: float) -> Any:
        shaped = x.reshape(values.shape) if image is None else image.on_grid(x, outside)
        return labelled_like(shaped, statistics)

    return _arranged(curve, levels, arrange)
