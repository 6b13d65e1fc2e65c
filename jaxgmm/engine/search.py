"""Where else to start, for a criterion that is defined by its lowest minimum.

The CUE's criterion and the likelihood ratio stop rising far from the estimate, and may fall again.
A value costs much less than a minimisation, so they are first read along a few lines.
"""

from typing import Any

import numpy as np

from jaxgmm.engine import linalg
from jaxgmm.engine.backend import Array, xp
from jaxgmm.engine.constraints import Constraints
from jaxgmm.engine.criterion import Criterion

ZERO = 1e-8  # a statistic below this is at its lowest minimum, wherever it is

_MOST_VALLEYS = 4
_DIP = 1e-3  # a fall by less than this share is no sign of another valley
# How far to look, in changes of b that move the moments by one row's standard deviation. Linear
# moments are near their limit much sooner than those with a power or an exponential.
_DISTANCE, _LINEAR_DISTANCE = 1024, 16
# A nonlinear model is also read at these multiples of the estimate, whose mirror image may fit.
_MULTIPLES = (-2, -1, -0.5, 0.5, 2)
_PROMISE = 0.8  # a place between two points is read if it may be below this share of both


def axes_at(constraints: Constraints, params: Array, jacobian: Array, n_obs: Array) -> Array:
    """Row j of (k, k) moves b_j by a standard error, and the others as they covary with it.

    `jacobian` (l, k) is that of the moments, whitened. A fixed parameter has a row of NaN.
    """
    inverse, _ = constraints.solve(params, jacobian)
    cov = inverse @ inverse.T / n_obs
    return cov / xp.sqrt(xp.where(xp.diag(cov) > 0, xp.diag(cov), xp.nan))[:, None]


def valleys(objective: Criterion, centre: Array, axes: Array, own: Array, linear: bool) -> Array:
    """Starts (count, k) beyond a ridge from `centre` (k,), the lowest first, and then rows of NaN.

    The criterion is read along each of `axes` (k, k). `own` (k,) are the estimate's values.
    """
    scale = 1 / linalg.nonzero(xp.where(xp.isfinite(axes), xp.abs(axes), 0.0).max(0))

    def evaluate(point: Array) -> tuple[Array, Array]:
        point, feasible = objective.constraints.enter(point, scale)
        residual = xp.sqrt(objective.n_obs) * objective.measure(point)
        return point, xp.where(feasible, residual, xp.nan)

    def skip(point: Array) -> tuple[Array, Array]:
        return point, xp.nan + xp.zeros(objective.n_moments)

    def read(point: Array) -> Any:
        return xp.cond(xp.isfinite(point).all(), evaluate, skip, point)

    offsets = _offsets(objective, centre, axes, own, linear)
    if linear and objective.constraints.bounds is None:
        # Both ends of a line have one limit. If that is far above, the line has only one valley.
        ends = xp.concatenate([centre[None], centre + offsets[:, -1:] * axes])
        limits = _heights(xp.map(read, ends)[1])
        high = xp.isfinite(limits[1:]) & (limits[1:] > 4 * (limits[0] + objective.n_moments))
        axes = xp.where(high[:, None], xp.nan, axes)
        if xp.eager and high.all():
            return axes[:0]
    points = (centre + offsets[:, :, None] * axes[:, None]).reshape(-1, len(centre))
    points, residuals = xp.map(read, points)
    heights = _heights(residuals)

    # A point beside a valley that is too narrow for these steps moves into it.
    which, inside = _between(*(x.reshape(*offsets.shape, -1) for x in (points, residuals)))
    inside, residuals = xp.map(read, inside)
    moves = (xp.arange(len(points))[:, None] == which) & (_heights(residuals) < heights[:, None])
    moved, to = moves.any(1), moves.argmax(1)
    points = xp.where(moved[:, None], inside[to], points)
    heights = xp.where(moved, _heights(residuals)[to], heights)

    dips = _dips(offsets, heights.reshape(offsets.shape), moved.reshape(offsets.shape))
    ranked = xp.where(dips.ravel(), heights, xp.inf)
    lowest = ranked.argsort()[:_MOST_VALLEYS]
    return xp.where(xp.isfinite(ranked[lowest])[:, None], points[lowest], xp.nan)


