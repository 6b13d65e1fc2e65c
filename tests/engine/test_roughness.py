"""A step that the Jacobian misses fails the fit on every route, and curvature and kinks do not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxgmm import GMM, ConvergenceWarning, IdentificationError, Status
from tests.modes import in_blocks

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


def smoothed_median(w, b):
    return jax.nn.sigmoid((b - w["y"]) / w["bandwidth"]) - 0.501


def with_rows_in_the_slope(counts, n=500):
    """A normal sample for each count. The slope has 6 × bandwidth × density × n rows in effect."""
    y = np.random.default_rng(0).normal(size=(len(counts), n))
    return {"y": y, "bandwidth": np.ones(n) * np.array(counts)[:, None] / (6 * 0.4 * n)}


@pytest.mark.slow
def test_a_batch_keeps_no_error_that_a_few_rows_made_short():
    counts = np.repeat([2, 5, 40], 300)
    with pytest.warns(ConvergenceWarning, match="not smooth"):
        fits = GMM(smoothed_median).fit_many(with_rows_in_the_slope(counts), 0.0)
    assert fits.converged[counts == 40].all()
    assert fits.converged[counts < 40].mean() < 0.03
    assert fits.std_errors[fits.converged].min() > 0.5 * np.sqrt(np.pi / 2 / 500)


@pytest.mark.slow
@pytest.mark.parametrize("budget", [2**22, 600], ids=["one block", "several"])
def test_a_single_fit_is_refused_just_where_a_batch_fails_it(budget):
    model, data = GMM(smoothed_median), with_rows_in_the_slope([5, 10, 15] * 8)

    def stands(i):
        try:
            return model.fit({name: column[i] for name, column in data.items()}, 0.0).converged
        except IdentificationError:
            return False

    with pytest.warns(ConvergenceWarning, match="not smooth"):
        fits = model.fit_many(data, 0.0)
    with in_blocks(budget):
        assert [stands(i) for i in range(24)] == list(fits.converged)
    assert fits.converged.any()


@pytest.mark.slow
def test_logits_on_thirty_rows_with_leverage_all_stand():
    rng = np.random.default_rng(0)
    x = rng.lognormal(size=(200, 30))
    data = {"x": x, "y": 1.0 * (rng.logistic(size=x.shape) < x - 1)}
    logit = GMM(
        lambda w, b: (w["y"] - jax.nn.sigmoid(b[0] + b[1] * w["x"])) * jnp.array([1, w["x"]])
    )
    assert logit.fit_many(data, [0.0, 0.0]).converged.all()
