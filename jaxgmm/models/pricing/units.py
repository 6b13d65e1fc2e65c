"""Whether the returns and the factors of a factor model look like rates in one unit."""

import numpy as np

from jaxgmm.errors import DataWarning, listed, warn
from jaxgmm.models.pricing.two_passes import Model

# A return in percent has a larger standard deviation than this, and one in decimals a smaller.
_DIVIDE = 0.5
_APART = 25  # two returns in one unit differ in it by less than this factor


def warn_of_units(model: Model, returns: np.ndarray, factors: np.ndarray) -> None:
    """The arrays have a row for each asset and for each factor."""
    spreads, own, means = returns.std(1), factors.std(1), returns.mean(1)
    usual, assets, names = np.median(spreads), np.array(model.assets), np.array(model.factors)
    gross = np.any(
        [(np.abs(means / one - 1) < 0.3) & (spreads < 0.4 * one) for one in (1, 100)], axis=0
    ) & (returns.min(1) >= 0)
    if gross.any():
        warn(
            f"The values of {listed(assets[gross])} look like gross returns, and the model needs "
            "excess returns. Subtract the gross riskless rate.",
            DataWarning,
        )
    percent = spreads > _DIVIDE
    risky = spreads[~percent & (spreads > 1e-6)]
    if percent.any() and len(risky) and spreads[percent].min() > _APART * risky.max():
        warn(
            f"The returns of {listed(assets[percent])} look like percent, and the others like "
            "decimals. Put them in one unit.",
            DataWarning,
        )
    elif usual > _DIVIDE:
        _warn_of_factors("percent", names[(own > 0) & (own < min(0.2, usual / _APART))], "decimals")
    elif (large := own > max(_DIVIDE, _APART * usual)).any():
        # A factor that is no return has any unit, so a large one is suspect only if it tracks them.
        _warn_of_factors("decimals", names[large & (_explained(factors, returns) > 0.5)], "percent")


def _warn_of_factors(unit: str, names: np.ndarray, other: str) -> None:
    if len(names):
        warn(
            f"The returns look like {unit}, and {listed(names)} like {other}. The tests do not "
            "depend on that, but the betas of a factor that is a return are then off by a factor "
            "of 100, and its premium is not in the unit of the returns. Put them in one unit.",
            DataWarning,
        )


def _explained(factors: np.ndarray, returns: np.ndarray) -> np.ndarray:
    """The R² of each factor on the returns, of which there are few enough not to overfit."""
    factors, returns = ((x - x.mean(1, keepdims=True)).T for x in (factors, returns))
    returns = returns[:, :: 1 + 5 * returns.shape[1] // len(returns)]
    fitted = returns @ np.linalg.lstsq(returns, factors)[0]
    return np.asarray((fitted**2).sum(0) / np.maximum((factors**2).sum(0), 1e-300))
