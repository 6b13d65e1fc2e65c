"""Inverting Ω, and what is left of a fit when Ω has no inverse.

A moment with no variance of its own is of one of two kinds. One that repeats others is redundant.
One that the estimate fits exactly in each row or cluster, as that of a one-row dummy, still
determines a parameter: without it, that parameter would be free to move all the others.
"""

from dataclasses import replace
from typing import NamedTuple

from jaxgmm.engine import linalg
from jaxgmm.engine.backend import Array, xp
from jaxgmm.engine.blocks import times
from jaxgmm.engine.config import Recipe, Solution
from jaxgmm.engine.covariance import omega
from jaxgmm.engine.sample import Sample
from jaxgmm.engine.status import Status, first_failure

# A moment is imposed by giving it this share of a natural variance. The estimate then has about
# as large a share of a standard error from it, and Ω can still be inverted.
_IMPOSED_VARIANCE = 1e-8
# A standard error is withheld if more than this share of its variance cannot be seen.
UNSEEN_SHARE = 0.01
_TRIALS = 3
_ALONE = 1 - 1e-6  # the leverage of a cluster that alone has some moment, but for rounding


class Inverse(NamedTuple):
    """Ω⁻¹ as far as it exists."""

    root: Array  # (l, l): root' root = Ω⁻¹; a moment left out has a row and a column of zeros
    status: Array  # CONVERGED, or why `root` is no efficient weight
    imposed: Array  # (l,): the moments with no variance that it holds to zero


def is_exact(recipe: Recipe, sample: Sample) -> bool:
    """Whether there are as many moments as free parameters, so that the weight does not matter."""
    return sample.n_moments + recipe.region.n_restrictions == sample.moments.plan.n_params


def needs_inverse(recipe: Recipe, sample: Sample) -> bool:
    """Whether the estimate or its covariance is built on Ω⁻¹, unless a bound comes into play."""
    if sample.known_cov is not None and recipe.first_root is None:
        return True
    one_step = recipe.method == "one-step" and recipe.vcov != "efficient"
    return not (one_step or is_exact(recipe, sample))


def least_terms(recipe: Recipe, sample: Sample) -> int:
    """The fewest rows or clusters with which a fit can be tried."""
    if needs_inverse(recipe, sample) and not recipe.drop_redundant:
        if recipe.tilts:  # a convex hull has no inside unless it has more points than dimensions
            return sample.n_moments + 1
        return omega.least_terms(recipe.covariance, sample)
    return 2


def invert(recipe: Recipe, sample: Sample, found: Solution, varies: Array, scale: Array) -> Inverse:
    """Invert `found.moment_cov` over the moments that vary (l,). `scale` (k,) is a unit for b."""
    cov = found.moment_cov * varies * varies[:, None]
    # A moment that the last weight imposed is zero only nearly, so its variance would mislead.
    free = ~found.imposed
    root, indefinite = linalg.inverse_root(
        cov * free * free[:, None] if recipe.drop_redundant else cov
    )
    rank, imposed = linalg.kept(root).sum(), xp.zeros(len(cov), bool)
    singular, too_few = rank < sample.n_moments, xp.bool_(False)
    if recipe.covariance.kind not in ("homoskedastic", "known"):
        spent = omega.least_terms(recipe.covariance, sample) - sample.n_moments
        too_few = singular & (rank + spent >= omega.term_count(sample))
    if recipe.drop_redundant and not is_exact(recipe, sample):
        root, imposed = xp.cond(
            singular, lambda: _imposing(cov, root, found, scale), lambda: (root, imposed)
        )
        # These differentiate Ω⁻¹. And two ways of clustering leave such a moment covariances.
        follows_weight = recipe.weight_moves or recipe.vcov in ("windmeijer", "misspecified")
        singular = imposed.any() & follows_weight
        indefinite |= imposed.any() & (len(sample.clusters) > 1)
    status = first_failure(
        (indefinite, Status.INDEFINITE_COVARIANCE),
        (too_few, Status.TOO_FEW_OBSERVATIONS),
        (singular, Status.SINGULAR_COVARIANCE),
    )
    return Inverse(root, status, imposed)


def _imposing(cov: Array, root: Array, found: Solution, scale: Array) -> tuple[Array, Array]:
    """The root with the moments put back that tell something new of the parameters."""
    kept = linalg.kept(root)
    # Row j takes the moments to what those kept leave unexplained of moment j.
    net = (xp.eye(len(cov)) - cov @ root.T @ root) * (~kept & linalg.kept(found.root))[:, None]
    slopes, terms = net @ found.jacobian, xp.abs(net) @ xp.abs(found.jacobian)
    slopes = xp.where(xp.abs(slopes) > 1e-7 * terms, slopes, 0.0)
    lengths = linalg.column_norms(root @ found.jacobian)
    slopes = slopes * linalg.nonzero(xp.maximum(scale, (lengths > 0) / linalg.nonzero(lengths)))
    informs = linalg.kept(linalg.inverse_root(slopes @ slopes.T)[0])
    added = _IMPOSED_VARIANCE * (slopes**2).sum(1)
    added += 100 * linalg.REDUNDANT_VARIANCE * (net**2 @ xp.diag(cov))
    used = kept | informs
    with_added = (cov + xp.diag(informs * added)) * used * used[:, None]
    return linalg.inverse_root(with_added)[0], informs


