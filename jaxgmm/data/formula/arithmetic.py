"""Python's operators as an economist means them, on columns of any type."""

import ast
import operator
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxgmm.data import values
from jaxgmm.data.formula import text
from jaxgmm.errors import DataError

if TYPE_CHECKING:
    from jaxgmm.data.formula.tracked import Value

_ARITHMETIC = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.MatMult: operator.matmul,
    ast.LShift: operator.lshift,
    ast.RShift: operator.rshift,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_COMPARISONS = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_LOGIC = {
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.Invert: operator.invert,
}
_NODES = (ast.Name, ast.Load, ast.Constant, ast.BinOp, ast.UnaryOp, ast.Compare)
_PLAIN = (*_NODES, *_ARITHMETIC, *_COMPARISONS)
OPERATORS: dict[Any, Any] = {**_ARITHMETIC, **_COMPARISONS, **_LOGIC}


def function_of(symbol: type, where: str) -> Callable[..., Any]:
    """The function of one of `OPERATORS`, in the expression `where`."""
    function: Any = OPERATORS[symbol]

    def compute(*operands: Any) -> Any:
        if symbol in _LOGIC:
            return _logic(function, operands, where)
        _check_kinds(symbol, operands, where)
        if symbol in _ARITHMETIC:  # or else the sum of two booleans would be their "or"
            operands = tuple(x.astype(np.int64) if kind(x) == "b" else x for x in operands)
        else:
            operands = tuple(_as_stored(x, operands[1 - j]) for j, x in enumerate(operands))
        return function(*operands)

    return compute


def _as_stored(number: Any, column: Any) -> Any:
    """A decimal as float32 holds it, if the column that it is compared with has it so."""
    if type(number) is not float or kind(column) != "f" or np.ndim(column) == 0:
        return number
    return values.as_stored(number, values.numbers(column, "An operand"))


def as_in_float32(node: Any, columns: dict[str, Any], result: "Value") -> "Value":
    """`result`, or for a comparison of float32 such as `rate * 100 <= 20`, NumPy's own answer."""
    parts = list(ast.walk(node))
    read: Any = {part.id: columns.get(part.id) for part in parts if isinstance(part, ast.Name)}
    types = [getattr(column, "dtype", None) for column in read.values()]
    all_floats = set(map(kind, read.values())) == {"f"}
    plain = all_floats and all(isinstance(part, _PLAIN) for part in parts)
    if not (isinstance(node, ast.Compare) and plain and np.float32 in types):
        return result
    arrays = {name: values.numbers(x, name).astype(x.dtype.type) for name, x in read.items()}
    truth = eval(compile(ast.Expression(node), "<formula>", "eval"), arrays)
    return replace(result, data=_like(result.data, truth))


def comparable(other: Any, column: Any) -> Any:
    """What a function such as `isin` compares a column with, held to the rules of `==`."""
    if isinstance(other, list | tuple | set):
        each = [_as_stored(item, column) for item in other]
        if len(set(map(text.holds_text, each))) == 1:  # a list of both kinds suits either
            _check_kinds(ast.Eq, (column, each[0]), "")
        return each
    _check_kinds(ast.Eq, (column, other), "")
    return _as_stored(other, column)


def kind(data: Any) -> str:
    """NumPy's letter for the type of an array, and "O" for anything else."""
    return str(getattr(getattr(data, "dtype", None), "kind", "O"))


def as_floats(column: Any, gap: Any) -> Any:
    """A column of numbers as floats, with NaN at the gaps."""
    numbers = values.numbers(column, "A column").astype(float)
    return _like(column, np.where(gap, np.nan, numbers.T).T)


def widened(column: Any, gap: np.ndarray) -> Any:
    """Numbers as float64, int64 or bool. Stata's int8 would overflow, and float32 lose digits."""
    if values.is_pandas(column) and column.ndim > 1:
        return column
    letter = values.kind_of(column) if column.dtype == object and not gap.all() else kind(column)
    if letter == "b":
        return _like(column, np.where(gap, False, column).astype(bool))
    if letter in "iu" and (
        kind(column) == "i" or gap.all() or int(abs(column[~gap]).max()) < 2**63
    ):
        with_gaps = "Int64" if values.is_pandas(column) else float
        return column.astype(with_gaps if gap.any() else np.int64)
    if letter == "f" or (letter == "O" and column.dtype == object):
        with suppress(DataError):  # text or dates
            if column.dtype != np.float64 and not any(isinstance(x, str) for x in column[~gap][:1]):
                return as_floats(column, False)
    return column


def went_wrong(native: Any, floats: Any, gap: Any, inputs: list[Any]) -> bool:
    """Whether a result from integers and booleans is not the one that floats give."""
    if not text.holds_numbers(floats) or np.shape(native) != np.shape(floats):
        return False
    native, floats = (values.numbers(x, "A result").astype(float).T for x in (native, floats))
    gap = gap if np.shape(gap) == floats.shape[-1:] else False
    if any((abs(column) >= values.LONG).any() for column in inputs if kind(column) != "b"):
        return bool((np.abs(floats) >= 2.0**63).any())  # short of that, it is floats that round
    return not (np.isclose(native, floats, rtol=1e-12, atol=0, equal_nan=True) | gap).all()


def _logic(function: Any, operands: tuple[Any, ...], where: str) -> Any:
    if all(map(is_yes_or_no, operands)):
        return function(*(_truth(operand) for operand in operands))
    if function is operator.invert:
        raise DataError(f'"{where}" takes "not" of values other than 0 and 1. Write x == 0.')
    if function is operator.xor:
        raise DataError(f'In "{where}", ^ is Python\'s "exclusive or". For a power, write **.')
    if all(np.ndim(operand) and kind(operand) in "iubf" for operand in operands):
        raise DataError(
            f'"{where}" combines values other than 0 and 1, bit by bit. For "and" or "or", compare '
            "each first, as in (kids > 0) & female. To work on bits, use np.bitwise_and."
        )
    return function(*operands)


def is_yes_or_no(operand: Any) -> bool:
    if not text.holds_numbers(operand):
        return False
    numbers = values.numbers(operand, "An operand")
    return bool(((numbers == 0) | (numbers == 1) | np.isnan(numbers)).all())


def _truth(operand: Any) -> Any:
    return _like(operand, values.numbers(operand, "An operand") == 1)


def _like(column: Any, array: np.ndarray) -> Any:
    """`array` with the labels of `column`, if that has any."""
    if not values.is_pandas(column):
        return array
    if column.ndim == 1:
        return values.series(array, column.index)
    return type(column)(array, *column.axes)


def _check_kinds(symbol: type, operands: tuple[Any, ...], where: str) -> None:
    """Refuse text beside a number, and an order of numbers held as text: "10" is before "9"."""
    words = [operand for operand in operands if text.holds_text(operand)]
    levels = [getattr(getattr(x, "dtype", None), "categories", x) for x in operands]
    if words and any(map(text.holds_numbers, levels)):
        example = words[0] if isinstance(words[0], str) else words[0].dropna().iloc[0]
        raise TypeError(
            f'it mixes numbers with text, such as "{example}". Compare text with text, and numbers '
            "with numbers"
        )
    ordering = symbol in _COMPARISONS and symbol not in (ast.Eq, ast.NotEq)
    if ordering and len(words) == 2 and all(map(values.is_pandas, words)):
        text.is_categorical(where, words[0])
    elif ordering and len(words) == 2 and not any(hasattr(word, "cat") for word in words):
        text.check_order(where, words)
