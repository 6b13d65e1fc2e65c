"""The order of the rows where there is no `time=`.

An index of dates gives it. A column of dates, or an index of whole numbers, can only show that the
rows are not consecutive periods, which is an error.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxgmm.data import date_columns, periods, values
from jaxgmm.data.calendar import Calendar
from jaxgmm.data.date_columns import Dates
from jaxgmm.data.reader import Columns
from jaxgmm.errors import DataError

_PER_YEAR = {"quarter": 4, "qtr": 4, "month": 12}
# The most rows that a part of the calendar holds, if it is not a panel's.
_ROWS_IN_A_PART = {
    *(5, 7),  # days in a week
    *(5, 22, 23, 31),  # weeks or days in a month
    *(13, 14, 64, 65, 66, 92),  # in a quarter
    *(4, 12, 52, 53, *range(248, 263), 365, 366),  # in a year
}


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
    """The calendar of an index of dates, or None if there is none or `time=` replaces it."""
    given = None if _has_time(columns) else date_columns.of_index(columns)
    return None if given is None else Calendar.of(*given, events=True)


def sorted_by_index(columns: Columns) -> Columns:
    """The columns for a function of all the rows, which may take the row above for the last period.

    They gain a calendar only if the dates of the index go back within a unit. So a panel that is
    laid out by date keeps that layout, and so do rows that share their dates.
    """
    if _has_time(columns) or _is_range_of_dates(columns.index):
        return columns
    if (given := date_columns.of_index(columns)) is None:
        return columns
    time, unit = given
    units = np.zeros(len(time.gap), int) if unit is None else values.codes(unit.labels)
    dates = date_columns.within_units(time.name, time.labels, ~time.gap, units)
    if dates is None or not date_columns.goes_back(dates).any() or _repeats(dates):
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
    series = list(date_columns.candidates(columns, units))
    if not series and (numbers := date_columns.row_numbers(columns, units)):
        _check_numbers(numbers, use, reversible, gaps)
    faults = [_fault(each, columns, reversible) for each in series]
    # Other dates may be those of events, so one column that runs in order is enough.
    in_order = [fault for fault in faults if fault is None or fault.startswith("skips")]
    if faults and None not in faults and not (gaps and in_order):
        fault = (in_order or faults)[0]
        name = series[faults.index(fault)].name
        panel = "" if in_order or units is not None else ", and unit= if the data are a panel"
        advice = advice or (
            f'Pass time="{name}"{panel}. If the rows are right as they stand, number them and pass '
            "that as time=."
        )
        raise DataError(
            f'{use} takes the rows as consecutive periods, but "{name}" {fault}. {advice}'
        )


def _check_numbers(numbers: Dates, use: str, reversible: bool, gaps: bool) -> None:
    back = date_columns.goes_back(numbers)
    if back.any() and not (reversible and back[numbers.follows].all()):
        fault, at, step = "go back", back.argmax(), "call .sort_index()"
    elif not (back.any() or reversible or gaps):
        skips = (np.diff(numbers.times) > 1) & numbers.follows
        fault, at, step = "skip", skips.argmax(), "pass them as time="
    else:
        return
    raise DataError(
        f"{use} takes the rows as consecutive periods, but the numbers of the index {fault} at row "
        f"{numbers.rows[at + 1]}. If the rows are right as they stand, call "
        f".reset_index(drop=True). If those numbers count the periods, {step}."
    )


def is_shuffled_series(columns: Columns) -> bool:
    """Whether the data have a date or a number for each row, and none that runs in order."""
    if columns.calendar is not None:
        return False
    if not (series := list(date_columns.candidates(columns, None))):
        numbers = date_columns.row_numbers(columns, None)
        return numbers is not None and bool(date_columns.goes_back(numbers).any())
    shuffled = all(date_columns.goes_back(each).any() for each in series)
    return shuffled and not all(map(_repeats, series))


def units_of_grid(columns: Columns) -> int:
    """The number of units of a balanced panel that is sorted by unit or by date, or else zero."""
    for dates in date_columns.candidates(columns, None) if columns.calendar is None else ():
        distinct = np.unique(dates.times)
        n_units = len(dates.times) // len(distinct)
        layouts = np.tile(distinct, n_units), np.repeat(distinct, n_units)
        if n_units > 1 and any(np.array_equal(dates.times, each) for each in layouts):
            return n_units
    return 0


def _has_time(columns: Columns) -> bool:
    return columns.calendar is not None and columns.calendar.labels is not None


def _is_range_of_dates(index: Any) -> bool:
    """Whether it is quick to see that the index has consecutive dates in order."""
    kind = type(index).__name__
    if kind == "PeriodIndex":
        return bool((np.diff(index.asi8) == 1).all())
    return kind == "DatetimeIndex" and index.freq is not None and index.is_monotonic_increasing


def _repeats(dates: Dates) -> bool:
    """Whether a unit has a date twice."""
    times = dates.times[np.lexsort((dates.times, np.append(0, (~dates.follows).cumsum())))]
    return bool((times[1:] == times[:-1])[dates.follows].any())


def _fault(dates: Dates, columns: Columns, reversible: bool) -> str | None:
    """Why the dates are not consecutive, as the end of a sentence, or None if they are."""
    name, times, rows, follows = dates
    if reversible and (times[1:] <= times[:-1])[follows].all():
        times, rows, follows = times[::-1], rows[::-1], follows[::-1]
    if (back := date_columns.goes_back(Dates(name, times, rows, follows))).any():
        return f"goes back in time at row {rows[back.argmax() + 1]}"
    if (same := (times[1:] == times[:-1]) & follows).any():
        if times.dtype.kind != "M" and _are_parts_of_years(rows, same, columns):
            return _fault_in_parts(rows, follows, same, columns)
        return f"repeats a date at row {rows[same.argmax() + 1]}"
    counted = periods.count(times, follows)
    skips = (np.diff(counted.counts) > 1) & follows
    if counted.are_events or not skips.any():
        return None
    return f"skips a period at row {rows[skips.argmax() + 1]}"


def _are_parts_of_years(rows: np.ndarray, same: np.ndarray, columns: Columns) -> bool:
    """Whether the rows that repeat a year are its months or days, and not a panel's units."""
    given = dict(date_columns.every_column(columns))
    finer = [name for name in given if date_columns.WITHIN_A_YEAR.fullmatch(name.lower())]

    def in_order(name: str) -> np.ndarray:
        return values.codes(np.asarray(values.standard(given[name]), object)[rows])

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
    return not any(len(set(a)) == len(a) > 1 and np.isin(b, a).mean() > 0.7 for a, b in pairs)


def _fault_in_parts(
    rows: np.ndarray, follows: np.ndarray, same: np.ndarray, columns: Columns
) -> str | None:
    """`_fault` for a column that numbers months or quarters. A fiscal year may begin with any."""
    for name, given in date_columns.every_column(columns):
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
