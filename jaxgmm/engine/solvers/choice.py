"""Which solver minimises a criterion: a closed form, the built-in one, or one from optax."""

from jaxgmm.engine.arrays import Array, xp
from jaxgmm.engine.criterion import Criterion, Minimum
from jaxgmm.engine.recipe import Recipe
from jaxgmm.engine.solvers import closed_form, optax_rounds, trust_region

_MOST_ROUNDS, _LEAST_GAIN = 60, 1e-3
_EASED_ITERATIONS = 30  # an eased criterion only shows the way, so its minimum need not be reached


def minimise(criterion: Criterion, start: Array, recipe: Recipe) -> Minimum:
    """Minimise from `start` (k,) with the recipe's solver."""
    if criterion.eased is not None:
        return _easing(criterion, start, recipe)
    return _plain(criterion, start, recipe, recipe.max_iterations)


def _easing(criterion: Criterion, start: Array, recipe: Recipe) -> Minimum:
    """If the criterion has no value at the start, follow the minima of less and less eased ones.

    Where they lead to no point with a value, the result has none.
    """
    State = tuple[Array, Array, Array, Minimum]

    def take_round(state: State) -> State:
        rounds, reached, gain, last = state
        assert criterion.eased is not None
        share = xp.maximum(reached - gain, 0.0)
        limit = xp.where(share > 0, _EASED_ITERATIONS, recipe.max_iterations)
        found = _plain(criterion.eased(share), last.point.params, recipe, limit)
        found = found._replace(iterations=last.iterations + found.iterations)
        valued = xp.isfinite(found.point.cost)
        gain = (reached - share) * xp.where(valued, 2.0, 0.5)
        return rounds + 1, xp.where(valued, share, reached), gain, found

    def unfinished(state: State) -> Array:
        rounds, reached, gain, last = state
        usable = xp.isfinite(last.point.params + last.point.mean.sum()).all()
        return (rounds == 0) | (
            usable & (reached > 0) & (gain > _LEAST_GAIN) & (rounds < _MOST_ROUNDS)
        )

    none, one = xp.int32(0), xp.float64(1)
    inverse = xp.zeros((len(start), criterion.n_moments))
    blank = Minimum(criterion.blank(start), inverse, none, xp.bool_(False))
    _, reached, _, found = xp.while_loop(unfinished, take_round, (none, one, one, blank))
    residual = xp.where(reached > 0, xp.nan, found.point.residual)
    return found._replace(point=found.point._replace(residual=residual))


def _plain(criterion: Criterion, start: Array, recipe: Recipe, limit: Array) -> Minimum:
    if recipe.optimiser is not None:
        return optax_rounds.minimise(criterion, start, recipe.optimiser)
    if criterion.affine and criterion.region.free:
        return closed_form.minimise(criterion, start)
    if criterion.rough is not None:
        near = trust_region.minimise(criterion.rough, start, limit)
        if near.exhausted:
            return near
        last = trust_region.minimise(criterion, near.point.params, limit)
        return last._replace(iterations=near.iterations + last.iterations)
    return trust_region.minimise(criterion, start, limit)
