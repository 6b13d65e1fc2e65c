"""A progress bar that appears only on a long run that someone is watching."""

import sys
from time import monotonic
from typing import Any

_QUIET_SECONDS = 2.0


class Progress:
    """Counts finished replications."""

    def __init__(self, total: int, done: int) -> None:
        self._total, self._done, self._began = total, done, monotonic()
        self._bar: Any = None

    def advance(self, count: int) -> None:
        self._done += count
        if self._bar is not None:
            self._bar.update(count)
        elif self._done < self._total and monotonic() - self._began > _QUIET_SECONDS and _watched():
            # The text bar also draws in a notebook, where the widget bar needs another package.
            from tqdm import tqdm

            self._bar = tqdm(total=self._total, initial=self._done, unit="fit", leave=False)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def _watched() -> bool:
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())
