"""What noise in the slopes of smoothed moments does to the covariance of the estimate.

Few rows jump inside the cloud, so G is noisy, and each overidentifying moment adds noise that looks
like information. Many weak moments do the same (Newey and Windmeijer, 2009).
"""

from functools import cache

import numpy as np

from jaxgmm.engine import linalg
from jaxgmm.engine.arrays import Array, xp
from jaxgmm.engine.covariance import omega
from jaxgmm.engine.inexact.cloud import Cloud, offsets
from jaxgmm.engine.recipe import Recipe, Solution
from jaxgmm.engine.sample import Sample

# The share of G'WG that may be put down to noise, which widens an error tenfold.
_MOST_NOISE = 0.9


def noise_stretch(recipe: Recipe, sample: Sample, found: Solution) -> Array | None:
    """(C - N)⁻¹C (k, k), where N is the part of C = G'WG that is noise. None if it has none."""
    k, cloud = len(found.params), sample.moments.tuning
    if not isinstance(cloud, Cloud) or sample.n_moments == k - recipe.region.n_restrictions:
        return None
    jacobian = found.root @ found.jacobian
    inverse, _ = recipe.region.solve(found.params, jacobian)
    unexplained = found.root - jacobian @ (inverse @ found.root)
    if sample.known_cov is None:
        noise = omega.slope_noise(recipe.covariance, sample, found.params, unexplained)
    else:  # with no rows to go by, the cloud is halved
        half = cloud._replace(width=cloud.width / 2, inverse=2 * cloud.inverse)
        change = unexplained @ (sample.tuned(half).linearize(found.params)[1] - found.jacobian)
        noise = _noise_per_change(cloud.width.shape[1]) * change.T @ change

    share = inverse @ inverse.T @ noise
    share = share / xp.maximum(_largest_root(share) / _MOST_NOISE, 1.0)
    return linalg.multiplier(share, linalg.column_norms(inverse.T))


@cache
def _noise_per_change(k: int) -> float:
    """The variance of G over that of its change when a cloud of k dimensions is halved.

    Jumps that fall at random make a moment a Brownian field. A sum of its values at the points z,
    with weights a that add up to zero, then has a variance in proportion to -Σ a_i a_j ‖z_i - z_j‖.
    """
    wide = offsets(k)[1:]
    points = np.vstack([wide, wide / 2])
    products = points @ points.T
    squares = np.diag(products)
    distances = np.sqrt(np.maximum(squares + squares[:, None] - 2 * products, 0))
    slope, change = np.vstack([wide, 0 * wide]), np.vstack([-wide, 2 * wide])
    return float((slope * (distances @ slope)).sum() / (change * (distances @ change)).sum())


def _largest_root(matrix: Array) -> Array:
    """A close upper bound on real eigenvalues, from the trace of the 16th power."""
    for _ in range(4):
        matrix = matrix @ matrix
    return xp.abs(xp.diag(matrix).sum()) ** (1 / 16)
