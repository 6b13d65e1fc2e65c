"""The runs that release 0.9.0 stored in `format_1`, under `HAC()` and no further option."""

import jax
import numpy as np

import jaxgmm

ROWS = np.arange(60)
DATA = {"y": np.sin(ROWS**2), "x": np.cos(ROWS**3), "firm": ROWS // 3}


def study(folder, covariance):
    def simulate(key, b):
        return b[0] + jax.random.normal(key, (40, 2))

    model = jaxgmm.GMM(lambda w, b: w - b[0], covariance=covariance)
    return model.monte_carlo(simulate, [1.0], replications=4, seed=0, checkpoint=folder)


def absorbed(folder, covariance, **options):
    fit = jaxgmm.iv("y ~ x", DATA, absorb="firm", covariance=covariance, **options)
    return fit.bootstrap(4, seed=0, checkpoint=folder)


def stages(folder, covariance):
    first = jaxgmm.GMM(lambda w, a: w["x"] - a, covariance=covariance).fit(DATA, 0.0)
    second = jaxgmm.models.two_stage(first, lambda w, b, a: w["y"] - a - b, DATA, 0.0)
    return second.bootstrap(4, seed=0, checkpoint=folder)


RUNS = {"hac_study": study, "hac_absorbed": absorbed, "hac_stages": stages}
