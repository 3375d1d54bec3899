"""Critical values, and the bands that they give."""

from dataclasses import replace
from typing import Any

import numpy as np

from gaussex.arrays import as_number
from gaussex.methods.root import find_level
from gaussex.models.labels import labelled
from gaussex.models.support import Discrete
from gaussex.models.survey import PROBED
from gaussex.questions.shared import finish, prepare
from gaussex.results import Band, Estimate
from gaussex.runner.run import Run


def threshold(
    model: Any,
    alpha: float,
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
) -> Estimate:
    """The level that is exceeded anywhere with probability `alpha`: a family-wise critical value.

    Parameters
    ----------
    model : model or array_like
        As in `exceedance`.
    alpha : float
        Between 0 and 1.
    alternative, rtol, confidence, n, max_n, method, rng, workers, progress
        As in `exceedance`. `rtol` applies to the probability at the level, not to the level.

    Returns
    -------
    Estimate
        The level, with its error in the level's units. On finitely many points it lies between
        the pointwise and the Bonferroni values.

    Examples
    --------
    >>> print(f"{gx.threshold(np.eye(2), 0.05, alternative='two-sided', rng=0).value:.4f}")
    2.2365
    """
    alpha = as_number(alpha, "alpha", 0, 1)
    with Run(rtol, confidence, n, max_n, rng, workers, progress) as run:
        event, method = prepare(model, 0, alternative, method)
        return finish(find_level(event, alpha, method, run), run, method)


def simultaneous_band(
    model: Any,
    confidence_level: float = 0.95,
    *,
    rtol: float = 0.01,
    confidence: float = 0.95,
    n: int | None = None,
    max_n: int | None = None,
    method: Any = "auto",
    rng: Any = None,
    workers: Any = None,
    progress: Any = None,
) -> Band:
    """The band mean ± c sd that holds the whole path with a given probability.

    Parameters
    ----------
    model : model or array_like
        As in `exceedance`, but not a `ChiSquaredField`. For a `MultivariateT`, sd is that of its
        Gaussian model, such as a regression's standard errors.
    confidence_level : float
        The chance that the band holds the path.
    rtol, confidence, n, max_n, method, rng, workers, progress
        As in `exceedance`. `rtol` applies to ``1 - confidence_level``.

    Returns
    -------
    Band
        With `lower`, `upper` and `critical_value` at its `points`, and the `estimate` of c.

    Examples
    --------
    >>> band = gx.simultaneous_band(gx.GaussianVector(np.diag([1, 4, 0]), mean=10), rng=0)
    >>> band.upper.round(2)
    array([12.24, 14.47, 10.  ])
    """
    alpha = 1 - as_number(confidence_level, "confidence_level", 1e-9, 1)
    with Run(rtol, confidence, n, max_n, rng, workers, progress) as run:
        event, method = prepare(model, 0, "two-sided", method)
        if not event.law.symmetric:
            raise ValueError("model is a ChiSquaredField, which has no band: use threshold")
        support, standard = event.support, replace(event, support=event.support.standardised())
        if isinstance(support, Discrete):
            sites, mean, sd = support.sites, support.centre, support.sd
        else:
            sites = support.domain._sites(PROBED)
            mean, sd = np.nan_to_num(support.marginals(sites))
        estimate = finish(find_level(standard, alpha, method, run), run, method)
    edges = (labelled(mean + side * estimate.value * sd, sites.labels) for side in (-1, 1))
    return Band(next(edges), next(edges), estimate.value, sites.points, estimate)
