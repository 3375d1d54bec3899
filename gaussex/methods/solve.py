"""Problems on fixed points, solved on shared draws, with a pilot where the run will be long."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

from gaussex.core.lanes import WIDTH
from gaussex.methods.answer import Answer, from_bounds, require_workable
from gaussex.methods.count import probe
from gaussex.methods.estimator import Estimator
from gaussex.methods.functionals import Functional
from gaussex.methods.reading import Reader
from gaussex.models.event import Problem
from gaussex.runner.run import Run, first_round
from gaussex.runner.tally import power_of_two

# The estimators for a problem, a functional and a precision: a first choice, then its rivals.
Candidates = Callable[[Problem, Functional | None, float], Iterable[Estimator]]

_PATIENCE = 1e8  # the least work that makes a pilot worthwhile
_PILOT_SHARE = 1 / 100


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
                draws = min(tally.n * need**2, run.most(reader.estimator.cost))
                readers[k] = _pilot(
                    reader, rivals[k], draws * reader.estimator.cost, first / len(tallies)
                )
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


def _pilot(reader: Reader, rivals: Iterable[Estimator], work: float, least: float) -> Reader:
    """The reader with the least variance for its cost, on draws that the answer will not use."""
    contenders = [reader, *(replace(reader, estimator=rival) for rival in rivals)]
    if len(contenders) == 1:
        return reader
    budget, side = (
        max(min(work * _PILOT_SHARE, 5e7), least),
        reader.run.aside(reader.run.rtol, key=1),
    )
    scores: dict[tuple[str, float, float], tuple[float, Reader]] = {}
    for contender in contenders:
        estimator = contender.estimator
        identity = estimator.name, estimator.cost, getattr(estimator, "undershoot", 0)
        if identity not in scores and estimator.cost * 32 * WIDTH < 5 * budget:
            n = max(power_of_two(1.4 * budget / estimator.cost), 32 * WIDTH)
            score = contender.variance(side.fixed([estimator], n)[0]) * estimator.cost
            # A pilot's variances are noisy, so the first choice keeps the benefit of the doubt.
            scores[identity] = score / (1.4 if contender is reader else 1), contender
    return min(scores.values(), key=lambda pair: pair[0], default=(0, reader))[1]
