"""GMM criteria as least-squares problems, Q(b) = ½‖r(b)‖², and the test that one is solved."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgmm.engine import linalg
from jaxgmm.engine.covariance.omega import Covariance, holds_all_rows, moment_cov
from jaxgmm.engine.derivatives import value_and_jacobian
from jaxgmm.engine.linalg import dot
from jaxgmm.engine.region import Directions, Region
from jaxgmm.engine.sample import Sample


class Point(NamedTuple):
    """A criterion at one value of the parameters."""

    params: Array  # (k,)
    residual: Array  # (l,): root ḡ, where root' root = W
    jacobian: Array  # (l, k): of the residual, along the allowed directions
    directions: Directions | None
    feasible: Array
    mean: Array  # (l,): ḡ
    mean_jacobian: Array  # (l, k): G

    @property
    def cost(self) -> Array:
        """Q, or infinity where the point is of no use to a solver."""
        cost = self.residual @ self.residual / 2
        usable = self.feasible & jnp.isfinite(cost + (self.jacobian**2).sum())
        return jnp.where(usable, cost, jnp.inf)


class Minimum(NamedTuple):
    """Where a solver stopped. Whether that is a minimum is for `is_stationary` to say."""

    point: Point
    inverse: Array  # (k, l): the pseudo-inverse of the point's Jacobian
    iterations: Array
    exhausted: Array  # the solver ran out of iterations


@dataclass(frozen=True)
class Criterion:
    """A least-squares problem over a region."""

    linearize: Callable[[Array], tuple[Array, Array, Array, Array]]  # r, its Jacobian, ḡ, G
    region: Region
    n_moments: int
    affine: bool = False

    def at(self, params: Array, scale: Array | None = None) -> Point:
        """Evaluate at the nearest point of the region, in units of 1/scale where that is known."""
        by_size = 1 / linalg.nonzero(jnp.abs(params))
        scale = by_size if scale is None else jnp.where(scale > 0, scale, by_size)
        params, feasible = self.region.enter(params, scale)
        residual, jacobian, mean, mean_jacobian = self.linearize(params)
        directions = None
        if not self.region.free:
            directions = self.region.directions(params, jacobian, residual)
            jacobian = jacobian @ directions.projector
        return Point(params, residual, jacobian, directions, feasible, mean, mean_jacobian)

    def blank(self, params: Array) -> Point:
        """A point of infinite cost, to start a loop with and so compile `at` only inside it."""
        vector, matrix = jnp.zeros(self.n_moments), jnp.zeros((self.n_moments, len(params)))
        square = jnp.zeros((len(params), len(params)))
        directions = None if self.region.free else Directions(square, square)
        return Point(params, vector, matrix, directions, jnp.bool_(False), vector, matrix)


def weighted(sample: Sample, root: Array, region: Region, slope: Array | None = None) -> Criterion:
    """½ ḡ'Wḡ for the fixed weight W = root' root. `slope` is G, if the moments are affine."""

    def linearize(params: Array) -> tuple[Array, Array, Array, Array]:
        mean, jacobian = sample.linearize(params) if slope is None else (sample.mean(params), slope)
        return dot(root, mean), root @ jacobian, mean, jacobian

    return Criterion(linearize, region, sample.n_moments, affine=slope is not None)


def continuously_updated(
    sample: Sample, covariance: Covariance, region: Region, used: Array
) -> Criterion:
    """½ ḡ'Ω(b)⁻¹ḡ over the moments marked in `used` (l,)."""

    def whitened(params: Array) -> tuple[Array, Array]:
        root, _ = linalg.inverse_root(moment_cov(covariance, sample, params) * used * used[:, None])
        mean = sample.mean(params)
        # Where Ω loses rank the criterion would drop a moment and so look lower.
        return root @ mean * jnp.where((linalg.kept(root) == used).all(), 1.0, jnp.nan), mean

    def linearize(params: Array) -> tuple[Array, Array, Array, Array]:
        (residual, mean), (jacobian, mean_jacobian) = value_and_jacobian(
            whitened,
            params,
            reverse=sample.moments.reverse_only,
            serial=sample.large and holds_all_rows(covariance, sample),
        )
        return residual, jacobian, mean, mean_jacobian

    return Criterion(linearize, region, sample.n_moments)


def is_settled(point: Point, inverse: Array) -> Array:
    """The solvers' stopping rule: a Gauss-Newton step is negligible in every parameter.

    The step is set against what it would be if the residuals did not cancel, against the change
    that rounding the parameters makes, and against the parameter itself. None has units.
    """
    size = jnp.abs(point.params)
    slack = 1e-8 * jnp.abs(point.residual) + 1e-15 * dot(jnp.abs(point.jacobian), size)
    step = jnp.abs(dot(inverse, point.residual))
    return (step <= dot(jnp.abs(inverse), slack) + 1e-12 * size).all()


def is_stationary(minimum: Minimum, std_errors: Array) -> Array:
    """The test of convergence, the same for every solver and free of units.

    A further Gauss-Newton step must move no parameter by more than 1e-4 of its standard error,
    or else by no more than rounding.
    """
    point = minimum.point
    step = jnp.abs(dot(minimum.inverse, point.residual))
    negligible = (step <= 1e-4 * std_errors + 1e-12 * jnp.abs(point.params)).all()
    return jnp.isfinite(point.cost) & (negligible | is_settled(point, minimum.inverse))
