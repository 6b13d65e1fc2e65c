"""A singular Ω under any g, in a fit and in a batch, and roots that say nothing of the data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgmm
from jaxgmm import GMM

X, NOISE = np.random.default_rng(0).normal(size=(2, 80))
X = X + 3
DATA = {"x": X, "y": X + NOISE, "one": 1.0 * (np.arange(80) == 5)}


def regression(w, b):
    x = jnp.array([1, w["x"], w["one"]])
    return (w["y"] - x @ b) * x


def mean_and_square(w, b):
    return jnp.array([w - b[0], b[1] - b[0] ** 2])


def test_a_moment_that_is_an_identity_gives_the_delta_method():
    fit = GMM(mean_and_square).fit(X, [1.0, 1.0])
    assert_allclose(fit.std_errors, X.std() / 80**0.5 * np.array([1, 2 * X.mean()]))


def test_drop_redundant_imposes_an_identity_as_a_constraint_does():
    def free(w, b):
        return jnp.array([w["x"] - b[0], w["y"] - b[1]])

    imposed = GMM(
        lambda w, b: jnp.append(free(w, b), b[0] - b[1]), drop_redundant=True, method="iterated"
    )
    constrained = GMM(free, constraint=lambda b: b[0] - b[1], method="iterated")
    fit, right = (model.fit(DATA, [1.0, 1.0]) for model in (imposed, constrained))
    assert_allclose([fit.params, fit.std_errors], [right.params, right.std_errors], rtol=1e-6)
    assert fit.j_test.statistic == pytest.approx(right.j_test.statistic, rel=1e-6)


def test_a_batch_withholds_the_errors_that_a_fit_withholds():
    model, ordinary = GMM(regression), DATA | {"one": NOISE**2}
    batch = model.fit_many([DATA, ordinary], np.zeros(3))
    assert batch.converged.all()
    assert_allclose(
        batch.std_errors, [model.fit(d, np.zeros(3)).std_errors for d in (DATA, ordinary)]
    )
    assert np.argwhere(np.isnan(batch.std_errors)).tolist() == [[0, 2]]


@pytest.mark.parametrize("units", [1e-4, 1e4])
def test_the_error_withheld_does_not_depend_on_the_units_of_the_moments(units):
    fit = GMM(regression).fit(DATA | {"x": units * X}, np.zeros(3))
    assert np.isnan(fit.std_errors).tolist() == [False, False, True]


@pytest.mark.slow
def test_an_exact_fit_has_its_derivative_though_omega_is_singular():
    slope = jax.grad(lambda y: GMM(regression).estimate(DATA | {"y": y}, np.zeros(3)).params[1])
    design = np.c_[np.ones(80), X, DATA["one"]]
    assert_allclose(slope(DATA["y"]), np.linalg.pinv(design)[1], atol=1e-10)


def test_a_bound_makes_the_weight_matter_and_so_needs_the_inverse():
    with pytest.raises(jaxgmm.CovarianceError, match="constant"):
        GMM(mean_and_square, bounds={"b[1]": (None, 4)}).fit(X, [1.0, 1.0])


@pytest.mark.parametrize("method", ["one-step", "two-step"])
def test_a_root_that_holds_whatever_the_data_is_not_shown_as_an_estimate(method):
    model = GMM(lambda w, b: w ** (b[0] - 1) - 1, method=method)
    with (
        pytest.raises(jaxgmm.GMMError, match="every row")
        if method == "two-step"
        else pytest.warns(jaxgmm.InferenceWarning, match="zero in every row")
    ):
        assert np.isnan(model.fit(np.abs(X), [1.3]).std_errors).all()


def test_one_step_takes_a_moment_twice_as_it_is_asked_to():
    fit = GMM(lambda w, b: jnp.array([w["x"], w["x"], w["y"]]) - b[0], method="one-step").fit(
        DATA, [0.0]
    )
    blend = (2 * X + DATA["y"]) / 3
    assert_allclose([fit.params[0], fit.std_errors[0]], [blend.mean(), blend.std() / 80**0.5])
    assert '"g[1]" is fitted exactly in every row, or repeats others' in str(fit.j_test)


def test_a_perfect_fit_is_told_of_and_one_to_twelve_digits_is_not():
    model = GMM(lambda w, b: (w["y"] - b[0] - b[1] * w["x"]) * jnp.array([1, w["x"]]))
    assert model.fit({"x": X, "y": 1 + 2 * X + 1e-11 * NOISE}, [0.0, 0.0]).converged
    with pytest.raises(jaxgmm.GMMError, match="every row"):
        model.fit({"x": X, "y": 1 + 2 * X}, [0.0, 0.0])


def test_precise_data_are_no_trivial_root():
    fit = GMM(lambda w, b: w - b[0]).fit(1e6 + 1e-3 * NOISE, [0.0])
    assert fit.std_errors[0] == pytest.approx(1e-3 * NOISE.std() / 80**0.5, rel=1e-5)


@pytest.mark.parametrize("start", [-3.0, 3.0])
def test_of_two_equal_minima_the_first_start_picks_one_with_a_warning(start):
    model = GMM(lambda w, b: jnp.array([w["x"], w["y"]]) - b[0] ** 2)
    with pytest.warns(jaxgmm.InferenceWarning, match="equally well"):
        fit = model.fit(DATA, [start], starts=[[-1.0], [1.0]])
    assert fit.params == pytest.approx(model.fit(DATA, [start]).params)
    assert fit.local_minima.iloc[0, 0] == fit.params[0]


@pytest.mark.parametrize("slope", [0.002, 0.003])
@pytest.mark.parametrize("powers", [2, 3])
def test_a_far_start_is_blamed_on_the_start(slope, powers):
    income = 4e4 * np.exp(NOISE / 2)
    data = {"income": income, "count": np.round(X)}
    model = GMM(
        lambda w, b: (
            (w["count"] - jnp.exp(b[0] + b[1] * w["income"])) * w["income"] ** jnp.arange(powers)
        )
    )
    with pytest.warns(jaxgmm.ConvergenceWarning, match="another start"):
        model.fit(data, [0, slope])


def test_a_moment_that_is_only_nearly_redundant_is_not_dropped_in_silence():
    def g(w, b):
        return (w["y"] - b[0]) * jnp.array([1, w["x"], w["x"] + w["gap"] * w["y"] ** 2])

    model = GMM(g, drop_redundant=True)
    assert model.fit(DATA | {"gap": 0 * X}, [0.0]).j_test.df == 1
    with pytest.warns(jaxgmm.InferenceWarning, match=r'"g\[2\]" was taken for redundant'):
        model.fit(DATA | {"gap": np.full(80, 1e-9)}, [0.0])
