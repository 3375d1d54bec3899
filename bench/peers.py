"""gaussex beside SciPy, R's mvtnorm and OpenTURNS, at equal error."""

import argparse
import importlib.util
import os
import shutil
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import cases
import numpy as np
from baseline import BLOCK, Baseline
from measure import medians, our_run, over_seeds, row, start, timed, tolerance_for
from scipy import special, stats
from truth import equal

import gaussex as gx

HOME = [("E4", 2.5), ("E10", 2.5), ("E30", 2.5)]
TAIL = [(name, b) for name in ("E100", "AR200", "SE225", "EXP625", "E1000") for b in (3, 5, 8)]
WORK = {"abseps": 0, "releps": 0, "allow_singular": True}  # so that maxpts alone sets the effort


def one_minus_cdf(cov, mean, level, effort, seed):
    upper = level - mean + np.zeros(len(cov))
    return 1 - stats.multivariate_normal.cdf(upper, cov=cov, maxpts=100 * effort, rng=seed, **WORK)


def first_exceedances(cov, mean, level, effort, seed):
    """Σ_i P(X_i > b, no earlier point exceeds), with X_i negated."""
    upper, rng = level - mean + np.zeros(len(cov)), np.random.default_rng(seed)
    total = special.ndtr(-upper[0] / np.sqrt(cov[0, 0]))
    for size in range(2, len(cov) + 1):
        signs = np.r_[np.ones(size - 1), -1]
        part = cov[:size, :size] * np.outer(signs, signs)
        total += stats.multivariate_normal.cdf(
            signs * upper[:size], cov=part, maxpts=100 * effort, rng=rng, **WORK
        )
    return total


def subset_sampling(cov, mean, level, effort, seed):
    import openturns as ot

    ot.RandomGenerator.SetSeed(seed)
    ot.Log.Show(ot.Log.NONE)
    factor = Baseline(cov, mean, level).factor
    highest = ot.PythonFunction(
        len(factor), 1, func_sample=lambda z: (np.asarray(z) @ factor + mean).max(axis=1)[:, None]
    )
    output = ot.CompositeRandomVector(highest, ot.RandomVector(ot.Normal(len(factor))))
    algorithm = ot.SubsetSampling(ot.ThresholdEvent(output, ot.Greater(), level))
    algorithm.setBlockSize(500)
    algorithm.setMaximumOuterSampling(effort)
    algorithm.run()
    return algorithm.getResult().getProbabilityEstimate()


def in_r(cov, expression, seeds, cap):
    """Seconds and value of an expression in S, for each seed; None if it fails or is too slow."""
    with tempfile.TemporaryDirectory() as folder:
        cov.tofile(path := Path(folder, "cov"))
        script = (
            f"library(mvtnorm); S <- matrix(readBin('{path}', 'double', {cov.size}), {len(cov)}); "
            f"for (s in 1:{seeds}) {{ set.seed(s); t <- Sys.time(); v <- {expression}; "
            "cat(as.numeric(Sys.time() - t, units='secs'), sprintf('%.17g', v), '\\n') }"
        )
        Path(folder, "run.R").write_text(script.replace("; ", "\n"))
        env = os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
        try:
            output = subprocess.check_output(
                ["Rscript", "run.R"], cwd=folder, timeout=cap, env=env, text=True
            )
        except (subprocess.TimeoutExpired, subprocess.CalledProcessError):
            return None
    return np.array([line.split() for line in output.splitlines()], float).T


def has_r():
    return shutil.which("Rscript") and in_r(np.eye(1), "1", 1, 60) is not None


def mvtnorm_run(cov, mean, case, options):
    upper = ",\n".join(map(repr, (case.level - mean + np.zeros(len(cov))).tolist()))
    points = int(1e7 * options.seconds / len(cov) / (1 + len(cov) / 200) / 2)
    call = f"1 - pmvnorm(upper=c({upper}), sigma=S, algorithm=GenzBretz(maxpts={points}, abseps=0))"
    result = in_r(cov, call, options.seeds, options.cap * options.seeds)
    return result is not None and (
        result[0].mean(),
        np.sqrt(np.mean((result[1] / np.exp(case.log_w) - 1) ** 2)),
    )


def python_run(peer, cov, mean, case, options):
    """Raise the peer's effort until a call takes about as long as ours."""
    call, effort = partial(peer, cov, mean, case.level), 1
    if peer is first_exceedances and len(cov) > 60:  # its cost grows at least as M², so look ahead
        part = partial(peer, cov[:60, :60], 0, case.level, 1, 0)
        if timed(part)[0] * (len(cov) / 60) ** 2 > options.cap:
            return False
    for _ in range(8):
        taken, _ = timed(partial(call, effort, 0))
        if taken > options.seconds / 2:
            break
        effort = int(effort * min(options.seconds / taken, 20))
    return taken < options.cap and over_seeds(
        partial(call, effort), options.seeds, np.exp(case.log_w)
    )


def few(options):
    """Few points. Seconds and true error; in brackets, the peer's time × error² over ours."""
    compare(HOME, argparse.Namespace(**vars(options) | {"seeds": 3 * options.seeds}))


def many(options):
    """The same for many points."""
    compare(TAIL, options)


