"""Asset pricing from a table: lags, names, pricing errors and the Hansen-Jagannathan figures."""

import pickle
from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jaxgmm
from jaxgmm import models
from jaxgmm.inference.distributions import weighted_chi2_tail
from jaxgmm.models.pricing import units
from tests import references
from tests.references import assert_figure, assert_matches, cases, needs_references, table

TRUTH = {"beta": 0.99, "gamma": 2.0}
ASSETS = ["riskless", "r1", "r2"]
POWER = models.power_utility("growth")


@cache
def _simulator(n):
    return jax.jit(models.lognormal_economy(n))


def _economy(n, seed):
    return pd.DataFrame(jax.device_get(_simulator(n)(jax.random.key(seed), TRUTH)))


def economy(n=400, seed=0):
    return _economy(n, seed)[["growth", *ASSETS]].copy()


def price(frame, factor=POWER, **options):
    return models.asset_pricing(factor, frame, returns=ASSETS, instruments="growth", **options)


@pytest.fixture(scope="module")
def fit():
    return price(economy())


def reference_fit(case, factor, frame, start, **design):
    options = references.options(case)
    if "identity" in case["options"]["first_weight"]:
        options["weight"] = np.eye({"hall": 5, "verb": 11, "fers": 36}[case["id"][:4]])
    return models.asset_pricing(factor, frame, start, **design, **options)


@needs_references
@pytest.mark.parametrize("case", cases("hall"))
def test_halls_estimates_match(case):
    design = {"returns": "ewr", "instruments": ["consrat", "ewr"], "lags": 2}
    fit = reference_fit(case, models.power_utility("consrat"), table("hall.csv"), None, **design)
    assert fit.n_obs == case["n"]
    assert_figure(case, "params", [1 - fit.params["gamma"], fit.params["beta"]])
    assert_figure(case, "se", [fit.std_errors["gamma"], fit.std_errors["beta"]])
    assert_figure(case, "J", fit.j_test.statistic)


@needs_references
@pytest.mark.parametrize("case", cases("verbeek"))
def test_verbeeks_estimates_match_with_gross_and_excess_returns(case):
    frame = table("verbeek_pricing.csv")
    excess = {f"r{j}": frame[f"r{j}"] - frame["rf"] for j in range(1, 11)}
    frame = frame.assign(**excess, rf=1 + frame["rf"])
    design = {"returns": "rf", "excess_returns": list(excess)}
    fit = reference_fit(case, models.power_utility("cons"), frame, None, **design)
    assert_matches(case, fit, ["beta", "gamma"])


@needs_references
@pytest.mark.parametrize("case", cases("ferson_harvey"))
def test_ferson_and_harveys_estimates_match(case):
    frame, assets = table("ferson_harvey.csv"), ["gb", "cb", "d1", "d10"]
    frame[[*assets, "conrat"]] += 1
    design = {"returns": assets, "instruments": ["cinst", "rinst"], "lags": 4}
    fit = reference_fit(case, models.power_utility("conrat"), frame, None, **design)
    assert_matches(case, fit, ["gamma", "beta"])


def test_moments_are_named_by_asset_and_instrument(fit):
    assert fit.moment_names == [f"{a}:{z}" for a in ASSETS for z in ("const", "growth_lag1")]
    assert list(fit.rows_used) == [False] + [True] * 399


def test_lags_are_built_before_rows_are_dropped():
    frame = economy(402)
    frame.loc[100, "growth"] = np.nan
    with pytest.raises(jaxgmm.DataError, match=r'"growth".*first in row 100.*missing="drop"'):
        price(frame)
    ours = price(frame, missing="drop")
    g = models.pricing_moments(POWER, returns=ASSETS, instruments="growth")
    by_hand = frame.assign(growth_lag1=frame["growth"].shift()).dropna()
    assert list(np.flatnonzero(~ours.rows_used)) == [0, 100, 101]
    assert ours.params == pytest.approx(jaxgmm.GMM(g).fit(by_hand, TRUTH).params, rel=1e-7)