def _offsets(objective: Criterion, centre: Array, axes: Array, own: Array, linear: bool) -> Array:
    """Where to read each line (k, m), in standard errors from the centre and in rising order."""
    errors, count = xp.diag(axes)[:, None], int(np.clip(32 // len(axes), 8, 13))
    room = (xp.stack(objective.constraints.limits(len(centre)), axis=1) - centre[:, None]) / errors
    furthest = (_LINEAR_DISTANCE if linear else _DISTANCE) * xp.sqrt(objective.n_obs)
    ends = xp.minimum(xp.abs(room), furthest)[:, :, None]
    distances = xp.minimum((2 * ends) ** np.linspace(0, 1, count) / 2, ends)
    offsets = [-distances[:, 0], 0 * errors, distances[:, 1]]
    if not linear:
        multiples = (own[:, None] * np.array(_MULTIPLES) - centre[:, None]) / errors
        offsets.append(xp.clip(multiples, room[:, :1], room[:, 1:]))
    if not linear and objective.constraints.bounds is not None:
        even = room[:, :1] + np.linspace(0, 1, count + 2)[1:-1] * (room[:, 1:] - room[:, :1])
        offsets.append(xp.where(xp.isfinite(even), even, 0.0))
    return xp.sort(xp.concatenate(offsets, axis=1), axis=1)


def _heights(residuals: Array) -> Array:
    heights = (residuals**2).sum(-1)
    return xp.where(xp.isfinite(heights), heights, xp.inf)


def _between(points: Array, residuals: Array) -> tuple[Array, Array]:
    """Where the residual would be least if it ran straight between neighbours on a line.

    Takes (lines, m, k) and (lines, m, l). Returns the flat position of the lower neighbour (count,)
    and the place (count, k), which is NaN unless it promises to be well below both.
    """
    change, heights = residuals[:, 1:] - residuals[:, :-1], _heights(residuals)
    share = xp.clip(-(change * residuals[:, :-1]).sum(2) / (change**2).sum(2), 0, 1)[:, :, None]
    least = _heights(residuals[:, :-1] + share * change)
    promising = least < _PROMISE * xp.minimum(heights[:, :-1], heights[:, 1:])
    places = xp.where(promising[:, :, None], points[:, :-1] * (1 - share), xp.nan)
    places = (places + points[:, 1:] * share).reshape(-1, points.shape[2])
    lower = np.arange(heights.size).reshape(heights.shape)[:, :-1] + (share[:, :, 0] > 0.5)
    best = xp.where(promising, least, xp.inf).ravel().argsort()[: 2 * _MOST_VALLEYS]
    return lower.ravel()[best], places[best]


def _dips(offsets: Array, heights: Array, moved: Array) -> Array:
    """Which points (lines, m) lie in a valley, with a ridge between them and the centre."""
    at_centre = xp.where(offsets == 0, heights, xp.inf).min(1, keepdims=True)
    # A line that still falls at its end is worth following only if it has come low enough.
    padded = xp.concatenate([1.5 * at_centre, heights, 1.5 * at_centre], axis=1)
    inner = xp.where(offsets > 0, padded[:, :-2], padded[:, 2:])
    outer = xp.where(offsets > 0, padded[:, 2:], padded[:, :-2])
    on_the_way = offsets[:, None] * (offsets[:, :, None] - offsets[:, None]) >= 0
    ridge = xp.where(on_the_way, heights[:, None], 0.0).max(2)
    low = (moved | ((heights < inner) & (heights <= outer))) & (heights < (1 - _DIP) * ridge)
    # The solver goes down a slope from the centre by itself, but on a long one it may overshoot.
    return low & ((ridge > at_centre) | (heights < at_centre - 1))


def usable_first(starts: Array) -> tuple[Array, Array]:
    """`starts` (count, k) with those that hold a NaN last, and how many hold none."""
    unusable = ~xp.isfinite(starts).all(1)
    return starts[unusable.argsort(stable=True)], (~unusable).sum()
