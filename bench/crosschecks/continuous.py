"""Checks of fields on continuous domains, and of the paper's two algorithms for them."""

import numpy as np
from scipy import special, stats
from smooth_families import random_domain, random_statistic

import gaussex as gx
from crosschecks import forcing, references
from crosschecks.composite import log_uniform
from crosschecks.references import Statistic
from crosschecks.verdicts import (
    Reference,
    against_estimate,
    against_reference,
    method_of,
    within_error,
)

# From this level up, a smooth process seldom crosses twice in a few length scales. Rice's formula
# is then too high by about its own square.
_LOWEST_FOR_RICE = 4.3
_NARROWEST = 1 / 1500  # of the domain: a narrower feature of a callable is documented to be missed
_OUT_OF_REACH = -30.0  # a mean


def _windows(rng):
    """Return the starts and lengths of a few far-apart stretches, and the domain's end."""
    count = int(rng.integers(2, 6))
    lengths = np.array([log_uniform(rng, 0.1, 60) for _ in range(count)])
    total = lengths.sum() + 8 * (count + 1)
    lengths = np.maximum(lengths, _NARROWEST * total)
    starts = np.cumsum(np.r_[0, lengths[:-1]] + 8)
    return starts, lengths, starts[-1] + lengths[-1] + 8 * rng.random()


def windows_on_a_line(trial):
    """Let the mean rule out all but a few stretches, of which the shortest may be the likeliest."""
    rng = trial.rng
    starts, lengths, end = _windows(rng)
    means = np.zeros(len(starts))
    means[lengths.argmin()] = rng.choice([0, rng.uniform(0.3, 1)])
    level = means.max() + rng.uniform(_LOWEST_FOR_RICE, 7)

    def mean(points):
        inside = (points >= starts) & (points <= starts + lengths)
        return np.where(inside.any(axis=1), inside @ means, _OUT_OF_REACH)

    field = gx.GaussianField(gx.kernels.SquaredExponential(1), gx.Box(0, end), mean)
    limits = level - means
    rate = np.sum(special.ndtr(-limits) + lengths / (2 * np.pi) * np.exp(-(limits**2) / 2))
    truth = Reference(-np.expm1(-rate), rate**2)
    found = gx.exceedance(field, level, **trial.options())
    yield against_reference("exceedance, windows", found, truth)
    length = lengths @ special.ndtr(-limits)
    found = gx.expectation(field, level, "volume", **trial.options())
    yield against_reference("volume, windows", found, Reference(length / truth.value, length))


def rotated_polygon(trial):
    """Rotating and moving the domain of an isotropic kernel must change nothing."""
    rng = trial.rng
    sides = np.array([log_uniform(rng, 0.3, 12), log_uniform(rng, 0.05, 6)])
    kernel = gx.kernels.Matern(rng.choice([2.5, np.inf]), 1)
    level = rng.uniform(2.5, 7)
    corners = np.array([[0, 0], [1, 0], [0, 1], [1, 1]]) * sides
    turned = corners @ stats.ortho_group.rvs(2, random_state=rng) + rng.normal(0, 100, 2)
    box = gx.GaussianField(kernel, gx.Box([0, 0], sides))
    upright = gx.exceedance(box, level, **trial.options())
    slanted = gx.exceedance(gx.GaussianField(kernel, gx.Polytope(turned)), level, **trial.options())
    yield against_estimate("a rotated rectangle", slanted, upright)
    if upright.value < 0.9:
        within = gx.probability_within(box, upper=level, **trial.options())
        leaves = Reference(1 - upright.value, np.ptp(upright.confidence_interval()) / 4)
        yield against_reference("probability_within + exceedance", within, leaves)


def smooth_fields(trial):
    """The Euler characteristic control must agree with lattices that make no use of its formula."""
    rng = trial.rng
    dimension = int(rng.choice([1, 1, 2]))
    side = log_uniform(rng, 0.2, 30 if dimension == 1 else 2)
    kernel = gx.kernels.Matern(rng.choice([2.5, np.inf, np.inf]), 1)
    field = gx.GaussianField(kernel, random_domain(rng, dimension, side))
    model, alternative = random_statistic(rng, field, int(rng.integers(8, 30)))
    alpha = log_uniform(rng, 1e-5, 0.3)
    found = gx.threshold(model, alpha, **trial.options(alternative=alternative))
    controlled = gx.exceedance(model, found.value, **trial.options(alternative=alternative))
    with forcing.without_euler_control():
        plain = gx.exceedance(model, found.value, **trial.options(alternative=alternative))
    yield against_estimate("a smooth field", controlled, plain)
    if found.converged:  # Then rtol bounds the error of the probability at its level.
        at_threshold = Reference(alpha, alpha * trial.rtol / 2)
        yield against_reference("exceedance(threshold), smooth", plain, at_threshold)


def _cosine_field(rng):
    """Return a cosine wave on part of a turn, its length, a level, and the exact probability."""
    length = rng.uniform(0.2, 2)
    level = rng.uniform(2, 8)
    truth = special.ndtr(-level) + length / (2 * np.pi) * np.exp(-(level**2) / 2)
    return gx.GaussianField(gx.kernels.Cosine(), gx.Box(0, length)), length, level, truth


def _draws_for(trial):
    return int(4 / trial.rtol**2)


def algorithm_6_1(trial):
    """Its interval must hold the continuous answer, and its value must be that of its points."""
    field, length, level, truth = _cosine_field(trial.rng)
    undershoot = trial.rng.uniform(0.1, 1)
    method = gx.methods.Holder(n_points=2, undershoot=undershoot)
    found = gx.exceedance(field, level, method=method, n=_draws_for(trial), **trial.options())
    yield against_reference("Algorithm 6.1", found, Reference(truth))
    # Two uniform points are a triangular distance apart, and the tail of a pair is Owen's.
    fractions = (np.arange(2000) + 0.5) / 2000
    lowered = level - undershoot / level
    pairs = special.ndtr(-lowered) + 2 * special.owens_t(lowered, np.tan(length * fractions / 2))
    on_points = Reference(np.mean(pairs * 2 * (1 - fractions)))
    label = "Algorithm 6.1 on its points"
    yield within_error(label, method_of(found), found.value, found.standard_error, on_points)


def algorithm_7_3(trial):
    """Its interval must hold the continuous answer, and its value must be that of its lattice."""
    field, length, level, truth = _cosine_field(trial.rng)
    points = np.linspace(0, length, trial.rng.integers(3, 15))
    method = gx.methods.Homogeneous(lattice=len(points), undershoot=trial.rng.uniform(0.2, 2))
    found = gx.exceedance(field, level, method=method, n=8 * _draws_for(trial), **trial.options())
    yield against_reference("Algorithm 7.3", found, Reference(truth))
    correlation = np.cos(points[:, None] - points)
    on_lattice = references.algorithm_5_3(
        correlation, Statistic(), -np.inf, level, trial.rtol / 4, trial.rng
    )
    label = "Algorithm 7.3 on its lattice"
    yield within_error(label, method_of(found), found.value, found.standard_error, on_lattice)


CHECKS = [windows_on_a_line, rotated_polygon, smooth_fields, algorithm_6_1, algorithm_7_3]
