"""Algorithm 7.3 of Adler, Blanchet and Liu (2012): the count estimator on a θ-regular lattice."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from gaussex.arrays import as_count, as_number
from gaussex.methods import yardstick
from gaussex.methods.answer import Answer
from gaussex.methods.candidates import candidates
from gaussex.methods.count import Count, path_maker
from gaussex.methods.estimator import Estimator, working_type
from gaussex.methods.functionals import Functional
from gaussex.methods.method import Method
from gaussex.methods.regular import regular_problem
from gaussex.methods.solve import solve
from gaussex.models.event import Event, Problem
from gaussex.models.support import Continuum
from gaussex.models.survey import Survey
from gaussex.runner.run import Run


def as_undershoot(value: Any) -> float:
    if not 0 <= as_number(value, "undershoot") <= 20:
        raise ValueError(f"undershoot must be between 0 and 20; got {value}")
    return float(value)


class Homogeneous(Method):
    """Algorithm 7.3 of Adler, Blanchet and Liu (2012), for a field on a continuous domain or Grid.

    It tilts at the level b - a/b, and keeps the indicator that the maximum passes b. The value is
    that of the lattice, as in the paper; its distance from the continuous one is the bias reported.

    Parameters
    ----------
    lattice : int or sequence of int, optional
        Points per axis, ends included. By default the spacing is ε/b, with ε set by `rtol`.
    undershoot : float
        The paper's a.

    Examples
    --------
    >>> field = gx.GaussianField(gx.kernels.Exponential(1), gx.Box(0, 1))
    >>> p = gx.exceedance(field, 3, method=gx.methods.Homogeneous(lattice=25), n=1000, rng=0)
    >>> p.diagnostics.points, p.relative_bias < -0.2
    (25, True)
    """

    lattice: tuple[int, ...] | None
    undershoot: float

    def __init__(self, lattice: Any = None, undershoot: float = 1) -> None:
        counts = lattice if np.ndim(lattice) else [lattice]
        self.lattice = None if lattice is None else tuple(as_count(k, "lattice", 2) for k in counts)
        self.undershoot = as_undershoot(undershoot)

    def _check(self, event: Event) -> None:
        if isinstance(event.support, Continuum):
            event.support.domain._cells_of(self.lattice or (2,))
        elif event.support.sites.mask is None:
            raise ValueError(
                "method 'homogeneous' needs a field on a continuous domain or a Grid. For other "
                "finite models use 'auto' or 'finite'."
            )
        elif self.lattice is not None:
            raise ValueError("lattice does not apply to a Grid, which is its own lattice")

    def _candidates(
        self, problem: Problem, functional: Functional | None, precision: float
    ) -> Iterable[Estimator]:
        dtype = working_type(problem, functional, precision)
        if problem.certain:
            return [path_maker(problem, functional, dtype)]
        estimator = Count(problem, functional, dtype, self.undershoot)
        estimator.name = "homogeneous"
        return [estimator]

    def _answers(
        self, events: Sequence[Event], functional: Functional | None, run: Run
    ) -> list[Answer]:
        if isinstance(events[0].support, Continuum):
            parts = zip(events, run.split(len(events)))
            return [self._answer(Survey(event), functional, part) for event, part in parts]
        return solve([event.problem() for event in events], self._candidates, functional, run)

    def _answer(self, survey: Survey, functional: Functional | None, run: Run) -> Answer:
        if survey.settled:
            return yardstick.continuous(survey, functional, run, run.rtol)
        (problem, _), rtol = regular_problem(survey, self.lattice, run.rtol), yardstick.LOOSE
        # The fast estimator measures the lattice's bias with far less noise than this one has.
        while True:
            truth = yardstick.continuous(survey, functional, run, rtol)
            on_lattice = solve([problem], candidates, functional, run.aside(rtol / 2, key=3))[0]
            if on_lattice.is_log and on_lattice.value == -math.inf:
                raise ValueError("lattice holds no point at which level can be exceeded")
            bias = on_lattice.value - truth.value
            last, rtol = rtol, yardstick.needed(survey, run, truth.relative(bias))
            if rtol > last / 2:
                break
        slack = np.hypot(yardstick.margin(truth, run), yardstick.margin(on_lattice, run))
        answer = solve([problem], self._candidates, functional, run, bias=bias, slack=slack)[0]
        answer.bias, answer.slack = bias, np.maximum(answer.slack, slack)
        return yardstick.attach(answer, truth, {"lattice": truth.relative(bias)})
