"""Seeded studies of size and power. A rate may miss by three of its Monte Carlo errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgmm
from tests.inference import designs
from tests.inference.designs import DATA, START, fitted

TRUTH = {"level": 0.2, "slope": 0.3}


def residual(w, b):
    return w["y"] - jnp.exp(b["level"] + b["slope"] * w["x"])


g = jaxgmm.instrumented(residual, lambda w: w["z"])


def simulator(n):
    def simulate(key, b):
        *z, v, u = jax.random.uniform(key, (6, n), minval=-(3**0.5), maxval=3**0.5)
        x = 0.6 * z[0] + 0.4 * z[1] + 0.3 * z[2] + 0.5 * v
        error = (0.3 * v + 0.5 * u) * (1 + 0.2 * z[0])
        y = jnp.exp(b["level"] + b["slope"] * x) + error
        return {"y": y, "x": x, "z": jnp.column_stack([jnp.ones(n), *z[:3]]), "spare": z[3]}

    return simulate


def rates(study):
    """Each test's rejection rate at 5%. No replication may fail."""
    found = {name: test.pvalue for name, test in study.statistics.items()}
    assert not np.isnan(list(found.values())).any()
    found = {name: (p < 0.05).mean() for name, p in found.items()}
    return found


def assert_near(found, expected, replications):
    print(f"expected {expected:.3f}:", {name: round(float(r), 4) for name, r in found.items()})
    margin = 3 * np.sqrt(expected * (1 - expected) / replications)
    assert {name: rate for name, rate in found.items() if abs(rate - expected) > margin} == {}


def test_a_replication_gives_the_tests_of_a_fit_and_nan_where_the_fit_raises():
    def tests(fit, null):
        extra = fit.moment_test(lambda w, b: designs.residual(w, b) * w["firm"])
        return {"J": fit.j_test, "Wald": fit.wald(null), "S": fit.s_test(null), "extra": extra}

    def statistics(fit):
        traced = {"const": fit.data["y"][0], "slope": 0.4, "control": 0.3}
        return tests(fit, traced) | {"C": fit.c_test([4]), "unidentified": fit.c_test([2, 3, 4])}

    model, fit = jaxgmm.GMM(designs.g, method="one-step"), fitted(method="one-step")
    study = model.monte_carlo(
        lambda key, b: DATA | {"noise": jax.random.normal(key, (designs.N,))},
        START,
        replications=2,
        seed=0,
        statistics=statistics,
    )
    expected = tests(fit, {"const": DATA["y"][0], "slope": 0.4, "control": 0.3})
    for name, test in (expected | {"C": fit.c_test([4])}).items():
        found = np.array(study.statistics[name])[:, 0]
        assert_allclose(found, [test.statistic, test.df, test.pvalue], rtol=1e-7)
    assert np.isnan(study.statistics["unidentified"].pvalue).all()


@pytest.mark.slow
@pytest.mark.optimised
def test_the_tests_of_a_nonlinear_model_have_their_size():
    def null(b):
        return b["level"] * b["slope"] - 0.06

    def statistics(fit):
        return {
            **{f"Wald {form}": fit.wald(null, form=form) for form in (1, 2, 3)},
            **{f"LM {form}": fit.lm(null, form=form) for form in (1, 2, 3)},
            "DM": fit.dm(null),
            "moment": fit.moment_test(lambda w, b: residual(w, b) * (w["spare"] + w["z"][1] ** 2)),
            "S": fit.s_test(TRUTH),
            "K": fit.k_test(TRUTH),
            "subset S": fit.s_test({"slope": 0.3}),
            "subset K": fit.k_test({"slope": 0.3}),
        }

    study = jaxgmm.GMM(g).monte_carlo(
        simulator(1000), TRUTH, replications=2000, seed=0, statistics=statistics
    )
    assert_near(rates(study), 0.05, 2000)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["one-step", "two-step"])
