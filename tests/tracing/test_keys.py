"""Two draws from one key are refused, and the ways of making new keys are not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax, random
from jax.random import fold_in, normal, split

from jaxgmm import GMM, MomentError, models
from jaxgmm.tracing.user_functions import trace_user


def check(simulate):
    trace_user(simulate, jax.eval_shape(random.key, 0), what="simulate")


def total(term, rounds=5):
    return lax.fori_loop(0, rounds, lambda t, so_far: so_far + term(t), 0.0)


def chain(key, renew=True):
    def step(key, _):
        new, own = split(key)
        return new if renew else key, normal(own)

    return lax.scan(step, key, length=5)


def either(key, x):
    return lax.cond(x > 0, lambda: (normal(key), x), lambda: (random.uniform(key), -x))


@pytest.mark.parametrize(
    "simulate",
    [
        lambda key: normal(key) + random.uniform(key, (3,)),
        lambda key: normal(split(key)[1]) + normal(split(key, 3)[1]),
        lambda key: normal(fold_in(key, 1)) + normal(split(key)[1]),
        lambda key: normal(key) + lax.cond(normal(split(key)[0]) > 0, normal, lambda _: 0.0, key),
        lambda key: jax.vmap(lambda own: normal(own) * normal(own))(split(key, 4)),
        lambda key: random.poisson(key, 1.0) + random.poisson(key, 2.0),
        lambda key: chain(key)[1] + chain(key)[1],
        lambda key: normal(key) + normal(random.wrap_key_data(random.key_data(key))),
    ],
)
def test_two_draws_from_one_key_are_refused(simulate):
    with pytest.raises(MomentError, match="simulate draws twice from one key"):
        check(simulate)


@pytest.mark.parametrize(
    "simulate",
    [
        lambda key: total(lambda t: normal(key)),
        lambda key: total(lambda t: normal(fold_in(key, 0))),
        lambda key: total(lambda s: total(lambda t: normal(fold_in(key, t)))),
        lambda key: total(lambda s: total(lambda t: normal(fold_in(key, s + t)))),
        lambda key: chain(key, renew=False)[1],
        lambda key: lax.while_loop(lambda x: x < 9, lambda x: x + random.uniform(key), 0.0),
    ],
)
def test_one_key_in_several_rounds_is_refused(simulate):
    with pytest.raises(MomentError, match="several rounds of a loop"):
        check(simulate)


@pytest.mark.parametrize(
    "simulate",
    [
        lambda key: normal(key) + normal(random.clone(key)) + normal(split(key)[0]),
        lambda key: total(lambda t: normal(split(key, 5)[t])),
        lambda key: total(lambda s: total(lambda t: normal(fold_in(fold_in(key, s), t)))),
        lambda key: total(lambda t: normal(key), rounds=1),
        lambda key: total(lambda t: lax.cond(t == 0, normal, lambda _: 0.0, key)),
        lambda key: (lambda last, draws: normal(last) + draws)(*chain(key)),
        lambda key: either(key, normal(split(key)[0])),
        lambda key: jax.vmap(either)(split(key, 3), normal(key, (3,))),
        lambda key: jax.vmap(lambda group: normal(fold_in(key, group)))(np.array([0, 0, 1])),
        lambda key: models.fixed_point(lambda v: jnp.maximum(normal(key), v / 2), 0.0),
        lambda key: random.poisson(key, 3.0, (2,)),
    ],
)
def test_new_keys_and_draws_that_exclude_each_other_pass(simulate):
    check(simulate)


def test_simulated_moments_are_checked_and_fixed_points_of_integration_are_not():
    def twice(key, w, b):
        return {"y": b[0] + normal(key) * normal(key)}

    with pytest.raises(MomentError, match="draws twice from one key"):
        models.smm(twice, {"y": np.ones(5)}, [0.0], statistics=lambda w: w["y"], draws=2, seed=0)
    for key in (random.key(0), random.PRNGKey(0)):
        trace_user(lambda b, key=key: total(lambda t: b * normal(key)), 1.0, what="g")


def test_a_simulator_that_also_draws_with_numpy_is_refused():
    rng, model = np.random.default_rng(0), GMM(lambda w, b: w - b)
    with pytest.raises(MomentError, match="draws with NumPy too"):
        model.monte_carlo(lambda k, b: normal(k) + rng.normal(size=9), 0.0, replications=2, seed=0)


@pytest.mark.parametrize(
    "person",
    [
        lambda key, x: x + normal(key, (3,)),
        lambda key, x: x + total(lambda t: normal(fold_in(key, t))),
        lambda key, x: 1.0 * random.poisson(key, x),
        lambda key, x: x * random.bernoulli(split(key)[0]),
    ],
)
def test_one_key_for_all_the_members_of_a_vmap_is_refused(person):
    people = jnp.arange(4.0)

    def slip(key):
        return jax.vmap(person, (None, 0))(key, people)

    for simulate in slip, jax.jit(slip), lambda key: jax.vmap(slip)(split(key, 2)):
        with pytest.raises(MomentError, match="every member of a vmap"):
            check(simulate)
    check(lambda key: jax.jacfwd(lambda x: person(key, x))(1.0))
    check(lambda key: jax.vmap(person)(split(key, 4), people))
    check(lambda key: jax.vmap(person, (None, 0))(random.clone(key), people))
    check(lambda key: person(key, 0.0))


def test_a_common_shock_may_be_drawn_beside_a_members_own():
    def simulate(key):
        common, own = split(key)
        return jax.vmap(lambda each: normal(common) + normal(each))(split(own, 4))

    check(simulate)
