"""`time=` and `unit=`, against lags and HAC sums written out by date."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxgmm
from jaxgmm import GMM, HAC, iv, models
from tests import modes

STEPS = np.arange(30)
CALENDARS = {
    "integers": 3 + STEPS,
    "census years": 1700 + 10 * STEPS,
    "year and month": 199001 + STEPS // 12 * 100 + STEPS % 12,
    "fractions": 1990 + STEPS / 4,
    "text": np.array([f"{1990 + t // 4}Q{t % 4 + 1}" for t in STEPS]),
    "periods": pd.period_range("1990-01", periods=30, freq="M"),
    **{
        frequency: pd.date_range("1990-01-01", periods=30, freq=frequency)
        for frequency in ("YE", "QS", "QE", "MS", "ME", "BME", "W-FRI", "B", "D", "h")
    },
    "zoned days": pd.date_range("2021-03-01", periods=30, tz="America/New_York"),
    "dates": pd.date_range("1990-01-01", periods=30, freq="B").date,
    "Sunday to Thursday": pd.bdate_range("2020", periods=30, freq="C", weekmask="1111001"),
    "Monday to Saturday": pd.bdate_range("2020", periods=30, freq="C", weekmask="1111110"),
    **{every: pd.date_range("1990", periods=30, freq=every) for every in ("10D", "4W", "30D")},
    "hours as clocks go back": pd.date_range(
        "2021-11-06 20:00", periods=30, freq="h", tz="EST5EDT"
    ),
    "year and half": 19901 + STEPS // 2 * 10 + STEPS % 2,
    "year and two-digit quarter": 199001 + STEPS // 4 * 100 + STEPS % 4,
    "year and week": np.r_[202040:202054, 202101:202117],
    "digits as text": (199001 + STEPS // 12 * 100 + STEPS % 12).astype(str),
    "year point month": np.round(1990 + STEPS // 12 + (STEPS % 12 + 1) / 100, 2),
    "with points": pd.date_range("1990", periods=30, freq="ME").strftime("%d.%m.%Y"),
    "Stata's months": np.array([f"{1990 + t // 12}m{t % 12 + 1}" for t in STEPS]),
    "month first": pd.date_range("1990", periods=30, freq="ME").strftime("%m/%d/%Y"),
    "day first": pd.date_range("1990", periods=30, freq="ME").strftime("%d/%m/%Y"),
}
MEAN = lambda w, b: w["y"] - b[0]  # noqa: E731


def panel(seed=0, units=4, dates=STEPS):
    """Shuffled, with absent periods and missing values. `step` counts the periods."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {"firm": np.repeat([*"abcdefgh"][:units], 30), "step": np.tile(STEPS, units)}
    )
    frame["when"] = pd.Series(dates).take(frame["step"]).array
    frame["x"], frame["y"] = rng.normal(size=(2, len(frame))).cumsum(1)
    frame.loc[rng.choice(len(frame), 2), "x"] = np.nan
    return frame.sample(frac=0.85, random_state=seed)


def with_lag(frame, lag):
    before = frame[["firm", "step", "x"]].assign(step=frame["step"] + lag)
    return frame.merge(before, "left", ["firm", "step"], suffixes=("", "_before"))


def long_run(frame, scores, kernel):
    apart = np.abs(np.subtract.outer(*[frame["step"].to_numpy()] * 2))
    same = np.equal.outer(*[frame["firm"].to_numpy(object)] * 2)
    return scores.T @ (kernel(apart) * same) @ scores


def bartlett(apart):
    return np.maximum(1 - apart / 4, 0)


@pytest.mark.parametrize("calendar", CALENDARS)
@pytest.mark.parametrize("units", [1, 4])
def test_lags_and_hac_follow_the_dates_within_each_unit(calendar, units):
    frame = panel(units, units, CALENDARS[calendar])
    order = {"time": "when", "unit": "firm" if units > 1 else None}
    fit = iv("y ~ lag(x, 2)", frame, covariance=HAC(3), missing="drop", **order)
    lagged = with_lag(frame, 2)
    rows = lagged.dropna(subset="x_before")
    design = np.c_[np.ones(len(rows)), rows["x_before"]]
    inverse, y = np.linalg.pinv(design), rows["y"].to_numpy()
    assert_allclose(list(fit.params.values()), inverse @ y)
    assert_allclose(fit.cov, long_run(rows, (inverse * (y - design @ inverse @ y)).T, bartlett))
    assert_array_equal(fit.rows_used, lagged["x_before"].notna())


def quadratic_spectral(apart):
    z = 6 * np.pi * np.maximum(apart, 1e-3) / 4 / 5
    return np.where(apart == 0, 1, 3 * (np.sin(z) / z - np.cos(z)) / z**2)


