"""The default method, and plain sampling."""

from collections.abc import Iterable, Sequence

from gaussex.estimators.base import Estimator, working_type
from gaussex.estimators.candidates import candidates
from gaussex.estimators.crude import Crude
from gaussex.estimators.functionals import Functional
from gaussex.inputs.errors import TooLarge
from gaussex.methods.strategy import OnPoints
from gaussex.patches.solve import may_use_patches, patch_answers
from gaussex.problems.event import Event, Problem
from gaussex.problems.gaussian import ContinuousGaussian
from gaussex.runner.run import Run
from gaussex.solvers.answer import Answer

_PATCH_SHARE = 0.8  # of the work left: the rest is for whole draws, should patches fail


def _too_biased(answer: Answer, run: Run) -> bool:
    """Whether it missed the tolerance by the patches' own fault, which whole draws do not have."""
    patch = answer.diagnostics.biases.get("patch", 0)
    # A run that was given up for its bias still has a large random error, which must not hide it.
    notable = min(answer.margin(run.confidence) / 3, run.rtol / 2)
    return not answer.meets(run) and patch > notable


class Auto(OnPoints):
    def candidates(
        self, problem: Problem, functional: Functional | None, precision: float
    ) -> Iterable[Estimator]:
        return candidates(problem, functional, precision)

    def answers(
        self, events: Sequence[Event], functional: Functional | None, run: Run
    ) -> list[Answer]:
        """By patches where their bias is small, and else by whole draws."""
        if functional is not None or not may_use_patches(events[0]):
            return super().answers(events, functional, run)
        if len(events) > 1 and isinstance(events[0].gaussian, ContinuousGaussian):
            parts = zip(events, run.split(len(events)))
            return [self.answers([event], None, part)[0] for event, part in parts]
        found = dict(enumerate(patch_answers(events, run.share(_PATCH_SHARE))))
        answers = {k: answer for k, answer in found.items() if answer is not None}
        rest = [k for k in found if k not in answers or _too_biased(answers[k], run)]
        try:
            whole = super().answers([events[k] for k in rest], None, run) if rest else []
        except TooLarge:
            if len(answers) < len(events):
                raise
            whole = []
        for k, answer in zip(rest, whole):
            if k not in answers or answer.width(run.confidence) < answers[k].width(run.confidence):
                answers[k] = answer
        return [answers[k] for k in found]


class CrudeSampling(OnPoints):
    def candidates(
        self, problem: Problem, functional: Functional | None, precision: float
    ) -> Iterable[Estimator]:
        return [Crude(problem, functional, working_type(problem, functional, precision))]
