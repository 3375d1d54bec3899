"""Speed against the NumPy baseline, on threads and processes, and of small and first calls."""

import itertools
import os
import pickle
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import cases
import numpy as np
from baseline import BLOCK, Baseline, baseline_work
from measure import geometric_mean, medians, our_run, row, start, timed, tolerance_for, whole_call
from scipy import stats

import gaussex as gx

CASES = list(itertools.product(["E100", "E1000", "AR200", "SE225", "EXP625"], (3, 5, 8)))
CASES.remove(("E100", 8))  # the baseline has no variance there


def default(options):
    """The default estimator: the baseline's time × error² over ours."""
    row("model", "level", "method", "seconds", "true error", "× baseline", header=True)
    ratios = []
    for name, level in CASES:
        (cov, mean), case = cases.MATRICES[name](), cases.known(name, level)
        seconds, error, rtol = our_run(cov, mean, case, options.seconds, options.seeds)
        ratios.append(baseline_work(cov, mean, level, 2 * options.seconds) / (seconds * error**2))
        method = whole_call(cov, mean, level, rtol).diagnostics.method
        row(name, level, method, seconds, f"{error:.1e}", ratios[-1])
    row("geometric mean", "", "", "", "", geometric_mean(ratios))


def products(workers):
    a = np.ones((1000, 1000), np.float32)
    with ThreadPoolExecutor(workers) as pool:
        list(pool.map(lambda _: a @ a, range(12)))


def threads(options):
    """Two threads over one: the default estimator's whole calls, and bare matrix products."""
    gains, ceilings = [], []
    for name, level in CASES:
        call = partial(whole_call, *cases.MATRICES[name](), level)
        call = partial(call, tolerance_for(call, options.seconds))
        times = medians([partial(f, workers=k) for f in (call, products) for k in (1, 2)], 4)
        gains.append(times[0] / times[1])
        ceilings.append(times[2] / times[3])
    row("work", "geometric mean", "least", "most", header=True)
    for name, ratios in (("gaussex, 14 cases", gains), ("matrix products", ceilings)):
        row(name, geometric_mean(ratios), min(ratios), max(ratios))


def finite(options):
    """Algorithm 5.3 at level 5, per replication: the baseline's time over ours."""
    row("model", "baseline µs", "`finite`", "2 threads over 1", "`Sampler.draw(1000)`", header=True)
    for name in ["E100", "AR200", "SE225", "EXP625"]:
        baseline, rng = Baseline(*cases.MATRICES[name](), 5), np.random.default_rng(0)
        model = cases.model(name)
        block, draw = medians(
            [partial(baseline.block, rng), partial(gx.Sampler(model, 5).draw, BLOCK, rng)], 40
        )
        blocks = round(2 * options.seconds / block)
        run = partial(gx.exceedance, model, 5, method="finite", n=blocks * BLOCK)
        theirs, one, two = medians(
            [
                lambda b=baseline, r=rng, k=blocks: [b.block(r) for _ in range(k)],
                partial(run, workers=1),
                partial(run, workers=2),
            ],
            3,
        )
        row(name, theirs / blocks * 1e6 / BLOCK, theirs / one, one / two, block / draw)


def small(options):
    """Small calls on a new matrix, at the default tolerance, in milliseconds."""
    row("call", "gaussex", "yardstick", "its time", header=True)
    cov, _ = cases.MATRICES["E10"]()
    peer = partial(stats.multivariate_normal.cdf, np.full(10, 2.5), cov=cov, maxpts=1000)
    ours, theirs = 1e3 * medians([partial(gx.exceedance, cov, 2.5), peer], 300)
    row("E10 at 2.5", ours, "SciPy's `cdf`, `maxpts=1000`", theirs)
    cov, _ = cases.MATRICES["E100"]()
    block = partial(Baseline(cov, 0, 5).block, np.random.default_rng(0))
    ours, theirs = 1e3 * medians([partial(gx.exceedance, cov, 5), block], 300)
    row("E100 at 5", ours, "three baseline blocks", 3 * theirs)


FIRST_CALL = """
import time
t0 = time.perf_counter()
import gaussex, numpy
t1 = time.perf_counter()
gaussex.exceedance(0.5 + 0.5 * numpy.eye({}), 4)
print(t1 - t0, time.perf_counter() - t1)
"""


def first(options):
    """Seconds to import, and for the first call of a process."""
    row("model", "import", "cold cache", "warm cache", header=True)
    for size in (10, 100):
        with tempfile.TemporaryDirectory() as cache:
            command = [sys.executable, "-c", FIRST_CALL.format(size)]
            env = os.environ | {"NUMBA_CACHE_DIR": cache}
            cold, warm = (subprocess.check_output(command, env=env).split() for _ in range(2))
        row(f"E{size}", float(warm[0]), float(cold[1]), float(warm[1]))


class Metered(ProcessPoolExecutor):
    """Counts the bytes that go to the workers and come back."""

    def __init__(self, workers):
        super().__init__(workers)
        self.sent, self.returned = [], []

    def submit(self, function, *arguments):
        self.sent.append(len(pickle.dumps((function, arguments))))
        future = super().submit(function, *arguments)
        future.add_done_callback(
            lambda f: f.cancelled() or self.returned.append(len(pickle.dumps(f.result())))
        )
        return future


def processes(options):
    """Worker processes, on a long run of EXP625 at level 5."""
    from distributed import Client

    call = partial(gx.exceedance, cases.model("EXP625"), 5, rng=0)
    rtol = tolerance_for(lambda rtol: call(rtol=rtol, workers=1), 10 * options.seconds)
    cluster = partial(
        Client,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    )
    row("workers", "1 process, s", "2 processes, s", "ratio", header=True)
    for name, pool in (("ProcessPoolExecutor", Metered), ("Dask", lambda k: cluster(n_workers=k))):
        times = []
        for count in (1, 2):
            with pool(count) as workers:
                call(rtol=5 * rtol, workers=workers)  # loads the compiled loops
                workers.sent, workers.returned = [], []
                times.append(timed(partial(call, rtol=rtol, workers=workers))[0])
        row(name, *times, times[0] / times[1])
        if workers.sent:
            sent, back = np.array(workers.sent), np.median(workers.returned)
    print(
        f"\nOf {len(sent)} tasks, each of one or more blocks, {(sent > 1e6).sum()} carried the "
        f"model ({sent.max() / 1e6:.1f} MB). The median task sent {np.median(sent):.0f} bytes and "
        f"returned {back:.0f}."
    )


if __name__ == "__main__":
    start(__doc__, [default, threads, finite, small, first, processes], seconds=1.0, seeds=16)
