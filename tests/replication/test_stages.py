"""The bootstrap of a fit in stages, against that of the same moments stacked in one model."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgmm
from jaxgmm import models

X = np.random.default_rng(0).normal(size=60)
slow = pytest.mark.slow


def second(w, b, a):
    return jnp.exp(2 * a) + a * w**2 - b


def third(w, c, b):
    return jnp.sin(b * w) - c


def stacked(w, p):
    return jnp.array([w - p[0], second(w, p[1], p[0]), third(w, p[2], p[1])])


def in_stages(**options):
    first = jaxgmm.GMM(lambda w, a: w - a, **options).fit(X, 0.0)
    return models.two_stage(first, second, X, 1.0)


@pytest.mark.parametrize(
    ("covariance", "how"),
    [
        (jaxgmm.Robust(), {}),
        pytest.param(jaxgmm.Robust(), {"scheme": "bayesian"}, marks=slow),
        pytest.param(jaxgmm.HAC(2), {"scheme": "circular", "block_length": 3}, marks=slow),
    ],
)
def test_each_draw_of_three_stages_is_that_of_the_stacked_model(covariance, how):
    last = models.two_stage(in_stages(covariance=covariance), third, X, 0.0)
    whole = jaxgmm.GMM(stacked, covariance=covariance).fit(X, np.ones(3))
    ours, theirs = (fit.bootstrap(20, seed=0, **how) for fit in (last, whole))
    assert_allclose(ours.params, theirs.params[:, 2], rtol=1e-7)
    assert_allclose(ours.std_errors, theirs.std_errors[:, 2], rtol=1e-6)


@slow
def test_a_draw_whose_first_stage_fails_has_failed():
    first = jaxgmm.GMM(lambda w, a: w - X.mean() + 0.05 - jnp.exp(a)).fit(X, -3.0)
    fit = models.two_stage(first, lambda w, b, a: w + jnp.tanh(a) - b, X, 0.0)
    alone, both = first.bootstrap(20, seed=0), fit.bootstrap(20, seed=0)
    assert f"{alone.n_failed} ran off and count as extreme" in str(both)
    assert list(both.converged) == list(alone.converged)


@slow
def test_a_checkpoint_tells_one_first_stage_from_another(tmp_path):
    in_stages().bootstrap(4, seed=0, checkpoint=tmp_path)
    in_stages().bootstrap(4, seed=0, checkpoint=tmp_path)
    with pytest.raises(jaxgmm.CheckpointError):
        in_stages(method="one-step").bootstrap(4, seed=0, checkpoint=tmp_path)


def test_a_pickle_keeps_the_numbers_and_not_the_first_stage():
    fit = in_stages()
    assert str(pickle.loads(pickle.dumps(fit))) == str(fit)
    assert X.tobytes() not in pickle.dumps(fit)
