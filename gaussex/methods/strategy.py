"""How an event becomes an answer: the inside of a method."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Literal

from gaussex.continuum.profile import FieldProfile
from gaussex.continuum.refinement import refine
from gaussex.estimators.base import Estimator
from gaussex.estimators.functionals import Functional
from gaussex.inputs.shell import Frozen
from gaussex.problems.event import Event, Problem
from gaussex.problems.gaussian import ContinuousGaussian
from gaussex.runner.run import Run
from gaussex.solvers.answer import Answer
from gaussex.solvers.solve import solve


class Strategy(ABC):
    lattice: tuple[int, ...] | None = None  # points per axis, if the user has fixed them

    def check(self, event: Event) -> None:  # noqa: B027 - most suit every model
        """Refuse a model that the method does not suit, naming one that does."""

    @abstractmethod
    def answers(
        self, events: Sequence[Event], functional: Functional | None, run: Run
    ) -> list[Answer]:
        """For one model at several levels."""


class Method(Frozen):
    """A method as users hold it."""

    _inner: Strategy


MethodLike = Method | Literal["auto", "crude", "finite", "holder", "homogeneous"]


class OnPoints(Strategy):
    """Estimators for fixed points, which a continuous domain gets from nested lattices."""

    @abstractmethod
    def candidates(
        self, problem: Problem, functional: Functional | None, precision: float
    ) -> Iterable[Estimator]: ...

    def answers(
        self, events: Sequence[Event], functional: Functional | None, run: Run
    ) -> list[Answer]:
        if isinstance(events[0].gaussian, ContinuousGaussian):
            return [
                refine(FieldProfile(event), self.candidates, functional, part)
                for event, part in zip(events, run.split(len(events)))
            ]
        return solve([event.problem() for event in events], self.candidates, functional, run)
