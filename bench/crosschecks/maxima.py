"""Checks of every estimator, source and shortcut for the maximum of finitely many points."""

import contextlib

import numpy as np
from scipy import interpolate, special, stats

import gaussex as gx
from crosschecks import forcing, forms, questions
from crosschecks.composite import (
    log_uniform,
    random_blocks,
    random_cells,
    random_spatial,
    random_statistic,
    whole_log_uniform,
    with_random_level,
)
from crosschecks.references import Statistic
from crosschecks.verdicts import Reference, against_reference

NORMAL = Statistic()
_FORCED_ESTIMATORS = 4  # on each small model
# A forced method may suit its model badly, so it gets this many draws at rtol = 1%, and no more.
_FORCED_DRAWS = 100_000


def _labelled(verdicts, *notes):
    for verdict in verdicts:
        yield verdict._replace(label=", ".join([verdict.label, *notes]))


def _ask_one_of(choices, trial, composite, form, level):
    question = choices[trial.rng.integers(len(choices))]
    yield from _labelled(question(trial, composite, form, level), form.name)


def _forced_estimators(trial, composite, form, level):
    """Yield the verdicts on the first few estimators, in random order, that accept the model."""
    names = trial.rng.permutation(list(forcing.ESTIMATORS))
    capped = trial.with_max_n(_FORCED_DRAWS * (0.01 / trial.rtol) ** 2)
    answered = 0
    for name in names:
        question = questions.overshoot if "heavy" in name else questions.exceedance
        with contextlib.suppress(forcing.NotAccepted), forcing.estimator(name):
            verdicts = list(question(capped, composite, form, level))
            answered += len(verdicts)
            yield from _labelled(verdicts, form.name, f"forced to {name}")
        if answered == _FORCED_ESTIMATORS:
            return


def small_matrices(trial):
    """Put two questions to a matrix of up to 300 points, and then force several estimators."""
    composite = random_blocks(trial, whole_log_uniform(trial.rng, 2, 200), NORMAL)
    composite, level = with_random_level(trial, composite)
    form = forms.as_vector(composite, trial.rng)
    yield from _ask_one_of([questions.exceedance], trial, composite, form, level)
    others = questions.ABOUT_PROBABILITIES + questions.ABOUT_PATHS
    yield from _ask_one_of(others, trial, composite, form, level)
    yield from _forced_estimators(trial, composite, form, level)


def large_matrices(trial):
    """Use over 1,000 points, from which curves take one pass."""
    composite = random_blocks(trial, whole_log_uniform(trial.rng, 1000, 1400), NORMAL)
    composite, level = with_random_level(trial, composite)
    form = forms.as_vector(composite, trial.rng)
    choices = [questions.exceedance, questions.tail_curve, questions.step_down, questions.threshold]
    yield from _ask_one_of(choices, trial, composite, form, level)


def one_pass(trial):
    """Force the reverse-hazard estimator on a matrix, at any probability up to nearly 1."""
    rng = trial.rng
    composite = random_blocks(trial, whole_log_uniform(rng, 5, 600), NORMAL)
    composite, level = with_random_level(trial, composite)
    if rng.random() < 0.4:
        level = composite.level_near(rng.uniform(0.3, 0.95))
    form = forms.as_vector(composite, rng)
    choices = [questions.tail_curve, questions.adjusted_pvalues, questions.threshold]
    capped = trial.with_max_n(_FORCED_DRAWS * (0.01 / trial.rtol) ** 2)
    with forcing.reverse_hazard():
        verdicts = list(_ask_one_of(choices, capped, composite, form, level))
    yield from _labelled(verdicts, "forced to one pass")


def tall_factors(trial):
    """Use a factor of many rows and low rank, whose clusters are sized from a few columns."""
    rng = trial.rng
    repeats = [whole_log_uniform(rng, 200, 2000)] * int(rng.integers(15, 30))
    repeats += [whole_log_uniform(rng, 1, 30)] * int(rng.integers(1, 20))
    sites = rng.permutation(np.repeat(np.arange(len(repeats)), repeats))
    rotation = stats.ortho_group.rvs(len(repeats), random_state=rng)
    tail = log_uniform(rng, 1e-8, 0.01)
    found = gx.exceedance(
        gx.GaussianVector.from_factor(rotation[sites]), -special.ndtri(tail), **trial.options()
    )
    truth = Reference(-np.expm1(len(repeats) * np.log1p(-tail)))
    yield against_reference("exceedance, tall factor", found, truth)


def small_statistics(trial):
    """Do as `small_matrices` does for t, F and χ² fields."""
    statistic = random_statistic(trial.rng)
    composite = random_blocks(trial, whole_log_uniform(trial.rng, 2, 60), statistic)
    composite, level = with_random_level(trial, composite)
    form = forms.as_vector(composite, trial.rng)
    choices = [questions.exceedance, *questions.ABOUT_PROBABILITIES, *questions.ABOUT_PATHS]
    yield from _ask_one_of(choices, trial, composite, form, level)
    yield from _forced_estimators(trial, composite, form, level)


