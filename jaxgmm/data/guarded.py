"""A column as a black box receives it, so that its operators mean what they do in a traced g."""

from typing import Any

import numpy as np

from jaxgmm.errors import MomentError
from jaxgmm.tracing.user_functions import BRACKETS

_COMPARISONS = (np.equal, np.not_equal, np.less, np.less_equal, np.greater, np.greater_equal)
_LIKE = (np.empty_like, np.zeros_like, np.ones_like, np.full_like)
_BRACKETS = f"{BRACKETS} To work on bits, use np.bitwise_and or np.bitwise_or."


def guarded(column: Any) -> Any:
    """A column of float32, integers or booleans as a `Guarded`. Any other stays as it is."""
    if isinstance(column, np.ndarray) and (column.dtype == np.float32 or column.dtype.kind in "ib"):
        return column.view(Guarded)
    return column


class Guarded(np.ndarray[Any, Any]):
    """float32 compares as it was stored and computes as float64, and logic needs 0 and 1.

    What is computed from it is a plain array.
    """

    def __array_ufunc__(self, ufunc: Any, method: Any, *inputs: Any, **options: Any) -> Any:
        if ufunc in (np.absolute, np.negative) and method == "__call__" and not options:
            return guarded(ufunc(_plain(inputs[0])))  # which round nothing
        widen = ufunc not in _COMPARISONS and method != "at"
        inputs = tuple(_plain(value, widen) for value in inputs)
        if "out" in options:
            options["out"] = tuple(map(_plain, options["out"]))
        if "where" in options:
            options["where"] = _plain(options["where"])
        return getattr(ufunc, method)(*inputs, **options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function in _LIKE and args:  # a buffer for results, which must not round them
            return function(_plain(args[0], widen=True), *args[1:], **options)
        return super().__array_function__(function, types, args, options)

    def __eq__(self, other: Any) -> Any:
        return _plain(self) == _like(self, other)

    def __ne__(self, other: Any) -> Any:
        return _plain(self) != _like(self, other)

    def __invert__(self) -> Any:
        _check("~", 'For "not", write x == 0.', self)
        return 1 - _plain(self) if self.dtype.kind == "i" else ~_plain(self)

    def __xor__(self, other: Any) -> Any:
        _check("^", "For a power, write **, and to work on bits, np.bitwise_xor.", self, other)
        return _plain(self) ^ other

    def __and__(self, other: Any) -> Any:
        _check("&", _BRACKETS, *(self, other) if np.ndim(other) else ())
        return _plain(self) & other

    def __or__(self, other: Any) -> Any:
        _check("|", _BRACKETS, *(self, other) if np.ndim(other) else ())
        return _plain(self) | other

    def __rand__(self, other: Any) -> Any:
        return self & _no_number(other)

    def __ror__(self, other: Any) -> Any:
        return self | _no_number(other)


def _plain(value: Any, widen: bool = False) -> Any:
    if not isinstance(value, Guarded):
        return value
    return np.asarray(value, float if widen and value.dtype == np.float32 else None)


def _check(symbol: str, advice: str, *operands: Any) -> None:
    for operand in map(np.asarray, operands):
        if operand.dtype.kind == "i" and (others := operand[(operand != 0) & (operand != 1)]).size:
            raise MomentError(
                f"The function applies {symbol} bit by bit to values other than 0 and 1, such as "
                f"{others[0]}. {advice}"
            )


def _no_number(other: Any) -> Any:
    if type(other) is int:
        raise MomentError(
            f"The function applies & or | to {other} and a column. Python reads kids > 0 & female "
            f"as kids > (0 & female). {_BRACKETS}"
        )
    return other


def _like(column: Guarded, other: Any) -> Any:
    if isinstance(other, str) and column.dtype.kind in "fiub":
        raise MomentError(
            f"The function compares a column of numbers with the text {other!r}, which no number "
            "equals. Compare it with a number."
        )
    return other
