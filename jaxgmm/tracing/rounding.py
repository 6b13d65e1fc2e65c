"""Keeping XLA from rounding otherwise than NumPy where the last digit decides a comparison.

XLA multiplies by the reciprocal of a divisor that all rows share, so 35 / 100 is above 0.35. It
also folds constants together, and rounds `x * 0.1 + 0.2` once and not twice.
"""

from functools import partial
from math import inf
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core.primitives import closed_call_p

from jaxgmm.tracing import builder, jaxprs
from jaxgmm.tracing.flattening import Flat
from jaxgmm.tracing.graph import ROUNDINGS, Graph, Node
from jaxgmm.tracing.moves import REARRANGING

_ARITHMETIC = {"add", "sub", "mul", "div", "integer_pow", "square"}
_HOLDERS = {"scan", "while", "cond", closed_call_p.name, *builder.CALLS}
# Each entry of their results is an entry of one of their inputs.
_PICKING = {*REARRANGING, "max", "min", "clamp", "select_n", "scatter", "dynamic_update_slice"}
# After any other operation, such as a logarithm or a random draw, no row ties but by chance.
_MAY_TIE = {
    *_ARITHMETIC, *_HOLDERS, "abs", "neg", "rem", "sqrt",
    "iota", "convert_element_type", "dynamic_slice", "gather", "sort", "cumsum",
}  # fmt: skip
_LONGEST = 8  # nor does one after so many roundings in a row
_WHOLE = (np.bool_, np.int32, np.int64)


def as_in_numpy(graph: Graph) -> dict[int, Node]:
    """The operations to run in place of the graph's own, by their first output."""
    if not _steps(graph) and graph.operations.isdisjoint(_HOLDERS):
        return {}
    flat = Flat(graph)
    roundings, steps = _roundings(flat), _steps(flat.graph)
    cannot_tie = {i for i, count in roundings.items() if count > _LONGEST}
    may_tie = {n.outputs[0] for n in flat.graph.needed(steps, cannot_tie) if n.name in _ARITHMETIC}
    may_tie |= {n.outputs[0] for n in graph.needed(steps) if n.name == "div"} - cannot_tie
    may_tie = {i for i in may_tie if flat.graph.types[i].dtype == np.float64}
    inner = {flat.variables[i] for i in may_tie if flat.is_inner(i)}

    def change(eqn: Any) -> Any:
        if eqn.primitive.name not in _ARITHMETIC or eqn.outvars[0] not in inner:
            return eqn
        return jaxprs.replaced(eqn, partial(_alone, Node(eqn.primitive, eqn.params, (), ())))

    changed = {}
    for node in graph.nodes:
        if node.name in _ARITHMETIC and node.outputs[0] in may_tie:
            changed[node.outputs[0]] = node._replace(op=partial(_alone, node))
        elif inner and node.name in _HOLDERS and node.outputs:
            params = {name: jaxprs.rewritten(value, change) for name, value in node.params.items()}
            changed[node.outputs[0]] = node._replace(params=params)
    return changed


def same_in_numpy(graph: Graph) -> bool:
    """Whether NumPy is sure to give XLA's values, to rounding.

    It is not if a computed number is compared, since the two round a logarithm differently. Nor if
    a mask becomes a number, since XLA then takes False times infinity for zero. A derivative rule
    of the user's may do either.
    """
    flat = Flat(graph).graph
    converts = (node for node in flat.nodes if node.name == "convert_element_type")
    masks = any(flat.types[node.inputs[0]].dtype == np.bool_ for node in converts)
    compared = {node.name for node in flat.needed(_steps(flat))}
    return not masks and not graph.rule_operations and compared <= {*REARRANGING, "abs", "neg"}


def of_rule(jaxpr: Any) -> Any:
    """The same for a derivative rule, which computes its function again."""
    types = tuple(jaxprs.type_of(each.aval) for each in (*jaxpr.invars, *jaxpr.outvars))
    inputs, outputs = tuple(range(len(jaxpr.invars))), tuple(range(len(jaxpr.invars), len(types)))
    call = Node(closed_call_p, {"call_jaxpr": jaxpr}, inputs, outputs)
    changed = as_in_numpy(Graph((call,), types, {}, (), inputs, outputs))
    return changed.get(len(inputs), call).params["call_jaxpr"]


def _roundings(flat: Flat) -> dict[int, float]:
    """How often each float has been rounded on its way, or infinity if it cannot tie."""
    counts: dict[int, float] = {}
    for node in flat.graph.nodes:
        # Inside a loop, a reduction is most likely its test of convergence.
        reduces = node.name.startswith("reduce_") and not any(map(flat.is_inner, node.outputs))
        own = node.name in _ARITHMETIC if reduces or node.name in _MAY_TIE else inf
        before = [counts.get(i, 0) for i in node.inputs if flat.graph.types[i].dtype == np.float64]
        if node.name in ROUNDINGS:  # which puts even a random draw on a grid
            total = 0.0
        elif node.name in _PICKING:  # a censored draw has many rows on its limit
            total = min(before, default=0)
        else:
            total = own + max(before, default=0)
        counts |= {i: total if flat.graph.types[i].dtype == np.float64 else 0 for i in node.outputs}
    return counts


def _steps(graph: Graph) -> list[int]:
    """The floats that are compared, rounded or turned into whole numbers."""
    whole = {i for i, kind in enumerate(graph.types) if kind.dtype in _WHOLE}
    nodes = (n for n in graph.nodes if n.name in ROUNDINGS or whole.intersection(n.outputs))
    inputs = (i for node in nodes if node.name != "while" for i in node.inputs)
    return [i for i in inputs if graph.types[i].dtype == np.float64]


def _alone(node: Node, *inputs: Array) -> Array:
    """The operation between tests for NaN, which change nothing and which XLA cannot see past."""
    if node.name == "div":
        top, bottom = inputs
        inputs = top, jnp.where(jnp.isnan(top), top, bottom)
    (result,) = node.apply(inputs)
    return jnp.where(jnp.isnan(result), np.nan, result)
