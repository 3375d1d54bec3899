"""Arguments that could be misread or ignored, and results that must not share their state."""

import subprocess
import sys
import warnings

import cases
import numpy as np
import pytest
from scipy import special, stats

import gaussex as gx

POSTERIOR = gx.GaussianVector(np.eye(3), [5, 0, 4])


@pytest.mark.parametrize(
    "ask",
    [
        lambda **options: gx.simultaneous_band(POSTERIOR, **options),
        lambda **options: gx.excursion_set(POSTERIOR, 0, **options),
    ],
    ids=["band", "excursion set"],
)
def test_confidence_without_a_level_warns_and_the_level_is_printed(ask):
    with pytest.warns(UserWarning, match="still the 95%.*confidence_level=0.99"):
        assert "confidence level 0.95" in repr(ask(confidence=0.99))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert "confidence level 0.95" in repr(ask(confidence_level=0.95, confidence=0.99))
        assert "confidence level 0.99" in repr(ask(confidence_level=0.99))
        assert "confidence level 0.95" in repr(ask(confidence=0.95))


@pytest.mark.parametrize("method", ["crude", "finite", "homogeneous"])
def test_each_method_proposes_paths_with_the_true_distribution(method):
    """Of five independent points, each exceeds with a known chance given that any does."""
    field = gx.GaussianField(gx.kernels.Exponential(1e-3), gx.Grid(5))
    values = gx.sample(field, 1.5, 4000, method=method, rng=0).values
    tail = special.ndtr(-1.5)
    chance = tail / (1 - (1 - tail) ** 5)
    assert values.max(axis=1).min() > 1.5
    assert stats.binomtest(int((values[:, 0] > 1.5).sum()), 4000, chance).pvalue > 1e-4
    assert stats.kstest(values[values > 1.5], stats.truncnorm(1.5, np.inf).cdf).pvalue > 1e-4


def test_sample_uses_the_method_that_is_named():
    field = gx.GaussianField(gx.kernels.Exponential(1), gx.Grid(5))
    firsts = {
        gx.sample(field, 2, 1, method=method, rng=0).values[0, 0]
        for method in ("crude", "finite", "homogeneous")
    }
    assert len(firsts) == 3
    with pytest.raises(ValueError, match="attempts.*method='auto'"):
        gx.sample(field, 9, 10, method="crude")
    with pytest.warns(UserWarning, match="'holder'.*cannot give paths"):
        assert gx.sample(cases.model("COSINE1"), 4, 3, method="holder").values.shape[0] == 3


def test_empty_cluster_results_share_nothing():
    def nothing():
        return gx.cluster_test(np.eye(4), 3, np.zeros(4)).pvalues.diagnostics

    nothing().biases["planted"] = 1.0
    nothing().other_routes["planted"] = "by a user"
    assert not nothing().biases and not nothing().other_routes


def test_algorithm_7_3_reports_its_real_error_on_the_papers_table_2():
    method = gx.methods.Homogeneous(lattice=15)
    field = cases.model("PAPER2")
    found = [gx.exceedance(field, 4, method=method, n=1000, rng=seed) for seed in range(60)]
    spread = np.std([each.value for each in found], ddof=1)
    ratio = np.mean([each.standard_error for each in found]) / spread
    # A standard deviation from 60 values has a relative error of 1/√118.
    assert abs(np.log(ratio)) < 4 / np.sqrt(118)


def test_a_closed_dask_cluster_leaves_the_threads_as_they_were():
    code = """if __name__ == "__main__":
        import os
        from distributed import Client
        from gaussex.inputs.machine import usable_cores
        {before}
        cores = usable_cores()
        Client(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None).close()
        print(os.environ["OMP_NUM_THREADS"], usable_cores() == cores)
    """
    for before in ('os.environ.pop("OMP_NUM_THREADS", 0)', 'os.environ["OMP_NUM_THREADS"] = "1"'):
        command = [sys.executable, "-c", code.format(before=before)]
        done = subprocess.run(command, capture_output=True, text=True)
        assert done.stdout.split() == ["1", "True"], done.stderr
