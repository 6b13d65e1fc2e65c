"""Finding a table's dates where no option names them, and finding a date among a fit's rows."""

import re
from collections.abc import Iterator
from contextlib import suppress
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxgmm.data import dates, periods, values
from jaxgmm.data.calendar import Labelled
from jaxgmm.data.dates import shown, timestamps
from jaxgmm.data.reader import Columns
from jaxgmm.errors import DataError, OptionError
from jaxgmm.tracing.graph import is_traced

if TYPE_CHECKING:
    import pandas as pd

_DATE_TYPE = re.compile(r"date|period|timestamp")
_DATE_NAME = re.compile(
    r"(f|fiscal_?|cal(endar)?_?|data_?)?year|yr|(\w*_|data|[qmw])?date|period|wave|yyyy(q|mm|mmdd)?"
    r"|y[qm]|year_?(q|qtr|quarter|mo?|month)"
)
# These names may also be those of a duration, a treatment or a part of the year.
_CLOCK_NAME = re.compile(r"t|time")
_PARTS = ("quarter", "month", "week")
WITHIN_A_YEAR = re.compile(r"quarter|qtr|q|month|mon?|m|week|day|half|season")
_DATE_TEXT = re.compile(
    r"(fy|cy|yr) ?\d\d|(19|20)\d\d[-/.: ]?[qmwh]?\d|\d\d?[-/.](\d\d?[-/.]\d\d|\d{4}$)"
    r"|(q[1-4]|h[12])[- ]?(fy ?)?(19|20)\d\d$|([1-4]q|[12]h)[- ]?\d\d(\d\d)?$"
    r"|\d{4} (jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
    r"|\d*[- ]?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*([-. ]+\d|\d{4}$)",
    re.IGNORECASE,
)
_NUMBER = re.compile(r"[\d.]+")
_ROWS_READ_LOOSELY = 200  # which is slow


class Dates(NamedTuple):
    """The dates of one column, in the rows that have one."""

    name: str
    times: np.ndarray  # (present,): by unit, and within a unit in the order of the rows
    rows: np.ndarray  # (present,)
    follows: np.ndarray  # (present - 1,): true between two rows of one unit


def names_dates(name: str) -> bool:
    """Whether a column of this name may hold dates."""
    name = name.lower()
    return bool(_DATE_NAME.fullmatch(name) or _CLOCK_NAME.fullmatch(name) or name in _PARTS)


def of_index(columns: Columns) -> tuple[Labelled, Labelled | None] | None:
    """The dates and the units, if one level of the index holds dates that are not numbers."""
    levels = list(_levels(columns))
    timed = [j for j, (_, level) in enumerate(levels) if _holds_dates(level)]
    if len(timed) != 1 or columns.n_labels not in {shape[0] for shape in columns.shapes if shape}:
        return None
    name, level = levels.pop(timed[0])
    time = Labelled(name, *values.labels(values.standard(level), f'The dates "{name}"'))
    if columns.calendar is not None:
        return time, columns.calendar.unit
    units = [each for each in levels if not _is_part_of_date(*each)]
    if not units or (level.is_unique and _is_one_series(time)):
        return time, None
    import pandas as pd

    # A firm is the unit, even if it moves from one industry of the index to another.
    enough = (each for each in units if pd.MultiIndex.from_arrays([each[1], level]).is_unique)
    several = [each for each in enough if not each[1].is_unique]
    units = [max(several, key=lambda each: each[1].nunique())] if several else units
    parts = [values.labels(values.standard(level), f'The units "{name}"') for name, level in units]
    labels, gaps = zip(*parts, strict=True)
    joint = labels[0] if len(labels) == 1 else np.asarray(pd.MultiIndex.from_arrays(labels))
    return time, Labelled(", ".join(name for name, _ in units), joint, np.any(gaps, axis=0))


def _is_one_series(time: Labelled) -> bool:
    """Whether dates that never repeat keep to one grid, so that no other level holds units."""
    times = np.sort(dates.as_times(time.labels[~time.gap], time.name))
    return not periods.count(times, np.ones(len(times) - 1, bool)).irregular


