"""How noisy a black box is, from what a polynomial leaves of it along a short line.

The idea is that of Moré and Wild (2011). It is measured at the start, and again near the minimum
if there is reason to.
"""

from dataclasses import replace

import numpy as np

from jaxgmm.engine import criterion, monitor, steps
from jaxgmm.engine.config import Config
from jaxgmm.engine.inexact.differences import ROUNDING, Differences, spread
from jaxgmm.engine.sample import Sample
from jaxgmm.engine.solvers import solver

# Uneven, so that they cannot fall in step with a staircase.
_PLACES = np.array([0.0, -1.0, -0.62, -0.27, 0.37, 0.71, 0.98])
_DEGREE = 4
_FIRST_LENGTH = 1e-3  # of the line, as a share of each parameter
_ATTEMPTS, _SHORTER, _ROUNDS = 6, 50, 3
_QUIET = 100 * ROUNDING  # less noise than this is rounding
# More than this share of the change along a line may be sharp curvature, as a shorter one shows.
_SURELY_NOISE = 1e-4


def calibrate(config: Config, sample: Sample, start: np.ndarray) -> tuple[Differences, np.ndarray]:
    """The differences that suit the neighbourhood of the first step's minimum, and that point."""
    factor, _ = steps.first_factor(config, sample)
    how, params = measure(config, sample, start), start
    monitor.current.callback.began(1)
    for _ in range(_ROUNDS):
        one_sided = sample.approximated(how._replace(central=False))
        objective = criterion.weighted(one_sided, factor, config.constraints)
        minimum = solver.trust_region(objective, params, config.max_iterations)
        converged = objective.tolerances.covers(minimum.point, minimum.inverse)
        if not np.isfinite(minimum.point.cost) or (converged and how.level == ROUNDING):
            return how, (minimum.point.params if converged else params)
        params, before = minimum.point.params, how
        how = measure(config, sample, params, how)
        if converged or minimum.exhausted or 0.1 < how.level / before.level < 10:
            break
    return how, params


def measure(
    config: Config, sample: Sample, params: np.ndarray, earlier: Differences | None = None
) -> Differences:
    """The differences that suit the noise at `params`."""
    assert sample.moments.box is not None
    lower, upper = config.constraints.reach(len(params))
    box, silent = sample.moments.box.on(sample.columns), np.zeros((sample.n_moments, 1))
    typical = np.where(params == 0, np.minimum(upper - lower, 1.0), np.abs(params))
    usual = spread(next(box.values([params])))
    if not sample.has_rows:  # a distance may be zero from the start
        usual = np.maximum(usual, np.sqrt(np.diag(sample.known_cov)))
    if earlier is not None:
        typical, usual = earlier.typical, np.maximum(earlier.usual, usual)
    how = Differences(typical, lower, upper, silent, np.zeros(()), usual)
    direction = how.sizes(params) * (1.5 + np.sin(np.arange(1.0, 1 + len(params)) ** 2)) / 2.5
    length, tentative = _FIRST_LENGTH, None
    for _ in range(_ATTEMPTS):
        half = np.minimum(length * direction, (upper - lower) / 2)
        middle = np.clip(params, lower + half, upper - half)
        points = list(np.clip(middle + np.outer(_PLACES, half), lower, upper))
        line = _Line(np.array(list(box.values(points))), length)
        length /= _SHORTER
        if line.too_long:
            tentative = None
        elif line.level == ROUNDING:
            # A staircase is quiet between its steps too, but it leaves no bend there.
            return how if tentative is None or line.bent else tentative
        elif tentative is not None and line.left[-1].max() > tentative.row_noise.max() / 300:
            return tentative
        else:
            plain = replace(sample, shift=None).approximated(how)
            noise = _unexplained(np.array([plain.mean(point) for point in points]), _DEGREE).T
            tentative = how._replace(noise=2 * noise, row_noise=line.left[-1], level=line.level)
            if line.share < _SURELY_NOISE:
                break
    return tentative or how


class _Line:
    """What the errors (places, m, rows) along one line show."""

    def __init__(self, values: np.ndarray, length: float) -> None:
        # The size (m,) of what a polynomial of each degree leaves.
        self.left = left = [_size(_unexplained(values, degree)) for degree in range(_DEGREE + 1)]
        levels = left[-1] / (spread(values[0]) + left[0] / length + np.finfo(float).tiny)
        noisy = levels > _QUIET
        self.level = float(np.median(levels[noisy])) if noisy.any() else ROUNDING
        self.share = np.median(left[-1][noisy] / left[0][noisy]) if noisy.any() else 0.0
        self.bent = bool((left[1] > 1e-3 * left[0]).any())
        # Noise is as large after any polynomial. What a higher degree takes away is curvature.
        curved = noisy.any() and np.median(left[-2][noisy] / left[-1][noisy]) > 10
        self.too_long = curved or not np.isfinite(values).all()


def _unexplained(values: np.ndarray, degree: int) -> np.ndarray:
    """Contrasts (free, ...) of the values at the places, whose squares add up to a variance."""
    basis = np.linalg.qr(np.vander(_PLACES, degree + 1), "complete")[0][:, degree + 1 :]
    return np.asarray(np.tensordot(basis.T, values - values[0], 1) / np.sqrt(basis.shape[1]))


def _size(contrasts: np.ndarray) -> np.ndarray:
    return np.asarray(np.sqrt((contrasts**2).sum(0).mean(-1)))
