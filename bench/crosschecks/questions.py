"""Each question about the maximum, put to a composite model and judged by its true answer.

Every function takes a trial, a composite, the form that gaussex sees and a level.
"""

import numpy as np
from scipy import stats

import gaussex as gx
from crosschecks.verdicts import Reference, against_reference, within_error

_CURVE_LENGTHS = 3, 40  # each level of the first gets a run, and the second is interpolated
_PATHS = 2000


def _options(trial, composite):
    return trial.options(alternative=composite.alternative)


def _ratio(numerator, denominator):
    """Return the ratio of two references. Their errors are added, as they may be dependent."""
    value = numerator.value / denominator.value
    errors = numerator.standard_error + value * denominator.standard_error
    return Reference(value, errors / denominator.value)


def exceedance(trial, composite, form, level):
    found = gx.exceedance(form.model, level, **_options(trial, composite))
    yield against_reference("exceedance", found, composite.exceedance(level))


def _as_level(composite, level):
    """Return a level with the error that it has as the quantile of its own true probability."""
    truth = composite.exceedance(level)
    nearby = level * 1.001
    fall = np.log(composite.mean_count(level) / composite.mean_count(nearby)) / (nearby - level)
    density = -np.log1p(-truth.value) * (1 - truth.value) * fall
    # The probability can fall more slowly than the expected count does, but seldom by a third.
    return Reference(level, 1.5 * truth.standard_error / density)


def threshold(trial, composite, form, level):
    alpha = composite.exceedance(level).value
    found = gx.threshold(form.model, alpha, **_options(trial, composite))
    yield against_reference("threshold", found, _as_level(composite, level))


def simultaneous_band(trial, composite, form, level):
    if not composite.statistic.symmetric:
        return
    standardised = composite.standardised()
    level = standardised.level_near(0.05)
    coverage = 1 - standardised.exceedance(level).value
    band = gx.simultaneous_band(form.model, coverage, **_options(trial, composite))
    yield against_reference("simultaneous_band", band.estimate, _as_level(standardised, level))


def _levels_round(trial, composite, level):
    """Return levels whose marginal tails span a factor of 1,000, and the place of the given one."""
    marginal = composite.statistic.marginal
    count = trial.rng.choice(_CURVE_LENGTHS)
    tails = marginal.sf(level) * 10 ** trial.rng.uniform(-2.5, 0.5, count)
    levels = marginal.isf(np.minimum(tails, 0.4))
    levels[0] = level
    return levels


def tail_curve(trial, composite, form, level):
    levels = _levels_round(trial, composite, level)
    found = gx.tail_curve(form.model, levels, **_options(trial, composite))
    for k in range(2):
        yield against_reference("tail_curve", found, composite.exceedance(levels[k]), k)


def adjusted_pvalues(trial, composite, form, level):
    statistics = _levels_round(trial, composite, level)
    options = _options(trial, composite)
    found = gx.adjusted_pvalues(form.model, statistics, standardize=False, **options)
    yield against_reference("adjusted_pvalues", found, composite.exceedance(level))


def step_down(trial, composite, form, level):
    """Give each group one statistic, so that each step leaves a composite of fewer groups."""
    order = trial.rng.permutation(len(composite.groups))
    statistics = np.empty(len(order))
    statistics[order] = level * (1 - 0.03 * np.arange(len(order)))
    options = _options(trial, composite)
    found = gx.adjusted_pvalues(
        form.model, statistics[form.groups], standardize=False, step_down=True, **options
    )
    first = composite.exceedance(level)
    second = composite.only(order[1:]).exceedance(statistics[order[1]])
    for group, truth in zip(order, [first, max(first, second)]):
        point = int(np.argmax(form.groups == group))
        yield against_reference("step-down", found, truth, point)


def volume(trial, composite, form, level):
    found = gx.expectation(form.model, level, "volume", **_options(trial, composite))
    truth = _ratio(Reference(composite.mean_count(level)), composite.exceedance(level))
    yield against_reference("volume", found, truth)


def overshoot(trial, composite, form, level):
    """Judge by the area under the true tail curve, where that is known exactly."""
    tail = composite.exceedance(level)
    if tail.standard_error > 0 or composite.statistic.name != "normal":
        return
    # The tail falls about exponentially, so Gauss-Laguerre nodes suit it.
    nodes, weights = np.polynomial.laguerre.laggauss(8)
    unit = max(group.sd**2 / max(level - group.mean, 2) for group in composite.groups) / 1.5
    tails = [composite.exceedance(level + unit * node).value for node in nodes]
    area = unit * (weights * np.exp(nodes)) @ tails
    found = gx.expectation(form.model, level, "overshoot", **_options(trial, composite))
    yield against_reference("overshoot", found, Reference(area / tail.value, 1e-4 * area))


def _group_exceeds(composite, form, level, group):
    """Return a functional that says whether a group exceeds, and its mean given that any does."""
    members = form.groups == group

    def functional(values, points=None):
        own = values[:, members]
        signed = np.abs(own) if composite.alternative == "two-sided" else own
        return signed.max(axis=1) > level

    return functional, _ratio(
        composite.only([group]).exceedance(level), composite.exceedance(level)
    )


def expectation(trial, composite, form, level):
    functional, truth = _group_exceeds(composite, form, level, group=0)
    if truth.value < 0.05:
        return
    found = gx.expectation(form.model, level, functional, **_options(trial, composite))
    yield against_reference("expectation", found, truth)


def sample(trial, composite, form, level):
    functional, truth = _group_exceeds(composite, form, level, group=0)
    if not 0.05 < truth.value < 0.95:
        return
    paths = gx.sample(form.model, level, _PATHS, **_options(trial, composite))
    error = np.sqrt(truth.value * (1 - truth.value) / _PATHS)
    yield within_error("sample", "rejection", functional(paths.values).mean(), error, truth)


def sampler(trial, composite, form, level):
    maker = gx.Sampler(form.model, level, alternative=composite.alternative)
    weights = np.exp(maker.draw(10 * _PATHS, trial.rng)[1])
    truth = composite.exceedance(level)
    # A weight is at most the union bound, and one such may be missing from the sample.
    error = np.hypot(stats.sem(weights), composite.mean_count(level) / len(weights))
    yield within_error("Sampler", "weighted paths", weights.mean(), error, truth)


def probability_within(trial, composite, form, level):
    if composite.statistic.name != "normal":
        return
    leaves = composite.exceedance(level)
    lower = -level if composite.alternative == "two-sided" else -np.inf
    found = gx.probability_within(form.model, lower, level, **trial.options())
    truth = Reference(1 - leaves.value, leaves.standard_error)
    yield against_reference("probability_within", found, truth)


ABOUT_PROBABILITIES = [
    threshold,
    simultaneous_band,
    tail_curve,
    adjusted_pvalues,
    step_down,
    volume,
    overshoot,
    probability_within,
]
ABOUT_PATHS = [expectation, sample, sampler]
