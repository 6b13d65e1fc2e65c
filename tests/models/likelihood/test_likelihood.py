"""Likelihoods, other extremum estimators and nonlinear regressions, against other programs."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from jax import lax
from jax.scipy.special import gammaln, log_ndtr
from scipy.optimize import curve_fit, least_squares

import jaxgmm
from jaxgmm import models
from jaxgmm.models.likelihood.scores import gradient
from tests import references

RNG = np.random.default_rng(0)
X = np.column_stack([np.ones(300), RNG.normal(size=300), RNG.random(300) < 0.4])
INDEX = X @ [0.2, 0.6, -0.5]
BINARY = 1.0 * (INDEX + RNG.normal(size=300) > 0)
COUNTS = RNG.poisson(np.exp(INDEX) * RNG.gamma(2, 0.5, 300))


def probit(w, b):
    return log_ndtr((2 * w["y"] - 1) * (w["x"] @ b))


def poisson(w, b):
    return w["y"] * (w["x"] @ b) - jnp.exp(w["x"] @ b) - gammaln(w["y"] + 1)


def cauchy(w, b):
    return -jnp.log1p((w - b[0]) ** 2)


@pytest.mark.parametrize(
    ("ours", "theirs", "y"), [(probit, sm.Probit, BINARY), (poisson, sm.Poisson, COUNTS)]
)
def test_likelihoods_match_statsmodels(ours, theirs, y):
    fit = models.maximum_likelihood(ours, {"y": y, "x": X}, np.zeros(3))
    fit = pickle.loads(pickle.dumps(fit))
    plain, robust = (theirs(y, X).fit(disp=0, tol=1e-12, cov_type=c) for c in ("nonrobust", "HC0"))
    np.testing.assert_allclose(fit.params, plain.params, rtol=1e-8)
    np.testing.assert_allclose(fit.cov, robust.cov_params(), rtol=1e-8)
    np.testing.assert_allclose(fit.classical().cov, plain.cov_params(), rtol=1e-8)
    assert fit.log_likelihood == pytest.approx(plain.llf, rel=1e-10)


def test_a_probit_with_perfect_prediction_has_no_estimate():
    separated = np.where(X[:, 2] == 1, 1.0, BINARY)
    with pytest.raises((jaxgmm.GMMError, jaxgmm.ConvergenceWarning)):
        models.maximum_likelihood(probit, {"y": separated, "x": X}, np.zeros(3))


def test_a_function_of_the_wrong_sign_is_refused():
    with pytest.raises(jaxgmm.IdentificationError, match="is a maximum, not a minimum"):
        models.extremum(poisson, {"y": COUNTS, "x": X}, np.zeros(3))


@pytest.mark.parametrize(("start", "starts"), [(0.0, None), (40.0, None), (-5.0, [[5.0]])])
def test_the_maximum_is_found_from_a_valley_a_plateau_or_among_several_starts(start, starts):
    y = np.array([-5.2, -5.0, -4.8, 4.7, 4.9, 5.1, 5.3])
    grid = np.linspace(-8, 8, 160_001)
    heights = -np.log1p((y[:, None] - grid) ** 2).sum(0)
    fit = models.maximum_likelihood(cauchy, y, [start], starts=starts)
    assert fit.params[0] == pytest.approx(grid[heights.argmax()], abs=1e-4)


def test_extra_moments_give_efficient_gmm_on_the_stacked_moments():
    def extra(w, b):
        return {"variance": (w - b["mean"]) ** 2 - b["mean"]}

    y = np.random.default_rng(1).poisson(3.0, 500).astype(float)
    fit = models.maximum_likelihood(
        lambda w, b: w * jnp.log(b["mean"]) - b["mean"], y, {"mean": 1.0}, extra=extra
    )

    def rows(mean):
        return np.array([y / mean - 1, (y - mean) ** 2 - mean])

    def minimise(root):
        return least_squares(lambda b: root @ rows(b[0]).mean(1), [3.0], xtol=1e-14, gtol=1e-14)

    first = rows(minimise(np.eye(2)).x[0])
    second = minimise(np.linalg.inv(np.linalg.cholesky(first @ first.T / 500)))
    assert fit.moment_names == ["score.mean", "extra.variance"]
    assert fit.params["mean"] == pytest.approx(second.x[0], rel=1e-6)
    assert fit.j_test.statistic == pytest.approx(1000 * second.cost, rel=1e-5)
    with pytest.raises(jaxgmm.OptionError, match="extra moments"):
        fit.classical()


def test_the_score_keeps_the_order_of_the_parameters_and_passes_through_a_while_loop():
    def objective(w, b):
        return lax.while_loop(lambda x: x < 10, lambda x: x * b["z"], b["a"])

    np.testing.assert_allclose(gradient(objective, None, {"z": 2.0, "a": 3.0}), [12, 4])


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda w, b: w["x"] * b, {}, "one number"),
        (probit, {"constraint": {"b[0]": 0}}, "Substitute the constraint"),
        (probit, {"covarience": None}, 'mean "covariance"'),
        ("probit", {}, "must be a function"),
    ],
)
def test_a_bad_likelihood_is_named(function, options, message):
    with pytest.raises(jaxgmm.GMMError, match=message):
        models.maximum_likelihood(function, {"y": BINARY, "x": X}, np.zeros(3), **options)


def curve(w, b):
    return b["level"] * jnp.exp(b["rate"] * w["x"])


START = {"level": 1.0, "rate": 0.0}


def test_least_squares_matches_scipy():
    x, y = X[:, 1], 2 * np.exp(0.5 * X[:, 1]) + np.random.default_rng(2).normal(size=300)
    fit = models.nonlinear_regression(curve, {"y": y, "x": x}, START, outcome="y").classical()
    params, cov = curve_fit(lambda x, a, b: a * np.exp(b * x), x, y, xtol=1e-14, ftol=1e-14)
    np.testing.assert_allclose(list(fit.params.values()), params, rtol=1e-6)
    np.testing.assert_allclose(fit.cov, cov, rtol=1e-5)


def test_nonlinear_2sls_uses_every_product_of_the_instruments():
    p, q, shock = np.random.default_rng(3).normal(size=(3, 500))
    x = (p + q + shock) / 2
    y = 2 * np.exp(0.5 * x) + shock
    data, design = {"y": y, "x": x, "p": p, "q": q}, {"instruments": ["p", "q"], "degree": 2}
    fit = models.nonlinear_regression(curve, data, START, outcome="y", method="one-step", **design)
    basis = np.linalg.qr(np.column_stack([p**0, p, q, p * p, p * q, q * q]))[0]
    expected = least_squares(lambda b: (y - b[0] * np.exp(b[1] * x)) @ basis, [1, 0], ftol=1e-14)
    assert fit.moment_names == ["const", "p", "q", "p^2", "p*q", "q^2"]
    np.testing.assert_allclose(list(fit.params.values()), expected.x, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem", [pytest.param(p, id=p["name"]) for p in references.load("nist.json")]
)
def test_least_squares_reaches_the_certified_values(problem):
    def f(w, b):
        return eval(problem["formula"], {"np": jnp, "x": w["x"][None], "b": b})

    data = {"x": np.array(problem["x"]), "y": np.array(problem["y"])}
    for start in (problem["start2"], problem["start1"]):
        fit = models.nonlinear_regression(f, data, start, outcome="y")
        np.testing.assert_allclose(fit.params, problem["certified"], rtol=1e-6)
        if problem["certified_rss"] > 1e-20:  # or else the residuals are themselves rounding
            errors = fit.classical().std_errors
            np.testing.assert_allclose(errors, problem["certified_sd"], rtol=1e-4)
