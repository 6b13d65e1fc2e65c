"""What the graph of a moment function shows, and how that makes a pass over the data cheaper."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgmm.tracing.graph import Graph, Node

# Operations that are linear in all their arguments together, and those linear in each alone.
_LINEAR = {
    "add", "add_any", "sub", "neg", "slice", "squeeze", "reshape", "transpose", "rev", "copy",
    "concatenate", "stack", "split", "unstack", "tile", "pad", "broadcast_in_dim", "reduce_sum",
    "cumsum",
}  # fmt: skip
_BILINEAR = {"mul", "dot_general"}
_LINEAR_IN_FIRST = {"div", "gather", "dynamic_slice"}
_STEPS = {"sign", "floor", "ceil", "round"}
_SIGMOIDS = {
    "logistic", "tanh", "erf", "erfc", "atan", "clamp", "max", "min", "abs", "sqrt", "rsqrt",
    "while", "scan", "custom_jvp_call",
}  # fmt: skip


def is_affine(graph: Graph, params: int) -> bool:
    """Whether the outputs are certainly affine in the value `params`."""
    varying = graph.dependents([params])
    for node in graph.needed(graph.outputs):
        moves = [i in varying for i in node.inputs]
        if not (
            not any(moves)
            or node.name in _LINEAR
            or (node.name in _BILINEAR and sum(moves) == 1)
            or (node.name in _LINEAR_IN_FIRST and not any(moves[1:]))
            or (node.name == "scatter-add" and not moves[1])
            or (node.name == "select_n" and not moves[0])
            or (node.name == "convert_element_type" and node.params["new_dtype"] == np.float64)
        ):
            return False
    return True


class Product(NamedTuple):
    """Moments as errors ⊗ instruments, where only the errors depend on the parameters."""

    errors: int
    instruments: int | None  # None: the single instrument 1
    order: tuple[int, ...] | None = None  # where each moment stands in the Kronecker product


def find_product(graph: Graph, params: int) -> Product:
    """Recognise an outer product at the end of g, so that sums over rows are matrix products."""
    (moments,) = graph.outputs
    made_by = {i: node for node in graph.nodes for i in node.outputs}
    node = made_by.get(moments)
    while node and node.name == "reshape" and node.params["dimensions"] is None:
        node = made_by.get(node.inputs[0])
    if node is None or node.name != "mul":
        return Product(moments, None)
    varying = graph.dependents([params])
    instruments, errors = sorted(node.inputs, key=lambda i: i in varying)
    left, right = graph.types[errors], graph.types[instruments]
    if instruments in varying or left.size * right.size != graph.types[moments].size:
        return Product(moments, None)
    order = np.ravel(
        np.arange(left.size).reshape(left.shape) * right.size
        + np.arange(right.size).reshape(right.shape)
    )
    in_order = np.array_equal(order, np.arange(len(order)))
    return Product(errors, instruments, None if in_order else tuple(order.tolist()))


def powers_from_logs(graph: Graph, params: int) -> Graph:
    """Compute `x ** b` as exp(b log x) where x is fixed, so that the log leaves the loop."""
    varying = graph.dependents([params])
    nodes, types = [], list(graph.types)
    for node in graph.nodes:
        if (
            node.name == "pow"
            and [i in varying for i in node.inputs] == [False, True]
            and all(types[i].dtype == np.float64 for i in node.inputs)
        ):
            log = len(types)
            types.append(types[node.inputs[0]])
            nodes.append(Node(_log_magnitude, {}, node.inputs[:1], (log,)))
            node = Node(_power, {}, (*node.inputs, log), node.outputs)
        nodes.append(node)
    return replace(graph, nodes=tuple(nodes), types=tuple(types))


def _log_magnitude(base: Array) -> Array:
    return jnp.log(jnp.where(base == 0, 1.0, jnp.abs(base)))


def _power(base: Array, exponent: Array, log_magnitude: Array) -> Array:
    # What the magnitude leaves out is a division by 1, (-1)**exponent or 0**-exponent.
    held = lax.stop_gradient(exponent)
    of_minus_one = jnp.where(held == jnp.round(held), 1 - 2 * (held % 2), jnp.nan)
    of_zero = jnp.where(held > 0, jnp.inf, jnp.where(held == 0, 1.0, 0.0))
    rest = jnp.where(base > 0, 1.0, jnp.where(base < 0, of_minus_one, of_zero))
    return _exp_over(exponent * log_magnitude, rest)


@jax.custom_jvp
def _exp_over(power: Array, divisor: Array) -> Array:
    """XLA computes a quotient once. It would repeat a product for each moment and each slope."""
    return jnp.exp(power) / divisor


_exp_over.defjvps(lambda change, value, *_: change * value, None)


def fixed_inputs(graph: Graph, target: int, data: tuple[int, ...], params: int) -> tuple[int, ...]:
    """The last values on the way to `target` that depend on the data and not on the parameters."""
    varying = graph.dependents([params])
    fixed = graph.dependents(data) - varying
    used = [i for node in graph.needed([target]) if node.outputs[0] in varying for i in node.inputs]
    return tuple(sorted(fixed.intersection([*used, target])))


def entries_read(graph: Graph, column: int, but: Sequence[Node] = ()) -> np.ndarray:
    """Which entries of an input reach the outputs other than through the nodes `but`.

    Only slices and unpacking narrow that.
    """
    read = np.full(graph.types[column].shape, column in graph.outputs)
    nodes = graph.needed(graph.outputs)
    used = {i for node in nodes for i in node.inputs}.union(graph.outputs)
    for node in nodes:
        if column not in node.inputs or any(node is other for other in but):
            continue
        if node.name == "slice":
            first, last = node.params["start_indices"], node.params["limit_indices"]
            read[tuple(map(slice, first, last, node.params["strides"] or [1] * read.ndim))] = True
        elif node.name == "unstack":
            np.moveaxis(read, node.params["axis"], 0)[[i in used for i in node.outputs]] = True
        else:
            read[...] = True
    return read


def averages_a_scalar(graph: Graph, data: tuple[int, ...]) -> bool:
    """Whether the outputs hold the mean of a single number that comes from the data."""
    by_row, nodes = graph.dependents(data), graph.needed(graph.outputs)
    sums = {n.outputs[0] for n in nodes if n.name == "reduce_sum" and not n.params["axes"]}
    return any(
        n.name == "div" and n.inputs[0] in sums & by_row and graph.literals.get(n.inputs[1]) == 1
        for n in nodes
    )


def picks_one_row(graph: Graph, data: tuple[int, ...]) -> bool:
    """Whether the outputs read a single row of a matrix among the inputs `data`."""
    return any(
        node.name == "slice"
        and node.inputs[0] in data
        and len(shape := graph.types[node.outputs[0]].shape) > 1
        and shape[0] == 1
        for node in graph.needed(graph.outputs)
    )


def may_jump(graph: Graph, params: int) -> bool:
    """Whether the parameters pass through a comparison or a rounding, which hides a slope."""
    varying = graph.dependents([params])
    return any(
        varying.intersection(node.inputs)
        and (node.name in _STEPS or any(graph.types[i].dtype.kind in "biu" for i in node.outputs))
        and node.name not in ("while", "scan")
        for node in graph.needed(graph.outputs)
    )


def may_be_sharp(graph: Graph, params: int) -> bool:
    """Whether the parameters pass through a sigmoid, or through a loop, which may hold anything."""
    varying = graph.dependents([params])
    nodes = [node for node in graph.needed(graph.outputs) if varying.intersection(node.inputs)]
    sums = {node.outputs[0] for node in nodes if node.name in ("add", "reduce_sum")}
    divisors = {node.inputs[-1] for node in nodes if node.name in ("div", "integer_pow")}
    by_hand = any(node.name == "exp" for node in nodes) and graph.dependents(sums) & divisors
    return bool(by_hand) or any(node.name in _SIGMOIDS for node in nodes)
