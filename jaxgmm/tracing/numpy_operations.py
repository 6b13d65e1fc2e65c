"""JAX's operations in NumPy, where they mean the same in both.

Every array here has one more axis than JAX gave it, its last, for the members of a batch. Its
length is one if they all share the array, or if there is no batch.
"""

from collections.abc import Callable, Sequence
from functools import partial
from math import prod
from typing import Any

import numpy as np
from jax import lax

Operation = Callable[..., Any]

_CLIPPING = (lax.GatherScatterMode.CLIP, lax.GatherScatterMode.PROMISE_IN_BOUNDS)

_ELEMENTWISE: dict[str, Operation] = {
    "add": np.add, "add_any": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative,
    "abs": np.abs, "sign": np.sign, "max": np.maximum, "min": np.minimum, "square": np.square,
    "eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal, "gt": np.greater,
    "ge": np.greater_equal, "and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert,
    "is_finite": np.isfinite,
}  # fmt: skip
# On integers these round or fail in other ways.
_OF_FLOATS: dict[str, Operation] = {
    "div": np.divide, "rem": np.fmod, "pow": np.power, "sqrt": np.sqrt, "exp": np.exp,
    "expm1": np.expm1, "log": np.log, "log1p": np.log1p, "sin": np.sin, "cos": np.cos,
    "tanh": np.tanh, "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "one_minus_square": lambda x: (1 - x) * (1 + x),
}  # fmt: skip


class NeedsCompilingError(Exception):
    """NumPy has no operation that is sure to do the same, or would take longer than compiling."""


def widened(array: Any, width: int) -> Any:
    """The array for each of so many members."""
    return array if array.shape[-1] == width else np.broadcast_to(array, (*array.shape[:-1], width))


def equally_wide(arrays: Sequence[Any]) -> list[Any]:
    width = max(array.shape[-1] for array in arrays)
    return [widened(array, width) for array in arrays]


def reshaped(array: Any, shape: Sequence[int]) -> Any:
    return array.reshape(*shape, array.shape[-1])


def of_equation(eqn: Any) -> list[Operation]:
    """For each output of the equation, the function of its inputs."""
    name, params, inputs = eqn.primitive.name, eqn.params, [atom.aval for atom in eqn.invars]
    if not eqn.primitive.multiple_results:
        return [_operation(name, params, inputs, eqn.outvars[0].aval)]
    if name == "unstack":
        parts: Any = range(len(eqn.outvars))
    elif name == "split":
        parts = np.split(np.arange(sum(params["sizes"])), np.cumsum(params["sizes"])[:-1])
    else:
        raise NeedsCompilingError
    return [partial(np.take, indices=part, axis=params["axis"]) for part in parts]


def _operation(name: str, params: Any, inputs: list[Any], output: Any) -> Operation:
    shape, dtype = output.shape, output.dtype
    floats = all(each.dtype == np.float64 for each in inputs)
    match name:
        case _ if name in _ELEMENTWISE and params.get("out_dtype") is None:
            return _ELEMENTWISE[name]
        case _ if name in _OF_FLOATS and dtype == np.float64:
            return _OF_FLOATS[name]
        case "rem":  # XLA leaves a whole number as it is if the divisor is zero
            return lambda x, y: np.where(y == 0, x, np.fmod(x, y))
        case "integer_pow" if floats or params["y"] >= 0:
            return partial(_whole_power, params["y"])
        case "round" if params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN:
            return np.rint
        case "select_n" if inputs[0].dtype == np.bool_ and len(inputs) == 3:
            return _select
        case "convert_element_type" if not floats or dtype in (np.float64, np.bool_):
            return lambda x: x.astype(dtype, copy=False)
        case "reduce_sum":
            return lambda x: x.sum(params["axes"], dtype)
        case "reduce_and" if dtype == np.bool_:
            return lambda x: x.all(params["axes"])
        case "reduce_or" if dtype == np.bool_:
            return lambda x: x.any(params["axes"])
        case "reduce_max" | "reduce_min" if inputs[0].size:
            return partial(np.max if name == "reduce_max" else np.min, axis=params["axes"])
        case "gather" if params["mode"] in _CLIPPING:
            return _lookup(params["dimension_numbers"], params["slice_sizes"], *inputs)
        case "dot_general" if floats:
            return _product(params["dimension_numbers"], inputs, shape)
        case "iota":
            return lambda: np.indices((*shape, 1), dtype)[params["dimension"]]
        case "reshape" | "squeeze" if name == "squeeze" or params["dimensions"] is None:
            return partial(reshaped, shape=shape)
        case "broadcast_in_dim" if list(axes := params["broadcast_dimensions"]) == sorted(axes):
            lengths = dict(zip(axes, inputs[0].shape, strict=True))
            aligned = tuple(lengths.get(axis, 1) for axis in range(len(shape)))
            if aligned == shape:
                return partial(reshaped, shape=shape)
            return lambda x: _broadcast(reshaped(x, aligned), shape)
        case "transpose":
            order = (*params["permutation"], -1)
            return lambda x: x.transpose(order)
        case "slice":
            strides = params["strides"] or [1] * len(shape)
            index = tuple(map(slice, params["start_indices"], params["limit_indices"], strides))
            return lambda x: x[index]
        case "concatenate":
            return lambda *parts: np.concatenate(equally_wide(parts), params["dimension"])
        case "pad" if all(min(p) >= 0 and not p[2] for p in params["padding_config"]):
            return partial(_padded, shape, [sides[0] for sides in params["padding_config"]])
        case "stack":
            return lambda *parts: np.stack(equally_wide(parts), params["axis"])
    raise NeedsCompilingError


