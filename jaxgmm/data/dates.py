"""Reading dates in any spelling. `periods` counts them, and checks what was read."""

import re
import warnings
from functools import partial
from numbers import Number
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxgmm.data import values
from jaxgmm.errors import DataError

if TYPE_CHECKING:
    import pandas as pd

CONVERT = "convert them with pandas.to_datetime, and give the format"
_QUARTER_FIRST = re.compile(r"^(?=.?[Qq])[Qq]?([1-4])[Qq]?[- ]?(?:FY ?)?(\d{4})$")
_NAMED_YEAR = re.compile(r"^(?:FY|CY|YR) ?(?=\d{4}$)")
_PART_FIRST = re.compile(r"(?i)^([qh]\d|\d[qh])\W*(?:FY)?(\d+)$")
_YEAR_AND_PART = re.compile(r"\D*(\d{4}|\d\d)(?:\D+(\d\d?|\d{4}))?\D*")
_QUARTER_OR_MONTH = re.compile(r"(\d{4})[- :]?(?:[Qq]([1-4])|[Mm](\d\d?))")


def as_times(dates: np.ndarray, name: str) -> np.ndarray:
    """Dates, of which none is missing, as int64 or as datetime64 with their local dates."""
    kind = dates.dtype.kind
    if kind in "Mm":
        return dates if kind == "M" else dates.astype(np.int64)
    if kind in "iuf" or isinstance(dates[0], Number):
        return _from_numbers(values.numbers(dates, f'The dates "{name}"'), name)
    import pandas as pd

    which, distinct = pd.factorize(dates)
    if all(isinstance(date, str) and date.strip().isdigit() for date in distinct):
        return _from_numbers(np.array(list(map(int, distinct))), name)[which]
    try:
        stamps = timestamps(distinct)
    except (TypeError, ValueError) as error:
        cause = str(error).partition("\n")[0].partition(" You might")[0]
        raise DataError(
            f'"{name}" does not hold whole numbers, periods or timestamps ({cause}). If they are '
            f"dates, {CONVERT}."
        ) from error
    local = stamps.tz_localize(None)
    if stamps.tz is not None and local.normalize().has_duplicates:
        local = stamps.tz_convert(None)  # hours pass evenly, even when the clocks change
    return np.asarray(local)[which]


def timestamps(dates: Any) -> "pd.DatetimeIndex":
    """When each date begins. Text that pandas can read in two ways is a `ValueError`."""
    import pandas as pd

    if isinstance(dates[0], pd.Period):
        return pd.PeriodIndex(dates).start_time
    if not all(isinstance(date, str) for date in dates):
        return pd.DatetimeIndex(pd.to_datetime(dates, format="ISO8601"))
    texts = [_QUARTER_FIRST.sub(r"\2Q\1", _NAMED_YEAR.sub("", date.strip())) for date in dates]
    texts = [_QUARTER_OR_MONTH.sub(_first_month, text) for text in texts]
    if any(text[:4].isdigit() for text in texts):
        return pd.DatetimeIndex(pd.to_datetime(texts, format="ISO8601"))
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of the other order
        guess = pd.tseries.api.guess_datetime_format
        formats = {guess(text, first) for text in texts[:12] for first in (False, True)} - {None}
    readings = [pd.to_datetime(texts, format=each, errors="coerce") for each in formats]
    whole = [each for each in readings if not each.hasnans]
    if not whole:
        unread = min((each.isna() for each in readings), key=sum, default=np.ones(1))
        raise ValueError(f'pandas finds no format for "{texts[unread.argmax()]}" and the others')
    if not all(map(whole[0].equals, whole)):
        raise ValueError(f'"{texts[0]}" does not show which number is the month')
    return pd.DatetimeIndex(whole[0])


