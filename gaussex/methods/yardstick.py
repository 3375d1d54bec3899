"""The continuous answer, against which the paper's continuous methods measure their bias."""

import math
from dataclasses import replace
from typing import Any

from gaussex.methods.answer import Answer
from gaussex.methods.candidates import candidates
from gaussex.methods.functionals import Functional
from gaussex.methods.refinement import refine
from gaussex.models.survey import Survey
from gaussex.runner.run import Run

LOOSE = 0.06


def continuous(
    survey: Survey, functional: Functional | None, run: Run, rtol: float = LOOSE
) -> Answer:
    return refine(survey, candidates, functional, run.aside(rtol, key=2))


def needed(survey: Survey, run: Run, relative_bias: float) -> float:
    """The tolerance that resolves a bias, and leaves most of rtol to the method."""
    own = run.rtol if run.n is None else run.n**-0.5
    return min(max(own / 5, abs(relative_bias) / 8, 0.02 if survey.rough else 1e-4), LOOSE)


def margin(answer: Answer, run: Run) -> Any:
    """How far a yardstick may itself be from the truth."""
    return answer.random(run.confidence) + answer.systematic()


def attach(answer: Answer, truth: Answer, biases: dict[str, float]) -> Answer:
    """Put the causes of bias, and the lattices that measured them, in the diagnostics."""
    answer.diagnostics = replace(
        answer.diagnostics,
        biases=answer.diagnostics.biases | biases,
        lattice=truth.diagnostics.lattice,
        euler_characteristic=truth.diagnostics.euler_characteristic,
    )
    if answer.is_log:
        answer.bounds = -math.inf, 0.0
    return answer
