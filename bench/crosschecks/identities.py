"""Identities between gaussex's own answers, which hold at any size and need no reference.

The models here are connected fields, for which no exact answer is known.
"""

import numpy as np
from scipy import stats

import gaussex as gx
from crosschecks.composite import log_uniform, whole_log_uniform
from crosschecks.verdicts import Reference, against_estimate, against_reference

_FAR_APART = 40.0  # length scales


def _uneven_points(rng, size):
    """Return points in length scales: a sparse background, with dense spots and a thin transect."""
    dimension = int(rng.integers(1, 4))
    side = (size / log_uniform(rng, 0.3, 10 / dimension)) ** (1 / dimension)
    parts = [side * rng.beta(2, 2, (size, dimension))]
    for _ in range(rng.integers(4)):
        count = whole_log_uniform(rng, 5, size / 4)
        spot = log_uniform(rng, 1e-5, 1) * rng.standard_normal((count, dimension))
        parts.append(spot + side * rng.random(dimension))
    steps = log_uniform(rng, 0.01, 1) * np.arange(whole_log_uniform(rng, 5, size / 10))
    parts.append(np.outer(steps, stats.uniform_direction(dimension + 1).rvs(random_state=rng)[1:]))
    return np.vstack(parts)


def _random_field(trial):
    """Return a function from points and a scale to a field, some points, and a level."""
    rng = trial.rng
    smoothness = rng.choice([0.5, 1.5, 2.5, np.inf])
    points = _uneven_points(rng, whole_log_uniform(rng, 100, 8000))
    level = stats.norm.isf(log_uniform(rng, 1e-4, 0.5) / len(points))
    as_callable = rng.random() < 0.3

    def field(points, length=1.0, sd=1.0, mean=0.0):
        own = gx.kernels.Matern(smoothness, length)
        kernel = (lambda s, t: own(s, t)) if as_callable else own
        return gx.GaussianField(kernel, gx.Points(points), mean, sd)

    return field, points, level


def unchanged_by_its_form(trial):
    """Repeating, reordering, rotating and rescaling the points must change nothing."""
    rng = trial.rng
    field, points, level = _random_field(trial)
    plain = gx.exceedance(field(points), level, **trial.options())
    repeated = rng.choice(len(points), whole_log_uniform(rng, 1, 30))
    extra = np.repeat(points[repeated], whole_log_uniform(rng, 1, 300), axis=0)
    changed = rng.permutation(np.vstack([points, extra]))
    if changed.shape[1] > 1:
        changed = changed @ stats.ortho_group.rvs(changed.shape[1], random_state=rng)
    length = log_uniform(rng, 1e-6, 1e6)
    sd = log_uniform(rng, 1e-6, 1e6)
    model = field(length * changed, length, sd, mean=3 * sd)
    mirrored = gx.exceedance(model, (3 - level) * sd, alternative="less", **trial.options())
    yield against_estimate("repeated, reordered, rotated and rescaled", mirrored, plain)


def independent_groups_combine(trial):
    """Two fields that are far apart must exceed with the probability 1 - (1 - v)(1 - w)."""
    field, points, level = _random_field(trial)
    other = trial.rng.choice([1e-4, 0.03, 3]) * points[: whole_log_uniform(trial.rng, 1, 300)]
    other[:, 0] += points[:, 0].max() - other[:, 0].min() + _FAR_APART
    first, second = (
        gx.exceedance(field(part), level, **trial.options()) for part in (points, other)
    )
    together = gx.exceedance(field(np.vstack([points, other])), level, **trial.options())
    truth = 1 - (1 - first.value) * (1 - second.value)
    # A 95% interval reaches about two standard errors, and this one has the biases in it too.
    reaches = [np.ptp(each.confidence_interval()) / 4 for each in (first, second)]
    yield against_reference("independent groups", together, Reference(truth, np.hypot(*reaches)))


def threshold_inverts_exceedance(trial):
    """The threshold for alpha must be exceeded with the probability alpha."""
    field, points, _ = _random_field(trial)
    model = field(points)
    alpha = log_uniform(trial.rng, 1e-6, 0.8)
    critical = gx.threshold(model, alpha, **trial.options())
    found = gx.exceedance(model, critical.value, **trial.options())
    # The threshold's own tolerance is a 95% bound on its error in the probability.
    verdict = against_reference(
        "exceedance(threshold)", found, Reference(alpha, alpha * trial.rtol / 2)
    )
    yield verdict._replace(converged=verdict.converged and critical.converged)


CHECKS = [unchanged_by_its_form, independent_groups_combine, threshold_inverts_exceedance]
