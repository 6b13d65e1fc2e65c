"""What `statistics` can ask of a replication is what a fit of the same data answers."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats

import jaxgmm
from jaxgmm.inference.breaks import limits
from jaxgmm.inference.outcome import outcome, pvalue
from jaxgmm.tracing import rounding
from tests.replication.designs import MODEL, TRUTH, g, simulate, study, within_error


def drawn(index, simulator=simulate):
    return jax.tree.map(np.array, simulator(jax.random.fold_in(jax.random.key(0), index), TRUTH))


def assert_as_fits(model, ask, simulator=simulate, count=3, pvalues=1e-6):
    found = model.monte_carlo(simulator, TRUTH, replications=count, seed=0, statistics=ask)
    for i in range(count):
        for name, theirs in ask(model.fit(drawn(i, simulator), TRUTH)).items():
            ours = found.statistics[name]
            if not hasattr(theirs, "pvalue"):
                assert ours[i] == theirs
                continue
            assert ours.statistic[i] == pytest.approx(theirs.statistic, rel=1e-5), name
            assert ours.pvalue[i] == pytest.approx(theirs.pvalue, rel=1e-4, abs=pvalues), name
            assert ours.df[i] == theirs.df
    return found


def deltas(fit):
    return {
        "ratio": fit.delta(lambda b: b["slope"] / b["level"]),
        "mean": fit.delta(lambda b: {"at": jnp.exp(b["level"] + b["slope"] * jnp.arange(2))}),
        "cov": fit.cov,
    }


def test_delta_has_the_textbook_error_and_a_parameters_figures():
    found = study(2000, statistics=deltas)
    (slope, level), ratio = found.params.values(), found.statistics["ratio"]
    gradient = np.stack([1 / level, -slope / level**2], 1)
    errors = np.einsum("ri,rij,rj->r", gradient, found.statistics["cov"], gradient) ** 0.5
    assert_allclose(ratio, [slope / level, errors, np.full(2000, 0.5)])
    assert_allclose(found.statistics["mean"].truth["at"][7], np.exp([1, 1.5]))
    figures = found.summary().to_frame()["value"]
    assert figures["ratio: bias"] == pytest.approx((slope / level).mean() - 0.5)
    covered = np.abs(slope / level - 0.5) < stats.norm.ppf(0.975) * errors
    assert figures["ratio: coverage"] == pytest.approx(covered.mean())
    assert within_error(figures["mean.at[1]: coverage"], 0.95, 2000)
    assert_allclose(found.to_frame()[["ratio", "se(ratio)"]].T, ratio[:2])
    x, density = (
        jaxgmm.plot.distribution(found, "ratio", ax=Figure().subplots()).lines[0].get_data()
    )
    assert_allclose(density, stats.norm.pdf(x, 0.5, np.median(errors)))


@pytest.mark.parametrize("black_box", [False, True])
def test_the_truth_of_a_delta_moves_with_the_truth_and_skips_what_is_not_estimated(black_box):
    def shifted(key, b):
        return b["mean"] + b["spread"] * jax.random.normal(key, (30, 1))

    curve = jaxgmm.GMM(lambda w, b: w - b["mean"], black_box=black_box).power_curve(
        shifted,
        {"spread": 0.1, "mean": 1.0},
        {"mean": [2, 3]},
        start={"mean": 0.0},
        replications=2,
        seed=0,
        statistics=lambda fit: {"square": fit.delta(lambda b: b["mean"] ** 2)},
    )
    assert [each.statistics["square"].truth[0] for each in curve.studies] == [4, 9]


def test_a_delta_that_is_undefined_is_counted_and_left_out():
    found = study(statistics=lambda fit: {"log": fit.delta(lambda b: jnp.log(b["slope"] - 0.499))})
    lacking = (found.params["slope"] < 0.499).sum()
    assert f'"log" is undefined in {lacking} more' in found.summary()
    assert np.isfinite(found.summary().to_frame()).all(axis=None)


@pytest.mark.parametrize("null", [{"slope": 1.4}, {"level": 2.85}])  # which frees an endogenous x
def test_the_tests_of_the_reduced_form_are_those_of_a_fit(null):
    linear = jaxgmm.instrumented(
        lambda w, b: w["y"] - b["level"] - b["slope"] * w["x"],
        lambda w: jnp.array([1, w["x"] + w["z"], w["x"] ** 3]),
    )

    def ask(fit):
        return {t: getattr(fit, t)(null, reduced_form=True) for t in ("s_test", "k_test")}

    model = jaxgmm.GMM(linear, covariance=jaxgmm.Homoskedastic(), small_sample=True)
    axes = jaxgmm.plot.distribution(assert_as_fits(model, ask), "s_test", ax=Figure().subplots())
    assert "F(2, 397)" in [text.get_text() for text in axes.get_legend().get_texts()]


@pytest.mark.slow
def test_the_three_tests_of_empirical_likelihood_are_those_of_a_fit():
    assert_as_fits(jaxgmm.GMM(g, method="el"), lambda fit: fit.j_tests)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxgmm.ConvergenceWarning")
def test_the_likelihood_ratio_has_one_rejection_rate_under_any_name():
    model = jaxgmm.GMM(lambda w, b: jnp.array([w - b, w**2 - 2 * b**2]), method="el")
    found = model.monte_carlo(
        lambda key, b: b * jax.random.exponential(key, (8,)),
        1.0,
        replications=500,
        seed=0,
        statistics=lambda fit: {"EL": fit.j_tests, "own": fit.j_test},
    )
    outside = found.status == jaxgmm.Status.OUTSIDE_CONVEX_HULL
    rejected = outside | (found.j_stat > stats.chi2.ppf(0.95, 1))
    rates = found.summary().to_frame()["value"]
    assert outside.sum() > 5
    for name in "J test", "EL.LR", "own":
        assert rates[f"{name}: rejection"] == rejected[outside | found.converged].mean()
    assert "rejects outside the hull" in " ".join(found.summary().split())


def test_what_a_true_constraint_fixes_is_always_covered():
    def fixed(b):
        return b["level"] * b["slope"] - 0.5

    found = jaxgmm.GMM(g, constraint=fixed).monte_carlo(
        simulate, TRUTH, replications=50, seed=0, statistics=lambda fit: {"h": fit.delta(fixed)}
    )
    assert found.statistics["h"].params.any()
    assert found.summary().to_frame()["value"]["h: coverage"] == 1


def test_a_test_of_the_users_does_not_replace_ours_and_dicts_may_nest():
    found = study(statistics=lambda fit: {"J test": fit.wald({"slope": 0}), "b": fit.params})
    rates = found.summary().to_frame()["value"]
    assert rates["J test: rejection"] == 1
    assert rates["J test': rejection"] == (found.j_stat > stats.chi2.ppf(0.95, 1)).mean()
    assert_allclose(found.statistics["b.slope"], found.params["slope"])


@pytest.mark.slow
def test_the_table_says_when_a_scan_left_dates_out():
    def late_dummy(key, b):
        return simulate(key, b) | {"x": 1.0 * (jnp.arange(400) >= 170) * (jnp.arange(400) % 2)}

    def ask(fit):
        test = fit.break_test(trim=0.4)
        return {"sup": test, "path": test.path}

    found = MODEL.monte_carlo(late_dummy, TRUTH, replications=3, seed=0, statistics=ask)
    assert np.isnan(found.statistics["path"][:, :12]).all()
    assert_allclose(found.statistics["sup"].statistic, np.nanmax(found.statistics["path"], 1))
    assert 'In 3 replications "sup" leaves out dates' in found.summary()


def breaks(fit):
    known, scan = fit.break_test(150), fit.break_test(trim=0.48)
    return {
        "known": known,
        "Hall-Sen": known.overidentification,
        "sup": scan,
        "date": scan.n_before,
        "average": scan.average,
        "sup LM": fit.break_test(form="lm"),
    }


def with_firms(key, b):
    return simulate(key, b) | {"firm": jnp.arange(400) // 4, "woven": jnp.arange(400) % 50}


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"covariance": jaxgmm.HAC()},
        {"covariance": jaxgmm.Cluster("firm"), "constraint": lambda b: b["level"] - 2 * b["slope"]},
    ],
)
def test_the_tests_for_a_break_are_those_of_a_fit(options):
    assert_as_fits(jaxgmm.GMM(g, **options), breaks, with_firms)


def test_a_checkpoint_knows_the_statistics_by_text_that_names_no_class(tmp_path):
    study(statistics=deltas, checkpoint=tmp_path)
    header = json.loads(str(np.load(next(tmp_path.iterdir()))["header"]))
    expected = "{'ratio': ['ratio'], 'mean': ['mean.at[0]', 'mean.at[1]'], 'cov': (2, 2)}"
    assert header["identity"]["statistics"] == expected


def test_a_black_box_has_them_too():
    def rows(data, b):
        errors = data["y"] - np.exp(b["level"] + b["slope"] * data["x"])
        return errors[:, None] * np.c_[np.ones(400), data["x"], data["z"]]

    assert_as_fits(jaxgmm.GMM(rows, black_box=True), breaks, count=1)


def test_a_break_test_is_nan_where_a_fit_refuses_it_and_is_not_drawn_as_chi2():
    def ask(fit):
        return {"sup": fit.break_test(form="lm")}

    how = {"replications": 20, "seed": 0, "statistics": ask}
    woven = jaxgmm.GMM(g, covariance=jaxgmm.Cluster("woven")).monte_carlo(with_firms, TRUTH, **how)
    assert np.isnan(woven.statistics["sup"].pvalue).all()
    with pytest.raises(jaxgmm.OptionError, match="null distribution of its own"):
        jaxgmm.plot.distribution(study(statistics=ask), "sup")


@pytest.mark.slow
@pytest.mark.optimised
def test_the_tests_for_an_unknown_date_have_their_size():
    def ask(fit):
        test = fit.break_test(form="lm")
        return {"sup": test, "average": test.average, "exponential": test.exponential}

    def normal(key, b):
        return b + jax.random.normal(key, (3600,))

    model = jaxgmm.GMM(lambda w, b: w - b)
    found = model.monte_carlo(normal, 0.0, replications=10_000, seed=0, statistics=ask)
    for kind, test in found.statistics.items():
        assert within_error((test.pvalue < 0.05).mean(), 0.05, 10_000), kind
        for j in np.argsort(test.pvalue)[[0, 100, 500, 5000]]:
            exact = limits.tail(kind, test.statistic[j], 1, 0.15, 3600)
            assert test.pvalue[j] == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.j_tests, 'method="el"'),
        (lambda fit: fit.break_test("1980Q1"), "number of rows"),
        (lambda fit: fit.break_test(2), "too few rows"),
        (lambda fit: fit.break_test(form="lr"), "not known"),
        (lambda fit: fit.s_test({"slope": 0}, reduced_form=True), "one linear equation"),
        (lambda fit: fit.delta(lambda b: jnp.zeros(0)), "returns nothing"),
        (lambda fit: {"slope": fit.delta(lambda b: 2 * b["slope"])}, "also the name"),
        (lambda fit: {1: fit.cov, "1": fit.cov}, 'two results called "1"'),
        (lambda fit: {"a": fit.break_test(99, form="lm").average}, 'None for "a"'),
        (lambda fit: [fit.delta(lambda b: b["slope"])], "Make it a dict"),
    ],
)
def test_what_does_not_apply_is_refused_with_its_reason(ask, message):
    with pytest.raises(jaxgmm.GMMError, match=message):
        MODEL.monte_carlo(simulate, TRUTH, replications=2, seed=0, statistics=ask)


@pytest.mark.parametrize("df", [1, 2, 3, 8, 51, 400])
def test_the_tail_at_known_degrees_is_scipys_and_has_no_loop(df):
    values = np.array([0, 1e-9, 0.3, df, df + 9.0, 3 * df + 60, 1e7, np.inf, np.nan])
    tails = jax.vmap(lambda value: pvalue(value, outcome(value, df).df))
    assert_allclose(jax.jit(tails)(values), stats.chi2.sf(values, df), rtol=1e-11)
    assert "igamma" not in str(jax.make_jaxpr(tails)(values))


def test_ties_are_guarded_in_a_users_statistic_and_not_in_the_tests(monkeypatch):
    guarded, guard = [], rounding._alone
    monkeypatch.setattr(rounding, "_alone", lambda *args: guarded.append(1) or guard(*args))

    def whole_numbers(key, b):
        return simulate(key, b) | {"age": jnp.arange(400.0)}

    def ask(fit):
        return {"DM": fit.dm({"slope": 0.5}), "older": (fit.data["age"] / 100 > 0.35).sum()}

    found = MODEL.monte_carlo(whole_numbers, TRUTH, replications=2, seed=0, statistics=ask)
    assert (found.statistics["older"] == (np.arange(400) / 100 > 0.35).sum()).all()
    assert 0 < len(guarded) < 50  # the solver alone would bring hundreds
