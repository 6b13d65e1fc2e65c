"""The means and sums inside a whole-sample g, as functions of how often each row counts.

They are estimates. A resample takes them anew, and their slopes in the counts are their influence.
A group's total, such as a market's inside share, estimates nothing and is left as it is.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgmm.tracing import inner_solvers
from jaxgmm.tracing.graph import Graph, Node
from jaxgmm.tracing.indicators import COMPARISONS, PICKING
from jaxgmm.tracing.jaxprs import Type, inner_equations
from jaxgmm.tracing.row_labels import Sum, Walk

_STEPS = {*COMPARISONS, "sign", "floor", "ceil", "round"}
# What a count may pass through before it becomes a float.
_ARITHMETIC = {*PICKING, "add", "sub", "mul", "neg", "max", "min", "select_n"}
# A group that a resample lacks keeps its mean, so that its rows are finite and count for nothing.
_LEAST_COUNT = 1e-12


class Counted(NamedTuple):
    """g with its sums counted."""

    graph: Graph
    counts: int | None = None  # its further input (rows of moments,), if it has such sums
    uncounted: tuple[int, ...] = ()  # the values through which rows act in a way with no slope


def counted(graph: Graph, columns: Sequence[int], params: int) -> Counted:
    """`graph` takes all the rows of its `columns`."""
    if not columns or graph.types[columns[0]].shape[0] < 2:
        return Counted(graph)
    walk = Walk(graph, columns)
    nodes = graph.needed(graph.outputs)
    sums = _means(graph, walk, graph.dependents([*columns, params]))
    opaque = {i for node in nodes if _has_no_reverse_slope(node) for i in node.inputs}
    others = list(walk.others)
    for output, (each, _) in list(sums.items()):
        if not opaque.isdisjoint(graph.dependents([output])):
            others.append(each.node)
            del sums[output]
    reached = graph.dependents(sums)
    others += [node for node in nodes if _steps(graph, node) and reached.intersection(node.inputs)]
    uncounted = tuple(i for node in others for i in node.outputs)
    if not sums:
        return Counted(graph, None, uncounted)

    rewrite, owners = _Rewrite(graph), _owners(graph, walk)
    for node in graph.nodes:
        if node.outputs and node.outputs[0] in sums:
            rewrite.count(*sums[node.outputs[0]], owners)
        else:
            rewrite.copy(node)
    graph = replace(graph, nodes=tuple(rewrite.nodes), types=tuple(rewrite.types))
    return Counted(graph, rewrite.counts, uncounted)


def _owners(graph: Graph, walk: Walk) -> np.ndarray:
    """The row of moments (n,) that each row of data goes with. Lags use up the first few."""
    n_rows = graph.types[graph.outputs[0]].shape[0]
    last = np.arange(walk.n - n_rows, walk.n)
    if len(labels := walk.labels.get(graph.outputs[0], ())) == n_rows:
        last = np.max(labels, axis=1)
    order = np.argsort(last, kind="stable")
    return order[np.minimum(np.searchsorted(last[order], np.arange(walk.n)), n_rows - 1)]


def _means(graph: Graph, walk: Walk, varying: set[int]) -> dict[int, tuple[Sum, bool]]:
    """The sums that are estimates, each with whether the size of its groups is a constant."""
    made_by = {i: node for node in graph.nodes for i in node.outputs}
    groups = {each.node.outputs[0]: each for each in walk.sums if each.by_group}
    found = {each.node.outputs[0]: (each, True) for each in walk.sums if not each.by_group}

    def behind(value: int, through: set[str]) -> set[int]:
        node = made_by.get(value)
        if value in groups or node is None or node.name not in through:
            return {value} & set(groups)
        inputs = node.inputs[:1] if node.name in PICKING else node.inputs
        return set().union(*(behind(i, through) for i in inputs))

    for node in graph.needed(graph.outputs):
        pairs = {"div": [node.inputs], "mul": [node.inputs, node.inputs[::-1]]}.get(node.name, [])
        for total, size in pairs:
            number = graph.literals.get(size, np.nan)
            if node.name == "mul" and (size in varying or abs(number) >= 1):
                continue
            # Over the number of all rows, it is a group's share of an overall mean.
            constant = size not in varying and not np.isclose(number, [walk.n, 1 / walk.n]).any()
            if totals := behind(total, PICKING):
                found |= {i: (groups[i], constant) for i in totals | behind(size, _ARITHMETIC)}
    return found


def _has_no_reverse_slope(node: Node) -> bool:
    inner = list(inner_equations(node.params))
    names = [node.name, *(eqn.primitive.name for eqn in inner)]
    solved = any(map(inner_solvers.is_mark, inner)) or node.name == "custom_vjp_call"
    return not solved and any(name == "while" or "callback" in name for name in names)


def _steps(graph: Graph, node: Node) -> bool:
    whole = all(graph.types[i].dtype.kind != "f" for i in node.outputs)
    return node.name in _STEPS or (whole and node.name in ("convert_element_type", "scan"))


class _Rewrite:
    """A graph with counted sums. A sum of integers gains a copy in floats, for use as a number."""

    def __init__(self, graph: Graph) -> None:
        self.nodes, self.types = list[Node](), list(graph.types)
        self.counts = self._new(graph.types[graph.outputs[0]].shape[:1])
        self._floats: dict[int, int] = {}

    def count(self, found: Sum, constant_sizes: bool, owners: np.ndarray) -> None:
        node, rows = found.node, owners[np.maximum(found.labels, 0)]
        (output,), whole = node.outputs, self.types[node.outputs[0]].dtype.kind != "f"

        def counted_sum(counts: Array, *inputs: Array) -> Array:
            kept = 1 if node.name == "scatter-add" else None  # its indices
            parts = [x if j == kept else jnp.asarray(x, float) for j, x in enumerate(inputs)]
            weights = counts[rows] + _LEAST_COUNT
            weights = weights / weights.mean(found.axes or None, keepdims=True)

            def total(terms: Array) -> Array:
                parts[found.operand] = terms
                return _in_floats(node, parts)

            terms = parts[found.operand]
            result = total(terms * weights)
            if constant_sizes and node.name == "scatter-add":
                sizes, drawn = (total(jnp.broadcast_to(x, terms.shape)) for x in (1.0, weights))
                result = result * sizes / jnp.where(sizes > 0, drawn, 1.0)
            return result if whole else result.astype(self.types[output].dtype)

        if whole:
            self.nodes.append(node)
            self._floats[output] = self._new(self.types[output].shape)
        inputs, outputs = (self.counts, *node.inputs), (self._floats.get(output, output),)
        self.nodes.append(Node(counted_sum, {}, inputs, outputs))

    def copy(self, node: Node) -> None:
        first = 1 if node.name == "select_n" else 0
        numbers = range(first, 1 if node.name in PICKING else len(node.inputs))
        floats = {j: self._floats[i] for j in numbers if (i := node.inputs[j]) in self._floats}
        if not floats or node.name not in _ARITHMETIC or len(node.outputs) > 1:
            self.nodes.append(node)
            return
        inputs = tuple(floats.get(j, i) for j, i in enumerate(node.inputs))
        kind = self.types[node.outputs[0]]
        if kind.dtype.kind == "f":
            self.nodes.append(node._replace(inputs=inputs))
            return

        def on_floats(*values: Array) -> Array:
            parts = [jnp.asarray(x, float) if j in numbers else x for j, x in enumerate(values)]
            converts = node.name == "convert_element_type"
            return parts[0] if converts else _in_floats(node, parts)

        self._floats[node.outputs[0]] = self._new(kind.shape)
        self.nodes += [node, Node(on_floats, {}, inputs, (self._floats[node.outputs[0]],))]

    def _new(self, shape: tuple[int, ...]) -> int:
        self.types.append(Type(shape, np.dtype(float)))
        return len(self.types) - 1


def _in_floats(node: Node, inputs: list[Any]) -> Array:
    """The operation on floats, whatever type it was traced for."""
    numbers: Any = node.params.get("dimension_numbers")
    if node.name == "scatter-add":
        return lax.scatter_add(inputs[0], inputs[1], inputs[2], numbers, mode=node.params["mode"])
    if node.name == "dot_general":
        return lax.dot_general(inputs[0], inputs[1], numbers)
    return node.apply(inputs)[0]
