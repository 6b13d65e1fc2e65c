"""Epstein and Zin's model is solved from its own start, on either side of the pole at ψ = 1."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, signal

from jaxgmm import models

ASSETS, BETA = ["wealth", "riskless", "r1", "r2"], 0.99


def economy(seed, gamma, psi, n=1000):
    """Lognormal growth and returns that the model prices, given the expected growth of x."""
    shocks = np.random.default_rng(seed).normal(size=(5, n + 1))
    theta, x = (1 - gamma) / (1 - 1 / psi), signal.lfilter([0, 1], [1, -0.6], 0.01 * shocks[0])
    growth = 0.005 + x + 0.01 * shocks[1]
    wealth = -np.log(BETA) + growth / psi + 0.04 * shocks[2] - theta * 0.04**2 / 2
    table = {"growth": np.exp(growth), "wealth": np.exp(wealth), "x": np.r_[x[1:], 0]}
    mean_log_m = np.log(BETA) - (0.005 + x) / psi - (theta - 1) * theta * 0.04**2 / 2
    of_m = np.array([-0.01 / psi, (theta - 1) * 0.04, 0, 0])
    loadings = np.array([[0, 0, 0, 0], [0.03, 0, 0.02, 0], [0, 0.05, 0, 0.02]])
    for name, own in zip(ASSETS[1:], loadings, strict=True):
        table[name] = np.exp(own @ shocks[1:] - mean_log_m - ((of_m + own) ** 2).sum() / 2)
    return pd.DataFrame(table)


def fitted(table, **options):
    factor = models.epstein_zin("growth", "wealth")
    return models.asset_pricing(factor, table, returns=ASSETS, instruments="x", **options)


def by_scipy(table, truth, held):
    """The one-step estimate from the truth, under the weight of 2SLS."""
    z = np.linalg.qr(np.c_[np.ones(len(table) - 1), table["x"][:-1]])[0]
    returns, growth = table[ASSETS].to_numpy()[1:], table["growth"].to_numpy()[1:]
    free = [name for name in truth if name not in held]

    def residuals(values):
        b = truth | dict(zip(free, values, strict=True))
        theta = (1 - b["gamma"]) / (1 - 1 / b["psi"])
        m = b["beta"] ** theta * growth ** (-theta / b["psi"]) * returns[:, 0] ** (theta - 1)
        return (z.T @ (m[:, None] * returns - 1)).ravel()

    start = [truth[name] for name in free]
    found = optimize.least_squares(residuals, start, xtol=1e-14, ftol=1e-14, gtol=1e-14)
    return truth | dict(zip(free, found.x, strict=True))


@pytest.mark.parametrize(("gamma", "psi"), [(5.0, 1.5), (4.0, 0.4)])
@pytest.mark.parametrize("held", [(), ("beta",), ("gamma",), ("psi",), ("beta", "gamma")])
def test_its_own_start_leads_to_the_minimum_beside_the_truth(gamma, psi, held):
    table, truth = economy(1, gamma, psi), {"beta": BETA, "gamma": gamma, "psi": psi}
    fit = fitted(table, method="one-step", constraint={name: truth[name] for name in held} or None)
    assert dict(fit.params) == pytest.approx(by_scipy(table, truth, held), rel=1e-4)


def test_a_bound_that_binds_beyond_the_pole_is_reached():
    table = economy(1, 6.0, 1.5)
    right = by_scipy(table, {"beta": BETA, "gamma": 5.0, "psi": 1.5}, ("gamma",))
    with pytest.warns(match="bound"):
        fit = fitted(table, method="one-step", bounds={"gamma": (0, 5)})
    assert dict(fit.params) == pytest.approx(right, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["two-step", "iterated", "cue"])
def test_every_sample_of_a_true_model_is_solved(method):
    for seed in range(20):
        fit = fitted(economy(seed, 5.0, 1.5), method=method)
        assert fit.converged
        assert 1.2 < fit.params["psi"] < 1.9
