"""How often `ModelWarning` fires where it should and where it should not, and what it costs."""

import warnings
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import numpy as np
from error_rates import NOISES, noise
from families import log_uniform
from measure import medians, row, start
from scipy import signal, stats

import gaussex as gx

SETS = 300  # for each setting of a fault
SURELY_OVER = 0.1 + 1.65 * np.sqrt(0.09 / SETS)  # a rejection rate that shows one above 10%


def warned(*arguments, **keywords):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = gx.LinearModel(*arguments, **keywords)
    return fit, " ".join(str(each.message) for each in caught)


def sound(seed):
    """Whether each warning fires on a random design whose data meet the assumptions."""
    rng = np.random.default_rng(seed)
    n, size = int(log_uniform(rng, 6, 200)), int(log_uniform(rng, 2, 1000))
    design = [
        (),
        (np.arange(n) < rng.integers(2, n - 1),),
        (np.array(list("abc"))[np.sort(np.r_[0, 1, 2, rng.integers(3, size=n - 3)])],),
        (np.column_stack([rng.exponential(size=n), np.ones(n)]), [1, 0]),
    ][rng.integers(4)]
    data = (
        rng.standard_normal((n, size)) if seed % 4 == 3 else noise(rng, NOISES[seed % 4], n, size)
    )
    text = warned(data, *design)[1]
    return "neighbours" in text, "unequal" in text


def faulty(fault, seed):
    """For one random setting: the rate at which a 5% test rejects, and at which there is a warning.

    The test's threshold is the 95% point of the largest |t| on sound data of the same kind.
    """
    rng = np.random.default_rng(seed)
    sizes, kind = log_uniform(rng, 6, 60, 2).astype(int), NOISES[rng.integers(3)]
    groups, size = np.repeat([False, True], sizes), int(log_uniform(rng, 30, 300))
    sds, r = np.where(groups, log_uniform(rng, 0.25, 4), 1)[:, None], rng.uniform(0, 0.9)

    def largest(data):
        return np.abs(stats.ttest_ind(data[groups], data[~groups]).statistic).max()

    clean = [noise(rng, kind, len(groups), size) for _ in range(3 * SETS)]
    critical, outcomes = np.quantile([largest(data) for data in clean], 0.95), []
    for data in clean[:SETS]:
        data = data * sds if fault == "unequal" else signal.lfilter([1], [1, -r], data, axis=0)
        outcomes.append((largest(data) > critical, fault in warned(data, groups)[1]))
    return np.mean(outcomes, axis=0)


def alarms(options):
    """On sound data; and over the settings in which a 5% test rejects more than 10%."""
    row("warning", "on sound data", "settings", "on their data", header=True)
    with ProcessPoolExecutor(2) as pool:
        false = np.mean(list(pool.map(sound, range(options.sets), chunksize=100)), axis=0)
        for fault, rate in zip(("neighbours", "unequal"), false):
            table = np.array(list(pool.map(faulty, [fault] * 60, range(60))))
            harmful = table[table[:, 0] > SURELY_OVER, 1]
            row(fault, f"{rate:.2%}", len(harmful), f"{harmful.mean():.1%}")


def cost(options):
    """The time to build a two-sample fit, with the checks and without."""
    row("rows", "points", "ms", "added by the checks", header=True)
    for n, size in ((12, 100), (28, 1000), (200, 500), (30, 45_000)):
        data, groups = np.random.default_rng(0).standard_normal((n, size)), np.arange(n) < n // 3

        def build(data=data, groups=groups):
            return [gx.LinearModel(data, groups) for _ in range(5)]

        def unchecked(build=build):
            with mock.patch("gaussex.models.linear.check_assumptions", lambda *_: None):
                build()

        checked, bare = medians([build, unchecked], 60)
        row(n, size, 200 * checked, f"{checked / bare - 1:.0%}")


if __name__ == "__main__":
    start(__doc__, [alarms, cost], sets=10_000)
