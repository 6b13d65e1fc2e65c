"""The order of the rows where there is no `time=`.

An index of dates gives it. A column of dates, or an index of whole numbers, can only show that the
rows are not consecutive periods, which is an error.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxgmm.data import dates, periods, values
from jaxgmm.data.calendar import Calendar, Labelled
from jaxgmm.data.reader import Columns
from jaxgmm.errors import DataError
from jaxgmm.tracing.graph import is_traced

_DATE_TYPE = re.compile(r"date|period|timestamp")
_DATE_NAME = re.compile(
    r"(f|fiscal_?|cal(endar)?_?|data_?)?year|yr|(\w*_|data|[qmw])?date|period|wave|yyyy(q|mm|mmdd)?"
    r"|y[qm]|year_?(q|qtr|quarter|mo?|month)"
)
# These names may also be those of a duration, a treatment or a part of the year.
_CLOCK_NAME = re.compile(r"t|time")
_PARTS = ("quarter", "month", "week")
_PER_YEAR = {"quarter": 4, "qtr": 4, "month": 12}
# The most days, trading days, weeks, months or quarters in a week, month, quarter or year.
_ROWS_IN_A_PART = {
    4,
    5,
    7,
    12,
    13,
    14,
    22,
    23,
    31,
    52,
    53,
    64,
    65,
    66,
    92,
    *range(248, 263),
    365,
    366,
}
_WITHIN_A_YEAR = re.compile(r"quarter|qtr|q|month|mon?|m|week|day|half|season")
_DATE_TEXT = re.compile(
    r"(19|20)\d\d[-/. ]?[qm]?\d|\d\d?[-/.](\d\d?[-/.]\d\d|\d{4}$)"
    r"|q[1-4][- ]?(19|20)\d\d$|\d{4} (jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
    r"|\d*[- ]?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*([-. ]+\d|\d{4}$)",
    re.IGNORECASE,
)
_NUMBER = re.compile(r"[\d.]+")
_ROWS_READ_LOOSELY = 200  # which is slow


class _Dates(NamedTuple):
    name: str
    moments: np.ndarray  # (present,): by unit, and within a unit in the order of the rows
    rows: np.ndarray  # (present,)
    follows: np.ndarray  # (present - 1,): true between two rows of one unit


def dated(
    columns: Columns, use: str, reversible: bool = False, advice: str = "", gaps: bool = False
) -> Columns:
    """The columns with the calendar that `use`, such as "HAC", is to follow.

    They gain none if the rows are consecutive periods as they stand. The rest is as in `check`.
    """
    if _has_time(columns) or _is_range_of_dates(columns.index):
        return columns
    try:
        calendar = calendar_of_index(columns)
        plain = calendar is None or calendar.is_plain
    except DataError as error:
        raise DataError(
            f"{use} follows the dates of the index. {error} If the rows are right as they stand, "
            "number them and pass that as time=."
        ) from None
    if calendar is None:
        check(columns, use, reversible, advice, gaps=gaps)
    return columns if plain else replace(columns, calendar=calendar)


def calendar_of_index(columns: Columns) -> Calendar | None:
    """That of an index of dates, unless `time=` stands in its place."""
    given = None if _has_time(columns) else _of_index(columns)
    return None if given is None else Calendar.of(*given, events=True)


def sorted_by_index(columns: Columns) -> Columns:
    """The columns for a function of all the rows, which may take the row above for the last period.

    They gain a calendar only if the dates of the index go back within a unit. So a panel that is
    laid out by date keeps that layout, and so do rows that share their dates.
    """
    if _has_time(columns) or _is_range_of_dates(columns.index):
        return columns
    if (given := _of_index(columns)) is None:
        return columns
    time, unit = given
    units = np.zeros(len(time.gap), int) if unit is None else values.codes(unit.labels)
    found = _within_units(time.name, time.labels, ~time.gap, units)
    if found is None or not _goes_back(found).any() or _repeats(found):
        return columns
    return dated(columns, "A function of the whole sample")


def check(
    columns: Columns,
    use: str,
    reversible: bool = False,
    advice: str = "",
    units: np.ndarray | None = None,
    gaps: bool = False,
) -> None:
    """Refuse rows that `use`, such as "HAC", takes as consecutive and that are not.

    It is `reversible` if it gives the same with the newest row first. `advice` replaces `time=`.
    `units` are codes (rows,) of groups that it keeps apart, by default those of `unit=`.
    With `gaps` it needs only their order.
    """
    if _has_time(columns):
        return
    if columns.calendar is not None:
        units = columns.calendar.units
    found = list(_candidates(columns, units))
    faults = [_fault(each, columns, reversible) for each in found]
    # Other dates may be those of events, so one column that runs in order settles it.
    in_order = [fault for fault in faults if fault is None or fault.startswith("skips")]
    if faults and None not in faults and not (gaps and in_order):
        fault = (in_order or faults)[0]
        name = found[faults.index(fault)].name
        panel = "" if in_order or units is not None else ", and unit= if the data are a panel"
        advice = advice or (
            f'Pass time="{name}"{panel}. If the rows are right as they stand, number them and pass '
            "that as time=."
        )
        raise DataError(
            f'{use} takes the rows as consecutive periods, but "{name}" {fault}. {advice}'
        )


def is_shuffled_series(columns: Columns) -> bool:
    """Whether the data have a date for each row, and none that runs in order."""
    if columns.calendar is not None:
        return False
    found = list(_candidates(columns, None))
    return all(_goes_back(each).any() for each in found) and not all(map(_repeats, found))


def units_of_grid(columns: Columns) -> int:
    """The number of units of a balanced panel that is sorted by unit or by date, or else zero."""
    for found in _candidates(columns, None) if columns.calendar is None else ():
        distinct = np.unique(found.moments)
        n_units = len(found.moments) // len(distinct)
        layouts = np.tile(distinct, n_units), np.repeat(distinct, n_units)
        if n_units > 1 and any(np.array_equal(found.moments, each) for each in layouts):
            return n_units
    return 0


def names_dates(name: str) -> bool:
    """Whether a column of this name may hold dates."""
    name = name.lower()
    return bool(_DATE_NAME.fullmatch(name) or _CLOCK_NAME.fullmatch(name) or name in _PARTS)


def _has_time(columns: Columns) -> bool:
    return columns.calendar is not None and "Time" in columns.calendar.described


def _is_range_of_dates(index: Any) -> bool:
    """Whether it is quick to see that the index has consecutive dates in order."""
    kind = type(index).__name__
    if kind == "PeriodIndex":
        return bool((np.diff(index.asi8) == 1).all())
    return kind == "DatetimeIndex" and index.freq is not None and index.is_monotonic_increasing


def _of_index(columns: Columns) -> tuple[Labelled, Labelled | None] | None:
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
    moments = np.sort(dates.moments_in_time(time.labels[~time.gap], time.name))
    return not periods.count(moments, np.ones(len(moments) - 1, bool)).irregular


def _is_part_of_date(name: str, level: Any) -> bool:
    """Whether a level beside the dates is their year or month, and so no unit."""
    if level.name is None:
        return _looks_dated(level)
    return names_dates(name) or bool(_WITHIN_A_YEAR.fullmatch(name.lower()))


def _holds_dates(level: Any) -> bool:
    """Whether a level of the index holds timestamps, periods, or text that reads as dates."""
    if level.dtype.kind in "iufb" or not len(distinct := level.dropna().unique()):
        return False
    distinct = np.asarray(distinct)
    if not isinstance(distinct[0], str):
        return distinct.dtype.kind == "M" or hasattr(distinct[0], "year")
    named = level.name is not None and names_dates(str(level.name))
    if distinct[0].isdigit() or not (named or _DATE_TEXT.match(distinct[0])):
        return False
    with suppress(DataError):
        dates.moments_in_time(distinct, "")
        return True
    return False


def _goes_back(found: _Dates) -> np.ndarray:
    return np.asarray((found.moments[1:] < found.moments[:-1]) & found.follows)


def _repeats(found: _Dates) -> bool:
    """Whether a unit has a date twice."""
    moments = found.moments[np.lexsort((found.moments, np.append(0, (~found.follows).cumsum())))]
    return bool((moments[1:] == moments[:-1])[found.follows].any())


def _fault(found: _Dates, columns: Columns, reversible: bool) -> str | None:
    name, moments, rows, follows = found
    if reversible and (moments[1:] <= moments[:-1])[follows].all():
        moments, rows, follows = moments[::-1], rows[::-1], follows[::-1]
    if (back := _goes_back(_Dates(name, moments, rows, follows))).any():
        return f"goes back in time at row {rows[back.argmax() + 1]}"
    if (same := (moments[1:] == moments[:-1]) & follows).any():
        if moments.dtype.kind != "M" and _are_parts_of_years(rows, same, columns):
            return _fault_in_parts(rows, follows, same, columns)
        return f"repeats a date at row {rows[same.argmax() + 1]}"
    counted = periods.count(moments, follows)
    skips = (np.diff(counted.counts) > 1) & follows
    if counted.are_events or not skips.any():
        return None
    return f"skips a period at row {rows[skips.argmax() + 1]}"


def _are_parts_of_years(rows: np.ndarray, same: np.ndarray, columns: Columns) -> bool:
    """Whether the rows that repeat a year are its months or days, and not a panel's units."""
    given = dict(_every_column(columns))
    finer = [name for name in given if _WITHIN_A_YEAR.fullmatch(name.lower())]

    def in_order(name: str) -> np.ndarray:
        column = values.standard(given[name])
        return values.codes(np.asarray(column, object)[rows])

    for name in finer:
        same = same & (np.diff(in_order(name)) == 0)
    firsts = np.flatnonzero(np.r_[True, ~same, True])
    longest = int(np.diff(firsts).max())
    if longest == 1 or longest not in _ROWS_IN_A_PART:
        return longest == 1
    if len(firsts) < 3:
        return True
    # A column that has the same distinct values in two years holds the units.
    at = min(int(np.diff(firsts).argmax()), len(firsts) - 3)
    first, second, end = firsts[at : at + 3]
    pairs = ((each[first:second], each[second:end]) for each in map(in_order, given))
    return not any(
        len(set(one)) == len(one) > 1 and np.isin(other, one).mean() > 0.7 for one, other in pairs
    )


