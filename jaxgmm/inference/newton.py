"""One Gauss-Newton step from a consistent start (Newey and McFadden, 1994)."""

from dataclasses import replace

from jaxgmm.engine import linalg, singular, steps, variance
from jaxgmm.engine.backend import Array, xp
from jaxgmm.engine.config import Estimate, Recipe, Solution
from jaxgmm.engine.constraints import Region
from jaxgmm.engine.covariance import omega
from jaxgmm.engine.sample import Sample
from jaxgmm.engine.status import Status, first_failure


def update(recipe: Recipe, sample: Sample, start: Array) -> Estimate:
    """Minimise the criterion with ḡ and the constraint both taken as linear at `start` (k,)."""
    sample = omega.hold_bandwidth(recipe.covariance, sample, start)
    before = _evaluate(recipe, sample, start)
    root, usable = before.efficient_root, xp.bool_(True)
    if recipe.method == "one-step":
        root, usable = steps.first_root(recipe, sample, before)

    step, feasible = onto_constraint(recipe.region, start, root @ before.jacobian)
    inverse, identified = variance.whitened_inverse(recipe.region, before, root)
    step -= inverse @ (root @ (before.mean + before.jacobian @ step))

    after = _evaluate(recipe, sample, start + step)
    status = first_failure(
        (~usable, Status.BAD_WEIGHT),
        (before.status != Status.CONVERGED, before.status),
        (~feasible, Status.INFEASIBLE),
        (~identified, Status.NOT_IDENTIFIED),
        (after.status != Status.CONVERGED, after.status),
    )
    method = "one-step" if recipe.method == "one-step" else "fixed"
    found = after._replace(root=root, status=status)
    return variance.finish(replace(recipe, method=method), sample, found)


def onto_constraint(region: Region, params: Array, jacobian: Array) -> tuple[Array, Array]:
    """A step (k,) that meets the constraint to first order, and whether there is one.

    The columns of `jacobian` (l, k) give the parameters' units.
    """
    if region.restriction is None:
        return xp.zeros_like(params), xp.bool_(True)
    value, slope = region.linearize(params)
    scale = linalg.nonzero(linalg.column_norms(jacobian))
    across, feasible = linalg.pseudo_inverse((slope / scale).T)
    return -value @ across / scale, feasible


def _evaluate(recipe: Recipe, sample: Sample, params: Array) -> Solution:
    mean, jacobian = sample.linearize(params)
    cov = omega.moment_cov(recipe.covariance, sample, params)
    varies = ~omega.constant_moments(recipe.covariance, sample, params, mean, jacobian, cov)
    one, unit = xp.int32(1), xp.eye(len(mean))
    found = Solution(
        params, params, mean, jacobian, cov, unit, unit, sample.bandwidth, one, one, one, None
    )._replace(imposed=xp.zeros(len(mean), bool))
    root, cov_status, imposed = singular.invert(
        recipe, sample, found, varies, xp.zeros_like(params)
    )
    status = first_failure(
        (~xp.isfinite(jacobian.sum() + cov.sum()), Status.NOT_FINITE),
        (imposed.any(), Status.SINGULAR_COVARIANCE),
        (cov_status != Status.CONVERGED, cov_status),
    )
    return found._replace(root=root, efficient_root=root, status=status)
