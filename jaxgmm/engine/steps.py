"""The sequence of minimisations that makes one-step, two-step, iterated and CUE estimates."""

from collections.abc import Callable
from dataclasses import replace
from math import inf
from typing import NamedTuple, TypeVar

import jax

from jaxgmm.engine import criterion, k_class, linalg, monitor, search, singular
from jaxgmm.engine.backend import Array, xp
from jaxgmm.engine.config import Minima, Recipe, Solution
from jaxgmm.engine.constraints import Region, solve_within
from jaxgmm.engine.covariance import omega
from jaxgmm.engine.criterion import Criterion, Minimum
from jaxgmm.engine.inexact.differences import ROUNDING
from jaxgmm.engine.inexact.smoothing import Cloud
from jaxgmm.engine.sample import Sample
from jaxgmm.engine.solvers import solver
from jaxgmm.engine.status import Status, first_failure
from jaxgmm.engine.tilting import ratio

# Telling whether iterated GMM has come to rest when rounding keeps it from standing still.
#
# A nearly singular Ω shakes the estimate at every step. One small step then proves nothing, since
# the estimate may be creeping away from a fixed point that repels it. Only drift adds up, though.

_WIDEST_SHAKE = 1e-4
_STEPS_AT_REST = 50
_LARGEST_OF_MANY = 5  # how far the largest shake of a rest may pass a usual one


class Rest(NamedTuple):
    """A point, and for how many steps in a row the estimate has stayed near it."""

    params: Array
    steps: Array

    def after(self, params: Array, reach: Array) -> "Rest":
        """One step later. An estimate out of `reach` starts the count again."""
        near = (xp.abs(params - self.params) <= reach).all()
        return xp.choose(near, Rest(self.params, self.steps + 1), Rest(params, xp.int32(0)))

    @property
    def is_long(self) -> Array:
        return self.steps >= _STEPS_AT_REST


def shake(last: Solution) -> Array:
    """By how many standard errors rounding may move the estimate under the weight of `last`.

    A usual shake is the machine's precision times the condition number of Ω, which the trace of
    the inverse correlation matrix measures.
    """
    condition = (last.efficient_root**2 * xp.diag(last.moment_cov)).sum()
    return _LARGEST_OF_MANY * xp.minimum(ROUNDING * condition, _WIDEST_SHAKE)


# The sequence of minimisations that makes one-step, two-step, iterated and CU GMM, EL and ET.

T = TypeVar("T")
# The last step, whether the estimate has settled, and its rest if the method is iterated.
_Progress = tuple[Solution, Array, Rest | None]

MAX_STEPS = 1000
# Iterated GMM has converged when a new weight moves no parameter by this many standard errors.
_STEP_TOLERANCE = 1e-8
_SAME_RATIO = 1e-6  # two likelihood ratios this near belong to one minimum
# With fewer terms than this for each moment, or a ratio above the next for each, which a true
# model seldom passes, the hull holds zero only in patches. Then start at these standard errors too.
_FEW_TERMS, _LARGE_RATIO, _AROUND = 6, 2, (1, 3, 6)
_HALF_WAY = 0.5  # such a start is of no use unless the moments can fall to this share of their mean
# The cosine between the residual and a column of its Jacobian that counts as a zero gradient.
_RIGHT_ANGLE = 1e-5
_VANISHED = 1e-7  # a column of the Jacobian that has shrunk to this share counts as zero


def first_root(
    recipe: Recipe, sample: Sample, found: Solution | None = None
) -> tuple[Array, Array]:
    """The root of the first weight, and whether that weight is usable.

    It leaves out the moments that `drop_redundant` has removed from `found`.
    """
    root, usable = _root_for_all_moments(recipe, sample)
    if found is not None and _drops(recipe, sample):
        root = root * ~_removed(recipe, sample, found)
    return root, usable


def _drops(recipe: Recipe, sample: Sample) -> bool:
    return recipe.drop_redundant and not singular.is_exact(recipe, sample)


