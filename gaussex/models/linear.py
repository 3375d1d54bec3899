"""One least-squares fit at every point of some curves or images."""

from dataclasses import replace
from typing import Any, Literal, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from gaussex.core.threads import single_blas
from gaussex.domains.sites import Sites
from gaussex.inputs.arrays import as_flag, omits_nan
from gaussex.inputs.labels import is_xarray, row_name
from gaussex.inputs.machine import require_memory
from gaussex.inputs.observations import FIRST_AXIS, as_observations, axis_named_by
from gaussex.inputs.types import Array, Axis, Foreign, Values
from gaussex.models.checks import check_assumptions
from gaussex.models.design import Design, checked_design, with_exact_ties
from gaussex.models.fitting import Fitted, components_of, least_squares
from gaussex.models.formula import formula_regressors
from gaussex.models.model import Distribution, Fit, Model
from gaussex.models.regressors import Regressors, as_regressors
from gaussex.models.resampling import (
    Options,
    Resampling,
    checked_options,
    null_maps,
    with_implied_blocks,
)
from gaussex.models.shaper import sites_of
from gaussex.problems.gaussian import FiniteGaussian, ListedGaussian, standard
from gaussex.problems.pointwise import Welch
from gaussex.problems.spherical import PointwiseF, PointwiseT
from gaussex.sources.directions import Directions

_BYTES_PER_ENTRY = 24  # for the vectors in both precisions, and the guide to the picks


def _with_rows_first(design: Foreign, data: Foreign) -> Foreign:
    """Transpose a DataArray whose second dimension, and not its first, is one of the data's."""
    if not (is_xarray(design) and is_xarray(data) and design.ndim == 2):
        return design
    rows, columns = design.dims
    return design.T if columns in data.dims and rows not in data.dims else design


def _observation_axis(data: Foreign, axis: Axis, design: Foreign, blocks: Foreign) -> Axis:
    """Return the axis of the observations, which a design or `blocks` may name by its own rows."""
    if isinstance(design, Regressors):
        axis = axis_named_by(getattr(design.rows, "name", None), data, axis, "covariates")
    else:
        axis = axis_named_by(row_name(design), data, axis, "design")
    return axis_named_by(row_name(blocks), data, axis, "blocks")


def _require_hotelling(design: Design, options: Options, count: int) -> None:
    if design.is_f or not options.equal_var:
        raise ValueError("components needs a contrast vector, and equal_var=True")
    if not 0 < count <= design.df:
        raise ValueError(
            f"components has {count} entries, and T² needs from 1 to the {design.df} residual df"
        )


def _degrees_of_freedom(design: Design, components: int | None) -> int | tuple[int, int]:
    if components is not None:
        return components, design.df - components + 1
    return (design.tested.shape[1], design.df) if design.is_f else design.df


def _null_distribution(
    fitted: Fitted, sites: Sites, design: Design, options: Options, hotelling: bool
) -> tuple[Distribution, Fitted]:
    """Return the null distribution of the maps, and the fit with the statistic that they hold."""
    axes = design.tested.shape[1]
    if options.resampling == "rotation" and not hotelling:
        return null_law(fitted.vectors[0], sites, None if fitted.signed else axes), fitted
    maps = null_maps(fitted, design, options)
    if hotelling or not options.equal_var:
        fitted = fitted._replace(statistics=np.where(fitted.live, maps.observed(), np.nan))
    if isinstance(maps.statistic, Welch):
        ratios = maps.statistic.error_ratios(maps.data, design.estimator)
        fitted = fitted._replace(errors=fitted.errors * ratios)
    law = PointwiseT(design.df) if fitted.signed else PointwiseF(axes, design.df)
    gaussian = ListedGaussian(maps, sites, *standard(fitted.live.astype(float)))
    return Distribution(gaussian, law), fitted


