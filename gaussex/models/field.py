"""Gaussian random fields."""

from typing import Any

from gaussex.models.adapters import as_kernel
from gaussex.models.domain import Domain
from gaussex.models.model import Model
from gaussex.models.sites import FiniteDomain
from gaussex.models.support import Continuum, as_function, field_on


class GaussianField(Model):
    """The field ``f(t) = mean(t) + sd(t) g(t)``, where g is centred and has covariance `kernel`.

    Parameters
    ----------
    kernel : kernel or callable
        One of `gaussex.kernels`, a scikit-learn kernel, a GSTools model, or a function from
        points (n, d) and (m, d) to their covariances (n, m).
    domain : Box, Ball, Polytope, Sphere, Points or Grid
        On the first four, answers are those of the continuous field.
    mean, sd : float, callable or array_like
        A callable maps points (M, d) to values (M,). Arrays need `Points` or a `Grid`.

    Examples
    --------
    >>> motion = gx.GaussianField(gx.kernels.Brownian(), gx.Box(0, 1))
    >>> print(f"{gx.exceedance(motion, 3, rng=0).value:.1e}")
    2.7e-03
    """

    kernel: Any
    domain: Domain | FiniteDomain

    def __init__(
        self, kernel: Any, domain: Domain | FiniteDomain, mean: Any = 0, sd: Any = 1
    ) -> None:
        self.kernel, self.domain, kernel = kernel, domain, as_kernel(kernel)
        if isinstance(domain, FiniteDomain):
            kernel._check_dimension(domain.points.shape[1])
            self._support = field_on(kernel, domain._sites, mean, sd)
        elif isinstance(domain, Domain):
            kernel._check_dimension(domain._dimension)
            support = Continuum(kernel, domain, as_function(mean, "mean"), as_function(sd, "sd"))
            corners = domain._sites(30)
            support.marginals(corners)  # so that a faulty callable shows here
            kernel._matrix(corners.points[:1], corners.points)
            self._support = support
        else:
            raise TypeError(
                "domain must be a Box, Ball, Polytope, Sphere, Points or Grid, not "
                f"{type(domain).__name__}"
            )
