"""Time structural models and fixed effects beside the programs that specialise in each.

    pip install pyblp pyfixest
    python benchmarks/specialists.py [cereal] [cars] [replacement] [absorbed]

jaxgmm's times are those of a first fit, with its compilation. The estimates must agree.
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import optimize, special

import jaxgmm
from jaxgmm import models


def timed(work, repeats=1):
    """The least time that `work` took, and its result."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - began)
    return min(times), result


def logit_demand(markets, shares, weights, utilities):
    """Berry's mean utilities, for products in markets of any size. `utilities` is (n, agents)."""
    scaled, outside = jnp.exp(utilities), 1 - np.bincount(markets, shares)

    def update(delta):
        chosen = jnp.exp(delta)[:, None] * scaled
        total = 1 + jax.ops.segment_sum(chosen, markets, len(outside), indices_are_sorted=True)
        return delta + np.log(shares) - jnp.log((chosen * (weights / total)[markets]).sum(1))

    return models.fixed_point(update, np.log(shares / outside[markets]))


def cereal():
    """Nevo's demand model: 94 markets, 14 parameters, product effects removed."""
    import pyblp

    pyblp.options.verbose = False
    products = pd.read_csv(pyblp.data.NEVO_PRODUCTS_LOCATION).assign(one=1.0)
    agents = pd.read_csv(pyblp.data.NEVO_AGENTS_LOCATION)
    sigma = np.array([0.3302, 2.4526, 0.0163, 0.2441])
    pi = np.array(
        [
            [5.4819, 0, 0.2037, 0],
            [15.8935, -1.2, 0, 2.6342],
            [-0.2506, 0, 0.0511, 0],
            [1.2650, 0, -0.8091, 0],
        ]
    )
    markets, shares = pd.factorize(products.market_ids)[0], products.shares.to_numpy()
    x = products[["one", "prices", "sugar", "mushy"]].to_numpy()
    tastes = agents.filter(like="nodes").to_numpy().reshape(94, 20, 4)
    people = agents[["income", "income_squared", "age", "child"]].to_numpy().reshape(94, 20, 4)

    def within(values):
        by_market = values.reshape(94, 24, -1)
        return (by_market - by_market.mean(0)).reshape(values.shape)

    def g(data, b):
        coefs = b["sigma"] * tastes + people @ jnp.zeros((4, 4)).at[pi.nonzero()].set(b["pi"]).T
        delta = logit_demand(markets, shares, 0.05, (coefs[markets] * x[:, None]).sum(2))
        return (within(delta) - b["alpha"] * data["price"])[:, None] * data["z"]

    z = within(products.filter(like="demand_instruments").to_numpy())
    model = jaxgmm.GMM(g, whole_sample=True, method="one-step", weight=np.linalg.inv(z.T @ z))
    start = {"alpha": 0.0, "sigma": sigma, "pi": pi[pi.nonzero()]}
    ours, fit = timed(lambda: model.fit({"price": within(x[:, 1]), "z": z}, start))
    forms = (
        pyblp.Formulation("0 + prices", absorb="C(product_ids)"),
        pyblp.Formulation("1 + prices + sugar + mushy"),
    )
    problem = pyblp.Problem(
        forms, products, pyblp.Formulation("0 + income + income_squared + age + child"), agents
    )
    search = pyblp.Optimization("bfgs", {"gtol": 1e-5})
    peer, theirs = timed(
        lambda: problem.solve(np.diag(sigma), pi, method="1s", optimization=search)
    )
    np.testing.assert_allclose(fit.params["alpha"], theirs.beta[0], rtol=1e-4)
    return ours, "pyblp", peer


def cars():
    """Berry, Levinsohn and Pakes' demand: 20 markets of 72 to 150 products, 200 agents each."""
    import pyblp

    pyblp.options.verbose, pyblp.options.weights_tol = False, np.inf
    products = pd.read_csv(pyblp.data.BLP_PRODUCTS_LOCATION).assign(one=1.0)
    agents = pd.read_csv(pyblp.data.BLP_AGENTS_LOCATION)
    markets, shares = pd.factorize(products.market_ids)[0], products.shares.to_numpy()
    x, price = (
        products[["one", "hpwt", "air", "mpd", "space"]].to_numpy(),
        products.prices.to_numpy(),
    )
    z = np.column_stack([x, products.filter(like="demand_instruments")])
    tastes = agents.filter(like="nodes").to_numpy().reshape(20, 200, 5)[markets] * x[:, None]
    income, weights = (agents[name].to_numpy().reshape(20, 200) for name in ("income", "weights"))

    def g(data, b):
        utilities = tastes @ b["sigma"] + b["alpha"] * price[:, None] / income[markets]
        delta = logit_demand(markets, shares, weights, utilities)
        return (delta - data["x"] @ b["beta"])[:, None] * data["z"]

    sigma = np.array([3.612, 4.628, 1.818, 1.050, 2.056])
    model = jaxgmm.GMM(g, whole_sample=True, method="one-step", weight=np.linalg.inv(z.T @ z))
    start = {"beta": np.zeros(5), "sigma": sigma, "alpha": -43.501}
    ours, fit = timed(lambda: model.fit({"x": x, "z": z}, start))
    forms = [pyblp.Formulation(f"1 + {p}hpwt + air + mpd + space") for p in ("", "prices + ")]
    problem = pyblp.Problem(forms, products, pyblp.Formulation("0 + I(1 / income)"), agents)
    peer, theirs = timed(
        lambda: problem.solve(
            np.diag(np.insert(sigma, 1, 0)),
            np.c_[[0, -43.501, 0, 0, 0, 0]],
            method="1s",
            optimization=pyblp.Optimization("bfgs", {"gtol": 1e-5}),
        )
    )
    np.testing.assert_allclose(fit.params["alpha"], theirs.pi[1], rtol=1e-3)
    return ours, "pyblp", peer


