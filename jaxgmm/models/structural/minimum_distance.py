"""Classical minimum distance."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from jaxgmm import checks
from jaxgmm.errors import OptionError
from jaxgmm.model import GMM
from jaxgmm.models import arguments
from jaxgmm.models.structural.labelled import arranged, by_label
from jaxgmm.problem import covariances, options, parameter_functions
from jaxgmm.problem.assembly import other_starts
from jaxgmm.problem.layout import Layout, read_start
from jaxgmm.replication.monitor import monitoring
from jaxgmm.results.fit import Fit, solve
from jaxgmm.results.needs import Need, no_series


class DistanceFit(Fit):
    """The result of `minimum_distance`: a `Fit` to estimates with a known covariance."""

    _lacks: ClassVar = {
        Need.ROWS: "a minimum-distance fit has no rows. Use sensitivity or c_test, or fit the "
        "moments behind its estimates with GMM.",
        Need.TIME_ORDER: no_series("a minimum-distance fit has no rows"),
    }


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
    starts: Any = None,
    black_box: bool = False,
    smooth: bool = True,
    verbose: bool | None = None,
    executor: Any = None,
    checkpoint: Any = None,
) -> Fit:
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
    weight : array or DataFrame, optional
        W. By default the inverse of `cov`.
    bounds : dict, optional
        Limits on the parameters, as `{"name": (low, high)}` with None for an open side.
    constraint : dict or callable, optional
        A hypothesis to impose: `{"name": value}`, or a function of b that is then zero.
    starts : list or int, optional
        More starts, as a list, or a count of starts in all to spread around `start`.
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
    Fit
        The estimates of b, their standard errors and J.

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
    factor = options.matrix_factor(cov, layout.names, "The covariance", singular=weight is not None)
    if not checks.flag("black_box", black_box):  # so that any fault is put in terms of h
        parameter_functions.function_of_params(h, read_start(start)[0], "h")
    model = GMM(
        distance(h, layout, estimates),
        method="one-step",
        covariance=covariances.Known(factor.T @ factor),
        weight=weight,
        bounds=bounds,
        constraint=constraint,
        black_box=black_box,
        smooth=smooth,
    )
    how = arguments.selection({}), options.LongFit(verbose, executor, checkpoint)
    problem = model._problem(np.asarray(values)[None], start, *how)
    others = other_starts(problem, starts)
    with monitoring(problem):  # the checks on the result evaluate a black box too
        return DistanceFit(problem, solve(problem, others))


def distance(h: Callable[[Any], Any], layout: Layout, like: Any) -> Callable[[Any, Any], Any]:
    """The moment function w - h(b), whose data are one row: the estimates `like`, flattened."""

    def g(w: Any, b: Any) -> Any:
        result = h(b)
        if result is None or (isinstance(result, float) and not np.isfinite(result)):
            return np.nan  # a black box that gives up
        result = arranged(by_label(result, by_row=True), like, "h")
        return layout.unflatten(w - Layout.of(result).flatten(result))

    return g
