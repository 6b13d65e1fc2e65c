"""The warnings on a converged fit, and the checks that refuse it."""

from dataclasses import replace

import jax
import numpy as np

from jaxgmm.diagnosis import derivative_checks
from jaxgmm.diagnosis.derivative_checks import Caution, refusal
from jaxgmm.diagnosis.failures import probe, step_function_message
from jaxgmm.engine import variance
from jaxgmm.engine.config import Config, Estimate, Minima
from jaxgmm.engine.execution import FromPython
from jaxgmm.engine.inexact.smoothing import Smoothing
from jaxgmm.engine.sample import Sample
from jaxgmm.errors import IdentificationError, OptionError, listed
from jaxgmm.problem import sample_means
from jaxgmm.problem.assembly import Problem

# The share of a moment's length that the others leave, between rounding and what Ω can resolve.
_NEARLY = (1e-13, 1e-5)
_rows, _finish = FromPython(Sample.rows), FromPython(variance.finish)


def cautions(problem: Problem, estimate: Estimate) -> list[Caution]:
    """Reasons why the usual inference may not apply to this estimate."""
    texts = unfounded_errors(problem.config, problem.sample, estimate)
    if names := active_bounds(problem, np.asarray(estimate.solution.params)):
        texts.append(
            f"The estimate of {listed(names)} is at a bound. The usual standard errors, "
            "intervals and tests do not apply to it."
        )
    if problem.bound.moments.plan.may_jump and problem.config.smooth and not names:
        _check_jumps(problem, estimate)
    sample, smooth = problem.sample, problem.config.smooth
    if smooth and sample.moments.may_step:
        derivative_checks.check_steps(problem, estimate)
    needs_check = (sample.moments.may_step or not smooth) and not texts
    of_errors = derivative_checks.cautions(problem, estimate) if needs_check else []
    if sample.moments.may_hide_pooling:
        sample_means.check(problem, estimate)
    texts += _nearly_redundant(problem, estimate)
    if not names:
        of_errors += _vanishing(problem, estimate)
    inverted = estimate.j_df > 0 and estimate.solution.cov_status == 0
    texts += [
        f"There are only as many clusters as moments, {part.n_moments}, so the weight is "
        "poorly estimated. Use fewer moments or more clusters."
        for part in sample.parts
        if part.clusters and inverted and min(part.cluster_slots) == part.n_moments
    ]
    if (minima := estimate.solution.minima) is not None:
        best = minima.criterion[minima.converged].min(initial=np.inf)
        if (minima.criterion < (0.999 if smooth else 0.5) * best - 1e-6).any():
            texts.append(
                "Some starts reached a lower criterion without converging, so this minimum is only "
                "local. The criterion may fall further as a parameter runs off to infinity."
            )
        texts += _ties(minima, estimate)
    return [*of_errors, *map(Caution, texts)]


def unfounded_errors(config: Config, sample: Sample, estimate: Estimate) -> list[str]:
    """A warning, if the errors of a one-step fit take its weight for Ω⁻¹ and it is not."""
    if config.method != "one-step" or config.vcov not in ("efficient", "unadjusted"):
        return []
    lead = f'vcov="{config.vcov}" takes the weight for the inverse of Omega'
    advice = 'Use vcov="sandwich", or method="two-step".'
    by_2sls = config.first_factor is None and sample.moments.plan.instrumented
    if config.vcov == "unadjusted" and by_2sls:
        raise OptionError(
            f"{lead}, and that of 2SLS allows neither for the variance of the residual nor for "
            f"dependence between rows. {advice}"
        )
    valid = _finish(replace(config, vcov="sandwich"), sample, estimate.solution).std_errors
    varies = (valid > 0) & (estimate.std_errors > 0)
    ratios = estimate.std_errors[varies] / valid[varies]
    # A right weight from another source differs by sampling error, near 1.5/√terms in the log.
    terms = min(min(part.cluster_slots, default=part.n_rows) for part in sample.parts)
    gaps = np.abs(np.log(ratios))
    if not (gaps > 0.1 + 5 / np.sqrt(terms)).any():
        return []
    return [
        f"{lead}, and the weight of this one-step fit is far from that: a standard error is "
        f"{ratios[gaps.argmax()]:.3g} times the sandwich's. {advice}"
    ]


def active_bounds(problem: Problem, params: np.ndarray) -> list[str]:
    """The names of the parameters that stand on a bound."""
    if problem.config.constraints.bounds is None:
        return []
    on_bounds = problem.config.constraints.on_bounds(params)
    return [problem.layout.names[j] for j in np.flatnonzero(on_bounds)]


def distinct_minima(minima: Minima, estimate: Estimate) -> list[tuple[np.ndarray, float, int]]:
    """Each distinct local minimum with its criterion and the starts that found it, best first."""
    distinct: list[tuple[np.ndarray, float, int]] = []
    chosen = (minima.params == estimate.solution.params).all(1)  # which comes first among ties
    for i in np.lexsort((minima.criterion, ~chosen)):
        params = np.asarray(minima.params[i])
        if not minima.converged[i]:
            continue
        near = _precision(estimate) * np.nan_to_num(estimate.std_errors) + 1e-6 * np.abs(params)
        for j, (other, criterion, count) in enumerate(distinct):
            if (np.abs(params - other) <= near).all():
                distinct[j] = (other, criterion, count + 1)
                break
        else:
            distinct.append((params, float(minima.criterion[i]), 1))
    return distinct


def _precision(estimate: Estimate) -> float:
    """How far apart, in standard errors, two runs may stop at one minimum."""
    approximation = estimate.solution.approximation
    return 1e-3 if approximation is None else 1.0 if isinstance(approximation, Smoothing) else 0.05


