"""The tests of a factor model: of its alphas, its pricing errors and the rank of its betas."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from jaxgmm.inference.distributions import f_tail
from jaxgmm.models.pricing.two_passes import ROUNDING, TwoPasses, inverse_root
from jaxgmm.results.test_result import TestResult, chi2_test, unavailable


class Tested(NamedTuple):
    """Values (size,) that are zero under the null, with their covariance."""

    values: np.ndarray
    cov: np.ndarray

    def along(self, directions: np.ndarray) -> "Tested":
        return Tested(directions @ self.values, directions @ self.cov @ directions.T)


def wald(name: str, tested: Tested, terms: int, unit: str) -> TestResult:
    """The χ² test, or why there is none. The covariance rests on so many `terms` of this `unit`."""
    df = len(tested.values)
    if df == 0:
        return chi2_test(name, 0.0, 0)
    if df >= terms:
        return unavailable(name, df, f"there are too few {unit}, {terms} for {df} restrictions")
    root = inverse_root(tested.cov)
    if np.isnan(root).any():
        return unavailable(name, df, "Omega gave some portfolio a negative variance")
    variances = tested.cov.diagonal()
    if not root.diagonal().all() or variances.min() <= ROUNDING * variances.max():
        return unavailable(name, df, "some portfolio of the assets and factors has no risk")
    return chi2_test(name, float(np.sum((root @ tested.values) ** 2)), df)


def of_own_risk(passes: TwoPasses, tested: Tested) -> Tested:
    """Without the assets that are portfolios of the factors, whose alphas are zero for sure."""
    return tested.along(np.eye(len(tested.values))[~passes.spanned])


def beside_the_betas(passes: TwoPasses, tested: Tested) -> Tested:
    """The N - k combinations of pricing errors that no premia could remove."""
    design = passes.design / np.linalg.norm(passes.design, axis=0)
    return tested.along(null_space(design.T, rcond=0).T)


def grs(passes: TwoPasses) -> TestResult:
    """The F test of Gibbons, Ross and Shanken (1989)."""
    n, cov = passes.n, passes.cov(passes.residuals) * passes.alpha_factor
    tested = of_own_risk(passes, Tested(passes.alphas, cov))
    size, n_factors = len(tested.values), len(passes.mean_factors)
    if (left := n - size - n_factors) < 1:
        cause = f"there are too few periods, {n} for {size} assets and {n_factors} factor(s)"
        return unavailable("GRS test", size, cause)
    found = wald("GRS test", tested, n, "periods")
    if not found.df or np.isnan(found.statistic):
        return found
    statistic = found.statistic * left / size
    return TestResult(
        found.name, statistic, size, f_tail(statistic, size, left), f"F({size}, {left})"
    )


def classical_rank(factor: np.ndarray, returns: np.ndarray, passes: TwoPasses) -> TestResult:
    """The F test of the least canonical correlation. The arrays are `least_correlated`."""
    df, n_factors = len(returns), len(passes.mean_factors)
    if df == 0:  # the assets span fewer portfolios than there are factors
        return unavailable("Rank test of the betas", 1, "too few assets differ from each other")
    explained = float(np.sum(passes.cov(np.vstack([factor, returns]))[0, 1:] ** 2))
    left = passes.n - df - n_factors
    statistic = explained / max(1 - explained, 1e-16) * left / df
    pvalue = f_tail(statistic, df, left)
    return TestResult("Rank test of the betas", statistic, df, pvalue, f"F({df}, {left})")
