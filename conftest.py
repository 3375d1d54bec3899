"""What the docstrings' examples assume, and the settings that all tests share."""

import os
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

import gaussex as gx

# Known answers, which the benchmarks share, and the tests' own helpers.
sys.path += [str(Path(__file__).parent / folder) for folder in ("bench", "tests")]
pytest.register_assert_rewrite("checks")  # so that its asserts hold under python -O too
os.environ["MPLBACKEND"] = "Agg"
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _names_for_examples(doctest_namespace):
    doctest_namespace.update(gx=gx, np=np)
