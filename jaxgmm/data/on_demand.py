"""The data as NumPy arrays, for a Python function that JAX does not trace.

Only running such a function shows which columns it reads, and so which rows are complete.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import jax
import numpy as np

from jaxgmm.data import rows, values
from jaxgmm.data.guarded import guarded
from jaxgmm.data.reader import Columns
from jaxgmm.errors import DataError

R = TypeVar("R")


class UnreadColumnError(DataError):
    """A function reads a column that it did not read on its first run."""


@dataclass(frozen=True, eq=False)
class Form:
    """How arrays of numbers become what the function receives. It can be pickled."""

    keys: tuple[Any, ...] | None  # of a table or a flat dict
    tree: Any  # of other data
    read: tuple[int, ...]  # the positions of the columns that the arrays stand for
    labels: Mapping[int, np.ndarray]  # for text and dates, which the arrays hold as codes

    def assemble(self, arrays: Sequence[Any]) -> Any:
        """The data, as copies that the function may change."""
        by_position = dict(zip(self.read, arrays, strict=True))

        def column(j: int) -> Any:
            if j not in by_position:
                raise UnreadColumnError(
                    f'The function reads "{(self.keys or ())[j]}" only at some parameters, so the '
                    "rows were chosen without it. Read every column that it may need at its top."
                )
            return _decoded(by_position[j], self.labels.get(j))

        return _assembled(self.keys, self.tree, column)


def first_run(
    function: Callable[[Any], R],
    columns: Columns,
    select: Callable[[Mapping[int, np.ndarray]], rows.Rows],
) -> tuple[R, Form, rows.Rows]:
    """Run `function(data)` on the rows that `select` finds complete in the columns that it reads.

    It starts again if a column turns out to lack some of the rows that it has been given.
    """
    keys, read = _keys(columns), dict[int, np.ndarray]()
    labels: dict[int, np.ndarray] = {}
    used: list[rows.Rows] = []

    def column(j: int) -> np.ndarray:
        if j not in read:
            read[j] = _encoded(columns, j, labels)
            used.append(select(dict(sorted(read.items()))))
            if len(used) > 1 and used[-1].count != used[-2].count:
                raise _FewerRows
        return _decoded(used[-1].columns[sorted(read).index(j)], labels.get(j))

    while True:
        try:
            result = function(_assembled(keys, columns.tree, column))
            break
        except _FewerRows:
            continue
    if not read:
        raise DataError(
            "The function does not depend on the data. It must read them from its first argument, "
            "and not from arrays that it closes over."
        )
    return result, Form(keys, None if keys else columns.tree, tuple(sorted(read)), labels), used[-1]


def converted(data: Any, convert: Callable[[np.ndarray], Any]) -> Any:
    """What a function receives, with each column passed through `convert` when it is asked for."""
    if not isinstance(data, _Table):
        return jax.tree.map(convert, data)
    keys = tuple(data)
    return _Table(keys, lambda j: convert(data[keys[j]]))


class _FewerRows(BaseException):
    """Not an `Exception`, so that the user's own handlers let it pass."""


def _keys(columns: Columns) -> tuple[Any, ...] | None:
    if isinstance(columns.tree, tuple):
        return columns.tree
    positions = columns.assemble(range(len(columns.names)))
    flat = isinstance(positions, dict) and jax.tree_util.all_leaves(positions.values())
    return tuple(sorted(positions, key=positions.get)) if flat else None


def _assembled(keys: tuple[Any, ...] | None, tree: Any, column: Callable[[int], Any]) -> Any:
    if keys is None:
        return tree.unflatten(map(column, range(tree.num_leaves)))
    return _Table(keys, column)


def _encoded(columns: Columns, position: int, labels: dict[int, np.ndarray]) -> np.ndarray:
    """A column in 64 bits or float32, with NaN at a gap. Text and dates become `labels`' codes."""
    try:
        numbers = np.asarray(columns.numbers(position))
    except DataError:
        if len(columns.shapes[position]) != 1:
            raise
        name = f'"{columns.names[position]}"'
        raw = values.settle_blanks(columns.raw(position), name, bool(columns.drops_blanks))
        exact, gap = values.exact_labels(raw)
        codes = values.codes(exact)
        labels[position] = exact[np.unique(codes, return_index=True)[1]]
        return np.where(gap, np.nan, codes)
    if numbers.dtype == np.float32:  # which compares with 0.2 only as long as it is not widened
        return numbers
    kind = numbers.dtype.kind
    return numbers.astype({"f": np.float64, "b": np.bool_}.get(kind, np.int64), copy=False)


def _decoded(array: Any, labels: np.ndarray | None) -> Any:
    return guarded(array.copy()) if labels is None else labels[array.astype(int)]


class _Table(dict[Any, Any]):
    """A dict of columns, each made when it is first asked for."""

    def __init__(self, keys: tuple[Any, ...], column: Callable[[int], Any]) -> None:
        super().__init__({key: _Unmade(j) for j, key in enumerate(keys)})
        self._column = column

    def __getitem__(self, key: Any) -> Any:
        if isinstance(value := super().__getitem__(key), _Unmade):
            value = self[key] = self._column(value.position)
        return value

    def __iter__(self) -> Iterator[Any]:
        return super().__iter__()  # which makes dict(table) and {**table} ask for each column

    def __reduce_ex__(self, protocol: Any) -> Any:
        return dict, (self.copy(),)

    def copy(self) -> dict[Any, Any]:
        return {key: self[key] for key in self}

    def get(self, key: Any, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401

    def pop(self, key: Any, *default: Any) -> Any:
        self.get(key)
        return super().pop(key, *default)

    def items(self) -> Any:
        return self.copy().items()

    def values(self) -> Any:
        return self.copy().values()


@dataclass(frozen=True)
class _Unmade:
    position: int
