"""A user's function, traced once into a flat list of operations.

`jit` recognises a function by its identity, so a changed global would give the old answer and an
equal new lambda would compile again. A `Graph` is compared by content instead, and the arrays that
the function closes over travel beside it as arguments.
"""

import hashlib
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from math import prod
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Primitive, jaxprs_in_params

_CUSTOM_RULES = {"custom_jvp_call", "custom_vjp_call"}
_CONTROL_FLOW = {"scan", "while", "cond"}
_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
# While this holds a new value, JAX finds nothing in its caches.
_cache_context = jax.make_user_context(None)


def static(default: Any = None) -> Any:
    """Mark a field of a registered dataclass as part of the program and not of its input."""
    return field(default=default, metadata={"static": True})


class Node(NamedTuple):
    """One operation. Values are numbered; `op` is a JAX primitive or a function of arrays."""

    op: Primitive | Callable[..., Array]
    params: Mapping[str, Any]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]

    @property
    def name(self) -> str:
        return self.op.name if isinstance(self.op, Primitive) else self.op.__name__

    def apply(self, values: Sequence[Any]) -> Sequence[Array]:
        if not isinstance(self.op, Primitive):
            return [self.op(*values)]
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

    @cached_property
    def _key(self) -> tuple[Any, ...]:
        nodes = tuple((n.op, _content(n.params), n.inputs) for n in self.nodes)
        ends = (self.constants, self.inputs, self.outputs)
        return nodes, self.types, _content(self.literals), ends, self.rules

    @cached_property
    def _hash(self) -> int:
        return hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Graph) and self._key == other._key)

    @cached_property
    def operations(self) -> frozenset[str]:
        """The name of every operation, those inside loops and branches included."""
        names = {node.name for node in self.nodes}
        return frozenset(names.union(*(_inner_operations(node.params) for node in self.nodes)))

    @cached_property
    def inputs_read(self) -> tuple[int, ...]:
        """The positions of the inputs that the outputs depend on."""
        used = {i for node in self.needed(self.outputs) for i in node.inputs}.union(self.outputs)
        return tuple(j for j, i in enumerate(self.inputs) if i in used)

    @cached_property
    def largest_value(self) -> int:
        return int(max(t.size for t in self.types))

    @cached_property
    def single_precision(self) -> bool:
        """Whether any value is a float of fewer than 64 bits."""
        return any(t.dtype in (np.float32, np.float16) for t in self.types)

    @property
    def reverse_only(self) -> bool:
        """Whether there is a `custom_vjp`, which forward mode cannot differentiate."""
        return "custom_vjp_call" in self.operations

    @property
    def digest(self) -> str:
        """A digest of the content, which also sees a branch that no trial value reached."""
        text = re.sub(r" at 0x[0-9a-f]+", "", repr(self._key))
        return hashlib.sha256(text.encode()).hexdigest()

    def needed(self, targets: Iterable[int], known: Iterable[int] = ()) -> list[Node]:
        """The nodes that lead from `known` values to `targets`, in order."""
        known = set(known)
        wanted, nodes = set(targets) - known, []
        for node in reversed(self.nodes):
            if wanted.intersection(node.outputs):
                wanted.update(set(node.inputs) - known)
                nodes.append(node)
        return nodes[::-1]

    def dependents(self, sources: Iterable[int]) -> set[int]:
        """`sources` and every value computed from them."""
        reached = set(sources)
        for node in self.nodes:
            if reached.intersection(node.inputs):
                reached.update(node.outputs)
        return reached

    def evaluate(self, targets: Sequence[int], known: Mapping[int, Any]) -> list[Array]:
        """Compute `targets` from `known` values, and nothing else."""
        values = {**self.literals, **known}
        for node in self.needed(targets, known):
            results = node.apply([values[i] for i in node.inputs])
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
        known = dict(
            zip(self.graph.inputs, jax.tree.leaves(args, lambda x: x is None), strict=True)
        )
        known.update(zip(self.graph.constants, self.constants, strict=True))
        return self.output_tree.unflatten(self.graph.evaluate(self.graph.outputs, known))

    @property
    def output(self) -> Any:
        """The shapes and dtypes of what the function returns."""
        return self.output_tree.unflatten([self.graph.types[i] for i in self.graph.outputs])

    @property
    def reverse_only(self) -> bool:
        return self.graph.reverse_only


def is_traced(value: Any) -> bool:
    """Whether this stands for an array inside a JAX transformation, and so has no value yet."""
    return isinstance(value, jax.core.Tracer)


def trace(function: Callable[..., Any], *args: Any) -> Traced:
    """Trace `function` on arguments shaped like `args`. It may be called twice."""

    def run() -> tuple[ClosedJaxpr, Any]:
        # The new lambda keeps JAX from answering out of its own cache.
        return jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*args)

    closed, output = run()
    if not _nests_user_code(closed.jaxpr):
        return _flatten(closed, output)
    # JAX also remembers loop bodies and jitted helpers, with the globals that they once read.
    with _cache_context(object()):
        return _flatten(*run())


def _nests_user_code(jaxpr: Jaxpr) -> bool:
    return any(
        eqn.primitive.name in _CONTROL_FLOW
        or not (inner.debug_info.func_filename or "").startswith(_JAX_FOLDER)
        for eqn in _equations(jaxpr)
        for inner in jaxprs_in_params(eqn.params)
    )


