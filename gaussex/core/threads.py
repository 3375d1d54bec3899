"""Keeping BLAS on one thread while we work.

Our threads over a threaded BLAS run many times slower, and a BLAS's rounding depends on its thread
count, which would break the promise that a seed fixes the answer.
"""

import os
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

import threadpoolctl

T = TypeVar("T")


class _SingleBlas:
    """The limit is process-wide, so the first caller in sets it and the last one out lifts it."""

    def __init__(self) -> None:
        self._libraries: list[Any] | None = None
        self._saved: list[tuple[Any, int]] = []
        self._entries: list[int] = []
        self._lock = threading.Lock()

    def __enter__(self) -> None:
        with self._lock:
            if self._libraries is None:
                controller = threadpoolctl.ThreadpoolController().select(user_api="blas")
                self._libraries = controller.lib_controllers
            if not self._entries:
                counts = [(library, library.get_num_threads()) for library in self._libraries]
                self._saved = [pair for pair in counts if pair[1] != 1]
                for library, _ in self._saved:
                    library.set_num_threads(1)
            self._entries.append(threading.get_ident())

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._entries.remove(threading.get_ident())
            self._lift_if_idle()

    def _lift_if_idle(self) -> None:
        while self._saved and not self._entries:
            library, count = self._saved.pop()
            library.set_num_threads(count)

    def after_fork(self) -> None:
        """Forget the callers that live only in the parent."""
        self._lock = threading.Lock()
        self._entries = [entry for entry in self._entries if entry == threading.get_ident()]
        self._lift_if_idle()


single_blas = _SingleBlas()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=single_blas.after_fork)


def interruptibly(work: Callable[[], T], *, slow: bool) -> T:
    """Run work on one BLAS thread; if it is slow, aside, since LAPACK does not hear Ctrl-C."""
    with single_blas:
        if not slow:
            return work()
        future: Future[T] = Future()

        def run() -> None:
            try:
                future.set_result(work())
            except BaseException as error:
                future.set_exception(error)

        threading.Thread(target=run, daemon=True).start()
        return future.result()
