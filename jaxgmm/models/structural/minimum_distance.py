"""Classical minimum distance."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from jaxgmm import checks
from jaxgmm.engine.config import Estimate
from jaxgmm.errors import CovarianceError, NotApplicableError, OptionError, listed
from jaxgmm.inference.distributions import two_sided_pvalues
from jaxgmm.model import GMM
from jaxgmm.models import arguments
from jaxgmm.models.structural.labelled import arranged, by_label
from jaxgmm.problem import covariances, options, parameter_functions
from jaxgmm.problem.assembly import Problem
from jaxgmm.problem.calibration import with_fixed
from jaxgmm.problem.layout import Layout, read_start
from jaxgmm.problem.starts import other_starts
from jaxgmm.replication.monitor import monitoring
from jaxgmm.report.table import Figures, Summary, Table
from jaxgmm.results.fit import Fit, solve
from jaxgmm.results.needs import Need, no_series


class DistanceFit(Fit):
    """The result of `minimum_distance`: a `Fit` to estimates with a known covariance."""

    _lacks: ClassVar = {
        Need.ROWS: "a minimum-distance fit has no rows. Use sensitivity or c_test, or fit the "
        "moments behind its estimates with GMM.",
        Need.RESAMPLES: "a minimum-distance fit has no rows. Fit the moments behind its "
        "estimates with GMM, or use models.match_moments.",
        Need.TIME_ORDER: no_series("a minimum-distance fit has no rows"),
    }
    # A singular covariance may stand for statistics that bend, whose gaps it would understate.
    _z_needs: ClassVar[tuple[Need, ...]] = (Need.CONVERGENCE, Need.INVERSE)

    def __init__(self, problem: Problem, estimate: Estimate) -> None:
        super().__init__(problem, estimate)
        self._observed = np.asarray(problem.sample.columns[0][0])
        self._observed_errors = np.sqrt(np.diag(problem.options.covariance.matrix))  # type: ignore[union-attr]
        self._gap_ratios = np.full(len(self._observed), np.nan)
        if not any(map(self._why_lacking, self._z_needs)):
            self._gap_ratios = self.mean_moments()._columns()["z"]

    def statistics(self) -> Figures:
        """Each statistic in the `data`, with its `std_error`, and in the `model` at the estimate.

        `z` tests their difference, allowing for the estimate and for any simulation noise, as in
        `mean_moments`. A statistic that the estimate matches exactly has none.

        Returns
        -------
        Figures
            A row for each statistic.
        """
        if self._observed is None:
            raise NotApplicableError("This pickle does not hold the data. Fit the model again.")
        columns = {
            "data": self._observed,
            "std_error": self._observed_errors,
            "model": self._observed - self._estimate.solution.mean,
            "z": self._gap_ratios,
            "pvalue": two_sided_pvalues(self._gap_ratios),
        }
        return Figures(Table(self._moment_names, columns, ["Data against model"]))

    def summary(self) -> Summary:
        """The estimates and then the statistics, with `to_markdown`, `to_html` and `to_latex`.

        Returns
        -------
        Summary
            The text of both tables.
        """
        below = [] if self._observed is None else [self.statistics()._table()]
        return Summary(self._table(), *below)


@checks.known_options
def minimum_distance(
    h: Callable[[Any], Any],
    estimates: Any,
    cov: Any,
    start: Any,
    *,
    weight: Any = None,
    bounds: Any = None,
    constraint: Any = None,
    solver: Any = None,
    starts: Any = None,
    fixed: Any = None,
    fixed_cov: Any = None,
    black_box: bool = False,
    smooth: bool = True,
    verbose: bool | None = None,
    executor: Any = None,
    checkpoint: Any = None,
) -> DistanceFit:
    """Choose b to bring `h(b)` close to `estimates`, whose covariance is `cov`.

    It minimises (estimates - h(b))' W (estimates - h(b)). The standard errors and J are valid for
    any weight (Newey and McFadden, 1994).

    Parameters
    ----------
    h : callable
        `h(b)` returns the same as `estimates`. Where both have labels, they are matched by them.
    estimates : array, dict or Series
        The l values to match.
    cov : array or DataFrame
        Their covariance, shape (l, l). A singular one needs a `weight`, and gives no J.
    start : list, array or dict
        Start values, which give the parameters their shapes and names.
    weight : {"efficient", "diagonal"}, array or DataFrame, optional
        W: by default the inverse of `cov`, and with "diagonal" the inverse variances alone.
    bounds : dict, optional
        Limits on the parameters, as `{"name": (low, high)}` with None for an open side.
    constraint : dict or callable, optional
        A hypothesis to impose: `{"name": value}`, or a function of b that is then zero.
    solver : callable, optional
        `solver(residuals, start, lower, upper)` returns a point, as in `GMM`.
    starts : list or int, optional
        More starts, as a list, or a count of starts in all to spread around `start`.
    fixed : dict, optional
        Calibrated values, as `{"R": 1.03}`. The model's `b` holds them, and `params` does not.
    fixed_cov : array, DataFrame or dict, optional
        Their covariance from other data, or `{"name": variance}` for some of them. It enters Ω,
        and so the weight, the standard errors and J (Gourinchas and Parker, 2002).
    black_box : bool, default False
        If True, `h` is any Python, and its derivatives are finite differences.
    smooth : bool, default True
        If False, `h` may jump in b, and is smoothed.
    verbose : bool, optional
        If True, print each iteration. By default a fit that runs long shows its progress.
    executor : Executor, optional
        A Dask `Client` or a `concurrent.futures` executor, on which a black box is evaluated.
    checkpoint : str or path, optional
        A folder that keeps finished evaluations, so that the same call resumes.

    Returns
    -------
    DistanceFit
        The estimates of b, their standard errors, J, and the table of data against model.

    Examples
    --------
    >>> import numpy as np, jaxgmm
    >>> fit = jaxgmm.minimum_distance(lambda b: b[0] * np.ones(2), [1.0, 3.0], np.eye(2), [0.0])
    >>> print(fit.params.round(6), round(fit.j_test.statistic, 6))
    [2.] 2.0
    """
    if not callable(h):
        raise OptionError(f"h must be a function of the parameters, not {type(h)}.")
    estimates = by_label(estimates, by_row=True)
    layout, values = read_start(estimates, "estimates")
    checks.within_limit("estimates", layout.size, checks.MAX_MOMENTS)
    layout = Layout(layout.parts, "h")
    named = isinstance(weight, str) and checks.one_of("weight", weight, ("efficient", "diagonal"))
    weight = None if named == "efficient" else weight
    factor = _cov_factor(cov, layout.names, needs_inverse=weight is None)
    if named == "diagonal":
        weight = _inverse_variances((factor**2).sum(0), layout.names)
    start = with_fixed(start, fixed, fixed_cov)
    if not checks.flag("black_box", black_box):  # so that any fault is put in terms of h
        parameter_functions.function_of_params(h, read_start(start)[0].releasing(()), "h")
    model = GMM(
        distance(h, layout, estimates),
        method=method_for(start, efficient=weight is None),
        covariance=covariances.Known(factor.T @ factor),
        weight=weight,
        bounds=bounds,
        constraint=constraint,
        solver=solver,
        black_box=black_box,
        smooth=smooth,
    )
    how = arguments.selection({}), options.LongFit(verbose, executor, checkpoint)
    problem = model._problem(np.asarray(values)[None], start, *how)
    others = other_starts(problem, starts)
    with monitoring(problem):  # the checks on the result evaluate a black box too
        fit = DistanceFit(problem, solve(problem, others))
    if named == "diagonal":
        fit._notes["First weight"] = named
    return fit


def _cov_factor(cov: Any, names: tuple[str, ...], needs_inverse: bool) -> Any:
    """R with R'R = cov."""
    try:
        return options.matrix_factor(cov, names, "The covariance", singular=not needs_inverse)
    except CovarianceError as error:
        options.matrix_factor(cov, names, "The covariance", singular=True)  # raises any other fault
        advice = 'If some estimates are functions of others, pass weight="diagonal".'
        raise CovarianceError(f"{error} {advice}") from None


def _inverse_variances(variances: np.ndarray, names: tuple[str, ...]) -> np.ndarray:
    if (constant := variances <= 0).any():
        raise CovarianceError(
            f"Estimate {listed(np.array(names)[constant])} has no variance to weigh it by. Remove "
            "it, or pass a matrix as the weight."
        )
    return np.diag(1 / variances)


def method_for(start: Any, efficient: bool) -> str:
    """One step, unless the efficient weight depends on b, as it does through `fixed_cov`."""
    return "two-step" if efficient and read_start(start)[0].uncertain else "one-step"


def distance(h: Callable[[Any], Any], layout: Layout, like: Any) -> Callable[[Any, Any], Any]:
    """The moment function w - h(b), whose data are one row: the estimates `like`, flattened."""

    def g(w: Any, b: Any) -> Any:
        result = h(b)
        if result is None or (isinstance(result, float) and not np.isfinite(result)):
            return np.nan  # a black box that gives up
        result = arranged(by_label(result, by_row=True), like, "h")
        return layout.unflatten(w - Layout.of(result).flatten(result))

    return g
