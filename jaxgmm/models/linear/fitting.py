"""Linear equations as a `Problem`, and their fit."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import compress
from typing import Any, TypeVar

import numpy as np

from jaxgmm import checks
from jaxgmm.data import rows
from jaxgmm.data.formula.design_matrix import Design
from jaxgmm.data.reader import Columns
from jaxgmm.engine import linalg, steps
from jaxgmm.engine.config import DegreesOfFreedom, Estimate
from jaxgmm.engine.constraints import Constraints
from jaxgmm.engine.covariance import omega
from jaxgmm.engine.execution import FromPython
from jaxgmm.engine.status import Status
from jaxgmm.errors import CovarianceError, DataError, IdentificationError, listed
from jaxgmm.models import arguments
from jaxgmm.models.linear import collinearity, resting
from jaxgmm.models.linear.absorbing import Absorption
from jaxgmm.models.linear.controls import Controls
from jaxgmm.models.linear.equations import Equation, LinearMoments
from jaxgmm.problem import assembly
from jaxgmm.problem.assembly import Problem
from jaxgmm.problem.layout import Layout
from jaxgmm.problem.moment_function import linear_g
from jaxgmm.problem.starts import other_starts
from jaxgmm.results.fit import Fit, solve
from jaxgmm.tracing import plan

_MOST_ARMS = 5  # a column with no more values than this may be the treatment of a trial

F = TypeVar("F", bound=Fit)

_inverse_factor, _first_factor = FromPython(linalg.inverse_factor), FromPython(steps.first_factor)
_instrument_cov = FromPython(omega.instrument_cov)


def fit_linear(
    caller: Any,
    model: LinearMoments,
    design: Design,
    options: Mapping[str, Any],
    make_fit: Callable[[Problem, Estimate, LinearMoments], F],
    absorption: Absorption | Controls | None = None,
    fuller: float | None = None,
) -> F:
    """Fit the equations under the options that `caller` was given. `make_fit` builds the result."""
    advice = "Use fewer, or take some out by iv(..., absorb=) or system(..., controls=)."
    checks.within_limit("parameters", model.layout.size, checks.MAX_PARAMS, advice)
    free = options.get("constraint") is None  # a constraint may identify what the data do not
    if free and checks.flag("drop_redundant", options.get("drop_redundant", False)):
        model = _without_redundant(model, design, keep_moments=options.get("weight") is not None)
    short = [e for e in model.equations if len(e.instruments) < len(e.regressors)]
    if short and free:
        raise IdentificationError(_too_few(short[0]))
    degrees = DegreesOfFreedom() if absorption is None else absorption.degrees
    widest = max(len(equation.regressors) for equation in model.equations)
    if free and (n_rows := int(design.used.sum())) <= widest + degrees.removed:
        effects = f" and {degrees.removed} fixed effects or controls" if degrees.removed else ""
        raise DataError(
            f"There are too few rows: {n_rows} for {widest} regressors{effects}. Use fewer."
        )
    matrix = design.matrix(model.columns)
    _check_copies(model, matrix, np.flatnonzero(design.used))
    _check_sums(model, matrix, np.flatnonzero(design.used), design)
    columns = design.variables.columns
    used = rows.taken(columns, design.used, design.variables.beside, [matrix])
    problem = linear_problem(caller, model, columns, used, options, fuller=fuller)
    others = other_starts(problem, options.get("starts"))
    sizes = tuple(len(equation.regressors) for equation in model.equations)
    if problem.config.small_sample and len(sizes) > 1:
        degrees = degrees._replace(blocks=sizes)
    problem = replace(problem, config=replace(problem.config, degrees=degrees))
    if problem.options.weight is None:
        problem, model = conditioned(problem, model)
        problem = problem if model.shared else _with_2sls_weight(problem)
    try:
        problem = problem if short else from_free_estimate(problem)
        if absorption is not None:
            problem = absorption.with_resting(absorption.counted_in(problem), model)
        estimate = solve(problem, others)
        if absorption is None and _may_hide_a_cluster(problem, model, estimate):
            problem = resting.marked(problem, model)
            estimate = estimate if problem.config.resting is None else solve(problem, others)
        if free and estimate.status in (Status.STALLED, Status.NOT_IDENTIFIED):
            _check_columns(model, matrix[design.used], None, free)
        fit = make_fit(problem, estimate, model)
    except (CovarianceError, IdentificationError) as error:
        _check_columns(model, matrix[design.used], error, free)
        raise
    fit._notes |= model.notes()
    if not (subset := design.variables.subset).all():
        fit._notes["Subset"] = f"{subset.sum()} of {len(subset)} rows"
    return fit


def linear_problem(
    caller: Any,
    model: LinearMoments,
    columns: Columns,
    used: rows.Rows,
    options: Mapping[str, Any],
    fuller: float | None = None,
) -> Problem:
    """The equations on the one matrix in `used`, which holds `model.columns` on the rows used."""
    chosen = arguments.read_options(caller, linear_g(model.rows), options, fuller=fuller)
    (long_fit := arguments.long_fit(options)).check(chosen)
    start = start_for(model.layout, options)
    return assembly.assemble(
        chosen, model.layout, model.bound(columns), columns, used, start, long_fit
    )


def _may_hide_a_cluster(problem: Problem, model: LinearMoments, estimate: Estimate) -> bool:
    """Whether a coefficient may rest on one cluster although Ω is regular.

    An instrument that only one cluster has makes Ω singular, but an endogenous regressor does not.
    """
    regular = estimate.status == estimate.solution.cov_status == Status.CONVERGED
    instrumented = any(equation.endogenous for equation in model.equations)
    return bool(problem.sample.clusters and instrumented and regular)


def with_equations(base: Problem, model: LinearMoments, new: list[np.ndarray]) -> Problem:
    """Other equations on the same rows, weights and clusters. The `new` columns come last."""
    bound, (matrix,) = model.bound(base.columns), base.sample.columns
    arrays = (np.column_stack([matrix, *new]),) if new else base.sample.columns
    sample = replace(base.sample, moments=bound.moments, columns=arrays)
    options = replace(base.options, g=linear_g(model.rows))
    return replace(base, options=options, layout=model.layout, bound=bound, sample=sample)


def conditioned(problem: Problem, model: LinearMoments) -> tuple[Problem, LinearMoments]:
    """Take an instrument such as year² net of the earlier ones, which nearly explain it.

    That changes no estimate and no test, and keeps the digits that Z'Z and Ω would lose.
    """
    products = _instrument_cov(problem.sample)
    factor, _ = _inverse_factor(products)
    terms = (factor**2 * np.diag(products)).max(1)
    sound = (terms > 0) & (terms < collinearity.POORLY_CONDITIONED**-2)
    if sound.all() or not np.isfinite(products).all():
        return problem, model
    matrix, used = problem.sample.columns[0], sample_matrix(problem)
    new: dict[str, np.ndarray] = {}
    orthogonalised = {}
    for instruments in dict.fromkeys(equation.instruments for equation in model.equations):
        positions, names = model.positions(instruments), list(instruments)
        remainders = collinearity.remainders(used[:, positions])
        poor = ~remainders.redundant & (remainders.shares < collinearity.POORLY_CONDITIONED)
        for j in np.flatnonzero(poor):
            names[j] = f"(orthogonalised {len(model.columns) + len(new)})"
            new[names[j]] = matrix[:, positions] @ remainders.combinations[:, j]
        orthogonalised[instruments] = tuple(names)
    equations = (replace(e, orthogonalised=orthogonalised[e.instruments]) for e in model.equations)
    model = LinearMoments(tuple(equations), (*model.columns, *new))
    return with_equations(problem, model, [*new.values()]), model


def sample_matrix(problem: Problem) -> np.ndarray:
    """The rows used, each times √weight, so that cross-products are weighted."""
    matrix, weights = np.asarray(problem.sample.columns[0]), problem.sample.weights
    return matrix if weights is None else matrix * np.sqrt(np.asarray(weights))[:, None]


def _without_redundant(model: LinearMoments, design: Design, keep_moments: bool) -> LinearMoments:
    """Drop each regressor that earlier ones explain, and its moment if that is redundant too."""
    matrix = design.matrix(model.columns)[design.used]

    @cache
    def redundant(names: tuple[str, ...]) -> list[str]:
        net = collinearity.remainders(matrix[:, model.positions(names)])
        return [name for name, gone in zip(names, net.redundant, strict=True) if gone]

    equations = []
    for e in model.equations:
        kept = tuple(name for name in e.regressors if name not in redundant(e.regressors))
        dropped = (*e.dropped, *redundant(e.regressors))
        equations.append(replace(e, regressors=kept, dropped=dropped) if kept else e)
    gone = {name for e in equations for name in e.dropped}
    gone -= {name for e in equations for name in e.regressors}
    for j, e in enumerate(equations if gone and not keep_moments else ()):
        idle = gone.intersection(redundant(e.instruments))
        equations[j] = replace(e, instruments=tuple(n for n in e.instruments if n not in idle))
    return LinearMoments.of(equations)


def _check_copies(model: LinearMoments, matrix: np.ndarray, used: np.ndarray) -> None:
    """Refuse an instrument that is the outcome or an endogenous regressor under another name."""
    few = matrix[used[:: 1 + len(used) // 200]]
    for equation in model.equations:
        places = model.positions(equation.excluded)
        for name in (*equation.endogenous, equation.outcome) if places else ():
            (j,) = model.positions([name])
            for z in np.compress(collinearity.copies(few[:, j], few[:, places]), places):
                column, instrument = matrix[used, j], matrix[used, z, None]
                # A treatment equals its assignment when all comply.
                if len(np.unique(column)) > _MOST_ARMS and collinearity.copies(column, instrument):
                    raise DataError(
                        f'The instrument "{model.columns[z]}" holds the values of "{name}", which '
                        "would be its own instrument. Check how the column was made. A regressor "
                        "that is exogenous belongs outside the bracket."
                    )


def _check_sums(model: LinearMoments, matrix: np.ndarray, used: np.ndarray, design: Design) -> None:
    """Refuse instruments that add up to such a variable, as `d - z` and `z` do to `d`."""

    def varies(name: str) -> bool:
        """Dummies for groups explain whatever is constant in each, and that may be meant."""
        given = getattr(design.variables.by_name.get(name), "values", design.columns[name])
        is_level = name not in design.variables.by_name and name.endswith("]")
        return not is_level and len(np.unique(np.asarray(given)[used])) > _MOST_ARMS

    for e in model.equations:
        places = model.positions(e.instruments)
        if not e.endogenous or len(used) <= 2 * len(places):  # on so few rows anything is a sum
            continue
        few = matrix[used[:: 1 + len(used) // (20 * len(places))]]
        for name in (*e.endogenous, e.outcome):
            (j,) = model.positions([name])
            if collinearity.terms_of(few[:, j], few[:, places]).any():
                terms = collinearity.terms_of(matrix[used, j], matrix[used][:, places])
                parts = [z for z in compress(e.instruments, terms) if z in e.excluded]
                if varies(name) and any(map(varies, parts)):
                    raise DataError(
                        f'The instruments {listed(parts)} add up to "{name}", which would be its '
                        "own instrument. Check how those columns were made. A regressor that is "
                        "exogenous belongs outside the bracket."
                    )


def _too_few(equation: Equation) -> str:
    where = "" if equation.name is None else f' in the equation "{equation.name}"'
    excluded = f"only {len(equation.excluded)} ({listed(equation.excluded)})"
    return (
        f"There are too few instruments{where}: {len(equation.endogenous)} endogenous "
        f"regressor(s) ({listed(equation.endogenous)}) need as many instruments that are not "
        f"regressors, and there are {excluded if equation.excluded else 'none'}. Add instruments, "
        "or make a regressor exogenous."
    )


def start_for(layout: Layout, options: Mapping[str, Any]) -> np.ndarray:
    """A start within the bounds, away from zero, where a ratio or a product is degenerate."""
    if all(options.get(name) is None for name in ("bounds", "constraint", "starts")):
        return np.zeros(layout.size)
    start, bounds = np.ones(layout.size), options.get("bounds")
    for name, pair in bounds.items() if isinstance(bounds, Mapping) else ():
        with suppress(TypeError, ValueError):  # `Options` says what is wrong with such bounds
            start[layout.positions(name)] = np.clip(1.0, *pair)
    return start


def from_free_estimate(problem: Problem) -> Problem:
    """Start a nonlinear constraint from a free fit, as its criterion may have several minima."""
    constraints = problem.config.constraints
    graphs = [] if constraints.restriction is None else constraints.restriction.graphs
    if all(plan.is_affine(graph, graph.inputs[0]) for graph in graphs):
        return problem
    free = replace(problem.config, method="one-step", vcov="sandwich", constraints=Constraints())
    start = np.asarray(solve(replace(problem, config=free)).solution.params)
    start = np.clip(start, *constraints.bounds or (-np.inf, np.inf))
    return replace(problem, start=start) if np.isfinite(start).all() else problem


def _with_2sls_weight(problem: Problem) -> Problem:
    """Fix the first weight at each equation's (Z'Z)⁻¹, unless `vcov` allows for its estimation."""
    if problem.config.vcov == "misspecified":
        return problem
    factor, _ = _first_factor(problem.config, problem.sample)
    options = replace(problem.options, weight=factor.T @ factor)
    return replace(problem, options=options, config=replace(problem.config, first_factor=factor))


def _check_columns(
    model: LinearMoments, matrix: np.ndarray, error: Exception | None, free: bool
) -> None:
    """Raise if the columns themselves explain a failed fit."""
    for equation in model.equations:
        names = np.array([equation.label(name) for name in equation.regressors])
        regressors = matrix[:, model.positions(equation.regressors)]
        if (involved := collinearity.involved(regressors)).any():
            fault = f"regressors {listed(names[involved])} are collinear"
            if involved.sum() == 1:
                fault = f"regressor {listed(names[involved])} is zero in every row used"
            advice = "Drop one, or pass drop_redundant=True." if free else "Drop one."
            raise IdentificationError(
                f"The {fault}, so the coefficients are not identified. {advice}"
            ) from error
        if (involved := collinearity.involved(regressors, 100 * linalg.REDUNDANT_LENGTH)).any():
            raise IdentificationError(
                f"The regressors {listed(names[involved])} are collinear to more digits than can "
                "be told apart. Centre them, as center(year) and poly(year, 3) do."
            ) from error
        both = matrix[:, model.positions([*equation.regressors, equation.outcome])]
        if collinearity.remainders(both).redundant[-1]:
            raise CovarianceError(
                f'The regressors explain "{equation.outcome}" exactly, so its residual has no '
                "variance. An identity needs no estimate: leave it out."
            ) from error
