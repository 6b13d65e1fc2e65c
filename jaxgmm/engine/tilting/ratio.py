"""The likelihood ratio 2P/M as a criterion, and the probabilities that it implies."""

from dataclasses import replace
from typing import NamedTuple

from jaxgmm.engine import criterion, linalg
from jaxgmm.engine.backend import Array, xp
from jaxgmm.engine.blocks import At, Block, times
from jaxgmm.engine.config import Recipe, Solution, Tilt
from jaxgmm.engine.constraints import Region
from jaxgmm.engine.criterion import Criterion
from jaxgmm.engine.linalg import dot
from jaxgmm.engine.sample import Sample
from jaxgmm.engine.tilting import dual
from jaxgmm.engine.tilting.dual import Terms

# Where ḡ'Wḡ is below this, the ratio differs from n times it by less than its own rounding.
_AT_A_ROOT = 1e-14


class Implied(NamedTuple):
    """The sample under the implied probabilities."""

    tilt: Tilt
    jacobian: Array  # (l, k)
    moment_cov: Array  # (l, l)


def least_squares(
    recipe: Recipe, sample: Sample, region: Region, like: Array, eased: Array = 0.0
) -> Criterion:
    """Q = ratio / 2n, over the moments that the root `like` (l, l) of a nearby Ω⁻¹ has kept.

    The residual is `like` ḡ, stretched to the length that Q calls for, so the solver is that of
    GMM. With `eased`, the moments need only fall to that share of ḡ: at 1 they always can.
    """
    used, scale = linalg.kept(like), recipe.covariance.scale

    def weigh(params: Array) -> tuple[Array, Array, Array, Array, Terms]:
        rows = sample.rows(params)
        found = dual.of_rows(recipe.covariance, sample, rows)
        total = found.values @ found.counts
        offsets = xp.outer(eased * total / found.counts.sum(), found.counts > 0)
        found = found._replace(values=found.values - offsets)
        multipliers = dual.solve(recipe.method, found, used)
        heights, factors, _ = dual.rho(recipe.method, multipliers @ found.values)
        plain = dot(like, total / found.divisor)
        square = xp.where(plain @ plain > _AT_A_ROOT, plain @ plain, xp.inf)
        stretch = xp.sqrt(xp.abs(2 * (heights @ found.counts) / (scale * found.divisor) / square))
        return plain, xp.where(square < xp.inf, stretch, 1.0), multipliers, factors, found

    def measure(params: Array) -> Array:
        plain, stretch, *_ = weigh(params)
        return stretch * plain

    def linearize(params: Array) -> tuple[Array, Array, Array, Array]:
        mean, mean_jacobian = sample.linearize(params)
        plain, stretch, multipliers, factors, found = weigh(params)
        factors = factors - eased * (factors @ found.counts) / found.counts.sum()
        by_row = dual.to_rows(recipe.covariance, sample, factors)
        # λ is at a maximum, so its own slopes drop out of the gradient.
        gradient = -dot(multipliers, _jacobian(sample, params, by_row)) / scale
        residual, jacobian = stretch * plain, stretch * (like @ mean_jacobian)
        turn = (gradient - dot(residual, jacobian)) / linalg.nonzero(residual @ residual)
        jacobian = jacobian + xp.outer(residual, xp.where(plain @ plain > _AT_A_ROOT, turn, 0.0))
        return residual, jacobian, mean, mean_jacobian

    def on(other: Sample, share: Array = eased) -> Criterion:
        return least_squares(recipe, other, region, like, share)

    exact = Criterion(
        linearize, measure, region, sample.n_moments, eased=lambda share: on(sample, share)
    )
    return criterion.suited(exact, sample, like, on)


def implied(
    recipe: Recipe, sample: Sample, params: Array, like: Array, differentiable: bool = False
) -> Implied:
    """λ and the probabilities at `params`, and G and Ω under those."""
    used, found = linalg.kept(like), dual.of_rows(recipe.covariance, sample, sample.rows(params))
    multipliers = dual.solve(recipe.method, Terms(*map(xp.stop_gradient, found)), used)
    if differentiable:
        multipliers = dual.following(recipe.method, found, used, multipliers)
    heights, factors, _ = dual.rho(recipe.method, multipliers @ found.values)
    factors = factors * found.counts.sum() / (factors @ found.counts)
    cov = linalg.inner_products(found.values * (factors * found.counts), found.values)
    by_row = dual.to_rows(recipe.covariance, sample, factors)
    ratio = xp.maximum(2 * (heights @ found.counts) * sample.n_obs / found.divisor, 0.0)
    jacobian = _jacobian(sample, params, by_row)
    scale = recipe.covariance.scale
    tilt = Tilt(multipliers / scale, ratio / scale, _probabilities(sample, by_row))
    return Implied(tilt, jacobian, cov * scale / found.divisor)


def untilted(sample: Sample) -> Tilt:
    """That of moments which hold as they stand."""
    probabilities = _probabilities(sample, xp.ones(sample.n_rows))
    return Tilt(xp.zeros(sample.n_moments), xp.float64(0), probabilities)


def with_plain_jacobian(sample: Sample, found: Solution) -> Solution:
    """The solution with G as the slope of ḡ, which under a tilt it is not."""
    return found._replace(jacobian=sample.linearize(found.params)[1]) if found.tilt else found


def _probabilities(sample: Sample, factors: Array) -> Array:
    weighted = times(factors, sample.weights)
    return weighted / times(weighted, sample.counts).sum()


def _jacobian(sample: Sample, params: Array, factors: Array) -> Array:
    """G (l, k) with each row times its factor."""
    shape = 1 + len(params), sample.n_moments
    sums = sample.sum(_sums, shape, At(params, xp.eye(len(params))), factors)
    return sums[1:].T / sample.n_obs


def _sums(block: Block, factors: Array) -> Array:
    own = xp.window(factors, block.rows.first, block.size)
    sums = replace(block, counted=block.counted * own).moment_sums()
    if block.influence is None:
        return sums
    return sums + block.influence @ times(own, block.rows.counts)
