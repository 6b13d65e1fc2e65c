import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy import linalg, stats

import jaxgmm
from jaxgmm import HAC, Cluster, Homoskedastic, Robust
from jaxgmm.inference.outcome import Outcome, tail
from tests.marks import swept
from tests.models.linear.designs import cross_section

FRAME = cross_section(400).assign(y2=lambda d: d.y2 - 1.8 * d.w)
TWO = "y ~ x + [d + y2 ~ z1 + z2 + w + size]"


def net(names):
    values, exogenous = FRAME[names].to_numpy(), np.column_stack([np.ones(400), FRAME.x])
    return values - exogenous @ np.linalg.lstsq(exogenous, values)[0]


def kleibergen_paap(residuals_of, groups):
    """Their rk, by Kronecker products as in the paper, with ranktest's normalisation."""
    x, z = net(["d", "y2"]), net(["z1", "z2", "w", "size"])
    slopes = np.linalg.lstsq(z, x)[0]
    left, right = linalg.sqrtm(z.T @ z), inv(linalg.sqrtm(x.T @ x))
    u, _, v = np.linalg.svd(left @ slopes @ right)
    select = np.kron(v[1:] @ right, u[:, 1:].T @ left)
    scores = np.einsum("im,iq->imq", residuals_of(x, z @ slopes), z @ inv(z.T @ z)).reshape(400, -1)
    sums = np.equal.outer(np.unique(groups), groups) @ scores @ select.T
    value = select @ slopes.T.ravel()
    return value @ inv(sums.T @ sums) @ value


@pytest.mark.parametrize("clustered", [False, True])
def test_with_two_endogenous_regressors_the_lm_and_wald_forms_are_the_papers(clustered):
    groups = FRAME.firm.to_numpy() if clustered else np.arange(400)
    fit = jaxgmm.iv(TWO, FRAME, covariance=Cluster(groups) if clustered else Robust())
    assert fit.rank_test().df == 3
    assert_allclose(fit.rank_test().statistic, kleibergen_paap(lambda x, _: x, groups))
    factor = (400 - 6) / 399 * 24 / 25 if clustered else (400 - 6) / 400
    wald = kleibergen_paap(lambda x, fitted: x - fitted, groups)
    assert_allclose(fit.first_stage().to_frame().kleibergen_paap_f, wald * factor / 4)


def test_the_classical_forms_are_those_of_the_smallest_canonical_correlation():
    fit = jaxgmm.iv(TWO, FRAME, covariance=Homoskedastic())
    least = np.cos(linalg.subspace_angles(net(["d", "y2"]), net(["z1", "z2", "w", "size"]))[0]) ** 2
    assert_allclose(fit.rank_test().statistic, 400 * least)
    stage = fit.first_stage().to_frame()
    assert_allclose(stage.cragg_donald_f, least / (1 - least) * 394 / 4)
    # Sargan's J of one regressor on the other is n R² of what Sanderson and Windmeijer test.
    auxiliary = jaxgmm.iv("y2 ~ x + [d ~ z1 + z2 + w + size]", FRAME, covariance=Homoskedastic())
    share = auxiliary.j_test.statistic / 400
    assert_allclose(stage.conditional_f["y2"], share / (1 - share) * 394 / 3)
    assert "effective_f" not in stage


@pytest.mark.usefixtures("each_form")
def test_the_rank_test_does_not_depend_on_how_the_model_is_written():
    def g(w, b):
        fitted = b[0] + b[1] * w["x"] - 1e3 * jnp.exp(b[2]) * w["d"] + (b[3] + b[1]) * w["y2"]
        return (w["y"] - fitted) * jnp.array([1, w["x"], w["z1"], w["z2"], w["w"], 1e4 * w["size"]])

    fit = jaxgmm.GMM(g, method="iterated").fit(FRAME, [0, 0, -7, 0])
    assert_allclose(fit.rank_test().statistic, jaxgmm.iv(TWO, FRAME).rank_test().statistic)


