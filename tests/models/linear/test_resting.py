"""A coefficient that rests on one row or cluster has no standard error after `absorb=`."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxgmm
from jaxgmm import Cluster, GMMError, Homoskedastic

BOTH = {"absorb": ["state", "year"], "covariance": Cluster("state")}


def states(count=20, years=6, treated=(3,)):
    rng = np.random.default_rng(0)
    state, year = np.divmod(np.arange(count * years), years)
    x, z, v, y = rng.normal(size=(4, len(state)))
    policy = 1.0 * (np.isin(state, treated) & (year >= years // 2))
    columns = {"policy": policy, "x": x, "z": z, "d": z + v + 3 * policy, "y": y + np.sin(state)}
    return pd.DataFrame({"state": state, "year": year, "size": 1 + 500 * (state == 3), **columns})


def lacking(fit):
    return [name for name, error in fit.std_errors.items() if np.isnan(error)]


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ policy + x", {}),
        ("y ~ policy + x", {"weights": "size"}),
        ("y ~ policy + x", {"covariance": Cluster(["year", "state"])}),
        ("y ~ policy + x", {"absorb": "year", "method": "one-step"}),
        ("y ~ policy + [d ~ z + x]", {}),
    ],
)
def test_only_the_policy_of_one_state_lacks_an_error(formula, options):
    fit = jaxgmm.iv(formula, states().sample(frac=1, random_state=0), **BOTH | options)
    assert lacking(fit) == ["policy"]
    assert '"policy", resting on a single cluster' in str(fit)


def test_the_other_errors_are_those_of_dummies_and_two_treated_states_have_one():
    options = {"covariance": Cluster("state"), "absorb": BOTH["absorb"], "count_absorbed": False}
    dummies = jaxgmm.iv(
        "y ~ policy + x + C(state) + C(year)", states(), covariance=Cluster("state")
    )
    ours = jaxgmm.iv("y ~ policy + x", states(), **options)
    assert_allclose(ours.std_errors["x"], dummies.std_errors["x"])
    assert not lacking(jaxgmm.iv("y ~ policy + x", states(treated=(3, 4)), **BOTH))
    assert not lacking(jaxgmm.iv("y ~ policy", states(), **BOTH | {"covariance": Homoskedastic()}))


def test_it_is_found_in_a_combination_among_many_states_and_in_one_row():
    frame = states(1000, treated=(777,))
    assert lacking(jaxgmm.iv("y ~ z + x + I(x + 1e-3 * policy)", frame, **BOTH))[:1] == ["x"]
    frame["outlier"] = 1.0 * (frame.index == 4000)
    assert lacking(jaxgmm.iv("y ~ policy + outlier", frame, absorb="state")) == ["outlier"]


def test_an_endogenous_regressor_of_one_state_has_none_without_effects_either():
    fit = jaxgmm.iv("y ~ x + [policy ~ d + z]", states(), covariance=Cluster("state"))
    assert lacking(fit) == ["policy"]


def test_two_clusters_with_effects_of_time_measure_nothing():
    assert lacking(jaxgmm.iv("y ~ x + z", states(2, 40), **BOTH)) == ["x", "z"]


def test_an_instrument_in_one_state_gives_no_error_and_no_robust_first_stage():
    fit = jaxgmm.iv("y ~ [d ~ policy]", states(), **BOTH)
    stage = fit.first_stage().to_frame().loc["d"]
    assert lacking(fit) == ["d"]
    assert stage[["robust_f", "effective_f", "kleibergen_paap_f"]].isna().all()
    assert stage["f"] > 0


def test_no_test_of_it_has_a_pvalue_and_a_constraint_may_measure_it():
    fit = jaxgmm.iv("y ~ policy + x", states(), **BOTH)
    for test in (fit.wald, fit.lm, fit.dm, lambda h: fit.wild_bootstrap(h, seed=0)):
        with pytest.raises(GMMError):
            test({"policy": 0})
    assert 0 < fit.dm({"x": 0}).pvalue < 1
    assert lacking(fit.restrict({"x": 0})) == ["policy"]
    tied = {"constraint": lambda b: b["policy"] - b["x"]}
    assert not lacking(jaxgmm.iv("y ~ policy + x", states(), **BOTH, **tied))


@pytest.mark.parametrize(
    ("terms", "options"),
    [("", {"absorb": BOTH["absorb"]}), ("C(state) + C(year) +", {}), ("", {})],
    ids=["absorbed", "dummies", "no effects"],
)
def test_an_instrument_of_one_state_gives_no_error_beside_other_regressors(terms, options):
    formula, options = f"y ~ {terms} x + [d ~ policy]", {"covariance": Cluster("state"), **options}
    assert "d" in lacking(jaxgmm.iv(formula, states(), **options))
    assert not {"x", "d"} & {*lacking(jaxgmm.iv(formula, states(treated=(3, 4)), **options))}


def test_an_endogenous_regressor_of_one_state_has_none_in_a_system():
    equations, options = ["z ~ x", "y ~ x + [policy ~ d]"], {"covariance": Cluster("state")}
    fit = jaxgmm.models.system(equations, states(), instruments="own", **options)
    assert lacking(fit) == ["y:policy"]


def with_policy(w, b):
    error = w["y"] - b["level"] - b["x"] * w["x"] - b["policy"] * w["policy"]
    return error * jnp.array([1, w["x"], w["policy"], w["z"]])


@pytest.mark.parametrize("method", ["one-step", "two-step", "cue"])
def test_a_weight_that_leaves_the_state_a_residual_gives_it_no_error(method):
    """The identity does not fit the dummy's moment exactly, so Ω keeps its inverse."""
    model = jaxgmm.GMM(with_policy, covariance=Cluster("state"), method=method)
    start = dict.fromkeys(["level", "x", "policy"], 0.0)
    assert lacking(model.fit(states(), start)) == ["policy"]
    assert not lacking(model.fit(states(treated=(3, 4)), start))


