"""Tests of h(b) = 0: Wald, Lagrange multiplier and distance metric (Newey and McFadden, 1994)."""

from dataclasses import replace

from jaxgmm.engine import criterion, estimator, linalg, steps, variance
from jaxgmm.engine.backend import Array, xp
from jaxgmm.engine.config import Estimate, Recipe, Solution
from jaxgmm.engine.constraints import Region, Restriction
from jaxgmm.engine.sample import Sample
from jaxgmm.engine.status import Status
from jaxgmm.errors import OptionError
from jaxgmm.inference.outcome import (
    LOWER_MINIMUM,
    NO_VARIANCE,
    Outcome,
    is_efficient,
    least,
    outcome,
    squared_length,
    unless,
    with_bandwidth,
)


def check_form(recipe: Recipe, sample: Sample, test: str, form: int | None = None) -> None:
    """Refuse a form of "Wald", "LM" or "DM" that would not be χ² on this fit."""
    if test != "DM" and (isinstance(form, bool) or form not in (1, 2, 3)):
        raise OptionError(f"form must be 1, 2 or 3, not {form!r}.")
    name = "The DM test" if test == "DM" else f"Form {form} of the {test} test"
    needs_efficiency = test == "DM" or form == 3
    if needs_efficiency and not is_efficient(recipe, sample):
        raise OptionError(
            f"{name} is chi2 only under an efficient weight, and the weight of a one-step fit is "
            'not known to be one. Fit with method="two-step", or use form 1 or 2 of wald or lm.'
        )
    if recipe.vcov == "misspecified" and (needs_efficiency or test == "LM"):
        raise OptionError(
            f'{name} is chi2 only if the model is true, which vcov="misspecified" does not assume. '
            "Use form 1 or 2 of wald, or fit with another vcov."
        )


def split_constraint(recipe: Recipe) -> tuple[Recipe, Restriction]:
    """The recipe without its constraint, and the constraint."""
    if recipe.region.restriction is None:
        raise OptionError(
            "This fit has no constraint. Give a hypothesis, as in fit.lm(h) or fit.restrict(h), "
            "or fit with GMM(constraint=h)."
        )
    free = replace(recipe, region=replace(recipe.region, restriction=None, fixed=None))
    return free, recipe.region.restriction


def narrowed(region: Region, h: Restriction) -> Region:
    """The part of a region where h(b) = 0 too. The rows of h come last."""
    imposed = region.restriction
    return replace(region, restriction=h if imposed is None else imposed + h)


def restricted_recipe(recipe: Recipe, sample: Sample, found: Solution, h: Restriction) -> Recipe:
    """The fit's own criterion under h(b) = 0. A weight that moves with b goes on moving."""
    if recipe.is_liml:
        raise OptionError(
            "LIML has no weight to hold while a null is imposed. Use form 1 of wald or clr_test, "
            'or fit with method="cue", which is LIML under Homoskedastic().'
        )
    method = "fixed" if is_efficient(recipe, sample) else "one-step"
    return replace(
        recipe,
        method=recipe.method if recipe.weight_moves else method,
        first_root=found.root,
        region=narrowed(recipe.region, h),
    )


def delta_cov(slope: Array, cov: Array) -> Array:
    """The covariance of a function of the estimates, given its Jacobian."""
    spread, variances = linalg.propagate(slope, cov), xp.diag(cov)
    # What a constraint fixes is left with a variance of rounding, and would get a z from it.
    terms = (xp.abs(slope) @ xp.sqrt(xp.where(variances > 0, variances, 0.0))) ** 2
    varies = xp.where(xp.diag(spread) >= -1e-12 * terms, xp.diag(spread) > 1e-15 * terms, xp.nan)
    return (spread + spread.T) / 2 * xp.outer(varies, varies)


def quadratic_form(value: Array, slope: Array, cov: Array) -> Outcome:
    """value'(slope cov slope')⁻¹value, for `value` (q,), `slope` (q, k) and `cov` (k, k)."""
    spread = linalg.propagate(slope, cov)
    cov = xp.where(xp.isfinite(cov), cov, 0.0)
    # What a constraint has fixed keeps a variance made of rounding, far below that of its terms.
    terms = (xp.abs(slope) @ xp.sqrt(xp.abs(xp.diag(cov)))) ** 2
    root, _ = linalg.inverse_root(spread)
    varies = linalg.kept(root) & (root**2 @ terms < 100 / linalg.REDUNDANT_VARIANCE)
    return outcome(squared_length(root @ value), len(value), unless(varies.all(), NO_VARIANCE))


def restrict(recipe: Recipe, sample: Sample, estimate: Estimate, h: Restriction) -> Estimate:
    """b̃, which the tests below take as `under_null`, so that they can share one minimisation."""
    found = estimate.solution
    under_null = restricted_recipe(_uncorrected(recipe), sample, found, h)
    # From NaN the solver stops at once, so a failed fit costs a batch nothing more.
    weighed = (found.cov_status == Status.CONVERGED) | (not is_efficient(recipe, sample))
    start = xp.where((estimate.status == Status.CONVERGED) & weighed, found.params, xp.nan)
    return estimator.estimate(under_null, with_bandwidth(sample, found), start)