def _whole_power(exponent: int, x: Any) -> Any:
    """By squaring, as XLA does. NumPy's own calls `pow`, which is some twenty times slower."""
    if exponent < 0:
        return 1 / _whole_power(-exponent, x)
    if exponent < 2:
        return x if exponent else np.ones_like(x)
    even = np.square(_whole_power(exponent // 2, x))
    return even * x if exponent % 2 else even


def _select(which: Any, if_false: Any, if_true: Any) -> Any:
    """Most choices guard against something rare, and then need no copy."""
    if not (count := np.count_nonzero(which)):
        return if_false
    return if_true if count == which.size else np.where(which, if_true, if_false)


def _broadcast(x: Any, shape: Sequence[int]) -> Any:
    """A batch is too large to copy. Any other array is copied sooner than a view is made."""
    return (
        np.full((*shape, 1), x) if x.shape[-1] == 1 else np.broadcast_to(x, (*shape, x.shape[-1]))
    )


def _padded(shape: Sequence[int], before: Sequence[int], x: Any, value: Any) -> Any:
    return overwritten(_broadcast(value, shape), x, before)


def overwritten(array: Any, part: Any, starts: Sequence[int]) -> Any:
    """A copy of `array` with `part` in it, from these positions."""
    copy = equally_wide([array, part])[0].copy()
    copy[window(starts, part.shape[:-1])] = part
    return copy


def window(starts: Sequence[int], sizes: Sequence[int]) -> tuple[slice, ...]:
    return tuple(slice(start, start + size) for start, size in zip(starts, sizes, strict=True))


def _lookup(numbers: Any, sizes: Sequence[int], table: Any, positions: Any) -> Operation:
    """`gather`, where it takes one entry along some axes and all along the others."""
    placed, rows = numbers.start_index_map, positions.shape[:-1]
    parts = [j for j, axis in enumerate(placed) if sizes[axis] < table.shape[axis]]
    axes = [placed[j] for j in parts]
    whole = tuple(1 if axis in axes else length for axis, length in enumerate(table.shape))
    if not axes or numbers.operand_batching_dims or tuple(sizes) != whole:
        raise NeedsCompilingError
    last = np.array([[table.shape[axis] - 1] for axis in axes])
    kept = [size for axis, size in enumerate(sizes) if axis not in numbers.collapsed_slice_dims]

    def look_up(x: Any, at: Any) -> Any:
        index = np.moveaxis(np.clip(at[..., parts, :], 0, last), -2, 0)
        x = np.moveaxis(x, axes, range(len(axes)))
        if at.shape[-1] == 1:
            taken = x[tuple(index[..., 0])]
        else:  # each member looks in its own table, if it has one
            taken = np.moveaxis(x[*index, ..., np.arange(x.shape[-1])], len(rows), -1)
        taken = reshaped(taken, (*rows, *kept))
        return np.moveaxis(taken, range(len(rows), taken.ndim - 1), numbers.offset_dims)

    return look_up


def _product(dimensions: Any, factors: list[Any], shape: Any) -> Operation:
    """`dot_general`, as a product of arrays (batch, left, summed) and (batch, right, summed)."""
    summed, batch = dimensions

    def arranged(j: int, factor: Any) -> Operation:
        free = [axis for axis in range(factor.ndim) if axis not in (*batch[j], *summed[j])]
        groups, order = (batch[j], free, summed[j]), (*batch[j], *free, *summed[j], -1)
        sizes = [prod(factor.shape[axis] for axis in axes) for axes in groups]
        return lambda x: reshaped(x.transpose(order), sizes)

    first, second = arranged(0, factors[0]), arranged(1, factors[1])

    def multiply(x: Any, y: Any) -> Any:
        x, y = first(x), second(y)
        if x.shape[-1] == y.shape[-1] == 1:
            return (x[..., 0] @ y[..., 0].mT).reshape(*shape, 1)
        if y.shape[-1] == 1:  # a factor that the members share makes it a matter for BLAS
            return reshaped(y[:, None, ..., 0] @ x, shape)
        if x.shape[-1] == 1:
            return reshaped((x[:, None, ..., 0] @ y).swapaxes(1, 2), shape)
        return reshaped(np.einsum("blsm,brsm->blrm", x, y), shape)

    return multiply
