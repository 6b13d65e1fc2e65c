"""A graph with the insides of its loops and branches laid out beside the rest, for reading only."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from jax.extend.core import jaxprs_in_params

from jaxgmm.tracing import jaxprs
from jaxgmm.tracing.graph import Graph, Node


class Flat:
    """The values of `graph` keep their numbers. A loop's state stands for its first value."""

    def __init__(self, graph: Graph) -> None:
        self._n_outer = len(graph.types)
        self._nodes: list[Node] = []
        self._types, self._literals = list(graph.types), dict(graph.literals)
        self.variables: dict[int, Any] = {}  # JAX's own, for each value that is made inside
        for node in graph.nodes:
            self._add(node)
        nodes, types = tuple(self._nodes), tuple(self._types)
        self.graph = replace(graph, nodes=nodes, types=types, literals=self._literals)

    def is_inner(self, value: int) -> bool:
        """Whether a value exists only inside a loop, a branch or a custom rule."""
        return value >= self._n_outer

    def sources(self, values: Sequence[int]) -> list[int]:
        """The positions of the columns that values depend on. The last input is the parameters."""
        used = self.graph.ancestors(values)
        return [j for j, i in enumerate(self.graph.inputs[:-1]) if i in used]

    def _add(self, node: Node) -> None:
        results: list[int] = []
        for body in jaxprs_in_params(jaxprs.opened(node.params)):
            results += self._inline(body, self._arguments(node, body))
        self._nodes.append(node._replace(inputs=(*node.inputs, *results)) if results else node)

    def _arguments(self, node: Node, body: Any) -> Sequence[int]:
        inputs, count = node.inputs, len(body.invars)
        if node.name == "while" and body is _bare(node.params["cond_jaxpr"]):
            own = node.params["cond_nconsts"]
            return inputs[:own] + inputs[own + node.params["body_nconsts"] :]
        if node.name in ("cond", "while") or count == len(inputs):
            return inputs[len(inputs) - count :]
        unknown = tuple(map(self._new, body.invars))
        self._nodes.append(node._replace(outputs=unknown))
        return unknown

    def _inline(self, body: Any, arguments: Sequence[int]) -> list[int]:
        given = [*map(self._new, body.constvars), *arguments]
        return jaxprs.interpret(body, given, self._literal, self._add_equation)

    def _literal(self, atom: Any) -> int:
        self._literals[len(self._types)] = atom.val
        return self._new(atom)

    def _add_equation(self, eqn: Any, inputs: list[int]) -> Sequence[int]:
        if eqn.primitive.name == "jit":
            return self._inline(_bare(eqn.params["jaxpr"]), inputs)
        outputs = tuple(map(self._new, eqn.outvars))
        self._add(Node(eqn.primitive, eqn.params, tuple(inputs), outputs, jaxprs.symbol_of(eqn)))
        return outputs

    def _new(self, atom: Any) -> int:
        self.variables[len(self._types)] = atom
        aval = atom.aval  # a token has neither a shape nor a type
        self._types.append(jaxprs.Type(getattr(aval, "shape", ()), getattr(aval, "dtype", None)))
        return len(self._types) - 1


def _bare(jaxpr: Any) -> Any:
    return getattr(jaxpr, "jaxpr", jaxpr)
