"""Step-down, and the curves of t fits, in one pass: by null maps, and at rare levels by peaks."""

import math
from dataclasses import replace

import numpy as np

from gaussex.estimators.maxima import LOWEST_PEAK, Maxima, Peaks, Rungs, rungs_of
from gaussex.estimators.picks import PickPlan, plan_picks
from gaussex.inputs.types import Array
from gaussex.problems.event import Problem
from gaussex.problems.laws import Normal
from gaussex.problems.spherical import PointwiseT
from gaussex.routes.base import Declined, Question, Route
from gaussex.runner.run import Run
from gaussex.solvers.levels import LevelsEstimation, joined, lowest_to_sample
from gaussex.solvers.solve import Job, solve

_FEWEST_STEPPED = 12  # Gaussian points: with no more, a run for each step is quicker
_PILOT = 256  # null maps, which sort the levels
# Typical relative variances of a draw, which choose where maps give way to peaks. That of a map is
# (1 - w) / w, and sums divide it by the first number; that of peaks is a line in w.
_SUMS_GAIN, _PEAKS_VARIANCE = 10, (1.5, 0.15)
_MOST_RARE = 0.45  # the w up to which peaks may serve
_LARGEST_CLUSTER = 60  # points: in a larger one, a pick is so seldom the highest that nodes win


class Levels(Route):
    name, cost = "levels", 0.0

    @staticmethod
    def applies(question: Question) -> bool:
        return question.levels is not None and not question.by_maps

    def __init__(self, question: Question, run: Run) -> None:
        event, self.question = question.event, question
        of_data = isinstance(event.law, PointwiseT) and event.law.data is not None
        is_stepped = isinstance(event.law, Normal) and question.statistics is not None
        if question.continuous or not (of_data or is_stepped):
            raise Declined("it does not serve this statistic on this domain")
        mean, sd, _ = event.gaussian.distinct()
        live = (sd > 0) & ~np.isnan(mean)
        if (
            not live.any()
            or np.ptp(mean[live])
            or np.ptp(sd[live])
            or not np.isnan(mean[~live]).all()
        ):
            raise Declined("the points are not all alike")
        self.mean, self.sd = event.signs[0] * mean[live][0], sd[live][0]
        if (len(event.signs) == 2 and self.mean) or not (
            of_data or question.points(run.rtol) > _FEWEST_STEPPED
        ):
            raise Declined("the model is small, or its two sides differ")

    def _problem(self, level: float, run: Run) -> Problem:
        event = self.question.event
        event = event.at(event.signs[0] * (self.mean + self.sd * level))
        return event.problem(accuracy=run.accuracy(level))

    def _rungs(self, levels: Array, run: Run) -> Rungs:
        """Its problem is at a level near the 5% threshold, where the picks are planned."""
        event, statistics = self.question.event, self.question.statistics
        usual = float(
            event.law.inverse(np.array([-math.log(4 * self.question.points(run.rtol))]))[0]
        )
        problem = self._problem(
            float(np.clip(usual, LOWEST_PEAK, max(levels[-1], LOWEST_PEAK))), run
        )
        if (rungs := rungs_of(problem, run.precision)) is None:
            raise Declined("the levels are too high")
        firsts = rungs.firsts * len(levels)
        if statistics is not None:
            firsts = np.maximum(firsts, np.searchsorted(levels, (statistics - self.mean) / self.sd))
        return replace(rungs, levels=levels, firsts=firsts)

    def job(self, run: Run, may_refine: bool) -> Job:
        assert self.question.levels is not None
        rungs = self._rungs(levels := (self.question.levels - self.mean) / self.sd, run)
        least = rungs.problem.law.log_tail(levels) + math.log(len(rungs.problem.signs))
        union = least + np.log(np.maximum(rungs.members, 1))
        seen = run.aside(run.rtol, key=3).fixed([Maxima(rungs, summed=False)], _PILOT)[0]
        shares = seen.sums[:, 0].sum(axis=0) / seen.n
        lowest = lowest_to_sample(shares == 1, union)
        plan = plan_picks(rungs.problem)
        common = shares >= self._least_common(rungs, shares, plan)
        common |= levels < LOWEST_PEAK
        parts = [lowest + np.flatnonzero(part[lowest:]) for part in (common, ~common)]
        jobs = []
        for places, rare in zip(parts, (False, True)):
            if len(places):
                some, bounds = rungs.only(places), (least[places], np.minimum(union[places], 0))
                estimator = self._peaks(some, plan, shares[places].max()) if rare else Maxima(some)
                jobs.append(LevelsEstimation(estimator, run, bounds=bounds))
        return joined(solve(jobs, run), np.concatenate(parts), lowest)

    @staticmethod
    def _least_common(rungs: Rungs, shares: Array, plan: PickPlan) -> float:
        """The w above which maps should serve, for the least work in all."""
        maps, usual = Maxima(rungs), replace(rungs, levels=np.full(1, rungs.problem.level))
        usual = replace(usual, firsts=np.where(rungs.firsts < len(rungs.levels), 0, 1))
        w = np.linspace(shares.min(), max(shares.min(), _MOST_RARE), 20).clip(1e-6)
        work = maps.cost * (1 - w) / w / (_SUMS_GAIN if maps.summed else 1)
        if Peaks.suits(usual):
            work[1:] += Peaks(usual, plan, _MOST_RARE / 2).cost * np.polyval(_PEAKS_VARIANCE, w[1:])
        return float(w[work.argmin()]) * (work.argmin() > 0)

    def _peaks(self, rungs: Rungs, plan: PickPlan, share: float) -> Peaks:
        crowded = self.question.statistics is None and plan.shares.sum() < 1 / _LARGEST_CLUSTER
        if crowded or not Peaks.suits(rungs):
            raise Declined("clusters are large, or the levels too far apart")
        return Peaks(rungs, plan, share)
