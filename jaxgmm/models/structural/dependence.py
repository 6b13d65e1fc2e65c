"""Which rows a resample keeps together, where the user names no covariance."""

from contextlib import suppress
from typing import Any

import numpy as np

from jaxgmm.data import date_columns, periods, values
from jaxgmm.data.calendar import Labelled
from jaxgmm.data.date_columns import Dates
from jaxgmm.data.reader import Columns
from jaxgmm.errors import DataError
from jaxgmm.problem.covariances import HAC, Choice, Cluster, Robust

IF_INDEPENDENT = "If the rows are independent, pass covariance=Robust()."
_FEWEST_UNITS = 10  # with which a 95% interval for a mean covers about 90%


def of_dates(columns: Columns, unit: Any = None) -> Choice:
    """Clusters for the units of a panel, blocks for a dated series, and otherwise rows.

    `unit` is the option of that name, under which the columns were opened.
    """
    if (calendar := columns.calendar) is not None:
        return HAC() if calendar.unit is None else _of_units(calendar.unit, unit)
    if (indexed := date_columns.of_index(columns)) and (level := indexed[1]) is not None:
        return _of_units(level, _by(level, columns))
    for found in date_columns.candidates(columns, None):
        others, dates = _labels(columns, found), values.codes(found.moments)
        if _are_distinct(dates):
            if _is_series(found):
                return HAC()
            continue
        for part in others:
            if date_columns.WITHIN_A_YEAR.fullmatch(part.name.lower()):
                dates = _cells(dates, part, found)
        if _are_distinct(dates):
            return HAC()
        # A unit recurs, and never at one date.
        recurring = [each for each in others if 1.5 * _count(each) <= len(dates)]
        if units := [each for each in recurring if _are_distinct(_cells(dates, each, found))]:
            coarsest = min(units, key=_count)
            return _of_units(coarsest, _by(coarsest, columns))
    return Robust()


def _of_units(unit: Labelled, by: Any) -> Choice:
    if 1 < (count := _count(unit)) < _FEWEST_UNITS:
        raise DataError(
            f'The data are a panel of {count} units of "{unit.name}", too few to resample. Give '
            f"each date one row, with columns for each unit. {IF_INDEPENDENT}"
        )
    return HAC() if count == 1 else Cluster(by)


def _by(unit: Labelled, columns: Columns) -> Any:
    """The units as `Cluster` takes them: by name if they have one, so that the table shows it."""
    if unit.name in (*columns.names, *getattr(columns.index, "names", ())):
        return unit.name
    return np.where(unit.gap, np.nan, values.codes(unit.labels))


def _is_series(found: Dates) -> bool:
    """Whether dates run in order or keep a usual step, as those of birth in a survey do not."""
    if date_columns.goes_back(found).mean() in (0, 1):
        return True
    return not periods.count(np.sort(found.moments), found.follows).are_events


def _labels(columns: Columns, found: Dates) -> list[Labelled]:
    """Each column that can label the rows of those dates."""
    every = []
    for name, given in date_columns.every_column(columns):
        with suppress(DataError):
            every.append(Labelled(name, *values.labels(values.standard(given), name)))
    return [each for each in every if len(each.gap) > found.rows.max()]


def _cells(codes: np.ndarray, other: Labelled, found: Dates) -> np.ndarray:
    return values.codes(values.codes(other.labels)[found.rows] * len(codes) + codes)


def _are_distinct(codes: np.ndarray) -> bool:
    return len(np.unique(codes)) == len(codes)


def _count(unit: Labelled) -> int:
    return len(np.unique(values.codes(unit.labels)[~unit.gap]))
