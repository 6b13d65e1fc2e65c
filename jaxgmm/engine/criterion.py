"""GMM criteria as least-squares problems, Q(b) = ½‖r(b)‖², and the test that one is solved."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxgmm.engine import linalg
from jaxgmm.engine.arrays import Array, xp
from jaxgmm.engine.covariance import omega
from jaxgmm.engine.covariance.omega import Covariance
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
        usable = self.feasible & xp.isfinite(cost + (self.jacobian**2).sum())
        return xp.where(usable, cost, xp.inf)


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
        by_size = 1 / linalg.nonzero(xp.abs(params))
        scale = by_size if scale is None else xp.where(scale > 0, scale, by_size)
        params, feasible = self.region.enter(params, scale)
        residual, jacobian, mean, mean_jacobian = self.linearize(params)
        directions = None
        if not self.region.free:
            directions = self.region.directions(params, jacobian, residual)
            jacobian = jacobian @ directions.projector
        return Point(params, residual, jacobian, directions, feasible, mean, mean_jacobian)

    def blank(self, params: Array) -> Point:
        """A point of infinite cost, to start a loop with and so compile `at` only inside it."""
        vector, matrix = xp.zeros(self.n_moments), xp.zeros((self.n_moments, len(params)))
        square = xp.zeros((len(params), len(params)))
        directions = None if self.region.free else Directions(square, square)
        return Point(params, vector, matrix, directions, xp.bool_(False), vector, matrix)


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

    def whitened(means: Array, covs: Array) -> tuple[Any, Any]:
        root, _ = linalg.inverse_root(covs[0] * used * used[:, None])
        # Where Ω loses rank the criterion would drop a moment and so look lower.
        residual = root @ means[0] * xp.where((linalg.kept(root) == used).all(), 1.0, xp.nan)
        halves = root @ covs[1:] @ root.T
        turns = linalg.lower_half(halves + halves.transpose(0, 2, 1))
        return (residual, means[0]), (means[1:] @ root.T - turns @ residual, means[1:])

    def linearize(params: Array) -> tuple[Array, Array, Array, Array]:
        (residual, mean), slopes = omega.with_slopes(covariance, sample, params, whitened)
        return residual, slopes[0].T, mean, slopes[1].T

    return Criterion(linearize, region, sample.n_moments)


def is_settled(point: Point, inverse: Array) -> Array:
    """The solvers' stopping rule: a Gauss-Newton step is negligible in every parameter.

    The step is set against what it would be if the residuals did not cancel, against the change
    that rounding the parameters makes, and against the parameter itself. None has units.
    """
    size = xp.abs(point.params)
    slack = 1e-8 * xp.abs(point.residual) + 1e-15 * dot(xp.abs(point.jacobian), size)
    step = xp.abs(dot(inverse, point.residual))
    return (step <= dot(xp.abs(inverse), slack) + 1e-12 * size).all()


def is_stationary(minimum: Minimum, std_errors: Array) -> Array:
    """The test of convergence, the same for every solver and free of units.

    A further Gauss-Newton step must move no parameter by more than 1e-4 of its standard error,
    or else by no more than rounding.
    """
    point = minimum.point
    step = xp.abs(dot(minimum.inverse, point.residual))
    negligible = (step <= 1e-4 * std_errors + 1e-12 * xp.abs(point.params)).all()
    return xp.isfinite(point.cost) & (negligible | is_settled(point, minimum.inverse))
