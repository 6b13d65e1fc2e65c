"""The parameters that bounds and restrictions allow, and the directions that stay among them."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgmm.engine import linalg
from jaxgmm.engine.derivatives import value_and_jacobian
from jaxgmm.tracing.graph import Traced

_NEWTON_STEPS = 100


class Directions(NamedTuple):
    """The steps that are allowed from one point."""

    projector: Array  # (k, k): takes any step to an allowed one
    blocking: Array  # (k, k): extra Jacobian rows that pin the other steps at zero


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Region:
    """The set where lower ≤ b ≤ upper and restriction(b) = 0."""

    bounds: tuple[Array, Array] | None = None  # (k,) each, infinite on an open side
    restriction: Traced | None = None  # (k,) -> (q,)

    @property
    def free(self) -> bool:
        return self.bounds is None and self.restriction is None

    @property
    def n_restrictions(self) -> int:
        return 0 if self.restriction is None else int(self.restriction.output.size)

    def linearize(self, params: Array) -> tuple[Array, Array]:
        """h(b) and its Jacobian (q, k)."""
        assert self.restriction is not None
        return value_and_jacobian(self.restriction, params, reverse=self.restriction.reverse_only)

    def clip(self, params: Array) -> Array:
        return params if self.bounds is None else jnp.clip(params, *self.bounds)

    def enter(self, params: Array, scale: Array) -> tuple[Array, Array]:
        """Move to a point of the region that is near in units of 1/scale; say if one was found."""
        params = self.clip(params)
        if self.restriction is None:
            return params, jnp.bool_(True)
        restriction = self.restriction
        floor = 1e-14 * jnp.abs(restriction(params))

        def newton(state: tuple[Array, ...]) -> tuple[Array, ...]:
            count, at, fraction, _ = state
            value, slope = self.linearize(at)
            # The last step, taken after this holds, leaves only rounding.
            near = (jnp.abs(value) <= 1e-11 * jnp.abs(slope) @ jnp.abs(at) + floor).all()
            inverse, independent = linalg.pseudo_inverse((slope / scale).T)
            if self.bounds is not None:
                held = self._pushed_out(at, -value @ inverse)
                inverse, _ = linalg.pseudo_inverse((slope / scale * ~held).T)
            trial = at - fraction * (value @ inverse) / scale
            # A parameter that is restricted to zero must not be left with the rounding of its step.
            trial = self.clip(jnp.where(jnp.abs(trial) <= 1e-15 * jnp.abs(at), 0.0, trial))
            better = _length(restriction(trial) @ inverse) <= _length(value @ inverse)
            at = jnp.where(better, trial, at)
            return count + 1, at, jnp.where(better, 1.0, fraction / 4), near & independent

        first: tuple[Array, ...] = (jnp.int32(0), params, jnp.float64(1), jnp.bool_(False))
        _, params, _, found = lax.while_loop(
            lambda s: ~s[3] & (s[0] < _NEWTON_STEPS), newton, first
        )
        return params, found

    def directions(self, params: Array, jacobian: Array, residual: Array | None) -> Directions:
        """The steps that keep the restrictions, and the bounds that `residual` presses against."""
        scale = linalg.nonzero(linalg.column_norms(lax.stop_gradient(jacobian)))
        movable = jnp.ones(len(params), bool)
        if self.bounds is not None and residual is not None:
            inside = (self.bounds[0] < params) & (params < self.bounds[1])
            descent = -residual @ jacobian / scale
            if self.restriction is not None:
                # The multipliers come from the parameters that no bound holds.
                slope = self.linearize(params)[1] / scale
                descent -= (linalg.pseudo_inverse((slope * inside).T)[0] @ descent) @ slope
            movable = ~self._pushed_out(params, descent)
        projector = jnp.diag(movable.astype(float))
        if self.restriction is not None:
            normals = (self.linearize(params)[1] / scale * movable).T
            lengths = linalg.column_norms(lax.stop_gradient(normals))
            basis = linalg.factor(normals / linalg.nonzero(lengths)).basis
            projector = projector - basis.T @ basis
            # A parameter that the restrictions fix gets a standard error of exactly zero.
            loose = linalg.column_norms(lax.stop_gradient(projector)) > 1e-14
            projector = projector * loose * loose[:, None]
        blocking = (jnp.eye(len(params)) - projector) * scale
        return Directions(projector * scale / scale[:, None], blocking)

    def _pushed_out(self, params: Array, step: Array) -> Array:
        assert self.bounds is not None
        lower, upper = self.bounds
        return ((params <= lower) & (step < 0)) | ((params >= upper) & (step > 0))


def solve_within(jacobian: Array, directions: Directions | None) -> tuple[Array, Array]:
    """The pseudo-inverse (k, l) of a Jacobian over the allowed steps, and if it has full rank."""
    if directions is None:
        return linalg.pseudo_inverse(jacobian)
    stacked = jnp.concatenate([jacobian @ directions.projector, directions.blocking])
    inverse, full_rank = linalg.pseudo_inverse(stacked)
    return directions.projector @ inverse[:, : len(jacobian)], full_rank


def _length(vector: Array) -> Array:
    return jnp.sqrt(vector @ vector)
