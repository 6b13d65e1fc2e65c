"""Tests of h(b) = 0: Wald, Lagrange multiplier and distance metric (Newey and McFadden, 1994)."""

from dataclasses import replace

from jaxgmm.engine import criterion, estimator, linalg, steps, variance
from jaxgmm.engine.backend import Array, xp
from jaxgmm.engine.config import Config, Estimate, Solution
from jaxgmm.engine.constraints import Constraints, Restriction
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


def check_form(config: Config, sample: Sample, test: str, form: int | None = None) -> None:
    """Refuse a form of "Wald", "LM" or "DM" that would not be χ² on this fit."""
    if test != "DM" and (isinstance(form, bool) or form not in (1, 2, 3)):
        raise OptionError(f"form must be 1, 2 or 3, not {form!r}.")
    name = "The DM test" if test == "DM" else f"Form {form} of the {test} test"
    needs_efficiency = test == "DM" or form == 3
    if needs_efficiency and not is_efficient(config, sample):
        raise OptionError(
            f"{name} is chi2 only under an efficient weight, and the weight of a one-step fit is "
            'not known to be one. Fit with method="two-step", or use form 1 or 2 of wald or lm.'
        )
    if config.vcov == "misspecified" and (needs_efficiency or test == "LM"):
        raise OptionError(
            f'{name} is chi2 only if the model is true, which vcov="misspecified" does not assume. '
            "Use form 1 or 2 of wald, or fit with another vcov."
        )


def split_constraint(config: Config) -> tuple[Config, Restriction]:
    """The config without its constraint, and the constraint."""
    if config.constraints.restriction is None:
        raise OptionError(
            "This fit has no constraint. Give a hypothesis, as in fit.lm(h) or fit.restrict(h), "
            "or fit with GMM(constraint=h)."
        )
    free = replace(config, constraints=replace(config.constraints, restriction=None, fixed=None))
    return free, config.constraints.restriction


def narrowed(constraints: Constraints, h: Restriction) -> Constraints:
    """The part of the feasible set where h(b) = 0 too. The rows of h come last."""
    imposed = constraints.restriction
    return replace(constraints, restriction=h if imposed is None else imposed + h)


def restricted_config(config: Config, sample: Sample, solution: Solution, h: Restriction) -> Config:
    """The fit's own criterion under h(b) = 0. A weight that moves with b goes on moving."""
    if config.is_liml:
        raise OptionError(
            "LIML has no weight to hold while a null is imposed. Use form 1 of wald or clr_test, "
            'or fit with method="cue", which is LIML under Homoskedastic().'
        )
    method = "fixed" if is_efficient(config, sample) else "one-step"
    return replace(
        config,
        method=config.method if config.weight_moves else method,
        first_factor=solution.weight_factor,
        constraints=narrowed(config.constraints, h),
    )


def delta_cov(jacobian: Array, cov: Array) -> Array:
    """The covariance of a function of the estimates, given its Jacobian."""
    spread, variances = linalg.propagate(jacobian, cov), xp.diag(cov)
    # What a constraint fixes is left with a variance of rounding, and would get a z from it.
    terms = (xp.abs(jacobian) @ xp.sqrt(xp.where(variances > 0, variances, 0.0))) ** 2
    varies = xp.where(xp.diag(spread) >= -1e-12 * terms, xp.diag(spread) > 1e-15 * terms, xp.nan)
    return (spread + spread.T) / 2 * xp.outer(varies, varies)


def quadratic_form(value: Array, jacobian: Array, cov: Array) -> Outcome:
    """value'(J cov J')⁻¹value, for `value` (q,), J = `jacobian` (q, k) and `cov` (k, k)."""
    spread = linalg.propagate(jacobian, cov)
    cov = xp.where(xp.isfinite(cov), cov, 0.0)
    # What a constraint has fixed keeps a variance made of rounding, far below that of its terms.
    terms = (xp.abs(jacobian) @ xp.sqrt(xp.abs(xp.diag(cov)))) ** 2
    factor, _ = linalg.inverse_factor(spread)
    varies = linalg.kept(factor) & (factor**2 @ terms < 100 / linalg.REDUNDANT_VARIANCE)
    return outcome(squared_length(factor @ value), len(value), unless(varies.all(), NO_VARIANCE))


def restrict(config: Config, sample: Sample, estimate: Estimate, h: Restriction) -> Estimate:
    """The estimate b̃ under h(b) = 0. The tests below share it, as `under_null`."""
    solution = estimate.solution
    under_null = restricted_config(_uncorrected(config), sample, solution, h)
    # From NaN the solver stops at once, so a failed fit costs a batch nothing more.
    weighed = (solution.cov_status == Status.CONVERGED) | (not is_efficient(config, sample))
    start = xp.where((estimate.status == Status.CONVERGED) & weighed, solution.params, xp.nan)
    return estimator.estimate(under_null, with_bandwidth(sample, solution), start)


def wald(
    config: Config,
    sample: Sample,
    estimate: Estimate,
    h: Restriction,
    under_null: Estimate,
    form: int,
) -> Outcome:
    """Forms 2 and 3 of the Wald test, which measure the distance from b̂ to b̃."""
    solution = estimate.solution
    _, jacobian = h.linearize(solution.params)
    distance = solution.params - under_null.solution.params
    if form == 2:
        test = quadratic_form(jacobian @ distance, jacobian, estimate.cov)
    else:
        length = squared_length(solution.weight_factor @ (solution.jacobian @ distance))
        test = outcome(criterion_scale(config, sample, solution) * length, len(jacobian))
    test = outcome(test.statistic, test.df, estimate.status, under_null.status, test.status)
    return as_wald(config, estimate, test)


