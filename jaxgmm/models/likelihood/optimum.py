"""Making sure that a root of the first-order conditions is the optimum that was asked for."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxgmm.diagnosis import cautions, failures
from jaxgmm.engine.backend import eager
from jaxgmm.engine.config import Estimate
from jaxgmm.engine.status import Status
from jaxgmm.errors import IdentificationError, OptionError, listed
from jaxgmm.inference.breaks import statistics
from jaxgmm.models import row_values
from jaxgmm.problem.assembly import Problem
from jaxgmm.results.fit import Fit, solve

# The objective's mean at the parameters, signed so that higher is better.
Height = Callable[[Any], float]


class Objective:
    """The function whose gradient the moments are: `sign` +1 to maximise it, -1 to minimise."""

    def __init__(self, problem: Problem, sign: int) -> None:
        self.sign, self._rows = sign, row_values.over_rows(problem, problem.options.g.objective)

    def mean(self, problem: Problem, params: np.ndarray) -> float:
        """The weighted mean of the function over the rows of `problem`."""
        shares = row_values.row_shares(problem)
        return float(np.where(shares > 0, self._rows(params)[0], 0.0) @ shares)

    def with_refit(self, problem: Problem) -> Problem:
        """The problem with a `refit` on part of the rows that seeks the optimum, not any root."""

        def refit(other: Problem, first: int, end: int) -> Estimate:
            with eager():
                other = replace(other, sample=statistics.part(other.sample, first, end))
            restricted = other.options.constraint is not None
            return solve(other) if restricted else find(other, None, self)

        return replace(problem, refit=refit)


def find(problem: Problem, others: np.ndarray | None, objective: Objective) -> Estimate:
    """Solve a problem whose moments are a `Score`, for the optimum of its `objective`."""
    if problem.options.g.extra is not None:
        return solve(problem, others)
    if problem.options.constraint is not None:
        raise OptionError(
            "Under a constraint the first-order conditions do not hold, and GMM on them is not "
            "the constrained optimum. Substitute the constraint into the function."
        )
    (lower, upper), sign = problem.config.constraints.bounds or (-np.inf, np.inf), objective.sign

    def height(params: Any) -> float:
        with np.errstate(all="ignore"):
            value = sign * objective.mean(problem, params)
        inside = ((lower <= params) & (params <= upper)).all()
        return value if inside and np.isfinite(value) else -np.inf

    starts = [problem.start, *(() if others is None else others)]
    tried = [_from_start(replace(problem, start=start), height, sign) for start in starts]
    if optima := [estimate for estimate, fault in tried if _converged(estimate) and not fault]:
        return max(optima, key=lambda estimate: height(estimate.solution.params))
    estimate, fault = tried[0]
    if fault:
        raise IdentificationError(fault)
    return estimate


def _from_start(problem: Problem, height: Height, sign: int) -> tuple[Estimate, str | None]:
    """Solve from the start, or failing that from uphill of it. Returns its `_fault` too."""
    first = solve(problem)
    fault = _fault(problem, first, height, sign)
    if (_converged(first) and not fault) or height(problem.start) == -np.inf:
        return first, fault
    second = solve(replace(problem, start=_climb(problem, height, sign)))
    if _converged(second):
        return second, _fault(problem, second, height, sign)
    return first, fault


def _converged(estimate: Estimate) -> bool:
    return bool(estimate.status == Status.CONVERGED)


def _fault(problem: Problem, estimate: Estimate, height: Height, sign: int) -> str | None:
    """Why a converged estimate is not the optimum, or None."""
    if not _converged(estimate):
        return None
    params = np.asarray(estimate.solution.params)
    wanted, opposite = ("maximum", "minimum")[::sign]
    if names := cautions.active_bounds(problem, params):
        return (
            f"The estimate of {listed(names)} is at a bound, where the first-order conditions do "
            f"not give the {wanted}. Widen the bounds, or fix that parameter inside the function."
        )
    curvature = np.linalg.eigvalsh(_unit_diagonal(sign * estimate.solution.jacobian)[0])
    if curvature[0] > 0:
        return (
            f"The root that was found is a {opposite}, not a {wanted}. Check the function's sign: "
            "maximum_likelihood maximises, and extremum minimises. Otherwise try another start."
        )
    if curvature[-1] >= 0:
        return f"The root that was found is a saddle point, not a {wanted}. Try another start."
    at_root, at_start = height(params), height(problem.start)
    if at_root == -np.inf:
        return (
            "The function is not finite at the root that was found, as when it takes the log of "
            "a negative parameter. Check its domain, and use bounds or another start."
        )
    # Where a model fits exactly, the two heights are nothing but rounding.
    moved = not np.allclose(params, problem.start, rtol=1e-7, atol=0)
    if moved and at_root < at_start - 1e-9 * abs(at_start):
        return (
            f"The root that was found is only a local {wanted}, worse than the start itself. "
            "Try another start, starts= or bounds."
        )
    return None


def _climb(problem: Problem, height: Height, sign: int) -> np.ndarray:
    """A better start. The score's length, which GMM lowers, also falls towards any plateau."""
    from scipy.optimize import minimize

    def derivatives(params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        point = failures.probe(problem, params)
        if np.abs(np.column_stack([point.mean, point.jacobian])).max() < 1e100:
            return -sign * point.mean, -sign * point.jacobian
        return np.zeros(len(params)), np.eye(len(params))

    # A step off the start, in case it is a stationary point itself.
    step = 1e-3 * np.sin(np.arange(len(problem.start)) + 1) * (np.abs(problem.start) + 1e-3)
    start = problem.start + step
    with np.errstate(all="ignore"):
        result = minimize(
            lambda params: -height(params),
            start if height(start) > -np.inf else problem.start,
            jac=lambda params: derivatives(params)[0],
            hess=lambda params: derivatives(params)[1],
            method="trust-exact",
            options={"gtol": 1e-12, "maxiter": 500},
        )
    return np.asarray(result.x)


def _unit_diagonal(matrix: Any) -> tuple[np.ndarray, np.ndarray]:
    """A symmetric matrix free of the parameters' units, and what it was divided by."""
    size = np.sqrt(np.abs(np.diag(matrix)))
    size = np.where(size > 0, size, 1.0)
    return matrix / np.outer(size, size), np.outer(size, size)


def inverse(matrix: np.ndarray) -> np.ndarray:
    """The inverse of a symmetric matrix, whatever the parameters' units."""
    scaled, scale = _unit_diagonal(matrix)
    return np.asarray(np.linalg.inv(scaled) / scale)


def check_classical(fit: Fit) -> None:
    """Refuse classical standard errors where the inverse information is not a covariance."""
    if fit._estimate.j_df or fit._weighted:
        raise OptionError(
            "Classical standard errors do not apply with extra moments or weights, or after "
            "restrict. Use std_errors."
        )
