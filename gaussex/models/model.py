"""What every model has."""

from typing import NamedTuple

from gaussex.inputs.shell import Frozen
from gaussex.inputs.types import Alternative, CovarianceLike, PerPoint
from gaussex.problems.event import Event, as_signs
from gaussex.problems.gaussian import ContinuousGaussian, FiniteGaussian
from gaussex.problems.laws import Law, Normal


class Distribution(NamedTuple):
    """The inside of a model: a Gaussian vector or field, and the statistic that is made of it."""

    gaussian: FiniteGaussian | ContinuousGaussian
    law: Law = Normal()

    def event(self, level: PerPoint, alternative: Alternative) -> Event:
        return Event(self.gaussian, self.law, as_signs(alternative), 0.0).at(level)


class Model(Frozen):
    _inner: Distribution


ModelLike = Model | CovarianceLike
