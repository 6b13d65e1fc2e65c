"""Induced smoothing, after Brown and Wang (2005), for moments that jump.

g is run at a fixed cloud of points around b. The regression of each row's errors on the points
gives a smoothed value and its slopes, which stand in for g and its derivative everywhere.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from jaxgmm.engine import linalg
from jaxgmm.engine.arrays import Array, xp

_FEWEST_PAIRS = 32


class Cloud(NamedTuple):
    """The points b + width z, for the z of `offsets`."""

    width: Array  # (k, k)
    inverse: Array  # of the width
    lower: Array  # (k,): no point lies outside the bounds
    upper: Array
    noise: Array  # (l, l): a root of the covariance of the roughness that is left in ḡ

    def points(self, params: Array) -> Array:
        """Shape (points, k). The first is `params`."""
        moved = xp.clip(params + offsets(len(params)) @ self.width.T, self.lower, self.upper)
        return xp.concatenate([params[None], moved[1:]])


@cache
def offsets(k: int) -> np.ndarray:
    """Zero, and then pairs ±z with unit covariance, spread evenly over a cube."""
    pairs = max(_FEWEST_PAIRS, 2 * k)
    cells = np.random.default_rng(0).permuted(np.tile(np.arange(pairs)[:, None], k), axis=0)
    half = (cells + 0.5 * (1 + np.arange(k)) / (1 + k)) / pairs - 0.5
    sizes, vectors = np.linalg.eigh(half.T @ half / pairs)
    half = half @ (vectors / np.sqrt(sizes)) @ vectors.T
    return np.vstack([np.zeros(k), half, -half])


def smoothed(cloud: Cloud, points: Array, errors_at: Callable[[Array], Array]) -> Array:
    """The value and the slope in each parameter, shape (1 + k, m, rows).

    `errors_at(i)` is called for each of the `points` in turn. Those where g fails are left out.
    """
    count, k = points.shape
    regressors = xp.concatenate([xp.ones((count, 1)), (points - points[0]) @ cloud.inverse.T], 1)
    centre = errors_at(0)

    def add(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        sums, used = carry
        change = errors_at(index) - centre  # exactly zero where g is flat
        finite = xp.isfinite(change.sum())
        sums = sums + regressors[index][:, None, None] * xp.where(finite, change, 0.0)
        return sums, xp.place(used, xp.where(finite, 1.0, 0.0)[None], index, 0)

    sums, used = xp.fori_loop(1, count, add, (xp.zeros((1 + k, *centre.shape)), xp.ones(count)))
    root, _ = linalg.inverse_root((regressors.T * used) @ regressors)
    solver = root.T @ root
    solver = xp.concatenate([solver[:1], cloud.inverse.T @ solver[1:]])
    enough = linalg.kept(root).all() & (used.sum() > max(count // 4, k + 1))
    layers = (solver @ sums.reshape(1 + k, -1)).reshape(sums.shape)
    return xp.concatenate([layers[:1] + centre, layers[1:]]) * xp.where(enough, 1.0, xp.nan)
