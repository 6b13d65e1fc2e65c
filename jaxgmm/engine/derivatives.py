"""Derivatives by JAX, in whichever mode a function allows. They run only in compiled code.

Forward mode passes through a `while_loop`, and reverse mode through a `custom_vjp`.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgmm.errors import GMMError, MomentError

# How many entries of a result reverse mode pulls back side by side.
_COTANGENTS = 32


@contextmanager
def or_explained() -> Iterator[None]:
    """Turn JAX's error for a missing derivative rule into one that tells the user what to do."""
    try:
        yield
    except (NotImplementedError, TypeError, ValueError) as error:
        cause = str(error).strip().partition("\n")[0].rstrip(".")
        if isinstance(error, GMMError) or not re.search("(?i)differenti|deriv|gradient|jvp", cause):
            raise
        raise MomentError(
            f'JAX lacks a derivative that is needed. It says: "{cause}". Give that step a '
            "jax.custom_jvp, or pass black_box=True to GMM, minimum_distance or match_moments, "
            "which then take finite differences. A likelihood needs second derivatives too: "
            "without them, give GMM its score as the moments."
        ) from error


@or_explained()
def value_and_jacobian(
    function: Callable[[Array], Any], at: Array, *, reverse: bool = False, serial: bool = False
) -> tuple[Any, Any]:
    """Evaluate a function of a vector (k,) and its Jacobian, whose last axis has length k.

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
    values, derivatives = lax.map(along, directions)
    jacobian = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), derivatives)
    return jax.tree.map(lambda x: x[0], values), jacobian


@or_explained()
def value_and_tangents(
    function: Callable[[Array], Array],
    at: Array,
    directions: Array,
    *,
    reverse: bool,
    serial: bool = False,
) -> Array:
    """A function's value, and then its derivative along each of `directions` (d, k), stacked.

    `serial` takes one direction at a time. An inner solver then stays in cache, and stops at once
    for a parameter that it does not read.
    """
    if reverse:
        value, derivatives = _tangents_in_reverse(function, at, directions)
    elif serial:
        value, push_forward = jax.linearize(function, at)
        derivatives = lax.map(push_forward, directions)
    else:
        along = jax.vmap(lambda d: jax.jvp(function, (at,), (d,)), out_axes=(None, 0))
        value, derivatives = along(directions)
    return jnp.concatenate([value[None], derivatives])


def _tangents_in_reverse(
    function: Callable[[Array], Array], at: Array, directions: Array
) -> tuple[Array, Array]:
    value, pull_back = jax.vjp(function, at)
    try:
        # Pulling back is linear, so reverse mode applied to it in turn pushes forward.
        _, push_forward = jax.vjp(lambda u: pull_back(u)[0], jnp.zeros_like(value))
        return value, jax.vmap(push_forward)(directions)[0]
    except (NotImplementedError, TypeError, ValueError):
        pass  # the rule holds a loop or a callback, so each entry of the value takes a pass

    def gradient(entry: Array) -> Array:
        unit = (jnp.arange(value.size) == entry).astype(float).reshape(value.shape)
        return directions @ pull_back(unit)[0]

    derivatives = lax.map(gradient, jnp.arange(value.size), batch_size=_COTANGENTS)
    return value, derivatives.T.reshape(len(directions), *value.shape)
