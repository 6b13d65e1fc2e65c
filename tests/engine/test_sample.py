"""Every way of passing over the data gives the same sums."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgmm
from jaxgmm import GMM, HAC, Cluster, Homoskedastic, Robust
from jaxgmm.data.rows import Selection
from jaxgmm.diagnosis import failures
from jaxgmm.engine import sample
from jaxgmm.engine.backend import compiled
from jaxgmm.engine.covariance.omega import moment_cov
from jaxgmm.problem import assembly
from tests.samples import EULER_START, assert_same, consumption, euler, evaluate

FRAME = consumption().assign(
    a=np.arange(201) % 23, b=np.arange(201) // 9, size=1 + np.arange(201) % 3
)


@pytest.mark.parametrize(
    "covariance",
    [
        Robust(center=True),
        Cluster(["a", "b"], center=True),
        Homoskedastic(),
        HAC(3),
        HAC(0),
        HAC(29, center=True),
        HAC(40),
        HAC(center=True),
        HAC(kernel="parzen"),
        HAC(bandwidth="andrews"),
    ],
)
def test_sums_over_blocks_of_rows_equal_the_whole(covariance, monkeypatch):
    built = assembly.build(
        GMM(euler, covariance=covariance)._options, FRAME, EULER_START, Selection(weights="size")
    )
    whole = failures.probe(built, built.start)
    monkeypatch.setattr(sample, "BLOCK_BUDGET", 9 * 32)
    assert built.sample.block_rows == 32  # which leaves a last block that overlaps
    fresh = replace(built.sample, moments=replace(built.sample.moments))  # with nothing remembered
    # A new function, which no compiled program answers for.
    in_program = compiled(lambda s, b: failures._probe(built.config.covariance, s, b))
    for in_blocks in (
        in_program(fresh, built.start),
        failures.probe(replace(built, sample=fresh), built.start),
    ):
        for ours, expected in zip(in_blocks[:3], whole[:3], strict=True):
            assert_allclose(ours, expected, rtol=1e-9)


def euler_of_sample(data, b):
    error = b["beta"] * data["growth"] ** -b["gamma"] * data["tbill"] - 1
    return error[:, None] * instruments_of_sample(data)


def instruments_of_sample(data):
    ones = jnp.ones_like(data["growth_lag"])
    return jnp.column_stack([ones, data["growth_lag"], data["tbill_lag"]])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["two-step", "cue"])
@pytest.mark.parametrize("whole_sample", [False, True])
def test_a_fit_within_a_small_memory_budget_is_the_same_fit(method, whole_sample, monkeypatch):
    frame = consumption()[: 190 + whole_sample]  # a length that no other test compiles for
    g = euler_of_sample if whole_sample else euler
    model = GMM(g, method=method, whole_sample=whole_sample)
    expected = model.fit(frame.rename(columns=str).assign(unread=0), EULER_START)
    monkeypatch.setattr(sample, "BLOCK_BUDGET", 9 * 32)
    assert_same(model.fit(frame, EULER_START), expected, rtol=1e-6)


def test_the_whole_sample_form_gives_the_fit_of_the_row_form():
    g = jaxgmm.instrumented(euler.residual, instruments_of_sample)
    whole = GMM(g, whole_sample=True).fit(
        jaxgmm.datasets.us_consumption(), EULER_START, missing="drop"
    )
    assert_same(whole, GMM(euler).fit(consumption(), EULER_START))


def test_the_whole_sample_form_may_take_lags_and_means():
    x = consumption()["tbill"].to_numpy()

    def g(x, b):
        x = x - x.mean()
        return (x[1:] - b * x[:-1]) * x[:-1]

    fit = GMM(g, whole_sample=True).fit(x, 0)
    x = x - x.mean()
    assert_allclose(fit.params, x[1:] @ x[:-1] / (x[:-1] @ x[:-1]), rtol=1e-10)
    assert fit.n_obs == 200


PRODUCTS = {
    "outer": lambda e, z, xp: xp.outer(e, z),
    "transposed": lambda e, z, xp: xp.outer(z, e),
    "kron": lambda e, z, xp: xp.kron(e, z),
    "elementwise": lambda e, z, xp: e * z[:2],
    "both vary": lambda e, z, xp: xp.outer(e, e * z[:2]),
}


@pytest.mark.parametrize("form", PRODUCTS)
def test_a_product_of_errors_and_instruments_keeps_the_order_of_its_moments(form):
    data, at = np.random.default_rng(0).normal(size=(30, 5)), np.array([0.3, -0.2])

    def g(w, b, xp=jnp):
        return PRODUCTS[form](w[:2] - xp.exp(b), w[2:], xp)

    rows = np.array([np.ravel(g(w, at, np)) for w in data])
    slopes = [np.mean([np.ravel(g(w, at + 1e-20j * d, np)) for w in data], 0) for d in np.eye(2)]
    ours = evaluate(GMM(g), data, at)
    assert_allclose(ours.mean, rows.mean(0))
    assert_allclose(ours.jacobian, np.imag(slopes).T * 1e20, atol=1e-14)
    assert_allclose(ours.cov, rows.T @ rows / 30)


def test_an_automatic_bandwidth_longer_than_a_block_is_honoured(monkeypatch):
    built = assembly.build(GMM(euler, covariance=HAC())._options, FRAME, EULER_START, Selection())
    built = replace(built, sample=replace(built.sample, bandwidth=np.float64(50)))
    whole = failures.probe(built, built.start).cov
    monkeypatch.setattr(sample, "BLOCK_BUDGET", 9 * 32)
    in_blocks = moment_cov(built.config.covariance, built.sample, jnp.asarray(built.start))
    assert_allclose(in_blocks, whole, rtol=1e-9)


@pytest.mark.slow
def test_a_cue_with_an_automatic_bandwidth_is_the_same_in_blocks(monkeypatch):
    model, frame = GMM(euler, method="cue", covariance=HAC()), consumption()[:187]
    expected = model.fit(frame.assign(unread=0), EULER_START)
    monkeypatch.setattr(sample, "BLOCK_BUDGET", 9 * 32)
    in_blocks = model.fit(frame, EULER_START)
    assert_same(in_blocks, expected, rtol=1e-6)
    assert in_blocks.bandwidth == pytest.approx(expected.bandwidth)
