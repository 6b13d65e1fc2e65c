"""Logic on integers, which JAX does bit by bit: `~` of an indicator would give -1 and -2."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
from jax import Array
from jax.dtypes import float0

from jaxgmm.tracing.graph import Graph, Node
from jaxgmm.tracing.jaxprs import inner_equations

# Operations that make only zeros and ones of zeros and ones, and those that pick from the first.
_CLOSED = {
    "and", "or", "xor", "not", "mul", "max", "min", "select_n", "reduce_max", "reduce_min",
    "convert_element_type", "concatenate", "stack", "_one_minus",
}  # fmt: skip
PICKING = {
    "slice", "dynamic_slice", "gather", "squeeze", "reshape", "transpose", "rev", "copy", "split",
    "unstack", "broadcast_in_dim",
}  # fmt: skip


def with_logical_not(graph: Graph, is_indicator: Callable[[int], bool]) -> tuple[Graph, list[int]]:
    """The graph with `~x` as `1 - x` wherever x is surely 0 or 1.

    `is_indicator` says that of a column, by its position. Also returns the positions of the columns
    that reach any other `~` of integers.
    """
    if "not" not in graph.operations:
        return graph, []
    flips = [node for node in graph.needed(graph.outputs) if _flips_bits(graph, node)]
    indicators = _indicators(graph, filter(is_indicator, _sources(graph, flips)))
    nodes, doubtful = [], []
    for node in graph.nodes:
        if any(node is flip for flip in flips):
            if node.name == "not" and node.inputs[0] in indicators:
                node = node._replace(op=_one_minus)
            else:
                doubtful.append(node)
        nodes.append(node)
    return replace(graph, nodes=tuple(nodes)), _sources(graph, doubtful)


def combined_bit_by_bit(graph: Graph, is_indicator: Callable[[int], bool]) -> list[int]:
    """The positions of the columns in `kids & female`, `age ^ 2` or `kids > 0 & female`.

    A mask of bits, as in `code & 4`, is taken to be meant.
    """
    logic = [node for node in graph.nodes if node.symbol and _is_signed(graph, node.outputs[0])]
    if not logic:
        return []
    indicators = _indicators(graph, filter(is_indicator, _sources(graph, logic)))

    def is_doubtful(node: Node) -> bool:
        varying = [i for i in node.inputs if i not in graph.literals]
        if node.symbol != "xor" and len(varying) == 1:
            return varying[0] in indicators or any(graph.literals.get(i) == 0 for i in node.inputs)
        return not indicators.issuperset(node.inputs)

    return _sources(graph, list(filter(is_doubtful, logic)))


def _indicators(graph: Graph, positions: Iterable[int]) -> set[int]:
    """The values that are surely 0 or 1, if the columns at these positions are."""
    found = {i for i, kind in enumerate(graph.types) if kind.dtype == np.bool_}
    numbers = {i: v for i, v in graph.literals.items() if graph.types[i].dtype != float0}
    found.update(i for i, value in numbers.items() if np.isin(value, (0, 1)).all())
    found.update(graph.inputs[j] for j in positions)
    for node in graph.nodes:
        if _keeps_indicators(graph, node, found):
            found.update(node.outputs)
    return found


def _is_signed(graph: Graph, value: int) -> bool:
    return bool(np.issubdtype(graph.types[value].dtype, np.signedinteger))


def _one_minus(indicator: Array) -> Array:
    return 1 - indicator


def _flips_bits(graph: Graph, node: Node) -> bool:
    """Whether this is `~` of signed integers, or a loop or a branch that holds one."""
    operands: list[Any] = [graph.types[node.inputs[0]]] if node.name == "not" else []
    inner = inner_equations(node.params)
    operands += [eqn.invars[0].aval for eqn in inner if eqn.primitive.name == "not"]
    return any(np.issubdtype(operand.dtype, np.signedinteger) for operand in operands)


def _keeps_indicators(graph: Graph, node: Node, indicators: set[int]) -> bool:
    if node.name in PICKING:
        return node.inputs[0] in indicators
    one_minus = node.name == "sub" and np.array_equal(graph.literals.get(node.inputs[0], 0), 1)
    return (node.name in _CLOSED or one_minus) and indicators.issuperset(node.inputs)


def _sources(graph: Graph, nodes: list[Node]) -> list[int]:
    """The positions of the columns that the nodes depend on. The last input is the parameters."""
    leading = graph.needed([i for node in nodes for i in node.outputs])
    used = {i for node in leading for i in node.inputs}
    return [j for j, i in enumerate(graph.inputs[:-1]) if i in used]
