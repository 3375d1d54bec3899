"""The choice among estimators for a long run: by a pilot's errors and counted operations."""

from collections.abc import Iterable
from dataclasses import replace

from gaussex.core.lanes import WIDTH
from gaussex.methods.estimator import Estimator
from gaussex.methods.reading import Reader
from gaussex.runner.run import Run
from gaussex.runner.tally import power_of_two

_LEAST = 32 * WIDTH
_SHARE, _MOST = 0.04, 2e8  # of the expected work, and in all


def pilot(reader: Reader, rivals: Iterable[Estimator], work: float) -> Reader:
    """The reader that should finish soonest. The answer will not use the pilot's draws."""
    side, field = reader.run.aside(reader.run.rtol, key=1), [reader]
    field += [
        replace(reader, estimator=rival) for rival in rivals if rival.cost * _LEAST < work / 20
    ]
    # A glance removes the hopeless, and a longer look ranks the rest. Each shares its draws.
    ranked = _rank(field, side, _LEAST)
    field = [each for needed, each in ranked if needed <= 3 * ranked[0][0]]
    n = power_of_two(min(_SHARE * ranked[0][0], _MOST) / sum(each.estimator.cost for each in field))
    return _rank(field, side, n)[0][1] if n > _LEAST else field[0]


def _rank(field: list[Reader], run: Run, n: int) -> list[tuple[float, Reader]]:
    if len(field) == 1:
        return [(0.0, field[0])]
    works = [
        each.work(tally)
        for each, tally in zip(field, run.fixed([each.estimator for each in field], n))
    ]
    works[0] /= 1.2  # the errors are noisy, so the favourite keeps the benefit of the doubt
    return sorted(zip(works, field), key=lambda pair: pair[0])
