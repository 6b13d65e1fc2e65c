"""The moments of linear equations."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from jaxgmm.data.reader import Columns
from jaxgmm.engine.moments.linear_rows import LinearRows
from jaxgmm.errors import listed
from jaxgmm.problem.layout import Layout
from jaxgmm.problem.moment_function import BoundMoments, bind_linear


@dataclass(frozen=True)
class Equation:
    """One equation, by the names of its columns."""

    name: str | None  # None unless it is part of a system
    outcome: str
    regressors: tuple[str, ...]
    instruments: tuple[str, ...]
    orthogonalised: tuple[str, ...] = ()  # columns that span the instruments, to use in their place
    dropped: tuple[str, ...] = ()  # the regressors that were redundant

    @property
    def instrument_columns(self) -> tuple[str, ...]:
        return self.orthogonalised or self.instruments

    @property
    def endogenous(self) -> list[str]:
        return [name for name in self.regressors if name not in self.instruments]

    @property
    def excluded(self) -> list[str]:
        return [name for name in self.instruments if name not in self.regressors]

    def label(self, name: str) -> str:
        return name if self.name is None else f"{self.name}:{name}"


@dataclass(frozen=True)
class LinearMoments:
    """E[z (y - x'b)] = 0 for each equation, read from a row of one matrix with these `columns`."""

    equations: tuple[Equation, ...]
    columns: tuple[str, ...]

    @classmethod
    def of(cls, equations: Sequence[Equation]) -> "LinearMoments":
        names = [equation.outcome for equation in equations]
        names += [name for e in equations for name in (*e.regressors, *e.instruments)]
        return cls(tuple(equations), tuple(dict.fromkeys(names)))

    @cached_property
    def layout(self) -> Layout:
        return Layout.named(e.label(name) for e in self.equations for name in e.regressors)

    @property
    def shared(self) -> bool:
        """Whether every equation has the same instruments, so that the moments are a product."""
        return len({equation.instruments for equation in self.equations}) == 1

    @property
    def rows(self) -> LinearRows:
        """The same equations by the positions of their columns."""
        return LinearRows(
            tuple(self.positions([equation.outcome for equation in self.equations])),
            tuple(tuple(self.positions(e.regressors)) for e in self.equations),
            tuple(tuple(self.positions(e.instrument_columns)) for e in self.equations),
        )

    def bound(self, columns: Columns) -> BoundMoments:
        """The moment function with its names. `columns` are those of the user's data."""
        parts = [[e.label(name) for e in self.equations for name in e.instruments]]
        if self.shared and self.equations[0].name is None:
            parts.insert(0, [self.equations[0].outcome])
        elif self.shared:
            parts = [[str(e.name) for e in self.equations], list(self.equations[0].instruments)]
        return bind_linear(self.rows, len(self.columns), parts, columns)

    def positions(self, names: Sequence[str]) -> list[int]:
        return [self.columns.index(name) for name in names]

    def notes(self) -> dict[str, str]:
        """The lines under a table that say which columns were left out or replaced."""
        dropped = [e.label(name) for e in self.equations for name in e.dropped]
        replaced = {
            name: None
            for e in self.equations
            for name, column in zip(e.instruments, e.instrument_columns, strict=True)
            if name != column
        }
        lines = {"Redundant regressors": dropped, "Instruments net of earlier ones": [*replaced]}
        return {key: listed(names, most=len(names)) for key, names in lines.items() if names}
