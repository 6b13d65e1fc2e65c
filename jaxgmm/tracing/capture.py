"""Running a user's function once, and keeping all that it does as a `Graph`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import linear_util
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun

from jaxgmm.errors import MomentError
from jaxgmm.tracing import builder, flags, inner_solvers, jaxprs, keys, ranges, rounding
from jaxgmm.tracing.graph import Node, Traced
from jaxgmm.tracing.jaxprs import SEALED, copies, rewritten

# Cutting a trace loose from everything that its owner may change afterwards.
#
# A jaxpr still points to the NumPy arrays that the function closed over, and it holds a custom
# derivative rule as Python that JAX runs again at each compilation.

_Refill = Callable[[Sequence[Any]], Any]

# While this holds a new value, JAX finds nothing in its caches.
_cache_context = jax.make_user_context(None)


def traced_once(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a pure helper of jaxgmm's own that g calls, and whose derivative is never taken.

    One trace of it serves every trace of g, and nothing rewrites it.
    """

    def sealed(*args: Any) -> Any:
        with jax.disable_jit():  # which spares a trace of each function of `jax.numpy`
            return function(*args)

    sealed.__name__ = SEALED
    program = jax.jit(sealed)

    def call(*args: Any) -> Any:
        with _cache_context(None):
            return program(*args)

    return call


class _Layout:
    """How one call of a `custom_vjp` arranges its residuals, if that follows what is perturbed.

    JAX 0.10 keeps only a rule's latest layout, and reads the residuals of other calls by it.
    """

    def __init__(self, out_trees: Callable[[], tuple[Any, ...]]) -> None:
        self._out_trees = out_trees
        self._by_flags: dict[tuple[bool, ...], Any] = {}

    def recording(self, forward: Any) -> Any:
        """The forward rule, noting the layout that it gives for each set of flags."""

        def call(*flags: bool) -> Any:
            result = forward.call_wrapped(*flags)
            self._one_of([self._by_flags.setdefault(flags, self._out_trees()[1])])
            return result

        return _like(forward, call)

    def checked(self) -> Any:
        """The layout by which the backward rule is about to read."""
        return self._one_of(list(self._by_flags.values()))

    def _one_of(self, own: list[Any]) -> Any:
        if (layout := self._out_trees()[1]) not in own:
            raise MomentError(
                "A custom_vjp with symbolic_zeros=True saves other residuals when other arguments "
                f"are perturbed. JAX {jax.__version__} mixes them up, and would give a wrong "
                "derivative. Save the same residuals every time, or upgrade JAX to 0.12.2 or later."
            )
        return layout


class Freezer:
    """Pins what one trace saw: its arrays, its derivative rules and its jitted helpers."""

    def __init__(self) -> None:
        self._token = object()

    def caches(self) -> Any:
        """A context with caches of its own, since JAX's keep helpers with their old globals."""
        return _cache_context(self._token)

    def freeze(self, jaxpr: Any) -> Any:
        """The jaxpr with its own arrays and rules."""
        return rewritten(jaxpr, self._with_own_rule)

    def _with_own_rule(self, eqn: Any) -> Any:
        params = dict(eqn.params)
        if eqn.primitive.name == "custom_jvp_call":
            params["jvp_jaxpr_fun"] = self._forward(params["jvp_jaxpr_fun"], flags_matter=True)
        elif eqn.primitive.name == "custom_vjp_call":
            flags_matter = params["symbolic_zeros"]
            params["fwd_jaxpr_thunk"] = self._forward(params["fwd_jaxpr_thunk"], flags_matter)
            layout = _Layout(params["out_trees"]) if flags_matter else None
            params["bwd"] = self._backward(params["bwd"], layout)
            if layout is not None:
                params["fwd_jaxpr_thunk"] = layout.recording(params["fwd_jaxpr_thunk"])
        return eqn.replace(params=params)

    def _forward(self, rule: Any, flags_matter: bool) -> Any:
        """A rule that JAX traces when asked, given a flag for each argument that is perturbed."""
        frozen: dict[tuple[bool, ...], tuple[Any, ...]] = {}

        def call(*given: bool) -> tuple[Any, ...]:
            flags = given if flags_matter else (True,) * len(given)
            # JAX traces the rule only once, but each call tells it the layout of the residuals.
            with self.caches():
                jaxpr, constants, *rest = rule.call_wrapped(*flags)
            if flags not in frozen:
                frozen[flags] = rounding.of_rule(self.freeze(jaxpr)), copies(constants), *rest
            return frozen[flags]

        return _like(rule, call)

    def _backward(self, rule: Any, layout: _Layout | None) -> Any:
        """The backward rule, traced once. What it takes and gives are arrays, or stand for 0."""
        traces: dict[Any, tuple[ClosedJaxpr, _Refill]] = {}

        def traced(args: tuple[Any, ...]) -> tuple[ClosedJaxpr, _Refill]:
            (given, as_args), as_results = _split(args), []

            def on_arrays(*arrays: Array) -> list[Array]:
                results, refill = _split(rule.call_wrapped(*as_args(arrays)))
                as_results.append(refill)
                return results

            with self.caches():
                return self.freeze(jax.make_jaxpr(on_arrays)(*given)), as_results[0]

        def call(*args: Any) -> Any:
            shapes = tuple((np.shape(a), a.dtype) if _is_array(a) else type(a) for a in args)
            kind = shapes, None if layout is None else layout.checked()
            if kind not in traces:
                traces[kind] = traced(args)
            closed, as_results = traces[kind]
            return as_results(jaxpr_as_fun(closed)(*_split(args)[0]))

        return _like(rule, call)


