"""The true errors of the gradients on random stacks, and the time that stacks take."""

import time
import warnings

import numpy as np
import rectangle_truth as truth
from measure import row, start
from stacks import random_stack

import gaussex as gx

SIZES = range(2, 16)
FUNCTIONS = gx.multivariate_normal_logcdf_grad, gx.multivariate_normal_logccdf_grad
FAMILIES = {
    "ordinary": lambda rng, size: truth.composite(rng, size, False, "ordinary"),
    "tail": lambda rng, size: truth.composite(rng, size, False, "tail"),
    "nearly certain": lambda rng, size: truth.composite(rng, size, False, "certain"),
    "nearly singular": lambda rng, size: truth.composite(rng, size, True, "ordinary"),
    "nearly singular, tail": lambda rng, size: truth.composite(rng, size, True, "tail"),
    "nearly singular and certain": lambda rng, size: truth.composite(rng, size, True, "certain"),
    "smooth or of low rank": truth.general,
}
PROMISED = 0.02
SURE = 4  # reported errors, beyond which a true error or a wrong sign counts as unreported
REFERENCE_ERROR = {"smooth or of low rank": 0.003}  # The quadratures have about 1e-6.


def judge(rectangle, found, index, outside):
    """Return a gradient's largest relative error, and the largest entry with the wrong sign."""
    errors = [0.0]
    wrong = [0.0]
    truths = rectangle.derivatives(outside)
    for group, (ours, true) in enumerate(zip(truth.derivatives_of(found, index), truths)):
        norm = np.hypot.reduce(true)
        if group == 1:  # The derivatives in the mean cancel in a symmetric rectangle.
            norm = max(norm, 0.1 * np.hypot.reduce(truths[0]))
        if norm > 1e-290:
            errors.append(np.hypot.reduce(ours - true) / norm)
            wrong.append(np.abs(ours[np.sign(ours) * np.sign(true) < 0]).max(initial=0) / norm)
    return max(errors), max(wrong)


def measure(rectangles, n, seed):
    """Return true errors, wrong signs and reported errors, for both functions of one stack."""
    low, high, cov = (np.array(field) for field in list(zip(*rectangles))[:3])
    results = []
    for outside, function in enumerate(FUNCTIONS):
        found = function(high, None, cov, lower_limit=low, n=n, rng=seed, workers=1)
        for index, rectangle in enumerate(rectangles):
            results.append([*judge(rectangle, found, index, outside), found.gradient_error[index]])
    return results


def accuracy(options):
    """Both gradients in 2 to 15 dimensions. An error is the worst of the limits, mean and cov."""
    names = "within 2%", "99th percentile", "beyond 4 errors", "signs beyond 4 errors", "ms each"
    row("family", "n", "gradients", *names, header=True)
    for number, (name, family) in enumerate(FAMILIES.items()):
        rng = np.random.default_rng([options.seed, number])
        count = options.count // 4 if name in REFERENCE_ERROR else options.count
        stacks = [[family(rng, size) for _ in range(count)] for size in SIZES]
        for n in (None, 512):
            begun = time.process_time()
            results = [measure(stack, n, seed) for seed, stack in enumerate(stacks)]
            seconds = time.process_time() - begun
            errors, wrong, reported = np.concatenate(results).T
            allowed = SURE * np.hypot(reported, REFERENCE_ERROR.get(name, 1e-5))
            allowed[reported >= 1] = np.inf  # It says that nothing is known.
            row(
                name,
                n or "default",
                len(errors),
                f"{np.mean(errors <= PROMISED):.1%}",
                f"{np.quantile(errors, 0.99):.2g}",
                np.count_nonzero(errors > allowed),
                np.count_nonzero(wrong > allowed),
                1e3 * seconds / len(errors),
            )


def speed(options):
    """Processor µs for each of 1,000 well-conditioned rectangles, at default arguments."""
    functions = *FUNCTIONS, gx.multivariate_normal_cdf, gx.multivariate_normal_ccdf
    row("dimensions", "logcdf_grad", "logccdf_grad", "cdf", "ccdf", header=True)
    warnings.simplefilter("ignore")
    for size in (2, 3, 4, 6, 10, 15):
        x, cov = random_stack(size, 1000)
        times = []
        for function in functions:
            function(x, None, cov, rng=0, workers=1)
            begun = time.process_time()
            function(x, None, cov, rng=0, workers=1)
            times.append(1e6 * (time.process_time() - begun) / len(x))
        row(size, *times)


if __name__ == "__main__":
    start(__doc__, [accuracy, speed], count=40, seed=0)