def _is_part_of_date(name: str, level: Any) -> bool:
    """Whether a level beside the dates is their year or month, and so no unit."""
    if level.name is None:
        return _looks_dated(level)
    return names_dates(name) or bool(WITHIN_A_YEAR.fullmatch(name.lower()))


def _holds_dates(level: Any) -> bool:
    """Whether a level of the index holds timestamps, periods, or text that reads as dates."""
    if level.dtype.kind in "iufb" or not len(distinct := level.dropna().unique()):
        return False
    distinct = np.asarray(distinct)
    if not isinstance(distinct[0], str):
        return distinct.dtype.kind in "Mm" or hasattr(distinct[0], "year")
    named = level.name is not None and names_dates(str(level.name))
    if distinct[0].isdigit() or not (named or _DATE_TEXT.match(distinct[0])):
        return False
    with suppress(DataError):
        dates.as_times(distinct, "")
        return True
    return False


def goes_back(dates: Dates) -> np.ndarray:
    """Where a date is earlier than the one before it in its unit, shape (present - 1,)."""
    return np.asarray((dates.times[1:] < dates.times[:-1]) & dates.follows)


def _levels(columns: Columns) -> Iterator[tuple[str, Any]]:
    index = columns.index
    for j in range(0 if index is None else index.nlevels):
        level = index.get_level_values(j)
        yield "index" if level.name is None else str(level.name), level


def every_column(columns: Columns) -> Iterator[tuple[str, Any]]:
    """The levels of the index and the columns that have one known value in each row."""
    yield from _levels(columns)
    length = max(shape[0] for shape in columns.shapes if shape)
    for j, name in enumerate(columns.names):
        with suppress(DataError):
            if columns.shapes[j] == (length,) and not is_traced(columns.given(j)):
                yield name, columns.given(j)


def candidates(columns: Columns, units: np.ndarray | None) -> Iterator[Dates]:
    """The columns and the levels of the index that hold dates, by their type or their name."""
    every = list(every_column(columns))
    n_levels = 0 if columns.index is None else columns.index.nlevels
    levels = every[:n_levels]
    named = [each for each in levels if _may_hold_dates(*each) or _looks_dated(each[1])]
    if not named and n_levels > 1 and levels[-1][1].dtype.kind == "i":
        named.append(levels[-1])
    for name, given in every[n_levels:]:
        with suppress(DataError):
            if _may_hold_dates(name, given):
                named.append((name, columns.raw(columns.names.index(name))))
    for name, given in named:
        column = values.standard(given)
        if series := within_units(name, column, ~values.is_missing(column), units):
            yield series


def row_numbers(columns: Columns, units: np.ndarray | None) -> Dates | None:
    """An index of whole numbers that goes back or skips, unless a column shows sound order."""
    index = columns.index
    if index is None or index.dtype.kind not in "iu":
        return None
    numbers = np.asarray(index, np.int64)
    if (np.diff(numbers) == 1).all():
        return None
    if not (dates := within_units("index", numbers, np.ones(len(index), bool), units)):
        return None
    back, steps = goes_back(dates)[dates.follows], np.diff(dates.times)[dates.follows]
    # Numbers that repeat are those of units or of joined tables, unless they are shuffled.
    moved = back.any() if index.is_unique else back.mean() > 0.25
    filtered = index.is_unique and 0.5 < (steps == 1).mean() < 1
    if not (moved or filtered):
        return None
    even = []  # of each column that only rises
    for name, given in every_column(columns):
        column = np.asarray(values.standard(given))
        if column.dtype.kind in "OU" and _may_hold_dates(name, given):  # with no sure reading
            return None
        if column.dtype.kind in "iuf" and len(column) == len(index):
            steps = np.diff(column[dates.rows].astype(float))[dates.follows]
            if (steps > 0).all():
                share = np.isclose(steps, steps.min(), 0.1, 0).mean()
                even.append(share > (0.7 if moved else 0.999))
    # Beside an uneven one, by which the rows may have been sorted, an even one may be its rank.
    vouched = bool(even) and (back.all() or (all(even) if moved else any(even)))
    return None if vouched else dates


