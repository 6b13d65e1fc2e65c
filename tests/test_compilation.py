"""How often g is traced and the estimator compiled, and that neither leaves a stale answer."""

import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxgmm
from jaxgmm import GMM, HAC, Cluster, Robust, models
from jaxgmm.problem import moment_function
from jaxgmm.tracing.snapshot import snapshot
from tests.modes import in_blocks
from tests.samples import EULER_START, METHODS, consumption, iv_data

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


def test_a_first_fit_traces_once_and_compiles_two_kernels_and_later_fits_do_neither(
    traces, compilations
):
    jaxgmm.GMM(two_moments).fit(X[0], [1.0])
    assert (len(traces), len(compilations)) == (1, 2)
    for sample in X[1:]:
        str(jaxgmm.GMM(two_moments).fit(sample, [2]))
    assert (len(traces), len(compilations)) == (1, 2)


def test_g_itself_runs_once_for_all_the_steps_and_derivatives():
    calls = []
    jaxgmm.GMM(lambda w, b: calls.append(1) or two_moments(w, b)).fit(X[0], [1.0])
    assert len(calls) == 1


@pytest.mark.parametrize("table", [dict, pd.DataFrame, pl.DataFrame])
def test_g_runs_once_beside_columns_that_it_does_not_read(table):
    calls = iter(range(9))  # which no snapshot can vouch for
    data = table(
        {"x": X[0], "unread": X[1], "name": ["a"] * 57, "day": np.arange(57).astype("M8[ms]")}
    )
    GMM(lambda w, b: 0 * next(calls) + two_moments(w["x"], b)).fit(data, [1.0])
    assert next(calls) == 1


def own_euler(w, b):
    """A function that no other test has compiled."""
    error = b["beta"] * w["growth"] ** -b["gamma"] * w["tbill"] - 1
    return error * jnp.array([1, w["growth_lag"], w["tbill_lag"], w["growth_lag"] ** 40])


def test_a_new_size_lag_kernel_method_or_named_null_compiles_nothing(traces, compilations):
    frame = consumption().assign(year=np.arange(201) // 4)
    GMM(own_euler).fit(frame, EULER_START)
    assert len(compilations) == 2
    covariances = [
        HAC(2),
        HAC(30, kernel="parzen"),
        HAC(prewhiten=True),
        Cluster("year"),
        Robust(True),
    ]
    for n, covariance in zip((201, 199, 180, 150, 60), covariances, strict=True):
        for method in METHODS:
            GMM(own_euler, method=method, covariance=covariance).fit(frame[:n], EULER_START)

    fit = GMM(own_euler, covariance=HAC()).fit(frame, EULER_START)
    for null in ({"gamma": 1}, {"beta": 1.0}, {"gamma": 0.5, "beta": 1.0}):
        for ask in (fit.wald, fit.lm, fit.dm, fit.s_test, fit.k_test, fit.restrict):
            str(ask(null))
    str(fit.restrict({"gamma": 1}).multipliers), fit.local_power({"gamma": 1}, 0.5)
    fit.c_test([3]), fit.mean_moments(), fit.influence(), fit.sensitivity()
    fit.confidence_set({"gamma": [0, 0.5, 1]})
    fit.confidence_set({"beta": np.linspace(0.99, 1.01, 9), "gamma": np.arange(9)}, test="k")
    assert (len(traces), len(compilations)) == (1, 2)

    # A model that holds a parameter fixed has kernels of its own, with no slope in it.
    for value in (1, 2):
        options = {"vcov": "windmeijer", "bounds": {"beta": (0, 2)}, "constraint": {"gamma": value}}
        GMM(own_euler, **options).fit(frame, EULER_START, starts=3, weights=frame["year"] + 1).lm()
    assert (len(traces), len(compilations)) == (1, 4)


def test_a_function_of_the_parameters_compiles_one_kernel_for_every_test(compilations):
    fit = GMM(two_moments).fit(X[0], [1.0])
    compilations.clear()
    for ask in (fit.delta, fit.wald, fit.lm, fit.dm, fit.s_test, fit.restrict):
        ask(lambda b: b[0] ** 3 - 27.5)
    assert len(compilations) == 1


def test_a_new_size_of_a_large_sample_or_of_an_index_compiles_nothing(compilations):
    data = {"x": X.ravel(), "group": np.arange(171) % 2}
    model = GMM(lambda w, b: (w["x"] - jnp.exp(b[w["group"]])) * jnp.array([1, w["group"]]))
    with in_blocks(400):
        model.fit(data, [0.0, 0.0])
        compilations.clear()
        model.fit({name: column[:140] for name, column in data.items()}, [0.0, 0.0])
    assert compilations == []


def test_linear_models_and_their_diagnostics_compile_nothing(compilations):
    frame = iv_data().assign(v=np.arange(120) % 7, kind=list("abc") * 40)
    for options in (
        {},
        {"method": "cue", "covariance": HAC()},
        {"covariance": Cluster(np.arange(120) // 3)},
    ):
        fit = jaxgmm.iv("y ~ kind + [x ~ z1 + z2]", frame, weights=frame["v"] + 1, **options)
        fit.first_stage(), fit.endogeneity_test(), fit.omitted_variables_test("v")
        (
            fit.dm({"x": 2}),
            fit.s_test({"x": 2}),
            fit.hausman(jaxgmm.iv("y ~ kind + [x ~ z1]", frame, weights=frame["v"] + 1, **options)),
        )
    models.iv_arrays(frame["y"], None, frame["x"], frame[["z1", "z2"]]).first_stage()
    for instruments in ("shared", "own"):
        equations = ["y ~ [x ~ z1 + z2]", "v ~ z1"]
        models.system(equations, frame, instruments=instruments).wald({"y:x": 2})
    assert compilations == []


def test_short_bootstraps_compile_nothing_for_any_seed_and_count(traces, compilations):
    fit = jaxgmm.GMM(two_moments).fit(X[0], [1.0])
    compilations.clear()
    fit.bootstrap(30, seed=0)
    fit.bootstrap(2000, seed=1)
    assert (len(traces), compilations) == (1, [])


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
    from jaxgmm.data.memory import aligned_empty, own_copy

    array = aligned_empty((200_001,), float)[1 - aligned :]
    array[:] = 1
    held = own_copy(array, np.dtype(float))
    array[:] = 2
    assert np.asarray(held).max() == 1


def test_a_callback_reads_its_own_settings_and_not_equal_ones_of_an_earlier_fit():
    def mean_less(settings):
        def offset(x):
            return np.full_like(x, settings[0])

        def g(w, b):
            return w - b - jax.pure_callback(offset, w, w, vmap_method="expand_dims")

        return jaxgmm.GMM(g).fit(np.arange(9.0), 0.0).params

    earlier = [1.0]
    assert mean_less(earlier) == pytest.approx(3)
    earlier[0] = 50.0
    assert mean_less([1.0]) == pytest.approx(3)
