"""Where patches are measured, in order: here, or on threads."""

import itertools
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent import futures
from typing import Any, NamedTuple, TypeVar

from gaussex.core.lanes import WIDTH
from gaussex.machine import memory
from gaussex.runner.tally import Patch, Tally, Weigher, measure

T = TypeVar("T")
_WORTH_THREADS = 3e6


class Task(NamedTuple):
    patch: Patch
    active: list[int]  # which of the estimators
    block_size: int


def perform(weighers: Sequence[Weigher], task: Task, halt: Any = None) -> list[Tally]:
    return measure([weighers[k] for k in task.active], task.patch, task.block_size, halt)


class Threads:
    """Our own threads, which start once a round is worth it, or those of a user's pool."""

    def __init__(self, count: int, executor: Any = None) -> None:
        self.count, self.executor, self.owned = count, executor, executor is None
        self.halt = threading.Event()

    def results(
        self, weighers: Sequence[Weigher], tasks: Iterable[Task], cost: float
    ) -> Iterator[tuple[Task, list[Tally]]]:
        if self.owned and (self.count == 1 or cost < _WORTH_THREADS):
            yield from ((task, perform(weighers, task)) for task in tasks)
            return
        tasks, flying = iter(tasks), deque[tuple[Task, Any]]()
        # Each task under way holds a block, and on a huge grid few of those fit.
        block = 8 * WIDTH * max(weigher.footprint for weigher in weighers)
        most = min(4 * self.count, max(int(memory() / 2 / block), 1))
        try:
            while True:
                for task in itertools.islice(tasks, most - len(flying)):
                    flying.append((task, self._submit(weighers, task)))
                if not flying:
                    return
                tallies = self._first(weighers, flying)
                yield flying.popleft()[0], tallies
        finally:
            for _, future in flying:
                future.cancel()

    def map(self, work: Callable[[int], T], items: Iterator[int], cost: float) -> Iterator[T]:
        """Any work, in order, on an endless supply of items."""
        if self.count == 1 or cost < _WORTH_THREADS:
            yield from map(work, items)
        while True:
            yield from self._started().map(work, list(itertools.islice(items, 2 * self.count)))

    def _started(self) -> Any:
        if self.executor is None:
            self.executor = futures.ThreadPoolExecutor(self.count, thread_name_prefix="gaussex")
        return self.executor

    def _submit(self, weighers: Sequence[Weigher], task: Task) -> Any:
        return self._started().submit(perform, weighers, task, self.halt)

    def _first(self, weighers: Sequence[Weigher], flying: deque[tuple[Task, Any]]) -> list[Tally]:
        return flying[0][1].result()

    def close(self) -> None:
        self.halt.set()
        if self.owned and self.executor is not None:
            self.executor.shutdown(cancel_futures=True)
