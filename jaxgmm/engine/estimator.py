"""The one estimator. A fit, a batch, a bootstrap and a Monte Carlo study all call it."""

from jax import Array

from jaxgmm.engine import implicit, variance
from jaxgmm.engine.recipe import Estimate, Recipe
from jaxgmm.engine.sample import Sample


def estimate(recipe: Recipe, sample: Sample, start: Array, others: Array | None = None) -> Estimate:
    """Estimate from `start` (k,), and from `others` (starts, k) as well if given.

    Pure: it works under `jit`, `vmap` and `grad`, and reports failure only in its status.
    """
    return variance.finish(recipe, sample, implicit.solve(recipe, sample, start, others))
