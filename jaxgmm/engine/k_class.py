"""One linear equation as two quadratic forms, and from them LIML and Fuller's estimator.

The residual is Yc, with Y = [y, X]. The share of it that the instruments explain is c'Ac / c'Tc,
where A = Y'PY/n and T = Y'Y/n. LIML makes that share least, and Anderson and Rubin test it.
"""

from typing import NamedTuple

from jaxgmm.engine import linalg
from jaxgmm.engine.backend import Array, xp
from jaxgmm.engine.blocks import At, Block
from jaxgmm.engine.config import Config
from jaxgmm.engine.covariance import omega
from jaxgmm.engine.sample import Sample


class Forms(NamedTuple):
    """A and T in coordinates c that stand for b = origin + c[1:] @ axes / c[0].

    Along the axes, the fitted regressors are orthonormal. That keeps the digits which the squares
    of regressors such as year and year² would lose.
    """

    explained: Array  # (1 + k, 1 + k): A
    total: Array  # (1 + k, 1 + k): T
    origin: Array  # (k,)
    axes: Array  # (k, k)
    residual_df: Array  # n less the instruments, and any parameters partialled out

    def roots(self) -> tuple[Array, Array]:
        """The stationary values of the share c'Ac / c'Tc, in rising order, and their c as rows."""
        basis, _ = linalg.inverse_factor(self.total)
        shares, vectors = xp.eigh(basis @ self.explained @ basis.T)
        return xp.clip(shares, 0.0, 1.0), vectors.T @ basis


def forms(config: Config, sample: Sample, params: Array) -> Forms:
    """The forms of a sample with one affine residual, around `params` (k,)."""
    k, factor = len(params), omega.instrument_factor(sample)
    at = At(params, xp.eye(k))
    fitted = sample.means(at) @ factor.T
    scale = linalg.nonzero(linalg.column_norms(fitted[1:].T))
    axes = linalg.factor(fitted[1:].T / scale).inverse / scale
    mix = xp.concatenate([xp.eye(1 + k)[:1], axes @ xp.eye(1 + k)[1:]])
    total = sample.sum(_squares, (1 + k, 1 + k), at, mix) / sample.n_obs
    fitted = mix @ fitted
    residual_df = sample.n_obs - linalg.kept(factor).sum() - config.degrees.removed
    return Forms(fitted @ fitted.T, total, params, axes, residual_df)


def kappa(config: Config, quadratic: Forms) -> Array:
    """LIML's κ, less Fuller's constant over the residual degrees of freedom."""
    return 1 / (1 - quadratic.roots()[0][0]) - config.fuller / quadratic.residual_df


def estimate(config: Config, sample: Sample, near: Array) -> Array:
    """The b with X'(I - κM)(y - Xb) = 0, where M = I - P."""
    quadratic = forms(config, sample, near)
    weighed, bread = _weighed(config, quadratic)
    return near - weighed[0, 1:] @ bread @ quadratic.axes


def stretch(config: Config, sample: Sample, params: Array) -> Array:
    """(X'(I - κM)X)⁻¹X'PX (k, k), which turns the bread of 2SLS into that of this estimator."""
    quadratic = forms(config, sample, params)
    derivatives = omega.instrument_factor(sample) @ sample.linearize(params)[1]
    _, bread = _weighed(config, quadratic)
    return quadratic.axes.T @ bread @ ((derivatives @ quadratic.axes.T).T @ derivatives)


def _weighed(config: Config, quadratic: Forms) -> tuple[Array, Array]:
    """Y'(I - κM)Y/n, and the inverse of its block for X."""
    weighed = quadratic.total - kappa(config, quadratic) * (quadratic.total - quadratic.explained)
    return weighed, linalg.pseudo_inverse(weighed[1:, 1:])[0]


def _squares(block: Block, mix: Array) -> Array:
    columns = mix @ block.errors[:, 0]
    return block.weighed(columns) @ columns.T