@pytest.mark.parametrize(
    ("covariance", "kernel"),
    [
        (HAC(3), bartlett),
        (HAC(40), lambda apart: 1 - apart / 41),
        (HAC(kernel="quadratic-spectral", bandwidth=4), quadratic_spectral),
    ],
)
def test_no_kernel_reaches_from_one_unit_into_the_next(covariance, kernel):
    frame = panel().set_index(["firm", "when"], drop=False).drop(columns="when")
    model = GMM(MEAN, covariance=covariance)
    right = long_run(frame, (frame[["y"]] - frame["y"].mean()).to_numpy(), kernel) / len(frame)
    assert_allclose(model.fit(frame, [0.0], time="when", unit="firm").moment_cov, right)
    with modes.in_blocks(40):
        assert_allclose(model.fit(frame, [0.0], time="when", unit="firm").moment_cov, right)


def every_front_family(frame, **order):
    hac = {"covariance": HAC(), "missing": "drop", **order}
    frame = frame.assign(
        rate=1 + frame["y"] / 300, growth=1 + frame["x"] / 300, up=frame["y"] > frame["y"].median()
    )
    model = GMM(
        lambda w, b: {"y": w["y"] - b[0], "x": w["x"] - b[0]}, covariance=HAC(prewhiten=True)
    )
    first = model.fit(frame, [0.0], missing="drop", **order)
    yield first
    yield models.newton_update(model, frame, [0.0], missing="drop", **order)
    yield models.two_stage(first, lambda w, b, a: w["y"] - 2 * a[0] - b[0], frame, [0.0], **order)
    yield iv("y ~ growth.diff() + [x ~ lag(x, 2) + lag(y)]", frame, **hac)
    yield models.system(["y ~ lag(x)", "x ~ lag(y)"], frame, **hac)
    indexed = frame.set_index(["firm", "when"])
    yield models.iv_arrays(indexed["y"], indexed[["x"]], **hac)
    yield models.asset_pricing(
        lambda w, b: b[0], frame, [1.0], returns="rate", instruments="growth", **hac
    )
    yield models.extremum(lambda w, b: (w["y"] - b[0]) ** 2, frame, [0.0], **hac)


def test_the_order_of_the_rows_never_matters():
    frame, order = panel(), {"time": "when", "unit": "firm"}
    in_order = frame.sort_values(["when", "firm"]).reset_index(drop=True)
    for fit, right in zip(
        every_front_family(frame, **order), every_front_family(in_order, **order), strict=True
    ):
        assert_allclose(fit.to_frame(), right.to_frame(), rtol=1e-6)
        assert "Time: when, in periods of 1" in str(fit)


def test_a_second_stage_refuses_dates_that_the_first_did_not_have():
    first = GMM(MEAN).fit(panel(), [0.0])
    with pytest.raises(jaxgmm.OptionError, match="Give it the same time= and unit="):
        models.two_stage(
            first, lambda w, b, a: w["y"] - a - b, panel(), [0.0], time="when", unit="firm"
        )


def test_each_rows_influence_keeps_its_label():
    frame = panel()
    influence = GMM(MEAN).fit(frame, [0.0], time="when", unit="firm").influence()
    right = (frame["y"] - frame["y"].mean()) / len(frame)
    assert_allclose(influence["b[0]"], right)
    assert influence.index.equals(frame.index)


def test_a_sorted_series_without_gaps_needs_no_dates():
    frame = jaxgmm.datasets.us_consumption().dropna()
    dated = pl.from_pandas(frame.assign(n=np.arange(len(frame)))[::-1])
    fits = [
        iv("growth ~ lag(tbill)", table, covariance=HAC(), missing="drop", time=time)
        for table, time in ((frame, None), (dated, "n"))
    ]
    assert_allclose(fits[0].to_frame(), fits[1].to_frame(), rtol=1e-10)
    draws = [fit.bootstrap(20, seed=0).params["lag(tbill)"] for fit in fits]
    assert_allclose(*draws, rtol=1e-8)


