"""Running a user's function once, and keeping all that it does as a `Graph`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun

from jaxgmm.tracing import builder, flags, inner_solvers, jaxprs, keys, primitives, ranges
from jaxgmm.tracing.freezing import Freezer
from jaxgmm.tracing.graph import Node, Traced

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
    graph, constants = builder.graph_of(closed)
    graph = replace(
        graph,
        rules=jaxprs.content(rules),
        rule_operations=frozenset().union(*map(jaxprs.operations, rule_jaxprs)),
        doubts=ranges.doubts(graph, dict(zip(graph.constants, constants, strict=True))),
        maps_one_key=keys.maps_one_key(closed.jaxpr),
    )
    return Traced(constants, graph, jax.tree.structure(output))


def _without_refs(closed: ClosedJaxpr) -> ClosedJaxpr:
    """The same function on values alone. A write has no output, so a graph would drop it."""
    from jax._src.state.discharge import discharge_state

    # A ref from outside starts every call with the value that it has now.
    outside = {i: np.array(c[...]) for i, c in enumerate(closed.consts) if isinstance(c, jax.Ref)}

    def with_own_refs(*args: Array) -> Any:
        own = [jax.new_ref(outside[i]) if i in outside else c for i, c in enumerate(closed.consts)]
        return jaxpr_as_fun(ClosedJaxpr(closed.jaxpr, own))(*args)

    return discharge_state(jax.make_jaxpr(with_own_refs)(*closed.in_avals))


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