def _removed(recipe: Recipe, sample: Sample, found: Solution) -> Array:
    """The moments (l,) that only repeat others."""
    removed = ~linalg.kept(found.efficient_root) & (found.cov_status == Status.CONVERGED)
    if sample.moments.has_2sls_weight or recipe.first_root is not None:
        # Instruments that a few rows or clusters hold are then redundant in Ω, and not in 2SLS.
        removed &= ~xp.asarray(found.imposed).any()
    return removed


def _root_for_all_moments(recipe: Recipe, sample: Sample) -> tuple[Array, Array]:
    if recipe.first_root is not None:
        return recipe.first_root, xp.isfinite(recipe.first_root).all()
    if sample.known_cov is not None:
        return linalg.inverse_root(sample.known_cov)[0], xp.bool_(True)
    if not sample.moments.has_2sls_weight:
        # Under the identity, the roughness of a large moment would drown the small ones.
        matters = recipe.single_step and not singular.is_exact(recipe, sample)
        if isinstance(cloud := sample.moments.tuning, Cloud) and not matters:
            return cloud.root, xp.bool_(True)
        return xp.eye(sample.n_moments), xp.bool_(True)
    root = omega.instrument_root(sample)
    return root, linalg.kept(root).all() | recipe.drop_redundant


def solve(recipe: Recipe, sample: Sample, start: Array, others: Array | None = None) -> Solution:
    """Run every step from `start` (k,), and from `others` (starts, k) as well if given.

    The steps share one loop, so the solver is compiled once.
    """
    sample = sample.prepare()
    root, usable = first_root(recipe, sample)
    affine = sample.moments.plan.affine and sample.moments.tuning is None
    slope = sample.linearize(start)[1] if affine else None
    most_steps = MAX_STEPS if recipe.method == "iterated" else 1 if recipe.single_step else 2

    def take_step(carry: _Progress) -> _Progress:
        last, _, rest = carry
        problem = criterion.weighted(sample, last.efficient_root, recipe.region, slope)
        found, std_errors = _step(recipe, sample, problem, last, others)
        change = xp.abs(found.params - last.params)
        least = _STEP_TOLERANCE * std_errors + problem.slack.relative * xp.abs(found.params)
        if problem.slack.noise is not None:
            inverse, _ = recipe.region.solve(found.params, found.root @ found.jacobian)
            least += 3 * linalg.column_norms((inverse @ problem.slack.noise).T) + 1e-5 * std_errors
        settled = (change <= least).all()
        if rest is not None:
            rest = rest.after(found.params, least + shake(last) * std_errors)
            settled |= rest.is_long
        if _drops(recipe, sample):  # the first step finds what is redundant, and runs again without
            removed = _removed(recipe, sample, found) & linalg.kept(found.root)
            again = (last.steps == 0) & _has_weight(found) & removed.any()
            found = xp.choose(again, last._replace(efficient_root=found.root * ~removed), found)
        return found, settled & (last.steps > 0), rest

    def unfinished(carry: _Progress) -> Array:
        last, settled, _ = carry
        return _has_weight(last) & (last.steps < most_steps) & ~settled

    first = _before_first_step(recipe, sample, start, root, others)
    rest = Rest(start, xp.int32(0)) if recipe.method == "iterated" else None
    found, settled, _ = xp.while_loop(unfinished, take_step, (first, xp.bool_(False), rest))

    if recipe.weight_moves:
        held = replace(sample, bandwidth=found.bandwidth)
        problem = last_criterion(recipe, held, recipe.region, found.efficient_root)

        def update(last: Solution, ceiling: Array = inf) -> Solution:
            capped = replace(problem, ceiling=ceiling)
            return _step(recipe, held, capped, last, others, updating=True)[0]

        if recipe.tilts:
            found = _tilted(recipe, held, problem, update, found, start)
        else:
            found = xp.cond(_has_weight(found), update, lambda last: last, found)

    status = first_failure(
        (_too_few(recipe, sample), Status.TOO_FEW_OBSERVATIONS),
        (~usable, Status.BAD_WEIGHT),
        (found.status != Status.CONVERGED, found.status),
        (
            ~settled & _has_weight(found) & (recipe.method == "iterated"),
            Status.WEIGHT_DID_NOT_SETTLE,
        ),
    )
    found = found._replace(status=status, tuning=sample.moments.tuning)
    if singular.needs_inverse(recipe, sample) and not recipe.drop_redundant:
        return found
    return found._replace(unmeasured=singular.unmeasured(recipe, sample, found))