def _fault_in_parts(
    rows: np.ndarray, follows: np.ndarray, same: np.ndarray, columns: Columns
) -> str | None:
    """That of a column that numbers the months or quarters. A fiscal year may begin with any."""
    for name, given in _every_column(columns):
        if not (per_year := _PER_YEAR.get(name.lower())):
            continue
        parts = np.asarray(values.standard(given))[rows]
        if parts.dtype.kind not in "iuf" or not np.isin(parts, np.arange(per_year) + 1).all():
            continue
        moves = np.diff(parts.astype(int))
        steps = moves % per_year
        if steps[follows].all() and (odd := (steps != steps[follows].min()) & follows).any():
            fault = "goes back in time" if (odd & same & (moves < 0)).any() else "skips a period"
            return f'{fault} with "{name}", at row {rows[odd.argmax() + 1]}'
    return None


def _levels(columns: Columns) -> Iterator[tuple[str, Any]]:
    index = columns.index
    for j in range(0 if index is None else index.nlevels):
        level = index.get_level_values(j)
        yield "index" if level.name is None else str(level.name), level


def _every_column(columns: Columns) -> Iterator[tuple[str, Any]]:
    """The levels of the index and the columns that have one known value in each row."""
    yield from _levels(columns)
    length = max(shape[0] for shape in columns.shapes if shape)
    for j, name in enumerate(columns.names):
        with suppress(DataError):
            if columns.shapes[j] == (length,) and not is_traced(columns.given(j)):
                yield name, columns.given(j)