def test_an_equation_with_no_endogenous_regressor_adds_nothing_to_the_rank_test():
    formula = "y ~ [d ~ z1 + z2]"
    alone, both = jaxgmm.iv(formula, FRAME), jaxgmm.models.system(["y2 ~ 1", formula], FRAME)
    assert_allclose(
        [both.rank_test().statistic, both.rank_test().df], [alone.rank_test().statistic, 2]
    )


def test_a_constraint_leaves_its_free_directions_to_test():
    fixed = jaxgmm.iv(TWO, FRAME, constraint={"y2": 0}).rank_test()
    shorter = jaxgmm.iv(TWO.replace(" + y2", ""), FRAME).rank_test()
    assert_allclose([fixed.statistic, fixed.df], [shorter.statistic, 4])


@pytest.mark.parametrize(
    ("q", "d", "given"), [(1, 1, 0.3), (1, 9, 12.0), (3, 40, 150.0), (2, 900, 2e3)]
)
def test_the_conditional_pvalue_is_that_of_a_simulation_and_has_the_right_limits(q, d, given):
    k, j = np.random.default_rng(0).chisquare([q, d], (400_000, 2)).T
    ratios = (k + j - given + np.sqrt((k + j + given) ** 2 - 4 * j * given)) / 2
    x = np.quantile(ratios, 0.9)
    assert tail(Outcome(x, q, 0, (given, d))) == pytest.approx(0.1, abs=4 * 0.3 / 400_000**0.5)
    x = stats.chi2.isf(1e-6, q + d)
    assert tail(Outcome(x, q, 0, (0.0, d))) == pytest.approx(1e-6, rel=1e-7)
    assert tail(Outcome(9.0, q, 0, (1e14, d))) == pytest.approx(stats.chi2.sf(9, q), rel=1e-7)


@pytest.mark.usefixtures("each_form")
@pytest.mark.parametrize("center", [False, True])
def test_the_gmm_clr_of_one_parameter_is_kleibergens(center):
    def g(w, b):
        return (w["y2"] - jnp.exp(b * w["w"]) + 0.5) * jnp.array([1, w["w"], w["z1"]])

    z = np.column_stack([np.ones(400), FRAME.w, FRAME.z1])
    level, w = np.exp(0.3 * FRAME[["w"]].to_numpy()), FRAME[["w"]].to_numpy()
    rows = np.hstack([(FRAME[["y2"]].to_numpy() - level + 0.5) * z, -level * w * z])
    mean, spread = rows.mean(0), rows - center * rows.mean(0)
    cov = spread.T @ spread / 400
    weight = inv(cov[:3, :3])
    d = mean[3:] - cov[3:, :3] @ weight @ mean[:3]
    s, k = 400 * mean[:3] @ weight @ mean[:3], 400 * (d @ weight @ mean[:3]) ** 2 / (d @ weight @ d)
    rank = 400 * d @ inv(cov[3:, 3:] - cov[3:, :3] @ weight @ cov[:3, 3:]) @ d
    expected = (s - rank + np.sqrt((s + rank) ** 2 - 4 * (s - k) * rank)) / 2
    test = jaxgmm.GMM(g, covariance=Robust(center)).fit(FRAME, 0.1).clr_test(lambda b: b - 0.3)
    assert_allclose(
        [test.statistic, test.pvalue], [expected, tail(Outcome(expected, 1, 0, (rank, 2)))]
    )


