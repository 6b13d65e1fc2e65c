"""Derivatives of maxima and minima that survive compilation.

JAX finds the entry that won by comparing each with the result. XLA may compute an entry once for
the result and again for the comparison, fusing a multiplication and an addition only once. Then no
entry equals the result, and the slope is 0/0 or zero. These rules never read the result.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxgmm.tracing import flags, jaxprs

_OVER_AXES = {"reduce_max": True, "reduce_min": False}
_OF_TWO = {"max": True, "min": False}


def applies(name: str, values: Sequence[Any]) -> bool:
    """Whether this operation, on values of these types, is one that `apply` replaces."""
    if name not in _OVER_AXES and name not in _OF_TWO:
        return False
    return all(
        jnp.result_type(value) == jnp.float64 and 0 not in np.shape(value) for value in values
    )


def apply(name: str, params: Mapping[str, Any], *values: Array) -> Array:
    if name in _OVER_AXES:
        return _over_axes(_OVER_AXES[name], tuple(params["axes"]), *values)
    return _of_two(_OF_TWO[name], *jnp.broadcast_arrays(*values))


def mended(eqn: Any) -> Any:
    """An equation, with one of these rules if it is a maximum or a minimum."""
    name = eqn.primitive.name
    if name not in _OVER_AXES and name not in _OF_TWO:
        return eqn
    if not applies(name, jaxprs.shapes_of(eqn)):
        return eqn
    return jaxprs.replaced(eqn, lambda *values: apply(name, eqn.params, *values))


class Steady:
    """A function of one array shaped `like` this, traced once, with these rules in it."""

    def __init__(self, function: Callable[[Array], Array], like: Array) -> None:
        closed = jax.make_jaxpr(function)(like)
        self.operations = jaxprs.operations(closed.jaxpr)
        self.largest_value = jaxprs.largest_value(jaxprs.equations(closed.jaxpr))
        # Under `vmap` a value may still be NumPy's, which JAX's own solvers cannot close over.
        constants = [c.copy() if isinstance(c, jax.core.Tracer) else c for c in closed.consts]
        closed = jaxprs.rewritten(ClosedJaxpr(closed.jaxpr, constants), mended)
        self._jaxpr, self.constants = closed.jaxpr, tuple(closed.consts)

    def __call__(self, x: Array) -> Array:
        return self.given(self.constants, x)

    def given(self, constants: Sequence[Any], x: Array) -> Array:
        """The function with these values for all that it closes over."""
        return jaxpr_as_fun(ClosedJaxpr(self._jaxpr, list(constants)))(x)[0]


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _over_axes(highest: bool, axes: tuple[int, ...], values: Array) -> Array:
    return values.max(axes) if highest else values.min(axes)


@_over_axes.defjvp
@flags.for_own_code()
def _slope_over_axes(
    highest: bool, axes: tuple[int, ...], primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    result = _over_axes(highest, axes, *primals)
    last = range(-len(axes), 0)
    values, slopes = (
        jnp.moveaxis(each, axes, last).reshape(*result.shape, -1) for each in (*primals, *tangents)
    )
    winner = (jnp.argmax if highest else jnp.argmin)(values, -1, keepdims=True)
    return result, jnp.where(jnp.arange(values.shape[-1]) == winner, slopes, 0.0).sum(-1)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _of_two(highest: bool, left: Array, right: Array) -> Array:
    return (lax.max if highest else lax.min)(left, right)


@_of_two.defjvp
@flags.for_own_code()
def _slope_of_two(
    highest: bool, primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    left, right = primals
    share = jnp.where(left == right, 0.5, 1.0 * (left > right if highest else left < right))
    return _of_two(highest, left, right), share * tangents[0] + (1 - share) * tangents[1]
