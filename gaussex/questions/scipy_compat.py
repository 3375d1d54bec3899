"""Replacements for ``1 - scipy.stats.multivariate_normal.cdf(...)`` and its log."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from gaussex.core import costs
from gaussex.inputs.arrays import as_count, as_number, as_real
from gaussex.inputs.errors import warn
from gaussex.inputs.labels import labels_of, positions, unwrap
from gaussex.inputs.types import Array, CovarianceLike, Foreign, Seed, Values, Workers
from gaussex.methods.auto import Auto
from gaussex.models.vector import GaussianVector, event_of, finite_part
from gaussex.problems.bivariate import outside
from gaussex.problems.event import Event
from gaussex.runner.budget import Budget
from gaussex.runner.run import Run
from gaussex.solvers.answer import allowance
from gaussex.sources.dense import require_dense

_TAIL_RTOL, _CONFIDENCE = 0.01, 0.997  # SciPy's error is three standard errors
_WORK = costs.MINUTE / 3  # for each x
_LEAST_EXACT = 1e-280  # below this, Owen's T loses digits to underflow


def _model(mean: Foreign, cov: Foreign, allow_singular: bool) -> GaussianVector:
    trusted = hasattr(cov, "whiten")  # SciPy lets a Covariance object be singular
    mean, cov = unwrap(mean), unwrap(cov)
    if not trusted and np.ndim(cov) < 2:
        variances = as_real(1 if cov is None else cov, "cov")
        size = variances.size if variances.ndim or mean is None else np.size(mean)
        require_dense(size, "cov")
        matrix = np.diag(np.broadcast_to(variances, size))
        labels = labels_of(cov)
        cov = matrix if labels is None else cov.to_frame().__class__(matrix, labels, labels)
    if mean is not None and labels_of(cov, -1) is None:
        labels, mean = labels_of(mean), np.squeeze(as_real(mean, "mean"))
        if labels is not None and np.shape(cov) == (len(labels),) * 2:
            import pandas

            cov = pandas.DataFrame(cov, labels, labels)  # so that x is aligned with the mean
    model = GaussianVector(cov, 0 if mean is None else mean)
    source = finite_part(model).source
    if source.rank < source.size and not (allow_singular or trusted):
        raise np.linalg.LinAlgError("cov is singular; pass allow_singular=True to accept it")
    return model


def _limits(value: Foreign, name: str, model: GaussianVector) -> Array:
    """As (..., M), by SciPy's rules, and in the order of the model's labels if both have some."""
    sites = finite_part(model).sites
    size = len(sites.points)
    if sites.labels is not None and sites.labels.name in getattr(value, "dims", ()):
        value = value.transpose(..., sites.labels.name)
    limits = as_real(value, name, finite=False)
    if sites.labels is not None and labels_of(value, -1) is not None and size > 1:
        limits = limits[..., positions(labels_of(value, -1), sites.labels, name)]
    if limits.ndim == 0 or (limits.ndim == 1 and size == 1):
        limits = limits[..., None]
    if limits.shape[-1] not in (1, size):
        raise ValueError(f"{name} must end in an axis of {size} values; got shape {limits.shape}")
    return np.broadcast_to(limits, (*limits.shape[:-1], size))


def _log_outside(event: Event, abseps: float, run: Run) -> tuple[float, float]:
    """The log probability and its relative error. A first run shows how much abseps asks."""
    answer = Auto().answers([event], None, run.but(rtol=_TAIL_RTOL))[0]
    rtol = max(min(run.rtol, abseps / max(math.exp(answer.value), 1e-300)), 1e-11)
    if answer.width(run.confidence) > allowance(rtol) and rtol < _TAIL_RTOL:
        answer = Auto().answers([event], None, run.but(rtol=rtol))[0]
    return answer.value, answer.width(run.confidence)


def _exact_logs(model: GaussianVector, lower: Array, upper: Array) -> Array:
    """In one or two dimensions a formula serves, short of underflow. Elsewhere this is NaN."""
    gaussian = finite_part(model)
    if len(gaussian.sd) > 2 or not gaussian.sd.all():
        return np.full(upper.shape[:-1], np.nan)
    table, rows = gaussian.source.columns(np.zeros(1, int), np.float64)
    with np.errstate(over="ignore"):
        lower, upper = ((edge - gaussian.mean) / gaussian.sd for edge in (lower, upper))
        chances = outside(lower, upper, float(np.clip(table[rows[0], -1], -1, 1)))
    return np.array(np.log(np.where(chances > _LEAST_EXACT, chances, np.nan)))


def multivariate_normal_logccdf(
    x: ArrayLike,
    mean: ArrayLike | None = None,
    cov: CovarianceLike = 1,
    allow_singular: bool = False,
    maxpts: int | None = None,
    abseps: float = 1e-5,
    releps: float | None = None,
    *,
    lower_limit: ArrayLike | None = None,
    rng: Seed = None,
    workers: Workers = None,
) -> Values:
    """The log of the chance that any component exceeds `x`, not that all do.

    Parameters
    ----------
    x, mean, cov, allow_singular, maxpts, abseps, releps, lower_limit, rng, workers
        As in `multivariate_normal_ccdf`.

    Returns
    -------
    float or ndarray
        Finite even where the probability underflows.

    Examples
    --------
    >>> print(f"{gx.multivariate_normal_logccdf([40, 40], cov=[1, 1]):.2f}")
    -803.92
    """
    abseps = 1e-5 if abseps is None else as_number(abseps, "abseps", -1e-300)
    releps = 0 if releps is None else as_number(releps, "releps", -1e-300)
    max_n = max(as_count(maxpts, "maxpts"), 2) if maxpts else None
    with Run(min(releps or 1, _TAIL_RTOL), _CONFIDENCE, None, max_n, rng, workers, False) as run:
        model = _model(mean, cov, allow_singular)
        upper = _limits(x, "x", model)
        lower = (
            np.array(-np.inf) if lower_limit is None else _limits(lower_limit, "lower_limit", model)
        )
        try:
            lower, upper = np.broadcast_arrays(lower, upper)
        except ValueError:
            raise ValueError(
                f"lower_limit {lower.shape} does not broadcast with x {upper.shape}"
            ) from None
        lows, highs = np.minimum(lower, upper), np.maximum(lower, upper)
        logs, worst, event = _exact_logs(model, lows, highs), 0.0, event_of(model, 0, "greater")
        for index in map(tuple, np.argwhere(np.isnan(logs))):
            low, high = lows[index], highs[index]
            here = replace(event, level=high)
            if low.max() > -np.inf:
                here = replace(event, signs=(1.0, -1.0), level=np.array([high, -low]))
            logs[index], error = _log_outside(here, abseps, run.but(budget=Budget(_WORK)))
            worst = max(worst, error)
    reversed_ = (lower > upper).sum(axis=-1) % 2 == 1  # SciPy's integral is then negative
    logs = np.where(reversed_, np.log(2 - np.exp(logs)), logs)
    if worst > _TAIL_RTOL:
        warn(f"The relative error may be {worst:.2g}: raise maxpts, or call exceedance.")
    return logs.squeeze()[()]


def multivariate_normal_ccdf(
    x: ArrayLike,
    mean: ArrayLike | None = None,
    cov: CovarianceLike = 1,
    allow_singular: bool = False,
    maxpts: int | None = None,
    abseps: float = 1e-5,
    releps: float | None = None,
    *,
    lower_limit: ArrayLike | None = None,
    rng: Seed = None,
    workers: Workers = None,
) -> Values:
    """``1 - scipy.stats.multivariate_normal.cdf(...)``, accurate in the tail too.

    This is the chance that *any* component exceeds `x` (or falls below `lower_limit`). It is not
    the survival function, the chance that *all* exceed.

    Parameters
    ----------
    x : array_like
        Upper limits, which may be infinite. The last axis runs over the components.
    mean : array_like, optional
        Zero by default.
    cov : float, array_like or scipy.stats.Covariance
        A multiple of the identity, a diagonal, or a matrix.
    allow_singular : bool
        Whether to accept a singular `cov`.
    maxpts : int, optional
        A cap on the replications for each `x`; by default about 20 seconds' work.
    abseps : float
        The absolute error aimed at, as three standard errors. The relative error is also kept
        within 1%, with a warning if the cap prevents that.
    releps : float, optional
        A relative error to aim at in place of 1%, if smaller.
    lower_limit : array_like, optional
        Broadcast with `x`.
    rng : int or numpy.random.Generator, optional
        A seed fixes the answer.
    workers : int, concurrent.futures.Executor or distributed.Client, optional
        As in `exceedance`.

    Returns
    -------
    float or ndarray
        In the shape that SciPy returns.

    Examples
    --------
    >>> print(f"{gx.multivariate_normal_ccdf([9, 9], cov=[[1, 0.5], [0.5, 1]]):.2e}")
    2.26e-19
    """
    logs = multivariate_normal_logccdf(
        x, mean, cov, allow_singular, maxpts, abseps, releps,
        lower_limit=lower_limit, rng=rng, workers=workers,
    )  # fmt: skip
    return np.exp(logs)
