"""Tests that keep their size however weak the identification, and their inversion on a grid."""

from collections.abc import Callable
from dataclasses import replace

from jaxgmm.engine import linalg, steps, variance
from jaxgmm.engine.arrays import Array, xp
from jaxgmm.engine.covariance import omega
from jaxgmm.engine.recipe import Estimate, Recipe, Solution
from jaxgmm.engine.region import Region
from jaxgmm.engine.restrictions import FixedValues, Restriction
from jaxgmm.engine.sample import Sample
from jaxgmm.engine.status import Status, first_failure
from jaxgmm.errors import OptionError
from jaxgmm.inference.hypotheses import narrowed
from jaxgmm.inference.outcome import Outcome, outcome, squared_length, unless, with_bandwidth

# Far from the estimate the CUE criterion is nearly flat, and the search crawls or runs off. A grid
# has many such points, and must not spend a whole fit's iterations on each.
_MAX_ITERATIONS = 500


def s_test(recipe: Recipe, sample: Sample, estimate: Estimate, h: Restriction) -> Outcome:
    """Stock and Wright (2000): the least n ḡ'Ω(b)⁻¹ḡ under the null."""
    region = narrowed(recipe.region, h)
    if not recipe.smooth and region.n_restrictions == sample.moments.plan.n_params:
        sample = sample.tuned(None)  # which needs no slope, and so no smoothing
    found = _concentrate(recipe, sample, estimate, region, slopes=False)
    df = linalg.kept(found.root).sum() - (len(found.params) - region.n_restrictions)
    statistic = sample.n_obs * squared_length(found.root @ found.mean)
    return outcome(statistic, df, estimate.status, found.status)


def k_test(recipe: Recipe, sample: Sample, estimate: Estimate, h: Restriction) -> Outcome:
    """Kleibergen (2005): the part of S that lies along D, the Jacobian made independent of ḡ."""
    if recipe.covariance.window.prewhiten:
        raise OptionError(
            "The K test needs the covariance of the moments with their derivatives, which a "
            "prewhitened Ω does not define. Use s_test, or HAC without prewhiten."
        )
    region = narrowed(recipe.region, h)
    found = _concentrate(recipe, sample, estimate, region)
    found = found._replace(jacobian=_decorrelated_jacobian(recipe, sample, found))

    def explained(within: Region) -> tuple[Array, Array]:
        inverse, full_rank = variance.whitened_inverse(within, found, found.root)
        step = inverse @ (found.root @ found.mean)
        return sample.n_obs * squared_length(found.root @ (found.jacobian @ step)), full_rank

    statistic, full_rank = explained(recipe.region)
    if region.n_restrictions < len(found.params):
        # Zero, unless a bound stopped a parameter that was concentrated out.
        statistic -= explained(region)[0]
    identified = unless(full_rank, Status.NOT_IDENTIFIED)
    return outcome(statistic, h.size, estimate.status, found.status, identified)


def on_grid(
    recipe: Recipe,
    sample: Sample,
    estimate: Estimate,
    points: Array,
    test: Callable[[Recipe, Sample, Estimate, Restriction], Outcome],
    positions: tuple[int, ...],
) -> Outcome:
    """Test b[positions] = point for each of `points` (count, len(positions))."""
    sample = sample.prepare()

    def at(point: Array) -> Outcome:
        h = Restriction((FixedValues(point, positions),))
        return test(recipe, sample, estimate, h)

    return xp.map(at, points)


def _concentrate(
    recipe: Recipe, sample: Sample, estimate: Estimate, region: Region, slopes: bool = True
) -> Solution:
    """The CUE within `region`. Without `slopes`, its Jacobian may be the fit's."""
    fit = estimate.solution
    sample = with_bandwidth(sample, fit)
    regular = (fit.cov_status == Status.CONVERGED) & ~fit.imposed.any()
    start = xp.where((estimate.status == Status.CONVERGED) & regular, fit.params, xp.nan)
    if region.n_restrictions < len(start):
        updating = replace(recipe, method="cue", first_root=fit.efficient_root, region=region)
        updating = replace(updating, max_iterations=_MAX_ITERATIONS)
        # A local minimum would reject too often, so every step also starts afresh from the fit.
        found = steps.solve(updating, sample, start, start[None])
        return found._replace(status=xp.where(found.status == 0, found.cov_status, found.status))

    params, feasible = region.enter(start, 1 / linalg.nonzero(xp.abs(start)))
    mean, jacobian = sample.linearize(params) if slopes else (sample.mean(params), fit.jacobian)
    cov = omega.moment_cov(recipe.covariance, sample, params)
    used = linalg.kept(fit.efficient_root) | (not recipe.drop_redundant)
    root, indefinite = linalg.inverse_root(cov * used * used[:, None])
    status = first_failure(
        (~feasible, Status.INFEASIBLE),
        (~xp.isfinite(mean.sum() + cov.sum()), Status.NOT_FINITE),
        (indefinite, Status.INDEFINITE_COVARIANCE),
        ((linalg.kept(root) != used).any(), Status.SINGULAR_COVARIANCE),
    )
    return fit._replace(params=params, mean=mean, jacobian=jacobian, root=root, status=status)


def _decorrelated_jacobian(recipe: Recipe, sample: Sample, found: Solution) -> Array:
    """D (l, k), whose column j is G_j - cov(∂g/∂b_j, g) Ω⁻¹ḡ."""
    if sample.known_cov is not None:
        return found.jacobian
    sample = with_bandwidth(sample, found)
    weighed = (found.root @ found.mean) @ found.root
    _, explained = omega.with_slopes(
        recipe.covariance, sample, found.params, lambda _, covs: (None, covs[1:] @ weighed)
    )
    return found.jacobian - explained.T
