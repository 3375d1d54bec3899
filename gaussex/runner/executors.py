"""Where patches are measured, in order: here, on threads, or on a user's executor."""

import itertools
import os
import pickle
import threading
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent import futures
from typing import Any, NamedTuple, TypeVar

from gaussex.arrays import as_count
from gaussex.runner.tally import Patch, Tally, Weigher, measure

T = TypeVar("T")
_WORTH_THREADS = 3e6


class Task(NamedTuple):
    patch: Patch
    active: list[int]  # which of the estimators
    block_size: int


def _perform(weighers: Sequence[Weigher], task: Task, halt: Any = None) -> list[Tally]:
    return measure([weighers[k] for k in task.active], task.patch, task.block_size, halt)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Threads:
    """Our own threads, which start once a round is worth it, or those of a user's pool."""

    def __init__(self, count: int, executor: Any = None) -> None:
        self.count, self.executor, self.owned = count, executor, executor is None
        self.halt = threading.Event()

    def results(
        self, weighers: Sequence[Weigher], tasks: Iterable[Task], cost: float
    ) -> Iterator[tuple[Task, list[Tally]]]:
        if self.owned and (self.count == 1 or cost < _WORTH_THREADS):
            yield from ((task, _perform(weighers, task)) for task in tasks)
            return
        tasks, flying = iter(tasks), deque[tuple[Task, Any]]()
        try:
            while True:
                for task in itertools.islice(tasks, 4 * self.count - len(flying)):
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
        return self._started().submit(_perform, weighers, task, self.halt)

    def _first(self, weighers: Sequence[Weigher], flying: deque[tuple[Task, Any]]) -> list[Tally]:
        return flying[0][1].result()

    def close(self) -> None:
        self.halt.set()
        if self.owned and self.executor is not None:
            self.executor.shutdown(cancel_futures=True)


_received: dict[str, Sequence[Weigher]] = {}


def _perform_remotely(token: str, payload: bytes | None, task: Task) -> list[Tally] | None:
    """None asks for the payload, which this worker has not seen."""
    weighers = _received.get(token)
    if weighers is None:
        if payload is None:
            return None
        weighers = _received[token] = pickle.loads(payload)
        for old in list(_received)[:-4]:
            _received.pop(old, None)
    return _perform(weighers, task)


def _dumps(weighers: Sequence[Weigher]) -> bytes:
    try:
        from cloudpickle import dumps
    except ImportError:
        dumps = pickle.dumps
    try:
        return dumps(weighers)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise TypeError(
            f"workers are other processes, and a callable cannot be sent to them ({error}). "
            "Define it at the top of a module, install cloudpickle, or use threads."
        ) from error


class Processes(Threads):
    """The estimators are pickled once, and ride on one task for each worker that lacks them."""

    sent: Sequence[Weigher] = ()

    def _prepare(self, weighers: Sequence[Weigher]) -> None:
        if weighers is not self.sent:
            self.sent, self.token, self.payload = weighers, uuid.uuid4().hex, _dumps(weighers)
            self._send()

    def _send(self) -> None:
        self.owed = self.count

    def _submit(self, weighers: Sequence[Weigher], task: Task) -> Any:
        self._prepare(weighers)
        self.owed -= 1
        payload = self.payload if self.owed >= 0 else None
        return self.executor.submit(_perform_remotely, self.token, payload, task)

    def _first(self, weighers: Sequence[Weigher], flying: deque[tuple[Task, Any]]) -> list[Tally]:
        while (tallies := flying[0][1].result()) is None:
            self.owed = 1
            for k, (task, future) in enumerate(list(flying)):
                if future.done() and future.result() is None:
                    flying[k] = task, self._submit(weighers, task)
        return tallies


class Dask(Processes):
    """The pickled estimators are broadcast. Dask itself reruns the tasks of a lost worker."""

    def _send(self) -> None:
        self.remote = self.executor.scatter(self.payload, broadcast=True, hash=False)

    def _submit(self, weighers: Sequence[Weigher], task: Task) -> Any:
        self._prepare(weighers)
        if self.remote.status != "finished":  # its last copy died with a worker
            self._send()
        return self.executor.submit(_perform_remotely, self.token, self.remote, task, pure=False)

    def _first(self, weighers: Sequence[Weigher], flying: deque[tuple[Task, Any]]) -> list[Tally]:
        for _ in range(3):
            try:
                return flying[0][1].result()
            except futures.CancelledError:
                self._send()
                for k, (task, future) in enumerate(list(flying)):
                    if future.status != "finished":
                        flying[k] = task, self._submit(weighers, task)
        return flying[0][1].result()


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
