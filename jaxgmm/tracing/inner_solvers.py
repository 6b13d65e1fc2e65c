"""Finding the calls of `fixed_point` in a graph, to tell whether one of them made a NaN."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from jaxgmm.tracing.graph import Graph, Node
from jaxgmm.tracing.jaxprs import inner_equations, without_key

GAVE_UP = (
    "fixed_point gave up and returned NaN: it did not converge within max_iterations, or update "
    "was not finite. Check that update is a contraction there, or raise max_iterations or "
    "tolerance."
)
_MARK = "jaxgmm.fixed_point"


def marked(solution: Array) -> Array:
    """The same array, with a mark in the graph that compiles to nothing."""
    return checkpoint_name(solution, _MARK)


def is_mark(eqn: Any) -> bool:
    return bool(eqn.params.get("name") == _MARK)


def is_call(eqn: Any) -> bool:
    """Whether an equation with a custom rule is `fixed_point` itself."""
    return any(map(is_mark, eqn.params["call_jaxpr"].eqns))


def find(graph: Graph) -> list[Node]:
    """The operations that hold a fixed point."""
    return [
        node
        for node in graph.needed(graph.outputs)
        if any(map(is_mark, inner_equations(node.params)))
    ]


def gave_up(graph: Graph, known: Mapping[int, Any]) -> bool:
    """Whether one turns numbers into NaN, given the graph's constants and inputs."""
    for node in find(graph):
        values = graph.evaluate([*node.inputs, *node.outputs], known)
        missing = [np.isnan(without_key(value)).any() for value in values]
        if any(missing) and not any(missing[: len(node.inputs)]):
            return True
    return False
