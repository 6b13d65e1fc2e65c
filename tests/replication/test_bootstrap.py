from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from arch.bootstrap import optimal_block_length
from scipy import signal, stats

import jaxgmm
from jaxgmm.replication import jobs, resampling
from tests.replication.designs import MODEL, TRUTH, assert_same, dataset, g, within_error

DRAWS = 1999
# A standard deviation from this many normal draws, to 3.5 of its standard errors.
NOISE = 3.5 / np.sqrt(2 * DRAWS)


@cache
def fit_and_draws():
    fit = MODEL.fit(dataset(), TRUTH)
    return fit, fit.bootstrap(DRAWS, seed=0)


def picks(scheme, seed, draw, n, length=1.0):
    key = jobs.key_of(jobs.seed_data(seed), draw)
    return np.asarray(resampling._draw(scheme, key, n, jnp.float64(length)))


def assert_is_refit(draws, index, refit):
    for name in TRUTH:
        assert draws.params[name][index] == pytest.approx(refit.params[name], rel=1e-6)
        assert draws.std_errors[name][index] == pytest.approx(refit.std_errors[name], rel=1e-6)
    assert draws.j_stat[index] == pytest.approx(refit.j_test.statistic, rel=1e-5)


def recentred(data, fit, **options):
    mean = np.asarray(jax.vmap(g, (0, None))(data, fit.params)).mean(0)
    return jaxgmm.GMM(lambda w, b: g(w, b) - mean, **options)


def test_a_draw_is_the_recentred_fit_on_rows_written_out():
    (fit, draws), data = fit_and_draws(), dataset()
    rows = picks("rows", 0, 11, 400)
    refit = recentred(data, fit).fit({name: column[rows] for name, column in data.items()}, TRUTH)
    assert_is_refit(draws, 11, refit)


def test_a_cluster_drawn_twice_is_two_clusters():
    data, labels = dataset(), np.arange(400) // 8
    fit = jaxgmm.GMM(g, covariance=jaxgmm.Cluster(labels)).fit(data, TRUTH)
    draws = fit.bootstrap(3, seed=0)
    rows = (8 * picks("clusters", 0, 2, 50)[:, None] + np.arange(8)).ravel()
    model = recentred(data, fit, covariance=jaxgmm.Cluster(labels))
    assert draws.scheme == "clusters"
    assert_is_refit(draws, 2, model.fit({k: column[rows] for k, column in data.items()}, TRUTH))


@pytest.mark.slow
def test_a_block_draw_picks_its_own_bandwidth_on_the_resampled_series():
    data = dataset()
    fit = jaxgmm.GMM(g, covariance=jaxgmm.HAC()).fit(data, TRUTH)
    draws = fit.bootstrap(3, seed=0, block_length=7)
    rows = picks("circular", 0, 1, 400, 7)
    model = recentred(data, fit, covariance=jaxgmm.HAC())
    assert_is_refit(draws, 1, model.fit({k: column[rows] for k, column in data.items()}, TRUTH))


def test_j_stays_chi_squared_under_a_false_model():
    data = dataset()
    data["y"] = data["y"] + 0.25 * data["z"]
    draws = MODEL.fit(data, TRUTH).bootstrap(DRAWS, seed=0)
    assert draws.j_test.statistic > 15
    assert draws.j_test.pvalue < 0.002
    assert within_error((draws.j_stat > stats.chi2.ppf(0.95, 1)).mean(), 0.05, DRAWS)
    assert abs(draws.j_stat.mean() - 1) < 3.5 * np.sqrt(2 / DRAWS)


def test_errors_and_pvalues_agree_with_the_asymptotic_ones():
    fit, draws = fit_and_draws()
    assert draws.std_dev == pytest.approx(fit.std_errors, rel=NOISE)
    null = {"slope": fit.params["slope"] + 1.5 * fit.std_errors["slope"]}
    assert draws.wald(null).statistic == pytest.approx(2.25)
    assert within_error(draws.wald(null).pvalue, 2 * stats.norm.sf(1.5), DRAWS)
    assert within_error(draws.j_test.pvalue, fit.j_test.pvalue, DRAWS)


def test_intervals_are_order_statistics_of_the_draws():
    fit, draws = fit_and_draws()
    slope, error = fit.params["slope"], fit.std_errors["slope"]
    ratios = np.sort((draws.params["slope"] - slope) / draws.std_errors["slope"])
    expected = {
        "percentile": np.sort(draws.params["slope"])[[99, 1899]],
        "percentile-t": slope - error * ratios[[1899, 99]],
        "symmetric-t": slope + error * np.sort(np.abs(ratios))[1799] * np.array([-1, 1]),
    }
    for method, ends in expected.items():
        np.testing.assert_allclose(draws.conf_int(0.9, method).loc["slope"], ends)


def test_intervals_of_functions_follow_those_of_the_parameters():
    _, draws = fit_and_draws()
    derived = draws.delta(lambda b: {"exp": jnp.exp(b["slope"]), "flip": 1 - 2 * b["slope"]})
    np.testing.assert_allclose(derived.conf_int().loc["exp"], np.exp(draws.conf_int().loc["slope"]))
    ends = draws.conf_int(method="percentile-t").loc["slope"].to_numpy()
    np.testing.assert_allclose(
        derived.conf_int(method="percentile-t").loc["flip"], 1 - 2 * ends[::-1]
    )
    assert derived.std_dev["flip"] == pytest.approx(2 * draws.std_dev["slope"])
    with pytest.raises(jaxgmm.OptionError, match=r"not finite in \d+ of the draws"):
        draws.delta(lambda b: jnp.log(b["slope"] - draws.params["slope"].min() - 1e-3))


