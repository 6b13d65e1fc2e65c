"""Factor models, against linearmodels' results and the stacked system in the general estimator."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import jaxgmm
from jaxgmm import GMM, HAC, Cluster, Homoskedastic, models, plot
from tests.references import assert_as_stated, case_named, needs_references, table

ASSETS, FACTORS = [f"r{j}" for j in range(5)], ["market", "growth"]
THREE = ["MktRF", "SMB", "HML"]


def economy(n=240, seed=0, alphas=0.003, n_assets=5):
    rng = np.random.default_rng(seed)
    factors = rng.normal([0.006, 0.004], [0.04, 0.02], (n, 2))
    betas = np.column_stack([np.linspace(0.5, 1.5, n_assets), np.cos(np.arange(n_assets))])
    returns = factors @ betas.T + rng.normal(
        alphas * np.sin(np.arange(n_assets)), 0.02, (n, n_assets)
    )
    names = [f"r{j}" for j in range(n_assets)]
    frame = pd.DataFrame(np.hstack([returns, factors]), columns=[*names, *FACTORS])
    return frame.assign(t=np.arange(n), block=np.arange(n) // 4, w=rng.uniform(0.5, 2, n))


def fitted(frame, assets=ASSETS, factors=FACTORS, **options):
    return models.factor_model(frame, excess_returns=assets, factors=factors, **options)


def french(factors, **options):
    frame = table("french.csv")
    assets = list(frame.columns[5:])
    frame[assets] = frame[assets].sub(frame.RF, axis=0)
    return fitted(frame, assets, factors, **options)


@needs_references
@pytest.mark.parametrize(("name", "factors"), [("capm", "MktRF"), ("ff3", THREE)])
def test_the_alphas_and_their_tests_match(name, factors):
    fit = french(factors)
    grs, alphas = fit.grs_test(), fit.alphas.to_frame()
    ours = {"alphas": alphas.estimate, "se_alphas_robust": alphas.std_error, "GRS": grs.statistic}
    ours |= {"GRS_p": grs.pvalue, "wald_robust": fit.grs_test(robust=True).statistic}
    assert_as_stated(case_named(f"french_{name}_alphas"), ours)


@needs_references
@pytest.mark.parametrize("intercept", [False, True])
def test_both_passes_match(intercept):
    fit, hac, classical = (
        french(THREE, intercept=intercept, covariance=each)
        for each in (jaxgmm.Robust(), HAC(6), Homoskedastic())
    )
    errors = {"gmm": fit, "gmm_bartlett6": hac, "shanken": fit.shanken()}
    errors["fama_macbeth"] = fit.fama_macbeth()
    ours = {f"se_{key}": each.to_frame().std_error for key, each in errors.items()}
    ours |= {
        "premia": fit.to_frame().estimate,
        "pricing_errors": fit.pricing_errors().to_frame().error,
        "chi2_gmm": fit.j_test.statistic,
        "chi2_shanken": classical.j_test.statistic,
        "df": fit.j_test.df,
        "betas_first_asset": fit.betas.iloc[0],
    }
    assert_as_stated(case_named("french_ff3_two_pass" + "_intercept" * intercept), ours)
    np.testing.assert_allclose(classical.cov, fit.shanken().cov, rtol=1e-12)


def stacked(frame, intercept, gls, covariance=None, **of_fit):
    """Both passes as one system. u is the pricing errors, or under GLS V⁻¹ times them."""

    def g(w, b):
        r, f = (jnp.array([w[name] for name in names]) for names in (ASSETS, FACTORS))
        design = jnp.hstack([jnp.ones((5, int(intercept))), b["beta"]])
        residual, gap = r - b["alpha"] - b["beta"] @ f, r - design @ b["premia"]
        spread = gap - b["error"]
        weighing = spread * (spread @ b["u"]) if gls else spread + b["u"]
        first = jnp.outer(residual, jnp.append(1, f)).ravel()
        # Adding `spread`, whose mean is zero, changes no estimate and gives each moment a variance.
        last = design.T @ (b["u"] / (1e3 if gls else 1) + spread)
        return jnp.concatenate([first, spread, weighing - b["error"], last])

    near = fitted(frame, intercept=intercept, gls=gls, **of_fit)
    start = {"premia": near._values, "alpha": np.zeros(5), "beta": near.betas.to_numpy()}
    start |= {"error": np.zeros(5), "u": np.zeros(5)}
    model = GMM(g, method="one-step", covariance=covariance or jaxgmm.Robust())
    return model.fit(frame, start, **of_fit)


def with_gaps(frame):
    frame.loc[[3, 100, 101], "r1"] = np.nan
    return frame.sample(frac=1, random_state=0)


@pytest.mark.parametrize(
    ("intercept", "gls", "options"),
    [
        (True, False, {"covariance": HAC(3, kernel="parzen"), "time": "t", "missing": "drop"}),
        (True, True, {"covariance": Cluster("block"), "weights": "w"}),
        pytest.param(False, True, {"covariance": HAC(2, center=True)}, marks=pytest.mark.slow),
        pytest.param(False, False, {"weights": "w"}, marks=pytest.mark.slow),
    ],
)
def test_every_error_is_that_of_the_stacked_system(intercept, gls, options):
    frame = with_gaps(economy()) if "time" in options else economy()
    fit = fitted(frame, intercept=intercept, gls=gls, **options)
    whole, errors = stacked(frame, intercept, gls, **options), fit.pricing_errors().to_frame()
    ours = {
        "premia": fit.to_frame()[["estimate", "std_error"]].T,
        "alpha": fit.alphas.to_frame()[["estimate", "std_error"]].T,
        "beta": (fit.betas, fit.beta_std_errors),
        "error": (errors.error, errors.std_error),
    }
    for key, figures in ours.items():
        np.testing.assert_allclose(figures, (whole.params[key], whole.std_errors[key]), rtol=1e-6)
    wald = whole.wald({"alpha": np.zeros(5)})
    assert fit.grs_test(robust=True).statistic == pytest.approx(wald.statistic, rel=1e-6)
    np.testing.assert_allclose(
        fit.influence(), whole.influence().iloc[:, : len(fit.names)], atol=1e-10
    )


def test_gls_gives_a_traded_factor_among_the_assets_its_mean():
    frame = economy()
    fit = fitted(frame, [*ASSETS, *FACTORS], gls=True)
    np.testing.assert_allclose(fit.to_frame().estimate, frame[FACTORS].mean(), rtol=1e-9)
    np.testing.assert_allclose(fit.to_frame().std_error, frame[FACTORS].sem(ddof=0), rtol=1e-8)
    assert fit.pricing_errors().to_frame().z[FACTORS].isna().all()
    for robust in (False, True):
        ours, theirs = (each.grs_test(robust=robust) for each in (fit, fitted(frame)))
        assert (ours.statistic, ours.df) == (pytest.approx(theirs.statistic), 5)
    assert fit.j_test.statistic == pytest.approx(fit.grs_test(robust=True).statistic, rel=0.05)


def test_the_r_squared_the_classical_errors_and_the_plot_are_those_of_plain_regressions():
    frame = economy()
    fit = fitted(
        frame, factors="market", intercept=True, covariance=Homoskedastic(), small_sample=True
    )
    first = stats.linregress(frame.market, frame.r2)
    assert fit.beta_std_errors.market["r2"] == pytest.approx(first.stderr)
    assert fit.alphas.std_errors["r2"] == pytest.approx(first.intercept_stderr)
    second = stats.linregress(fit.betas.market, frame[ASSETS].mean())
    assert fit.r_squared == pytest.approx(second.rvalue**2)
    points = plot.returns(fit, ax=Figure().subplots()).lines[0].get_data()
    predicted = second.intercept + second.slope * fit.betas.market
    np.testing.assert_allclose(points, [frame[ASSETS].mean(), predicted])


@pytest.mark.parametrize("options", [{}, {"covariance": HAC(2)}, {"covariance": Homoskedastic()}])
def test_a_break_test_runs_both_passes_on_each_side(options):
    frame = economy()
    found = fitted(frame, gls=True, **options).break_test(100)
    before, after = (fitted(part, gls=True, **options) for part in (frame[:100], frame[100:]))
    change = after._values - before._values
    assert found.statistic == pytest.approx(
        change @ np.linalg.solve(before.cov + after.cov, change)
    )
    both = before.j_test.statistic + after.j_test.statistic
    assert found.overidentification.statistic == pytest.approx(both)


@pytest.mark.slow
@pytest.mark.sweep
@pytest.mark.filterwarnings("ignore:The betas on")
def test_the_tests_hold_their_size():
    count, pvalues = 3000, []
    for seed in range(count):
        frame = economy(600, seed, alphas=0).assign(
            noise=np.random.default_rng([1, seed]).normal(size=600)
        )
        fit, short = fitted(frame), fitted(frame[:20])
        useless = fitted(frame, factors=["market", "noise"]).rank_test()
        tests = fit.j_test, fit.grs_test(robust=True), short.grs_test(), useless
        pvalues.append([test.pvalue for test in (*tests, fit.wald({"growth": 0.004}))])
    rates = (np.array(pvalues) < 0.05).mean(0)
    assert np.abs(rates - 0.05).max() < 3 * np.sqrt(0.05 * 0.95 / count), rates


@pytest.mark.parametrize("covariance", [jaxgmm.Robust(), HAC(12), Homoskedastic()], ids=repr)
@pytest.mark.parametrize("n_assets", [5, 150])
def test_betas_that_are_all_zero_or_all_alike_are_warned_of(covariance, n_assets):
    frame, assets = economy(n_assets=n_assets), [f"r{j}" for j in range(n_assets)]
    frame["extra"] = np.random.default_rng(1).normal(0, 0.03, len(frame))
    factors = [*FACTORS, "extra"]
    with pytest.warns(jaxgmm.InferenceWarning, match='betas on "extra" may be all zero,'):
        fitted(frame, assets, factors, covariance=covariance)
    frame[assets] = frame[assets].add(frame.extra, axis=0)
    assert "meaningless" not in str(fitted(frame, assets, factors, covariance=covariance))
    with pytest.warns(jaxgmm.InferenceWarning, match='"extra" may be all zero, or all alike'):
        fitted(frame, assets, factors, covariance=covariance, intercept=True)


def test_more_assets_than_periods_give_premia_and_no_joint_test():
    assets = [f"r{j}" for j in range(60)]
    fit = fitted(economy(50, n_assets=60), assets)
    assert np.isfinite(fit.cov).all()
    assert "unavailable, as there are too few periods" in str(fit.j_test)
    for robust in (False, True):
        with pytest.raises(jaxgmm.CovarianceError, match="too few periods"):
            fit.grs_test(robust=robust)
    with pytest.raises(jaxgmm.DataError, match="GLS on 60 assets would need 61"):
        fitted(economy(50, n_assets=60), assets, gls=True)


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        (lambda d: d[ASSETS] * 100, 'returns look like percent, and "market" and "growth" like'),
        (lambda d: d[["market"]] * 100, 'look like decimals, and "market" like percent'),
        (lambda d: d[["r1", "r2"]] * 100, '"r1" and "r2" look like percent, and the others'),
        (lambda d: d[[*ASSETS, *FACTORS]] * 100 + 100, "look like gross returns"),
        (lambda d: d[ASSETS] - 0.3, "riskless rate in percent"),
        (lambda d: d[["r1"]] + 1, '"r1" look like gross returns'),
        (lambda d: d[ASSETS].mul(np.where(d.t < 174, 1, 100), axis=0), "percent in some periods"),
        (lambda d: d[["r1"]].mask(d.t == 9, -99.99), '"r1" is -99.99 .* a code'),
        (lambda d: d[["r1"]].mask(d.t < 150, -0.9999).astype("f"), '"r1" is -0.9999'),
        (lambda d: d[["r1"]].mask(d.t < 9, -0.9999).sub(d.w / 200, axis=0), "in 9 row"),
        (lambda d: (100 * d[["r1"]]).mask(d.t % 99 == 0, -99.99).sub(d.w / 2, axis=0), "in 3 row"),
        (lambda d: d[["r1"]].mask(d.t == 9, -66), '"r1" is -66'),
        (lambda d: d[["growth"]].mask(d.t == 9, -999), '"growth" is -999'),
    ],
)
def test_codes_and_mixed_units_are_refused(changed, message):
    with pytest.raises(jaxgmm.DataError, match=message):
        fitted(economy().assign(**changed(economy())))


@pytest.mark.parametrize(
    "changed",
    [
        lambda d: 100 * d[[*ASSETS, *FACTORS]],
        lambda d: d[["r1"]].mask(d.t == 239, -1.0),  # a bankruptcy
        lambda d: (100 * d[[*ASSETS, *FACTORS]]).assign(r1=100 * d.r1.mask(d.t == 7, -0.66)),
        lambda d: {"r1": np.maximum(70 * d.r1, 0) - 1},  # an option
        lambda d: d[FACTORS] / d[FACTORS].std(),
        lambda d: {"growth": d.growth + 0.1 * np.sin(d.t), "market": d.market.round(2)},
        lambda d: {"growth": 100 * d.growth + 4 * np.sin(d.t)},  # which is no return
        lambda d: d.sample(frac=1, replace=True, random_state=0).reset_index(drop=True),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxgmm.InferenceWarning")
def test_odd_but_sound_returns_are_fitted(changed):
    frame = economy().assign(**changed(economy()))
    betas = np.linalg.lstsq(np.c_[frame[FACTORS], np.ones(240)], frame[ASSETS])[0][:2]
    premia = np.linalg.lstsq(betas.T, frame[ASSETS].mean())[0]
    np.testing.assert_allclose(list(fitted(frame).params.values()), premia)


def test_a_long_table_is_refused():
    long = economy().melt(["t", "market"], ASSETS, "asset", "r")
    short = long[long.t < 10].assign(t=lambda d: pd.to_datetime(d.t, unit="D"))
    unbalanced = long.sample(frac=0.7, random_state=0)[["r", "market"]]
    for each in (long, unbalanced, short.set_index(["asset", "t"])):
        with pytest.raises(jaxgmm.DataError, match=r"looks long.*pivot"):
            fitted(each, "r", "market")


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ({"assets": "r0"}, "fewer assets than premia: 1 asset.* for 2 factor"),
        ({"assets": ASSETS[:2], "intercept": True}, "and the intercept"),
        ({"factors": ["market", "one"]}, '"one" is constant'),
        ({"factors": [*FACTORS, "sum"]}, '"sum" is constant, or a combination'),
        ({"assets": ["r0", "twice"]}, "premia are not identified"),
        ({"assets": [*ASSETS, "twice"], "gls": True}, '"twice" is riskless or a portfolio'),
        ({"assets": [*ASSETS, "one"], "gls": True}, '"one" is riskless'),
        ({"factors": "markt"}, "market"),
        ({"factors": []}, "at least one"),
        ({"factors": "gap"}, "missing values"),
        ({"method": "el"}, 'does not take "method"'),
        ({"unit": "block"}, 'does not take "unit"'),
        ({"covariance": Homoskedastic(), "weights": "w"}, "every period alike"),
        ({"intercpt": True}, "intercept"),
    ],
)
def test_bad_input_is_refused(arguments, reason):
    d = economy()
    d = d.assign(one=0.1, sum=d.market + d.growth, twice=2 * d.r0, gap=d.market.shift())
    with pytest.raises(jaxgmm.GMMError, match=reason):
        fitted(d, **arguments)


def test_what_would_hold_the_betas_fixed_is_refused():
    fit = fitted(economy(), factors="market")
    questions = [
        lambda: fit.c_test("r0"),
        lambda: models.two_stage(fit, lambda w, b, a: w["r0"] - b, economy(), 0.0),
        lambda: plot.criterion(fit, "market"),
        lambda: fit.hausman(fitted(economy(), covariance=Homoskedastic())),
        lambda: models.normality_test(fit),
        fitted(economy(), weights="w").shanken,
    ]
    for ask in questions:
        with pytest.raises(
            jaxgmm.OptionError, match=r"both passes|two passes|has weights|GMM errors"
        ):
            ask()


def test_a_pickle_keeps_every_figure_and_not_the_data():
    fit = fitted(economy(2000))
    stored = pickle.dumps(fit)
    assert len(stored) < 8000
    for ask in (str, lambda f: [f.shanken(), f.grs_test(), f.pricing_errors(), f.alphas, f.betas]):
        assert str(ask(pickle.loads(stored))) == str(ask(fit))


@pytest.mark.parametrize("riskless", [lambda d: 0.001, lambda d: d.market + 0.002])
def test_an_arbitrage_has_no_test_made_of_rounding(riskless):
    fit = fitted(economy().assign(z=riskless), [*ASSETS, "z"])
    for robust in (False, True):
        with pytest.raises(jaxgmm.CovarianceError, match="has no risk"):
            fit.grs_test(robust=robust)
    assert not fit.j_test.statistic > 1e4


def test_a_break_test_warns_of_a_side_whose_betas_vanish():
    frame = economy(400)
    frame.loc[:199, "growth"] = np.random.default_rng(1).normal(0, 0.02, 200)
    with pytest.warns(jaxgmm.InferenceWarning, match='Before the break: The betas on "growth"'):
        fitted(frame).break_test(200)
