"""A column as a black box receives it, so that its operators mean what they do in a traced g.

To follow everything that is computed from the columns takes time. So that is done on the first
call, and on later ones only if it changed a result.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from jaxgmm.errors import MomentError
from jaxgmm.tracing.user_functions import BRACKETS

_COMPARISONS = (np.equal, np.not_equal, np.less, np.less_equal, np.greater, np.greater_equal)
_STEPS = (*_COMPARISONS, np.floor, np.ceil, np.trunc, np.floor_divide, np.sign)
_IS_TRUE = ((np.equal, 1), (np.not_equal, 0), (np.greater, 0))
_LIKE = (np.empty_like, np.zeros_like, np.ones_like, np.full_like)
_BRACKETS = f"{BRACKETS} To work on bits, use np.bitwise_and or np.bitwise_or."
_mended: ContextVar[set[str] | None] = ContextVar("mended", default=None)


@contextmanager
def following(on: bool = True) -> Iterator[set[str]]:
    """Guard every column and every result. The set names what then had to be mended."""
    mended: set[str] = set()
    token = _mended.set(mended if on else None)
    try:
        yield mended
    finally:
        _mended.reset(token)


def guarded(column: Any) -> Any:
    """A column of float32, integers or booleans as a `Guarded`, and any numbers if `following`."""
    if type(column) is np.ndarray and (column.dtype == np.float32 or column.dtype.kind in "ib"):
        return column.view(Guarded)
    return _followed(column)


class Guarded(np.ndarray[Any, Any]):
    """float32 compares as in NumPy and computes as float64, and logic needs 0 and 1."""

    _float32: Any = None  # of arithmetic on float32: a copy of this result, and NumPy's own
    _left: Any = None  # of & or |: the left operand

    def __array_ufunc__(self, ufunc: Any, method: Any, *inputs: Any, **options: Any) -> Any:
        simple = method == "__call__" and not options
        if simple and ufunc in (np.absolute, np.negative) and self.dtype == np.float32:
            return guarded(ufunc(_plain(self)))  # which round nothing
        if simple and ufunc in _COMPARISONS:
            _check_brackets(ufunc, *inputs)
        widen = ufunc not in _COMPARISONS and method != "at"
        outputs = options.get("out", ())
        options = {name: _plain(value) for name, value in options.items()}
        options |= {"out": tuple(map(_plain, outputs))} if outputs else {}
        result = getattr(ufunc, method)(*(_plain(x, widen) for x in inputs), **options)
        if len(outputs) == 1:
            return _followed(result) if isinstance(outputs[0], Guarded) else result
        if simple and _mended.get() is not None and isinstance(result, np.ndarray):
            return _with_float32(ufunc, inputs, result)
        return _followed(result)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function in _LIKE and args:  # a buffer for results, which must not round them
            return _followed(function(_plain(args[0], widen=True), *args[1:], **options))
        with following(False):  # NumPy's own code means what NumPy does
            result = super().__array_function__(function, types, args, options)
        return _followed(result)

    def __getitem__(self, key: Any) -> Any:
        part = super().__getitem__(key)
        if self._float32 and isinstance(part, Guarded):
            part._float32 = tuple(each[key] for each in self._float32)
        return part

    def astype(self, dtype: Any, *args: Any, **options: Any) -> Any:
        if self._float32 and np.dtype(dtype).kind in "iub":
            return _mend("float32", _in_float32(self).astype(dtype, *args, **options))
        return super().astype(dtype, *args, **options)

    def __eq__(self, other: Any) -> Any:
        return super().__eq__(_like(self, other))

    def __ne__(self, other: Any) -> Any:
        return super().__ne__(_like(self, other))

    def __add__(self, other: Any) -> Any:
        # In floats, so that a sum which was meant as a mask fails, and picks no rows by number.
        return _mend("+", 1.0 * self + other) if _counts(self, other) else super().__add__(other)

    def __iadd__(self, other: Any) -> Any:
        return self + other if _counts(self, other) else super().__iadd__(other)

    def __invert__(self) -> Any:
        _check("~", 'For "not", write x == 0.', self)
        return _mend("~", 1 - _plain(self)) if self.dtype.kind == "i" else super().__invert__()

    def __xor__(self, other: Any) -> Any:
        _check("^", "For a power, write **, and to work on bits, np.bitwise_xor.", self, other)
        return super().__xor__(other)

    __rxor__ = __xor__

    def __and__(self, other: Any) -> Any:
        return _logic("&", self, other)

    def __or__(self, other: Any) -> Any:
        return _logic("|", self, other)

    def __rand__(self, other: Any) -> Any:
        return _logic("&", other, self)

    def __ror__(self, other: Any) -> Any:
        return _logic("|", other, self)


def _plain(value: Any, widen: bool = False) -> Any:
    if not isinstance(value, Guarded):
        return value
    return np.asarray(value, float if widen and value.dtype == np.float32 else None)


def _followed(value: Any) -> Any:
    numbers = type(value) is np.ndarray and value.dtype.kind in "fib"
    return value.view(Guarded) if numbers and _mended.get() is not None else value


def _mend(what: str, result: Any) -> Any:
    if (mended := _mended.get()) is not None:
        mended.add(what)
    return _followed(result)


def _counts(left: Guarded, right: Any) -> bool:
    """Whether this is a sum of booleans, which NumPy would take for "or"."""
    return _mended.get() is not None and left.dtype == getattr(right, "dtype", None) == np.bool_


def _in_float32(value: Any) -> Any:
    """The value as NumPy would have computed it, unless it has been written to since."""
    pair = getattr(value, "_float32", None)
    return pair[1] if pair and np.array_equal(pair[0], _plain(value), True) else _plain(value)


def _with_float32(ufunc: Any, inputs: Any, result: np.ndarray) -> Any:
    """The result of a step such as `q * 100 <= 20` as in NumPy, and any other with NumPy's own."""
    narrow = list(map(_in_float32, inputs))
    if not any(getattr(each, "dtype", None) == np.float32 for each in narrow):
        return _followed(result)
    own, followed = ufunc(*narrow), _followed(result)
    if ufunc in _STEPS:
        # What float32 cannot hold, such as the largest of these results, was computed in float64.
        wide = (x for x in narrow if getattr(x, "dtype", None) == np.float64)
        if all((x == x.astype(np.float32)).all() for x in wide) and (own != result).any():
            return _mend("float32", own.astype(result.dtype))
    elif own.dtype == np.float32 and isinstance(followed, Guarded):
        followed._float32 = result.copy(), own
    return followed


