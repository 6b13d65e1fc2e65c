"""The most that J, S and their like can be, whatever the data.

An uncentered Ω is g'Kg/n for a matrix K of weights on pairs of rows. It grows with the mean that is
tested, so n ḡ'Ω⁻¹ḡ never passes 1'K⁻¹1: about the number of independent terms in Ω.
"""

from collections.abc import Callable
from dataclasses import replace
from math import inf

import numpy as np

from jaxgmm.engine import linalg, singular
from jaxgmm.engine.backend import Array, xp
from jaxgmm.engine.config import Config, Solution
from jaxgmm.engine.constraints import Constraints, Restriction
from jaxgmm.engine.covariance import hac, omega
from jaxgmm.engine.covariance.omega import Covariance
from jaxgmm.engine.sample import Sample
from jaxgmm.engine.several_samples import split
from jaxgmm.inference.distributions import chi2_tail
from jaxgmm.inference.hypotheses import narrowed
from jaxgmm.inference.outcome import Outcome, conditional_pvalue

Rule = Callable[[Config, Sample, Solution], Array]  # one of the functions `of_…` below

SIZE = 0.05  # a test that can never reject at this size has no p-value
WAY_OUT = (
    "Use fewer moments or lags. A covariance with center=True has no ceiling, but from so few "
    "terms it rejects a true model too often"
)
FEWER_ONLY = "Use fewer moments or lags"  # for a test that center=True does not reach
_AS_INFINITE = 1e6


def ceiling(covariance: Covariance, sample: Sample, bandwidth: Array | None) -> Array:
    """The ceiling of n ḡ'Ω⁻¹ḡ when ḡ and Ω come from the same rows. It may be infinite.

    It is a strict bound but for two-way clusters, prewhitening and kernels other than Bartlett's.
    There it is near the value that the statistic tends to as the model gets worse.
    """
    if sample.is_joint:
        return sum(_of_each(covariance, sample, bandwidth))
    if covariance.center or covariance.kind == "cosine" or not sample.has_rows:
        return inf
    return _terms(covariance, sample, bandwidth) / covariance.scale


def _of_each(covariance: Covariance, sample: Sample, bandwidth: Array | None) -> list[Array]:
    """The ceiling of each sample's own part of the statistic."""
    parts = split(covariance, replace(sample, bandwidth=bandwidth))
    return [ceiling(part.covariance, part.sample, part.sample.bandwidth) for part in parts]


def _within(config: Config, sample: Sample, solution: Solution, constraints: Constraints) -> Array:
    """The ceiling of the least n ḡ'Ω⁻¹ḡ within `constraints`.

    It is that of one sample alone, if the parameters can set the moments of all others to zero.
    """
    if not sample.is_joint:
        return ceiling(config.covariance, sample, solution.bandwidth)
    each = _of_each(config.covariance, sample, solution.bandwidth)
    most = sum(each)
    inverse, _ = constraints.solve(solution.params, solution.whitened_jacobian)
    reach = solution.efficient_factor @ solution.jacobian @ inverse
    for part, own in zip(split(config.covariance, sample), each, strict=True):
        others = reach[np.delete(np.arange(len(reach)), part.moments)]
        if 0 < len(others) <= len(solution.params) - constraints.n_restrictions:
            fitted = linalg.kept(linalg.inverse_factor(others @ others.T)[0]).all()
            most = xp.where(fitted, xp.minimum(most, own), most)
    return most


def _terms(covariance: Covariance, sample: Sample, bandwidth: Array | None) -> Array:
    """1'K⁻¹1."""
    if covariance.kind == "homoskedastic":
        return sample.n_obs * min(sample.moments.plan.factor_sizes)
    if covariance.kind != "hac":
        counted = xp.eager and sample.clusters and sample.counts is None
        return min(sample.cluster_slots) if counted else omega.term_count(sample)
    # Each date adds a term for every `span` periods since the last, and one at most.
    span = xp.maximum(hac.lag_weights(covariance.window, bandwidth, sample.n_rows).sum(), 1.0)
    if sample.dates is None:
        return 1 + (sample.n_rows - 1) / span
    present = xp.sort(sample.dates)
    steps = present[1:] - present[:-1]  # zero between rows that share a date
    apart = steps > (inf if sample.reach is None else sample.reach)
    return 1 + xp.where(apart, 1.0, xp.minimum(steps / span, 1.0)).sum()


