"""An inner fixed point, and simulated moments, in a fit, a bootstrap and a Monte Carlo study."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import fsolve
from scipy.special import expit

import jaxgmm
from jaxgmm import models

WEAR = np.arange(8)
NEXT = 0.4 * np.eye(8) + 0.6 * np.eye(8)[np.minimum(WEAR + 1, 7)]
TRUTH = {"upkeep": 0.4, "price": 3.0}


def choice_values(value, b):
    future = 0.9 * NEXT @ value
    return future - b["upkeep"] * WEAR, future[0] - b["price"]


def replacement_odds(b, **options):
    value = models.fixed_point(
        lambda v: jnp.logaddexp(*choice_values(v, b)), np.zeros(8), **options
    )
    keep, replace = choice_values(value, b)
    return jax.nn.sigmoid(replace - keep)


def machine_moments(w, b):
    error = w["replaced"] - replacement_odds(b)[w["wear"]]
    return error * jnp.array([1, w["wear"], w["wear"] ** 2])


def machines(n):
    """Data from the model solved by SciPy, and not by the code under test."""
    value = fsolve(lambda v: np.logaddexp(*choice_values(v, TRUTH)) - v, np.zeros(8))
    keep, replace = choice_values(value, TRUTH)

    def simulate(key, b):
        first, second = jax.random.split(key)
        wear = jax.random.randint(first, (n,), 0, 8)
        odds = jnp.asarray(expit(replace - keep))[wear]
        return {"wear": wear, "replaced": jax.random.uniform(second, (n,)) < odds}

    return simulate


@pytest.mark.parametrize("differentiate", [jax.jacfwd, jax.jacrev])
def test_a_present_value_has_its_closed_form_derivatives(differentiate):
    def value(beta):
        return models.fixed_point(lambda v: WEAR + beta * NEXT @ v, np.zeros(8))

    slope = differentiate(value)
    ours = jax.jit(lambda beta: (value(beta), slope(beta), jax.jacfwd(slope)(beta)))(0.95)
    inverse = np.linalg.inv(np.eye(8) - 0.95 * NEXT)
    level, step = inverse @ WEAR, inverse @ NEXT
    np.testing.assert_allclose(ours, [level, step @ level, 2 * step @ step @ level], rtol=1e-10)


def test_an_iteration_that_diverges_gives_nan_and_one_that_cycles_or_is_slow_is_solved():
    def value(slope):
        return models.fixed_point(lambda v: 1 + slope * v, 0.0, max_iterations=2000)

    found = jax.jit(jax.vmap(jax.value_and_grad(value)))(np.array([0.5, 2, 1, -1, 0.999]))
    np.testing.assert_allclose(
        found, [[2, np.nan, np.nan, 0.5, 1e3], [4, np.nan, np.nan, 0.25, 1e6]]
    )


def test_a_fixed_point_at_zero_is_reached():
    assert abs(models.fixed_point(lambda v: 0.95 * v, 1.0)) < 1e-20


def test_a_dynamic_model_is_recovered_and_its_bootstrap_agrees():
    data = jax.jit(machines(4000))(jax.random.key(0), TRUTH)
    fit = jaxgmm.GMM(machine_moments).fit(data, {"upkeep": 0.1, "price": 1.0})
    assert len(fit.moment_names) == 3
    assert fit.wald(TRUTH).pvalue > 0.01
    assert fit.std_errors["upkeep"] < 0.03
    draws = fit.bootstrap(200, seed=0)
    assert draws.converged.all()
    for name in TRUTH:
        assert draws.params[name].std() == pytest.approx(fit.std_errors[name], rel=0.15)


def coverage(study, truth):
    assert study.converged.all()
    return [np.mean(abs(study.params[k] - truth[k]) < 1.96 * study.std_errors[k]) for k in truth]


@pytest.mark.slow
@pytest.mark.optimised
def test_intervals_of_the_dynamic_model_cover():
    study = jaxgmm.GMM(machine_moments).monte_carlo(
        machines(2000), TRUTH, replications=2000, seed=0
    )
    print(coverage(study, TRUTH))
    np.testing.assert_allclose(coverage(study, TRUTH), 0.95, atol=0.015)


LOGNORMAL = {"mu": 0.5, "sigma": 0.3}


def draw(key, w, b):
    return {"y": jnp.exp(b["mu"] + b["sigma"] * jax.random.normal(key))}


def powers(w):
    return {"mean": w["y"], "log": jnp.log(w["y"]), "square": jnp.log(w["y"]) ** 2}


def smm(draws, seed=0, **options):
    data = {"y": np.random.default_rng(0).lognormal(0.5, 0.3, 4000)}
    options = {"statistics": powers, "draws": draws, "seed": seed, **options}
    return models.smm(options.pop("simulate", draw), data, {"mu": 0.0, "sigma": 0.5}, **options)


@pytest.mark.parametrize("draws", [1, 4])
def test_simulation_noise_adds_one_over_the_draws_to_the_variance(draws):
    fit = smm(draws)
    efficient = 0.3 / np.sqrt([4000, 8000])
    np.testing.assert_allclose(np.diag(fit.cov) ** 0.5, efficient * (1 + 1 / draws) ** 0.5, 0.06)
    misses = np.array([fit.params[name] - LOGNORMAL[name] for name in LOGNORMAL])
    assert (abs(misses) < 3 * np.diag(fit.cov) ** 0.5).all()
    assert fit.moment_names == ["mean", "log", "square"]


def test_the_seed_alone_decides_the_draws():
    assert smm(1).params == smm(1).params != smm(1, seed=1).params


def test_the_bootstrap_includes_the_simulation_noise():
    fit = smm(1)
    spread = fit.bootstrap(400, seed=0).params["mu"].std()
    assert spread == pytest.approx(0.3 * np.sqrt(2 / 4000), rel=0.11)


def lognormal_sample(key, b):
    first, second = jax.random.split(key)
    y = jnp.exp(b["mu"] + b["sigma"] * jax.random.normal(first, (1000,)))
    return models.with_seeds({"y": y}, second)


@pytest.mark.slow
@pytest.mark.parametrize("draws", [1, 2])
@pytest.mark.optimised
def test_intervals_cover_with_few_draws(draws):
    def statistics(w):
        return jnp.log(w["y"]) ** np.arange(1, 3)

    model = jaxgmm.GMM(models.simulated_moments(draw, statistics, draws=draws))
    study = model.monte_carlo(lognormal_sample, LOGNORMAL, replications=4000, seed=0)
    print(coverage(study, LOGNORMAL))
    np.testing.assert_allclose(coverage(study, LOGNORMAL), 0.95, atol=0.011)


@pytest.mark.slow
def test_a_simulator_may_draw_inside_a_scan():
    def autoregression(key, w, b):
        def step(y, key):
            return b["rho"] * y + jax.random.normal(key), None

        return {"y": jax.lax.scan(step, 0.0, jax.random.split(key, 30))[0]}

    data = {"y": np.random.default_rng(0).normal(0, 1.25, 3000)}
    options = {"statistics": lambda w: w["y"] ** 2, "draws": 2, "seed": 0}
    fit = models.smm(autoregression, data, {"rho": 0.3}, **options)
    assert abs(fit.params["rho"] - 0.6) < 3 * fit.std_errors["rho"] < 0.1


def test_a_study_whose_data_have_no_seeds_is_refused():
    model = jaxgmm.GMM(models.simulated_moments(draw, powers, draws=1))
    with pytest.raises(jaxgmm.DataError, match="with_seeds"):
        model.monte_carlo(
            lambda key, b: {"y": lognormal_sample(key, b)["y"]}, LOGNORMAL, replications=2, seed=0
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"simulate": lambda key, w, b: {"Y": b["mu"]}}, 'Did you mean "y"'),
        ({"simulate": lambda key, w, b: b["mu"]}, "by name"),
        ({"simulate": lambda key, w, b: {"y": jnp.ones(3)}}, "one draw for one row"),
        ({"whole_sample": True}, "no option"),
        ({"seed": -1}, "seed must be"),
    ],
)
def test_a_bad_simulator_is_named(options, message):
    with pytest.raises(jaxgmm.GMMError, match=message):
        smm(1, **options)
