"""Cross-checks of rectangle probabilities, their gradients, truncated draws and excursion sets."""

import contextlib
import warnings
from typing import NamedTuple
from unittest import mock

import numpy as np
import rectangle_truth as truth
from box_families import chain_log_chance
from scipy import linalg, special, stats

import gaussex as gx
from crosschecks import forcing
from crosschecks.verdicts import (
    Reference,
    against_estimate,
    against_reference,
    within_error,
    within_rounding,
)
from gaussex.core.stacks import LOG
from gaussex.questions import gradients as gradient_questions
from gaussex.solvers import stacks
from gaussex.solvers.small import SmallModel

KINDS = "ordinary", "ordinary", "certain", "tail"
LEAST_LOG = -600  # of a probability that is compared as it is, short of underflow
GRADIENTS = gx.multivariate_normal_logcdf_grad, gx.multivariate_normal_logccdf_grad


class Model(NamedTuple):
    """A Gaussian vector with bounds, and the log probability that it stays within them."""

    mean: np.ndarray
    cov: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    log_inside: float

    def vector(self):
        return gx.GaussianVector(self.cov, self.mean)

    def keywords(self):
        return {"x": self.upper, "mean": self.mean, "cov": self.cov, "lower_limit": self.lower}

    def rearranged(self, rng, copies=0):
        """Return the same event with its points repeated, shuffled, shifted and rescaled."""
        size = len(self.mean)
        order = rng.permutation(np.append(np.arange(size), rng.integers(size, size=copies)))
        scales = 10 ** rng.uniform(-2, 2, len(order))
        shifts = rng.normal(0, 1, len(order)) * np.sqrt(self.cov.diagonal()[order])
        mean, lower, upper = (
            scales * (part[order] + shifts) for part in (self.mean, self.lower, self.upper)
        )
        cov = self.cov[np.ix_(order, order)] * np.outer(scales, scales)
        return Model(mean, cov, lower, upper, self.log_inside)


def factor_part(rng, size, kind):
    loadings = truth.random_loadings(rng, size, singular=rng.random() < 0.6)
    part = truth.one_factor(loadings, *truth.random_limits(rng, loadings, kind))
    return Model(np.zeros(size), part.cov, part.low, part.high, part.log_inside)


def chain_part(rng, size, upper, lower):
    correlation = rng.uniform(-0.6, 0.9)
    lags = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    bounds = np.full(size, lower), np.full(size, upper)
    return Model(np.zeros(size), correlation**lags, *bounds, chain_log_chance(correlation, *bounds))


def union(parts):
    """Return the model that is made of independent parts."""
    mean, covs, lower, upper, logs = zip(*parts)
    bounds = np.concatenate(lower), np.concatenate(upper)
    return Model(np.concatenate(mean), linalg.block_diag(*covs), *bounds, sum(logs))


def composite(rng, most, kind=None, copies=0):
    """Return a union of one-factor blocks, chains and single points, with at most so many."""
    kind = kind or rng.choice(KINDS)
    while True:
        size = rng.integers(2, most + 1)
        parts = []
        for length in np.diff(np.unique([0, size, *rng.integers(size, size=rng.integers(4))])):
            if kind != "tail" and rng.random() < 0.25:
                upper = rng.uniform(2, 3.5) if kind == "certain" else rng.uniform(0.5, 2)
                parts.append(chain_part(rng, length, upper, rng.choice([-upper, -np.inf])))
            else:
                parts.append(factor_part(rng, length, kind))
        model = union(parts)
        if model.log_inside > LEAST_LOG:
            return model.rearranged(rng, copies)


def within(model, trial, **others):
    options = trial.options(**others)
    return gx.probability_within(model.vector(), model.lower, model.upper, **options)


def probability_within(trial):
    """Check few points, many, and a likely rectangle, and then a tight tolerance."""
    for most, kind in ((4, None), (30, None), (12, "certain")):
        model = composite(trial.rng, most, kind, copies=trial.rng.integers(3))
        reference = Reference(np.exp(model.log_inside))
        yield against_reference(f"within, up to {most}", within(model, trial), reference)
        with forcing.general_route():
            found = within(model, trial)
        yield against_reference(f"within, up to {most}, on the general route", found, reference)
    model = composite(trial.rng, 5, "ordinary")
    found = within(model, trial, rtol=1e-4, max_n=2**21)
    yield against_reference("within, tight", found, Reference(np.exp(model.log_inside)))


