"""Data as users have them."""

from collections import namedtuple
from decimal import Decimal

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import jaxgmm
from jaxgmm import GMM, DataError, MomentError
from tests.samples import ZEROS, evaluate, iv_data, linear, two_step

FRAME = iv_data().assign(z1=lambda f: f["z1"] > 0, x=lambda f: (3 * f["x"]).round().astype(int))
CLUTTER = FRAME.assign(
    name="text",
    day=pd.Timestamp("2020-01-01"),
    gap=np.nan,
    far=np.inf,
    kind=pd.Categorical([1] * 120),
)
MODEL = GMM(linear)
TABLES = {
    "pandas": lambda f: f,
    "nullable": lambda f: f.convert_dtypes(),
    "arrow-backed": lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda f: f.astype(object),
    "polars": pl.from_pandas,
    "arrow": lambda f: pa.Table.from_pandas(f, preserve_index=False),
    "records": lambda f: f.to_records(index=False),
    "dict of series": dict,
    "dict of arrays": lambda f: {name: f[name].to_numpy() for name in f},
    "dict of lists": lambda f: f.to_dict("list"),
    "dict of polars series": lambda f: pl.from_pandas(f).to_dict(),
}


@pytest.mark.parametrize("form", TABLES)
def test_every_kind_of_table_gives_the_same_fit_whatever_its_other_columns_hold(form):
    fit = MODEL.fit(TABLES[form](CLUTTER), [0, 0])
    assert_allclose(fit.params, two_step(FRAME), rtol=1e-11)
    assert fit.n_obs == 120


@pytest.mark.parametrize("form", TABLES)
def test_missing_values_of_every_kind_are_counted_or_dropped(form):
    frame = CLUTTER.astype({"x": "Int64", "z1": "boolean"})
    frame.loc[[3, 4], "x"], frame.loc[4, "z1"], frame.loc[[5, 6, 7], "y"] = pd.NA, pd.NA, np.nan
    with pytest.raises(DataError, match='missing="drop"') as caught:
        MODEL.fit(TABLES[form](frame), ZEROS)
    assert all(count in str(caught.value) for count in ('"y" has 3', '"x" has 2', '"z1" has 1'))
    fit = MODEL.fit(TABLES[form](frame), ZEROS, missing="drop")
    assert np.flatnonzero(~fit.rows_used).tolist() == [3, 4, 5, 6, 7]
    assert_allclose(fit.params, two_step(FRAME[fit.rows_used]), rtol=1e-11)
    assert "Rows dropped: 5 of 120" in str(fit)


@pytest.mark.parametrize("dtype", ["float32", "float16", "int8", "uint8", "Float32", "category"])
def test_narrow_columns_are_computed_in_float64(dtype):
    frame = pd.DataFrame({"x": np.arange(60, 120)}).astype(dtype)
    ours = evaluate(GMM(lambda w, b: -(w["x"] ** 12) / 7 - b), frame, 0).mean
    assert_allclose(ours, -np.mean(np.arange(60.0, 120) ** 12) / 7, rtol=1e-14)


def test_decimals_are_numbers():
    frame = FRAME.assign(x=FRAME["x"].map(Decimal))
    for table in (frame, pl.from_pandas(frame)):
        assert_allclose(MODEL.fit(table, ZEROS).params, two_step(FRAME), rtol=1e-11)


Pair = namedtuple("Pair", ["y", "x"])
Y, X = np.random.default_rng(0).normal(size=(2, 20))


@pytest.mark.parametrize(
    ("data", "read"),
    [
        (np.c_[Y, X], lambda w: w[0] * w[1]),
        (jnp.c_[Y, X], lambda w: w[0] * w[1]),
        (np.c_[Y, X].tolist(), lambda w: w[0] * w[1]),
        (pd.DataFrame(np.c_[Y, X]), lambda w: w[0] * w[1]),
        ((Y, X), lambda w: w[0] * w[1]),
        ([Y, X], lambda w: w[0] * w[1]),
        (Pair(Y, X), lambda w: w.y * w.x),
        ({"a": {"y": Y}, "x": X[:, None, None], "n": 3}, lambda w: w["a"]["y"] * w["x"][0, 0]),
        ({"block": pd.DataFrame({"y": Y, "x": X})}, lambda w: w["block"].prod()),
        (pd.Series(Y * X), lambda w: w),
        (pl.Series(Y * X), lambda w: w),
        (pa.array(Y * X), lambda w: w),
        (pa.chunked_array([Y * X]), lambda w: w),
        (list(Y * X), lambda w: w),
    ],
)
def test_arrays_and_pytrees_are_read_a_row_at_a_time(data, read):
    assert_allclose(evaluate(GMM(lambda w, b: read(w) - b), data, 0).mean, np.mean(Y * X))


def unpacked(w):
    y, _, x = w
    return y * x


@pytest.mark.parametrize(
    "read",
    [
        lambda w: w[0] * w[-1],
        lambda w: w[::2].prod(),
        unpacked,
        lambda w: w[np.array([0, 2])].prod(),
        lambda w: w[jnp.array([0, 2])].prod(),
    ],
)
def test_only_the_columns_of_an_array_that_g_reads_count(read):
    data, model = np.c_[Y, np.full(20, np.nan), X], GMM(lambda w, b: read(w) - b)
    assert_allclose(evaluate(model, data, 0).mean, np.mean(Y * X))
    data[3, 2] = np.nan
    with pytest.raises(DataError, match=r'values: "data\[2\]" has 1\.'):
        model.fit(data, 0)


def test_a_masked_entry_is_missing():
    with pytest.raises(DataError, match='"data" has 2'):
        GMM(lambda w, b: w - b).fit(np.ma.masked_less([1, 2, 3, 4, 5], 3), 0)


