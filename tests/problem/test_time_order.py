"""An index of dates, or of units and dates, in place of `time=` and `unit=`."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxgmm
from jaxgmm import GMM, HAC, DataError, iv, models

N = 60
QUARTERS = pd.period_range("1990Q1", periods=N, freq="Q", name="when")
X, Y = np.random.default_rng(0).normal(size=(2, N)).cumsum(1)
SERIES = pd.DataFrame({"x": X, "y": Y}, QUARTERS)
SHUFFLED = SERIES.sample(frac=1, random_state=0)
PANEL = SERIES.set_axis(pd.MultiIndex.from_product([[*"bac"], QUARTERS[:20]], names=["id", "when"]))
MEAN = GMM(lambda w, b: w["y"] - b[0], covariance=HAC(3))


def error_of_mean(y, places):
    weights = np.maximum(1 - np.abs(np.subtract.outer(places, places)) / 4, 0)
    return np.sqrt((y - y.mean()) @ weights @ (y - y.mean())) / len(y)


# Each table, and the period of each row of SERIES in it. Units are far apart.
IN_PANEL = np.arange(N) + np.arange(N) // 20 * 100
TABLES = {
    "shuffled": (SHUFFLED, np.arange(N)),
    "newest first": (SERIES[::-1].to_timestamp(), np.arange(N)),
    "text": (SHUFFLED.set_axis(SHUFFLED.index.astype(str)), np.arange(N)),
    "zoned": (SHUFFLED.to_timestamp().tz_localize("Asia/Tokyo"), np.arange(N)),
    "spans": (SERIES.set_axis(pd.to_timedelta(range(N), unit="h"))[::-1], np.arange(N)),
    "under its years": (
        SHUFFLED.set_index(SHUFFLED.index.year.rename("year"), append=True),
        np.arange(N),
    ),
    "events": (SERIES.set_axis(pd.to_datetime(np.arange(N) ** 2, unit="D"))[::-1], np.arange(N)),
    "under its row numbers": (SHUFFLED.reset_index().set_index("when", append=True), np.arange(N)),
    "under a regime": (SERIES.set_index(pd.Index(X > 0, name="boom"), append=True), np.arange(N)),
    "meetings": (
        SERIES.set_axis(pd.to_datetime(np.resize([42, 49, 56, 42, 56], N).cumsum(), unit="D")),
        np.arange(N),
    ),
    "firms that change industry": (
        PANEL.set_index(pd.Index(np.arange(N) % 20 < 7, name="industry"), append=True),
        IN_PANEL,
    ),
    "a gap": (
        SERIES.set_axis(QUARTERS + 1 * (np.arange(N) >= 9)),
        np.arange(N) + (np.arange(N) >= 9),
    ),
    "panel": (PANEL, IN_PANEL),
    "panel by date": (PANEL.swaplevel().sort_index(), IN_PANEL),
}


@pytest.mark.parametrize("case", TABLES)
def test_lags_and_hac_follow_the_index(case):
    table, places = TABLES[case]
    follows = np.diff(places) == 1
    slope = np.polyfit(X[:-1][follows], Y[1:][follows], 1)[0]
    assert iv("y ~ lag(x)", table, missing="drop").params["lag(x)"] == pytest.approx(slope)
    assert_allclose(MEAN.fit(table, [0.0]).std_errors, error_of_mean(Y, places))


@pytest.mark.parametrize("spelling", ["%m/%d/%y", "%d/%m/%Y", "%m/%Y", "%Y-W%W", "FY%Y P%m"])
def test_text_with_no_sure_reading_still_shows_the_newest_row_first(spelling):
    table = SERIES.set_axis(pd.date_range("1998", periods=N, freq="MS").strftime(spelling))
    assert iv("y ~ lag(x)", table, missing="drop").n_obs == N - 1
    with pytest.raises(DataError, match="goes back"):
        iv("y ~ lag(x)", table[::-1], missing="drop")


def test_an_index_of_whole_numbers_only_shows_the_order_to_be_wrong():
    table = SERIES.set_axis(pd.Index(QUARTERS.strftime("%Y%m").astype(int).to_numpy()))
    assert iv("y ~ lag(x)", table, missing="drop").n_obs == N - 1
    with pytest.raises(DataError, match=r'goes back.*time="index"'):
        iv("y ~ lag(x)", table[::-1], missing="drop")


@pytest.mark.parametrize("spelling", ["H1 {}", "{}:1", "{}-{:02d}"])
def test_fiscal_years_show_the_order_to_be_wrong(spelling):
    table = SERIES.set_axis([spelling.format(year, (year + 1) % 100) for year in range(1920, 1980)])
    assert iv("y ~ lag(x)", table, missing="drop").n_obs == N - 1
    with pytest.raises(DataError, match="goes back"):
        iv("y ~ lag(x)", table[::-1], missing="drop")


@pytest.mark.parametrize("term", ["lag(x)", "np.append(np.nan, x[:-1])"])
def test_the_numbers_of_the_rows_show_that_they_were_moved(term):
    table = SERIES.reset_index(drop=True)
    newest_first = table.assign(step=range(N))[::-1].reset_index(drop=True)
    fit = iv(f"y ~ 0 + {term}", newest_first.sort_values("step"), missing="drop")
    assert [*fit.params.values()] == pytest.approx([Y[1:] @ X[:-1] / (X[:-1] @ X[:-1])])
    assert MEAN.fit(table[::-1], [0.0]).std_errors == pytest.approx(
        [error_of_mean(Y, np.arange(N))]
    )
    for moved in table[::-1], table.sort_values("x"):
        with pytest.raises(DataError, match=r"index go back.*reset_index"):
            iv(f"y ~ {term}", moved, missing="drop")


@pytest.mark.parametrize("spelling", ["FY{year}", "YR{year}", "{q}Q{of}", "Q{q} FY{of}"])
def test_years_and_quarters_in_words_are_dates(spelling):
    labels = [spelling.format(year=1950 + t, q=t % 4 + 1, of=1990 + t // 4) for t in range(N)]
    table = SERIES.set_axis(labels)
    fit = iv("y ~ 0 + lag(x)", table[::-1], missing="drop")
    assert fit.params["lag(x)"] == pytest.approx(Y[1:] @ X[:-1] / (X[:-1] @ X[:-1]))
    assert iv("y ~ lag(x)", table.drop(labels[20:23]), missing="drop").n_obs == N - 5


def test_rows_that_were_filtered_joined_or_ranked_are_no_series():
    table = SERIES.reset_index(drop=True)
    with pytest.raises(DataError, match="index skip"):
        iv("y ~ lag(x)", table[table["x"] > -1], missing="drop")
    joined = table.set_axis(np.arange(N) % (N // 2))
    assert iv("y ~ lag(x)", joined, missing="drop").n_obs == N - 1
    for moved in joined, table.assign(rank=table["x"].rank()):
        with pytest.raises(DataError, match="index go back"):
            iv("y ~ lag(x)", moved.sort_values("x"), missing="drop")


def test_a_sorted_cross_section_is_refused_only_what_lags():
    table = SERIES.reset_index(drop=True).sort_values("x")

    def fit(value):
        return jaxgmm.GMM(lambda d, b: value(d["y"]) - b, black_box=True).fit(table, 0.0).params

    assert fit(lambda y: y + X) == pytest.approx(np.mean(Y + X))
    with pytest.raises(DataError, match="index go back"):
        fit(lambda y: y * np.append(0, y[:-1]))
    coded = table.assign(code=np.resize(["a1", "a2", "b1"], N))
    assert iv("y ~ C(code.str[:1])", coded).n_obs == N


def test_unit_goes_with_an_index_of_dates_and_without_it_they_repeat():
    table = PANEL.reset_index("id").sample(frac=1, random_state=0)
    assert_allclose(MEAN.fit(table, [0.0], unit="id").std_errors, error_of_mean(Y, IN_PANEL))
    with pytest.raises(DataError, match=r"index. A date is repeated.*unit="):
        MEAN.fit(table, [0.0])


def test_a_row_with_no_date_is_refused_only_if_it_is_used():
    table = pd.concat([SHUFFLED, pd.DataFrame({"y": [1.0]}, pd.PeriodIndex([None], freq="Q"))])
    with pytest.raises(DataError, match="no place in time"):
        MEAN.fit(table, [0.0])
    table.iloc[-1] = np.nan
    fit = MEAN.fit(table, [0.0], missing="drop")
    assert_allclose(fit.std_errors, error_of_mean(Y, np.arange(N)))


def test_complete_dates_in_order_leave_the_sample_as_it_is_without_them():
    table = SERIES.assign(y=SERIES["y"].mask(np.arange(N) == 7))
    fits = [MEAN.fit(each, [0.0], missing="drop") for each in (table, table.reset_index(drop=True))]
    assert str(fits[0]) == str(fits[1])
    ours, theirs = (fit._problem.sample for fit in fits)
    assert ours.reach is theirs.reach is None
    assert_array_equal(ours.dates, theirs.dates)


def shortened(data, b):
    return (data["y"][1:] - b[0] * data["x"][:-1])[:, None]


@pytest.mark.parametrize("kind", ["whole_sample", "black_box"])
def test_a_function_of_the_whole_sample_gets_the_rows_by_date(kind):
    model = GMM(shortened, **{kind: True})
    assert_allclose(model.fit(SHUFFLED, [0.0]).params, Y[1:].sum() / X[:-1].sum(), rtol=1e-6)
    with pytest.raises(DataError, match=r'goes back.*time="when"'):
        model.fit(SHUFFLED.reset_index(), [0.0])
    with pytest.raises(DataError, match="units and gaps"):
        model.fit(SERIES.drop(QUARTERS[5]), [0.0])

    z = SHUFFLED["x"].to_numpy()
    with pytest.raises(DataError, match=r"array of shape \(60,\)"):
        GMM(lambda d, b: ((d["y"] - b[0]) * z)[:, None], **{kind: True}).fit(SHUFFLED, [0.0])


def test_a_column_of_dates_out_of_order_is_refused_only_if_the_order_matters_to_g():
    table = SHUFFLED.reset_index()
    for kind in "whole_sample", "black_box":
        lagged = GMM(lambda d, b: (d["y"] - b[0] * jnp.roll(d["x"], 1))[:, None], **{kind: True})
        with pytest.raises(DataError, match="depends on the order"):
            lagged.fit(table, [0.0])
    centred = GMM(lambda d, b: ((d["y"] - d["y"].mean()) ** 2 - b[0])[:, None], whole_sample=True)
    assert_allclose(centred.fit(table, [0.0]).params, Y.var())


@pytest.mark.parametrize("years", [False, True])
def test_a_g_that_reshapes_a_panel_keeps_its_layout(years):
    table = PANEL.swaplevel().sort_index()
    table = table.reset_index(drop=True).assign(year=2000 + np.arange(N) // 3) if years else table
    model = GMM(
        lambda d, b: jnp.diff(d["y"].reshape(20, 3), axis=0).reshape(-1, 1) - b[0],
        whole_sample=True,
    )
    assert_allclose(model.fit(table, [0.0]).params, np.diff(Y.reshape(3, 20)).mean())


@pytest.mark.parametrize("covariance", [jaxgmm.Robust(), HAC(3)], ids=repr)
def test_a_break_test_follows_the_index(covariance):
    options = {"covariance": covariance, "weights": "w", "missing": "drop"}
    table = SERIES.assign(w=1 + np.arange(N) % 3, x=SERIES["x"].mask(np.arange(N) == 7))
    right = iv("y ~ x", table.reset_index(drop=True), **options).break_test(23)
    found = iv("y ~ x", table.sample(frac=1, random_state=0), **options).break_test("1996Q1")
    assert (found.n_before, found.statistic) == (23, pytest.approx(right.statistic))


def test_a_break_test_of_a_factor_model_follows_the_index():
    def statistic(table):
        table = table.assign(z=np.sin(9 * table["y"]) + table["x"]) / 100
        fit = models.factor_model(table, excess_returns=["y", "z"], factors="x")
        return fit.break_test(25).statistic

    assert statistic(SHUFFLED) == pytest.approx(statistic(SERIES.reset_index(drop=True)))


def test_a_break_test_refuses_a_panel_and_a_number_that_is_also_a_date():
    with pytest.raises(jaxgmm.OptionError, match="a panel's"):
        iv("y ~ x", PANEL).break_test(30)
    g = models.panel_moments("y ~ lag(y)", gmm={"y": (2, 2)})
    with pytest.raises(jaxgmm.OptionError, match="units of a panel"):
        GMM(g).fit({"y": Y.reshape(20, 3)}, {"lag(y)": 0.5}).break_test(form="lm")
    fit = iv("y ~ x", SERIES, time=np.arange(N) + 11)
    with pytest.raises(jaxgmm.OptionError, match='"30", or "41" for 30 rows'):
        fit.break_test(30)
    assert [fit.break_test(at).n_before for at in ("30", "41", 8, 61)] == [19, 30, 8, 50]


@pytest.mark.slow
def test_blocks_follow_the_index():
    model = GMM(lambda w, b: w["y"] - b[0])
    draws = [
        model.fit(table, [0.0]).bootstrap(20, seed=0, scheme="circular").params
        for table in (SHUFFLED, SERIES.reset_index(drop=True))
    ]
    assert_allclose(*draws)


def test_a_batch_follows_the_index_of_each_data_set():
    for cases in ["shuffled", "newest first"], ["shuffled", "a gap", "panel by date"]:
        tables, places = zip(*map(TABLES.get, cases), strict=True)
        right = [[error_of_mean(Y, each)] for each in places]
        assert_allclose(MEAN.fit_many(list(tables), [0.0]).std_errors, right)


@pytest.mark.slow
def test_estimate_follows_the_index_of_one_series():
    assert_allclose(MEAN.estimate(SHUFFLED, [0.0]).std_errors, error_of_mean(Y, np.arange(N)))
    with pytest.raises(DataError, match="gaps or units"):
        MEAN.estimate(PANEL, [0.0])


def test_hac_refuses_a_stacked_or_simulated_panel():
    year = 2000 + np.arange(N) // 20
    with pytest.raises(DataError, match=r'"year" repeats.*Cluster'):
        MEAN.fit_many({"y": np.stack([X, Y]), "year": np.stack([year, year])}, [0.0])

    def simulate(key, b):
        return {"y": b[0] + jax.random.normal(key, (N,)), "year": year}

    with pytest.raises(DataError, match=r'"year" repeats.*Cluster'):
        MEAN.monte_carlo(simulate, [0.0], replications=2, seed=0)


DAYS = QUARTERS.to_timestamp()


@pytest.mark.parametrize(
    "dates",
    [DAYS.strftime("%Y-%m-%d"), DAYS.date, DAYS.strftime("%b-%y"), QUARTERS.strftime("Q%q %Y")],
)
def test_a_column_of_any_name_shows_by_its_text_that_the_newest_row_is_first(dates):
    table = pd.DataFrame({"x": X, "y": Y, "obs": np.asarray(dates)})
    assert iv("y ~ lag(x)", table, missing="drop").n_obs == N - 1
    with pytest.raises(DataError, match='"obs" goes back in time'):
        iv("y ~ lag(x)", table[::-1], missing="drop")


def test_years_without_their_century_are_refused():
    table = pd.DataFrame({"x": X, "y": Y, "id": np.arange(N) // 10, "yr": (95 + np.arange(N) % 10)})
    with pytest.raises(DataError, match="century"):
        iv("y ~ lag(x)", table.assign(yr=table["yr"] % 100), unit="id", time="yr", missing="drop")


@pytest.mark.parametrize("table", [PANEL, TABLES["a gap"][0]], ids=["units", "a gap"])
def test_a_g_that_rolls_across_units_or_gaps_is_refused_and_one_that_takes_a_mean_is_not(table):
    def fit(change):
        model = GMM(lambda d, b: (change(d["y"]) - b)[:, None], black_box=True)
        return model.fit(table, 0.0).params

    assert fit(lambda y: (y - y.mean()) ** 2) == pytest.approx(Y.var())
    with pytest.raises(DataError, match="another unit or lies beyond a gap"):
        fit(lambda y: y * np.append(0, y[:-1]))
    for step in -1, 1:
        with pytest.raises(DataError, match="another unit or lies beyond a gap"):
            fit(lambda y, step=step: y * np.roll(y, step))


def test_uneven_waves_matter_only_where_periods_are_counted():
    waves = np.resize([1980, 1983, 1987], N)
    table, dates = SERIES.assign(id=np.arange(N) // 3, wave=waves), {"unit": "id", "time": "wave"}
    assert iv("y ~ x", table, **dates).params["x"] == pytest.approx(np.polyfit(X, Y, 1)[0])
    with pytest.raises(DataError, match="not evenly spaced"):
        iv("y ~ lag(x)", table, missing="drop", **dates)


@pytest.mark.parametrize("step", ["W", "B"])
@pytest.mark.parametrize("parts", [["year"], ["year", "month"]])
def test_weeks_or_days_in_order_may_repeat_their_year_and_month_and_firms_may_not(step, parts):
    days, y = pd.date_range("2001-03", periods=600, freq=step), np.sin(np.arange(600) / 7)
    table = pd.DataFrame({"y": y, **{part: getattr(days, part) for part in parts}})
    assert MEAN.fit(table, [0.0]).std_errors[0] == pytest.approx(error_of_mean(y, np.arange(600)))
    with pytest.raises(DataError, match="repeats a date"):
        MEAN.fit(table.assign(firm=table.groupby(parts).cumcount()), [0.0])


def test_a_change_may_instrument_its_level():
    z = np.diff(X) - np.diff(X).mean()
    fit = iv("y ~ [x ~ diff(x)]", SERIES, missing="drop")
    assert fit.params["x"] == pytest.approx(z @ Y[1:] / (z @ X[1:]))
