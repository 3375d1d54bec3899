"""The clusters of a map, with their p-values."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gaussex.domains.sites import Sites
from gaussex.inputs.types import Array, Foreign, Values
from gaussex.results.estimate import Estimate


class Map(NamedTuple):
    """The inside of some clusters: a statistic and a label for each point."""

    sites: Sites
    statistics: Array
    labels: Array


def _places(sites: Sites, points: Array) -> dict[str, Array]:
    if sites.space is not None and sites.mask is not None:
        cells = np.argwhere(sites.mask)[points]
        affine = sites.space.to_millimetres
        return dict(zip("xyz", (cells @ affine[:, : cells.shape[1]].T + affine[:, 3]).T))
    places = sites.points[points]
    if places.ndim == 1 or places.shape[1] == 1:
        return {"place": places.ravel()}
    if sites.axes is not None and sites.mask is not None:
        cells = np.argwhere(sites.mask)[points].T
        return {
            str(name if name is not None else f"x{k}"): cell
            if labels is None
            else np.array(labels)[cell]
            for k, ((name, labels), cell) in enumerate(zip(sites.axes, cells))
        }
    names = "xyz" if places.shape[1] <= 3 else [f"x{k}" for k in range(places.shape[1])]
    return dict(zip(names, places.T))


@dataclass(frozen=True, eq=False)
class Clusters:
    """The connected sets of a map beyond a threshold, largest first, with family-wise p-values.

    A small p-value shows that the null hypothesis fails somewhere. It does not show that it fails
    at any one point of the cluster, nor where the effect begins or ends.

    Attributes
    ----------
    labels : ndarray, Series or DataArray of int
        In the form of the statistics: 0 outside clusters, 1 in the largest, and so on.
    measures : ndarray
        The size of each, or the magnitude of the sum of its statistics.
    pvalues : Estimate
        The chance that a null map has a cluster as large as each.

    See Also
    --------
    cluster_test

    Examples
    --------
    >>> found = gx.cluster_test(np.eye(8), 2, [0, 3, 3, 0, 0, 2.5, 0, 0], rng=0)
    >>> found.labels, found.measures
    (array([0, 1, 1, 0, 0, 2, 0, 0]), array([6. , 2.5]))
    """

    labels: Values
    measures: Array
    pvalues: Estimate
    _inner: Map

    def table(self) -> Foreign:
        """One row for each cluster, by its label.

        Returns
        -------
        pandas.DataFrame
            Its `size`, its `mass` and `peak` with their sign, the peak's place (`x`, `y` and `z` in
            mm for an image), its `pvalue`, and that one's `standard_error`. Without pandas it is
            a dict of those columns.

        Examples
        --------
        >>> table = gx.cluster_test(np.eye(4), 1, [0, 2, 3, 0], rng=0).table()
        >>> table.loc[1, ["size", "mass", "peak", "place"]].tolist()
        [2.0, 5.0, 3.0, 2.0]
        """
        (sites, statistics, labels), count = self._inner, len(self.measures)
        order = np.lexsort([-np.abs(statistics), labels])
        peaks = order[np.searchsorted(labels[order], np.arange(1, count + 1))]
        columns = {
            "size": np.bincount(labels, minlength=count + 1)[1:],
            "mass": np.bincount(labels, statistics, count + 1)[1:],
            "peak": statistics[peaks],
            **_places(sites, peaks),
            "pvalue": self.pvalues.value,
            "standard_error": self.pvalues.standard_error,
        }
        try:
            import pandas
        except ImportError:
            return columns
        return pandas.DataFrame(columns, pandas.RangeIndex(1, count + 1, name="cluster"))

    def __repr__(self) -> str:
        least = f", least p = {self.pvalues.value[0]:.3g}" if len(self.measures) else ""
        return f"<Clusters: {len(self.measures)}{least}>"
