"""Whether Python that JAX does not trace still computes what it did. Only running it can tell."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxgmm.engine.inexact.differences import Differences
from jaxgmm.engine.sample import Sample
from jaxgmm.engine.watch import Evaluation, Function
from jaxgmm.errors import MomentError

_IMMATERIAL = 1e-3  # of a moment's standard error
_NOISES = 30  # times the noise that the fit measured


class _Known(NamedTuple):
    point: np.ndarray  # (k,)
    errors: np.ndarray  # (m, rows)
    tolerance: np.ndarray  # (m,)


class Guard:
    """Holds values of g from the fit, and repeats them before g is run for a later question."""

    def __init__(self) -> None:
        self.known: list[_Known] = []
        self._run: Function | None = None
        self._due = False

    def __reduce__(self) -> tuple[Callable[[], "Guard"], tuple[()]]:
        return Guard, ()  # whoever sends g to a worker has checked it

    def remember(
        self,
        run: Function,
        sample: Sample,
        points: Sequence[np.ndarray],
        values: Iterable[np.ndarray],
    ) -> None:
        """Keep the `values` (m, rows) that `run` must give again at these points."""
        tuning, self._run = sample.moments.tuning, run
        noise = tuning.row_noise if isinstance(tuning, Differences) else 0.0
        for point, errors in zip(points, values, strict=True):
            std_errors = _size(errors) / np.sqrt(errors.shape[1])
            if sample.known_cov is not None:
                std_errors = np.sqrt(np.diag(sample.known_cov))
            if np.isfinite(errors).all():
                self.known.append(_Known(point, errors, _IMMATERIAL * std_errors + _NOISES * noise))

    def doubt(self) -> None:
        """The user's own code has had its turn, and may have changed what g reads."""
        self._due = True

    def check(self) -> None:
        """Refuse a g that has changed."""
        if not self._due or self._run is None:
            return
        for point, errors, tolerance in self.known:
            now = self._run(point)
            if now.values is None or not (_size(now.values - errors) <= tolerance).all():
                raise _changed(point, errors, now)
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
