"""The result of any test."""

from dataclasses import dataclass

from jaxgmm.inference.distributions import chi2_tail
from jaxgmm.report.table import Report, Table


@dataclass(frozen=True, repr=False)
class TestResult(Report):
    """A test's `statistic`, its degrees of freedom `df` and its `pvalue`."""

    __test__ = False  # not a class of tests, whatever pytest makes of the name

    name: str
    statistic: float
    df: int
    pvalue: float
    distribution: str  # the reference under the null, such as "chi2(2)"

    def _table(self) -> Table:
        values = {"statistic": [self.statistic], "df": [self.df], "pvalue": [self.pvalue]}
        return Table([self.name], values)

    def __repr__(self) -> str:
        if self.df == 0:
            return f"{self.name}: nothing to test, with 0 degrees of freedom"
        return f"{self.name}: {self.distribution} = {self.statistic:.6g}, p = {self.pvalue:.4g}"


def chi2_test(name: str, statistic: float, df: int) -> TestResult:
    """A test whose statistic is χ² with `df` degrees of freedom under the null."""
    statistic, df = float(statistic), int(df)
    return TestResult(name, statistic, df, chi2_tail(statistic, df), f"chi2({df})")
