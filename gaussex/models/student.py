"""t and χ² statistics built on a Gaussian model."""

import math
from typing import Any

from gaussex.arrays import as_count, as_number
from gaussex.models.laws import ChiSquared, Normal, PointwiseT, Student
from gaussex.models.model import Model
from gaussex.models.vector import as_model


class _Derived(Model):
    model: Model
    df: float

    def _set(self, model: Any, df: float) -> None:
        self.model, self.df = as_model(model), df
        if not isinstance(self.model._law, Normal):
            raise TypeError(f"model must be Gaussian, not a {type(model).__name__}")


class MultivariateT(_Derived):
    """A centred Gaussian model divided by one ``√(χ²/df)`` that all points share, plus its mean.

    This is the law of contrasts that share an estimated variance, as in Dunnett's test.

    Parameters
    ----------
    model : GaussianVector, GaussianField or array_like
        The Gaussian model, or its covariance.
    df : float
        The degrees of freedom: positive, and possibly infinite.

    Examples
    --------
    >>> print(f"{gx.threshold(gx.MultivariateT([[1.0]], 5), 0.025).value:.4f}")
    2.5706
    """

    def __init__(self, model: Any, df: float) -> None:
        infinite = isinstance(df, float) and df == math.inf
        self._set(model, df if infinite else as_number(df, "df", above=0))
        self._support = self.model._support
        self._law = Normal() if self.df > 1e14 else Student(self.df)


class TField(_Derived):
    """A t statistic at every point, each with its own estimated variance, as in brain imaging.

    It is made of ``df + 1`` independent standardised copies of the model, so a path costs that
    many draws, and the model's mean and sd play no part.

    Parameters
    ----------
    model : GaussianVector, GaussianField or array_like
        The Gaussian model, or its covariance. A point of zero variance never exceeds.
    df : float
        The degrees of freedom, at least 1. A fractional number, such as Welch's, is rounded down.
        That is conservative: it makes every point's tail heavier.

    Examples
    --------
    >>> print(f"{gx.exceedance(gx.TField(np.eye(10), df=8), 6, rng=0).value:.1e}")
    1.6e-03
    """

    def __init__(self, model: Any, df: float) -> None:
        whole = math.floor(as_number(df, "df") + 1e-9)  # a whole number may come slightly short
        if whole < 1:
            raise ValueError(f"df must be at least 1; got {df}")
        self._set(model, whole)
        self._support, self._law = self.model._support.standardised(), PointwiseT(whole)


class ChiSquaredField(_Derived):
    """A χ² statistic at every point: the sum of squares of `df` standardised copies of a model.

    Parameters
    ----------
    model : GaussianVector, GaussianField or array_like
        The Gaussian model, or its covariance. A point of zero variance never exceeds.
    df : int
        The degrees of freedom.

    Examples
    --------
    >>> print(f"{gx.exceedance(gx.ChiSquaredField(np.eye(10), df=2), 30, rng=0).value:.1e}")
    3.1e-06
    """

    def __init__(self, model: Any, df: int) -> None:
        self._set(model, as_count(df, "df"))
        self._support, self._law = self.model._support.standardised(), ChiSquared(int(self.df))
