"""The dates of the rows that a fit uses, as the user wrote them."""

import re
from contextlib import suppress
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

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
    """When a date begins. Text has the year first: 2008, 2008Q3, 2008M9, 200809 or ISO 8601."""
    import pandas as pd

    if not isinstance(date, str | Real):
        return pd.Timestamp(getattr(date, "start_time", date))
    if parts := re.fullmatch(r"(\d{4})(?:[- :]?[Qq]([1-4])|[- :]?[Mm](\d\d?)|(\d\d))", str(date)):
        year, quarter, *month = parts.groups()
        first = 3 * int(quarter) - 2 if quarter else int(month[0] or month[1])
        return pd.Timestamp(int(year), first, 1)
    return pd.to_datetime(str(date), format="ISO8601")


def _zone(dates: Any) -> Any:
    return getattr(dates, "tz", None)


def shown(date: Any) -> str:
    """A date as text, without a time of day that says nothing."""
    return str(date).removesuffix(" 00:00:00")
