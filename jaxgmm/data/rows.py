"""Which rows a fit uses, with their weights and cluster labels kept in line."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxgmm.data import reader
from jaxgmm.data.reader import Columns
from jaxgmm.engine.moments import Moments
from jaxgmm.errors import DataError
from jaxgmm.tracing import indexing


@dataclass(frozen=True)
class Rows:
    """The rows of a data set that are used, and what goes with them."""

    total: int
    kept: np.ndarray | None  # their positions, or None for all
    columns: tuple[np.ndarray, ...]  # those that g reads
    weights: np.ndarray | None  # with mean one
    labels: tuple[np.ndarray, ...]  # one array for each way of clustering

    @property
    def count(self) -> int:
        return self.total if self.kept is None else len(self.kept)

    def take(self, column: np.ndarray) -> np.ndarray:
        return column if self.kept is None else column[self.kept]


def select(
    columns: Columns, moments: Moments, ways: Sequence[Any], weights: Any, drop: bool
) -> Rows:
    """Find the complete rows. Incomplete ones are an error unless `drop`."""
    plan = moments.plan
    total = columns.length(plan.read)
    read = [columns.numbers(j) for j in plan.read]
    gaps: dict[str, np.ndarray] = {}
    for j, column, value in zip(plan.read, read, plan.columns, strict=True):
        _check_index(columns, columns.raw(j), f'Column "{columns.names[j]}"')
        if not _surely_finite(column):
            entries = indexing.entries_read(plan, moments.constants, value)
            gaps.update(find_gaps(columns, columns.names[j], column, entries))

    labels = []
    for way in ways:
        name, raw = beside(columns, way, "the cluster labels", total)
        labels.append(np.asarray(raw))
        gaps[name] = reader.is_missing(labels[-1])
    if weights is not None:
        name, raw = beside(columns, weights, "the weights", total)
        weights = reader.numbers(raw, "The weights").astype(float)
        gaps.update(find_gaps(columns, name, weights, np.True_))
        if (weights < 0).any():
            row = row_label(columns, int(np.argmax(weights < 0)))
            raise DataError(f"The weights must not be negative, and that of {row} is.")

    gaps = {name: gap for name, gap in gaps.items() if gap.any()}
    counts = ", ".join(f'"{name}" has {gap.sum()}' for name, gap in gaps.items())
    if gaps and not drop:
        raise DataError(
            f'The data have missing values: {counts}. Pass missing="drop" to leave those rows '
            "out, or fill them."
        )
    unused = list(gaps.values())
    if weights is not None and (weights == 0).any():
        unused.append(weights == 0)
    kept = np.flatnonzero(~np.any(unused, axis=0)) if unused else None
    if kept is not None and len(kept) == 0:
        cause = f"missing values: {counts}" if gaps else "weights of zero"
        raise DataError(f"No rows are left after dropping those with {cause}.")

    take = Rows(total, kept, (), None, ()).take
    if weights is not None:
        weights = take(weights) / take(weights).mean()
    return Rows(total, kept, tuple(map(take, read)), weights, tuple(map(take, labels)))


def find_gaps(
    columns: Columns, name: str, column: np.ndarray, entries: Any
) -> dict[str, np.ndarray]:
    """The rows at which a column, or each column of a matrix, is missing. Infinity is an error."""
    if _surely_finite(column):
        return {}
    read = np.broadcast_to(entries, column.shape)
    parts = {name: (column, read)}
    if column.ndim == 2:
        parts = {f"{name}[{j}]": (column[:, j], read[:, j]) for j in range(column.shape[1])}
    gaps = {}
    for label, (part, counts) in parts.items():
        infinite = (np.isinf(part) & counts).reshape(len(part), -1).any(1)
        if infinite.any():
            raise DataError(
                f'The data are infinite: "{label}" has {infinite.sum()} infinite value(s), first '
                f"in {row_label(columns, int(infinite.argmax()))}. Look for a division by zero or "
                'the log of zero, or set them to NaN and pass missing="drop".'
            )
        gaps[label] = (np.isnan(part) & counts).reshape(len(part), -1).any(1)
    return gaps


def beside(columns: Columns, given: Any, role: str, total: int) -> tuple[str, Any]:
    """A value for each row, given as a column name or as an array. Returns a name for it too."""
    name = role.removeprefix("the ")
    if np.ndim(given) == 0:
        name, given = str(given), columns.raw(columns.position(given, role))
    if np.shape(given) != (total,):
        if isinstance(given, list | tuple) and given and set(map(str, given)) <= {*columns.names}:
            raise DataError(
                f"{role.capitalize()} name {len(given)} columns. Clustering is one-way or "
                "two-way, and weights are one column."
            )
        raise DataError(
            f"{role.capitalize()} have shape {np.shape(given)}, and the data have {total} rows. "
            "Give one for each row, before any are dropped."
        )
    _check_index(columns, given, role.capitalize())
    return name, given


def cluster_codes(labels: Sequence[np.ndarray]) -> tuple[np.ndarray, ...]:
    """Number the clusters from zero. For two ways, their cells come third."""
    ways = [_codes(way) for way in labels]
    if len(ways) == 2:
        ways.append(_codes(ways[0] * len(ways[0]) + ways[1]))
    return tuple(ways)


def row_label(columns: Columns, position: int) -> str:
    """A row as the user knows it."""
    if columns.index is None or columns.index[position] == position:
        return f"row {position}"
    return f"row {position} (index {columns.index[position]})"


def _surely_finite(column: np.ndarray) -> bool:
    with np.errstate(all="ignore"):
        return column.dtype.kind != "f" or bool(np.isfinite(column.sum()))


def _codes(labels: np.ndarray) -> np.ndarray:
    if labels.dtype.kind == "O":
        seen: dict[Any, int] = {}
        return np.array([seen.setdefault(label, len(seen)) for label in labels])
    return np.unique(labels, return_inverse=True)[1]


def _check_index(columns: Columns, values: Any, what: str) -> None:
    """Rows are matched by position, which is surely wrong if pandas has them in another order."""
    if not hasattr(values, "iloc") or columns.index is None or values.index.equals(columns.index):
        return
    if values.index.isin(columns.index).all() and columns.index.isin(values.index).all():
        raise DataError(
            f"{what}: the pandas index is that of the data in another order, and rows are matched "
            "by position. Reindex it to the data, or pass .to_numpy() if the order is right."
        )
