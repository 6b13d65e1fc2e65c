"""A primitive that holds a function is one that the tracer knows, or is refused by name."""

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import pytest
from jax import lax
from jax.custom_batching import sequential_vmap
from jax.extend.core import Primitive  # noqa: TID251

import jaxgmm
from jaxgmm.tracing.capture import trace

X = np.arange(1.0, 10)
apply_later = Primitive("apply_later")
apply_later.def_abstract_eval(lambda x, function: x)


def in_a_rule(unknown):
    same = jax.custom_jvp(lambda b: b)
    same.defjvp(lambda at, along: (unknown(*at), along[0]))
    return same


@pytest.mark.parametrize(
    "place", [lambda f: f, jax.jit, lambda f: lambda b: lax.cond(b > 0, f, jnp.sin, b), in_a_rule]
)
@pytest.mark.parametrize(
    ("name", "unknown"),
    [
        ("custom_vmap_call", sequential_vmap(jnp.exp)),
        ("apply_later", lambda b: apply_later.bind(b, function=jnp.exp)),
    ],
)
def test_an_unknown_one_is_refused_at_any_depth(name, unknown, place):
    with pytest.raises(jaxgmm.MomentError, match=f'primitive "{name}"'):
        jaxgmm.GMM(lambda w, b: w - place(unknown)(b)).fit(X, 1.0)


def test_what_jax_numpy_and_lax_are_made_of_is_known():
    def much(x):
        some = x.at[np.array([0, 0])]
        changed = some.add(1.0) + some.mul(2.0) + some.max(1.0) + some.min(1.0) + some.set(0.0)
        solved = jnp.linalg.solve(jnp.diag(x), x) + jnp.interp(x, x, x) + jnp.sort(x)
        looped = lax.map(jax.checkpoint(jax.nn.softplus), x) + jax.pure_callback(np.sin, x, x)
        return changed + solved + looped + jnp.nonzero(x, size=9)[0] + jnp.frexp(x)[0]

    np.testing.assert_allclose(jax.jit(trace(much, X).__call__)(X), jax.jit(much)(X))


def test_custom_root_shows_its_loop_and_follows_a_changed_global():
    power = {"is": 2.0}

    def newton(f, x):
        return lax.while_loop(lambda x: abs(f(x)) > 1e-13, lambda x: x - f(x) / jax.grad(f)(x), x)

    def root(b):
        return lax.custom_root(lambda x: x ** power["is"] - b, 1.0, newton, lambda f, y: y / f(1.0))

    assert "while" in trace(root, 1.0).graph.operations
    for power["is"] in 2.0, 3.0:
        fit = jaxgmm.GMM(lambda w, b: w - root(b)).fit(X, 20.0)
        error = power["is"] * 5 ** (power["is"] - 1) * X.std() / 3
        assert (fit.params, fit.std_errors) == pytest.approx((5 ** power["is"], error))


def test_a_solver_of_optimistix_is_known_and_follows_a_changed_global():
    power = {"is": 2}

    def root(b):
        newton = optimistix.Newton(1e-13, 1e-13)
        return optimistix.root_find(lambda x, b: x ** power["is"] - b, newton, 5.0, b).value

    for power["is"] in 2, 3:
        fit = jaxgmm.GMM(lambda w, b: w - root(b)).fit(X, 20.0)
        assert fit.params == pytest.approx(5 ** power["is"])
