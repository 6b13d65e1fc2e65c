"""Two-step, iterated and CU GMM in small samples, after Hansen, Heaton and Yaron (1996).

The economy is lognormal and not their Markov chain, so the figures are not theirs. The script has
no code for any one device: the study runs where JAX runs.
"""

import jaxgmm
from jaxgmm import models

truth = {"beta": 0.99, "gamma": 2.0}
g = models.pricing_moments(
    models.power_utility("growth"),
    returns=["riskless", "r1", "r2"],
    instruments=["growth", "r1", "r2"],
)

for n_obs in (100, 400):  # each size compiles the three estimators once more
    economy = models.lognormal_economy(n_obs)
    # One seed gives the three estimators the same samples.
    studies = {
        method: jaxgmm.GMM(g, method=method).monte_carlo(economy, truth, replications=200, seed=0)
        for method in ("two-step", "iterated", "cue")
    }
    print(f"n = {n_obs}", jaxgmm.compare(studies), sep="\n", end="\n\n")
