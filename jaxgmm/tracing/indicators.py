"""Logic on integers, which JAX does bit by bit. That is "and", "or" and "not" only on 0 and 1."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array, dtypes, lax

from jaxgmm.tracing.flattening import Flat
from jaxgmm.tracing.graph import Graph, Node
from jaxgmm.tracing.jaxprs import Type

LOGIC = {"and", "or", "xor", "not"}
COMPARISONS = {"eq", "ne", "lt", "le", "gt", "ge"}
# Operations whose results are entries of their first argument.
PICKING = {
    "slice", "dynamic_slice", "gather", "squeeze", "reshape", "transpose", "rev", "copy", "split",
    "unstack", "broadcast_in_dim", "convert_element_type",
}  # fmt: skip
# Operations that make only zeros and ones of zeros and ones.
_CLOSED = {*LOGIC, "mul", "max", "min", "select_n", "concatenate", "stack"}
_IS_TRUE = (("eq", 1), ("ne", 0), ("gt", 0))


def integer_logic(graph: Graph) -> tuple[list[Node], list[Node]]:
    """The uses of ~, &, | and ^ on integers: those that need 0 and 1, and masks, as `code & 4`."""
    varying = graph.dependents(graph.inputs)
    logic, masks = list[Node](), list[Node]()
    for node in graph.needed(graph.outputs):
        if (node.symbol or node.name == "not") and node.outputs[0] in varying:
            is_mask = node.name != "xor" and not varying.issuperset(node.inputs)
            if dtypes.issubdtype(graph.types[node.outputs[0]].dtype, np.signedinteger):
                (masks if is_mask else logic).append(node)
    return logic, masks


def unbracketed(graph: Graph, masks: list[Node]) -> list[int]:
    """The masks that are comparisons without brackets: `kids > 0 & female` holds `0 & female`.

    A real mask is compared with a constant, or tested for equality as `(code & 3) == kind`.
    """
    varying = graph.dependents(graph.inputs)
    masked = {node.outputs[0]: node for node in masks}
    found: list[int] = []
    for node in graph.nodes:
        if mask := next((masked[i] for i in node.inputs if i in masked), None):
            if node.name in LOGIC or node.name in PICKING:
                masked.update(dict.fromkeys(node.outputs, mask))
            elif node.name in COMPARISONS and varying.issuperset(node.inputs):
                usual = mask.inputs[0] in varying and node.name in ("eq", "ne")
                found += () if usual else mask.outputs
    return found


def half_bracketed(graph: Graph, logic: list[Node]) -> list[int]:
    """The logic that took a column from its comparison: `(kids > 0) & female == 0`.

    With `== 1`, `!= 0` or `> 0` both readings agree.
    """
    made_by = {i: node for node in graph.nodes for i in node.outputs}

    def was_boolean(value: int) -> bool:
        return value in made_by and graph.types[[*made_by[value].inputs, value][0]].dtype == bool

    halves = {
        node.outputs[0] for node in logic if len(node.inputs) == 2 and was_boolean(node.inputs[0])
    }
    return [
        node.inputs[0]
        for node in graph.nodes
        if node.name in COMPARISONS
        and node.inputs[0] in halves
        and (node.name, np.ravel(graph.literals.get(node.inputs[1], -1))[0]) not in _IS_TRUE
    ]


def resting_on(flat: Flat, value: int) -> set[int] | None:
    """The values outside loops that must be 0 or 1 for this one to be, or None if none will do."""
    graph = flat.graph
    made_by = {i: node for node in graph.nodes for i in node.outputs}
    found, seen, waiting = set(), set(), [value]
    while waiting:
        if (i := waiting.pop()) in seen or graph.types[i].dtype == np.bool_:
            continue
        seen.add(i)
        node = made_by.get(i)
        if i in graph.literals:
            if not np.isin(graph.literals[i], (0, 1)).all():
                return None
        elif not flat.is_inner(i):
            found.add(i)
        elif node and node.name in _CLOSED | PICKING:
            waiting += node.inputs if node.name in _CLOSED else node.inputs[:1]
        else:
            return None
    return found


def for_indicators(graph: Graph, logic: list[Node], indicators: list[int]) -> Graph:
    """The graph with `1 - x` for each `~x` in `logic`, and NaN unless `indicators` are 0 or 1.

    The NaN fails a fit whose data were not there to be checked, as in a study or under `jit`.
    """
    flips = {node.outputs for node in logic if node.name == "not"}
    nodes = [
        node._replace(op=_one_minus) if node.outputs in flips else node for node in graph.nodes
    ]
    if not indicators:
        return replace(graph, nodes=tuple(nodes))
    (first, *others), guard = graph.outputs, len(graph.types)
    nodes.append(Node(_zero_if_indicators, {}, tuple(indicators), (guard,)))
    nodes.append(Node(lax.add_p, {}, (first, guard), (guard + 1,)))
    types = (*graph.types, Type((), np.dtype(float)), graph.types[first])
    return replace(graph, nodes=tuple(nodes), types=types, outputs=(guard + 1, *others))


def _one_minus(indicator: Array) -> Array:
    return 1 - indicator


def _zero_if_indicators(*values: Array) -> Array:
    each = [((value == 0) | (value == 1)).all() for value in values]
    return jnp.where(jnp.stack(each).all(), np.float64(0), np.nan)
