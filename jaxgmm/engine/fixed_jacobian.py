"""The slopes in fixed parameters, which a fit leaves at zero and a test of them needs."""

from dataclasses import replace

import numpy as np

from jaxgmm.engine.backend import xp
from jaxgmm.engine.config import Estimate, Recipe
from jaxgmm.engine.inexact import bandwidth, noise
from jaxgmm.engine.sample import Sample
from jaxgmm.engine.tilting import ratio


def with_all_slopes(recipe: Recipe, sample: Sample, estimate: Estimate) -> tuple[Sample, Estimate]:
    """The sample with slopes in every parameter, and the estimate with those in its Jacobian."""
    if (fixed := recipe.region.fixed) is None:
        return sample, estimate
    found, loose = estimate.solution, replace(recipe, region=replace(recipe.region, fixed=None))
    sample = replace(sample, moments=sample.moments.fixing(()).tuned(None))
    if not recipe.smooth:
        sample = sample.tuned(bandwidth.settle(loose, sample, found.params[None])[0].cloud)
    elif sample.moments.box is not None:
        sample = sample.tuned(noise.measure(loose, sample, found.params))
    if found.tilt is None:
        jacobian = sample.linearize(found.params)[1]
    else:
        held = replace(sample, bandwidth=found.bandwidth)
        jacobian = ratio.implied(recipe, held, found.params, found.efficient_root)[1]
    # The other columns stay those whose first-order conditions the estimate meets.
    is_fixed = np.isin(np.arange(len(found.params)), fixed.positions)
    found = found._replace(jacobian=xp.where(is_fixed, jacobian, found.jacobian))
    return sample, estimate._replace(solution=found)