def _logic(symbol: str, left: Any, right: Any) -> Any:
    if np.ndim(left) and np.ndim(right):  # and otherwise a mask, as in code & 4
        _check(symbol, _BRACKETS, left, right)
    result: Any = (np.bitwise_and if symbol == "&" else np.bitwise_or)(left, right)
    if not isinstance(result, np.ndarray) or result.dtype.kind != "i":
        return result
    joined = result.view(Guarded)
    joined._left = left
    return joined


def _check(symbol: str, advice: str, *operands: Any) -> None:
    for operand in map(np.asarray, operands):
        if operand.dtype.kind == "i" and (others := operand[(operand != 0) & (operand != 1)]).size:
            raise MomentError(
                f"The function applies {symbol} bit by bit to values other than 0 and 1, such as "
                f"{others[0]}. {advice}"
            )


def _check_brackets(comparison: Any, first: Any, second: Any) -> None:
    """Refuse `kids > 0 & female`, and `(kids > 0) & female == 0` unless both readings agree."""
    slip = isinstance(getattr(second, "_left", None), int | np.integer) and np.ndim(first)
    if getattr(getattr(first, "_left", None), "dtype", None) == np.bool_:
        slip = np.ndim(second) or (comparison, second) not in _IS_TRUE
    if slip:
        raise MomentError(
            "The function applies & or | to whole numbers, and compares the result. Python reads "
            f"kids > 0 & female as kids > (0 & female). {_BRACKETS}"
        )


def _like(column: Guarded, other: Any) -> Any:
    if isinstance(other, str) and column.dtype.kind in "fiub":
        raise MomentError(
            f"The function compares a column of numbers with the text {other!r}, which no number "
            "equals. Compare it with a number."
        )
    return other
