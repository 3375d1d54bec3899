"""Algorithm 6.1 of Adler, Blanchet and Liu (2012): new uniform points for every replication."""

import math
from collections.abc import Sequence

import numpy as np

from gaussex.arrays import Array, as_count
from gaussex.core import _cholesky
from gaussex.core.block import Block, Stream
from gaussex.machine import require_memory
from gaussex.methods import yardstick
from gaussex.methods.answer import Answer
from gaussex.methods.count import beyond, level_drop
from gaussex.methods.estimator import Estimator
from gaussex.methods.functionals import Functional
from gaussex.methods.homogeneous import as_undershoot
from gaussex.methods.method import Method
from gaussex.methods.reading import Reader
from gaussex.models.event import Event, Margins
from gaussex.models.laws import Tilts
from gaussex.models.sites import Sites
from gaussex.models.support import Continuum
from gaussex.models.survey import Survey
from gaussex.results import Diagnostics
from gaussex.runner.run import Run

_TINY = 1e-13  # a residual variance that counts as none


class _RandomPoints(Estimator):
    name = "holder"
    log_bounds = -math.inf, 0.0

    def __init__(
        self, survey: Survey, functional: Functional | None, size: int, drop: float
    ) -> None:
        self.event, self.field, self.functional = survey.event, survey.field, functional
        self.size, self.drop = size, drop
        self.margins, law = survey.margins, self.event.law
        share = size / len(survey.sites.points)
        self.log_scale = self.margins.lowered(drop).log_union + math.log(share)
        self.footprint = 2 * size**2
        self.cost = 5e4 + size**2 * (5 + law.copies * (3 + 0.02 * size * survey.rough))
        points = self.field.domain._uniform(np.random.default_rng(0).random((4, size)))
        self.rank = _cholesky.pivoted(self.field.correlations(points).copy(), _TINY)[0].shape[1]

    def weights(self, block: Block) -> Array:
        n, size, law, each = block.n, self.size, self.event.law, np.arange(block.n)
        # 1. Scatter uniform points over the domain.
        uniforms = block.uniforms(Stream.OTHER, 4 * size).reshape(4, -1)
        points = self.field.domain._uniform(uniforms).reshape(n, size, -1)
        margins = self.event.margins(Sites(points.reshape(n * size, -1))).lowered(self.drop)
        limits, log_tails = (
            x.reshape(-1, n, size).swapaxes(0, 1) for x in (margins.limits, margins.log_tails)
        )
        # 2. Pick one in proportion to its tail at the lowered level, and draw its value beyond.
        tails = np.exp(np.minimum(log_tails - self.log_scale, 300)).reshape(n, -1).cumsum(axis=1)
        spot, depth = block.uniforms(Stream.TILT, 2)
        sides, picks = np.divmod((tails < (spot * tails[:, -1])[:, None]).sum(axis=1), size)
        live = tails[:, -1] > 0
        own = (
            np.where(live, limits[each, sides, picks], 1),
            np.where(live, log_tails[each, sides, picks], -1),
        )
        values = beyond(law, *own, margins.signs[sides], depth)
        # 3. Draw the other points given that value, which takes a factorisation each time.
        matrices = np.empty((n, size, size))
        for matrix, part in zip(matrices, points):
            matrix[:] = self.field.correlations(part)
        columns = matrices[each, picks]
        columns[each, picks] = 1

        def copy(number: int) -> Array:
            z = block.normals(Stream.DRAW + number, False, np.empty((size, n))).reshape(n, size)
            spent = matrices if law.copies == 1 else matrices.copy()
            return _cholesky.draw_each(spent, z, _TINY)[0]

        paths = law.tilted(copy, block, Tilts(columns, each, picks), values)
        paths[each, picks] = values
        # 4. Weigh by the sum of the tails over the number beyond the lowered level.
        counts = (margins.signs[:, None] * paths[:, None] > limits).sum(axis=(1, 2))
        weights = tails[:, -1] / np.maximum(counts, 1)
        return np.vstack([weights, weights * self._functional(paths, points, margins, live)])[
            :, None
        ]

    def _functional(self, paths: Array, points: Array, margins: Margins, live: Array) -> Array:
        """(parts, n): one call for each replication, since each has its own points."""
        results = np.zeros((self.functional.parts if self.functional else 0, len(paths)))
        if self.functional:
            values = (margins.mean + margins.sd * paths.ravel()).reshape(paths.shape)
            levels = margins.levels.reshape(paths.shape)
            for k in np.flatnonzero(live):
                results[:, [k]] = self.functional(values[[k]], points[k], levels[k], margins.signs)
        return results

    def diagnostics(self) -> Diagnostics:
        bounds = self.margins.log_marginal, max(self.log_scale, self.margins.log_marginal)
        return Diagnostics(self.name, "dense", self.size, self.rank, *bounds)


class Holder(Method):
    """Algorithm 6.1 of Adler, Blanchet and Liu (2012), for any field on a continuous domain.

    It estimates the chance that random points pass the level b - a/b. The undershoot a raises the
    value by a factor of about exp(a), and the gaps between the points lower it. Both biases are
    reported, and neither is removed. Each replication factors a matrix, so it is slow.

    Parameters
    ----------
    n_points : int, optional
        The points of one replication: by default 128 on a line, and 256 otherwise.
    undershoot : float, optional
        The paper's a: by default half of `rtol`.

    Examples
    --------
    >>> field = gx.GaussianField(gx.kernels.Cosine(), gx.Box(0, 1))
    >>> p = gx.exceedance(field, 5, method=gx.methods.Holder(n_points=30), n=500, rng=0)
    >>> list(p.diagnostics.biases)
    ['undershoot', 'point set']
    """

    n_points: int | None
    undershoot: float | None

    def __init__(self, n_points: int | None = None, undershoot: float | None = None) -> None:
        self.n_points = None if n_points is None else as_count(n_points, "n_points")
        self.undershoot = None if undershoot is None else as_undershoot(undershoot)
        require_memory(1e3 * (self.n_points or 0) ** 2, f"n_points={n_points}", "Use fewer points.")

    def _check(self, event: Event) -> None:
        if not isinstance(event.support, Continuum):
            raise ValueError(
                "method 'holder' needs a field on a continuous domain. For finitely many points "
                "use 'auto' or 'finite'."
            )

    def _answers(
        self, events: Sequence[Event], functional: Functional | None, run: Run
    ) -> list[Answer]:
        parts = zip(events, run.split(len(events)))
        return [self._answer(Survey(event), functional, part) for event, part in parts]

    def _answer(self, survey: Survey, functional: Functional | None, run: Run) -> Answer:
        if survey.settled:
            return yardstick.continuous(survey, functional, run, run.rtol)
        size = self.n_points or (128 if survey.domain._own_dimension == 1 else 256)
        drop = level_drop(
            survey.margins, run.rtol / 2 if self.undershoot is None else self.undershoot
        )
        rtol = yardstick.needed(survey, run, 0.0)
        truth = yardstick.continuous(survey, functional, run, rtol)
        lowered = yardstick.continuous(Survey(survey.event.lowered(drop)), functional, run, rtol)
        slack = yardstick.margin(truth, run)
        reader = Reader(
            _RandomPoints(survey, functional, size, drop), run, slack=slack, truth=truth.value
        )
        answer = reader.answer(run.until([reader])[0][0])
        raised = lowered.value - truth.value
        biases = {
            "undershoot": truth.relative(raised),
            "point set": truth.relative(answer.bias - raised),
        }
        return yardstick.attach(answer, truth, biases)
