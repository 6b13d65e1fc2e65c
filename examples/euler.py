import jax.numpy as jnp

import jaxgmm


def euler(w, b):  # one observation in, its moments out
    error = b["beta"] * w["growth"] ** -b["gamma"] * w["tbill"] - 1
    return error * jnp.array([1, w["growth_lag"], w["tbill_lag"]])


data = jaxgmm.datasets.us_consumption()
model = jaxgmm.GMM(euler, covariance=jaxgmm.HAC())
fit = model.fit(data, start={"beta": 1.0, "gamma": 1.0}, missing="drop")
print(fit)
