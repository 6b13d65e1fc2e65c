"""A step that the Jacobian misses fails the fit on every route, and curvature and kinks do not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxgmm import GMM, ConvergenceWarning, IdentificationError, Status
from tests.forms import in_blocks

Y = np.random.default_rng(3).normal(size=(30, 401))


def beside_a_variance(moment):
    return GMM(lambda w, b: jnp.array([moment(w, b[0]), w**2 - b[1]]))


def steep(w, b):
    return jax.nn.sigmoid((b - w) / 1e-5) - 0.5


def test_a_steep_sigmoid_is_refused_in_a_sample_of_several_blocks():
    with in_blocks(600), pytest.raises(IdentificationError, match="smooth=False"):
        beside_a_variance(steep).fit(Y[0], [np.median(Y[0]), 1.0])


def test_a_batch_fails_just_the_fits_that_step_or_jump():
    def g(w, b):
        y, kind = w["y"], w["kind"]
        jump, kink = (y <= b) - 0.5 + (b - y) / 4, jnp.clip(b - y, -0.3, 0.6)
        return jnp.array([steep(y, b), jump, kink, jnp.tanh(2 * (b - y))]) @ kind

    # Each sample is symmetric, so zero is a root of the first two. The sigmoid needs a row there.
    kinds, y = np.arange(30) % 4, np.hstack([Y, -Y])
    y[kinds == 0, ::401] = 0
    data = {"y": y, "kind": np.broadcast_to(np.eye(4)[kinds, None], (*y.shape, 4))}
    with pytest.warns(ConvergenceWarning, match="not smooth"):
        fits = GMM(g).fit_many(data, 0.0)
    np.testing.assert_array_equal(fits.status, np.where(kinds < 2, Status.NOT_SMOOTH, 0))
    np.testing.assert_array_equal(np.isnan(fits.std_errors), kinds < 2)
