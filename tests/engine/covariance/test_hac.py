"""Long-run covariances against a direct n × n formula and against R's sandwich."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgmm
from jaxgmm.engine.covariance import hac
from tests import samples
from tests.samples import ZEROS, evaluate

KERNELS = ["bartlett", "parzen", "quadratic-spectral", "tukey-hanning", "truncated"]
slow = pytest.mark.slow


def kernel_weight(kernel, x):
    """Andrews (1991), equation 2.7."""
    x = np.abs(x)
    if kernel == "quadratic-spectral":
        z = 6 * np.pi * np.where(x == 0, 1, x) / 5
        return np.where(x == 0, 1, 3 / z**2 * (np.sin(z) / z - np.cos(z)))
    inside = {
        "bartlett": 1 - x,
        "parzen": np.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * (1 - x) ** 3),
        "tukey-hanning": (1 + np.cos(np.pi * x)) / 2,
        "truncated": 1,
    }
    return np.where(x <= 1, inside[kernel], 0)


def direct(rows, kernel, bandwidth, dates=None):
    dates = np.arange(len(rows)) if dates is None else dates
    return rows.T @ kernel_weight(kernel, (dates[:, None] - dates) / bandwidth) @ rows / len(rows)


def percent():
    return 100 * (jaxgmm.datasets.us_consumption()[["growth", "tbill"]].to_numpy() - 1)


def means(**options):
    return jaxgmm.GMM(lambda w, b: w - b, covariance=jaxgmm.HAC(**options))


@pytest.mark.parametrize("bandwidth", [4.5, 60.0])  # shifted copies, and a Fourier transform
@pytest.mark.parametrize("kernel", KERNELS)
def test_every_kernel_matches_the_direct_formula(kernel, bandwidth):
    ours = jax.jit(hac.long_run_cov, static_argnums=0)(
        hac.Window(kernel, bandwidth), percent().T[None], None, None
    )[0]
    assert_allclose(ours, direct(percent(), kernel, bandwidth), rtol=1e-11)


def test_transforming_one_moment_at_a_time_changes_nothing(monkeypatch):
    monkeypatch.setattr(hac, "_FOURIER_BUDGET", 0)
    ours = jax.jit(lambda x: hac.long_run_cov(hac.Window("parzen", 40.0), x, None, None))
    assert_allclose(ours(percent().T[None])[0], direct(percent(), "parzen", 40), rtol=1e-11)


@pytest.mark.parametrize(
    ("kernel", "lags", "bandwidth"), [("bartlett", 3, 4), ("truncated", 3, 3), ("bartlett", 0, 1)]
)
def test_lags_is_the_last_lag_with_any_weight(kernel, lags, bandwidth):
    ours = evaluate(means(lags=lags, kernel=kernel), percent(), ZEROS).cov
    assert_allclose(ours, direct(percent(), kernel, bandwidth), rtol=1e-11)


def test_centering_subtracts_the_mean_moment():
    ours = evaluate(means(lags=3, center=True), percent(), ZEROS).cov
    assert_allclose(ours, direct(percent() - percent().mean(0), "bartlett", 4), rtol=1e-11)


@pytest.mark.parametrize("kernel", ["bartlett", "quadratic-spectral"])
def test_a_gap_keeps_the_true_distances_between_dates(kernel):
    data = percent()
    data[[0, 1, 50, 51, 52, 120, 201], 0] = np.nan
    dates = np.flatnonzero(~np.isnan(data[:, 0]))
    ours = evaluate(means(kernel=kernel, bandwidth=5, center=True), data, ZEROS, "drop").cov
    rows = data[dates] - data[dates].mean(0)
    assert_allclose(ours, direct(rows, kernel, 5, dates), rtol=1e-11)
    assert not np.allclose(ours, direct(rows, kernel, 5), rtol=1e-3)


def test_prewhitening_pairs_only_consecutive_dates():
    data = percent() - percent().mean(0)
    data[[50, 51, 120]] = np.nan
    dates = np.flatnonzero(~np.isnan(data[1:, 0] + data[:-1, 0]))
    slope = np.linalg.lstsq(data[dates], data[dates + 1])[0]
    white = direct(data[dates + 1] - data[dates] @ slope, "bartlett", 4, dates) * 198 / 199
    recolour = np.linalg.inv(np.eye(2) - slope.T)
    ours = evaluate(means(lags=3, prewhiten=True), data, ZEROS, "drop").cov
    assert_allclose(ours, recolour @ white @ recolour.T, rtol=1e-10)


# The bandwidth and Ω[0, 0], Ω[0, 1], Ω[1, 1] from R's sandwich 3.0.2:
#   m <- lm(100 * (cbind(growth, tbill) - 1) ~ 1)
#   bw <- bwNeweyWest(m, kernel = k, prewhite = p, weights = c(1, 1))  # or bwAndrews
#   kernHAC(m, kernel = k, bw = bw, prewhite = p, adjust = FALSE, sandwich = FALSE, tol = 0)
QS, NW = "quadratic-spectral", "newey-west"
SANDWICH = {
    ("bartlett", NW, False): (10.12589065, 1.183995984, 0.4154564905, 2.460403266),
    ("bartlett", "andrews", False): (7.64507131, 1.147391842, 0.3389562379, 2.044062123),
    ("parzen", NW, False): (15.00074378, 1.265659024, 0.4604491325, 2.676739246),
    ("parzen", "andrews", False): (12.82531475, 1.246132242, 0.4153953054, 2.414882773),
    (QS, NW, False): (7.451898758, 1.292450387, 0.420537295, 2.437749503),
    (QS, "andrews", False): (6.371213885, 1.256008415, 0.3758910027, 2.174693376),
    ("tukey-hanning", "andrews", False): (8.414956271, 1.242522633, 0.3826811828, 2.221235413),
    ("truncated", "andrews", False): (3.185847893, 1.299697068, 0.3224443694, 2.000616449),
    ("bartlett", NW, True): (7.148481043, 1.143457712, 0.348491789, 2.133149625),
    ("bartlett", "andrews", True): (2.243537536, 0.7707102245, 0.1668121219, 1.338385027),
    ("parzen", NW, True): (12.06769511, 1.216145176, 0.4056024215, 2.406794574),
    ("parzen", "andrews", True): (3.661675969, 0.7810533327, 0.1590114149, 1.324037248),
    (QS, NW, True): (5.994852221, 1.219737381, 0.3658187859, 2.16781173),
    (QS, "andrews", True): (1.819005711, 0.7170044116, 0.1412171989, 1.223749997),
    ("tukey-hanning", "andrews", True): (2.402501908, 0.7372312878, 0.142534442, 1.305998094),
    ("truncated", "andrews", True): (0.9095716478, 0.8423514237, 0.2594421719, 1.501684265),
}
QUICK = [("bartlett", NW, False), ("bartlett", NW, True), (QS, "andrews", True)]


@pytest.mark.parametrize(
    ("kernel", "rule", "prewhiten"),
    [pytest.param(*case, marks=[] if case in QUICK else slow) for case in SANDWICH],
)
def test_automatic_bandwidths_and_prewhitening_agree_with_r(kernel, rule, prewhiten):
    fit = means(kernel=kernel, bandwidth=rule, prewhiten=prewhiten).fit(percent(), ZEROS)
    ours = [fit.bandwidth, *fit.moment_cov[np.triu_indices(2)]]
    assert_allclose(ours, SANDWICH[kernel, rule, prewhiten], rtol=1e-8)


def test_the_table_names_the_rule():
    fit = means(bandwidth=NW).fit(percent(), ZEROS)
    assert "bartlett kernel, bandwidth 10.13 (Newey-West)" in str(fit)


def persistent(n=400):
    """A regression whose moments differ in their autocorrelation."""
    x, shocks = np.random.default_rng(0).normal(size=(2, n))
    return {"y": x + np.convolve(shocks, 0.8 ** np.arange(30))[:n], "x": x}


def test_the_default_pools_the_autocorrelations_of_the_moments():
    data = persistent()
    fit = jaxgmm.iv("y ~ x", data, covariance=jaxgmm.HAC())
    errors = data["y"] - np.polyval(np.polyfit(data["x"], data["y"], 1), data["x"])
    lags = np.arange(-5, 6)  # 4 (400 / 100)^(2/9) is 5.4
    rhos = [np.correlate(g, g, "full")[399 + lags] / (g @ g) for g in (errors, errors * data["x"])]
    alpha = sum((np.abs(lags) @ rho) ** 2 for rho in rhos) / sum(rho.sum() ** 2 for rho in rhos)
    assert_allclose(fit.bandwidth, 1.1447 * (400 * alpha) ** (1 / 3), rtol=1e-9)
    assert f"bartlett kernel, bandwidth {fit.bandwidth:.4g} (unit-free)" in str(fit)


@pytest.mark.parametrize("options", [{}, {"prewhiten": True}, {"kernel": QS, "center": True}])
def test_no_unit_or_sign_changes_the_default_bandwidth(options):
    data, choice = persistent(), jaxgmm.HAC(**options)
    fits = [jaxgmm.iv("y ~ x", data | {"x": c * data["x"]}, covariance=choice) for c in (1, -1e4)]
    assert_allclose(fits[0].bandwidth, fits[1].bandwidth, rtol=1e-8)


def test_with_one_distinct_moment_the_default_is_the_rule_of_newey_and_west():
    y = persistent()["y"]
    named = jaxgmm.iv("y ~ 1", {"y": y}, covariance=jaxgmm.HAC(bandwidth=NW))
    # The second moment is the same in every row, so it is rounding.
    model = jaxgmm.GMM(
        lambda w, b: jax.numpy.array([w - b[0], b[1] ** 3 - 0.7]), covariance=jaxgmm.HAC()
    )
    assert_allclose(model.fit(y, [0.0, 1.0]).bandwidth, named.bandwidth, rtol=1e-8)


def test_an_automatic_bandwidth_is_picked_at_the_first_step_and_held():
    frame = samples.iv_data()
    choice = jaxgmm.HAC(bandwidth=NW)
    fit = jaxgmm.GMM(samples.linear, method="iterated", covariance=choice).fit(frame, ZEROS)
    z = samples.iv_matrices(frame)[2]
    first = samples.linear_gmm(frame, np.linalg.inv(z.T @ z))[1]
    picked = jax.jit(hac.pick_bandwidth, static_argnums=0)(hac.Window(), first.T, None)
    assert_allclose(fit.bandwidth, picked, rtol=1e-9)
    last = z * samples.iv_error(frame, fit.params).to_numpy()[:, None]
    assert_allclose(fit.moment_cov, direct(last, "bartlett", fit.bandwidth), rtol=1e-9)


@pytest.mark.parametrize("window", [hac.Window(QS, 8.0), hac.Window(prewhiten=True)])
def test_no_array_grows_faster_than_the_sample(window):
    n = 1_000_000
    traced = jaxgmm.tracing.capture.trace(
        lambda x: hac.long_run_cov(window, x[None, :1], None, hac.pick_bandwidth(window, x, None)),
        jax.ShapeDtypeStruct((3, n), float),
    )
    assert traced.graph.largest_value < 10 * n
