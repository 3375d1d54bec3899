"""Checks of the compiled loop that answers for small Gaussian vectors, and of its fallback."""

import numpy as np
import small_coverage as truth
from scipy import stats

import gaussex as gx
from crosschecks import forcing
from crosschecks.verdicts import Reference, against_reference, within_error

_LEAST_LOG = -600  # of a probability that is compared as it is, short of underflow


def _model_and_level(rng):
    model = truth.random_model(rng, rng.choice(truth.MATRICES[:3]), most=16)
    return model, rng.choice([rng.uniform(0.3, 4), rng.uniform(4, 30)])


def _three_questions(trial, model, level, alternative):
    """Yield verdicts on an exceedance, on the threshold of its true value, and on some bounds."""
    vector = model.vector()
    signed = -level if alternative == "less" else level
    log_w = model.log_exceedance(signed, alternative)
    if log_w > _LEAST_LOG:
        found = gx.exceedance(vector, signed, alternative=alternative, **trial.options())
        yield against_reference("exceedance", found, Reference(np.exp(log_w)))
    if _LEAST_LOG < log_w < np.log(0.5):
        found = gx.threshold(vector, np.exp(log_w), alternative=alternative, **trial.options())
        yield against_reference("threshold", found, Reference(signed))
    found = gx.probability_within(vector, -level, level / 2, **trial.options())
    yield against_reference("within", found, Reference(np.exp(model.logs(-level, level / 2)[0])))


def small_calls(trial):
    """Put three questions to a few points, by default and then on the general route."""
    model, level = _model_and_level(trial.rng)
    alternative = trial.rng.choice(truth.ALTERNATIVES)
    yield from _three_questions(trial, model, level, alternative)
    with forcing.general_route():
        verdicts = list(_three_questions(trial, model, level, alternative))
    for verdict in verdicts:
        yield verdict._replace(label=f"{verdict.label}, forced to the general route")


def log_exceedance(trial):
    """Check that the loop for users' own code is unbiased on any scrambling of the points."""
    model, level = _model_and_level(trial.rng)
    level = max(level, 1.5)  # Near 1, the cap on the sum is a bias.
    factor = np.linalg.cholesky(model.cov())
    points = 2 ** round(np.log2(5 / trial.rtol))
    uniforms = stats.qmc.Sobol(len(factor), rng=trial.rng).random(points)
    shifted = ((uniforms + trial.rng.random(len(factor))) % 1 for _ in range(64))
    upper = level - model.mean[model.listing]
    logs = np.array([gx.loops.log_exceedance(upper, factor, each) for each in shifted])
    ratios = np.exp(logs - model.log_exceedance(level, "greater"))
    # A cliff in the integrand can hide the weight of a point or two from the spread.
    error = np.hypot(1.1 * stats.sem(ratios), 2 / (len(ratios) * points))
    yield within_error("log_exceedance", "loop", ratios.mean(), error, Reference(1.0))


CHECKS = [small_calls, log_exceedance]
