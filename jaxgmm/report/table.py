"""A labelled table of numbers, and the base class that shows a result through one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Table:
    """Columns of numbers or text under row labels, with lines of text before and after."""

    index: Sequence[str]
    columns: Mapping[str, Sequence[Any] | Any]  # keyed by the names that a DataFrame gets
    head: Sequence[str] = ()
    foot: Sequence[str] = ()

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(dict(self.columns), index=list(self.index))

    def to_text(self) -> str:
        cells = [["", *self.index]]
        cells += [[name, *map(format_cell, column)] for name, column in self.columns.items()]
        widths = [max(map(len, column)) for column in cells]
        rows = [
            "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
            for row in zip(*cells, strict=True)
        ]
        rule = "-" * len(rows[0])
        return "\n".join([*self.head, rule, *rows, rule, *self.foot])


def format_cell(value: Any) -> str:
    """A number to six significant digits, or text as it is."""
    return value if isinstance(value, str) else f"{value:.6g}"


class Summary(str):
    """The text of a result, which also holds its table."""

    table: Table

    def __new__(cls, table: Table) -> "Summary":
        summary = super().__new__(cls, table.to_text())
        summary.table = table
        return summary

    def __repr__(self) -> str:
        return str(self)


class Report:
    """A result that prints, shows in a notebook and converts to a DataFrame through `_table`."""

    def _table(self) -> Table:
        raise NotImplementedError

    def summary(self) -> Summary:
        """The result as text."""
        return Summary(self._table())

    def to_frame(self) -> "pd.DataFrame":
        """The numbers as a pandas DataFrame."""
        return self._table().to_frame()

    def __repr__(self) -> str:
        return str(self.summary())
