import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.linalg import inv
from numpy.testing import assert_allclose

import jaxgmm
from tests.inference import designs
from tests.inference.designs import DATA, START, N, flat
from tests.references import assert_figure, case_named, needs_references, table

slow = pytest.mark.slow


def firms():
    """Arellano and Bond's differenced equations for 1979-1984, with a row for each firm."""
    wide = np.log(table("abdata.csv").set_index(["firm", "year"]).unstack())
    n, w, k, ys = (wide[name].to_numpy() for name in ("emp", "wage", "capital", "output"))

    def change(levels, lag=0):
        return np.diff(levels)[:, 2 - lag : 8 - lag]

    terms = [(n, 1), (n, 2), (w, 0), (w, 1), (k, 0), (ys, 0), (ys, 1)]
    x = np.dstack([*(change(*term) for term in terms), np.tile(np.eye(6), (140, 1, 1))])
    lagged = [np.outer(n[:, s], np.eye(6)[t]) for t in range(6) for s in range(t + 2)]
    z = np.nan_to_num(np.dstack([*lagged, x[:, :, 2:]]))
    present = np.isfinite(change(n) + x.sum(2))
    return {"y": np.nan_to_num(change(n)), "x": np.nan_to_num(x), "z": z * present[:, :, None]}


@needs_references
@pytest.mark.usefixtures("each_form")
def test_windmeijers_errors_match_his_table():
    case, data = case_named("abond_b_2"), firms()
    band = 2 * np.eye(6) - np.eye(6, k=1) - np.eye(6, k=-1)
    weight = inv(np.einsum("ita,ts,isb->ab", data["z"], band, data["z"]))

    def g(w, b):
        return (w["y"] - w["x"] @ b) @ w["z"]

    first = jaxgmm.GMM(g, weight=weight, method="one-step").fit(data, np.zeros(13))
    assert_figure(case_named("abond_b_1"), "params", first.params)
    assert_figure(case_named("abond_b_1"), "se", first.std_errors)
    fit = jaxgmm.GMM(g, weight=weight, vcov="windmeijer").fit(data, np.zeros(13))
    assert_figure(case, "params", fit.params)
    assert_figure(case, "windmeijer", fit.std_errors)
    assert_figure(case, "J", fit.j_test.statistic)


def bartlett(rows, lags=3):
    terms = [(1 - j / (lags + 1)) * rows[j:].T @ rows[:-j] for j in range(1, lags + 1)]
    return (rows.T @ rows + sum(terms) + sum(terms).T) / len(rows)


def clustered(rows):
    sums = rows.reshape(-1, 5, rows.shape[1]).sum(1)
    return sums.T @ sums / len(rows)


@pytest.mark.parametrize(
    ("method", "covariance", "estimator"),
    [
        ("two-step", jaxgmm.HAC(3), bartlett),
        pytest.param("iterated", jaxgmm.Cluster("firm"), clustered, marks=slow),
    ],
)
def test_windmeijers_errors_follow_the_weight_back_to_its_estimate(method, covariance, estimator):
    fit = jaxgmm.GMM(designs.g, method=method, covariance=covariance, vcov="windmeijer").fit(
        DATA, START
    )
    first = designs.first_weight()
    at = designs.minimiser(first) if method == "two-step" else flat(fit.params)

    def next_estimate(b):
        return designs.minimiser(inv(estimator(designs.rows(b))))

    steps = 1e-5 * np.eye(3)
    d = np.column_stack([next_estimate(at + e) - next_estimate(at - e) for e in steps]) / 2e-5
    omega = estimator(designs.rows(at))
    usual = inv(designs.jacobian().T @ inv(omega) @ designs.jacobian()) / N
    first_cov = designs.sensitivity(first) @ omega @ designs.sensitivity(first).T / N
    expected = usual + d @ usual + usual @ d.T + d @ first_cov @ d.T
    if method == "iterated":
        expected = inv(np.eye(3) - d) @ usual @ inv(np.eye(3) - d).T
    assert_allclose(fit.cov, expected, rtol=1e-5)
    with pytest.raises(jaxgmm.OptionError, match="constraint=h"):
        fit.restrict({"slope": 0})


def false_model(n=1500):
    """A count whose mean is not exponential, and an instrument that enters it directly."""
    rng = np.random.default_rng(3)
    z = np.column_stack([np.ones(n), rng.uniform(-1.5, 1.5, (n, 2))])
    x = 0.5 * z[:, 1] + 0.3 * z[:, 2] + rng.uniform(-0.5, 0.5, n)
    return {"y": np.exp(0.5 * x) + 0.6 * z[:, 2] + rng.uniform(-1, 1, n), "x": x, "z": z}


exponential = jaxgmm.instrumented(
    lambda w, b: w["y"] - jnp.exp(b[0] + b[1] * w["x"]), lambda w: w["z"]
)


def jackknife(model, data, start, size=1):
    """The estimates without each block of `size` rows, and their standard errors."""
    n = len(data["y"])
    keep = np.array([np.delete(np.arange(n), range(i, i + size)) for i in range(0, n, size)])
    fits = model.fit_many({name: column[keep] for name, column in data.items()}, start)
    assert fits.converged.all()
    return fits.params, np.sqrt((len(keep) - 1) * fits.params.var(0))


