import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.linalg import inv
from numpy.testing import assert_allclose

import jaxgmm
from tests.inference import designs
from tests.inference.designs import DATA, START, N, fitted, flat
from tests.references import assert_figure, case_named, needs_references
from tests.test_references import fit_case


@needs_references
@pytest.mark.parametrize(
    ("name", "suspect"),
    [("griliches_s_exog_2", -1), ("griliches_s_exog_iid_C", -1), ("card_endogeneity_C", -1)],
)
def test_c_matches_stata(name, suspect):
    case = case_named(name)
    test = fit_case(case).c_test([suspect])
    assert test.df == 1
    assert_figure(case, "C", test.statistic)


@pytest.mark.parametrize("options", [{"vcov": "unadjusted"}, {"method": "one-step"}])
@pytest.mark.parametrize("suspect", [[4], [2, 4]])
def test_c_is_j_less_the_j_of_the_trusted_moments_under_their_block(options, suspect):
    weight = designs.second_weight()
    trusted = np.ix_(*[np.setdiff1d(range(5), suspect)] * 2)
    block = np.zeros((5, 5))
    block[trusted] = inv(inv(weight)[trusted])
    whole, part = (designs.criterion(designs.minimiser(w), w) for w in (weight, block))
    test = fitted(**options).c_test([f"z[{j}]" for j in suspect])
    assert test.df == len(suspect)
    assert_allclose(test.statistic, whole - part, rtol=1e-8)


def test_c_is_refused_when_the_trusted_moments_do_not_identify_or_a_name_is_wrong():
    fit = fitted(vcov="unadjusted")
    with pytest.raises(jaxgmm.IdentificationError, match=r'Without "z\[2\]", "z\[3\]" and "z'):
        fit.c_test([2, 3, 4])
    with pytest.raises(jaxgmm.OptionError, match="no moment"):
        fit.c_test("z[5]")
    for unclear in ([], [False, False, False, False, True]):
        with pytest.raises(jaxgmm.OptionError, match="name or position"):
            fit.c_test(unclear)


def test_the_mean_moments_have_hansens_covariance_and_their_z_points_at_the_false_one():
    fit = fitted(vcov="unadjusted")
    moments, slope, weight = fit.mean_moments(), designs.jacobian(), fit.weight
    assert_allclose(flat(moments.params), designs.rows(flat(fit.params)).mean(0))
    expected = (inv(weight) - slope @ inv(slope.T @ weight @ slope) @ slope.T) / N
    assert_allclose(moments.cov, expected, atol=1e-14)
    false = jaxgmm.GMM(designs.g, vcov="unadjusted").fit(designs.draw(invalid=0.8), START)
    assert false.j_test.pvalue < 0.001
    assert false.mean_moments().to_frame()["z"].abs().idxmax() == "z[4]"


def least_squares(**options):
    g = jaxgmm.instrumented(designs.residual, lambda w: w["x"])
    return jaxgmm.GMM(g, method="one-step", **options).fit(DATA, START)


def test_moments_that_the_estimate_sets_to_zero_have_no_z():
    assert least_squares().mean_moments().to_frame()["z"].isna().all()


def test_a_moment_test_of_omitted_variables_is_the_robust_regression_form_of_wooldridge():
    fit, x, omitted = least_squares(), DATA["x"], DATA["z"][:, 3:]
    errors = sm.OLS(DATA["y"], x).fit().resid
    partialled = omitted - x @ np.linalg.lstsq(x, omitted)[0]
    expected = N - sm.OLS(np.ones(N), partialled * errors[:, None]).fit().ssr

    # The first two are first-order conditions, and the last repeats the others.
    def extra(w, b):
        return designs.residual(w, b) * jnp.array([*w["z"][:2], *w["z"][3:], w["z"][3:].sum()])

    test = fit.moment_test(extra)
    assert test.df == 2
    assert_allclose(test.statistic, expected)
    with pytest.raises(jaxgmm.OptionError, match="first-order conditions"):
        fit.moment_test(lambda w, b: designs.residual(w, b) * w["x"])


