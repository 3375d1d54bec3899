"""A stationary kernel on many points, whose source and whose lists are made only if needed."""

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
    read_sd,
    source_on,
    standard,
)
from gaussex.sources.base import Source

FEWEST_POINTS = 2000  # with no more than these, whole draws are as quick as patches


class StationaryGaussian(FiniteGaussian):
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
        return self.__dict__ | {"cache": {k: v for k, v in self.cache.items() if k == "source"}}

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
    def source(self) -> Source:
        if "source" not in self.cache:
            self.cache["source"] = source_on(self.kernel, self.sites, math.inf, math.inf)
        return cast(Source, self.cache["source"])

    def distinct(self) -> tuple[Array, Array, float]:
        return self._mean, self._sd, self.layout.size / len(self._sd)

    def standardised(self) -> "StationaryGaussian":
        return StationaryGaussian(self.kernel, self.layout, *standard(self._sd), self.cache)


def field_on(kernel: Covariance, layout: Layout, mean: PerPoint, sd: PerPoint) -> FiniteGaussian:
    large = kernel.stationary and layout.size > FEWEST_POINTS
    if large and is_number(mean) and is_number(sd):
        sites = Sites(np.zeros((1, layout.dimension)))  # one point stands for all
    else:
        sites = layout.sites.labelled_by(mean).labelled_by(sd)
        layout = layout.with_sites(sites)
    means, sds = sites.read(mean, "mean"), read_sd(sites, sd) * kernel_sd(kernel, sites.points)
    if large and sds.any():
        return StationaryGaussian(kernel, layout, means, sds)
    if len(sds) < layout.size:
        sites, means, sds = layout.sites, np.full(layout.size, means), np.full(layout.size, sds)
    return ListedGaussian(source_on(kernel, sites, math.inf, math.inf), sites, means, sds)
