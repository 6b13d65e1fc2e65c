"""How often g is traced and the estimator compiled, and that neither leaves a stale answer."""

import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgmm
from jaxgmm.problem import moment_function
from jaxgmm.tracing.snapshot import snapshot

X = np.random.default_rng(0).gamma(3.0, size=(3, 57))
SHIFT = np.array([0.0])


@pytest.fixture
def traces(monkeypatch):
    """A list that grows by one each time that a moment function is traced."""
    seen, run = [], moment_function._Tracing.run
    monkeypatch.setattr(moment_function, "_traces", {})
    monkeypatch.setattr(moment_function._Tracing, "run", lambda *args: seen.append(1) or run(*args))
    return seen


def two_moments(w, b):
    return jnp.array([w - b[0], w**2 - b[0] * (b[0] + 1)])


def test_a_first_fit_traces_and_compiles_once_and_later_fits_do_neither(traces, compilations):
    jaxgmm.GMM(two_moments).fit(X[0], [1.0])
    assert (len(traces), len(compilations)) == (1, 2)
    for sample in X[1:]:
        str(jaxgmm.GMM(two_moments).fit(sample, [2]))
    assert (len(traces), len(compilations)) == (1, 2)


def test_g_itself_runs_once_for_all_the_steps_and_derivatives():
    calls = []
    jaxgmm.GMM(lambda w, b: calls.append(1) or two_moments(w, b)).fit(X[0], [1.0])
    assert len(calls) == 1


def test_a_bootstrap_compiles_once_for_any_seed_and_count(traces, compilations):
    fit = jaxgmm.GMM(two_moments).fit(X[0], [1.0])
    compilations.clear()
    fit.bootstrap(30, seed=0)
    fit.bootstrap(2000, seed=1)
    assert (len(traces), len(compilations)) == (1, 1)


def shift_by_global():
    return SHIFT


def by_global():
    return lambda: SHIFT, lambda: SHIFT.fill(2)


def by_helper():
    return lambda: shift_by_global(), lambda: SHIFT.fill(2)


def by_container():
    held = {"a": [np.zeros(1)]}
    return lambda: held["a"][0], lambda: held["a"].insert(0, np.full(1, 2.0))


def by_default_argument():
    held = np.zeros(1)
    return lambda value=held: value, lambda: held.fill(2)


def by_attribute(holder):
    holder.shift = np.zeros(1)
    return lambda: holder.shift, lambda: setattr(holder, "shift", np.full(1, 2.0))


def by_transformed_function():
    mapped = jax.vmap(lambda zero: zero + SHIFT[0])
    return lambda: mapped(np.zeros(1)), lambda: SHIFT.fill(2)


def by_import():
    def shift():
        import a_users_module

        return a_users_module.shift

    return shift, by_attribute(sys.modules["a_users_module"])[1]


@pytest.mark.parametrize(
    "route",
    [
        by_global,
        by_helper,
        by_container,
        by_default_argument,
        by_transformed_function,
        by_import,
        lambda: by_attribute(types.SimpleNamespace()),
        lambda: by_attribute(sys.modules["a_users_module"]),
        lambda: by_attribute(lambda: None),
    ],
)
def test_a_change_that_g_can_see_by_any_route_changes_the_answer(route, monkeypatch):
    monkeypatch.setitem(sys.modules, "a_users_module", types.ModuleType("a_users_module"))
    SHIFT.fill(0)
    shift, change = route()
    model = jaxgmm.GMM(lambda w, b: w + shift() - b)
    assert model.fit(X[0], [0.0]).params[0] == pytest.approx(X[0].mean())
    change()
    assert model.fit(X[0], [0.0]).params[0] == pytest.approx(X[0].mean() + 2)


def test_functions_that_read_files_or_random_state_are_never_vouched_for():
    assert snapshot(two_moments) is not None
    assert snapshot(lambda: np.random.default_rng().normal()) is None
    assert snapshot(lambda: np.loadtxt("prices.txt")) is None
    assert snapshot(lambda: open("prices.txt")) is None  # noqa: SIM115


@pytest.mark.parametrize("aligned", [False, True])
def test_a_large_array_is_copied_even_where_jax_could_share_it(aligned):
    from jaxgmm.data.copies import aligned_empty, own_copy

    array = aligned_empty((200_001,), float)[1 - aligned :]
    array[:] = 1
    held = own_copy(array, np.dtype(float))
    array[:] = 2
    assert np.asarray(held).max() == 1
