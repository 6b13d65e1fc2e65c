"""Data in any accepted form as a list of columns, each converted only if something reads it."""

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxgmm.errors import DataError, listed, suggestion
from jaxgmm.tracing.graph import is_traced


@dataclass(frozen=True)
class Columns:
    """The arrays in a data set. A column may have more axes after that of the observations."""

    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    raw: Callable[[int], Any]  # a column as the user holds it
    tree: Any  # a table's keys as a tuple, or the structure of a pytree
    index: Any = None  # the row labels of pandas data

    def assemble(self, values: Sequence[Any]) -> Any:
        """What a user's function receives, with `values` in place of the columns."""
        return assemble(self.tree, values)

    def position(self, name: Any, role: str) -> int:
        if str(name) not in self.names:
            advice = suggestion(name, self.names)
            if self.index is not None and name is not None and name in self.index.names:
                advice = "It is in the index: call reset_index() on the table."
            raise DataError(f'The data have no column "{name}" for {role}. {advice}')
        return self.names.index(str(name))

    def native_dtype(self, position: int) -> np.dtype:
        """int64 or bool for a column of such values, and float64 for any other."""
        try:
            raw = self.raw(position)
        except DataError:  # which is raised again if g reads the column
            return np.dtype(float)
        if isinstance(raw, jax.Array | jax.ShapeDtypeStruct):
            kind = getattr(raw.dtype, "kind", "f")
        else:
            kind = _kind(np.asarray(raw))
        return np.dtype({"i": np.int64, "u": np.int64, "b": np.bool_}.get(kind, np.float64))

    def numbers(self, position: int) -> Any:
        """A column as an array of numbers, with NaN where a value is missing."""
        return numbers(self.raw(position), f'Column "{self.names[position]}"')

    def length(self, positions: Sequence[int]) -> int:
        """The number of rows that these columns share."""
        for j in positions:
            if not self.shapes[j]:
                raise DataError(
                    f'"{self.names[j]}" is a single value, and each column needs one for every '
                    "row. Let the function close over it instead."
                )
        lengths = {self.shapes[j][0]: self.names[j] for j in positions}
        if len(lengths) > 1:
            found = ", ".join(f'"{name}" has {length}' for length, name in lengths.items())
            raise DataError(f"The columns have unequal lengths: {found} rows. Align them first.")
        if 0 in lengths:
            raise DataError("The data have no rows. Check how they were selected.")
        return next(iter(lengths))


def assemble(tree: Any, values: Sequence[Any]) -> Any:
    return (
        dict(zip(tree, values, strict=True)) if isinstance(tree, tuple) else tree.unflatten(values)
    )


def read(data: Any) -> Columns:
    """Find the columns of a table, an array or a pytree of arrays."""
    if isinstance(data, Columns):
        return data
    if data is None or isinstance(data, str | bytes) or hasattr(type(data), "collect"):
        raise DataError(
            f"The data must be a table in memory, an array or a dict of arrays, not {type(data)}."
        )
    if is_table(data):
        return _read_table(data)
    pairs, tree = jax.tree.flatten_with_path(
        dict(data) if isinstance(data, Mapping) else data, is_leaf=_is_column
    )
    if not pairs:
        raise DataError("The data have no rows and no columns. Check how they were selected.")
    names = [jax.tree_util.keystr(path, simple=True, separator=".") or "data" for path, _ in pairs]
    leaves = [leaf for _, leaf in pairs]
    shapes = tuple(map(_shape, names, leaves))
    index = next((leaf.index for leaf in leaves if hasattr(leaf, "iloc")), None)
    return Columns(tuple(names), shapes, leaves.__getitem__, tree, index)


def is_table(data: Any) -> bool:
    """Whether this is a pandas, polars or Arrow table, or a NumPy record array."""
    if isinstance(data, np.ndarray):
        return data.dtype.names is not None
    return hasattr(data, "columns") and hasattr(data, "shape") and not isinstance(data, Mapping)


