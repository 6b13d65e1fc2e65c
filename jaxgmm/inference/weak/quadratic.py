"""The CUE's criterion for moments that are linear in b, with no pass over the rows.

Such rows are Σ c_a g_a for a vector c that is linear in b. So Ω = Σ c_a c_b T_ab, whose terms
T_ab = cov(g_a, g_b) are summed once. They also give the exact Hessian, for Newton's steps.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxgmm.engine import linalg
from jaxgmm.engine.backend import xp
from jaxgmm.engine.blocks import At
from jaxgmm.engine.config import Solution
from jaxgmm.engine.covariance import omega, tangents
from jaxgmm.engine.covariance.omega import Covariance
from jaxgmm.engine.criterion import Criterion, weigh, whitened_d
from jaxgmm.engine.sample import BLOCK_BUDGET, Sample


class _Terms(NamedTuple):
    """The sums, in a basis of r series g_a in which nothing cancels."""

    to_basis: np.ndarray  # (r, 1 + k): gives c from (1, b - estimate)
    means: np.ndarray  # (r, l)
    products: np.ndarray  # (r, r, l, l): T
    pairs: np.ndarray  # (r (r + 1) / 2, l²): T_aa, and T_ab + T_ba for a < b

    @property
    def nbytes(self) -> int:
        return self.products.nbytes + self.pairs.nbytes


def applies(covariance: Covariance, sample: Sample) -> bool:
    """Whether the terms can be had, and take less time to read than the rows do."""
    plan = sample.moments.plan
    size = (1 + plan.n_params) * plan.n_moments
    small = size**2 <= BLOCK_BUDGET // 2 and size * sample.n_rows <= 4 * BLOCK_BUDGET
    exact = plan.affine and sample.moments.approximation is None
    return xp.eager and exact and small and tangents.has_kernel(covariance, sample)


def criteria(
    cue: Criterion, covariance: Covariance, sample: Sample, fit: Solution
) -> tuple[Criterion, Criterion, Any]:
    """From the terms: the criterion under the fit's efficient weight, `cue` itself, and Ω(b)."""
    key = "terms", covariance, sample.bandwidth, fit.params
    to_basis, means, products, pairs = sample.once(lambda: _terms(covariance, sample, fit), *key)
    (r, size), used = means.shape, linalg.kept(fit.efficient_factor)
    first, second = np.triu_indices(r)
    axes, jacobian = to_basis[:, 1:], means.T @ to_basis[:, 1:]

    def evaluate(params: np.ndarray) -> tuple[np.ndarray, ...]:
        c = to_basis[:, 0] + axes @ (params - fit.params)
        return c, c @ means, ((c[first] * c[second]) @ pairs).reshape(size, size)

    def with_fixed_weight(params: np.ndarray) -> tuple[np.ndarray, ...]:
        mean = (to_basis[:, 0] + axes @ (params - fit.params)) @ means
        return fit.efficient_factor @ mean, fit.efficient_factor @ jacobian, mean, jacobian

    def measure(params: np.ndarray) -> np.ndarray:
        _, mean, cov = evaluate(params)
        return weigh(mean, cov, used)[1]

    def linearize(params: np.ndarray) -> tuple[np.ndarray, ...]:
        c, mean, cov = evaluate(params)
        factor, residual = weigh(mean, cov, used)
        weighed = residual @ factor
        halves = (products.reshape(-1, size) @ weighed).reshape(r, r, size)
        # With w = Ω⁻¹ḡ, these are the whitened G, and the Cw and C'w of `tangents`.
        whitened, drift = factor @ jacobian, factor @ (c @ halves).T @ axes
        other = factor @ (c @ halves.reshape(r, -1)).reshape(r, size).T @ axes
        d, rest = whitened - drift, whitened - drift - other
        curvature = rest.T @ rest - axes.T @ (halves @ weighed) @ axes - d.T @ d
        return residual, whitened_d(whitened, drift, residual), mean, jacobian, curvature

    return (
        replace(cue, linearize=with_fixed_weight, affine=True, rotates=False),
        replace(cue, linearize=linearize, measure=measure),
        lambda params: evaluate(params)[2],
    )


def _terms(covariance: Covariance, sample: Sample, fit: Solution) -> _Terms:
    at = At(fit.params, np.eye(len(fit.params)))
    rows, size = sample.series(at), sample.n_moments
    units = linalg.nonzero(np.sqrt(np.abs(fit.moment_cov.diagonal())))[:, None]
    basis, to_basis = np.linalg.qr(np.nan_to_num(rows / units).reshape(at.depth, -1).T)
    rows = basis.T.reshape(-1, *rows.shape[1:]) * units
    r, counts = len(rows), np.ones(sample.n_rows) if sample.counts is None else sample.counts
    products = omega.series_cov(covariance, sample, rows.reshape(r * size, -1))
    products = np.ascontiguousarray(products.reshape(r, size, r, size).swapaxes(1, 2))
    first, second = np.triu_indices(r)
    pairs = products[first, second] + products[second, first] * (first < second)[:, None, None]
    return _Terms(to_basis, rows @ counts / sample.n_obs, products, pairs.reshape(len(pairs), -1))
