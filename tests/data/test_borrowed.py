"""A later test finds a column as it was at the fit, or refuses it."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jaxgmm
from jaxgmm.data import memory, reader

FORMS = {
    "dict": dict,
    "masked": lambda data: {name: np.ma.masked_array(data[name]) for name in data},
    "polars": pl.DataFrame,
    "polars Series": lambda data: {name: pl.Series(data[name]) for name in data},
    "Arrow": pa.table,
    "pandas": lambda data: pd.DataFrame(data, copy=False),
    "pandas Series": lambda data: {name: pd.Series(data[name], copy=False) for name in data},
}
MODEL = jaxgmm.GMM(lambda w, b: w["y"] - b)


@pytest.fixture
def data(monkeypatch):
    """Arrays that count as large."""
    monkeypatch.setattr(reader, "_MOST_VALUES_COPIED", 10)
    monkeypatch.setattr(memory, "_MOST_SAMPLED", 70)
    return dict(zip("yxz", np.random.default_rng(0).normal(size=(3, 100)), strict=True))


def score(y, z):
    rows = (y - y.mean()) * (z - z.mean())
    return rows.sum() ** 2 / (rows @ rows)


@pytest.mark.parametrize("form", FORMS)
def test_an_array_that_was_changed_in_place_is_not_tested(form, data):
    fit, linear = MODEL.fit(FORMS[form](data), 0.0), jaxgmm.iv("y ~ 1", FORMS[form](data))
    expected = {name: score(data["y"], data[name]) for name in "xz"}

    def tests(name):
        yield lambda: fit.moment_test(lambda w, b: (w["y"] - b) * w[name])
        yield lambda: linear.omitted_variables_test(name)

    assert [test().statistic for test in tests("z")] == pytest.approx([expected["z"]] * 2)
    data["z"].sort()
    data["y"] *= 2
    assert [test().statistic for test in tests("x")] == pytest.approx([expected["x"]] * 2)
    for test in tests("z"):
        if form.startswith("pandas") and pd.__version__.startswith("2."):  # which is copied
            assert test().statistic == pytest.approx(expected["z"])
            continue
        with pytest.raises(jaxgmm.DataError, match='"z" has changed since the fit'):
            test()


def test_one_entry_of_an_array_counts_and_a_new_array_under_its_name_does_not(data):
    fit = jaxgmm.iv("y ~ 1", data)
    expected, data["x"] = score(data["y"], data["x"]), data["z"]
    data["z"][37] = 0
    assert fit.omitted_variables_test("x").statistic == pytest.approx(expected)
    with pytest.raises(jaxgmm.DataError, match="changed"):
        fit.omitted_variables_test("z")


def test_a_second_stage_takes_the_data_as_they_are_now(data):
    first = MODEL.fit(pl.DataFrame(data), 0.0)
    data["z"] += 1
    second = jaxgmm.models.two_stage(first, lambda w, b, a: w["z"] - a - b, pl.DataFrame(data), 0.0)
    assert second.params == pytest.approx(np.mean(data["z"] - data["y"]))