def wald(
    recipe: Recipe,
    sample: Sample,
    estimate: Estimate,
    h: Restriction,
    under_null: Estimate,
    form: int,
) -> Outcome:
    """Forms 2 and 3 of the Wald test, which measure the distance from b̂ to b̃."""
    found = estimate.solution
    slope, distance = h.linearize(found.params)[1], found.params - under_null.solution.params
    if form == 2:
        test = quadratic_form(slope @ distance, slope, estimate.cov)
    else:
        length = squared_length(found.root @ (found.jacobian @ distance))
        test = outcome(criterion_scale(recipe, sample, found) * length, len(slope))
    return outcome(test.statistic, test.df, estimate.status, under_null.status, test.status)


def lm(
    recipe: Recipe,
    sample: Sample,
    estimate: Estimate,
    h: Restriction,
    under_null: Estimate,
    form: int,
) -> Outcome:
    """The Lagrange multiplier test of adding h to the recipe. Of `estimate` it reads the status."""
    found = under_null.solution
    score = _score(recipe, sample, found)
    slope = h.linearize(found.params)[1]

    # The model without h, taken at b̃. C⁻¹ is inverse inverse'.
    free = variance.finish(_uncorrected(recipe), sample, found, stretched=False)
    inverse, _ = variance.whitened_inverse(recipe.region, found, found.root)
    if form == 3:
        test = outcome(
            criterion_scale(recipe, sample, found) * squared_length(score @ inverse), len(slope)
        )
    else:
        if form == 1:
            gammas = _to_multipliers(narrowed(recipe.region, h), found) @ score
            score = -gammas[-len(slope) :] @ slope
        test = quadratic_form(slope @ (inverse @ (score @ inverse)), slope, free.cov)
    statuses = (estimate.status, under_null.status, free.status, test.status)
    return outcome(test.statistic, test.df, *statuses)


def dm(
    recipe: Recipe, sample: Sample, estimate: Estimate, h: Restriction, under_null: Estimate
) -> Outcome:
    """The distance metric test: the rise in the criterion that h causes."""
    free, restricted = (
        criterion_scale(recipe, sample, found) / sample.n_obs * least(sample.n_obs, found)
        for found in (estimate.solution, under_null.solution)
    )
    slack = criterion.slack_of(sample, estimate.solution.root)
    noise = 0.0 if slack.noise is None else xp.sqrt(sample.n_obs * (slack.noise**2).sum())
    rises = unless(restricted - free > -(1e-6 + 10 * noise) * (1 + free), LOWER_MINIMUM)
    test = outcome(restricted - free, h.size, estimate.status, under_null.status, rises)
    # A null under which no probabilities make the moments hold has no likelihood at all.
    outside = under_null.status == Status.OUTSIDE_CONVEX_HULL
    outside &= estimate.status == Status.CONVERGED
    impossible = Outcome(xp.float64(xp.inf), test.df, xp.int32(Status.CONVERGED))
    return xp.choose(outside, impossible, test)


def multipliers(recipe: Recipe, sample: Sample, found: Solution) -> tuple[Array, Array]:
    """γ (q,) with ∇Q + A'γ = 0 at a constrained estimate, and its covariance under the null."""
    to_multipliers = _to_multipliers(recipe.region, found)
    jacobian = found.root @ found.jacobian
    inverse, _ = variance.whitened_inverse(recipe.region, found, found.root)
    spread = to_multipliers @ (jacobian.T - jacobian.T @ jacobian @ inverse)
    cov = spread @ spread.T
    if recipe.vcov != "unadjusted":
        spread = spread @ found.root
        cov = spread @ variance.assumed_moment_cov(recipe, sample, found) @ spread.T
    return to_multipliers @ _score(recipe, sample, found), cov / criterion_scale(
        recipe, sample, found
    )


def _uncorrected(recipe: Recipe) -> Recipe:
    """The corrected covariances are derivatives of the whole estimator, and exist only at b̂."""
    return replace(recipe, vcov="sandwich") if recipe.vcov in variance.CORRECTED else recipe


def _score(recipe: Recipe, sample: Sample, found: Solution) -> Array:
    """∇Q, shape (k,)."""
    if not recipe.weight_moves:
        return (found.root @ found.mean) @ (found.root @ found.jacobian)
    problem = steps.last_criterion(recipe, with_bandwidth(sample, found), recipe.region, found.root)
    residual, jacobian, _, _ = problem.linearize(found.params)
    return residual @ jacobian


def _to_multipliers(region: Region, found: Solution) -> Array:
    """The matrix (q, k) that takes ∇Q to the multipliers."""
    scale = linalg.nonzero(linalg.column_norms(found.root @ found.jacobian))
    return -linalg.pseudo_inverse((region.linearize(found.params)[1] / scale).T)[0] / scale


def criterion_scale(recipe: Recipe, sample: Sample, found: Solution) -> Array:
    """n over the small-sample factor, which the forms without a covariance take as well."""
    n_free = len(found.params) - recipe.region.n_restrictions
    return sample.n_obs / variance.small_sample_factor(recipe, sample, n_free)[0]