def within_units(
    name: str, column: Any, present: np.ndarray, units: np.ndarray | None
) -> Dates | None:
    """The dates that are `present`, unless they are no dates or never change within a unit."""
    rows = np.flatnonzero(present)
    groups = units[rows] if units is not None and len(units) == len(present) else 0 * rows
    order = np.argsort(groups, kind="stable")
    if not (follows := np.diff(groups[order]) == 0).any():
        return None
    times = np.asarray(column[present])
    try:
        times = dates.as_times(times, name)
    except DataError:
        if isinstance(times[0], str):
            first = order[:_ROWS_READ_LOOSELY]
            return _if_backwards(name, times[first], rows[first], follows[: len(first) - 1])
        if times.dtype.kind not in "iu":  # whole numbers have an order, whatever they spell
            return None
    times = times[order]
    changes = (times[1:] != times[:-1])[follows].any()
    return Dates(name, times, rows[order], follows) if changes else None


def _if_backwards(
    name: str, texts: np.ndarray, rows: np.ndarray, follows: np.ndarray
) -> Dates | None:
    """The best reading of ambiguous text, if even that goes back too often to be a misreading."""
    readings = [Dates(name, each, rows, follows) for each in dates.loose_readings(texts)]
    best = min(readings, key=lambda reading: goes_back(reading).sum(), default=None)
    return best if best and goes_back(best).sum() > follows.sum() / 3 else None


def _may_hold_dates(name: str, given: Any) -> bool:
    kind, name = str(getattr(given, "dtype", getattr(given, "type", ""))).lower(), name.lower()
    if _DATE_TYPE.search(kind) or _DATE_NAME.fullmatch(name):
        return True
    part = name in _PARTS
    named = part or _CLOCK_NAME.fullmatch(name)
    if not (named or re.search("object|str|^<u", kind)):
        return False
    column = values.standard(given)
    column = np.asarray(column[~values.is_missing(column)])
    if column.dtype.kind not in "iuf":  # text, or Python's own dates. Digits alone may be a code.
        texts = [str(each) for each in column[:: 1 + len(column) // 10]]
        codes = not named and any(map(_NUMBER.fullmatch, texts))
        return bool(texts) and all(map(_DATE_TEXT.match, texts)) and not codes
    distinct = np.unique(column)
    if len(distinct) < 3 or (part and distinct[-1] <= (53 if name == "week" else 12)):
        return False
    # A clock ticks evenly, and has about as many rows at each tick.
    steps, counts = np.diff(distinct), np.unique(column, return_counts=True)[1]
    return bool((steps == steps.min()).mean() > 0.7 and counts.max() <= 2 * np.median(counts))


def _looks_dated(level: Any) -> bool:
    """Whether a level of the index holds years, numbers such as 199012, or text like a date."""
    if level.dtype.kind not in "if":
        return isinstance(level[0], str) and bool(_DATE_TEXT.match(level[0]))
    first = np.asarray(level[:400].dropna())
    with suppress(DataError):
        if len(first) and first[0] > 10**5:
            return dates.as_times(first, "").dtype.kind == "M"
    return bool(level.min() >= 1800 and level.max() <= 2100)


def of_rows(columns: Columns, kept: np.ndarray | None, n_rows: int) -> "pd.Index | None":
    """The dates of the rows `kept`: those of `time=`, or an index that is not their numbers."""
    import pandas as pd

    dates = columns.index
    if columns.calendar is not None and columns.calendar.labels is not None:
        dates = pd.Index(columns.calendar.labels)
    elif dates is None or dates.nlevels > 1 or _only_numbers_rows(dates):
        return None
    dates = dates if kept is None else dates[kept]
    return dates if len(dates) == n_rows else None  # g may return fewer rows than it reads


def _only_numbers_rows(index: Any) -> bool:
    """Whether an index holds whole numbers that have no name, and are too small for years."""
    return index.dtype.kind in "iu" and index.name is None and not index.min() >= 1800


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