def _read_table(table: Any) -> Columns:
    index = None
    if isinstance(table, np.ndarray):
        keys = list(table.dtype.names or ())
        return Columns(
            tuple(keys), tuple(table[k].shape for k in keys), lambda j: table[keys[j]], tuple(keys)
        )
    if hasattr(table, "iloc"):
        # Shallow: pandas then keeps these columns if the user later assigns new ones.
        table = table.copy(deep=False)
        keys, index = list(table.columns), table.index

        def column(position: int) -> Any:
            return table[keys[position]]
    else:
        import narwhals

        try:
            frame = narwhals.from_native(table, eager_only=True)
        except TypeError as error:
            raise DataError(
                f"A {type(table)} cannot be read. Convert it to a pandas, polars or Arrow table."
            ) from error
        keys = frame.columns

        def column(position: int) -> Any:
            return frame[keys[position]].to_numpy()

    def unique_column(position: int) -> Any:
        if keys.count(keys[position]) > 1:
            raise DataError(f'The table has several columns named "{keys[position]}". Rename them.')
        return column(position)

    shapes = ((len(table),),) * len(keys)
    return Columns(tuple(map(str, keys)), shapes, unique_column, tuple(keys), index)


def _is_column(value: Any) -> bool:
    """A plain list of values is one column, though JAX would take it for a pytree."""
    if not isinstance(value, list | tuple) or not value:
        return isinstance(value, list)
    first = value[0]
    if isinstance(first, list | tuple):
        return isinstance(value, list) and _is_column(first)
    return not isinstance(first, Mapping | jax.Array) and np.ndim(first) == 0


def _kind(values: np.ndarray) -> str:
    """NumPy's letter for the type of the values. A gap turns integers into floats or objects."""
    if values.dtype.kind not in "fO":
        return values.dtype.kind
    present = values[~is_missing(values)]
    if values.dtype.kind == "O":
        types = set(map(type, present))
        return "b" if types <= {bool, np.bool_} else "i" if types <= {int, np.int64} else "O"
    whole = (present == present.round()) & (np.abs(present) < np.float64(2**53))
    return "i" if whole.all() else "f"


def _shape(name: str, leaf: Any) -> tuple[int, ...]:
    try:
        return tuple(leaf.shape if hasattr(leaf, "shape") else np.shape(leaf))
    except ValueError as error:
        raise DataError(f'The rows of "{name}" have unequal lengths. Pad them.') from error


def numbers(raw: Any, what: str) -> Any:
    """An array of numbers, with NaN where a value is missing. Text and dates are refused."""
    if is_traced(raw):
        return raw
    if isinstance(raw, np.ma.MaskedArray):
        raw = np.ma.filled(raw.astype(float), np.nan)
    array = np.asarray(raw)
    if array.dtype.kind in "fiub":
        return array
    if array.dtype.kind not in "OUST":
        kind = "complex numbers" if array.dtype.kind == "c" else "dates or times"
        raise DataError(f"{what} holds {kind}. Convert it to real numbers.")
    array = np.asarray(raw, dtype=object)
    array = np.where(is_missing(array), np.nan, array)
    text = [value for value in array.flat if isinstance(value, str | bytes)]
    if text:
        unreadable = [value for value in text if not _reads_as_number(value)]
        raise DataError(
            f"{what} holds text, such as {listed(dict.fromkeys(unreadable or text), most=3)}. "
            "Convert it to numbers, with pandas.to_numeric or with the decimal and na_values "
            "options of pandas.read_csv."
        )
    try:
        return array.astype(float)
    except (TypeError, ValueError) as error:
        raise DataError(f"{what} holds values that are not numbers: {error}") from error


def is_missing(values: np.ndarray) -> np.ndarray:
    """Which entries are None, NaN, NaT or pandas' NA."""
    if values.dtype.kind != "O":
        return np.asarray(values != values)
    if "pandas" in sys.modules:
        return np.asarray(sys.modules["pandas"].isna(values))
    return np.asarray((values != values) | np.equal(values, np.array(None)))


def _reads_as_number(text: str | bytes) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True


def named_columns(data: Any) -> dict[str, Any]:
    """A table or a dict as a new dict of its columns, so that more can be added."""
    if isinstance(data, Mapping):
        return dict(data)
    if not is_table(data):
        raise DataError(
            f"This model finds columns by name, so the data must be a table or a dict of arrays, "
            f"not {type(data)}."
        )
    columns = read(data)
    return {name: columns.raw(j) for j, name in enumerate(columns.names)}
