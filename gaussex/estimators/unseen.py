"""What a sample may have failed to show, as a standard error.

The spread over units measures only what the draws have met. So each estimator lists the events
that could move its mean without having appeared, and their variances are added to the measured
one, as Agresti and Coull add pseudo-counts to a binomial sample. All sizes are relative to the
mean weight.
"""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from gaussex.inputs.types import Array, Values

# An event that N trials have not shown has a chance under 3/N, with 95% confidence (the rule of
# three). A 95% interval reaches about two standard errors.
_RULE_OF_THREE = 3.0
_ERRORS_IN_INTERVAL = 2.0
_USUAL_UNITS = 32  # the independent scramblings among which a run shares its points

# A second point that exceeds shares the weight with the first, and so takes half of it.
SECOND_POINT = 0.5


class RareEvent(NamedTuple):
    """An event that can befall each of some independent trials.

    Tilts that share a draw, or a picked point, are one trial for whatever that draw or point does.
    """

    trials: Values  # for each replication
    effect: Values  # the change in the weight of a trial that it befalls
    most_chance: float = 1.0  # a known bound on its chance

    def error(self, n: int) -> Values:
        chance = np.minimum(_RULE_OF_THREE / (n * self.trials), self.most_chance)
        return self.effect * chance / _ERRORS_IN_INTERVAL


class NarrowFeatures(NamedTuple):
    """Steps in a smooth integrand, each on a known share of the unit cube.

    While n is below 1/width a step may be missed whole. Beyond that, Sobol points resolve it, and
    what they leave unseen falls as 1/n².
    """

    effects: Array
    widths: Array

    def error(self, n: int) -> float:
        missed = self.widths / (1 + n * self.widths) ** 2
        return float(self.effects @ missed) / _ERRORS_IN_INTERVAL


class Cliffs(NamedTuple):
    """Those steps again, for the error in their places.

    A step that is narrower than the spacing of a unit's points is a cliff. Every unit may have the
    same number of points beyond it, and so show no spread. A unit with another number is then a
    rare event, which would change the total by one weight.
    """

    effects: Array
    widths: Array

    def error(self, n: int) -> float:
        on_cliff = self.widths * n / _USUAL_UNITS
        heights = np.where(self.widths > 0, self.effects, 0) / (1 + on_cliff) ** 2
        return float(np.linalg.norm(heights)) * _RULE_OF_THREE / n / _ERRORS_IN_INTERVAL


Unseen = RareEvent | NarrowFeatures | Cliffs


def step_widths(slopes: Array, level: float) -> Array:
    """A bound that moves by `slope` sds for each sd of the earlier variables makes such a step."""
    return np.minimum(level / np.maximum(slopes, 1e-30), 1) * (slopes > 0)


def unseen_error(events: Iterable[Unseen], n: int) -> Values:
    return functools.reduce(np.hypot, (event.error(n) for event in events), 0.0)
