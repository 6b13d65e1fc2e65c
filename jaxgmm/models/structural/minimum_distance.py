"""Classical minimum distance."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxgmm import checks
from jaxgmm.errors import OptionError
from jaxgmm.model import GMM
from jaxgmm.models.structural.labelled import arranged, by_label
from jaxgmm.problem import covariances, options, parameter_functions
from jaxgmm.problem.layout import Layout, read_start
from jaxgmm.results.fit import Fit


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

    It minimises (estimates - h(b))' W (estimates - h(b)), with W = inv(cov) unless `weight` is
    given. The standard errors and J are valid for any weight (Newey and McFadden, 1994).
    `estimates` is an array, a dict or a Series, and `h` returns the same. Where both have labels,
    they are matched by them. The other options are those of `GMM` and `GMM.fit`.

    Example:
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
    how: dict[str, Any] = {"verbose": verbose, "executor": executor, "checkpoint": checkpoint}
    return model.fit(np.asarray(values)[None], start, starts=starts, **how)


def distance(h: Callable[[Any], Any], layout: Layout, like: Any) -> Callable[[Any, Any], Any]:
    """The moment function w - h(b), whose data are one row: the estimates `like`, flattened."""

    def g(w: Any, b: Any) -> Any:
        result = h(b)
        if result is None or (isinstance(result, float) and not np.isfinite(result)):
            return np.nan  # a black box that gives up
        result = arranged(by_label(result, by_row=True), like, "h")
        return layout.unflatten(w - Layout.of(result).flatten(result))

    return g
