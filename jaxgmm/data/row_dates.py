"""The dates of the rows that a fit uses, as the user wrote them."""

from contextlib import suppress
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxgmm.data.dates import shown, timestamps
from jaxgmm.data.reader import Columns
from jaxgmm.errors import OptionError

if TYPE_CHECKING:
    import pandas as pd


def of_rows(columns: Columns, kept: np.ndarray | None, n_rows: int) -> "pd.Index | None":
    """Those of `time=`, or else an index that is more than the rows' numbers."""
    import pandas as pd

    dates = columns.index
    if columns.calendar is not None and columns.calendar.labels is not None:
        dates = pd.Index(columns.calendar.labels)
    elif dates is None or dates.nlevels > 1 or (dates.dtype.kind in "iu" and not _are_dates(dates)):
        return None
    dates = dates if kept is None else dates[kept]
    return dates if len(dates) == n_rows else None  # g may return fewer rows than it reads


def _are_dates(numbers: Any) -> bool:
    """Whether whole numbers in an index have a name, or are as large as years."""
    return numbers.name is not None or bool(numbers.min() >= 1800)


def is_count(dates: "pd.Index | None", at: int, n_rows: int) -> bool:
    """Whether a whole number is a count of rows, and not a date. It must not be both."""
    if dates is None or at > n_rows:
        return dates is None
    numbers = dates.dtype.kind in "iuf"
    if numbers and dates.min() < at <= dates.max() and (before := rows_before(dates, at)) != at:
        raise OptionError(
            f"at={at} may be a date, with {before} rows before it, or a number of rows. Write the "
            f'date as text: "{at}", or "{shown(dates[min(at, n_rows - 1)])}" for {at} rows.'
        )
    return True


def rows_before(dates: "pd.Index | None", date: Any) -> int:
    """The number of rows that come before `date`."""
    import pandas as pd

    if dates is None:
        raise OptionError(
            f"The rows of this fit have no dates among which to find {date!r}. Fit with time=, or "
            "give the number of rows before it."
        )
    (same,) = np.nonzero(dates.astype(str) == str(date))
    if len(same):
        return int(same[0])
    # A date that no row has, as in a gap, still has its place among numbers or timestamps.
    timed = isinstance(dates, pd.DatetimeIndex | pd.PeriodIndex)
    with suppress(KeyError, TypeError, ValueError):
        if dates.is_monotonic_increasing and (timed or dates.dtype.kind in "iuf"):
            start = _timestamp(date) if timed else pd.to_numeric(date)
            local = dates.tz_localize(None) if _zone(dates) and not _zone(start) else dates
            return int(local.get_slice_bound(start, "left"))
    raise OptionError(
        f"{date!r} is not among the dates of the rows used, which run from {shown(dates[0])} to "
        f"{shown(dates[-1])}. Write it as those are written."
    )


def _timestamp(date: Any) -> "pd.Timestamp":
    """When a date begins. A number is a year, or a year and a month such as 200809."""
    text = str(date)
    if text.isdigit() and len(text) == 6:
        text = f"{text[:4]}-{text[4:]}"
    return timestamps([text if isinstance(date, str | Real) else date])[0]


def _zone(dates: Any) -> Any:
    return getattr(dates, "tz", None)
