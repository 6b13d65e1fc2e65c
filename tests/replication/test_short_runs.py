"""A short bootstrap compiles as little as it can, and its draws are those of a long one."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.special import erf

import jaxgmm
from jaxgmm.replication import jobs, program, short_runs
from jaxgmm.tracing import compilation, interpreter
from tests.replication.designs import MODEL, TRUTH, assert_same, dataset, g

LABELS = np.arange(400) // 8


@pytest.fixture
def unoptimised(monkeypatch):
    """For each batch that is compiled from here on, whether it goes unoptimised."""
    seen, compile_batch = [], compilation.batch_program

    def noting(*args, **kind):
        seen.append(kind["quick"])
        return compile_batch(*args, **kind)

    program._compiled.cache_clear()
    short_runs._model.cache_clear()
    monkeypatch.setattr(compilation, "batch_program", noting)
    return seen


def fitted(moments=g, weights=None, **options):
    return jaxgmm.GMM(moments, **options).fit(dataset(), TRUTH, weights=weights)


CASES = {
    "two steps": (fitted, None),
    "Bayesian, weighted": (lambda: fitted(weights=1 + LABELS % 3), "bayesian"),
    "clusters": (lambda: fitted(covariance=jaxgmm.Cluster(LABELS)), None),
    "automatic HAC": (lambda: fitted(covariance=jaxgmm.HAC()), "stationary"),
    "moving blocks": (lambda: fitted(covariance=jaxgmm.HAC(3), method="one-step"), "moving"),
    "CUE": (lambda: fitted(method="cue"), None),
    "iterated, bounded": (lambda: fitted(method="iterated", bounds={"slope": (0.49, None)}), None),
    "linear": (lambda: jaxgmm.iv("y ~ [x ~ z + I(z**2)]", pd.DataFrame(dataset())), None),
}
QUICK = ("two steps", "clusters", "automatic HAC")


@pytest.mark.parametrize(
    "case",
    [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in CASES],
)
def test_numpy_gives_the_draws_of_compiled_code(case, unoptimised):
    fit, scheme = CASES[case][0](), CASES[case][1]
    draws = fit.bootstrap(40, seed=2**40 + 1, scheme=scheme)
    assert unoptimised == []
    assert_same(draws, fit.bootstrap(40, seed=2**40 + 1, scheme=scheme, batch_size=1))
    assert unoptimised == [True]


@jax.custom_jvp
def ramp(x):
    return jnp.maximum(x, 0) ** 1.5


ramp.defjvps(lambda change, _, x: (x > 0) * (1.5 * jnp.sqrt(x)) * change)


def scaled(factor):
    return lambda w, b: g(w, b) * factor(w["x"], b["slope"])


@pytest.mark.parametrize(
    "factor",
    [
        lambda x, slope: 2 + erf(x),
        lambda x, slope: 1 + (x > 0) * jnp.sqrt(x),  # XLA takes False times NaN for zero
        lambda x, slope: 1 + ramp(x * slope) / 9,  # and so in a rule
        lambda x, slope: jnp.where(jnp.exp(x) > 1, 1.0, 2.0),
    ],
)
def test_what_numpy_might_do_otherwise_is_compiled_from_the_same_trace(
    factor, unoptimised, monkeypatch
):
    traces, trace = [], jobs.Resampled.__call__
    monkeypatch.setattr(jobs.Resampled, "__call__", lambda *a: traces.append(1) or trace(*a))
    assert fitted(scaled(factor)).bootstrap(9, seed=0).converged.all()
    assert (unoptimised, len(traces)) == ([True], 1)


def test_draws_that_prove_slow_are_compiled_and_the_earlier_ones_kept(unoptimised, monkeypatch):
    fit, batches, in_numpy = fitted(), [], short_runs.in_numpy
    expected = fit.bootstrap(30, seed=0)

    def slow_after_one(*args):
        for batch in in_numpy(*args):
            batches.append(len(batch.index))
            monkeypatch.setattr(interpreter, "_MOST_ROUNDS", 2)
            yield batch

    monkeypatch.setattr(short_runs, "_MOST_AT_ONCE", 10)
    monkeypatch.setattr(short_runs, "in_numpy", slow_after_one)
    assert_same(fit.bootstrap(30, seed=0), expected)
    assert (batches, unoptimised) == ([10], [True])


@pytest.mark.optimised
def test_a_loop_of_short_bootstraps_is_optimised_once_and_keeps_its_draws(unoptimised):
    fit = MODEL.fit(dataset(), TRUTH)
    first, *_, last = (fit.bootstrap(999, seed=0) for _ in range(6))
    assert unoptimised == [False]
    assert_same(first, last)


def test_so_many_draws_of_a_costly_fit_count_as_more(unoptimised):
    def many(w, b):
        return g(w, b)[0] * jnp.cos(jnp.arange(12) * (3 * w["x"] + w["z"]))

    assert fitted(many, method="iterated").bootstrap(999, seed=0).n_failed == 0
    assert unoptimised == [False]


def test_a_long_bootstrap_is_optimised_at_once_and_serves_later_ones(unoptimised):
    fit = MODEL.fit(dataset(), TRUTH)
    fit.bootstrap(2001, seed=0)
    fit.bootstrap(5, seed=1, batch_size=1)
    assert unoptimised == [False]