def test_integers_may_index_and_booleans_may_combine():
    data = {"y": Y, "group": np.arange(20) % 2, "a": X > 0, "b": Y > 0, "big": np.full(20, 10**6)}

    def g(w, b):
        return w["y"] * (w["a"] & ~w["b"]) * w["big"] ** 4 / 1e24 - b[w["group"]] * jnp.ones(2)

    for table in (data, pd.DataFrame(data).convert_dtypes(), pl.DataFrame(data)):
        ours = evaluate(GMM(g), table, [1, 3]).mean
        assert_allclose(ours, np.mean(Y * (X > 0) * (Y <= 0)) - 2)


@pytest.mark.parametrize("form", ["pandas", "nullable", "polars"])
def test_an_index_column_with_a_gap_is_dropped_like_any_other(form):
    frame = pd.DataFrame({"y": Y, "group": pd.array([None, *np.arange(19) % 2], "Int64")})
    table = frame.astype({"group": float}) if form == "pandas" else TABLES[form](frame)
    model = GMM(lambda w, b: (w["y"] - b[w["group"]]) * jnp.ones(2))
    ours = evaluate(model, table, [1, 3], "drop").mean
    assert_allclose(ours, Y[1:].mean() - 37 / 19)


@pytest.mark.parametrize("form", ["pandas", "nullable", "polars", "arrow", "dict of lists"])
@pytest.mark.parametrize("text", ["1,05", "n/a", "1.05"])
def test_numbers_held_as_text_are_refused_by_name(form, text):
    frame = FRAME.assign(z2=[text, *["1.05"] * 119])
    with pytest.raises(DataError, match=f'"z2" holds text, such as "{text}"'):
        MODEL.fit(TABLES[form](frame), ZEROS, missing="drop")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (FRAME.assign(x=pd.Timestamp("2020-01-01")), '"x" holds dates'),
        (FRAME.assign(x=pd.Timestamp("2020-01-01", tz="UTC")), '"x" holds'),
        (FRAME.assign(x=pd.Period("2020Q1")), '"x" holds'),
        (FRAME.assign(x=1j), '"x" holds complex'),
        (FRAME.assign(x=np.r_[0, -np.inf, np.ones(118)]), 'infinite: "x" has 1 .* row 1'),
        (FRAME[:0], "no rows"),
        (pl.from_pandas(FRAME[:0]), "no rows"),
        ({}, "no rows"),
        (FRAME.assign(y=np.nan), 'No rows are left .* "y" has 120'),
        (dict(FRAME) | {"x": np.ones(7)}, 'unequal lengths: "x" has 7, .* has 120'),
        (dict(FRAME) | {"x": 1.0}, '"x" is a single value'),
        (pd.concat([FRAME, FRAME["x"]], axis=1), 'several columns named "x"'),
        (FRAME[:2], "2 rows for 3 moments"),
        (pa.RecordBatch.from_pandas(FRAME), "Convert it to a pandas"),
        ("data.csv", "table in memory"),
        (pl.from_pandas(FRAME).lazy(), "table in memory"),
    ],
)
def test_unusable_data_are_refused_with_the_cause(data, message):
    with pytest.raises(DataError, match=message):
        MODEL.fit(data, ZEROS, missing="drop")


def test_unequal_columns_are_named_on_the_whole_sample_too():
    with pytest.raises(DataError, match="unequal lengths"):
        GMM(lambda d, b: d["y"] - b * d["x"], whole_sample=True).fit({"y": Y, "x": X[1:]}, 0)


def test_a_misspelt_column_gets_the_nearest_name():
    with pytest.raises(MomentError, match=r'"tbil".*Did you mean "tbill"'):
        GMM(lambda w, b: w["tbil"] - b).fit(jaxgmm.datasets.us_consumption(), 0)


def test_the_users_arrays_are_never_changed_or_kept():
    data = {name: FRAME[name].to_numpy(float, copy=True) for name in FRAME}
    start, weights = np.zeros(2), np.full(120, 2.0)
    for array in (*data.values(), start, weights):
        array.flags.writeable = False
    fit = MODEL.fit(data, start, weights=weights)
    assert not any(
        np.shares_memory(a, b) for a in fit._problem.sample.columns for b in data.values()
    )
    fit.params[0] = 99
    assert_allclose(fit.params, two_step(FRAME))


def edited_cell(table):
    table.loc[:99, "other"] = 5.0


def edited_column(table):
    table["other"][:100] = [5.0] * 100


def edited_in_polars(table):
    table.replace_column(2, pl.Series("other", np.arange(200.0)))


@pytest.mark.parametrize(
    ("convert", "edit"),
    [
        (lambda frame: frame, edited_cell),
        (lambda frame: frame.to_records(index=False), edited_column),
        (lambda frame: frame.to_dict("list"), edited_column),
        (lambda frame: {name: frame[name].copy() for name in frame}, edited_column),
        (lambda frame: {name: frame[name].array.copy() for name in frame}, edited_column),
        (pl.from_pandas, edited_in_polars),
    ],
)
def test_an_edit_after_the_fit_does_not_reach_a_test_that_names_a_new_column(convert, edit):
    frame = pd.DataFrame(
        np.random.default_rng(0).normal(size=(200, 3)), columns=["y", "x", "other"]
    )
    expected = jaxgmm.iv("y ~ x", frame.copy()).omitted_variables_test("other").statistic
    fit = jaxgmm.iv("y ~ x", table := convert(frame))
    edit(table)
    assert fit.omitted_variables_test("other").statistic == pytest.approx(expected, rel=1e-12)
