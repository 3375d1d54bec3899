"""Algorithm 7.3 of Adler, Blanchet and Liu (2012): the count estimator on a θ-regular lattice."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from gaussex.continuum.profile import FieldProfile
from gaussex.continuum.regular import regular_problem
from gaussex.estimators.base import Estimator, PathEstimator, working_type
from gaussex.estimators.candidates import candidates
from gaussex.estimators.count import Count, path_maker
from gaussex.inputs.arrays import as_count, as_number
from gaussex.methods.reference import (
    LOOSE_REFERENCE,
    continuous_reference,
    reference_rtol,
    with_reference,
)
from gaussex.methods.strategy import Method, Strategy
from gaussex.problems.event import Event, Problem
from gaussex.problems.functionals import Functional
from gaussex.problems.gaussian import ContinuousGaussian
from gaussex.routes.choose import answers
from gaussex.runner.run import Run
from gaussex.solvers.answer import Answer
from gaussex.solvers.solve import job_on, solve

_MOST_UNDERSHOOT = 20  # beyond, about one draw in exp(20) would pass the level


def as_undershoot(value: float) -> float:
    if not 0 <= as_number(value, "undershoot") <= _MOST_UNDERSHOOT:
        raise ValueError(f"undershoot must be between 0 and {_MOST_UNDERSHOOT}; got {value}")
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

    Raises
    ------
    ValueError
        If a parameter is out of its range, or not finite.

    See Also
    --------
    gaussex.methods.Holder

    References
    ----------
    Adler, Blanchet and Liu (2012), section 7.

    Examples
    --------
    >>> field = gx.GaussianField(gx.kernels.Exponential(1), gx.Box(0, 1))
    >>> p = gx.exceedance(field, 3, method=gx.methods.Homogeneous(lattice=25), n=1000, rng=0)
    >>> p.diagnostics.points, p.relative_bias < -0.2
    (25, True)
    """

    lattice: tuple[int, ...] | None
    undershoot: float

    def __init__(self, lattice: int | Sequence[int] | None = None, undershoot: float = 1) -> None:
        counts = np.atleast_1d(np.array(lattice, object))
        self.lattice = None if lattice is None else tuple(as_count(k, "lattice", 2) for k in counts)
        self.undershoot = as_undershoot(undershoot)
        self._inner = _OnRegularLattice(self.lattice, self.undershoot)


class _OnRegularLattice(Strategy):
    def __init__(self, lattice: tuple[int, ...] | None, undershoot: float) -> None:
        self.lattice, self.undershoot = lattice, undershoot

    def check(self, event: Event) -> None:
        if isinstance(event.gaussian, ContinuousGaussian):
            event.gaussian.domain.cells_of(self.lattice or (2,))
        elif event.gaussian.sites.mask is None:
            raise ValueError(
                "method 'homogeneous' needs a field on a continuous domain or a Grid. For other "
                "finite models use 'auto' or 'finite'."
            )
        elif self.lattice is not None:
            raise ValueError("lattice does not apply to a Grid, which is its own lattice")

    def candidates(
        self, problem: Problem, functional: Functional | None, precision: float
    ) -> Iterable[Estimator]:
        dtype = working_type(problem, functional, precision)
        if problem.certain:
            return [path_maker(problem, functional, dtype)]
        estimator = Count(problem, functional, dtype, self.undershoot)
        estimator.name = "homogeneous"
        return [estimator]

    def proposals(self, problem: Problem) -> PathEstimator:
        if problem.certain:
            return path_maker(problem, None, np.float64)
        return Count(problem, None, np.float64, self.undershoot)

    def answers(
        self, events: Sequence[Event], functional: Functional | None, run: Run
    ) -> list[Answer]:
        if isinstance(events[0].gaussian, ContinuousGaussian):
            parts = zip(events, run.split(len(events)))
            return [self._answer(FieldProfile(event), functional, part) for event, part in parts]
        return answers(events, run, functional, self.candidates)

    def _answer(self, profile: FieldProfile, functional: Functional | None, run: Run) -> Answer:
        if profile.settled:
            return continuous_reference(profile, functional, run, run.rtol)
        (problem, _), rtol = regular_problem(profile, self.lattice, run.rtol), LOOSE_REFERENCE
        # The fast estimator measures the lattice's bias with far less noise than this one has.
        while True:
            truth = continuous_reference(profile, functional, run, rtol)
            side = run.aside(rtol / 2, key=3)
            (on_lattice,) = solve([job_on(problem, candidates, functional, side)], side)
            if on_lattice.is_log and on_lattice.value == -math.inf:
                raise ValueError("lattice holds no point at which level can be exceeded")
            bias = on_lattice.value - truth.value
            last, rtol = rtol, reference_rtol(profile, run, truth.relative(bias))
            if rtol > last / 2:
                break
        bias_bound = np.hypot(truth.margin(run.confidence), on_lattice.margin(run.confidence))
        job = job_on(problem, self.candidates, functional, run, bias=bias, bias_bound=bias_bound)
        (answer,) = solve([job], run)
        answer.bias, answer.bias_bound = bias, np.maximum(answer.bias_bound, bias_bound)
        return with_reference(answer, truth, {"lattice": truth.relative(bias)})