def long_tube(trial):
    """Check a tube that tilting cannot help, so that the paths are resampled."""
    half_width = trial.rng.uniform(0.8, 1.5)
    size = trial.rng.integers(100, 160)
    lags = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    correlation = trial.rng.uniform(0.85, 0.95)
    bounds = np.full(size, -half_width), np.full(size, half_width)
    tube = Model(np.zeros(size), correlation**lags, *bounds, chain_log_chance(correlation, *bounds))
    model = union([tube, factor_part(trial.rng, 3, "certain")])
    yield against_reference("tube", within(model, trial), Reference(np.exp(model.log_inside)))


def student(trial):
    """Check a multivariate t, as a mixture of Gaussians over its shared scale."""
    rng = trial.rng
    df = rng.uniform(3, 30)
    loadings = truth.random_loadings(rng, rng.integers(2, 6), singular=rng.random() < 0.6)
    high = rng.uniform(0.2, 2) + rng.choice([0, 0.2]) * rng.random(len(loadings))
    low = np.full(len(loadings), rng.choice([-np.inf, -0.5]))
    log_scales = np.linspace(-14 / df - 1, 1.4, 60)
    log_weights = stats.chi2.logpdf(df * np.exp(2 * log_scales), df) + 2 * log_scales
    parts = [truth.one_factor(loadings, s * low, s * high) for s in np.exp(log_scales)]
    exact = special.softmax(log_weights) @ np.exp([part.log_inside for part in parts])
    model = gx.MultivariateT(gx.GaussianVector(parts[0].cov), df)
    found = gx.probability_within(model, low, high, **trial.options())
    yield against_reference("within, t", found, Reference(exact))


def few_exceed(trial):
    """Check an exceedance on few points, against the truth and against `probability_within`."""
    rng = trial.rng
    parts = []
    for _ in range(rng.integers(1, 3)):
        loadings = truth.random_loadings(rng, rng.integers(2, 6), singular=True)
        high = rng.uniform(0, 4) + 10 ** rng.uniform(-4, 0) * rng.standard_normal(len(loadings))
        part = truth.one_factor(loadings, high - np.inf, high)
        parts.append(Model(np.zeros(len(high)), part.cov, part.low, high, part.log_inside))
    model = union(parts).rearranged(rng)
    exact = -np.expm1(model.log_inside)
    for rtol in (trial.rtol, 2e-4):
        found = gx.exceedance(model.vector(), model.upper, **trial.options(rtol=rtol))
        yield against_reference(f"exceedance of few, rtol {rtol}", found, Reference(exact))
        with forcing.general_route():
            found = gx.exceedance(model.vector(), model.upper, **trial.options(rtol=rtol))
        yield against_reference(f"the same on the general route, {rtol}", found, Reference(exact))
    if model.log_inside > LEAST_LOG:
        rest = Reference(1 - found.value, found.standard_error)
        yield against_reference("within + exceedance = 1", within(model, trial), rest)


def identities(trial):
    """Check that independent groups multiply, and that the listing of a model does not matter."""
    first = composite(trial.rng, 8, "ordinary")
    second = composite(trial.rng, 8, "certain")
    found = within(first, trial)
    again = within(first.rearranged(trial.rng, copies=4), trial)
    yield against_estimate("repeated, reordered and rescaled", found, again)
    other = within(second, trial)
    product = found.value * other.value
    error = product * np.hypot(found.relative_error, other.relative_error)
    both = within(union([first, second]).rearranged(trial.rng), trial)
    yield against_reference("independent groups", both, Reference(product, error))


def _stack_of(trial, size, count):
    models = []
    while len(models) < count:
        singular = trial.rng.random() < 0.6
        rectangle = truth.composite(trial.rng, size, singular, trial.rng.choice(KINDS))
        if rectangle.log_inside > LEAST_LOG:
            models.append(rectangle)
    low, high, cov = (np.array(field) for field in list(zip(*models))[:3])
    mean = trial.rng.normal(0, 1, high.shape) * np.sqrt(cov.diagonal(axis1=1, axis2=2))
    return models, {"x": high + mean, "mean": mean, "cov": cov, "lower_limit": low + mean}


