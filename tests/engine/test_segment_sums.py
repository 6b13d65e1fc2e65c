"""Sums by group are right, and a GPU's program leaves the order of no sum to its threads."""

import re

import jax
import numpy as np
import pytest

import jaxgmm
from jaxgmm import Cluster, models
from jaxgmm.engine.segment_sums import add_in_order, known_segments
from tests.replication import designs


@pytest.mark.parametrize(("n", "slots"), [(1, 3), (16, 1), (17, 1), (100, 30)])
def test_each_row_is_added_at_its_position(n, slots):
    rng = np.random.default_rng(n)
    totals, rows = rng.normal(size=(slots, 2)), rng.normal(size=(n, 2))
    positions, rows[0, 1] = rng.integers(slots, size=n), np.inf
    expected = totals.copy()
    np.add.at(expected, positions, rows)
    np.testing.assert_allclose(add_in_order(totals, positions, rows), expected, rtol=1e-13)
    sums = jax.jit(lambda values: known_segments(lambda i: values[i], positions, slots))(rows[:, 0])
    np.testing.assert_allclose(sums, np.bincount(positions, rows[:, 0], slots), rtol=1e-13)


def unordered_sums(model, data, start, platform):
    traced = jax.jit(lambda data: model.estimate(data, start).std_errors).trace(data)
    text = traced.lower(lowering_platforms=(platform,)).as_text()
    scatters = re.findall(r'"stablehlo\.scatter".*\n.*\n.*', text)
    return [s for s in scatters if re.search("(?s)unique_indices = false.*add.*f64>$", s)]


@pytest.mark.parametrize("method", ["two-step", pytest.param("el", marks=pytest.mark.slow)])
def test_a_gpu_has_no_scatter_with_repeated_positions_where_a_cpu_has(method):
    model = jaxgmm.GMM(designs.g, method=method, covariance=Cluster(np.arange(400) % 40))
    case = model, designs.dataset(), designs.TRUTH
    assert unordered_sums(*case, "cpu")
    assert not unordered_sums(*case, "cuda")


def test_nor_have_the_moments_of_a_panel():
    g = models.panel_moments("y ~ lag(y)", gmm={"y": (2, None)})
    text = jax.jit(g).lower({"y": np.ones(5)}, {"lag(y)": 0.5}).as_text()
    assert "scatter" not in text
