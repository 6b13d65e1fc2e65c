"""S, K, CLR and the likelihood ratio are taken at the lowest minimum, which a grid finds too."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxgmm
from jaxgmm import GMM, HAC, Cluster, Robust
from jaxgmm.engine.status import Status

COVARIANCES = {"robust": Robust(), "hac": HAC(2), "cluster": Cluster("group")}


def sine_data(seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(0, 3, 150)
    y = np.sin(2 * x) + 0.7 * rng.normal(size=150)
    return {"y": y, "x": x, "z": x[:, None] ** np.arange(4), "group": np.arange(150) // 3}


def sine(w, b, xp=jnp):
    return (w["y"] - b[0] * xp.sin(b[1] * w["x"]))[..., None] * w["z"]


def exponential_data(seed):
    rng = np.random.default_rng(seed)
    z, u = rng.normal(size=(150, 3)), rng.normal(size=150)
    x = 0.3 * z[:, 0] + 0.15 * z[:, 1] + 0.5 * u + 0.7 * rng.normal(size=150)
    return {"y": np.exp(0.375 + 0.7 * x + 0.5 * u), "x": x, "z": np.c_[np.ones(150), z]}


def exponential(w, b, xp=jnp):
    return (w["y"] * xp.exp(-b[0] - b[1] * w["x"]) - 1)[..., None] * w["z"]


def euler_data():
    frame = jaxgmm.datasets.us_consumption().dropna()
    z = np.c_[np.ones(len(frame)), frame["growth_lag"], frame["tbill_lag"]]
    return {"growth": frame["growth"].to_numpy(), "tbill": frame["tbill"].to_numpy(), "z": z}


def euler(w, b, xp=jnp):
    return (b[0] * w["growth"] ** -b[1] * w["tbill"] - 1)[..., None] * w["z"]


def s_of(rows, kind="robust"):
    terms = rows.reshape(-1, 3, rows.shape[1]).sum(1) if kind == "cluster" else rows
    cov = terms.T @ terms
    for lag in (1, 2) if kind == "hac" else ():
        cov = cov + (1 - lag / 3) * (rows[lag:].T @ rows[:-lag] + rows[:-lag].T @ rows[lag:])
    return rows.sum(0) @ np.linalg.solve(cov, rows.sum(0))


def ratio_of(rows):
    """Owen's ratio by damped Newton steps, which stay inside the domain."""
    multipliers = np.zeros(rows.shape[1])
    for _ in range(100):
        scaled = rows / (1 + rows @ multipliers)[:, None]
        step = np.linalg.lstsq(scaled, np.ones(len(rows)), rcond=None)[0]
        if (size := np.linalg.norm(scaled @ step)) < 1e-9:
            return 2 * np.log(1 + rows @ multipliers).sum()
        multipliers += step / (1 + size)
    return 1e9


def lowest(height, low, high, points=200):
    grid = np.linspace(low, high, points)
    best = np.argmin([height(x) for x in grid])
    around = grid[max(best - 1, 0)], grid[min(best + 1, points - 1)]
    return optimize.minimize_scalar(height, bounds=around, options={"xatol": 1e-9})


@pytest.mark.parametrize("kind", COVARIANCES)
@pytest.mark.parametrize("amplitude", [-1.0, 3.0])
def test_s_is_the_least_within_bounds_under_every_covariance(kind, amplitude):
    data = sine_data(2)
    fit = GMM(sine, covariance=COVARIANCES[kind], bounds={1: (-10, 10)}).fit(data, [1.0, 2.0])
    right = lowest(lambda x: s_of(sine(data, [amplitude, x], np), kind), -10, 10)
    found = fit.s_test({0: amplitude})
    assert found.statistic == pytest.approx(right.fun, rel=1e-5)
    assert found.params == pytest.approx([amplitude, right.x], rel=1e-3)


@pytest.mark.parametrize("black_box", [False, True])
def test_the_mirror_image_of_the_estimate_is_found_without_bounds(black_box):
    data = sine_data(0)
    g = (lambda w, b: sine(w, b, np)) if black_box else sine
    fit = GMM(g, black_box=black_box, whole_sample=black_box).fit(data, [1.0, 2.0])
    right = lowest(lambda x: s_of(sine(data, [-1, x], np)), -10, 10)
    assert fit.s_test({0: -1.0}).statistic == pytest.approx(right.fun, rel=1e-5)


def test_a_valley_narrower_than_the_steps_of_the_search_is_found():
    data = exponential_data(1)
    fit = GMM(exponential, covariance=HAC(2)).fit(data, [0.5, 0.7])
    right = lowest(lambda x: s_of(exponential(data, [1.5, x], np), "hac"), -8, 8)
    assert fit.s_test({0: 1.5}).statistic == pytest.approx(right.fun, rel=1e-5)


