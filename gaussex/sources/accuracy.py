"""What a run asks of an approximate source."""

import math
from collections.abc import Callable, Hashable
from typing import NamedTuple

from gaussex.inputs.types import Array

FEWEST_LARGE = 2000  # points, up to which a dense factor is quicker to make than any other source


def _free_of_charge(item: Hashable, work: float) -> None:
    """Charge no budget for making a source."""


class Accuracy(NamedTuple):
    """A source may change log w by so much at this level, and take about so much work to make."""

    level: float
    bias: float = math.inf
    work: float = math.inf
    tails: Array | None = None  # each point's relative chance to exceed, unless they are all alike
    correlations: float = math.inf  # the most by which one may be off, where users see whole paths
    exact_up_to: int = FEWEST_LARGE  # points
    may_refuse: bool = False  # whether the caller can do with fewer points, if the work is too much
    charge: Callable[[Hashable, float], None] = _free_of_charge  # for each source that is tried
