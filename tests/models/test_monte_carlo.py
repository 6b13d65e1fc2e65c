"""Several estimators over several designs."""

import pickle
import runpy
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgmm
from jaxgmm.replication import runner
from tests.references import case_named, needs_references


def simulate(key, b):
    return b["mean"] * jax.random.exponential(key, (80,))


def two_moments(w, b):
    return jnp.array([w - b["mean"], w**2 - 2 * b["mean"] ** 2])


ESTIMATORS = {"average": jaxgmm.GMM(lambda w, b: w - b["mean"]), "GMM": jaxgmm.GMM(two_moments)}
DESIGNS = {"low": (simulate, {"mean": 1.0}), "high": (simulate, {"mean": 3.0})}


def run(estimators=ESTIMATORS, designs=DESIGNS, **options):
    return jaxgmm.monte_carlo(estimators, designs, **{"replications": 50, "seed": 4} | options)


def test_each_cell_is_that_models_own_study_and_all_see_the_same_data():
    found = run(statistics=lambda fit: {"sum": fit.data.sum()})
    for design, (_, truth) in DESIGNS.items():
        row = found.studies[design]
        data = [simulate(jax.random.fold_in(jax.random.key(4), i), truth) for i in range(50)]
        np.testing.assert_allclose(row["average"].params["mean"], np.mean(data, 1))
        np.testing.assert_allclose(row["GMM"].statistics["sum"], np.sum(data, 1))
        alone = ESTIMATORS["GMM"].monte_carlo(simulate, truth, replications=50, seed=4)
        np.testing.assert_allclose(row["GMM"].params["mean"], alone.params["mean"])


def test_the_table_has_each_figure_with_its_error_under_its_design_and_estimator():
    found = run()
    table = found.summary(0.8).to_frame()
    for design, row in found.studies.items():
        for title, study in row.items():
            own = study.summary(0.8).to_frame()
            assert dict(own.stack()).items() <= dict(table[title][design]).items()
    assert np.isnan(table["average"]["low", "J test: rejection", "value"])
    misses = found.studies["high"]["average"].params["mean"] - 3
    error = found.to_frame()["average"]["high", "mean: bias", "mc_error"]
    assert error == pytest.approx(misses.std(ddof=1) / 50**0.5)
    text = found.summary(0.8)
    assert "Coverage of 80% intervals; tests at 20%" in text
    assert "Truth: mean = 1 for low; mean = 3 for high" in text
    assert str(pickle.loads(pickle.dumps(found))) == str(found)


def test_figures_choose_rows_in_their_order():
    found = run()
    table = found.summary(rows=["J test", "RMSE", "mean: bias"]).to_frame()
    rows = dict.fromkeys(table.xs("low").index.get_level_values(0))
    assert list(rows) == ["J test: rejection", "mean: RMSE", "mean: bias", ""]
    with pytest.raises(jaxgmm.OptionError, match='Did you mean "coverage"'):
        found.summary(rows="coverge")
    with pytest.raises(jaxgmm.OptionError, match="must be a list"):
        found.summary(rows=[])


def test_titles_stay_text_in_every_format():
    summary = run({"a_1 & <b>": ESTIMATORS["GMM"]}, {"50% | <i>": DESIGNS["low"]}).summary()
    assert not {"<b>", "<i>"} & set(summary.to_html().replace(">", "> ").split())
    assert r"a\_1 \&" in summary.to_latex()
    assert r"50\%" in summary.to_latex()
    assert r"\|" in summary.to_markdown()


def test_starts_and_statistics_may_differ_by_estimator():
    estimators = ESTIMATORS | {"root": jaxgmm.GMM(lambda w, b: w - b["root"] ** 2)}
    found = run(
        estimators,
        {"one": (simulate, {"mean": 4.0, "root": -2.0})},
        start={"average": {"mean": 0.0}, "GMM": {"mean": 4.0}, "root": {"root": -1.0}},
        statistics={"root": lambda fit: {"mean": fit.delta(lambda b: b["root"] ** 2)}},
    )
    row = found.studies["one"]
    assert row["average"].statistics == {}
    np.testing.assert_allclose(row["root"].params["root"], -(row["average"].params["mean"] ** 0.5))
    rmse = found.to_frame().loc["one", "mean: RMSE", "value"]
    assert rmse["root"] == pytest.approx(rmse["average"])


