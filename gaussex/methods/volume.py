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
        log_tails = self.event.margins(sites).log_points - self.log_scale
        return np.exp(np.minimum(log_tails, 300)).reshape(1, 1, -1)

    def diagnostics(self) -> Diagnostics:
        return Diagnostics(self.name, "none", 0, 0, *self.log_bounds)


def _log_mean_size(event: Event, run: Run) -> tuple[float, float]:
    """log E[size], and its error."""
    if not isinstance(event.support, Continuum):
        require_workable(problem := event.problem())
        return problem.log_union, 0.0
    survey, side = Survey(event), run.aside(run.precision / 10, key=4).but(max_n=None)
    require_workable(survey.margins)
    reader = Reader(_MeanTail(survey), side)
    mean = reader.answer(side.until([reader])[0][0])
    if mean.value == -math.inf:
        raise ValueError("level can be exceeded only on a set too small to find and measure")
    return mean.value + math.log(survey.domain._measure), mean.width(run.confidence)


def volume(event: Event, method: Method, run: Run) -> Answer:
    """E[size | event] = E[size] / w."""
    log_size, slack = _log_mean_size(event, run)
    w = method._answers([event], None, run.but(rtol=0.88 * run.rtol) if slack else run)[0]

    def over(log_w: float) -> float:
        return math.exp(min(log_size - log_w, 700))

    value, lattice = over(w.value), w.diagnostics.lattice
    if lattice is not None:  # it shows the volumes that each lattice's w would give
        values, orders = (
            tuple(over(math.log(p)) if p else math.inf for p in ps)
            for ps in (lattice.values, lattice.extrapolations)
        )
        lattice = replace(lattice, values=values, extrapolations=orders)
    biases = {cause: 1 / (1 + bias) - 1 for cause, bias in w.diagnostics.biases.items()}
    return replace(
        w,
        value=value,
        error=value * w.error,
        bias=value - over(w.value - w.bias),
        slack=over(w.value - w.slack - slack) - value,
        scale=value,
        bounds=(over(w.bounds[1] + slack + 1e-12), over(w.bounds[0] - slack - 1e-12)),
        diagnostics=replace(w.diagnostics, biases=biases, lattice=lattice),
        is_log=False,
    )
