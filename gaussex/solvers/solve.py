"""Problems on fixed points, solved on shared draws, with a pilot where the run will be long."""

import math
from collections.abc import Callable, Iterable, Sequence

from gaussex.core import costs
from gaussex.estimators.base import Estimator, describe
from gaussex.estimators.count import probe
from gaussex.estimators.functionals import Functional
from gaussex.inputs.types import Values
from gaussex.problems.event import Problem
from gaussex.runner.run import Run, first_round
from gaussex.solvers.answer import Answer, from_bounds, require_workable
from gaussex.solvers.estimation import Estimation
from gaussex.solvers.pilot import pilot

# The estimators for a problem, a functional and a precision: a first choice, then its rivals.
Candidates = Callable[[Problem, Functional | None, float], Iterable[Estimator]]

_PILOT_FROM = 60  # first rounds of work: a pilot costs several


def solve(
    problems: Sequence[Problem], candidates: Candidates, functional: Functional | None, run: Run,
    **reading: Values,
) -> list[Answer]:  # fmt: skip
    answers: dict[int, Answer] = {}
    estimations, rivals = {}, {}
    for k, problem in enumerate(problems):
        if functional is not None:
            require_workable(problem)
            probe(problem, functional)
        elif (problem.lattices == 1 or problem.certain) and (
            known := from_bounds(describe(problem, "exact"))
        ):
            answers[k] = known
            continue
        rivals[k] = iter(candidates(problem, functional, run.precision))
        estimations[k] = Estimation(next(rivals[k]), run, **reading)
    if estimations:
        estimators = [estimation.estimator for estimation in estimations.values()]
        first = math.prod(first_round(estimators)) * sum(each.cost for each in estimators)
        patience = max(costs.WORTH_PILOT * len(estimations), _PILOT_FROM * first)
        tallies, impatient = run.until(list(estimations.values()), patience)
        for (k, estimation), tally in zip(list(estimations.items()), tallies):
            need = min(estimation.shortfall(tally), 1e30) if impatient else 0
            if need > 1 and not _futile(estimation.estimator, run):
                draws = min(
                    tally.n * need**estimation.estimator.power, run.most(estimation.estimator.cost)
                )
                estimations[k] = pilot(estimation, rivals[k], draws * estimation.estimator.cost)
            else:
                answers[k] = estimations.pop(k).answer(tally)
    if estimations:
        tallies, _ = run.until(list(estimations.values()))
        answers |= {
            k: estimation.answer(tally)
            for (k, estimation), tally in zip(estimations.items(), tallies)
        }
    return [answers[k] for k in range(len(problems))]


def _futile(estimator: Estimator, run: Run) -> bool:
    """Whether all the draws allowed would most likely have the weight zero."""
    chance = estimator.log_bounds[1] - estimator.log_scale
    return chance + math.log(run.most(estimator.cost)) < -2
