"""Classical minimum distance."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm import checks
from jaxgmm.data import matching
from jaxgmm.data.values import is_pandas
from jaxgmm.errors import MomentError, OptionError
from jaxgmm.model import GMM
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
) -> Fit:
    """Choose b to bring `h(b)` close to `estimates`, whose covariance is `cov`.

    It minimises (estimates - h(b))' W (estimates - h(b)), with W = inv(cov) unless `weight` is
    given. The standard errors and J are valid for any weight. `estimates` is an array or a dict,
    and `h` returns the same. The other options are those of `GMM` and `GMM.fit`.

    Example:
        >>> import numpy as np, jaxgmm
        >>> fit = jaxgmm.minimum_distance(lambda b: b[0] * np.ones(2), [1.0, 3.0], np.eye(2), [0.0])
        >>> print(fit.params.round(6), round(fit.j_test.statistic, 6))
        [2.] 2.0
    """
    if not callable(h):
        raise OptionError(f"h must be a function of the parameters, not {type(h)}.")
    layout, values = read_start(estimates, "estimates")
    checks.within_limit("estimates", layout.size, checks.MAX_MOMENTS)
    layout = Layout(layout.parts, "h")
    if is_pandas(estimates) and layout.parts[0][0] == ():  # labelled by numbers
        cov = np.asarray(matching.square(cov, list(map(str, estimates.index)), "The covariance"))
    root = options.matrix_root(cov, layout.names, "The covariance", singular=weight is not None)

    _, returned = parameter_functions.function_of_params(h, read_start(start)[0], "h")
    if returned.size != layout.size:
        raise MomentError(
            f"h returns {returned.size} values for {layout.size} estimates. Return one for each."
        )
    by_name = all(path for path, _ in (*returned.parts, *layout.parts))

    def distance(w: jax.Array, b: Any) -> Any:
        flat = (layout if by_name else returned).flatten(h(b), "the result of h")
        return layout.unflatten(w - jnp.asarray(flat))

    model = GMM(
        distance,
        method="one-step",
        covariance=covariances.Known(root.T @ root),
        weight=weight,
        bounds=bounds,
        constraint=constraint,
    )
    return model.fit(np.asarray(values)[None], start, starts=starts)
