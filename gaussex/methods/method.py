"""Methods: how an event becomes an answer. Those here work on given points."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

from gaussex.methods.answer import Answer
from gaussex.methods.candidates import candidates
from gaussex.methods.count import path_maker
from gaussex.methods.crude import Crude
from gaussex.methods.estimator import Estimator, working_type
from gaussex.methods.functionals import Functional
from gaussex.methods.refinement import refine
from gaussex.methods.solve import solve
from gaussex.models.event import Event, Problem
from gaussex.models.frozen import Frozen
from gaussex.models.support import Continuum
from gaussex.models.survey import Survey
from gaussex.runner.run import Run


class Method(Frozen, ABC):
    def _check(self, event: Event) -> None:
        """Refuse a model that the method does not suit, naming one that does."""

    @abstractmethod
    def _answers(
        self, events: Sequence[Event], functional: Functional | None, run: Run
    ) -> list[Answer]:
        """For one model at several levels."""


class OnPoints(Method):
    """Estimators for fixed points, which a continuous domain gets from nested lattices."""

    @abstractmethod
    def _candidates(
        self, problem: Problem, functional: Functional | None, precision: float
    ) -> Iterable[Estimator]: ...

    def _answers(
        self, events: Sequence[Event], functional: Functional | None, run: Run
    ) -> list[Answer]:
        if isinstance(events[0].support, Continuum):
            return [
                refine(Survey(event), self._candidates, functional, part)
                for event, part in zip(events, run.split(len(events)))
            ]
        return solve([event.problem() for event in events], self._candidates, functional, run)


class Auto(OnPoints):
    def _candidates(
        self, problem: Problem, functional: Functional | None, precision: float
    ) -> Iterable[Estimator]:
        return candidates(problem, functional, precision)


class CrudeSampling(OnPoints):
    def _candidates(
        self, problem: Problem, functional: Functional | None, precision: float
    ) -> Iterable[Estimator]:
        return [Crude(problem, functional, working_type(problem, functional, precision))]


class Finite(OnPoints):
    """Algorithm 5.3 of Adler, Blanchet and Liu (2012), for finitely many points.

    It is unbiased, and its relative error stays bounded as the level grows.

    Examples
    --------
    >>> gx.exceedance(np.eye(5), 6, method=gx.methods.Finite(), n=1000).diagnostics.method
    'finite'
    """

    def _check(self, event: Event) -> None:
        if isinstance(event.support, Continuum):
            raise ValueError(
                "method 'finite' needs finitely many points. On a continuous domain use 'auto', "
                "'homogeneous' or 'holder'."
            )

    def _candidates(
        self, problem: Problem, functional: Functional | None, precision: float
    ) -> Iterable[Estimator]:
        return [path_maker(problem, functional, working_type(problem, functional, precision))]
