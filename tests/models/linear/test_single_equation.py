"""`iv` and `iv_arrays` against linearmodels and statsmodels, and as fits like any other."""

import pickle
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from linearmodels.iv import IV2SLS, IVGMM

import jaxgmm
from jaxgmm.data import rows
from jaxgmm.models import iv_arrays
from tests.models.linear.designs import (
    FORMULA,
    ROWS,
    assert_same_as_peer,
    assert_same_fit,
    cross_section,
)

FRAME = cross_section()


@pytest.fixture(scope="module")
def fit():
    return jaxgmm.iv(FORMULA, FRAME)


@pytest.mark.parametrize("seed", range(5))
def test_the_default_is_linearmodels_two_step_gmm(seed):
    frame = cross_section(seed=seed)
    fit, peer = jaxgmm.iv(FORMULA, frame), IVGMM.from_formula(FORMULA, frame).fit()
    assert_same_as_peer(fit, peer)
    assert fit.j_test.statistic == pytest.approx(peer.j_stat.stat, rel=1e-8)


def test_one_step_is_2sls_with_weights_and_clusters_by_name():
    cluster = jaxgmm.Cluster("firm")
    fit = jaxgmm.iv(FORMULA, FRAME, method="one-step", covariance=cluster, weights="size")
    peer = IV2SLS.from_formula(FORMULA, FRAME, weights=FRAME["size"])
    assert_same_as_peer(fit, peer.fit(cov_type="clustered", clusters=FRAME["firm"]))


def test_a_formula_with_no_bracket_is_ols():
    formula = "y ~ x * C(region) + np.log(size) + I(w ** 2)"
    fit, peer = jaxgmm.iv(formula, FRAME), smf.ols(formula, FRAME).fit(cov_type="HC0")
    assert_same_as_peer(fit, peer)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(24))
def test_random_designs_agree_with_linearmodels(seed):
    rng = np.random.default_rng(seed)
    n, n_x, n_d = rng.integers(150, 2000), rng.integers(1, 6), rng.integers(1, 4)
    x, z = rng.standard_normal((n, n_x)), rng.standard_normal((n, n_d + rng.integers(0, 4)))
    u = rng.standard_t(6, n)
    d = z @ rng.uniform(-2, 2, (z.shape[1], n_d)) + u[:, None] + rng.standard_normal((n, n_d))
    y = 3 + x.sum(1) - d.sum(1) + u * (1 + np.abs(z[:, 0]))
    x = np.c_[np.ones(n), x * 10.0 ** rng.integers(-2, 3, n_x)]
    labels, weights = rng.integers(40, size=n), rng.uniform(0.5, 2, n) if seed % 3 else None
    covariance, kind, config = [
        (jaxgmm.Robust(), "robust", {}),
        (jaxgmm.Homoskedastic(), "unadjusted", {}),
        (jaxgmm.Cluster(labels), "clustered", {"clusters": labels}),
        (jaxgmm.HAC(3), "kernel", {"bandwidth": 3}),
    ][seed % 4]
    if seed % 8 < 4:
        method, model = "one-step", IV2SLS(y, x, d, z, weights=weights)
    else:
        method, model = "two-step", IVGMM(y, x, d, z, weights=weights, weight_type=kind, **config)
    if kind == "unadjusted":  # linearmodels' IVGMM demeans weighted residuals, and IV2SLS does not
        model = IV2SLS(y, x, d, z, weights=weights)
    fit = iv_arrays(y, x, d, z, method=method, covariance=covariance, weights=weights)
    peer = model.fit(cov_type=kind, **config)
    assert_same_as_peer(fit, peer, list(peer.params.index))


def test_parameters_are_keyed_by_term_and_moments_by_instrument(fit):
    assert list(fit.params) == fit.names == ["Intercept", "x", "d"]
    assert fit.moment_names == ["Intercept", "x", "z1", "z2"]
    assert 'Excluded instruments: "z1" and "z2"' in str(fit)


