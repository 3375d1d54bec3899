"""Everyday jobs drawn at random, at default arguments: how many converge, and how soon."""

import json
import signal
import subprocess
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np
from measure import geometric_mean, row, start
from release import ROOT, released_python, without_checkout
from scipy import ndimage, special
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist
from sklearn.gaussian_process import kernels as sk

import gaussex as gx

k = gx.kernels
PATIENCE = 30  # seconds, after which a job is stopped


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def one_of(rng, **weights):
    chances = np.array(list(weights.values()), float)
    return str(rng.choice(list(weights), p=chances / chances.sum()))


def squared_exponential(length, s, t):
    return np.exp(cdist(s, t, "sqeuclidean") / (-2 * length**2))


def matern(length, s, t):
    x = cdist(s, t) * (3**0.5 / length)
    return (1 + x) * np.exp(-x)


def warped(kernel, side):
    """The kernel of a space that is three times as dense in some places as in others."""

    def warp(points):
        return points + side / (4 * np.pi) * np.sin(2 * np.pi * points / side)

    return lambda s, t: kernel(warp(s), warp(t))


def kriged(kernel, sites, rng, noise=0.01):
    """The kernel and the mean of a field, given its values at some sites."""
    factor = np.linalg.cholesky(kernel(sites, sites) + noise * np.eye(len(sites)))
    white = rng.standard_normal(len(sites))

    def explained(points):
        return solve_triangular(factor, kernel(sites, points), lower=True)

    return lambda s, t: kernel(s, t) - explained(s).T @ explained(t), lambda s: white @ explained(s)


def finite_domain(rng):
    """With about one point in each unit of volume. Returns its name, itself, and its points."""
    kind = one_of(rng, grid=4, mask=1.5, even=1.5, uneven=1.5, mesh=1)
    dimension = 2 if kind == "mesh" else int(rng.integers(1 + (kind == "mask"), 4))
    side = max(round(log_uniform(rng, 100, 1e5) ** (1 / dimension)), 5)
    size, shape = side**dimension, (side,) * dimension
    if kind in ("grid", "mask"):
        radii = np.linalg.norm(np.moveaxis(np.indices(shape), 0, -1) - side / 2, axis=-1)
        mask = radii < (side / 2 if kind == "mask" else np.inf)
        domain, points = gx.Grid(mask=mask), np.argwhere(mask).astype(float)
    elif kind == "mesh":
        height, turn = 1 - (2 * np.arange(size) + 1) / size, np.arange(size) * 2.39996
        ring = np.sqrt(1 - height**2)
        points = np.column_stack([ring * np.cos(turn), ring * np.sin(turn), height])
        points *= side / 3.5 * (1 + 0.1 * np.sin(7 * points[:, :1]))
        domain = gx.Points(points)
    else:
        shape = 1 + (kind == "uneven")
        domain = gx.Points(points := side * rng.beta(shape, shape, (size, dimension)))
    length = log_uniform(rng, 0.7, max(min(side / 4, 12), 1))
    return f"{len(points)} {kind} {dimension}-D", domain, points, length


def continuous_domain(rng):
    kind = one_of(rng, box=6, ball=1, sphere=1)
    dimension = 3 if kind == "sphere" else int(rng.choice([1, 2, 3], p=[0.4, 0.45, 0.15]))
    lengths = log_uniform(rng, 1, 25 if kind == "sphere" else [1000, 30, 8][dimension - 1])
    if kind == "sphere":
        domain, length = gx.Sphere(), 2 / lengths
    elif kind == "ball" and dimension > 1:
        domain, length = gx.Ball([0.5] * dimension, 0.5), 1 / lengths
    else:
        domain, length = gx.Box([0] * dimension, [1] * dimension), 1 / lengths
    points = rng.random((200, dimension))
    if kind == "sphere":
        points = (points - 0.5) / np.linalg.norm(points - 0.5, axis=1, keepdims=True)
    return f"{kind} {dimension}-D", domain, points, length


