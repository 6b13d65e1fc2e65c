"""Lines of g that JAX reads in one way and an economist in another: mended, or else refused."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxgmm.data.reader import Columns
from jaxgmm.errors import MomentError, listed
from jaxgmm.tracing import comparisons, indicators
from jaxgmm.tracing.flattening import Flat
from jaxgmm.tracing.graph import Node, Traced, is_traced
from jaxgmm.tracing.user_functions import BRACKETS

_ADVICE = {
    "not": ("~", 'For "not", write x == 0.'),
    "xor": ("^", "For a power, write **, and to work on bits, jnp.bitwise_xor."),
    "and": ("&", f"{BRACKETS} To work on bits, use jnp.bitwise_and."),
    "or": ("|", f"{BRACKETS} To work on bits, use jnp.bitwise_or."),
}


def as_meant(traced: Traced, columns: Columns, whole_sample: bool) -> Traced:
    """g, with its logic and its comparisons as on paper."""
    if not traced.graph.operations.isdisjoint(comparisons.JUMPS):
        traced = comparisons.with_float32_arithmetic(traced, partial(_is_float32, columns))
    if traced.graph.operations.isdisjoint(indicators.LOGIC | indicators.COMPARISONS):
        return traced
    graph = comparisons.with_counted_sums(traced.graph)
    flat = Flat(graph)
    if comparisons.has_uncounted_sum(flat.graph):
        raise MomentError(
            'g adds booleans where JAX takes their sum for "or", as inside a loop or in a product '
            'with another boolean. For a count, write 1 * (x > 0) + (y > 0), and for "or", write '
            "(x > 0) | (y > 0)."
        )
    graph = comparisons.with_stored_decimals(graph, flat)

    logic, masks = indicators.integer_logic(flat.graph)
    slips = indicators.unbracketed(flat.graph, masks) + indicators.half_bracketed(flat.graph, logic)
    if slips:
        raise MomentError(
            f"g applies & or | to {_named(flat, slips, columns)}, and compares the "
            f"result. Python reads kids > 0 & female as kids > (0 & female). {BRACKETS}"
        )
    operands = _operands(flat, logic, columns)
    traced = replace(traced, graph=indicators.for_indicators(graph, logic, list(operands)))
    for value, node in operands.items():
        found = _on_data(traced, value, flat.sources([value]), columns, whole_sample)
        if (others := found[(found != 0) & (found != 1)]).size:
            cause = f"with values other than 0 and 1, such as {others[0]:g}"
            raise _refusal(node, _named(flat, [value], columns), cause)
    return traced


def _is_float32(columns: Columns, position: int) -> bool:
    return bool(getattr(columns.raw(position), "dtype", None) == np.float32)


def _operands(flat: Flat, logic: list[Node], columns: Columns) -> dict[int, Node]:
    """The values that must be 0 or 1 for this logic to hold, each with its first use."""
    found: dict[int, Node] = {}
    for node in logic:
        if node.name == "not" and flat.is_inner(node.outputs[0]):
            cause = "inside a loop or a branch, where 0 becomes -1"
            raise _refusal(node, _named(flat, node.inputs, columns), cause)
        for operand in node.inputs:
            if (values := indicators.resting_on(flat, operand)) is None:
                cause = "with values that may be other than 0 and 1"
                raise _refusal(node, _named(flat, node.inputs, columns), cause)
            found |= {value: node for value in sorted(values) if value not in found}
    return found


def _on_data(
    traced: Traced, value: int, read: list[int], columns: Columns, whole_sample: bool
) -> np.ndarray:
    """What a value comes to on the columns `read`. Empty if it cannot be known before the fit."""
    graph = traced.graph
    if not (read and all(map(columns.is_known, read))):
        return np.zeros(0)
    if value in graph.dependents(graph.inputs[-1:]):
        return np.zeros(0)
    columns.length(read)
    inputs, arrays = [graph.inputs[j] for j in read], []
    for j, kind in zip(read, (graph.types[i] for i in inputs), strict=True):
        column = np.asarray(columns.numbers(j))
        if (gap := np.isnan(column)).any():  # whose rows are dropped or refused later
            column = np.where(gap, np.fmax.reduce(column, 0, initial=0), column)
        arrays.append(column[: kind.shape[0] if whole_sample else None].astype(kind.dtype))
    if value in inputs:
        return np.ravel(arrays[0])

    def compute(*given: Any) -> Any:
        known = zip((*inputs, *graph.constants), (*given, *traced.constants), strict=True)
        return graph.evaluate([value], dict(known))[0]

    result = (compute if whole_sample else jax.vmap(compute))(*arrays)
    return np.zeros(0) if is_traced(result) else np.ravel(np.asarray(result))


def _named(flat: Flat, values: Any, columns: Columns) -> str:
    return listed(columns.names[j] for j in flat.sources(values)) or "the parameters"


def _refusal(node: Node, source: str, cause: str) -> MomentError:
    symbol, advice = _ADVICE[node.name]
    return MomentError(
        f"g applies {symbol} bit by bit to whole numbers from {source}, {cause}. {advice}"
    )
