"""Problems on fixed points, solved on shared draws, with a pilot where the run will be long."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from gaussex.methods.answer import Answer, from_bounds, require_workable
from gaussex.methods.count import probe
from gaussex.methods.estimator import Estimator
from gaussex.methods.functionals import Functional
from gaussex.methods.pilot import pilot
from gaussex.methods.reading import Reader
from gaussex.models.event import Problem
from gaussex.runner.run import Run, first_round

# The estimators for a problem, a functional and a precision: a first choice, then its rivals.
Candidates = Callable[[Problem, Functional | None, float], Iterable[Estimator]]

_PATIENCE = 5e7  # the least work that makes a pilot worthwhile


def solve(
    problems: Sequence[Problem], candidates: Candidates, functional: Functional | None, run: Run,
    **reading: Any,
) -> list[Answer]:  # fmt: skip
    answers: dict[int, Answer] = {}
    readers, rivals = {}, {}
    for k, problem in enumerate(problems):
        if functional is not None:
            require_workable(problem)
            probe(problem, functional)
        elif (problem.lattices == 1 or problem.certain) and (known := from_bounds(problem)):
            answers[k] = known
            continue
        rivals[k] = iter(candidates(problem, functional, run.precision))
        readers[k] = Reader(next(rivals[k]), run, **reading)
    if readers:
        estimators = [reader.estimator for reader in readers.values()]
        first = math.prod(first_round(estimators)) * sum(each.cost for each in estimators)
        patience = max(_PATIENCE * len(readers), 60 * first)
        tallies, impatient = run.until(list(readers.values()), patience)
        for (k, reader), tally in zip(list(readers.items()), tallies):
            need = min(reader.shortfall(tally), 1e30) if impatient else 0
            if need > 1 and not _futile(reader.estimator, run):
                draws = min(tally.n * need**reader.estimator.power, run.most(reader.estimator.cost))
                readers[k] = pilot(reader, rivals[k], draws * reader.estimator.cost)
            else:
                answers[k] = readers.pop(k).answer(tally)
    if readers:
        tallies, _ = run.until(list(readers.values()))
        answers |= {k: reader.answer(tally) for (k, reader), tally in zip(readers.items(), tallies)}
    return [answers[k] for k in range(len(problems))]


def _futile(estimator: Estimator, run: Run) -> bool:
    """Whether all the draws allowed would most likely have the weight zero."""
    chance = estimator.log_bounds[1] - estimator.log_scale
    return chance + math.log(run.most(estimator.cost)) < -2
