"""The mean size of the excursion set. Its unconditional mean is known, so only w is simulated."""

import math
from dataclasses import replace

import numpy as np

from gaussex.continuum.profile import FieldProfile
from gaussex.core.block import Block, Stream
from gaussex.domains.sites import Sites
from gaussex.estimators.base import Estimator
from gaussex.inputs.types import Array
from gaussex.methods.strategy import Strategy
from gaussex.problems.event import Event
from gaussex.problems.gaussian import ContinuousGaussian
from gaussex.results.diagnostics import Diagnostics
from gaussex.runner.run import Run
from gaussex.solvers.answer import Answer, require_workable
from gaussex.solvers.estimation import Estimation

_SIZE_SHARE, _TAIL_SHARE = 10, 0.88  # the mean size takes a tenth of rtol, and w most of the rest


class _MeanTail(Estimator):
    """The average over a domain of P(X(t) exceeds), on Sobol points."""

    name, quasi, functional = "quadrature", True, None
    cost, footprint, log_bounds = 200.0, 50, (-math.inf, 0.0)

    def __init__(self, profile: FieldProfile) -> None:
        self.event, self.domain = profile.event, profile.domain
        self.log_scale = profile.marginals.log_marginal

    def weights(self, block: Block) -> Array:
        sites = Sites(self.domain.uniform(block.uniforms(Stream.DRAW, 4, quasi=True)))
        log_tails = self.event.marginals(sites).log_points - self.log_scale
        return np.exp(np.minimum(log_tails, 300)).reshape(1, 1, -1)

    def diagnostics(self) -> Diagnostics:
        return Diagnostics(self.name, "none", 0, 0, *self.log_bounds)


def _log_mean_size(event: Event, run: Run) -> tuple[float, float]:
    """log E[size], and its error."""
    if not isinstance(event.gaussian, ContinuousGaussian):
        require_workable(event.distinct_marginals())
        return event.log_union(), 0.0
    profile = FieldProfile(event)
    side = run.aside(run.precision / _SIZE_SHARE, key=4).but(max_n=None)
    require_workable(profile.marginals)
    estimation = Estimation(_MeanTail(profile), side)
    mean = estimation.answer(side.until([estimation])[0][0])
    if mean.value == -math.inf:
        raise ValueError("level can be exceeded only on a set too small to find and measure")
    return mean.value + math.log(profile.domain.measure), mean.width(run.confidence)


def volume(event: Event, strategy: Strategy, run: Run) -> Answer:
    """E[size | event] = E[size] / w."""
    log_size, bias_bound = _log_mean_size(event, run)
    w = strategy.answers(
        [event], None, run.but(rtol=_TAIL_SHARE * run.rtol) if bias_bound else run
    )[0]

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
        bias_bound=over(w.value - w.bias_bound - bias_bound) - value,
        scale=value,
        bounds=(over(w.bounds[1] + bias_bound + 1e-12), over(w.bounds[0] - bias_bound - 1e-12)),
        diagnostics=replace(w.diagnostics, biases=biases, lattice=lattice),
        is_log=False,
    )
