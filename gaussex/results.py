"""What questions return."""

import functools
import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from gaussex import report
from gaussex.arrays import Array, as_number


@functools.lru_cache(maxsize=1024)
def _critical_values(confidence: float, dof: float) -> tuple[float, float]:
    two_sided, one_sided = -special.stdtrit(dof, (1 - confidence) / np.array([2, 1]))
    return float(two_sided), max(float(one_sided), 0.0)


def random_reach(confidence: float, dof: Any, error: Any, slack: Any) -> Any:
    """What an interval adds for random error, beyond a slack for systematic error on each side.

    The systematic error has one sign only, so a slack of one standard error or more leaves room
    to miss on one side only.
    """
    if np.ndim(dof):
        distinct, where = np.unique(dof, return_inverse=True)
        table = np.array([_critical_values(confidence, each) for each in distinct])
        two_sided, one_sided = table.T[:, where.reshape(np.shape(dof))]
    else:
        two_sided, one_sided = _critical_values(confidence, dof)
    return two_sided * error - (two_sided - one_sided) * np.minimum(slack, error)


@dataclass(frozen=True, eq=False)
class LatticeReport:
    """How the answer on a continuous domain came from lattices.

    Attributes
    ----------
    spacings, points, values : tuple
        For each lattice, coarsest first: its longest step, its size, and the answer on it.
    extrapolations : tuple
        The answer at spacing 0, with no bias term removed, then one, two, and so on.
    exponents : tuple of float
        The powers of the spacing in those terms.
    smoothness : float
        The Matérn ν, Hurst index or the like that gave the exponents, up to 2.
    """

    spacings: tuple[float, ...]
    points: tuple[int, ...]
    values: tuple[Any, ...]
    extrapolations: tuple[Any, ...]
    exponents: tuple[float, ...]
    smoothness: float


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """How an estimate was made, and how far to trust it. Print it to read it.

    Attributes
    ----------
    method, source : str
        The estimator, and where its draws came from.
    points, rank : int
        The number of points, and of normals behind one draw.
    coefficient_of_variation, effective_sample_size, largest_weight_share : float
        Of the replications' weights: sd over mean, (Σw)²/Σw², and the largest over their sum.
    log_marginal_bound, log_union_bound : float
        Logs of the likeliest point's chance to exceed, and of the sum of all the chances. On a
        continuous domain they belong to the finest lattice.
    repair : float
        The largest change made to a correlation.
    biases : dict
        Each known cause of bias, with its estimated relative size.
    bias_share : float
        The part of the interval's width that more replications would not remove.
    lattice : LatticeReport or None
        On a continuous domain.
    euler_characteristic : float or None
        The approximation (1.4), for a smooth stationary field.
    """

    method: str
    source: str
    points: int
    rank: int
    log_marginal_bound: Any
    log_union_bound: Any
    coefficient_of_variation: float = 0.0
    effective_sample_size: float = 0.0
    largest_weight_share: float = 0.0
    repair: float = 0.0
    biases: dict[str, float] = field(default_factory=dict)
    bias_share: float = 0.0
    lattice: LatticeReport | None = None
    euler_characteristic: float | None = None

    @property
    def marginal_bound(self) -> Any:
        """The probability is at least this."""
        return np.exp(self.log_marginal_bound)

    @property
    def union_bound(self) -> Any:
        """On finitely many points, the probability is at most this."""
        return np.exp(np.minimum(self.log_union_bound, 0))

    def __repr__(self) -> str:
        return report.as_text(report.diagnostic_rows(self))

    def _repr_html_(self) -> str:
        return report.as_html(report.diagnostic_rows(self))


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """An answer with its error. A vector answer holds arrays, or Series if the input had labels.

    Attributes
    ----------
    value, standard_error : float or ndarray
        The answer, and the standard deviation of its random error.
    log_value : float or ndarray
        For probabilities only: the natural log, which is finite where `value` underflows.
    relative_error : float or ndarray
        The standard error over the value, also where the value underflows.
    relative_bias : float or ndarray
        The estimated value/truth - 1; zero on an exact finite model.
    n : int
        The number of replications.
    converged : bool
        Whether `rtol` was met. With a fixed `n` there is no tolerance to miss, and it is true.
    diagnostics : Diagnostics
        The method, the spread of the weights, bounds, repairs and lattices.

    Examples
    --------
    >>> p = gx.exceedance(np.eye(100), 5, rng=0)
    >>> low, high = p.confidence_interval(0.99)
    >>> low <= 2.86648e-05 <= high, p.converged
    (True, True)
    """

    value: Any
    standard_error: Any
    relative_error: Any
    relative_bias: Any
    n: int
    converged: bool
    diagnostics: Diagnostics
    _span: tuple[Any, Any]  # where the truth lies, but for the random error
    _bounds: tuple[Any, Any]  # where it certainly lies
    _dof: Any

    def confidence_interval(self, confidence_level: float = 0.95) -> tuple[Any, Any]:
        """An interval for the truth that allows for the random error and for the bias.

        Parameters
        ----------
        confidence_level : float
            Between 0 and 1.

        Returns
        -------
        low, high : float or ndarray

        Examples
        --------
        >>> low, high = gx.exceedance([[1.0]], 0).confidence_interval()
        >>> round(low, 9), round(high, 9)
        (0.5, 0.5)
        """
        level = as_number(confidence_level, "confidence_level", 0, 1)
        slack = np.minimum(self.value - self._span[0], self._span[1] - self.value)
        reach = random_reach(level, self._dof, self.standard_error, slack)
        low = np.maximum(self._span[0] - reach, self._bounds[0])
        high = np.minimum(self._span[1] + reach, self._bounds[1])
        return (low, high) if np.ndim(low) else (float(low), float(high))

    def __float__(self) -> float:
        if np.ndim(self.value):
            raise TypeError("this estimate holds an array; use its .value")
        return float(self.value)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Array:
        return np.array(self.value, dtype)

    def __repr__(self) -> str:
        return report.estimate_text(self)

    def _repr_html_(self) -> str:
        rows = report.estimate_rows(self) + report.diagnostic_rows(self.diagnostics)
        return report.as_html(rows)


