"""Simulated data, and each model's moments in plain NumPy for the peers."""

import numpy as np
from scipy.signal import lfilter

EULER_START = np.array([1.0, 1.0])  # discount factor, risk aversion


def euler_samples(count, n=500):
    """Samples (count, n, 5) of growth, two returns and two instruments, priced by (0.98, 3)."""
    rng = np.random.default_rng(1)
    shocks = 0.025 * rng.standard_normal((count, n + 51))
    log_growth = 0.015 + lfilter([1], [1, -0.5], shocks, axis=1)[:, 50:]
    # Each return is the inverse of the discount factor times a surprise with mean one.
    spread = np.array([0.03, 0.08])
    surprise = np.exp(spread * rng.standard_normal((count, n + 1, 2)) - spread**2 / 2)
    returns = np.exp(3 * log_growth)[..., None] / 0.98 * surprise
    now = np.dstack([np.exp(log_growth), returns])
    return np.dstack([now[:, 1:], now[:, :-1, [0, 2]]])


def with_hard(samples):
    """The same, but in one sample of a hundred the instruments predict the errors."""
    samples = samples.copy()
    samples[::100, :, 1:3] *= samples[::100, :, 3:] ** np.array([-8, 3])
    return samples


def euler_rows(data, b):
    errors = b[0] * data[:, [0]] ** -b[1] * data[:, 1:3] - 1
    instruments = np.column_stack([np.ones(len(data)), data[:, 3:]])
    return np.einsum("na,nz->naz", errors, instruments).reshape(len(data), -1)


def count_data(n, k=10, moments=20):
    """An exponential mean with one endogenous regressor, built in place to keep memory flat."""
    rng = np.random.default_rng(2)
    z = rng.standard_normal((n, moments))
    z[:, 0] = 1
    confounder = rng.standard_normal(n)
    x = z[:, :k].copy()
    x[:, -1] = z[:, k - 1 :].sum(1) / np.sqrt(moments - k + 1) + confounder / 2
    y = np.exp(x @ np.full(k, 0.3 / np.sqrt(k)) + confounder / 4 - 1 / 32) * rng.gamma(5, 0.2, n)
    return {"y": y, "x": x, "z": z}


def count_rows(data, b):
    return (data["y"] / np.exp(data["x"] @ b) - 1)[:, None] * data["z"]


def linear_frame(n):
    """A table and a formula with 10 regressors and 20 instruments."""
    import pandas as pd

    data = count_data(n)
    names = [f"z{j}" for j in range(1, 20)]
    frame = pd.DataFrame(data["z"][:, 1:], columns=names).assign(y=data["y"], d=data["x"][:, -1])
    return frame, f"y ~ 1 + {' + '.join(names[:8])} + [d ~ {' + '.join(names[8:])}]"


def afternoon():
    """One sample, and 48 different fits of it, each as (instruments, rows, lags)."""
    choices = [(z, 500, lags) for z in ((3,), (4,), (3, 4)) for lags in (None, 1, 3, 6)]
    return euler_samples(1)[0], choices + [((3, 4), n, 3) for n in range(284, 500, 6)]


def small_regressions():
    """A table of 3,000 rows, and ten formulas that differ in their controls."""
    frame, _ = linear_frame(3000)
    controls = [range(1, last) for last in range(2, 7)] + [(j, j + 2) for j in range(2, 7)]
    sides = [" + ".join(f"z{j}" for j in chosen) for chosen in controls]
    return frame, [f"y ~ 1 + {side} + [d ~ z10 + z11 + z12]" for side in sides]