def _candidates(columns: Columns, units: np.ndarray | None) -> Iterator[_Dates]:
    """Those that hold dates, by their type or their name."""
    every = list(_every_column(columns))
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
        if found := _within_units(name, column, ~values.is_missing(column), units):
            yield found


def _within_units(
    name: str, column: Any, present: np.ndarray, units: np.ndarray | None
) -> _Dates | None:
    """The dates that are `present`, unless they are no dates or never change within a unit."""
    rows = np.flatnonzero(present)
    groups = units[rows] if units is not None and len(units) == len(present) else 0 * rows
    order = np.argsort(groups, kind="stable")
    if not (follows := np.diff(groups[order]) == 0).any():
        return None
    moments = np.asarray(column[present])
    try:
        moments = dates.moments_in_time(moments, name)
    except DataError:
        if isinstance(moments[0], str):
            first = order[:_ROWS_READ_LOOSELY]
            return _if_backwards(name, moments[first], rows[first], follows[: len(first) - 1])
        if moments.dtype.kind not in "iu":  # whole numbers have an order, whatever they spell
            return None
    moments = moments[order]
    changes = (moments[1:] != moments[:-1])[follows].any()
    return _Dates(name, moments, rows[order], follows) if changes else None


def _if_backwards(
    name: str, texts: np.ndarray, rows: np.ndarray, follows: np.ndarray
) -> _Dates | None:
    """Text with no sure reading, if it goes back in any more often than a wrong one would."""
    readings = [_Dates(name, each, rows, follows) for each in dates.loose_readings(texts)]
    best = min(readings, key=lambda found: _goes_back(found).sum(), default=None)
    return best if best and _goes_back(best).sum() > follows.sum() / 3 else None


def _may_hold_dates(name: str, given: Any) -> bool:
    kind, name = str(getattr(given, "dtype", getattr(given, "type", ""))).lower(), name.lower()
    if _DATE_TYPE.search(kind) or _DATE_NAME.fullmatch(name):
        return True
    part = name in _PARTS
    if not (part or _CLOCK_NAME.fullmatch(name) or re.search("object|str|^<u", kind)):
        return False
    column = values.standard(given)
    column = np.asarray(column[~values.is_missing(column)])
    if column.dtype.kind not in "iuf":  # text, or Python's own dates. Digits alone may be a code.
        texts = [str(each) for each in column[:: 1 + len(column) // 10]]
        named = part or _CLOCK_NAME.fullmatch(name)
        dated = all(
            _DATE_TEXT.match(text) and (named or not _NUMBER.fullmatch(text)) for text in texts
        )
        return bool(texts) and dated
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
            return dates.moments_in_time(first, "").dtype.kind == "M"
    return bool(level.min() >= 1800 and level.max() <= 2100)
