"""Which solver minimises a criterion: a closed form, the built-in one, or one from optax."""

from jaxgmm.engine.arrays import Array
from jaxgmm.engine.criterion import Criterion, Minimum
from jaxgmm.engine.recipe import Recipe
from jaxgmm.engine.solvers import closed_form, optax_rounds, trust_region


def minimise(criterion: Criterion, start: Array, recipe: Recipe) -> Minimum:
    """Minimise from `start` (k,) with the recipe's solver."""
    if recipe.optimiser is not None:
        return optax_rounds.minimise(criterion, start, recipe.optimiser)
    if criterion.affine and criterion.region.free:
        return closed_form.minimise(criterion, start)
    if criterion.rough is not None:
        near = trust_region.minimise(criterion.rough, start, recipe.max_iterations)
        if near.exhausted:
            return near
        last = trust_region.minimise(criterion, near.point.params, recipe.max_iterations)
        return last._replace(iterations=near.iterations + last.iterations)
    return trust_region.minimise(criterion, start, recipe.max_iterations)
