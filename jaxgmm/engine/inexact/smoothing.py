"""Induced smoothing, after Brown and Wang (2005), for moments that jump.

g is run at a fixed set of points around b. The regression of each row's errors on the points
gives a smoothed value and its derivatives, which replace those of g everywhere.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from jaxgmm.engine import linalg
from jaxgmm.engine.backend import Array, xp

_FEWEST_PAIRS = 16  # in each cube
_INNER = 0.6  # the standard deviation in the small cube


class Smoothing(NamedTuple):
    """The points b + width z, for the z of `offsets`."""

    width: Array  # (k, f): a column for each parameter that is not fixed
    inverse: Array  # (f, k): of the width
    lower: Array  # (k,): no point lies outside the bounds
    upper: Array
    noise: Array  # (l, l): a factor of the covariance of the roughness that is left in ḡ
    weight_factor: Array  # (l, l): R'R is Ω⁻¹ where the width was selected

    def points(self, params: Array) -> Array:
        """Shape (points, k). The first is `params`."""
        moves = offsets(self.width.shape[1]) @ self.width.T
        moved = xp.clip(params + moves, self.lower, self.upper)
        return xp.concatenate([params[None], moved[1:]])


@cache
def offsets(k: int) -> np.ndarray:
    """Zero, and then pairs ±z with unit covariance, spread evenly over a small and a large cube."""
    pairs, rng, cubes = max(_FEWEST_PAIRS, k + 2), np.random.default_rng(0), []
    for radius in (_INNER, np.sqrt(2 - _INNER**2)):
        cells = rng.permuted(np.tile(np.arange(pairs)[:, None], k), axis=0)
        half = (cells + 0.5 * (1 + np.arange(k)) / (1 + k)) / pairs - 0.5
        sizes, vectors = np.linalg.eigh(half.T @ half / pairs)
        half = radius * half @ (vectors / np.sqrt(sizes)) @ vectors.T
        cubes += [half, -half]
    return np.vstack([np.zeros(k), *cubes])


def smoothed(smoother: Smoothing, points: Array, errors_at: Callable[[Array], Array]) -> Array:
    """The value and the derivative in each parameter, shape (1 + k, m, rows).

    `errors_at(i)` is called for each of the `points` in turn. Those where g fails are left out.
    """
    count, k = len(points), smoother.width.shape[1]
    # The mean over a cube is biased by g's curvature, in proportion to its variance. With that as
    # a regressor, the intercept is free of the bias.
    variances = (offsets(k)[1:] ** 2).reshape(2, -1).mean(1).repeat(count // 2)
    moves = (points - points[0]) @ smoother.inverse.T
    regressors = xp.concatenate([xp.ones((count, 1)), moves, np.r_[0, variances][:, None]], 1)
    centre = errors_at(0)

    def add(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        sums, used = carry
        change = errors_at(index) - centre  # exactly zero where g is flat
        finite = xp.isfinite(change.sum())
        sums = sums + regressors[index][:, None, None] * xp.where(finite, change, 0.0)
        return sums, xp.place(used, xp.where(finite, 1.0, 0.0)[None], index, 0)

    sums, used = xp.fori_loop(1, count, add, (xp.zeros((2 + k, *centre.shape)), xp.ones(count)))
    factor, _ = linalg.inverse_factor((regressors.T * used) @ regressors)
    solver = factor.T @ factor
    solver = xp.concatenate([solver[:1], smoother.inverse.T @ solver[1:-1]])
    enough = linalg.kept(factor).all() & (used.sum() > max(count // 4, k + 2))
    stack = (solver @ sums.reshape(2 + k, -1)).reshape(-1, *centre.shape)
    return xp.concatenate([stack[:1] + centre, stack[1:]]) * xp.where(enough, 1.0, xp.nan)
