"""What a black box may do with its columns: logic needs 0 and 1, and float32 loses no digits."""

from typing import Any

import numpy as np

from jaxgmm.data import values
from jaxgmm.errors import MomentError
from jaxgmm.tracing.user_functions import BRACKETS

_COMPARISONS = (np.equal, np.not_equal, np.less, np.less_equal, np.greater, np.greater_equal)
_LIKE = (np.empty_like, np.zeros_like, np.ones_like, np.full_like)
_BRACKETS = f"{BRACKETS} To work on bits, use np.bitwise_and or np.bitwise_or."
_ADVICE = {
    "&": _BRACKETS,
    "|": _BRACKETS,
    "^": "For a power, write **, and to work on bits, np.bitwise_xor.",
    "~": 'For "not", write x == 0, and to work on bits, np.invert.',
}


class OperatorError(MomentError):
    """An operator does not mean what it seems to. It is no failure at a trial point."""


class Unguarded(np.ndarray[Any, Any]):
    """Marks a column that g is to receive as a plain array."""


def guarded(column: Any) -> Any:
    """A column of float32, integers or booleans as a `Guarded`."""
    if type(column) is np.ndarray and (column.dtype == np.float32 or column.dtype.kind in "ib"):
        return column.view(Guarded)
    return np.asarray(column) if isinstance(column, Unguarded) else column


class Guarded(np.ndarray[Any, Any]):
    """float32 compares as in NumPy and computes as float64, and ~ of 0 and 1 is "not".

    Its operators are checked even in a function whose source cannot be read.
    """

    def __array_ufunc__(self, ufunc: Any, method: Any, *inputs: Any, **options: Any) -> Any:
        simple = method == "__call__" and not options
        if simple and ufunc in (np.absolute, np.negative) and self.dtype == np.float32:
            return guarded(ufunc(_plain(self)))  # which round nothing
        widen = ufunc not in _COMPARISONS and method != "at"
        outputs = options.get("out", ())
        options = {name: _plain(value) for name, value in options.items()}
        options |= {"out": tuple(map(_plain, outputs))} if outputs else {}
        return getattr(ufunc, method)(*(_plain(x, widen) for x in inputs), **options)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function in _LIKE and args:  # a buffer for results, which must not round them
            return function(_plain(args[0], widen=True), *args[1:], **options)
        return super().__array_function__(function, types, args, options)

    def __eq__(self, other: Any) -> Any:
        check("==", self, other)
        return super().__eq__(other)

    def __ne__(self, other: Any) -> Any:
        check("==", self, other)
        return super().__ne__(other)

    def __invert__(self) -> Any:
        _check_bits("~", self)
        return self == 0 if self.dtype.kind == "i" else super().__invert__()

    def __xor__(self, other: Any) -> Any:
        check("^", self, other)
        return super().__xor__(other)

    def __and__(self, other: Any) -> Any:
        check("&", self, other)
        return guarded(super().__and__(other))

    def __or__(self, other: Any) -> Any:
        check("|", self, other)
        return guarded(super().__or__(other))

    def __rand__(self, other: Any) -> Any:
        check("after comparison" if type(other) is int and other == 0 else "&", other, self)
        return self & other

    __rxor__, __ror__ = __xor__, __or__


def check(symbol: str, left: Any, right: Any = None) -> bool:
    """Refuse a slip in `left symbol right`, as `source.watching` reports it.

    Returns whether this is a sum of booleans, which may yet reach 2 at other parameters.
    """
    kinds = _kind(left), _kind(right)
    if symbol == "+" and kinds[0] in "b?" and kinds[1] in "b?" and "b" in kinds:
        if np.asarray(left & right).any():
            raise OperatorError(
                'The function adds booleans that are both true, and NumPy takes that for "or". '
                'Write a | b for "or", or 1 * (a) + (b) for a count.'
            )
        return True
    if symbol == "==" and isinstance(right, str) and kinds[0] in "fiub" and np.ndim(left):
        raise OperatorError(
            f"The function compares a column of numbers with the text {right!r}, which no number "
            "equals. Compare it with a number."
        )
    after = symbol == "after comparison" and kinds != ("O", "O")  # sets and flags are sound
    if after or (symbol == "before comparison" and kinds[0] in "b?"):
        raise OperatorError(
            "The function applies & or | before it compares. Python reads kids > 0 & female as "
            f"kids > (0 & female). {_BRACKETS}"
        )
    if symbol == "~" and not isinstance(left, Guarded):
        if kinds[0] in "iu?" or (isinstance(left, int) and left in (0, 1)):
            raise OperatorError(
                f"The function applies ~ bit by bit to whole numbers: ~1 is -2. {_ADVICE['~']}"
            )
    elif symbol == "^" and "i" in kinds:
        if np.ndim(left) or np.ndim(right) or right in (2, 3):  # and otherwise a seed or a hash
            _check_bits(symbol, left, right)
    elif symbol in ("&", "|") and "O" not in kinds and bool(np.ndim(left)) == bool(np.ndim(right)):
        _check_bits(symbol, left, right)  # and otherwise a mask, as in code & 4
    return False


def _kind(value: Any) -> str:
    """NumPy's letter for the type of an array or a table, "?" for a bool, and otherwise "O"."""
    if isinstance(value, np.ndarray | np.generic):
        return str(value.dtype.kind)
    if isinstance(value, int | float):
        return "?" if isinstance(value, bool) else "O"
    return np.asarray(value).dtype.kind if values.is_pandas(value) else "O"


def _check_bits(symbol: str, *operands: Any) -> None:
    for operand in map(np.asarray, operands):
        if operand.dtype.kind == "i" and (others := operand[(operand != 0) & (operand != 1)]).size:
            raise OperatorError(
                f"The function applies {symbol} bit by bit to values other than 0 and 1, such as "
                f"{others[0]}. {_ADVICE[symbol]}"
            )


def _plain(value: Any, widen: bool = False) -> Any:
    if not isinstance(value, Guarded):
        return value
    return np.asarray(value, float if widen and value.dtype == np.float32 else None)