def loose_readings(texts: np.ndarray) -> list[np.ndarray]:
    """What pandas makes of each text by itself, month first and day first. They may be wrong.

    Text that it cannot read, such as "H1 1990" or "2001-W01", goes by its numbers.
    """
    import pandas as pd

    with warnings.catch_warnings(action="ignore"):
        read = partial(pd.to_datetime, texts, format="mixed", errors="coerce", utc=True)
        formats = {"dayfirst": False}, {"dayfirst": True}, {"format": "%b-%y"}
        readings = [read(**options).tz_localize(None) for options in formats]
    whole = [np.asarray(each) for each in readings if not each.hasnans]
    turned = (_PART_FIRST.sub(r"\2 \1", str(text)) for text in texts)
    parts = [match for text in turned if (match := _YEAR_AND_PART.fullmatch(text))]
    if whole or len(parts) < len(texts):
        return whole
    return [np.array([10**4 * int(match[1]) + int(match[2] or 0) for match in parts])]


def _first_month(match: re.Match[str]) -> str:
    year, quarter, month = match.groups()
    return f"{year}-{3 * int(quarter) - 2 if quarter else int(month):02d}"


def shown(date: Any) -> str:
    """A date as text, without a time of day or a fraction that says nothing."""
    if isinstance(date, np.datetime64):
        return str(np.datetime_as_string(date, unit="auto"))
    if isinstance(date, float) and date.is_integer():
        return str(int(date))
    return str(date).removesuffix(" 00:00:00")


def _from_numbers(dates: np.ndarray, name: str) -> np.ndarray:
    """A fraction is a part of the year, as in 1990.25, or else its month, as in 1990.04."""
    if dates.dtype.kind != "f" or (dates % 1 == 0).all():
        return _spelt_out(dates.astype(np.int64), name)
    years, parts = np.divmod(dates.astype(float), 1)
    for months, first in (12 * parts, 0), (100 * parts, 1):
        whole = np.round(months).astype(np.int64)
        if (np.abs(months - whole) <= 0.05).all() and first <= whole.min() <= whole.max() <= 12:
            return _month(years.astype(np.int64), whole + 1 - first)
    raise DataError(
        f'"{name}" holds fractions, such as {dates[parts != 0][0]}, that do not all read as '
        "quarters or as months. Number the periods with whole numbers, or give timestamps."
    )


def _spelt_out(dates: np.ndarray, name: str) -> np.ndarray:
    """Read 19904, 199012, 199052 and 19901231 as dates. If nearly all are such, all must be."""
    if dates.max() < 15_000:
        return dates
    distinct, which = np.unique(dates, return_inverse=True)
    for digits in 1, 2, 4:
        years, parts = np.divmod(distinct, 10**digits)
        dated = (years >= 1500) & (years < 2500) & (parts >= 1)
        # Within one year, or with no jump at its end, the numbers count the periods already.
        if not dated.any() or (digits < 4 and not np.ptp(years[dated])):
            continue
        if digits == 2 and dated.all() and parts.max() in (52, 53):
            long_years = np.unique(years[parts == 53])
            return np.asarray(52 * years + np.searchsorted(long_years, years) + parts)[which]
        read, valid = _days(years, parts) if digits == 4 else _months(years, parts, digits)
        if (valid := valid & dated).all():
            return read[which]
        if valid.mean() > 2 / 3 and np.ptp(distinct) >= len(distinct):
            raise DataError(
                f'"{name}" holds dates such as {distinct[valid][0]}, and {distinct[~valid][0]} is '
                "not one. Correct it, or drop the rows that are not periods of the series."
            )
    return dates


def _months(years: np.ndarray, parts: np.ndarray, digits: int) -> tuple[np.ndarray, np.ndarray]:
    """Quarters or months, or halves or quarters if no part is higher, and which exist."""
    per_year, fewer = (4, 2) if digits == 1 else (12, 4)
    if set(parts.tolist()) == set(range(1, fewer + 1)):
        per_year = fewer
    return _month(years, parts * (12 // per_year)), parts <= per_year


def _days(years: np.ndarray, parts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The days that 1231 and its like stand for, and which exist."""
    months, days = np.divmod(parts, 100)
    month = _month(years, months)
    read = month.astype("datetime64[D]") + (days - 1).astype("timedelta64[D]")
    return read, (months >= 1) & (months <= 12) & (read.astype(month.dtype) == month)


def _month(years: np.ndarray, months: np.ndarray) -> np.ndarray:
    return np.asarray((years - 1970) * 12 + months - 1).astype("datetime64[M]")
