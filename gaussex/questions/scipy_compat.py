"""Replacements for ``scipy.stats.multivariate_normal.cdf``, for one less that, and their logs."""

import numpy as np
from numpy.typing import ArrayLike

from gaussex.inputs.docstrings import documented
from gaussex.inputs.types import CovarianceLike, Seed, Values, Workers
from gaussex.questions.scipy_boxes import Options, log_probabilities_of


@documented()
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

    This is the probability that *any* component exceeds `x` (or falls below `lower_limit`). It is
    not the survival function, the probability that *all* exceed.

    Parameters
    ----------
    x : array_like
        Upper limits, which may be infinite. The last axis runs over the components.
    mean : array_like, shape (..., d), optional
        Zero by default. A stack of means broadcasts with `x`. With a scalar `cov`, a column is a
        stack of means in one dimension, unless it is as long as the last axis of `x`.
    cov : float, array_like or scipy.stats.Covariance
        A multiple of the identity, a diagonal, a matrix, or a stack (..., d, d) that broadcasts
        with `x`. Each rectangle meets the tolerances by itself. Up to three
        dimensions, most are found by quadrature, to nine digits or more.
    allow_singular : bool
        Whether to accept a singular `cov`.
    maxpts : int, optional
        A cap on the replications for each `x`; by default some seconds' work.
    abseps : float
        The absolute error aimed at, as three standard errors. The relative error is also kept
        within 1%, with a warning if the cap prevents that.
    releps : float, optional
        A relative error to aim at in place of 1%, if smaller.
    lower_limit : array_like, optional
        Broadcast with `x`.
    rng : int or numpy.random.Generator, optional
        A seed fixes the answer.

    Returns
    -------
    float or ndarray
        In the shape that SciPy returns.

    Raises
    ------
    numpy.linalg.LinAlgError
        If a matrix is singular and that is not allowed. In a stack it is named by its place.
    ValueError
        If a matrix is no covariance, an argument has a NaN, or the shapes do not broadcast.

    See Also
    --------
    exceedance, multivariate_normal_logccdf

    References
    ----------
    Genz (1992); Adler, Blanchet and Liu (2012).

    Examples
    --------
    >>> print(f"{gx.multivariate_normal_ccdf([9, 9], cov=[[1, 0.5], [0.5, 1]]):.2e}")
    2.26e-19
    """
    options = Options(allow_singular, maxpts, abseps, releps, rng, workers)
    logs, negative = log_probabilities_of(x, mean, cov, lower_limit, options, outside=True)
    return np.where(negative, 2 - np.exp(logs), np.exp(logs))[()]


@documented(multivariate_normal_ccdf)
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
    """Return the log probability that any component exceeds `x`, not that all do.

    Returns
    -------
    float or ndarray
        Finite even where the probability underflows.

    See Also
    --------
    multivariate_normal_ccdf, multivariate_normal_logccdf_grad

    References
    ----------
    Genz (1992); Adler, Blanchet and Liu (2012).

    Examples
    --------
    >>> print(f"{gx.multivariate_normal_logccdf([40, 40], cov=[1, 1]):.2f}")
    -803.92
    """
    options = Options(allow_singular, maxpts, abseps, releps, rng, workers)
    logs, negative = log_probabilities_of(x, mean, cov, lower_limit, options, outside=True)
    logs[negative] = np.log(2 - np.exp(logs[negative]))
    return logs[()]


@documented(multivariate_normal_ccdf)
def multivariate_normal_cdf(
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
    """``scipy.stats.multivariate_normal.cdf``, but right in relative terms too.

    Returns
    -------
    float or ndarray
        In the shape that SciPy returns, and with its sign where `lower_limit` exceeds `x`.

    See Also
    --------
    probability_within, multivariate_normal_logcdf

    References
    ----------
    Genz (1992); Genz (2004); Botev (2017).

    Examples
    --------
    >>> print(f"{gx.multivariate_normal_cdf([-9, -9], cov=[[1, 0.5], [0.5, 1]], rng=0):.1e}")
    1.7e-26
    """
    options = Options(allow_singular, maxpts, abseps, releps, rng, workers)
    logs, negative = log_probabilities_of(x, mean, cov, lower_limit, options, outside=False)
    return np.negative(np.exp(logs, out=logs), out=logs, where=negative)[()]


@documented(multivariate_normal_ccdf)
def multivariate_normal_logcdf(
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
    """``scipy.stats.multivariate_normal.logcdf``, and finite where the probability underflows.

    Returns
    -------
    float or ndarray
        As in SciPy, it is complex if any probability is negative.

    See Also
    --------
    multivariate_normal_cdf, multivariate_normal_logcdf_grad

    References
    ----------
    Genz (1992); Genz (2004); Botev (2017).

    Examples
    --------
    >>> print(f"{gx.multivariate_normal_logcdf([-40, -40], cov=[1, 1]):.2f}")
    -1609.22
    """
    options = Options(allow_singular, maxpts, abseps, releps, rng, workers)
    logs, negative = log_probabilities_of(x, mean, cov, lower_limit, options, outside=False)
    negative = negative & (logs > -np.inf)
    if negative.any():
        return (logs + 1j * np.pi * negative)[()]
    return logs[()]
