"""A discount factor whose scale is free, and pricing figures under options that change ḡ."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgmm
from jaxgmm import models

ASSETS = ["r0", "r1", "r2"]


def excess_returns():
    rng = np.random.default_rng(0)
    market = 0.006 + 0.045 * rng.normal(size=600)
    returns = np.outer(market, [0.5, 1, 1.5]) + 0.02 * rng.normal(size=(600, 3))
    return pd.DataFrame(returns, columns=ASSETS).assign(market=market, gross=1 + market / 10)


def on_excess(factor, *start, **options):
    return models.asset_pricing(factor, excess_returns(), *start, excess_returns=ASSETS, **options)


def on_gross(assets=ASSETS, **options):
    d = excess_returns()
    d[ASSETS] += 1.003
    d["mix"] = (d.r0 + d.r1) / 2
    return models.asset_pricing(models.linear_factors("market"), d, returns=assets, **options)


def test_a_traded_factor_gets_no_warning():
    assert on_excess(models.linear_factors("market")).hj_distance().distance > 0


@pytest.mark.parametrize(
    "model", [(models.linear_factors("gross"),), (lambda w, b: 1 - b * w["gross"], 0.0)]
)
def test_a_factor_that_can_shrink_the_discount_factor_is_warned_of(model):
    with pytest.warns(jaxgmm.InferenceWarning, match="shrinking m"):
        fit = on_excess(*model)
    assert "shrinking m" in str(fit)
    with pytest.warns(jaxgmm.InferenceWarning, match="cannot be compared"):
        fit.hj_distance()


def test_the_cue_does_not_depend_on_the_scale_but_its_distance_does():
    fit = on_excess(models.linear_factors("gross"), method="cue")
    traded = on_excess(models.linear_factors("market"), method="cue")
    assert fit.j_test.statistic == pytest.approx(traded.j_test.statistic, rel=1e-5)
    with pytest.warns(jaxgmm.InferenceWarning, match="cannot be compared"):
        fit.hj_distance()


def test_with_one_restriction_to_spare_every_pricing_error_has_one_z():
    fit = on_gross(method="cue")
    z = fit.pricing_errors().to_frame()["z"].to_numpy()
    assert_allclose(z**2, z[0] ** 2, rtol=1e-6)
    assert z[0] ** 2 == pytest.approx(fit.j_test.statistic, rel=1e-6)


def test_a_redundant_portfolio_changes_neither_the_distance_nor_the_bound():
    fit, longer = on_gross(), on_gross([*ASSETS, "mix"], drop_redundant=True)
    assert longer.hj_distance().pvalue == pytest.approx(fit.hj_distance().pvalue)
    assert_allclose(longer.hj_bound(0.99).to_frame(), fit.hj_bound(0.99).to_frame())
