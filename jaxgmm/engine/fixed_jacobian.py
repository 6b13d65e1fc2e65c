"""The slopes in fixed parameters, which a fit leaves at zero and a test of them needs."""

from dataclasses import replace

import numpy as np

from jaxgmm.engine.backend import xp
from jaxgmm.engine.config import Config, Estimate
from jaxgmm.engine.inexact import bandwidth, noise
from jaxgmm.engine.sample import Sample
from jaxgmm.engine.tilting import ratio


def with_full_jacobian(
    config: Config, sample: Sample, estimate: Estimate
) -> tuple[Sample, Estimate]:
    """The sample with slopes in every parameter, and the estimate with those in its Jacobian."""
    if (fixed := config.constraints.fixed) is None:
        return sample, estimate
    solution, loose = (
        estimate.solution,
        replace(config, constraints=replace(config.constraints, fixed=None)),
    )
    sample = replace(sample, moments=sample.moments.fixing(()).approximated(None))
    if not config.smooth:
        sample = sample.approximated(
            bandwidth.settle(loose, sample, solution.params[None])[0].cloud
        )
    elif sample.moments.box is not None:
        sample = sample.approximated(noise.measure(loose, sample, solution.params))
    if solution.tilt is None:
        jacobian = sample.linearize(solution.params)[1]
    else:
        held = replace(sample, bandwidth=solution.bandwidth)
        jacobian = ratio.implied(config, held, solution.params, solution.efficient_factor)[1]
    # The other columns stay those whose first-order conditions the estimate meets.
    is_fixed = np.isin(np.arange(len(solution.params)), fixed.positions)
    solution = solution._replace(jacobian=xp.where(is_fixed, jacobian, solution.jacobian))
    return sample, estimate._replace(solution=solution)
