"""A small traced function, run by NumPy.

Compiling the simplest g takes as long as ten fits of it, and on a small sample NumPy runs its
operations as fast as a hastily compiled kernel does. JAX still takes the derivatives. Only the
operations that mean the same in both libraries are here: a trace with any other is compiled.
"""

from collections.abc import Callable, Sequence
from functools import partial
from math import prod
from typing import Any

import jax
import numpy as np

from jaxgmm.tracing import jaxprs
from jaxgmm.tracing.moves import REARRANGING

Operation = Callable[..., Any]

_MOST_NUMBERS = 2**23  # in all the values of a call, which are kept until it ends: 64 MB
_DTYPES = (np.float64, np.int64, np.int32, np.bool_)
# The calls whose body stands for them, and the parameter that holds it.
_BODIES = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}

_ELEMENTWISE: dict[str, Operation] = {
    "add": np.add, "add_any": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative,
    "abs": np.abs, "sign": np.sign, "max": np.maximum, "min": np.minimum, "square": np.square,
    "eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal, "gt": np.greater,
    "ge": np.greater_equal, "and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert,
    "is_finite": np.isfinite, "stop_gradient": np.asarray, "copy": np.asarray,
}  # fmt: skip
# On integers these round or fail in other ways.
_OF_FLOATS: dict[str, Operation] = {
    "div": np.divide, "rem": np.fmod, "pow": np.power, "sqrt": np.sqrt, "exp": np.exp,
    "expm1": np.expm1, "log": np.log, "log1p": np.log1p, "sin": np.sin, "cos": np.cos,
    "tanh": np.tanh, "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "one_minus_square": lambda x: (1 - x) * (1 + x),
}  # fmt: skip
# XLA rounds some arithmetic otherwise, which would move a row that ties across one of these.
_STEPS = {"eq", "ne", "lt", "le", "gt", "ge", "sign", "round", "rem"}
_EXACT = {*REARRANGING, "abs", "neg", "select_n", "stop_gradient", "convert_element_type", "iota"}


class _UnknownError(Exception):
    """NumPy has no operation that is sure to do the same."""


class Program:
    """NumPy's operations on numbered values, of which the first are the arguments."""

    def __init__(self, traced: Any) -> None:
        self._dtypes = [_known(aval).dtype for aval in traced.jaxpr.in_avals]
        self._values: list[Any] = [None] * len(self._dtypes)  # None unless it is a constant
        self._steps: list[tuple[Operation, list[int], int]] = []
        self._rounded: set[int] = set()  # the floats that arithmetic has made
        self._outputs = self._add_body(traced.jaxpr, range(len(self._dtypes)))
        self._tree: Any = jax.tree.structure(traced.out_info)

    @np.errstate(all="ignore")
    def __call__(self, arrays: Sequence[Any]) -> Any:
        """The function's result for the leaves of its arguments. It shares no memory with them."""
        values = [*map(np.asarray, arrays, self._dtypes), *self._values[len(arrays) :]]
        for operation, inputs, output in self._steps:
            values[output] = operation(*[values[i] for i in inputs])
        return self._tree.unflatten([np.array(values[i], order="C") for i in self._outputs])

    def _add_body(self, closed: Any, inputs: Sequence[int]) -> list[int]:
        def constant(value: Any, aval: Any) -> int:
            return self._add_value(np.asarray(value, _known(aval).dtype))

        jaxpr = closed.jaxpr
        given = [*map(constant, closed.consts, (var.aval for var in jaxpr.constvars)), *inputs]
        return jaxprs.interpret(jaxpr, given, lambda x: constant(x.val, x.aval), self._add_equation)

    def _add_equation(self, eqn: Any, inputs: list[int]) -> list[int]:
        if eqn.primitive.name in _BODIES:
            return self._add_body(eqn.params[_BODIES[eqn.primitive.name]], inputs)
        name, first, outputs = eqn.primitive.name, eqn.outvars[0].aval, []
        rounded = self._rounded.intersection(inputs)
        if name in _STEPS and rounded and first.size > 1:
            raise _UnknownError
        # XLA takes a product with a mask for a choice, so that False times infinity is zero.
        of_mask = name == "convert_element_type" and eqn.invars[0].aval.dtype == np.bool_
        if of_mask and first.dtype != np.bool_ and self._values[inputs[0]] is None:
            raise _UnknownError
        for operation in _operations(eqn):
            known = [self._values[i] for i in inputs]
            constant = all(value is not None for value in known)
            outputs.append(self._add_value(operation(*known) if constant else None))
            if not constant:
                self._steps.append((operation, inputs, outputs[-1]))
        if first.dtype == np.float64 and (rounded or name not in _EXACT):
            self._rounded.update(outputs)
        return outputs

    def _add_value(self, value: Any) -> int:
        self._values.append(value)
        return len(self._values) - 1