def _like(rule: Any, call: Callable[..., Any]) -> Any:
    """`call` as a derivative rule that JAX takes in place of `rule`."""
    return linear_util.wrap_init(call, debug_info=rule.debug_info)


def _is_array(value: Any) -> bool:
    return isinstance(value, Array | np.ndarray | np.generic) and value.dtype != jax.dtypes.float0


def _split(values: Any) -> tuple[list[Any], _Refill]:
    """The arrays in a pytree, and a function that puts others in their places."""
    leaves, tree = jax.tree.flatten(values)
    others = [None if _is_array(leaf) else leaf for leaf in leaves]

    def refill(arrays: Sequence[Any]) -> Any:
        left = iter(arrays)
        return jax.tree.unflatten(tree, [next(left) if x is None else x for x in others])

    return list(filter(_is_array, leaves)), refill


_CUSTOM_RULES = {"custom_jvp_call", "custom_vjp_call"}
# The files whose rules are plain formulas that close over nothing, such as that of `logaddexp`.
_FIXED_RULES = (
    jaxprs.__file__,
    str(Path(__file__).parents[1] / "engine" / "implicit.py"),  # the estimate's, which reads graphs
    *(str(Path(jaxprs.JAX_FOLDER, "_src", name)) for name in ("lax/other.py", "nn/functions.py")),
)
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
        jaxprs.check(jaxpr)
    graph, constants = builder.graph_of(closed)
    if any(map(_needs_proof, graph.nodes)):
        known = dict(zip(graph.constants, constants, strict=True))
        graph = replace(graph, unproven=ranges.unproven(graph, known))
    graph = replace(
        graph,
        rules=jaxprs.content(rules),
        rule_operations=frozenset().union(*map(jaxprs.operations, rule_jaxprs)),
        maps_one_key=graph.is_random and keys.maps_one_key(closed.jaxpr),
    )
    return Traced(constants, graph, jax.tree.structure(output))


def _needs_proof(node: Node) -> bool:
    """Whether it holds a lookup or a fixed point."""
    inner = jaxprs.inner_equations(node.params)
    return bool(node.checked) or any(builder.check_of(e) or inner_solvers.is_mark(e) for e in inner)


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
        if eqn.primitive.name in _CUSTOM_RULES and not _follows_from_its_function(eqn):
            try:
                rules.append(jax.make_jaxpr(_rule_of(eqn))(*jaxprs.shapes_of(eqn)))
            except Exception:  # A rule that cannot be traced alone is never taken for another.
                rules.append(object())
    return rules


def _follows_from_its_function(eqn: Any) -> bool:
    """Whether the rule is one that no user can change, and so need not be traced."""
    rule = eqn.params.get("jvp_jaxpr_fun")
    fixed = rule is not None and rule.debug_info.func_filename in _FIXED_RULES
    return fixed or inner_solvers.is_call(eqn)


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
