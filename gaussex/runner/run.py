"""One call's options and resources, and the rounds in which its sample grows until it is enough."""

import copy
import math
from collections.abc import Iterator, Sequence
from concurrent import futures
from typing import Any, Protocol, Self

import numpy as np

from gaussex.arrays import as_count, as_number, round_up
from gaussex.core.lanes import WIDTH
from gaussex.core.threads import single_blas
from gaussex.machine import usable_cores
from gaussex.runner.budget import MINUTE, Budget
from gaussex.runner.progress import Progress
from gaussex.runner.remote import Dask, Processes
from gaussex.runner.tally import Patch, Tally, Weigher, block_size, merge, power_of_two
from gaussex.runner.threads import Task, Threads

_FEWEST_DRAWS = 8 * WIDTH  # fewer cannot show their own error
_ENDLESS = 2e6 * MINUTE  # years of one thread: a fixed n that needs more is a slip
_ASIDE_SHARE = 0.25  # of the work left, for one preparatory run


class Job(Protocol):
    @property
    def estimator(self) -> Weigher: ...

    def shortfall(self, tally: Tally) -> float:
        """The random error over what is allowed: the job is done at 1 or less."""


def as_key(rng: Any) -> int:
    """The one number from which all of a call's randomness follows."""
    if isinstance(rng, np.random.RandomState):
        return int(rng.randint(2**62, dtype=np.int64))
    try:
        return int(np.random.default_rng(rng).integers(2**62))
    except (TypeError, ValueError) as error:
        raise type(error)(f"rng must be a seed of 0 or more, or a Generator; got {rng!r}") from None


def as_pool(workers: Any) -> Threads:
    if workers is None or (isinstance(workers, int) and workers == -1):
        return Threads(usable_cores())
    if isinstance(workers, futures.Executor):
        kind = Threads if isinstance(workers, futures.ThreadPoolExecutor) else Processes
        return kind(getattr(workers, "_max_workers", None) or usable_cores(), workers)
    if hasattr(workers, "scatter") and hasattr(workers, "nthreads"):
        return Dask(max(sum(workers.nthreads().values()), 2), workers)
    try:
        return Threads(min(as_count(workers, "workers"), 256))
    except TypeError:
        raise TypeError(
            "workers must be a number of threads, a concurrent.futures.Executor or a Dask Client, "
            f"not {type(workers).__name__}"
        ) from None


