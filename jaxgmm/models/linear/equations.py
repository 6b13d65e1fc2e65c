"""The moments of linear equations, and their way through `GMM`."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmm import checks
from jaxgmm.data.formula.design_matrix import Design
from jaxgmm.data.reader import Columns
from jaxgmm.engine import linalg
from jaxgmm.engine.forms import FromPython
from jaxgmm.engine.linear_rows import LinearRows
from jaxgmm.engine.recipe import Estimate
from jaxgmm.engine.region import Region
from jaxgmm.errors import CovarianceError, IdentificationError, listed
from jaxgmm.models import arguments
from jaxgmm.problem.assembly import Problem
from jaxgmm.problem.layout import Layout
from jaxgmm.problem.moment_function import Instrumented
from jaxgmm.results.fit import Fit, solve
from jaxgmm.tracing import structure

F = TypeVar("F", bound=Fit)

_inverse_root = FromPython(linalg.inverse_root)

MATRIX = "(design matrix)"  # its name among the user's columns


@dataclass(frozen=True)
class Equation:
    """One equation, by the names of its columns."""

    name: str | None  # None unless it is part of a system
    outcome: str
    regressors: tuple[str, ...]
    instruments: tuple[str, ...]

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
        return _named([e.label(name) for e in self.equations for name in e.regressors])

    @property
    def shared(self) -> bool:
        """Whether every equation has the same instruments, so that the moments are a product."""
        return len({equation.instruments for equation in self.equations}) == 1

    @property
    def g(self) -> Callable[[Any, Any], Array]:
        rows = LinearRows(
            tuple(self.positions([equation.outcome for equation in self.equations])),
            tuple(tuple(self.positions(equation.regressors)) for equation in self.equations),
            tuple(tuple(self.positions(equation.instruments)) for equation in self.equations),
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
        return self._take(w, self.equations[0].instruments)

    def each(self, w: Any, b: Any) -> Array:
        """Each residual times the instruments of its own equation."""
        owners = [i for i, e in enumerate(self.equations) for _ in e.instruments]
        names = [name for equation in self.equations for name in equation.instruments]
        return self.residuals(w, b)[np.array(owners)] * self._take(w, names)

    def positions(self, names: Sequence[str]) -> list[int]:
        return [self.columns.index(name) for name in names]

    def labelled(self, checked: Problem) -> Problem:
        """Name the parameters and moments, which are traced as vectors to keep the graph small."""
        parts = [[e.label(name) for e in self.equations for name in e.instruments]]
        if self.shared and self.equations[0].name is None:
            parts.insert(0, [self.equations[0].outcome])
        elif self.shared:
            parts = [[str(e.name) for e in self.equations], list(self.equations[0].instruments)]
        bound = replace(checked.bound, layouts=tuple(map(_named, parts)))
        return replace(checked, layout=self.layout, bound=bound)

    def _take(self, w: Any, names: Sequence[str]) -> Array:
        """Entries of the row, with one slice for each run of neighbours."""
        pairs = enumerate(self.positions(names))
        runs = [[j for _, j in run] for _, run in groupby(pairs, lambda pair: pair[1] - pair[0])]
        return jnp.concatenate([w[MATRIX][run[0] : run[-1] + 1] for run in runs])


def _named(names: Sequence[str]) -> Layout:
    return Layout(tuple(((name,), ()) for name in names))


def fit_linear(
    door: Any,
    model: LinearMoments,
    design: Design,
    options: Mapping[str, Any],
    result: Callable[[Problem, Estimate], F],
) -> F:
    """Fit the equations under the options that `door` was given, and wrap them as `result`."""
    short = [e for e in model.equations if len(e.instruments) < len(e.regressors)]
    if short and options.get("constraint") is None:
        raise IdentificationError(_too_few(short[0]))
    checks.within_limit("parameters", model.layout.size, checks.MAX_PARAMS)
    matrix = design.matrix(model.columns)
    columns = with_matrix(design.variables.columns, matrix)

    start: Any = np.zeros(model.layout.size)
    if any(options.get(name) is not None for name in ("bounds", "constraint", "starts")):
        start = model.layout.unflatten(_inside(options.get("bounds"), model.layout))
    # The matrix is NaN in just the rows to leave out, which `missing` has allowed already.
    checked, others = arguments.prepare(
        door, model.g, columns, start, {**options, "missing": "drop"}
    )
    checked = model.labelled(checked)
    if checked.options.weight is None and not model.shared:
        checked = _with_2sls_weight(model, checked)
    elif hasattr(checked.options.weight, "iloc"):  # its labels mean something only now
        recipe = checked.options.recipe(checked.layout, checked.bound, checked.options.weight)
        checked = replace(checked, recipe=recipe)
    try:
        checked = checked if short else _from_free_estimate(checked)
        return result(checked, solve(checked, others))
    except (CovarianceError, IdentificationError) as error:
        _check_columns(model, matrix[design.used], error, checked.recipe.drop_redundant)
        raise


def with_matrix(columns: Columns, matrix: np.ndarray) -> Columns:
    """The user's columns, which clusters and weights may name, and the matrix after them."""
    kept = [j for j, name in enumerate(columns.names) if name != MATRIX]
    names = (*(columns.names[j] for j in kept), MATRIX)
    return Columns(
        names,
        (*(columns.shapes[j] for j in kept), matrix.shape),
        lambda j: matrix if j == len(kept) else columns.given(kept[j]),
        names,
    ).opened_like(columns)


