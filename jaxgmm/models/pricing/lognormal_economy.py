"""A lognormal economy in which the Euler equations of power utility hold exactly."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgmm import checks
from jaxgmm.errors import OptionError
from jaxgmm.models.pricing.discount_factors import lag_name
from jaxgmm.tracing import flags


@checks.known_options
def lognormal_economy(
    n_obs: int,
    *,
    lags: int = 1,
    mean_growth: float = 0.005,
    growth_volatility: float = 0.02,
    persistence: float = 0.5,
    volatilities: Any = (0.04, 0.08),
    correlation: float = 0.5,
) -> Callable[[Array, Any], dict[str, Array]]:
    """A simulator of an economy in which power utility prices every asset.

    Log growth is a stationary AR(1) with shocks of standard deviation σ. With μ its conditional
    mean, the log riskless return is f = -log β + γμ - γ²σ²/2. A risky asset with volatility s,
    whose shock has correlation c with that of growth, has the mean log return f + γσsc - s²/2. Then
    E[β G^(-γ) R | past] = 1 for every asset (Hansen and Singleton, 1983).

    Parameters
    ----------
    n_obs : int
        The number of periods.
    lags : int, default 1
        How many lags of each column to add, named `growth_lag1` and so on.
    mean_growth : float, default 0.005
        The mean of log growth.
    growth_volatility : float, default 0.02
        The standard deviation σ of its shocks.
    persistence : float, default 0.5
        Its autoregressive coefficient.
    volatilities : list of float, default (0.04, 0.08)
        The volatility s of each risky asset.
    correlation : float, default 0.5
        The correlation c.

    Returns
    -------
    callable
        `simulate(key, b)`, which reads `b["beta"]` and `b["gamma"]`. It returns a dict of the gross
        rates `growth`, `riskless`, and `r1`, `r2`, ... for the risky assets, and of their lags.

    Examples
    --------
    >>> import jax
    >>> from jaxgmm import models
    >>> simulate = models.lognormal_economy(100, volatilities=[0.08], lags=0)
    >>> sorted(simulate(jax.random.key(0), {"beta": 0.99, "gamma": 2.0}))
    ['growth', 'r1', 'riskless']
    """
    n_obs, lags = checks.whole_number("n_obs", n_obs), checks.whole_number("lags", lags, least=0)
    _within("mean_growth", mean_growth, -np.inf, np.inf)
    _within("growth_volatility", growth_volatility, 0, np.inf)
    _within("persistence", persistence, -1, 1)
    _within("correlation", correlation, -1, 1)
    risks = np.ravel(_within("volatilities", volatilities, 0, np.inf))[:, None]
    names = ["growth", "riskless", *(f"r{j + 1}" for j in range(len(risks)))]

    def step(last: Array, shock: Array) -> tuple[Array, Array]:
        return persistence * last + shock, last

    @flags.for_own_code()
    def simulate(key: Array, b: Any) -> dict[str, Array]:
        draws = jax.random.normal(key, (1 + len(risks), 1 + lags + n_obs))
        first = growth_volatility * draws[0, 0] / np.sqrt(1 - persistence**2)
        common, own = draws[0, 1:], draws[1:, 1:]
        expected = mean_growth + persistence * lax.scan(step, first, growth_volatility * common)[1]
        price_of_risk = b["gamma"] * growth_volatility
        riskless = -jnp.log(b["beta"]) + b["gamma"] * expected - price_of_risk**2 / 2
        surprise = correlation * common + np.sqrt(1 - correlation**2) * own
        risky = riskless + price_of_risk * risks * correlation - risks**2 / 2 + risks * surprise
        rates = jnp.exp(jnp.vstack([expected + growth_volatility * common, riskless, risky]))
        return {
            lag_name(name, j): rates[i, lags - j : lags - j + n_obs]
            for i, name in enumerate(names)
            for j in range(lags + 1)
        }

    return simulate


def _within(option: str, value: Any, low: float, high: float) -> np.ndarray:
    values = np.asarray(value)
    if values.dtype.kind not in "fi" or not ((low < values) & (values < high)).all():
        raise OptionError(f"{option} must lie strictly between {low} and {high}, not {value!r}.")
    return values
