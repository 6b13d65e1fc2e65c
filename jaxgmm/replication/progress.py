"""Progress, which unless it is asked for appears only on a long run that someone is watching."""

import sys
import threading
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


class Iterations:
    """One fit's progress: a line for each iteration if `verbose`, or if None one line redrawn."""

    def __init__(self, verbose: bool | None) -> None:
        self._verbose, self._began, self._lock = verbose, monotonic(), threading.Lock()
        self._evaluations, self._where = 0, "starting"
        self._bar: Any = None

    def evaluated(self) -> None:
        with self._lock:
            self._evaluations += 1
            self._redraw()

    def reached(self, step: int, start: int, iteration: int, criterion: float) -> None:
        if not (self._verbose or self._is_long):
            return
        with self._lock:
            self._where = f"step {step}, " + (f"start {start}, " if start else "")
            self._where += f"iteration {iteration}, criterion {criterion:.8g}"
            if self._verbose:
                print(self._line(), flush=True)
            self._redraw()

    def close(self) -> None:
        self._verbose = False
        if self._bar is not None:
            self._bar.close()

    @property
    def _is_long(self) -> bool:
        return self._verbose is None and monotonic() - self._began > _QUIET_SECONDS and _watched()

    def _line(self) -> str:
        count = f", {self._evaluations} evaluations" if self._evaluations else ""
        return f"{self._where}{count}, {monotonic() - self._began:.1f} s"

    def _redraw(self) -> None:
        if not self._is_long:
            return
        if self._bar is None:
            from tqdm import tqdm

            self._bar = tqdm(desc=self._line(), bar_format="{desc}", leave=False)
        self._bar.set_description_str(self._line(), refresh=False)
        self._bar.update()


def _watched() -> bool:
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())