def last_criterion(recipe: Recipe, sample: Sample, region: Region, root: Array) -> Criterion:
    """What the method minimises last. `root` is that of its weight, or of one like it."""
    if recipe.tilts:
        return ratio.least_squares(recipe, sample, region, root)
    if recipe.method == "cue":
        return criterion.continuously_updated(sample, recipe.covariance, region, root)
    return criterion.weighted(sample, root, region)


def _tilted(
    recipe: Recipe,
    sample: Sample,
    problem: Criterion,
    update: Callable[..., Solution],
    two_step: Solution,
    start: Array,
) -> Solution:
    """The lowest that `update` reaches from the two-step estimate and from further starts.

    One outlier can carry GMM far off, and near the edge of the hull the ratio has many minima.
    """
    centre, region = two_step.params, recipe.region
    if region.n_restrictions == len(centre):
        return xp.cond(_has_weight(two_step), update, lambda last: last, two_step)
    whitened = two_step.efficient_root @ two_step.jacobian
    axes = search.axes_at(region, centre, whitened, sample.n_obs)
    at_start = sample.n_obs * (problem.measure(region.enter(start, 1 + 0 * start)[0]) ** 2).sum()
    # The ratio is low only where the CUE's criterion is, which costs far less and needs no hull.
    guide = criterion.continuously_updated(
        sample, recipe.covariance, region, two_step.efficient_root
    )
    own = xp.where(start == 0, centre, start)
    further = search.valleys(guide, centre, axes, own, sample.moments.plan.affine)
    always, n_always = search.usable_first(xp.concatenate([centre[None], further]))
    around = [centre + side * distance * axes for distance in _AROUND for side in (1, -1)]
    starts, n_starts = search.usable_first(xp.concatenate([always, start[None], *around]))
    few = omega.term_count(sample) < _FEW_TERMS * sample.n_moments

    def ratio_of(found: Solution) -> Array:
        assert found.tilt is not None
        return xp.where(found.status == Status.CONVERGED, found.tilt.ratio, xp.inf)

    def is_patchy(least: Array) -> Array:
        return few | (least > _LARGE_RATIO * sample.n_moments)

    def is_hopeful(tries: Array, least: Array) -> Array:
        """Where a few rows outweigh the rest the guide is low too, and the ratio is above n."""
        assert problem.eased is not None
        there, _ = region.enter(starts[tries], 1 / linalg.nonzero(xp.abs(starts[tries])))
        residual = problem.eased(xp.where(is_patchy(least), _HALF_WAY, 0.0)).measure(there)
        return residual @ residual < xp.where(is_patchy(least), xp.inf, 1.0)

    def attempt(carry: tuple[Array, Solution]) -> tuple[Array, Solution]:
        tries, best = carry
        given = (tries == 0) | (tries == n_always)
        hopeful = xp.cond(given, lambda: given, lambda: is_hopeful(tries, ratio_of(best)))
        ceiling = xp.where(tries == 0, xp.inf, ratio_of(best) / (2 * sample.n_obs))
        from_there = two_step._replace(params=starts[tries])
        found = xp.cond(hopeful, lambda: update(from_there, ceiling), lambda: best)
        better = (tries == 0) | (ratio_of(found) < ratio_of(best) - _SAME_RATIO)
        return tries + 1, xp.choose(better, found, best)

    def unfinished(carry: tuple[Array, Solution]) -> Array:
        tries, best = carry
        least = ratio_of(best)
        wanted = xp.where(is_patchy(least), n_starts, n_always + (least > at_start + _SAME_RATIO))
        return _has_weight(two_step) & ((tries == 0) | ((tries < wanted) & (least > search.ZERO)))

    best: Solution = xp.while_loop(unfinished, attempt, (xp.int32(0), two_step))[1]
    return best


