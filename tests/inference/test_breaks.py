"""Tests for a break: other programs' results, Andrews' table, simulations and bad input."""

import datetime
import pickle
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import signal, special, stats

import jaxgmm
from jaxgmm import GMM, HAC, OptionError, models, plot
from jaxgmm.engine import estimator
from jaxgmm.engine.backend import compiled
from jaxgmm.inference.breaks import limits, running_sums, statistics
from jaxgmm.postestimation import breaks
from tests import references
from tests.references import assert_as_stated, case_named, needs_references, table

TAILS = {"sup": limits.sup_tail, "ave": limits.average_tail, "exp": limits.exponential_tail}


def regression(n=120, change=0.0, at=70, seed=0):
    rng = np.random.default_rng(seed)
    x, e = rng.normal(size=(2, n))
    return pd.DataFrame({"x": x, "y": 1 + (1 + change * (np.arange(n) >= at)) * x + e})


def scanned(found, form):
    tests = {"sup": found, "ave": found.average, "exp": found.exponential}
    figures = {f"{kind}_{form}": test.statistic for kind, test in tests.items()}
    return figures | {f"argmax_n1_{form}": found.n_before}


@needs_references
def test_the_scan_of_a_regression_is_that_of_strucchange():
    case = case_named("us_quarterly_break")
    fit = jaxgmm.iv("log(cons_growth) ~ log(tbill_real)", table(case["data"]), missing="drop")
    wald, lm = fit.break_test(), fit.break_test(form="lm")
    assert_as_stated(case, scanned(wald, "wald") | scanned(lm, "LM"))
    assert [wald.pvalue, lm.pvalue] == pytest.approx([0.0388, 0.1176], abs=0.01)


def hall():
    return models.asset_pricing(
        models.power_utility("consrat"),
        table("hall.csv"),
        returns="ewr",
        instruments=["consrat", "ewr"],
        lags=2,
        method="iterated",
        time="date",
    )


@needs_references
def test_a_known_break_in_an_euler_equation_is_that_of_r_s_gmm():
    fit = hall()
    found = fit.break_test("1979-10")
    ours = {"n1": found.n_before, "wald": found.statistic, "O": found.overidentification.statistic}
    for key, side in ("params1", found.before), ("params2", found.after):
        ours[key] = [1 - side.params["gamma"], side.params["beta"]]
    ours["LM"] = fit.break_test(246, form="lm").statistic
    assert_as_stated(case_named("hall_ewr_break"), ours)
    assert found.overidentification.df == 6


@needs_references
@pytest.mark.slow
def test_a_long_scan_compiles_once_and_matches(compilations):
    fit = hall()
    compilations.clear()
    wald = fit.break_test()
    assert len(compilations) == 1
    path = wald.path.hall_sen
    ours = scanned(wald, "wald") | scanned(fit.break_test(form="lm"), "LM")
    ours |= {"sup_O": path.max(), "argmax_n1_O": path.idxmax(), "ave_O": path.mean()}
    assert_as_stated(case_named("hall_ewr_break"), ours, "unknown_break")


@needs_references
def test_the_sup_has_the_critical_values_of_andrews_table():
    for row in table("andrews_2003.csv")[::23].itertuples():
        ours = [limits.sup_critical_value(p, row.parameters, row.trim) for p in (0.1, 0.05, 0.01)]
        assert ours == pytest.approx([row.cv10, row.cv5, row.cv1], rel=0.02)


@needs_references
@pytest.mark.slow
def test_the_tail_of_the_sup_passes_its_size_within_2_percent_of_each_value_in_that_table():
    for row in table("andrews_2003.csv").itertuples():
        for size, value in {0.1: row.cv10, 0.05: row.cv5, 0.01: row.cv1}.items():
            below, above = (
                limits.sup_tail(value * f, row.parameters, row.trim) for f in (0.98, 1.02)
            )
            assert below > size > above


@needs_references
@pytest.mark.slow
def test_hansen_s_approximate_critical_values_have_about_their_sizes():
    for row in references.case_named("hansen_approximate_critical_values")["expected"]:
        for kind, tail in TAILS.items():
            ours = [tail(value, row["parameters"], row["trim"]) for value in row[kind]]
            assert (np.abs(np.subtract(ours, [0.1, 0.05, 0.01])) < [0.01, 0.006, 0.0025]).all()


