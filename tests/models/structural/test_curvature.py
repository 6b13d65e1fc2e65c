"""Matched statistics that are functions of each other, such as a VAR's impulse responses."""

from functools import partial

import numpy as np
import pytest
from scipy.signal import lfilter

import jaxgmm
from jaxgmm import HAC, models
from jaxgmm.models.structural import curvature, observed_statistics

TRUTH = {"rho": 0.8, "sigma": 1.0}
IMPULSE = np.eye(1, 8)[0]


def autoregression(rng, b, n=200):
    return lfilter([b["sigma"]], [1, -b["rho"]], rng.normal(size=n + 100))[100:]


def responses(y):
    """Eight functions of the three numbers of an AR(2)."""
    lags = np.array([y[2:], y[1:-1], y[:-2]])
    products = lags @ lags.T / lags.shape[1]
    slopes = np.linalg.solve(products[1:, 1:], products[1:, 0])
    return lfilter([np.sqrt(products[0, 0] - slopes @ products[0, 1:])], [1, *-slopes], IMPULSE)


def match(seed, **options):
    series = autoregression(np.random.default_rng(seed), TRUTH)
    options |= {"draws": 10, "seed": seed, "covariance": HAC(), "black_box": True}
    return models.match_moments(autoregression, responses, series, TRUTH, **options)


def test_the_efficient_weight_is_refused_at_the_first_response_too_many():
    with pytest.raises(jaxgmm.CovarianceError, match=r'\[3\]" is a function.*weight="diagonal"'):
        match(0, drop_redundant=True)


@pytest.mark.slow
@pytest.mark.parametrize("drop", [False, True])
@pytest.mark.parametrize("weight", ["diagonal", np.eye(8)])
def test_another_weight_gives_errors_and_no_j(weight, drop):
    fit = match(0, weight=weight, drop_redundant=drop)
    assert fit.std_errors["rho"] > 0.75 * np.sqrt((1 - 0.8**2) / 200)  # the information bound
    assert np.isnan(fit.j_test.pvalue)
    assert "is a function of the statistics before it" in str(fit)
    with pytest.raises(jaxgmm.CovarianceError, match="gaps have no standard errors"):
        fit.mean_moments()


@pytest.mark.slow
@pytest.mark.sweep
@pytest.mark.parametrize(("n", "lags"), [(1000, None), (200, 2)])
def test_matched_impulse_responses_cover(n, lags, monkeypatch):
    monkeypatch.setattr(observed_statistics, "_FEWEST_RESAMPLES", 400)
    count, covers, simulate = 600, [], partial(autoregression, n=n)
    options = {"draws": 10, "covariance": HAC(lags), "weight": "diagonal", "black_box": True}
    for seed in range(count):
        series = simulate(np.random.default_rng(seed), TRUTH)
        fit = models.match_moments(simulate, responses, series, TRUTH, seed=seed, **options)
        covers.append([abs(fit.params[k] - TRUTH[k]) < 1.96 * fit.std_errors[k] for k in TRUTH])
    print(np.mean(covers, 0))
    np.testing.assert_allclose(np.mean(covers, 0), 0.95, atol=3 * np.sqrt(0.0475 / count))


def first_curved(statistics, *columns):
    rng, n = np.random.default_rng(1), len(columns[0])
    resampled = [statistics(*(c[at] for c in columns)) for at in rng.integers(n, size=(2000, n))]
    nearby = [
        statistics(*curvature.nudged(columns, rng)) for _ in range(2 * len(resampled[0]) + 20)
    ]
    return curvature.first_curved(np.array(resampled), np.array(nearby))


def test_a_ratio_of_two_statistics_is_found_and_leaves_a_singular_covariance():
    counts = np.random.default_rng(0).poisson(3, 200)
    found = first_curved(lambda y: [y.mean(), y.var(), y.var() / y.mean(), (y == 0).mean()], counts)
    assert found.position == 2
    assert np.linalg.matrix_rank(found.cov) == 3


def test_the_means_of_two_groups_do_not_determine_that_of_both():
    y, noise = np.random.default_rng(0).normal(size=(2, 200))
    assert not first_curved(lambda y, d: [y[d].mean(), y[~d].mean(), y.mean()], y, y + noise > 0)


@pytest.mark.slow
def test_responses_are_found_that_rest_on_more_coefficients_than_a_quadratic_can_take():
    def through_horizon_5(rows):
        now, lags = rows[:, :3], rows[:, 3:]
        slopes = np.linalg.solve(lags.T @ lags, lags.T @ now)
        companion, state = np.vstack([slopes.T, np.eye(9, 12)]), np.zeros((12, 3))
        state[:3] = np.linalg.cholesky(np.cov((now - lags @ slopes).T))
        return np.ravel([(np.linalg.matrix_power(companion, h) @ state)[:3] for h in range(6)])

    y = lfilter([1], [1, -0.7], np.random.default_rng(0).normal(size=(204, 3)), axis=0)
    rows = np.hstack([y[4 - lag : 204 - lag] for lag in range(5)])
    # The impact and four horizons are the VAR(4)'s coefficients in another form.
    assert first_curved(through_horizon_5, rows).position >= 5 * 9
