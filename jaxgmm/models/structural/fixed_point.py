"""The fixed point of a contraction, differentiated implicitly."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxgmm import checks
from jaxgmm.errors import MomentError
from jaxgmm.models.arguments import needs_function

Map = Callable[[Array], Array]


@checks.known_options
def fixed_point(
    update: Map, start: Any, *, tolerance: float = 1e-13, max_iterations: int = 10_000
) -> Array:
    """The array x with x = update(x), found by iterating from `start`. For use inside g.

    `update` may close over the parameters and the row. Derivatives solve dx = U dx + ∂update, with
    U = ∂update/∂x, by the same iteration, so nothing is differentiated through the loop.

    Iteration stops when no entry moves by more than `tolerance` times the largest entry. If that
    takes more than `max_iterations` the result is NaN, which the solver steps back from.

    Example:
        >>> import jax
        >>> from jaxgmm import models
        >>> def value(beta):
        ...     return models.fixed_point(lambda v: 1 + beta * v, 0.0)
        >>> print(round(float(value(0.9)), 6), round(float(jax.grad(value)(0.9)), 6))
        10.0 100.0
    """
    needs_function("update", update, "update(x) that returns the next x")
    tolerance = checks.probability("tolerance", tolerance)
    max_iterations = checks.whole_number("max_iterations", max_iterations)

    def checked(x: Array) -> Array:
        new = jnp.asarray(update(x), float)
        if new.shape != x.shape:
            raise MomentError(
                f"update turns shape {x.shape} into {new.shape}. Give a start of the shape that "
                "it returns."
            )
        return new

    def iterate(gap: Map, first: Array) -> Array:
        return _iterate(gap, first, tolerance, max_iterations)

    def linear_solve(matvec: Map, right: Array) -> Array:
        return iterate(lambda x: matvec(x) - right, right)

    def tangent_solve(matvec: Map, right: Array) -> Array:
        return lax.custom_linear_solve(matvec, right, linear_solve, linear_solve)

    return lax.custom_root(
        lambda x: x - checked(x), jnp.asarray(start, float), iterate, tangent_solve
    )


def _iterate(gap: Map, first: Array, tolerance: float, max_iterations: int) -> Array:
    """Repeat x ← x - gap(x) until the gap closes. NaN if it does not."""

    def unfinished(carry: tuple[Array, Array, Array, Array]) -> Array:
        x, _, count, settled = carry
        return ~settled & (count < max_iterations) & jnp.isfinite(x).all()

    def step(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        x, largest, count, _ = carry
        change = gap(x)
        x = x - change
        size = jnp.abs(x).max()
        # A fixed point at zero has no size of its own, so the path to it lends one.
        scale = jnp.maximum(size, 1e-12 * largest)
        settled = (jnp.abs(change) <= tolerance * scale).all() & jnp.isfinite(size)
        return x, jnp.maximum(largest, size), count + 1, settled

    carry = (first, jnp.abs(first).max(), jnp.int32(0), jnp.bool_(False))
    x, _, _, settled = lax.while_loop(unfinished, step, carry)
    return jnp.where(settled, x, jnp.nan)
