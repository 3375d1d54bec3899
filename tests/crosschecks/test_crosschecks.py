"""A small seeded part of ``bench/crosscheck.py``, with its negative controls."""

import pytest
from crosschecks import planted, running

LOOSE = 0.02  # the rtol, which keeps each check to a second or two
# Seeds on which a wrong answer was once reported as converged.
KNOWN_HARD = [
    ("tall_factors", 1094),
    ("small_matrices", 1118),
    ("scattered_points", 7),
    ("windows_on_a_line", 400054),
]


def assert_sound(outcome):
    assert outcome.verdicts and not outcome.refusal
    assert not [verdict for verdict in outcome.verdicts if verdict.converged and verdict.outside]


@pytest.mark.parametrize("name", running.CHECKS)
def test_each_check_finds_nothing_wrong(name):
    assert_sound(running.run_check(name, seed=0, rtol=LOOSE))


@pytest.mark.parametrize(("name", "seed"), KNOWN_HARD)
def test_composites_with_a_small_part_that_is_easily_missed(name, seed):
    assert_sound(running.run_check(name, seed))


def test_every_estimator_has_a_check_that_reaches_it():
    assert set(planted.names()) == set(planted.REACHED_BY)
    assert set(planted.REACHED_BY.values()) <= set(running.CHECKS)


@pytest.mark.parametrize("name", ["Line", "Sequential", "Within", "Running", "small models"])
def test_a_planted_bias_is_detected(name):
    _, verdict = planted.detect(name)
    assert verdict.value / verdict.truth == pytest.approx(planted.PLANTED_FACTOR, abs=0.005)
