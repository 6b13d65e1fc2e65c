"""A variable of a panel as a table of periods by units, and the transforms that remove effects.

The values may be NumPy's or JAX's. Which of them are present is always known in NumPy.
"""

from typing import NamedTuple

import numpy as np

from jaxgmm.engine.backend import Array


class Series(NamedTuple):
    """Both fields have shape (periods, units), or (periods, 1) if all units are alike."""

    values: Array  # zero where absent
    present: np.ndarray

    @classmethod
    def whole(cls, values: Array) -> "Series":
        return cls(values, np.ones((len(values), 1), bool))


def lagged(series: Series, lag: int) -> Series:
    """The values `lag` periods earlier."""
    source = np.arange(len(series.values)) - lag
    inside = np.clip(source, 0, len(source) - 1)
    exists = (inside == source)[:, None]
    return Series(series.values[inside] * exists, series.present[inside] & exists)


def difference(series: Series) -> Series:
    """Each value less that of the period before."""
    before = lagged(series, 1)
    present = series.present & before.present
    return Series((series.values - before.values) * present, present)


def deviation(series: Series, complete: np.ndarray) -> Series:
    """Forward orthogonal deviations: √(m/(m + 1)) (value - mean of the m later `complete` ones).

    They are dated one period late, so that the same lags are valid as under differences.
    """
    later = _after(complete)
    present = series.present & (later > 0) & (_after(complete & series.present) == later)
    mean = _after(series.values * complete) / np.maximum(later, 1)
    scale = np.sqrt(later / (later + 1)) * present
    return lagged(Series((series.values - mean) * scale, present), 1)


def _after(values: Array) -> Array:
    """The sum over all later periods."""
    return values[::-1].cumsum(0)[::-1] - values
