"""Under `jit` no value shows whether a hidden statistic of the rows adds noise."""

import jax
import numpy as np
import pytest

import jaxgmm

X = np.random.default_rng(0).exponential(size=400) + 1


def by_loop(x):
    return jax.lax.fori_loop(0, len(x), lambda i, total: total + x[i], 0.0) / len(x)


def estimated(mean):
    model = jaxgmm.GMM(lambda x, b: (x / mean(x) ** 3 - b[0])[:, None], whole_sample=True)
    return jax.jit(lambda x: model.estimate(x, [0.0]))(X)


def test_a_mean_that_a_loop_hides_leaves_the_estimate_and_no_standard_error():
    fit = estimated(by_loop)
    assert fit.params[0] == pytest.approx(X.mean() ** -2)
    assert np.isnan(fit.std_errors[0])


def test_a_plain_mean_has_the_error_of_the_delta_method():
    expected = 2 * X.std() / X.mean() ** 3 / len(X) ** 0.5
    assert estimated(lambda x: x.mean()).std_errors[0] == pytest.approx(expected)
