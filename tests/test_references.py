"""Hand-written moment functions reproduce Stata, gretl and an independent NumPy solution."""

import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgmm
from tests import references
from tests.modes import assert_modes_agree
from tests.references import assert_figure, assert_matches, cases, needs_references, table

pytestmark = needs_references


def lags(frame, names, orders):
    return {f"{name}{j}": frame[name].shift(j) for name in names for j in orders}


def columns(names):
    return lambda w: jnp.array([w[name] for name in names])


def hall():
    frame = table("hall.csv")
    lagged = lags(frame, ["consrat", "ewr"], [1, 2])

    def residual(w, b):
        return b["delta"] * w["ewr"] * w["consrat"] ** (b["alpha"] - 1) - 1

    return frame.assign(**lagged), residual, ["const", *lagged], {"alpha": 0.5, "delta": 0.5}


def verbeek():
    def residual(w, b):
        payoffs = jnp.array([1 + w["rf"], *(w[f"r{j}"] - w["rf"] for j in range(1, 11))])
        return b["delta"] * w["cons"] ** -b["gamma"] * payoffs - np.eye(11)[0]

    return table("verbeek_pricing.csv"), residual, ["const"], {"delta": 0.5, "gamma": 0.5}


def stata_euler():
    frame = table("stata_euler.csv")
    frame["growth"] = frame["c"] / frame["c"].shift()
    lagged = lags(frame, ["r"], [1, 2]) | lags(frame, ["growth"], [0, 1])
    frame = frame.assign(**lagged, r=frame["r"].shift(-1), growth=frame["growth"].shift(-1))

    def residual(w, b):
        return 1 - b["beta"] * (1 + w["r"]) * w["growth"] ** -b["gamma"]

    return frame, residual, [*lagged, "const"], {"beta": 1, "gamma": 1}


def ferson_harvey():
    frame = table("ferson_harvey.csv")
    lagged = lags(frame, ["cinst", "rinst"], [1, 2, 3, 4])

    def residual(w, b):
        returns = 1 + columns(["gb", "cb", "d1", "d10"])(w)
        return b["beta"] * (1 + w["conrat"]) ** -b["alpha"] * returns - 1

    return frame.assign(**lagged), residual, ["const", *lagged], {"alpha": 0.5, "beta": 1}


def ckls(case):
    frame = table("ckls.csv")
    frame = frame.assign(r=12 * frame["rat"], r1=12 * frame["rat"].shift())
    fixed = case["model"].rpartition(" ")[2]

    def residual(w, b):
        gamma = b["gamma"] if fixed == "free" else float(fixed)
        u = w["r"] - w["r1"] - (b["a"] + b["b"] * w["r1"]) / 12
        return jnp.array([u, u**2 - b["s2"] / 12 * w["r1"] ** (2 * gamma)])

    start = {"a": 0.0, "b": 0.0, "s2": 0.1, "gamma": 0.5}
    return frame, residual, ["const", "r1"], {name: start[name] for name in case["params"]}


def us_quarterly():
    frame = table("us_quarterly.csv")
    lagged = lags(frame, ["cons_growth", "tbill_real"], [1])

    def residual(w, b):
        return b["beta"] * w["cons_growth"] ** -b["gamma"] * w["tbill_real"] - 1

    return frame.assign(**lagged), residual, ["const", *lagged], {"beta": 1, "gamma": 1}


def regression(case):
    frame = table(case["data"])
    if "year" in frame:
        frame = frame.assign(**{f"y{year}": frame["year"] == year for year in range(67, 74)})
    if "nearc2" in frame:
        frame = frame.assign(exp2=frame["expersq"] / 100, age2=frame["age"] ** 2 / 100)
    outcome = re.search(r"z \((\w+) -", case["model"])[1]
    link = jnp.exp if "exp(" in case["model"] else lambda index: index

    def residual(w, b):
        return w[outcome] - link(sum(b[name] * w[name] for name in b))

    instruments = re.search(r"z = \((.*?)\)", case["model"])[1].split()
    return frame, residual, instruments, dict.fromkeys(case["params"], 0)


def specification(case):
    """The data, residual, instrument names and start of a case."""
    for build in (hall, verbeek, stata_euler, ferson_harvey, us_quarterly):
        if case["id"].startswith(build.__name__):
            return build()
    return ckls(case) if case["id"].startswith("ckls") else regression(case)


def on_all_rows(residual, names, read, plain):
    """The same moments as a black box, which takes the columns `read`."""

    def errors(d, b):
        rows = jax.vmap(residual, (0, None))({name: d[name] for name in read}, b)
        return np.asarray(rows).reshape(len(rows), -1)

    def instruments(d):
        return np.column_stack([d[name] for name in names])

    def product(d, b):
        return errors(d, b)[:, :, None] * instruments(d)[:, None]

    return product if plain else jaxgmm.instrumented(errors, instruments)


