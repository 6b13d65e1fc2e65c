"""The date of each row, for a covariance that pairs rows by their distance or sums them by date."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxgmm.data import order, rows
from jaxgmm.data.memory import own_copy
from jaxgmm.data.reader import Columns
from jaxgmm.engine.sample import Sample
from jaxgmm.errors import DataError
from jaxgmm.problem import covariances, time_order
from jaxgmm.problem.options import Options

_PAST_DEFAULT_LAGS = 64  # of DriscollKraay, up to twenty million dates


def in_time(
    options: Options, columns: Columns, used: rows.Rows, sample: Sample
) -> tuple[Columns, Sample]:
    """The columns and the sample, each with the dates of the rows if the model needs them."""
    if not sample.has_rows:
        return columns, sample
    pools = isinstance(options.covariance, covariances.EWC | covariances.DriscollKraay)
    if use := time_order.use_of_order(options, columns, used.count, sample.n_rows):
        given, columns = columns, order.dated(columns, *use)
        if pools and sample.n_rows == used.count:
            if pooled := _at_shared_dates(options, given, columns, used, sample):
                return columns, pooled
        elif isinstance(options.covariance, covariances.DriscollKraay):
            raise unmatched(sample.n_rows, used.count)
    elif sample.n_rows == used.count:
        return columns, sample
    dates, reach = None if used.kept is None else used.kept - used.kept[0], None
    if columns.calendar is not None:
        window = covariances.to_engine(options.covariance).window
        dates, reach = columns.calendar.timeline(used.kept, window.reach)
    has_gaps = dates is not None and (np.diff(dates) != 1).any()
    if sample.n_rows != used.count and (has_gaps or used.labels or used.weights is not None):
        raise unmatched(sample.n_rows, used.count)
    return columns, on_timeline(sample, dates, reach) if has_gaps else sample


def _at_shared_dates(
    options: Options, given: Columns, columns: Columns, used: rows.Rows, sample: Sample
) -> Sample | None:
    """The sample on the dates that EWC or DriscollKraay sums it at. None if HAC's would serve."""
    calendar, ewc = columns.calendar, isinstance(options.covariance, covariances.EWC)
    if calendar is None and ewc:
        return sample
    calendar = calendar or order.calendar_of_index(given)
    if calendar is None or calendar.labels is None:
        raise DataError(
            f"{type(options.covariance).__name__} sums over the units at each date, and these rows "
            'have no dates. Pass time= and unit=, as in time="year", unit="firm".'
        )
    if not (ewc or calendar.has_units(used.kept)):
        return None
    window = covariances.to_engine(options.covariance).window
    reach = _PAST_DEFAULT_LAGS if window.automatic else int(window.reach)
    dates = calendar.shared_dates(used.kept, longest_step=1 if ewc else reach)
    if ewc and (np.diff(dates) == 1).all():
        return sample
    return replace(on_timeline(sample, dates, None), by_date=True)


def unmatched(returned: int, read: int) -> DataError:
    """The error for a g whose rows are not those of the data."""
    return DataError(
        f"g returns {returned} rows for {read} rows of data, so weights, clusters, units and gaps "
        "cannot be matched to them. Build the lags as columns of the data."
    )


def on_timeline(sample: Sample, dates: Any, reach: int | None) -> Sample:
    """The sample with its rows at these `dates`."""
    length = int(dates.max()) + 1
    return replace(sample, dates=own_copy(dates, np.int64), n_dates=length, reach=reach)
