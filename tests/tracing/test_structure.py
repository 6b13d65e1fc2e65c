"""The short cuts taken from a function's graph never change its value."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxgmm import GMM
from jaxgmm.tracing import plan
from jaxgmm.tracing.capture import trace
from tests.samples import evaluate

BASES = np.array([-2.0, -1.0, -0.5, 0.0, 0.5, 1.0, 3.0])


@jax.jit
def rewritten_power(base, exponent):
    graph = trace(lambda x, b: x**b, base, exponent).graph
    graph = plan.powers_from_logs(graph, graph.inputs[1])
    assert "pow" not in graph.operations
    return graph.evaluate(graph.outputs, dict(zip(graph.inputs, (base, exponent), strict=True)))[0]


@pytest.mark.parametrize("exponent", [-3.0, -2.0, -0.5, 0.0, 0.5, 1.0, 2.0, 3.0])
def test_a_power_is_right_for_bases_of_any_sign(exponent):
    with np.errstate(all="ignore"):
        expected = BASES**exponent
    assert_allclose(rewritten_power(BASES, np.float64(exponent)), expected, rtol=1e-14)


def test_zero_to_a_positive_power_has_no_slope():
    x = np.array([0.0, 0.5, 2.0, 3.0])
    ours = evaluate(GMM(lambda w, b: w**b - 1), x, 1.5)
    assert_allclose(ours.jacobian, [[np.sum(x[1:] ** 1.5 * np.log(x[1:])) / 4]])


@pytest.mark.parametrize(
    ("g", "affine"),
    [
        (lambda w, b: jnp.exp(w) * (w[0] - w @ b), True),
        (lambda w, b: jnp.where(w > 0, b, 2 * b) / w, True),
        (lambda w, b: w - b[0] * b[1], False),
        (lambda w, b: w / b, False),
        (lambda w, b: b @ b - w, False),
        (lambda w, b: jnp.where(b > 0, b, w), False),
        (lambda w, b: jnp.abs(w - b), False),
        (lambda w, b: w - b.astype(int), False),
        (lambda w, b: w - jnp.cumprod(b), False),
    ],
)
def test_only_affine_moments_are_taken_for_affine(g, affine):
    graph = trace(g, np.ones(2), np.ones(2)).graph
    assert plan.is_affine(graph, graph.inputs[1]) == affine
