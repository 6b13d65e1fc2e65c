import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxgmm
from jaxgmm.results.confidence_set import ConfidenceSet
from tests.inference import designs
from tests.inference.designs import DATA, START, N, fitted
from tests.inference.test_variance import bartlett, clustered

NULL = {"const": 1.0, "slope": 0.2, "control": 0.3}


def robust(rows):
    return rows.T @ rows / len(rows)


def s_and_k(b, estimator=robust):
    """Kleibergen's formulas, from the joint covariance of the moments and all their derivatives."""
    rows = designs.rows(b)
    slopes = [-DATA["z"] * x[:, None] for x in DATA["x"].T]
    joint = estimator(np.hstack([rows, *slopes]))
    weight = inv(joint[:5, :5])
    weighed = weight @ rows.mean(0)
    d = designs.jacobian() - (joint[5:, :5] @ weighed).reshape(3, 5).T
    return N * rows.mean(0) @ weighed, N * weighed @ d @ inv(d.T @ weight @ d) @ d.T @ weighed


@pytest.mark.parametrize(
    ("covariance", "estimator"),
    [
        (jaxgmm.Robust(), robust),
        (jaxgmm.HAC(3, center=True), lambda rows: bartlett(rows - rows.mean(0))),
        pytest.param(jaxgmm.Cluster("firm"), clustered, marks=pytest.mark.slow),
    ],
)
def test_s_and_k_match_their_formulas(covariance, estimator):
    fit = jaxgmm.GMM(designs.g, method="one-step", covariance=covariance).fit(DATA, START)
    s, k = fit.s_test(NULL), fit.k_test(NULL)
    assert (s.df, k.df) == (5, 3)
    assert_allclose([s.statistic, k.statistic], s_and_k(designs.flat(NULL), estimator))


def test_the_other_parameters_are_concentrated_out_by_the_cue():
    least = optimize.minimize(lambda p: s_and_k(np.array([p[0], 0.2, p[1]]))[0], [1, 0.3]).x
    test = fitted(method="one-step").k_test({"slope": 0.2})
    assert test.df == 1
    assert_allclose(test.statistic, s_and_k(np.array([least[0], 0.2, least[1]]))[1], rtol=1e-5)


@pytest.mark.parametrize(
    "covariance",
    [
        jaxgmm.HAC(),
        *(
            pytest.param(choice, marks=pytest.mark.slow)
            for choice in (jaxgmm.Robust(), jaxgmm.Cluster("firm"), jaxgmm.Homoskedastic())
        ),
    ],
)
def test_at_the_cue_s_is_j_and_k_is_zero(covariance):
    def euler(w, b):
        return b["beta"] * w["growth"] ** -b["gamma"] * w["rate"] - 1

    rng = np.random.default_rng(4)
    z = np.column_stack([np.ones(N), rng.normal(size=(N, 2))])
    growth = np.exp(0.02 * z[:, 1] + 0.01 * z[:, 2] + 0.02 * rng.normal(size=N))
    rate = np.exp(0.04 * z[:, 1] + 0.02 * z[:, 2] + 0.02 * rng.normal(size=N))
    model = jaxgmm.GMM(
        jaxgmm.instrumented(euler, lambda w: w["z"]), method="cue", covariance=covariance
    )
    data = {"growth": growth, "rate": rate, "z": z, "firm": DATA["firm"]}
    fit = model.fit(data, {"beta": 1.0, "gamma": 1.0})
    assert fit.j_test.statistic > 0.01
    assert_allclose(fit.s_test(fit.params).statistic, fit.j_test.statistic)
    assert fit.k_test(fit.params).statistic < 1e-10


@pytest.mark.slow
def test_for_the_cue_a_subset_s_is_j_plus_dm_and_the_lm_forms_agree():
    fit, null = fitted(method="cue"), {"slope": 0.2}
    at_estimate = fit.s_test({"slope": fit.params["slope"]})
    assert at_estimate.df == 3
    assert_allclose(at_estimate.statistic, fit.j_test.statistic)
    assert_allclose(fit.s_test(null).statistic, fit.j_test.statistic + fit.dm(null).statistic)
    assert_allclose([fit.lm(null, form=f).statistic for f in (1, 3)], fit.lm(null).statistic, 1e-6)


def simple(strength, invalid=0.0, seed=0):
    """One coefficient, under homoskedasticity, where the S set solves a quadratic."""
    data = designs.draw(seed=seed, strength=strength, invalid=invalid)
    data = {"y": data["y"] - data["x"] @ [1, 0, 0.3], "x": data["x"][:, 1], "z": data["z"][:, 2:]}
    g = jaxgmm.instrumented(lambda w, b: w["y"] - b["slope"] * w["x"], lambda w: w["z"])
    return data, jaxgmm.GMM(g, covariance=jaxgmm.Homoskedastic()).fit(data, {"slope": 0.0})


