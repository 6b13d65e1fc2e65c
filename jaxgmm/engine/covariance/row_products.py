"""Ω of moments that are linear in b, from sums over the rows that do not depend on b.

Moment i of a row is Σ_a c[a, i] u[a, i]. The row's terms u (2 + k, l) are a one, its moments at
some origin, and their derivatives. The coefficients c are -ḡ if Ω is centred, a one, and
b less the origin.
"""

from typing import TYPE_CHECKING, NamedTuple

from jaxgmm.engine.backend import Array, xp
from jaxgmm.engine.blocks import At
from jaxgmm.engine.covariance import hac

if TYPE_CHECKING:
    from jaxgmm.engine.covariance.omega import Covariance


class RowProducts(NamedTuple):
    """What stands for the rows in a `Sample` that has only their mean."""

    lagged: Array  # (1 + lags, 2 + k, l, 2 + k, l): the sum of u_t u_(t-j) at each lag j
    origin: Array  # (k,)

    @property
    def n_obs(self) -> Array:
        return self.lagged[0, 0, 0, 0, 0]

    @property
    def means(self) -> Array:
        """ḡ at the origin and its derivatives, shape (1 + k, l)."""
        return self.lagged[0, 0, 0, 1:] / self.n_obs

    def coefficients(self, center: bool, at: At) -> Array:
        """c and its tangents, shape (1 + d, 2 + k, l)."""
        steps = xp.concatenate([xp.ones(1), at.params - self.origin])[None]
        if at.directions is not None:
            tangents = xp.concatenate([xp.zeros((at.depth - 1, 1)), at.directions], axis=1)
            steps = xp.concatenate([steps, tangents])
        offsets = -(steps @ self.means) * center
        return xp.concatenate([offsets[:, None], steps[..., None] + 0 * offsets[:, None]], axis=1)

    def cov_stack(self, covariance: "Covariance", bandwidth: Array | None, at: At) -> Array:
        """The stack of Ω (1 + d, l, l), as `omega` defines it."""
        total = self.lagged[0]
        if covariance.kind == "hac":
            weights = hac.lag_weights(covariance.window, bandwidth, most=len(self.lagged) - 1)
            total = weights @ self.lagged[: len(weights)].reshape(len(weights), -1)
            total = total.reshape(self.lagged.shape[1:])
            total = (total + total.transpose(2, 3, 0, 1)) / 2
        stack = self.coefficients(covariance.center, at)
        return (stack[..., None] * (total * stack[0]).sum(-2)).sum(1) / self.n_obs

    def bandwidth(self, covariance: "Covariance", params: Array) -> Array:
        """Newey and West's bandwidth at `params`, with or without units."""
        (c,) = self.coefficients(covariance.center, At(params))
        if covariance.window.bandwidth == "newey-west":
            autocovs = self.lagged.reshape(len(self.lagged), 1, -1) @ xp.outer(c, c).ravel()
        else:
            autocovs = (self.lagged.diagonal(0, 2, 4) * c[:, None] * c).sum((1, 2))
        return hac.from_autocovariances(covariance.window, autocovs, self.n_obs)

    def term_sizes(self, params: Array) -> Array:
        """The root mean square (l,) that each moment would have if its terms did not cancel."""
        squares = self.lagged[0].diagonal(0, 1, 3).diagonal().T / self.n_obs
        return (xp.abs(self.coefficients(False, At(params))[0]) * xp.sqrt(squares)).sum(0)

    def variances(self, params: Array) -> Array:
        """The variance (l,) of each moment over the rows."""
        (c,) = self.coefficients(True, At(params))
        return (self.lagged[0].diagonal(0, 1, 3) * c[:, None] * c).sum((0, 1)) / self.n_obs