@dataclass(frozen=True, eq=False, repr=False)
class Probability(Estimate):
    log_value: Any
    _levels: Any = None  # of a curve


@dataclass(frozen=True, eq=False)
class Paths:
    """Independent, unweighted draws of a model, given that it exceeds a level.

    Attributes
    ----------
    values : ndarray, shape (size, M)
        One path in each row.
    points : ndarray
        A field's coordinates (M, d), or a vector's labels or indices (M,).

    Examples
    --------
    >>> gx.sample(np.eye(3), 5, size=10, rng=0)
    <Paths: 10 on 3 points>
    """

    values: Array
    points: Array
    _sites: Any
    _levels: Array  # the event is sign * values > _levels, for one of the signs
    _signs: Array

    def on_grid(self, fill: float = math.nan) -> Array:
        """The values in the shape of a `Grid`, or of the lattice on a `Box`.

        Parameters
        ----------
        fill : float
            For the cells outside the mask.

        Returns
        -------
        ndarray, shape (size, *shape)

        Examples
        --------
        >>> field = gx.GaussianField(gx.kernels.Exponential(2), gx.Grid((4, 5)))
        >>> gx.sample(field, 4, size=3, rng=0).on_grid().shape
        (3, 4, 5)
        """
        return self._sites.on_grid(self.values, fill)

    def __repr__(self) -> str:
        return "<Paths: {} on {} points>".format(*self.values.shape)


@dataclass(frozen=True, eq=False)
class Band:
    """A simultaneous band: mean ± critical_value * sd.

    Attributes
    ----------
    lower, upper : ndarray or Series, shape (M,)
        The edges at each point.
    critical_value : float
        The multiple of the standard deviation.
    points : ndarray
        Where the edges are given. On a continuous domain the band holds between them too.
    estimate : Estimate
        The critical value with its error and diagnostics.
    """

    lower: Any
    upper: Any
    critical_value: float
    points: Array
    estimate: Estimate

    def __repr__(self) -> str:
        return f"<Band: mean ± {self.critical_value:.5g} sd on {len(self.points)} points>"