def test_moreiras_test_of_two_coefficients_is_the_fall_in_anderson_rubin_to_liml():
    fit, liml = (
        jaxgmm.iv(TWO, FRAME, covariance=Homoskedastic(), method=m) for m in ("one-step", "liml")
    )
    null = {"d": -0.9, "y2": 0.4}
    y, z = net(["y", "d", "y2"]), net(["z1", "z2", "w", "size"])
    left, e = y - z @ np.linalg.lstsq(z, y)[0], np.array([1, 0.9, -0.4])
    purged = np.eye(3)[:, 1:] - np.outer(e, (left @ e) @ left[:, 1:]) / np.sum((left @ e) ** 2)
    explained, unexplained = (part @ purged for part in (y - left, left))
    given = 394 * linalg.eigvalsh(explained.T @ explained, unexplained.T @ unexplained)[0]
    expected = fit.s_test(null, reduced_form=True).statistic - 394 * (liml.kappa - 1)
    test = fit.clr_test(null)
    assert_allclose(
        [test.statistic, test.pvalue], [expected, tail(Outcome(expected, 2, 0, (given, 2)))]
    )


def test_minimum_distance_has_no_rank_test_and_its_clr_is_k():
    fit = jaxgmm.minimum_distance(lambda b: jnp.array([b, b**2]), [1.0, 1.3], 0.01 * np.eye(2), 1.0)
    assert_allclose(fit.clr_test(lambda b: b - 1).pvalue, fit.k_test(lambda b: b - 1).pvalue)
    with pytest.raises(jaxgmm.OptionError, match="a minimum-distance fit has no rows"):
        fit.rank_test()


def simulate(key, b):
    """x has weak instruments, and w strong ones. Clusters of four rows share an error."""
    z, (u, v, e, shared) = jnp.split(jax.random.normal(key, (9, 2000)), [5])
    u = u * jnp.exp(b["spread"] * z[0]) + b["shared"] * jnp.repeat(shared[::4], 4)
    x, w = b["strength"] * z[:4].sum(0) + 0.9 * u + 0.4 * v, z[4] + z[0] + 0.5 * u + e
    return {"y": b["x"] * x + b["w"] * w + u, "x": x, "w": w, "z": z.T}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("covariance", "spread", "shared"),
    [
        (Homoskedastic(), 0, 0),
        swept(Robust(), 0.3, 0),
        swept(Cluster(np.arange(2000) // 4), 0.3, 1),
        (HAC(5), 0.3, 0.3),
    ],
    ids=["homoskedastic", "robust", "clustered", "HAC"],
)
@pytest.mark.optimised
def test_the_clr_and_rank_tests_hold_their_size(covariance, spread, shared):
    g = jaxgmm.instrumented(
        lambda w, b: w["y"] - b["x"] * w["x"] - b["w"] * w["w"], lambda w: w["z"]
    )
    model, start, count = jaxgmm.GMM(g, covariance=covariance), {"x": 1.0, "w": 1.0}, 2000

    def tests(fit):
        return {"clr": fit.clr_test({"x": 1}), "rank": fit.rank_test()}

    def rates(strength):
        truth = {**start, "strength": strength, "spread": spread, "shared": shared}
        study = model.monte_carlo(
            simulate, truth, start=start, replications=count, seed=0, statistics=tests
        )
        assert not any(np.isnan(test.pvalue).any() for test in study.statistics.values())
        return [np.mean(test.pvalue < 0.05) for test in study.statistics.values()]

    (none, rank), (weak, _), (strong, power) = map(rates, (0.0, 0.02, 0.3))
    print(none, weak, strong, rank)
    assert_allclose([none, weak, strong, rank], 0.05, atol=3 * np.sqrt(0.05 * 0.95 / count))
    assert power == 1


def test_a_jacobian_that_does_not_vary_is_known_so_that_the_clr_is_k():
    x = np.random.default_rng(0).standard_normal((200, 4)) + np.array([0.2, 0.1, -0.1, 0])
    fit = jaxgmm.GMM(lambda w, b: w - b["m"], covariance=Robust(center=True)).fit(x, {"m": 0.0})
    for null in np.linspace(0, 0.05, 11):
        assert_allclose(fit.clr_test({"m": null}).pvalue, fit.k_test({"m": null}).pvalue, rtol=1e-6)
