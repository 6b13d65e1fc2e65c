"""Dates of any kind as whole numbers of periods."""

import re
from numbers import Number
from typing import Any, NamedTuple

import numpy as np

from jaxgmm.data import values
from jaxgmm.errors import DataError

_QUARTER_OR_MONTH = re.compile(r"(\d{4})[- :]?([Qq][1-4]|[Mm]\d\d?)")
_ORDERS = ("%m/%d/%Y", "%d/%m/%Y")
_MONTHS = {1: "month", 3: "quarter", 12: "year"}
# The last trading days of two months are further apart than this, and those of two weeks than 3.
_DAYS_BETWEEN_MONTHS, _DAYS_BETWEEN_WEEKS = 20, 3
# So many weeks must show that a day of the week is always absent.
_WEEKS_TO_TELL = 4


class Periods(NamedTuple):
    """Dates as counts in which consecutive periods differ by one."""

    counts: np.ndarray  # (rows,)
    length: str  # of one period, in words


def moments_in_time(dates: np.ndarray, name: str) -> np.ndarray:
    """Dates with no gaps among them, as int64 or as datetime64 with their local dates."""
    kind = dates.dtype.kind
    if kind in "Mm":
        return dates if kind == "M" else dates.astype(np.int64)
    if kind in "iuf" or isinstance(dates[0], Number):
        return _from_numbers(values.numbers(dates, f'The dates "{name}"'), name)
    import pandas as pd

    which, distinct = pd.factorize(dates)
    if all(isinstance(date, str) and date.isdigit() for date in distinct):
        return _from_numbers(np.array(list(map(int, distinct))), name)[which]
    try:
        if isinstance(distinct[0], pd.Period):
            stamps = pd.PeriodIndex(distinct).start_time
        else:
            stamps = pd.DatetimeIndex(_parsed(distinct))
    except (TypeError, ValueError) as error:
        cause = str(error).partition("\n")[0].partition(" You might")[0]
        raise DataError(
            f'"{name}" does not hold whole numbers, periods or timestamps ({cause}). Convert it '
            "with pandas.to_datetime, and give the format."
        ) from error
    local = stamps.tz_localize(None)
    if stamps.tz is not None and local.normalize().has_duplicates:
        local = stamps.tz_convert(None)  # hours pass evenly, even when the clocks change
    return np.asarray(local)[which]


def _parsed(distinct: Any) -> Any:
    """Text in which the year comes first, or in which the days show which number is the month."""
    import pandas as pd

    parts = [_QUARTER_OR_MONTH.fullmatch(str(date)) for date in distinct]
    if all(parts):
        found = [(int(p[1]), int(p[2][1:]), p[2][0] in "Qq") for p in parts if p]
        return [pd.Timestamp(year, 3 * n if quarter else n, 1) for year, n, quarter in found]
    if isinstance(distinct[0], str) and "/" in distinct[0][:3]:
        readings = [pd.to_datetime(distinct, format=each, errors="coerce") for each in _ORDERS]
        if len(whole := [each for each in readings if not each.isna().any()]) == 1:
            return whole[0]
    return pd.to_datetime(distinct, format="ISO8601")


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
    weeks, weekdays = np.divmod(days + 3, 7)  # the first day of 1970 was a Thursday
    choices = []
    if closest >= _DAYS_BETWEEN_MONTHS and steps(months).all():
        choices.append((months, "month"))
    if closest >= _DAYS_BETWEEN_WEEKS and steps(weeks).all():
        choices.append((weeks, "week"))
    if (weekdays < 5).all():
        choices.append((5 * weeks + weekdays, "weekday"))
    choices.append((days, "day"))
    if closest < _DAYS_BETWEEN_WEEKS and np.ptp(weeks) >= _WEEKS_TO_TELL:
        choices.append((_working_days(days), "working day"))
    return max(choices, key=lambda choice: _consecutive(steps(choice[0])))


def _consecutive(steps: np.ndarray) -> int:
    """How many dates come one period after the last."""
    return int((steps == np.gcd.reduce(steps)).sum())


def _working_days(days: np.ndarray) -> np.ndarray:
    """Count the days of the week that are usual, such as Sunday to Thursday, and any that occur."""
    distinct = np.unique(days)
    seen = np.bincount(distinct % 7, minlength=7)
    usual = seen > seen.max() / 4
    unusual = distinct[~usual[distinct % 7]]
    counts = days // 7 * usual.sum() + usual.cumsum()[days % 7]
    return np.asarray(counts + np.searchsorted(unusual, days, side="right"))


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
    for digits, last in ((1, 4), (2, 53), (4, 1231)):
        years, rest = np.divmod(dates, 10**digits)
        spans = digits == 4 or years.min() < years.max()
        if not (spans and years.min() >= 1500 and years.max() < 2500):
            continue
        if rest.min() < 1 or rest.max() > last:
            break
        if digits < 4:
            return _parts_of_years(dates, years, rest, 4 if digits == 1 else 12)
        months, days = np.divmod(rest, 100)
        if months.min() >= 1 and days.min() >= 1 and days.max() <= 31:
            return _month(years, months).astype("datetime64[D]") + (days - 1)
    return dates


def _parts_of_years(dates: Any, years: np.ndarray, parts: np.ndarray, usual: int) -> np.ndarray:
    """Quarters or months, or the halves, quarters or weeks that the highest part shows."""
    highest = int(parts.max())
    if highest >= 52:
        long_years = np.unique(years[parts == 53])
        return np.asarray(52 * years + np.searchsorted(long_years, years) + parts)
    if highest > usual:
        return np.asarray(dates)
    shorter = (usual, highest) in ((4, 2), (12, 4)) and len(np.unique(parts)) == highest
    return _month(years, parts * (12 // (highest if shorter else usual)))


def _month(years: Any, months: np.ndarray) -> np.ndarray:
    return np.asarray((years - 1970) * 12 + months - 1).astype("datetime64[M]")