def sample_matrix(checked: Problem) -> np.ndarray:
    """The rows used, each times the root of its weight, so that cross-products are weighted."""
    matrix, weights = np.asarray(checked.sample.columns[0]), checked.sample.weights
    return matrix if weights is None else matrix * np.sqrt(np.asarray(weights))[:, None]


def _too_few(equation: Equation) -> str:
    where = "" if equation.name is None else f' in the equation "{equation.name}"'
    excluded = f"only {len(equation.excluded)} ({listed(equation.excluded)})"
    return (
        f"There are too few instruments{where}: {len(equation.endogenous)} endogenous "
        f"regressor(s) ({listed(equation.endogenous)}) need as many instruments that are not "
        f"regressors, and there are {excluded if equation.excluded else 'none'}. Add instruments, "
        "or make a regressor exogenous."
    )


def _inside(bounds: Any, layout: Layout) -> np.ndarray:
    """A start within the bounds, away from zero, where a ratio or a product has no slope."""
    start = np.ones(layout.size)
    for name, pair in bounds.items() if isinstance(bounds, Mapping) else ():
        with suppress(TypeError, ValueError):  # `GMM` says what is wrong with such bounds
            start[layout.positions(name)] = np.clip(1.0, *pair)
    return start


def _from_free_estimate(checked: Problem) -> Problem:
    """Start a nonlinear constraint from 2SLS, since its criterion may have several minima."""
    region = checked.recipe.region
    graphs = [] if region.restriction is None else region.restriction.graphs
    if all(structure.is_affine(graph, graph.inputs[0]) for graph in graphs):
        return checked
    free = replace(checked.recipe, method="one-step", vcov="sandwich", region=Region())
    start = np.asarray(solve(replace(checked, recipe=free)).solution.params)
    start = np.clip(start, *region.bounds or (None, None))
    return replace(checked, start=start) if np.isfinite(start).all() else checked


def _with_2sls_weight(model: LinearMoments, checked: Problem) -> Problem:
    """The first weight for equations with their own instruments: (Z'Z/n)⁻¹ for each."""
    from scipy.linalg import block_diag

    matrix = sample_matrix(checked)
    blocks = [matrix[:, model.positions(equation.instruments)] for equation in model.equations]
    root = block_diag(*(_inverse_root(z.T @ z / len(z))[0] for z in blocks))
    options = replace(checked.options, weight=root.T @ root)
    return replace(checked, options=options, recipe=replace(checked.recipe, first_root=root))


def _check_columns(
    model: LinearMoments, matrix: np.ndarray, error: Exception, drop_redundant: bool
) -> None:
    """Raise if the columns themselves explain a failed fit."""
    for equation in model.equations:
        names = np.array([equation.label(name) for name in equation.regressors])
        regressors = matrix[:, model.positions(equation.regressors)]
        if (involved := _collinear(regressors)).any():
            fault = "are collinear" if involved.sum() > 1 else "is zero in every row used"
            raise IdentificationError(
                f"The regressor{'s' * bool(involved.sum() > 1)} {listed(names[involved])} {fault}"
                ", so the coefficients are not identified. Drop one, or centre the variables if "
                "they are only nearly collinear."
            ) from error
        if _collinear(matrix[:, model.positions([equation.outcome, *equation.regressors])]).any():
            raise CovarianceError(
                f'The regressors explain "{equation.outcome}" exactly, so its residual has no '
                "variance. An identity needs no estimate: leave it out."
            ) from error
        instruments = matrix[:, model.positions(equation.instruments)]
        if _collinear(instruments).any() and not drop_redundant:
            return
        alone = (instruments != 0).sum(0) == 1
        alone &= np.isin(equation.instruments, equation.regressors)
        if alone.any() and isinstance(error, CovarianceError):
            raise CovarianceError(
                f"{listed(np.array(equation.instruments)[alone])} is zero in all rows but one, "
                "which is then fitted exactly, so its moment has no variance. Drop that row, "
                "merge its level with another, or pass covariance=jaxgmm.Homoskedastic()."
            ) from error


def _collinear(matrix: np.ndarray) -> np.ndarray:
    """Which columns take part in a combination that is zero."""
    norms = np.linalg.norm(matrix, axis=0)
    scaled = matrix / np.where(norms > 0, norms, 1.0)
    values, vectors = np.linalg.eigh(scaled.T @ scaled)
    return np.asarray(np.linalg.norm(vectors[:, values < linalg.REDUNDANT_VARIANCE], axis=1) > 1e-4)
