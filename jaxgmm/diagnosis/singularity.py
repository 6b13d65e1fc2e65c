"""What a fit whose Ω has no inverse says of it."""

from dataclasses import replace

import numpy as np

from jaxgmm.engine.recipe import Estimate, Solution
from jaxgmm.engine.status import Status
from jaxgmm.errors import listed
from jaxgmm.problem.assembly import Problem


def as_fitted(problem: Problem, estimate: Estimate) -> Problem:
    """An exactly identified fit ends after one step if Ω has no inverse, whatever its method."""
    recipe = problem.recipe
    if estimate.status != Status.CONVERGED or estimate.solution.cov_status == Status.CONVERGED:
        return problem
    own_weight = recipe.method == "one-step" and recipe.vcov != "efficient"
    vcov = recipe.vcov if own_weight or recipe.vcov == "misspecified" else "sandwich"
    return replace(problem, recipe=replace(recipe, method="one-step", vcov=vcov))


def cause(problem: Problem, found: Solution) -> str:
    """Why Ω has no inverse, as a clause."""
    sample, unit = problem.sample, _unit(problem)
    if found.cov_status == Status.TOO_FEW_OBSERVATIONS:
        count = min(sample.cluster_slots, default=sample.n_rows)
        return f"there are too few {unit}s, {count} for {sample.n_moments} moments"
    if found.cov_status == Status.INDEFINITE_COVARIANCE:
        return f"{_not_positive(problem)} gave some combination of moments a negative variance"
    if problem.recipe.covariance.kind == "known":
        names = _moments(problem, np.diag(found.efficient_root) == 0)
        return f"{names} has no variance, or repeats others"
    if np.any(found.imposed):
        return f"the moment of {_moments(problem, found.imposed)} is fitted exactly in every {unit}"
    names = _moments(problem, np.diag(found.efficient_root) == 0)
    return f"the moment of {names} is fitted exactly in every {unit}, or repeats others"


def notes(problem: Problem, found: Solution) -> dict[str, str]:
    """The notes under a converged fit's table."""
    if found.cov_status != Status.CONVERGED:
        return {"No inverse of the moment covariance": cause(problem, found)}
    if np.any(found.imposed):
        return {"Moments with no variance, imposed": _moments(problem, found.imposed)}
    return {}


def missing_errors(problem: Problem, estimate: Estimate) -> list[tuple[np.ndarray, str]]:
    """The parameters (k,) that the engine left without a standard error, for each cause."""
    unmeasured = np.broadcast_to(estimate.solution.unmeasured, problem.layout.size)
    negative = np.isnan(estimate.std_errors) & ~unmeasured
    return [
        (unmeasured, f"resting on a single {_unit(problem)}, whose error no residual shows"),
        (negative, f"with a negative variance under {_not_positive(problem)}"),
    ]


def _moments(problem: Problem, which: np.ndarray) -> str:
    return listed(np.array(problem.bound.names)[which], most=4)


def _unit(problem: Problem) -> str:
    if problem.sample.clusters:
        return "cluster"
    return "unit" if problem.recipe.observations or problem.recipe.may_rest_on_a_unit else "row"


def _not_positive(problem: Problem) -> str:
    choice = problem.recipe.covariance
    return f"the {choice.window.kernel} kernel" if choice.kind == "hac" else "two-way clustering"
