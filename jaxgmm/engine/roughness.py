"""Whether the moments step or jump near the estimate, so that their Jacobian gives wrong errors.

It compares chords with slopes on either side. Curvature and kinks pass, since a study of a weakly
identified model must keep its replications.
"""

import jax

from jaxgmm.engine import linalg, variance
from jaxgmm.engine.arrays import Array, xp
from jaxgmm.engine.recipe import Estimate, Recipe
from jaxgmm.engine.sample import Sample
from jaxgmm.engine.status import Status

_REACH = 2.0  # of a chord, in standard errors
_LONGEST = 0.5  # as a share of a parameter, or of 1 if that is more: further off, any model bends
_FLAT = 0.5  # of the slope at the estimate: a chord that is flatter shows a lone, steep step
_UNSEEN = 0.2  # the share of a chord that the slopes at its ends may fail to explain


def may_be_rough(recipe: Recipe, sample: Sample) -> bool:
    """Whether g holds anything that could step, while the fit takes it as smooth."""
    plan, is_box = sample.moments.plan, sample.moments.box is not None
    return recipe.smooth and (is_box or plan.may_jump or plan.may_be_sharp)


def is_rough(recipe: Recipe, sample: Sample, estimate: Estimate) -> Array:
    """It takes two passes over the data, and is false for a fit that failed."""
    found = estimate.solution
    params, cov = found.params, xp.where(xp.isfinite(estimate.cov), estimate.cov, 0.0)
    # In these coordinates the estimates are independent, and the move is the same in each.
    root = linalg.inverse_root(cov)[0]
    move = cov @ root.sum(0) * _REACH / len(params) ** 0.5
    lower, upper = recipe.region.limits(len(params))
    room = xp.minimum(params - lower, upper - params)
    room = xp.minimum(room, _LONGEST * xp.maximum(xp.abs(params), 1.0))
    move = move / xp.maximum(xp.where(room > 0, xp.abs(move) / linalg.nonzero(room), 0.0).max(), 1)
    move = xp.where(room > 0, move, 0.0)
    to_shares = -root @ variance.sensitivity(recipe.region, found)
    to_shares = to_shares / linalg.nonzero(xp.abs(root @ move))[:, None]

    def along(side: Array) -> tuple[Array, Array]:
        mean, jacobian = sample.linearize(params + side * move)
        return to_shares @ (mean - found.mean) * side, to_shares @ (jacobian @ move)

    # Each has shape (sides, k), and is 1 where the moments are linear.
    chords, ends = xp.map(along, xp.asarray([-1.0, 1.0]))
    centre = to_shares @ (found.jacobian @ move)
    flat = xp.abs(chords).mean(0) < _FLAT
    # A slope that only rises or only falls has its chord between its two ends.
    unseen = xp.maximum(chords - xp.maximum(centre, ends), xp.minimum(centre, ends) - chords)
    jumps = (unseen > _UNSEEN * xp.maximum(xp.abs(chords), xp.maximum(xp.abs(ends), 1))).all(0)
    return ((centre > 0.5) & (flat | jumps)).any() & (estimate.status == Status.CONVERGED)


def checked(recipe: Recipe, sample: Sample, estimate: Estimate) -> Estimate:
    """The estimate, which has failed if the moments are rough there."""
    if not may_be_rough(recipe, sample):
        return estimate
    fitted = recipe, sample.tuned(estimate.solution.tuning), estimate
    rough = is_rough(*(fitted if xp.stepwise else jax.lax.stop_gradient(fitted)))
    return estimate.failing(xp.where(rough, xp.int32(Status.NOT_SMOOTH), estimate.status))
