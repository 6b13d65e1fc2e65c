"""Without `time=`, rows are taken in order. This looks for dates which show that to be wrong."""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from jaxgmm.data import dates, values
from jaxgmm.data.reader import Columns
from jaxgmm.errors import DataError, DataWarning, warn
from jaxgmm.tracing.graph import is_traced

_DATE_TYPE = re.compile(r"date|period|timestamp")
_DATE_NAME = re.compile(
    r"(f|fiscal_?|cal(endar)?_?|data_?)?year|yr|(\w*_|data|[qmw])?date|period|wave|yyyy(q|mm|mmdd)?"
    r"|y[qm]|year_?(q|qtr|quarter|mo?|month)"
)
# These names may also be those of a duration, a treatment or a part of the year.
_CLOCK_NAME = re.compile(r"t|time")
_WITHIN_A_YEAR = re.compile(r"quarter|qtr|q|month|mon?|m|week|day|half|season")
_BEGINS_WITH_YEAR = re.compile(r"(19|20)\d\d[-/ ]?[Qqm]?\d")


class _Dates(NamedTuple):
    name: str
    moments: np.ndarray  # (present,): by unit, and within a unit in the order of the rows
    rows: np.ndarray  # (present,)
    follows: np.ndarray  # (present - 1,): true between two rows of one unit


def check(
    columns: Columns,
    use: str,
    reversible: bool = False,
    advice: str = "",
    units: np.ndarray | None = None,
) -> None:
    """Warn if `use`, such as "HAC", takes rows as consecutive that are not.

    It is `reversible` if it gives the same with the newest row first. `advice` replaces `time=`.
    `units` are codes (rows,) of groups that it keeps apart, by default those of `unit=`.
    """
    if columns.calendar is not None:
        if "Time" in columns.calendar.described:
            return
        units = columns.calendar.units
    found = list(_candidates(columns, units))
    faults = [_fault(each, columns, reversible) for each in found]
    # Other dates may be those of events, so one column that runs in order settles it.
    in_order = [fault for fault in faults if fault is None or fault.startswith("skips")]
    if faults and None not in faults:
        fault = (in_order or faults)[0]
        name = found[faults.index(fault)].name
        panel = "" if in_order or units is not None else ", and unit= if the data are a panel"
        advice = advice or (
            f'Pass time="{name}"{panel}. If the rows are right as they stand, number them and pass '
            "that as time=."
        )
        warn(
            f'{use} takes the rows as consecutive periods, but "{name}" {fault}. {advice}',
            DataWarning,
        )


def _fault(found: _Dates, columns: Columns, reversible: bool) -> str | None:
    _, moments, rows, follows = found
    if reversible and (moments[1:] <= moments[:-1])[follows].all():
        moments, rows, follows = moments[::-1], rows[::-1], follows[::-1]
    if (back := (moments[1:] < moments[:-1]) & follows).any():
        return f"goes back in time at row {rows[back.argmax() + 1]}"
    if (same := (moments[1:] == moments[:-1]) & follows).any():
        if moments.dtype.kind != "M" and _are_parts_of_years(rows, same, columns):
            return None
        return f"repeats a date at row {rows[same.argmax() + 1]}"
    counts, length = dates.periods(moments, follows)
    skips = (np.diff(counts) > 1) & follows
    # Holidays and nights are no fault, nor are dates that keep to no grid.
    if length.endswith(("weekday", "working day", "second", "seconds")):
        return None
    irregular = not 0 < skips.sum() < follows.sum() / 2
    return None if irregular else f"skips a period at row {rows[skips.argmax() + 1]}"


def _are_parts_of_years(rows: np.ndarray, same: np.ndarray, columns: Columns) -> bool:
    """Whether the rows that repeat a year are its months or quarters, and not a panel's units."""
    given = dict(_every_column(columns))
    finer = [name for name in given if _WITHIN_A_YEAR.fullmatch(name.lower())]

    def in_order(name: str) -> np.ndarray:
        column = values.standard(given[name])
        return values.codes(np.asarray(column, object)[rows])

    if finer:
        return bool(np.any([np.diff(in_order(name)) != 0 for name in finer], 0)[same].all())
    per_year = np.diff(np.flatnonzero(np.r_[True, ~same, True])).max()
    if per_year not in (4, 12):
        return False
    # A column that repeats itself every year holds the units.
    repeats = (each for each in map(in_order, given) if len(set(each[:per_year])) == per_year)
    return not any(np.array_equal(each[per_year:], each[:-per_year]) for each in repeats)


def _every_column(columns: Columns) -> Iterator[tuple[str, Any]]:
    """The levels of the index and the columns that have one known value in each row."""
    index = columns.index
    for j in range(0 if index is None else index.nlevels):
        level = index.get_level_values(j)
        yield "index" if level.name is None else str(level.name), level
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
        present = ~values.is_missing(column)
        rows = np.flatnonzero(present)
        groups = units[rows] if units is not None and len(units) == len(present) else 0 * rows
        order = np.argsort(groups, kind="stable")
        follows = np.diff(groups[order]) == 0
        with suppress(DataError):
            if follows.any():
                moments = dates.moments_in_time(np.asarray(column[present]), name)[order]
                if (moments[1:] != moments[:-1])[follows].any():
                    yield _Dates(name, moments, rows[order], follows)


def _may_hold_dates(name: str, given: Any) -> bool:
    kind, name = str(getattr(given, "dtype", getattr(given, "type", ""))).lower(), name.lower()
    if _DATE_TYPE.search(kind) or _DATE_NAME.fullmatch(name):
        return True
    part = name in ("quarter", "month", "week")
    if not (part or _CLOCK_NAME.fullmatch(name)):
        return False
    column = values.standard(given)
    column = np.asarray(column[~values.is_missing(column)])
    if column.dtype.kind not in "iuf":
        return len(column) > 0 and bool(_BEGINS_WITH_YEAR.match(str(column[0])))
    distinct = np.unique(column)
    if len(distinct) < 3 or (part and distinct[-1] <= (53 if name == "week" else 12)):
        return False
    # A clock ticks evenly, and has about as many rows at each tick.
    steps, counts = np.diff(distinct), np.unique(column, return_counts=True)[1]
    return bool((steps == steps.min()).mean() > 0.7 and counts.max() <= 2 * np.median(counts))


def _looks_dated(level: Any) -> bool:
    """Whether a level of the index holds years, or text that begins with one."""
    if level.dtype.kind == "i":
        return bool(level.min() >= 1800 and level.max() <= 2100)
    return isinstance(level[0], str) and bool(_BEGINS_WITH_YEAR.match(level[0]))
