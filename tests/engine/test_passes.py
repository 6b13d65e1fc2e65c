"""The eager passes over the data: how many there are, their padding, and Ctrl-C."""

import _thread
import gc
import signal
import weakref
from collections import Counter
from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgmm
from jaxgmm import GMM, HAC, Cluster, Homoskedastic, Robust
from jaxgmm.engine.moments import linear, traced
from jaxgmm.engine.sample import recent
from tests.modes import assert_modes_agree, in_blocks
from tests.samples import EULER_START, METHODS, consumption, euler, figures, iv_data

FRAME = consumption().assign(firm=np.arange(201) % 40)
N_BLOCKS = 5  # of 48 rows, within this budget
BUDGET = 9 * 48


def watching(note):
    """The Euler equation, which calls `note(parameters)` whenever it runs on a block of rows."""

    def callback(params):
        note(params)
        return np.zeros(())

    def residual(w, b):
        params = jax.lax.stop_gradient(jnp.array([b["beta"], b["gamma"]]))
        zero = jax.pure_callback(callback, params[0], params, vmap_method="sequential")
        return euler.residual(w, b) + zero

    return jaxgmm.instrumented(residual, euler.instruments)


RUNS = Counter()
WATCHED = watching(lambda params: RUNS.update([np.asarray(params).tobytes()]))


@pytest.mark.parametrize("covariance", [Robust(True), Homoskedastic(), Cluster("firm"), HAC()])
@pytest.mark.parametrize("method", METHODS)
def test_g_runs_once_at_each_point_of_a_fit_and_its_questions(method, covariance):
    RUNS.clear()
    vcov = "windmeijer" if method in ("two-step", "iterated") else "sandwich"
    fit = GMM(WATCHED, method=method, covariance=covariance, vcov=vcov).fit(FRAME, EULER_START)
    assert 3 < len(RUNS) <= fit._estimate.solution.iterations
    null = {"gamma": 1}
    for ask in (fit.lm, fit.s_test, fit.k_test):
        ask(null)
    fit.wald(null, form=2), fit.c_test([2]), fit.influence(), fit.mean_moments()
    assert set(RUNS.values()) == {1}


@pytest.mark.parametrize(
    ("method", "covariance"),
    [("two-step", HAC(center=True)), ("iterated", Cluster("firm")), ("cue", Robust())],
)
def test_g_runs_once_on_each_block_of_a_large_sample(method, covariance):
    RUNS.clear()
    with in_blocks(BUDGET):
        fit = GMM(WATCHED, method=method, covariance=covariance).fit(FRAME, EULER_START)
    # The CUE needs Ω before it can weight the rows' derivatives, so it runs g for each.
    assert set(RUNS.values()) == ({N_BLOCKS, 2 * N_BLOCKS} if method == "cue" else {N_BLOCKS})
    assert fit.converged


def test_a_long_grid_and_many_starts_run_a_slow_g_once_at_each_point():
    RUNS.clear()
    fit = GMM(WATCHED, method="one-step").fit(FRAME, EULER_START, starts=101)
    fit.confidence_set({"beta": np.linspace(0.9, 1.1, 46), "gamma": np.linspace(0.1, 2, 46)})
    assert set(RUNS.values()) == {1}


def test_a_two_step_linear_fit_makes_six_passes(monkeypatch):
    """Z'Z, then ḡ with G at the start, and ḡ and Ω at each step's estimate."""
    made, block_rows = [], linear._block_rows
    monkeypatch.setattr(linear, "_block_rows", lambda *args: made.append(1) or block_rows(*args))
    jaxgmm.iv("y ~ [x ~ z1 + z2]", iv_data())
    assert len(made) == 6


def test_a_fit_whose_errors_are_too_many_to_keep_is_the_same_fit(monkeypatch):
    expected = figures(GMM(euler).fit(FRAME, EULER_START))
    monkeypatch.setattr("jaxgmm.engine.blocks.BUDGET", 1000)
    for blocks in (nullcontext(), in_blocks(BUDGET)):
        with blocks:
            assert_allclose(figures(GMM(euler).fit(FRAME, EULER_START)), expected, rtol=1e-6)


