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
_NOISES = 30  # times the noise that the fit measured


class _Known(NamedTuple):
    point: np.ndarray  # (k,)
    errors: np.ndarray  # (m, rows)
    tolerance: np.ndarray  # (m,)


class Guard:
    """Holds values of g and its settings from the fit, and checks both before a later question."""

    def __init__(self) -> None:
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
        self._source, self._settings = source, fingerprint.settings(source)

    def doubt(self) -> None:
        """The user's own code has had its turn, and may have changed what g reads."""
        self._due = True

    def check(self) -> None:
        """Refuse a g that has changed."""
        if not self._due or self._run is None:
            return
        before = fingerprint.settings(self._source)
        moved = [path for path, then in self._settings.items() if before.get(path, then) != then]
        for point, errors, tolerance in self.known:
            now = self._run(point)
            if now.values is None or not (_size(now.values - errors) <= tolerance).all():
                raise _changed(point, errors, now)
            if moved:  # what moves as g runs is its own state, and no setting
                after = fingerprint.settings(self._source)
                for path in [path for path in moved if after.get(path) != before[path]]:
                    moved.remove(path)
                    del self._settings[path]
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
