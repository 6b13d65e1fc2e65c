"""What a factor model and a two-stage fit answer by stacked moments, against GMM in NumPy."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxgmm
from jaxgmm import GMM, models
from tests.models.pricing.test_factor_model import ASSETS, FACTORS, economy, fitted


def slopes(function, at):
    """By complex steps, with the parameters on the last axis."""
    return np.stack([function(at + 1e-30j * step).imag / 1e-30 for step in np.eye(len(at))], -1)


class ByHand:
    """GMM on `rows(params)` (n, l), whose parameter 0 is the one that a null fixes."""

    def __init__(self, rows, start):
        self.rows, self.start, self.n = rows, start, len(rows(start))

    def root(self, params):
        rows = self.rows(params)
        return np.linalg.inv(np.linalg.cholesky(rows.T @ rows / self.n))

    def least(self, root, null=None):
        def whole(free):
            return free if null is None else np.append(null, free)

        def residuals(free):
            return root(whole(free)) @ self.rows(whole(free)).mean(0) * self.n**0.5

        start, tight = (
            self.start[null is not None :],
            dict.fromkeys(("xtol", "ftol", "gtol"), 1e-14),
        )
        found = optimize.least_squares(residuals, start, "3-point", x_scale="jac", **tight)
        return 2 * found.cost, whole(found.x)

    def projected(self, root, jacobian, params):
        score = root @ self.rows(params).mean(0)
        return self.n * score @ root @ jacobian @ np.linalg.lstsq(root @ jacobian, score)[0]

    def s_and_k(self, null):
        s, params = self.least(self.root, null)
        rows, each, root = self.rows(params), slopes(self.rows, params), self.root(params)
        crossed = np.einsum("nlk,nm->lkm", each, rows) / self.n
        d = each.mean(0) - crossed @ root.T @ root @ rows.mean(0)
        return s, self.projected(root, d, params)

    def dm_and_lm(self, null):
        root = self.root(self.start)
        (free, _), (held, params) = (self.least(lambda _: root, at) for at in (None, null))
        return held - free, self.projected(root, slopes(self.rows, params).mean(0), params)


def two_passes(d, counts=None, gls=False):
    """The premia with an intercept, the betas and the pricing errors."""
    returns, f = (
        np.repeat(d[each].values, counts if counts is not None else 1, 0)
        for each in (ASSETS, FACTORS)
    )
    betas = np.linalg.lstsq(np.column_stack([np.ones(len(f)), f]), returns)[0][1:].T
    x, mean = np.column_stack([np.ones(5), betas]), returns.mean(0)
    weight = np.linalg.inv(np.cov(returns.T, bias=True)) if gls else np.eye(5)
    projection = np.linalg.solve(x.T @ weight @ x, x.T @ weight)
    return projection @ mean, betas, mean - x @ projection @ mean, weight, projection


@cache
def factor_case():
    d = economy(alphas=0)
    returns, f = d[ASSETS].values, d[FACTORS].values

    def rows(p):
        betas, spread = p[3:13].reshape(5, 2), f - p[13:]
        errors = returns - p[0] - (spread + p[1:3]) @ betas.T
        return np.hstack([errors, errors * spread[:, :1], errors * spread[:, 1:], spread])

    premia, betas, *_ = two_passes(d)
    start = np.concatenate([premia, betas.ravel(), f.mean(0)])
    return fitted(d, intercept=True), ByHand(rows, start), "const", 0.004


@cache
def two_stage_case():
    z1, z2, u, e = np.random.default_rng(0).normal(size=(4, 300))
    v = 1 + 0.5 * z1 + u
    d = {"z1": z1, "z2": z2, "v": v, "y": np.exp(0.3 * (1 + 0.5 * z1)) + e + u}

    def g(w, b, a):
        error = w["y"] - jnp.exp(b[0] * (a["Intercept"] + a["z1"] * w["z1"]))
        return error * jnp.array([1, w["z1"], w["z2"]])

    def rows(p):
        z = np.column_stack([np.ones(300), z1, z2])
        first = np.linalg.solve(z[:, :2].T @ z[:, :2] / 300, (z[:, :2].T * residual)).T
        error = d["y"] - np.exp(p[0] * (p[1] + p[2] * z1))
        return np.hstack([z * error[:, None], a + first - p[1:]])

    a = np.polyfit(z1, v, 1)[::-1]
    residual = v - a[0] - a[1] * z1
    fit = models.two_stage(jaxgmm.iv("v ~ z1", d), g, d, [0.1])
    return fit, ByHand(rows, np.append(fit.params, a)), "b[0]", 0.36


@pytest.mark.parametrize("case", [factor_case, two_stage_case])
def test_s_k_and_their_set_concentrate_out_what_was_estimated_first(case):
    fit, by_hand, name, null = case()
    s, k = by_hand.s_and_k(null)
    test = fit.s_test({name: null})
    assert (test.statistic, test.df) == (pytest.approx(s, rel=1e-6), 3)
    assert np.shape(test.params) == np.shape(fit.params)
    assert fit.k_test({name: null}).statistic == pytest.approx(k, rel=1e-4)
    for refused in (
        lambda: fit.clr_test({name: null}),
        lambda: fit.confidence_set(name, test="clr"),
    ):
        with pytest.raises(jaxgmm.OptionError, match="sampling error of the Jacobian"):
            refused()
    found = fit.confidence_set({name: [null, 1.01 * null, 1.02 * null]})
    assert found.pvalues[0] == pytest.approx(stats.chi2.sf(s, 3), rel=1e-5)


def test_dm_and_lm_of_a_factor_model_are_those_of_efficient_gmm():
    fit, by_hand, name, null = factor_case()
    dm, lm = by_hand.dm_and_lm(null)
    assert fit.dm(lambda b: sum(b.values()) - b["market"] - b["growth"] - null).statistic == (
        pytest.approx(dm, rel=1e-6)
    )
    assert fit.lm({name: null}, form=3).statistic == pytest.approx(lm, rel=1e-5)


def test_a_moment_test_after_two_stages_counts_the_noise_of_the_first():
    x = np.random.default_rng(1).gamma(30, size=400)
    mean = GMM(lambda w, a: w - a).fit(x, 1.0)
    fit = models.two_stage(mean, lambda w, b, a: (w - a) ** 2 - b, x, 1.0)
    e = x - x.mean()
    rows = e**3 - 3 * e.var() * e - 2 * (e**2 - e.var()) * 0.1 - 0.2 * e.var()
    test = fit.moment_test(lambda w, b, a: (w - a) ** 3 - 0.2 * b)
    assert test.statistic == pytest.approx(400 * rows.mean() ** 2 / np.mean(rows**2), rel=1e-8)


@pytest.mark.parametrize("gls", [False, True])
def test_the_moments_of_a_factor_fit_are_those_of_its_second_pass(gls):
    d = economy()
    fit = fitted(d, intercept=True, gls=gls)
    premia, betas, errors, weight, projection = two_passes(d, gls=gls)
    assert fit.moment_names == ASSETS
    assert fit.criterion == pytest.approx(240 * errors @ weight @ errors)
    np.testing.assert_allclose(fit.weight, weight, rtol=1e-8)
    np.testing.assert_allclose(fit.sensitivity(), projection, rtol=1e-8)
    table, means = fit.pricing_errors().to_frame(), fit.mean_moments().to_frame()
    np.testing.assert_allclose(means[["estimate", "std_error"]], table[["error", "std_error"]])
    returns, f = (d[each].values - d[each].values.mean(0) for each in (ASSETS, FACTORS))
    tilt = f @ np.linalg.solve(f.T @ f / 240, premia[1:])
    gaps = returns - (returns - f @ betas.T) * tilt[:, None]
    np.testing.assert_allclose(fit.moment_cov, gaps.T @ gaps / 240, rtol=1e-8)


def test_a_moment_test_of_a_factor_model_counts_the_noise_of_the_premia():
    d = economy()
    fit = fitted(d)
    rows = d.market - fit.params["market"] - 240 * fit.influence()["market"]
    test = fit.moment_test(lambda w, b: w["market"] - b["market"])
    assert test.statistic == pytest.approx(240 * rows.mean() ** 2 / np.mean(rows**2))


@pytest.mark.parametrize("gls", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_each_draw_of_a_factor_model_runs_both_passes_again(gls):
    d = economy()
    fit = fitted(d, intercept=True, gls=gls)
    draws = fit.bootstrap(5, seed=3)
    for i in range(5):
        uniform = jax.random.uniform(jax.random.fold_in(jax.random.key(3), i), (240,))
        counts = np.bincount(np.asarray(uniform * 240, int), minlength=240)
        again = fitted(
            d.loc[d.index.repeat(counts)].reset_index(drop=True), intercept=True, gls=gls
        )
        premia, errors = (
            [each[name][i] for name in fit.names] for each in (draws.params, draws.std_errors)
        )
        np.testing.assert_allclose(premia, two_passes(d, counts, gls)[0], rtol=1e-6)
        np.testing.assert_allclose(errors, list(again.std_errors.values()), rtol=1e-6)
    np.testing.assert_allclose(
        draws.delta(lambda b: b).to_frame().std_error, fit.to_frame().std_error, rtol=1e-6
    )


@pytest.mark.parametrize("options", [{}, {"gls": True}, {"covariance": jaxgmm.Homoskedastic()}])
def test_a_factor_model_with_its_intercept_held_at_zero_is_the_one_without(options):
    d = economy()
    held, without = (
        fitted(d, intercept=True, **options).restrict({"const": 0}),
        fitted(d, **options),
    )
    assert type(held) is type(without)
    np.testing.assert_allclose(held.to_frame()[1:], without.to_frame(), rtol=1e-8)
    np.testing.assert_allclose(held.shanken().cov[1:, 1:], without.shanken().cov, rtol=1e-8)
    errors = (fit.pricing_errors().to_frame() for fit in (held, without))
    np.testing.assert_allclose(*errors, rtol=1e-7)
    assert (held.j_test.df, held.std_errors["const"]) == (3, 0)
    assert held.j_test.statistic == pytest.approx(without.j_test.statistic)


def test_restricted_premia_have_the_errors_of_their_stacked_moments():
    d = economy()
    returns, f = d[ASSETS].values, np.column_stack([np.ones(240), d[FACTORS]])

    def rows(p):
        coefficients = p[1:].reshape(3, 5)
        errors, betas = returns - f @ coefficients, coefficients[1:].T
        second = (returns - betas @ [p[0], p[0] - 0.001]) @ betas.sum(1)
        return np.column_stack([second, *(errors * each[:, None] for each in f.T)])

    start = np.append(0.0, np.linalg.lstsq(f, returns)[0])
    params = optimize.root(lambda p: 1e4 * rows(p).mean(0), start, tol=1e-13).x
    influence = np.linalg.solve(slopes(rows, params).mean(0), rows(params).T)[0]
    held = fitted(d).restrict(lambda b: b["market"] - b["growth"] - 0.001)
    assert held.params["market"] == pytest.approx(params[0], rel=1e-7)
    assert held.std_errors["growth"] == pytest.approx(influence.std() / 240**0.5, rel=1e-6)
    assert held.j_test.df == 4
    with pytest.raises(jaxgmm.OptionError, match="fixes every premium"):
        held.restrict({"market": 0.005})
    draws = held.bootstrap(3, seed=0).params
    np.testing.assert_allclose(draws["market"] - draws["growth"], 0.001)
    with pytest.raises(jaxgmm.OptionError, match="linear in the premia"):
        fitted(d).restrict(lambda b: b["market"] * b["growth"] - 1e-5)


def test_two_stages_have_no_rank_test_since_it_would_take_the_first_as_known():
    with pytest.raises(jaxgmm.OptionError, match="taken as known"):
        two_stage_case()[0].rank_test()


def test_the_hausman_test_of_nested_factor_models_is_that_of_the_restriction():
    d = economy()
    whole = fitted(d, intercept=True)
    returns, factors = ((d[names] - d[names].mean()).to_numpy() for names in (ASSETS, FACTORS))
    regressors = factors @ np.linalg.inv(factors.T @ factors / len(d))
    betas = returns.T @ regressors / len(d)
    projection = np.linalg.pinv(np.column_stack([np.ones(len(betas)), betas]))
    for j, value in ((0, 0.0), (1, 0.004)):
        held = whole.restrict({whole.names[j]: value})
        premia = np.array([held.params[name] for name in FACTORS])
        gaps = returns - (returns - factors @ betas.T) * (regressors @ premia)[:, None]
        terms = gaps @ projection[j] + whole.params[whole.names[j]] - value
        test = held.hausman(whole)
        assert test.df == 1
        assert test.statistic == pytest.approx(terms.sum() ** 2 / (terms @ terms), rel=1e-6)
    assert fitted(d).hausman(whole).df == 1


def test_an_intercept_held_at_zero_counts_neither_in_the_rank_nor_in_the_degrees_of_freedom():
    options = {"covariance": jaxgmm.Homoskedastic(), "small_sample": True}
    held = fitted(economy(), intercept=True, **options).restrict({"const": 0})
    without = fitted(economy(), **options)
    assert held.cov[1:, 1:] == pytest.approx(without.cov, rel=1e-9)
    assert str(held.rank_test()) == str(without.rank_test())


@pytest.mark.slow
def test_the_bootstrap_of_a_factor_model_says_that_it_has_no_j():
    assert "unavailable, as the draws" in str(fitted(economy()).bootstrap(4, seed=0).j_test)


@pytest.mark.parametrize("seed", [0, 2])
def test_a_prewhitened_s_that_falls_to_zero_far_away_is_refused(seed):
    rng = np.random.default_rng(seed)
    market = rng.normal(0.006, 0.04, 300)
    returns = np.outer(market, [0.5, 0.8, 1, 1.2, 1.5]) + rng.normal(0, 0.02, (300, 5))
    data = {"market": market, **dict(zip("abcde", returns.T, strict=True))}

    def far_test(**options):
        covariance = jaxgmm.HAC(3, prewhiten=True, **options)
        fit = models.factor_model(
            data, excess_returns=[*"abcde"], factors="market", covariance=covariance
        )
        return fit.s_test({"market": fit.params["market"] + 4 * fit.std_errors["market"]})

    with pytest.raises(jaxgmm.CovarianceError, match="center=True"):
        far_test()
    assert far_test(center=True).pvalue < 0.01