def test_k_and_clr_are_taken_where_s_is_least():
    data = sine_data(0)
    fit = GMM(sine).fit(data, [1.0, 2.0])
    at = lowest(lambda x: s_of(sine(data, [-0.8, x], np)), -10, 10).x
    rows, x = sine(data, [-0.8, at], np), data["x"]
    slopes = np.stack([-np.sin(at * x), 0.8 * x * np.cos(at * x)])[:, :, None] * data["z"]
    cov = rows.T @ rows
    pull = np.linalg.solve(cov, rows.sum(0))
    d = slopes.transpose(0, 2, 1) @ (1 - rows @ pull)
    k = (d @ pull) @ np.linalg.solve(d @ np.linalg.solve(cov, d.T), d @ pull)
    assert fit.k_test({0: -0.8}).statistic == pytest.approx(k, rel=1e-4)
    found = fit.clr_test({0: -0.8})
    assert found.params[1] == pytest.approx(at, rel=1e-5)
    assert k <= found.statistic <= s_of(rows)


@pytest.mark.parametrize("test", ["s", "k", "clr"])
def test_a_grid_gives_the_single_tests_and_says_where_they_ended(test):
    fit, grid = GMM(euler).fit(euler_data(), [1.0, 1.0]), [0.95, 1.0, 1.05]
    single = [getattr(fit, f"{test}_test")({0: value}) for value in grid]
    found = fit.confidence_set({0: grid}, test=test)
    assert found.pvalues == pytest.approx([each.pvalue for each in single], rel=1e-6)
    assert found.others["b[1]"] == pytest.approx([each.params[1] for each in single], rel=1e-6)


def test_bounds_rule_out_a_far_valley():
    data = euler_data()
    for bounds, ends in ((None, (-200, 600)), ({1: (-20, 20)}, (-20, 20))):
        found = GMM(euler, bounds=bounds).fit(data, [1.0, 1.0]).s_test({0: 1.01})
        right = lowest(lambda x: s_of(euler(data, [1.01, x], np)), *ends, points=400)
        assert found.statistic == pytest.approx(right.fun, rel=1e-5)
        assert f"at b[1] = {right.x:.4g}" in repr(found)


@pytest.mark.slow
def test_the_ends_of_a_searched_set_are_where_the_single_test_turns():
    fit = GMM(sine, bounds={0: (-3, 3), 1: (-5, 5)}).fit(sine_data(0), [1.0, 2.0])
    pieces = fit.confidence_set("b[0]").pieces
    assert len(pieces) == 2
    assert pieces[0] == pytest.approx([-pieces[1][1], -pieces[1][0]], rel=1e-6)
    for end in np.ravel(pieces):
        assert fit.s_test({0: end}).pvalue == pytest.approx(0.05, rel=1e-5)


@pytest.mark.slow
def test_a_study_takes_the_minimum_that_a_single_test_does():
    data, model = sine_data(0), GMM(sine)

    def simulate(key, b):
        return {"y": jnp.asarray(data["y"]) + 0 * jax.random.normal(key), **others}

    others = {"x": data["x"], "z": data["z"]}

    def statistics(fit):
        return {name: getattr(fit, f"{name}_test")({0: -0.8}) for name in ("s", "k", "clr")}

    study = model.monte_carlo(simulate, [1.0, 2.0], replications=2, seed=0, statistics=statistics)
    for name, single in statistics(model.fit(data, [1.0, 2.0])).items():
        assert study.statistics[name].statistic == pytest.approx([single.statistic] * 2, rel=1e-5)


def test_a_likelihood_ratio_is_the_least_under_the_null():
    data = exponential_data(4)
    fit = GMM(exponential, method="el").fit(data, [0.5, 0.7])
    right = lowest(lambda x: ratio_of(exponential(data, [1.5, x], np)), -4, 5, points=40)
    found = fit.dm({0: 1.5})
    assert found.statistic + fit.criterion == pytest.approx(right.fun, rel=1e-6)
    assert found.params[1] == pytest.approx(right.x, rel=1e-4)


@pytest.mark.parametrize("method", ["two-step", "cue", "el"])
def test_a_minimum_at_which_a_column_of_the_jacobian_vanishes_is_called_that(method):
    """A square cannot reach a negative mean, and comes nearest at zero."""
    data = np.random.default_rng(0).normal(size=(200, 2)) - 0.4
    with pytest.warns(jaxgmm.ConvergenceWarning, match="loses rank"):
        fit = GMM(lambda w, b: w - b[0] ** 2, method=method).fit(data, [1.0])
    assert fit.status == Status.NOT_IDENTIFIED
    assert fit.params == pytest.approx([0], abs=1e-6)


@pytest.mark.parametrize("method", ["one-step", "two-step", "iterated", "cue", "el"])
@pytest.mark.parametrize("covariance", [Robust(), HAC()], ids=["robust", "hac"])
def test_a_dropped_moment_gives_the_fit_without_it(method, covariance):
    data = exponential_data(0)

    def numbers(z, **options):
        model = GMM(exponential, method=method, covariance=covariance, **options)
        fit = model.fit({**data, "z": z}, [0.5, 0.7])
        return np.r_[fit.params, fit.std_errors, fit.criterion]

    more = np.c_[data["z"], data["z"] @ [5, -30, 0, 1]]
    assert numbers(more, drop_redundant=True) == pytest.approx(numbers(data["z"]), rel=1e-6)
