"""Which rows a resample keeps together, where the user names no covariance."""

from contextlib import suppress

import numpy as np

from jaxgmm.data import date_columns, periods, values
from jaxgmm.data.calendar import Labelled
from jaxgmm.data.date_columns import Dates
from jaxgmm.data.reader import Columns
from jaxgmm.errors import DataError
from jaxgmm.problem.covariances import HAC, Choice, Cluster, Robust

IF_INDEPENDENT = "If the rows are independent, pass covariance=Robust()."
_FEWEST_UNITS = 10  # with which a 95% interval for a mean covers about 90%


def of_dates(columns: Columns) -> Choice:
    """Clusters for the units of a panel, blocks for a dated series, and otherwise rows."""
    if columns.calendar is not None and columns.calendar.unit is not None:
        return _of_units(columns.calendar.unit, columns)
    if columns.calendar is not None:
        return HAC()
    if (indexed := date_columns.of_index(columns)) and indexed[1] is not None:
        return _of_units(indexed[1], columns)
    for found in date_columns.candidates(columns, None):
        distinct = np.unique(found.moments)
        if len(distinct) == len(found.moments):
            if _in_order(found) or not _are_events(distinct):
                return HAC()
        elif others := _telling_apart(found, columns):
            if any(date_columns.WITHIN_A_YEAR.fullmatch(each.name.lower()) for each in others):
                return HAC()
            return _of_units(min(others, key=_count), columns)
    return Robust()


def _of_units(unit: Labelled, columns: Columns) -> Choice:
    if 1 < (count := _count(unit)) < _FEWEST_UNITS:
        raise DataError(
            f'The data are a panel of {count} units of "{unit.name}", too few to resample. Give '
            f"each date one row, with columns for each unit. {IF_INDEPENDENT}"
        )
    if count == 1:
        return HAC()
    named = unit.name in (*columns.names, *getattr(columns.index, "names", ()))
    return Cluster(unit.name if named else np.where(unit.gap, np.nan, values.codes(unit.labels)))


def _count(unit: Labelled) -> int:
    return len(np.unique(values.codes(unit.labels)[~unit.gap]))


def _in_order(found: Dates) -> bool:
    return bool(date_columns.goes_back(found).mean() in (0, 1))


def _are_events(moments: np.ndarray) -> bool:
    """Whether sorted dates keep no usual step, as those of birth in a cross-section."""
    return periods.count(moments, np.ones(len(moments) - 1, bool)).are_events


def _telling_apart(found: Dates, columns: Columns) -> list[Labelled]:
    """The columns whose values recur, and never at one date: units, or the months of a year."""
    dates, others = values.codes(found.moments), []
    for name, given in date_columns.every_column(columns):
        with suppress(DataError):
            other = Labelled(name, *values.labels(values.standard(given), name))
            codes = values.codes(other.labels)[found.rows]
            if len(np.unique(codes * len(dates) + dates)) == len(dates) >= 1.5 * _count(other):
                others.append(other)
    return others
