"""A log probability with its derivatives."""

import math
from dataclasses import dataclass

from gaussex.inputs.types import Array, Values


@dataclass(frozen=True)
class Gradient:
    """The log probability of each rectangle of a stack, with its derivatives.

    Every field has the stack's shape first. For an argument that several rectangles share, sum
    its derivative over them.

    Attributes
    ----------
    value, standard_error : float or ndarray
        The log probability, and its error.
    x, lower_limit, mean : ndarray, shape (..., d)
        The derivatives in those arguments. They are 0 in an infinite limit.
    cov : ndarray, shape (..., d, d)
        Symmetric, so that a small change E of the matrix adds ``(cov * E).sum()`` to the value.
    gradient_error : float or ndarray
        The estimated error of the derivatives, relative to their Euclidean norm. It is the largest
        of three such ratios: for `x` and `lower_limit` together, for `mean`, and for `cov`. Like a
        standard error it is a typical size, and not a bound. From about 1 on, nothing is known.
        The derivatives in the mean cancel in a symmetric rectangle, so their norm counts as at
        least a tenth of what it would be if they did not.

    See Also
    --------
    multivariate_normal_logcdf_grad

    Examples
    --------
    >>> gx.multivariate_normal_logcdf_grad([0], [0], [[1]]).x.round(4)
    array([0.7979])
    """

    value: Values
    standard_error: Values
    x: Array
    lower_limit: Array
    mean: Array
    cov: Array
    gradient_error: Values = math.nan
