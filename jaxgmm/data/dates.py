"""Dates of any kind as whole numbers of periods."""

import re
from numbers import Number
from typing import Any, NamedTuple

import numpy as np

from jaxgmm.data import values
from jaxgmm.errors import DataError

_QUARTER = re.compile(r"\d{4}-?[Qq][1-4]")
_MONTHS = {1: "month", 3: "quarter", 12: "year"}
# The last trading days of two months are further apart than this, and those of two weeks than 3.
_DAYS_BETWEEN_MONTHS, _DAYS_BETWEEN_WEEKS = 20, 3


class Periods(NamedTuple):
    """Dates as counts in which consecutive periods differ by one."""

    counts: np.ndarray  # (rows,)
    length: str  # of one period, in words


def moments_in_time(dates: np.ndarray, name: str) -> np.ndarray:
    """Dates with no gaps among them, as int64 or as datetime64 on the local clock."""
    kind = dates.dtype.kind
    if kind in "Mm":
        return dates if kind == "M" else dates.astype(np.int64)
    if kind in "iuf" or isinstance(dates[0], Number):
        return _from_numbers(values.numbers(dates, f'The dates "{name}"'), name)
    import pandas as pd

    which, distinct = pd.factorize(dates)
    try:
        if all(_QUARTER.fullmatch(str(date)) for date in distinct):
            distinct = pd.PeriodIndex([str(date) for date in distinct], freq="Q")
        if isinstance(distinct[0], pd.Period):
            stamps = pd.PeriodIndex(distinct).start_time
        else:
            stamps = pd.DatetimeIndex(pd.to_datetime(distinct, format="ISO8601"))
    except (TypeError, ValueError) as error:
        cause = str(error).partition("\n")[0].partition(" You might")[0]
        raise DataError(
            f'"{name}" does not hold whole numbers, periods or timestamps ({cause}). Convert it '
            "with pandas.to_datetime, and give the format."
        ) from error
    return np.asarray(stamps.tz_localize(None))[which]


def periods(moments: np.ndarray, follows: np.ndarray) -> Periods:
    """Count `moments_in_time` in the longest period that spaces them evenly.

    They rise within each unit. `follows` (rows - 1,) is true between two rows of one unit.
    """

    def steps(counts: np.ndarray) -> np.ndarray:
        return np.diff(counts)[follows]

    counts, unit = (moments, "") if moments.dtype.kind != "M" else _on_a_calendar(moments, steps)
    step = max(int(np.gcd.reduce(steps(counts))), 1)
    length = unit if step == 1 else f"{step} {unit}s"
    if unit == "month" and step in _MONTHS:
        length = _MONTHS[step]
    return Periods((counts - counts.min()) // step, length if unit else str(step))


def _on_a_calendar(stamps: np.ndarray, steps: Any) -> tuple[np.ndarray, str]:
    days, months = (stamps.astype(f"datetime64[{unit}]").astype(np.int64) for unit in "DM")
    closest = steps(days).min(initial=_DAYS_BETWEEN_MONTHS)
    if closest == 0:
        whole = stamps.astype("datetime64[s]")
        if (whole == stamps).all():
            return whole.astype(np.int64), "second"
        return stamps.astype("datetime64[ns]").astype(np.int64), "nanosecond"
    if closest >= _DAYS_BETWEEN_MONTHS and steps(months).all():
        return months, "month"
    weeks, weekdays = np.divmod(days + 3, 7)  # the first day of 1970 was a Thursday
    if closest >= _DAYS_BETWEEN_WEEKS and steps(weeks).all():
        return weeks, "week"
    return (days, "day") if (weekdays > 4).any() else (5 * weeks + weekdays, "weekday")


def _from_numbers(dates: np.ndarray, name: str) -> np.ndarray:
    """Years with quarters or months as fractions, and dates such as 199012, are spelt out."""
    if dates.dtype.kind == "f":
        dates = dates.astype(float)
        for per_year, rounding in ((1, 0), (12, 0.05)):
            if (np.abs(dates * per_year - np.round(dates * per_year)) <= rounding).all():
                whole = np.round(dates * per_year).astype(np.int64)
                return _spelt_out(whole) if per_year == 1 else _month(0, whole + 1)
        raise DataError(
            f'"{name}" holds fractions, such as {dates[dates % 1 != 0][0]}, that are not months or '
            "quarters of a year. Number the periods with whole numbers, or give timestamps."
        )
    return _spelt_out(dates.astype(np.int64))


def _spelt_out(dates: np.ndarray) -> np.ndarray:
    """Read 19904, 199012 and 19901231 as dates, if all the values are such and span a new year."""
    for digits, last in ((1, 4), (2, 12), (4, 1231)):
        years, rest = np.divmod(dates, 10**digits)
        spans = digits == 4 or years.min() < years.max()
        if not (spans and years.min() >= 1500 and years.max() < 2500):
            continue
        if rest.min() < 1 or rest.max() > last:
            break
        if digits < 4:
            return _month(years, rest * (12 // last))
        months, days = np.divmod(rest, 100)
        if months.min() >= 1 and days.min() >= 1 and days.max() <= 31:
            return _month(years, months).astype("datetime64[D]") + (days - 1)
    return dates


def _month(years: Any, months: np.ndarray) -> np.ndarray:
    return np.asarray((years - 1970) * 12 + months - 1).astype("datetime64[M]")
