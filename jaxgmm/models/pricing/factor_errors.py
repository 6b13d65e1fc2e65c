"""The covariances of a factor model, from the influence of its two passes and the one estimator.

To first order the premia are the mean of λ̂ + ψ_t, for the influence ψ. The estimator fits that
mean, and so gives it any Ω, with the fit's weights, dates and clusters.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from jaxgmm.data import rows
from jaxgmm.engine import variance
from jaxgmm.engine.arrays import stepwise
from jaxgmm.engine.blocks import times
from jaxgmm.engine.covariance import omega
from jaxgmm.engine.recipe import Estimate
from jaxgmm.inference.outcome import with_bandwidth
from jaxgmm.models.linear.equations import Equation, LinearMoments
from jaxgmm.models.pricing import factor_tests
from jaxgmm.models.pricing.factor_tests import Tested
from jaxgmm.models.pricing.two_passes import TwoPasses
from jaxgmm.problem.assembly import Problem
from jaxgmm.results.fit import solve
from jaxgmm.results.test_result import TestResult


def means(k: int) -> LinearMoments:
    """k regressions on a constant, which read the columns of `matrix`."""
    return LinearMoments.of([Equation(str(j), str(j), ("one",), ("one",)) for j in range(k)])


def matrix(passes: TwoPasses) -> np.ndarray:
    """λ̂ + ψ and a constant, shape (rows, k + 1)."""
    return np.column_stack([passes.premia + passes.influence_on_premia().T, np.ones(passes.n)])


def fitted(problem: Problem, passes: TwoPasses, classical: bool) -> tuple[Problem, Estimate]:
    """The fit of `means` on the rows of these passes. If `classical`, it has Shanken's errors."""
    sample = replace(problem.sample, columns=(matrix(passes),))
    problem = replace(problem, sample=sample, start=passes.premia)
    estimate = solve(problem)
    if not classical:
        return problem, estimate
    with stepwise():
        factor, _ = variance.small_sample_factor(problem.recipe, sample, len(passes.premia))
    cov = factor * shanken(passes)
    return problem, estimate._replace(cov=cov, std_errors=np.sqrt(cov.diagonal()))


def on_rows(problem: Problem, first: int, end: int) -> Problem:
    """The problem with only these rows, for `fitted`."""
    sample = problem.sample
    weights, dates = (x if x is None else x[first:end] for x in (sample.weights, sample.dates))
    ways = rows.cluster_codes([way[first:end] for way in sample.clusters[:2]])
    sample = replace(
        sample,
        weights=None if weights is None else weights / weights.mean(),
        dates=dates,
        clusters=ways,
        cluster_slots=tuple(int(way.max()) + 1 for way in ways),
    )
    return replace(problem, sample=sample)


def shanken(passes: TwoPasses) -> np.ndarray:
    """((1 + c) AΣA' + Σ_f) / n, for the projection A of the second pass."""
    cov = passes.shanken_factor * passes.cov(passes.projection @ passes.residuals)
    first = int(passes.model.intercept)
    cov[first:, first:] += passes.factor_cov
    return cov / passes.n


class Errors:
    """The covariances of all but the premia: under the fit's Ω, or the `classical` ones."""

    def __init__(
        self, problem: Problem, estimate: Estimate, passes: TwoPasses, classical: bool
    ) -> None:
        self._passes, self._classical = passes, classical
        self._covariance = problem.recipe.covariance
        self._sample = with_bandwidth(problem.sample, estimate.solution)

    def of_alphas(self) -> np.ndarray:
        passes, own = self._passes, ~self._passes.spanned[:, None]
        if self._classical:
            return passes.cov(passes.residuals * own) * passes.alpha_factor / passes.n
        return self._cov(passes.influence_on_alphas() * own)

    def of_betas(self) -> np.ndarray:
        """The variances alone, shape (N, K)."""
        passes = self._passes
        if self._classical:
            variances = passes.cov(passes.residuals).diagonal() / passes.n
            return np.outer(variances, np.linalg.inv(passes.factor_cov).diagonal())
        each = map(passes.influence_on_betas, range(len(passes.betas)))
        variances = np.array([self._cov(series).diagonal() for series in each])
        return np.where(variances < 0, np.nan, variances)

    @cached_property
    def of_pricing_errors(self) -> np.ndarray:
        passes = self._passes
        if not self._classical:
            return self._cov(passes.influence_on_errors())
        left = passes.residuals - passes.design @ (passes.projection @ passes.residuals)
        return passes.cov(left) * passes.shanken_factor / passes.n

    def pricing_test(self) -> TestResult:
        priced = Tested(self._passes.errors, self.of_pricing_errors)
        tested = factor_tests.beside_the_betas(self._passes, priced)
        return self.wald("Test of the pricing errors", tested)

    def rank_test(self) -> tuple[np.ndarray, TestResult]:
        """The portfolio (rows,) of the factors that is tested, and the test.

        The robust form rejects too often with many assets, so the classical one must reject too.
        """
        portfolio, returns = self._passes.least_correlated()
        classical = factor_tests.classical_rank(portfolio, returns, self._passes)
        if self._classical or not len(returns):
            return portfolio, classical
        mean = np.average(returns * portfolio, axis=1, weights=self._sample.weights)
        tested = Tested(mean, self._cov(returns * portfolio - mean[:, None]))
        robust = self.wald(classical.name, tested)
        return portfolio, robust if robust.pvalue > classical.pvalue else classical

    def wald(self, name: str, tested: Tested) -> TestResult:
        """The χ² test that these values are zero."""
        slots = self._sample.cluster_slots
        terms = min(slots, default=self._passes.n - len(self._passes.mean_factors))
        return factor_tests.wald(name, tested, terms, "clusters" if slots else "periods")

    def _cov(self, series: np.ndarray) -> np.ndarray:
        """That of the mean of an influence (size, rows)."""
        series = times(series, self._sample.weights)
        with stepwise():
            cov = omega.series_cov(self._covariance, self._sample, series)
        return np.asarray(cov / self._passes.n)
