import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxgmm
from jaxgmm.replication import summaries
from tests.replication.designs import MODEL, TRUTH, numbers, simulate, study, within_error


def statistics(fit):
    return {"wald": fit.wald({"slope": 0.5}), "x": jnp.array([fit.data["x"].mean(), 7.0])}


def test_replication_i_is_the_fit_on_the_key_folded_with_i():
    results = study(seed=3)
    for i in (0, 39):
        fit = MODEL.fit(simulate(jax.random.fold_in(jax.random.key(3), i), TRUTH), TRUTH)
        assert results.params["slope"][i] == pytest.approx(fit.params["slope"], rel=1e-7)


def test_the_total_count_changes_no_replication_and_the_seed_changes_all():
    np.testing.assert_array_equal(numbers(study(3000))[:40], numbers(study(40)))
    assert not np.isin(study(seed=1).j_stat, study(3000).j_stat).any()


def test_intervals_cover_and_j_has_its_size():
    figures = study(4000).summary().to_frame()["value"]
    assert within_error(figures["slope: coverage"], 0.95, 4000)
    assert within_error(figures["level: coverage"], 0.95, 4000)
    assert within_error(figures["J test: rejection"], 0.05, 4000)


def test_the_summary_holds_the_textbook_figures():
    results = study(500)
    figures = results.summary(level=0.8).to_frame()
    misses, errors = results.params["slope"] - 0.5, results.std_errors["slope"]
    expected = {
        "slope: bias": misses.mean(),
        "slope: median bias": np.median(misses),
        "slope: std dev": misses.std(ddof=1),
        "slope: RMSE": np.sqrt((misses**2).mean()),
        "slope: mean std error": errors.mean(),
        "slope: coverage": (np.abs(misses) < stats.norm.ppf(0.9) * errors).mean(),
        "J test: rejection": (results.j_stat > stats.chi2.ppf(0.8, 1)).mean(),
    }
    np.testing.assert_allclose(figures.loc[list(expected), "value"], list(expected.values()))
    assert str(pickle.loads(pickle.dumps(results))) == str(results)


@pytest.mark.parametrize("figure", ["mean", "median", "std_dev", "root_mean_square"])
def test_a_monte_carlo_error_is_the_spread_of_its_figure_over_studies(figure):
    studies = np.random.default_rng(0).standard_t(12, (1000, 800)) + 0.3
    values, errors = np.array([getattr(summaries, figure)(draws) for draws in studies]).T
    assert errors.mean() == pytest.approx(values.std(), rel=3.5 / np.sqrt(2 * 1000))


def test_statistics_see_each_replications_fit_and_data():
    results = study(statistics=statistics)
    z = (results.params["slope"] - 0.5) / results.std_errors["slope"]
    np.testing.assert_allclose(results.statistics["wald"].statistic, z**2)
    np.testing.assert_allclose(results.statistics["wald"].pvalue, 2 * stats.norm.sf(np.abs(z)))
    data = simulate(jax.random.fold_in(jax.random.key(0), 5), TRUTH)
    np.testing.assert_allclose(results.statistics["x"][5], [data["x"].mean(), 7])
    assert {"wald", "pvalue(wald)", "x[1]"} <= set(results.to_frame())


def test_a_power_curve_follows_the_noncentral_law_and_compiles_nothing_new(compilations):
    error = study(statistics=statistics).std_errors["slope"].mean()
    compilations.clear()
    shifts = np.array([0.0, 1.0, 2.0])
    over = {"slope": 0.5 + error * shifts}
    curve = MODEL.power_curve(
        simulate, TRUTH, over, replications=1500, seed=0, statistics=statistics
    )
    assert compilations == []
    power = stats.norm.sf(1.96 - shifts) + stats.norm.cdf(-1.96 - shifts)
    assert within_error(curve.to_frame()["wald"].to_numpy(), power, 1500).all()


def test_failures_are_counted_and_left_out_and_truth_may_hold_more_than_start():
    def sometimes_missing(key, b):
        data = simulate(key, b)
        return {**data, "y": jnp.where(data["z"][0] > b["edge"], jnp.nan, data["y"])}

    with pytest.warns(jaxgmm.ConvergenceWarning, match="of 200 replications failed"):
        results = MODEL.monte_carlo(
            sometimes_missing, {"edge": 0.5, **TRUTH}, start=TRUTH, replications=200, seed=0
        )
    assert within_error(results.n_failed / 200, 0.25, 200)
    assert f"{results.n_failed} not finite" in results.summary()
    bias = study(200).params["level"][results.converged].mean() - 1
    assert results.summary().to_frame().loc["level: bias", "value"] == pytest.approx(bias)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"simulate": lambda key, b: {c: np.ones(9) for c in "xyz"}}, "does not use its key"),
        ({"simulate": lambda key, b: np.exp(b["slope"])}, "jax.numpy"),
        ({"simulate": lambda key, b: key.exponential(size=9)}, "no NumPy Generator"),
        ({"replications": 0}, "replications must be a whole number"),
        ({"seed": 1.5}, "seed must be a whole number"),
        ({"start": {"slope": 0, "levle": 0}}, 'truth has no value for "levle"'),
        ({"batch_size": 0}, "batch_size must be"),
        ({"statistics": ["wald"]}, "statistics must be a function"),
        ({"executor": 4}, "executor must be"),
        ({"checkpoints": "a"}, 'Did you mean "checkpoint"'),
    ],
)
def test_bad_arguments_are_named(change, message):
    arguments = {"simulate": simulate, "truth": TRUTH, "replications": 5, "seed": 0}
    with pytest.raises(jaxgmm.GMMError, match=message):
        MODEL.monte_carlo(**arguments | change)


@pytest.mark.slow
def test_data_simulated_in_float32_are_fitted_as_they_are():
    def simulate(key, b):
        return (b[0] + jax.random.normal(key, (9,))).astype("float32")

    def statistics(fit):
        return {"mean": fit.data.astype(float).mean()}

    model = jaxgmm.GMM(lambda w, b: w - b[0])
    study = model.monte_carlo(simulate, [4.0], statistics=statistics, replications=2, seed=0)
    np.testing.assert_allclose(study.params[:, 0], study.statistics["mean"], rtol=1e-12)
