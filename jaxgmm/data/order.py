"""Without `time=`, rows are taken in order. This looks for dates which show that to be wrong."""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from jaxgmm.data import dates, values
from jaxgmm.data.reader import Columns
from jaxgmm.errors import DataError, DataWarning, warn

_DATE_TYPE = re.compile(r"date|period|timestamp")
_DATE_NAME = re.compile(r"f?year|yr|(\w*_|data)?date|period|wave|t|yyyy(q|mm|mmdd)?|yearq(tr)?")
_WITHIN_A_YEAR = {"quarter", "qtr", "month", "week", "day"}


class _Dates(NamedTuple):
    name: str
    moments: np.ndarray
    in_index: bool


def check(columns: Columns, use: str, reversible: bool = False, advice: str = "") -> None:
    """Warn if `use`, such as "HAC", takes rows as consecutive that are not.

    It is `reversible` if it gives the same with the newest row first. `advice` replaces `time=`.
    """
    if columns.calendar is not None:
        return
    found = [each for each in _candidates(columns) if each.moments.min() < each.moments.max()]
    faults = [_fault(each, columns, reversible) for each in found]
    # Other dates may be those of events, so one column that runs in order settles it.
    in_order = [fault for fault in faults if fault is None or fault.startswith("skips")]
    if faults and None not in faults:
        fault = (in_order or faults)[0]
        name = found[faults.index(fault)].name
        panel = "" if in_order else ", and unit= if the data are a panel"
        advice = advice or (
            f'Pass time="{name}"{panel}. If the rows are right as they stand, number them and pass '
            "that as time=."
        )
        warn(
            f'{use} takes the rows as consecutive periods, but "{name}" {fault}. {advice}',
            DataWarning,
        )


def _fault(found: _Dates, columns: Columns, reversible: bool) -> str | None:
    moments = found.moments
    if reversible and moments[0] > moments[-1] and (moments[1:] <= moments[:-1]).all():
        moments = moments[::-1]
    if (back := moments[1:] < moments[:-1]).any():
        return f"goes back in time at row {back.argmax() + 1}"
    if (same := moments[1:] == moments[:-1]).any():
        # A series of months repeats its years.
        finer = _WITHIN_A_YEAR.intersection(str(name).lower() for name in _names(columns))
        few = np.unique(moments, return_counts=True)[1].max() in (4, 12) and not found.in_index
        return (
            None
            if moments.dtype.kind != "M" and (finer or few)
            else (f"repeats a date at row {same.argmax() + 1}")
        )
    counts, length = dates.periods(moments, np.ones(len(moments) - 1, bool))
    skips = np.diff(counts) > 1
    # Holidays and nights are no fault, nor are dates that keep to no grid.
    if length.endswith(("weekday", "second", "seconds")) or not 0 < skips.mean() < 0.5:
        return None
    return f"skips a period at row {skips.argmax() + 1}"


def _names(columns: Columns) -> list[Any]:
    return [*columns.names, *(() if columns.index is None else columns.index.names)]


def _candidates(columns: Columns) -> Iterator[_Dates]:
    """The levels of the index and the columns that hold dates, by their type or their name."""
    index, named = columns.index, []
    for j in range(0 if index is None else index.nlevels):
        level = index.get_level_values(j)
        years = level.dtype.kind == "i" and level.min() >= 1800 and level.max() <= 2100
        if years or _may_hold_dates(level.name, level):
            named.append(("index" if level.name is None else str(level.name), level, True))
    if not named and index is not None and index.nlevels > 1 and level.dtype.kind == "i":
        named.append((str(level.name or "index"), level, True))
    for j, name in enumerate(columns.names):
        with suppress(DataError):
            if len(columns.shapes[j]) == 1 and _may_hold_dates(name, columns.given(j)):
                named.append((name, columns.raw(j), False))
    for name, given, in_index in named:
        column = values.standard(given)
        present = np.asarray(column[~values.is_missing(column)])
        with suppress(DataError):
            if len(present) > 1:
                yield _Dates(name, dates.moments_in_time(present, name), in_index)


def _may_hold_dates(name: Any, given: Any) -> bool:
    kind = str(getattr(given, "dtype", getattr(given, "type", ""))).lower()
    return bool(_DATE_TYPE.search(kind) or _DATE_NAME.fullmatch(str(name).lower()))
