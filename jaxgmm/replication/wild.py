"""The draws of a wild cluster bootstrap, in which each cluster of a linear model is one row."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmm.engine import estimator
from jaxgmm.engine.config import Config
from jaxgmm.engine.constraints import Restriction
from jaxgmm.engine.sample import Sample
from jaxgmm.inference import hypotheses
from jaxgmm.replication import jobs
from jaxgmm.tracing.graph import static

# The values that a cluster's factor takes, each as often. The first leaves the sample as it is.
WEIGHTS = {
    "rademacher": (1.0, -1.0),
    "webb": tuple(sign * size**0.5 for size in (1.0, 0.5, 1.5) for sign in (1, -1)),
}


def cluster_moments(w: Array, b: Array) -> Array:
    """Z'y - Z'X b, from a cluster's Z'[y, X]."""
    return w[:, 0] - w[:, 1:] @ b


def factors(seed: Any, index: Array, count: int, weights: str, enumerated: bool) -> Array:
    """The factor of each of `count` clusters in one draw."""
    values = jnp.array(WEIGHTS[weights])
    if enumerated:
        choices = index // len(values) ** np.arange(count) % len(values)
    else:
        choices = jax.random.randint(jobs.key_of(seed, index), (count,), 0, len(values))
    return values[choices * (index > 0)]


class Projected(NamedTuple):
    """Residuals from which each draw removes a few effects again, whose dummies are D."""

    own: Any  # (clusters, l, residuals): Z'e
    loadings: Any  # (clusters, l, levels): Z'D
    effects: Any  # (clusters, levels, residuals): the coefficients of D for one cluster's e


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Wild:
    """The Wald statistic of a fit to data whose residuals are times a factor for each cluster.

    Draw 0 is the sample itself.
    """

    config: Config
    sample: Sample  # its column (clusters, l, 1 + k) is Z'[y, X] for the fitted values
    residuals: Any  # the same for the residuals, or None if each draw's are given; see `_drawn`
    to_columns: Any  # (residuals, 1 + k): how each residual enters y and X
    h: Restriction
    origin: Any  # (k,)
    axes: Any  # (k, k): a draw estimates x, and b = origin + x @ axes
    start: Any  # (k,): of x
    seed: Any
    weights: str = static()
    enumerated: bool = static()
    n_results: ClassVar[int] = 1
    short_running: ClassVar[bool] = True

    def __call__(self, index: Array, stacked: Sequence[Any]) -> Array:
        drawn = (stacked[0] if self.residuals is None else self._drawn(index)) @ self.to_columns
        sample = replace(self.sample, columns=(self.sample.columns[0] + drawn,))
        estimate = estimator.estimate(self.config, sample, self.start)
        value, jacobian = self.h.linearize(self.origin + estimate.solution.params @ self.axes)
        wald = hypotheses.quadratic_form(value, jacobian @ self.axes.T, estimate.cov)
        return wald.statistic[None]

    def _drawn(self, index: Array) -> Array:
        """The residuals of a draw, shape (clusters, l, residuals).

        Effects that cross clusters spread each cluster's residuals over all: through their levels
        if those are few, and otherwise on a first axis.
        """
        drawn = factors(self.seed, index, self.sample.n_rows, self.weights, self.enumerated)
        if isinstance(self.residuals, Projected):
            own, loadings, effects = self.residuals
            return drawn[:, None, None] * own - loadings @ jnp.tensordot(drawn, effects, 1)
        if self.residuals.ndim == 4:
            return jnp.tensordot(drawn, self.residuals, 1)
        return drawn[:, None, None] * self.residuals
