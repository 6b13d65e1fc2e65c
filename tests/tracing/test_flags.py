"""No flag of JAX's changes a result, or stops code of ours."""

import gc
from contextlib import ExitStack, contextmanager

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgmm
from jaxgmm import GMM, models
from jaxgmm.replication import program, short_runs

X = np.random.default_rng(0).normal(4, 1, 100)
UNUSUAL = {
    "jax_default_prng_impl": "rbg",
    "jax_threefry_partitionable": False,
    "jax_random_seed_offset": 7,
    "jax_legacy_random_uniform": False,
    "jax_random_normal_mode": "high",
    "jax_high_dynamic_range_gumbel": True,
    "jax_default_matmul_precision": "F32_F32_F32",
    "jax_custom_jvp3": True,
    "jax_custom_vjp3": True,
    "jax_remat3": True,
    "jax_scan3": True,
    "jax_disable_jit": True,
    "eager_constant_folding": True,
    "jax_debug_nans": True,
    "jax_debug_infs": True,
    "jax_error_checking_behavior_nan": "raise",
    "jax_error_checking_behavior_divide": "raise",
    "jax_error_checking_behavior_oob": "raise",
    "jax_numpy_rank_promotion": "raise",
    "jax_numpy_dtype_promotion": "strict",
}


@contextmanager
def flags(values=UNUSUAL):
    """Sets those that this JAX has, for the whole process, and forgets our batches."""
    with ExitStack() as undo:
        for name in values.keys() & jax.config.values.keys():
            undo.callback(jax.config.update, name, getattr(jax.config, name))
            jax.config.update(name, values[name])
        program._compiled.cache_clear()
        short_runs._model.cache_clear()
        yield


def mean_and_variance(w, b):
    return jnp.array([w - b[0], (w - b[0]) ** 2 - 1])


def test_a_seed_gives_the_resamples_and_data_sets_of_the_default_flags():
    def simulate(key, b):
        return b[0] + jax.random.normal(key, (9,)) + jax.random.gumbel(jax.random.key(1), (9,))

    @jax.jit
    def replication(index):
        key = jax.random.fold_in(jax.random.key(5), index)
        return (100 * jax.random.uniform(key, (100,))).astype(int), simulate(key, [2.0]).mean()

    rows, means = zip(*map(replication, range(3)), strict=True)
    with flags():
        model = GMM(lambda w, b: w - b[0])
        draws = model.fit(X, [0.0]).bootstrap(3, seed=5)
        study = model.monte_carlo(simulate, [2.0], replications=3, seed=5)
        boxed = GMM(lambda w, b: (w - b[0])[:, None], black_box=True)
        boxed = boxed.monte_carlo(simulate, [2.0], replications=3, seed=5)
    np.testing.assert_allclose(draws.params[:, 0], X[np.array(rows)].mean(1), rtol=1e-12)
    np.testing.assert_allclose(study.params[:, 0], means, rtol=1e-12)
    np.testing.assert_allclose(boxed.params[:, 0], means, rtol=1e-7)


def test_simulated_moments_keep_their_draws():
    def fit():
        return models.smm(
            lambda key, w, b: {"y": b + jax.random.normal(key)},
            {"y": X},
            0.0,
            statistics=lambda w: w["y"],
            draws=2,
            seed=3,
        ).params

    with flags():
        unusual = fit()
    assert unusual == fit()


def test_a_changed_global_in_a_rule_is_seen_and_a_product_keeps_its_digits():
    scale = {"by": 1.0}
    scaled = jax.custom_jvp(lambda b: scale["by"] * b)
    scaled.defjvp(lambda at, along: (scaled(*at), scale["by"] * along[0]))

    def g(w, b):
        return w - jnp.ones(1) @ scaled(b)

    with flags():
        first = GMM(g).fit(X, [1.0]).params[0]
        scale["by"] = 2.0
        assert [first, 2 * GMM(g).fit(X, [1.0]).params[0]] == pytest.approx([X.mean()] * 2, 1e-12)