@pytest.mark.parametrize("mixed", [False, True])
def test_s_concentrates_out_a_parameter_that_cannot_move_it(mixed):
    """The one treated state adds exactly 1 to S, which is otherwise that of the other states."""

    def g(w, b):
        return with_policy(w, b | {"level": b["level"] + mixed * b["policy"]})

    model = jaxgmm.GMM(g, covariance=Cluster("state"))
    fit = model.fit(states(), dict.fromkeys(["level", "x", "policy"], 0.0))
    rest = states().query("state != 3")

    def criterion(level):
        errors = (rest["y"] - level - 0.2 * rest["x"]).to_numpy()[:, None]
        sums = (errors * rest.assign(one=1)[["one", "x", "z"]]).groupby(rest["state"]).sum()
        return sums.sum() @ np.linalg.solve(sums.T @ sums, sums.sum())

    least = optimize.minimize_scalar(criterion, bounds=(-1, 1), options={"xatol": 1e-9}).fun
    assert fit.s_test({"x": 0.2}).statistic == pytest.approx(1 + least, rel=1e-6)


@pytest.mark.slow
def test_a_batch_withholds_that_error_too():
    model = jaxgmm.GMM(with_policy, covariance=Cluster("state"))
    start = dict.fromkeys(["level", "x", "policy"], 0.0)
    batch = model.fit_many([states(), states(treated=(3, 4))], start)
    assert np.isnan(batch.std_errors["policy"]).tolist() == [True, False]


@pytest.mark.parametrize("options", [BOTH, {"covariance": Cluster("state")}])
def test_the_policy_of_one_state_is_not_tested_as_an_omitted_variable(options):
    """Its statistic would be near 1, whatever its effect."""
    with pytest.raises(jaxgmm.CovarianceError, match='"policy" would rest on a single'):
        jaxgmm.iv("y ~ x", states(), **options).omitted_variables_test("z + policy")
    fit = jaxgmm.iv("y ~ x + policy", states(), **options)
    assert 0 < fit.omitted_variables_test("z").pvalue < 1
