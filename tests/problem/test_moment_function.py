"""The usual mistakes in writing g, each named before anything is compiled."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats

import jaxgmm
from jaxgmm import GMM, IdentificationError, MomentError
from jaxgmm.data.rows import Selection
from tests.samples import evaluate

ARRAY = np.random.default_rng(0).normal(size=(30, 3))
FRAME = pd.DataFrame(ARRAY, columns=["y", "x", "z"]).assign(group=1 + np.arange(30) % 2)


@pytest.mark.parametrize(
    ("g", "message"),
    [
        (lambda w, b: w["y"] - np.exp(b["mu"]), "jax.numpy"),
        (lambda w, b: np.array([w["y"] - b["mu"], w["x"]]), "jax.numpy"),
        (lambda w, b: np.array([1, w["x"]]) * b["mu"], "jax.numpy"),
        (lambda w, b: np.dot(w["x"], b["mu"]), "jax.numpy"),
        (lambda w, b: w["y"] - math.exp(b["mu"]), "jax.numpy"),
        (lambda w, b: w["y"] - float(b["mu"]), "jax.numpy"),
        (lambda w, b: w["y"] - scipy.stats.norm.cdf(b["mu"]), "jax.numpy"),
        (lambda w, b: w["y"] if b["mu"] > 0 else 0, "Python `if`.*jnp.where"),
        (lambda w, b: max(w["y"], b["mu"]), "jnp.where"),
        (lambda w, b: jnp.ones(2)[jnp.array([w["y"], 1]) > b["mu"]], "jnp.where"),
        (lambda w, b: w["y"] - b["nu"], '"nu".*Did you mean "mu"'),
        (lambda w, b: w["y"] - b[0], r'position 0 of a dict.*b\["beta"\]'),
        (lambda w, b: w.y - b["mu"], r'w\["x"\]'),
        (lambda w, b: w[["y", "x"]] - b["mu"], "one entry at a time"),
        (lambda w, b: None, "returned None"),
        (lambda w, b: [], "no moments"),
        (lambda w, b: b["mu"] - ARRAY.mean(), "does not depend on the data"),
        (lambda w, b: jnp.exp(1j * w["y"]) - b["mu"], "Complex"),
        (lambda w: w["y"], "argument"),
        (lambda w, b: (w["y"] - b["mu"])[:, None] * w["x"][:, None], "whole_sample=True"),
        (lambda w, b: (w["y"] - b["mu"]) * jnp.ones(len(w["y"])), "whole_sample=True"),
        (lambda w, b: w["y"] - b["mu"] * (w["x"] - w["x"].mean()), "whole_sample=True"),
        (lambda w, b: jnp.mean(w["y"] - b["mu"]), "averaged already"),
        (lambda w, b: w["y"] @ w["x"] / 30 - b["mu"], "not their mean"),
    ],
)
def test_a_mistake_in_a_row_function_is_named(g, message):
    with pytest.raises(MomentError, match=message):
        GMM(g).fit(FRAME, {"mu": 1.0})


def test_a_whole_sample_function_of_an_array_is_recognised():
    with pytest.raises(MomentError, match="written for the whole sample"):
        GMM(lambda w, b: w[:, :2] - b).fit(ARRAY, 0)


@pytest.mark.parametrize(
    ("g", "data", "message"),
    [
        (lambda w, b: (w["y"] - b) * jnp.array([1, w["x"]]), FRAME, "written for one row"),
        (lambda w, b: (w[0] - b) * w[1:], ARRAY, "written for one row"),
        (lambda w, b: w[0] - b, ARRAY, "written for one row"),
        (lambda w, b: jnp.array([w["y"] - b, w["x"] - b]), FRAME, "first axis"),
        (lambda w, b: (w - b).mean(0), ARRAY, "averaged already"),
        (lambda w, b: (w - b).mean(0, keepdims=True), ARRAY, "averaged already"),
        (lambda w, b: (w - b).mean(), ARRAY, "averaged already"),
        (lambda w, b: w[:, :1] - b * w[:, 1], ARRAY, "broadcast"),
    ],
)
def test_a_mistake_in_a_whole_sample_function_is_named(g, data, message):
    with pytest.raises(MomentError, match=message):
        GMM(g, whole_sample=True).fit(data, 0)


def test_fewer_moments_than_parameters_gives_both_counts():
    with pytest.raises(IdentificationError, match=r"2 moment\(s\) for 3 parameters"):
        GMM(lambda w, b: w[:2] - b.prod()).fit(ARRAY, [1, 1, 1])


@pytest.mark.parametrize(
    ("g", "data", "message"),
    [
        (lambda w, b: w - b[0] - b[2], ARRAY, "position 2 of the parameters, .* only 2"),
        (lambda w, b: w[3] - b, ARRAY, "position 3 of the data, .* only 3"),
        (lambda w, b: w[-4] - b, ARRAY, "position -4 of the data"),
        (lambda w, b: w[np.array([1, 3])] - b, ARRAY, "position 3 of the data"),
        (lambda w, b: (w["y"] - b[w["group"]]) * jnp.ones(2), FRAME, "position 2 of the param"),
    ],
)
def test_an_index_past_the_end_is_refused_and_not_clamped(g, data, message):
    with pytest.raises(MomentError, match=message):
        GMM(g).fit(data, [0, 0])


def test_an_index_past_the_end_is_refused_under_jit_too():
    with pytest.raises(MomentError, match="position 3 of the data"):
        jax.jit(GMM(lambda w, b: w[3] - b).estimate)(ARRAY, 0.0)


def test_lookups_that_stay_inside_are_left_alone():
    def g(w, b):
        return jnp.interp(w["x"], np.arange(3.0), b) * b[w["group"] - 2] * jnp.ones(3)

    expected = np.interp(FRAME["x"], [0, 1, 2], [1, 2, 4]) @ np.tile([4, 1], 15) / 30
    np.testing.assert_allclose(evaluate(GMM(g), FRAME, [1, 2, 4]).mean, expected)


SINGLE = np.array([0.1, 0.2, 0.3], np.float32)
SINGLE_JAX = jnp.asarray(SINGLE)


@pytest.mark.parametrize(
    "g",
    [
        lambda w, b: w * SINGLE - b,
        lambda w, b: SINGLE * w - b,
        lambda w, b: w * SINGLE_JAX - b,
        lambda w, b: w - b * SINGLE_JAX[0],
        lambda w, b: w - b * SINGLE[0],
        jaxgmm.instrumented(lambda w, b: w[0] - b, lambda w: w * SINGLE),
        lambda w, b: w.astype(jnp.float32) - b,
    ],
)
def test_float32_that_no_parameter_enters_is_used_as_it_is(g):
    jaxgmm.problem.assembly.build(GMM(g)._options, ARRAY, 0, Selection())


@pytest.mark.parametrize(
    "g", [lambda w, b: w - b.astype(jnp.float32), lambda w, b: jnp.exp((w - b).astype("float16"))]
)
def test_rounding_inside_g_is_refused(g):
    with pytest.raises(MomentError, match="float32"):
        GMM(g).fit(ARRAY, 0)


def test_float32_mode_is_refused():
    with jax.enable_x64(False), pytest.raises(jaxgmm.GMMError, match="float64"):
        GMM(lambda w, b: w - b).fit(ARRAY, 0)
