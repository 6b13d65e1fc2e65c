"""The covariance of the estimate, and the J statistic."""

from dataclasses import replace
from functools import cache

import numpy as np

from jaxgmm.engine import implicit, k_class, linalg, singular, steps
from jaxgmm.engine.backend import Array, kernel, xp
from jaxgmm.engine.config import Estimate, Recipe, Solution
from jaxgmm.engine.constraints import Region
from jaxgmm.engine.covariance import omega
from jaxgmm.engine.inexact.smoothing import Cloud, offsets
from jaxgmm.engine.sample import Sample
from jaxgmm.engine.status import Status, first_failure

# The covariances that differentiate the steps of the estimator, beside evaluating the sample.
CORRECTED = ("windmeijer", "misspecified")

_influence_of_counts = kernel(implicit.row_influence)


def finish(recipe: Recipe, sample: Sample, found: Solution, stretched: bool = True) -> Estimate:
    """Add the covariance and J to a solution, and check that it is identified.

    A score's variance is right as it stands, so a test of one asks for no `noise_stretch`.
    """
    n, n_free = sample.n_obs, len(found.params) - recipe.region.n_restrictions
    if singular.may_stay_regular(recipe, sample):
        found = found._replace(unmeasured=singular.unmeasured(recipe, sample, found, lone=True))
    if recipe.resting is not None:
        found = found._replace(unmeasured=found.unmeasured | singular.resting(recipe, found.params))
    inverse, identified = whitened_inverse(recipe.region, found, found.root)
    residual, efficient_inverse = linalg.dot(found.root, found.mean), inverse
    if recipe.method == "one-step" or recipe.vcov == "efficient":
        efficient_inverse, also = whitened_inverse(recipe.region, found, found.efficient_root)
        identified |= also
    if recipe.method == "one-step":
        # The least that ḡ'Ω⁻¹ḡ can be made along G, which is ḡ'N(N'ΩN)⁻¹N'ḡ.
        residual = found.efficient_root @ found.mean
        if not (recipe.is_liml and recipe.covariance.kind == "homoskedastic"):  # the CUE's J
            residual -= found.efficient_root @ (found.jacobian @ (efficient_inverse @ residual))

    inverted = found.cov_status == Status.CONVERGED
    influence = inverse @ found.root
    cov = influence @ assumed_moment_cov(recipe, sample, found) @ influence.T
    if recipe.vcov == "windmeijer":
        cov = _windmeijer(recipe, replace(sample, bandwidth=found.bandwidth), found)
    elif recipe.vcov == "misspecified":
        sample = replace(sample, bandwidth=found.bandwidth)
        cov = omega.series_cov(recipe.covariance, sample, row_influence(recipe, sample, found))
    elif recipe.vcov in ("efficient", "unadjusted"):
        spread = efficient_inverse if recipe.vcov == "efficient" else inverse
        # An exact fit whose Ω has no inverse ends at its first weight. The sandwich is the same.
        as_asked = inverted | (recipe.single_step and recipe.vcov == "unadjusted")
        cov = xp.where(as_asked, spread @ spread.T, cov)
    if stretched and (stretch := _stretch(recipe, sample, found)) is not None:
        classical = recipe.vcov == "classical" or recipe.covariance.kind == "homoskedastic"
        # LIML's classical covariance is σ² times its bread, and no sandwich.
        cov = stretch @ cov if recipe.is_liml and classical else stretch @ cov @ stretch.T
    factor, residual_df = small_sample_factor(recipe, sample, n_free)
    if recipe.small_sample and recipe.equations and not recipe.region.n_restrictions:
        own = xp.sqrt(_factor(recipe, sample, np.repeat(recipe.equations, recipe.equations)))
        factor = xp.outer(own, own)
    cov = (cov + cov.T) * (factor / (2 * n))

    j_df = xp.int32(sample.n_moments - n_free)
    if recipe.drop_redundant:
        weighing = found.efficient_root if recipe.method == "one-step" else found.root
        used = linalg.kept(xp.where(inverted, weighing, found.root))
        j_df = xp.maximum(used.sum(dtype=xp.int32) - n_free, 0)

    # A rank-deficient Jacobian is the cause of whatever the solver then ran into.
    solved = (found.status <= Status.WEIGHT_DID_NOT_SETTLE) | (
        found.status == Status.SINGULAR_COVARIANCE
    )
    status = first_failure(
        (solved & ~identified, Status.NOT_IDENTIFIED),
        (found.status != Status.CONVERGED, found.status),
        (~xp.isfinite(cov).all(), Status.NOT_FINITE),
        (
            recipe.vcov == "misspecified" and inverted & (xp.diag(cov) < 0).any(),
            Status.INDEFINITE_COVARIANCE,
        ),
    )
    valid = xp.where(status == Status.CONVERGED, 1.0, xp.nan)
    variances = xp.diag(cov)
    std_errors = xp.where(variances > 0, xp.sqrt(linalg.nonzero(variances)), 0.0)
    negative = (found.cov_status == Status.INDEFINITE_COVARIANCE) & (variances < 0)
    known = xp.where(found.unmeasured | negative, xp.nan, valid)
    j_stat = found.tilt.ratio if found.tilt else n * residual @ residual
    j_stat = xp.where(j_df > 0, xp.where(inverted, j_stat, xp.nan), 0.0)
    return Estimate(
        found,
        cov * known * known[:, None],
        std_errors * known,
        j_stat * valid,
        j_df,
        residual_df,
        status,
    )


