"""One instrumental-variables design, and its GMM in plain NumPy as the oracle."""

from functools import cache

import numpy as np

import jaxgmm

N = 300
START = {"const": 0.0, "slope": 0.0, "control": 0.0}


def draw(n=N, seed=0, strength=1.0, invalid=0.0):
    """y on a constant, an endogenous x and a control, with three excluded instruments."""
    rng = np.random.default_rng(seed)
    z = np.column_stack([np.ones(n), rng.normal(size=(n, 4))])
    v = rng.normal(size=n)
    endogenous = strength * z[:, 2:] @ [0.6, 0.4, 0.3] + v
    x = np.column_stack([z[:, 0], endogenous, z[:, 1]])
    error = (0.6 * v + rng.normal(size=n)) * np.exp(0.3 * z[:, 2]) + invalid * z[:, 4]
    return {"y": x @ [1.0, 0.5, 0.3] + error, "x": x, "z": z, "firm": np.arange(n) // 5}


DATA = draw()


def residual(w, b):
    return w["y"] - b["const"] - b["slope"] * w["x"][1] - b["control"] * w["x"][2]


g = jaxgmm.instrumented(residual, lambda w: w["z"])


@cache
def fitted(**options):
    return jaxgmm.GMM(g, **options).fit(DATA, START)


def flat(values):
    return np.array(list(values.values()))


def rows(b, data=DATA):
    return data["z"] * (data["y"] - data["x"] @ b)[:, None]


def jacobian(data=DATA):
    return -data["z"].T @ data["x"] / len(data["y"])


def omega(b, data=DATA):
    return rows(b, data).T @ rows(b, data) / len(data["y"])


def criterion(b, weight, data=DATA):
    mean = rows(b, data).mean(0)
    return len(data["y"]) * mean @ weight @ mean


def sensitivity(weight, data=DATA):
    slope = jacobian(data)
    return -np.linalg.solve(slope.T @ weight @ slope, slope.T @ weight)


def minimiser(weight, data=DATA):
    return sensitivity(weight, data) @ data["z"].T @ data["y"] / len(data["y"])


def first_weight(data=DATA):
    return np.linalg.inv(data["z"].T @ data["z"] / len(data["y"]))


def second_weight(data=DATA):
    return np.linalg.inv(omega(minimiser(first_weight(data), data), data))


def restricted(weight, slope, values):
    """The minimiser under slope @ b = values, and its multipliers, from the bordered system."""
    curvature = jacobian().T @ weight @ jacobian()
    system = np.block([[curvature, slope.T], [slope, np.zeros((len(slope), len(slope)))]])
    both = np.linalg.solve(system, np.append(curvature @ minimiser(weight), values))
    return both[:3], both[3:]
