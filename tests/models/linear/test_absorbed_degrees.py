"""Errors and tests count the degrees of freedom that absorbed effects take."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxgmm
from jaxgmm import HAC, Homoskedastic, Robust

FORMULA = "y ~ [x ~ z1 + z2]"


def short_panel(firms, periods, seed=0):
    rng = np.random.default_rng(seed)
    z1, z2, w, u, v = rng.normal(size=(5, firms * periods))
    firm, year = np.divmod(np.arange(firms * periods), periods)
    effect = rng.normal(size=firms)[firm]
    x = z1 + z2 + 0.5 * u + v + effect
    columns = {"y": x + u + effect, "x": x, "z1": z1 + effect, "z2": z2, "w": w}
    return pd.DataFrame({"firm": firm, "year": year, **columns})


def statistics(fit):
    null = {"x": 0.9}
    tests = [fit.wald(null), fit.lm(null), fit.dm(null), fit.j_test, fit.rank_test()]
    tests += [fit.s_test(null), fit.k_test(null), fit.clr_test(null), fit.c_test(["z2"])]
    tests += [fit.endogeneity_test(), fit.omitted_variables_test("w")]
    return [test.statistic for test in tests]


@pytest.mark.parametrize(
    "options",
    [
        {"covariance": Robust()},
        {"covariance": Homoskedastic()},
        {"method": "cue"},
        pytest.param({"method": "el"}, marks=pytest.mark.slow),
    ],
    ids=["robust", "classical", "CUE", "EL"],
)
def test_with_two_periods_every_statistic_is_that_of_first_differences(options):
    frame = short_panel(1000, 2)
    changes = frame.groupby("firm").diff().dropna()
    ours = jaxgmm.iv(FORMULA, frame, absorb="firm", **options)
    expected = jaxgmm.iv("y ~ 0 + [x ~ z1 + z2]", changes, **options)
    # The constant among the effects is free, which is one degree of freedom in a thousand.
    assert_allclose(statistics(ours), np.multiply(statistics(expected), 1.001), rtol=2e-3)
    assert "Omega is times 1.998" in str(ours)


def test_the_classical_errors_of_2sls_count_the_effects():
    frame, options = short_panel(1000, 2), {"method": "one-step", "vcov": "unadjusted"}
    expected = jaxgmm.iv("y ~ 0 + [x ~ z1 + z2]", frame.groupby("firm").diff().dropna(), **options)
    assert_allclose(jaxgmm.iv(FORMULA, frame, absorb="firm", **options).cov * 1.001, expected.cov)


@pytest.mark.parametrize("covariance", [HAC(1), HAC(1, kernel="truncated"), HAC()])
def test_a_kernel_that_holds_part_of_each_group_is_corrected_for_the_rest(covariance):
    frame = short_panel(1000, 2).sample(frac=1, random_state=0)
    ours = jaxgmm.iv("y ~ w", frame, absorb="firm", covariance=covariance, unit="firm", time="year")
    expected = jaxgmm.iv("y ~ 0 + w", frame.sort_index().groupby("firm").diff().dropna())
    assert_allclose(ours.cov, expected.cov, rtol=2e-3)


@pytest.mark.slow
@pytest.mark.sweep
@pytest.mark.parametrize("covariance", [Robust(), Homoskedastic(), HAC(2)], ids=str)
def test_intervals_cover_and_tests_hold_their_size_with_three_periods(covariance):
    def accepted(seed):
        options = {"covariance": covariance, "unit": "firm", "time": "year"}
        fit = jaxgmm.iv(FORMULA, short_panel(300, 3, seed), absorb=["firm", "year"], **options)
        covers = abs(fit.params["x"] - 1) < stats.norm.isf(0.025) * fit.std_errors["x"]
        return covers, fit.j_test.pvalue > 0.05, fit.s_test({"x": 1}).pvalue > 0.05

    shares = np.mean([accepted(seed) for seed in range(4000)], axis=0)
    assert_allclose(shares, 0.95, atol=3 * np.sqrt(0.95 * 0.05 / 4000))
