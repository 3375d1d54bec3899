"""Tables 1 to 4 of Adler, Blanchet and Liu (2012), beside the paper's figures and the truth."""

import math
from decimal import Decimal
from functools import partial

import cases
import numpy as np
from baseline import baseline_work
from measure import row, start, timed

import gaussex as gx

# Level, points per axis, probability and its error, overshoot and its error, the paper's seconds.
TABLES = {
    "COSINE1": [
        (3, 9, "3.13e-3", 8.43e-5, None, None, None),
        (5, 15, "8.6e-7", 2.27e-8, None, None, None),
        (10, 30, "3.81e-23", 8.88e-25, None, None, None),
    ],
    "PAPER2": [
        (3, 10, "1.1e-2", 3.8e-4, "0.30", 0.015, 6),
        (4, 15, "3.3e-4", 1.2e-5, "0.25", 0.013, 53),
        (5, 15, "4.3e-6", 1.6e-7, "0.19", 0.010, 45),
    ],
    "PAPER3": [
        (3, 10, "1.4e-2", 5.0e-4, "0.32", 0.016, 6),
        (4, 15, "5.3e-4", 1.9e-5, "0.25", 0.013, 40),
        (5, 15, "7.2e-6", 2.6e-7, "0.20", 0.0098, 56),
    ],
    "PAPER4": [
        (3, 15, "1.5e-2", 5.8e-4, "0.33", 0.015, 58),
        (4, 15, "6.4e-4", 3.1e-5, "0.25", 0.014, 44),
        (5, 25, "1.3e-5", 6.9e-7, "0.21", 0.013, 600),
    ],
}


def distance(estimate, printed, error):
    """In combined standard errors, beyond the rounding of the printed figure."""
    rounding = 0.5 * 10.0 ** Decimal(printed).as_tuple().exponent
    return max(abs(estimate.value - float(printed)) - rounding, 0) / math.hypot(
        estimate.standard_error, error
    )


def tables(options):
    """Algorithm 7.3 with the paper's lattices and 1,000 replications; then the default method."""
    names = "table", "b", "paper", "ours", "z", "overshoot: paper", "ours", "z", "paper s", "our s"
    row(*names, "continuous", "s", "true", header=True)
    worst = 0
    gx.expectation(cases.model("COSINE1"), 3, "overshoot", method="homogeneous", n=32)
    for number, (name, entries) in enumerate(TABLES.items(), start=1):
        for level, side, p, p_error, overshoot, overshoot_error, their_time in entries:
            field, method = cases.model(name), gx.methods.Homogeneous(lattice=side)
            settings = {"method": method, "n": 1000, "rng": number * level, "workers": 1}
            seconds, ours = timed(partial(gx.exceedance, field, level, **settings))
            z, middle = distance(ours, p, p_error), [""] * 4
            if overshoot:
                mean = gx.expectation(field, level, "overshoot", **settings)
                middle = (
                    overshoot,
                    f"{mean.value:.3f}",
                    distance(mean, overshoot, overshoot_error),
                    their_time,
                )
            worst = max(worst, z, middle[2] or 0)
            rtol = 0.02 if name == "PAPER4" else 0.01
            whole = timed(
                partial(gx.exceedance, cases.model(name), level, rtol=rtol, rng=0, workers=1)
            )
            truth = math.exp(cases.known(name, level).log_w)
            row(
                number,
                level,
                p,
                f"{ours.value:.2e}",
                z,
                *middle,
                seconds,
                f"{whole[1].value:.3e}",
                whole[0],
                f"{truth:.3e}",
            )
    print(
        f"\nThe largest distance z is {worst:.2f} combined standard errors. "
        "Our seconds include measuring the bias."
    )
    if worst > 3:
        raise SystemExit("An entry disagrees with the paper.")


def _runs(name, level, seeds, **settings):
    gx.exceedance(cases.model(name), level, n=32)
    runs = [
        timed(lambda s=seed: gx.exceedance(cases.model(name), level, rng=s, workers=1, **settings))
        for seed in range(seeds)
    ]
    return np.array([(seconds, p.value) for seconds, p in runs]).T


def continuous(options):
    """The cost of the continuous answer, as a mean over seeds."""
    times, values = _runs("PAPER4", 5, options.seeds, rtol=0.02)
    errors = np.abs(values / math.exp(cases.known("PAPER4", 5).log_w) - 1)
    theirs = baseline_work(*cases.MATRICES["EXP625"](), 5, 5.0) / 0.005**2
    print(
        f"Example 8.4 at b = 5, rtol=0.02: {times.mean():.2f} s, largest error "
        f"{errors.max():.1%}. The baseline needs {theirs:.2f} s for a 0.5% standard error on the "
        "biased 25×25 lattice."
    )
    low, high = (_runs("PAPER2", level, options.seeds)[0].mean() for level in (5, 20))
    print(f"Example 8.2: {low:.3f} s at b = 5 and {high:.3f} s at b = 20: {high / low:.1f} times.")


if __name__ == "__main__":
    start(__doc__, [tables, continuous], seeds=8)
