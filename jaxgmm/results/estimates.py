"""Named estimates with a covariance: the part that a fit shares with a function of one."""

from math import inf
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxgmm.inference import distributions
from jaxgmm.inputs import checks
from jaxgmm.inputs.layout import Layout
from jaxgmm.report.table import Report, Table

if TYPE_CHECKING:
    import pandas as pd


class Estimates(Report):
    """Estimates and their asymptotic covariance."""

    def __init__(self, layout: Layout, values: Any, cov: Any, residual_df: float = inf) -> None:
        self._layout = layout
        self._values = np.asarray(values)
        self._cov = np.asarray(cov)
        self._residual_df = float(residual_df)

    @property
    def names(self) -> list[str]:
        """The name of each entry, in the order of `cov`."""
        return list(self._layout.names)

    @property
    def params(self) -> Any:
        """The estimates, shaped like the start."""
        return self._layout.unflatten(self._values.copy())

    @property
    def std_errors(self) -> Any:
        """The standard errors, shaped like the start."""
        return self._layout.unflatten(self._std_errors)

    @property
    def cov(self) -> np.ndarray:
        """The covariance of the estimates, shape (k, k)."""
        return self._cov.copy()

    def conf_int(self, level: float = 0.95) -> "pd.DataFrame":
        """Wald confidence intervals, in the columns `lower` and `upper`."""
        return Table(self.names, self._interval(checks.probability("level", level))).to_frame()

    @property
    def _std_errors(self) -> np.ndarray:
        return np.sqrt(np.maximum(np.diag(self._cov), 0))

    def _interval(self, level: float) -> dict[str, np.ndarray]:
        reach = distributions.critical_value(level, self._residual_df) * self._std_errors
        return {"lower": self._values - reach, "upper": self._values + reach}

    def _columns(self) -> dict[str, np.ndarray]:
        errors = self._std_errors
        ratios = self._values / np.where(errors > 0, errors, np.nan)
        return {
            "estimate": self._values,
            "std_error": errors,
            "z" if self._residual_df == inf else "t": ratios,
            "pvalue": distributions.two_sided_pvalues(ratios, self._residual_df),
            **self._interval(0.95),
        }

    def _table(self) -> Table:
        return Table(self.names, self._columns(), foot=["Intervals: 95%"])