def field(rng, finite):
    name, domain, points, length = (finite_domain if finite else continuous_domain)(rng)
    may_be_rough = finite or points.shape[1] < 3
    kind = one_of(
        rng, smooth=4, matern=3, exponential=1.5 * may_be_rough, learned=1, nugget=finite,
        shared=0.5 * finite, callable=1, warped=1, kriged=1.5,
    )  # fmt: skip
    bare, mean = partial(rng.choice([squared_exponential, matern]), length), 0
    if kind == "kriged":
        sites = points[rng.choice(len(points), min(50, len(points) // 2), replace=False)]
        kernel, mean = kriged(bare, sites, rng)
    else:
        kernel = {
            "smooth": k.SquaredExponential(length),
            "matern": k.Matern(rng.choice([1.5, 2.5]), length),
            "exponential": k.Exponential(length),
            "learned": sk.ConstantKernel(1.0) * sk.Matern(length, nu=2.5),
            "nugget": 0.8 * sk.RBF(length) + sk.WhiteKernel(0.2),
            "shared": sk.ConstantKernel(share := rng.uniform(0.05, 0.5))
            + (1 - share) * sk.RBF(length),
            "callable": bare,
            "warped": warped(bare, np.ptp(points)),
        }[kind]
    build = partial(gx.GaussianField, kernel, domain, mean)
    statistic = "normal" if kind == "kriged" else one_of(rng, normal=7, t=1.5, F=0.5, chi2=1)
    return f"{statistic} {kind} {length:.2g} on {name}", _with_statistic(rng, build, statistic)


def _with_statistic(rng, build, statistic):
    df = int(rng.integers(12, 40))
    return {
        "normal": build,
        "t": lambda: gx.TField(build(), df),
        "F": lambda: gx.FField(build(), 2, df),
        "chi2": lambda: gx.ChiSquaredField(build(), df // 8),
    }[statistic]


def data(rng):
    subjects, size = round(log_uniform(rng, 8, 500)), log_uniform(rng, 100, 1e5)
    dimension = int(rng.choice([1, 1, 2, 3]))
    shape = (round(min(size, 1.5e7 / subjects) ** (1 / dimension)),) * dimension
    values = ndimage.gaussian_filter(
        rng.standard_normal((subjects, *shape), np.float32),
        log_uniform(rng, 0.3, 12 / dimension**1.5),
        axes=range(1, 1 + dimension),
    )
    groups = int(rng.choice([1, 2, 3], p=[0.5, 0.35, 0.15]))
    labels = np.arange(subjects) % groups
    effect = np.exp(-(np.linspace(-1, 1, shape[-1]) ** 2) / log_uniform(rng, 0.001, 0.3))
    values[labels == 0] += rng.uniform(0, 6 * groups) / subjects**0.5 * values.std() * effect
    name = f"{'F' if groups > 2 else 't'} of {subjects} subjects on {shape}"
    return name, partial(gx.LinearModel, values, labels.astype(str) if groups > 1 else None)


def matrix(rng):
    size = round(log_uniform(rng, 5, 2000))
    lags = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    loadings = rng.standard_normal((size, 3)) * rng.uniform(0, 1)
    cov = rng.uniform(0, 0.99) ** lags + loadings @ loadings.T
    sd = np.sqrt(cov.diagonal())
    return f"normal matrix of {size}", partial(gx.GaussianVector, cov / sd / sd[:, None])


def smooth_field(rng):
    """Return a squared-exponential field on a continuous domain, with any statistic."""
    name, domain, _, length = continuous_domain(rng)
    build = partial(gx.GaussianField, k.SquaredExponential(length), domain)
    statistic = one_of(rng, normal=1, t=1, F=1, chi2=1)
    return f"{statistic} smooth {length:.2g} on {name}", _with_statistic(rng, build, statistic)


def job(seed, level=None, only_smooth=False):
    """Return a job's name, its level, and the job, which builds its model as a user's would."""
    rng = np.random.default_rng(seed)
    kind = one_of(rng, finite=5, continuous=2.5, data=2, matrix=1)
    makers = {"data": data, "matrix": matrix}
    if only_smooth:
        kind = "continuous"
        makers = {kind: smooth_field}
    name, build = makers.get(kind, partial(field, finite=kind == "finite"))(rng)
    symmetric = name.split()[0] in ("normal", "t")
    side = {"alternative": "two-sided" if symmetric and rng.random() < 0.5 else "greater"}
    question = one_of(
        rng, threshold=4, exceedance=4, curve=1, band=symmetric and kind != "continuous",
        pvalues=4 * (kind == "data"), steps=2 * (kind == "data"),
    )  # fmt: skip
    if question in ("exceedance", "curve"):  # Users ask about levels that are seldom exceeded.
        w = log_uniform(rng, 1e-8, 0.3) if question == "exceedance" else 0.3
        if level is None:
            level = gx.threshold(build(), w, rtol=0.5, max_n=64, rng=0, workers=1, **side).value
    else:
        level = 0.0
    far = special.ndtri(1e-6) / special.ndtri(1e-3)
    ask = {
        "threshold": partial(gx.threshold, alpha=rng.choice([0.05, 0.01]), **side),
        "exceedance": partial(gx.exceedance, level=level, **side),
        "curve": partial(gx.tail_curve, levels=np.linspace(level, far * level, 30), **side),
        "band": lambda model, **options: gx.simultaneous_band(model, **options).estimate,
        "pvalues": partial(gx.adjusted_pvalues, **side),
        "steps": partial(gx.adjusted_pvalues, step_down=True, **side),
    }[question]
    return f"{question}: {name}", level, lambda **options: ask(build(), **options)


def _stop(*_):
    raise TimeoutError


class Outcome(NamedTuple):
    """What became of one job."""

    seed: int
    name: str
    level: float | None
    seconds: float = float(PATIENCE)
    converged: bool = False
    plan: str = ""  # its route, method and source; or its error
    interval: tuple[float, float] = (-np.inf, np.inf)  # at 99.9%, of its last value


def attempt(seed, level=None, only_smooth=False):
    """Run one job, at a level that is given or else found first."""
    warnings.simplefilter("ignore")
    signal.signal(signal.SIGALRM, _stop)
    name = "while its level was being chosen"
    try:
        signal.alarm(PATIENCE)
        name, level, call = job(seed, level, only_smooth)
        signal.alarm(PATIENCE)
        begun = time.process_time()
        answer = call(rng=seed, workers=1)
        seconds = time.process_time() - begun
    except (TimeoutError, MemoryError, ValueError) as error:
        return Outcome(seed, name, level, plan=f"{type(error).__name__} {error}"[:80])
    finally:
        signal.alarm(0)
    report = answer.diagnostics
    plan = f"{report.route}, {report.method}, {report.source}"
    interval = tuple(float(np.ravel(end)[-1]) for end in answer.confidence_interval(0.999))
    return Outcome(seed, name, level, seconds, bool(answer.converged), plan, interval)


def warm_up():
    """Compile or load the loops, which a job is not charged for."""
    points = gx.Points(np.random.default_rng(0).random((3000, 2)))
    fields = [gx.GaussianField(k.Matern(1.5, 0.02), d) for d in (points, gx.Grid(3000, 0.01))]
    fit = gx.LinearModel(np.random.default_rng(0).standard_normal((10, 2000)))
    for model in (*fields, *(gx.TField(f, 10) for f in fields), fit, np.eye(5), np.eye(50)):
        for alpha in (0.05, 0.9):
            gx.threshold(model, alpha, rtol=0.2, workers=1)
    disc = gx.GaussianField(k.SquaredExponential(1), gx.Ball([0, 0], 0.5))
    for model in (disc, gx.TField(disc, 10), gx.ChiSquaredField(disc, 2), fit, np.eye(1200)):
        for rtol in (0.2, 0.02):
            gx.tail_curve(model, np.linspace(3, 9, 12), rtol=rtol, workers=1)
    gx.adjusted_pvalues(fit, alternative="greater", step_down=True, rtol=0.2, workers=1)


def _outcomes(seeds, levels, processes, only_smooth):
    warm_up()
    with ProcessPoolExecutor(processes) as pool:
        return list(pool.map(partial(attempt, only_smooth=only_smooth), seeds, levels))


def _released_outcomes(options, only_smooth):
    """Return the release's outcomes. They take long, so they are kept under build/."""
    path = (
        ROOT
        / "build"
        / f"{'smooth' if only_smooth else 'sweep'}-{options.first}-{options.jobs}.json"
    )
    if not path.exists():
        command = [released_python(options.release), __file__, "one"]
        command += map(str, (options.first, options.jobs, options.processes, int(only_smooth)))
        text = subprocess.check_output(command, env=without_checkout(), text=True)
        path.parent.mkdir(exist_ok=True)
        path.write_text(text.splitlines()[-1])
    return [Outcome(*fields) for fields in json.loads(path.read_text())]


def _summary(version, outcomes):
    seconds = np.array([outcome.seconds for outcome in outcomes])
    converged = np.mean([outcome.converged for outcome in outcomes])
    quick = (seconds < 1).mean()
    quantiles = np.quantile(seconds, [0.5, 0.9])
    row(version, f"{converged:.1%}", f"{quick:.1%}", (seconds > 10).sum(), *quantiles)


def _agree(old, new):
    return old.interval[0] <= new.interval[1] and new.interval[0] <= old.interval[1]


def _list(title, pairs):
    print()
    row("seed", title, "release, s", "now, s", "converged", "route, method, source", header=True)
    for old, new in pairs:
        row(new.seed, new.name, old.seconds, new.seconds, new.converged, new.plan)


def _compare(options, only_smooth):
    released = _released_outcomes(options, only_smooth)
    seeds = [outcome.seed for outcome in released]
    levels = [outcome.level for outcome in released]
    current = _outcomes(seeds, levels, options.processes, only_smooth)
    row("version", "converged", "under 1 s", "over 10 s", "median, s", "90%", header=True)
    _summary("release", released)
    _summary("now", current)
    pairs = list(zip(released, current))
    gains = [old.seconds / new.seconds for old, new in pairs if old.seconds > 1]
    gain = geometric_mean(gains)
    print(f"\nThe {len(gains)} jobs that took the release over 1 s are {gain:.3g} times faster.")
    overall = geometric_mean([old.seconds / new.seconds for old, new in pairs])
    print(f"All the jobs are {overall:.3g} times faster. Both are geometric means.")
    slowest = sorted(pairs, key=lambda pair: (pair[1].converged, -pair[1].seconds))
    _list("the slowest jobs", slowest[: options.shown])
    answered = [(old, new) for old, new in pairs if old.converged]
    slower = [(old, new) for old, new in answered if new.seconds > 2 * old.seconds]
    _list("over twice as slow", slower)
    _list("intervals that do not meet", [pair for pair in answered if not _agree(*pair)])


def sweep(options):
    """Processor time of each job on one thread, with the making of its model."""
    _compare(options, only_smooth=False)


def smooth(options):
    """The same for squared-exponential fields on continuous domains, with each statistic."""
    _compare(options, only_smooth=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["one"]:
        first, jobs, processes, only_smooth = map(int, sys.argv[2:])
        seeds = range(first, first + jobs)
        print(json.dumps(_outcomes(seeds, [None] * jobs, processes, only_smooth)))
    else:
        start(__doc__, [sweep, smooth], jobs=200, first=0, shown=15, processes=2, release="")
