"""Matching any statistics of a data set to those of simulated ones."""

from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from jaxgmm import checks
from jaxgmm.data.rows import MISSING
from jaxgmm.engine.config import Estimate
from jaxgmm.errors import OptionError, suggestion
from jaxgmm.model import GMM
from jaxgmm.models import arguments
from jaxgmm.models.structural import observed_statistics
from jaxgmm.models.structural.matching import Matching, curved_one
from jaxgmm.models.structural.minimum_distance import DistanceFit, method_for
from jaxgmm.models.structural.simulated_statistics import (
    BlackBoxSimulator,
    TracedSimulator,
    incomplete,
)
from jaxgmm.problem import covariances
from jaxgmm.problem.assembly import Problem
from jaxgmm.problem.calibration import with_fixed
from jaxgmm.problem.layout import read_start
from jaxgmm.problem.parameter_functions import at_fixed_values
from jaxgmm.problem.starts import other_starts
from jaxgmm.replication.monitor import monitoring
from jaxgmm.results.fit import Fit, solve
from jaxgmm.results.needs import MODEL, Need, needs

if TYPE_CHECKING:
    from jaxgmm.replication.bootstrap import Plan
    from jaxgmm.results.bootstrap import Bootstrap
    from jaxgmm.results.study import Study

_MAX_DRAWS = 100_000
_MOST_ROUNDS, _SAME_VARIANCE = 4, 0.01
_OF_MODEL = ("bounds", "constraint", "solver", "black_box", "smooth", "drop_redundant")
_OF_FIT = ("starts", "verbose", "executor", "checkpoint", "missing", "time", "unit")
_OF_START = ("fixed", "fixed_cov")


class MatchedFit(DistanceFit):
    """The result of `match_moments`: a `DistanceFit` that can resample and simulate its data."""

    _lacks: ClassVar = {n: why for n, why in DistanceFit._lacks.items() if n is not Need.RESAMPLES}
    _z_needs = (Need.CONVERGENCE, Need.MEAN_COV)
    _curved = ""

    def __init__(self, problem: Problem, estimate: Estimate, matching: Matching, rows: int) -> None:
        """`rows` is the size of a simulated data set at the estimate."""
        observed = matching.observed
        self._matching, self._rows, self._curved = matching, rows, curved_one(problem, observed)
        super().__init__(problem, estimate)
        self._notes |= matching.notes(rows)
        if self._curved:  # the variance of a gap may then be all curvature
            self._notes["No J, and no z for a statistic"] = self._curved

    @needs("A Monte Carlo study", *MODEL)
    def monte_carlo(
        self,
        replications: int = 500,
        *,
        seed: int,
        truth: Any = None,
        executor: Any = None,
        checkpoint: Any = None,
    ) -> "Study":
        """Match the model again to data sets of the data's size, drawn by its own simulator.

        Each replication resamples its data for its own covariance and weight, and simulates with
        new random numbers. It starts at the truth, and under `fixed_cov` it is given fixed values
        with an error of their own.

        Parameters
        ----------
        replications : int, default 500
            The number of data sets.
        seed : int
            Replication i depends on this and on i alone.
        truth : list, array or dict, optional
            The b at which the data are drawn. By default the estimate.
        executor : Executor, optional
            A Dask `Client` or a `concurrent.futures` executor to run on.
        checkpoint : str or path, optional
            A folder that keeps finished replications, so that the same call resumes.

        Returns
        -------
        Study
            Each replication's results. It prints the bias, RMSE, coverage and the size of J.
        """
        from jaxgmm.models.structural import matched_replications

        truth = self._layout.flatten(self.params if truth is None else truth, "truth")
        return matched_replications.study(self, truth, replications, seed, executor, checkpoint)

    def _bootstrap(self, plan: "Plan", *how: Any) -> "Bootstrap":
        from jaxgmm.models.structural import matched_replications

        return matched_replications.bootstrap(self, plan, *how)

    def _refit(self, problem: Problem) -> Fit:
        return MatchedFit(problem, solve(problem), self._matching, self._rows)

    def _why_lacking(self, need: Need) -> str | None:
        if need is Need.MEAN_COV and self._curved:
            return (
                f"the gaps have no standard errors, as statistic {self._curved}. See "
                "statistics(), or match only what they are functions of."
            )
        return super()._why_lacking(need)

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
    bounds, constraint, solver, smooth, drop_redundant : optional
        As in `GMM`.
    missing : {"raise", "keep", "drop", "pairwise"}, default "raise"
        By default NaN reaches `statistics` in a column where the simulations have it too, and with
        "keep" in any. "drop" leaves incomplete rows out of the data and of the simulations alike.
        "pairwise" takes each statistic over the rows that have what it reads.
    fixed, fixed_cov, starts, time, unit, verbose, executor, checkpoint : optional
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
    start = with_fixed(start, options.get("fixed"), options.get("fixed_cov"))
    layout, flat = read_start(start)
    flat = at_fixed_values(flat, options.get("constraint"), layout)

    kind = BlackBoxSimulator if in_python else TracedSimulator
    simulator = kind(simulate, draws, seed, layout, flat)

    @cache
    def keeps_missing(name: str) -> bool:
        return bool(incomplete(simulator.first(flat), [name]).any())

    selection = arguments.selection(options, MISSING)
    observed = observed_statistics.measure(
        statistics, data, covariance, selection, keeps_missing, seed, in_python
    )
    matching = Matching(simulator, statistics, observed, weight, selection.missing == "drop")
    rows = matching.rows(flat)
    model = GMM(
        matching.distance(),
        method=method_for(start, isinstance(weight, str) and weight == "efficient"),
        covariance=covariances.Known(observed.cov),
        weight=None if isinstance(weight, str) else weight,
        **{name: options[name] for name in _OF_MODEL if name in options},
    )
    how = arguments.selection({}), arguments.long_fit(options)
    unweighted = model._problem(observed.values[None], start, *how)
    others = other_starts(unweighted, options.get("starts"))

    # A simulation that selects its rows has another number of them at the estimate.
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        problem = matching.weighted(unweighted, rows)
        with monitoring(problem):
            estimate = solve(problem, others)
            params = np.asarray(estimate.solution.params)
            there = matching.rows(params) if rounds_left and np.isfinite(params).all() else rows
            if abs(matching.inflation(there) / matching.inflation(rows) - 1) < _SAME_VARIANCE:
                fit = MatchedFit(problem, estimate, matching, rows)
                break
        rows = there

    for caution in observed.cautions:
        fit._warn(caution)
    return fit


def _check_options(options: dict[str, Any], weight: Any) -> None:
    known = (*_OF_MODEL, *_OF_FIT, *_OF_START)
    for name in options:
        if name not in known:
            advice = suggestion(name, [*known, "covariance", "weight", "draws"])
            if name in ("method", "vcov", "small_sample", "weights", "whole_sample"):
                advice = "It is one step of minimum distance, on statistics that you define."
            if name == "weights":
                advice += f" {observed_statistics.WEIGHTS}"
            raise checks.UnknownOptionError(f'match_moments has no option "{name}". {advice}')
    if isinstance(weight, str):
        checks.one_of("weight", weight, ("efficient", "diagonal"))
    elif weight is None or callable(weight):
        raise OptionError('weight must be "efficient", "diagonal" or a matrix.')