@pytest.mark.slow
@pytest.mark.parametrize(("df", "trim"), [(1, 0.02), (3, 0.37), (30, 0.2)])
def test_the_tails_are_those_of_simulated_brownian_bridges(df, trim):
    rng, count, n = np.random.default_rng(0), 4000, limits.TABLE_DATES
    share, squares = np.arange(1, n)[:, None] / n, 0
    for _ in range(df):
        walk = rng.standard_normal((n, count), np.float32).cumsum(0)
        squares += (walk[:-1] - share * walk[-1]) ** 2 / (n * share * (1 - share))
    q = squares[round(trim * n) - 1 : n - round(trim * n)]
    drawn = {"sup": q.max(0), "ave": q.mean(0), "exp": special.logsumexp(q / 2, 0, 1 / len(q))}
    for kind, tail in TAILS.items():
        for p in (0.9, 0.5, 0.05):
            ours = tail(np.quantile(drawn[kind], 1 - p), df, trim)
            assert abs(ours - p) < 3.5 * np.sqrt(p * (1 - p) / count), kind


@pytest.mark.parametrize("df", [1, 40])
def test_the_tails_fall_from_one_to_zero_and_near_one_date_are_chi_squared(df):
    values = [0, *stats.chi2.isf([0.99, 0.05, 1e-8, 1e-20, 1e-40], df), 1e5]
    for kind, tail in TAILS.items():
        half = 2 if kind == "exp" else 1
        tails = [tail(value / half, df, 0.4) for value in values]
        assert (tails[0], tails[-1]) == (1, 0)
        assert (np.diff(tails) <= 0).all()
        for trim in (0.49999, 0.5):
            assert tail(values[2] / half, df, trim) == pytest.approx(0.05, rel=0.02)


def test_each_side_is_the_fit_of_those_rows_and_no_date_compiles(compilations):
    def g(w, b):
        return (w["y"] - b[0] - jnp.exp(b[1]) * w["x"]) * jnp.array([1, w["x"], w["x"] ** 2])

    frame, model = regression(), GMM(g, covariance=HAC())
    fit = model.fit(frame, [1.0, 0.0])
    compilations.clear()
    found = fit.break_test(trim=0.45)
    assert compilations == []
    assert list(found.path.index) == list(range(54, 67))
    for side, rows in (
        (found.before, frame[: found.n_before]),
        (found.after, frame[found.n_before :]),
    ):
        np.testing.assert_allclose(side.to_frame(), model.fit(rows, [1.0, 0.0]).to_frame(), 1e-5)


@pytest.fixture
def on_rows(monkeypatch):
    """The spans of the sides that are fitted on their rows, and not from running sums."""
    spans, each_side = [], breaks._each_side

    def noting(fit, some):
        spans.extend(map(tuple, some))
        return each_side(fit, some)

    monkeypatch.setattr(breaks, "_each_side", noting)
    return spans


def long_series(n=800):
    x, z1, z2, u, v = signal.lfilter([1], [1, -0.5], np.random.default_rng(0).normal(size=(5, n)))
    d = z1 + z2 + u / 2 + v
    columns = {"x": x, "z1": z1, "z2": z2, "d": d, "y": 1 + x + d + u, "size": np.exp(v / 3)}
    return pd.DataFrame(columns)


