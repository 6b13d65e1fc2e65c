"""Invariances, on seeded random inputs."""

from functools import cache

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxgmm
from jaxgmm import GMM, HAC, Cluster, Robust
from tests.samples import METHODS, ZEROS, assert_same, figures, iv_data, linear

quick = settings(max_examples=15, deadline=None, derandomize=True, database=None)
seeds = st.integers(0, 2**32)
QUICK = [("two-step", "2sls"), ("two-step", "identity")]
PAIRS = [
    pytest.param(method, first, marks=[pytest.mark.slow] * ((method, first) not in QUICK))
    for method in METHODS
    for first in ("2sls", "identity", "matrix")
]


def units(count):
    return st.lists(st.integers(-6, 6), min_size=count, max_size=count).map(
        lambda powers: 10.0 ** np.array(powers)
    )


@cache
def counts():
    rng = np.random.default_rng(0)
    z = np.c_[np.ones(150), rng.normal(size=(150, 3))]
    x = z[:, 1:].sum(1) / 3 + rng.normal(size=150) / 3
    return {"y": rng.poisson(np.exp(0.5 + 0.7 * x)), "x": x, "z": z}


def in_units(method, first, of_params=(1.0, 1.0), of_instruments=(1.0,) * 4, start=ZEROS):
    """A Poisson regression's figures, converted back to the original units."""
    of_params, of_instruments = np.array(of_params), np.array(of_instruments)

    def residual(w, b):
        return w["y"] - jnp.exp(b / of_params @ jnp.array([1, w["x"]]))

    g = jaxgmm.instrumented(residual, lambda w: w["z"] * of_instruments)
    weight = (np.eye(4) + 1) / np.outer(of_instruments, of_instruments)
    model = GMM(
        g if first == "2sls" else g.__call__,
        method=method,
        weight=weight if first == "matrix" else None,
    )
    fit = model.fit(counts(), of_params * start)
    assert fit.converged
    return figures(fit) / np.r_[of_params, of_params, 1]


@pytest.mark.parametrize(("method", "first"), PAIRS)
@quick
@given(scale=units(2), start=st.sampled_from([(0, 0), (1, 1), (-2, 0)]))
@example(scale=(1e-6, 1e6), start=(0, 0))
def test_the_units_of_the_parameters_do_not_matter(method, first, scale, start):
    assert_allclose(in_units(method, first, scale, start=start), in_units(method, first), rtol=1e-6)


@pytest.mark.parametrize(("method", "first"), PAIRS)
@quick
@given(scale=units(4))
@example(scale=(1e6, 1e-6, 1e-6, 1e-6))
@example(scale=(1e-6, 1e6, 1, 1e-6))
def test_the_units_of_the_instruments_matter_only_through_an_identity_weight(method, first, scale):
    ours = in_units(method, first, of_instruments=scale)
    if first == "identity" and method in ("one-step", "two-step"):
        # Only the first weight has changed, so a common factor still changes nothing.
        expected = in_units(method, first, of_instruments=np.array(scale) / scale[0])
    else:
        expected = in_units(method, first)
    assert_allclose(ours, expected, rtol=1e-6)


@pytest.mark.parametrize("covariance", [Robust(), Cluster("firm")])
@quick
@given(seed=seeds)
def test_the_order_of_the_rows_does_not_matter(covariance, seed):
    frame = iv_data(seed=seed).assign(firm=np.arange(120) % 17)
    model = GMM(linear, covariance=covariance)
    shuffled = frame.iloc[np.random.default_rng(seed).permutation(120)]
    assert_same(model.fit(shuffled, ZEROS), model.fit(frame, ZEROS), rtol=1e-9)


@quick
@given(seed=seeds)
def test_running_time_backwards_does_not_change_a_hac_fit(seed):
    model, frame = GMM(linear, method="iterated", covariance=HAC()), iv_data(seed=seed)
    assert_same(model.fit(frame[::-1], ZEROS), model.fit(frame, ZEROS))


@quick
@given(seed=seeds)
def test_any_basis_of_the_instruments_gives_the_same_fit(seed):
    frame = iv_data(seed=seed)
    mixed = frame.assign(z1=frame["z1"] + 3 * frame["z2"] + 100, z2=frame["z1"] - frame["z2"])
    assert_same(GMM(linear).fit(mixed, ZEROS), GMM(linear).fit(frame, ZEROS))


@quick
@given(seed=seeds)
def test_clusters_of_one_row_are_robust(seed):
    frame = iv_data(seed=seed)
    alone = GMM(linear, covariance=Cluster(np.arange(120)))
    assert_same(alone.fit(frame, ZEROS), GMM(linear).fit(frame, ZEROS), rtol=1e-9)
