"""The result of a test for a break in the parameters."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxgmm import checks
from jaxgmm.data.dates import shown
from jaxgmm.report.table import Summary, Table
from jaxgmm.results.estimates import Estimates
from jaxgmm.results.tests import TestResult

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class BreakTest(TestResult):
    """The test at a known date, or the sup test over many. What does not apply is None.

    Attributes
    ----------
    n_before : int
        The number of rows before the break.
    date : object
        The date of the first row after it.
    before : Estimates or None
        The estimates from the rows before the break.
    after : Estimates or None
        Those from the rows after it.
    overidentification : TestResult or None
        At a known date, Hall and Sen's test of the overidentifying restrictions.
    average : TestResult or None
        At an unknown date, the test on the mean of the statistic over the dates.
    exponential : TestResult or None
        At an unknown date, the test on the log of the mean of exp(statistic / 2).
    """

    n_before: int
    date: Any
    before: Estimates | None
    after: Estimates | None
    overidentification: TestResult | None
    average: TestResult | None
    exponential: TestResult | None
    _path: Table
    _trim: float | None
    _n_obs: int
    _warnings: list[str]

    @property
    def path(self) -> "pd.DataFrame":
        """The `statistic` for each number of rows before the break, and its `date` if there is one.

        The Wald form also has `hall_sen`, which is J₁ + J₂, and the `status` of the two fits.
        """
        return self._path.to_frame().rename_axis("n_before")

    @checks.known_options
    def critical_value(self, level: float = 0.95) -> float:
        """The value above which `statistic` rejects.

        Parameters
        ----------
        level : float, default 0.95
            One less than the size of the test.

        Returns
        -------
        float
            The critical value.
        """
        from jaxgmm.inference.breaks.limits import sup_critical_value

        size = 1 - checks.probability("level", level)
        return sup_critical_value(size, self.df, self._trim or 0.5, self._n_obs)

    def summary(self) -> Summary:
        """The tests, and below them the estimates on each side.

        Returns
        -------
        Summary
            The table as text, with the methods `to_markdown`, `to_html`, `to_latex` and `to_frame`.
        """
        if self.before is None or self.after is None:
            return Summary(self._table())
        columns: dict[str, np.ndarray] = {}
        for name, side in ("before", self.before), ("after", self.after):
            columns |= {name: side._values, f"std. error {name}": side._std_errors}
        foot = [] if self._trim is None else ["These errors take the date as known."]
        return Summary(self._table(), Table(self.before.names, columns, foot=foot))

    def _table(self) -> Table:
        others = self.average, self.exponential, self.overidentification
        tests = [self, *(test for test in others if test is not None and test.df)]
        columns = {key: [getattr(t, key) for t in tests] for key in ("statistic", "df", "pvalue")}
        place = f"after {self.n_before} of {self._n_obs} rows"
        place += "" if self.date is None else f", from {shown(self.date)} on"
        if self._trim is None:
            head, foot = f"Break {place}", ["Under the null: chi2"]
            foot += [str(test) for test in tests if np.isnan(test.statistic)]
        else:
            first, last = np.asarray(self._path.index)[[0, -1]]
            head = f"Break at an unknown date, after {first} to {last} rows"
            foot = [f"Largest {place}", f"Under the null: the limits for a trim of {self._trim:g}"]
        return Table([test.name for test in tests], columns, [*self._warnings, head], foot)

    def __repr__(self) -> str:
        return str(self.summary())