def test_too_few_draws_for_a_level_warn():
    with pytest.warns(jaxgmm.InferenceWarning, match="too few"):
        fit_and_draws()[0].bootstrap(20, seed=0).conf_int(0.99)


def test_a_bootstrap_keeps_the_data_as_they_were_at_the_fit():
    data = dataset()
    fit = MODEL.fit(data, TRUTH)
    data["y"][:] = 0
    assert_same(fit.bootstrap(9, seed=0), fit_and_draws()[0].bootstrap(9, seed=0))


def autoregression(n, rho=0.6, seed=0):
    return signal.lfilter([1], [1, -rho], np.random.default_rng(seed).standard_normal(n))


def mean_fit(x, **options):
    return jaxgmm.GMM(lambda w, b: w - b[0], **options).fit(x, [0.0])


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["clusters", "bayesian"])
def test_cluster_errors_agree_with_the_analytic_ones(scheme):
    rng = np.random.default_rng(0)
    labels = rng.integers(300, size=2000)
    fit = mean_fit(
        rng.normal(size=300)[labels] + rng.normal(size=2000), covariance=jaxgmm.Cluster(labels)
    )
    assert fit.bootstrap(DRAWS, seed=0, scheme=scheme).std_dev == pytest.approx(
        fit.std_errors, rel=NOISE
    )


@pytest.mark.slow
def test_bayesian_errors_agree_with_the_analytic_ones():
    fit, _ = fit_and_draws()
    draws = fit.bootstrap(DRAWS, seed=0, scheme="bayesian")
    assert draws.std_dev == pytest.approx(fit.std_errors, rel=NOISE)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", resampling.BLOCK_SCHEMES)
def test_block_errors_agree_with_the_kernel_that_the_scheme_implies(scheme):
    x, length = autoregression(3000), 20
    fit = mean_fit(x, covariance=jaxgmm.HAC(bandwidth=length))
    expected = fit.std_errors[0]  # fixed blocks imply Bartlett's kernel
    if scheme == "stationary":
        lags, centred = np.arange(1, 400), x - x.mean()
        autocov = np.array([centred @ np.roll(centred, lag) for lag in lags]) / len(x)
        expected = np.sqrt((x.var() + 2 * autocov @ (1 - 1 / length) ** lags) / len(x))
    draws = fit.bootstrap(DRAWS, seed=0, scheme=scheme, block_length=length)
    assert draws.std_dev[0] == pytest.approx(expected, rel=NOISE)
    assert expected > 1.7 * x.std() / np.sqrt(len(x))


@pytest.mark.slow
def test_moving_blocks_are_recentred_for_the_ends_that_they_rarely_reach():
    x = autoregression(53)
    x[:2] += 30
    draws = mean_fit(x, covariance=jaxgmm.HAC(4)).bootstrap(
        DRAWS, seed=0, scheme="moving", block_length=10
    )
    assert abs(draws.params.mean() - x.mean()) < 3.5 * draws.params.std() / np.sqrt(DRAWS)


@pytest.mark.parametrize(("n", "rho"), [(200, 0.5), (1000, 0.6), (5000, 0.9), (1000, -0.4)])
def test_block_lengths_are_those_of_the_arch_package(n, rho):
    x = autoregression(n, rho)
    ours = [resampling.block_length(x, stationary) for stationary in (True, False)]
    np.testing.assert_allclose(ours, optimal_block_length(x).iloc[0], rtol=1e-9)


def test_hac_fits_get_circular_blocks_of_the_automatic_length():
    x = autoregression(500)
    draws = mean_fit(x, covariance=jaxgmm.HAC(5)).bootstrap(5, seed=0)
    assert draws.scheme == "circular"
    assert draws.block_length == np.ceil(optimal_block_length(x)["circular"].iloc[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scheme": "clusters"}, "does not go with"),
        ({"scheme": "circlar"}, 'Did you mean "circular"'),
        ({"block_length": 5}, "does not apply"),
        ({"scheme": "moving", "block_length": 2.5}, "whole number"),
        ({"scheme": "stationary", "block_length": 300}, "half the 400 rows"),
    ],
)
def test_a_plan_that_does_not_suit_the_fit_is_refused(options, message):
    with pytest.raises(jaxgmm.OptionError, match=message):
        fit_and_draws()[0].bootstrap(5, seed=0, **options)


@pytest.mark.slow
def test_fits_that_have_no_bootstrap_say_why():
    x = autoregression(100)
    two_way = mean_fit(x, covariance=jaxgmm.Cluster([np.arange(100) // 10, np.arange(100) % 10]))
    distance = jaxgmm.minimum_distance(lambda b: b, [1.0], [[1.0]], [0.0])
    with pytest.warns(jaxgmm.ConvergenceWarning):
        failed = jaxgmm.GMM(lambda w, b: jnp.exp(b) * w**2).fit(x, [0.0])
    for fit, message in [(two_way, "two-way"), (distance, "no rows"), (failed, "not converge")]:
        with pytest.raises(jaxgmm.OptionError, match=message):
            fit.bootstrap(5, seed=0)


@pytest.mark.slow
def test_a_bootstrap_that_is_not_valid_for_the_fit_warns():
    with pytest.warns(jaxgmm.InferenceWarning):
        bounded = jaxgmm.GMM(g, bounds={"slope": (None, 0.4)}).fit(dataset(), {**TRUTH, "slope": 0})
    robust = jaxgmm.GMM(g, vcov="misspecified").fit(dataset(), TRUTH)
    for fit, message in [(bounded, "is at a bound"), (robust, "false model")]:
        with pytest.warns(jaxgmm.InferenceWarning, match=message):
            assert message in " ".join(fit.bootstrap(5, seed=0).summary().split())
