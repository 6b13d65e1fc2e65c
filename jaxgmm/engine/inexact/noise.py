"""How noisy a black box is, from what a polynomial leaves of it along a short line.

The idea is that of Moré and Wild (2011). It is measured at the start, and again near the minimum
if there is reason to.
"""

from dataclasses import replace

import numpy as np

from jaxgmm.engine import criterion, steps, watch
from jaxgmm.engine.inexact.differences import ROUNDING, Differences, spread
from jaxgmm.engine.recipe import Recipe
from jaxgmm.engine.sample import Sample
from jaxgmm.engine.solvers import trust_region

# Uneven, so that they cannot fall in step with a staircase.
_PLACES = np.array([0.0, -1.0, -0.62, -0.27, 0.37, 0.71, 0.98])
_DEGREE = 4
_FIRST_REACH = 1e-3  # of the line, as a share of each parameter
_ATTEMPTS, _ROUNDS = 4, 3
_QUIET = 100 * ROUNDING  # less noise than this is rounding


def settle(recipe: Recipe, sample: Sample, start: np.ndarray) -> tuple[Differences, np.ndarray]:
    """The differences that suit the neighbourhood of the first step's minimum, and that point."""
    root, how, params = steps.first_root(recipe, sample)[0], measure(recipe, sample, start), start
    watch.current.watcher.began(1)
    for _ in range(_ROUNDS):
        problem = criterion.weighted(sample.tuned(how._replace(central=False)), root, recipe.region)
        minimum = trust_region.minimise(problem, params, recipe.max_iterations)
        settled = criterion.is_settled(minimum.point, minimum.inverse, problem.slack)
        if not np.isfinite(minimum.point.cost) or (settled and how.level == ROUNDING):
            return how, (minimum.point.params if settled else params)
        params, before = minimum.point.params, how
        how = measure(recipe, sample, params, how.typical)
        if settled or minimum.exhausted or 0.1 < how.level / before.level < 10:
            break
    return how, params


def measure(
    recipe: Recipe, sample: Sample, params: np.ndarray, typical: np.ndarray | None = None
) -> Differences:
    """The differences that suit the noise at `params`."""
    assert sample.moments.box is not None
    lower, upper = recipe.region.limits(len(params))
    if typical is None:
        typical = np.where(params == 0, np.minimum(upper - lower, 1.0), np.abs(params))
    how = Differences(typical, lower, upper, np.zeros((sample.n_moments, 1)), np.zeros(()))
    direction = how.sizes(params) * (1.5 + np.sin(np.arange(1.0, 1 + len(params)) ** 2)) / 2.5
    reach, box = _FIRST_REACH, sample.moments.box.on(sample.columns)
    for _ in range(_ATTEMPTS):
        half = np.minimum(reach * direction, (upper - lower) / 2)
        middle = np.clip(params, lower + half, upper - half)
        points = list(np.clip(middle + np.outer(_PLACES, half), lower, upper))
        values = np.array(list(box.values(points)))
        rest, coarser = (_unexplained(values, degree) for degree in (_DEGREE, _DEGREE - 1))
        row_noise, change = _size(rest), _size(_unexplained(values, 0))
        levels = row_noise / (spread(values[0]) + change / reach + np.finfo(float).tiny)
        noisy = levels > _QUIET
        # Noise is as large after any polynomial. What a higher degree takes away is curvature.
        curved = noisy.any() and np.median(_size(coarser)[noisy] / row_noise[noisy]) > 10
        if not np.isfinite(values).all() or curved:
            reach /= 50
        elif not noisy.any():
            break
        else:
            plain = replace(sample, shift=None).tuned(how)
            noise = _unexplained(np.array([plain.mean(point) for point in points]), _DEGREE).T
            level = float(np.median(levels[noisy]))
            return how._replace(noise=2 * noise, row_noise=row_noise, level=level)
    return how


def _unexplained(values: np.ndarray, degree: int) -> np.ndarray:
    """Contrasts (free, ...) of the values at the places, whose squares add up to a variance."""
    basis = np.linalg.qr(np.vander(_PLACES, degree + 1), "complete")[0][:, degree + 1 :]
    return np.asarray(np.tensordot(basis.T, values - values[0], 1) / np.sqrt(basis.shape[1]))


def _size(contrasts: np.ndarray) -> np.ndarray:
    return np.asarray(np.sqrt((contrasts**2).sum(0).mean(-1)))