def unmeasured(recipe: Recipe, sample: Sample, found: Solution, lone: bool = False) -> Array:
    """Which parameters (k,) rest on a single row or cluster, whose error no residual then shows.

    It looks if Ω has no inverse, and with `lone` also if only one such group has some moment.
    """
    k = len(found.params)
    none = xp.zeros(k, bool)
    if recipe.covariance.kind in ("homoskedastic", "known"):
        return none
    suspect = (found.cov_status != Status.CONVERGED) | found.imposed.any()
    ways = sample.clusters[:2] or (xp.arange(sample.n_rows),)
    if lone:
        suspect |= _has_lone_moment(sample, found.params)

    def look(_: tuple[Array, Array]) -> tuple[Array, Array]:
        shares = xp.stack([_unseen_shares(recipe, sample, found, way) for way in ways])
        return xp.bool_(False), (shares > UNSEEN_SHARE).any(0)

    # Under vmap `cond` would look in every fit, and a loop does so only if some fit needs it.
    pending = suspect & (found.status == Status.CONVERGED)
    return xp.while_loop(lambda state: state[0], look, (pending, none))[1]


def may_stay_regular(recipe: Recipe, sample: Sample) -> bool:
    """Whether Ω may have an inverse though a parameter rests on one unit or cluster.

    An exact fit and 2SLS set the moment of a cluster's dummy to zero. Other weights do not.
    A resample is spared the search, since it has no error for what its sample has none.
    """
    by_2sls = sample.moments.has_2sls_weight and recipe.first_root is None
    searched = by_2sls or recipe.observations or is_exact(recipe, sample)
    return recipe.may_rest_on_a_unit or bool(
        sample.clusters and sample.counts is None and not searched
    )


def _has_lone_moment(sample: Sample, params: Array) -> Array:
    """Whether one row alone has a moment, or one cluster alone a combination of moments."""
    if not sample.clusters:
        return ((sample.own_rows(params) != 0).sum(1) <= 1).any()
    found = xp.bool_(False)
    for sums in omega.cluster_sums(sample, params):
        root, _ = linalg.inverse_root(sums.T @ sums)
        found |= ((sums @ root.T) ** 2).sum(1).max() > _ALONE
    return found


def resting(recipe: Recipe, params: Array) -> Array:
    """Which parameters (k,) move along the recipe's `resting` directions, within its constraint."""
    assert recipe.resting is not None
    directions = free = recipe.resting
    if recipe.region.restriction is not None:
        slope = recipe.region.linearize(params)[1]
        change, terms = slope @ directions.T, xp.abs(slope) @ xp.abs(directions.T)
        barred = linalg.orthonormal(xp.where(xp.abs(change) > 1e-7 * terms, change, 0.0))
        free = directions - barred.T @ barred @ directions
    return (free**2).sum(0) > linalg.REDUNDANT_VARIANCE * (directions**2).sum(0)


def _unseen_shares(recipe: Recipe, sample: Sample, found: Solution, groups: Array) -> Array:
    """The share (k,) of each parameter's variance along directions that one group determines.

    Count each group ω times, and let N(ω) be the Jacobian in units in which N(1) = I. Along such
    a direction N(ω) is that group's ω, so N(ω²) - N(ω)² vanishes. Elsewhere it is a variance of ω.
    That holds from the right if the group alone has a regressor, and from the left an instrument.
    """

    def counted(step: Array) -> Array:
        # Scattered like random numbers, afresh in each trial. The odd steps take their squares.
        omegas = 1 + xp.sin((groups + 1.0) ** 2 * xp.sqrt(2.0 + step // 2)) / 2
        there = replace(
            sample, counts=times(omegas ** (1 + step % 2), sample.counts), only_block=None
        )
        return there.linearize(found.params)[1] * there.n_obs / sample.n_obs

    slopes = xp.map(counted, xp.arange(2 * _TRIALS))
    root = _free_of_units(sample, ((slopes - found.jacobian) ** 2).sum(0))
    inverse, _ = recipe.region.solve(found.params, root @ found.jacobian)
    basis = linalg.orthonormal(inverse)  # with a row of zeros for each restriction
    units = inverse @ basis.T
    slopes = basis @ root @ slopes @ units
    spreads, damping = slopes[1::2] - slopes[::2] @ slopes[::2], linalg.REDUNDANT_VARIANCE

    def unseen(spread: Array) -> Array:
        along = units @ linalg.factor(spread.reshape(-1, len(units)), damping).inverse.T
        return damping * (along**2).sum(1)

    sides = xp.map(unseen, xp.stack([spreads, spreads.transpose(0, 2, 1)]))
    return sides.max(0) / linalg.nonzero((units**2).sum(1))


def _free_of_units(sample: Sample, variances: Array) -> Array:
    """The root of a weight like (Z'Z)⁻¹, which Ω cannot give. `variances` (l, k) are those of G."""
    if sample.moments.has_2sls_weight:
        return omega.instrument_root(sample)
    scale = xp.ones(len(variances))
    for _ in range(3):  # rows and columns in turn
        by_column = linalg.nonzero((variances / scale[:, None]).sum(0))
        scale = linalg.nonzero((variances / by_column).sum(1))
    return xp.diag(scale**-0.5)
