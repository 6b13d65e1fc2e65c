"""Statistics and estimates as nested dicts, so that they are matched by their labels."""

from collections import Counter
from collections.abc import Mapping
from numbers import Number
from typing import Any

import numpy as np

from jaxgmm.data.values import is_pandas
from jaxgmm.errors import MomentError, listed
from jaxgmm.problem import black_box
from jaxgmm.problem.layout import Layout, as_array


class _Numbered(dict[Any, Any]):
    """A list, or a Series that has pandas' default labels."""


class _ByColumn(dict[Any, Any]):
    """A table, column by column."""


def by_label(values: Any, by_row: bool = False) -> Any:
    """`values` with each Series, table and named tuple as a dict.

    A table goes column by column, or with `by_row` row by row if whole numbers label its rows.
    """
    if isinstance(values, tuple) and hasattr(values, "_fields"):
        values = dict(zip(values._fields, values, strict=True))
    elif isinstance(values, list | tuple) and any(map(is_pandas, values)):
        return _Numbered(by_label(dict(enumerate(values)), by_row))
    if isinstance(values, Mapping):
        return {key: by_label(part, by_row) for key, part in values.items()}
    if not is_pandas(values):
        return black_box.plain(values)
    if values.ndim == 2 and not (by_row and values.index.dtype.kind in "iu"):
        columns = (by_label(column) for _, column in values.items())
        return _ByColumn(zip(_keys(values.columns), columns, strict=True))
    parts = values.to_numpy() if values.ndim == 1 else (by_label(r) for _, r in values.iterrows())
    keys = _keys(values.index)
    numbered = type(values.index).__name__ == "RangeIndex" and keys == list(range(len(keys)))
    return (_Numbered if numbered else dict)(zip(keys, parts, strict=True))


def _keys(index: Any) -> list[Any]:
    """The labels of a pandas index. One that comes again, as after `concat`, gets a count."""
    levels = [_level(index.get_level_values(j)) for j in range(index.nlevels)]
    keys, seen = [], Counter[Any]()
    for key in levels[0] if len(levels) == 1 else zip(*levels, strict=True):
        seen[key] += 1
        keys.append(key if seen[key] == 1 else f"{key} ({seen[key]})")
    return keys


def _level(level: Any) -> list[Any]:
    """Bins go by their rank, since the edges that `qcut` finds differ between data sets."""
    bins = getattr(level, "categories", level)
    if bins.dtype.name.startswith("interval"):
        ranks = level.codes if bins is not level else level.factorize(sort=True)[0]
        return [f"bin {rank + 1}" for rank in ranks]
    return ["missing" if gap else label for label, gap in zip(level, level.isna(), strict=True)]


def arranged(result: Any, like: Any, what: str) -> Any:
    """`result` in the order of `like`. Both come from `by_label`.

    Where both have labels, they must have the same. Where either has none, position decides.
    """
    if _has_labels(result, like) and _has_labels(like, result):
        if result.keys() != like.keys():
            extra, absent = (
                listed([key for key in one if key not in other], most=4) or "none"
                for one, other in ((result, like), (like, result))
            )
            raise MomentError(
                f"{what} returns other labels than the data have: it lacks {absent}, and adds "
                f"{extra}. Give both the same, as .reindex() does, or use .to_numpy() if position "
                "is meant."
            )
        return {key: arranged(result[key], part, what) for key, part in like.items()}
    labels = list(like) if type(like) is dict else []
    if all(isinstance(key, Number) for key in labels) and labels != sorted(labels):
        raise MomentError(
            f"The estimates are labelled {listed(labels)}, which is not in order, and {what} "
            "returns no labels. Return a dict with the same, or sort the estimates by them."
        )
    if (size := Layout.of(result).size) != (needed := Layout.of(like).size):
        raise MomentError(
            f"{what} returns {size} values for {needed} estimates. Return one for each."
        )
    shapes = [_shape(each) for each in (result, like)]
    tables = [isinstance(each, _ByColumn) for each in (result, like)]
    # A matrix is flattened by row and a table by column, so only the first may meet a vector.
    if shapes[0] != shapes[1] and (any(tables) or min(map(len, shapes)) > 1):
        raise MomentError(
            f"{what} returns shape {shapes[0]} for estimates of shape {shapes[1]}, so it is not "
            "clear which goes with which. Give both one shape."
        )
    if any(tables) and len(shapes[0]) > 1:
        table = Layout.of(result).flatten(result)
        return table.reshape(shapes[0][::-1] if tables[0] else shapes[0]).T
    return result


def _has_labels(values: Any, other: Any) -> bool:
    """pandas' default numbers count as labels only beside other numbers."""
    if isinstance(values, _Numbered) and isinstance(other, dict):
        return any(isinstance(key, Number) for key in other)
    return isinstance(values, dict)


def _shape(values: Any) -> tuple[int, ...]:
    """Without axes of length one."""
    if not isinstance(values, dict):
        shape = np.shape(as_array(values))
    elif isinstance(values, _ByColumn):
        shape = (Layout.of(values).size // len(values), len(values))
    else:
        shape = (Layout.of(values).size,)
    return tuple(length for length in shape if length != 1)
