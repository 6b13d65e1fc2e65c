"""The feasible set: the parameters that bounds and restrictions h(b) = 0 allow."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from math import inf
from typing import NamedTuple

import jax
import numpy as np

from jaxgmm.engine import linalg
from jaxgmm.engine.backend import Array, kernel, xp
from jaxgmm.engine.derivatives import value_and_jacobian
from jaxgmm.tracing import fixed_parameters, indexing
from jaxgmm.tracing.graph import Graph, Traced, static


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FixedValues:
    """b[positions] = values, which needs no tracing and no compiler."""

    values: Array  # (q,)
    positions: tuple[int, ...] = static()


def _differentiate(function: Traced, params: Array) -> tuple[Array, Array]:
    """h(b) and its Jacobian, or NaN where h looks up a position out of range."""
    value, jacobian = value_and_jacobian(function, params, reverse=function.reverse_only)
    if not function.graph.unproven:
        return value, jacobian
    _, fault = indexing.call(*jax.lax.stop_gradient((function, params)))
    keep = jax.numpy.where(fault > 0, np.nan, 1.0)
    return value * keep, jacobian * keep


_linearize_traced = kernel(_differentiate, quick=True, one_core=True)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Restriction:
    """A function (k,) -> (q,) of the parameters, whose rows are those of its parts in order."""

    parts: tuple[FixedValues | Traced, ...]

    @property
    def size(self) -> int:
        return sum(
            len(part.positions) if isinstance(part, FixedValues) else int(part.output.size)
            for part in self.parts
        )

    @property
    def graphs(self) -> list[Graph]:
        """The graphs of the parts that are a user's functions."""
        return [part.graph for part in self.parts if isinstance(part, Traced)]

    @property
    def as_values(self) -> FixedValues | None:
        """The same restriction, if it only gives values to some parameters, one to each."""
        parts = [part for part in self.parts if isinstance(part, FixedValues)]
        positions = tuple(j for part in parts for j in part.positions)
        if len(parts) < len(self.parts) or len(set(positions)) < len(positions):
            return None
        return FixedValues(xp.concatenate([part.values for part in parts]), positions)

    def fixing(self, positions: Iterable[int]) -> "Restriction":
        """The same restriction, with derivatives of zero in the parameters at `positions`."""
        fixed = tuple(map(int, positions))

        def cut(part: Traced) -> Traced:
            graph = fixed_parameters.stop_derivatives(part.graph, part.graph.inputs[-1], fixed)
            return replace(part, graph=graph)

        return Restriction(tuple(cut(p) if isinstance(p, Traced) else p for p in self.parts))

    def __add__(self, other: "Restriction") -> "Restriction":
        return Restriction(self.parts + other.parts)

    def __call__(self, params: Array) -> Array:
        """h(b). A compiled program drops the Jacobian, and in eager mode one kernel serves both."""
        return self.linearize(params)[0]

    def linearize(self, params: Array) -> tuple[Array, Array]:
        """h(b) and its Jacobian (q, k)."""
        values, derivatives = zip(*(_linearize(part, params) for part in self.parts), strict=True)
        return xp.concatenate(values), xp.concatenate(derivatives)


def _linearize(part: FixedValues | Traced, params: Array) -> tuple[Array, Array]:
    if isinstance(part, Traced):
        return _linearize_traced(part, params)
    positions = np.array(part.positions)
    return params[positions] - part.values, np.eye(len(params))[positions]


_NEWTON_STEPS = 100