def _has_weight(found: Solution) -> Array:
    """Whether there is an efficient weight for a further step. An exact fit ends well without."""
    return (found.status == Status.CONVERGED) & (found.cov_status == Status.CONVERGED)


def _before_first_step(
    recipe: Recipe, sample: Sample, start: Array, root: Array, others: Array | None
) -> Solution:
    size, none = sample.n_moments, xp.int32(0)
    bandwidth, minima = sample.bandwidth, None
    if omega.picks_bandwidth(recipe.covariance, sample):
        bandwidth = xp.float64(0)
    if others is not None:
        count = len(others) + 1
        minima = Minima(xp.zeros((count, len(start))), xp.zeros(count), xp.zeros(count, bool))
    mean, jacobian, cov = xp.zeros(size), xp.zeros((size, len(start))), xp.zeros((size, size))
    found = Solution(
        start, start, mean, jacobian, cov, root, root, bandwidth, none, none, none, minima
    )
    imposed, unmeasured = xp.zeros(size, bool), xp.zeros(len(start), bool)
    tilt = ratio.untilted(sample) if recipe.tilts else None
    return found._replace(cov_status=none, imposed=imposed, unmeasured=unmeasured, tilt=tilt)


def _step(
    recipe: Recipe,
    sample: Sample,
    problem: Criterion,
    last: Solution,
    others: Array | None,
    updating: bool = False,
) -> tuple[Solution, Array]:
    """Minimise, estimate Ω there and judge the result. Also returns its standard errors."""
    first = last.steps == 0
    if xp.stepwise:
        monitor.current.watcher.began(int(last.steps) + 1)
    minimum, minima = _best_minimum(recipe, sample, problem, last.params, others)
    point = minimum.point
    if recipe.is_liml:
        point = problem.at(k_class.estimate(recipe, sample, point.params))

    bandwidth = last.bandwidth
    if omega.picks_bandwidth(recipe.covariance, sample):
        used = linalg.kept(last.efficient_root) if _drops(recipe, sample) else None
        bandwidth = xp.cond(
            first,
            lambda: omega.hold_bandwidth(recipe.covariance, sample, point.params, used).bandwidth,
            lambda: last.bandwidth,
        )
    sample = replace(sample, bandwidth=bandwidth)
    tilt, jacobian, outside = last.tilt, point.mean_jacobian, xp.bool_(False)
    if updating and recipe.tilts:
        tilt, jacobian, cov = ratio.implied(recipe, sample, point.params, last.efficient_root)
        varies = linalg.kept(last.efficient_root)
        outside = ~xp.isfinite(point.cost) & xp.isfinite(point.mean.sum())
    else:
        cov = omega.moment_cov(recipe.covariance, sample, point.params)
        varies = ~omega.constant_moments(
            recipe.covariance, sample, point.params, point.mean, jacobian, cov
        )
    influence = minimum.inverse @ last.efficient_root
    spread = xp.sqrt(xp.abs(((influence @ cov) * influence).sum(1)))
    found = last._replace(
        params=point.params,
        first_params=xp.where(first, point.params, last.first_params),
        mean=point.mean,
        jacobian=jacobian,
        moment_cov=cov,
        root=last.efficient_root,
        bandwidth=bandwidth,
        steps=last.steps + 1,
        iterations=last.iterations + minimum.iterations,
        minima=minima,
        tilt=tilt,
    )
    inverse = singular.invert(recipe, sample, found, varies, spread)
    if updating:
        found, influence = found._replace(root=inverse.root), minimum.inverse @ inverse.root
        spread = xp.sqrt(xp.abs(((influence @ cov) * influence).sum(1)))

    std_errors = spread / xp.sqrt(sample.n_obs)
    stationary = criterion.is_stationary(minimum, std_errors, problem.slack)
    status = first_failure(
        (~point.feasible, Status.INFEASIBLE),
        (outside, Status.OUTSIDE_CONVEX_HULL),
        (~xp.isfinite(point.cost + cov.sum()), Status.NOT_FINITE),
        (minimum.exhausted, Status.ITERATION_LIMIT),
        (~stationary & _loses_rank(minimum), Status.NOT_IDENTIFIED),
        (~stationary, Status.STALLED),
        (_must_invert(recipe, sample, point.params, varies), inverse.status),
    )
    found = found._replace(
        efficient_root=inverse.root,
        status=status,
        cov_status=inverse.status,
        imposed=inverse.imposed,
    )
    return found, std_errors


