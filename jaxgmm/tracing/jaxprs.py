"""Reading and changing JAX's own record of a function, with the loops and branches nested in it."""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import takewhile
from math import prod
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Primitive, jaxpr_as_fun, jaxprs_in_params
from jax.extend.linear_util import WrappedFun

from jaxgmm.errors import MomentError
from jaxgmm.tracing import flags

R = TypeVar("R")

SEALED = "jaxgmm_sealed"  # names a jitted call that `rewritten` leaves as it is
# From JAX 0.11 on, `custom_root` and a few others are one primitive, with an object by this name.
_INNER_PRIMITIVE = "_prim"
_PARTS_OF_RULES = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees")
JAX_FOLDER = jax.__path__[0] + os.sep
_OPERATOR = re.compile("_operator_r?(add|and|or|xor)")


class Type(NamedTuple):
    """The shape and dtype of a value."""

    shape: tuple[int, ...]
    dtype: Any

    @property
    def size(self) -> int:
        return prod(self.shape)


def type_of(aval: Any) -> Type:
    return Type(aval.shape, aval.dtype)


_equations: WeakKeyDictionary[Jaxpr, list[Any]] = WeakKeyDictionary()


def equations(jaxpr: Jaxpr) -> Iterator[Any]:
    """Every equation, at any depth."""
    if jaxpr not in _equations:
        _equations[jaxpr] = [e for eqn in jaxpr.eqns for e in (eqn, *inner_equations(eqn.params))]
    return iter(_equations[jaxpr])


def inner_equations(params: Mapping[str, Any]) -> Iterator[Any]:
    """Every equation inside the operation that has these `params`."""
    for inner in jaxprs_in_params(opened(params)):
        yield from equations(inner)


def opened(params: Mapping[str, Any]) -> Mapping[str, Any]:
    """The parameters of an operation, or those of the primitive that they hold."""
    return params[_INNER_PRIMITIVE].params if _INNER_PRIMITIVE in params else params


def operations(jaxpr: Jaxpr) -> set[str]:
    return {eqn.primitive.name for eqn in equations(jaxpr)}


def holds_a_while(eqn: Any) -> bool:
    """Whether a loop whose end depends on values lies inside this equation."""
    return any(inner.primitive.name == "while" for inner in inner_equations(eqn.params))


def loops_or_calls_python(name: str, params: Mapping[str, Any]) -> bool:
    """Whether the operation with this name and these `params` is or holds a `while` or callback."""
    names = [name, *(eqn.primitive.name for eqn in inner_equations(params))]
    return any(name == "while" or "callback" in name for name in names)


def interpret(
    jaxpr: Jaxpr, given: Sequence[R], literal: Callable[[Any], R], step: Callable[..., Sequence[R]]
) -> list[R]:
    """Run a jaxpr on values of any kind, `given` for its constants and then its inputs.

    `literal(atom)` makes the value of a literal, and `step(equation, inputs)` those of the outputs.
    """
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def read(atoms: Sequence[Any]) -> list[R]:
        return [literal(atom) if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, step(eqn, read(eqn.invars)), strict=True))
    return read(jaxpr.outvars)


def split_while(eqn: Any, inputs: Sequence[Any]) -> tuple[Sequence[Any], ...]:
    """The constants of a `while`'s condition, those of its body, and its first state."""
    first = eqn.params["cond_nconsts"]
    second = first + eqn.params["body_nconsts"]
    return inputs[:first], inputs[first:second], inputs[second:]


def split_scan(eqn: Any, inputs: Sequence[Any]) -> tuple[Sequence[Any], ...]:
    """The constants of a `scan`, its first carry, and the arrays that it runs along."""
    body = eqn.params["jaxpr"]

    # What is scanned has one more axis outside than inside. Releases of JAX count it differently.
    def whole(outside: Any, inside: Any) -> int:
        return sum(a.aval.ndim == b.ndim for a, b in zip(outside, inside, strict=True))

    n_whole = whole(eqn.invars, body.in_avals)
    n_constants = n_whole - whole(eqn.outvars, body.out_avals)
    return inputs[:n_constants], inputs[n_constants:n_whole], inputs[n_whole:]


def largest_value(eqns: Iterable[Any]) -> int:
    """How many numbers the largest result of these equations holds."""
    shapes = (getattr(var.aval, "shape", ()) for eqn in eqns for var in eqn.outvars)
    return max(map(prod, shapes), default=1)


def symbol_of(eqn: Any) -> str:
    """Which of "add", "and", "or" and "xor" the user wrote, if this is logic from an operator."""
    traceback = eqn.source_info.traceback
    if eqn.primitive.name not in ("and", "or", "xor") or traceback is None:
        return ""
    in_jax = takewhile(lambda frame: frame.file_name.startswith(JAX_FOLDER), traceback.frames)
    outermost = [frame.function_name for frame in in_jax][-2:]  # one of them only passes it on
    return next((match[1] for match in map(_OPERATOR.fullmatch, outermost) if match), "")