def _large_field(trial, composite, make_form, forced):
    """Ask for an exceedance by one forced method, and perhaps another question by default."""
    composite, level = with_random_level(trial, composite)
    form = make_form(composite, trial.rng)
    name = trial.rng.choice(list(forced))
    with forced[name]():
        verdicts = list(questions.exceedance(trial, composite, form, level))
    yield from _labelled(verdicts, form.name, name)
    if trial.rng.random() < 0.3:
        yield from _ask_one_of(questions.ABOUT_PROBABILITIES, trial, composite, form, level)


_ON_POINTS = {
    "by default": contextlib.nullcontext,
    "forced to patches": forcing.patches,
    "forced to Vecchia": forcing.vecchia,
}
_ON_GRIDS = {"by default": contextlib.nullcontext, "forced to whole draws": forcing.whole_draws}


def scattered_points(trial):
    """Use a kernel on 2,000 to 8,000 points, on which every method is affordable."""
    composite = random_spatial(trial, whole_log_uniform(trial.rng, 2100, 6000), NORMAL)
    yield from _large_field(trial, composite, forms.as_points, _ON_POINTS)


def many_scattered_points(trial):
    """Use a kernel on up to 60,000 points, too many for a dense factor."""
    composite = random_spatial(trial, whole_log_uniform(trial.rng, 10_000, 50_000), NORMAL)
    yield from _large_field(
        trial, composite, forms.as_points, {"by default": contextlib.nullcontext}
    )


def scattered_statistics(trial):
    statistic = random_statistic(trial.rng)
    composite = random_spatial(trial, whole_log_uniform(trial.rng, 2100, 6000), statistic)
    yield from _large_field(
        trial, composite, forms.as_points, {"forced to patches": forcing.patches}
    )


def masked_grids(trial):
    composite = random_cells(trial, whole_log_uniform(trial.rng, 2100, 8000), NORMAL)
    yield from _large_field(trial, composite, forms.as_grid, _ON_GRIDS)


def large_masked_grids(trial):
    statistic = NORMAL if trial.rng.random() < 0.6 else random_statistic(trial.rng)
    composite = random_cells(trial, whole_log_uniform(trial.rng, 5000, 50_000), statistic)
    yield from _large_field(trial, composite, forms.as_grid, {"by default": contextlib.nullcontext})


def _mean_tail(composite, levels, weights, lowest, highest):
    """Return a weighted mean of the exact tails at many levels, as a reference.

    The tail is a polynomial in a smooth coordinate. One through half the nodes shows its error.
    """
    nodes = lowest + (highest - lowest) * (1 + np.polynomial.chebyshev.chebpts2(33)) / 2
    rates = np.array([composite.rates(node)[0].sum() for node in nodes])
    heights = np.log(rates) - special.log_ndtr(-nodes)
    levels = np.clip(levels, lowest, highest)

    def through(step):
        smooth = interpolate.BarycentricInterpolator(nodes[::step], heights[::step])
        return weights @ -np.expm1(-np.exp(smooth(levels) + special.log_ndtr(-levels)))

    return Reference(through(1), abs(through(1) - through(2)))


def shared_factor(trial):
    """Add a factor that all the points share. Given that factor, the parts are independent."""
    rng = trial.rng
    composite = random_blocks(trial, whole_log_uniform(rng, 5, 400), NORMAL)
    composite = composite.one_sided()
    level = composite.level_near(log_uniform(rng, 1e-4, 0.3))
    shared = log_uniform(rng, 1e-3, 0.5)
    z = np.linspace(-8, 8, 401)
    given_factor = (level - np.sqrt(shared) * z) / np.sqrt(1 - shared)
    ends = max(given_factor.min(), -3), min(given_factor.max(), 8)
    truth = _mean_tail(composite, given_factor, special.softmax(-(z**2) / 2), *ends)
    cov = shared + (1 - shared) * composite.correlation()
    found = gx.exceedance(cov, level, **trial.options())
    yield against_reference("exceedance, shared factor", found, truth)


def shared_scale(trial):
    """Divide by a scale that all the points share, which makes a multivariate t."""
    rng = trial.rng
    composite = random_blocks(trial, whole_log_uniform(rng, 2, 100), NORMAL).one_sided()
    df = log_uniform(rng, 2, 60)
    level = stats.t.isf(special.ndtr(-composite.level_near(log_uniform(rng, 1e-4, 0.3))), df)
    log_scales = np.linspace(-12, 2, 2001)
    scales = np.exp(log_scales)
    weights = special.softmax(stats.chi2.logpdf(df * scales**2, df) + 2 * log_scales)
    truth = _mean_tail(composite, level * scales, weights, 0, 8)
    model = gx.MultivariateT(composite.correlation(), df)
    found = gx.exceedance(model, level, **trial.options())
    yield against_reference("exceedance, multivariate t", found, truth)


CHECKS = [
    small_matrices,
    large_matrices,
    one_pass,
    tall_factors,
    small_statistics,
    scattered_points,
    many_scattered_points,
    scattered_statistics,
    masked_grids,
    large_masked_grids,
    shared_factor,
    shared_scale,
]
