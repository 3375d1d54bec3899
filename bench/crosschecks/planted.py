"""Negative controls: a small bias is planted in each estimator, and a check must detect it."""

import contextlib
import importlib
import inspect
import pkgutil
from unittest import mock

import numpy as np

from crosschecks import rectangles, running
from gaussex import estimators
from gaussex.estimators.base import Estimator
from gaussex.estimators.euler import EXCEEDS, EulerCount

PLANTED_FACTOR = 1.01
SHARP_RTOL = 0.002  # at which a 99.99% interval is well within 1% of its value
_MOST_SEEDS = 60

# The check that is likeliest to reach each estimator, and each loop that stands in for one.
REACHED_BY = {
    "Crude": "small_matrices",
    "QuasiCrude": "small_matrices",
    "Count": "small_matrices",
    "HeavyCount": "small_matrices",
    "Line": "small_matrices",
    "Sequential": "small_matrices",
    "Maxima": "small_matrices",
    "Peaks": "small_matrices",
    "ReverseHazard": "one_pass",
    "EulerCount": "smooth_fields",
    "Caps": "small_statistics",
    "GridPatches": "large_masked_grids",
    "CapPatches": "large_masked_grids",
    "PointPatches": "scattered_points",
    "PointCapPatches": "scattered_statistics",
    "Largest": "any_cluster_is_an_exceedance",
    "LargestOfSums": "any_cluster_is_an_exceedance",
    "TiltedClusters": "any_cluster_is_an_exceedance",
    "MeanTail": "windows_on_a_line",
    "RandomPoints": "algorithm_6_1",
    "Within": "probability_within",
    "FewWithin": "probability_within",
    "Running": "excursion_set",
    "rectangle quadrature": "value_functions",
    "stack loop": "value_functions",
    "rectangle gradients": "gradients",
    "log_within": "log_within",
    "log_exceedance": "log_exceedance",
    "small models": "small_calls",
}


def estimator_classes():
    """Return every estimator that can be made, by name."""
    found = {}
    for module in pkgutil.iter_modules(estimators.__path__, "gaussex.estimators."):
        for name, kind in inspect.getmembers(importlib.import_module(module.name), inspect.isclass):
            if issubclass(kind, Estimator) and not inspect.isabstract(kind):
                found[name] = kind
    return found


@contextlib.contextmanager
def _planted_in(kind, factor):
    """Multiply one estimator's weights by a factor, or for a mean its weighted values."""
    honest = kind.weights

    def weights(estimator, block):
        found = np.array(honest(estimator, block), float)
        if type(estimator) is kind is EulerCount:  # A bias in both rows would cancel.
            found[EXCEEDS] *= factor
        elif type(estimator) is kind:
            found[0 if estimator.functional is None else 1 :] *= factor
        return found

    with mock.patch.object(kind, "weights", weights):
        yield


def _planted(name):
    if name in rectangles.PLANTED:
        return rectangles.PLANTED[name](PLANTED_FACTOR)
    return _planted_in(estimator_classes()[name], PLANTED_FACTOR)


def names():
    """Return the names of everything that a bias is to be planted in."""
    return [*estimator_classes(), *rectangles.PLANTED]


def detect(name, first_seed=0):
    """Return the first verdict that a planted bias turns from sound to outside, and its seed."""
    check = REACHED_BY[name]
    for seed in range(first_seed, first_seed + _MOST_SEEDS):
        if not _is_reached(name, check, seed):
            continue
        with _planted(name):
            faulty = running.run_check(check, seed, SHARP_RTOL).verdicts
        if not any(verdict.outside for verdict in faulty):
            continue
        honest = running.run_check(check, seed, SHARP_RTOL).verdicts
        for before, after in zip(honest, faulty):
            if after.outside and not before.outside:
                return seed, after
    return None


def _is_reached(name, check, seed):
    """Return whether a quick and loose run of a check changes when the estimator is wrong."""
    honest = running.run_check(check, seed, rtol=0.03).verdicts
    with _planted(name):
        faulty = running.run_check(check, seed, rtol=0.03).verdicts
    return any(abs(b.value / a.value - 1) > 0.006 for a, b in zip(honest, faulty) if a.value)
