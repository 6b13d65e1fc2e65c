"""A user's function of the parameters, or a hypothesis, as a function of one flat vector."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm.errors import OptionError
from jaxgmm.problem.layout import Layout
from jaxgmm.tracing import indexing
from jaxgmm.tracing.graph import Traced, trace
from jaxgmm.tracing.user_functions import trace_user


def flat_shape(layout: Layout) -> jax.ShapeDtypeStruct:
    """The flat parameters as an argument to trace on."""
    return jax.ShapeDtypeStruct((layout.size,), np.float64)


def parameter_keys(layout: Layout) -> list[Any]:
    """The keys that a function may look up in the parameters."""
    return [key for path, _ in layout.parts for key in path]


def function_of_params(
    function: Callable[[Any], Any], layout: Layout, what: str, stem: str = "f"
) -> tuple[Traced, Layout]:
    """Trace a function of the parameters as one of flat vectors. Also returns its own layout."""
    if not callable(function):
        raise OptionError(f"{what} must be a function of the parameters, not {function!r}.")
    found: list[Layout] = []

    def flat(params: jax.Array) -> jax.Array:
        values = function(layout.unflatten(params))
        found.append(Layout.of(values, stem))
        return jnp.asarray(found[0].flatten(values))

    traced = trace_user(flat, flat_shape(layout), what=what, names=parameter_keys(layout))
    indexing.check_function(traced.graph, traced.constants, what)
    return traced, found[0]


def restriction(hypothesis: Any, layout: Layout) -> tuple[Traced, tuple[str, ...]]:
    """A hypothesis as h(flat parameters) = 0, and a name for each of its rows."""
    if callable(hypothesis):
        traced, rows = function_of_params(hypothesis, layout, "The hypothesis", "h")
        if any(
            node.name in ("eq", "ne") and node.outputs[0] in _sources(traced)
            for node in traced.graph.nodes
        ):
            raise OptionError("A hypothesis is zero under the null: write b[0] - 1, not b[0] == 1.")
        if rows.size == 0:
            raise OptionError("The hypothesis returns no restrictions.")
        return traced, rows.names
    positions, values = fixed_values(hypothesis, layout)
    traced = trace(lambda params: params[np.array(positions)] - values, flat_shape(layout))
    return traced, tuple(layout.names[i] for i in positions)


def _sources(traced: Traced) -> set[int]:
    """The outputs, and the values that only a change of shape or type separates from them."""
    plain = {"convert_element_type", "reshape", "broadcast_in_dim", "concatenate", "stack"}
    found = set(traced.graph.outputs)
    for node in reversed(traced.graph.nodes):
        if node.name in plain and node.outputs[0] in found:
            found.update(node.inputs)
    return found


def fixed_values(hypothesis: Any, layout: Layout) -> tuple[list[int], Any]:
    """The positions and values of a hypothesis written as `{"name": value}`."""
    if not isinstance(hypothesis, Mapping) or not hypothesis:
        raise OptionError(
            'A hypothesis is {"name": value}, or a function of the parameters that is zero under '
            f"the null, not {hypothesis!r}."
        )
    positions, values = [], []
    for name, value in hypothesis.items():
        entries = layout.positions(name)
        try:
            flat = Layout.of(value).flatten(value)
            values.append(flat + np.zeros(len(entries)))
        except (TypeError, ValueError) as error:
            raise OptionError(f'"{name}" needs {len(entries)} number(s), not {value!r}.') from error
        if len(values[-1]) != len(entries) or (
            isinstance(flat, np.ndarray) and not np.isfinite(flat).all()
        ):
            raise OptionError(f'"{name}" needs {len(entries)} finite number(s), not {value!r}.')
        positions += entries
    concrete = all(isinstance(value, np.ndarray) for value in values)
    return positions, (np if concrete else jnp).concatenate(values)
