"""A user's function, traced once into a flat list of operations.

`jit` recognises a function by its identity, so a changed global would give the old answer and an
equal new lambda would compile again. A `Graph` is compared by content instead, and the arrays that
the function closes over travel beside it as arguments.
"""

import hashlib
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, is_dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend.core import Primitive

from jaxgmm.tracing import flags, jaxprs
from jaxgmm.tracing.jaxprs import content, inner_equations

_SHORT_FLOATS = (np.float32, np.float16, jax.numpy.bfloat16)

# The address of an operation: the number of its first output. Inside a loop or a branch, that is
# preceded by the address of the operation that holds it, and by the number of the body.
Site = tuple[int, ...]

ROUNDINGS = {"sign", "floor", "ceil", "round"}


def static(default: Any = None) -> Any:
    """Mark a field of a registered dataclass as part of the program and not of its input."""
    return field(default=default, metadata={"static": True})


class Node(NamedTuple):
    """One operation. Values are numbered; `op` is a JAX primitive or a function of arrays."""

    op: Primitive | Callable[..., Array]
    params: Mapping[str, Any]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    symbol: str = ""  # see `jaxprs.symbol_of`
    checked: str = ""  # see `builder.check_of`

    @property
    def name(self) -> str:
        return self.op.name if isinstance(self.op, Primitive) else self.op.__name__

    def apply(self, values: Sequence[Any]) -> Sequence[Array]:
        if not isinstance(self.op, Primitive):
            return [self.op(*values)]
        if jaxprs.is_extreme(self.name, values):
            return [jaxprs.extreme(self.name, self.params, *values)]
        result = self.op.bind(*values, **self.op.get_bind_params(self.params))
        return result if self.op.multiple_results else [result]


