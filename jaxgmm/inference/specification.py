"""Tests of the moments themselves: some of them, each of them, further ones, and two fits'."""

from dataclasses import replace
from typing import NamedTuple

from jaxgmm.engine import criterion, estimator, linalg, steps, variance
from jaxgmm.engine.backend import Array, xp
from jaxgmm.engine.config import Estimate, Recipe, Solution
from jaxgmm.engine.covariance import omega
from jaxgmm.engine.sample import Sample
from jaxgmm.engine.solvers import solver
from jaxgmm.engine.status import Status
from jaxgmm.inference import newton
from jaxgmm.inference.outcome import (
    NO_VARIANCE,
    Outcome,
    is_efficient,
    j_moment_cov,
    outcome,
    squared_length,
    unless,
    with_bandwidth,
)

# Two fits agree in a direction where their difference has less than this share of their variance.
_AGREEMENT = 1e-8


def c_test(recipe: Recipe, sample: Sample, estimate: Estimate, suspect: Array) -> Outcome:
    """J less the J of the moments not marked in `suspect` (l,), under their block of its Ω.

    After EL and ET it is the difference of the two likelihood ratios.
    """
    found = estimate.solution
    cov = j_moment_cov(recipe, found)
    root, _ = linalg.inverse_root(cov * ~suspect * ~suspect[:, None])
    inverse, identified = variance.whitened_inverse(recipe.region, found, root)
    statuses = [estimate.status, unless(identified, Status.NOT_IDENTIFIED)]
    start = xp.where(identified & (estimate.status == Status.CONVERGED), found.params, xp.nan)
    if recipe.tilts:
        problem = steps.last_criterion(recipe, with_bandwidth(sample, found), recipe.region, root)
        minimum = solver.minimise(problem, start, recipe)
        residual, whole = minimum.point.residual, estimate.j_stat
        reached = criterion.is_stationary(minimum, estimate.std_errors, problem.slack)
        statuses.append(unless(reached, Status.STALLED))
    elif is_efficient(recipe, sample):
        trusted = replace(recipe, method="fixed", vcov="unadjusted", first_root=root)
        alone = estimator.estimate(trusted, with_bandwidth(sample, found), start)
        residual = root @ alone.solution.mean
        statuses.append(alone.status)
        # Both minima obey the bounds, which the J of a one-step fit would look past.
        whole = sample.n_obs * squared_length(found.root @ found.mean)
    else:
        # A one-step fit's J is the least that the criterion can be made along G. So is this.
        residual = root @ (found.mean - found.jacobian @ (inverse @ (root @ found.mean)))
        whole = estimate.j_stat
    statistic = whole - sample.n_obs * squared_length(residual)
    return outcome(statistic, (suspect & (xp.diag(cov) > 0)).sum(), *statuses)


def mean_moments(recipe: Recipe, sample: Sample, found: Solution) -> tuple[Array, Array]:
    """(I + GΛ)ḡ (l,), which is ḡ if the weight is fixed, and its covariance under the model."""
    cov, found = j_moment_cov(recipe, found), with_first_order_jacobian(recipe, sample, found)
    left = xp.eye(len(cov)) + found.jacobian @ variance.sensitivity(recipe.region, found)
    # The weight of one step may load on a redundant moment, which J leaves out.
    spread = left @ (found.moment_cov if recipe.method == "one-step" else cov) @ left.T
    # A moment that the estimate sets to zero is left with rounding over rounding.
    varies = (xp.diag(spread) > linalg.REDUNDANT_VARIANCE * xp.diag(cov)) & (xp.diag(cov) > 0)
    return left @ found.mean, spread * varies * varies[:, None] / sample.n_obs


def with_first_order_jacobian(recipe: Recipe, sample: Sample, found: Solution) -> Solution:
    """The solution with the D (l, k) of its first-order conditions D'Wḡ = 0 in place of G.

    They differ where Ω moves with b: column j of D is G_j - cov(∂g/∂b_j, g) Ω⁻¹ḡ.
    """
    as_cue = recipe.is_liml and recipe.covariance.kind == "homoskedastic"
    if not (recipe.method == "cue" or as_cue):
        return found
    weighed = (found.efficient_root @ found.mean) @ found.efficient_root
    _, explained = omega.with_slopes(
        recipe.covariance,
        with_bandwidth(sample, found),
        found.params,
        lambda _, covs: (None, covs[1:] @ weighed),
    )
    return found._replace(jacobian=found.jacobian - explained.T)


def multiplier_cov(recipe: Recipe, sample: Sample, found: Solution) -> Array:
    """The covariance (l, l) of the λ of EL and ET, which is -Wḡ to first order."""
    inverse, _ = variance.whitened_inverse(recipe.region, found, found.root)
    left = found.root - found.root @ found.jacobian @ inverse @ found.root
    cov = left.T @ left
    varies = xp.diag(cov) > linalg.REDUNDANT_VARIANCE * (found.root**2).sum(0)
    return cov * varies * varies[:, None] / sample.n_obs


