"""One g on one table gives NumPy's number, whichever way it is fitted."""

import operator

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgmm
from jaxgmm import GMM

N = 60
DECIMALS = [0.1, 0.2, 0.3, 0.7, 0.9]
ORDERS = [operator.lt, operator.le, operator.gt, operator.ge, operator.eq, operator.ne]


def table(rng, decimals=DECIMALS):
    return {
        "rate": rng.choice(decimals, N).astype(np.float32),
        "kids": rng.integers(4, size=N).astype(np.int8),
        "female": rng.integers(2, size=N),
        "urban": rng.random(N) < 0.5,
        "y": rng.normal(size=N),
    }


def condition(rng, depth):
    """A random condition as a function of the data, and the same in booleans alone for NumPy."""
    kind = rng.integers(3) + 4 if depth else rng.integers(4)
    if kind < 2:
        order, number = ORDERS[rng.integers(6)], float(rng.choice(DECIMALS))
        return (lambda w: order(w["rate"], number),) * 2
    if kind < 4:
        name = ["female", "urban"][kind - 2]
        return lambda w: w[name], lambda w: w[name] == 1
    if kind == 4:
        own, plain = condition(rng, 0)
        return lambda w: ~own(w), lambda w: ~plain(w)
    join = [operator.and_, operator.or_][kind - 5]
    (p, plain_p), (q, plain_q) = condition(rng, depth - 1), condition(rng, depth - 1)
    return lambda w: join(p(w), q(w)), lambda w: join(plain_p(w), plain_q(w))


