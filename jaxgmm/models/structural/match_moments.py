"""Matching any statistics of a data set to those of simulated ones."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from jaxgmm import checks
from jaxgmm.engine import singular
from jaxgmm.engine.config import Estimate
from jaxgmm.errors import CovarianceError, OptionError, listed, suggestion
from jaxgmm.inference.distributions import two_sided_pvalues
from jaxgmm.model import GMM
from jaxgmm.models import arguments
from jaxgmm.models.structural import observed_statistics
from jaxgmm.models.structural.minimum_distance import DistanceFit, distance
from jaxgmm.models.structural.observed_statistics import Observed
from jaxgmm.models.structural.simulated_statistics import (
    BlackBoxSimulator,
    TracedSimulator,
    incomplete,
)
from jaxgmm.problem import covariances
from jaxgmm.problem.assembly import Problem, other_starts
from jaxgmm.problem.layout import read_start
from jaxgmm.problem.parameter_functions import at_fixed_values
from jaxgmm.replication.monitor import monitoring
from jaxgmm.report.table import Figures, Summary, Table
from jaxgmm.results.fit import Fit, solve
from jaxgmm.results.needs import Need

_MAX_DRAWS = 100_000
_MOST_ROUNDS, _SAME_VARIANCE = 4, 0.01
_OF_MODEL = ("bounds", "constraint", "black_box", "smooth", "drop_redundant")
_OF_FIT = ("starts", "verbose", "executor", "checkpoint", "missing", "time", "unit")


class MatchedFit(DistanceFit):
    """The result of `match_moments`: a `Fit` that also sets the data against the model."""

    def __init__(
        self, problem: Problem, estimate: Estimate, observed: Observed, simulation: str, curved: str
    ) -> None:
        """`simulation` is a note. `curved` says which statistic is a function of others, if any."""
        super().__init__(problem, estimate)
        self._measured, self._simulation, self._curved = observed, simulation, curved
        self._observed = np.asarray(problem.sample.columns[0][0])
        self._observed_errors = np.sqrt(np.diag(observed.cov))
        self._notes |= {"Moment covariance": observed.described, "Simulation": simulation}
        self._gap_ratios = np.full(len(self._observed), np.nan)
        if curved:  # the variance of a gap may then be all curvature
            self._notes["No J, and no z for a statistic"] = curved
        elif self.converged:
            self._gap_ratios = self.mean_moments()._columns()["z"]

    def statistics(self) -> Figures:
        """Each statistic in the `data`, with its `std_error`, and in the `model` at the estimate.

        `z` tests their difference, allowing for the estimate and for the simulation noise, as in
        `mean_moments`. A statistic that the estimate matches exactly has none.

        Returns
        -------
        Figures
            A row for each statistic.
        """
        return Figures(self._matched())

    def summary(self) -> Summary:
        """The estimates and then the statistics, with `to_markdown`, `to_html` and `to_latex`.

        Returns
        -------
        Summary
            The text of both tables.
        """
        return Summary(self._table(), self._matched())

    def _refit(self, problem: Problem) -> Fit:
        return MatchedFit(problem, solve(problem), self._measured, self._simulation, self._curved)

    def _why_lacking(self, need: Need) -> str | None:
        if need is Need.MEAN_COV and self._curved:
            return (
                f"the gaps have no standard errors, as statistic {self._curved}. See "
                "statistics(), or match only what they are functions of."
            )
        return super()._why_lacking(need)

    def _matched(self) -> Table:
        columns = {
            "data": self._observed,
            "std_error": self._observed_errors,
            "model": self._observed - self._estimate.solution.mean,
            "z": self._gap_ratios,
            "pvalue": two_sided_pvalues(self._gap_ratios),
        }
        return Table(self._moment_names, columns, ["Data against model"])

    def _title(self) -> str:
        size = f"{len(self._moment_names)} moments, {len(self.names)} parameters"
        return f"Matched statistics: {size}"


@arguments.with_shared_options
def match_moments(
    simulate: Callable[[Any, Any], Any],
    statistics: Callable[[Any], Any],
    data: Any,
    start: Any,
    *,
    draws: int,
    seed: int,
    covariance: covariances.Choice | None = None,
    weight: Any = "efficient",
    **options: Any,
) -> MatchedFit:
    """Choose b so that the mean statistics of simulated data sets come close to those of the data.

    It minimises d'Wd, where d = statistics(data) - Σₛ statistics(simulate(keyₛ, b)) / S, with the
    same keys at every b. The covariance of d is that of the data's statistics, from resamples,
    times 1 + n / (S m) for the noise of S simulated data sets, which have m rows at the estimate
    (McFadden, 1989).

    Parameters
    ----------
    simulate : callable
        `simulate(key, b)` returns one data set. With `black_box=True` it is any Python, and its key
        is a NumPy `Generator`.
    statistics : callable
        A function of a whole data set that returns an array, or a dict or a Series, whose labels
        the simulated data sets must give too.
    data : table, array or dict
        A table, an array or a dict of arrays, with the observations on the first axis.
    start : list, array or dict
        Start values, which give the parameters their shapes and names.
    draws : int
        S, the number of simulated data sets.
    seed : int
        The seed of those and of the resamples.
    covariance : Robust, Cluster or HAC, optional
        `Robust()` resamples rows, `Cluster(by)` clusters, and `HAC()` blocks of rows. By default a
        dated series gets blocks, a panel its units, and other data rows.
    weight : {"efficient", "diagonal"} or array, default "efficient"
        "efficient", "diagonal" for the inverse variances alone, or a matrix. The first is refused
        if one statistic is a nonlinear function of others, and J is then NaN.
    **options : optional
        Those under Other Parameters.

    Returns
    -------
    MatchedFit
        A `Fit` that also has the table of the data's `statistics` against the model's.

    Other Parameters
    ----------------
    black_box : bool, default False
        If True, `simulate` and `statistics` are any Python, and derivatives are finite differences.
    bounds, constraint, smooth, drop_redundant : optional
        As in `GMM`.
    missing : {"raise", "keep", "drop"}, default "raise"
        By default NaN reaches `statistics` in a column where the simulations have it too, and with
        "keep" in any. "drop" leaves incomplete rows out of the data and of the simulations alike.
    starts, time, unit, verbose, executor, checkpoint : optional
        As in `GMM.fit`.

    Examples
    --------
    >>> import jax, numpy as np
    >>> from jaxgmm import models
    >>> def simulate(key, b):
    ...     return b["scale"] * jax.random.normal(key, (5000,))
    >>> data = np.random.default_rng(0).normal(0, 2, 5000)
    >>> fit = models.match_moments(
    ...     simulate, lambda x: {"sd": x.std()}, data, {"scale": 1.0}, draws=10, seed=0
    ... )
    >>> print(round(fit.params["scale"], 1), round(fit.std_errors["scale"], 2))
    2.0 0.02
    """
    arguments.needs_function("simulate", simulate, "simulate(key, b)")
    arguments.needs_function("statistics", statistics, "of a whole data set")
    draws, seed = checks.whole_number("draws", draws), checks.seed(seed)
    checks.within_limit("draws", draws, _MAX_DRAWS)
    _check_options(options, weight)
    in_python = checks.flag("black_box", options.get("black_box", False))
    layout, flat = read_start(start)
    flat = at_fixed_values(flat, options.get("constraint"), layout)

    missing = checks.one_of("missing", options.get("missing", "raise"), ("raise", "drop", "keep"))
    drop = missing == "drop"
    kind = BlackBoxSimulator if in_python else TracedSimulator
    simulator = kind(simulate, draws, seed, layout, flat)

    @cache
    def keeps_missing(name: str) -> bool:
        if missing != "raise":
            return missing == "keep"
        return bool(incomplete(simulator.first(flat), [name]).any())

    selection = arguments.selection(options | {"missing": "drop" if drop else "raise"})
    observed = observed_statistics.measure(
        statistics, data, covariance, selection, keeps_missing, seed, in_python
    )
    rows_at = partial(simulator.rows, observed=observed, drop=drop)
    rows = rows_at(flat)
    simulated = partial(simulator, statistics, observed, drop)
    model = GMM(
        distance(simulated, observed.layout, observed.layout.unflatten(observed.values)),
        method="one-step",
        covariance=covariances.Known(observed.cov),
        weight=None if isinstance(weight, str) else weight,
        **{name: options[name] for name in _OF_MODEL if name in options},
    )
    how = arguments.selection({}), arguments.long_fit(options)
    unweighted = model._problem(observed.values[None], start, *how)
    others = other_starts(unweighted, options.get("starts"))

    def inflation(rows: int) -> float:
        return 1 + observed.n_rows / (draws * max(rows, 1))

    # A simulation that selects its rows has another number of them at the estimate.
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        problem = _weighted(unweighted, observed, weight, inflation(rows))
        with monitoring(problem):
            estimate = solve(problem, others)
            params = np.asarray(estimate.solution.params)
            there = rows_at(params) if rounds_left and np.isfinite(params).all() else rows
            if abs(inflation(there) / inflation(rows) - 1) < _SAME_VARIANCE:
                sizes = f"{draws} data set(s) of {rows} rows for n = {observed.n_rows}, seed {seed}"
                fit = MatchedFit(problem, estimate, observed, sizes, _curved(problem, observed))
                break
        rows = there

    fit._notes["First weight"] = weight if isinstance(weight, str) else "given matrix"
    for caution in observed.cautions:
        fit._warn(caution)
    return fit


def _check_options(options: dict[str, Any], weight: Any) -> None:
    for name in options:
        if name not in (*_OF_MODEL, *_OF_FIT):
            advice = suggestion(name, [*_OF_MODEL, *_OF_FIT, "covariance", "weight", "draws"])
            if name in ("method", "vcov", "small_sample", "solver", "weights", "whole_sample"):
                advice = "It is one step of minimum distance, on statistics that you define."
            raise checks.UnknownOptionError(f'match_moments has no option "{name}". {advice}')
    if isinstance(weight, str):
        checks.one_of("weight", weight, ("efficient", "diagonal"))
    elif weight is None or callable(weight):
        raise OptionError('weight must be "efficient", "diagonal" or a matrix.')


def _weighted(problem: Problem, observed: Observed, weight: Any, inflation: float) -> Problem:
    """The problem with its weight, and with the data's covariance times `inflation` as Ω."""
    config, cov = problem.config, observed.cov
    constant = np.diag(cov) <= (1e-14 * observed.values) ** 2
    named = weight if isinstance(weight, str) else None
    if constant.any() and named and not config.drop_redundant:
        raise CovarianceError(
            f"Statistic {listed(np.array(observed.layout.names)[constant])} is the same in every "
            "resample, so it has no variance to weigh it by. Remove it, or pass "
            "drop_redundant=True."
        )
    if named == "diagonal":
        variances = np.where(constant, np.inf, inflation * np.diag(cov))
        config = replace(config, first_factor=np.diag(variances**-0.5))
    if observed.curved and (curved := _curved(problem, observed)):
        if named == "efficient":
            raise CovarianceError(
                f"Statistic {curved}, as are impulse responses that "
                "outnumber their VAR's coefficients. Their covariance is then singular but for "
                "noise, and the efficient weight would make the standard errors far too small. "
                'Pass weight="diagonal", or match only what they are functions of.'
            )
        # More statistics may be such, so what is left once this one is dropped gives no J either.
        config, cov = replace(config, drop_redundant=False), observed.curved.cov
    cov = inflation * cov * np.outer(~constant, ~constant)
    return replace(problem, config=config, sample=replace(problem.sample, known_cov=cov))


def _curved(problem: Problem, observed: Observed) -> str:
    """A clause that names a statistic which is a function of the others, or "" if none matters."""
    if not observed.curved or singular.is_exact(problem.config, problem.sample):
        return ""
    name = problem.bound.names[observed.curved.position]
    return f'"{name}" is a function of the statistics before it'
