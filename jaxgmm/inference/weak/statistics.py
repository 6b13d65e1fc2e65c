"""The S, K and CLR tests, which take Ω under the null."""

from typing import NamedTuple

from jaxgmm.engine import linalg, variance
from jaxgmm.engine.backend import Array, xp
from jaxgmm.engine.config import Estimate, Recipe, Solution
from jaxgmm.engine.constraints import FixedValues, Region, Restriction
from jaxgmm.engine.covariance import omega
from jaxgmm.engine.sample import Sample
from jaxgmm.engine.status import Status
from jaxgmm.errors import OptionError
from jaxgmm.inference.hypotheses import narrowed
from jaxgmm.inference.outcome import Outcome, outcome, squared_length, unless, with_bandwidth
from jaxgmm.inference.weak import classical, rank
from jaxgmm.inference.weak.concentration import concentrate, minimise

_KNOWN_RANK = 1e12  # stands for the rank statistic of a Jacobian that has no sampling error


class Solved(NamedTuple):
    """A test, and the parameters (k,) at which it was taken."""

    outcome: Outcome
    params: Array


def test(name: str, recipe: Recipe, sample: Sample, estimate: Estimate, h: Restriction) -> Outcome:
    """The test "s", "k" or "clr" of h(b) = 0."""
    if not classical.applies(recipe, sample, h):
        return by_cue(name, recipe, sample, estimate, h).outcome
    found = classical.roots(recipe, sample, estimate)
    within = classical.under_null(found, *h.linearize(estimate.solution.params))
    return classical.test(name, found, within)


def at_points(
    name: str,
    recipe: Recipe,
    sample: Sample,
    estimate: Estimate,
    positions: tuple[int, ...],
    points: Array,
) -> Solved:
    """Test b[positions] = point for each of `points`, and say where each was taken."""
    sample = sample.prepare()

    def at(point: Array) -> Solved:
        h = Restriction((FixedValues(point, positions),))
        return by_cue(name, recipe, sample, estimate, h, in_set=True)

    found: Solved = xp.map(at, points)
    return found


def by_cue(
    name: str,
    recipe: Recipe,
    sample: Sample,
    estimate: Estimate,
    h: Restriction,
    in_set: bool = False,
) -> Solved:
    """Stock and Wright's (2000) S, or Kleibergen's (2005) K or CLR."""
    if name != "s" and recipe.covariance.window.prewhiten:
        raise OptionError(
            f"The {name.upper()} test needs the covariance of the moments with their derivatives, "
            "which a prewhitened Omega does not define. Use s_test, or HAC without prewhiten."
        )
    region, sample = narrowed(recipe.region, h), with_bandwidth(sample, estimate.solution)
    n_free = len(estimate.solution.params) - region.n_restrictions
    if name == "s" and not recipe.smooth and n_free == 0:
        sample = sample.tuned(None)  # which needs no slope, and so no smoothing
    if name == "s" and n_free and in_set:
        # A set has no use for the digits of a p-value below 1e-8, or for the cause of a failure.
        enough = sample.n_moments + 8 * sample.n_moments**0.5 + 30
        params, least, status = minimise(recipe, sample, estimate, region, enough)
        df = linalg.kept(estimate.solution.efficient_root).sum() - n_free
        return Solved(outcome(least, df, status), params)
    found = concentrate(recipe, sample, estimate, region, slopes=name != "s")
    whole = sample.n_obs * squared_length(found.root @ found.mean)
    df, statuses = linalg.kept(found.root).sum() - n_free, [estimate.status, found.status]
    if name == "s":
        return Solved(outcome(whole, df, *statuses), found.params)

    found = found._replace(jacobian=_decorrelated_jacobian(recipe, sample, found))
    k, full_rank = _along_jacobian(recipe.region, sample, found)
    if n_free:  # zero, unless a bound or a limit stopped a parameter that was concentrated out
        rest = _along_jacobian(region, sample, found)[0]
        k, whole = k - rest, whole - rest
    statuses.append(unless(full_rank, Status.NOT_IDENTIFIED))
    if name == "k":
        return Solved(outcome(k, h.size, *statuses), found.params)

    given = xp.float64(_KNOWN_RANK)
    if sample.known_cov is None:
        given = rank.statistic(recipe, sample, found, net_of_moments=True).statistic
    # The larger root of x² - (S - rank)x - K rank = 0, in the form in which nothing cancels.
    half = (xp.abs(whole - given) + xp.sqrt((whole - given) ** 2 + 4 * xp.abs(k) * given)) / 2
    ratio = xp.where(whole > given, half, k * given / linalg.nonzero(half))
    conditional = given, df - h.size
    ratio = outcome(ratio, h.size, *statuses)._replace(conditional=conditional)
    return Solved(ratio, found.params)


def _along_jacobian(region: Region, sample: Sample, found: Solution) -> tuple[Array, Array]:
    """The part of S that a step within `region` would remove, and whether the rank is full."""
    inverse, full_rank = variance.whitened_inverse(region, found, found.root)
    step = inverse @ (found.root @ found.mean)
    return sample.n_obs * squared_length(found.root @ (found.jacobian @ step)), full_rank


def _decorrelated_jacobian(recipe: Recipe, sample: Sample, found: Solution) -> Array:
    """D (l, k), whose column j is G_j - cov(∂g/∂b_j, g) Ω⁻¹ḡ."""
    if sample.known_cov is not None:
        return found.jacobian
    weighed = (found.root @ found.mean) @ found.root
    _, explained = omega.with_slopes(
        recipe.covariance, sample, found.params, lambda _, covs: (None, covs[1:] @ weighed)
    )
    return found.jacobian - explained.T