def test_many_fits_keep_the_passes_of_two_and_a_deleted_fit_keeps_nothing():
    fits = [GMM(euler).fit(FRAME[:n], EULER_START) for n in range(190, 196)]
    assert list(recent.passes) == [fit._problem.sample.moments for fit in fits[-2:]]
    assert fits[0].dm({"gamma": 1}) == GMM(euler).fit(FRAME[:190], EULER_START).dm({"gamma": 1})
    column = weakref.ref(fits[0]._problem.sample.columns[0])
    del fits
    gc.collect()
    assert column() is None


@pytest.fixture
def _ctrl_c_is_heard():
    """A shell starts its background jobs with the signal ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("_ctrl_c_is_heard")
@pytest.mark.parametrize("blocks", [nullcontext, lambda: in_blocks(BUDGET)])
def test_ctrl_c_stops_a_fit_within_the_pass_that_it_falls_in(blocks):
    seen = Counter()

    def note(params):
        key = np.asarray(params).tobytes()
        seen[key] += 1
        if len(seen) == 3 and seen[key] == 1:
            _thread.interrupt_main()

    with blocks(), pytest.raises(KeyboardInterrupt):
        GMM(watching(note)).fit(FRAME, EULER_START)
    assert len(seen) == 3
    assert GMM(euler).fit(FRAME, EULER_START).converged


@pytest.mark.parametrize("covariance", [Robust(True), Cluster("firm"), HAC(prewhiten=True)])
def test_padding_the_rows_changes_no_result(covariance, monkeypatch):
    found = []
    for rows in (201, 256, 1000):
        monkeypatch.setattr(traced, "padded_rows", lambda sample, rows=rows: rows)
        model = GMM(euler, method="cue", covariance=covariance)
        fit = model.fit(FRAME, EULER_START, weights=1 + FRAME["firm"] % 3)
        found.append(np.r_[figures(fit), fit.influence().to_numpy().ravel()])
    assert_allclose(found[1:], [found[0]] * 2, rtol=1e-6, atol=1e-12)


def test_padded_rows_are_real_ones_on_which_g_is_defined():
    seen = []

    def logarithm(x):
        seen.extend(np.ravel(x).tolist())
        return np.log(x)

    def g(w, b):
        return jax.pure_callback(logarithm, w, w, vmap_method="expand_dims") - b

    x = np.arange(1.0, 12)
    assert GMM(g).fit(x, 0.0).params == pytest.approx(np.log(x).mean())
    assert len(seen) > len(x)
    assert set(seen) == set(x)


def with_rule(backward):
    power = jax.custom_vjp(lambda x, b: x**b)
    power.defvjp(
        lambda x, b: (x**b, x**b * jnp.log(x)), lambda slope, t: (None, backward(slope * t).sum())
    )
    return power


def in_a_loop(t):
    return jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, c[1] * 1.0), (0, t))[1]


@pytest.mark.parametrize("backward", [lambda t: t, in_a_loop])
@pytest.mark.parametrize("whole_sample", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_rule_for_reverse_mode_gives_the_cue_and_k_of_the_plain_function(backward, whole_sample):
    def residual(w, b, power=with_rule(backward)):  # noqa: B008
        return b["beta"] * power(w["growth"], -b["gamma"]) * w["tbill"] - 1

    def instruments(w):
        return jnp.stack([jnp.ones_like(w["tbill"]), w["growth_lag"], w["tbill_lag"]], -1)

    g = jaxgmm.instrumented(residual, instruments)
    ours, plain = (
        GMM(moments, method="cue", whole_sample=whole, covariance=HAC(2)).fit(FRAME, EULER_START)
        for moments, whole in ((g, whole_sample), (euler, False))
    )
    assert_allclose(figures(ours), figures(plain), rtol=1e-6)
    null = {"beta": 1.0, "gamma": 1.0}
    assert_allclose(ours.k_test(null).statistic, plain.k_test(null).statistic, rtol=1e-8)


def test_a_large_whole_sample_takes_one_direction_at_a_time_to_the_same_answers():
    def g(data, b):
        z = jnp.stack([jnp.ones(201), data["growth_lag"], data["tbill_lag"]], -1)
        return euler.residual(data, b)[:, None] * z

    model = GMM(g, method="cue", covariance=Robust(True), whole_sample=True)
    assert_modes_agree(
        lambda: model.fit(FRAME, EULER_START),
        [lambda fit: fit.k_test(EULER_START)],
        other=lambda: in_blocks(100),
    )
