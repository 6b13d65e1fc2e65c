"""What every test computes, and the pieces of algebra that the tests share."""

from dataclasses import replace
from functools import cache
from importlib import import_module
from math import inf, lgamma
from typing import NamedTuple

import numpy as np

from jaxgmm.engine import linalg
from jaxgmm.engine.backend import Array, eager, xp
from jaxgmm.engine.config import Config, Solution, first_failure
from jaxgmm.engine.covariance import omega
from jaxgmm.engine.sample import Sample
from jaxgmm.engine.status import Status
from jaxgmm.errors import NotApplicableError
from jaxgmm.inference.distributions import chi2_tail, f_tail, hotelling
from jaxgmm.tracing.graph import is_traced

# Failures that only a test can have. They travel in place of a `Status`.
NO_VARIANCE = -1  # what is tested has a singular covariance
LOWER_MINIMUM = -2  # the restricted fit beats the free one, which is then only a local minimum
BLOWN_UP = -3  # a prewhitened Ω has taken the mean of the moments for persistence


class Outcome(NamedTuple):
    """A statistic that is χ² under the null, or NaN unless `status` is CONVERGED."""

    statistic: Array
    df: Array
    status: Array
    conditional: tuple[Array, Array] | None = None  # of the CLR test: see `conditional_pvalue`
    cosines: Array | None = None  # if the statistic is instead Hotelling's T² on so many


def outcome(statistic: Array, df: Array, *statuses: Array) -> Outcome:
    """An outcome that fails with the first of `statuses` that is not CONVERGED."""
    status = first_failure(
        *((code != Status.CONVERGED, code) for code in statuses),
        (~xp.isfinite(statistic), Status.NOT_FINITE),
    )
    statistic = xp.where(status == Status.CONVERGED, xp.maximum(statistic, 0.0), xp.nan)
    return Outcome(statistic, df.astype(xp.int32) if is_traced(df) else np.int32(df), status)


def on_cosines(
    test: Outcome, config: Config, sample: Sample, spent: Array = 0, j_stat: Array = 0.0
) -> Outcome:
    """The test with its reference if Ω is from ν cosines, and else as it is.

    A statistic that is net of `spent` other moments, whose own is `j_stat`, has as many cosines
    fewer, as in `variance.weight_noise`.
    """
    if not (terms := omega.cosine_count(config.covariance, sample)):
        return test
    left = xp.float64(terms - spent)
    return test._replace(statistic=test.statistic * left / (terms + j_stat), cosines=left)


def refuse_cosines(config: Config, what: str, way_out: str) -> None:
    """Refuse a test whose distribution is known only if the noise in Ω can be ignored."""
    if config.covariance.kind == "cosine":
        raise NotApplicableError(
            f"{what} has a known distribution only if Omega may be taken as exact, and that of "
            f"EWC() is too noisy by design. {way_out}."
        )


def unless(holds: Array, code: int) -> Array:
    """CONVERGED where a condition holds, and else `code`."""
    return xp.where(holds, Status.CONVERGED, code).astype(xp.int32)


def pvalue(statistic: Array, df: Array, residual_df: Array | None = None) -> Array:
    """P(χ² > statistic), or with `residual_df`, P(F > statistic / df)."""
    special = import_module("scipy.special" if xp.eager else "jax.scipy.special")

    valid, otherwise = xp.isfinite(statistic) & (df > 0), xp.where(statistic == inf, 0.0, xp.nan)
    statistic, half = xp.where(valid, statistic, 1.0), xp.where(valid, df, 1) / xp.float64(2)
    if residual_df is not None:
        tail = special.betainc(residual_df / 2, half, residual_df / (residual_df + statistic))
    elif isinstance(df, np.integer):  # a finite sum, where JAX's general formula has two loops
        powers = np.arange(df // 2) + df % 2 / 2
        logs = special.xlogy(powers, statistic / 2) - np.array([lgamma(p + 1) for p in powers])
        odd = special.erfc(xp.sqrt(statistic / 2)) if df % 2 else 0.0
        tail = xp.minimum(xp.exp(logs - statistic / 2).sum() + odd, 1.0)
    else:
        tail = special.gammaincc(half, statistic / 2)
    return xp.where(valid, tail, otherwise)


def conditional_pvalue(test: Outcome) -> Array:
    """P(LR > statistic) given a rank statistic r, for LR a function of K ~ χ²(q) and J ~ χ²(d).

    `test.conditional` is r and d. LR > x exactly if K/x + J/(x + r) > 1, so with K = x cos²t the
    chance is one smooth integral over t.
    """
    special = import_module("scipy.special" if xp.eager else "jax.scipy.special")
    assert test.conditional is not None
    (given, other_df), half = test.conditional, test.df / xp.float64(2)
    x = xp.maximum(test.statistic, 1e-300)
    # Beyond this sine, the tail of J has fallen far more than the density of K has risen.
    far_tail = other_df + 20 * xp.sqrt(1.0 * other_df) + 90
    last = xp.sqrt(xp.minimum(far_tail / (given + 1e-300), 1.0))
    nodes, weights = _legendre()
    angles = xp.arcsin(last) * nodes
    k = x * xp.cos(angles) ** 2
    density = xp.exp(half * xp.log(k / 2) - k / 2 - special.gammaln(half))
    density = density * 2 * xp.sin(angles) / xp.cos(angles)
    other_half = xp.maximum(other_df, 1) / xp.float64(2)
    beyond = special.gammaincc(other_half, (x + given) * xp.sin(angles) ** 2 / 2)
    more = xp.arcsin(last) * (density * beyond) @ weights
    return xp.minimum(pvalue(test.statistic, test.df) + xp.where(other_df > 0, more, 0.0), 1.0)


@cache
def _legendre() -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(160)
    return (nodes + 1) / 2, weights / 2


def tail(test: Outcome, residual_df: float = inf) -> float:
    """On the host: the p-value of an outcome. A finite `residual_df` turns χ² into F."""
    statistic, df = float(test.statistic), int(test.df)
    if test.conditional is not None:
        with eager():
            return float(conditional_pvalue(test))
    if test.cosines is not None:
        statistic, residual_df = hotelling(statistic, df, float(test.cosines))
    return (
        chi2_tail(statistic, df) if residual_df == inf else f_tail(statistic / df, df, residual_df)
    )


def is_efficient(config: Config, sample: Sample) -> bool:
    """Whether the weight of the last minimisation estimates Ω⁻¹."""
    by_default = not sample.has_rows and config.first_factor is None
    return config.method != "one-step" or by_default


def with_bandwidth(sample: Sample, solution: Solution) -> Sample:
    """The sample, holding the HAC bandwidth that the fit picked."""
    return replace(sample, bandwidth=solution.bandwidth)


def j_moment_cov(config: Config, solution: Solution) -> Array:
    """The Ω (l, l) behind J: W⁻¹, or after one step Ω at the estimate. Dropped moments have 0."""
    if config.method == "one-step":
        used = linalg.kept(solution.efficient_factor) | (solution.cov_status != Status.CONVERGED)
        return solution.moment_cov * used * used[:, None]
    spread, _ = linalg.pseudo_inverse(solution.weight_factor)
    return spread @ spread.T


def least(n_obs: Array, solution: Solution) -> Array:
    """The criterion at a solution: n ḡ'Wḡ, or the likelihood ratio."""
    return solution.tilt.ratio if solution.tilt else n_obs * squared_length(solution.residual)


def squared_length(vector: Array) -> Array:
    return vector @ vector
