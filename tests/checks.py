"""Comparisons whose tolerances come from standard errors."""

import numpy as np

SURE = 0.99999


def assert_holds(estimate, truth, truth_error=0.0):
    """The truth, known to that relative error, lies in an interval that misses once in 10⁵."""
    low, high = estimate.confidence_interval(SURE)
    margin = np.abs(truth) * (3 * truth_error + 1e-9)
    assert np.all((low - margin <= truth) & (truth <= high + margin)), (estimate, truth)


def assert_log_holds(estimate, log_truth, truth_error=0.0):
    """The same for a probability that may underflow."""
    if log_truth > -700:
        assert_holds(estimate, np.exp(log_truth), truth_error)
    else:
        rounding = 1e-7 * abs(log_truth)
        assert abs(estimate.log_value - log_truth) <= 5 * estimate.relative_error + rounding


def assert_agree(a, b):
    """Two independent estimates."""
    assert np.all(
        np.abs(a.value - b.value)
        <= 5 * np.hypot(a.standard_error, b.standard_error) + 1e-5 * np.abs(a.value)
    ), (a, b)
