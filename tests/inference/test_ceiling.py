"""Tests that an uncentered Ω keeps from ever rejecting."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxgmm
from jaxgmm import HAC, Cluster
from jaxgmm.engine.backend import eager
from jaxgmm.inference import ceiling

N, L = 120, 16
NAMES = [f"z{j}" for j in range(L)]
FORMULA = "y ~ 0 + [x ~ " + " + ".join(NAMES) + "]"


def false_model():
    """The last instrument is most of the error."""
    rng = np.random.default_rng(0)
    z, (v, e) = rng.normal(size=(N, L)), rng.normal(size=(2, N))
    x = z[:, :3].sum(1) + v
    frame = pd.DataFrame(z, columns=NAMES).assign(x=x, y=x + 4 * z[:, -1] + e / 10)
    return frame.assign(firm=np.arange(N) // 6)


def fitted(covariance, **options):
    return jaxgmm.iv(FORMULA, false_model(), covariance=covariance, **options)


@pytest.mark.parametrize("covariance", [HAC(11), HAC(11, kernel="parzen"), Cluster("firm")])
def test_j_and_s_keep_their_statistics_and_say_what_would_give_a_pvalue(covariance):
    fit = fitted(covariance)
    for test in fit.j_test, pickle.loads(pickle.dumps(fit)).j_test, fit.s_test({"x": 1}):
        assert 0 < test.statistic < stats.chi2.isf(0.05, test.df)
        assert np.isnan(test.pvalue)
        assert "center=True" in str(test)
    assert "cannot pass about" in str(fit)
    assert "cannot pass about" in jaxgmm.compare([fit])


def test_the_ways_out_reject_the_false_model():
    assert fitted(HAC(11, center=True)).j_test.pvalue < 0.01
    assert fitted(HAC(1)).j_test.pvalue < 0.05


def test_each_test_is_judged_by_its_own_degrees_of_freedom():
    fit = fitted(HAC(11))
    assert np.isnan(fit.c_test(NAMES[3:]).pvalue)
    assert np.isnan(fit.rank_test().pvalue)
    assert np.isfinite([fit.c_test(NAMES[-1:]).pvalue, fit.k_test({"x": 1}).pvalue]).all()


@pytest.mark.parametrize("grid", ["x", {"x": [0, 1, 2]}])
def test_a_set_that_can_exclude_nothing_is_refused(grid):
    with pytest.raises(jaxgmm.CovarianceError, match=r"exclude nothing.*center=True"):
        fitted(HAC(11)).confidence_set(grid)


@pytest.mark.parametrize("test", ["k", "clr"])
def test_an_open_set_is_not_blamed_on_the_data_where_s_cannot_reject(test):
    frame = false_model().eval("y = x + (y - x - 4 * z15)")
    with pytest.raises(jaxgmm.CovarianceError, match="has no end"):
        jaxgmm.iv(FORMULA, frame, covariance=HAC(11)).confidence_set("x", test=test)
    assert not jaxgmm.iv(FORMULA, frame).confidence_set("x", test="clr").reaches_edge


def test_clr_is_judged_by_its_conditional_critical_value():
    assert "cannot pass about" in str(test := fitted(HAC(11)).clr_test({"x": 5}))
    assert np.isnan(test.pvalue)
    assert fitted(jaxgmm.Robust()).clr_test({"x": 5}).pvalue < 0.01


def test_tests_that_take_omega_under_the_null_have_the_ceiling_and_the_others_reject():
    frame, null = false_model(), dict.fromkeys(NAMES, 0.0)
    short = jaxgmm.iv("y ~ x", frame, covariance=HAC(11))
    full, cue = (
        jaxgmm.iv("y ~ " + " + ".join(NAMES), frame, covariance=HAC(11), method=method)
        for method in ("two-step", "cue")
    )
    for test in short.omitted_variables_test(NAMES), full.lm(null), cue.dm(null):
        assert np.isnan(test.pvalue)
        assert test.statistic < (N + 11) / 12
    assert max(full.dm(null).pvalue, full.lm(null, form=3).pvalue) < 0.01


def test_absorbed_pairs_have_the_ceiling_of_their_differences():
    frame = false_model()[:44].assign(pair=np.arange(44) // 2)
    assert 23 < stats.chi2.isf(0.05, L - 1) < 44
    assert "cannot pass about 23 " in str(jaxgmm.iv(FORMULA, frame, absorb="pair").j_test)


@pytest.mark.parametrize("layout", ["series", "gaps", "panel"])
def test_the_ceiling_under_hac_is_a_close_bound(layout):
    """The exact ceiling is 1'K⁻¹1."""
    frame = false_model().assign(firm=0, year=np.arange(N))
    if layout == "gaps":
        frame["year"] = np.sort(np.random.default_rng(0).choice(170, N, replace=False))
    if layout == "panel":
        frame["firm"], frame["year"] = np.divmod(np.arange(N), 20)
    fit = jaxgmm.iv("y ~ [x ~ z0 + z1]", frame, covariance=HAC(4), unit="firm", time="year")
    firm, year = frame["firm"].to_numpy(), frame["year"].to_numpy()
    weights = np.maximum(1 - np.abs(year - year[:, None]) / 5, 0) * (firm == firm[:, None])
    exact = np.linalg.solve(weights, np.ones(N)).sum()
    assert exact <= fit._j_ceiling < 1.1 * exact


