"""The mean size of the excursion set. Its unconditional mean is known, so only w is simulated."""

import math
from dataclasses import replace

import numpy as np

from gaussex.arrays import Array
from gaussex.core.block import Block, Stream
from gaussex.methods.answer import Answer, require_workable
from gaussex.methods.estimator import Estimator
from gaussex.methods.method import Method
from gaussex.methods.reading import Reader
from gaussex.models.event import Event
from gaussex.models.sites import Sites
from gaussex.models.support import Continuum
from gaussex.models.survey import Survey
from gaussex.results import Diagnostics
from gaussex.runner.run import Run


class _MeanTail(Estimator):
    """The average over a domain of P(X(t) exceeds), on Sobol points."""

    name, quasi, functional = "quadrature", True, None
    cost, footprint, log_bounds = 200.0, 50, (-math.inf, 0.0)

    def __init__(self, survey: Survey) -> None:
        self.event, self.domain = survey.event, survey.domain
        self.log_scale = survey.margins.log_marginal

    def weights(self, block: Block) -> Array:
        sites = Sites(self.domain._uniform(block.uniforms(Stream.DRAW, 4, quasi=True)))
        return np.exp(np.minimum(self.event.margins(sites).log_points - self.log_scale, 300))[
            None, None
        ]

    def diagnostics(self) -> Diagnostics:
        return Diagnostics(self.name, "none", 0, 0, *self.log_bounds)


def volume(event: Event, method: Method, run: Run) -> Answer:
    """E[size | event] = E[size] / w."""
    if isinstance(event.support, Continuum):
        survey = Survey(event)
        require_workable(survey.margins)
        side = run.aside(run.precision / 10, key=4).but(max_n=None)
        reader = Reader(_MeanTail(survey), side)
        total = reader.answer(side.until([reader])[0][0])
        if total.value == -math.inf:
            raise ValueError("level can be exceeded only on a set too small to find and measure")
        log_total, slack = (
            total.value + math.log(survey.domain._measure),
            total.width(run.confidence),
        )
        w = method._answers([event], None, run.but(rtol=0.88 * run.rtol))[0]
    else:
        problem = event.problem()
        require_workable(problem)
        log_total, slack, w = problem.log_union, 0.0, method._answers([event], None, run)[0]
    value, diagnostics = math.exp(log_total - w.value), w.diagnostics
    diagnostics = replace(
        diagnostics, biases={k: 1 / (1 + b) - 1 for k, b in diagnostics.biases.items()}
    )
    least, most = (
        math.exp(min(log_total - bound - sign * slack, 700))
        for bound, sign in zip(w.bounds[::-1], (1, -1))
    )
    return Answer(
        value, value * w.error, -value * math.expm1(min(w.bias, 700)),
        value * math.expm1(min(w.slack + slack, 700)), value, (least * (1 - 1e-12), most * (1 + 1e-12)),
        w.dof, w.n, diagnostics, is_log=False,
    )  # fmt: skip
