"""NumPy gives what XLA gives, and leaves to XLA whatever it might not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxgmm
from jaxgmm.models import fixed_point
from jaxgmm.tracing import compilation, interpreter
from tests.samples import EULER_START, consumption

EDGES = np.array([-np.inf, -3.0, -2.5, -1.0, -0.5, 0.0, 0.5, 1.0, 1.5, 2.0, 800.0, np.inf, np.nan])
CUBE = np.random.default_rng(0).normal(size=(2, 3, 4))

ELEMENTWISE = [
    lax.add, lax.sub, lax.mul, lax.div, lax.rem, lax.pow, lax.max, lax.min,
    lax.eq, lax.ne, lax.lt, lax.le, lax.gt, lax.ge,
    lambda x, y: jnp.where((x > 0) & ~(y > 1) | jnp.isfinite(y), x, 2),
    lambda x, y: [f(x) for f in (lax.neg, lax.abs, lax.sign, lax.square, lax.sqrt, jnp.round)],
    lambda x, y: [f(x) for f in (lax.exp, lax.expm1, lax.log, lax.log1p, lax.logistic)],
    lambda x, y: [f(x) for f in (lax.sin, lax.cos, lax.tanh, lax.stop_gradient, jnp.copy)],
    lambda x, y: [x**power for power in (-3, -1, 0, 1, 2, 5, 12)],
    lambda x, y: jnp.where(x > y, 1, 0) * 3 - 1 + y,
    lambda x, y: jax.jvp(jnp.logaddexp, (2 * x, 2 * y), (jnp.ones_like(x), jnp.ones_like(y))),
    lambda x, y: [jnp.stack([x, y]).max(0), jnp.stack([x, y]).any(0)],
    lambda x, y: [lax.rem(jnp.where(x > 0, 7, -7) ** 3, jnp.where(y > 0, by, 0)) for by in (4, -4)],
]  # fmt: skip
OF_ARRAYS = [
    lambda x: x[1, ::2, 1:].T.reshape(-1),
    lambda x: [x.sum(), x.sum((0, 2)), (x > -1).all(2)],
    lambda x: jnp.einsum("ijk,ilk->lji", x, x[:, :2]),
    lambda x: [jnp.einsum("ijk,kij->", x, x.transpose(2, 0, 1)), x[0, 0] @ x[1].T],
    lambda x: jnp.stack([x[0], jnp.broadcast_to(x[1, :, :1], (3, 4)), jnp.eye(3, 4)], 1),
    lambda x: jnp.concatenate([x, x[:, :0], x[:, :1]], 1),
    lambda x: [*jnp.unstack(x, axis=1), *jnp.split(x, [1, 1, 3], 2)],
    lambda x: {"pad": jnp.pad(x, [(0, 1), (2, 0), (1, 1)], constant_values=7.0)},
    lambda x: [x[:, np.array([[2, -1], [0, 9]])], x[np.array([1, 0, 1]), :, np.array([3, 3, 0])]],
    lambda x: jax.vmap(lambda i: x[:, i], out_axes=1)(np.array([2, -1, 9, -9])),
    lambda x: lax.while_loop(lambda y: y.sum() < 9 + x[0, 0, 0], lambda y: y + abs(x[1]) / 9, x[0]),
    jax.checkpoint(jnp.sin),
    jax.grad(lambda x: jnp.tanh(x[0, 1] @ x[1, 2])),
    jax.jacfwd(lambda x: jax.nn.sigmoid(x[0]) * CUBE[1]),
]
LEFT_TO_XLA = [
    lambda x: (x > 0) * jnp.log(x),
    lambda x: x * 0.1 + 0.2 > 0.5,
    lambda x: x.astype(int),
    lambda x: x.astype(jnp.float32) + 1,
    lambda x: lax.div((x > 0) - 3, 2),
    lambda x: lax.round(x),  # halves go away from zero
    lambda x: lax.pad(x, 0.0, [(0, -1, 0), (0, 0, 1), (0, 0, 0)]),
    lambda x: lax.reshape(x, (24,), (2, 0, 1)),
    lambda x: x + jax.random.normal(jax.random.key(0)),
    jax.vmap(lambda x: lax.while_loop(lambda x: x.sum() < 9, lambda x: x + 1, x)),
    lambda x: lax.while_loop(lambda x: x.sum() < 9, lambda x: jnp.where(x > 0.3, 1.0, x + 0.1), x),
    lambda x: (x * 0.1 - 0.3).astype(bool),
    lambda x: jnp.take(x, np.array([0, 7]), axis=1),  # which fills in NaN
    lambda x: jax.vmap(lambda row, i: row[i])(x, np.array([0, 2])),
    lambda x: jnp.broadcast_to(x, (2**20, 2, 3, 4)).sum(),
]


@jax.numpy_dtype_promotion("standard")
def assert_same(function, *args):
    ours = interpreter.translate(jax.jit(function).trace(*args))(args)
    theirs = jax.jit(function)(*args)
    assert jax.tree.structure(ours) == jax.tree.structure(theirs)
    for one, other in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        assert (one.shape, one.dtype) == (other.shape, other.dtype)
        np.testing.assert_allclose(one, other, rtol=1e-13, atol=1e-15)


@pytest.mark.parametrize("function", ELEMENTWISE)
def test_numpy_agrees_with_xla_at_the_edges_of_each_operation(function):
    assert_same(function, *np.meshgrid(EDGES, EDGES))
    assert_same(function, -2.0, 0.0)


@pytest.mark.parametrize("function", OF_ARRAYS)
def test_numpy_arranges_arrays_as_xla_does(function):
    assert_same(function, CUBE)


@pytest.mark.parametrize("function", LEFT_TO_XLA)
def test_what_numpy_might_do_otherwise_is_not_translated(function):
    with jax.numpy_dtype_promotion("standard"):
        assert interpreter.translate(jax.jit(function).trace(CUBE)) is None


def test_a_result_shares_no_memory_with_an_argument_or_a_later_result():
    run = compilation.jit(lambda x: (x[1:], jnp.ones(2)), quick=True, one_core=True)
    part, ones = run(CUBE)
    ones[:] = 0
    assert not np.shares_memory(part, CUBE)
    assert (run(CUBE)[1] == 1).all()


def test_a_function_that_must_be_compiled_is_traced_once(compilations):
    traces = []
    run = compilation.jit(lambda x: traces.append(1) or lax.erf(x), quick=True, one_core=True)
    run(CUBE), run(CUBE + 1)
    assert (len(traces), len(compilations)) == (1, 1)
    assert "NumPy" not in compilations


def test_a_loop_is_compiled_once_it_proves_long(compilations):
    run = compilation.jit(
        lambda end: lax.while_loop(lambda x: x < end, lambda x: x + 2, 0.0),
        quick=True,
        one_core=True,
    )
    assert (run(np.array(9.0)), compilations) == (10, ["NumPy"])
    assert [float(run(np.array(end))) for end in (999.0, 9.0, 1999.0)] == [1000, 10, 2000]
    assert len(compilations) == 2


def test_a_small_euler_fit_compiles_nothing(compilations):
    def g(w, b):
        error = b["beta"] * w["growth"] ** -b["gamma"] * w["tbill"] - 1
        return error * jnp.array([1, w["growth_lag"], w["tbill_lag"] ** 3])

    assert jaxgmm.GMM(g).fit(consumption(), EULER_START).converged
    assert compilations == ["NumPy", "NumPy"]


def in_a_loop(value):
    return jax.lax.fori_loop(0, 2, lambda i, _: jnp.where(i, 1.0 * value(), 0.0), 0.0)


def both_routes(g, data):
    model, stacked = jaxgmm.GMM(g), {name: column[None] for name, column in data.items()}
    return [model.fit(data, [0.0, 0.0]).params, model.fit_many(stacked, [0.0, 0.0]).params[0]]


@pytest.mark.parametrize(
    "regressor",
    [
        lambda xp, x: x / 100 > 0.35,
        lambda xp, x: xp.floor(x / 49),
        lambda xp, x: xp.floor(x / 100 / 0.05),
        lambda xp, x: (x / 100 - 0.57 > 0) * 1.0 + (x / 49).astype(int),
        lambda xp, x: sum(1.0 * (x * 0.1 + 0.2 > cut / 10) for cut in range(3, 60, 4)),
        lambda xp, x: xp.floor(x * 0.07 * 100) - x + (x + 0.1 + 0.7 >= 8.8),
        lambda xp, x: x / 100 > 0.35 if xp is np else in_a_loop(lambda: x / 100 > 0.35),
        lambda xp, x: 2 * x / 100 > 0.7 if xp is np else in_a_loop(lambda: 2 * x / 100) > 0.7,
        lambda xp, x: x / 100 > 0.35 if xp is np else jax.checkpoint(lambda x: x / 100 > 0.35)(x),
        lambda xp, x: (
            2.0 * (x / 100 > 0.35)
            if xp is np
            else fixed_point(lambda p: p / 2 + (x / 100 > 0.35), 0.0)
        ),
        lambda xp, x: sum(
            1.0 * (xp.stack([x * 0.1 + 0.2, 0 * x]).max(0) > cut / 10) for cut in range(3, 60, 4)
        ),
    ],
)
def test_arithmetic_that_ties_falls_on_numpys_side_on_every_route(regressor):
    x = np.arange(101.0)
    data = {"x": x, "y": np.sin(x) + regressor(np, x)}

    def g(w, b):
        dummy = regressor(jnp, w["x"])
        return (w["y"] - b[0] - b[1] * dummy) * jnp.array([1, dummy])

    expected = np.polyfit(1.0 * regressor(np, x), data["y"], 1)[::-1]
    np.testing.assert_allclose(both_routes(g, data), [expected, expected], rtol=1e-9)


@pytest.mark.parametrize(
    "onto_a_grid",
    [
        jnp.round,
        lambda x: jnp.maximum(x, 35.0),
        lambda x: jnp.where(x < 35, 35.0, x),
        lambda x: lax.clamp(35.0, x, 99.0),
        lambda x: x.at[:50].set(35.0),
        lambda x: jnp.concatenate([jnp.full(50, 35.0), x[50:]]),
    ],
)
def test_so_does_a_random_draw_that_was_rounded_or_censored(onto_a_grid):
    def simulate(key, b):
        age = onto_a_grid(b + 2 * jax.random.normal(key, (200,)))
        return {"age": age, "older": jnp.where(age / 100 > 0.35, 1.0, 0.0)}

    model = jaxgmm.GMM(lambda w, b: w["age"] - b)
    study = model.monte_carlo(
        simulate, 35.0, replications=1, seed=0, statistics=lambda fit: fit.data
    )
    assert (study.statistics["age"] == 35).sum() > 20
    assert (study.statistics["older"] == (study.statistics["age"] / 100 > 0.35)).all()


def test_a_tie_inside_a_derivative_rule_does_too():
    x = np.arange(101.0)
    model = jaxgmm.GMM(lambda w, b: 1 - fixed_point(lambda p: p / 2 + b * (w / 100 > 0.35), 0.0))
    np.testing.assert_allclose(model.fit(x, 1.0).params, 0.5 / (x / 100 > 0.35).mean())


def test_a_mask_hides_an_infinite_term_on_every_route():
    data = {"p": np.arange(40.0) % 5, "y": np.sin(np.arange(40.0))}

    def g(w, b):
        x = (w["p"] > 0) * jnp.log(w["p"])
        return (w["y"] - b[0] - b[1] * x) * jnp.array([1, x])

    expected = np.polyfit(np.log(np.maximum(data["p"], 1)), data["y"], 1)[::-1]
    np.testing.assert_allclose(both_routes(g, data), [expected, expected], rtol=1e-9)
