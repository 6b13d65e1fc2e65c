"""Simulated tables for the linear models. Tests share their shapes, and so their programs."""

import numpy as np
import pandas as pd

FORMULA = "y ~ 1 + x + [d ~ z1 + z2]"
ROWS = 200


def cross_section(n=ROWS, seed=0):
    """Heteroskedastic errors, an endogenous d, and a second equation for y2."""
    rng = np.random.default_rng(seed)
    x, z1, z2, w, u, v, e = rng.standard_normal((7, n))
    d = 0.5 * x + z1 - 0.7 * z2 + 0.6 * u + v
    return pd.DataFrame(
        {
            "y": 1 + 2 * x - d + u * (1 + 0.5 * np.abs(z1)),
            "y2": 0.5 + 2 * w + 0.7 * u + e,
            "x": x,
            "d": d,
            "z1": z1,
            "z2": z2,
            "w": w,
            "firm": rng.integers(25, size=n),
            "size": rng.uniform(0.5, 2, n),
            "region": rng.choice(["east", "north", "west"], n),
        }
    )


def assert_same_fit(fit, other, rtol=1e-10):
    np.testing.assert_allclose(list(fit.params.values()), list(other.params.values()), rtol=rtol)
    np.testing.assert_allclose(fit.cov, other.cov, rtol=rtol, atol=1e-16)


def assert_same_as_peer(fit, peer, names=None):
    """Agree with a result of linearmodels or statsmodels to 1e-8."""
    ours, names = fit.to_frame(), names or fit.names
    errors = peer.std_errors if hasattr(peer, "std_errors") else peer.bse
    assert sorted(names) == sorted(peer.params.index)
    np.testing.assert_allclose(ours["estimate"], peer.params[names], rtol=1e-8)
    np.testing.assert_allclose(ours["std_error"], errors[names], rtol=1e-8)
