"""Functions that do what one of JAX's loops does, in a form that suits `flow`."""

from collections.abc import Callable, Sequence
from math import prod
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import jaxpr_as_fun

from jaxgmm.tracing import jaxprs

Function = Callable[..., Sequence[Array]]


def on_one_condition(eqn: Any) -> Function:
    """A `while` with a condition for each mapped row or tangent, as a loop on one condition."""
    go_on, body = (jaxpr_as_fun(eqn.params[name]) for name in ("cond_jaxpr", "body_jaxpr"))

    def loop(*values: Array) -> Sequence[Array]:
        of_condition, of_body, first = jaxprs.split_while(eqn, values)

        def take_round(state: Sequence[Array]) -> Sequence[Array]:
            (going,) = go_on(*of_condition, *state)
            return [where(going, *pair) for pair in zip(body(*of_body, *state), state, strict=True)]

        return lax.while_loop(lambda s: go_on(*of_condition, *s)[0].any(), take_round, list(first))

    return loop


def worth_cutting(eqn: Any) -> bool:
    """Whether a step of this `scan` computes more numbers than a lane copies to stop after it.

    A long series of cheap steps does not, and cut up, it would cost the square of its length.
    """

    def size(eqn: Any) -> int:
        return sum(prod(var.aval.shape) for var in eqn.outvars)

    def computes(eqn: Any) -> bool:
        in_place = eqn.primitive.name.startswith(("dynamic_update_slice", "scatter"))
        return not in_place and not any(jaxprs.inner_equations(eqn.params))

    step = filter(computes, jaxprs.inner_equations(eqn.params))
    return bool(eqn.params["length"] > 0 and size(eqn) <= sum(map(size, step)))


def scan_as_while(eqn: Any) -> Function:
    """A `scan` that holds other loops, as a `while` that can be cut."""
    length, reverse = eqn.params["length"], eqn.params["reverse"]

    def loop(*values: Array) -> Sequence[Array]:
        step, first = _step_of_scan(eqn, values)

        def take_round(state: Any) -> Any:
            count, carry, stacks = state
            place = length - 1 - count if reverse else count
            carry, rows = step(place, carry)
            filled = zip(stacks, rows, strict=True)
            return count + 1, carry, [lax.dynamic_update_index_in_dim(*p, place, 0) for p in filled]

        empty = [jnp.zeros(var.aval.shape, var.aval.dtype) for var in eqn.outvars[len(first) :]]
        _, carry, stacks = lax.while_loop(lambda s: s[0] < length, take_round, (0, first, empty))
        return [*carry, *stacks]

    return loop


def written_out(eqn: Any) -> Function:
    """A short `scan` as a function with no loop."""
    direction = -1 if eqn.params["reverse"] else 1

    def steps(*values: Array) -> Sequence[Array]:
        (step, carry), rows = _step_of_scan(eqn, values), []
        for place in range(eqn.params["length"])[::direction]:
            carry, row = step(place, carry)
            rows.append(row)
        return [*carry, *map(jnp.stack, zip(*rows[::direction], strict=True))]

    return steps


def where(condition: Array, if_true: Array, if_false: Array) -> Array:
    """`jnp.where` with a condition on the leading axes."""
    wide = lax.broadcast_in_dim(condition, if_false.shape, range(condition.ndim))
    return lax.select(wide, if_true, if_false)


def _step_of_scan(eqn: Any, values: Sequence[Array]) -> tuple[Any, list[Array]]:
    """`step(place, carry) -> carry, rows`, and the first carry."""
    constants, first, scanned = jaxprs.split_scan(eqn, values)

    def step(place: Any, carry: Sequence[Array]) -> tuple[list[Array], list[Array]]:
        rows = (lax.dynamic_index_in_dim(each, place, 0, False) for each in scanned)
        results = jaxpr_as_fun(eqn.params["jaxpr"])(*constants, *carry, *rows)
        return results[: len(first)], results[len(first) :]

    return step, list(first)
