"""The consumption Euler equation on US data, by three estimators."""

import numpy as np

import jaxgmm
from jaxgmm import models

data = jaxgmm.datasets.us_consumption()
fits = {
    method: models.asset_pricing(
        models.power_utility("growth"),
        data,
        returns="tbill",
        instruments=["growth", "tbill"],
        method=method,
        covariance=jaxgmm.HAC(lags=4),
    )
    for method in ("two-step", "iterated", "cue")
}
print(jaxgmm.compare(fits), end="\n\n")

# With HAC errors the bootstrap resamples blocks of consecutive quarters.
print(fits["two-step"].bootstrap(999, seed=0), end="\n\n")

# The S set is valid even if lagged values say little about future growth. It tests the model as
# well as gamma, and here it rejects every estimate above. What it keeps lies far away, where the
# CUE criterion is lower still: the CUE above is only a local minimum.
print(fits["cue"].confidence_set({"gamma": np.linspace(-20, 100, 121)}))
