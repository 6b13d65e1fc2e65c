"""Time a large CUE and four confidence sets, on an idle machine or beside busy processes.

    python benchmarks/sets.py [--busy 2] [cue] [linear] [panel] [nonlinear] [habits]

Each time is that of a first call, with whatever it compiles.
"""

import argparse
import subprocess
import sys
import time

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import signal

import jaxgmm


def cue(rng, n=10_000):
    """The CUE of IV Poisson, with 200 moments and 50 parameters."""
    z = rng.normal(size=(n, 200))
    x = (z[:, :50] + rng.normal(size=(n, 50))) / 2
    data = {"y": np.exp(x.sum(1) / 20) * rng.gamma(4, 0.25, n), "x": x, "z": z}
    model = jaxgmm.GMM(lambda w, b: w["z"] * (w["y"] * jnp.exp(-w["x"] @ b) - 1), method="cue")
    return lambda: model.fit(data, np.zeros(50)).j_test


def linear(rng, n=2000):
    """An S set in linear IV, with 30 moments and 8 other parameters."""
    names = [f"z{j}" for j in range(29)]
    frame, (u, v) = pd.DataFrame(rng.normal(size=(n, 29)), columns=names), rng.normal(size=(2, n))
    frame["d"] = frame[names[7:]].sum(axis=1) / 25 + u / 2 + v
    frame["y"] = frame["d"] + frame[names[:7]].sum(axis=1) + u * (1 + frame["z0"].abs())
    fit = jaxgmm.iv(f"y ~ {' + '.join(names[:7])} + [d ~ {' + '.join(names[7:])}]", frame)
    return lambda: fit.confidence_set("d").pieces


def panel(rng, n=400):
    """A K set after system GMM on 8 periods, with 61 instruments and 8 other parameters."""
    effect, y, x, periods = rng.normal(size=n), np.zeros(n), np.zeros(n), []
    for t in range(38):
        x = x / 2 + effect / 4 + rng.normal(size=n)
        y = y / 2 + x + effect + rng.normal(size=n)
        periods.append(pd.DataFrame({"unit": np.arange(n), "t": t, "y": y, "x": x}))
    options = {"gmm": {"y": (2, None), "x": (2, None)}, "system": True, "time_effects": True}
    frame = pd.concat(periods[30:], ignore_index=True)
    fit = jaxgmm.models.dynamic_panel("y ~ lag(y) + x", frame, unit="unit", time="t", **options)
    return lambda: fit.confidence_set("lag(y)", test="k").pieces


def nonlinear(rng, n=600):
    """An S set of an exponent under HAC, with 25 moments and 2 other parameters."""
    z, shocks = np.column_stack([np.ones(n), rng.normal(size=(n, 24))]), rng.normal(size=n + 1)
    u = shocks[1:] + shocks[:-1] / 2
    x = 2 + np.tanh(z[:, 1:4].sum(1) / 2 + u / 4) + np.tanh(z[:, 4]) / 2
    data = {"y": 1 + 3 * x**0.5 + u / 10, "x": x, "z": z}
    model = jaxgmm.GMM(
        lambda w, b: w["z"] * (w["y"] - b[0] - b[1] * w["x"] ** b[2]), covariance=jaxgmm.HAC(4)
    )
    fit = model.fit(data, [1.0, 2.0, 1.0])
    return lambda: fit.confidence_set("b[2]").pieces


def habits(rng, n=400):
    """An S set of risk aversion under HAC, with 25 moments, a discount factor and a habit.

    The moments are not linear in the free parameters, and S has several valleys at each value.
    """
    shocks, loads = rng.normal(size=n + 30), np.linspace(0, 0.05, 5)
    x = 0.02 + signal.lfilter([0.02], [1, -0.6], shocks)
    drift = 2 * (0.008 + 0.6 * np.roll(x, 1)) - np.roll(x, 1) / 2 + 0.03
    surprises = np.outer(shocks, loads) + 0.02 * rng.normal(size=(n + 30, 5))
    r = np.exp(drift[:, None] + surprises - ((loads - 0.04) ** 2 + 0.02**2) / 2)
    c = np.exp(x)
    z = np.column_stack([np.ones(n), c[29:-1], c[28:-2], r[29:-1, ::4]])
    data = {"c": c[30:], "last": c[29:-1], "r": r[30:], "z": z}

    def g(w, b):
        return jnp.outer(b[1] * w["c"] ** -b[0] * w["last"] ** b[2] * w["r"] - 1, w["z"])

    fit = jaxgmm.GMM(g, covariance=jaxgmm.HAC(4)).fit(data, [1.0, 1.0, 0.0])
    return lambda: fit.confidence_set("b[0]").pieces


def main():
    workloads = {each.__name__: each for each in (cue, linear, panel, nonlinear, habits)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--busy", type=int, default=0, help="how many processes spin meanwhile")
    parser.add_argument("names", nargs="*", default=list(workloads))
    args = parser.parse_args()
    spinning = [
        subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in range(args.busy)
    ]
    try:
        for name in args.names:
            work = workloads[name](np.random.default_rng(0))
            began = time.perf_counter()
            result = work()
            print(f"{name}: {time.perf_counter() - began:.2f} s, {result}", flush=True)
    finally:
        for process in spinning:
            process.kill()


if __name__ == "__main__":
    main()