@np.errstate(all="ignore")
def translate(traced: Any) -> Program | None:
    """The result of `jit(...).trace` for NumPy, or None if it must be compiled."""
    values = [var.aval for eqn in jaxprs.equations(traced.jaxpr.jaxpr) for var in eqn.outvars]
    try:
        fits = sum(prod(_known(aval).shape) for aval in values) <= _MOST_NUMBERS
        return Program(traced) if fits else None
    except _UnknownError:
        return None


def _known(aval: Any) -> Any:
    if getattr(aval, "dtype", object) not in _DTYPES:
        raise _UnknownError
    return aval


def _operations(eqn: Any) -> list[Operation]:
    """For each output of the equation, the function of its inputs."""
    name, params, inputs = eqn.primitive.name, eqn.params, [atom.aval for atom in eqn.invars]
    if not eqn.primitive.multiple_results:
        return [_operation(name, params, inputs, eqn.outvars[0].aval)]
    if name == "unstack":
        parts: Any = range(len(eqn.outvars))
    elif name == "split":
        parts = np.split(np.arange(sum(params["sizes"])), np.cumsum(params["sizes"])[:-1])
    else:
        raise _UnknownError
    return [partial(np.take, indices=part, axis=params["axis"]) for part in parts]


def _operation(name: str, params: Any, inputs: list[Any], output: Any) -> Operation:
    shape, dtype = output.shape, output.dtype
    floats = all(each.dtype == np.float64 for each in inputs)
    match name:
        case _ if name in _ELEMENTWISE and params.get("out_dtype") is None:
            return _ELEMENTWISE[name]
        case _ if name in _OF_FLOATS and floats:
            return _OF_FLOATS[name]
        case "integer_pow" if floats:
            return lambda x: x ** params["y"]
        case "round" if params["rounding_method"] == jax.lax.RoundingMethod.TO_NEAREST_EVEN:
            return np.rint
        case "select_n" if inputs[0].dtype == np.bool_ and len(inputs) == 3:
            return lambda which, if_false, if_true: np.where(which, if_true, if_false)
        case "convert_element_type" if np.can_cast(inputs[0].dtype, dtype):
            return lambda x: np.asarray(x, dtype)
        case "reduce_sum":
            return lambda x: x.sum(params["axes"], dtype)
        case "reduce_and" if dtype == np.bool_:
            return lambda x: x.all(params["axes"])
        case "dot_general" if floats:
            return _product(params["dimension_numbers"], inputs, shape)
        case "iota":
            return lambda: np.indices(shape, dtype)[params["dimension"]]
        case "reshape" | "squeeze" if name == "squeeze" or params["dimensions"] is None:
            return lambda x: x.reshape(shape)
        case "broadcast_in_dim" if list(axes := params["broadcast_dimensions"]) == sorted(axes):
            lengths = dict(zip(axes, inputs[0].shape, strict=True))
            aligned = tuple(lengths.get(axis, 1) for axis in range(len(shape)))
            if aligned == shape:
                return lambda x: x.reshape(shape)
            return lambda x: np.full(shape, x.reshape(aligned))
        case "transpose":
            return lambda x: x.transpose(params["permutation"])
        case "slice":
            strides = params["strides"] or [1] * len(shape)
            index = tuple(map(slice, params["start_indices"], params["limit_indices"], strides))
            return lambda x: x[index]
        case "concatenate":
            return lambda *parts: np.concatenate(parts, params["dimension"])
        case "pad" if shape and all(min(p) >= 0 and not p[2] for p in params["padding_config"]):
            widths = [sides[:2] for sides in params["padding_config"]]
            return lambda x, value: np.pad(x, widths, constant_values=value)
        case "stack":
            return lambda *parts: np.stack(parts, params["axis"])
    raise _UnknownError


def _product(dimensions: Any, factors: list[Any], shape: Any) -> Operation:
    """`dot_general`, as a product of arrays (batch, left, summed) and (batch, summed, right)."""
    summed, batch = dimensions

    def arranged(j: int, factor: Any) -> Operation:
        free = [axis for axis in range(factor.ndim) if axis not in (*batch[j], *summed[j])]
        groups = batch[j], free, summed[j]
        sizes = [prod(factor.shape[axis] for axis in axes) for axes in groups]
        return lambda x: x.transpose([*batch[j], *free, *summed[j]]).reshape(sizes)

    first, second = arranged(0, factors[0]), arranged(1, factors[1])
    return lambda x, y: (first(x) @ second(y).swapaxes(1, 2)).reshape(shape)