@pytest.mark.parametrize("lags", [0, pytest.param(5, marks=pytest.mark.slow)])
def test_a_long_linear_scan_reads_no_side_s_rows_and_is_least_squares_on_each(lags, on_rows):
    frame = long_series()
    covariance = HAC(lags) if lags else jaxgmm.Robust()
    path = jaxgmm.iv("y ~ x", frame, covariance=covariance).break_test().path
    assert on_rows == []

    def by_hand(rows):
        x, t = np.c_[np.ones(len(rows)), rows.x], np.arange(len(rows))
        b = np.linalg.pinv(x) @ rows.y
        influence = np.linalg.pinv(x) * (rows.y - x @ b).to_numpy()
        return b, influence @ np.maximum(1 - abs(t - t[:, None]) / (lags + 1), 0) @ influence.T

    for cut in 120, 121, 375, 376, 377, 679, 680:
        (b1, v1), (b2, v2) = by_hand(frame[:cut]), by_hand(frame[cut:])
        assert path.statistic[cut] == pytest.approx((b2 - b1) @ np.linalg.solve(v1 + v2, b2 - b1))


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"covariance": HAC(), "weights": "size", "small_sample": True},
        {"covariance": HAC(center=True), "method": "cue"},
        {"covariance": HAC(4, center=True), "vcov": "windmeijer"},
        {"covariance": HAC(kernel="parzen", bandwidth="newey-west"), "method": "iterated"},
        {"covariance": jaxgmm.Robust(center=True), "method": "cue"},
    ],
)
def test_running_sums_give_the_fits_of_each_side_s_rows(options, on_rows):
    frame = long_series()
    fit = partial(jaxgmm.iv, "y ~ x + [d ~ z1 + z2]", **options)
    path = fit(frame).break_test().path
    assert on_rows == []
    for cut in 120, 400, 680:
        before, after = fit(frame[:cut]), fit(frame[cut:])
        change = pd.Series(after.params) - pd.Series(before.params)
        cov = np.add(after.cov, before.cov)
        expected = change @ np.linalg.solve(cov, change), before.j_test.statistic
        ours = path.statistic[cut], path.hall_sen[cut] - after.j_test.statistic
        assert ours == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_the_sides_of_a_restricted_fit_keep_its_bandwidth_in_a_long_scan(on_rows):
    fit = jaxgmm.iv("y ~ x + [d ~ z1 + z2]", long_series(), covariance=HAC()).restrict({"x": 1})
    path = fit.break_test().path
    assert on_rows == []
    assert path.statistic[150] == pytest.approx(fit.break_test(150).statistic)


@pytest.mark.slow
@pytest.mark.parametrize("cause", ["a dummy with one row", "a perfect fit"])
def test_a_side_whose_variance_is_only_the_rounding_of_the_sums_fails(cause, on_rows):
    frame, t = long_series(), np.arange(800)
    frame["dummy"] = (t >= 199) & (t % 20 == 0) | (t == 50)
    if cause == "a perfect fit":
        frame = frame.assign(y=np.where(t < 200, 1 + frame.x, frame.y), dummy=t % 2)
    with pytest.warns(jaxgmm.InferenceWarning, match="failed at 81 of 561 dates"):
        jaxgmm.iv("y ~ x + dummy", frame).break_test()
    assert on_rows == [(0, cut) for cut in range(120, 201)]


@pytest.mark.slow
def test_a_side_whose_bandwidth_passes_the_summed_lags_is_fitted_on_its_rows(on_rows, monkeypatch):
    fit = jaxgmm.iv("y ~ x", long_series(), covariance=HAC())
    expected = fit.break_test().path.statistic
    monkeypatch.setattr(running_sums, "_lags", lambda *_: 9)
    np.testing.assert_allclose(fit.break_test().path.statistic, expected, 1e-9)
    assert 0 < len(on_rows) < 2 * len(expected)


@pytest.mark.parametrize("form", ["wald", "lm"])
def test_a_break_of_known_size_is_found_at_its_date(form):
    scans = [
        jaxgmm.iv("y ~ x", regression(change=3, seed=seed)).break_test(form=form, trim=0.3)
        for seed in range(5)
    ]
    assert max(found.pvalue for found in scans) < 1e-3
    # The date errs by a few rows however long the sample, as |x| is often small near it.
    assert np.median([abs(found.n_before - 70) for found in scans]) <= 2
    if form == "wald":
        change = scans[0].after.params["x"] - scans[0].before.params["x"]
        assert change == pytest.approx(3, abs=0.6)


