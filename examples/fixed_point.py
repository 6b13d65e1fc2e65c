"""When to replace a machine, after Rust (1987): a model with an inner fixed point."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxgmm
from jaxgmm import models

STATES, DISCOUNT = 10, 0.9
WEAR = np.arange(STATES)
# Each period the wear stays as it is, or rises by one.
TRANSITION = 0.4 * np.eye(STATES) + 0.6 * np.eye(STATES)[np.minimum(WEAR + 1, STATES - 1)]


def chance_of_replacing(b):
    """Solve the Bellman equation. Each choice has a logit taste shock."""

    def choices(value):
        future = DISCOUNT * TRANSITION @ value
        return future - b["upkeep"] * WEAR, future[0] - b["price"]

    value = models.fixed_point(lambda value: jnp.logaddexp(*choices(value)), np.zeros(STATES))
    keep, replace = choices(value)
    return jax.nn.sigmoid(replace - keep)


def moments(w, b):
    # No row enters the fixed point, so it is solved once for each b and not once for each row.
    error = w["replaced"] - chance_of_replacing(b)[w["wear"]]
    return error * jnp.array([1, w["wear"], w["wear"] ** 2])


def simulate(key, b):
    first, second = jax.random.split(key)
    wear = jax.random.randint(first, (2000,), 0, STATES)
    return {"wear": wear, "replaced": jax.random.bernoulli(second, chance_of_replacing(b)[wear])}


truth = {"upkeep": 0.4, "price": 3.0}
model = jaxgmm.GMM(moments)
fit = model.fit(simulate(jax.random.key(0), truth), start={"upkeep": 0.1, "price": 1.0})
print(fit, end="\n\n")
print(fit.bootstrap(199, seed=0), end="\n\n")
print(model.monte_carlo(simulate, truth, replications=200, seed=0))
