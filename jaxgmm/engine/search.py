"""Where else to start, for a criterion that is defined by its lowest minimum.

The CUE's criterion and the likelihood ratio stop rising far from the estimate, and may fall again.
A value costs much less than a minimisation, so they are first read along a few lines.
"""

import numpy as np

from jaxgmm.engine import linalg
from jaxgmm.engine.arrays import Array, xp
from jaxgmm.engine.criterion import Criterion
from jaxgmm.engine.region import Region

ZERO = 1e-8  # a statistic below this is at its lowest minimum, wherever it is

_MOST_VALLEYS = 4
_DIP = 1e-3  # a fall by less than this share is no sign of another valley
# How far to look, in changes of b that move the moments by one row's standard deviation. Linear
# moments are near their limit much sooner than those with a power or an exponential.
_REACH, _LINEAR_REACH = 1024, 16


def axes_at(region: Region, params: Array, jacobian: Array, n_obs: Array) -> Array:
    """Row j of (k, k) moves b_j by a standard error, and the others as they covary with it.

    `jacobian` (l, k) is that of the moments, whitened. What the region fixes has a row of NaN.
    """
    inverse, _ = region.solve(params, jacobian)
    cov = inverse @ inverse.T / n_obs
    return cov / xp.sqrt(xp.where(xp.diag(cov) > 0, xp.diag(cov), xp.nan))[:, None]


def valleys(problem: Criterion, centre: Array, axes: Array, linear: bool) -> Array:
    """Starts (count, k) beyond a ridge from `centre` (k,), the lowest first, and then rows of NaN.

    The criterion is read both ways along each of `axes` (·, k), at distances that grow by a factor.
    """
    count = int(np.clip(32 // len(axes), 8, 16))
    reach = (_LINEAR_REACH if linear else _REACH) * xp.sqrt(problem.n_obs)
    distances = (2 * reach) ** np.linspace(0, 1, count) / 2
    scale = 1 / linalg.nonzero(xp.where(xp.isfinite(axes), xp.abs(axes), 0.0).max(0))

    def evaluate(point: Array) -> tuple[Array, Array]:
        point, feasible = problem.region.enter(point, scale)
        height = problem.n_obs * (problem.measure(point) ** 2).sum()
        return point, xp.where(feasible & xp.isfinite(height), height, xp.inf)

    def read(point: Array) -> tuple[Array, Array]:
        return xp.cond(xp.isfinite(point).all(), evaluate, lambda x: (x, xp.float64(xp.inf)), point)

    ends = centre + reach * axes if linear else axes[:0]
    _, heights = xp.map(read, xp.concatenate([centre[None], ends]))
    at_centre = heights[0] + xp.zeros((2 * len(axes), 1))
    if linear and problem.region.bounds is None:
        # Both ends of a line have one limit. If that is far above, the line has only one valley.
        high = xp.isfinite(heights[1:]) & (heights[1:] > 4 * (heights[0] + problem.n_moments))
        axes = xp.where(high[:, None], xp.nan, axes)
    moves = xp.concatenate([axes, -axes])[:, None] * distances[:, None]
    points, heights = xp.map(read, (centre + moves).reshape(-1, len(centre)))
    heights = heights.reshape(-1, count)
    inner = xp.concatenate([at_centre, heights[:, :-1]], axis=1)
    # A line that still falls at its end is worth following only if it has come low enough.
    outer = xp.concatenate([heights[:, 1:], 1.5 * at_centre], axis=1)
    ridge = xp.where(np.tri(count, dtype=bool), inner[:, None], 0.0).max(2)
    dips = (heights < inner) & (heights <= outer) & (heights < (1 - _DIP) * ridge)
    ranked = xp.where(dips, heights, xp.inf).ravel()
    lowest = ranked.argsort()[:_MOST_VALLEYS]
    return xp.where(xp.isfinite(ranked[lowest])[:, None], points[lowest], xp.nan)


def usable_first(starts: Array) -> tuple[Array, Array]:
    """`starts` (count, k) with those that hold a NaN last, and how many hold none."""
    unusable = ~xp.isfinite(starts).all(1)
    return starts[unusable.argsort(stable=True)], (~unusable).sum()
