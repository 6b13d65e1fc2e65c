"""The one estimator. A fit, a batch, a bootstrap and a Monte Carlo study all call it."""

from functools import partial

from jaxgmm.engine import implicit, steps, variance
from jaxgmm.engine.backend import Array, xp
from jaxgmm.engine.config import Estimate, Recipe
from jaxgmm.engine.inexact import bandwidth, noise
from jaxgmm.engine.sample import Sample
from jaxgmm.engine.status import Status
from jaxgmm.tracing import inner_solvers


def estimate(recipe: Recipe, sample: Sample, start: Array, others: Array | None = None) -> Estimate:
    """Estimate from `start` (k,), and from `others` (starts, k) as well if given.

    Pure: it reports failure only in its status. Compiled, it works under `vmap` and `grad`.
    Where JAX has no slopes, the solution's `tuning` says how they were taken. A sample that has one
    already, as that of a test or a resample, keeps it.
    """
    run = partial(_estimate, recipe, sample, start, others)
    return run() if xp.stepwise else inner_solvers.without_raising(sample.moments.plan.source, run)


def _estimate(recipe: Recipe, sample: Sample, start: Array, others: Array | None) -> Estimate:
    solve = steps.solve if xp.stepwise else implicit.solve
    some_move = len(recipe.region.fixed_positions) < len(start)
    if sample.moments.tuning is None and not recipe.smooth and some_move:
        starts = start[None] if others is None else xp.concatenate([start[None], others])
        best, ends = bandwidth.settle(recipe, sample, starts)
        sample = sample.tuned(best.cloud)
        found = solve(recipe, sample, ends[0], None if others is None else ends[1:])
        faithful = bandwidth.is_faithful(sample, found.params, found.mean, found.efficient_root)
        lost = ~(best.settled & faithful) & (found.status <= Status.WEIGHT_DID_NOT_SETTLE)
        found = found._replace(status=xp.where(lost, xp.int32(Status.STALLED), found.status))
        return variance.finish(recipe, sample, found)
    if sample.moments.tuning is None and sample.moments.box is not None:
        differences, start = noise.settle(recipe, sample, start)
        sample = sample.tuned(differences)
    return variance.finish(recipe, sample, solve(recipe, sample, start, others))
