"""Calls on a new small matrix at each step, beside the latest release and SciPy.

The release runs in a process of its own, and takes turns with this checkout. Times are those of the
processor, and the least of a few rounds, so other work on the machine disturbs them little.
"""

import functools
import json
import sys
import time
import warnings

import numpy as np
from measure import row, start
from release import in_process, released_python
from scipy import stats

import gaussex as gx

SIZES = 3, 5, 10
MATRICES = 24  # new ones in each round
ROUNDS = 3  # in each process
TURNS = 6  # processes for each version, so that each meets a spell in which the machine is quiet
STACK = 4000  # rectangles, in up to three dimensions


def correlations(size, count=MATRICES):
    """Return Wishart matrices with 2 d degrees of freedom, mixed with a common factor."""
    rng = np.random.default_rng(size)
    rows = rng.standard_normal((count, size, 2 * size))
    rows /= np.linalg.norm(rows, axis=2, keepdims=True)
    common = rng.uniform(0, 0.7, (count, 1, 1))
    return (1 - common) * rows @ rows.swapaxes(1, 2) + common


def seconds(call, matrices, rounds=ROUNDS):
    """Return the time of one call, as the mean over some matrices."""
    call(matrices[0])
    times = []
    for _ in range(rounds):
        begun = time.process_time()
        for cov in matrices:
            call(cov)
        times.append((time.process_time() - begun) / len(matrices))
    return min(times)


def questions_of(size):
    """Return the three questions by name, each as a function of a matrix."""
    mean = np.linspace(-0.3, 0.5, size)
    vector = functools.partial(gx.GaussianVector, mean=mean)
    both = {"alternative": "two-sided"}
    return {
        "exceedance at 3": lambda cov: gx.exceedance(cov, 3),
        "exceedance at 1": lambda cov: gx.exceedance(cov, 1),
        "exceedance at 40": lambda cov: gx.exceedance(cov, 40),
        "exceedance, two-sided": lambda cov: gx.exceedance(cov, 3, **both),
        "exceedance, means, two-sided": lambda cov: gx.exceedance(vector(cov), 3, **both),
        "threshold": lambda cov: gx.threshold(cov, 0.05),
        "threshold, means, two-sided": lambda cov: gx.threshold(vector(cov), 0.05, **both),
        "within, orthant": lambda cov: gx.probability_within(cov, 0),
        "within ±1": lambda cov: gx.probability_within(cov, -1, 1),
        "within ±3, means": lambda cov: gx.probability_within(vector(cov), -3, 3),
    }


def time_questions():
    """Return the seconds of each question, by size."""
    times = {}
    for size in SIZES:
        for name, call in questions_of(size).items():
            times.setdefault(name, []).append(seconds(call, correlations(size)))
    return times


def time_rectangles():
    """Return the seconds for one rectangle, of the calls that go straight to a compiled loop."""
    times = {}
    for size in (2, 3):
        x = np.random.default_rng(0).normal(0.5, 1, (STACK, size))
        covs = correlations(size, STACK)
        stack = seconds(lambda cov, x=x: gx.multivariate_normal_cdf(x, cov=cov), [covs])
        times[f"cdf, stack, d = {size}"] = [stack / STACK]
    for size in (5, 10):
        x = np.random.default_rng(0).normal(2.5, 0.4, (MATRICES, size))
        covs = correlations(size)
        stack = seconds(lambda cov, x=x: gx.multivariate_normal_ccdf(x, cov=cov), [covs], 1)
        times[f"ccdf, stack, d = {size}"] = [stack / MATRICES]
    for size in (2, *SIZES):
        gradient = functools.partial(gx.multivariate_normal_logcdf_grad, np.zeros(size), None)
        times[f"gradient, d = {size}"] = [seconds(gradient, correlations(size))]
    return times


JOBS = {"questions": time_questions, "rectangles": time_rectangles}


def _beside_release(job, options, *columns):
    """Print the microseconds of a job, each with the release's time over ours."""
    pythons = sys.executable, released_python(options.release)
    turns = [[in_process(python, __file__, job) for python in pythons] for _ in range(TURNS)]
    row("µs (release over ours)", *columns, header=True)
    for name in turns[0][0]:
        ours, released = np.min([[times[name] for times in turn] for turn in turns], axis=0)
        row(name, *(f"{1e6 * a:,.4g} ({b / a:.2g}×)" for a, b in zip(ours, released)))


def questions(options):
    """The three questions at their default arguments, with the model built in the call."""
    _beside_release("questions", options, *(f"{size} points" for size in SIZES))


def rectangles(options):
    """Stacks of matrices and single gradients, for each rectangle."""
    _beside_release("rectangles", options, "time")


def scipy_cdf(options):
    """multivariate_normal_cdf for each rectangle, alone and in a stack that shares a matrix."""
    row("d", "alone, µs", "SciPy over ours", "in a stack, µs", "SciPy over ours", header=True)
    for size in (1, 2, 3, 5, 10, 30):
        exact = size <= 2
        matrices = correlations(size, MATRICES if exact else 2)
        stack = np.random.default_rng(0).normal(0.5, 1, (500 if exact else 3, size))
        cells = []
        for x, count in ((stack[0], 1), (stack, len(stack))):
            ours, theirs = (
                seconds(lambda cov, f=f, x=x: f(x, cov=cov), matrices, ROUNDS if exact else 1)
                for f in (gx.multivariate_normal_cdf, stats.multivariate_normal.cdf)
            )
            cells += [1e6 * ours / count, theirs / ours]
        row(size, *cells)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:2] == ["one"]:
        print(json.dumps(JOBS[sys.argv[2]]()))
    else:
        start(__doc__, [questions, rectangles, scipy_cdf], release="")
