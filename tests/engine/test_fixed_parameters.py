"""A parameter that the constraint fixes is neither moved nor differentiated."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgmm
from jaxgmm import GMM, models

N = 300
X, E = np.random.default_rng(0).normal(size=(2, N))
DATA = {"x": X, "y": 1 + E}
Z = np.column_stack([np.ones(N), X, X**2])


def powers(w):
    return jnp.array([1.0, w["x"], w["x"] ** 2])


def steep(w, b):
    """Its slope in s is infinite at zero."""
    return (w["y"] - b["m"] - jnp.sqrt(b["s"]) * w["x"]) * powers(w)


def two_step_mean():
    """The estimate of m and its standard error, when the rest of the residual is zero."""
    slope, level, weight = Z.mean(0), Z.T @ DATA["y"] / N, np.eye(3)
    for _ in range(2):
        gain = slope @ weight / (slope @ weight @ slope)
        rows = Z * (DATA["y"] - gain @ level)[:, None]
        weight = np.linalg.inv(rows.T @ rows / N)
    return gain @ level, np.sqrt(((rows @ gain) ** 2).mean() / N)


def test_an_infinite_slope_in_a_fixed_parameter_does_no_harm():
    fit = GMM(steep, constraint={"s": 0}).fit(DATA, {"m": 0.0, "s": 1.0})
    assert_allclose([fit.params["m"], fit.std_errors["m"]], two_step_mean())
    with pytest.raises(jaxgmm.MomentError, match='derivative of g in "s" is not finite'):
        fit.lm()


@pytest.mark.slow
def test_nor_does_one_in_a_function_of_the_estimate_or_in_a_second_stage():
    fit = GMM(steep, constraint={"s": 0}).fit(DATA, {"m": 0.0, "s": 1.0})
    (mean, error), draws = two_step_mean(), fit.bootstrap(5, seed=0)

    def level(b):
        return b["m"] + jnp.sqrt(b["s"])

    assert_allclose(fit.delta(level).std_errors, error)
    assert_allclose(draws.delta(level).std_dev, draws.std_dev["m"])
    assert_allclose([each.wald(level).statistic for each in (fit, draws)], (mean / error) ** 2)
    second = models.two_stage(fit, lambda w, b, a: b - level(a) + 0 * w["x"], DATA, 0.0)
    assert_allclose(second.std_errors, error)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("residual", "constraint"),
    [
        (lambda w, b: w["y"] - jnp.sqrt(b) @ jnp.array([1, w["x"]]), {"b[1]": 0}),
        (lambda w, b: w["y"] - jnp.sqrt(b[0]) * (-2.0 - w["x"] ** 2) ** b[1], lambda b: 2 * b[1]),
    ],
)
def test_nor_does_it_in_one_entry_of_an_array(residual, constraint):
    model = GMM(lambda w, b: residual(w, b) * powers(w), constraint=constraint)
    assert_allclose(model.fit(DATA, [1.0, 0.0]).params, [two_step_mean()[0] ** 2, 0])


@pytest.mark.slow
def test_nor_in_compiled_code():
    model = GMM(steep, constraint=lambda b: b["s"])
    found = jax.jit(lambda data: model.estimate(data, {"m": 0.0, "s": 0.0}))(DATA)
    assert_allclose([found.params["m"], found.std_errors["m"]], two_step_mean())


@pytest.mark.slow
def test_nor_in_either_of_two_stages():
    first = GMM(steep, constraint={"s": 0}).fit(DATA, {"m": 0.0, "s": 0.0})

    def g(w, b, a):
        return b["same"] - a["m"] + (jnp.sqrt(a["s"]) + jnp.sqrt(b["t"])) * w["x"]

    fit = models.two_stage(first, g, DATA, {"same": 0.0, "t": 1.0}, constraint={"t": 0})
    assert_allclose(fit.std_errors["same"], two_step_mean()[1], rtol=1e-6)


def boxed(seen, jumps):
    def g(data, b):
        seen.append(float(b["c"]))
        residual = data["y"] - b["m"] - b["c"] * data["x"]
        errors = (residual < 0) - 0.5 if jumps else residual
        return errors[:, None] * np.vander(data["x"], 3, increasing=True)

    return g


@pytest.mark.parametrize("jumps", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_black_box_sees_the_fixed_value_alone(jumps):
    seen, how = [], {"black_box": True, "smooth": not jumps}
    g = boxed(seen, jumps)
    fit = GMM(g, constraint={"c": 0.1}, **how).fit(DATA, {"m": 0.5, "c": 3.0}, starts=2)
    fit.wald({"m": 1}), fit.dm({"m": 1}), fit.s_test({"m": 1})
    if jumps:
        fit.bootstrap(2, seed=0)
    assert set(seen) == {0.1}
    written_in = GMM(lambda data, b: g(data, {**b, "c": 0.1}), **how)
    other = written_in.fit(DATA, {"m": 0.5}, starts=2)
    assert_allclose(fit.params["m"], other.params["m"], rtol=1e-5)
    assert_allclose(fit.std_errors["m"], other.std_errors["m"], rtol=1e-4)


@pytest.mark.parametrize("black_box", [False, True])
def test_the_lm_test_of_the_constraint_takes_the_slope_that_it_needs(black_box):
    estimates, slopes = np.array([1.0, 2.5, 2.0]), np.array([[1.0, 0], [1, 1], [1, 2]])
    start, how = {"a": 0.0, "c": 0.0}, {"constraint": {"c": 0}, "black_box": black_box}
    fit = jaxgmm.minimum_distance(
        lambda b: b["a"] + b["c"] * slopes[:, 1], estimates, np.eye(3), start, **how
    )
    unexplained = np.linalg.lstsq(slopes, estimates)[1][0]
    assert_allclose(fit.lm().statistic, 3 * estimates.var() - unexplained, rtol=1e-6)