def test_it_is_solved_in_closed_form(fit):
    assert fit._problem.bound.moments.plan.affine
    assert fit._estimate.solution.iterations == 0


@pytest.mark.parametrize("family", ["iv", "iv_arrays", "system", "dynamic_panel"])
def test_a_linear_fit_reads_its_rows_once_and_traces_nothing(family, monkeypatch):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.standard_normal((240, 4)), columns=[*"ydzv"])
    frame = frame.assign(d=frame.d + frame.z, firm=np.arange(240) // 4, year=np.arange(240) % 4)
    panel = {"unit": "firm", "time": "year", "gmm": {"y": (2, None)}}
    run = {
        "iv": lambda: jaxgmm.iv("y ~ [d ~ z + v]", frame, covariance=jaxgmm.Cluster("firm")),
        "iv_arrays": lambda: jaxgmm.models.iv_arrays(frame.y, None, frame.d, frame[["z", "v"]]),
        "system": lambda: jaxgmm.models.system(["y ~ [d ~ z]", "v ~ z"], frame, instruments="own"),
        "dynamic_panel": lambda: jaxgmm.models.dynamic_panel("y ~ lag(y)", frame, **panel),
    }[family]
    monkeypatch.setattr("jax.make_jaxpr", mock.Mock(side_effect=AssertionError))
    monkeypatch.setattr("jaxgmm.engine.moments.linear._traced", None)
    monkeypatch.setattr(rows, "read_beside", reads := mock.Mock(wraps=rows.read_beside))
    result = run()
    assert result.converged
    assert reads.call_count == 1
    assert set(result._problem.columns.names) <= set(frame)


def test_the_traced_graph_does_not_grow_with_the_terms(fit, monkeypatch):
    seen = []
    monkeypatch.setattr("jaxgmm.models.linear.fitting.solve", lambda p, _: seen.append(p) or 1 / 0)
    wide = pd.DataFrame(np.random.default_rng(0).random((400, 300))).add_prefix("x")
    formula = f"x0 ~ {' + '.join(wide.columns[1:250])} + [x250 ~ {' + '.join(wide.columns[251:])}]"
    with pytest.raises(ZeroDivisionError):
        jaxgmm.iv(formula, wide)
    sizes = [len(p.bound.moments.traced.plan.source.nodes) for p in (seen[0], fit._problem)]
    assert sizes[0] == sizes[1]


def test_arrays_give_the_fit_of_the_formula(fit):
    x = np.c_[np.ones(ROWS), FRAME["x"]]
    plain = iv_arrays(FRAME["y"].to_numpy(), x, FRAME["d"].to_numpy(), FRAME[["z1", "z2"]].values)
    assert_same_fit(plain, fit)
    assert plain.names == ["exogenous[0]", "exogenous[1]", "endogenous"]
    exogenous = {"one": np.ones(ROWS), "a": FRAME["x"]}
    named = iv_arrays(FRAME["y"], exogenous, FRAME["d"], FRAME[["z1", "z2"]])
    assert_same_fit(named, fit)
    assert named.moment_names == ["one", "a", "z1", "z2"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((FRAME["y"], FRAME["x"][1:]), 'values of "x" have shape'),
        ((FRAME["y"], FRAME["region"]), '"region" holds text'),
        ((FRAME[["y", "y2"]], FRAME["x"]), "one outcome"),
        ((FRAME["y"], FRAME[["x", "d"]], FRAME["d"], FRAME["z1"]), '"d" is the outcome or is endo'),
        ((FRAME["y"], FRAME["x"], FRAME["d"], FRAME["z1"].rename("x")), 'columns are named "x"'),
        ((FRAME["y"], FRAME["x"], FRAME["d"]), "too few instruments"),
    ],
)
def test_bad_arrays_are_named(arguments, message):
    with pytest.raises(jaxgmm.GMMError, match=message):
        iv_arrays(*arguments)


