"""The means and sums inside a whole-sample g, as functions of how often each row counts.

They are estimates. A resample takes them anew, and their influence is their derivative in
the counts.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgmm.tracing import inner_solvers
from jaxgmm.tracing.comparisons import COMPARISONS, PICKING
from jaxgmm.tracing.graph import ROUNDINGS, Graph, Node
from jaxgmm.tracing.jaxprs import Type, loops_or_calls_python
from jaxgmm.tracing.row_labels import Walk
from jaxgmm.tracing.row_means import ARITHMETIC, Mean, Means

Arrays = Sequence[Array]

_STEPS = {*COMPARISONS, *ROUNDINGS}
# A group that a resample lacks keeps its mean, so that its rows are finite and count for nothing.
_LEAST_COUNT = 1e-12


class Counted(NamedTuple):
    """The graph of g with its means weighted by the rows' counts."""

    graph: Graph
    counts: int | None = None  # its further input (rows of moments,), if it has such sums
    uncounted: tuple[int, ...] = ()  # the values through which rows act with no derivative
    matrices: tuple[tuple[int, int], ...] = ()  # those that are products, with their (n, n) factor


def counted(graph: Graph, columns: Sequence[int], params: int) -> Counted:
    """Rewrite the means in a graph, which takes all the rows of its `columns`, to use counts."""
    if not columns or graph.types[columns[0]].shape[0] < 2:
        return Counted(graph)
    walk = Walk(graph, columns)
    nodes = graph.needed(graph.outputs)
    means = Means(graph, walk, graph.dependents([*columns, params]))
    sums, matrices = means.by_value, tuple(walk.matrices.items())
    opaque = {i for node in nodes if _has_no_reverse_derivative(node) for i in node.inputs}
    others = [*walk.others, *means.others]
    for output, mean in list(sums.items()):
        if not opaque.isdisjoint(graph.dependents([output])):
            others.append(mean.sum.node)
            del sums[output]
    reached = graph.dependents(sums)
    others += [node for node in nodes if _steps(graph, node) and reached.intersection(node.inputs)]
    # A linear solve stops the derivatives of its factorization alone, and has a rule for them.
    used = reached & {i for node in nodes if node.name in (*ARITHMETIC, "div") for i in node.inputs}
    others += [node for node in nodes if node.name == "stop_gradient" and node.outputs[0] in used]
    uncounted = tuple(i for node in others for i in node.outputs)
    if not sums:
        return Counted(graph, None, uncounted, matrices)

    rewrite, owners = _Rewrite(graph), _owners(graph, walk)
    early = graph.needed(each.value for mean in sums.values() for each in mean.divisors)
    done = {node.outputs for node in early}
    for node in [*early, *(node for node in graph.nodes if node.outputs not in done)]:
        if node.outputs and node.outputs[0] in sums:
            mean = sums[node.outputs[0]]
            rewrite.count(mean, means.factors(mean.sum) if mean.divisors else (), owners)
        else:
            rewrite.copy(node)
    graph = replace(graph, nodes=tuple(rewrite.nodes), types=tuple(rewrite.types))
    return Counted(graph, rewrite.counts, uncounted, matrices)


def _owners(graph: Graph, walk: Walk) -> np.ndarray:
    """The row of moments (n,) that each row of data goes with. Lags use up the first few."""
    n_rows = graph.types[graph.outputs[0]].shape[0]
    last = np.arange(walk.n - n_rows, walk.n)
    if len(labels := walk.labels.get(graph.outputs[0], ())) == n_rows:
        last = np.max(labels, axis=1)
    order = np.argsort(last, kind="stable")
    return order[np.minimum(np.searchsorted(last[order], np.arange(walk.n)), n_rows - 1)]


def _has_no_reverse_derivative(node: Node) -> bool:
    solved = inner_solvers.is_inside(node) or node.name == "custom_vjp_call"
    return not solved and loops_or_calls_python(node.name, node.params)


def _steps(graph: Graph, node: Node) -> bool:
    """Whether an operation is a step function of its inputs."""
    whole = all(graph.types[i].dtype.kind != "f" for i in node.outputs)
    return node.name in _STEPS or (whole and node.name in ("convert_element_type", "scan"))


