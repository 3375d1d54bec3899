"""Critical values, and the bands that they give."""

import functools
import math
from dataclasses import replace

import numpy as np

from gaussex.inference.critical import find_level
from gaussex.inference.residuals import level_from_residuals
from gaussex.inputs.arrays import as_number
from gaussex.inputs.docstrings import documented
from gaussex.inputs.labels import labelled
from gaussex.inputs.shell import inside
from gaussex.inputs.types import Alternative, ProgressLike, Seed, Workers
from gaussex.methods.strategy import MethodLike
from gaussex.models.model import Model, ModelLike
from gaussex.problems.gaussian import PROBED, FiniteGaussian
from gaussex.questions.confidence import USUAL_LEVEL, warn_if_confused
from gaussex.questions.finish import as_estimate
from gaussex.questions.prepare import prepare
from gaussex.questions.small import small_threshold
from gaussex.results.estimate import Estimate
from gaussex.results.shapes import Band, BandSetting
from gaussex.runner.run import USUAL_RTOL, Run


@documented()
def threshold(
    model: ModelLike,
    alpha: float,
    *,
    alternative: Alternative = "greater",
    rtol: float = USUAL_RTOL,
    confidence: float = 0.95,
    n: int | None = None,
    max_n: int | None = None,
    method: MethodLike = "auto",
    rng: Seed = None,
    workers: Workers = None,
    progress: ProgressLike = None,
) -> Estimate:
    """The level that is exceeded anywhere with probability `alpha`: a family-wise critical value.

    Parameters
    ----------
    alpha : float
        Between 0 and 1.
    rtol : float
        The relative error aimed at in the probability at the level, not in the level.

    Returns
    -------
    Estimate
        The level, with its error in the level's units. On finitely many points it lies between
        the pointwise and the Bonferroni values.

    See Also
    --------
    adjusted_pvalues, simultaneous_band, cluster_threshold

    References
    ----------
    Adler, Blanchet and Liu (2012).

    Examples
    --------
    >>> print(f"{gx.threshold(np.eye(2), 0.05, alternative='two-sided', rng=0).value:.4f}")
    2.2365
    """
    alpha = as_number(alpha, "alpha", 0, 1)
    with Run(rtol, confidence, n, max_n, rng, workers, progress) as run:
        event, strategy = prepare(model, 0, alternative, method, by_maps=True)
        quick = small_threshold(event, alpha, strategy, run)
        if quick is not None:
            return quick
        return as_estimate(find_level(event, alpha, strategy, run), run, strategy)


@documented()
def simultaneous_band(
    model: ModelLike,
    confidence_level: float = USUAL_LEVEL,
    *,
    alternative: Alternative = "two-sided",
    rtol: float = USUAL_RTOL,
    confidence: float = 0.95,
    n: int | None = None,
    max_n: int | None = None,
    method: MethodLike = "auto",
    rng: Seed = None,
    workers: Workers = None,
    progress: ProgressLike = None,
) -> Band:
    """The band mean ± c sd that holds the whole path with a given probability.

    Parameters
    ----------
    model : model or array_like
        As in `exceedance`, but with a normal or t statistic. For a `MultivariateT`, sd is that of
        its Gaussian model, such as a regression's standard errors. A `LinearModel` gets the band
        effect ± c standard_error for its true effect. That c comes from the residuals alone, so
        the coverage is near the level, not exactly at it.
    confidence_level : float
        The chance that the band holds the path.
    alternative : {"two-sided", "greater", "less"}
        As in SciPy's intervals: "greater" gives a lower edge alone, and "less" an upper one.
    rtol : float
        The relative error aimed at in ``1 - confidence_level``.
    confidence : float
        The probability with which `rtol` is to hold. It is not the level of the band, so giving
        it without `confidence_level` raises a warning.

    Returns
    -------
    Band
        With `lower`, `upper` and `critical_value` at its `points`, and the `estimate` of c.

    See Also
    --------
    threshold, gaussex.plot.band

    References
    ----------
    Adler, Blanchet and Liu (2012).

    Examples
    --------
    >>> band = gx.simultaneous_band(gx.GaussianVector(np.diag([1, 4, 0]), mean=10), rng=0)
    >>> band.upper.round(2)
    array([12.24, 14.47, 10.  ])
    """
    alpha = 1 - as_number(confidence_level, "confidence_level", 1e-9, 1)
    with Run(rtol, confidence, n, max_n, rng, workers, progress) as run:
        warn_if_confused(confidence_level, run.confidence, "band")
        event, strategy = prepare(model, 0, alternative, method, by_maps=True)
        if not event.law.symmetric:
            raise ValueError("model has an F or χ² statistic, which has no band: use threshold")
        gaussian, fit = event.gaussian, inside(model).fit if isinstance(model, Model) else None
        standard = replace(
            event, gaussian=gaussian.standardised(), signs=(1.0, -1.0)[: len(event.signs)]
        )
        if isinstance(gaussian, FiniteGaussian):
            sites, mean, sd = gaussian.sites, gaussian.centre, gaussian.sd
        else:
            sites = gaussian.domain.spread(PROBED)
            mean, sd = np.nan_to_num(gaussian.marginals(sites))
        if fit is None:
            answer = find_level(standard, alpha, strategy, run)
        else:
            answer = level_from_residuals(standard, alpha, strategy, run)
            mean = fit.effect
            sd = fit.standard_error
        estimate = as_estimate(answer, run, strategy)
    shaped = functools.partial(labelled, labels=sites.labels) if fit is None else fit.shaped
    lower = mean - estimate.value * sd - (math.inf if alternative == "less" else 0)
    upper = mean + estimate.value * sd + (math.inf if alternative == "greater" else 0)
    inner = BandSetting(shaped(mean.copy()), float(confidence_level))
    return Band(shaped(lower), shaped(upper), estimate.value, sites.points, estimate, inner)
