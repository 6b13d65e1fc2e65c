"""Catching `w["sector"] == "b"`, which would otherwise pass for the constant False.

JAX's placeholder for a column answers a comparison with text by identity, so the column would look
unread and the fit would be wrong without a word. So g first gets something else in place of each
column of text or dates. Most functions leave those alone, and so run only once.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import suppress
from types import CodeType
from typing import Any, NoReturn

import jax

from jaxgmm.errors import DataError
from jaxgmm.tracing.graph import Traced

Function = Callable[..., Any]


def trace_watching(
    trace: Callable[[Function], Traced],
    call: Function,
    shapes: Sequence[Any],
    names: Sequence[str],
    text: Collection[int],
    named: Collection[str],
) -> Traced:
    """Trace `call(*columns, params)`, and refuse it if it compares a column with a non-number.

    `text` are the positions of the columns that are not numbers, and `named` is the text that
    stands in the user's code.
    """
    untouchable, traced = _Untouchable(), None
    if text:
        with suppress(Exception):  # which comes again below, unless the stand-in was its cause
            traced = trace(_with_stand_ins(call, dict.fromkeys(text, untouchable)))
    if traced is None or untouchable.touched:
        traced, suspects = trace(call), set(text)
    else:
        suspects = set()
    # A column of numbers that g names and does not read may have been compared with text too.
    suspects.update(j for j, name in enumerate(names) if name in named and j not in text)
    if unread := suspects.difference(traced.graph.inputs_read):
        _check(call, shapes, {j: names[j] for j in unread})
    return traced


def text_in(*functions: Any) -> set[str]:
    """The strings that are written in these functions."""

    def strings(constant: Any) -> Iterator[str]:
        if isinstance(constant, str):
            yield constant
        elif isinstance(constant, CodeType):
            yield from strings(constant.co_consts)
        elif isinstance(constant, tuple | frozenset):
            for part in constant:
                yield from strings(part)

    return set(strings(tuple(getattr(function, "__code__", None) for function in functions)))


class _Untouchable:
    """Stands in for a column, and stops g at any use of it."""

    touched = False

    def _stop(self, *_: Any) -> NoReturn:
        self.touched = True  # in case g catches the error
        raise TypeError("A column of text or dates was used.")

    __eq__ = __hash__ = __bool__ = __getattr__ = _stop  # arithmetic fails by itself


@jax.tree_util.register_static
class _Watched:
    """Stands in for a column that the moments do not depend on, and notes comparisons with it."""

    def __init__(self, name: str, compared: list[tuple[str, Any]]) -> None:
        self._name, self._compared = name, compared

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, _Watched | jax.Array | int | float):
            self._compared.append((self._name, other))
        return self is other

    def __hash__(self) -> int:
        return id(self)


def _with_stand_ins(call: Function, stand_ins: dict[int, Any]) -> Function:
    return lambda *args: call(*(stand_ins.get(j, arg) for j, arg in enumerate(args)))


def _check(call: Function, shapes: Sequence[Any], unread: dict[int, str]) -> None:
    compared: list[tuple[str, Any]] = []
    watched = {j: _Watched(name, compared) for j, name in unread.items()}
    # Any other use of a stand-in fails, and says nothing: the real trace has succeeded already.
    with suppress(Exception):
        jax.eval_shape(_with_stand_ins(call, watched), *shapes)
    for name, value in compared:
        raise DataError(
            f'g compares the column "{name}" with {value!r}, but text and dates cannot enter g. '
            f'Make the indicator in the data, as in data["is_it"] = data["{name}"] == {value!r}, '
            "and read that."
        )
