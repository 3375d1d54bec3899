"""Jumps in a level, mean or sd, which fall between a lattice's points erratically."""

import numpy as np

from gaussex.arrays import Array
from gaussex.models.sites import Sites
from gaussex.models.survey import Survey

_VISIBLE, _HALVINGS = 0.02, 24


def share_at_jumps(survey: Survey) -> float:
    """The share of the tails that a jump would gain by moving one step of the survey's points."""
    event, field = survey.event, survey.field
    if not any(map(callable, (event.level, field.mean, field.sd))):
        return 0.0
    from scipy.spatial import KDTree

    def tails(points: Array) -> Array:
        log_tails = event.margins(Sites(points)).log_points - survey.margins.log_marginal
        return np.exp(np.minimum(log_tails, 0))

    points = survey.sites.points
    scaled = points / np.maximum(np.ptp(points, axis=0), 1e-300)
    neighbours = KDTree(scaled).query(scaled, 2 * survey.domain._own_dimension + 1)[1]
    pairs = np.array([np.repeat(neighbours[:, 0], neighbours.shape[1]), neighbours.ravel()])
    everywhere = np.exp(survey.margins.log_points - survey.margins.log_marginal)
    ends, values = points[pairs], everywhere[pairs]
    # Halve each gap towards its steeper side. Only a jump stays as high.
    for _ in range(_HALVINGS):
        steep = values[0] - values[1] > _VISIBLE
        if not steep.any():
            return 0.0
        ends, values = ends[:, steep], values[:, steep]
        middles = survey.domain._project(ends.mean(axis=0))
        halfway, each = tails(middles.copy()), np.arange(len(middles))
        replaced = (halfway < values.mean(axis=0)).astype(int)
        ends[replaced, each], values[replaced, each] = middles, halfway
    return float((values[0] - values[1]).sum() / everywhere.sum())
