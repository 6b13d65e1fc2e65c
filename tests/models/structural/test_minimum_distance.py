"""Minimum distance against generalised least squares."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose

import jaxgmm
from jaxgmm import minimum_distance

RNG = np.random.default_rng(0)
SLOPES, ESTIMATES, COV = RNG.normal(size=(4, 2)), RNG.normal(size=4), np.cov(RNG.random((4, 9)))


@pytest.mark.parametrize("weight", [None, np.diag([1.0, 2, 3, 4])])
def test_a_linear_map_gives_least_squares_with_errors_and_j_for_any_weight(weight):
    fit = minimum_distance(lambda b: SLOPES @ b, ESTIMATES, COV, [0, 0], weight=weight)
    weight = inv(COV) if weight is None else weight
    influence = inv(SLOPES.T @ weight @ SLOPES) @ SLOPES.T @ weight
    null = np.linalg.svd(SLOPES)[0][:, 2:]
    j_stat = ESTIMATES @ null @ inv(null.T @ COV @ null) @ null.T @ ESTIMATES
    assert_allclose(fit.params, influence @ ESTIMATES)
    assert_allclose(fit.cov, influence @ COV @ influence.T)
    assert_allclose([fit.j_test.statistic, fit.j_test.df], [j_stat, 2])


def test_shares_that_sum_to_one_need_only_a_weight():
    shares, slopes = np.array([0.2, 0.35, 0.45]), np.array([1.0, 1, -2])
    cov = (np.diag(shares) - np.outer(shares, shares)) / 100
    h = lambda b: jnp.array([b, b, 1 - 2 * b])  # noqa: E731
    fit = minimum_distance(h, shares, cov, 0.3, weight=np.eye(3))
    assert_allclose([fit.params, fit.std_errors**2], [0.275, slopes @ cov @ slopes / 36])
    assert "J test: unavailable" in str(fit)
    with pytest.raises(jaxgmm.CovarianceError, match="not positive definite"):
        minimum_distance(h, shares, cov, 0.3)


def test_named_estimates_are_matched_by_name():
    cov = pd.DataFrame(np.diag([4.0, 1.0]), ["v", "u"], ["v", "u"])
    fit = minimum_distance(lambda b: {"v": 2 * b, "u": b}, pd.Series({"u": 1, "v": 6}), cov, 0)
    assert_allclose([fit.params, fit.std_errors**2], [2, 0.5])


def test_whole_numbers_label_the_estimates_and_their_covariance():
    cov = pd.DataFrame(np.diag([1.0, 4.0]), [20, 40], [20, 40])
    fit = minimum_distance(lambda b: {20: b, 40: 2 * b}, pd.Series({40: 6, 20: 1}), cov, 0)
    assert_allclose([fit.params, fit.std_errors**2], [2, 0.5])


def test_starts_and_a_constraint_take_effect():
    def h(b):
        return jnp.array([b[0] ** 2, b[0] + b[1]])

    fit = minimum_distance(h, [4, 3], np.eye(2), [-2, 1], constraint={1: 1}, starts=[[1, 1]])
    assert_allclose(fit.params, [2, 1])


@pytest.mark.parametrize(
    ("h", "estimates", "cov", "message"),
    [
        (lambda b: b, ESTIMATES, COV, "h returns 2 values for 4 estimates"),
        (lambda b: np.exp(SLOPES @ b), ESTIMATES, COV, "^h calls NumPy"),
        (lambda b: jnp.log(SLOPES @ b), ESTIMATES, COV, "^h is not finite at the start"),
        (lambda b: SLOPES @ b, ESTIMATES, np.diag(COV), "The covariance has shape"),
        (lambda b: SLOPES @ b, ESTIMATES, -COV, "not positive definite"),
        (lambda b: SLOPES @ b, ESTIMATES * np.nan, COV, "not a finite number"),
        (None, ESTIMATES, COV, "h must be a function"),
    ],
)
def test_bad_input_is_named(h, estimates, cov, message):
    with pytest.raises(jaxgmm.GMMError, match=message):
        minimum_distance(h, estimates, cov, [0, 0])
