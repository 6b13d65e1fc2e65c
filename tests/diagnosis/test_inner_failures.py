"""A derivative that JAX lacks, and an inner solver that raises."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special, stats

from jaxgmm import GMM, MomentError, models
from tests.modes import in_blocks

Y = np.random.default_rng(0).normal(-6, 1, 50)
SHARES = np.linspace(0.1, 0.9, 9)


@pytest.mark.parametrize(
    "fit",
    [
        lambda: GMM(lambda w, b: special.betainc(b, 2.0, w) - 0.5).fit(SHARES, 1.0),
        lambda: GMM(lambda w, b: w - jax.pure_callback(np.sin, b, b)).fit(SHARES, 1.0),
        lambda: models.extremum(lambda w, b: special.betainc(b, 2.0, w), SHARES, 1.0),
        lambda: models.extremum(lambda w, b: special.gammainc(b, w), SHARES, 1.0),
    ],
)
def test_a_derivative_that_jax_lacks_is_named_with_a_way_out(fit):
    with pytest.raises(MomentError, match=r"JAX lacks a derivative.*black_box=True"):
        fit()


def test_an_infinite_constant_is_named_when_a_slope_is_nan():
    def g(w, b):
        return w - jnp.diff(stats.norm.cdf(jnp.array([-jnp.inf, 1.0]) * b))[0]

    with pytest.raises(MomentError, match="infinite constant"):
        GMM(g).fit(SHARES, 1.0)


def log_that_raises(refused):
    def on_the_host(x):
        if x <= 0:
            refused.append(x)
            raise ArithmeticError("no root")
        return np.log(x)

    log = jax.custom_jvp(lambda x: jax.pure_callback(on_the_host, x, x, vmap_method="sequential"))
    log.defjvp(lambda at, along: (log(*at), along[0] / at[0]))
    return lambda w, b: w - log(b)


@pytest.mark.parametrize("budget", [2**22, 40], ids=["one block", "several"])
def test_a_search_steps_back_from_a_solver_that_raises(budget):
    refused = []
    with in_blocks(budget):
        fit = GMM(log_that_raises(refused)).fit(Y, 3.0)
    assert refused
    assert fit.params == pytest.approx(np.exp(Y.mean()))


@pytest.mark.parametrize("batch", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_at_the_start_and_in_a_batch_its_own_words_are_shown(batch):
    model = GMM(log_that_raises([]))
    with pytest.raises(MomentError, match="ArithmeticError: no root"):
        model.fit_many(Y[None], -1.0) if batch else model.fit(Y, -1.0)
