"""Classical minimum distance."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm.errors import MomentError
from jaxgmm.inputs import covariances, options
from jaxgmm.inputs.checks import known_options
from jaxgmm.inputs.layout import Layout, read_start
from jaxgmm.model import GMM
from jaxgmm.results.fit import Fit


@known_options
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
    layout, values = read_start(estimates, "estimates")
    layout = Layout(layout.parts, "h")
    root = options.matrix_root(cov, layout.names, "The covariance")

    def distance(w: jax.Array, b: Any) -> Any:
        implied = h(b)
        shape = Layout.of(implied)
        if shape.size != layout.size:
            raise MomentError(f"h returns {shape.size} values for {layout.size} estimates.")
        by_name = any(path for path, _ in shape.parts) and any(path for path, _ in layout.parts)
        flat = (layout if by_name else shape).flatten(implied, "the result of h")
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
