"""The moments of linear equations."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmm.engine.linear_rows import LinearRows
from jaxgmm.errors import listed
from jaxgmm.problem.assembly import Problem
from jaxgmm.problem.layout import Layout
from jaxgmm.problem.moment_function import Instrumented

MATRIX = "(design matrix)"  # its name among the user's columns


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
class _Shared(Instrumented):
    """g for equations with the same instruments. A fit runs `linear_rows`, and a batch traces g."""

    linear_rows: LinearRows


@dataclass(frozen=True)
class _Own:
    """The same for equations with their own instruments."""

    function: Callable[[Any, Any], Array]
    linear_rows: LinearRows

    def __call__(self, w: Any, b: Any) -> Array:
        return self.function(w, b)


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
    def g(self) -> Callable[[Any, Any], Array]:
        rows = LinearRows(
            tuple(self.positions([equation.outcome for equation in self.equations])),
            tuple(tuple(self.positions(equation.regressors)) for equation in self.equations),
            tuple(
                tuple(self.positions(equation.instrument_columns)) for equation in self.equations
            ),
        )
        if self.shared:
            return _Shared(self.residuals, self.instruments, rows)
        return _Own(self.each, rows)

    def residuals(self, w: Any, b: Any) -> Array:
        """y - x'b for each equation. `b` is a dict by term, or flat."""
        flat = self.layout.flatten(b)
        outcomes = self._take(w, [equation.outcome for equation in self.equations])
        names = list(dict.fromkeys(name for e in self.equations for name in e.regressors))
        if all(list(equation.regressors) == names for equation in self.equations):
            return outcomes - flat.reshape(len(outcomes), -1) @ self._take(w, names)
        # One matrix of coefficients, with a zero where an equation lacks a regressor.
        place = np.full((len(outcomes), len(names)), len(flat))
        cells = [(i, names.index(n)) for i, e in enumerate(self.equations) for n in e.regressors]
        place[tuple(np.transpose(cells))] = np.arange(len(flat))
        return outcomes - jnp.append(flat, 0.0)[place] @ self._take(w, names)

    def instruments(self, w: Any) -> Array:
        return self._take(w, self.equations[0].instrument_columns)

    def each(self, w: Any, b: Any) -> Array:
        """Each residual times the instruments of its own equation."""
        owners = [i for i, e in enumerate(self.equations) for _ in e.instruments]
        names = [name for equation in self.equations for name in equation.instrument_columns]
        return self.residuals(w, b)[np.array(owners)] * self._take(w, names)

    def positions(self, names: Sequence[str]) -> list[int]:
        return [self.columns.index(name) for name in names]

    def labelled(self, problem: Problem) -> Problem:
        """Name the parameters and moments, which are traced as vectors to keep the graph small."""
        parts = [[e.label(name) for e in self.equations for name in e.instruments]]
        if self.shared and self.equations[0].name is None:
            parts.insert(0, [self.equations[0].outcome])
        elif self.shared:
            parts = [[str(e.name) for e in self.equations], list(self.equations[0].instruments)]
        bound = replace(problem.bound, layouts=tuple(map(Layout.named, parts)))
        sizes = tuple(len(equation.regressors) for equation in self.equations)
        config = problem.config
        if config.small_sample and len(sizes) > 1:
            config = replace(config, equations=sizes)
        return replace(problem, layout=self.layout, bound=bound, config=config)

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

    def _take(self, w: Any, names: Sequence[str]) -> Array:
        """Entries of the row, with one slice for each run of neighbours."""
        pairs = enumerate(self.positions(names))
        runs = [[j for _, j in run] for _, run in groupby(pairs, lambda pair: pair[1] - pair[0])]
        return jnp.concatenate([w[MATRIX][run[0] : run[-1] + 1] for run in runs])