def test_a_fixed_point_and_the_derivative_of_an_estimate_run():
    def g(w, b):
        return w - models.fixed_point(lambda v: (v + jnp.maximum(b, -9.0)) / 2, np.zeros(1))[0]

    with flags():
        assert GMM(g).fit(X, [1.0]).params[0] == pytest.approx(X.mean())
    with flags(
        {name: UNUSUAL[name] for name in UNUSUAL if "promotion" in name or "matmul" in name}
    ):
        slopes = jax.jit(jax.grad(lambda x: GMM(lambda w, b: w - b).estimate(x, 1.0).params))(X)
    np.testing.assert_allclose(slopes, 1 / len(X), rtol=1e-12)


def test_a_weight_that_is_a_function_keeps_its_digits():
    with flags():
        model = GMM(
            mean_and_variance, method="one-step", weight=lambda x: jnp.eye(2) * jnp.dot(x, x)
        )
        np.testing.assert_allclose(model.fit(X, [4.0]).weight, np.eye(2) * (X @ X), rtol=1e-12)


@pytest.mark.slow
def test_ready_made_models_and_the_tests_in_a_study_run():
    economy, truth = models.lognormal_economy(50), {"beta": 0.99, "gamma": 2.0}
    growth = GMM(lambda w, b: jnp.array([w["growth"], w["riskless"]]) - b["beta"])

    def distance(fit):
        return {"DM": fit.dm({"beta": 1.0}).statistic}

    def panel():
        model = GMM(models.panel_moments("y ~ lag(y)", gmm={"y": (2, 2)}))
        return model.fit({"y": X.reshape(25, 4)}, {"lag(y)": 0.5}).params["lag(y)"]

    with flags():
        options = {"start": {"beta": 1.0}, "replications": 1, "seed": 0, "statistics": distance}
        unusual = growth.monte_carlo(economy, truth, **options).statistics["DM"][0], panel()
    data = jax.jit(economy)(jax.random.fold_in(jax.random.key(0), 0), truth)
    usual = distance(growth.fit(data, {"beta": 1.0}))["DM"], panel()
    assert unusual == pytest.approx(usual, rel=1e-9)


def test_the_users_own_function_stays_subject_to_their_check_on_broadcasting():
    def g(w, b):
        return (w - b[0]) * (jnp.ones((2, 1)) + jnp.ones(2))

    with jax.numpy_rank_promotion("raise"), pytest.raises(jaxgmm.MomentError, match="rank_prom"):
        GMM(g).fit(X, [1.0])


@pytest.mark.parametrize(
    "ask",
    [
        lambda fit: fit.wald(lambda b: b[0] - 4),
        lambda fit: fit.delta(lambda b: 1 / b[0]),
        lambda fit: fit.dm(lambda b: b[0] - 4),
        lambda fit: fit.bootstrap(4, seed=0),
        lambda fit: GMM(mean_and_variance).fit(X, [4.0]),
        lambda fit: GMM(lambda w, b: (w - b)[:, None], black_box=True).fit(X, 4.0),
        lambda fit: models.fixed_point(lambda v: 1 + v / 2, 0.0),
    ],
)
def test_nothing_is_computed_once_float64_is_off(ask):
    fit = GMM(mean_and_variance).fit(X, [4.0])
    with jax.enable_x64(False), pytest.raises(jaxgmm.GMMError, match="float64"):
        ask(fit)


@pytest.mark.parametrize("switch", [gc.enable, gc.disable])
def test_a_trace_that_fails_leaves_the_garbage_collector_as_it_was(switch):
    try:
        switch()
        with pytest.raises(jaxgmm.MomentError):
            jaxgmm.GMM(lambda w, b: np.exp(w - b)).fit(np.arange(5.0), [0.0])
        assert gc.isenabled() == (switch is gc.enable)
    finally:
        gc.enable()
