"""The sums over observations inside a whole-sample g, such as the mean that it subtracts."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgmm.tracing.graph import Node
from jaxgmm.tracing.plan import Plan


class RowSum(NamedTuple):
    """An operation that adds up its first argument along the observations."""

    output: int  # as numbered in the graph
    axis: int


@lru_cache(maxsize=256)
def find(plan: Plan) -> tuple[RowSum, ...]:
    """Each sum, mean or product of matrices that leaves no axis of observations."""
    if not plan.whole_sample:
        return ()
    graph = plan.source
    n_rows, from_data = graph.types[plan.columns[0]].shape[0], graph.dependents(plan.columns)

    def runs_over_rows(length: int) -> bool:
        return n_rows / 2 < length <= n_rows  # g may have used some as lags

    found = []
    for node in graph.needed(graph.outputs):
        output = node.outputs[0]
        if output in from_data and not any(map(runs_over_rows, graph.types[output].shape)):
            axes = [
                a for a in _summed(node) if runs_over_rows(graph.types[node.inputs[0]].shape[a])
            ]
            found += [RowSum(output, axis) for axis in axes[:1]]
    return tuple(found)


def _summed(node: Node) -> Sequence[int]:
    """The axes of its first argument that an operation adds up."""
    if node.name == "dot_general":
        return tuple(node.params["dimension_numbers"][0][0])
    return tuple(node.params["axes"]) if node.name == "reduce_sum" else ()


def evaluate(plan: Plan, known: dict[int, Array], counts: Array) -> list[Array]:
    """The outputs of g if each row stood `counts` times in those sums."""
    graph, known = plan.source, dict(known)
    made_by = {node.outputs[0]: node for node in graph.nodes if node.outputs}
    for output, axis in find(plan):
        terms, *others = graph.evaluate(made_by[output].inputs, known)
        if jnp.issubdtype(terms.dtype, jnp.floating):
            along = jnp.moveaxis(terms, axis, -1) * counts[-terms.shape[axis] :].astype(terms.dtype)
            (known[output],) = made_by[output].apply([jnp.moveaxis(along, -1, axis), *others])
    return graph.evaluate(graph.outputs, known)
