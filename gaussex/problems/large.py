"""A kernel on many points, whose source and whose lists are made only if needed."""

import math
from typing import cast

import numpy as np

from gaussex.domains.layout import Layout
from gaussex.domains.sites import Sites
from gaussex.inputs.arrays import is_number
from gaussex.inputs.types import Array, PerPoint
from gaussex.kernels.covariance import Covariance
from gaussex.problems.gaussian import (
    FiniteGaussian,
    ListedGaussian,
    kernel_sd,
    matrix_on,
    read_sd,
    standard,
)
from gaussex.sources.accuracy import FEWEST_LARGE, Accuracy
from gaussex.sources.base import Source
from gaussex.sources.choice import LazyMatrix, choose_source


class LargeGaussian(FiniteGaussian):
    """Patches need only its kernel and its layout."""

    def __init__(
        self,
        kernel: Covariance,
        layout: Layout,
        mean: Array,
        sd: Array,
        cache: dict[str, object] | None = None,
    ) -> None:
        """The mean and sd have a value for each point, or one for all."""
        self.kernel, self.layout, self._mean, self._sd = kernel, layout, mean, sd
        self.cache = {} if cache is None else cache  # which its standardised twin shares

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"cache": {k: v for k, v in self.cache.items() if k == "sd"}}

    @property
    def sites(self) -> Sites:
        return self.layout.sites

    @property
    def mean(self) -> Array:
        return self._mean if len(self._mean) > 1 else np.full(len(self.sites.points), self._mean)

    @property
    def sd(self) -> Array:
        return self._sd if len(self._sd) > 1 else np.full(len(self.sites.points), self._sd)

    @property
    def matrix(self) -> LazyMatrix:
        if "matrix" not in self.cache:
            sd = cast(Array | None, self.cache.get("sd"))
            self.cache["matrix"] = matrix_on(self.kernel, self.sites, sd)
        return cast(LazyMatrix, self.cache["matrix"])

    @property
    def source(self) -> Source:
        return choose_source(self.matrix, math.inf, math.inf)

    def part(self, kept: Array) -> "LargeGaussian":
        sites, cache = self.sites.subset(kept), {"sd": self.matrix.sd[kept]}
        layout = Layout(len(sites.points), self.layout.dimension, listed=sites)
        return LargeGaussian(self.kernel, layout, self.mean[kept], self.sd[kept], dict(cache))

    def within(self, accuracy: Accuracy) -> ListedGaussian:
        source = choose_source(self.matrix, math.inf, math.inf, accuracy)
        return ListedGaussian(source, self.sites, self.mean, self.sd)

    def distinct(self) -> tuple[Array, Array, float]:
        return self._mean, self._sd, self.layout.size / len(self._sd)

    def standardised(self) -> "LargeGaussian":
        return LargeGaussian(self.kernel, self.layout, *standard(self._sd), self.cache)


def field_on(kernel: Covariance, layout: Layout, mean: PerPoint, sd: PerPoint) -> FiniteGaussian:
    large = layout.size > FEWEST_LARGE
    if large and kernel.stationary and is_number(mean) and is_number(sd):
        sites = Sites(np.zeros((1, layout.dimension)))  # one point stands for all
    else:
        sites = layout.sites.labelled_by(mean).labelled_by(sd)
        layout = layout.with_sites(sites)
    own = kernel_sd(kernel, sites.points)
    means, sds = sites.read(mean, "mean"), read_sd(sites, sd) * own
    if large and sds.any():
        return LargeGaussian(kernel, layout, means, sds, {"sd": own} if len(own) > 1 else {})
    if len(sds) < layout.size:
        sites = layout.sites
        means, sds, own = (np.full(layout.size, part) for part in (means, sds, own))
    return ListedGaussian(
        choose_source(matrix_on(kernel, sites, own), math.inf, math.inf), sites, means, sds
    )
