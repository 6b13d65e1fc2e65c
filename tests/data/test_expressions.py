"""Expressions in formulas against plain NumPy, from tables of every library."""

import io
import re
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import BSpline, CubicSpline

import jaxgmm
from tests.data.test_formulas import coded

N = 40


def table(seed):
    """Floats with NaN, for the right values, and a table of narrow types with the same gaps."""
    rng = np.random.default_rng(seed)
    plain = {
        "x": rng.normal(size=N).astype(np.float32).astype(float),
        "age": rng.integers(60, 100, N) * 1.0,
        "sales": rng.integers(10**8, 2 * 10**9, N) * 1.0,
        "a": rng.integers(2, size=N) * 1.0,
        "b": rng.integers(2, size=N) * 1.0,
        "flag": rng.integers(2, size=N) * 1.0,
    }
    for name in rng.choice(list(plain), 3, replace=False):
        plain[name][rng.choice(N, 3)] = np.nan
    types = {"x": "Float32", "age": "Int8", "sales": "Int32", "a": "boolean", "b": "boolean"}
    return plain, pd.DataFrame(plain).astype(types | {"flag": "Int8"}).assign(y=1.0)


def masked(frame):
    return {
        name: np.ma.masked_array(c.fillna(c.dropna().iloc[0]).to_numpy(), c.isna())
        for name, c in frame.items()
    }


def through_stata(frame):
    frame.to_stata(file := io.BytesIO(), write_index=False)
    return pd.read_stata(io.BytesIO(file.getvalue()))


LIBRARIES = {
    "nullable": lambda frame: frame,
    "objects": lambda frame: frame.astype(object).where(frame.notna(), None),
    "arrow types": lambda frame: pa.table(frame).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.from_pandas,
    "arrow": pa.table,
    "parquet": lambda frame: pq.read_table(io.BytesIO(frame.to_parquet())),
    "stata": through_stata,
    "lists": lambda frame: pa.table(frame).to_pydict(),
    "masked": masked,
}


def known(value, *parts):
    return np.where(np.isnan(sum(parts)), np.nan, value)


def number(rng, plain, depth):
    """A random expression, and its value in floats."""
    kind = rng.integers(8) if depth else -1
    if kind < 0:
        return (name := rng.choice(list(plain))), plain[name]
    if kind == 0:
        return truth(rng, plain, depth - 1)
    (p, u), (q, v) = number(rng, plain, depth - 1), number(rng, plain, depth - 1)
    if kind == 1:
        c, w = truth(rng, plain, 0)
        return f"(np.where({c}, {p}, 0) + 0 * {p})", known(np.where(w == 1, u, 0), w, u)
    return [
        (f"({p} + {q})", u + v),
        (f"({p} - 3 * {q})", u - 3 * v),
        (f"({p} * {q})", u * v),
        (f"np.square({p})", u**2),
        (f"(-({p}) ** 3)", -(u**3)),
        (f"lag({p})", np.r_[np.nan, u[:-1]]),
    ][kind - 2]


def truth(rng, plain, depth):
    kind = rng.integers(4) if depth else -1
    if kind < 0:
        return (name := rng.choice(["a", "b", "flag"])), plain[name]
    if kind == 0:
        p, u = number(rng, plain, depth - 1)
        return f"({p} > 0.5)", known(u > 0.5, u)
    (p, u), (q, v) = truth(rng, plain, depth - 1), truth(rng, plain, depth - 1)
    return [(f"(~{p})", 1 - u), (f"({p} & {q})", u * v), (f"({p} | {q})", u + v - u * v)][kind - 1]


def column(term, data, **options):
    """The columns of one term in the rows used, shape (columns, rows)."""
    return coded(f"y ~ 0 + {term}", data, **{"missing": "drop"} | options)[0].to_numpy().T


@pytest.mark.parametrize("library", LIBRARIES)
def test_a_random_expression_means_what_it_does_in_floats(library):
    for seed in range(25):
        plain, frame = table(seed)
        text, right = number(np.random.default_rng(seed), plain, 3)
        got = column(f"I({text})", LIBRARIES[library](frame))[0]
        assert_allclose(got, right[~np.isnan(right)], rtol=1e-12, err_msg=text)