class Directions(NamedTuple):
    """The steps that are allowed from one point."""

    projector: Array  # (k, k): takes any step to an allowed one
    blocking: Array  # (k, k): extra Jacobian rows that pin the other steps at zero


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Constraints:
    """The set where lower ≤ b ≤ upper and restriction(b) = 0."""

    bounds: tuple[Array, Array] | None = None  # (k,) each, infinite on an open side
    restriction: Restriction | None = None
    # The parameters that the model's constraint fixes: they are never moved or differentiated.
    fixed: FixedValues | None = None

    @property
    def free(self) -> bool:
        return self.bounds is None and self.restriction is None

    @property
    def n_restrictions(self) -> int:
        return 0 if self.restriction is None else self.restriction.size

    @property
    def fixed_positions(self) -> tuple[int, ...]:
        return () if self.fixed is None else self.fixed.positions

    def linearize(self, params: Array) -> tuple[Array, Array]:
        """h(b) and its Jacobian (q, k)."""
        assert self.restriction is not None
        return self.restriction.linearize(params)

    def limits(self, k: int) -> tuple[Array, Array]:
        """The lower and the upper bounds (k,), even if there are none."""
        return self.bounds or (np.full(k, -inf), np.full(k, inf))

    def reach(self, k: int) -> tuple[Array, Array]:
        """The limits (k,) of where g may be run, which meet at a fixed parameter's value."""
        lower, upper = self.limits(k)
        if self.fixed is None:
            return lower, upper
        picks = np.eye(k)[list(self.fixed.positions)]
        values = self.fixed.values @ picks
        arrays = np if isinstance(values, np.ndarray) and isinstance(lower, np.ndarray) else xp
        values = arrays.clip(values, lower, upper)  # and if that moves one, `enter` fails
        return arrays.where(picks.any(0), values, lower), arrays.where(picks.any(0), values, upper)

    def clip(self, params: Array) -> Array:
        """The nearest point at which g may be run."""
        if self.bounds is None and self.fixed is None:
            return params
        return xp.clip(params, *self.reach(len(params)))

    def on_bounds(self, params: Array) -> Array:
        """Which parameters stand on a bound, shape (k,)."""
        lower, upper = self.bounds or (-inf, inf)
        return (params <= lower) | (params >= upper)

    def enter(self, params: Array, scale: Array = None) -> tuple[Array, Array]:
        """A feasible point near `params`, and whether one was found.

        Distance is in units of 1/scale, or by default of each parameter's own size.
        """
        if (restriction := self.restriction) is None:
            return self.clip(params), xp.bool_(True)
        if (given := restriction.as_values) is not None:
            picks = np.eye(len(params))[list(given.positions)]
            wanted = xp.where(picks.any(0), given.values @ picks, self.clip(params))
            inside = self.clip(wanted)
            return inside, (xp.abs(inside - wanted) <= 1e-11 * xp.abs(inside)).all()
        scale = 1 / linalg.nonzero(xp.abs(params)) if scale is None else scale
        params = self.clip(params)
        floor = 1e-14 * xp.abs(restriction(params))

        def newton(state: tuple[Array, ...]) -> tuple[Array, ...]:
            count, at, fraction, _ = state
            value, jacobian = self.linearize(at)
            # The last step, taken after this holds, leaves only rounding.
            near = (xp.abs(value) <= 1e-11 * xp.abs(jacobian) @ xp.abs(at) + floor).all()
            inverse, independent = linalg.pseudo_inverse((jacobian / scale).T)
            if self.bounds is not None:
                blocked = self._pushed_out(at, -value @ inverse)
                inverse, _ = linalg.pseudo_inverse((jacobian / scale * ~blocked).T)
            trial = at - fraction * (value @ inverse) / scale
            # A parameter that is restricted to zero must not be left with the rounding of its step.
            trial = self.clip(xp.where(xp.abs(trial) <= 1e-15 * xp.abs(at), 0.0, trial))
            better = linalg.length(restriction(trial) @ inverse) <= linalg.length(value @ inverse)
            at = xp.where(better, trial, at)
            return count + 1, at, xp.where(better, 1.0, fraction / 4), near & independent

        first: tuple[Array, ...] = (xp.int32(0), params, xp.float64(1), xp.bool_(False))
        _, params, _, near = xp.while_loop(lambda s: ~s[3] & (s[0] < _NEWTON_STEPS), newton, first)
        return params if self.bounds is None else self._onto_bounds(params, scale), near

    def _onto_bounds(self, params: Array, scale: Array) -> Array:
        """Put on its bound a parameter that Newton's steps left inside it by rounding alone.

        It would count as free, and stall the solver. Neither Q nor h may notice the move.
        """
        effects = xp.abs(xp.concatenate([scale[None], self.linearize(params)[1]]))
        rounding = 1e-13 * effects @ xp.abs(params)
        for bound in self.limits(len(params)):
            unnoticed = (effects * xp.abs(params - bound) < rounding[:, None] + 1e-300).all(0)
            params = xp.where(unnoticed, bound, params)
        return params

    def directions(self, params: Array, jacobian: Array, residual: Array | None) -> Directions:
        """The steps that keep the restrictions, and the bounds that `residual` presses against."""
        scale = linalg.nonzero(linalg.column_norms(xp.stop_gradient(jacobian)))
        movable = np.ones(len(params), bool)
        given = None if self.restriction is None else self.restriction.as_values
        if given is not None:
            movable[list(given.positions)] = False
        general = self.restriction is not None and given is None
        if self.bounds is not None and residual is not None:
            inside = (self.bounds[0] < params) & (params < self.bounds[1])
            descent = -residual @ jacobian / scale
            if general:
                # The multipliers come from the parameters that no bound holds.
                derivative = self.linearize(params)[1] / scale
                multipliers = linalg.pseudo_inverse((derivative * inside).T)[0] @ descent
                descent -= multipliers @ derivative
            movable = movable & ~self._pushed_out(params, descent)
        identity = np.eye(len(params))
        projector = identity * movable
        if not general:
            return Directions(xp.asarray(projector), (identity - projector) * scale)
        normals = (self.linearize(params)[1] / scale * movable).T
        lengths = linalg.column_norms(xp.stop_gradient(normals))
        basis = linalg.factor(normals / linalg.nonzero(lengths)).basis
        projector = projector - basis.T @ basis
        # A parameter that the restrictions fix gets a standard error of exactly zero.
        loose = linalg.column_norms(xp.stop_gradient(projector)) > 1e-14
        projector = projector * loose * loose[:, None]
        return Directions(projector * scale / scale[:, None], (identity - projector) * scale)

    def solve(self, params: Array, jacobian: Array) -> tuple[Array, Array]:
        """`solve_within` the restrictions alone: asymptotically, bounds restrict nothing."""
        directions = None if self.restriction is None else self.directions(params, jacobian, None)
        return solve_within(jacobian, directions)

    def _pushed_out(self, params: Array, step: Array) -> Array:
        assert self.bounds is not None
        lower, upper = self.bounds
        return ((params <= lower) & (step < 0)) | ((params >= upper) & (step > 0))


def solve_within(jacobian: Array, directions: Directions | None) -> tuple[Array, Array]:
    """The pseudo-inverse (k, l) of a Jacobian over the allowed steps, and if it has full rank."""
    if directions is None:
        return linalg.pseudo_inverse(jacobian)
    stacked = xp.concatenate([jacobian @ directions.projector, directions.blocking])
    inverse, full_rank = linalg.pseudo_inverse(stacked)
    return directions.projector @ inverse[:, : len(jacobian)], full_rank