def rewritten(value: Any, change: Callable[[Any], Any]) -> Any:
    """A jaxpr, or a parameter that may hold some, with `change(equation)` at every depth.

    It has its own copy of each NumPy array, which the user may change.
    """
    if isinstance(value, ClosedJaxpr):
        return ClosedJaxpr(_rewritten_body(value.jaxpr, change), copies(value.consts))
    if isinstance(value, Jaxpr):
        return _rewritten_body(value, change)
    if isinstance(value, tuple) and any(isinstance(v, ClosedJaxpr | Jaxpr) for v in value):
        items = [rewritten(item, change) for item in value]
        return value._make(items) if hasattr(value, "_make") else tuple(items)
    return value


def call_rewritten(function: Callable[[], R], change: Callable[[Any], Any]) -> R:
    """`function()` inside a program, with `change(equation)` at every depth."""
    closed, output = jax.make_jaxpr(function, return_shape=True)()
    results = jaxpr_as_fun(rewritten(closed, change))()
    return jax.tree.unflatten(jax.tree.structure(output), results)


def replayed(function: Callable[..., Array], *like: Any) -> Callable[..., Array]:
    """A function of arrays `like` these, whose Python runs only now."""
    return as_function(jax.make_jaxpr(function)(*like))


def as_function(closed: ClosedJaxpr) -> Callable[..., Array]:
    """A trace that has one output, as a function of its inputs."""
    return lambda *args: jaxpr_as_fun(closed)(*args)[0]


def _rewritten_body(jaxpr: Jaxpr, change: Callable[[Any], Any]) -> Jaxpr:
    def inside_out(eqn: Any) -> Any:
        if eqn.params.get("name") == SEALED:
            return eqn
        params = {name: rewritten(value, change) for name, value in eqn.params.items()}
        return change(eqn.replace(params=params))

    return jaxpr.replace(eqns=list(map(inside_out, jaxpr.eqns)))


def shapes_of(eqn: Any) -> list[jax.ShapeDtypeStruct]:
    """Arguments on which to trace a function of an equation's inputs."""
    return [jax.ShapeDtypeStruct(*type_of(atom.aval)) for atom in eqn.invars]


def replaced(eqn: Any, function: Callable[..., Any]) -> Any:
    """The equation as a call of `function`, which takes its inputs and returns its outputs."""
    (call,) = jax.make_jaxpr(jax.jit(function))(*shapes_of(eqn)).eqns
    return eqn.replace(primitive=call.primitive, params=call.params)


def copies(constants: Any) -> list[Any]:
    return [np.array(value) if isinstance(value, np.ndarray) else value for value in constants]


def content(value: Any) -> Any:
    """A hashable value that is equal when two values compute the same thing."""
    if isinstance(value, ClosedJaxpr | Jaxpr):
        return _jaxpr_content(value)
    if isinstance(value, Mapping):
        # A custom rule is a new closure at every trace; `Graph.rules` has its content.
        left_out = _PARTS_OF_RULES if "call_jaxpr" in value else ()
        return tuple((k, content(v)) for k, v in value.items() if k not in left_out)
    if isinstance(value, tuple | list):
        return tuple(content(item) for item in value)
    if isinstance(value, jax.core.Tracer):
        return object()
    if isinstance(value, float | np.ndarray | np.generic | Array):
        array = np.asarray(without_key(value))
        return array.shape, array.dtype, array.tobytes()
    return value