def _flatten(closed: ClosedJaxpr, output: Any) -> Traced:
    builder = _Builder()
    inputs = [builder.new(var.aval) for var in closed.jaxpr.invars]
    outputs = builder.inline(closed, inputs)
    has_rules = _CUSTOM_RULES.intersection(_operations(closed.jaxpr))
    graph = Graph(
        tuple(builder.nodes),
        tuple(builder.types),
        builder.literals,
        tuple(builder.constants),
        tuple(inputs),
        tuple(outputs),
        _rule_content(closed.jaxpr) if has_rules else None,
    )
    return Traced(tuple(builder.constants.values()), graph, jax.tree.structure(output))


class _Builder:
    """Numbers a jaxpr's values, and opens the `jit` calls that hide its structure."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.types: list[Type] = []
        self.literals: dict[int, Any] = {}
        self.constants: dict[int, Any] = {}

    def new(self, aval: Any) -> int:
        self.types.append(_type(aval))
        return len(self.types) - 1

    def inline(self, closed: ClosedJaxpr, inputs: Sequence[int]) -> list[int]:
        numbers = dict(zip(closed.jaxpr.invars, inputs, strict=True))
        for var, value in zip(closed.jaxpr.constvars, closed.consts, strict=True):
            numbers[var] = self.new(var.aval)
            # A NumPy array is copied, since its owner may change it while a fit still needs it.
            self.constants[numbers[var]] = value if isinstance(value, Array) else np.array(value)

        def number(atom: Any) -> int:
            if not isinstance(atom, Literal):
                return numbers[atom]
            self.literals[len(self.types)] = atom.val
            return self.new(atom.aval)

        for eqn in closed.jaxpr.eqns:
            arguments = [number(atom) for atom in eqn.invars]
            if eqn.primitive.name == "jit":
                results = self.inline(eqn.params["jaxpr"], arguments)
            else:
                results = [self.new(var.aval) for var in eqn.outvars]
                self.nodes.append(Node(eqn.primitive, eqn.params, tuple(arguments), tuple(results)))
            numbers.update(zip(eqn.outvars, results, strict=True))
        return [number(atom) for atom in closed.jaxpr.outvars]


class Type(NamedTuple):
    """The shape and dtype of a value."""

    shape: tuple[int, ...]
    dtype: Any

    @property
    def size(self) -> int:
        return prod(self.shape)


def _type(aval: Any) -> Type:
    return Type(aval.shape, aval.dtype)


def _equations(jaxpr: Jaxpr) -> Iterator[Any]:
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in jaxprs_in_params(eqn.params):
            yield from _equations(inner)


def _operations(jaxpr: Jaxpr) -> set[str]:
    return {eqn.primitive.name for eqn in _equations(jaxpr)}


def _inner_operations(params: Mapping[str, Any]) -> set[str]:
    return set().union(*(_operations(inner) for inner in jaxprs_in_params(params)))


def _content(value: Any) -> Any:
    """A hashable stand-in that is equal when two values compute the same thing."""
    if isinstance(value, ClosedJaxpr | Jaxpr):
        return _jaxpr_content(value)
    if isinstance(value, Mapping):
        # A custom rule is a new closure at every trace; `_rule_content` stands in for it.
        return tuple((k, _content(v)) for k, v in value.items() if not _is_rule(k, value))
    if isinstance(value, tuple | list):
        return tuple(_content(item) for item in value)
    if isinstance(value, jax.core.Tracer):
        return object()
    if isinstance(value, Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if isinstance(value, float | np.ndarray | np.generic | Array):
        array = np.asarray(value)
        return array.shape, array.dtype, array.tobytes()
    return value


def _is_rule(key: Any, params: Mapping[Any, Any]) -> bool:
    return "call_jaxpr" in params and key in (
        "jvp_jaxpr_fun",
        "fwd_jaxpr_thunk",
        "bwd",
        "out_trees",
    )


def _jaxpr_content(value: Any) -> Any:
    jaxpr = getattr(value, "jaxpr", value)
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Any:
        if isinstance(atom, Literal):
            return _content(atom.val), _type(atom.aval)
        return numbers.setdefault(atom, len(numbers)), _type(atom.aval)

    inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    equations = tuple(
        (eqn.primitive, _content(eqn.params), tuple(map(name, [*eqn.invars, *eqn.outvars])))
        for eqn in jaxpr.eqns
    )
    outputs = tuple(map(name, jaxpr.outvars))
    return inputs, equations, outputs, _content(getattr(value, "consts", ()))


def _rule_content(jaxpr: Jaxpr) -> Any:
    """The traced derivative of each custom rule, so that an edited rule is a new function."""
    contents = []
    for eqn in _equations(jaxpr):
        if eqn.primitive.name in _CUSTOM_RULES:
            shapes = [jax.ShapeDtypeStruct(*_type(atom.aval)) for atom in eqn.invars]
            try:
                contents.append(_content(jax.make_jaxpr(_rule_of(eqn))(*shapes)))
            except Exception:  # A rule that cannot be traced alone is never taken for another.
                contents.append(object())
    return tuple(contents)


def _rule_of(eqn: Any) -> Callable[..., Any]:
    """A function of the equation's arguments that runs its custom derivative rule."""
    node = Node(eqn.primitive, eqn.params, (), ())

    def derivative(*args: Array) -> Any:
        free = [
            i
            for i, arg in enumerate(args)
            if i >= eqn.params["num_consts"] and arg.dtype.kind == "f"
        ]

        def call(*values: Array) -> list[Array]:
            replaced = dict(zip(free, values, strict=True))
            results = node.apply([replaced.get(i, arg) for i, arg in enumerate(args)])
            return [result for result in results if result.dtype.kind == "f"]

        at = [args[i] for i in free]
        if node.name == "custom_jvp_call":
            return jax.jvp(call, at, at)
        results, pull_back = jax.vjp(call, *at)
        return pull_back(results)

    return derivative
