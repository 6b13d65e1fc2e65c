"""A fit runs the function as it stood when the fit was made: all of it, and nothing older."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from jaxgmm import GMM, instrumented, models
from jaxgmm.tracing.capture import trace
from jaxgmm.tracing.compilation import without_deadlock
from jaxgmm.tracing.jaxprs import equations

X = np.array([1.0, 2, 3, 6])


def with_vjp(times):
    function = jax.custom_vjp(times)
    function.defvjp(lambda x: (times(x), None), lambda _, t: (times(t),))
    return function


def with_residual(times):
    function = jax.custom_vjp(times)
    function.defvjp(lambda x: (function(x), times(1.0)), lambda slope, t: (slope * t,))
    return function


def with_jvp(times):
    function = jax.custom_jvp(times)
    function.defjvp(lambda x, t: (function(*x), times(*t)))
    return function


def in_a_branch(function):
    return lambda x: lax.cond(x > 0, function, function, x)


WRAPPERS = {
    "inline": lambda f: jax.jit(f, inline=True),
    "jitted at each call": lambda f: lambda x: jax.jit(f, inline=True)(x),
    "frompyfunc": lambda f: jnp.frompyfunc(f, 1, 1),
    "closure_convert": lambda f: lambda x: jax.closure_convert(f, x)[0](x),
    "checkpoint": jax.checkpoint,
    "jit in a branch": lambda f: in_a_branch(jax.jit(f)),
    "jit in a loop": lambda f: lambda x: lax.scan(lambda c, _: (jax.jit(f)(c), 0), x, length=1)[0],
    "vjp": with_vjp,
    "jit in a vjp": lambda f: with_vjp(jax.jit(f)),
    "residual of a vjp": lambda f: with_residual(jax.jit(f, inline=True)),
    "vjp in a branch": lambda f: in_a_branch(with_vjp(jax.jit(f))),
    "jit in a jvp": lambda f: with_jvp(jax.jit(f)),
}


@pytest.mark.parametrize("name", WRAPPERS)
@pytest.mark.parametrize("in_place", [False, True])
def test_each_trace_keeps_the_value_and_the_slope_of_its_own_time(name, in_place):
    held = {"slopes": np.array([2.0, 0.0])}
    function = WRAPPERS[name](lambda x: (x * held["slopes"]).sum())
    jax.grad(function)(1.0)  # as a user would try it, which fills JAX's caches
    traces = {}
    for slope in (3.0, 5.0, 7.0):
        if in_place:
            held["slopes"][0] = slope
        else:
            held["slopes"] = np.array([slope, 0.0])
        if slope < 7:
            traces[slope] = trace(function, 1.0)
    for slope, traced in traces.items():
        assert jax.value_and_grad(traced)(1.0) == (slope, slope)


def test_a_rule_takes_integers_keys_and_arguments_that_do_not_vary():
    @jax.custom_vjp
    def power(x, y, n, key):
        return x**n * y, n

    def backward(held, cotangents):
        x, y, n = held
        return cotangents[0] * n * x ** (n - 1) * y, None, None, None

    power.defvjp(lambda x, y, n, key: (power(x, y, n, key), (x, y, n)), backward)
    key = jax.random.key(0)
    first, again = (trace(lambda x: power(x, 2.0, 3, key)[0], 1.0) for _ in range(2))
    assert first.graph == again.graph
    assert jax.grad(first)(2.0) == 24
    assert jax.grad(jax.grad(first))(2.0) == 24


def test_an_earlier_fit_keeps_its_rule_for_a_later_question():
    slope = np.array([2.0])
    times = with_vjp(jax.jit(lambda x: (x * slope).sum()))
    fit = GMM(lambda w, b: w - times(b[0])).fit(X, [0.0])
    right = GMM(lambda w, b: w - 2 * b[0]).fit(X, [0.0]).bootstrap(9, seed=0)
    slope *= 5
    found = fit.bootstrap(9, seed=0)
    assert_allclose(found.params, right.params)


def written_once(x):
    total = jax.new_ref(jnp.zeros(2))
    total[0] = x
    total[1] += 2 * x
    return total[...].sum()


def written_in_a_loop(x):
    total = jax.new_ref(0.0 * x)
    lax.fori_loop(0, 3, lambda _, c: total.__setitem__(..., total[...] + x), None)
    return total[...]


def written_by_a_helper(x):
    total = jax.new_ref(x)
    jax.jit(lambda ref: ref.__setitem__(..., 3 * ref[...]))(total)
    return total[...]


def read_from_outside(x, three=jax.new_ref(jnp.full(1, 3.0))):  # noqa: B008
    return three[0] * x


@pytest.mark.parametrize(
    "thrice", [written_once, written_in_a_loop, written_by_a_helper, read_from_outside]
)
def test_writes_to_a_ref_count(thrice):
    fit = GMM(lambda w, b: thrice(w) - thrice(b[0]) / 3).fit(X, [0.0])
    assert_allclose([fit.params[0], fit.std_errors[0]], [9, 3 * X.std() / 2])


@pytest.mark.parametrize("kind", ["threefry2x32", "rbg"])
def test_a_key_that_g_closes_over_reaches_a_worker(kind):
    keys = jax.random.split(jax.random.key(0, impl=kind))
    model = GMM(lambda w, b: w - b[0] - jax.random.normal(keys[1]))
    run = {"simulate": lambda key, b: jax.random.normal(key, (9,)), "truth": [0.0], "seed": 0}
    with ThreadPoolExecutor(1) as pool:
        remote = model.monte_carlo(**run, replications=4, executor=pool)
    assert_allclose(remote.params, model.monte_carlo(**run, replications=4).params)


NETWORKS = """
from concurrent.futures import ThreadPoolExecutor
import jax.numpy as jnp, numpy as np, jaxgmm
rng = np.random.default_rng(0)
data = {"A": rng.uniform(size=(40, 60, 60)) / 60, "x": rng.normal(size=(40, 60))}
data["y"] = np.linalg.solve(np.eye(60) - data["A"] / 2, data["x"][..., None])[..., 0]
data["y"] += rng.normal(size=(40, 60))
def g(w, b):
    near = jnp.linalg.solve(jnp.eye(60) - b[0] * w["A"], b[1] * w["x"])
    z = jnp.linalg.solve(jnp.eye(60) - 0.3 * w["A"], w["x"])
    other = jnp.linalg.solve(jnp.eye(60) - 0.6 * w["A"].T, w["x"])
    return jnp.array([w["x"], z, other]) @ (w["y"] - near)