@pytest.mark.optimised
def test_j_and_c_have_their_size(method):
    study = jaxgmm.GMM(g, method=method).monte_carlo(
        simulator(1000),
        TRUTH,
        replications=20_000,
        seed=0,
        statistics=lambda fit: {"J": fit.j_test, "C": fit.c_test([3])},
    )
    assert_near(rates(study), 0.05, 20_000)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_general_forms_have_their_size_after_one_step():
    def statistics(fit):
        null = {"slope": 0.3}
        return {"Wald": fit.wald(null), "LM": fit.lm(null)}

    model = jaxgmm.GMM(
        g, method="one-step", weight=np.diag([1.0, 0.1, 5.0, 2.0]), small_sample=True
    )
    study = model.monte_carlo(
        simulator(1000), TRUTH, replications=4000, seed=0, statistics=statistics
    )
    assert_near(rates(study), 0.05, 4000)


@pytest.mark.slow
@pytest.mark.optimised
def test_hausman_and_the_z_of_a_moment_have_their_size():
    simulate, found = jax.jit(simulator(1000)), {"Hausman": [], "z": []}
    fewer = jaxgmm.GMM(jaxgmm.instrumented(residual, lambda w: w["z"][:3]))

    for key in jax.random.split(jax.random.key(0), 1000):
        data = simulate(key, TRUTH)
        efficient, consistent = jaxgmm.GMM(g).fit(data, TRUTH), fewer.fit(data, TRUTH)
        test = efficient.hausman(consistent)
        assert test.df == 1
        found["Hausman"].append(test.pvalue)
        found["z"].append(efficient.mean_moments().to_frame()["pvalue"].iloc[3])
    assert_near({name: np.mean(np.less(p, 0.05)) for name, p in found.items()}, 0.05, 1000)


@pytest.mark.slow
@pytest.mark.optimised
def test_wald_lm_and_dm_have_the_predicted_local_power():
    model, null, n = jaxgmm.GMM(g), {"slope": 0.27}, 2000
    pilot = model.fit(simulator(200_000)(jax.random.key(1), TRUTH), TRUTH)
    predicted = pilot.local_power(null, 0.03, n_obs=n).power
    study = model.monte_carlo(
        simulator(n),
        TRUTH,
        replications=2000,
        seed=0,
        statistics=lambda fit: {"Wald": fit.wald(null), "LM": fit.lm(null), "DM": fit.dm(null)},
    )
    assert 0.3 < predicted < 0.8
    assert_near(rates(study), predicted, 2000)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["robust", "cluster", "hac"])
@pytest.mark.optimised
def test_s_and_k_keep_their_size_under_weak_instruments_and_wald_does_not(kind):
    n = 2000

    def simulate(key, b):
        shocks = jax.random.normal(key, (6, n + 1))
        if kind == "cluster":
            shocks = (shocks[:, :n] + jnp.repeat(shocks[:, :n:2], 2, axis=1)) / 2
        elif kind == "hac":
            shocks = shocks[:, 1:] + 0.4 * shocks[:, :-1]
        *z, v, u = shocks[:, :n]
        x = z[0] / n**0.5 + v
        return {"y": b["slope"] * x + 0.9 * v + 0.4 * u, "x": x, "z": jnp.column_stack(z)}

    covariance = {
        "robust": jaxgmm.Robust(),
        "cluster": jaxgmm.Cluster(np.arange(n) // 2),
        "hac": jaxgmm.HAC(1, kernel="truncated"),
    }[kind]
    linear = jaxgmm.instrumented(lambda w, b: w["y"] - b["slope"] * w["x"], lambda w: w["z"])
    null = {"slope": 1.0}
    study = jaxgmm.GMM(linear, covariance=covariance).monte_carlo(
        simulate,
        null,
        replications=4000,
        seed=0,
        statistics=lambda fit: {
            "Wald": fit.wald(null),
            "S": fit.s_test(null),
            "K": fit.k_test(null),
        },
    )
    found = rates(study)
    print("Wald:", found["Wald"])
    assert found.pop("Wald") > 0.3
    assert_near(found, 0.05, 4000)
