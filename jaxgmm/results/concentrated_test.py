"""The result of a test that minimised over the parameters which its null leaves free."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from jaxgmm.report.table import Table
from jaxgmm.results.test_result import TestResult

_MOST_SHOWN = 6


@dataclass(frozen=True, repr=False, kw_only=True)
class ConcentratedTest(TestResult):
    """A test, with the `params` at which the criterion was least under the null."""

    params: Any
    _where: str  # the free ones, as they are printed

    def _table(self) -> Table:
        table = super()._table()
        if not self._where:
            return table
        return replace(table, foot=[*table.foot, f"Taken at {self._where}"])

    def __repr__(self) -> str:
        return f"{super().__repr__()}, at {self._where}" if self._where else super().__repr__()


def shown(parts: Sequence[str]) -> str:
    """The first few of `parts`, on one line."""
    return ", ".join(parts if len(parts) <= _MOST_SHOWN else [*parts[:_MOST_SHOWN], "..."])