@pytest.fixture(scope="module")
def survey():
    rng = np.random.default_rng(2)
    frame = pd.DataFrame(rng.normal(size=(60, 4)), columns=["y", "other", "gappy", "weight"])
    frame = frame.assign(weight=np.exp(frame["weight"] / 3), town=np.arange(60) // 4, text="a")
    frame.loc[[3, 9], ["y", "other"]] = frame.loc[11, "gappy"] = np.nan
    frame.index += 100
    model = jaxgmm.GMM(lambda w, b: w["y"] - b["mean"], covariance=jaxgmm.Cluster("town"))
    return frame.dropna(subset="y"), model.fit(frame, {"mean": 0}, missing="drop", weights="weight")


def test_a_moment_test_keeps_the_rows_weights_and_clusters_of_the_fit(survey):
    used, fit = survey
    rows = used["weight"] * (used["other"] - used["y"])
    expected = rows.sum() ** 2 / (rows.groupby(used["town"]).sum() ** 2).sum()
    assert_allclose(fit.moment_test(lambda w, b: w["other"] - b["mean"]).statistic, expected)
    with pytest.raises(jaxgmm.DataError, match=r'"gappy" is missing.*index 111'):
        fit.moment_test(lambda w, b: w["gappy"] - b["mean"])


def test_influence_is_labelled_by_the_rows_used(survey):
    used, fit = survey
    expected = used["weight"] * (used["y"] - fit.params["mean"]) / used["weight"].sum()
    pd.testing.assert_series_equal(fit.influence()["mean"], expected, check_names=False)


def test_sensitivity_gives_the_bias_from_a_shift_in_the_moments():
    fit = fitted(method="one-step")
    shifted = {**DATA, "y": DATA["y"] + 0.1 * DATA["z"][:, 4]}
    moved = jaxgmm.GMM(designs.g, method="one-step").fit(shifted, START)
    shift = 0.1 * DATA["z"].T @ DATA["z"][:, 4] / N
    assert list(fit.sensitivity().columns) == fit.moment_names
    assert_allclose(fit.sensitivity() @ shift, flat(moved.params) - flat(fit.params), rtol=1e-8)


def test_hausman_under_homoskedasticity_is_durbins_statistic_with_one_degree_of_freedom():
    plain = jaxgmm.Homoskedastic()
    ols = least_squares(covariance=plain)
    iv = jaxgmm.GMM(designs.g, method="one-step", covariance=plain).fit(DATA, START)
    x, z = DATA["x"], DATA["z"]
    control = sm.OLS(x[:, 1], z).fit().resid
    short, long = (sm.OLS(DATA["y"], m).fit().ssr for m in (x, np.column_stack([x, control])))
    test = ols.hausman(iv)
    assert test.df == 1
    assert_allclose(test.statistic, N * (short - long) / short)
    with pytest.raises(jaxgmm.OptionError, match="not the efficient one"):
        iv.hausman(ols)
    with pytest.raises(jaxgmm.OptionError, match="differ in their covariance"):
        least_squares().hausman(iv)


def test_the_robust_hausman_test_is_the_moment_test_of_the_first_stage_residual():
    ols, iv, x, z = least_squares(), fitted(method="one-step"), DATA["x"], DATA["z"]
    control = sm.OLS(sm.OLS(x[:, 1], z).fit().resid, x).fit().resid
    rows = control * sm.OLS(DATA["y"], x).fit().resid
    test = ols.hausman(iv)
    assert test.df == 1
    assert_allclose(test.statistic, rows.sum() ** 2 / (rows @ rows))
    with pytest.raises(jaxgmm.OptionError, match="same estimator"):
        iv.hausman(iv)


def test_the_z_of_a_moment_is_that_of_the_fit_without_a_redundant_one():
    def repeated(w, b):
        return jnp.append(designs.g(w, b), designs.g(w, b)[4])

    longer = jaxgmm.GMM(repeated, method="one-step", drop_redundant=True).fit(DATA, START)
    model = jaxgmm.GMM(designs.g, method="one-step", weight=np.eye(5))
    expected = model.fit(DATA, START).mean_moments().to_frame()["z"]
    assert_allclose(longer.mean_moments().to_frame()["z"][:5], expected)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "cue"},
        {"method": "cue", "covariance": jaxgmm.HAC(center=True)},
        {"method": "cue", "covariance": jaxgmm.HAC(2, prewhiten=True)},
        {"method": "liml", "covariance": jaxgmm.Homoskedastic()},
    ],
    ids=["robust", "hac", "prewhitened", "liml"],
)
def test_where_omega_moves_each_z_squared_is_j_with_one_restriction(options):
    z, u, v, e = np.random.default_rng(0).normal(size=(4, 200))
    x = (z + u) / 2 + v
    fit = jaxgmm.iv(
        "y ~ 0 + [x ~ z + u]", {"y": x + v + e + z / 3, "x": x, "z": z, "u": u}, **options
    )
    assert_allclose(fit.mean_moments().to_frame()["z"] ** 2, fit.j_test.statistic, rtol=1e-6)
