"""Slips that are easy to make in a first model, each of which must be named."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxgmm

FRAME = pd.DataFrame(
    {
        "sector": list("aabbba"),
        "y": [1.0, 2, 11, 12, 13, 3],
        "day": pd.date_range("2001", periods=6),
    }
)


@pytest.mark.parametrize(
    "indicator",
    [
        lambda w: w["sector"] == "b",
        lambda w: w["sector"] != "a",
        lambda w: w["sector"] in ("b", "c"),
        lambda w: jnp.where(w.get("sector") == "b", 1, 0),
        jax.jit(lambda w: w["sector"] == "b"),
        lambda w: w["day"] == pd.Timestamp("2001-01-03"),
    ],
)
@pytest.mark.parametrize("whole_sample", [False, True])
def test_a_comparison_with_text_or_a_date_is_refused_by_name(indicator, whole_sample):
    model = jaxgmm.GMM(lambda w, b: w["y"] - b - 10 * indicator(w), whole_sample=whole_sample)
    for run in (model.fit, model.estimate):
        with pytest.raises(jaxgmm.DataError, match=r'compares the column "(sector|day)"'):
            run(FRAME, 0)


def test_the_indicator_made_in_the_data_gives_the_answer():
    model = jaxgmm.GMM(lambda w, b: w["y"] - b - 10 * w["is_b"])
    assert model.fit(FRAME.assign(is_b=FRAME["sector"] == "b"), 0).params == pytest.approx(2)


@pytest.mark.parametrize(
    ("g", "start", "message"),
    [
        (lambda b, w: w["y"] - b["m"], {"m": 0}, "row of data comes first"),
        (lambda w, b: w["y"] - b["m"], [0], "as dicts"),
        (lambda w, b: (w["y"] - b) * [1, w["y"]], 0, r"jnp\.array"),
        (lambda w, b: w["y"].shift() - b, 0, "make lags"),
    ],
)
def test_a_slip_in_g_gets_its_own_hint(g, start, message):
    with pytest.raises(jaxgmm.MomentError, match=message):
        jaxgmm.GMM(g).fit(FRAME, start)


def test_two_ways_of_clustering_must_be_a_list():
    with pytest.raises(jaxgmm.OptionError, match="pass a list"):
        jaxgmm.Cluster("firm", "date")


def test_as_many_clusters_as_moments_warn():
    x = np.random.default_rng(0).normal(size=(40, 2))
    model = jaxgmm.GMM(lambda w, b: w - b, covariance=jaxgmm.Cluster(np.arange(40) % 2))
    with pytest.warns(jaxgmm.InferenceWarning, match="as many clusters as moments"):
        model.fit(x, 0)


def is_2001(w, name="year"):
    return w[name] == "2001"


def whatever_fails(w):
    try:
        return jax.jit(is_2001)(w)
    except TypeError:
        return 0.0


@pytest.mark.parametrize(
    "indicator",
    [
        is_2001,
        partial(is_2001, name="year"),
        lambda w: is_2001({**w}),
        lambda w: is_2001(w | {}),
        lambda w: is_2001({} | w),
        lambda w: is_2001(w.copy()),
        lambda w: (lambda year, **_: year == "2001")(**w),
        lambda w: any(value == "2001" for name, value in w.items() if name == "year"),
        lambda w: list(w.values())[-1] == "2001",
        lambda w: is_2001(jax.tree.map(lambda column: column, w)),
        whatever_fails,
    ],
)
def test_a_column_of_numbers_compared_with_text_is_refused_by_any_route(indicator):
    for data in (FRAME.assign(year=2001), {"y": FRAME["y"], "year": np.full(6, 2001)}):
        with pytest.raises(jaxgmm.DataError, match='compares the column "year"'):
            jaxgmm.GMM(lambda w, b: w["y"] - b - indicator(w)).fit(data, 0)


def test_so_is_one_in_nested_data_or_in_a_ready_made_model():
    data = {"y": FRAME["y"], "more": {"year": np.full(6, 2001)}}
    with pytest.raises(jaxgmm.DataError, match=r'compares the column "more\.year"'):
        jaxgmm.GMM(lambda w, b: w["y"] - b - is_2001(w["more"])).fit(data, 0)
    with pytest.raises(jaxgmm.DataError, match='compares the column "year"'):
        jaxgmm.models.nonlinear_regression(
            lambda w, b: b + is_2001(w), FRAME.assign(year=2001), 0, outcome="y"
        )


@pytest.mark.parametrize(
    "read",
    [
        lambda w: w["v"],
        lambda w: sum(jax.tree.leaves(w)) - w["y"],
        lambda w: w["v"] * (w["v"] != 0),
    ],
)
def test_numbers_that_are_held_as_objects_are_still_read(read):
    data = {"y": FRAME["y"], "v": FRAME["y"].astype(object)}
    assert jaxgmm.GMM(lambda w, b: w["y"] + read(w) - b).fit(data, 0).params == pytest.approx(14)