def anderson_rubin(data, grid):
    errors = data["y"][:, None] - np.outer(data["x"], grid)
    explained = data["z"] @ np.linalg.lstsq(data["z"], errors)[0]
    return stats.chi2.sf(N * (explained**2).sum(0) / (errors**2).sum(0), 3)


GRID = np.linspace(-20, 20, 801)


@pytest.mark.parametrize(
    ("design", "pieces", "edge", "words"),
    [
        ({"strength": 1.0}, 1, False, []),
        ({"strength": 1.0, "invalid": 1.5}, 0, False, ["EMPTY"]),
        ({"strength": 0.0, "invalid": 0.5}, 2, True, ["NOT CONNECTED", "REACHES THE EDGE"]),
    ],
)
def test_the_s_set_is_anderson_and_rubins_and_says_what_shape_it_has(design, pieces, edge, words):
    data, fit = simple(**design)
    found, expected = fit.confidence_set({"slope": GRID}), anderson_rubin(data, GRID)
    assert_allclose(found.pvalues, expected, rtol=1e-7)
    assert (len(found.pieces), found.empty, found.reaches_edge) == (pieces, pieces == 0, edge)
    inside = [any(low <= value <= high for low, high in found.pieces) for value in GRID]
    assert inside == list(expected >= 0.05)
    flags = ("EMPTY", "NOT CONNECTED", "REACHES THE EDGE")
    assert [flag for flag in flags if flag in str(pickle.loads(pickle.dumps(found)))] == words


def test_the_homoskedastic_k_is_that_of_kleibergen_2002():
    data, fit = simple(1.0)
    errors = data["y"] - 0.2 * data["x"]
    purged = data["x"] - errors * (errors @ data["x"]) / (errors @ errors)
    best = data["z"] @ np.linalg.lstsq(data["z"], purged)[0]
    expected = N * (errors @ best) ** 2 / (best @ best) / (errors @ errors)
    assert_allclose(fit.k_test({"slope": 0.2}).statistic, expected)


def test_a_set_in_two_dimensions_has_an_axis_for_each_name_and_keeps_the_points_that_fail():
    x = 2.05 + stats.norm.ppf(np.linspace(0.01, 0.99, 50))
    model = jaxgmm.GMM(lambda w, b: jnp.array([w - b["mean"], jnp.abs(w - 2) - jnp.sqrt(b["v"])]))
    fit = model.fit(x, {"mean": 1.0, "v": 1.0})
    grid = {"v": [-1.0, 0.1, 0.6, 3.0], "mean": [0.0, 2.0, 4.0]}
    with pytest.warns(jaxgmm.InferenceWarning, match="failed at 3 of 12"):
        found = fit.confidence_set(grid)
    rows = np.column_stack([x - 2, np.abs(x - 2) - np.sqrt(0.6)])
    expected = stats.chi2.sf(50 * rows.mean(0) @ inv(robust(rows)) @ rows.mean(0), 2)
    assert_allclose(found.to_frame().loc[(0.6, 2.0), "pvalue"], expected)
    assert found.failed.tolist() == [[True] * 3] + [[False] * 3] * 3
    assert found.accepted.sum(1).tolist() == [3, 0, 1, 0]
    assert "failed at 3" in str(found)


@pytest.mark.slow
def test_a_k_set_with_parameters_concentrated_out_inverts_the_k_test():
    fit, grid = fitted(method="one-step"), [0.2, 0.5, 0.9]
    expected = [fit.k_test({"slope": value}).pvalue for value in grid]
    assert_allclose(fit.confidence_set({"slope": grid}, test="k").pvalues, expected, rtol=1e-6)


def test_points_that_touch_at_a_corner_are_one_piece():
    pvalues = np.zeros((6, 6))
    pvalues[1, 1] = pvalues[2, 2] = pvalues[4, 4] = 0.5
    found = ConfidenceSet(("a", "b"), (np.arange(6.0),) * 2, pvalues, 0.95, "S")
    assert (found.n_pieces, found.reaches_edge) == (2, False)


@pytest.mark.parametrize(
    ("grid", "reason"),
    [
        (GRID, "one or two parameters"),
        (dict.fromkeys(START, GRID), "one or two parameters"),
        ({"slope": (0, 1)}, "three or more"),
        ({"slope": ["a", "b", "c"]}, "not numbers"),
        ({"slop": GRID}, 'Did you mean "slope"'),
        ({"slope": np.arange(2000), "const": np.arange(2000)}, "past the limit"),
    ],
)
def test_a_bad_grid_is_refused(grid, reason):
    with pytest.raises(jaxgmm.OptionError, match=reason):
        fitted(method="one-step").confidence_set(grid)
