"""Catching `w["sector"] == "b"`, which would otherwise pass for the constant False.

JAX's placeholder for a column answers a comparison with text by identity, so the column would look
unread and the fit would be wrong without a word. The trace therefore notes which columns g looks
up. Only if the moments do not depend on one of those does g run again, to see what it did with it.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn

import jax

from jaxgmm.errors import DataError
from jaxgmm.tracing.graph import Traced


def trace_watching(
    trace: Callable[[Callable[..., Any]], Traced],
    call: Callable[[Any, Any], Any],
    assemble: Callable[[Sequence[Any]], Any],
    shapes: Sequence[Any],
    names: Sequence[str],
) -> Traced:
    """Trace `call(assemble(columns), params)`. Refuse it if it compares a column with text.

    `trace` takes a function of the columns and the parameters, which have these `shapes`.
    """
    every = set(range(len(names)))
    looked_up: set[int] = set()

    def noting(*args: Any) -> Any:
        w = assemble(args[:-1])
        if type(w) is not dict:
            looked_up.update(every)
            return call(w, args[-1])
        noted = _Noted(w)
        result = call(noted, args[-1])
        if noted.flattened:
            _refuse_to_flatten(noted)  # again, since g caught it
        seen = set(map(id, jax.tree.leaves(noted.seen)))
        looked_up.update(j for j in every if id(args[j]) in seen)
        return result

    def plain(*args: Any) -> Any:
        return call(assemble(args[:-1]), args[-1])

    try:
        traced = trace(noting)
    except Exception as error:  # which comes again below, unless noting was its cause
        if "Indexer must have integer" in str(error):  # common, and a trace can be slow
            raise
        traced = None
    if traced is None:
        traced, looked_up = trace(plain), every
    if unread := looked_up.difference(traced.graph.inputs_read):
        _check(plain, shapes, {j: names[j] for j in unread})
    return traced


class _Noted(dict[Any, Any]):
    """A dict that notes each value that it gives out."""

    def __init__(self, columns: dict[Any, Any]) -> None:
        super().__init__(columns)
        self.seen: list[Any] = []
        self.flattened = False

    def __getitem__(self, key: Any) -> Any:
        self.seen.append(super().__getitem__(key))
        return self.seen[-1]

    def get(self, key: Any, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401

    def __iter__(self) -> Iterator[Any]:
        """Python copies a dict that has its own `__iter__` through `__getitem__`."""
        return super().__iter__()

    def __getattribute__(self, name: str) -> Any:
        if name in ("copy", "items", "pop", "popitem", "setdefault", "values"):
            self.seen.extend(dict.values(self))
        return super().__getattribute__(name)


def _refuse_to_flatten(noted: _Noted) -> NoReturn:
    """To JAX a subclass is no dict, so a g that hands w to `jit` must get a real one."""
    noted.flattened = True
    raise TypeError("This dict is not for JAX.")


jax.tree_util.register_pytree_node(_Noted, _refuse_to_flatten, lambda _, __: _Noted({}))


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


def _check(call: Callable[..., Any], shapes: Sequence[Any], unread: dict[int, str]) -> None:
    compared: list[tuple[str, Any]] = []
    watched = {j: _Watched(name, compared) for j, name in unread.items()}
    try:
        jax.eval_shape(
            lambda *args: call(*(watched.get(j, a) for j, a in enumerate(args))), *shapes
        )
    except Exception:
        # Any other use of a stand-in fails, and hides what g goes on to do with the rest.
        if len(unread) > 1 and not compared:
            each = list(unread.items())
            _check(call, shapes, dict(each[: len(each) // 2]))
            _check(call, shapes, dict(each[len(each) // 2 :]))
    for name, value in compared:
        raise DataError(
            f'g compares the column "{name}" with {value!r}, but text and dates cannot enter g. '
            f'Make the indicator in the data, as in data["is_it"] = data["{name}"] == {value!r}, '
            "and read that."
        )
