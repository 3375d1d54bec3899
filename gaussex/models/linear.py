"""One least-squares fit at every point of some curves or images."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from gaussex.core.threads import single_blas
from gaussex.domains.finite import as_mask
from gaussex.domains.sites import Sites
from gaussex.inputs.arrays import as_real
from gaussex.inputs.labels import axes_of, cells_of, is_xarray, labelled, labelled_like, labels_of
from gaussex.inputs.machine import require_memory
from gaussex.inputs.types import Array, Foreign, Values
from gaussex.models.design import Design, checked_design
from gaussex.models.model import Distribution, Fit, Model
from gaussex.problems.gaussian import ListedGaussian, standard
from gaussex.problems.spherical import PointwiseF, PointwiseT
from gaussex.sources.dense import reciprocal
from gaussex.sources.directions import Directions

_NO_VARIANCE = 1e-14  # residuals this small beside the data, times √n, are rounding
_AT_ONCE = 2**20  # entries of the data that are fitted together
_BYTES_PER_ENTRY = 24  # for the vectors in both precisions, and the guide to the picks


@dataclass(frozen=True)
class _Shaper:
    """Gives values for each point the shape and labels of one observation."""

    mask: Array | None
    labels: Foreign
    template: Foreign

    def __call__(self, values: Array) -> Values:
        if self.mask is not None:
            full = np.full(values.shape[:-1] + self.mask.shape, np.nan)
            full[..., self.mask] = values
            values = full
        values.flags.writeable = False
        if self.template is not None:
            extra = values.ndim > self.template.ndim
            return labelled_like(
                values, self.template.expand_dims(contrast=len(values)) if extra else self.template
            )
        return labelled(values, self.labels)


def _layout(data: Foreign, shape: tuple[int, ...], mask: Foreign) -> tuple[Sites, _Shaper]:
    template = (
        data[0].drop_vars([k for k, c in data.coords.items() if data.dims[0] in c.dims])
        if is_xarray(data)
        else None
    )
    labels = labels_of(data, 1) if len(shape) == 1 else None
    if mask is None and len(shape) == 1:
        return Sites.of_vector(shape[0], labels), _Shaper(None, labels, template)
    axes = axes_of(template) or ((None, labels),) * (labels is not None) or None
    spacing = np.ones(len(shape))
    used = np.ones(shape, bool) if mask is None else as_mask(mask)
    if mask is not None and sorted(used.shape) == sorted(shape):
        used = used.ravel()[cells_of(mask, axes, spacing, "mask")]
    if used.shape != shape:
        raise ValueError(f"mask has shape {used.shape}, but each observation in data has {shape}")
    points = np.argwhere(used) * spacing if labels is None else np.array(labels)[used]
    return Sites(points, None, used, spacing, axes), _Shaper(used, labels, template)


def _require_finite(part: Array, first: int, sites: Sites, rows: Foreign) -> None:
    if np.isfinite(part).all():
        return
    row, column = np.argwhere(~np.isfinite(part))[0]
    point = sites.points[first + column]
    place = (
        f"cell {tuple(point.astype(int).tolist())}" if sites.points.ndim == 2 else f"column {point}"
    )
    raise ValueError(
        f"data contains {'NaN' if np.isnan(part[row, column]) else 'an infinite value'} in row "
        f"{row if rows is None else rows[row]}, {place}. Drop that row, or leave the point out "
        "by a mask."
    )


def _coordinates(
    values: Array, sites: Sites, rows: Foreign, design: Design
) -> tuple[Array, Array, Array]:
    """Each point's data without the nuisance (M, m), the units of those, and its effects."""
    from scipy.linalg import lapack

    (n, rank), axes, size = design.fitted.shape, design.tested.shape[1], len(sites.points)
    reflectors, scalars = lapack.dgeqrf(design.fitted)[:2]  # which give the residuals a basis
    vectors, units = np.empty((size, axes + n - rank)), np.empty(size)
    effects = np.empty((len(design.estimator), size))
    columns = np.arange(size) if sites.mask is None else np.flatnonzero(sites.mask)
    step = max(_AT_ONCE // n, 1)
    for first in range(0, size, step):
        used = slice(first, first + step)
        filled = np.ma.filled(values[:, columns[used]].astype(float), np.nan)
        part = as_real(filled, "data", finite=False, nan=True)
        _require_finite(part, first, sites, rows)
        units[used] = np.abs(part).max(axis=0)
        part *= reciprocal(units[used])
        effects[:, used] = design.estimator @ part * units[used]
        vectors[used, :axes] = part.T @ design.tested
        turned = lapack.dormqr("R", "N", reflectors, scalars, part.T, 64 * part.shape[1])[0]
        vectors[used, axes:] = turned[:, rank:]
    return vectors, units, effects


class LinearModel(Model):
    """A t or F test at every point of n curves or images, with the exact null law of its maximum.

    The rows must be independent and Gaussian, and share one covariance across the points, which
    may be any at all. Given the angles between the points' data, the statistics then follow from
    one uniform rotation (Langsrud, 2005). So no smoothness is estimated, and any n will do.

    Parameters
    ----------
    data : array_like, DataFrame or DataArray, shape (n, M) or (n, *shape)
        One observation in each row. Results have the shape and labels of one of them.
    design : array_like or DataFrame, shape (n, p), optional
        By default a column of ones, for a one-sample test. No intercept is added. It may be rank
        deficient. Labelled rows are aligned with those of `data`.
    contrast : array_like, shape (p,) or (q, p), optional
        A vector gives t, and a matrix gives F. It may be left out if `design` has one column.
    mask : array_like of bool, optional
        The points to use, in the shape of one observation.

    Attributes
    ----------
    statistics : ndarray, Series or DataArray
        NaN outside the mask, and at a point with no residual variance, which takes no part.
    effect, standard_error : ndarray, Series or DataArray
        Of the contrast. For F they have a first axis with the contrast's rows.
    df : int or tuple of int
        That of the residuals; for F, those of the numerator and the denominator.

    Examples
    --------
    >>> curves = np.random.default_rng(0).standard_normal((12, 50)).cumsum(axis=1)
    >>> curves[:, 0] += 3
    >>> fit = gx.LinearModel(curves)
    >>> p = gx.adjusted_pvalues(fit, alternative="two-sided", rng=0)
    >>> np.flatnonzero(p.value < 0.01)
    array([0])
    """

    statistics: Values
    effect: Values
    standard_error: Values
    df: int | tuple[int, int]

    def __init__(
        self,
        data: ArrayLike,
        design: ArrayLike | None = None,
        contrast: ArrayLike | None = None,
        *,
        mask: ArrayLike | None = None,
    ) -> None:
        values = (
            np.asanyarray(data)
            if hasattr(data, "shape")
            else as_real(data, "data", finite=False, nan=True)
        )
        if values.dtype.kind not in "biuf":
            values = as_real(data, "data", finite=False, nan=True)
        if values.ndim < 2 or values.size == 0:
            raise ValueError(
                "data must have shape (n, M) or (n, *shape), with no empty axis; got "
                f"{values.shape}"
            )
        n, rows = len(values), labels_of(data)
        sites, shaped = _layout(data, values.shape[1:], mask)
        require_memory(
            _BYTES_PER_ENTRY * n * len(sites.points), "data", "Use a mask, or fewer points."
        )
        with single_blas:
            checked = checked_design(design, contrast, rows, n)
            vectors, units, effects = _coordinates(values.reshape(n, -1), sites, rows, checked)
        axes, df = checked.tested.shape[1], n - checked.fitted.shape[1]
        tested, residual = (
            np.einsum("jk,jk->j", part, part) for part in np.split(vectors, [axes], axis=1)
        )
        live = residual > _NO_VARIANCE**2 * n * n
        if not live.any():
            raise ValueError("data has no residual variance at any point")
        sigma = np.sqrt(np.where(live, residual, np.nan) / df)
        statistics = tested / axes / sigma**2 if checked.is_f else vectors[:, 0] / sigma
        errors = np.linalg.norm(checked.estimator, axis=1)[:, None] * (sigma * units)
        if not checked.is_f:
            effects, errors = effects[0], errors[0]
        self.statistics, self.effect, self.standard_error = map(
            shaped, (statistics, effects, errors)
        )
        self.df = (axes, df) if checked.is_f else df
        vectors *= (live * reciprocal(np.sqrt(tested + residual)))[:, None]
        fit = Fit(self.statistics, effects, errors, shaped)
        self._inner = null_law(
            vectors, replace(sites, omitted=~live), axes if checked.is_f else None
        )._replace(fit=fit)

    def __repr__(self) -> str:
        gaussian, kind = self._inner.gaussian, "F" if isinstance(self.df, tuple) else "t"
        return f"<LinearModel: {kind} with {self.df} df at {len(gaussian.distinct()[0])} points>"


def null_law(vectors: Array, sites: Sites, axes: int | None) -> Distribution:
    """For unit vectors: of t, or of F with so many axes."""
    source, live, m = Directions(vectors, sites.mask), vectors.any(axis=1), vectors.shape[1]
    law = PointwiseT(m - 1, source) if axes is None else PointwiseF(axes, m - axes, source)
    return Distribution(ListedGaussian(source, sites, *standard(np.asarray(live, float))), law)