@pytest.mark.parametrize("library", LIBRARIES)
def test_a_fit_is_the_same_from_every_library(library):
    plain, frame = table(1)
    model = jaxgmm.GMM(lambda w, b: w["x"] + w["age"] * w["age"] * w["a"] - b[0])
    fit = model.fit(LIBRARIES[library](frame), [0.0], missing="drop", weights="sales")
    rows = pd.DataFrame(plain)[["x", "age", "a", "sales"]].dropna()
    right = np.average(rows["x"] + rows["age"] ** 2 * rows["a"], weights=rows["sales"])
    assert (fit.params[0], fit.n_obs) == (pytest.approx(right, rel=1e-12), len(rows))


RNG = np.random.default_rng(0)
X = np.where(np.isin(np.arange(N), [4, 17]), np.nan, RNG.normal(size=N))
HAS, AT = ~np.isnan(X), X[~np.isnan(X)]
FRAME = pd.DataFrame({"y": 1.0, "x": X, "z": RNG.normal(size=N), "g": np.arange(N) % 3})
FRAME["word"] = np.array(["no", "yes"])[np.arange(N) % 2]


@pytest.mark.parametrize(
    ("term", "right"),
    [
        ("exp10(x)", 10**AT),
        ("exp2(x)", 2**AT),
        ("log10(exp(x))", AT / np.log(10)),
        ("log2(exp(x))", AT / np.log(2)),
        ("center(x)", AT - AT.mean()),
        ("center(x > 0)", (AT > 0) - (AT > 0).mean()),
        ("I(x - (x > 0).mean())", AT - (AT > 0).mean()),
        ("scale(x)", (AT - AT.mean()) / AT.std(ddof=1)),
        ("standardize(x)", (AT - AT.mean()) / AT.std()),
        ("poly(x, 2, raw=True)", [AT, AT**2]),
        ("x.diff()", np.diff(X)[~np.isnan(np.diff(X))]),
        ("diff(z, 2)", FRAME["z"].diff(2)[2:]),
        ("lag(diff(z))", np.diff(FRAME["z"])[:-1]),
        ("lead(z)", FRAME["z"][1:]),
        ("lead(x > 0, 2)", X[2:][HAS[2:]] > 0),
        ("x.pct_change()", (X[1:] / X[:-1] - 1)[~np.isnan(np.diff(X))]),
        ("lag(x > 0, -2)", X[2:][HAS[2:]] > 0),
        ("np.where(x > 0, log(x), 0)", np.log(np.where(AT > 0, AT, 1))),
        ("np.where(x.isna(), 5, x > 0)", np.where(HAS, X > 0, 5)),
        ("I((x > 0) & x.notna())", X > 0),
        ("I(lag(x).fillna(7))", np.nan_to_num(np.r_[np.nan, X[:-1]], nan=7)),
        ("I(g.map({0: 1, 1: 4}) > 2)", FRAME["g"][FRAME["g"] < 2] == 1),
        ("x.apply(lambda v: v > 0)", AT > 0),
        ("np.sum([v > 0 for v in (x, z)], axis=0)", (AT > 0) + 1 * (FRAME["z"][HAS] > 0)),
        ("I((g + 1) ** -1)", 1 / (FRAME["g"] + 1)),
        ("I((g + 2**60) % 2)", FRAME["g"] % 2),
    ],
)
def test_a_transform_follows_its_definition_across_gaps(term, right):
    assert_allclose(column(term, FRAME), np.atleast_2d(right).astype(float), rtol=1e-12)


def test_polynomials_and_splines_follow_their_definitions_across_gaps():
    orthogonal = np.linalg.qr(np.vander(AT, 4, increasing=True))[0][:, 1:].T
    assert_allclose(abs(column("poly(x, 3)", FRAME)), abs(orthogonal), atol=1e-12)
    knots = np.quantile(AT, [0, 0, 0, 0, 1 / 3, 2 / 3, 1, 1, 1, 1])
    right = BSpline.design_matrix(AT, knots, 3).toarray().T[1:]
    assert_allclose(column("bs(x, df=5)", FRAME), right, atol=1e-12)
    knots, unit = np.quantile(AT, [0, 1 / 3, 2 / 3, 1]), np.eye(4)
    right = CubicSpline(knots, unit, bc_type="natural")(AT).T
    assert_allclose([column(f"{f}(x, df=4)", FRAME) for f in ("cr", "cs")], [right] * 2, atol=1e-12)
    right = CubicSpline(knots, unit[[0, 1, 2, 0], :3], bc_type="periodic")(AT).T
    assert_allclose(column("cc(x, df=3)", FRAME), right, atol=1e-12)