def _ties(minima: Minima, estimate: Estimate) -> list[str]:
    solution = estimate.solution
    criteria = np.array([each[1] for each in distinct_minima(minima, estimate)])
    noise = abs(np.trace(solution.weight_factor @ solution.moment_cov @ solution.weight_factor.T))
    tied = (criteria <= criteria.min(initial=np.inf) * (1 + 1e-7) + 1e-10 * noise).sum()
    if tied < 2:
        return []
    return [
        f"{tied} different parameter values fit the moments equally well, so the data do not say "
        "which is the estimate. This is the one from the earliest start: see local_minima, and "
        "rule the others out with bounds."
    ]


def _vanishing(problem: Problem, estimate: Estimate) -> list[Caution]:
    """A warning if some moments are zero in every row at the estimate, whatever the data."""
    solution = estimate.solution
    size = np.maximum(np.abs(solution.params), np.abs(problem.start))
    size = np.where(size > 0, size, 1.0)
    errors = np.asarray(estimate.std_errors)
    unconstrained = problem.config.constraints.restriction is None
    tiny = (errors <= 1e-9 * size) & ((errors > 0) | unconstrained)
    regular = not (tiny.any() or solution.cov_status != 0 or np.any(solution.imposed))
    if regular or not problem.sample.has_rows or np.any(solution.unmeasured):
        return []
    nudge = np.random.default_rng(0).uniform(0.005, 0.015, len(size))
    nearby = probe(problem, solution.params + nudge * size)
    variances, usual = np.abs(np.diag(solution.moment_cov)), np.diag(nearby.cov)
    vanish = ~nearby.constant & (variances < 1e-13 * usual)
    if not vanish.any():
        return []
    # Very precise data leave more than rounding, and far more once they are disturbed.
    disturbed = np.diag(probe(_disturbed(problem), solution.params).cov)
    on_any_data = vanish & ~(disturbed > 1e-10 * usual)
    vanish = on_any_data | (vanish & (variances < 1e-25 * usual))
    if not vanish.any():
        return []
    text = (
        f"Moment {listed(np.array(problem.bound.names)[vanish])} is zero in every row at this "
        "estimate, and so shows no sampling error. Unless the data have no noise there, this root "
        "holds whatever the data: rule it out with bounds, or rescale the moments."
    )
    return [Caution(text, tiny & on_any_data.any())]


def _disturbed(problem: Problem) -> Problem:
    """The problem with each fraction in its data made up to 1% smaller."""
    rng = np.random.default_rng(0)

    def disturb(c: np.ndarray) -> np.ndarray:
        return np.where(c % 1 == 0, c, c * rng.uniform(0.99, 1, c.shape)) if c.dtype == float else c

    moved = jax.tree.map(lambda column: disturb(np.asarray(column)), problem.sample.columns)
    return replace(problem, sample=replace(problem.sample, columns=moved))


def _check_jumps(problem: Problem, estimate: Estimate) -> None:
    """Compare the change in each moment near the estimate with the integral of its derivative.

    They differ where a step function moves a moment that the Jacobian knows nothing about.
    """
    solution = estimate.solution
    noise = np.sqrt(np.abs(np.diag(solution.moment_cov)) / problem.sample.n_rows)
    nodes, weights = np.polynomial.legendre.leggauss(5)
    lower, upper = problem.config.constraints.bounds or (-np.inf, np.inf)
    room = np.minimum(solution.params - lower, upper - solution.params)
    steps = np.diag(np.minimum(np.nan_to_num(estimate.std_errors), room))
    for name, step in zip(problem.layout.names, steps, strict=True):
        high, low = (probe(problem, solution.params + side * step) for side in (1, -1))
        change = high.mean - low.mean
        by_simpson = (high.jacobian + 4 * solution.jacobian + low.jacobian) @ step / 3
        if (np.abs(change - by_simpson) <= 0.01 * noise).all():
            continue
        points = (solution.params + node * step for node in nodes)
        rises = np.array([probe(problem, point).jacobian @ step for point in points])
        unseen = np.abs(change - weights @ rises)
        jumps = (unseen > 0.25 * np.abs(change)) & (unseen > 0.1 * noise)
        hidden = jumps & ~rises.any(0)
        moments = np.array(problem.bound.names)
        if hidden.any():
            finding = f'The Jacobian of {listed(moments[hidden])} is zero for "{name}"'
            raise IdentificationError(step_function_message(finding))
        if jumps.any():
            finding = f'Moment {listed(moments[jumps])} jumps as "{name}" moves near the estimate'
            raise refusal(f"{finding}, and the Jacobian misses that", solution.params)


def _nearly_redundant(problem: Problem, estimate: Estimate) -> list[str]:
    """A warning if `drop_redundant` dropped a moment that the rows show is not redundant.

    Ω holds squares, and so half the digits of the rows. A linear model conditions its own.
    """
    solution, sample = estimate.solution, problem.sample
    gone = (np.diag(solution.weight_factor) == 0) | solution.imposed
    if not (problem.config.drop_redundant and gone.any()) or sample.moments.linear or gone.all():
        return []
    rows = _rows(sample, solution.params)
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    rows = rows / np.where(lengths > 0, lengths, 1.0)
    kept, left = rows[~gone].T, rows[gone].T
    weights = np.linalg.lstsq(kept, left)[0]
    shares = np.linalg.norm(left - kept @ weights, axis=0) / (1 + np.abs(weights).sum(0))
    nearly = (_NEARLY[0] < shares) & (shares < _NEARLY[1])
    if not nearly.any():
        return []
    return [
        f"Moment {listed(np.array(problem.bound.names)[gone][nearly])} was taken for redundant, "
        "but the others explain it only nearly. Unless that is the rounding of stored data, this "
        "has changed the estimate: centre its variables, as in year - 2000."
    ]