def value_functions(trial):
    """Check the four value functions, in stacks and singly. Their tolerances are three errors."""
    for size in (trial.rng.integers(1, 4), trial.rng.integers(4, 11)):
        rectangles, stack = _stack_of(trial, size, 2)
        method = "stack of up to three" if size <= 3 else "stack"

        def call(function, arguments):
            options = trial.options(abseps=1e-4)
            return function(**arguments, releps=options.pop("rtol"), **options)

        inside = call(gx.multivariate_normal_cdf, stack)
        outside = call(gx.multivariate_normal_ccdf, stack)
        single = {name: value[1] for name, value in stack.items()}
        answers = (
            ("cdf", inside[0], rectangles[0].log_inside),
            ("ccdf", outside[0], rectangles[0].log_outside),
            (
                "logcdf",
                np.exp(call(gx.multivariate_normal_logcdf, single)),
                rectangles[1].log_inside,
            ),
            (
                "logccdf",
                np.exp(call(gx.multivariate_normal_logccdf, single)),
                rectangles[1].log_outside,
            ),
        )
        for label, value, log_exact in answers:
            exact = np.exp(log_exact)
            error = min(trial.rtol * exact, 1e-4) / 3
            yield within_error(label, method, value, error, Reference(exact))
        total = inside[1] + outside[1]
        yield within_error("cdf + ccdf = 1", method, total, 2**0.5 * 1e-4 / 3, Reference(1.0))


def _judge_gradient(label, found, rectangle, outside, rng):
    """Yield verdicts on the value, and on each group's slope in the true direction or near it."""
    log_exact = rectangle.log_outside if outside else rectangle.log_inside
    ratio = np.exp(found.value - log_exact)
    yield within_error(f"{label}, value", "gradient", ratio, found.standard_error, Reference(1.0))
    if found.gradient_error > 0.3:  # It says itself that it is not to be used.
        return
    groups = zip(
        ("limits", "mean", "cov"), truth.derivatives_of(found), rectangle.derivatives(outside)
    )
    for name, ours, true in groups:
        norm = np.hypot.reduce(true)
        if name != "mean" and norm > 1e-290:
            direction = true / norm + rng.normal(0, len(true) ** -0.5, len(true))
            direction /= np.linalg.norm(direction)
            slope = 1 + direction @ (ours - true) / norm
            error = found.gradient_error
            yield within_error(f"{label}, {name}", "gradient", slope, error, Reference(1.0))


def gradients(trial):
    """Check both gradients, by default and on fixed points."""
    for size in (trial.rng.integers(1, 4), trial.rng.integers(4, 13)):
        (rectangle,), stack = _stack_of(trial, size, 1)
        single = {name: value[0] for name, value in stack.items()}
        for outside, function in enumerate(GRADIENTS):
            n = trial.rng.choice([None, int(10 / trial.rtol)])
            found = function(**single, n=n, rng=trial.options()["rng"], workers=1)
            label = f"{function.__name__.removeprefix('multivariate_normal_')}, n={n}"
            yield from _judge_gradient(label, found, rectangle, outside, trial.rng)


def exceedance_rises_with_the_mean(trial):
    """Check that a derivative of the exceedance probability in a mean is never negative."""
    size = trial.rng.integers(2, 9)
    sites = trial.rng.uniform(0, 10 ** trial.rng.uniform(-1.5, 0.5), size)
    cov = np.exp(-(np.subtract.outer(sites, sites) ** 2) / 2) + 1e-9 * np.eye(size)
    level = trial.rng.uniform(-1, 5)
    found = gx.multivariate_normal_logccdf_grad(level, None, cov, rng=trial.options()["rng"])
    yield within_rounding("least derivative in a mean", "gradient", min(found.mean.min(), 0), 0)


def log_within(trial):
    """Check that the loop for users' own code is unbiased on any scrambling of the points."""
    model = composite(trial.rng, 6)
    sd = np.sqrt(model.cov.diagonal())
    bounds = np.array([model.lower, model.upper]) - model.mean
    order = np.argsort(truth.log_interval(*bounds / sd))
    factor = np.linalg.cholesky(model.cov[np.ix_(order, order)])
    lower, upper = bounds.take(order, axis=1)
    points = 2 ** round(np.log2(10 / trial.rtol))
    uniforms = stats.qmc.Sobol(len(sd), rng=trial.rng).random(points)
    shifted = ((uniforms + trial.rng.random(len(sd))) % 1 for _ in range(64))
    logs = np.array([gx.loops.log_within(lower, upper, factor, each) for each in shifted])
    ratios = np.exp(logs - model.log_inside)
    # A cliff in the integrand can hide the weight of a point or two from the spread.
    error = np.hypot(1.1 * stats.sem(ratios), 2 / (len(ratios) * points))
    yield within_error("log_within", "loop", ratios.mean(), error, Reference(1.0))


