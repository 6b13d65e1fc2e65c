"""Lumpy investment with a policy on a grid, solved in NumPy and matched to statistics."""

import numpy as np

import jaxgmm
from jaxgmm import models

DISCOUNT, FIRMS, YEARS = 0.9, 400, 10
WEAR = 3  # points of the grid that capital loses in a year, about a tenth of it
CAPITAL = np.geomspace(0.7, 15, 90)
LEFT = np.maximum(np.arange(90) - WEAR, 0)
INVESTMENT = CAPITAL - CAPITAL[LEFT, None]  # from each capital to each next one
SHOCKS = np.linspace(-2, 2, 5)
TRANSITION = np.exp(-((SHOCKS - 0.7 * SHOCKS[:, None]) ** 2))
TRANSITION /= TRANSITION.sum(1, keepdims=True)


def policy(b):
    """Next year's capital, as a position on the grid, for each shock and capital."""
    profit = 0.6 * np.exp(b["volatility"] * SHOCKS[:, None]) * CAPITAL**0.6
    cost = INVESTMENT + b["adjustment"] * INVESTMENT**2 / CAPITAL[:, None]
    value = profit / (1 - DISCOUNT)
    for _ in range(50):
        choice = (DISCOUNT * (TRANSITION @ value)[:, None] - cost).argmax(2)
        flow, before = profit - cost[np.arange(90), choice], value
        for _ in range(20):
            value = flow + DISCOUNT * np.take_along_axis(TRANSITION @ value, choice, 1)
        if np.abs(value - before).max() < 1e-4:
            return choice, profit
    raise RuntimeError("The value function did not converge.")


def simulate(rng, b, firms=5 * FIRMS):
    """A row for each firm, and a column for each year."""
    choice, profit = policy(b)
    shock, capital, rates, profits = np.full(firms, 2), np.full(firms, 45), [], []
    for draw in rng.random((20 + YEARS, firms)):
        shock = (draw[:, None] > TRANSITION.cumsum(1)[shock, :-1]).sum(1)
        rates.append(INVESTMENT[capital, choice[shock, capital]] / CAPITAL[capital])
        profits.append(profit[shock, capital] / CAPITAL[capital])
        capital = choice[shock, capital]
    return {"rate": np.transpose(rates[-YEARS:]), "profit": np.transpose(profits[-YEARS:])}


def statistics(data):
    rate, profit = data["rate"], data["profit"]
    return {
        "sd of investment": rate.std(),
        "sd of profit": profit.std(),
        "persistence": np.corrcoef(rate[:, 1:].ravel(), rate[:, :-1].ravel())[0, 1],
        "share of spikes": (rate > 0.2).mean(),
    }


rng = np.random.default_rng(1)
data = simulate(rng, {"adjustment": 0.5, "volatility": 0.2}, FIRMS)
fit = models.match_moments(
    simulate,
    statistics,
    data,
    {"adjustment": 1.0, "volatility": 0.1},
    draws=1,
    seed=0,
    covariance=jaxgmm.Robust(),  # firms are independent, and each is one row
    bounds={"adjustment": (0, None), "volatility": (0, None)},
    black_box=True,
    smooth=False,
)
print(fit)
