"""A unit's equations, one for each period, stacked in one row with their instruments."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxgmm import checks
from jaxgmm.data.formula.design_matrix import INTERCEPT
from jaxgmm.engine.backend import Array
from jaxgmm.engine.moments.linear_rows import Entries, StackedColumn, StackedRows
from jaxgmm.errors import DataError, OptionError
from jaxgmm.models.panel import series
from jaxgmm.models.panel.series import Series
from jaxgmm.models.panel.specification import TIME_EFFECTS, PanelSpecification

# The groups of instruments that difference-in-Hansen tests, beside one for each variable in `gmm`.
LEVELS, STANDARD, OUTSIDE = "GMM-style, levels", "standard", "outside"
# A transform that leaves less than this share of a variable's size has left only rounding.
_ROUNDING = 1e-13
_NUMBERS = 2**22  # of the instruments that are spelt out at one time: 32 MB


def group_of(variable: str) -> str:
    """The group of a variable's GMM-style instruments, which must differ from `LEVELS`."""
    group = f"GMM-style, {variable}"
    return f'GMM-style, "{variable}"' if group == LEVELS else group


class Standard(NamedTuple):
    """An instrument that is one column for all periods."""

    series: Series
    equation: str
    groups: tuple[str, ...] = (STANDARD,)


@dataclass(frozen=True)
class Panel:
    """The variables of a model, in levels."""

    outcome: Series
    regressors: Mapping[str, Series]
    standard: Mapping[str, Standard]
    gmm: Mapping[str, Series]
    time: str
    dates: Sequence[str]  # the label of each period
    added: tuple[str, ...] = ()  # the regressors that are the intercept and the time effects

    @property
    def complete(self) -> np.ndarray:
        """Where the outcome and all the regressors are present."""
        masks = (each.present for each in self.regressors.values())
        return np.asarray(reduce(np.logical_and, masks, self.outcome.present))

    def with_effects(self, model: PanelSpecification) -> "Panel":
        """With the intercept first, and last a dummy for each period but the base."""
        ones, dummies = Series.whole(np.ones((len(self.dates), 1))), {}
        intercept = {INTERCEPT: ones} if model.has_intercept else {}
        periods = np.flatnonzero(self.complete.any(1) & model.time_effects)
        for t in periods[model.has_intercept or not model.system :]:
            dummies[f"{self.time}[{self.dates[t]}]"] = Series.whole(np.eye(len(self.dates))[:, [t]])
        standard = {name: Standard(ones, "level", ()) for name in intercept}
        where = model.equation_of(TIME_EFFECTS)
        standard |= {name: Standard(dummy, where) for name, dummy in dummies.items()}
        return replace(
            self,
            regressors={**intercept, **self.regressors, **dummies},
            standard={**standard, **self.standard},
            added=(*intercept, *dummies),
        )