def by_hand(params):
    """m, the returns and the instruments of the shared fit."""
    frame = economy()
    growth, returns = frame["growth"].to_numpy(), frame[ASSETS].to_numpy()[1:]
    z = np.column_stack([np.ones(399), growth[:-1]])
    return params["beta"] * growth[1:] ** -params["gamma"], returns, z


def test_pricing_errors_have_hansens_covariance(fit):
    m, returns, z = by_hand(fit.params)
    payoffs = (returns[:, :, None] * z[:, None]).reshape(399, 6)
    rows = m[:, None] * payoffs - np.tile(z, 3)
    slopes = np.column_stack([m / fit.params["beta"], -m * np.log(economy()["growth"][1:])])
    jacobian = payoffs.T @ slopes / 399
    influence = np.linalg.solve(jacobian.T @ fit.weight @ jacobian, jacobian.T @ fit.weight)
    corrected = rows - rows @ (jacobian @ influence).T
    found = fit.pricing_errors().to_frame()
    covariances = (m - m.mean()) @ returns / 399
    assert list(found.index) == ASSETS
    np.testing.assert_allclose(found["error"], rows.mean(0)[::2], rtol=1e-8)
    np.testing.assert_allclose(found["std_error"], np.linalg.norm(corrected, axis=0)[::2] / 399)
    np.testing.assert_allclose(found["mean_return"], returns.mean(0))
    np.testing.assert_allclose(found["predicted_return"], (1 - covariances) / m.mean())


def test_hj_bound_is_the_volatility_of_the_discount_factor_spanned_by_the_returns(fit):
    m, returns, _ = by_hand(fit.params)
    payoffs = np.column_stack([np.ones(399), returns])
    for mean, bound in fit.hj_bound([0.97, 0.99]).to_frame().to_numpy():
        spanned = payoffs @ np.linalg.solve(payoffs.T @ payoffs / 399, [mean, 1, 1, 1])
        assert bound == pytest.approx(spanned.std(), rel=1e-7)
    own = fit.hj_bound().to_frame().iloc[0]
    assert (own["mean"], own["model"]) == pytest.approx((m.mean(), m.std()))


def test_hj_distance_of_a_linear_model_has_its_closed_form():
    found = price(economy(), models.linear_factors("growth")).hj_distance()
    _, returns, z = by_hand(TRUTH)
    payoffs, prices = (returns[:, :, None] * z[:, None]).reshape(399, 6), np.tile(z, 3)
    factors = np.column_stack([np.ones(399), -economy()["growth"][1:]])
    root = np.linalg.inv(np.linalg.cholesky(payoffs.T @ payoffs / 399))
    slopes = root @ payoffs.T @ factors / 399
    params, (square,), *_ = np.linalg.lstsq(slopes, root @ prices.mean(0))
    rows = ((factors @ params)[:, None] * payoffs - prices) @ root.T
    left = np.eye(6) - slopes @ np.linalg.pinv(slopes)
    weights = np.sort(np.linalg.eigvals(left @ rows.T @ rows / 399).real)[:1:-1]
    draws = np.random.default_rng(0).chisquare(1, (100_000, 4)) @ weights
    assert found.distance == pytest.approx(np.sqrt(square), rel=1e-6)
    assert list(found.params.values()) == pytest.approx(params, rel=1e-6)
    np.testing.assert_allclose(found.weights, weights, rtol=1e-5)
    assert found.pvalue == pytest.approx(np.mean(draws > 399 * square), abs=0.005)


@pytest.mark.parametrize("df", [1, 2, 7, 300])
@pytest.mark.parametrize("tail", [0.999999, 0.5, 0.01, 1e-30])
def test_equal_weights_give_the_chi2_tail(df, tail):
    statistic = 3 * stats.chi2.isf(tail, df)
    assert weighted_chi2_tail(statistic, np.full(df, 3.0)) == pytest.approx(tail, rel=1e-9, abs=0)


