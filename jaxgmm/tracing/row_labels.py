"""Which observation each entry belongs to, inside a whole-sample g, and where rows are pooled.

A value's labels are an array of its rank, with a length of 1 along the axes that keep to one row.
An entry that is made of several rows, as with a lag, has the last. One with no row has -1.
So a table of pairs has the later of each pair, and `_sides` takes those apart again.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from jaxgmm.tracing import inner_solvers
from jaxgmm.tracing.graph import Graph, Node
from jaxgmm.tracing.jaxprs import inner_equations
from jaxgmm.tracing.moves import MOVES, reshaped

_POOLING = {"reduce_sum", "reduce_max", "reduce_min", "sort", "dot_general"}

Inputs = dict[int, np.ndarray]  # the labels of those inputs that have any, by their place
Outputs = Sequence[np.ndarray | None]  # the labels of each output


class Sum(NamedTuple):
    """An operation that adds up observations."""

    node: Node
    operand: int  # which of its inputs holds the terms
    labels: tuple[np.ndarray, ...]  # of those; two for a sum over pairs of rows
    axes: tuple[int, ...]  # that it adds along
    by_group: bool


class Walk:
    """Follows the rows from the columns to the moments."""

    def __init__(self, graph: Graph, columns: Sequence[int]) -> None:
        self._types, self.n = graph.types, graph.types[columns[0]].shape[0]
        self.labels: dict[int, np.ndarray] = {}
        self.sums: list[Sum] = []
        self.others: list[Node] = []  # that pool rows in another way, as a median does
        self.matrices: dict[int, int] = {}  # the (n, n) factor of each of those that has one
        self._running: set[int] = set()  # cumulative sums down the rows
        for i in columns:
            rows = _placed(np.arange(self.n, dtype=np.int32), graph.types[i].shape)
            if rows is not None:
                self.labels[i] = rows
        self._used = graph.ancestors(graph.outputs)
        self.of_data, unfollowed = graph.dependents(columns), set[int]()
        for node in graph.needed(graph.outputs):
            if given := {j: self.labels[i] for j, i in enumerate(node.inputs) if i in self.labels}:
                result = zip(node.outputs, self._through(node, given), strict=False)
                self.labels |= {i: rows for i, rows in result if rows is not None and rows.size > 1}
            if (self.others and self.others[-1] is node) or unfollowed.intersection(node.inputs):
                unfollowed.update(set(node.outputs).difference(self.labels))
            for i in self.of_data.intersection(node.outputs).difference(self.labels, unfollowed):
                if (shape := graph.types[i].shape)[:1] == (self.n,):  # a statistic, spread out
                    self.labels[i] = np.arange(self.n).reshape(-1, *[1] * (len(shape) - 1))

    def _through(self, node: Node, given: Inputs) -> Outputs:
        if node.name == "cumsum" and given[0].shape[node.params["axis"]] > 1:
            self._running.add(node.outputs[0])
        elif node.inputs[0] in self._running and self._ends_a_sum(node):
            self.others.append(node)
        moves = node.name in MOVES and node.name != "dynamic_slice"
        if moves and (node.name != "reshape" or node.params["dimensions"] is None):
            return self._moved(node, given)
        if node.name in ("scatter-add", "scatter-max", "scatter-min") and 0 not in given:
            terms = _placed(given[max(given)], self._types[node.inputs[2]].shape)
            if terms is not None and node.name == "scatter-add":
                self.sums.append(Sum(node, 2, (terms,), (), by_group=True))
            return []
        if node.name == "gather" and 1 in given:  # each row looks up what it needs
            given = {1: given[1]}
        for j, rows in given.items():
            if axes := tuple(axis for axis in _pooled_axes(node, j) if rows.shape[axis] > 1):
                return self._pooled(node, j, axes, given)
        return self._carried(node, given)

    def _ends_a_sum(self, node: Node) -> bool:
        """Whether it makes a mean or a total of a cumulative sum, which is otherwise a series."""
        return node.name == "div" or self._types[node.outputs[0]].shape[:1] in ((), (1,))

    def _moved(self, node: Node, given: Inputs) -> Outputs:
        shapes = [self._types[i].shape for i in node.inputs]
        full = [np.broadcast_to(given.get(j, np.int32(-1)), each) for j, each in enumerate(shapes)]
        result = MOVES[node.name](*full, **node.params)
        return list(map(_compact, reshaped(result, [self._types[i] for i in node.outputs])))

    def _pooled(self, node: Node, operand: int, axes: tuple[int, ...], given: Inputs) -> Outputs:
        rows, shape = given[operand], self._types[node.outputs[0]].shape
        terms = tuple(side for side in self._sides(rows) if _spans(side, axes))
        own = [  # where each row has a sum of its own
            side
            for j, each in given.items()
            for side in self._sides(each)
            if not _spans(side, _pooled_axes(node, j))
        ]
        cell = int(np.prod([rows.shape[axis] for axis in axes]))
        by_group = bool(own) or (cell < rows.size and cell <= self.n / 2)
        if by_group and rows.size > self.n and not own:  # the cells overlap, as lags do
            return [_placed(rows.max(axes), shape)]
        adds = node.name == "reduce_sum"
        if node.name == "dot_general":
            other = node.inputs[1 - operand]
            paired = _spans(given.get(1 - operand), _pooled_axes(node, 1 - operand))
            is_square = self._types[other].shape == (self.n, self.n)
            adds = paired or not (is_square or other in self.of_data)
            if is_square and not paired:
                self.matrices[node.outputs[0]], by_group = other, False
        if adds:
            self.sums.append(Sum(node, operand, terms, axes, by_group))
        elif not by_group or node.name == "sort":
            self.others.append(node)
        return [_placed(own[0], shape)] if own else []

    def _sides(self, rows: np.ndarray) -> list[np.ndarray]:
        """The labels of each member of a pair of rows, or else the labels as they are."""
        long = [axis for axis, length in enumerate(rows.shape) if length > max(self.n / 2, 1)]
        return [rows.min(axis, keepdims=True) for axis in long] if len(long) == 2 else [rows]

    def _carried(self, node: Node, given: Inputs) -> Outputs:
        """Any other operation keeps each row in its place, if its results have room for them."""
        results = []
        for i in node.outputs:
            each = (_placed(rows, self._types[i].shape) for rows in given.values())
            placed = [rows for rows in each if rows is not None]
            if not placed and i in self._used:
                self.others.append(node)
                return []
            results.append(reduce(np.maximum, placed) if placed else None)
        pools = any(eqn.primitive.name in _POOLING for eqn in inner_equations(node.params))
        # An inversion by a fixed point estimates nothing.
        if (pools or "callback" in node.name) and not inner_solvers.is_inside(node):
            self.others.append(node)
        return results


def _pooled_axes(node: Node, operand: int) -> Sequence[int]:
    """The axes of an input along which an operation mixes the entries."""
    if node.name == "dot_general":
        return tuple(node.params["dimension_numbers"][0][operand])
    if node.name == "gather":
        return () if operand else node.params["dimension_numbers"].start_index_map
    if node.name == "sort":
        return (node.params["dimension"],)
    return tuple(node.params.get("axes", ())) if node.name.startswith(("reduce_", "arg")) else ()


def _spans(rows: np.ndarray | None, axes: Sequence[int]) -> bool:
    return rows is not None and any(rows.shape[axis] > 1 for axis in axes)


def _placed(rows: np.ndarray, shape: tuple[int, ...]) -> np.ndarray | None:
    """The labels on those axes of `shape` that have their lengths."""
    if rows.ndim == len(shape) and all(a in (1, b) for a, b in zip(rows.shape, shape, strict=True)):
        return rows
    lengths = [length for length in rows.shape if length > 1]
    spread = [lengths.pop(0) if lengths[:1] == [length] else 1 for length in shape]
    return None if lengths else rows.reshape(spread)


def _compact(rows: np.ndarray) -> np.ndarray:
    """The labels with a length of 1 along each axis on which they agree."""
    for axis in range(rows.ndim)[::-1]:
        if rows.strides[axis] == 0 or rows.size == 0:
            rows = rows[(slice(None),) * axis + (slice(1),)]
        elif ((rows == (top := rows.max(axis, keepdims=True))) | (rows < 0)).all():
            rows = top  # beside a column of ones, which has no row, the others still agree
    return rows