@pytest.mark.parametrize("scheme", ["circular", pytest.param("moving", marks=pytest.mark.slow)])
def test_blocks_keep_to_the_dates_and_the_units(scheme):
    """Blocks of four periods have about the variance of Bartlett's kernel with three lags."""
    frame = panel(units=8).query("step % 6 != 3")
    frame["y"] = np.where(frame["step"] // 3 % 2, 1.0, 0.0) + (frame["firm"] < "e")
    fit = GMM(MEAN, covariance=HAC(3)).fit(frame, [0.0], time="when", unit="firm")
    draws = fit.bootstrap(4000, seed=0, scheme=scheme, block_length=4).params
    assert draws.std() == pytest.approx(fit.std_errors[0], rel=0.06)  # Monte Carlo error: 1%


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": "when"}, r"repeated: rows \d+ and \d+ both have when = 0.*unit="),
        ({"time": "half", "unit": "firm"}, "both have firm = a and half = "),
        ({"time": "wehn"}, 'Did you mean "when"'),
        ({"time": "firm"}, "does not hold whole numbers, periods or timestamps"),
        ({"time": "either", "unit": "firm"}, "give the format"),
        ({"time": "y"}, "holds fractions"),
        ({"time": "gappy", "unit": "firm"}, 'missing values: "gappy" has'),
    ],
)
def test_bad_dates_are_explained(options, message):
    frame = panel()
    frame = frame.assign(half=frame["step"] // 2, gappy=frame["when"].where(frame["step"] != 5))
    frame["either"] = [f"{step % 12 + 1}/1/{1990 + step // 12}" for step in frame["step"]]
    with pytest.raises(jaxgmm.DataError, match=message):
        iv("y ~ 1", frame, **options)


def test_what_goes_by_the_order_of_the_rows_is_refused_beside_dates():
    with pytest.raises(jaxgmm.DataError, match=r"order of the rows.*lag\(x, j\)"):
        iv("y ~ I(x.rolling(2).mean())", panel(), time="when", unit="firm", missing="drop")


SERIES = panel(units=1, dates=CALENDARS["MS"]).drop(columns="step").fillna(0)
WHOLE = pd.DataFrame({"x": np.sin(STEPS), "y": np.cos(3 * STEPS)}, CALENDARS["B"])
IN_PARTS = WHOLE.assign(year=2000 + STEPS // 12, month=1 + STEPS % 12).reset_index(drop=True)
TWICE_A_MONTH = pd.date_range("1990", periods=30, freq="SMS", name="date")


@pytest.mark.parametrize(
    ("frame", "fault"),
    [
        (SERIES, '"when" goes back in time'),
        (SERIES.sort_values("when"), '"when" skips a period'),
        (pl.from_pandas(SERIES), '"when" goes back in time'),
        (panel().fillna(0).set_index(["firm", "step"]).sort_index(), '"step" goes back.*unit='),
        (WHOLE.assign(year=2000 + STEPS // 3).reset_index(drop=True), '"year" repeats a date'),
        (IN_PARTS.drop(index=8), 'skips a period with "month", at row 8'),
        (IN_PARTS.sort_values(["year", "x"]), 'goes back in time with "month"'),
    ],
)
def test_rows_whose_dates_show_another_order_are_refused(frame, fault):
    for formula, covariance in (("y ~ lag(x)", jaxgmm.Robust()), ("y ~ x", HAC(2))):
        with pytest.raises(jaxgmm.DataError, match=fault) as caught:
            iv(formula, frame, covariance=covariance, missing="drop")
        assert "time=" in str(caught.value)
    assert iv("y ~ x", frame).converged


@pytest.mark.parametrize(
    "frame",
    [
        WHOLE,
        WHOLE.drop(WHOLE.index[[7, 20]]),
        IN_PARTS,
        IN_PARTS.assign(month=1 + (STEPS + 9) % 12),
        WHOLE.set_axis(TWICE_A_MONTH.to_numpy()),
        WHOLE.set_axis(TWICE_A_MONTH).reset_index(),
        WHOLE.assign(born=WHOLE.index[::-1]),
        WHOLE.assign(year=2000 + STEPS // 4).reset_index(drop=True),
    ],
)
def test_weekends_holidays_and_other_dates_raise_no_false_alarm(frame):
    assert iv("y ~ lag(x)", frame, covariance=HAC(2), missing="drop").n_obs == len(frame) - 1


def test_the_newest_row_first_harms_a_lag_and_not_hac():
    newest_first = WHOLE[::-1].reset_index()
    assert_allclose(*(iv("y ~ x", f, covariance=HAC(2)).cov for f in (WHOLE, newest_first)))
    with pytest.raises(jaxgmm.DataError, match="goes back in time"):
        iv("y ~ lag(x)", newest_first, missing="drop")


def test_hours_from_polars_pass_evenly_when_the_clocks_change():
    frame = WHOLE.assign(when=CALENDARS["hours as clocks go back"].tz_convert("America/New_York"))
    fit = iv("y ~ lag(x)", pl.from_pandas(frame[::-1]), time="when", missing="drop")
    assert_allclose(fit.to_frame(), iv("y ~ lag(x)", WHOLE, missing="drop").to_frame())


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ lag(x)", {"unit": "firm"}),
        ("y ~ I(x.groupby(firm).shift())", {}),
        ("y ~ I(x.groupby(firm).transform(lambda x: x.diff()))", {}),
    ],
)
def test_the_order_within_units_is_checked(formula, options):
    frame = pd.concat([WHOLE.assign(firm=firm, fyear=1990 + STEPS) for firm in "ab"])
    frame = frame.reset_index(drop=True)
    assert iv(formula, frame.sort_values("fyear"), missing="drop", **options).n_obs == 58
    with pytest.raises(jaxgmm.DataError, match='"fyear" goes back in time'):
        iv(formula, frame.sample(frac=1, random_state=0), missing="drop", **options)


def test_four_firms_a_year_are_not_taken_for_quarters():
    frame = WHOLE.assign(year=2000 + STEPS // 4, firm=STEPS % 4).reset_index(drop=True)
    with pytest.raises(jaxgmm.DataError, match=r'"year" repeats a date.*unit='):
        iv("y ~ lag(x)", frame, missing="drop")


def test_estimate_and_a_batch_check_the_order_too():
    model = GMM(MEAN, covariance=HAC(2))
    for run in (lambda: model.estimate(SERIES, [0.0]), lambda: model.fit_many([SERIES], [0.0])):
        with pytest.raises(jaxgmm.DataError, match=r"goes back in time.*Sort its rows"):
            run()