def test_a_batch_has_the_critical_values_of_chi2():
    df = np.arange(1, 2000)
    critical = stats.chi2.isf(0.05, df)
    with eager():
        assert ceiling.can_reject(0.0, df, critical + 0.001).all()
        assert not ceiling.can_reject(0.0, df, critical - 0.001).any()


@pytest.mark.slow
def test_a_study_has_no_rejection_rate_and_a_batch_says_so():
    def simulate(key, b):
        return b[0] + jnp.arange(8) + jax.random.normal(key, (60, 8))

    model = jaxgmm.GMM(lambda w, b: w - b[0], covariance=HAC(9))
    study = model.monte_carlo(
        simulate, [0.0], replications=5, seed=0, statistics=lambda f: {"S": f.s_test({0: 0.0})}
    )
    figures = study.summary().to_frame()["value"]
    assert figures[["J test: rejection", "S: rejection"]].isna().all()
    assert np.isfinite([study.j_stat, study.statistics["S"].statistic]).all()
    assert str(study).count("cannot reach its 5% critical value") == 2
    batch = model.fit_many(np.random.default_rng(0).normal(size=(2, 60, 8)), [0.0])
    assert "In 2 fits J cannot reach" in str(batch)


@pytest.mark.slow
def test_a_study_withholds_the_pvalues_that_a_fit_does():
    def g(w, b):
        return (w["y"] - b[0] * w["x"]) * w["z"]

    def tests(fit):
        return {"CLR": fit.clr_test({0: 5.0}), "LM": fit.lm({0: 5.0}), "DM": fit.dm({0: 5.0})}

    frame = false_model()
    data = {"y": frame["y"].to_numpy(), "x": frame["x"].to_numpy(), "z": frame[NAMES].to_numpy()}

    def simulate(key, b):
        return data | {"y": data["y"] + 1e-9 * jax.random.normal(key, (N,))}

    model = jaxgmm.GMM(g, covariance=HAC(49))
    study = model.monte_carlo(simulate, [1.0], replications=2, seed=0, statistics=tests)
    for found in study.statistics, tests(model.fit(data, [1.0])):
        assert [name for name, test in found.items() if np.isnan(test.pvalue).all()] == [
            "CLR",
            "LM",
        ]


@pytest.mark.parametrize("method", ["one-step", "two-step", "cue"])
def test_j_has_no_pvalue_if_its_one_spare_instrument_is_that_of_one_state(method):
    z, w, v, e = np.random.default_rng(1).normal(size=(4, 600))
    state = np.arange(600) // 20
    treated = 1.0 * (state == 0)
    data = {"y": z + v + e + 9 * treated, "x": z + v, "z": z, "w": w, "t": treated, "s": state}

    def j_test(instruments):
        formula = f"y ~ [x ~ {instruments}]"
        return jaxgmm.iv(formula, data, covariance=Cluster("s"), method=method).j_test

    assert j_test("z + t").statistic == pytest.approx(1, abs=0.3)
    assert np.isnan(j_test("z + t").pvalue)
    assert j_test("z + t + w").pvalue > 0
