"""Keeping BLAS on one thread while we work.

Our threads over a threaded BLAS run many times slower, and a BLAS's rounding depends on its thread
count, which would break the promise that a seed fixes the answer.
"""

import os
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import TypeVar

import threadpoolctl

from gaussex.inputs.types import Foreign

T = TypeVar("T")


def _set_threads(library: Foreign, count: int) -> None:
    """Set a BLAS's threads, and leave the right to set them with whoever had it.

    Since 3.8, threadpoolctl gives that right to the first thread that uses it, and ignores the
    others. Its lower-level setter neither takes the right nor needs it.
    """
    getattr(library, "_real_set_num_threads", library.set_num_threads)(count)


def _is_per_thread(library: Foreign) -> bool:
    return bool(
        library.internal_api == "mkl" or getattr(library, "threading_layer", "") == "openmp"
    )


class _SingleBlas:
    """Each caller sets the limit. The last one out, of the process or of a thread, lifts it."""

    def __init__(self) -> None:
        self._libraries: list[Foreign] | None = None
        self._saved: dict[
            tuple[Foreign, int | None], int
        ] = {}  # by library, and thread if it matters
        self._entries: list[int] = []
        self._lock = threading.Lock()

    def __enter__(self) -> None:
        thread = threading.get_ident()
        with self._lock:
            if self._libraries is None:
                if hasattr(os, "register_at_fork"):
                    os.register_at_fork(after_in_child=self._after_fork)
                controller = threadpoolctl.ThreadpoolController().select(user_api="blas")
                self._libraries = controller.lib_controllers
            for library in self._libraries:
                if (count := library.get_num_threads()) != 1:
                    self._saved[library, thread if _is_per_thread(library) else None] = count
                    _set_threads(library, 1)
            self._entries.append(thread)

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._entries.remove(threading.get_ident())
            self._lift_if_idle()

    def _lift_if_idle(self) -> None:
        thread = threading.get_ident()
        for library, owner in list(self._saved):
            if not self._entries if owner is None else owner == thread not in self._entries:
                count = self._saved.pop((library, owner))
                if library.get_num_threads() == 1:  # else someone has set a new limit meanwhile
                    _set_threads(library, count)

    def _after_fork(self) -> None:
        """Forget the callers that live only in the parent."""
        self._lock = threading.Lock()
        self._entries = [entry for entry in self._entries if entry == threading.get_ident()]
        self._lift_if_idle()


single_blas = _SingleBlas()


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
