"""The one estimator. A fit, a batch, a bootstrap and a Monte Carlo study all call it."""

from jaxgmm.engine import implicit, steps, variance
from jaxgmm.engine.arrays import Array, xp
from jaxgmm.engine.recipe import Estimate, Recipe
from jaxgmm.engine.sample import Sample


def estimate(recipe: Recipe, sample: Sample, start: Array, others: Array | None = None) -> Estimate:
    """Estimate from `start` (k,), and from `others` (starts, k) as well if given.

    Pure: it reports failure only in its status. Compiled, it works under `vmap` and `grad`.
    """
    solve = steps.solve if xp.stepwise else implicit.solve
    return variance.finish(recipe, sample, solve(recipe, sample, start, others))
