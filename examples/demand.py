"""Logit demand with a random coefficient, after Berry, Levinsohn and Pakes (1995)."""

import jax.numpy as jnp
import numpy as np

import jaxgmm
from jaxgmm import models

MARKETS, PRODUCTS = 400, 5
TASTES, WEIGHTS = np.polynomial.hermite_e.hermegauss(9)
WEIGHTS /= WEIGHTS.sum()


def shares(utility, quality, spread):
    """One market's shares, when the taste for quality is normal."""
    attraction = jnp.exp(utility[:, None] + spread * quality[:, None] * TASTES)
    return attraction / (1 + attraction.sum(0)) @ WEIGHTS


def moments(market, b):
    """A row is a market, so its products may depend on each other in any way."""
    quality, cost, observed = market["quality"], market["cost"], market["shares"]

    def update(utility):
        return utility + jnp.log(observed / shares(utility, quality, b["spread"]))

    utility = models.fixed_point(update, jnp.log(observed / (1 - observed.sum())))
    unobserved = utility - b["const"] - b["quality"] * quality - b["price"] * market["price"]
    crowding = ((quality[:, None] - quality) ** 2).sum(1)
    return jnp.stack([jnp.ones(PRODUCTS), quality, cost, quality**2, crowding]) @ unobserved


quality, cost, unobserved = np.random.default_rng(0).normal(size=(3, MARKETS, PRODUCTS))
price = 2 + 0.5 * cost + 0.2 * unobserved
utility = 1 + quality - price + 0.3 * unobserved
sold = np.array([shares(*market, 0.8) for market in zip(utility, quality, strict=True)])

data = {"quality": quality, "cost": cost, "price": price, "shares": sold}
start = {"const": 0.0, "quality": 0.0, "price": 0.0, "spread": 0.3}
print(jaxgmm.GMM(moments, bounds={"spread": (0, None)}).fit(data, start))