model = jaxgmm.GMM(g)
for _ in range(5):
    fit = model.fit(data, [0.1, 0.5])
    assert fit.converged and np.allclose(model.estimate(data, [0.1, 0.5]).params, fit.params)
assert fit.bootstrap(8, seed=0).converged.all()
with ThreadPoolExecutor(4) as pool:
    assert fit.bootstrap(24, seed=0, executor=pool).converged.all()
assert jaxgmm.GMM(g, vcov="misspecified").fit(data, [0.1, 0.5]).converged
tall = {name: np.tile(column.T, 12).T for name, column in data.items()}
assert np.allclose(model.fit(tall, [0.1, 0.5]).params, fit.params, rtol=1e-4)
"""


@pytest.mark.slow
def test_linear_solves_in_each_row_leave_no_thread_waiting_for_ever():
    subprocess.run([sys.executable, "-c", NETWORKS], check=True, timeout=120)


OF_MATRICES = {
    "solve": lambda a: jnp.linalg.solve(a, a[0] ** 2),
    "in a branch": lambda a: lax.cond(a[0, 0] > 0, jnp.linalg.inv, jnp.abs, a),
    "cholesky": jnp.linalg.cholesky,
    "eigh": jnp.linalg.eigvalsh,
    "least squares": lambda a: jnp.linalg.lstsq(a[:, :5], a[0])[0],
    "qr": lambda a: jnp.linalg.qr(a)[1],
}


@pytest.mark.parametrize("name", OF_MATRICES)
def test_lapack_gets_small_batches_and_gives_the_same_numbers(name):
    roots = np.random.default_rng(0).normal(size=(2, 11, 10, 30))
    matrices, traced = roots @ roots.swapaxes(2, 3), trace(OF_MATRICES[name], np.eye(10))

    def on_all(function, matrices):
        return jax.vmap(jax.vmap(function))(matrices)

    safe = without_deadlock(on_all, "cpu")
    steps = equations(jax.make_jaxpr(safe)(traced, matrices).jaxpr)
    lapack = ("lu", "triangular_solve", "cholesky", "eigh", "svd", "qr")
    assert {e.invars[0].aval.shape[:-2] for e in steps if e.primitive.name in lapack} == {
        (5,),
        (2,),
    }
    assert_allclose(jax.jit(safe)(traced, matrices), jax.jit(on_all)(traced, matrices), atol=1e-12)


@pytest.mark.parametrize("kind", ["least squares", "instrumented", "likelihood"])
def test_a_later_test_sees_the_function_and_the_arrays_as_they_were(kind):
    x, z, noise = np.random.default_rng(0).normal(size=(3, 100))
    data, power = {"x": x, "z": z, "y": x**2 + noise}, [2]

    def f(w, b):
        return b[0] + b[1] * w["x"] ** power[0]

    if kind == "likelihood":
        fit = models.maximum_likelihood(lambda w, b: -((w["y"] - f(w, b)) ** 2) / 2, data, [0, 0])
        questions = [models.information_matrix_test]
    else:
        g = models.regression_moments(f, outcome="y")
        if kind == "instrumented":
            g = instrumented(g.residual, lambda w: jnp.array([1, w["x"] ** power[0]]))
        fit = GMM(g).fit(data, [0, 0])
        questions = [models.normality_test, models.heteroskedasticity_test]
    questions.append(lambda fit: fit.moment_test(lambda w, b: w["z"] * w["y"]))
    before = [ask(fit).statistic for ask in questions]
    power[0], z[:] = 3, noise
    assert [ask(fit).statistic for ask in questions] == before