@pytest.mark.parametrize(
    "method", ["two-step", *(pytest.param(m, marks=slow) for m in ("one-step", "iterated", "cue"))]
)
def test_misspecified_errors_are_within_3_percent_of_the_jackknife_on_a_false_model(method):
    data = false_model()
    fit = jaxgmm.GMM(exponential, method=method, vcov="misspecified").fit(data, [0.0, 0.5])
    without, errors = jackknife(jaxgmm.GMM(exponential, method=method), data, fit.params)
    assert fit.j_test.pvalue < 1e-10
    assert_allclose(fit.std_errors, errors, rtol=0.03)
    misses = fit.influence().to_numpy() - (fit.params - without)
    assert (np.linalg.norm(misses, axis=0) < 0.03 * errors).all()
    spread = fit.sensitivity().to_numpy()
    sandwich = np.sqrt(np.diag(spread @ fit.moment_cov @ spread.T) / 1500)
    assert np.abs(sandwich / errors - 1).max() > 0.05
    with pytest.raises(jaxgmm.OptionError, match="only if the model is true"):
        fit.lm({"b[1]": 0})


@slow
@pytest.mark.parametrize(
    ("options", "size"),
    [
        ({"covariance": jaxgmm.Cluster("firm")}, 3),
        ({"covariance": jaxgmm.Homoskedastic()}, 1),
        ({"constraint": lambda b: b[0] - (b[1] - 0.6) ** 2}, 1),
    ],
)
def test_misspecified_errors_match_the_jackknife_for_other_recipes(options, size):
    data = false_model() | {"firm": np.arange(1500) // 3}
    fit = jaxgmm.GMM(exponential, vcov="misspecified", **options).fit(data, [0.0, 0.5])
    _, errors = jackknife(jaxgmm.GMM(exponential, **options), data, fit.params, size)
    assert_allclose(fit.std_errors, errors, rtol=0.03)


@slow
def test_misspecified_errors_pass_through_a_while_loop_and_reach_batches():
    def looped(w, b):
        index = b[0] + b[1] * w["x"]
        first = (0, jnp.exp(index / 4))
        _, mean = jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] ** 2), first)
        return w["y"] - mean

    data = false_model(200)
    direct = jaxgmm.GMM(exponential, vcov="misspecified").fit(data, [0.0, 0.5])
    model = jaxgmm.GMM(jaxgmm.instrumented(looped, lambda w: w["z"]), vcov="misspecified")
    batch = model.fit_many({name: column[None] for name, column in data.items()}, [0.0, 0.5])
    assert_allclose(batch.std_errors[0], direct.std_errors, rtol=1e-6)


@slow
def test_misspecified_errors_of_one_step_under_hac_are_those_of_hall_and_inoue():
    model = jaxgmm.GMM(
        designs.g,
        method="one-step",
        weight=np.eye(5),
        covariance=jaxgmm.HAC(3),
        vcov="misspecified",
    )
    data = designs.draw(invalid=0.8)
    rows, slope = designs.rows(designs.minimiser(np.eye(5), data), data), designs.jacobian(data)
    scores = rows @ slope - data["x"] * (data["z"] @ rows.mean(0))[:, None]
    assert_allclose(model.fit(data, START).cov, bartlett(scores @ inv(slope.T @ slope)) / N)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"vcov": "windmeijer", "method": "one-step"}, "earlier estimate"),
        ({"vcov": "windmeijer", "method": "cue"}, "earlier estimate"),
        ({"vcov": "misspecified", "covariance": jaxgmm.HAC()}, "HAC weight"),
        (
            {"vcov": "misspecified", "covariance": jaxgmm.Cluster(["firm", np.arange(N) % 7])},
            "two-",
        ),
        ({"vcov": "misspecified", "weight": lambda data: np.eye(5)}, "function of the data"),
    ],
)
def test_a_correction_without_a_theory_is_refused(options, reason):
    with pytest.raises(jaxgmm.OptionError, match=reason):
        jaxgmm.GMM(designs.g, **options).fit(DATA, START)


@pytest.mark.parametrize(
    ("covariance", "theirs"),
    [
        (jaxgmm.Cluster("firm"), {"cov_type": "cluster", "cov_kwds": {"groups": DATA["firm"]}}),
        pytest.param(jaxgmm.Robust(), {"cov_type": "HC1"}, marks=slow),
        pytest.param(jaxgmm.Homoskedastic(), {}, marks=slow),
    ],
)
def test_the_small_sample_factor_and_its_t_and_f_match_statsmodels(covariance, theirs):
    g = jaxgmm.instrumented(designs.residual, lambda w: w["x"])
    fit = jaxgmm.GMM(g, covariance=covariance, small_sample=True).fit(DATA, START)
    ols = sm.OLS(DATA["y"], DATA["x"]).fit(use_t=True, **theirs)
    assert_allclose(fit.cov, ols.cov_params())
    assert_allclose(fit.to_frame()["pvalue"], ols.pvalues)
    assert_allclose(fit.conf_int(), ols.conf_int())
    test, expected = fit.wald({"slope": 0.8, "control": 0.3}), ols.f_test("x1 = 0.8, x2 = 0.3")
    assert test.distribution == f"F(2, {expected.df_denom:.0f})"
    assert_allclose([test.statistic, test.pvalue], [expected.fvalue, expected.pvalue])
    if not theirs:
        assert_allclose(fit.dm({"slope": 0.8, "control": 0.3}).statistic, expected.fvalue)
