"""Models and data that many tests share, so that each program compiles once."""

from functools import cache

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxgmm
from jaxgmm.data.rows import Selection
from jaxgmm.diagnosis import failures
from jaxgmm.problem import assembly

METHODS = ["one-step", "two-step", "iterated", "cue"]
EULER_START = {"beta": 1.0, "gamma": 1.0}
ZEROS = [0.0, 0.0]


@cache
def consumption():
    return jaxgmm.datasets.us_consumption().dropna()


def euler_error(w, b):
    return b["beta"] * w["growth"] ** -b["gamma"] * w["tbill"] - 1


def euler_instruments(w):
    return jnp.array([1, w["growth_lag"], w["tbill_lag"]])


euler = jaxgmm.instrumented(euler_error, euler_instruments)


def iv_data(n=120, seed=0):
    """y = 1 + 2x + u, with x endogenous, u heteroskedastic, and two instruments."""
    z1, z2, v, e = np.random.default_rng(seed).normal(size=(4, n))
    x = z1 + z2 + v
    return pd.DataFrame(
        {"y": 1 + 2 * x + (v + e) * (1 + 0.5 * np.abs(z1)), "x": x, "z1": z1, "z2": z2}
    )


def iv_error(w, b):
    return w["y"] - b[0] - b[1] * w["x"]


def iv_instruments(w):
    return jnp.array([1, w["z1"], w["z2"]])


linear = jaxgmm.instrumented(iv_error, iv_instruments)


def iv_matrices(frame):
    """y, X and Z."""
    ones = np.ones(len(frame))
    return frame["y"].to_numpy(), np.c_[ones, frame["x"]], np.c_[ones, frame["z1"], frame["z2"]]


def linear_gmm(frame, weight):
    """The closed form (X'Z W Z'X)⁻¹ X'Z W Z'y, and the rows of moments there."""
    y, x, z = iv_matrices(frame)
    params = np.linalg.solve(x.T @ z @ weight @ z.T @ x, x.T @ z @ weight @ z.T @ y)
    return params, z * (y - x @ params)[:, None]


def two_step(frame):
    """The two-step estimate that starts from 2SLS."""
    z = iv_matrices(frame)[2]
    rows = linear_gmm(frame, np.linalg.inv(z.T @ z))[1]
    return linear_gmm(frame, np.linalg.inv(rows.T @ rows))[0]


def evaluate(model, data, params, missing="raise", weights=None):
    """ḡ, G and Ω at `params`, which compiles far faster than a fit."""
    built = assembly.build(model._options, data, params, Selection(missing, weights))
    return failures.probe(built, built.start)


def figures(fit):
    """The estimates, their standard errors and J as one vector."""
    frame = fit.to_frame()
    return np.r_[frame["estimate"], frame["std_error"], fit.j_test.statistic]


def assert_same(fit, other, rtol=1e-7):
    assert fit.converged
    np.testing.assert_allclose(figures(fit), figures(other), rtol=rtol, atol=1e-13)
