"""Timing, true errors and printing, for all the benchmarks."""

import argparse
import os
import platform
import time
from functools import partial
from pathlib import Path

import numba
import numpy as np
import scipy
import threadpoolctl

import gaussex as gx


def start(description, parts, **defaults):
    """Run the parts named on the command line, or all of them, on one BLAS thread."""
    parser = argparse.ArgumentParser(description=description)
    names = {part.__name__: part for part in parts}
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(names)}; by default all")
    for name, default in defaults.items():
        parser.add_argument(f"--{name}", type=type(default), default=default)
    options = parser.parse_args()
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    cpu = next((line.split(": ")[1] for line in lines if "model name" in line), platform.machine())
    print(
        f"{cpu}, {os.cpu_count()} cores; Python {platform.python_version()}, NumPy "
        f"{np.__version__}, SciPy {scipy.__version__}, Numba {numba.__version__}. "
        "One thread unless stated."
    )
    with threadpoolctl.threadpool_limits(1):
        for name in options.parts or names:
            print(f"\n{names[name].__doc__}\n")
            names[name](options)


def row(*cells, header=False):
    """A line of a Markdown table."""
    text = (
        f"{c:,.0f}"
        if isinstance(c, float) and c >= 100
        else f"{c:.3g}"
        if isinstance(c, float)
        else str(c)
        for c in cells
    )
    print(f"| {' | '.join(text)} |", flush=True)
    if header:
        print("|" + "---|" * len(cells))


def timed(call):
    begun = time.perf_counter()
    result = call()
    return time.perf_counter() - begun, result


def medians(calls, repeats):
    """The median time of each call, taking turns, so that a noisy spell hits them alike."""
    times = [[timed(call)[0] for call in calls] for _ in range(repeats + 1)]
    return np.median(times[1:], axis=0)


def over_seeds(call, seeds, truth=None):
    """Mean time and relative error of call(seed): against an exact truth, or else the spread."""
    times, values = np.array([timed(lambda s=seed: float(call(s))) for seed in range(seeds)]).T
    if truth is None:
        return times.mean(), values.std(ddof=1) / abs(values.mean())
    return times.mean(), np.sqrt(np.mean((values / truth - 1) ** 2))


def tolerance_for(call, seconds):
    """The rtol at which call(rtol) takes about that long."""
    rtol = 0.01
    call(rtol)
    for _ in range(12):
        taken, _ = timed(lambda r=rtol: call(r))
        if 0.7 * seconds < taken < 1.4 * seconds or rtol < 1e-9:
            break
        rtol *= max(taken / seconds, 0.01) ** 0.5
    return rtol


def exact(case):
    """The known answer, if its own error cannot show."""
    return np.exp(case.log_w) if case.error < 1e-8 else None


def whole_call(cov, mean, level, rtol, seed=1000, workers=1):
    """With the factorisation."""
    return gx.exceedance(gx.GaussianVector(cov, mean), level, rtol=rtol, rng=seed, workers=workers)


def our_run(cov, mean, case, seconds, seeds):
    """Time and true error of whole calls, and their tolerance."""
    call = partial(whole_call, cov, mean, case.level)
    rtol = tolerance_for(call, seconds)
    return *over_seeds(partial(call, rtol), seeds, exact(case)), rtol


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(values))))
