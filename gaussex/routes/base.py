"""What a route is: one way to turn a question into a job for the runner."""

import functools
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from gaussex.continuum.nested import first_cells
from gaussex.continuum.profile import FieldProfile
from gaussex.estimators.candidates import Candidates
from gaussex.estimators.clusters import Reading
from gaussex.inputs.types import Array
from gaussex.problems.bounds import Bounds
from gaussex.problems.event import Event
from gaussex.problems.functionals import Functional
from gaussex.problems.gaussian import ContinuousGaussian
from gaussex.runner.run import Run
from gaussex.solvers.answer import Answer
from gaussex.solvers.refinement import Plan


class Declined(ValueError):
    """Why a route cannot serve a question of its own kind."""


@dataclass
class Question:
    """The chance of an event or a mean given it; or, with bounds, the chance of staying within."""

    event: Event  # with bounds: that some point leaves them
    ask: Callable[[Sequence[Event], Run], list[Answer]]  # for a route that rests on another answer
    functional: Functional | None = None
    candidates: Candidates | None = None  # the estimators, if the user's method has fixed them
    bounds: Bounds | None = None
    levels: Array | None = None  # to be answered together: increasing, and signed as the event is
    reading: Reading | None = None  # with levels: they are of this, in place of the maximum
    statistics: Array | None = None  # with levels: a point counts at those from its own up
    observed: bool = False  # with levels: they are a fit's own, so its map is one of the null maps

    @property
    def by_maps(self) -> bool:
        """Whether it is answered by counting null maps."""
        return self.reading is not None or self.event.fit_maps is not None

    @property
    def exceeding(self) -> bool:
        """Whether it is about a Gaussian model's exceeding one level."""
        return self.bounds is None and self.levels is None and not self.by_maps

    @property
    def continuous(self) -> bool:
        return isinstance(self.event.gaussian, ContinuousGaussian)

    @functools.cached_property
    def profile(self) -> FieldProfile:
        return FieldProfile(self.event)

    def points(self, rtol: float) -> float:
        """Of the model, or about those of the finest lattice that a continuous one needs."""
        if not self.continuous:
            _, sd, repeats = self.event.gaussian.distinct()
            return len(sd) * repeats
        profile = self.profile
        return 1.0 if profile.settled else profile.domain.size(first_cells(profile, rtol, False))


class Route(Plan):
    """Making one plans it, with no draws, and raises `Declined` if it cannot serve."""

    name: str
    cost: float  # a guess at the work, in the units of `core.costs`
    holds_back = False  # whether it spends less on its source while another route is behind it

    @staticmethod
    @abstractmethod
    def applies(question: Question) -> bool:
        """Whether the question is of its kind at all."""

    @abstractmethod
    def __init__(self, question: Question, run: Run) -> None: ...

    def at_fault(self, answer: Answer, run: Run) -> bool:
        """Whether an answer missed its tolerance for a reason that another route would not have."""
        return False