def moment_test(recipe: Recipe, sample: Sample, estimate: Estimate, extra: Sample) -> Outcome:
    """Newey (1985b) and Tauchen (1985): are the moments of `extra` zero at the estimate?"""
    params = estimate.solution.params
    slope = extra.linearize(params)[1]
    return rows_test(recipe, sample, estimate, extra.rows(params), slope)


def rows_test(
    recipe: Recipe, sample: Sample, estimate: Estimate, raw: Array, slope: Array
) -> Outcome:
    """The moment test, from the moments `raw` (m, rows) and the Jacobian of their mean (m, k).

    Those that the others and the first-order conditions explain take no degree of freedom.
    """
    found = estimate.solution
    rows = raw + slope @ variance.sensitivity(recipe.region, found) @ sample.rows(found.params)
    varies = (rows**2).sum(1) > linalg.REDUNDANT_VARIANCE * (raw**2).sum(1)
    rows = rows * varies[:, None]
    cov = omega.series_cov(recipe.covariance, with_bandwidth(sample, found), rows)
    root, indefinite = linalg.inverse_root(cov)
    df = linalg.kept(root).sum()
    terms = omega.cluster_count(sample) if sample.clusters else sample.n_obs
    return outcome(
        sample.n_obs * squared_length(root @ rows.mean(1)),
        df,
        estimate.status,
        unless(xp.isfinite(cov).all(), Status.NOT_FINITE),
        unless(~indefinite, Status.INDEFINITE_COVARIANCE),
        unless(df < terms - recipe.covariance.center, Status.TOO_FEW_OBSERVATIONS),
        unless(df > 0, NO_VARIANCE),
    )


class Linearized(NamedTuple):
    """An estimator to first order, around a point that need not be its estimate."""

    estimate: Array  # (k,): one Gauss-Newton step from the point
    rows: Array  # (k, rows): each row's influence
    cov: Array  # (k, k)


def linearized(recipe: Recipe, sample: Sample, found: Solution, params: Array) -> Linearized:
    """Take G, Ω and an efficient weight at `params` (k,)."""
    sample = with_bandwidth(sample, found)
    mean, jacobian = sample.linearize(params)
    cov, root = omega.moment_cov(recipe.covariance, sample, params), found.root
    if is_efficient(recipe, sample):
        used = linalg.kept(root)
        # Where a moment with no variance is imposed, Ω has an inverse at the estimate alone.
        root = xp.where(found.imposed, root, linalg.inverse_root(cov * used * used[:, None])[0])
    there = found._replace(params=params, jacobian=jacobian, root=root)
    sensitivity = variance.sensitivity(recipe.region, there)
    step, _ = newton.onto_constraint(recipe.region, params, root @ jacobian)
    return Linearized(
        params + step + sensitivity @ (mean + jacobian @ step),
        sensitivity @ sample.rows(params),
        sensitivity @ cov @ sensitivity.T / sample.n_obs,
    )


def excess_variance(recipe: Recipe, found: Solution) -> Array:
    """The largest share of a parameter's variance that an efficient weight would remove."""
    used = variance.sensitivity(recipe.region, found)
    best = variance.sensitivity(recipe.region, found._replace(root=found.efficient_root))
    ours, least = (((each @ found.moment_cov) * each).sum(1) for each in (used, best))
    return ((ours - least) / linalg.nonzero(ours)).max()


def hausman(
    recipe: Recipe, sample: Sample, efficient: Linearized, consistent: Linearized
) -> Outcome:
    """Hausman (1978), for two estimators of the same parameters, linearized at one point.

    At one point the covariance of their difference has its asymptotic rank in the sample too.
    """
    by_difference = recipe.covariance.kind in ("homoskedastic", "known")
    terms = omega.term_count(sample) - recipe.covariance.center
    if by_difference:
        cov = consistent.cov - efficient.cov
    else:
        rows = consistent.rows - efficient.rows
        cov = omega.series_cov(recipe.covariance, sample, rows) / sample.n_obs
    root, _ = linalg.inverse_root(consistent.cov + efficient.cov)
    # A rank needs eigenvalues. A study has one fit a replication, so this call is never batched.
    shares, directions = xp.eigh(root @ cov @ root.T)
    differs = shares > _AGREEMENT
    difference = root @ (consistent.estimate - efficient.estimate) @ directions
    return outcome(
        xp.where(differs, difference**2 / shares, 0.0).sum(),
        differs.sum(),
        unless(xp.isfinite(shares).all(), Status.NOT_FINITE),
        unless(shares.min() > -_AGREEMENT, Status.INDEFINITE_COVARIANCE),
        unless(differs.any(), NO_VARIANCE),
        # With as many directions as clusters, the statistic is their number whatever the data.
        unless(by_difference or differs.sum() < terms, Status.TOO_FEW_OBSERVATIONS),
    )


def tilted_statistics(estimate: Estimate) -> dict[str, Array]:
    """After EL or ET: the three statistics of the test of the moments."""
    found = estimate.solution
    assert found.tilt is not None
    n, multipliers = len(found.tilt.probabilities) * (estimate.j_df > 0), found.tilt.multipliers
    return {
        "LR": estimate.j_stat,
        "LM": n * multipliers @ found.moment_cov @ multipliers,
        "J": n * squared_length(found.root @ found.mean),
    }
