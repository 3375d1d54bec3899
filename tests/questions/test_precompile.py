"""After `precompile`, no public function has anything left to compile."""

import importlib
import json
import pkgutil
import subprocess
import sys
import warnings

import numpy as np
import pytest
from numba.core.dispatcher import Dispatcher

import gaussex as gx
from gaussex.core.cache import LoopCache

# Only other loops call these, so they are not loaded when their callers come from a cache.
CALLED_BY_LOOPS = {"draw_batch", "_log_rectangle"}
ONLY_IN_FLOAT32 = {"cluster_sizes", "tile_products", "tilted_clusters"}


def signatures():
    """Return the signatures that exist in this process, for each loop that Python can call."""
    found = {}
    for module in pkgutil.walk_packages(gx.__path__, "gaussex."):
        if module.name == "gaussex.plot":
            continue
        for loop in vars(importlib.import_module(module.name)).values():
            if isinstance(loop, Dispatcher) and isinstance(loop._cache, LoopCache):
                # The cache notices a change only to the files of the core.
                assert loop.py_func.__module__.startswith("gaussex.core.")
                found[loop.__name__] = sorted(map(str, loop.signatures))
    return found


def ask_other_questions():
    """Call the public functions on models and options that `precompile` does not use."""
    rng = np.random.default_rng(1)
    cov = 0.8 ** np.abs(np.subtract.outer(np.arange(30), np.arange(30)))
    kernel = gx.kernels.Matern(1.5, 0.3)
    square = gx.GaussianField(kernel, gx.Box([0, 0], [1, 1]))
    grid = gx.GaussianField(kernel, gx.Grid((80, 80), 0.2))
    data = rng.standard_normal((10, 20, 20)).astype(np.float32).cumsum(axis=1)
    fits = [gx.LinearModel(data), gx.LinearModel(data, resampling="sign-flip")]
    short = {"rtol": 0.1, "max_n": 256, "rng": 1, "workers": 1}
    for model in (cov, gx.MultivariateT(cov, 5), square, grid, gx.TField(grid, 9), *fits):
        gx.threshold(model, 0.05, alternative="two-sided", **short)
        gx.tail_curve(model, [3, 5], **short)
    for fit in fits:
        gx.adjusted_pvalues(fit, alternative="greater", **short)
        gx.simultaneous_band(fit, **short)
        gx.cluster_test(fit, 2, measure="size", **short)
        gx.tfce_pvalues(fit, alternative="two-sided", **short)
    gx.expectation(square, 4, lambda values, points: values.mean(axis=1), **short)
    gx.sample(square, 4, 2, rng=1, workers=1)
    gx.Sampler(grid, 4).draw(2, rng=1, out=np.empty((2, 6400), np.float32))
    gx.sample_within(cov, 0, 2, 2, rng=1, workers=1)
    gx.excursion_set(gx.GaussianVector(cov, mean=2), 0, **short)
    for size in (2, 4, 12):
        x = rng.standard_normal((3, size))
        block = cov[:size, :size]
        gx.multivariate_normal_cdf(x, cov=block, lower_limit=x - 1, rng=1)
        gx.multivariate_normal_ccdf(x + 4, cov=block, rng=1)
        gx.multivariate_normal_logcdf_grad(x, np.zeros(size), block, n=64)
        gx.multivariate_normal_logccdf_grad(x, np.zeros(size), block)


@pytest.fixture(scope="module")
def recorded():
    """Return the signatures after `precompile` and after other calls, from a new process."""
    done = subprocess.run([sys.executable, __file__], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_precompile_reaches_every_loop_in_both_precisions(recorded):
    for name, compiled in recorded["before"].items():
        if name in CALLED_BY_LOOPS:
            continue
        assert compiled, f"no job in precompile.py reaches {name}"
        if "float32" in compiled[0] and name not in ONLY_IN_FLOAT32:
            assert len(compiled) > 1, f"precompile.py reaches {name} only in one precision"


def test_other_questions_need_no_new_signature(recorded):
    assert recorded["after"] == recorded["before"]


if __name__ == "__main__":
    gx.precompile()
    before = signatures()
    warnings.simplefilter("ignore")
    ask_other_questions()
    print(json.dumps({"before": before, "after": signatures()}))