@pytest.mark.parametrize(
    ("contrast", "right"),
    [
        ("treatment", [1, 3, 9]),
        ("SAS", [10, -9, -6]),
        ("sum", [5, -4, -1]),
        ("diff", [5, 3, 6]),
        ("helmert", [5, 1.5, 2.5]),
        ("poly", [5, 9 / 2**0.5, 3 / 6**0.5]),
    ],
)
def test_contrasts_compare_the_means_that_they_name(contrast, right):
    frame = pd.DataFrame({"g": [0, 0, 1, 1, 2, 2], "y": [0.0, 2, 3, 5, 9, 11]})
    assert_allclose(list(jaxgmm.iv(f"y ~ C(g, contr.{contrast})", frame).params.values()), right)


def test_columns_and_variables_may_have_the_names_of_functions():
    frame = FRAME.assign(C=FRAME["z"], I=2.0, lag=FRAME["g"], np=3.0, log=1.0)
    poly, center = 2, np.eye(3)  # noqa: F841
    terms = "I(C * I) + lag(lag) + np.abs(np) + center(C) + log(log + 2) + C(lag):C"
    z = FRAME["z"][1:]
    right = [2 * z, FRAME["g"][:-1], 3 + 0 * z, z - FRAME["z"].mean(), np.log(3) + 0 * z]
    got = coded(f"y ~ 0 + {terms}", frame, missing="drop")[0].to_numpy().T
    assert_allclose(got[:5], np.array(right))
    fit = jaxgmm.iv("C ~ center(x) + I(x ** poly)", frame, missing="drop")
    assert_allclose(fit.params["I(x ** poly)"], np.polyfit(AT, FRAME["z"][HAS], 2)[0])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("z - x ~ g", r"write I\(z - x\)"),
        ("-z ~ g", r"write I\(-z\)"),
        ("z * z ~ g", r"write I\(z\*\*2\)"),
        ("z ~ I(~g)", '"not" of values other than 0 and 1'),
        ("z ~ I(g ^ 2)", r"For a power, write \*\*"),
        ("z ~ I(word == 1)", 'mixes numbers with text, such as "no"'),
        ("z ~ I(g == '1')", 'mixes numbers with text, such as "1"'),
        ("z ~ poly(g, 3)", "distinct values, 3"),
        ("z ~ lag(z, 0.5)", "whole number of periods"),
        ("z ~ I(z > np.median(x))", r'"np.median\(x\)" has 40'),
        ("z ~ lgo(x)", 'Did you mean "log"'),
        ("z ~ log1p(x)", r"Write np\.log1p"),
        ("z ~ lead2(x)", "A formula knows lag, lead"),
        ("z ~ g.isin(['1', '2'])", 'mixes numbers with text, such as "1"'),
        ("z ~ I(g.astype('category') == '1')", "mixes numbers with text"),
        ("z ~ I((9 * g).astype(str) > '10')", '"18" comes before "9"'),
    ],
)
def test_what_would_mean_something_else_is_refused(formula, message):
    with pytest.raises(jaxgmm.GMMError, match=message):
        jaxgmm.iv(formula, FRAME)


@pytest.mark.parametrize(
    ("right", "advice"),
    [
        ("z - x", "I(z - x)"),
        ("z + g - (g + x)", "I(g - x)"),
        ("z - 2", "I(z - 2)"),
        ("z + [g ~ x - y]", "I(x - y)"),
        ("z:z", "I(z**2)"),
        ("z * (z + g)", "I(z**2)"),
        ("(z - 1)**2", "I(x**2)"),
        ("z + z / g", "I(z / g)"),
    ],
)
def test_arithmetic_that_a_formula_would_lose_is_refused(right, advice):
    with pytest.raises(jaxgmm.OptionError, match=re.escape(advice)):
        coded(f"y ~ {right}", FRAME, missing="drop")


def test_removing_a_term_that_is_there_is_no_loss():
    assert list(coded("y ~ z * g - g - 1", FRAME)[0]) == ["z", "z:g"]


def test_a_slash_after_groups_and_a_power_of_a_sum_keep_their_meaning():
    assert list(coded("y ~ 0 + (z + g)**2", FRAME)[0]) == ["z", "g", "z:g"]
    assert coded("y ~ word / z", FRAME)[0].shape == (N, 4)


PRICES = [f"{1 + j / 7:.2f}" for j in range(N)]