def fit_case(case, **changes):
    frame, residual, instruments, start = specification(case)
    g = jaxgmm.instrumented(residual, columns(instruments))
    if "identity" in case["options"]["first_weight"]:
        g = g.__call__  # a plain function, whose first weight is the identity
    if changes.get("black_box"):
        traced = fit_case(case)._problem
        read = [traced.columns.names[j] for j in traced.bound.moments.plan.read]
        g = on_all_rows(residual, instruments, read, plain=not hasattr(g, "residual"))
    model = jaxgmm.GMM(g, **references.options(case) | changes)
    weights = "age" if "weighted" in case["id"] else None
    return model.fit(frame.assign(const=1), start, missing="drop", weights=weights)


NONLINEAR = ("hall", "verbeek", "stata_euler", "ferson_harvey", "ckls", "us_quarterly", "docvisits")


@pytest.mark.slow
@pytest.mark.parametrize("case", cases(*NONLINEAR, "griliches", "card", "mroz"))
def test_a_black_box_gives_the_traced_fit_and_its_tests_to_three_digits(case):
    def figures(fit, null):
        tests = [fit.j_test, *(test(null) for test in (fit.wald, fit.lm))]
        return [*fit.to_frame().estimate, *fit.to_frame().std_error, *(t.statistic for t in tests)]

    traced = fit_case(case)
    name, (estimate, error) = traced.names[-1], traced.to_frame().iloc[-1, :2]
    null = {name: estimate + error / 2}
    np.testing.assert_allclose(
        figures(fit_case(case, black_box=True), null), figures(traced, null), rtol=5e-4, atol=1e-8
    )


@pytest.mark.parametrize("case", cases(*NONLINEAR, "griliches", "card", "mroz"))
def test_estimates_errors_and_j_match(case):
    assert_matches(case, fit_case(case))


@pytest.mark.slow
@pytest.mark.parametrize("case", cases(*NONLINEAR, "griliches", "card", "mroz"))
def test_both_forms_agree_on_each_case(case):
    assert_modes_agree(lambda: fit_case(case))


@pytest.mark.parametrize("case", cases("griliches_gmm_1", "card_hansen_t121"))
def test_j_of_2sls_under_homoskedasticity_is_sargans(case):
    fit = fit_case(case, covariance=jaxgmm.Homoskedastic())
    assert_figure(case, "sargan", fit.j_test.statistic)


@pytest.mark.parametrize("case", cases("hall_ewr_2", "hall_ewr_iter_I"))
def test_halls_euler_equation_has_one_answer_from_any_start(case):
    frame, residual, instruments, _ = hall()
    g = jaxgmm.instrumented(residual, columns(instruments))
    model = jaxgmm.GMM(g.__call__ if case["id"].endswith("I") else g, **references.options(case))
    frame = frame.assign(const=1).dropna()
    for alpha in np.linspace(-50, 50, 11):
        for delta in (0.1, 0.3, 1, 2, 3):
            assert_matches(case, model.fit(frame, {"alpha": alpha, "delta": delta}))


def nist_problems():
    return [pytest.param(problem, id=problem["name"]) for problem in references.load("nist.json")]


@pytest.mark.parametrize("problem", nist_problems())
def test_minimum_distance_reaches_six_certified_digits_from_both_starts(problem):
    x, y = np.array(problem["x"]), np.array(problem["y"])

    def h(b):
        return eval(problem["formula"], {"np": jnp, "x": x, "b": b})

    variance = problem["certified_rss"] / (len(y) - len(problem["certified"]))
    for start in (problem["start1"], problem["start2"]):
        for scale in (1.0, variance):
            fit = jaxgmm.minimum_distance(h, y, scale * np.eye(len(y)), start)
            assert fit.converged
            np.testing.assert_allclose(fit.params, problem["certified"], rtol=1e-6)
    np.testing.assert_allclose(fit.std_errors, problem["certified_sd"], rtol=1e-5)


@pytest.mark.parametrize("problem", nist_problems())
def test_a_black_box_reaches_four_certified_digits_from_both_starts(problem):
    x, y = np.array(problem["x"]), np.array(problem["y"])
    cov = problem["certified_rss"] / (len(y) - len(problem["certified"])) * np.eye(len(y))

    def h(b):
        return eval(problem["formula"], {"np": np, "x": x, "b": b})

    for start in (problem["start1"], problem["start2"]):
        fit = jaxgmm.minimum_distance(h, y, cov, start, black_box=True)
        np.testing.assert_allclose(fit.params, problem["certified"], rtol=1e-4)
        np.testing.assert_allclose(fit.std_errors, problem["certified_sd"], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("problem", nist_problems())
def test_both_forms_agree_from_both_starts(problem):
    x, y = np.array(problem["x"]), np.array(problem["y"])

    def h(b):
        return eval(problem["formula"], {"np": jnp, "x": x, "b": b})

    for start in (problem["start1"], problem["start2"]):
        assert_modes_agree(partial(jaxgmm.minimum_distance, h, y, np.eye(len(y)), start))
