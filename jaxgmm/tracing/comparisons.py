"""Comparisons in g as an economist means them: their sums count, and 0.2 is the 0.2 of the data."""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmm.tracing.graph import Graph, Node
from jaxgmm.tracing.indicators import PICKING
from jaxgmm.tracing.jaxprs import Type, inner_equations, symbol_of

_COMPARISONS = {"eq", "ne", "lt", "le", "gt", "ge"}


def with_counted_sums(graph: Graph) -> tuple[Graph, bool]:
    """The graph with `p + q` of booleans as a count wherever it becomes a number. JAX has "or".

    Also returns whether any such sum is left that is more than the condition of a `where`.
    """
    if "or" not in graph.operations:
        return graph, False
    terms: dict[int, tuple[int, ...]] = {}
    nodes, types, left = [], list(graph.types), False
    for node in graph.nodes:
        if node.symbol == "add":
            terms[node.outputs[0]] = tuple(t for i in node.inputs for t in terms.get(i, (i,)))
        elif node.name == "convert_element_type" and (added := node.inputs[0]) in terms:
            nodes.append(Node(_count, {}, terms[added], (len(types),)))
            node = node._replace(inputs=(len(types),))
            types.append(Type(types[added].shape, np.dtype(np.int64)))
        else:
            values = node.inputs[1:] if node.name == "select_n" else node.inputs
            inside = map(symbol_of, inner_equations(node.params))
            left |= any(i in terms for i in values) or "add" in inside
        nodes.append(node)
    return replace(graph, nodes=tuple(nodes), types=tuple(types)), left


def _count(*booleans: Array) -> Array:
    return jnp.stack(jnp.broadcast_arrays(*booleans)).sum(0, dtype=np.int64)


def with_stored_decimals(graph: Graph, as_stored: Callable[[float, int], float]) -> Graph:
    """The graph with `as_stored(number, position)` for a number that is compared with a column."""
    if _COMPARISONS.isdisjoint(graph.operations):
        return graph
    columns = {i: j for j, i in enumerate(graph.inputs[:-1])}
    literals = dict(graph.literals)
    for node in graph.nodes:
        if node.name in PICKING and node.inputs[0] in columns:
            columns.update(dict.fromkeys(node.outputs, columns[node.inputs[0]]))
        if node.name in _COMPARISONS:
            for column, i in (node.inputs, node.inputs[::-1]):
                if column in columns and i in literals and graph.types[i].dtype == float:
                    stored = as_stored(number := float(literals[i]), columns[column])
                    literals[i] = literals[i] if stored == number else stored
    return replace(graph, literals=literals)
