"""The estimators that suit a problem, the likeliest best first, judged from the model alone."""

import math
from collections.abc import Iterator

import numpy as np

from gaussex.methods.chances import chances_of
from gaussex.methods.count import Count, HeavyCount
from gaussex.methods.crude import QuasiCrude
from gaussex.methods.estimator import Estimator, working_type
from gaussex.methods.functionals import Functional
from gaussex.methods.line import Line
from gaussex.methods.sequential import Sequential
from gaussex.methods.windowed import WindowedCount
from gaussex.models.event import Problem
from gaussex.models.laws import ScaledNormal

_FEW, _SOME, _ONE_CHAIN = 20, 64, 400  # points: sequential first, as a candidate, as a complement


def candidates(
    problem: Problem, functional: Functional | None, precision: float
) -> Iterator[Estimator]:
    dtype = working_type(problem, functional, precision)
    if problem.certain:
        yield QuasiCrude(problem, functional, dtype)
        return
    fast, size = isinstance(problem.law, ScaledNormal), math.inf
    if fast and functional is None and problem.lattices == 1 and problem.size < 1e4:
        kept, dropped = problem.matters(precision / 1000)
        size = int(kept.sum())

    def sequential(complement: bool) -> Estimator:
        # One minus a product needs more digits than a sum does.
        fine = precision * math.exp(problem.log_marginal) * 8 / size if complement else precision
        return Sequential(problem, working_type(problem, None, fine), kept, dropped, complement)

    likely = problem.log_marginal > -1
    # Near w = 1, only a product knows 1 - w to the many digits that a tight tolerance asks.
    tight = size <= _ONE_CHAIN and precision < 1e-3 and problem.log_union > 1
    if size <= _FEW or tight:
        yield sequential(likely or tight)
    chances = chances_of(problem, by_sd=functional is not None)
    clusters, single = chances.clusters, float(chances.shares.sum())
    # Plain draws cannot be trusted to meet the rare paths that have huge values.
    heavy = functional is not None and (problem.law.heavy or bool(problem.lopsided.any()))
    if heavy and not (fast and problem.level > -3):
        yield HeavyCount(problem, functional, np.float64)
        return
    common = (clusters > 1.2 or problem.log_marginal > -0.7) and not heavy
    if common:
        yield QuasiCrude(problem, functional, dtype)
    if fast and (clusters < 5 or heavy) and problem.level > -3:
        # Wide weights suit points that exceed in crowds, and narrow ones keep windows cheap.
        first = 4.0 if single < 0.15 else 3.0 if problem.source.quasi else 2.0
        rivals = (first, 3), (first, 1 / 3), (first / 1.5, 1), (first * 1.5, 1)
        seen = set()
        for undershoot, effort in ((first, 1), *rivals):
            line = Line(problem, functional, dtype, chances, undershoot, effort, precision)
            if (undershoot, line.tilts) not in seen:
                seen.add((undershoot, line.tilts))
                yield line
    if heavy:
        return
    if not fast and functional is None and problem.lattices == 1 and problem.sharpness < 1e3:
        # The window is that of a Gaussian with the same tail, made safer by a stricter tolerance.
        level = math.sqrt(-2 * problem.log_marginal)
        window, bias = problem.source.window(level, precision / 200, np.float64)
        if window is not None:
            yield WindowedCount(problem, window, 4 * bias)
    if not fast or single > 0.5:
        yield Count(problem, functional, dtype)
    if clusters > 0.1 and not common:
        yield QuasiCrude(problem, functional, dtype)
    if size <= _SOME and (likely or size > _FEW):
        yield sequential(False)
    if size <= _ONE_CHAIN and clusters > 0.03 and (size > _FEW or not likely):
        yield sequential(True)
