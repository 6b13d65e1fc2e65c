"""The likelihood ratio 2P/M as a criterion, and the probabilities that it implies."""

from dataclasses import replace
from functools import partial

from jaxgmm.engine import criterion, linalg
from jaxgmm.engine.backend import Array, xp
from jaxgmm.engine.blocks import At, Block, times
from jaxgmm.engine.config import Config, Solution, Tilt
from jaxgmm.engine.constraints import Constraints
from jaxgmm.engine.criterion import Criterion
from jaxgmm.engine.linalg import dot
from jaxgmm.engine.sample import Sample
from jaxgmm.engine.tilting import dual
from jaxgmm.engine.tilting.dual import Terms

# Where ḡ'Wḡ is below this, the ratio differs from n times it by less than its own rounding.
_AT_A_ROOT = 1e-14


def least_squares(
    config: Config, sample: Sample, constraints: Constraints, like: Array, eased: Array = 0.0
) -> Criterion:
    """Q = ratio / 2n, over the moments that the factor `like` (l, l) of a nearby Ω⁻¹ has kept.

    The residual is `like` ḡ, stretched to the length that Q calls for, so the solver is that of
    GMM. With `eased`, the moments need only fall to that share of ḡ: at 1 they always can.
    """
    used, scale = linalg.kept(like), config.covariance.scale

    def weigh(params: Array) -> tuple[Array, Array, Array, Array, Terms]:
        rows = sample.rows(params)
        terms = dual.of_rows(config.covariance, sample, rows)
        total = terms.values @ terms.counts
        offsets = xp.outer(eased * total / terms.counts.sum(), terms.counts > 0)
        terms = terms._replace(values=terms.values - offsets)
        multipliers = dual.solve(config.method, terms, used)
        heights, factors, _ = dual.rho(config.method, multipliers @ terms.values)
        plain = dot(like, total / terms.divisor)
        square = xp.where(plain @ plain > _AT_A_ROOT, plain @ plain, xp.inf)
        stretch = xp.sqrt(xp.abs(2 * (heights @ terms.counts) / (scale * terms.divisor) / square))
        return plain, xp.where(square < xp.inf, stretch, 1.0), multipliers, factors, terms

    def measure(params: Array) -> Array:
        plain, stretch, *_ = weigh(params)
        return stretch * plain

    def linearize(params: Array) -> tuple[Array, Array, Array, Array]:
        mean, mean_jacobian = sample.linearize(params)
        plain, stretch, multipliers, factors, terms = weigh(params)
        factors = factors - eased * (factors @ terms.counts) / terms.counts.sum()
        by_row = dual.to_rows(config.covariance, sample, factors)
        # λ is at a maximum, so its own derivatives drop out of the gradient.
        gradient = -dot(multipliers, _jacobian(sample, params, by_row)) / scale
        residual, jacobian = stretch * plain, stretch * (like @ mean_jacobian)
        bend = (gradient - dot(residual, jacobian)) / linalg.nonzero(residual @ residual)
        jacobian = jacobian + xp.outer(residual, xp.where(plain @ plain > _AT_A_ROOT, bend, 0.0))
        return residual, jacobian, mean, mean_jacobian

    def on(other: Sample, share: Array = eased) -> Criterion:
        return least_squares(config, other, constraints, like, share)

    exact = Criterion(linearize, measure, constraints, sample.n_moments, eased=partial(on, sample))
    return criterion.with_tolerances(exact, sample, like, on)


def implied(
    config: Config, sample: Sample, params: Array, like: Array, differentiable: bool = False
) -> tuple[Tilt, Array, Array]:
    """λ and the probabilities at `params`, and G (l, k) and Ω (l, l) under those."""
    used, terms = linalg.kept(like), dual.of_rows(config.covariance, sample, sample.rows(params))
    multipliers = dual.solve(config.method, Terms(*map(xp.stop_gradient, terms)), used)
    if differentiable:
        multipliers = dual.with_derivative(config.method, terms, used, multipliers)
    heights, factors, _ = dual.rho(config.method, multipliers @ terms.values)
    factors = factors * terms.counts.sum() / (factors @ terms.counts)
    cov = linalg.inner_products(terms.values * (factors * terms.counts), terms.values)
    by_row = dual.to_rows(config.covariance, sample, factors)
    ratio = xp.maximum(2 * (heights @ terms.counts) * sample.n_obs / terms.divisor, 0.0)
    jacobian = _jacobian(sample, params, by_row)
    scale = config.covariance.scale
    tilt = Tilt(multipliers / scale, ratio / scale, _probabilities(sample, by_row))
    return tilt, jacobian, cov * scale / terms.divisor


def untilted(sample: Sample) -> Tilt:
    """The `Tilt` of moments that hold already: λ is zero and the rows keep their weights."""
    probabilities = _probabilities(sample, xp.ones(sample.n_rows))
    return Tilt(xp.zeros(sample.n_moments), xp.float64(0), probabilities)


def with_plain_jacobian(sample: Sample, solution: Solution) -> Solution:
    """The solution with G as the derivative of ḡ, which under a tilt it is not."""
    if solution.tilt is None:
        return solution
    return solution._replace(jacobian=sample.linearize(solution.params)[1])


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