def compare(problems, options):
    peers = {
        "SciPy, `1 - cdf`": partial(python_run, one_minus_cdf),
        "SciPy, summed": partial(python_run, first_exceedances),
    }
    if has_r():
        peers["mvtnorm"] = mvtnorm_run
    if importlib.util.find_spec("openturns"):
        peers["OpenTURNS"] = partial(python_run, subset_sampling)
    row("case", "gaussex", *peers, header=True)
    for name, level in problems:
        case, (cov, mean) = cases.known(name, level), cases.MATRICES[name]()
        seconds, error, _ = our_run(cov, mean, case, options.seconds, 2 * options.seeds)
        results = (run(cov, mean, case, options) for run in peers.values())
        cells = (
            f"{r[0]:.2g} s, {r[1]:.0e} ({r[0] * r[1] ** 2 / seconds / error**2:.2g}×)"
            if r
            else "over the cap"
            for r in results
        )
        row(case, f"{seconds:.2g} s, {error:.0e}", *cells)


def thresholds(options):
    """The 5% threshold at correlation 0.5: cost beside one exceedance; peers' work over ours."""
    row(
        "points",
        "÷ exceedance, rtol 0.01",
        "the same, long run",
        "`qmvnorm`",
        "plain simulation",
        header=True,
    )
    for size in (10, 100, 1000):
        cov, truth = cases.equicorrelated(size, 0.5), equal(size, 0.5).threshold(0.05)
        rtol = tolerance_for(
            lambda rtol, cov=cov: gx.threshold(cov, 0.05, rtol=rtol, rng=0, workers=1),
            2 * options.seconds,
        )
        costs = []
        for each in (0.01, rtol):
            calls = partial(gx.threshold, cov, 0.05), partial(gx.exceedance, cov, truth)
            costs.append(
                np.divide(*medians([partial(call, rtol=each, workers=1) for call in calls], 7))
            )
        seconds, error = over_seeds(
            lambda s, cov=cov, rtol=rtol: gx.threshold(cov, 0.05, rtol=rtol, rng=s, workers=1),
            2 * options.seeds,
            truth,
        )
        draws = Baseline(cov, 0, 1).draws

        def simulate(seed, draws=draws, size=size):
            rng = np.random.default_rng(seed)
            return np.quantile(
                [draws(rng).max(axis=1) for _ in range(10**7 // size // BLOCK)], 0.95
            )

        plain = over_seeds(simulate, 2 * options.seeds, truth)
        r = in_r(cov, "qmvnorm(0.95, sigma=S)$quantile", 3, 20 * options.cap) if has_r() else None
        theirs = (
            "not run, or over the cap"
            if r is None
            else r[0].mean() * np.mean((r[1] / truth - 1) ** 2) / seconds / error**2
        )
        row(size, *costs, theirs, plain[0] * plain[1] ** 2 / seconds / error**2)


def pvalues(options):
    """Two-sided p-values for 200,000 statistics, beside the costliest single exceedance."""
    row("model", "p-values, s", "one exceedance, s", "ratio", header=True)
    statistics = np.r_[np.random.default_rng(0).standard_normal(199_900), np.linspace(4, 12, 100)]
    grid = gx.GaussianField(gx.kernels.SquaredExponential.from_fwhm(4), gx.Grid((100, 100)))
    for name, model in {
        "AR200": cases.model("AR200"),
        "AR1200": cases.model("AR1200"),
        "100×100 grid": grid,
    }.items():
        settings = {"alternative": "two-sided", "rng": 0, "workers": 1}
        levels = np.r_[np.arange(2, 5, 0.25), 6, 9]
        single = medians([partial(gx.exceedance, model, b, **settings) for b in levels], 1).max()
        (whole,) = medians([partial(gx.adjusted_pvalues, model, statistics, **settings)], 1)
        row(name, whole, single, whole / single)


def picture(options):
    """Error against time on AR200 at level 5."""
    from matplotlib.figure import Figure

    (cov, mean), truth = cases.MATRICES["AR200"](), np.exp(cases.known("AR200", 5).log_w)

    def baseline(blocks, seed):
        estimator, rng = Baseline(cov, mean, 5), np.random.default_rng(seed)
        return np.mean([estimator.block(rng) for _ in range(blocks)])

    lines = {
        "gaussex": (
            lambda rtol, seed: gx.exceedance(cov, 5, rtol=rtol, rng=seed, workers=1),
            (1e-2, 3e-3, 1e-3, 3e-4),
        ),
        "the paper's estimator in NumPy": (baseline, (1, 8, 64)),
        "SciPy, 1 - cdf": (partial(one_minus_cdf, cov, mean, 5), (1, 30, 300)),
    }
    ax = Figure((6, 3.6), layout="constrained").subplots()
    for label, (call, efforts) in lines.items():
        call(efforts[0], 0)
        ax.loglog(
            *zip(*(over_seeds(partial(call, e), 12, truth) for e in efforts)), "o-", label=label
        )
    ax.set(xlabel="seconds, one thread", ylabel="true relative error", title="AR200 at level 5")
    ax.legend()
    ax.figure.savefig(Path(__file__).parents[1] / "docs" / "images" / "error_time.png", dpi=110)


if __name__ == "__main__":
    start(__doc__, [few, many, thresholds, pvalues, picture], seconds=0.3, seeds=4, cap=2.5)
