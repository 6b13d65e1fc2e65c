"""Consumption-based asset pricing, from a table to a fit."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxgmm import checks
from jaxgmm.data import reader
from jaxgmm.data.reader import Columns
from jaxgmm.errors import DataError, DataWarning, OptionError, listed, warn
from jaxgmm.models import arguments
from jaxgmm.models.pricing.discount_factors import lag_name
from jaxgmm.models.pricing.euler_equations import Euler, pricing_moments
from jaxgmm.models.pricing.fit import PricingFit
from jaxgmm.problem.assembly import Problem
from jaxgmm.results.fit import solve


def asset_pricing(
    discount_factor: Callable[[Any, Any], Any],
    data: Any,
    start: Any = None,
    *,
    returns: Any = (),
    excess_returns: Any = (),
    instruments: Any = (),
    lags: Any = 1,
    **options: Any,
) -> PricingFit:
    """Estimate E[(m R - 1) z] = 0 for gross returns and E[m R z] = 0 for excess returns.

    This is the estimator of Hansen and Singleton (1982). z is a constant and lagged instruments.

    Args:
        discount_factor: `power_utility(...)`, `epstein_zin(...)`, `external_habit(...)`,
            `linear_factors(...)`, or any function m(w, b) of one row.
        data: A table or a dict of arrays, with one row for each period, oldest first. A row holds
            the growth and the returns over that period.
        start: Start values. The ready-made discount factors have their own.
        returns: The names of the columns of gross returns, such as 1.02.
        excess_returns: The names of the columns of differences between two returns.
        instruments: The names of the columns whose lags are the instruments.
        lags: L for lags 1 to L, a list of orders, or 0 if the columns are lagged already. The
            first rows, which have no lags, are left out.
        **options: Those of `GMM` and `GMM.fit`.

    Example:
        >>> from jaxgmm import datasets, models
        >>> fit = models.asset_pricing(
        ...     models.power_utility("growth"), datasets.us_consumption(),
        ...     returns="tbill", instruments=["growth", "tbill"],
        ... )
        >>> fit.moment_names
        ['tbill:const', 'tbill:growth_lag1', 'tbill:tbill_lag1']
    """
    g = pricing_moments(
        discount_factor, returns, excess_returns=excess_returns, instruments=instruments, lags=lags
    )
    start = g.factor.start if start is None else start
    if start is None:
        raise OptionError("A discount factor of your own needs start values. Pass start=.")
    table = reader.named_columns(data)
    columns = reader.read(table)
    _warn_of_units(g, columns)
    presample = max((order for _, order in g.lags), default=0)
    if presample:
        _check_time_order(columns.index)
    table |= {lag_name(name, j): _lagged(columns, name, j) for name, j in g.lags if j}

    # The first rows stay in the table as missing, so that weights and labels keep their places.
    missing = checks.one_of("missing", options.get("missing", "raise"), ("raise", "drop"))
    checked, others = arguments.prepare(
        asset_pricing, g, table, start, options | {"missing": "drop"}
    )
    if missing == "raise":
        _refuse_gaps(checked, presample, options.get("weights"))
    return PricingFit(checked, solve(checked, others))


def _lagged(columns: Columns, name: str, order: int) -> np.ndarray:
    values = columns.numbers(columns.position(name, "the instruments"))
    if order >= len(values):
        raise DataError(f"Lag {order} reaches past the {len(values)} rows. Use fewer lags.")
    return np.concatenate([np.full(values[:order].shape, np.nan), values[:-order]])


def _check_time_order(index: Any) -> None:
    """A lag is the row above, which is the period before only if no date is out of place."""
    kind = type(index).__name__
    if kind not in ("DatetimeIndex", "PeriodIndex"):
        return
    if not (index.is_monotonic_increasing and index.is_unique):
        raise DataError(
            "The dates of the index do not increase from row to row, so a lag would not be the "
            "period before. Use data.sort_index(), with one row for each date."
        )
    if kind == "PeriodIndex" and len(set(np.diff(index.asi8))) > 1:
        warn(
            "The index skips some periods, and lags reach across those gaps. Put the periods back "
            'as rows of NaN with reindex, and pass missing="drop".',
            DataWarning,
        )


def _refuse_gaps(checked: Problem, presample: int, weights: Any) -> None:
    """Refuse any missing value but those that the lags made."""
    every = np.arange(presample, checked.total_rows)
    lost = np.setdiff1d(every, every if checked.kept is None else checked.kept)
    columns = checked.columns
    if weights is not None:
        named = np.ndim(weights) == 0
        weights = columns.raw(columns.position(weights, "the weights")) if named else weights
        lost = lost[reader.numbers(weights, "The weights")[lost] != 0]
    if len(lost):
        read = checked.bound.moments.plan.read
        names = [columns.names[j] for j in read if np.isnan(columns.numbers(j)[lost]).any()]
        raise DataError(
            f"The data have missing values in {listed(names) or 'the weights or cluster labels'}, "
            f'first in row {lost[0]}. Pass missing="drop" to leave those rows out, or fill them.'
        )


def _warn_of_units(g: Euler, columns: Columns) -> None:
    """Gross rates are positive and cluster near one, and excess returns do neither."""
    faults: dict[str, list[str]] = {}
    for name, price in (dict.fromkeys(g.factor.gross, 1.0) | dict(g.prices)).items():
        values = columns.numbers(columns.position(name, "the model"))
        for series in np.reshape(values, (len(values), -1)).T if values.size else ():
            if fault := _unit_fault(series[np.isfinite(series)].astype(float), bool(price)):
                faults.setdefault(fault, []).append(name)
    for fault, names in faults.items():
        warn(f"The values of {listed(dict.fromkeys(names))} {fault}", DataWarning)


def _unit_fault(series: np.ndarray, gross: bool) -> str | None:
    if len(series) == 0:
        return None
    low, middle, high = np.quantile(series, [0.25, 0.5, 0.75])
    near_one = 0.7 < middle < 1.4 and high - low < 0.8 and series.min() >= 0
    if near_one == gross:
        return None
    if near_one:
        return "look like gross returns, not excess returns. List them in returns=."
    need = "and the model needs gross rates, such as 1.02 for a gain of 2%. Use"
    if abs(middle) < 0.2 and high - low < 0.4:
        return f"look like net rates, {need} 1 + x, or list a difference in excess_returns=."
    return f"look like percent or levels, {need} 1 + x / 100 for a net rate in percent."
