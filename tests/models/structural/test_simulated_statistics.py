"""Simulated data sets whose rows are selected, missing, or give a constant statistic."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import jaxgmm
from jaxgmm import models

BOX = {"draws": 4, "seed": 0, "black_box": True}
TRUTH, START = {"wage": 2.0, "assets": 1.0}, {"wage": 1.0, "assets": 0.0}


def workers(key, b):
    traced = not isinstance(key, np.random.Generator)
    luck, pay, saving = jax.random.normal(key, (3, 1000)) if traced else key.normal(size=(3, 1000))
    wage = (jnp if traced else np).where(luck > 0, b["wage"] + pay, np.nan)
    return {"wage": wage, "assets": b["assets"] + 2 * (luck > 0) + saving}


def means(d, library=np):
    return {name: library.nanmean(d[name]) for name in ("wage", "assets")}


WORKERS = pd.DataFrame(workers(np.random.default_rng(0), TRUTH))


@pytest.mark.parametrize(
    ("options", "variance_of_assets"),
    [
        ({}, 2 / 1000),
        ({"missing": "keep"}, 2 / 1000),
        ({"missing": "drop"}, 1 / 500),
        pytest.param({"black_box": False}, 2 / 1000, marks=pytest.mark.slow),
    ],
)
def test_missing_wages_are_treated_as_in_the_simulations(options, variance_of_assets):
    options = BOX | options
    library = np if options["black_box"] else jnp
    fit = models.match_moments(workers, lambda d: means(d, library), WORKERS, START, **options)
    expected = np.sqrt(1.25 * np.array([1 / 500, variance_of_assets]))
    np.testing.assert_allclose(list(fit.std_errors.values()), expected, rtol=0.1)
    assert fit.wald(TRUTH).pvalue > 0.01


def test_gaps_that_the_simulations_lack_are_an_error():
    data = WORKERS.assign(assets=WORKERS.assets.mask(WORKERS.index < 3))
    with pytest.raises(jaxgmm.DataError, match='values: "assets" has 3'):
        models.match_moments(workers, means, data, START, **BOX)


@pytest.mark.slow
def test_rows_cannot_be_dropped_from_a_traced_simulation():
    options = {"draws": 4, "seed": 0, "missing": "drop"}
    with pytest.raises(jaxgmm.DataError, match='missing="keep"'):
        models.match_moments(workers, lambda d: means(d, jnp), WORKERS, START, **options)


@pytest.mark.slow
def test_a_series_keeps_its_missing_values_in_blocks():
    def censored(rng, b):
        y = b + lfilter([1], [1, -0.5], rng.normal(size=1000))
        return np.where(rng.random(1000) < 0.1, np.nan, y)

    data = censored(np.random.default_rng(0), 1.0)
    fit = models.match_moments(censored, np.nanmean, data, 0.0, covariance=jaxgmm.HAC(), **BOX)
    assert fit.std_errors == pytest.approx(np.sqrt(1.25 * (4 + 4 / 27) / 1000), rel=0.2)


@pytest.mark.parametrize("start", [0.1, 4.0])
def test_the_simulation_noise_is_that_of_the_rows_at_the_estimate(start):
    def entrants(rng, b):
        noise = rng.normal(size=round(500 * np.clip(b, 0.1, 10)))
        return b + noise - noise.mean()  # which does not jump as a row enters

    data = np.random.default_rng(0).normal(1, 1, 500)
    fit = models.match_moments(entrants, np.mean, data, start, **BOX | {"draws": 1})
    in_data = fit.statistics().to_frame().std_error.item()
    assert fit.moment_cov.item() / in_data**2 == pytest.approx(1 + 1 / fit.params, rel=0.02)


@pytest.mark.parametrize("weight", ["efficient", "diagonal"])
def test_a_constant_statistic_is_dropped_even_if_the_model_moves_it(weight):
    def simulate(rng, b):
        return {"y": b + rng.normal(size=200), "z": np.full(200, b)}

    def fit(*names):
        def statistics(d):
            every = {"z": d["z"].mean(), "mean": d["y"].mean(), "square": (d["y"] ** 2).mean()}
            return {name: every[name] for name in names}

        options = {"weight": weight, "drop_redundant": True}
        return models.match_moments(simulate, statistics, data, 0.5, **options, **BOX)

    data = simulate(np.random.default_rng(0), 1.0) | {"z": np.full(200, 0.3)}
    dropped, without = fit("z", "mean", "square"), fit("mean", "square")
    assert dropped.params == pytest.approx(without.params)
    assert dropped.std_errors == pytest.approx(without.std_errors)
    assert dropped.j_test.pvalue == pytest.approx(without.j_test.pvalue)