def replacement():
    """Rust's engines by likelihood: 90 states, 4,000 rows, a discount factor of 0.9999."""
    miles, beta = np.arange(90), 0.9999
    move = sum(p * np.eye(90)[np.minimum(miles + j, 89)] for j, p in enumerate([0.39, 0.6, 0.01]))

    def choices(value, b):
        return beta * value - 0.001 * b[1] * miles, beta * value[0] - b[0]

    def by_newton(b):
        value = np.zeros(90)
        for _ in range(50):
            keep, replace = choices(value, b)
            jacobian = beta * move * special.expit(keep - replace)
            jacobian[:, 0] += beta * move @ special.expit(replace - keep)
            step = np.linalg.solve(
                np.eye(90) - jacobian, move @ np.logaddexp(keep, replace) - value
            )
            value = value + step
            if np.ptp(step) < 1e-10:
                return replace - keep

    rng = np.random.default_rng(0)
    state = rng.integers(0, 90, 4000)
    replaced = 1.0 * (rng.random(4000) < special.expit(by_newton([10.0, 2.3]))[state])

    def log_likelihood(w, b):
        value = models.fixed_point(lambda v: move @ jnp.logaddexp(*choices(v, b)), np.zeros(90))
        keep, replace = choices(value, b)
        gain = (replace - keep)[w["state"]]
        return w["replaced"] * gain - jnp.logaddexp(0, gain)

    def loss(b):
        gain = by_newton(b)[state]
        return (np.logaddexp(0, gain) - replaced * gain).sum()

    data, start = {"state": state, "replaced": replaced}, np.array([5.0, 1.0])
    peer, theirs = timed(
        lambda: optimize.minimize(loss, start, method="Nelder-Mead", tol=1e-7).x, 2
    )
    ours, fit = timed(lambda: models.maximum_likelihood(log_likelihood, data, start))
    np.testing.assert_allclose(fit.params, theirs, rtol=1e-4)
    return ours, "Newton steps derived by hand", peer


def absorbed():
    """2SLS on a million rows with 50,000 firm and 20 year effects, clustered by firm."""
    import pyfixest

    rng, n = np.random.default_rng(0), 1_000_000
    frame = pd.DataFrame(rng.standard_normal((n, 6)), columns=["x1", "x2", "z1", "z2", "u", "e"])
    frame["firm"], frame["year"] = rng.integers(0, 50_000, n), rng.integers(0, 20, n)
    effects = rng.standard_normal(50_000)[frame.firm] + rng.standard_normal(20)[frame.year]
    frame["d"] = frame.z1 + frame.z2 + frame.u + effects
    frame["y"] = frame.d + frame.x1 - frame.x2 + frame.u + frame.e + effects
    peer, theirs = timed(
        lambda: pyfixest.feols(
            "y ~ x1 + x2 | firm + year | d ~ z1 + z2", frame, vcov={"CRV1": "firm"}
        ).coef()["d"],
        2,
    )
    ours, estimate = timed(
        lambda: jaxgmm.iv(
            "y ~ x1 + x2 + [d ~ z1 + z2]",
            frame,
            absorb=["firm", "year"],
            method="one-step",
            covariance=jaxgmm.Cluster("firm"),
        ).params["d"]
    )
    np.testing.assert_allclose(estimate, theirs, rtol=1e-6)
    return ours, "pyfixest", peer


if __name__ == "__main__":
    cases = {case.__name__: case for case in (cereal, cars, replacement, absorbed)}
    print("| Model | jaxgmm, s | Peer | Peer, s | Ratio |")
    print("| --- | --- | --- | --- | --- |")
    for name in sys.argv[1:] or cases:
        ours, program, peer = cases[name]()
        print(f"| {name} | {ours:.2g} | {program} | {peer:.2g} | {peer / ours:.2g} |", flush=True)
