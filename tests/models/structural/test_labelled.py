"""Statistics and estimates are matched by their labels, or refused."""

from collections import namedtuple

import numpy as np
import pandas as pd
import pytest

import jaxgmm
from jaxgmm.models.structural.labelled import arranged, by_label
from jaxgmm.problem.layout import Layout

AGES = pd.Series({40: 1.0, 20: 2.0, 30: 3.0})
TABLE = pd.DataFrame([[1.0, 3], [2, 4]], ["u", "v"], ["a", "b"])
PATHS = pd.DataFrame([[1.0, 2], [3, 4]], columns=["a", "b"])
TWICE = pd.Series([1.0, 2, 3, 4], [*"xyxy"])


def in_order(result, like):
    result = arranged(by_label(result, by_row=True), by_label(like, by_row=True), "h")
    return Layout.of(result).flatten(result).tolist()


@pytest.mark.parametrize(
    ("result", "like"),
    [
        (AGES.sort_index(), AGES),
        (dict(AGES.sort_index()), AGES),
        (AGES.sort_index().rename(float), dict(AGES)),
        ({"m": AGES.sort_index()}, {"m": AGES}),
        ([AGES.sort_index()], [AGES]),
        ({"m": np.array([1.0, 2, 3])}, {"m": AGES.sort_index()}),
        (pd.Series({1: 2.0, 0: 1.0}), pd.Series([0.0, 0])),
        (pd.Series([1.0, 2]), {"u": 0, "v": 0}),
        (namedtuple("Result", "v u")(2, 1), {"u": 0, "v": 0}),
        (TWICE.iloc[[1, 0, 3, 2]], TWICE),
        (TABLE.iloc[::-1, ::-1], TABLE),
        (TABLE.to_numpy(), TABLE),
        (PATHS.iloc[::-1, ::-1], PATHS),
        (PATHS.to_numpy(), PATHS),
        (TABLE.T, np.zeros((2, 2))),
    ],
)
def test_a_result_takes_the_order_of_the_estimates(result, like):
    found = in_order(result, like)
    assert found == list(range(1, len(found) + 1))


@pytest.mark.parametrize(
    ("result", "like", "message"),
    [
        (AGES.rename({40: 50}), AGES, 'lacks "40", and adds "50"'),
        (AGES.reset_index(drop=True), AGES, "other labels"),
        (AGES, {"u": 0, "v": 0, "w": 0}, "other labels"),
        (np.zeros(4), TABLE, "not clear which"),
        (np.zeros((2, 3)), np.zeros((3, 2)), "not clear which"),
        ({"u": [1, 2], "v": 3}, {"u": 0, "v": [0, 0]}, "2 values for 1"),
    ],
)
def test_labels_or_shapes_that_disagree_are_refused(result, like, message):
    with pytest.raises(jaxgmm.MomentError, match=message):
        in_order(result, like)


def test_bins_go_by_their_rank():
    for x in np.random.default_rng(0).normal(size=(2, 30)):
        means = by_label(pd.Series(x).groupby(pd.qcut(x, 3), observed=True).mean()[::-1])
        assert list(means) == ["bin 3", "bin 2", "bin 1"]
        assert means["bin 1"] == pytest.approx(np.sort(x)[:10].mean())


def test_estimates_in_the_order_of_their_sizes_are_not_matched_to_an_array():
    shares = pd.Series([0, 1, 1]).value_counts(normalize=True)
    with pytest.raises(jaxgmm.MomentError, match="not in order"):
        jaxgmm.minimum_distance(lambda b: b, shares, np.eye(2), [0.0, 0.0])
