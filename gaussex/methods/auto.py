"""The default method, and plain sampling."""

from collections.abc import Iterable

from gaussex.estimators.base import Estimator, working_type
from gaussex.estimators.candidates import candidates
from gaussex.estimators.crude import Crude
from gaussex.estimators.functionals import Functional
from gaussex.methods.strategy import OnPoints
from gaussex.problems.event import Problem


class Auto(OnPoints):
    def candidates(
        self, problem: Problem, functional: Functional | None, precision: float
    ) -> Iterable[Estimator]:
        return candidates(problem, functional, precision)


class CrudeSampling(OnPoints):
    def candidates(
        self, problem: Problem, functional: Functional | None, precision: float
    ) -> Iterable[Estimator]:
        return [Crude(problem, functional, working_type(problem, functional, precision))]
