"""Ω and the three forms of vcov, against closed forms, linearmodels and statsmodels."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose

import jaxgmm
from jaxgmm import GMM, Cluster, Homoskedastic, Robust
from tests.samples import ZEROS, evaluate, figures, iv_data, iv_instruments, iv_matrices, linear

FRAME = iv_data().assign(
    firm=np.arange(120) % 17,
    year=[f"y{i // 12}" for i in range(120)],
    size=np.random.default_rng(1).uniform(0.5, 3, 120),
)
Y, X, Z = iv_matrices(FRAME)
AT = [0.5, 1.5]  # away from the estimate, so that centering matters
ROWS = Z * (Y - X @ AT)[:, None]


def omega(covariance, **options):
    return evaluate(GMM(linear, covariance=covariance), FRAME, AT, **options).cov


def same(name):
    return FRAME[name].to_numpy()[:, None] == FRAME[name].to_numpy()


@pytest.mark.parametrize("center", [False, True])
def test_robust_is_the_mean_outer_product(center):
    rows = ROWS - center * ROWS.mean(0)
    assert_allclose(omega(Robust(center)), rows.T @ rows / 120, rtol=1e-12)


@pytest.mark.parametrize("center", [False, True])
def test_clusters_add_the_products_of_rows_that_share_a_label(center):
    rows = ROWS - center * ROWS.mean(0)
    assert_allclose(omega(Cluster("firm", center)), rows.T @ same("firm") @ rows / 120, rtol=1e-12)


@pytest.mark.parametrize(
    "by",
    [
        ["firm", "year"],
        ("firm", FRAME["year"]),
        [FRAME["firm"].to_list(), pd.Categorical(FRAME["year"])],
        FRAME[["firm", "year"]],
    ],
)
def test_two_ways_count_each_pair_that_shares_either_label_once(by):
    assert_allclose(omega(Cluster(by)), ROWS.T @ (same("firm") | same("year")) @ ROWS / 120)


@pytest.mark.parametrize(
    "labels",
    [
        FRAME["firm"] * 1.5,
        FRAME["firm"].map("firm {}".format),
        FRAME["firm"].astype("category"),
        FRAME["firm"].astype("Int64") + 2**60,
        pd.to_datetime(FRAME["firm"], unit="D"),
        jnp.arange(120) % 17,
        FRAME["firm"].to_list(),
    ],
)
def test_labels_may_be_of_any_type(labels):
    assert_allclose(omega(Cluster(labels)), ROWS.T @ same("firm") @ ROWS / 120, rtol=1e-12)


def test_homoskedastic_is_the_kronecker_product():
    def errors(w, b):
        return jnp.array([w["y"] - b[0] * w["x"], w["x"] - b[1]])

    model = GMM(jaxgmm.instrumented(errors, iv_instruments), covariance=Homoskedastic())
    e = np.c_[Y - AT[0] * X[:, 1], X[:, 1] - AT[1]]
    assert_allclose(evaluate(model, FRAME, AT).cov, np.kron(e.T @ e, Z.T @ Z) / 120**2)
    # Its rank needs only as many rows as the larger factor has.
    assert np.linalg.matrix_rank(evaluate(model, FRAME[:5], AT).cov) == 6


@pytest.mark.parametrize("covariance", [Robust(), Cluster("firm"), jaxgmm.HAC(1)])
def test_a_weight_multiplies_its_row_of_moments(covariance):
    rows = ROWS * (FRAME["size"] / FRAME["size"].mean()).to_numpy()[:, None]
    neighbours = np.eye(120) + (np.eye(120, k=1) + np.eye(120, k=-1)) / 2
    pairs = {Robust: np.eye(120), Cluster: same("firm"), jaxgmm.HAC: neighbours}[type(covariance)]
    assert_allclose(omega(covariance, weights="size"), rows.T @ pairs @ rows / 120)
    assert_allclose(omega(covariance, weights=7 * FRAME["size"]), rows.T @ pairs @ rows / 120)


PEERS = [
    (Robust(), None, "robust", {}),
    (Robust(), "size", "robust", {}),
    (Homoskedastic(), "size", "unadjusted", {}),
    (Cluster("firm"), None, "clustered", {"clusters": FRAME["firm"]}),
    pytest.param(Robust(center=True), None, "robust", {"center": True}, marks=pytest.mark.slow),
    pytest.param(jaxgmm.HAC(4), None, "kernel", {"bandwidth": 4}, marks=pytest.mark.slow),
]


@pytest.mark.parametrize(("covariance", "weights", "kind", "config"), PEERS)
def test_two_step_fits_match_linearmodels(covariance, weights, kind, config):
    from linearmodels.iv import IVGMM

    peer = IVGMM(
        Y, X[:, :1], X[:, 1:], Z[:, 1:], weights=FRAME.get(weights), weight_type=kind, **config
    ).fit(cov_type=kind, **config)
    fit = GMM(linear, covariance=covariance).fit(FRAME, ZEROS, weights=weights)
    assert_allclose(fit.params, peer.params, rtol=1e-9)
    if kind == "unadjusted":  # linearmodels centres weighted residuals, so take its 2SLS
        from linearmodels.iv import IV2SLS

        peer = IV2SLS(Y, X[:, :1], X[:, 1:], Z[:, 1:], weights=FRAME[weights]).fit(cov_type=kind)
    else:
        assert_allclose(fit.j_test.statistic, peer.j_stat.stat, rtol=1e-9)
    assert_allclose(fit.std_errors, peer.std_errors, rtol=1e-9)


def test_the_small_sample_factor_and_t_reference_match_statsmodels():
    from statsmodels.regression.linear_model import OLS

    def ols(w, b):
        return (w["y"] - b[0] - b[1] * w["x"]) * jnp.array([1, w["x"]])

    fit = GMM(ols, covariance=Cluster("firm"), small_sample=True).fit(FRAME, ZEROS)
    peer = OLS(Y, X).fit(cov_type="cluster", cov_kwds={"groups": FRAME["firm"]}, use_t=True)
    assert_allclose(fit.std_errors, peer.bse, rtol=1e-9)
    assert_allclose(fit.conf_int(0.9), peer.conf_int(0.1), rtol=1e-8)


@pytest.mark.parametrize("vcov", ["sandwich", "efficient", "unadjusted"])
def test_each_vcov_follows_its_formula(vcov):
    first = Z * (Y - X @ np.linalg.lstsq(Z @ np.linalg.lstsq(Z, X)[0], Y)[0])[:, None]
    weight, slope = inv(first.T @ first / 120), Z.T @ X / 120
    bread = inv(slope.T @ weight @ slope)
    params = bread @ slope.T @ weight @ Z.T @ Y / 120
    rows = Z * (Y - X @ params)[:, None]
    cov = rows.T @ rows / 120
    expected = {
        "sandwich": bread @ slope.T @ weight @ cov @ weight @ slope @ bread,
        "efficient": inv(slope.T @ inv(cov) @ slope),
        "unadjusted": bread,
    }[vcov] / 120
    j_stat = 120 * rows.mean(0) @ weight @ rows.mean(0)
    fit = GMM(linear, vcov=vcov).fit(FRAME, ZEROS)
    assert_allclose(figures(fit), np.r_[params, np.sqrt(np.diag(expected)), j_stat], rtol=1e-10)
    assert_allclose(fit.cov, expected, rtol=1e-10)
    assert fit.j_test.df == 1


def test_j_after_one_step_is_the_form_that_holds_for_any_weight():
    fit = GMM(linear, method="one-step", weight=np.diag([1.0, 9, 2])).fit(FRAME, ZEROS)
    rows, null = Z * (Y - X @ fit.params)[:, None], np.linalg.svd(Z.T @ X)[0][:, 2]
    expected = 120 * (rows.mean(0) @ null) ** 2 / np.mean((rows @ null) ** 2)
    assert_allclose(fit.j_test.statistic, expected, rtol=1e-9)
