"""Designs whose Ω has no inverse, against the same model with the trouble partialled out."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import jaxgmm
from jaxgmm import HAC, Cluster, Homoskedastic, Robust, iv, models
from tests.models.linear.designs import cross_section

FRAME = cross_section(300)
FRAME["year"] = 2001 + np.arange(300) % 10
FRAME["one"] = 1.0 * (FRAME.index == 7)
FRAME["treated"] = 1.0 * ((FRAME["firm"] == 3) & (FRAME["year"] > 2005))
FRAME["level"] = np.where(FRAME.index == 7, "a", np.where(FRAME.index % 2, "b", "c"))
BY_FIRM = Cluster("firm")
SLOPES = ["x", "d"]


def slopes(fit):
    return fit.to_frame().loc[SLOPES, ["estimate", "std_error"]]


def lacking(fit):
    return [name for name, error in fit.std_errors.items() if np.isnan(error)]


def within_firms():
    columns = FRAME[["y", "x", "d", "z1", "z2"]]
    return (columns - columns.groupby(FRAME["firm"]).transform("mean")).assign(firm=FRAME["firm"])


@pytest.mark.parametrize("method", ["one-step", "two-step", "iterated", "cue"])
@pytest.mark.parametrize("vcov", ["sandwich", "efficient", "misspecified"])
def test_ols_with_a_one_row_dummy_is_ols_without_that_row(method, vcov):
    fit = iv("y ~ one + x + d", FRAME, method=method, vcov=vcov)
    peer = smf.ols("y ~ x + d", FRAME.drop(7)).fit(cov_type="HC0")
    assert_allclose(slopes(fit).T, [peer.params[SLOPES], peer.bse[SLOPES]], rtol=1e-9)
    assert lacking(fit) == ["one"]
    assert 'Standard errors unavailable: "one", resting on a single row' in str(fit)


@pytest.mark.parametrize("units", [1e-8, 1, 1e9])
@pytest.mark.parametrize("rows", [300, 30_000])
def test_the_errors_withheld_do_not_depend_on_units_or_size(units, rows):
    frame = cross_section(rows).assign(one=units * (np.arange(rows) == 7))
    frame["two"], frame["x"] = 1.0 * frame.index.isin([1, 2]), frame["x"] / units
    assert lacking(iv("y ~ one + two + x", frame)) == ["one"]


def test_a_base_level_with_one_row_leaves_the_other_levels_without_errors():
    assert lacking(iv("y ~ level + x", FRAME)) == ["Intercept", "level[T.b]", "level[T.c]"]
    assert lacking(iv("y ~ 0 + level + x", FRAME)) == ["level[a]"]


def test_a_one_row_dummy_keeps_its_classical_error():
    fit = iv("y ~ one + x", FRAME, covariance=Homoskedastic(), small_sample=True)
    assert_allclose(list(fit.std_errors.values()), smf.ols("y ~ one + x", FRAME).fit().bse)


@pytest.mark.parametrize("covariance", [BY_FIRM, HAC(3), Cluster(["firm", "year"])])
def test_only_the_error_of_what_one_group_determines_is_withheld(covariance):
    fit = iv("y ~ treated + one + x", FRAME, covariance=covariance, time=np.arange(300))
    assert lacking(fit) == (["one"] if isinstance(covariance, HAC) else ["treated", "one"])


@pytest.mark.parametrize("options", [{"method": "one-step"}, {"drop_redundant": True}])
def test_dummies_for_the_clusters_give_the_fit_within_them(options):
    fit = iv("y ~ C(firm) + x + [d ~ z1 + z2]", FRAME, covariance=BY_FIRM, **options)
    within = iv("y ~ 0 + x + [d ~ z1 + z2]", within_firms(), covariance=BY_FIRM, **options)
    assert_allclose(slopes(fit), slopes(within), rtol=1e-6)
    assert set(fit.names) - set(lacking(fit)) == set(SLOPES)
    for question in (lambda f: f.wald({"d": -1}), lambda f: f.endogeneity_test()):
        assert question(fit).statistic == pytest.approx(question(within).statistic, rel=1e-5)
    if "drop_redundant" in options:
        assert (fit.j_test.statistic, fit.j_test.df) == (pytest.approx(within.j_test.statistic), 1)


@pytest.mark.parametrize("term", ["one", "level"])
@pytest.mark.parametrize("method", ["one-step", "two-step", "iterated"])
def test_drop_redundant_imposes_a_moment_that_is_fitted_exactly(term, method):
    fit = iv(f"y ~ {term} + x + [d ~ z1 + z2]", FRAME, method=method, drop_redundant=True)
    rest = "level + " * (term == "level")
    short = iv(f"y ~ {rest}x + [d ~ z1 + z2]", FRAME.drop(7), method=method)
    assert_allclose(slopes(fit), slopes(short), rtol=1e-6)
    assert fit.j_test.statistic == pytest.approx(short.j_test.statistic, rel=1e-6)
    assert fit.j_test.df == 1
    assert "Redundant" not in str(fit)


@pytest.mark.parametrize("options", [{"method": "cue"}, {"vcov": "windmeijer"}])
def test_what_differentiates_the_weight_cannot_impose_a_moment(options):
    with pytest.raises(jaxgmm.CovarianceError, match=r"fitted exactly.*CUE.*one-step"):
        iv("y ~ one + [d ~ z1 + z2]", FRAME, drop_redundant=True, **options)


def test_what_needs_the_inverse_is_unavailable_with_the_cause():
    fit = iv("y ~ one + x + [d ~ z1 + z2]", FRAME, method="one-step")
    assert np.isnan([fit.j_test.statistic, fit.j_test.pvalue]).all()
    for shown in (fit, pickle.loads(pickle.dumps(fit))):
        assert 'J test: unavailable, as the moment of "one" is fitted exactly' in str(shown)
    null = {"x": 2}
    for ask in (fit.dm, fit.s_test, fit.k_test, lambda _: fit.c_test("z1")):
        with pytest.raises(jaxgmm.CovarianceError, match=r'needs the inverse of Omega.*"one"'):
            ask(null)
    with pytest.raises(jaxgmm.CovarianceError, match='involves "one"'):
        fit.wald({"one": 0})
    ratios = fit.delta(lambda b: {"fine": 2 * b["x"], "not": b["one"] + b["x"]}).std_errors
    assert ratios["fine"] == pytest.approx(2 * fit.std_errors["x"])
    assert np.isnan(ratios["not"])


def test_a_bootstrap_withholds_what_the_fit_withholds():
    draws = iv("y ~ treated + x", FRAME, covariance=BY_FIRM)
    with pytest.warns(jaxgmm.ConvergenceWarning):
        draws = draws.bootstrap(99, seed=0)
    assert [name for name, spread in draws.std_dev.items() if np.isnan(spread)] == ["treated"]
    assert draws.conf_int().isna().all(axis=1).tolist() == [False, True, False]


def test_2sls_needs_no_more_clusters_than_instruments():
    frame = FRAME.assign(few=FRAME["firm"] % 4)
    formula = "y ~ x + w + size + [d ~ z1 + z2]"
    fit = iv(formula, frame, method="one-step", covariance=Cluster("few"))
    x, z = (np.c_[np.ones(300), frame[["x", "w", "size", *last]]] for last in (["d"], ["z1", "z2"]))
    inverse = np.linalg.pinv(z @ np.linalg.lstsq(z, x)[0])
    scores = pd.DataFrame(inverse.T).mul(frame["y"] - x @ inverse @ frame["y"], axis=0)
    right = np.linalg.norm(scores.groupby(frame["few"]).sum(), axis=0)
    assert_allclose(list(fit.std_errors.values()), right, rtol=1e-8)
    assert "too few clusters, 4 for 6 moments" in str(fit.j_test)
    for options in ({}, {"drop_redundant": True}):
        with pytest.raises(jaxgmm.GMMError, match=r"too few clusters.*one-step"):
            iv(formula, frame, covariance=Cluster("few"), **options)


def test_a_negative_variance_is_withheld_and_the_others_stand():
    frame = FRAME[["x"]].assign(y=(-1.0) ** np.arange(300) + 0.1 * FRAME["y"])
    fit = iv("y ~ x", frame, covariance=HAC(1, kernel="truncated"))
    inverse = np.linalg.pinv(np.c_[np.ones(300), frame["x"]])
    scores = inverse * smf.ols("y ~ x", frame).fit().resid.values
    right = (scores**2).sum(1) + 2 * (scores[:, 1:] * scores[:, :-1]).sum(1)
    assert right[0] < 0
    assert lacking(fit) == ["Intercept"]
    assert fit.std_errors["x"] == pytest.approx(right[1] ** 0.5)
    assert "negative variance under the truncated kernel" in str(fit)


@pytest.mark.parametrize("covariance", [Robust(), Homoskedastic(), BY_FIRM])
@pytest.mark.parametrize("drop", [False, True])
def test_a_trend_in_calendar_years_is_the_trend_in_centred_ones(covariance, drop):
    formula = "y ~ x + year + I(year**2) + [d ~ z1 + z2]"
    fit, centred = (
        iv(formula, frame, covariance=covariance, drop_redundant=drop)
        for frame in (FRAME, FRAME.assign(year=FRAME["year"] - 2005))
    )
    rows = [*SLOPES, "I(year ** 2)"]
    assert_allclose(fit.to_frame().loc[rows], centred.to_frame().loc[rows], rtol=1e-6, atol=1e-9)
    assert fit.j_test.statistic == pytest.approx(centred.j_test.statistic, rel=1e-6)
    assert_allclose(fit.first_stage().to_frame(), centred.first_stage().to_frame(), rtol=1e-5)
    tests = [each.omitted_variables_test("w").statistic for each in (fit, centred)]
    assert tests[0] == pytest.approx(tests[1], rel=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_dropping_redundant_regressors_moves_no_other_estimate(seed):
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.integers(-6, 7, 3)
    frame = FRAME.assign(w=FRAME["w"] * units[0], zero=0.0)
    frame["mix"] = (rng.normal() + rng.normal() * FRAME["w"] + FRAME["x"]) * units[1]
    frame["stored"] = (FRAME["w"] * 3.3 * units[2]).astype(np.float32)
    bracket = rng.choice(["d", "[d ~ z1 + z2]"])
    fit = iv(f"y ~ x + w + mix + zero + stored + {bracket}", frame, drop_redundant=True)
    assert_allclose(fit.to_frame(), iv(f"y ~ x + w + {bracket}", frame).to_frame(), rtol=1e-9)
    assert 'Redundant regressors: "mix", "zero" and "stored"' in str(fit)
    with pytest.raises(jaxgmm.IdentificationError, match=r'"mix" are collinear.*drop_redundant'):
        iv(f"y ~ x + w + mix + {bracket}", frame)


def test_a_system_drops_a_regressor_from_the_equations_where_it_is_redundant():
    frame = FRAME.assign(twice=2 * FRAME["x"])
    fit = models.system(["y ~ x + twice", "y2 ~ w"], frame, drop_redundant=True)
    assert_allclose(fit.to_frame(), models.system(["y ~ x", "y2 ~ w"], frame).to_frame())


def test_the_first_stage_keeps_a_control_that_is_fitted_exactly():
    table = iv("y ~ one + [d ~ z1 + z2]", FRAME, method="one-step").first_stage().to_frame()
    peer = smf.ols("d ~ one + z1 + z2", FRAME)
    right = [peer.fit(cov_type=kind).f_test("z1 = z2 = 0").fvalue for kind in ("nonrobust", "HC1")]
    assert_allclose(table.loc["d", ["f", "robust_f"]], right, rtol=1e-8)


@pytest.mark.parametrize("covariance", [Robust(), BY_FIRM])
def test_the_small_sample_factor_of_a_system_is_each_equations_own(covariance):
    formulas, options = (
        ["y ~ x + w + d", "y2 ~ w"],
        {"covariance": covariance, "small_sample": True},
    )
    fit = models.system(formulas, FRAME, instruments="own", **options)
    alone = [error for each in formulas for error in iv(each, FRAME, **options).std_errors.values()]
    assert_allclose(list(fit.std_errors.values()), alone, rtol=1e-9)


@pytest.mark.slow
def test_misspecified_errors_follow_the_weight_of_an_equation_with_its_own_instruments():
    formula, options = "y ~ [d ~ z1 + x]", {"method": "one-step", "vcov": "misspecified"}
    fit = models.system([formula, "y2 ~ w"], FRAME, instruments="own", weights="size", **options)
    alone = iv(formula, FRAME, weights="size", **options)
    assert fit.std_errors["y:d"] == pytest.approx(alone.std_errors["d"], rel=1e-8)