def is_key(value: Any) -> bool:
    """Whether this is an array of random keys, which NumPy cannot hold."""
    return isinstance(value, Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def without_key(value: Any) -> Any:
    """The integers behind an array of random keys. Any other value stays as it is."""
    return jax.random.key_data(value) if is_key(value) else value


def _jaxpr_content(value: Any) -> Any:
    jaxpr = getattr(value, "jaxpr", value)
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Any:
        if isinstance(atom, Literal):
            return content(atom.val), type_of(atom.aval)
        return numbers.setdefault(atom, len(numbers)), type_of(atom.aval)

    inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    steps = tuple(
        (eqn.primitive, content(eqn.params), tuple(map(name, [*eqn.invars, *eqn.outvars])))
        for eqn in jaxpr.eqns
    )
    outputs = tuple(map(name, jaxpr.outvars))
    return inputs, steps, outputs, content(getattr(value, "consts", ()))


# The higher-order primitives that a graph may hold: those of JAX that take a function.
#
# Any other might keep the user's Python and run it later. A changed global would then give a stale
# estimate, and a loop inside it would go unseen.

_KNOWN = {
    # Their functions are traced already.
    "jit", "closed_call", "eval_jaxpr", "composite", "remat2", "cond", "while", "scan",
    "custom_linear_solve", "CustomRoot", "reduce", "reduce_window", "select_and_scatter",
    "scatter", "scatter-add", "scatter-sub", "scatter-mul", "scatter-min", "scatter-max",
    "shard_map",
    "linear_solve",  # of lineax, and so of optimistix and diffrax
    # `capture` traces their rules.
    "custom_jvp_call", "custom_vjp_call",
    # They call Python at each run, by the user's wish.
    "pure_callback", "io_callback", "debug_callback",
}  # fmt: skip
_CALLABLE_DATA = (type, Primitive, jax.sharding.Mesh, jax.sharding.AbstractMesh)


def check(jaxpr: Jaxpr) -> None:
    """Refuse a higher-order primitive that is not known, at any depth."""
    for eqn in equations(jaxpr):
        inner = eqn.params.get(_INNER_PRIMITIVE)
        name = eqn.primitive.name if inner is None else type(inner).__name__
        # The methods of a class from outside JAX are functions too.
        foreign = inner is not None and not type(inner).__module__.startswith("jax.")
        if name not in _KNOWN and (foreign or _takes_a_function(opened(eqn.params))):
            raise MomentError(
                f'The function uses the primitive "{name}", which holds another function that '
                f"jaxgmm cannot see into under JAX {jax.__version__}, so a later change in it "
                "could be missed. Write that part with jax.numpy, the loops of jax.lax and "
                "custom_jvp, with JAX's flags at their defaults, or pass black_box=True."
            )


def _takes_a_function(params: Any) -> bool:
    return any(True for _ in jaxprs_in_params(params)) or any(
        isinstance(value, WrappedFun) or (callable(value) and not isinstance(value, _CALLABLE_DATA))
        for value in params.values()
    )


# Derivatives of maxima and minima that survive compilation.
#
# JAX finds the entry that won by comparing each with the result. XLA may compute an entry once for
# the result and again for the comparison, fusing a multiplication and an addition only once. Then
# no entry equals the result, and the derivative is 0/0 or zero. These rules never read the result.

_EXTREMES = {"reduce_max", "reduce_min", "max", "min"}


def is_extreme(name: str, values: Sequence[Any]) -> bool:
    """Whether this is a maximum or a minimum of float64 values, which `extreme` replaces."""
    floats = (jnp.result_type(x) == jnp.float64 and 0 not in np.shape(x) for x in values)
    return name in _EXTREMES and all(floats)


def extreme(name: str, params: Mapping[str, Any], *values: Array) -> Array:
    """The maximum or minimum `name` of these values, with a safe derivative rule."""
    if name.startswith("reduce_"):
        return _over_axes(name == "reduce_max", tuple(params["axes"]), *values)
    return _of_two(name == "max", *jnp.broadcast_arrays(*values))


def with_safe_extreme(eqn: Any) -> Any:
    """The equation, as a call of `extreme` if it is a maximum or a minimum."""
    name = eqn.primitive.name
    if name not in _EXTREMES or not is_extreme(name, shapes_of(eqn)):
        return eqn
    return replaced(eqn, lambda *values: extreme(name, eqn.params, *values))


class Steady:
    """A function of one array shaped `like` this, traced once, with safe maxima and minima."""

    def __init__(self, function: Callable[[Array], Array], like: Array) -> None:
        closed = jax.make_jaxpr(function)(like)
        self.operations = operations(closed.jaxpr)
        self.largest_value = largest_value(equations(closed.jaxpr))
        # Under `vmap` a value may still be NumPy's, which JAX's own solvers cannot close over.
        constants = [c.copy() if isinstance(c, jax.core.Tracer) else c for c in closed.consts]
        closed = rewritten(ClosedJaxpr(closed.jaxpr, constants), with_safe_extreme)
        self.jaxpr, self.constants = closed.jaxpr, tuple(closed.consts)

    def __call__(self, x: Array) -> Array:
        return self.given(self.constants, x)

    def given(self, constants: Sequence[Any], x: Array) -> Array:
        """The function with these values for all that it closes over."""
        return jaxpr_as_fun(ClosedJaxpr(self.jaxpr, list(constants)))(x)[0]


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _over_axes(highest: bool, axes: tuple[int, ...], values: Array) -> Array:
    return values.max(axes) if highest else values.min(axes)


@_over_axes.defjvp
@flags.for_own_code()
def _over_axes_jvp(
    highest: bool, axes: tuple[int, ...], primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    result = _over_axes(highest, axes, *primals)
    last = range(-len(axes), 0)
    values, derivatives = (
        jnp.moveaxis(each, axes, last).reshape(*result.shape, -1) for each in (*primals, *tangents)
    )
    winner = (jnp.argmax if highest else jnp.argmin)(values, -1, keepdims=True)
    return result, jnp.where(jnp.arange(values.shape[-1]) == winner, derivatives, 0.0).sum(-1)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _of_two(highest: bool, left: Array, right: Array) -> Array:
    return (lax.max if highest else lax.min)(left, right)


@_of_two.defjvp
@flags.for_own_code()
def _of_two_jvp(
    highest: bool, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    left, right = primals
    share = jnp.where(left == right, 0.5, 1.0 * (left > right if highest else left < right))
    return _of_two(highest, left, right), share * tangents[0] + (1 - share) * tangents[1]
