"""Turning JAX's record of a function, or of a loop or branch inside it, into a `Graph`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Literal

from jaxgmm.tracing import jaxprs, lookups, maxima
from jaxgmm.tracing.graph import Graph, Node

# The parameter that holds the function, for each operation that only calls one.
CALLS = {
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "closed_call": "call_jaxpr",
    "remat2": "jaxpr",
}


def graph_of(closed: ClosedJaxpr, mend: bool = True) -> tuple[Graph, tuple[Any, ...]]:
    """The graph and its constants. With `mend`, the maxima in its loops get jaxgmm's rules."""
    builder = _Builder(mend)
    inputs = [builder.new(var.aval) for var in closed.jaxpr.invars]
    outputs = builder.inline(closed, inputs)
    graph = Graph(
        tuple(builder.nodes),
        tuple(builder.types),
        builder.literals,
        tuple(builder.constants),
        tuple(inputs),
        tuple(outputs),
    )
    return graph, tuple(builder.constants.values())


def bodies(node: Node) -> list[Graph]:
    """The function that a node calls, each of its branches, or its loop's body and then test."""
    if node.name == "cond":
        return [_body(branch) for branch in node.params["branches"]]
    if node.name == "while":
        return [_body(node.params["body_jaxpr"]), _body(node.params["cond_jaxpr"])]
    held = "jaxpr" if node.name == "scan" else CALLS.get(node.name)
    return [] if held is None else [_body(node.params[held])]


class Loop(NamedTuple):
    """Where each kind of value stands among the inputs of a `scan` or a `while`."""

    of_test: slice
    fixed: slice
    carried: slice
    scanned: slice

    @classmethod
    def of(cls, graph: Graph, node: Node) -> "Loop":
        end = len(node.inputs)
        if node.name == "while":
            first = node.params["cond_nconsts"]
            carry = first + node.params["body_nconsts"]
        else:
            # What is scanned has one more axis outside. Releases of JAX differ in their own counts.
            (body,), first = bodies(node), 0

            def alike(outer: Sequence[int], inner: Sequence[int]) -> int:
                pairs = zip(outer, inner, strict=True)
                return sum(graph.types[i].shape == body.types[j].shape for i, j in pairs)

            end = alike(node.inputs, body.inputs)
            carry = end - alike(node.outputs, body.outputs)
        return cls(slice(first), slice(first, carry), slice(carry, end), slice(end, None))


@lru_cache(maxsize=256)
def _body(jaxpr: Any) -> Graph:
    closed = jaxpr if isinstance(jaxpr, ClosedJaxpr) else ClosedJaxpr(jaxpr, [])
    graph, constants = graph_of(closed, mend=False)
    literals = {**graph.literals, **dict(zip(graph.constants, constants, strict=True))}
    return replace(graph, literals=literals, constants=())


class _Builder:
    """Numbers a jaxpr's values, and opens the `jit` calls that hide its structure."""

    def __init__(self, mend: bool) -> None:
        self._mend = mend
        self.nodes: list[Node] = []
        self.types: list[jaxprs.Type] = []
        self.literals: dict[int, Any] = {}
        self.constants: dict[int, Any] = {}

    def new(self, aval: Any) -> int:
        self.types.append(jaxprs.type_of(aval))
        return len(self.types) - 1

    def inline(self, closed: ClosedJaxpr, inputs: Sequence[int], takes: str = "") -> list[int]:
        numbers = dict(zip(closed.jaxpr.invars, inputs, strict=True))
        for var, value in zip(closed.jaxpr.constvars, closed.consts, strict=True):
            numbers[var] = self.new(var.aval)
            self.constants[numbers[var]] = value if isinstance(value, Array) else np.asarray(value)

        def number(atom: Any) -> int:
            if not isinstance(atom, Literal):
                return numbers[atom]
            self.literals[len(self.types)] = atom.val
            return self.new(atom.aval)

        for eqn in closed.jaxpr.eqns:
            arguments = [number(atom) for atom in eqn.invars]
            checked = lookups.check_within(eqn, takes) if takes else lookups.check_of(eqn)
            if eqn.primitive.name == "jit":
                results = self.inline(eqn.params["jaxpr"], arguments, takes=checked)
            else:
                results = [self.new(var.aval) for var in eqn.outvars]
                ends, params = (tuple(arguments), tuple(results)), eqn.params
                if self._mend:
                    params = {k: jaxprs.rewritten(v, maxima.mended) for k, v in params.items()}
                self.nodes.append(
                    Node(eqn.primitive, params, *ends, jaxprs.symbol_of(eqn), checked)
                )
            numbers.update(zip(eqn.outvars, results, strict=True))
        return [number(atom) for atom in closed.jaxpr.outvars]