def assumed_moment_cov(recipe: Recipe, sample: Sample, found: Solution) -> Array:
    """The Ω (l, l) inside a sandwich. Classical errors take Σ ⊗ Z'Z/n, whatever Ω the fit has."""
    if recipe.vcov != "classical":
        return found.moment_cov
    classical = omega.Covariance("homoskedastic", scale=recipe.covariance.scale)
    return omega.moment_cov(classical, sample, found.params)


def whitened_inverse(region: Region, found: Solution, root: Array) -> tuple[Array, Array]:
    """(G'WG)⁻¹G' root' (k, l) under the restrictions, and whether that has full rank."""
    return region.solve(found.params, root @ found.jacobian)


def sensitivity(region: Region, found: Solution) -> Array:
    """Λ = -(G'WG)⁻¹G'W (k, l): the derivative of the estimate in ḡ."""
    return -whitened_inverse(region, found, found.root)[0] @ found.root


def row_influence(recipe: Recipe, sample: Sample, found: Solution) -> Array:
    """ψ (k, rows), whose mean is the error of the estimate to first order.

    A false model leaves ḡ away from zero, so the errors in G and W count as well as that in ḡ.
    """
    n_free = len(found.params) - recipe.region.n_restrictions
    if recipe.vcov != "misspecified" or sample.n_moments == n_free:
        rows = sensitivity(recipe.region, found) @ sample.rows(found.params)
        stretch = _stretch(recipe, sample, found)
        return rows if stretch is None else stretch @ rows
    unbounded = replace(recipe, region=replace(recipe.region, bounds=None))
    return _influence_of_counts(unbounded, sample, found)


def _stretch(recipe: Recipe, sample: Sample, found: Solution) -> Array | None:
    """The factor (k, k) on Λ of an estimator whose bread is not (G'WG)⁻¹."""
    if recipe.is_liml:
        return k_class.stretch(recipe, sample, found.params)
    return noise_stretch(recipe, sample, found)


def _windmeijer(recipe: Recipe, sample: Sample, found: Solution) -> Array:
    """n times the covariance of Windmeijer (2005), which lets W = Ω(b₁)⁻¹ move with b₁."""
    total, _, cov = windmeijer_sensitivity(recipe, sample, found)
    return total @ cov @ total.T


def windmeijer_sensitivity(
    recipe: Recipe, sample: Sample, found: Solution
) -> tuple[Array, Array, Array]:
    """Λ (k, l) with the effect of ḡ on the weight, and the b₁ and Ω(b₁) of that weight."""
    weighed_at = found.first_params if recipe.method == "two-step" else found.params
    weighed = (found.root @ found.mean) @ found.root

    def turned(_: Array, covs: Array) -> tuple[Array, Array]:
        return covs[0], covs[1:] @ weighed + weighed @ covs[1:]

    cov, slopes = omega.with_slopes(recipe.covariance, sample, weighed_at, turned)
    direct = sensitivity(recipe.region, found)
    # D (k, k): the derivative of the estimate in the point at which the weight was taken.
    feedback = -direct @ slopes.T
    if recipe.method == "two-step":
        first = found._replace(
            params=weighed_at,
            jacobian=sample.linearize(weighed_at)[1],
            root=steps.first_root(recipe, sample, found)[0],
        )
        total = direct + feedback @ sensitivity(recipe.region, first)
    else:
        errors = xp.sqrt(direct**2 @ xp.diag(found.moment_cov))
        total = linalg.multiplier(feedback, errors) @ direct
    return total, weighed_at, cov