class Run:
    """Checked options. Enter it to hold BLAS to one thread, and to release the workers after."""

    def __init__(
        self, rtol: Any, confidence: Any, n: Any, max_n: Any, rng: Any, workers: Any, progress: Any
    ) -> None:
        self.rtol = as_number(rtol, "rtol", 0, 1)
        self.confidence = as_number(confidence, "confidence", 0, 1)
        self.n = None if n is None else as_count(n, "n", 2)
        self.max_n = None if max_n is None else as_count(max_n, "max_n", 2)
        if self.n and self.max_n and self.n > self.max_n:
            raise ValueError(f"n={self.n} exceeds max_n={self.max_n}")
        self.key, self.pool, self.progress = as_key(rng), as_pool(workers), Progress(progress)
        self.local = self.pool if self.pool.owned else Threads(usable_cores())
        self.budget = Budget()

    def __enter__(self) -> Self:
        single_blas.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        try:
            for resource in (self.pool, self.local, self.progress):
                resource.close()
        finally:
            single_blas.__exit__()

    def but(self, **changes: Any) -> Self:
        """A run with other options that shares these workers."""
        other = copy.copy(self)
        vars(other).update(changes)
        return other

    def aside(self, rtol: float, key: int = 0) -> Self:
        """A short preparatory run on this machine."""
        return self.share(_ASIDE_SHARE).but(rtol=rtol, key=self.key + key, n=None, pool=self.local)

    def share(self, fraction: float) -> Self:
        """A run that may do only a fraction of the work that is left."""
        return self.but(budget=self.budget.share(fraction))

    def split(self, count: int) -> Iterator[Self]:
        """Runs for so many jobs in turn. Each may use what the earlier ones have left over."""
        return (self.share(1 / (count - k)) for k in range(count))

    @property
    def precision(self) -> float:
        """The relative error beside which approximations must be small."""
        return self.rtol if self.n is None else min(self.rtol, self.n**-0.5)

    def most(self, cost: float) -> int:
        """The cap on the draws of a job, each of which has this cost."""
        if self.n and self.n * cost > _ENDLESS:
            raise ValueError(f"n={self.n:.3g} replications would take years. Lower n, or use rtol.")
        if not (self.n or self.max_n) and _FEWEST_DRAWS * cost > MINUTE:
            raise ValueError(
                f"model takes about {cost / 1e9:.2g} s for one replication, too long for an answer "
                "within a minute. Use fewer points or df, or pass max_n to run it all the same."
            )
        return self.n or self.max_n or max(int(self.budget.left / cost), _FEWEST_DRAWS)

    def until(self, jobs: Sequence[Job], patience: float = math.inf) -> tuple[list[Tally], bool]:
        """Grow a shared sample until each job is done or capped, or else the patience runs out.

        Returns the tallies, and whether it did run out.
        """
        weighers = [job.estimator for job in jobs]
        most = self.most(max(weigher.cost for weigher in weighers))
        units, length = first_round(weighers)
        if not (self.n or self.max_n):
            affordable = self.budget.left / sum(weigher.cost for weigher in weighers)
            most = max(int(affordable), _FEWEST_DRAWS)
        if self.n or most < units * length:
            return self.fixed(weighers, most), False
        active = list(range(len(jobs)))
        tallies = self._measure(weighers, active, Patch(self.key, 0, units, 0, length), 0)
        while True:
            shortfalls = {k: min(jobs[k].shortfall(tallies[k]), 1e30) for k in active}
            needs = {k: short ** weighers[k].power for k, short in shortfalls.items() if short > 1}
            n, active = units * length, list(needs)
            if active and not self.max_n:
                most = n + int(self.budget.left / sum(weighers[k].cost for k in active))
            work = sum(min(n * needs[k], most) * weighers[k].cost for k in active)
            if not active or work > patience:
                return tallies, bool(active)
            # Sobol points may do better than expected, so approach the target from below.
            least = min(needs.values())
            growth = min(least**0.85, 64, most / n)
            doublings = min(
                round(math.log2(growth)), int(math.log2(most / n)), 30 - length.bit_length()
            )
            if doublings > 0:
                patch = Patch(self.key, 0, units, length, length << doublings)
            else:
                wanted = math.ceil(units * min(max(1.1 * least, 1.2), 2))
                patch = Patch(self.key, units, min(wanted, most // length) - units, 0, length)
                if patch.units <= 0:
                    return tallies, False
            left = min(n * max(needs.values()), most) - n - patch.n
            more = self._measure(weighers, active, patch, left)
            merge([tallies[k] for k in active], more, patch.unit)
            units, length = patch.unit + patch.units, patch.stop

    def fixed(self, weighers: Sequence[Weigher], n: int) -> list[Tally]:
        """Exactly n draws, in enough units to show their error."""
        units, _ = first_round(weighers)
        each = (
            min(power_of_two(n / units), 2**30) if n >= 32 * WIDTH else max(n // min(units, 32), 1)
        )
        patch = Patch(self.key, 0, -(-n // each), 0, round_up(each, WIDTH), (each, n))
        return self._measure(weighers, list(range(len(weighers))), patch, 0)

    def _measure(
        self, weighers: Sequence[Weigher], active: list[int], patch: Patch, left: float
    ) -> list[Tally]:
        # Tasks depend on the work alone, never on the workers, so sums always merge alike.
        cost, size = sum(weighers[k].cost for k in active), block_size(weighers)
        if patch.n * cost > 8e6:
            size = min(size, power_of_two(max(patch.n / 4, 256)))
        task_size = max(power_of_two(min(patch.n / 32, 1.5e8 / cost)), size)
        tasks = (Task(piece, active, size) for piece in patch.split(task_size))
        tallies: list[Tally] = []
        left = max(left, 0) + (patch.n if patch.quota is None else patch.quota[1])
        for task, parts in self.pool.results(weighers, tasks, patch.n * cost):
            done = parts[0].n
            tallies = merge(tallies, parts, task.patch.unit - patch.unit)
            left -= done
            self.progress.advance(done, left)
        self.budget.charge(patch.n * cost)
        return tallies


def first_round(weighers: Sequence[Weigher]) -> tuple[int, int]:
    """Units, and draws in each: never so few that a lucky first look could stop the run."""
    cost = sum(weigher.cost for weigher in weighers)
    if cost * 32 * WIDTH > 3e8 * len(weighers):
        return 16, WIDTH
    if any(weigher.quasi for weigher in weighers):
        return 32, power_of_two(2e5 / (32 * cost))
    return int(min(max(2e7 / (WIDTH * cost), 32), 256)), WIDTH
