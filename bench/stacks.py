"""Stacks of small boxes: beside SciPy, R and BoTorch at equal error; gradients; single calls."""

import shutil
import subprocess
import tempfile
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from measure import medians, row, timed
from scipy import stats

import gaussex as gx

SIZES, COUNT, JUDGED = (3, 6, 15), 10_000, 200  # the first so many boxes have their errors measured


def random_stack(size, count, seed=0):
    """Upper limits, and correlations of a Wishart matrix with twice as many df as points."""
    rng = np.random.default_rng([seed, size])
    rows = rng.standard_normal((count, size, 2 * size))
    rows /= np.linalg.norm(rows, axis=2, keepdims=True)
    return rng.normal(0.5, 1, (count, size)), rows @ rows.swapaxes(1, 2)


def ours(x, cov, effort):
    return gx.multivariate_normal_logcdf(
        x, cov=cov, abseps=1, releps=effort**-1.0, rng=0, workers=1
    )


def scipys(x, cov, effort=None):
    options = {} if effort is None else {"maxpts": effort, "abseps": 0}
    rng = np.random.default_rng(0)
    return np.log(
        [stats.multivariate_normal.cdf(a, cov=b, rng=rng, **options) for a, b in zip(x, cov)]
    )


def in_r(x, cov, effort):
    """Seconds and logs of `lpmvnorm`, on Sobol points that are made before the clock starts."""
    size = x.shape[1]
    script = f"""
        library(mvtnorm); get <- function(name, rows) matrix(readBin(name, "double", 1e7), rows)
        x <- get("x", {size}); w <- get("w", {size - 1})
        L <- ltMatrices(get("L", {size * (size + 1) // 2}), diag=TRUE, byrow=TRUE)
        begun <- Sys.time()
        p <- lpmvnorm(lower=x - Inf, upper=x, chol=L, w=w, M=ncol(w), logLik=FALSE)
        cat(sprintf("%.17g", c(as.numeric(Sys.time() - begun, units="secs"), p)))
    """
    with tempfile.TemporaryDirectory() as name:
        folder, (rows, columns) = Path(name), np.tril_indices(size)
        x.tofile(folder / "x")
        np.ascontiguousarray(np.linalg.cholesky(cov)[:, rows, columns]).tofile(folder / "L")
        stats.qmc.Sobol(size - 1, rng=0).random(effort).tofile(folder / "w")
        (folder / "run.R").write_text(script)
        done = subprocess.run(["Rscript", "run.R"], cwd=folder, capture_output=True, text=True)
    if done.returncode:
        raise ImportError(done.stderr)
    seconds, *logs = map(float, done.stdout.split())
    return seconds, np.array(logs)


def botorchs(x, cov):
    """It is a fixed approximation, with no effort to raise."""
    import torch
    from botorch.utils.probability import MVNXPB

    torch.set_num_threads(1)
    bounds = torch.tensor(np.stack([np.full(x.shape, -np.inf), x], axis=-1))
    return MVNXPB(torch.tensor(cov), bounds).solve().numpy()


def peer_runs(x, cov, error_of):
    """Each peer's name, seconds for one box, and error."""

    def down_to_a_thousandth(name, run, effort):
        for _ in range(9):
            seconds, logs = run(x[:JUDGED], cov[:JUDGED], effort := 2 * effort)
            if error_of(logs) <= 1e-3:
                break
        return name, seconds / JUDGED, error_of(logs)

    yield down_to_a_thousandth("SciPy", lambda *box: timed(partial(scipys, *box)), 50)
    seconds, logs = timed(partial(scipys, x[:JUDGED], cov[:JUDGED]))
    yield "SciPy's defaults", seconds / JUDGED, error_of(logs)
    try:
        if shutil.which("Rscript"):
            yield down_to_a_thousandth("`lpmvnorm`", in_r, 32)
    except ImportError:
        print("This R has no mvtnorm with lpmvnorm.")
    try:
        yield (
            "`MVNXPB`",
            medians([partial(botorchs, x, cov)], 2)[0] / len(x),
            error_of(botorchs(x, cov)),
        )
    except ImportError:
        print("BoTorch is not installed.")


def stacks(options):
    """10,000 random boxes. Errors are relative, as root mean squares; ours is no larger."""
    row("points", "peer", "its error", "µs a box", "our error", "our µs", "ratio", header=True)
    warnings.simplefilter("ignore")
    for size in SIZES:
        x, cov = random_stack(size, COUNT)
        truth = ours(x[:JUDGED], cov[:JUDGED], 3e5 / size**0.5)

        def error_of(logs, truth=truth):
            return float(np.sqrt(np.mean(np.expm1(logs[:JUDGED] - truth) ** 2)))

        for name, seconds, error in peer_runs(x, cov, error_of):
            effort = 100
            while error_of(ours(x[:JUDGED], cov[:JUDGED], effort)) > error:
                effort *= 1.3
            taken, logs = timed(partial(ours, x, cov, effort))
            row(
                size,
                name,
                f"{error:.0e}",
                seconds * 1e6,
                f"{error_of(logs):.0e}",
                taken / COUNT * 1e6,
                seconds * COUNT / taken,
            )


def stack_growth(options):
    """Boxes of 6 points. The memory is the peak beyond the inputs and the result."""
    row("boxes", "µs a box", "MB", header=True)
    for count in (10**4, 10**5, 10**6):
        x, cov = random_stack(6, count)
        seconds = medians([partial(ours, x, cov, 100)], 1)[0]
        tracemalloc.start()
        ours(x, cov, 100)
        row(
            f"{count:,}",
            seconds / count * 1e6,
            (tracemalloc.get_traced_memory()[1] - 8 * count) / 1e6,
        )
        tracemalloc.stop()


def gradients(options):
    """µs a box: with derivatives at defaults, and the value alone at defaults and on 512 points."""
    row("points", "gradient", "value", "ratio", "value on 512 points", "ratio", header=True)
    warnings.simplefilter("ignore")
    for size in SIZES:
        x, cov = random_stack(size, 2000)
        value = partial(gx.multivariate_normal_logcdf, x, None, cov, rng=0, workers=1)
        calls = (
            partial(gx.multivariate_normal_logcdf_grad, x, None, cov, workers=1),
            value,
            partial(value, maxpts=512, abseps=1, releps=1e-4),
        )
        both, plain, fixed = medians(calls, 2) / 2000 * 1e6
        row(size, both, plain, both / plain, fixed, both / fixed)


def single(options):
    """One call for each of 100 random boxes, at SciPy's default tolerance: mean µs."""
    row("points", "gaussex", "SciPy", "ratio", header=True)
    for size in (3, 4, 5, 6):
        boxes = list(zip(*random_stack(size, 100)))
        calls = [
            lambda cdf=cdf, boxes=boxes: [cdf(x, cov=cov) for x, cov in boxes]
            for cdf in (gx.multivariate_normal_cdf, stats.multivariate_normal.cdf)
        ]
        mine, theirs = medians(calls, 3) * 1e4
        row(size, mine, theirs, theirs / mine)


PARTS = [stacks, stack_growth, gradients, single]
