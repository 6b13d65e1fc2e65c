"""One well-identified nonlinear model, shared so that its programs compile once."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxgmm

TRUTH = {"slope": 0.5, "level": 1.0}


def g(w, b):
    error = w["y"] - jnp.exp(b["level"] + b["slope"] * w["x"])
    return error * jnp.array([1, w["x"], w["z"]])


def simulate(key, b):
    x, z, u = jax.random.uniform(key, (3, 400), minval=-1, maxval=1)
    return {"y": jnp.exp(b["level"] + b["slope"] * x) + u * (1 + x / 2), "x": x, "z": z}


MODEL = jaxgmm.GMM(g)


def dataset(seed=0):
    return jax.tree.map(np.array, simulate(jax.random.key(seed), TRUTH))


def study(replications=40, seed=0, **options):
    return MODEL.monte_carlo(simulate, TRUTH, replications=replications, seed=seed, **options)


def numbers(batch):
    return batch.to_frame().drop(columns="status").to_numpy(float)


def assert_same(ours, theirs):
    np.testing.assert_allclose(numbers(ours), numbers(theirs), rtol=1e-7)


def within_error(rate, expected, count):
    """Whether a simulated rate is within 3.5 binomial standard errors of its expected value."""
    return abs(rate - expected) < 3.5 * np.sqrt(expected * (1 - expected) / count)