def sample_within(trial):
    """Check the fraction of truncated draws that lie in a smaller rectangle, and their mean."""
    rng = trial.rng
    loadings = truth.random_loadings(rng, rng.integers(2, 7), singular=rng.random() < 0.6)
    low, high = truth.random_limits(rng, loadings, rng.choice(KINDS))
    part = truth.one_factor(loadings, low, high)
    if part.log_inside < LEAST_LOG:
        return
    model = union(
        [Model(np.zeros(len(low)), part.cov, low, high, 0.0), factor_part(rng, 2, "certain")]
    )
    options = trial.options()
    size = round(0.4 / options.pop("rtol") ** 2)
    with warnings.catch_warnings(record=True) as inexact:
        warnings.simplefilter("always")
        paths = gx.sample_within(model.vector(), model.lower, model.upper, size, **options).values
    if inexact:
        return
    exact_mean = -part.cov[0] @ (part.by_low + part.by_high)  # E X = Σ ∂log P/∂μ
    first = paths[:, 0]
    error = stats.sem(first)
    yield within_error(
        "mean of draws", "rejection", 1 + first.mean() - exact_mean, error, Reference(1)
    )
    smaller = truth.one_factor(loadings, low, np.append(exact_mean, high[1:]))
    fraction = np.exp(smaller.log_inside - part.log_inside)
    error = np.sqrt(fraction * (1 - fraction) / size)
    below = np.mean(first < exact_mean)
    yield within_error("fraction of draws", "rejection", below, error, Reference(fraction))


def excursion_set(trial):
    """Check the probability that a point and all the likelier ones exceed."""
    rng = trial.rng
    blocks = [
        truth.random_loadings(rng, rng.integers(1, 8), singular=rng.random() < 0.6)
        for _ in range(rng.integers(1, 4))
    ]
    means = [rng.uniform(0.5, 2.5) + 10 ** rng.uniform(-4, 0) * rng.random(len(b)) for b in blocks]
    cov = linalg.block_diag(*(np.outer(b, b) + np.diag(1 - b**2) for b in blocks))
    mean = np.concatenate(means)
    scales = 10 ** rng.uniform(-2, 2, len(mean))
    posterior = gx.GaussianVector(cov * np.outer(scales, scales), mean * scales)
    found = gx.excursion_set(posterior, 0, **trial.options())
    for point in (int(mean.argmin()), int(rng.integers(len(mean)))):
        lows = [np.where(own >= mean[point], -own, -np.inf) for own in means]
        parts = [truth.one_factor(b, low, np.full(len(b), np.inf)) for b, low in zip(blocks, lows)]
        exact = np.exp(sum(part.log_inside for part in parts))
        yield against_reference("excursion function", found.estimate, Reference(exact), point)


CHECKS = [
    probability_within,
    long_tube,
    student,
    few_exceed,
    identities,
    value_functions,
    gradients,
    exceedance_rises_with_the_mean,
    log_within,
    sample_within,
    excursion_set,
]


def _planting(owner, name, spoil):
    """Return a function of a factor, whose context passes a function's results through `spoil`."""

    @contextlib.contextmanager
    def plant(factor):
        honest = getattr(owner, name)
        with mock.patch.object(
            owner, name, lambda *args, **keywords: spoil(honest(*args, **keywords), factor)
        ):
            yield

    return plant


def _spoil_quadrature(results, factor):
    return results + [[np.log(factor)], [0]]


def _spoil_samples(ledger, factor):
    ledger.estimates[:, LOG] += np.log(factor)
    return ledger


def _spoil_small(found, factor):
    return None if found is None else found._replace(log=found.log + np.log(factor))


def _spoil_derivatives(results, factor):
    found, errors = results
    fields = {name: factor * getattr(found, name) for name in ("low", "high", "mean", "cov")}
    return found._replace(**fields), errors


PLANTED = {
    "rectangle quadrature": _planting(stacks, "by_quadrature", _spoil_quadrature),
    "stack loop": _planting(stacks, "by_sampling", _spoil_samples),
    "rectangle gradients": _planting(gradient_questions, "gradients_of", _spoil_derivatives),
    "log_within": _planting(gx.loops, "log_within", lambda log, factor: log + np.log(factor)),
    "log_exceedance": _planting(
        gx.loops, "log_exceedance", lambda log, factor: log + np.log(factor)
    ),
    "small models": _planting(SmallModel, "_estimate", _spoil_small),
}