def test_one_checkpoint_resumes_and_takes_more_of_everything(tmp_path, monkeypatch):
    run({"GMM": ESTIMATORS["GMM"]}, {"low": DESIGNS["low"]}, replications=20, checkpoint=tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["study-low-gmm-624edc7fb6"]
    expected, computed, sweep = str(run()), [], runner._sweep

    def counting(workers, shape, index, *rest):
        computed.append(len(index))
        sweep(workers, shape, index, *rest)

    monkeypatch.setattr(runner, "_sweep", counting)
    for _ in range(2):
        assert str(run(checkpoint=tmp_path)) == expected
    assert computed == [50, 30, 50, 50]
    with pytest.raises(jaxgmm.CheckpointError, match=r'For "GMM" in "low".*differs in the method'):
        run({"GMM": jaxgmm.GMM(two_moments, method="cue")}, checkpoint=tmp_path)
    with pytest.raises(jaxgmm.CheckpointError, match="that of a single study"):
        run(checkpoint=next(tmp_path.iterdir()))


@pytest.mark.parametrize(
    ("last", "options", "message"),
    [
        (jaxgmm.GMM(lambda w, b: w - b["maen"]), {}, r'For "last" in "low".*maen'),
        (jaxgmm.GMM(two_moments, bounds={"mean": (0, 2)}), {}, r'"last" in "high".*its bounds'),
        (
            jaxgmm.GMM(lambda w, b: (w - b["mean"])[:, None], black_box=True),
            {"batch_size": 4},
            "one at a time",
        ),
    ],
)
def test_a_slip_in_the_last_model_is_found_before_anything_runs(
    monkeypatch, last, options, message
):
    monkeypatch.setattr(runner, "_sweep", None)
    with pytest.raises(jaxgmm.GMMError, match=message):
        run(ESTIMATORS | {"last": last}, **options)


def test_a_title_may_be_a_parameters_name_and_the_notes_show_what_tells_designs_apart():
    designs = {side: (simulate, {"mean": 1.0, "same": 5.0, "side": side}) for side in (1, 2)}
    found = run({"mean": ESTIMATORS["average"]}, designs, start={"mean": 0.0})
    assert "Truth: mean = 1, side = 1 for 1; mean = 1, side = 2 for 2" in found.summary()


def test_failures_are_named_by_their_cell():
    designs = {"gaps": (lambda key, b: jnp.log(simulate(key, b) - 0.01), {"mean": 1.0})}
    with pytest.warns(jaxgmm.ConvergenceWarning, match=r'For "average" in "gaps": \d+ of 50'):
        found = run({"average": ESTIMATORS["average"]}, designs)
    assert f"gaps, average: {found.studies['gaps']['average'].n_failed} of 50" in found.summary()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"estimators": list(ESTIMATORS.values())}, "estimators must be a dict"),
        ({"estimators": {"a": two_moments}}, '"a" must be a GMM'),
        ({"estimators": dict.fromkeys([1, "1"], ESTIMATORS["GMM"])}, "read the same"),
        ({"designs": {}}, "designs must be a dict"),
        ({"designs": {"a": simulate}}, '"a" must be a pair'),
        ({"statistics": {"gmm": len}}, 'statistics names "gmm"'),
        ({"start": {"GMM": {"mean": 1.0}, "avg": {"mean": 1.0}}}, 'start names "avg"'),
        ({"replications": 0}, "replications must be"),
        ({"checkpoint": 3}, "must name a folder"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(jaxgmm.GMMError, match=message):
        run(**change)


@needs_references
@pytest.mark.slow
@pytest.mark.optimised
def test_the_example_reproduces_the_table_of_hwang_kang_and_lee(monkeypatch):
    script = str(Path(__file__).parents[2] / "examples" / "published_study.py")
    monkeypatch.setattr(sys, "argv", [script, "50000"])
    beside = runpy.run_path(script)["beside"]
    rows = {
        "mean": ("", "mean"),
        "sd": ("", "std dev"),
        "se": ("", "mean std error"),
        "t_size": ("", "size"),
        "se_windmeijer": (" windmeijer", "mean std error"),
        "t_size_windmeijer": (" windmeijer", "size"),
        "se_doubly_corrected": (" misspecified", "mean std error"),
    }
    count = 0
    for size, methods in case_named("mc_heteroskedastic_iv")["expected"].items():
        for method, figures in methods.items():
            for key, text in figures.items():
                title = method.replace("_", "-") + rows[key][0]
                printed, ours, error = beside.loc[f"n = {size[1:]}", title, rows[key][1]]
                rounding = 0.5 * 10.0 ** (2 - len(text))
                assert printed == float(text)
                # The table has twice as many draws, and so half the variance.
                assert abs(ours - printed) < 4 * 1.5**0.5 * error + rounding, (size, title, key)
                count += 1
    assert count == len(beside)


@needs_references
@pytest.mark.slow
@pytest.mark.optimised
def test_the_study_of_normal_moments_in_the_vignette_of_r_gmm():
    def moments(x, b):
        mu, sigma = b
        return jnp.array([mu - x, sigma**2 - (x - mu) ** 2, x**3 - mu * (mu**2 + 3 * sigma**2)])

    hac = jaxgmm.HAC(kernel="quadratic-spectral", bandwidth="andrews", prewhiten=True, center=True)
    estimators = {
        "gmm": jaxgmm.GMM(moments, covariance=hac),
        "ml": jaxgmm.GMM(lambda x, b: moments(x, b)[:2]),
    }
    normal = {"n = 50": (lambda key, b: b[0] + b[1] * jax.random.normal(key, (50,)), [4.0, 2.0])}
    found = run(estimators, normal, replications=20_000).studies["n = 50"]
    for name, figures in case_named("mc_normal_moments")["expected"].items():
        misses = found[name].params[found[name].converged] - [4, 2]
        assert len(misses) > 19_980
        terms = {"bias": misses, "variance": (misses - misses.mean(0)) ** 2, "mse": misses**2}
        for key, each in terms.items():
            error = each.std(0) * (1 / 2000 + 1 / len(each)) ** 0.5
            print(name, key, each.mean(0), figures[key], error)
            assert (abs(each.mean(0) - np.array(figures[key], float)) < 4 * error).all(), (
                name,
                key,
            )