@pytest.mark.parametrize("small", [0.3, 1e-6])
def test_unequal_weights_give_the_tail_of_the_convolution(small):
    def given(z):
        return stats.norm.pdf(z) * stats.chi2.sf(4 - small * z**2, 1)

    edge = min(np.sqrt(4 / small), 12)
    expected = 2 * (integrate.quad(given, 0, edge, epsabs=1e-12)[0] + stats.norm.sf(edge))
    assert weighted_chi2_tail(4.0, np.array([1, small])) == pytest.approx(expected, rel=1e-8)


def test_a_pickled_fit_keeps_its_pricing_errors_and_bound(fit):
    copy = pickle.loads(pickle.dumps(fit))
    assert str(copy.pricing_errors()) == str(fit.pricing_errors())
    assert str(copy.hj_bound()) == str(fit.hj_bound())


def test_epstein_zin_and_habit_reduce_to_power_utility():
    w, b = {"growth": 1.03, "growth_lag1": 0.98, "wealth": 1.1}, {"beta": 0.97, "gamma": 4.0}
    recursive, habit = models.epstein_zin("growth", "wealth"), models.external_habit("growth")
    assert POWER(w, b) == pytest.approx(0.97 / 1.03**4)
    assert recursive(w, b | {"psi": 1 / 4}) == pytest.approx(POWER(w, b))
    assert habit(w, b | {"kappa": 0.0}) == pytest.approx(POWER(w, b))


def test_epstein_zin_prices_wealth_when_growth_is_independent_over_time():
    b = {"beta": 0.97, "gamma": 6.0, "psi": 1.5}
    growth, rho = np.array([0.95, 1.08]), 1 / 1.5
    # With a constant price-consumption ratio P, P / (1 + P) = β CE(G)^(1 - ρ).
    payout = b["beta"] * np.mean(growth ** (1 - b["gamma"])) ** ((1 - rho) / (1 - b["gamma"]))
    w = {"growth": growth, "wealth": growth / payout}
    assert np.mean(models.epstein_zin("growth", "wealth")(w, b) * w["wealth"]) == pytest.approx(1)


def test_habit_is_the_ratio_of_marginal_utilities():
    def marginal(now, before):
        return now**-3.0 * before ** (0.6 * (3.0 - 1))

    w, b = {"growth": 5 / 4, "growth_lag1": 4 / 3}, {"beta": 0.9, "gamma": 3.0, "kappa": 0.6}
    expected = 0.9 * marginal(5, 4) / marginal(4, 3)
    assert models.external_habit("growth")(w, b) == pytest.approx(expected)


def test_excess_returns_alone_hold_the_scale_of_the_discount_factor_at_one():
    frame = economy().eval("spread = r2 - riskless")
    factor = models.linear_factors("spread")
    fit = models.asset_pricing(factor, frame, excess_returns="spread")
    assert fit.params == pytest.approx({"spread": frame.spread.mean() / (frame.spread**2).mean()})
    assert fit.moment_names == ["spread:const"]
    assert fit.pricing_errors().to_frame()["std_error"].item() == 0
    with pytest.raises(jaxgmm.IdentificationError, match='do not identify "beta"'):
        models.asset_pricing(POWER, frame, TRUTH, excess_returns="spread")


@pytest.mark.parametrize(
    ("column", "change", "message"),
    [
        ("r1", lambda x: x - 1, "net rates"),
        ("growth", lambda x: x - 1, "net rates"),
        ("r2", lambda x: 100 * (x - 1), "percent"),
        ("riskless", lambda x: 100 * x, "percent"),
    ],
)
def test_net_and_percent_rates_are_refused(column, change, message):
    frame = economy()
    with pytest.raises(jaxgmm.DataError, match=f'"{column}" look like {message}'):
        price(frame.assign(**{column: change(frame[column])}))


def test_wild_gross_returns_are_told_from_a_rate_in_percent():
    shocks = np.random.default_rng(0).normal(size=400)
    overlapping = np.exp(0.006 * 12 + 0.05 * np.convolve(shocks, np.ones(12), "valid"))
    for gross in (np.exp(shocks - 0.5), np.maximum(2.5 * shocks, 0), overlapping):
        units.check_gross("r", gross, 1.4)
    with pytest.raises(jaxgmm.DataError, match="percent"):
        units.check_gross("r", 1.1 + np.sin(np.arange(400) / 20), 1.4)