def small_sample_factor(recipe: Recipe, sample: Sample, n_free: int) -> tuple[Array, Array]:
    """The factor on the covariance, and the degrees of freedom of the t and F references."""
    if not recipe.small_sample:
        return xp.float64(1), xp.float64(xp.inf)
    # Each equation of a system has n residuals of its own.
    factor = _factor(recipe, sample, n_free / max(len(recipe.equations), 1))
    if _is_clustered(recipe, sample):
        return factor, xp.float64(omega.term_count(sample)) - 1
    n = xp.float64(recipe.observations or sample.n_obs) - recipe.absorbed.counted
    return factor, n - min(n_free, max(recipe.equations, default=n_free))


def _factor(recipe: Recipe, sample: Sample, n_params: Array) -> Array:
    n = xp.float64(recipe.observations or sample.n_obs)
    n_params = n_params + recipe.absorbed.counted
    # Ω has its own factor for the effects, which this one replaces.
    left = xp.where(n > n_params, n - n_params, xp.nan) * recipe.covariance.scale
    if not _is_clustered(recipe, sample):
        return n / left
    clusters = omega.term_count(sample)
    return clusters / (clusters - 1) * (n - 1) / left


def _is_clustered(recipe: Recipe, sample: Sample) -> bool:
    """The units of a panel are clusters, except under its classical errors."""
    if recipe.observations:
        return not (recipe.method == "one-step" and recipe.vcov == "unadjusted")
    return bool(sample.clusters)


# What noise in the slopes of smoothed moments does to the covariance of the estimate.
#
# Few rows jump inside the cloud, so G is noisy, and each overidentifying moment adds noise that
# looks like information. Many weak moments do the same (Newey and Windmeijer, 2009).

# The share of G'WG that may be put down to noise, which widens an error tenfold.
_MOST_NOISE = 0.9


def noise_stretch(recipe: Recipe, sample: Sample, found: Solution) -> Array | None:
    """(C - N)⁻¹C (k, k), where N is the part of C = G'WG that is noise. None if it has none."""
    k, cloud = len(found.params), sample.moments.tuning
    if not isinstance(cloud, Cloud) or sample.n_moments == k - recipe.region.n_restrictions:
        return None
    jacobian = found.root @ found.jacobian
    inverse, _ = recipe.region.solve(found.params, jacobian)
    unexplained = found.root - jacobian @ (inverse @ found.root)
    if sample.known_cov is None:
        noise = omega.slope_noise(recipe.covariance, sample, found.params, unexplained)
    else:  # with no rows to go by, the cloud is halved
        half = cloud._replace(width=cloud.width / 2, inverse=2 * cloud.inverse)
        change = unexplained @ (sample.tuned(half).linearize(found.params)[1] - found.jacobian)
        noise = _noise_per_change(cloud.width.shape[1]) * change.T @ change

    share = inverse @ inverse.T @ noise
    share = share / xp.maximum(_largest_root(share) / _MOST_NOISE, 1.0)
    return linalg.multiplier(share, linalg.column_norms(inverse.T))


@cache
def _noise_per_change(k: int) -> float:
    """The variance of G over that of its change when a cloud of k dimensions is halved.

    Jumps that fall at random make a moment a Brownian field. A sum of its values at the points z,
    with weights a that add up to zero, then has a variance in proportion to -Σ a_i a_j ‖z_i - z_j‖.
    """
    wide = offsets(k)[1:]
    points = np.vstack([wide, wide / 2])
    products = points @ points.T
    squares = np.diag(products)
    distances = np.sqrt(np.maximum(squares + squares[:, None] - 2 * products, 0))
    slope, change = np.vstack([wide, 0 * wide]), np.vstack([-wide, 2 * wide])
    return float((slope * (distances @ slope)).sum() / (change * (distances @ change)).sum())


def _largest_root(matrix: Array) -> Array:
    """A close upper bound on real eigenvalues, from the trace of the 16th power."""
    for _ in range(4):
        matrix = matrix @ matrix
    return xp.abs(xp.diag(matrix).sum()) ** (1 / 16)
