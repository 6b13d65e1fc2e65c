import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.linalg import inv
from numpy.testing import assert_allclose

import jaxgmm
from jaxgmm.models.structural.newton_update import newton_update
from jaxgmm.models.structural.two_stage import two_stage
from tests.inference import designs
from tests.inference.designs import DATA, START, N, fitted, flat


def first_stage(w, a):
    return w["z"] * (w["x"][1] - w["z"] @ a)


def second_stage(w, b, a):
    regressors = jnp.array([1, jnp.tanh(w["z"] @ a)])
    return regressors * (w["y"] - regressors @ b)


@pytest.mark.parametrize(
    "covariance", [jaxgmm.Cluster("firm"), pytest.param(jaxgmm.HAC(3), marks=pytest.mark.slow)]
)
def test_two_exactly_identified_stages_agree_with_the_stacked_system(covariance):
    def stacked(w, p):
        return jnp.append(second_stage(w, p[:2], p[2:]), first_stage(w, p[2:]))

    data = DATA | {"y": DATA["y"].copy(), "weight": np.exp(DATA["z"][:, 1] / 4)}
    data["weight"][7] = np.nan
    options = {"missing": "drop", "weights": "weight"}
    both = jaxgmm.GMM(stacked, covariance=covariance).fit(data, np.full(7, 0.3), **options)
    first = jaxgmm.GMM(first_stage, covariance=covariance).fit(data, np.zeros(5), **options)
    fit = two_stage(first, second_stage, data, [0.0, 0.0])
    assert fit.n_obs == N - 1
    assert_allclose(fit.params, both.params[:2], rtol=1e-8)
    assert_allclose(fit.cov, both.cov[:2, :2], rtol=1e-7)
    with pytest.raises(jaxgmm.OptionError, match="moments of both stages"):
        fit.break_test()
    with pytest.raises(jaxgmm.DataError, match="299 rows"):
        two_stage(first, second_stage, {name: x[1:] for name, x in data.items()}, [0.0, 0.0])


def test_an_overidentified_second_stage_is_weighted_by_the_corrected_covariance():
    first, y, z = fitted(method="one-step"), DATA["y"], DATA["z"]
    fit = two_stage(first, lambda w, b, a: w["z"][:2] * (w["y"] - a["const"] - b), DATA, 0.0)
    a, instruments = flat(first.params), z[:, :2]
    influence = designs.rows(a) @ designs.sensitivity(designs.first_weight())[0]
    slope, level = instruments.mean(0), instruments.T @ (y - a[0]) / N
    rows = instruments * (y - a[0] - slope @ level / (slope @ slope))[:, None]
    rows -= np.outer(influence, slope)
    weight = inv(rows.T @ rows / N)
    assert_allclose(fit.weight, weight)
    assert_allclose(fit.params, slope @ weight @ level / (slope @ weight @ slope))


def test_in_a_linear_model_one_newton_step_from_2sls_is_two_step_gmm():
    start, full = fitted(method="one-step").params, fitted(vcov="unadjusted")
    update = newton_update(jaxgmm.GMM(designs.g, vcov="unadjusted"), DATA, start)
    assert_allclose(flat(update.params), flat(full.params))
    assert_allclose(update.cov, full.cov)
    assert_allclose(update.j_test.statistic, full.j_test.statistic)
    assert "One Gauss-Newton step" in str(update)

    model = jaxgmm.GMM(designs.g, constraint={"slope": 0.4})
    expected, _ = designs.restricted(designs.second_weight(), np.eye(3)[1:2], [0.4])
    assert_allclose(flat(newton_update(model, DATA, start).params), expected)


def test_a_newton_step_is_refused_outside_the_bounds_and_with_a_corrected_vcov():
    with pytest.raises(jaxgmm.OptionError, match="outside the bounds"):
        newton_update(jaxgmm.GMM(designs.g, bounds={"slope": (None, 0.1)}), DATA, START)
    with pytest.raises(jaxgmm.OptionError, match="how the start was estimated"):
        newton_update(jaxgmm.GMM(designs.g, vcov="windmeijer"), DATA, START)


@pytest.mark.slow
@pytest.mark.parametrize("constraint", [None, lambda b: b[0] * b[1] - 0.06])
def test_a_newton_step_comes_within_a_small_part_of_a_standard_error_of_the_minimum(constraint):
    n = 40_000
    data = designs.draw(n)
    errors = data["y"] - data["x"] @ [1.0, 0.5, 0.3]
    data["y"] = np.exp(data["x"] @ [0.2, 0.3, 0.1]) + errors
    g = jaxgmm.instrumented(lambda w, b: w["y"] - jnp.exp(w["x"] @ b), lambda w: w["z"])
    model = jaxgmm.GMM(g, constraint=constraint)
    start = np.array([0.2, 0.3, 0.1]) + 3 / np.sqrt(n)
    full, update = model.fit(data, start), newton_update(model, data, start)
    assert (np.abs(start - full.params) > full.std_errors).all()
    assert (np.abs(update.params - full.params) < 0.2 * full.std_errors).all()
    assert_allclose(update.std_errors, full.std_errors, rtol=0.02)