@pytest.mark.parametrize(
    "price",
    [
        [*PRICES[1:], "stray"],
        [*map(float, PRICES[1:]), "stray"],
        pd.Categorical([*map(float, PRICES[1:]), "stray"]),
        pd.Categorical([*PRICES[1:], "stray"]),
        ["0", "1"] * (N // 2 - 1) + ["0", "stray"],
        ["stray", "n/a", ".", "0", *["0", "1"] * (N // 2 - 2)],
        ["0", "1"] * (N // 4) + ["stray", *["n/a", "refused", "Don't know"] * 6, "."],
    ],
)
def test_a_stray_label_among_numbers_is_named(price):
    with pytest.raises(jaxgmm.DataError, match=r'"price" holds text .* such as "stray"'):
        coded("y ~ price", FRAME.assign(price=price))


@pytest.mark.parametrize(
    "price", [[f"{p}*" for p in PRICES], pd.Categorical([1, 2, 3, "refused"] * (N // 4))]
)
def test_what_may_be_numbers_or_labels_needs_c(price):
    assert coded("y ~ C(price)", FRAME.assign(price=price))[0].shape[1] == len(set(price))
    with pytest.raises(jaxgmm.DataError, match=r'such as "(1.00\*|refused)"'):
        coded("y ~ price", FRAME.assign(price=price))


@pytest.mark.parametrize("term", ["word", "C(word)", "I(word == 'yes')"])
def test_blank_text_is_missing_where_rows_may_be_dropped(term):
    frame = through_stata(FRAME.assign(word=FRAME["word"].where(HAS)))
    assert_array_equal(column(term, frame), column(term, FRAME[HAS]))
    with pytest.raises(jaxgmm.DataError, match='"word" is blank in 2'):
        column(term, frame, missing="raise")
    with warnings.catch_warnings(action="error"):
        assert_array_equal(column("I(word == '')", frame)[0], ~HAS)


KIDS = {"y": np.arange(6.0), "kids": np.array([0, 1, 2, 3, 0, 2]), "female": np.arange(6) % 2}


@pytest.mark.parametrize(
    ("term", "advice"),
    [
        ("I(kids > 0 & female)", "in brackets"),
        ("I(kids == (1 | 2))", "in brackets"),
        ("I(kids == (1 or 2))", "in brackets"),
        ("I(female | female * 0 == 0)", "in brackets"),
        ("I(kids & female)", "bit by bit"),
    ],
)
def test_logic_as_stata_writes_it_is_refused(term, advice):
    with pytest.raises(jaxgmm.GMMError, match=advice):
        column(term, KIDS)


@pytest.mark.parametrize(
    ("term", "right"),
    [
        ("I((female | (kids > 2)) == 0)", [1, 0, 1, 0, 1, 0]),
        ("I(kids > (female & (y > 2)))", [0, 1, 1, 1, 0, 1]),
        ("I(kids & 2 == 2)", [0, 0, 1, 1, 0, 1]),
    ],
)
def test_logic_in_brackets_and_a_mask_of_bits_stand(term, right):
    assert_array_equal(column(term, KIDS), [right])


@pytest.mark.parametrize("library", ["nullable", "polars", "stata"])
def test_a_decimal_equals_itself_in_a_column_that_was_stored_as_float32(library):
    frame = pd.DataFrame({"y": 1.0, "rate": np.float32([0.1, 0.2, 0.7, 0.9])})
    data = LIBRARIES[library](frame)
    assert_array_equal(column("I(1 * (rate <= 0.2) + 2 * (0.7 == rate))", data), [[1, 1, 2, 0]])
    both = "I(rate.between(0.1, 0.2) + 2 * rate.isin([0.7]))"
    assert_array_equal(column(both, data), [[1, 1, 2, 0]])


@pytest.mark.parametrize(
    ("term", "right"),
    [
        ("I(x.replace(np.nan, 0))", [1, 0, 3]),
        ("I(x.add(y, fill_value=0))", [2, 1, 4]),
        ("I(np.nansum([x, y], axis=0))", [2, 1, 4]),
        ("I(y * x.mean())", [2, 2, 2]),
    ],
)
def test_what_passes_over_gaps_keeps_the_rows(term, right):
    assert_array_equal(column(term, pd.DataFrame({"y": 1.0, "x": [1, np.nan, 3]})), [right])


def test_a_number_taken_from_the_outcome_is_not_dropped():
    with pytest.raises(jaxgmm.OptionError, match=r"write I\(y - 1\)"):
        jaxgmm.iv("y - 1 ~ kids", KIDS)
