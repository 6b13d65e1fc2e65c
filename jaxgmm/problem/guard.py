"""Whether Python that JAX does not trace still computes what it did."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxgmm.engine.inexact.differences import Differences
from jaxgmm.engine.sample import Sample
from jaxgmm.engine.watch import Evaluation, Function
from jaxgmm.errors import MomentError
from jaxgmm.problem import fingerprint

_IMMATERIAL = 1e-3  # of a moment's standard error
_ASIDE = 1e-6  # of a parameter, so that no cache holds the point
_NOISES = 30  # times the noise that the fit measured


class _Known(NamedTuple):
    point: np.ndarray  # (k,)
    errors: np.ndarray  # (m, rows)
    tolerance: np.ndarray  # (m,)


class Guard:
    """Holds values of g and its settings from the fit, and checks both before a later question.

    What is seen to change while g runs is its state, such as a cache. All else is a setting.
    """

    def __init__(self, source: Any = None) -> None:
        """`source` is g, before it first runs."""
        self._before = None if source is None else fingerprint.settings(source)
        self._farthest: list[np.ndarray] = []
        self.known: list[_Known] = []
        self._run: Function | None = None
        self._due = False
        self._source: Any = None
        self._settings: dict[fingerprint.Path, str] = {}

    def __reduce__(self) -> tuple[Callable[[], "Guard"], tuple[()]]:
        return Guard, ()  # whoever sends g to a worker has checked it

    def remember(
        self,
        source: Any,
        run: Function,
        sample: Sample,
        points: Sequence[np.ndarray],
        values: Iterable[np.ndarray],
    ) -> None:
        """Keep the `values` (m, rows) that `run`, which calls `source`, must give again."""
        tuning, self._run = sample.moments.tuning, run
        noise = tuning.row_noise if isinstance(tuning, Differences) else 0.0
        for point, errors in zip(points, values, strict=True):
            std_errors = _size(errors) / np.sqrt(errors.shape[1])
            if sample.known_cov is not None:
                std_errors = np.sqrt(np.diag(sample.known_cov))
            if np.isfinite(errors).all():
                self.known.append(_Known(point, errors, _IMMATERIAL * std_errors + _NOISES * noise))
        now = fingerprint.settings(source)
        before = now if self._before is None else self._before
        self._settings = {path: part for path, part in now.items() if before.get(path) == part}
        self._source, self._before = source, None

    def visit(self, point: np.ndarray) -> None:
        """Note the farthest point that a question has tried, where g may keep other state."""
        if self.known:
            centre, points = self.known[0].point, [*self._farthest, point.copy()]
            self._farthest = [max(points, key=lambda each: np.abs(each - centre).sum())]

    def doubt(self) -> None:
        """The user's own code has had its turn, and may have changed what g reads."""
        self._due = True

    def check(self) -> None:
        """Refuse a g that has changed."""
        if not self._due or self._run is None:
            return
        before = fingerprint.settings(self._source)
        moved = [path for path, then in self._settings.items() if before.get(path, then) != then]

        def run(point: np.ndarray) -> Evaluation:
            assert self._run is not None
            found = self._run(point)
            after = fingerprint.settings(self._source) if moved else {}
            for path in [path for path in moved if after.get(path) != before[path]]:
                moved.remove(path)
                del self._settings[path]
            return found

        for point, errors, tolerance in self.known:
            now = run(point)
            if now.values is None or not (_size(now.values - errors) <= tolerance).all():
                raise _changed(point, errors, now)
        for point in self._farthest if moved else ():
            run(point * (1 - _ASIDE))
        if moved:
            name = ".".join(key for key in moved[0] if isinstance(key, str)) or "a default or code"
            raise MomentError(
                f"The model has changed since the fit: g reads {name}, which is not as it was. "
                "Put it back, or fit again."
            )
        self._due = False


def _size(errors: np.ndarray) -> Any:
    """The root mean square of each moment, shape (m,)."""
    with np.errstate(over="ignore"):
        return np.sqrt((errors**2).mean(1))


def _changed(point: np.ndarray, then: np.ndarray, now: Evaluation) -> MomentError:
    what = f"fails with {now.failure}"
    if now.values is not None:
        worst = np.abs(now.values - then).argmax()
        what = f"gives {now.values.flat[worst]:.6g} where it gave {then.flat[worst]:.6g}"
    return MomentError(
        f"The model has changed since the fit: at b = {np.array2string(point, threshold=8)}, g "
        f"{what}. Put back the globals, arrays or files that it reads, or fit again. If it draws "
        "random numbers, seed them."
    )
