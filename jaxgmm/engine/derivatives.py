"""Jacobians in whichever mode a function allows, within a memory budget."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def value_and_jacobian(
    function: Callable[[Array], Any], at: Array, *, reverse: bool = False, serial: bool = False
) -> tuple[Any, Any]:
    """Evaluate a function of a vector (k,) and its Jacobian, whose last axis has length k.

    Forward mode passes through a `while_loop`, and reverse mode through a `custom_vjp`.
    `serial` takes one direction at a time, which divides the memory by k.
    """
    if reverse:
        jacobian, value = jax.jacrev(lambda x: (function(x),) * 2, has_aux=True)(at)
        return value, jacobian

    def along(direction: Array) -> tuple[Any, Any]:
        return jax.jvp(function, (at,), (direction,))

    directions = jnp.eye(len(at))
    if not serial:
        return jax.vmap(along, out_axes=(None, -1))(directions)
    values, slopes = lax.map(along, directions)
    return jax.tree.map(lambda x: x[0], values), jax.tree.map(
        lambda x: jnp.moveaxis(x, 0, -1), slopes
    )