class Stack:
    """y, X and Z of every unit. The transformed equations come first, and then those in levels."""

    def __init__(self, panel: Panel, model: PanelSpecification) -> None:
        self.panel, self.model, self.n_periods = panel, model, len(panel.dates)
        self._complete, self._parts, self._size = panel.complete, list[Array](), 0
        self.used = self._usable()  # (equations, units)
        self.outcome = self._in_equations(panel.outcome)
        self.regressors = {name: self._in_equations(x) for name, x in panel.regressors.items()}
        self.instruments: dict[str, StackedColumn] = {}
        self.groups: dict[str, tuple[str, ...]] = {}
        self.orthogonalised: dict[str, list[str]] = {}  # each with the instruments it is net of
        for name, column, groups in (*self._standard(), *self._gmm_style()):
            if name in self.instruments:
                raise OptionError(f'Two instruments are named "{name}". Rename a column.')
            if column.cells:
                self.instruments[name], self.groups[name] = column, groups
        self.matrix = _joined(self._parts)  # (cells, units)
        del self._parts

    def keep(self, regressors: Collection[str], instruments: Collection[str]) -> None:
        self.regressors = {n: x for n, x in self.regressors.items() if n in regressors}
        self.instruments = {n: z for n, z in self.instruments.items() if n in instruments}

    @property
    def counted(self) -> np.ndarray:
        """The equations (periods, units) that count as observations: in a system, the levels."""
        return self.used[-self.n_periods :]

    @property
    def rows(self) -> StackedRows:
        columns = tuple(self.regressors.values()), tuple(self.instruments.values())
        return StackedRows(len(self.used), self.outcome, *columns)

    def spelt_out(self, columns: Sequence[StackedColumn], units: slice = slice(None)) -> np.ndarray:
        """Columns of X or Z, with a row for each equation that one of these units has."""
        return self._dense(columns, units)[:, self.used[:, units]].T

    def factor(
        self, columns: Sequence[StackedColumn], between: np.ndarray, weights: Any
    ) -> np.ndarray:
        """The R with R'R = `products`, which keeps twice as many digits."""
        sizes, vectors = np.linalg.eigh(between)
        half = (vectors * np.sqrt(np.abs(sizes))).T[sizes > 1e-10 * sizes[-1]]
        count, triangle = self.used.shape[1], np.zeros((0, len(columns)))
        scales = np.sqrt(np.broadcast_to(weights, count) / count)
        step = 1 + _NUMBERS // (len(columns) * len(between))
        for units in (slice(first, first + step) for first in range(0, count, step)):
            table = half @ (self._dense(columns, units) * self.used[:, units]) * scales[units]
            rows = np.vstack([triangle, table.reshape(len(columns), -1).T])
            triangle = np.asarray(np.linalg.qr(rows, "r"))
        return triangle

    def _in_levels(self, table: np.ndarray) -> np.ndarray:
        """An instrument (equations, units) of both equations, as the same one of the levels alone.

        Its two parts may be large and cancel, as z'(Du) and (D'z)'u do. They then do so only once.
        """
        model, periods = self.model, self.n_periods
        levels = self._complete
        gaps = model.orthogonal and (levels[:-1] & ~levels[1:]).any()  # each has a D of its own
        if gaps or model.h != 3 or not table[periods:].any():
            return table
        moved = np.zeros_like(table)
        moved[periods:] = model.error_cov(periods)[periods:] @ table
        return table if moved[~self.used].any() else moved

    def _dense(self, columns: Sequence[StackedColumn], units: slice) -> np.ndarray:
        """Shape (columns, equations, units)."""
        table = np.zeros((len(columns), *self.used[:, units].shape))
        for own, column in zip(table, columns, strict=True):
            own[list(column.equations)] = self.matrix[list(column.cells), units]
        return table

    def orthogonalise(self, name: str, values: np.ndarray, net_of: list[str]) -> None:
        """Replace an instrument by `values`, its part net of others, in the rows of `spelt_out`."""
        table = np.zeros(self.used.shape)
        table[self.used] = values
        table = self._in_levels(table) if net_of else table
        equations = np.flatnonzero(table.any(1))
        self.instruments[name] = _column(equations, len(self.matrix) + np.arange(len(equations)))
        self.matrix = np.vstack([self.matrix, table[equations]])
        self.orthogonalised[name] = net_of

    def products(
        self, columns: Sequence[StackedColumn], between: np.ndarray, weights: Any = 1.0
    ) -> Array:
        """The mean over units of Z' `between` Z, for these columns Z."""
        entries = Entries.of(tuple(columns))
        adder = entries.adder(len(columns))
        adder = adder if isinstance(self.matrix, np.ndarray) else adder.toarray()

        def values(which: np.ndarray) -> Array:
            return self.matrix[entries.cells[which]] * self.used[entries.equations[which]]

        total: Array = 0.0
        for equation in np.unique(entries.equations):
            links = between[equation, entries.equations]
            own, others = np.flatnonzero(entries.equations == equation), np.flatnonzero(links)
            part = links[others, None] * (values(others) @ (values(own) * weights).T)
            total = total + adder[:, own] @ (adder[:, others] @ part).T
        return total / self.matrix.shape[1]

    def _usable(self) -> np.ndarray:
        """A mask (equations, units) of those that have every regressor and standard instrument."""
        levels = self._complete
        transformed = self.model.transformed(Series(1.0 * levels, levels), levels).present
        for name, z in self.panel.standard.items():
            if name not in self.panel.regressors and z.equation != "level":
                transformed = transformed & self.model.transformed(z.series, self._complete).present
            if name not in self.panel.regressors and z.equation != "difference":
                levels = levels & z.series.present
        if not transformed.any():
            raise DataError(
                f"There are too few periods for the lags: of the {self.n_periods} in the data, no "
                f"unit has two {'' if self.model.orthogonal else 'in a row '}with the outcome, "
                "every regressor and every standard instrument. Use shorter lags or more periods."
            )
        return np.vstack([transformed, levels]) if self.model.system else transformed

    def _in_equations(self, variable: Series) -> StackedColumn:
        """Store a variable as it enters each equation."""
        changes = self.model.transformed(variable, self._complete).values
        if isinstance(changes, np.ndarray):
            changes = changes * (np.abs(changes) > _ROUNDING * np.abs(variable.values).max(0))
        parts = [changes, variable.values][: 1 + self.model.system]
        values = _joined(parts) * self.used
        filled = values if isinstance(values, np.ndarray) else self.used
        equations = np.flatnonzero(filled.any(1))
        return _column(equations, self._store(values[equations]) + np.arange(len(equations)))

    def _store(self, values: Array) -> int:
        """Add cells to the row, and return the position of the first."""
        self._parts.append(values)
        self._size += len(values)
        return self._size - len(values)

    def _standard(self) -> Iterator[tuple[str, StackedColumn, tuple[str, ...]]]:
        for name, z in self.panel.standard.items():
            column = self.regressors.get(name) or self._in_equations(z.series)
            equations, cells = (np.array(part, int) for part in column)
            in_levels = equations >= self.n_periods
            parts = {
                "both": {name: np.ones_like(in_levels)},
                "difference": {name: ~in_levels},
                "level": {name: in_levels},
                "separate": {name: ~in_levels, f"{name}[level]": in_levels},
            }
            for label, which in parts[z.equation].items():
                yield label, _column(equations[which], cells[which]), z.groups

    def _gmm_style(self) -> Iterator[tuple[str, StackedColumn, tuple[str, ...]]]:
        """Lags of levels for the transformed equations, and of differences for those in levels."""
        count, in_levels = 0, []
        for name, variable in self.panel.gmm.items():
            (first, last), where = self.model.gmm[name], self.model.equation_of(name)
            last = self.n_periods if last is None else last
            group = group_of(name)
            if where != "level":
                for label, column in self._lags(f"lag({name}, {{}})", variable, first, last, 0):
                    checks.within_limit("instruments", count := count + 1, checks.MAX_MOMENTS)
                    yield label, column, (group,)
                # Given those, one difference a period says all that the levels can add.
                first = last = first - 1 if first > 0 else min(last - 1, 0)
            if where != "difference":
                pattern, changes = f"diff(lag({name}, {{}}))", series.difference(variable)
                columns = self._lags(pattern, changes, first, last, self.n_periods)
                in_levels += [(label, column, (group, LEVELS)) for label, column in columns]
        yield from in_levels

    def _lags(
        self, pattern: str, variable: Series, first: int, last: int, offset: int
    ) -> Iterator[tuple[str, StackedColumn]]:
        """A column for each lag and period, or if collapsed for each lag. Gaps count as zero."""
        start, periods = self._store(variable.values), np.arange(self.n_periods)
        concrete = isinstance(variable.values, np.ndarray)
        filled = variable.values != 0 if concrete else variable.present
        used, filled = np.broadcast_arrays(self.used[offset + periods], filled)
        meet = used.astype(np.float32) @ filled.T.astype(np.float32) > 0
        equations, sources = np.nonzero(meet)
        lags = equations - sources
        for lag in np.unique(lags[(first <= lags) & (lags <= last)]):
            label, dates = "gmm:" + pattern.replace("{}", str(lag)), equations[lags == lag]
            if self.model.collapse:
                yield label, _column(offset + dates, start + dates - lag)
                continue
            for t in dates:
                yield f"{label}[{self.panel.dates[t]}]", _column([offset + t], [start + t - lag])


def _column(equations: Any, cells: Any) -> StackedColumn:
    return StackedColumn(tuple(map(int, equations)), tuple(map(int, cells)))


def _joined(parts: list[Array]) -> Array:
    """Arrays (any, units) one under another. Those with one column serve every unit."""
    library = np if all(isinstance(part, np.ndarray) for part in parts) else jnp
    width = max(part.shape[1] for part in parts)
    return library.concatenate([library.broadcast_to(part, (len(part), width)) for part in parts])