@pytest.mark.parametrize("seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in (1, 2))])
def test_every_route_gives_numpy_s_number(seed):
    rng = np.random.default_rng(seed)
    data, conditions = table(rng), [condition(rng, j % 3) for j in range(8)]
    shares = rng.random(len(conditions))

    def total(w, side):
        parts = (share * pair[side](w) for share, pair in zip(shares, conditions, strict=True))
        return sum(parts) * (1 + w["y"]) + w["kids"] * w["rate"] ** 2

    def g(w, b):
        return total(w, 0) - b

    conditions_only = total(data | {"kids": 0}, 1)
    right = np.mean(conditions_only + data["kids"] * data["rate"].astype(float) ** 2)
    model = GMM(g, method="one-step", whole_sample=seed == 1)
    others = table(rng, [0.5])  # the first of a batch shows no decimal

    def simulate(key, b):
        drawn = {name: jnp.asarray(column) for name, column in data.items()}
        rate = data["rate"].astype(float)
        return drawn | {"rate": rate, "unread": jax.random.bits(key, (N,))}

    found = {
        "fit": model.fit(pd.DataFrame(data), 0.0).params,
        "black box": GMM(g, black_box=True).fit(pd.DataFrame(data), 0.0).params,
        "fit_many": model.fit_many([others, data], 0.0).params[1],
        "jit": jax.jit(lambda given: model.estimate(given, 0.0).params)(data),
        "study": model.monte_carlo(simulate, 0.0, replications=2, seed=0).params[0],
    }
    for route, params in found.items():
        assert_allclose(params, right, rtol=1e-9, err_msg=route)


DATA = table(np.random.default_rng(0))


def buffered(d):
    out = np.empty_like(d["rate"])
    out[:] = d["rate"] / 3
    return out


@pytest.mark.parametrize(
    ("value", "right"),
    [
        (lambda d: (pd.DataFrame(d)["rate"] <= 0.2).to_numpy(), DATA["rate"] <= 0.2),
        (lambda d: np.array([rate >= 0.7 for rate in d["rate"]]), DATA["rate"] >= 0.7),
        (buffered, DATA["rate"].astype(float) / 3),
        (lambda d: (d["kids"] & 1) + np.bitwise_xor(d["kids"], 1), 2 * (DATA["kids"] // 2) + 1),
    ],
)
def test_a_black_box_compares_as_numpy_does_and_loses_no_digits(value, right):
    fit = GMM(lambda d, b: value(d) - b, black_box=True).fit(DATA, 0.0)
    assert_allclose(fit.params, right.mean(), rtol=1e-9)


@pytest.mark.parametrize(
    "value",
    [
        lambda w: w["kids"] > 0 & w["female"],
        lambda w: w["kids"] > 0 | w["urban"],
        lambda w: w["kids"] & w["female"],
        lambda w: w["kids"] ^ 2,
        lambda w: ~w["kids"],
        lambda w: w["kids"] + (w["kids"] == "2"),
    ],
)
@pytest.mark.parametrize("black_box", [False, True])
def test_a_slip_is_refused_on_every_route(value, black_box):
    model = GMM(lambda w, b: value(w) - b, black_box=black_box)
    with pytest.raises(jaxgmm.GMMError, match=r"bit by bit|brackets|text"):
        model.fit(DATA, 0.0)
    with pytest.raises(jaxgmm.GMMError, match=r"bit by bit|brackets|text"):
        model.fit_many([DATA, DATA], 0.0)


def test_a_black_box_may_compare_a_column_with_text_once_it_is_text():
    model = GMM(lambda d, b: ((d["k"].astype(str) == "1") - b)[:, None], black_box=True)
    assert model.fit({"k": np.arange(8) % 4}, 0.0).params == pytest.approx(0.25)


@pytest.mark.parametrize(
    "value",
    [
        lambda w: (w["kids"] + 1) ^ 2,
        lambda w: 2 ^ w["kids"],
        lambda w: ~(2 * w["female"]),
        lambda w: (w["kids"] > 1) & w["female"] == 0,
        lambda w: (w["y"] > 0) | w["female"] < 1,
        lambda w: w["y"] > 0 & (w["kids"] > 1),
        lambda w: (w["y"] > 0) & (w["kids"] + 1),
    ],
)
def test_a_black_box_is_refused_a_slip_in_what_it_has_computed(value):
    with pytest.raises(jaxgmm.MomentError, match=r"bit by bit|brackets"):
        GMM(lambda d, b: value(d) - b, black_box=True).fit(DATA, 0.0)


RATES = DATA | {"q": np.resize(np.float32([0.07, 0.2, 0.3, 0.7]), N)}
Q, HIGH, LOW = RATES["q"], DATA["y"] > 0, DATA["y"] < 1


def top_coded(d):
    percent = 100 * d["q"]
    percent[percent > 25] = 0
    return percent <= 10


@pytest.mark.parametrize(
    ("value", "right"),
    [
        (lambda d: 1 * (d["y"] > 0) + (d["y"] < 1), 1 * HIGH + LOW),
        (lambda d: (d["y"] > 1) + (d["y"] < -1), abs(DATA["y"]) > 1),
        (lambda d: np.isin(np.arange(N), np.arange(N)[~d["female"]]), DATA["female"] == 0),
        (lambda d: (d["urban"] & d["female"]) == 0, DATA["urban"] * DATA["female"] == 0),
        (lambda d: np.clip(d["q"] * 100, 5, 35) <= 20, Q <= 0.2),
        (lambda d: pd.Series(d["q"] * 100) <= 20, Q <= 0.2),
        (lambda d: (d["y"] > 0) & d["female"] == 1, HIGH * DATA["female"]),
        (lambda d: (1 & (d["kids"] >> 1)) == 1, DATA["kids"] > 1),
        (lambda d: d["q"] * 100 <= 20, Q <= 0.2),
        (lambda d: d["q"] - 0.2 > 0, Q > 0.2),
        (lambda d: (d["q"] * 10).astype(int), np.resize([0, 2, 3, 7], N)),
        (lambda d: d["q"] * 100 == (d["q"] * 100).max(), Q == 0.7),
        (top_coded, Q != 0.2),
    ],
)
def test_what_a_black_box_has_computed_means_what_a_column_would(value, right):
    fit = GMM(lambda d, b: value(d) - b, black_box=True).fit(RATES, 0.0)
    assert_allclose(fit.params, right.mean(), rtol=1e-9)


def in_pandas(dummy):
    def g(d, b):
        frame = pd.DataFrame(d)
        x = np.column_stack([frame["q"], dummy(frame["q"])])
        return x * (frame["y"] - b[0] * frame["q"] - b[1] * x[:, 1]).to_numpy()[:, None]

    return GMM(g, black_box=True).fit({"y": DATA["y"], "q": Q}, [0.0, 0.0])


@pytest.mark.parametrize(
    "dummy",
    [lambda q: q < 0.5, lambda q: q <= 0.2, lambda q: q * 100 <= 20, lambda q: q < np.float32(0.2)],
)
def test_pandas_in_a_black_box_computes_in_float64_and_compares_as_numpy(dummy):
    x = np.column_stack([Q.astype(float), dummy(Q)])
    inverse = np.linalg.pinv(x)
    scores = inverse * (DATA["y"] - x @ inverse @ DATA["y"])
    fit = in_pandas(dummy)
    assert_allclose(fit.params, inverse @ DATA["y"], rtol=1e-6)
    assert_allclose(fit.std_errors, np.linalg.norm(scores, axis=1), rtol=1e-6)


def test_or_is_refused_where_it_cannot_do_both():
    with pytest.raises(jaxgmm.DataError, match="float32"):
        in_pandas(lambda q: q * 100 <= 7)
    with pytest.raises(jaxgmm.DataError, match="float32"):
        GMM(lambda d, b: (d["q"] * 100 <= 7) - b, black_box=True).fit(RATES, 0.0)


def ever(d, b):
    crossed = d["y"] > 0
    crossed += d["y"] > 1
    return crossed - b


@pytest.mark.parametrize(
    "g",
    [
        ever,
        lambda d, b: (HIGH + (d["y"] < 1)) - b,
        lambda d, b: ((pd.DataFrame(d).y > 0) + pd.DataFrame(d).urban) - b,
        lambda d, b: np.array([(y > 0) + (y < 1) for y in d["y"]]) - b,
        lambda d, b: ((d["y"] > 0) + (d["y"] < b)) - b + 1,  # which overlap only later
        lambda d, b: ~pd.DataFrame(d)["female"] - b,
        lambda d, b: ~(d["y"] > 0).astype(int) - b,
        lambda d, b: np.array([~female for female in d["female"]]) - b,
        lambda d, b: (pd.DataFrame(d)["kids"] > 0 & pd.DataFrame(d)["female"]) - b,
        lambda d, b: (pd.DataFrame(d)["kids"] ^ 2) - b,
        lambda d, b: ((d["kids"] == 1) | 2) - b,
    ],
)
def test_ambiguous_logic_is_refused_in_arrays_pandas_and_loops(g):
    code = g.__code__
    with pytest.raises(jaxgmm.MomentError, match=r"bit by bit|brackets|adds booleans"):
        GMM(g, black_box=True).fit(DATA, 0.0)
    assert g.__code__ is code
