"""Large fields: the gain over crude sampling, and how time and memory grow with the points."""

import subprocess
import sys
from functools import partial

import cases
import numpy as np
from measure import over_seeds, row, start, timed
from release import peak_megabytes
from scipy import special

import gaussex as gx


def cube(options):
    """CUBE, 216,000 points, at level 4.9, by patches and by crude sampling on whole draws."""
    case = cases.known("CUBE", 4.9)
    gx.exceedance(cases.model("CUBE"), case.level, n=32)
    seconds, error = over_seeds(
        lambda seed: gx.exceedance(cases.model("CUBE"), case.level, rtol=0.02, rng=seed, workers=1),
        options.seeds,
    )
    crude = partial(gx.exceedance, cases.model("CUBE"), case.level, method="crude", workers=1)
    crude(n=32)
    each = timed(partial(crude, n=2048))[0] / 2048
    variance = np.expm1(-case.log_w)  # of one indicator, relative
    row("seconds", "true error", "crude, seconds for that error", "ratio", header=True)
    row(seconds, f"{error:.2%}", each * variance / error**2, each * variance / error**2 / seconds)
    print(f"\nFields per second: gaussex {1 / each:.0f}", end="")
    try:
        import gstools
    except ImportError:
        print("; GSTools is not installed.")
        return
    gstools.config.NUM_THREADS = 1
    scale = 3 / np.sqrt(4 * np.log(2)) * np.sqrt(np.pi / 2)
    field = gstools.SRF(gstools.Gaussian(dim=3, len_scale=scale))
    taken, _ = timed(lambda: field.structured([np.arange(60.0)] * 3, seed=1))
    print(f", GSTools (its default generator) {1 / taken:.2f}.")


def builder(kind, size):
    """A function that makes the model. A factor's entries are the user's input, made beforehand."""
    if kind == "smooth factor":  # 50 bumps on a line: more rows sample the same curve more finely
        a = np.exp(-(np.subtract.outer(np.linspace(0, 49, size), np.arange(50)) ** 2))
    else:
        a = np.random.default_rng(0).standard_normal((size, 50))
    a /= np.linalg.norm(a, axis=1, keepdims=True)
    return partial(gx.GaussianVector.from_factor, a)


def one_size(kind, size):
    """In a process of its own, so that the peak memory is this call's."""
    level = 4.24 if kind == "smooth factor" else -special.ndtri(0.0012 / size)
    gx.exceedance(builder(kind, min(size, 30_000))(), level, workers=1)  # loads the loops
    build = builder(kind, size)
    runs = [
        timed(lambda s=seed: gx.exceedance(build(), level, rng=s, workers=1))
        for seed in range(3 if size < 10**6 else 1)
    ]
    seconds, p = np.mean([seconds for seconds, _ in runs]), runs[0][1]
    print(p.value, seconds, peak_megabytes())


def growth(options):
    """Whole calls at the default tolerance: factors of rank 50."""
    row(
        "model",
        "points",
        "w",
        "seconds",
        "× last",
        "peak MB",
        "× last",
        header=True,
    )
    for kind in ("smooth factor", "random factor"):
        last = None
        for size in (10**4, 10**5, 10**6):
            output = subprocess.check_output([sys.executable, __file__, "one", kind, str(size)])
            w, seconds, memory = map(float, output.split())
            slower, larger = (seconds / last[0], memory / last[1]) if last else ("", "")
            row(kind, f"{size:,}", f"{w:.4f}", seconds, slower, memory, larger)
            last = seconds, memory


if __name__ == "__main__":
    if sys.argv[1:2] == ["one"]:
        one_size(sys.argv[2], int(sys.argv[3]))
    else:
        start(__doc__, [cube, growth], seeds=24)
