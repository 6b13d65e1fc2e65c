"""Options are checked, and each has its effect."""

import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgmm
from jaxgmm import GMM, HAC, Cluster, CovarianceError, OptionError, Robust
from tests.samples import EULER_START, ZEROS, consumption, euler, iv_data, linear, linear_gmm


def fit_euler(starts=None, **options):
    return GMM(euler, **options).fit(consumption(), EULER_START, starts=starts)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: GMM(euler, method="twostep"), 'Did you mean "two-step"'),
        (lambda: GMM(euler, method="CUE"), 'Did you mean "cue"'),
        (lambda: GMM(euler, vcov="sandwhich"), 'Did you mean "sandwich"'),
        (lambda: GMM(euler, covariances=Robust()), 'Did you mean "covariance"'),
        (lambda: GMM(euler).fit(consumption(), EULER_START, mising="drop"), 'mean "missing"'),
        (lambda: GMM(euler).fit(consumption(), EULER_START, missing="dorp"), 'mean "drop"'),
        (lambda: HAC(kernel="barlett"), 'Did you mean "bartlett"'),
        (lambda: HAC(bandwidth="andrew"), 'Did you mean "andrews"'),
        (lambda: HAC(lag=3), 'Did you mean "lags"'),
        (lambda: Robust(centre=True), 'Did you mean "center"'),
        (lambda: jaxgmm.Homoskedastic(center=True), 'no option "center"'),
        (lambda: fit_euler(bounds={"gama": (0, 5)}), 'Did you mean "gamma"'),
        (lambda: Robust(center="yes"), "True or False"),
        (lambda: GMM(euler, whole_sample=np.ones(2)), "True or False"),
        (lambda: GMM(None), "must be a function"),
        (lambda: jaxgmm.instrumented(euler.residual, ["z"]), "two functions"),
        (lambda: GMM(euler, covariance=HAC), "parentheses"),
        (lambda: GMM(euler, covariance="hac"), r"HAC\(\)"),
        (lambda: GMM(euler.__call__, covariance=jaxgmm.Homoskedastic()), "instrumented"),
        (lambda: GMM(euler, solver="lbfgs"), r"optax.lbfgs\(\)"),
        (lambda: GMM(euler, solver=optax.lbfgs), r"optax.lbfgs\(\)"),
        (lambda: Cluster([np.ones(5)] * 3), "one or two"),
        (lambda: HAC(-1), "whole number"),
        (lambda: HAC(2.5), "whole number"),
        (lambda: HAC(3, bandwidth=4), "not both"),
        (lambda: HAC(bandwidth=0), "positive"),
        (lambda: HAC(bandwidth=np.nan), "positive"),
        (lambda: HAC(kernel="truncated"), "andrews"),
        (lambda: fit_euler(covariance=HAC(300)), "201 rows"),
        (lambda: GMM(euler, bounds=[(0, 1)]), "must be a dict"),
        (lambda: fit_euler(bounds={"beta": 1}), r"\(low, high\)"),
        (lambda: fit_euler(bounds={"beta": (2, 0)}), "below its upper"),
        (lambda: fit_euler(bounds={"beta": (np.nan, 2)}), "below its upper"),
        (lambda: fit_euler(bounds={"gamma": (2, 3)}), '"gamma" lies outside'),
        (lambda: fit_euler([[1, 9]], bounds={"gamma": (0, 3)}), '"gamma" lies outside'),
        (lambda: fit_euler(0), "whole number"),
        (lambda: fit_euler("many"), "whole number"),
        (lambda: fit_euler([]), "empty"),
        (lambda: fit_euler([{"beta": 1}]), 'exactly "beta" and "gamma"'),
        (lambda: fit_euler([[1, np.nan]]), "finite"),
    ],
)
def test_a_bad_option_is_named_with_the_way_out(call, message):
    with pytest.raises(OptionError, match=message):
        call()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: HAC(10**9), "lags are past the limit of 100,000"),
        (lambda: HAC(bandwidth=1e9), "lags are past the limit"),
        (lambda: fit_euler(10**9), "starts are past the limit of 10,000"),
        (lambda: GMM(lambda w, b: w - b).fit(np.ones(9), np.zeros(501)), "limit of 500"),
        (
            lambda: GMM(lambda w, b: (w - b) * jnp.ones(10**11)).fit(np.ones(9), 0),
            "moments are past the limit of 2,000",
        ),
        (
            lambda: jaxgmm.minimum_distance(lambda b: b, np.ones(2001), None, 0),
            "estimates are past the limit of 2,000",
        ),
    ],
)
def test_a_job_past_a_limit_is_refused_before_it_is_allocated(call, message):
    with pytest.raises(OptionError, match=message):
        call()


@pytest.mark.parametrize("as_function", [False, True])
@pytest.mark.parametrize(
    ("weight", "message"),
    [
        (np.eye(2), r"shape \(2, 2\), and there are 3 moments"),
        (np.ones(3), r"shape \(3,\)"),
        (np.eye(3) + np.eye(3, k=2) / 2, r'not symmetric.*"z\[0\]" and "z\[2\]"'),
        (np.diag([1, -1, 1]), r'not positive definite.*"z\[1\]"'),
        (np.ones((3, 3)), "not positive definite"),
        (np.zeros((3, 3)), "not positive definite"),
        (np.diag([1, np.nan, 1]), "missing or infinite"),
    ],
)
def test_a_bad_weight_is_refused(weight, message, as_function):
    with pytest.raises(CovarianceError, match=message):
        fit_euler(weight=(lambda data: weight) if as_function else weight)


def test_a_weight_given_as_a_word_is_refused():
    with pytest.raises(OptionError, match=r"np.eye"):
        fit_euler(weight="identity")


def test_a_weight_function_receives_the_rows_that_are_used():
    frame = pd.concat([iv_data(), iv_data()[:1].assign(y=np.nan, x=1e6)]).assign(note="text")
    model = GMM(linear, method="one-step", weight=lambda d: np.diag([1, d["x"].var(), 1]))
    expected = linear_gmm(iv_data(), np.diag([1, iv_data()["x"].var(ddof=0), 1]))[0]
    assert_allclose(model.fit(frame, ZEROS, missing="drop").params, expected)


def test_a_labelled_weight_goes_by_its_labels():
    names = ["z[2]", "z[0]", "z[1]"]
    weight = pd.DataFrame(np.diag([3.0, 1, 2]), names, names)
    fit = GMM(linear, method="one-step", weight=weight).fit(iv_data(), ZEROS)
    assert_allclose(fit.weight, np.diag([1, 2, 3]))
