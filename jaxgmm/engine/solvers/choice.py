"""Which solver minimises a criterion: a closed form, the built-in one, or one from optax."""

from typing import NamedTuple

from jaxgmm.engine.arrays import Array, xp
from jaxgmm.engine.criterion import Criterion, Minimum
from jaxgmm.engine.recipe import Recipe
from jaxgmm.engine.solvers import closed_form, coordinates, optax_rounds, trust_region

_MOST_ROUNDS, _FIRST_SHARE, _LEAST_GAIN = 60, 1 / 64, 2e-3
_EASED_ITERATIONS = 30  # an eased criterion only shows the way, so its minimum need not be reached


class _Easing(NamedTuple):
    rounds: Array
    share: Array  # by which the next round eases the criterion
    reached: Array  # the least share at which it had a value
    found: Minimum


def minimise(criterion: Criterion, start: Array, recipe: Recipe) -> Minimum:
    """Minimise from `start` (k,) with the recipe's solver."""
    if criterion.eased is not None:
        return _easing(criterion, start, recipe)
    return _plain(criterion, start, recipe, recipe.max_iterations)


def _easing(criterion: Criterion, start: Array, recipe: Recipe) -> Minimum:
    """If the criterion has no value at the start, follow the minima of less and less eased ones.

    Where they lead to no point with a value, the result has none.
    """

    def take_round(last: _Easing) -> _Easing:
        assert criterion.eased is not None
        limit = xp.where(last.share > 0, _EASED_ITERATIONS, recipe.max_iterations)
        found = _plain(criterion.eased(last.share), last.found.point.params, recipe, limit)
        found = found._replace(iterations=last.found.iterations + found.iterations)
        valued, gain = xp.isfinite(found.point.cost), last.reached - last.share
        # At first ease as little as will do, since a much eased criterion leads far from the start.
        gently = xp.where(last.reached < 1, 1.0, xp.maximum(4 * last.share, _FIRST_SHARE))
        share = xp.where(valued, last.share - 2 * gain, xp.minimum(last.share + gain / 2, gently))
        reached = xp.where(valued, last.share, last.reached)
        return _Easing(last.rounds + 1, xp.maximum(share, 0.0), reached, found)

    def unfinished(last: _Easing) -> Array:
        point, hopeful = last.found.point, last.reached - last.share > _LEAST_GAIN * last.reached
        usable = xp.isfinite(point.params + point.mean.sum()).all()
        hopeful &= ~(xp.isfinite(point.cost) & (point.cost > criterion.ceiling))
        return (last.rounds == 0) | (usable & hopeful & (last.rounds < _MOST_ROUNDS))

    none, inverse = xp.int32(0), xp.zeros((len(start), criterion.n_moments))
    blank = Minimum(criterion.blank(start), inverse, none, xp.bool_(False), xp.zeros(len(start)))
    first = _Easing(none, xp.float64(0), xp.float64(1), blank)
    _, _, reached, found = xp.while_loop(unfinished, take_round, first)
    residual = xp.where(reached > 0, xp.nan, found.point.residual)
    return found._replace(point=found.point._replace(residual=residual))


def _plain(criterion: Criterion, start: Array, recipe: Recipe, limit: Array) -> Minimum:
    return _descend(criterion, _past_the_pole(criterion, start, recipe, limit), recipe, limit)


def _past_the_pole(criterion: Criterion, start: Array, recipe: Recipe, limit: Array) -> Array:
    """The minimum in the recipe's coordinates, as b (k,) within bounds, or else `start`."""
    if (change := coordinates.within(criterion.region, recipe.coordinates)) is None:
        return start
    start, _ = criterion.region.enter(start, xp.ones(len(start)))
    smooth = coordinates.changed(criterion, change)
    point = _descend(smooth, change.from_params(start), recipe, limit).point
    params = criterion.region.clip(change.to_params(point.params)[0])
    return xp.where(xp.isfinite(point.cost), params, start)


def _descend(criterion: Criterion, start: Array, recipe: Recipe, limit: Array) -> Minimum:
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