def as_wald(config: Config, estimate: Estimate, test: Outcome) -> Outcome:
    """A test whose statistic has the factors of this estimate's covariance, with its reference."""
    if config.covariance.kind != "cosine":
        return test
    return test._replace(cosines=estimate.residual_df)


def lm(
    config: Config,
    sample: Sample,
    estimate: Estimate,
    h: Restriction,
    under_null: Estimate,
    form: int,
) -> Outcome:
    """The Lagrange multiplier test of adding h to the config. Of `estimate` it reads the status."""
    solution = under_null.solution
    score = _score(config, sample, solution)
    jacobian = h.linearize(solution.params)[1]

    # The model without h, taken at b̃. C⁻¹ is inverse inverse'.
    free = variance.finish(_uncorrected(config), sample, solution, stretched=False)
    inverse, _ = variance.whitened_inverse(config.constraints, solution, solution.weight_factor)
    if form == 3:
        length = squared_length(score @ inverse)
        scale = criterion_scale(config, sample, solution, under_null=True)
        test = outcome(scale * length, len(jacobian))
    else:
        if form == 1:
            gammas = _to_multipliers(narrowed(config.constraints, h), solution) @ score
            score = -gammas[-len(jacobian) :] @ jacobian
        test = quadratic_form(jacobian @ (inverse @ (score @ inverse)), jacobian, free.cov)
    statuses = (estimate.status, under_null.status, free.status, test.status)
    return as_wald(config, free, outcome(test.statistic, test.df, *statuses))


def dm(
    config: Config, sample: Sample, estimate: Estimate, h: Restriction, under_null: Estimate
) -> Outcome:
    """The distance metric test: the rise in the criterion that h causes."""
    scale = criterion_scale(config, sample, estimate.solution) / sample.n_obs
    free, restricted = (
        scale * least(sample.n_obs, each) for each in (estimate.solution, under_null.solution)
    )
    tolerances = criterion.tolerances_of(sample, estimate.solution.weight_factor)
    noise = 0.0 if tolerances.noise is None else xp.sqrt(sample.n_obs * (tolerances.noise**2).sum())
    rises = unless(restricted - free > -(1e-6 + 10 * noise) * (1 + free), LOWER_MINIMUM)
    test = outcome(restricted - free, h.size, estimate.status, under_null.status, rises)
    # A null under which no probabilities make the moments hold has no likelihood at all.
    outside = under_null.status == Status.OUTSIDE_CONVEX_HULL
    outside &= estimate.status == Status.CONVERGED
    impossible = Outcome(xp.float64(xp.inf), test.df, xp.int32(Status.CONVERGED))
    return as_wald(config, estimate, xp.choose(outside, impossible, test)._replace(df=test.df))


def multipliers(config: Config, sample: Sample, solution: Solution) -> tuple[Array, Array]:
    """γ (q,) with ∇Q + A'γ = 0 at a constrained estimate, and its covariance under the null."""
    to_multipliers = _to_multipliers(config.constraints, solution)
    jacobian = solution.whitened_jacobian
    inverse, _ = config.constraints.solve(solution.params, jacobian)
    spread = to_multipliers @ (jacobian.T - jacobian.T @ jacobian @ inverse)
    cov = spread @ spread.T
    if config.vcov != "unadjusted":
        spread = spread @ solution.weight_factor
        cov = spread @ variance.assumed_moment_cov(config, sample, solution) @ spread.T
    scale = criterion_scale(config, sample, solution)
    if config.covariance.kind == "cosine":  # whose factor is that of the LM test
        free, _ = split_constraint(config)
        scale *= variance.weight_noise(config, sample, solution)[0]
        scale /= variance.weight_noise(free, sample, solution, under_null=True)[0]
    return to_multipliers @ _score(config, sample, solution), cov / scale


def _uncorrected(config: Config) -> Config:
    """The config with a plain sandwich, since the corrected covariances exist only at b̂."""
    return replace(config, vcov="sandwich") if config.vcov in variance.CORRECTED else config


def _score(config: Config, sample: Sample, solution: Solution) -> Array:
    """∇Q, shape (k,)."""
    if not config.weight_moves:
        return solution.residual @ solution.whitened_jacobian
    sample = with_bandwidth(sample, solution)
    objective = steps.last_criterion(config, sample, config.constraints, solution.weight_factor)
    residual, jacobian, _, _ = objective.linearize(solution.params)
    return residual @ jacobian


def _to_multipliers(constraints: Constraints, solution: Solution) -> Array:
    """The matrix (q, k) that takes ∇Q to the multipliers."""
    scale = linalg.nonzero(linalg.column_norms(solution.whitened_jacobian))
    return -linalg.pseudo_inverse((constraints.linearize(solution.params)[1] / scale).T)[0] / scale


def criterion_scale(
    config: Config, sample: Sample, solution: Solution, under_null: bool = False
) -> Array:
    """n over the factors on the covariance, which the forms without one take as well."""
    n_free = len(solution.params) - config.constraints.n_restrictions
    factor, _ = variance.small_sample_factor(config, sample, n_free)
    if config.covariance.kind == "cosine":
        factor = factor * variance.weight_noise(config, sample, solution, under_null)[0]
    return sample.n_obs / factor
