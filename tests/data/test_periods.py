"""How dates are counted, and which are refused as misread."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from pandas.tseries.holiday import USFederalHolidayCalendar

import jaxgmm
from jaxgmm import models
from jaxgmm.data.calendar import Calendar, Labelled

MONTHS = pd.date_range("2005", periods=120, freq="MS")
TRADING = pd.date_range("2015", "2017", freq=pd.offsets.CDay(calendar=USFederalHolidayCalendar()))
WEEKDAYS = pd.bdate_range("2019-06", "2020-06")
BARS = pd.DatetimeIndex(
    [day + pd.Timedelta(minutes=570 + 30 * j) for day in TRADING[30:70] for j in range(13)]
)


def periods(dates, units=None):
    def column(name, labels):
        return Labelled(name, np.asarray(labels), np.zeros(len(labels), bool))

    return Calendar.of(column("date", dates), None if units is None else column("u", units)).periods


def digits(dates, spelling):
    return dates.strftime(spelling).astype(int).to_numpy(copy=True)


def mistyped(dates, date):
    return np.where(np.arange(len(dates)) == 30, date, dates)


CONSECUTIVE = {
    "trading days": TRADING,
    "trading days in digits": digits(TRADING, "%Y%m%d"),
    "weeks of holidays": WEEKDAYS.difference(
        pd.date_range("2019-10-01", "2019-10-07").union(pd.date_range("2020-01-24", "2020-02-02"))
    ),
    "Saturdays that end": WEEKDAYS.union(pd.date_range("2019-06", "2019-11", freq="W-SAT")),
    "a market's hours": BARS,
    "a market's hours as clocks change": BARS.tz_localize("America/New_York"),
    "years of 52 or 53 weeks": pd.date_range(
        "2000", periods=20, freq=pd.offsets.FY5253(startingMonth=12, weekday=5)
    ),
    "quarters of 13 or 14 weeks": pd.date_range(
        "2000", periods=60, freq=pd.offsets.FY5253Quarter(startingMonth=12, weekday=5)
    ),
    "a last month that is not over": MONTHS.append(pd.DatetimeIndex(["2014-12-17"])),
    "a count that passes 20000": np.arange(19_998, 20_005),
}


@pytest.mark.parametrize("case", CONSECUTIVE)
def test_a_complete_series_has_no_gap(case):
    assert_array_equal(periods(CONSECUTIVE[case]), np.arange(len(CONSECUTIVE[case])))


@pytest.mark.parametrize(
    ("dates", "absent"),
    [
        (WEEKDAYS, np.arange(100, 120)),
        (TRADING, np.arange(50, 55)),
        (pd.bdate_range("2018", periods=750), np.r_[100:105, 400:405]),
        (pd.date_range("2020", periods=90), [40]),
        (pd.date_range("2020", periods=90, freq="W"), [40]),
        (MONTHS, np.arange(11, 119, 12)),
        (np.arange(1900, 2000), [*range(14, 19), *range(39, 46)]),
        (np.arange(1929, 2012), np.arange(5, 78)),
    ],
)
def test_absent_periods_stay_gaps(dates, absent):
    kept = np.delete(np.arange(len(dates)), absent)
    assert_array_equal(periods(dates[kept]), kept)


MISREAD = {
    "month, day, year": (digits(MONTHS, "%m%d%Y"), "pattern, such as from 1012014 to 2012005"),
    "day, month, year": (digits(MONTHS, "%d%m%Y"), "pattern"),
    "month and year": (digits(MONTHS, "%m%Y"), "pattern"),
    "two halves, year last": (digits(MONTHS[::6], "%m%d%Y"), "1012014 to 7012005"),
    "a short year": (digits(MONTHS[:36], "%y%m"), "from 512 to 601"),
    "trading days with a short year": (digits(TRADING, "%y%m%d"), "pattern"),
    "trading days, year last": (digits(TRADING, "%d%m%Y"), "misread"),
    "a count of days without weekends": ((TRADING - TRADING[0]).days, "pattern"),
    "months as days": (pd.to_datetime(MONTHS.strftime("%d/%m/%Y")), "2005-01-12 to 2006-01-01"),
    "quarters as days": (pd.to_datetime(MONTHS[::3].strftime("%d/%m/%Y")), "misread"),
    "a short month": (mistyped(digits(MONTHS, "%Y%m"), 20200), "20200 is not one"),
    "a thirteenth month": (mistyped(digits(MONTHS[:31], "%Y%m"), 200713), "200713 is not one"),
    "a day that does not exist": (mistyped(digits(TRADING, "%Y%m%d"), 20150230), "20150230"),
    "years below months": (np.r_[digits(MONTHS, "%Y%m"), 2005:2015], "2005 is not one"),
    "a short year among years": (mistyped(np.arange(1950, 2000), 198), "date 198 .* is far"),
    "a long year": (mistyped(np.arange(1950, 2000), 19800), "date 19800 .* is far"),
    "another century": (mistyped(MONTHS, np.datetime64("1907-07-01")), "1907-07-01 .* is far"),
    "an odd year in a census": (np.r_[1800:2000:10, 1905], "not evenly spaced"),
}


@pytest.mark.parametrize("case", MISREAD)
def test_misread_dates_are_refused_with_an_example(case):
    dates, words = MISREAD[case]
    with pytest.raises(jaxgmm.DataError, match=words):
        periods(dates)


FIRM, YEAR = np.divmod(np.arange(120), 6)


def month_ends(years, months):
    return (12 * (years + 30) + months).astype("datetime64[M]") - np.timedelta64(1, "D")


@pytest.mark.parametrize(
    "months",
    [
        3 + 3 * (FIRM % 4),
        np.where((FIRM == 0) & (YEAR < 2), 9, 12),
        np.where((FIRM == 0) & (YEAR >= 4), 3, 12),
        np.where((FIRM < 8) & (YEAR == 5), 1 + FIRM, 12),
    ],
    ids=["fiscal years", "a later end", "an earlier end", "delistings"],
)
def test_a_panel_of_year_ends_counts_calendar_years_beside_any_other_row(months):
    dates = month_ends(YEAR, months)
    assert_array_equal(periods(dates, FIRM), YEAR)
    more = periods(np.append(dates, np.datetime64("1999-08-17")), np.append(FIRM, 99))
    assert_array_equal(more, np.append(YEAR + 1, 0))


def test_a_delisting_within_a_month_or_a_holiday_abroad_costs_no_firm_a_lag():
    dates = np.tile(MONTHS[:6], 20)
    dates[5] = dates[4] + np.timedelta64(9, "D")
    assert_array_equal(periods(dates, FIRM), YEAR)
    days = np.concatenate([*[TRADING] * 5, pd.bdate_range("2015", "2017")])
    firms = np.minimum(np.arange(len(days)) // len(TRADING), 5)
    assert (np.diff(periods(days, firms))[np.diff(firms) == 0] == 1).all()


def test_a_row_between_two_periods_of_a_firm_is_refused():
    dates = np.append(month_ends(YEAR, 12), np.datetime64("2002-06-30"))
    with pytest.raises(jaxgmm.DataError, match=r"2002-06-30 .* between 2001-12-31 and 2002-12-31"):
        periods(dates, np.append(FIRM, 3))


def test_a_survey_that_became_biennial_is_counted_in_years():
    years = np.tile(np.r_[1995, 1996, 1997, 1999:2012:2], 30)
    assert_array_equal(periods(years, np.arange(300) // 10), years - 1995)


def test_too_many_periods_of_a_panel_are_shown_by_their_dates():
    data = {"y": np.sin(np.arange(6000)), "t": np.arange(6000) // 2, "i": np.arange(6000) % 2}
    with pytest.raises(jaxgmm.OptionError, match="from 0 to 2999 make 3,000 periods"):
        models.dynamic_panel("y ~ lag(y)", data, unit="i", time="t", gmm={"y": (2, 2)})


def test_the_memory_of_hac_follows_the_rows_and_not_the_time_between_them():
    y, start = np.sin(np.arange(1000)), np.datetime64("2020-01-01T00:00:00")
    when = start + np.r_[0:500, 9_000_000:9_000_500].astype("timedelta64[s]")
    tracemalloc.start()
    fit = jaxgmm.iv("y ~ 1", {"y": y, "when": when}, time="when", covariance=jaxgmm.HAC())
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.converged
    assert peak < 3e7


def test_every_fifth_trading_day_is_the_next_week():
    assert_array_equal(periods(TRADING[::5]), np.arange(len(TRADING[::5])))
