"""The choice among estimators for a long run: by a pilot's errors and counted operations."""

from collections.abc import Iterable
from dataclasses import replace

from gaussex.core import costs
from gaussex.core.lanes import WIDTH
from gaussex.estimators.base import Estimator
from gaussex.runner.run import Run
from gaussex.runner.tally import power_of_two
from gaussex.solvers.estimation import Estimation

_LEAST = 32 * WIDTH  # draws of a glance
_SHARE = 0.04  # of the expected work, for the longer look
_GLANCES = 20  # a rival whose glance costs more than one such part of the work is not tried
_HOPELESS = 3  # times the best one's work, as a glance shows it
_FAVOUR = 1.2  # the errors are noisy, so the favourite keeps the benefit of the doubt


def pilot(estimation: Estimation, rivals: Iterable[Estimator], work: float) -> Estimation:
    """The estimation that should finish soonest. The answer will not use the pilot's draws."""
    side, field = estimation.run.aside(estimation.run.rtol, key=1), [estimation]
    field += [
        replace(estimation, estimator=rival)
        for rival in rivals
        if rival.cost * _LEAST < work / _GLANCES
    ]
    # A glance removes the hopeless, and a longer look ranks the rest. Each shares its draws.
    ranked = _rank(field, side, _LEAST)
    field = [each for needed, each in ranked if needed <= _HOPELESS * ranked[0][0]]
    n = power_of_two(
        min(_SHARE * ranked[0][0], costs.MOST_PILOT) / sum(each.estimator.cost for each in field)
    )
    return _rank(field, side, n)[0][1] if n > _LEAST else field[0]


def _rank(field: list[Estimation], run: Run, n: int) -> list[tuple[float, Estimation]]:
    if len(field) == 1:
        return [(0.0, field[0])]
    works = [
        each.work(tally)
        for each, tally in zip(field, run.fixed([each.estimator for each in field], n))
    ]
    works[0] /= _FAVOUR
    return sorted(zip(works, field), key=lambda pair: pair[0])
