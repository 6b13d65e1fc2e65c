"""Difference and system GMM on a table, with a row of moments for each unit."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxgmm import checks
from jaxgmm.data.reader import NO_COLUMNS
from jaxgmm.data.rows import Rows
from jaxgmm.engine.config import DegreesOfFreedom, Estimate
from jaxgmm.engine.status import Status
from jaxgmm.errors import OptionError
from jaxgmm.models import arguments
from jaxgmm.models.linear.fitting import from_free_estimate, start_for
from jaxgmm.models.panel import description, hidden_lags, independence
from jaxgmm.models.panel.fit import PanelFit, PanelParts, error_variance
from jaxgmm.models.panel.reading import Reading
from jaxgmm.models.panel.specification import PanelSpecification
from jaxgmm.models.panel.stacking import Stack
from jaxgmm.problem import assembly
from jaxgmm.problem.assembly import Problem
from jaxgmm.problem.covariances import Cluster, Homoskedastic, OverTime, Robust
from jaxgmm.problem.layout import Layout
from jaxgmm.problem.moment_function import bind_linear, linear_g
from jaxgmm.problem.options import Options
from jaxgmm.problem.starts import other_starts
from jaxgmm.results.fit import solve

_NO_INVERSE = (Status.SINGULAR_COVARIANCE, Status.TOO_FEW_OBSERVATIONS)


@arguments.with_shared_options
def dynamic_panel(
    formula: str,
    data: Any,
    *,
    unit: Any,
    time: Any,
    gmm: Mapping[str, tuple[int, int | None]],
    system: bool = False,
    collapse: bool = False,
    transform: str = "difference",
    time_effects: bool = False,
    h: int = 3,
    equations: Mapping[str, str] | None = None,
    subset: Any = None,
    **options: Any,
) -> PanelFit:
    """Estimate y = x'b + η + e, with an effect η for each unit and lags as instruments.

    This is difference GMM (Arellano and Bond, 1991) or system GMM (Blundell and Bond, 1998), with
    the conventions of Stata's xtabond2. By default it is two-step, with Windmeijer's errors.

    Parameters
    ----------
    formula : str
        As for `iv`, such as "n ~ lag(n) + w + k". A regressor that is not computed from a variable
        in `gmm` is its own instrument. A bracket, `[d ~ z]` or `[0 ~ z]`, gives outside
        instruments.
    data : table or dict
        A table with a row for each unit and period, in any order. Missing values and absent periods
        are gaps.
    unit : str or array
        The column or level of the index that holds the units.
    time : str or array
        The same for the dates.
    gmm : dict
        The first and last lag of each variable that serve as instruments, with None for all: (2,
        None) for the outcome or an endogenous variable, (1, None) for a predetermined one.
    system : bool, default False
        If True, add the equation in levels, with lagged differences as its instruments.
    collapse : bool, default False
        If True, each lag is one instrument, and not one for each period.
    transform : {"difference", "orthogonal"}, default "difference"
        First differences, or forward orthogonal deviations.
    time_effects : bool, default False
        If True, add a dummy for each period.
    h : {1, 2, 3}, default 3
        The H of the first weight (Z'HZ)⁻¹: 3 for the covariance of independent errors, 2 for the
        same without the blocks between the two equations, and 1 for the identity.
    equations : dict, optional
        In system GMM, which equation a term, a variable or "time_effects" instruments: "both" (the
        default), "difference", "level", or "separate" for a column in each.
    subset : array or str, optional
        The rows whose equations in levels are used, as for `iv`. Lags and instruments come from the
        other rows too. A difference needs both of its rows in the subset.
    **options : optional
        Those under Other Parameters.

    Returns
    -------
    PanelFit
        A `Fit` that also has the Arellano-Bond, Sargan and difference-in-Hansen tests.

    Other Parameters
    ----------------
    covariance : Robust or Cluster, default Robust()
        Either allows for any dependence within a unit. Clusters hold whole units.
    weight : array, optional
        The first step's weight, in place of the one that `h` sets.
    vcov : str, optional
        The standard errors: "windmeijer", "sandwich", "efficient", "unadjusted" or "misspecified".
        By default the first for two-step and iterated GMM, and otherwise the second. With
        `method="one-step"`, "unadjusted" gives classical errors.
    small_sample : bool, default False
        If True, scale the covariance as xtabond2's `small` does, and use t and F references.
    method, bounds, constraint, solver, drop_redundant : optional
        As in `GMM`.
    missing : {"drop"}, optional
        A missing value is always a gap.
    weights : str or array, optional
        Sampling weights: a column name, or one number for each row, the same within a unit.
    starts, verbose, checkpoint : optional
        As in `GMM.fit`.
    black_box, smooth, executor : optional
        Only their defaults are taken, since the moments are built with JAX and are smooth.

    Examples
    --------
    >>> import numpy as np, jaxgmm
    >>> rng = np.random.default_rng(0)
    >>> y = rng.standard_normal((6, 2000)) + rng.standard_normal(2000)
    >>> for t in range(1, 6):
    ...     y[t] += 0.5 * y[t - 1]
    >>> year, firm = np.indices(y.shape)
    >>> data = {"y": y.ravel(), "year": year.ravel(), "firm": firm.ravel()}
    >>> fit = jaxgmm.models.dynamic_panel(
    ...     "y ~ lag(y)", data, unit="firm", time="year", gmm={"y": (2, None)}
    ... )
    >>> print(round(fit.params["lag(y)"], 1), fit.n_units, fit.n_obs, len(fit.moment_names))
    0.5 2000 8000 10
    """
    model = PanelSpecification(
        formula, gmm, system, collapse, transform, time_effects, h, equations
    )
    arguments.check_names(dynamic_panel, options)
    _check_options(options, unit, time)
    own = {"unit": unit, "time": time, "missing": "drop", "subset": subset}
    reading = Reading(model, data, arguments.selection({**options, **own}))
    placed, stack = reading.stacked()
    hidden_lags.check(stack.panel, model)
    labels, weights, clusters = reading.of_units(placed)
    weights = None if weights is None else weights / weights.mean()
    factor, dropped = independence.keep_independent(
        stack,
        1.0 if weights is None else weights,
        checks.flag("drop_redundant", options.get("drop_redundant", False)),
        constrained=options.get("constraint") is not None,
        condition=options.get("weight") is None,
    )
    used = Rows(len(labels), None, (stack.matrix.T,), weights, tuple(clusters))
    first = _first_step(stack, labels, used, options)
    others = other_starts(first, options.get("starts"))
    first = replace(first, config=replace(first.config, first_factor=factor))
    if len(stack.instruments) >= len(stack.regressors):
        first = from_free_estimate(first)
    one_step = solve(first, others)
    variance, n_residuals = error_variance(stack, one_step.solution.params, first.sample.weights)
    resting = independence.resting_directions(stack, first.sample.clusters[:2])

    def solve_under(chosen: Options) -> tuple[Problem, Estimate]:
        config = chosen.config(first.layout, first.bound, chosen.weight)
        if description.is_classical(chosen):  # σ²H is then the covariance of the errors
            degrees = DegreesOfFreedom(observations=n_residuals)
            config = replace(config, first_factor=factor / np.sqrt(variance), degrees=degrees)
        else:
            first_factor = factor if chosen.weight is None else config.first_factor
            degrees = DegreesOfFreedom(observations=int(stack.counted.sum()))
            config = replace(config, first_factor=first_factor, degrees=degrees, resting=resting)
        problem = replace(first, options=chosen, config=config)
        return problem, solve(problem, others)

    method = options.get("method", "two-step")
    vcov = options.get("vcov", "windmeijer" if method in ("two-step", "iterated") else "sandwich")
    wanted = replace(first.options, method=method, vcov=vcov, weight=options.get("weight"))
    problem, estimate = solve_under(wanted)
    if estimate.status in _NO_INVERSE:  # where other programs take an arbitrary generalized inverse
        problem, estimate = solve_under(replace(wanted, method="one-step", vcov="sandwich"))
    table, coded = (reading.columns, reading.calendar), reading.coded()
    parts = PanelParts(stack, placed, *table, one_step, variance, dropped, wanted, *coded)
    return PanelFit(problem, estimate, parts)


def _first_step(
    stack: Stack, labels: np.ndarray, used: Rows, options: Mapping[str, Any]
) -> Problem:
    """The problem of one-step GMM on a row for each unit. `labels` name the units."""
    import pandas as pd

    options = {**options, "method": "one-step", "vcov": "sandwich", "weight": None}
    if used.labels:
        groupings = enumerate(arguments.selection(options).ways, 1)
        names = [str(codes) if np.ndim(codes) == 0 else f"labels {j}" for j, codes in groupings]
        options["covariance"] = Cluster(names, options["covariance"].center)
    chosen = arguments.read_options(dynamic_panel, linear_g(stack.rows), options)
    (long_fit := arguments.long_fit(options)).check(chosen)
    layout, units = Layout.named(stack.regressors), replace(NO_COLUMNS, index=pd.Index(labels))
    bound = bind_linear(stack.rows, len(stack.matrix), [stack.instruments], units)
    return assembly.assemble(
        chosen, layout, bound, units, used, start_for(layout, options), long_fit
    )


def _check_options(options: Mapping[str, Any], unit: Any, time: Any) -> None:
    if unit is None or time is None:
        raise OptionError('A panel needs unit= and time=, such as unit="firm", time="year".')
    if options.get("missing", "drop") != "drop":
        raise OptionError("In a panel a missing value is always a gap. Leave out missing=.")
    if isinstance(options.get("covariance", Robust()), OverTime | Homoskedastic):
        raise OptionError(
            "A panel's Omega allows for any dependence within a unit, so it is Robust() or a "
            'Cluster of whole units. For classical errors, pass method="one-step", '
            'vcov="unadjusted".'
        )
    if callable(options.get("weight")):
        raise OptionError("A panel's first weight is a matrix or is set by h=, not a function.")
    follows_h = options.get("method", "two-step") in ("one-step", "two-step")
    if options.get("vcov") == "misspecified" and follows_h and options.get("weight") is None:
        raise OptionError(
            'vcov="misspecified" must follow each unit into the weight, and takes (Z\'HZ)^-1 as '
            'fixed. Use method="iterated" or "cue", which do not depend on it.'
        )