def _loses_rank(minimum: Minimum) -> Array:
    """Whether a column of the Jacobian has vanished, or Q is flat though the step is still long."""
    point, lengths = minimum.point, linalg.column_norms(minimum.point.jacobian)
    most = _RIGHT_ANGLE * linalg.length(point.residual) * lengths
    flat = (xp.abs(linalg.dot(point.residual, point.jacobian)) <= most).all()
    return flat | ((lengths > 0) & (lengths < _VANISHED * minimum.longest)).any()


def _best_minimum(
    recipe: Recipe, sample: Sample, problem: Criterion, start: Array, others: Array | None
) -> tuple[Minimum, Minima | None]:
    """Minimise from each start, and take the lowest of those that reached a minimum."""
    if others is None:
        return solver.minimise(problem, start, recipe), None

    def descend(params: Array) -> tuple[Minimum, Array, Array]:
        minimum = solver.minimise(problem, params, recipe)
        point = minimum.point
        # Ω is estimated only at the winner, so the residual stands in for the standard errors.
        spread = xp.abs(minimum.inverse) @ xp.abs(point.residual)
        reached = criterion.is_stationary(minimum, spread, problem.slack) & ~minimum.exhausted
        return minimum, point.cost, reached & solve_within(point.jacobian, point.directions)[1]

    found, costs, reached = from_each(descend, xp.concatenate([start[None], others]))
    # A root is a minimum too, though its residual is too small to measure a step by.
    reached |= costs < 1e-20 * xp.where(reached, costs, 0.0).max()
    ranked = xp.where(reached | ~reached.any(), costs, xp.inf)
    # Minima that differ only by rounding are tied, and the first start's is then the one to keep.
    terms = (xp.abs(found.point.jacobian) * xp.abs(found.point.params)[:, None]).sum(2)
    rounding = xp.where(reached, ((1e-11 * terms) ** 2).sum(1), 0.0).max()
    if problem.slack.noise is not None:
        lowest = jax.tree.map(lambda x: x[xp.argmin(ranked)], found.point)
        rounding = rounding * (problem.slack.relative / 1e-11) ** 2 + problem.blur(lowest)
    winner = xp.argmin(xp.where(ranked <= ranked.min() * (1 + 1e-9) + rounding, 0, 1))
    minima = Minima(found.point.params, 2 * sample.n_obs * costs, reached)
    return jax.tree.map(lambda x: x[winner], found), minima


def from_each(descend: Callable[[Array], T], starts: Array) -> T:
    """`descend` from each of `starts` (count, k), stacked. A watcher may run them side by side."""
    if not xp.stepwise:
        return xp.map(descend, starts)
    runs = monitor.current.watcher.each_start(descend, starts)
    return jax.tree.map(lambda *parts: xp.stack(parts), *runs)


def _must_invert(recipe: Recipe, sample: Sample, params: Array, varies: Array) -> Array:
    """Whether a step fails if Ω has no inverse."""
    needed = xp.bool_(singular.needs_inverse(recipe, sample))
    if not (sample.clusters or (recipe.single_step and singular.is_exact(recipe, sample))):
        needed |= ~varies.any()  # g ignores the data, or fits them perfectly
    if not recipe.single_step and recipe.region.bounds is not None:
        needed |= recipe.region.on_bounds(params).any()  # the weight then matters
    return needed


def _too_few(recipe: Recipe, sample: Sample) -> Array | bool:
    """Whether Ω rests on too few independent terms."""
    if recipe.covariance.kind == "known":
        return False
    return omega.term_count(sample) < singular.least_terms(recipe, sample)
