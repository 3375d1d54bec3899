"""Jobs run on shared draws, with a race between estimators wherever a run will be long."""

import math
from collections.abc import Sequence
from dataclasses import replace

from gaussex.core import costs
from gaussex.estimators.base import Estimator, describe
from gaussex.estimators.candidates import Candidates
from gaussex.estimators.count import probe
from gaussex.inputs.types import Values
from gaussex.problems.event import Problem
from gaussex.problems.functionals import Functional
from gaussex.runner.run import Run, first_round
from gaussex.runner.tally import Tally
from gaussex.solvers.answer import Answer, from_bounds, require_workable
from gaussex.solvers.estimation import Estimation
from gaussex.solvers.race import race

Job = Answer | Estimation  # an answer that needs no draws, or the way to one that does
_RACE_FROM = 16  # first rounds of work: a race costs several


def job_on(
    problem: Problem, candidates: Candidates, functional: Functional | None, run: Run,
    **reading: Values,
) -> Job:  # fmt: skip
    """On fixed points. The keywords are those of `Estimation`."""
    if functional is not None:
        require_workable(problem)
        probe(problem, functional)
    elif (problem.lattices == 1 or problem.certain) and (
        known := from_bounds(describe(problem, "exact"))
    ):
        rest = reading.get("left_out", 0.0)
        return replace(
            known,
            bias_bound=known.bias_bound + rest,
            bounds=(known.bounds[0], min(known.bounds[1] + rest, 0)),
        )
    rivals = iter(candidates(problem, functional, run.precision))
    first = next(rivals)
    run.budget.charge(problem.planning_work)
    return Estimation(first, run, rivals=rivals, **reading)


def _futile(estimator: Estimator, run: Run) -> bool:
    """Whether all the draws allowed would most likely have the weight zero."""
    chance = estimator.log_bounds[1] - estimator.log_scale
    return chance + math.log(run.most(estimator.cost)) < -2


def solve(jobs: Sequence[Job], run: Run) -> list[Answer]:
    answers = {k: job for k, job in enumerate(jobs) if isinstance(job, Answer)}
    running = {k: job for k, job in enumerate(jobs) if isinstance(job, Estimation)}
    patience = math.inf
    if any(job.rivals is not None for job in running.values()):
        estimators = [job.estimator for job in running.values()]
        first = math.prod(first_round(estimators)) * sum(each.cost for each in estimators)
        patience = max(costs.WORTH_RACE * len(running), _RACE_FROM * first)
    winners: dict[int, Estimation] = {}

    def rival_wins(tallies: list[Tally]) -> bool:
        for (k, job), tally in zip(running.items(), tallies):
            need, estimator = min(job.shortfall(tally), 1e30), job.estimator
            if need > 1 and not _futile(estimator, run):
                draws = min(tally.n * need**estimator.power, run.most(estimator.cost))
                winners[k] = race(job, draws * estimator.cost)
        if winners and all(winners[k] is running[k] for k in winners):
            winners.clear()
            return False
        return True

    while running:
        tallies = run.until(list(running.values()), patience, rival_wins)
        for (k, job), tally in zip(running.items(), tallies):
            if k not in winners:
                answers[k] = job.answer(tally)
        running, winners, patience = winners, {}, math.inf
    return [answers[k] for k in range(len(jobs))]
