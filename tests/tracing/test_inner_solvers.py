"""An inner solver that raises costs a batch no more than it costs each single fit."""

import equinox
import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest

from jaxgmm import GMM, ConvergenceWarning

# From a start of 4, Newton's first step for the first two means is to a negative b.
Y = np.array([[0.3], [0.5], [2.5]]) + 0.1 * np.random.default_rng(0).normal(size=(3, 50))


def by_optimistix(b):
    return optimistix.root_find(
        lambda x, b: x**2 - b, optimistix.Newton(1e-12, 1e-12), 1.0, b
    ).value


def with_a_check(b):
    return jnp.sqrt(jnp.abs(equinox.error_if(b, b < 0, "negative")))


@pytest.mark.slow
@pytest.mark.parametrize(
    "root",
    [
        lambda w, b: with_a_check(b),
        lambda w, b: by_optimistix(b),
        lambda w, b: by_optimistix(b + 0 * w),
    ],
    ids=["check", "solver", "solver in each row"],
)
def test_each_member_of_a_batch_steps_back_or_fails_alone(root):
    model = GMM(lambda w, b: w - root(w, b))
    fits = model.fit_many(np.vstack([Y, -Y[:1]]), 4.0)  # no root is negative
    np.testing.assert_array_equal(fits.converged, [True, True, True, False])
    np.testing.assert_allclose(fits.params[:3], Y.mean(1) ** 2, rtol=1e-8)
    errors = 2 * Y.mean(1) * Y.std(1) / np.sqrt(50)  # by the delta method
    np.testing.assert_allclose(fits.std_errors[:3], errors, rtol=1e-7)


@pytest.mark.slow
def test_a_study_loses_only_the_replications_that_have_no_root():
    def simulate(key, b):
        return jnp.sqrt(b) + jax.random.normal(key, (20,))

    with pytest.warns(ConvergenceWarning):
        found, by_hand = (
            GMM(lambda w, b, root=root: w - root(b)).monte_carlo(
                simulate, 0.1, replications=40, seed=0
            )
            for root in (by_optimistix, jnp.sqrt)
        )
    assert 0 < by_hand.converged.sum() < 40
    np.testing.assert_array_equal(found.converged, by_hand.converged)
    kept = found.converged
    np.testing.assert_allclose(found.params[kept], by_hand.params[kept], rtol=1e-6)