def test_a_constraint_and_bounds_go_by_term():
    options = {"method": "one-step", "constraint": {"d": -1}, "bounds": {"x": (2.5, 9)}}
    with pytest.warns(jaxgmm.InferenceWarning, match='"x" is at a bound'):
        fixed = jaxgmm.iv(FORMULA, FRAME, **options)
    assert fixed.params == pytest.approx(
        {"Intercept": (FRAME["y"] + FRAME["d"] - 2.5 * FRAME["x"]).mean(), "x": 2.5, "d": -1}
    )


@pytest.mark.slow
def test_a_ratio_constraint_gives_the_fit_of_its_linear_form():
    ratio = jaxgmm.iv(FORMULA, FRAME, constraint=lambda b: b["x"] / b["d"] + 2)
    linear = jaxgmm.iv(FORMULA, FRAME, constraint=lambda b: b["x"] + 2 * b["d"])
    assert_same_fit(ratio, linear, rtol=1e-6)


def test_a_weight_function_receives_the_users_columns(fit):
    def weight(table):
        z = np.c_[np.ones(ROWS), table["x"], table["z1"], table["z2"]]
        return np.linalg.inv(z.T @ z / ROWS)

    assert_same_fit(jaxgmm.iv(FORMULA, FRAME, weight=weight), fit)


def test_a_misspelt_option_gets_the_nearest_name():
    with pytest.raises(jaxgmm.OptionError, match='Did you mean "covariance"'):
        jaxgmm.iv(FORMULA, FRAME, covarience=jaxgmm.Robust())


@pytest.mark.parametrize(
    ("option", "advice"),
    [
        ({"whole_sample": True}, "write the moments yourself"),
        ({"cluster": "firm"}, "Choose from .*covariance"),
        ({"method": "three-step"}, "Choose from"),
    ],
)
def test_an_option_that_means_something_else_is_not_offered(option, advice):
    with pytest.raises(jaxgmm.OptionError, match=advice):
        jaxgmm.iv(FORMULA, FRAME, **option)


def test_a_fit_survives_pickling(fit):
    copy = pickle.loads(pickle.dumps(fit))
    assert type(copy) is type(fit)
    assert str(copy) == str(fit)
    with pytest.raises(jaxgmm.OptionError, match="a pickled fit does not keep"):
        copy.first_stage()


def test_bootstrap_errors_are_near_the_asymptotic_ones(fit):
    draws = fit.bootstrap(800, seed=0)
    for name, error in fit.std_errors.items():
        assert np.std(draws.params[name]) == pytest.approx(error, rel=0.15)


@pytest.mark.parametrize(
    ("formula", "error", "message"),
    [
        ("y ~ [x + d ~ z1]", jaxgmm.IdentificationError, r'"x" and "d"\) need .* 1 \("z1"\)'),
        ("I(x + d) ~ x + [d ~ z1 + z2]", jaxgmm.CovarianceError, r'"I\(x \+ d\)" exactly'),
        ("y ~ x + [d ~ x]", jaxgmm.IdentificationError, "there are none"),
        (
            "y ~ x + [d ~ z1 + I(2 * z1)]",
            jaxgmm.CovarianceError,
            r'"z1" and "I\(2 \* z1\)" are coll',
        ),
        (
            "y ~ x + [shifted ~ z1 + z2]",
            jaxgmm.IdentificationError,
            '"x" and "shifted" are c',
        ),
        (
            "y ~ I(0 * x) + [d ~ z1 + z2]",
            jaxgmm.IdentificationError,
            r'regressor "I\(0 \* x\)" is z',
        ),
    ],
)
def test_too_few_or_collinear_columns_are_named(formula, error, message):
    with pytest.raises(error, match=message):
        jaxgmm.iv(formula, FRAME.assign(shifted=FRAME["x"] + 1))


def test_a_dummy_for_one_row_is_named():
    with pytest.raises(
        jaxgmm.CovarianceError, match=r'"first" .* one row.*drop_redundant.*one-step'
    ):
        jaxgmm.iv("y ~ first + [d ~ z1 + z2]", FRAME.assign(first=FRAME.index == 0))
