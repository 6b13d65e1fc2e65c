"""The return to schooling by instrumental variables, with its diagnostics.

Ability raises both schooling and wages and is not observed, so OLS overstates the true return of
0.08. The distance to a college and its fees move schooling alone.
"""

import numpy as np
import pandas as pd

import jaxgmm

rng = np.random.default_rng(1)
n, n_counties = 3000, 150
county = rng.integers(n_counties, size=n)
ability, luck = rng.standard_normal((2, n))
data = pd.DataFrame(
    {
        "county": county,
        "region": np.array(["east", "north", "south"])[county % 3],
        "distance": rng.exponential(1.0, n),
        "fees": rng.standard_normal(n_counties)[county],
        "experience": rng.uniform(0, 30, n),
    }
)
data["school"] = 13 - 0.6 * data["distance"] - 0.4 * data["fees"] + ability + rng.normal(size=n)
data["wage"] = np.exp(
    data.eval("1 + 0.08 * school + 0.04 * experience - 0.0008 * experience**2")
    + 0.1 * rng.standard_normal(n_counties)[county]
    + 0.15 * ability
    + 0.3 * luck
)

controls = "log(wage) ~ experience + I(experience**2) + region"
formula = f"{controls} + [school ~ distance + fees]"
clustered = jaxgmm.Cluster("county")

fit = jaxgmm.iv(formula, data, covariance=clustered)
print(fit, end="\n\n")
print(fit.first_stage(), end="\n\n")
print(fit.endogeneity_test("school"))
print(fit.omitted_variables_test("I(experience**3)"), end="\n\n")

ols = jaxgmm.iv(f"{controls} + school", data, covariance=clustered)
two_stage = jaxgmm.iv(formula, data, covariance=clustered, method="one-step")
print(jaxgmm.compare({"OLS": ols, "2SLS": two_stage, "GMM": fit}))
