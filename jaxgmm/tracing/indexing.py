"""What a user's function looks up by position.

Where NumPy raises an IndexError, JAX takes the nearest entry and says nothing.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgmm.errors import MomentError
from jaxgmm.tracing import compilation, structure
from jaxgmm.tracing.graph import Graph, is_traced
from jaxgmm.tracing.padding import padded
from jaxgmm.tracing.plan import Plan


class _Lookup(NamedTuple):
    """One axis of an array that is read at a position which tracing could not check."""

    array: int  # as numbered in the graph
    position: int
    component: int | None  # of the index, if it holds one for each of several axes
    length: int


def check_function(
    graph: Graph, constants: Sequence[Any], what: str, of_params: bool = True
) -> None:
    """Refuse a fixed position outside its array. If `of_params`, those are the last input."""
    _check(graph, constants, {}, False, what, of_params)


def check_moments(plan: Plan, constants: Sequence[Any], columns: Sequence[Any]) -> None:
    """The same for g, whose positions may also come from `columns`, those that it reads."""
    known = dict(zip(plan.columns, columns, strict=True))
    _check(plan.source, constants, known, not plan.whole_sample, "g")


def reads_outside(plan: Plan, constants: Sequence[Any], columns: Sequence[Array]) -> Array | bool:
    """What `check_moments` refuses, as a value for compiled code."""
    lookups = _lookups(plan.source, plan.columns)
    from_data = plan.source.dependents(plan.columns)
    if not (lookups := tuple(lookup for lookup in lookups if lookup.position in from_data)):
        return False
    known = dict(zip(plan.columns, columns, strict=True))
    low, high = _extremes(plan.source, lookups, not plan.whole_sample, constants, known).T
    outside: Array = (low < 0) | (high >= np.array([lookup.length for lookup in lookups]))
    return outside.any()


def entries_read(plan: Plan, constants: Sequence[Any], column: int) -> np.ndarray:
    """Which entries of an input g reads, counting those that it picks by a list of positions."""
    graph = plan.source
    varying = graph.dependents(graph.inputs)
    picks = [
        node
        for node in graph.needed(graph.outputs)
        if node.name == "gather" and node.inputs[0] == column and node.inputs[1] not in varying
    ]
    read = structure.entries_read(graph, column, but=picks)
    if picks:
        known: dict[int, Any] = dict(zip(graph.constants, constants, strict=True))
        known[column] = np.arange(read.size, dtype=graph.types[column].dtype).reshape(read.shape)
        for picked in graph.evaluate([node.outputs[0] for node in picks], known):
            read |= np.isin(known[column], picked)
    return read


def _check(
    graph: Graph,
    constants: Sequence[Any],
    columns: Mapping[int, Any],
    by_row: bool,
    what: str,
    of_params: bool = True,
) -> None:
    lookups = _lookups(graph, tuple(columns))
    if not lookups or any(is_traced(value) for value in constants):
        return
    # Only the columns that a position depends on are passed, and padded, so that few n compile.
    positions = [lookup.position for lookup in lookups]
    used = {i for node in graph.needed(positions) for i in node.inputs}.union(positions)
    columns = {i: column for i, column in columns.items() if i in used}
    if by_row := by_row and bool(columns):
        columns = {i: padded(c, 1 << (len(c) - 1).bit_length()) for i, c in columns.items()}
    with jax.ensure_compile_time_eval():
        extremes = np.asarray(_compiled_extremes(graph, lookups, by_row, constants, columns))
    for lookup, (low, high) in zip(lookups, extremes, strict=True):
        if low < 0 or high >= lookup.length:
            array = "an array"
            if of_params and lookup.array in graph.inputs:
                array = "the parameters" if lookup.array == graph.inputs[-1] else "the data"
            raise MomentError(
                f"{what} reads position {low - lookup.length if low < 0 else high} of {array}, "
                f"where there are only {lookup.length}, so the index is out of bounds. Positions "
                "count from 0. Check the index and the length of start, or clip the index with "
                "jnp.clip if the nearest entry is meant."
            )


@lru_cache(maxsize=256)
def _lookups(graph: Graph, columns: tuple[int, ...]) -> tuple[_Lookup, ...]:
    """The lookups whose positions depend on no input but `columns`."""
    unknown = graph.dependents(set(graph.inputs) - set(columns))
    found = []
    for node in graph.needed(graph.outputs):
        indices: list[tuple[int, int, int | None]] = []
        if node.name == "dynamic_slice":
            indices = [(axis, index, None) for axis, index in enumerate(node.inputs[1:])]
        elif node.name == "gather":
            if node.params["mode"] != lax.GatherScatterMode.PROMISE_IN_BOUNDS:
                continue  # the user has said what to do past the end
            axes = node.params["dimension_numbers"].start_index_map
            indices = [(axis, node.inputs[1], j) for j, axis in enumerate(axes)]
        for axis, index, component in indices:
            single = node.params["slice_sizes"][axis] == 1
            if single and index not in unknown and graph.types[index].size:
                length = graph.types[node.inputs[0]].shape[axis]
                found.append(_Lookup(node.inputs[0], index, component, length))
    return tuple(found)


def _extremes(
    graph: Graph,
    lookups: tuple[_Lookup, ...],
    by_row: bool,
    constants: Sequence[Array],
    columns: Mapping[int, Array],
) -> Array:
    """The lowest and the highest position of each lookup, shape (lookups, 2)."""

    def positions(columns: Mapping[int, Array]) -> list[Array]:
        known = {**dict(zip(graph.constants, constants, strict=True)), **columns}
        indices = graph.evaluate([lookup.position for lookup in lookups], known)
        return [
            index if lookup.component is None else index[..., lookup.component]
            for lookup, index in zip(lookups, indices, strict=True)
        ]

    found = (jax.vmap(positions) if by_row else positions)(columns)
    return jnp.array([[index.min(), index.max()] for index in found], int)


_compiled_extremes = compilation.jit(_extremes, quick=True, static_argnums=(0, 1, 2))