@pytest.mark.slow
def test_the_break_tests_hold_their_size():
    n, count, trim = 1000, 1000, 0.2
    data = np.random.default_rng(0).normal(size=(count, n, 2))
    problem = GMM(lambda w, b: w - b[0]).fit(data[0], [0.0])._problem
    cuts, free = np.arange(200, 801, 4), np.ones(1, bool)
    spans = np.column_stack([0 * cuts, cuts, cuts, 0 * cuts + n]).reshape(-1, 2)

    @compiled
    def scan(rows):
        sample = replace(problem.sample, columns=(rows,))
        whole = estimator.estimate(problem.config, sample, problem.start)
        sides = statistics.sides(problem.config, sample, whole.solution.params, spans)
        before, after = (jax.tree.map(lambda x, j=j: x[j::2], sides) for j in (0, 1))
        wald = jax.vmap(statistics.wald, (0, 0, None))(before, after, free)
        return (
            wald,
            statistics.lm(problem.config, sample, whole, free),
            before.j_stat + after.j_stat,
        )

    wald, lm, hall_sen = map(np.array, zip(*map(scan, data), strict=True))
    rates = [(wald[:, 50] > stats.chi2.isf(0.05, 1)), hall_sen[:, 50] > stats.chi2.isf(0.05, 2)]
    for path in wald, lm[:, 199:800]:
        drawn = path.max(1), path.mean(1), special.logsumexp(path / 2, 1, 1 / path.shape[1])
        for values, tail in zip(drawn, TAILS.values(), strict=True):
            rejects = np.sort(values)[[-72, -29]]  # 5% to three Monte Carlo errors either way
            assert tail(rejects[0], 1, trim) > 0.05 > tail(rejects[1], 1, trim)
    assert np.abs(np.mean(rates, 1) - 0.05).max() < 3 * np.sqrt(0.05 * 0.95 / count)


def test_dates_at_which_a_side_fails_are_reported():
    frame = regression().assign(d=lambda d: (d.index >= 30) & (d.index % 3 == 0))
    fit = jaxgmm.iv("y ~ x + d", frame)
    with pytest.warns(jaxgmm.InferenceWarning, match="failed at 16 of 85 dates, first after 18"):
        found = fit.break_test()
    failed = found.path[found.path.statistic.isna()]
    assert list(failed.index) == list(range(18, 34))  # up to the dummy's second row
    assert "converged" not in set(failed.status)
    assert "failed at 16" in str(found)
    ax = plot.breaks(found, ax=Figure().subplots())
    assert list(ax.lines[-1].get_xdata()) == list(failed.index)
    with pytest.raises(OptionError, match="fit of a side failed"):
        fit.break_test(25)
    with pytest.raises(jaxgmm.IdentificationError, match="first 18 rows do not identify"):
        fit.break_test(form="lm")


QUARTERS = pd.period_range("1960Q1", periods=120, freq="Q")


@pytest.mark.parametrize(
    ("dates", "at"),
    [
        (QUARTERS, "1977Q3"),
        (QUARTERS, pd.Timestamp("1977-08-15")),
        (QUARTERS.astype(str), "1977Q3"),
        (QUARTERS.to_timestamp(), pd.Period("1977Q3")),
        (QUARTERS.to_timestamp(how="end").normalize(), "1977Q3"),
        (QUARTERS.to_timestamp(), np.datetime64("1977-06-01")),
        (QUARTERS, "197708"),
        (QUARTERS, datetime.date(1977, 7, 1)),
        (QUARTERS.to_timestamp(), 197707),
        (QUARTERS.to_timestamp(), "1977M7"),
        (pd.date_range("2020-03-01", periods=120, freq="h", tz="US/Eastern"), "2020-03-04T03:00Z"),
        (pd.date_range("2020-03-01", periods=120, freq="h", tz="US/Eastern"), "2020-03-03 22:00"),
        (np.arange(1900, 2020), 1970),
        (1960 + np.arange(120) / 4, 1977.5),
    ],
)
def test_a_date_is_that_of_the_first_row_after_the_break(dates, at):
    frame = regression().assign(when=dates)
    expected = jaxgmm.iv("y ~ x", regression()).break_test(70).statistic
    shuffled = jaxgmm.iv("y ~ x", frame.sample(frac=1, random_state=0), time="when")
    for fit in shuffled, jaxgmm.iv("y ~ x", frame.set_index("when")):
        found = fit.break_test(at)
        assert (found.n_before, found.date) == (70, dates[70])
        assert found.statistic == pytest.approx(expected)