def of_j(config: Config, sample: Sample, solution: Solution) -> Array:
    """The ceiling of J and C. A likelihood ratio has none.

    After `restrict`, a false restriction can carry J past it, and false moments still cannot.
    """
    return inf if config.tilts else _within(config, sample, solution, config.constraints)


def of_c(config: Config, sample: Sample, solution: Solution, suspect: Array) -> Array:
    """`of_j`, or less if the `suspect` moments (l,) lie in only some of several samples."""
    if not sample.is_joint:
        return of_j(config, sample, solution)
    each = _of_each(config.covariance, sample, solution.bandwidth)
    tested = [suspect[part.moments].any() for part in split(config.covariance, sample)]
    most = xp.where(xp.asarray(tested), xp.asarray(each), 0.0).sum()
    return xp.minimum(most, of_j(config, sample, solution))


def of_fitted_j(config: Config, sample: Sample, solution: Solution) -> Array:
    """`of_j`, or less where each moment to spare is one cluster's alone, and so adds one to J."""
    most, factor = of_j(config, sample, solution), solution.efficient_factor
    if most == inf or not (clustered := [part for part in sample.parts if part.clusters]):
        return most
    spare = linalg.kept(factor).sum() + config.constraints.n_restrictions - len(solution.params)
    if not sample.n_obs * ((factor @ solution.mean) ** 2).sum() > spare / 2:  # which spares a pass
        return most
    lone = sum(max(singular.lone_clusters(part, solution.params)) for part in clustered)
    return min(most, lone) if lone >= spare else most


def of_series(config: Config, sample: Sample, solution: Solution) -> Array:
    """The ceiling of a test on other series than the moments, with the Ω of `omega.series_cov`."""
    covariance = config.covariance
    if covariance.kind == "homoskedastic":
        covariance = replace(covariance, kind="robust", center=False)
    return ceiling(covariance, sample, solution.bandwidth)


def of_s(config: Config, sample: Sample, solution: Solution, h: Restriction | None = None) -> Array:
    """The ceiling of S, and so of K and CLR, which are parts of it. The reduced forms have none."""
    if h is None or not sample.is_joint:
        return ceiling(config.covariance, sample, solution.bandwidth)
    return _within(config, sample, solution, narrowed(config.constraints, h))


def of_lm(config: Config, sample: Sample, solution: Solution) -> Array:
    """The ceiling of the LM tests in forms 1 and 2, whose sandwich takes Ω under the null."""
    holds_weight = config.vcov in ("unadjusted", "classical")
    if holds_weight or config.tilts:
        return of_dm(config, sample, solution)
    return of_s(config, sample, solution)


def of_dm(config: Config, sample: Sample, solution: Solution) -> Array:
    """The ceiling of DM and of LM in form 3. They have none unless the weight moves to the null."""
    return of_s(config, sample, solution) if config.method == "cue" else inf


def of_rank_test(config: Config, sample: Sample, solution: Solution) -> Array:
    """The ceiling of the rank test, which never centers its Ω."""
    return ceiling(replace(config.covariance, center=False), sample, solution.bandwidth)


def out_of_reach(most: float, df: int, size: float = SIZE) -> str | None:
    """On the host: the end of a sentence on a χ² statistic that `most` keeps from rejecting."""
    if not chi2_tail(float(most), int(df)) > size:
        return None
    from scipy.special import chdtri

    return (
        f"cannot pass about {most:.4g} under this Omega whatever the data, and the "
        f"{100 * size:g}% critical value of chi2({df}) is {chdtri(df, size):.4g}"
    )


def least_conditional_pvalue(test: Outcome, most: Array) -> Array:
    """The CLR test's p-value at its ceiling. Given a low strength, its critical value nears S's."""
    top = xp.minimum(xp.maximum(test.statistic, most), _AS_INFINITE)
    return conditional_pvalue(test._replace(statistic=top))


def can_reject(statistic: Array, df: Array, most: Array) -> Array:
    """For a batch: whether this χ² statistic or its ceiling `most` reaches the critical value."""
    # Wilson and Hilferty's cube, with a term in 1/df that brings it within 0.001 of the value.
    df = xp.maximum(xp.float64(df), 1.0)
    base = 1 - 2 / (9 * df) + 1.6448536 * xp.sqrt(2 / (9 * df))
    return ~(xp.maximum(statistic, most) < df * base**3 + 0.0947 / df**0.8)