@dataclass(frozen=True, eq=False)
class Graph:
    """A function as numbered values and the operations between them."""

    nodes: tuple[Node, ...]
    types: tuple[Any, ...]  # the shape and dtype of each value
    literals: Mapping[int, Any]
    constants: tuple[int, ...]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    rules: Any = None  # the content of custom derivative rules, which `nodes` does not show
    rule_operations: frozenset[str] = frozenset()
    unproven: frozenset[Site] = frozenset()  # see `ranges.unproven`
    maps_one_key: bool = False  # see `keys.maps_one_key`

    @cached_property
    def _key(self) -> tuple[Any, ...]:
        nodes = tuple((n.op, content(n.params), n.inputs) for n in self.nodes)
        ends = (self.constants, self.inputs, self.outputs)
        return nodes, self.types, content(self.literals), ends, self.rules

    @cached_property
    def _hash(self) -> int:
        return hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        if self is other or not isinstance(other, Graph):
            return self is other
        return (self.unproven, self._key) == (other.unproven, other._key)

    @cached_property
    def operations(self) -> frozenset[str]:
        """The name of every operation, those inside loops and branches included."""
        return frozenset(self._names())

    @cached_property
    def calls_python(self) -> bool:
        """Whether it holds a callback."""
        return any("callback" in name for name in self.operations)

    def count(self, operation: str) -> int:
        """How many operations have this name, those inside loops and branches included."""
        return self._names().count(operation)

    def _names(self) -> list[str]:
        inner = [eqn.primitive.name for n in self.nodes for eqn in inner_equations(n.params)]
        return [node.name for node in self.nodes] + inner

    @cached_property
    def inputs_read(self) -> tuple[int, ...]:
        """The positions of the inputs that the outputs depend on."""
        used = self.ancestors(self.outputs)
        return tuple(j for j, i in enumerate(self.inputs) if i in used)

    @cached_property
    def made_by(self) -> Mapping[int, Node]:
        """The node that computes each value. Inputs, constants and literals have none."""
        return {i: node for node in self.nodes for i in node.outputs}

    @cached_property
    def _as_in_numpy(self) -> Mapping[int, Node]:
        from jaxgmm.tracing.rounding import as_in_numpy

        return as_in_numpy(self)

    @cached_property
    def largest_value(self) -> int:
        return int(max(t.size for t in self.types))

    @cached_property
    def rounds_last_input(self) -> bool:
        """Whether the last input reaches an output through floats alone, one of them shorter."""
        if not any(t.dtype in _SHORT_FLOATS for t in self.types):
            return False
        is_float = [jax.dtypes.issubdtype(t.dtype, np.floating) for t in self.types]
        reached = {self.inputs[-1]}
        for node in self.needed(self.outputs, (i for i, yes in enumerate(is_float) if not yes)):
            if reached.intersection(node.inputs):
                reached.update(i for i in node.outputs if is_float[i])
        return any(self.types[i].dtype in _SHORT_FLOATS for i in reached)

    @property
    def is_random(self) -> bool:
        """Whether it makes or uses a random key."""
        return any(name.startswith("random_") for name in self.operations)

    @property
    def reverse_only(self) -> bool:
        """Whether there is a `custom_vjp`, which forward mode cannot differentiate."""
        return "custom_vjp_call" in self.operations

    @property
    def digest(self) -> str:
        """A digest of the content, which also sees a branch that no trial value reached."""
        text = re.sub(r" at 0x[0-9a-f]+", "", repr(self._key))
        return hashlib.sha256(text.encode()).hexdigest()

    def followed_by(self, tail: "Graph") -> "Graph":
        """`tail` of a new input, which comes before the last, and of the outputs of this graph."""
        first, joined = len(self.types), dict(zip(tail.inputs[1:], self.outputs, strict=True))

        def moved(values: Iterable[int]) -> tuple[int, ...]:
            return tuple(joined.get(i, first + i) for i in values)

        nodes = (n._replace(inputs=moved(n.inputs), outputs=moved(n.outputs)) for n in tail.nodes)
        return replace(
            self,
            nodes=(*self.nodes, *nodes),
            types=self.types + tail.types,
            literals={
                **self.literals,
                **dict(zip(moved(tail.literals), tail.literals.values(), strict=True)),
            },
            inputs=(*self.inputs[:-1], first + tail.inputs[0], self.inputs[-1]),
            outputs=moved(tail.outputs),
        )

    def needed(self, targets: Iterable[int], known: Iterable[int] = ()) -> list[Node]:
        """The nodes that lead from `known` values to `targets`, in order."""
        known = set(known)
        wanted, nodes = set(targets) - known, []
        for node in reversed(self.nodes):
            if wanted.intersection(node.outputs):
                wanted.update(set(node.inputs) - known)
                nodes.append(node)
        return nodes[::-1]

    def ancestors(self, targets: Sequence[int]) -> set[int]:
        """`targets` and every value that they are computed from."""
        return {i for node in self.needed(targets) for i in node.inputs}.union(targets)

    def dependents(self, sources: Iterable[int]) -> set[int]:
        """`sources` and every value computed from them."""
        reached = set(sources)
        for node in self.nodes:
            if reached.intersection(node.inputs):
                reached.update(node.outputs)
        return reached

    @flags.for_own_code()
    def evaluate(self, targets: Sequence[int], known: Mapping[int, Any]) -> list[Array]:
        """Compute `targets` from `known` values, and nothing else."""
        values = {**self.literals, **known}
        for node in self.needed(targets, known):
            run = self._as_in_numpy.get(node.outputs[0], node)
            results = run.apply([values[i] for i in node.inputs])
            values.update(zip(node.outputs, results, strict=True))
        return [jax.numpy.asarray(values[i]) for i in targets]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Traced:
    """A traced function: callable, and a pytree that `jit` recognises by content."""

    constants: tuple[Array, ...]
    graph: Graph = static()
    output_tree: Any = static()

    def __call__(self, *args: Any) -> Any:
        inputs = jax.tree.leaves(args, lambda x: x is None)
        known = dict(zip(self.graph.inputs, inputs, strict=True))
        known.update(zip(self.graph.constants, self.constants, strict=True))
        return self.output_tree.unflatten(self.graph.evaluate(self.graph.outputs, known))

    @property
    def output(self) -> Any:
        """The shapes and dtypes of what the function returns."""
        return self.output_tree.unflatten([self.graph.types[i] for i in self.graph.outputs])

    @property
    def reverse_only(self) -> bool:
        return self.graph.reverse_only


def graphs_in(value: Any) -> Iterator[Graph]:
    """Every graph that dataclasses, tuples and lists hold, at any depth."""
    if isinstance(value, Graph):
        yield value
    elif is_dataclass(value):
        yield from graphs_in([getattr(value, field.name) for field in fields(value)])
    elif isinstance(value, tuple | list):
        for item in value:
            yield from graphs_in(item)


def is_traced(value: Any) -> bool:
    """Whether this is a tracer: an array inside a JAX transformation, which has no value yet."""
    return isinstance(value, jax.core.Tracer)
