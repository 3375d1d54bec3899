"""Checks of the cluster tests of Gaussian, t, F and χ² fields."""

import numpy as np

import gaussex as gx
from crosschecks import forcing, forms, references
from crosschecks.composite import (
    log_uniform,
    random_cells,
    random_statistic,
    whole_log_uniform,
    with_random_level,
)
from crosschecks.references import Statistic
from crosschecks.verdicts import Reference, against_reference, within_error

_ESTIMATORS = ["plain maps", "sums of maps", "conditioned draws"]
_MAPS_AT_ONCE = 20_000
_REFERENCE_MAPS = 150_000  # at rtol = 1%, which gives a probability of 0.3 to 0.4%


def any_cluster_is_an_exceedance(trial):
    """Some cluster has one point or more exactly when some point exceeds."""
    rng = trial.rng
    composite = random_cells(trial, whole_log_uniform(rng, 30, 800), Statistic())
    composite, level = with_random_level(trial, composite, least=0.05)
    form = forms.as_grid(composite, rng)
    statistics = np.zeros(composite.size)
    statistics[0] = level + 1
    name = rng.choice(_ESTIMATORS)
    options = trial.options(alternative=composite.alternative)
    with forcing.cluster_estimator(name):
        found = gx.cluster_test(form.model, level, statistics, measure="size", **options)
    truth = composite.exceedance(level)
    yield against_reference(f"clusters of size 1, forced to {name}", found.pvalues, truth)


def _small_field(rng, statistic):
    """Return a mask with holes, a field on it, and a function that draws maps of the statistic."""
    shape = [(30,), (6, 5), (3, 3, 3)][rng.integers(3)]
    mask = rng.random(shape) < rng.uniform(0.7, 1.2)
    kernel = gx.kernels.Matern(rng.choice([0.5, 1.5, np.inf]), log_uniform(rng, 0.3, 3))
    factor = references.square_root(kernel(np.argwhere(mask)))
    mean = np.zeros(mask.sum())
    if statistic.name == "normal" and rng.random() < 0.5:
        mean[:3] = rng.uniform(-0.5, 0.8)

    def draw(count):
        copies = rng.standard_normal((statistic.copies, count, factor.shape[1])) @ factor.T
        maps = np.zeros((count, *shape))
        maps[:, mask] = mean + statistic.of(copies)
        return maps

    return statistic.model_on(gx.GaussianField(kernel, gx.Grid(mask=mask), mean)), draw


def clusters_beside_plain_maps(trial):
    """Compare a p-value and a critical mass with `ndimage.label` on plain draws."""
    rng = trial.rng
    statistic = Statistic() if rng.random() < 0.7 else random_statistic(rng)
    model, draw = _small_field(rng, statistic)
    signs = [1, -1] if statistic.symmetric and rng.random() < 0.5 else [1]
    level = statistic.marginal.isf(log_uniform(rng, 0.03, 0.1) / len(signs))
    by_mass = rng.random() < 0.5
    batches = int(np.ceil(_REFERENCE_MAPS * (0.01 / trial.rtol) ** 2 / _MAPS_AT_ONCE))
    batches = -(-batches // statistic.copies)
    null = np.concatenate(
        [
            references.largest_clusters(draw(_MAPS_AT_ONCE), level, signs, by_mass)
            for _ in range(batches)
        ]
    )
    candidates = draw(200)
    measures = references.largest_clusters(candidates, level, signs, by_mass)
    observed = np.argsort(measures)[-rng.integers(20, 50)]
    if measures[observed] == 0:
        return
    name = rng.choice(_ESTIMATORS)
    settings = {
        "measure": "mass" if by_mass else "size",
        "alternative": "two-sided" if len(signs) == 2 else "greater",
    }
    with forcing.cluster_estimator(name):
        found = gx.cluster_test(model, level, candidates[observed], **trial.options(**settings))
    share = np.mean(null >= measures[observed])
    truth = Reference(share, np.sqrt(share * (1 - share) / len(null)))
    yield against_reference(f"cluster_test, forced to {name}", found.pvalues, truth)
    if by_mass:
        critical = gx.cluster_threshold(model, level, share, **trial.options(**settings))
        reached = np.mean(null >= critical.value)
        error = share * trial.rtol / 2
        yield within_error("cluster_threshold", critical.diagnostics.method, reached, error, truth)


CHECKS = [any_cluster_is_an_exceedance, clusters_beside_plain_maps]
