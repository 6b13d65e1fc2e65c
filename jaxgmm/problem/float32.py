"""How a black box receives float32 columns: it must compute in float64, and compare as in NumPy.

It is run on true float32 and on each way of widening, and gets the first way that agrees.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from jaxgmm.data.guarded import Unguarded
from jaxgmm.errors import DataError

Widen = Callable[[np.ndarray], np.ndarray]
_DIGITS = 6  # a decimal of so many can be read back from a float32
_ROUNDING, _JUMP, _MOST_NOISE = 1e-6, 1e-4, 1e-2  # of the size of a moment


def widened(columns: Sequence[np.ndarray], widen: Widen | None) -> list[np.ndarray]:
    return [widen(c) if widen and c.dtype == np.float32 else c for c in columns]


def choose(
    moments: Callable[[Widen | None, np.ndarray], np.ndarray], start: np.ndarray
) -> Widen | None:
    """How to widen the columns, if at all. `moments` are (rows, m), or raise where g fails."""
    for point in np.where(start == 0, 0.1, start), start:  # a parameter at zero hides its term
        with suppress(FloatingPointError):
            return _choose(moments, point)
    return None


def _choose(
    moments: Callable[[Widen | None, np.ndarray], np.ndarray], point: np.ndarray
) -> Widen | None:
    guarded, exact = moments(None, point), moments(_exact, point)
    narrow = moments(lambda column: column.view(Unguarded), point)
    size, gaps = np.abs(exact).mean(0), np.abs(guarded - exact)
    rounds = ((gaps > 0) & (gaps < _ROUNDING * size)).any()  # as pandas does, past the guard
    # A difference of close numbers magnifies the rounding of float32 in most rows.
    noise = np.minimum(30 * np.median(np.abs(narrow - exact), 0), _MOST_NOISE * size)

    def agree(first: np.ndarray, second: np.ndarray) -> bool:
        return bool((np.abs(first - second) <= _JUMP * (size + np.abs(exact)) + noise).all())

    if not rounds and agree(guarded, narrow):
        return None
    if agree(moments(_decimal, point), narrow):
        return _decimal
    if agree(exact, narrow) or agree(exact, moments(_across_decimal, point)):
        return _exact
    raise DataError(
        "g makes a comparison that comes out one way in float32, the type of a column, and another "
        "in float64. Make that comparison before the fit and pass it as a column, or compare the "
        "column itself, as in rate <= 0.07 for rate * 100 <= 7."
    )


def _exact(column: np.ndarray) -> np.ndarray:
    return column.astype(float)


def _decimal(column: np.ndarray) -> np.ndarray:
    """In float64, with 0.2 for the 0.200000003 that stands for it."""
    exact = _exact(column)
    with np.errstate(all="ignore"):
        scale = 10 ** (_DIGITS - 1 - np.floor(np.log10(np.abs(exact))))
        decimal = np.rint(exact * scale) / scale
        return np.where((scale > 1) & (decimal.astype(np.float32) == column), decimal, exact)


def _across_decimal(column: np.ndarray) -> np.ndarray:
    """With 0.199999997 for 0.200000003, which shows whether anything is compared with 0.2."""
    return np.asarray(2 * _decimal(column) - column)
