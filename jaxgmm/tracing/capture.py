"""Running a user's function once, and keeping all that it does as a `Graph`."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun

from jaxgmm.tracing import flags, inner_solvers, jaxprs, maxima, primitives
from jaxgmm.tracing.freezing import Freezer
from jaxgmm.tracing.graph import Graph, Node, Traced

_CUSTOM_RULES = {"custom_jvp_call", "custom_vjp_call"}
_ON_REFS = {"new_ref", "get", "swap", "addupdate", "freeze"}


@flags.for_user_code()
def trace(function: Callable[..., Any], *args: Any) -> Traced:
    """Trace `function` on arguments shaped like `args`."""
    freezer = Freezer()
    with freezer.caches():
        closed, output = jax.make_jaxpr(function, return_shape=True)(*args)
        if _ON_REFS.intersection(jaxprs.operations(closed.jaxpr)):
            closed = _without_refs(closed)
        closed = freezer.freeze(closed)
        rules = _traced_rules(closed.jaxpr)
    rule_jaxprs = [rule.jaxpr for rule in rules if isinstance(rule, ClosedJaxpr)]
    for jaxpr in closed.jaxpr, *rule_jaxprs:
        primitives.check(jaxpr)
    builder = _Builder()
    inputs = [builder.new(var.aval) for var in closed.jaxpr.invars]
    outputs = builder.inline(closed, inputs)
    graph = Graph(
        tuple(builder.nodes),
        tuple(builder.types),
        builder.literals,
        tuple(builder.constants),
        tuple(inputs),
        tuple(outputs),
        jaxprs.content(rules),
        frozenset().union(*map(jaxprs.operations, rule_jaxprs)),
    )
    return Traced(tuple(builder.constants.values()), graph, jax.tree.structure(output))


def _without_refs(closed: ClosedJaxpr) -> ClosedJaxpr:
    """The same function on values alone. A write has no output, so a graph would drop it."""
    from jax._src.state.discharge import discharge_state

    # A ref from outside starts every call with the value that it has now.
    outside = {i: np.array(c[...]) for i, c in enumerate(closed.consts) if isinstance(c, jax.Ref)}

    def with_own_refs(*args: Array) -> Any:
        own = [jax.new_ref(outside[i]) if i in outside else c for i, c in enumerate(closed.consts)]
        return jaxpr_as_fun(ClosedJaxpr(closed.jaxpr, own))(*args)

    return discharge_state(jax.make_jaxpr(with_own_refs)(*closed.in_avals))


class _Builder:
    """Numbers a jaxpr's values, and opens the `jit` calls that hide its structure."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.types: list[jaxprs.Type] = []
        self.literals: dict[int, Any] = {}
        self.constants: dict[int, Any] = {}

    def new(self, aval: Any) -> int:
        self.types.append(jaxprs.type_of(aval))
        return len(self.types) - 1

    def inline(self, closed: ClosedJaxpr, inputs: Sequence[int]) -> list[int]:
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
            if eqn.primitive.name == "jit":
                results = self.inline(eqn.params["jaxpr"], arguments)
            else:
                results = [self.new(var.aval) for var in eqn.outvars]
                ends = (tuple(arguments), tuple(results))
                params = {k: jaxprs.rewritten(v, maxima.mended) for k, v in eqn.params.items()}
                self.nodes.append(Node(eqn.primitive, params, *ends, jaxprs.symbol_of(eqn)))
            numbers.update(zip(eqn.outvars, results, strict=True))
        return [number(atom) for atom in closed.jaxpr.outvars]


def _traced_rules(jaxpr: Jaxpr) -> list[Any]:
    """The derivative by each custom rule. This fixes the rule, and makes an edited one new."""
    rules: list[Any] = []
    for eqn in jaxprs.equations(jaxpr):
        # That of `fixed_point` is slow to trace, and follows from the equations inside it.
        if eqn.primitive.name in _CUSTOM_RULES and not inner_solvers.is_call(eqn):
            try:
                rules.append(jax.make_jaxpr(_rule_of(eqn))(*jaxprs.shapes_of(eqn)))
            except Exception:  # A rule that cannot be traced alone is never taken for another.
                rules.append(object())
    return rules


def _rule_of(eqn: Any) -> Callable[..., Any]:
    """A function of the equation's arguments that runs its custom derivative rule."""
    node = Node(eqn.primitive, eqn.params, (), ())

    def varies(value: Array) -> bool:
        return bool(jnp.issubdtype(value.dtype, jnp.inexact))

    def derivative(*args: Array) -> Any:
        free = [i for i, arg in enumerate(args) if i >= eqn.params["num_consts"] and varies(arg)]

        def call(*values: Array) -> list[Array]:
            replaced = dict(zip(free, values, strict=True))
            results = node.apply([replaced.get(i, arg) for i, arg in enumerate(args)])
            return list(filter(varies, results))

        at = [args[i] for i in free]
        if node.name == "custom_jvp_call":
            return jax.jvp(call, at, at)
        results, pull_back = jax.vjp(call, *at)
        return pull_back(results)

    return derivative
