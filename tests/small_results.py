"""One small linear model, whose results have closed forms, shared to save compiling."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgmm

START = {"a_1": 0.0, "$b$": 0.0}


def means(w, b):
    return w - jnp.array([b["a_1"], b["$b$"], b["a_1"] + b["$b$"]])


def simulate(key, b):
    return jax.random.normal(key, (80, 3)) - means(0.0, b)


@pytest.fixture(scope="session")
def data():
    mixing = np.array([[1, 0.6, 0], [0, 1, 0], [0, 0, 2]])
    return np.random.default_rng(0).normal(size=(80, 3)) @ mixing + [1, 2, 3]


@pytest.fixture(scope="session")
def fit(data):
    return jaxgmm.GMM(means).fit(data, START)


@pytest.fixture(scope="session")
def failed(data):
    def rootless(w, b):
        return w[:2] ** 2 + jnp.exp(jnp.array([b["a_1"], b["$b$"]]))

    with pytest.warns(jaxgmm.ConvergenceWarning):
        return jaxgmm.GMM(rootless).fit(data, START)


@pytest.fixture(scope="session")
def at_bound(data):
    with pytest.warns(jaxgmm.InferenceWarning):
        return jaxgmm.GMM(means, bounds={"a_1": (None, 0.5)}).fit(data, START)


@pytest.fixture(scope="session")
def sweep():
    return jaxgmm.GMM(means).power_curve(
        simulate,
        START,
        {"a_1": [0.3, 0.0]},
        replications=400,
        seed=0,
        statistics=lambda fit: {"_wald": fit.wald(START)},
    )