class LinearModel(Model):
    """A t, F or T² test at every point of n curves or images, with the null law of its maps.

    By default the rows must be independent and Gaussian, and share one covariance across the
    points, which may be any at all. Given the angles between the points' data, the statistics then
    follow from one uniform rotation (Langsrud, 2005). So no smoothness is estimated, and any n will
    do. Sign flips and permutations need no Gaussian rows (Winkler et al., 2014).

    Parameters
    ----------
    data : array_like, DataFrame, DataArray or images, shape (n, M) or ``(n, *shape)``
        One observation in each row, or a list of them. Images are a 4-D nibabel image, or a list
        of 3-D ones on one grid. Results have the shape and labels of one observation.
    design : array_like or DataFrame, shape (n,) or (n, p), optional
        By default a column of ones, for a one-sample test. One column of booleans, text or
        categories means groups, each with its own mean. In a table, such a column becomes one
        for each category. It may be rank deficient. Its rows are matched with those of `data` by
        label if both have labels, and else by position.
    contrast : array_like, str, dict or list, optional
        A vector gives t, and a matrix gives F. Text such as ``"a - (b + c) / 2"``, or a dict of
        weights, uses the names of columns and groups; a list of them gives F. By default, two
        groups give t for the second less the first, in sorted or category order, and more give F.
    mask : array_like of bool, or image, optional
        The points to use, in the shape of one observation.
    axis : int, str or tuple
        The axis or axes of the observations. By default it is the dimension that has the name of
        the rows of `design` or `blocks`; else those named ``chain`` and ``draw``, or ``sample``;
        and else the first.
    intercept : bool, optional
        True adds a constant as a last column, which `contrast` need not mention. By default none
        is added, and there is a warning if the design's columns cannot make one.
    nan_policy : {"raise", "omit"}
        With "omit", each point at which some observation is NaN is left out.
    resampling : {"rotation", "sign-flip", "permutation"}, optional
        Where null maps come from. The default is rotations, or sign flips if `equal_var` is false.
        With `blocks` it is sign flips if there are six blocks or more, and else permutations.
        Flips and permutations resample the residuals of the model without the tested part. With
        them a tie counts as exceeding. If there are few resamples, all are enumerated and the
        p-values are exact. Unless `rtol` or `n` is given, a question takes a second or two.
    blocks : array_like, shape (n,), optional
        A label for each row, such as its subject or site. Sign flips change whole blocks, so the
        rows of a block may depend on each other in any way. Permutations stay within blocks, so
        the rows of a block must be exchangeable, and only effects within blocks can be tested.
    equal_var : bool
        If false, each group of the factors that the contrast compares has its own variance, which
        gives Welch's t or F. Crossed factors with an interaction have one for each cell.
    components : int or str, optional
        The axis of a vector-valued response. The statistic is then Hotelling's T², for a
        contrast vector.

    Attributes
    ----------
    statistics : ndarray, Series or DataArray
        NaN outside the mask, and at a point with no residual variance, which takes no part.
    effect, standard_error : ndarray, Series or DataArray
        Of the contrast. A first axis has the contrast's rows for F, and the components for T².
    df : int or tuple of int
        That of the residuals; for F, and the F that is a multiple of T², those of the
        numerator and the denominator.

    Raises
    ------
    ValueError
        If the data, design and contrast do not fit each other, the contrast cannot be estimated, no
        degree of freedom is left, or resampling cannot move the part under test.

    Warns
    -----
    ModelWarning
        If the design has no constant, or fits the labels of `blocks` as a slope. Also if the data
        contradict the null maps enough to make the test reject too often: when rows are correlated
        with their neighbours, have unequal variances, or are not exchangeable within blocks. The
        message names the remedy.

    See Also
    --------
    adjusted_pvalues, cluster_test, simultaneous_band, tfce_pvalues

    References
    ----------
    Langsrud (2005); Freedman and Lane (1983); Winkler et al. (2014); Welch (1951); Hotelling
    (1931).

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
        design: Foreign = None,
        contrast: Foreign = None,
        *,
        mask: ArrayLike | None = None,
        axis: Axis = FIRST_AXIS,
        intercept: bool | None = None,
        nan_policy: Literal["raise", "omit"] = "raise",
        resampling: Resampling | None = None,
        blocks: ArrayLike | None = None,
        equal_var: bool = True,
        components: int | str | None = None,
    ) -> None:
        omit = omits_nan(nan_policy)
        intercept = None if intercept is None else as_flag(intercept, "intercept")
        hotelling = components is not None

        design = _with_rows_first(design, data)
        axis = _observation_axis(data, axis, design, blocks)
        pieces, axis = components_of(data, components, axis)
        parts = [as_observations(piece, axis, "data", mask) for piece in pieces]
        n = len(parts[0].values)
        sites, shaped = sites_of(parts[0], mask)
        options = checked_options(resampling, blocks, equal_var, parts[0].rows, n)
        entries = n * len(sites.points) * len(parts)
        require_memory(_BYTES_PER_ENTRY * entries, "data", "Use a mask, or fewer points.")

        with single_blas:
            regressors = as_regressors(design, parts[0].rows, n)
            if options.discrete:
                regressors = with_exact_ties(regressors)
            checked = checked_design(regressors, contrast, intercept)
            options = with_implied_blocks(options, checked)
            if hotelling:
                _require_hotelling(checked, options, len(parts))
            signed = not (checked.is_f or hotelling)
            fitted = least_squares(
                parts, sites, checked, omit=omit, discrete=options.discrete, signed=signed
            )
            sites = replace(sites, omitted=~fitted.live)
            null, fitted = _null_distribution(fitted, sites, checked, options, hotelling)
            check_assumptions(fitted, checked, options)

        effects = fitted.effects[0] if signed else fitted.effects
        errors = fitted.errors[0] if signed else fitted.errors
        self.statistics = shaped(fitted.statistics)
        self.effect = shaped(effects)
        self.standard_error = shaped(errors)
        self.df = _degrees_of_freedom(checked, len(parts) if hotelling else None)
        fit = Fit(self.statistics, effects, errors, shaped, fitted.statistics)
        self._inner = null._replace(fit=fit)

    @classmethod
    def from_formula(
        cls, formula: str, data: ArrayLike, covariates: Foreign, test: Foreign, **keywords: Any
    ) -> Self:
        """The fit of a design that is given by a formula. It needs the extra ``gaussex[formula]``.

        Parameters
        ----------
        formula : str
            A right-hand side, such as ``"group + age + C(subject)"``. It has a constant unless it
            says ``0 +``. Categories are compared with their first, so beside an interaction a
            main effect is that at the first category; ``C(a, contr.sum)`` averages over them.
        data : array_like, DataFrame, DataArray or images
            As in `LinearModel`.
        covariates : DataFrame or dict
            One row for each observation, matched with `data` as a design's are.
        test : str, dict, list or array_like
            A term, which gives t if it has one degree of freedom and else F; or a contrast. A
            factor's term compares its categories, however they are coded, and for two it is the
            second less the first. ``C()`` may be left out of a name if only one term then fits it.
        **keywords
            Those of `LinearModel`.

        Returns
        -------
        LinearModel

        Examples
        --------
        >>> rng = np.random.default_rng(0)
        >>> table = {"dose": ["low", "high", "none"] * 5, "age": rng.uniform(20, 60, 15)}
        >>> gx.LinearModel.from_formula("dose + age", rng.normal(size=(15, 40)), table, "dose")
        <LinearModel: F with (2, 11) df at 40 points>
        """
        return cls(data, formula_regressors(formula, covariates), test, **keywords)

    def to_image(self, values: ArrayLike) -> Foreign:
        """Values for each point as an image, for a fit whose data or mask were images.

        Parameters
        ----------
        values : array_like or Estimate
            Such as `statistics`, or the result of `adjusted_pvalues`; or one for each point of
            the mask. A first axis becomes the image's fourth.

        Returns
        -------
        nibabel.Nifti1Image
            With the affine of the input.

        Examples
        --------
        >>> import nibabel
        >>> noise = np.random.default_rng(0).normal(size=(4, 5, 6, 10))
        >>> fit = gx.LinearModel(nibabel.Nifti1Image(noise, np.eye(4)))
        >>> fit.to_image(fit.statistics).shape
        (4, 5, 6)
        """
        return cast(FiniteGaussian, self._inner.gaussian).sites.image(values)

    def __repr__(self) -> str:
        gaussian, kind = self._inner.gaussian, "F" if isinstance(self.df, tuple) else "t"
        return f"<LinearModel: {kind} with {self.df} df at {len(gaussian.distinct()[0])} points>"


def null_law(vectors: Array, sites: Sites, axes: int | None) -> Distribution:
    """For unit vectors: of t, or of F with so many axes."""
    source, live, m = Directions(vectors, sites.mask), vectors.any(axis=1), vectors.shape[1]
    law = PointwiseT(m - 1, source) if axes is None else PointwiseF(axes, m - axes, source)
    return Distribution(ListedGaussian(source, sites, *standard(np.asarray(live, float))), law)
