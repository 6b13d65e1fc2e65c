"""Simulated moments for a model of spending with unobserved tastes, from two draws a row."""

import jax
import jax.numpy as jnp

import jaxgmm
from jaxgmm import models


def draw(key, w, b):
    """One household's spending, given its income. Tastes differ, and are not observed."""
    taste, shock = jax.random.normal(key, (2,))
    share = jax.nn.sigmoid(b["taste"] + b["spread"] * taste)
    return {"spending": share * w["income"] + b["noise"] * shock}


def statistics(w):
    """What the model must match: two powers of spending, each times two instruments."""
    powers = jnp.array([w["spending"], w["spending"] ** 2])
    return jnp.outer(powers, jnp.array([1, w["income"]]))


def survey(key, b):
    income_key, draw_key, seed_key = jax.random.split(key, 3)
    data = {"income": jax.random.uniform(income_key, (2000,), minval=0.2, maxval=3)}
    data |= jax.vmap(draw, (0, 0, None))(jax.random.split(draw_key, 2000), data, b)
    return models.with_seeds(data, seed_key)  # so that each replication has new draws


truth = {"taste": 0.5, "spread": 0.8, "noise": 0.3}
start = {"taste": 0.0, "spread": 0.5, "noise": 0.5}
data = survey(jax.random.key(0), truth)
print(models.smm(draw, data, start, statistics=statistics, draws=2, seed=1), end="\n\n")

# The intervals cover, because the standard errors include the noise of the two draws.
model = jaxgmm.GMM(models.simulated_moments(draw, statistics, draws=2))
print(model.monte_carlo(survey, truth, replications=500, seed=0))
