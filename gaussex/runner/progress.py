"""Progress reports: replications done, and the total now expected."""

import sys
import time

from gaussex.inputs.types import Foreign, ProgressLike

_DELAY = 2.0  # seconds before a bar is worth showing


def _watched() -> bool:
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())


class Progress:
    def __init__(self, option: ProgressLike) -> None:
        if not (option is None or isinstance(option, bool) or callable(option)):
            raise TypeError(
                f"progress must be None, True, False or a callable, not {type(option).__name__}"
            )
        self.option, self.done, self.started = option, 0, time.monotonic()
        self.bar: Foreign = None
        self.total = 0

    def advance(self, draws: int, left: float) -> None:
        self.done += draws
        self.total = total = self.done + max(int(left), 0)
        if callable(self.option):
            self.option(self.done, total)
        elif self.bar is not None:
            self.bar.total = total
            self.bar.update(draws)
        elif self.option or (
            self.option is None and time.monotonic() - self.started > _DELAY and _watched()
        ):
            from tqdm.auto import tqdm

            self.bar = tqdm(
                desc="gaussex", total=total, initial=self.done, unit=" draws", unit_scale=True
            )

    def finish(self) -> None:
        """The work that was still expected has proved needless."""
        if self.total > self.done:
            self.advance(0, 0)

    def close(self) -> None:
        if self.bar is not None:
            self.bar.leave = bool(self.option)
            self.bar.close()