class _Rewrite:
    """A graph with counted sums. A sum of integers gains a copy in floats, for use as a number."""

    def __init__(self, graph: Graph) -> None:
        self.nodes, self.types = list[Node](), list(graph.types)
        self.counts = self._new(graph.types[graph.outputs[0]].shape[:1])
        self._floats: dict[int, int] = {}

    def count(self, mean: Mean, factors: tuple[int, ...], owners: np.ndarray) -> None:
        node, ends = mean.sum.node, np.cumsum([len(mean.sum.node.inputs), len(factors)])
        (output,), whole = node.outputs, self.types[node.outputs[0]].dtype.kind != "f"
        rows = [owners[np.maximum(side, 0)] for side in mean.sum.labels]

        def counted_sum(counts: Array, *inputs: Array) -> Array:
            sides = [counts[side] + _LEAST_COUNT for side in rows]
            axes = mean.sum.axes or None
            weights = math.prod(side / side.mean(axes, keepdims=True) for side in sides)
            parts = inputs[: ends[0]], inputs[ends[0] : ends[1]], inputs[ends[1] :]
            result = _weighted(mean, weights, *parts)
            return result if whole else result.astype(self.types[output].dtype)

        if whole:
            self.nodes.append(node)
            self._floats[output] = self._new(self.types[output].shape)
        inputs = (self.counts, *node.inputs, *factors, *(each.value for each in mean.divisors))
        self.nodes.append(Node(counted_sum, {}, inputs, (self._floats.get(output, output),)))

    def copy(self, node: Node) -> None:
        first = 1 if node.name == "select_n" else 0
        numbers = range(first, 1 if node.name in PICKING else len(node.inputs))
        floats = {j: self._floats[i] for j in numbers if (i := node.inputs[j]) in self._floats}
        if not floats or node.name not in ARITHMETIC or len(node.outputs) > 1:
            self.nodes.append(node)
            return
        inputs = tuple(floats.get(j, i) for j, i in enumerate(node.inputs))
        kind = self.types[node.outputs[0]]
        if kind.dtype.kind == "f":
            self.nodes.append(node._replace(inputs=inputs))
            return

        def on_floats(*values: Array) -> Array:
            parts = [jnp.asarray(x, float) if j in numbers else x for j, x in enumerate(values)]
            return parts[0] if node.name == "convert_element_type" else _in_floats(node, parts)

        self._floats[node.outputs[0]] = self._new(kind.shape)
        self.nodes += [node, Node(on_floats, {}, inputs, (self._floats[node.outputs[0]],))]

    def _new(self, shape: tuple[int, ...]) -> int:
        self.types.append(Type(shape, np.dtype(float)))
        return len(self.types) - 1


def _weighted(mean: Mean, weights: Any, inputs: Arrays, factors: Arrays, divisors: Arrays) -> Array:
    """The sum with these `weights` on its terms.

    Where g divides it by a size that was worked out beforehand, that size does not follow the
    weights. The sum is then scaled back to it.
    """
    node, operand = mean.sum.node, mean.sum.operand
    kept = 1 if node.name == "scatter-add" else None  # its indices
    parts = [x if j == kept else jnp.asarray(x, float) for j, x in enumerate(inputs)]

    def total(changes: dict[int, Any], by: Any) -> Array:
        each = [
            jnp.broadcast_to(jnp.asarray(changes[j], float), x.shape) if j in changes else x
            for j, x in enumerate(parts)
        ]
        each[operand] = each[operand] * by
        return _in_floats(node, each)

    # The ways to measure a size: by the terms, or by a mask or weights on them.
    measures: list[dict[int, Any]] = [{operand: factor} for factor in (1.0, *factors)]
    if node.name == "dot_general":
        measures = [{0: 1.0}, {1: 1.0}, {0: 1.0, 1: 1.0}]
    pairs = zip(divisors, mean.divisors, strict=True)
    given = [(jnp.asarray(value, float) ** each.power).max() for value, each in pairs]
    counted = total({}, weights)
    result = counted if mean.sure else total({}, 1.0)
    for j, measure in enumerate(measures if given or mean.keeps_sizes else ()):
        sizes, drawn = total(measure, 1.0), total(measure, weights)
        usual = jnp.array([sizes.max(), sizes.max() - 1, sizes.mean()])
        divides = jnp.isclose(jnp.array(given)[:, None], usual, rtol=1e-9, atol=0).any()
        divides |= j == 0 and mean.keeps_sizes and mean.sure
        scale = sizes / jnp.where(divides & (sizes > 0), drawn, 1.0)
        result = jnp.where(divides, counted * jnp.where(sizes > 0, scale, 1.0), result)
    return result


def _in_floats(node: Node, inputs: list[Any]) -> Array:
    """The operation on floats, whatever type it was traced for."""
    numbers: Any = node.params.get("dimension_numbers")
    if node.name == "scatter-add":
        return lax.scatter_add(inputs[0], inputs[1], inputs[2], numbers, mode=node.params["mode"])
    if node.name == "dot_general":
        return lax.dot_general(inputs[0], inputs[1], numbers)
    return node.apply(inputs)[0]
