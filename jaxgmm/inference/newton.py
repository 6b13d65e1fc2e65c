"""One Gauss-Newton step from a consistent start (Newey and McFadden, 1994)."""

from dataclasses import replace

from jaxgmm.engine import linalg, singular, steps, variance
from jaxgmm.engine.backend import Array, xp
from jaxgmm.engine.config import Config, Estimate, Solution, first_failure
from jaxgmm.engine.constraints import Constraints
from jaxgmm.engine.covariance import omega
from jaxgmm.engine.sample import Sample
from jaxgmm.engine.status import Status


def update(config: Config, sample: Sample, start: Array) -> Estimate:
    """Minimise the criterion with ḡ and the constraint both taken as linear at `start` (k,)."""
    sample = omega.hold_bandwidth(config.covariance, sample, start)
    before = _evaluate(config, sample, start)
    factor, usable = before.efficient_factor, xp.bool_(True)
    if config.method == "one-step":
        factor, usable = steps.first_factor(config, sample, before)

    step, feasible = onto_constraint(config.constraints, start, factor @ before.jacobian)
    inverse, identified = variance.whitened_inverse(config.constraints, before, factor)
    step -= inverse @ (factor @ (before.mean + before.jacobian @ step))

    after = _evaluate(config, sample, start + step)
    status = first_failure(
        (~usable, Status.BAD_WEIGHT),
        (before.status != Status.CONVERGED, before.status),
        (~feasible, Status.INFEASIBLE),
        (~identified, Status.NOT_IDENTIFIED),
        (after.status != Status.CONVERGED, after.status),
    )
    method = "one-step" if config.method == "one-step" else "fixed"
    solution = after._replace(weight_factor=factor, status=status)
    return variance.finish(replace(config, method=method), sample, solution)


def onto_constraint(
    constraints: Constraints, params: Array, jacobian: Array
) -> tuple[Array, Array]:
    """A step (k,) that meets the constraint to first order, and whether there is one.

    The columns of `jacobian` (l, k) give the parameters' units.
    """
    if constraints.restriction is None:
        return xp.zeros_like(params), xp.bool_(True)
    value, derivative = constraints.linearize(params)
    scale = linalg.nonzero(linalg.column_norms(jacobian))
    across, feasible = linalg.pseudo_inverse((derivative / scale).T)
    return -value @ across / scale, feasible


def _evaluate(config: Config, sample: Sample, params: Array) -> Solution:
    mean, jacobian = sample.linearize(params)
    cov = omega.moment_cov(config.covariance, sample, params)
    varies = ~omega.constant_moments(config.covariance, sample, params, mean, jacobian, cov)
    one, unit = xp.int32(1), xp.eye(len(mean))
    solution = Solution(
        params, params, mean, jacobian, cov, unit, unit, sample.bandwidth, one, one, one, None
    )._replace(imposed=xp.zeros(len(mean), bool))
    no_scale = xp.zeros_like(params)
    factor, cov_status, imposed = singular.invert(config, sample, solution, varies, no_scale)
    status = first_failure(
        (~xp.isfinite(jacobian.sum() + cov.sum()), Status.NOT_FINITE),
        (imposed.any(), Status.SINGULAR_COVARIANCE),
        (cov_status != Status.CONVERGED, cov_status),
    )
    return solution._replace(weight_factor=factor, efficient_factor=factor, status=status)