def test_codes_and_long_tables_are_refused():
    frame = economy()
    with pytest.raises(jaxgmm.DataError, match=r'"r1" is 0.0001 .* a code'):
        price(frame.assign(r1=frame["r1"].mask(frame.index < 5, 1 - 99.99 / 100)))
    coded = frame.assign(z=frame["r2"].mask(frame.index == 5, -999))
    with pytest.raises(jaxgmm.DataError, match='"z" is -999'):
        models.asset_pricing(models.linear_factors("z"), coded, returns=ASSETS)
    with pytest.raises(jaxgmm.DataError, match="looks long"):
        models.asset_pricing(POWER, frame.melt("growth"), returns="value", instruments="growth")


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({}, jaxgmm.OptionError, "nothing to price"),
        ({"returns": "r11"}, jaxgmm.DataError, 'Did you mean "r1"'),
        ({"excess_returns": "r1"}, jaxgmm.DataError, "look like gross"),
        ({"returns": "r1", "excess_returns": "r1"}, jaxgmm.OptionError, "twice"),
        ({"returns": np.ones(3)}, jaxgmm.OptionError, "column name"),
        ({"returns": "r1", "instruments": "r1", "lags": 0}, jaxgmm.OptionError, "not known"),
        ({"returns": "r1", "instruments": "r1", "lags": [400]}, jaxgmm.DataError, "reaches past"),
        ({"returns": "r1", "instrument": "r1"}, jaxgmm.OptionError, 'mean "instruments"'),
    ],
)
def test_a_bad_design_is_named(options, error, message):
    with pytest.raises(error, match=message):
        models.asset_pricing(POWER, economy(), **options)


def test_dates_out_of_order_or_with_gaps_are_not_lagged_in_silence():
    frame = economy().set_axis(pd.period_range("1900Q1", periods=400, freq="Q"))
    assert price(frame[::-1]).params == pytest.approx(price(frame).params)
    with pytest.raises(jaxgmm.DataError, match=r"goes back.*time="):
        price(frame[::-1].reset_index())
    with pytest.raises(jaxgmm.DataError, match="missing values"):
        price(frame.drop(frame.index[7]))


def test_the_euler_equations_hold_in_the_lognormal_economy():
    frame = _economy(400_000, 1)
    m = TRUTH["beta"] * frame["growth"] ** -TRUTH["gamma"]
    errors = frame[ASSETS].mul(m, axis=0) - 1
    for z in (1.0, frame["growth_lag1"] - frame["growth"].mean()):
        rows = errors.mul(z, axis=0)
        assert (rows.mean().abs() < 3.5 * rows.sem()).all()
    np.testing.assert_array_equal(frame["r1_lag1"][1:], frame["r1"][:-1])
    assert np.log(frame["growth"]).autocorr() == pytest.approx(0.5, abs=0.005)


@pytest.mark.slow
@pytest.mark.optimised
def test_hj_distance_and_pricing_errors_reject_a_true_model_at_their_level():
    fits = [price(economy(1000, seed)) for seed in range(400)]
    pvalues = [[f.hj_distance().pvalue, *f.pricing_errors().to_frame()["pvalue"]] for f in fits]
    rates = np.mean(np.array(pvalues) < 0.05, axis=0)
    np.testing.assert_allclose(rates, 0.05, atol=3 * np.sqrt(0.05 * 0.95 / 400))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("factor", "truth"),
    [
        (models.external_habit("growth"), {"kappa": 0.0}),
        (models.epstein_zin("growth", "r1"), {"psi": 0.5}),
    ],
)
def test_richer_preferences_recover_power_utility(factor, truth):
    # Only risk premia tell gamma from the new parameter, so they are made large.
    simulate = models.lognormal_economy(50_000, growth_volatility=0.06, correlation=0.8)
    fit = price(jax.jit(simulate)(jax.random.key(0), TRUTH), factor)
    # The estimates lie along a curved ridge, which misleads a joint Wald test but not this one.
    assert fit.dm(TRUTH | truth).pvalue > 0.01
    assert max(fit.std_errors.values()) < 0.1