def test_the_plot_has_the_path_and_a_critical_value_of_the_stated_size():
    found = jaxgmm.iv("y ~ x", regression().set_index(QUARTERS)).break_test(form="lm")
    path, critical, largest = plot.breaks(found, level=0.9, ax=Figure().subplots()).lines
    np.testing.assert_array_equal(path.get_ydata(), found.path.statistic)
    assert critical.get_ydata()[0] == pytest.approx(10.0, rel=0.02)  # Andrews (2003)
    assert largest.get_xdata()[0] == found.date.start_time
    loaded = pickle.loads(pickle.dumps(found))
    assert str(loaded) == str(found)
    pd.testing.assert_frame_equal(loaded.path, found.path)


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        ({"trim": 0.01}, "too few rows: 1 of 120, where this model needs 3. Use a trim of 0.025"),
        ({"trim": 15}, "at most 0.5"),
        ({"at": 119}, "too few rows"),
        ({"at": -5}, "too few rows"),
        ({"at": 0.5}, "no dates"),
        ({"at": "1980Q1"}, "no dates.*time="),
        ({"at": [40, 80]}, "one number of rows or one date"),
        ({"form": "lr"}, "not known"),
    ],
)
def test_bad_arguments_are_refused(arguments, reason):
    with pytest.raises(OptionError, match=reason):
        jaxgmm.iv("y ~ x", regression()).break_test(**arguments)


def test_rows_out_of_order_and_absorbed_effects_are_refused():
    frame = regression().assign(year=np.arange(2019, 1899, -1), group=np.arange(120) % 5)
    with pytest.raises(jaxgmm.DataError, match="goes back in time"):
        jaxgmm.iv("y ~ x", frame).break_test(60)
    with pytest.raises(OptionError, match="absorbed"):
        jaxgmm.iv("y ~ x", frame, absorb="group").break_test(60)


@pytest.mark.parametrize("case", ["a fall in the variance", "a minimum at the start"])
def test_each_side_of_a_likelihood_is_a_maximum(case):
    e, cut = np.random.default_rng(0).normal(size=400), 300
    if case == "a fall in the variance":
        y, start = e * np.repeat([1, 0.5], [300, 100]), [0.0, 1.0]

        def log_likelihood(w, b):
            return -jnp.log(b[1]) - ((w - b[0]) / b[1]) ** 2 / 2
    else:
        y, start, cut = 0.3 * e + np.repeat([-3, 3, 0], [100, 100, 200]), [0.0], 200

        def log_likelihood(w, b):
            return -jnp.log1p((w - b[0]) ** 2)

    found = models.maximum_likelihood(log_likelihood, y, start).break_test(cut)
    if len(start) == 2:
        np.testing.assert_allclose(found.after.params, [y[cut:].mean(), y[cut:].std()], 1e-6)
    else:
        assert abs(found.before.params[0]) == pytest.approx(8**0.5, abs=0.1)


def test_under_uneven_weights_the_lm_form_of_a_mean_is_a_weighted_difference_of_means():
    y, weights = np.random.default_rng(0).normal(size=300), 0.99 ** np.arange(300.0)[::-1]
    found = jaxgmm.iv("y ~ 1", {"y": y}, weights=weights).break_test(255, form="lm")
    contrast = np.concatenate(
        [w * s / w.sum() for w, s in zip(np.split(weights, [255]), (1, -1), strict=True)]
    )
    variance = np.average((y - np.average(y, weights=weights)) ** 2, weights=weights**2)
    assert found.statistic == pytest.approx((contrast @ y) ** 2 / (variance * contrast @ contrast))


def test_a_side_with_few_clusters_fails_or_warns():
    fit = jaxgmm.iv("y ~ x", regression(), covariance=jaxgmm.Cluster(np.arange(120) // 12))
    with pytest.raises(OptionError, match="too few observations"):
        fit.break_test(24)
    with pytest.warns(jaxgmm.InferenceWarning, match="only 4 clusters"):
        fit.break_test(48)
