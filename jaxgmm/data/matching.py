"""What carries labels is matched by them. Position decides only with a warning."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxgmm.data.values import is_pandas
from jaxgmm.errors import DataError, DataWarning, listed, warn

_NUMBERED_NAME = re.compile(r".*\[[\d, ]+\]")  # such as g[0], which the user did not choose


def matched(given: Any, index: Any, what: str) -> Any:
    """A pandas Series or table in the order of `index`. Anything else is returned as it is."""
    if not is_pandas(given) or (found := positions(given.index, index, what)) is None:
        return given
    return given.take(found)


def positions(labels: Any, index: Any, what: str) -> np.ndarray | None:
    """Where each row of `index` stands among `labels`, or None to go by position."""
    if labels is None or index is None or labels.equals(index):
        return None
    if labels.nlevels > 1 and set(labels.names) == set(index.names) and None not in labels.names:
        labels = labels.reorder_levels(index.names)
    same_length = len(labels) == len(index)
    covers = labels.nlevels == index.nlevels and index.isin(labels).all()
    # Rows that were numbered afresh no longer say which of a longer list they are.
    if covers and labels.is_unique and (same_length or not _is_numbered(index)):
        return np.asarray(labels.get_indexer(index))
    if covers and same_length:
        raise DataError(
            f"{what}: the pandas index is that of the data in another order, and its labels "
            "repeat. Put the rows in the data's order, or pass .to_numpy() if they are in it."
        )
    if same_length:
        row = next((i for i, (a, b) in enumerate(zip(labels, index, strict=True)) if a != b), 0)
        warn(
            f"{what}: the pandas index is not that of the data. Row {row} is labelled "
            f"{labels[row]} here and {index[row]} there, and they are matched by position. Align "
            "them, as pandas.concat(axis=1) does, or pass .to_numpy() if position is meant.",
            DataWarning,
        )
    return None


def square(matrix: Any, names: Sequence[str], what: str) -> Any:
    """A pandas matrix with its rows and columns in the order of `names`."""
    if not (is_pandas(matrix) and matrix.ndim == 2):
        return matrix
    rows, columns = ([str(label) for label in axis] for axis in matrix.axes)
    # An axis that is only numbered follows the other.
    if len(rows) == len(columns) and _is_numbered(matrix.index) != _is_numbered(matrix.columns):
        rows = columns = columns if _is_numbered(matrix.index) else rows
    if not all(len(set(axis)) == len(axis) and set(names) <= set(axis) for axis in (rows, columns)):
        named = not all(map(_NUMBERED_NAME.fullmatch, names)) and len(names) > 1
        if named and not _is_numbered(matrix.columns) and len(rows) == len(names):
            warn(
                f"{what} is labelled {listed(columns)}, and the model has {listed(names)}, so "
                "they are matched by position. Relabel it, or pass .to_numpy() if that is meant.",
                DataWarning,
            )
        if sorted(rows) != sorted(columns) or len(set(rows)) < len(rows):
            return matrix
        names = rows
    return matrix.iloc[tuple([axis.index(name) for name in names] for axis in (rows, columns))]


def _is_numbered(index: Any) -> bool:
    """Whether the labels are pandas' default ones."""
    return index.dtype.kind == "i" and np.array_equal(index, np.arange(len(index)))
