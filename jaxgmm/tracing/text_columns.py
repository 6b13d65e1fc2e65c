"""Catching `w["sector"] == "b"`, which would otherwise pass for the constant False.

JAX's placeholder for a column answers a comparison with text by identity, so the column would look
unread and the fit would be wrong without a word.
"""

from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from typing import Any

import jax

from jaxgmm.errors import DataError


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


def check(
    call: Callable[..., Any], names: Sequence[str], shapes: Sequence[Any], read: Collection[int]
) -> None:
    """Refuse `call(*columns, params)` if it compares a column outside `read` with a non-number."""
    compared: list[tuple[str, Any]] = []
    unread = {j: _Watched(name, compared) for j, name in enumerate(names) if j not in read}
    if not unread:
        return
    # Any other use of a stand-in fails, and says nothing: the real trace has succeeded already.
    with suppress(Exception):
        jax.eval_shape(lambda *args: call(*(unread.get(j, a) for j, a in enumerate(args))), *shapes)
    for name, value in compared:
        raise DataError(
            f'g compares the column "{name}" with {value!r}, but text and dates cannot enter g. '
            f'Make the indicator in the data, as in data["is_it"] = data["{name}"] == {value!r}, '
            "and read that."
        )