def test_what_is_amiss_in_the_first_stage_is_told_of_in_the_second():
    data = {"y": DATA["y"], "one": 1.0 * (np.arange(N) == 3)}
    first = jaxgmm.iv("y ~ one", data)
    assert two_stage(first, lambda w, b, a: w["y"] + a["Intercept"] - b, data, 0.0).converged
    with pytest.warns(jaxgmm.InferenceWarning):
        first = jaxgmm.GMM(lambda w, a: w["y"] - a, bounds={"b": (99, None)}).fit(data, 100.0)
    with pytest.warns(jaxgmm.InferenceWarning, match="In the first stage: .* at a bound"):
        fit = two_stage(first, lambda w, b, a: w["y"] + a - b, data, 0.0)
    assert "In the first stage" in str(fit)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "cause"),
    [({"vcov": "misspecified"}, "false model"), ({"bounds": {"b": (99, None)}}, "earlier stage")],
)
def test_so_is_what_its_bootstrap_cannot_allow_for(options, cause):
    with pytest.warns(jaxgmm.InferenceWarning, match=cause):  # noqa: PT031
        warnings.filterwarnings("ignore", "(In the first stage|The estimate of)")
        first = jaxgmm.GMM(lambda w, a: w["z"][1:3] - a, **options).fit(DATA, 100.0)
        two_stage(first, lambda w, b, a: w["y"] + a - b, DATA, 0.0).bootstrap(9, seed=0)


def test_a_second_stage_that_copies_the_first_has_its_corrected_error():
    rng = np.random.default_rng(3)
    z, (u, v) = rng.normal(size=(80, 20)), rng.normal(size=(2, 80))
    x = z.sum(1) / 3 + u + v
    data = {"z": z, "x": x, "y": u * np.abs(z[:, 1])}

    def g(w, a):
        return (w["y"] - a * w["x"]) * w["z"]

    first = jaxgmm.GMM(g, vcov="windmeijer", covariance=jaxgmm.Robust(center=True)).fit(data, 0.0)
    second = two_stage(first, lambda w, b, a: b - a + 0 * w["x"], data, 0.0)
    assert_allclose(second.std_errors, first.std_errors, rtol=1e-8)


@pytest.mark.slow
def test_only_what_depends_on_an_unmeasured_parameter_loses_its_error():
    data = {"y": DATA["y"], "one": 1.0 * (np.arange(N) == 3), "z": DATA["z"][:, 1]}
    first = jaxgmm.iv("y ~ one", data)

    def exact(w, b, a):
        return jnp.array([w["y"] + a["one"] - b["lost"], w["z"] - b["kept"]])

    fit = two_stage(first, exact, data, {"lost": 0.0, "kept": 0.0})
    assert np.isnan(fit.std_errors["lost"])
    assert_allclose(fit.std_errors["kept"], data["z"].std() / np.sqrt(N))
    assert '"lost", as g uses "one"' in str(fit)
    with pytest.raises(jaxgmm.CovarianceError, match="no standard error"):
        fit.bootstrap(9, seed=0)
    fit = two_stage(first, lambda w, b, a: exact(w, {"lost": b, "kept": b}, a), data, 0.0)
    assert np.isnan(fit.j_test.pvalue)
    assert "no standard error" in str(fit.j_test)


@pytest.mark.slow
def test_a_second_stage_searches_from_its_starts():
    x = 2 + np.random.default_rng(0).normal(size=N) / 10
    first = jaxgmm.GMM(lambda w, a: w - a).fit(x, 0.0)

    def g(w, b, a):
        return jnp.array([b**2 - w * a, (b - w) / 10 + (w - a) ** 2 - 0.01])

    options = {"method": "one-step"}
    assert two_stage(first, g, x, -1.0, **options).params < 0
    fit = two_stage(first, g, x, -1.0, starts=[3.0], **options)
    assert_allclose(fit.params, x.mean(), atol=1e-3)
    assert_allclose(fit.std_errors, x.std() / np.sqrt(N), rtol=0.01)
    assert len(fit.local_minima) == 2


@pytest.mark.slow
def test_a_resample_runs_an_inner_model_once_for_all_its_rows():
    runs = []

    def inner(a):
        return jax.pure_callback(
            lambda x: runs.append(x) or x,
            jax.ShapeDtypeStruct((), float),
            a,
            vmap_method="sequential",
        )

    solved = jax.custom_jvp(inner)
    solved.defjvps(lambda change, *_: change)
    first = jaxgmm.GMM(lambda w, a: w["y"] - a).fit(DATA, 0.0)
    fit = two_stage(first, lambda w, b, a: w["y"] ** 2 - solved(a * b), DATA, 1.0)
    runs.clear()
    fit.bootstrap(2, seed=0)
    assert 0 < len(runs) < 60


def test_a_second_stage_counts_the_effects_that_the_first_absorbed():
    x, y = np.random.default_rng(0).normal(size=(2, 100, 3))
    data = {"x": x.ravel(), "y": y.ravel(), "firm": np.arange(300) // 3}
    first = jaxgmm.iv("y ~ x", data, absorb="firm")
    fit = two_stage(first, lambda w, b, a: b - a["x"] + 0 * w["x"], data, 0.0)
    x, y = (each - each.mean(1, keepdims=True) for each in (x, y))
    scores = x * (y - x * (x * y).sum() / (x**2).sum()) / (x**2).sum()
    assert_allclose(fit.std_errors, np.sqrt((scores**2).sum() * 300 / (300 - 99)))
