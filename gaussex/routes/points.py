"""Whole draws of a model with finitely many points."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from gaussex.continuum.nested import LEFT_OUT
from gaussex.core import costs
from gaussex.estimators.candidates import candidates
from gaussex.inputs.types import Array
from gaussex.problems.event import Event
from gaussex.problems.functionals import UserFunctional
from gaussex.problems.large import LargeGaussian
from gaussex.problems.marginals import TOO_FAR
from gaussex.routes.base import Question, Route
from gaussex.runner.run import Run
from gaussex.solvers.answer import Answer
from gaussex.solvers.solve import Job, job_on
from gaussex.sources.accuracy import Accuracy

_WORTH_PRUNING = 0.6  # of the points: with more left, a source of their own is not worth making
_SPARE = 30  # times fewer tails are left out than could be, so that the next level can do with them


def _pruned(events: Sequence[Event], by_sd: bool, share: float) -> tuple[list[Event], list[float]]:
    """On the points that matter at some of the levels; and the relative tails of the rest."""
    gaussian, memo = events[0].gaussian, events[0].memo
    assert isinstance(gaussian, LargeGaussian)
    marginals = [event.distinct_marginals() for event in events]
    if not all(len(each.sd) > 1 and TOO_FAR < each.log_marginal < 0 for each in marginals):
        return list(events), [0.0] * len(events)

    def left_out(kept: Array) -> list[float]:
        return [float(each.relative(by_sd)[~kept].sum()) for each in marginals]

    needed = np.any([each.matters(share / _SPARE, by_sd)[0] for each in marginals], axis=0)
    whole, kept, part = memo.get("pruned", (None, needed, gaussian))
    if whole is not gaussian or max(left_out(kept)) > share or needed.sum() < kept.sum() / 3:
        kept = needed | (needed.mean() > _WORTH_PRUNING)
        part = gaussian if kept.all() else gaussian.part(kept)
        memo["pruned"] = gaussian, kept, part

    def on_part(event: Event) -> Event:
        first, *second = (x[kept] if isinstance(x, np.ndarray) else x for x in event.levels)
        return replace(event, gaussian=part, level=(first, second[0]) if second else first)

    return list(map(on_part, events)), left_out(kept)


def on_points_that_matter(
    events: Sequence[Event], by_sd: bool, run: Run
) -> tuple[list[Event], list[float], Accuracy | None]:
    """Return the events, the relative tails that were left out, and what to ask of their source."""
    if not isinstance(events[0].gaussian, LargeGaussian):
        return list(events), [0.0] * len(events), None
    pruned, left_out = _pruned(events, by_sd, run.precision / LEFT_OUT)
    sharpness = min(event.distinct_marginals().sharpness for event in pruned)
    return pruned, left_out, run.accuracy(sharpness)


def points_that_matter(event: Event, run: Run) -> float:
    _, sd, repeats = event.gaussian.distinct()
    if isinstance(event.gaussian, LargeGaussian):
        marginals = event.distinct_marginals()
        if TOO_FAR < marginals.log_marginal < 0:
            repeats *= float(marginals.matters(run.asked / LEFT_OUT)[0].mean())
    return len(sd) * repeats


class Points(Route):
    name = "points"
    holds_back = True

    @staticmethod
    def applies(question: Question) -> bool:
        return question.exceeding and not question.continuous

    def __init__(self, question: Question, run: Run) -> None:
        self.question = question
        self.cost = costs.whole_draws(points_that_matter(question.event, run), run.precision)

    def at_fault(self, answer: Answer, run: Run) -> bool:
        return bool(answer.diagnostics.biases.get("truncation", 0) > run.rtol / 2)

    def job(self, run: Run, may_refine: bool) -> Job:
        return self.jobs([self], run, may_refine)[0]

    @classmethod
    def jobs(cls, plans: Sequence[Self], run: Run, may_refine: bool) -> list[Job]:
        functional, chosen = plans[0].question.functional, plans[0].question.candidates
        events = [plan.question.event for plan in plans]
        left_out = [0.0] * len(plans)
        accuracy = None
        # A user's functional may depend on points that never exceed, and in any way at all.
        if not isinstance(functional, UserFunctional):
            events, left_out, accuracy = on_points_that_matter(events, functional is not None, run)
        return [
            job_on(
                event.problem(accuracy=accuracy),
                chosen or candidates,
                functional,
                run,
                left_out=rest,
            )
            for event, rest in zip(events, left_out)
        ]
