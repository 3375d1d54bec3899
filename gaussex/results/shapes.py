"""Answers that have a value at every point."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from gaussex.domains.sites import Sites
from gaussex.inputs.types import Array, Values
from gaussex.results.estimate import Estimate


class Setting(NamedTuple):
    """Where paths live, and where they exceed: sign * values > levels, for one of the signs.

    The levels may have a row for each sign.
    """

    sites: Sites
    levels: Array
    signs: Array


@dataclass(frozen=True, eq=False)
class Paths:
    """Independent, unweighted draws of a model, given that it exceeds a level or stays in bounds.

    Attributes
    ----------
    values : ndarray, shape (size, M)
        One path in each row.
    points : ndarray
        A field's coordinates (M, d), or a vector's labels or indices (M,).

    See Also
    --------
    sample, sample_within

    Examples
    --------
    >>> gx.sample(np.eye(3), 5, size=10, rng=0)
    <Paths: 10 on 3 points>
    """

    values: Array
    points: Array
    _inner: Setting

    def on_grid(self, fill: float = math.nan) -> Array:
        """The values in the shape of a `Grid`, or of the lattice on a `Box`.

        Parameters
        ----------
        fill : float
            For the cells outside the mask.

        Returns
        -------
        ndarray, shape ``(size, *shape)``

        Examples
        --------
        >>> field = gx.GaussianField(gx.kernels.Exponential(2), gx.Grid((4, 5)))
        >>> gx.sample(field, 4, size=3, rng=0).on_grid().shape
        (3, 4, 5)
        """
        return self._inner.sites.on_grid(self.values, fill)

    def __repr__(self) -> str:
        return "<Paths: {} on {} points>".format(*self.values.shape)


class BandSetting(NamedTuple):
    """What a band's edges do not show."""

    mean: Values
    confidence_level: float


@dataclass(frozen=True, eq=False)
class Band:
    """A simultaneous band: mean ± critical_value * sd.

    Attributes
    ----------
    lower, upper : ndarray or Series, shape (M,)
        The edges at each point. In a one-sided band, one of them is infinite.
    critical_value : float
        The multiple of the standard deviation.
    points : ndarray
        Where the edges are given. On a continuous domain the band holds between them too.
    estimate : Estimate
        The critical value with its error and diagnostics.

    See Also
    --------
    simultaneous_band

    Examples
    --------
    >>> gx.simultaneous_band(np.diag([1, 4]), rng=0).upper.round(1)
    array([2.2, 4.5])
    """

    lower: Values
    upper: Values
    critical_value: float
    points: Array
    estimate: Estimate
    _inner: BandSetting

    def __repr__(self) -> str:
        edges = f"mean ± {self.critical_value:.5g} sd on {len(self.points)} points"
        return f"<Band: {edges}, at confidence level {self._inner.confidence_level:.10g}>"


@dataclass(frozen=True, eq=False)
class ExcursionSet:
    """The points that all exceed a level together, with a given probability.

    Attributes
    ----------
    inside : ndarray or Series of bool, shape (M,)
        Whether each point is in the set. `Grid.unmask` gives it the shape of a grid.
    function : ndarray or Series, shape (M,)
        The greatest confidence level at which each point is inside.
    points : ndarray
        A field's coordinates (M, d), or a vector's labels or indices (M,).
    confidence_level : float
        That of the set.
    estimate : Estimate
        The function with its error and diagnostics.

    See Also
    --------
    excursion_set

    Examples
    --------
    >>> gx.excursion_set(gx.GaussianVector(np.eye(3), [5, 0, 4]), 0, rng=0).inside
    array([ True, False,  True])
    """

    inside: Values
    function: Values
    points: Array
    confidence_level: float
    estimate: Estimate
    _inner: Sites

    def __repr__(self) -> str:
        counts = f"{self.inside.sum()} of {len(self.points)} points"
        return f"<ExcursionSet: {counts}, at confidence level {self.confidence_level:.10g}>"
