"""One data set, and each model function as a call beside the same moments written out by hand."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxgmm
from jaxgmm import models

N = 160
NAMES = ("Intercept", "c", "x")
INSTRUMENTS = ["one", "c", "z1", "z2", "z3"]
ASSETS = ["r0", "r1", "r2", "r3", "r4"]
START = dict.fromkeys(NAMES, 0.0)
OF_FIT = ("missing", "weights", "starts", "time", "unit")


def _draw():
    rng = np.random.default_rng(4)
    d = pd.DataFrame(rng.normal(size=(N, 7)), columns=["c", "z1", "z2", "z3", "v", "e", "u"])
    d["x"] = d.z1 + 0.8 * d.z2 + 0.6 * d.z3 + d.u
    d["y"] = 1 + 0.3 * d.c + 0.5 * d.x + (d.e + 0.4 * d.u) * np.exp(0.2 * d.z1)
    for j, name in enumerate(ASSETS):
        loads = 0.02 * j * d.c + 0.03 * np.cos(j) * d.u
        d[name] = 1.02 + 0.005 * j + loads + 0.02 * rng.normal(size=N)
    t = np.arange(N)
    return d.assign(
        one=1.0, twice=2 * d.z1 - d.z2, w=rng.uniform(0.5, 2, N), t=t, firm=t // 4, year=t % 31
    ).assign(half=t // (N // 2))


FRAME = _draw()


@dataclass(frozen=True)
class Family:
    """`fit(frame, **options)` must estimate the moments of `arrays(frame)`, which are y, x, z."""

    fit: Callable
    arrays: Callable
    names: tuple = NAMES
    lacks: tuple = ()  # the options and the rows of the table that this family is not tried with
    instrumented: bool = True  # if not, its first weight is the identity
    has_residual: bool = True
    rtol: float = 1e-5


def _equation(d, instruments=INSTRUMENTS):
    return d[["y"]].values, d[["one", "c", "x"]].values[:, None], d[instruments].values


def _ols(d):
    return _equation(d, ["one", "c", "x"])


def _as_residuals(y, x, z):
    """The same moments, with a constant as their only instrument."""
    return y * z, x * z[:, :, None], np.ones((len(y), 1))


def fitted_value(w, b):
    return b["Intercept"] + b["c"] * w["c"] + b["x"] * w["x"]


def residual(w, b):
    return w["y"] - fitted_value(w, b)


def _instruments(options):
    return INSTRUMENTS + ["twice"] * options.get("drop_redundant", False)


def _split(options):
    of_fit = {name: options.pop(name) for name in OF_FIT if name in options}
    names = _instruments(options)
    stack = np.stack if options.get("black_box") else jnp.stack
    g = jaxgmm.instrumented(residual, lambda w: stack([w[name] for name in names], axis=-1))
    return jaxgmm.GMM(g, **options), of_fit


def _gmm(d, **options):
    model, of_fit = _split(options)
    return model.fit(d, START, **of_fit)


def _newton_update(d, **options):
    """In a linear model, one step from 2SLS is two-step GMM."""
    model, of_fit = _split(dict(options))
    start = _gmm(d, **options | {"method": "one-step", "vcov": "sandwich"}).params
    return models.newton_update(model, d, start, **of_fit)


def _iv(d, **options):
    return jaxgmm.iv(f"y ~ c + [x ~ {' + '.join(_instruments(options)[2:])}]", d, **options)


def _iv_arrays(d, **options):
    exogenous = d[["one", "c"]].rename(columns={"one": "Intercept"})
    return models.iv_arrays(d.y, exogenous, d[["x"]], d[INSTRUMENTS[2:]], **options)


def _system_arrays(d):
    x = np.zeros((len(d), 2, 3))
    x[:, 0, 0], x[:, 1, 1], x[:, 1, 2] = 1, 1, d.x
    return d[["v", "y"]].values, x, d[["one", "z1", "z2"]].values


def _pricing_arrays(d):
    factors = d[["one", "c", "u"]].values * [-1, 1, 1]
    x = d[ASSETS].values[:, :, None] * factors[:, None]
    return -np.ones((len(d), len(ASSETS))), x, np.ones((len(d), 1))


def _smm(d, **options):
    """The simulator has no noise, so that its moments can be written out."""
    return models.smm(
        lambda key, w, b: {"y": fitted_value(w, b)},
        d,
        START,
        statistics=lambda w: w["y"] * jnp.array([w[name] for name in INSTRUMENTS]),
        draws=2,
        seed=0,
        **options,
    )


def _two_stage(d, **options):
    """The outcome is y less the mean of v, which the first stage estimates."""
    of_fit = {name: options.pop(name) for name in OF_FIT if name in options}
    if "starts" in of_fit:
        options["starts"] = of_fit.pop("starts")
    inherited = {key: options.pop(key) for key in ("covariance", "small_sample") if key in options}
    mean = jaxgmm.GMM(lambda w, a: w["v"] + 0 * w["y"] - a, **inherited).fit(d, 0.0, **of_fit)

    def second(w, b, a):
        return (residual(w, b) - a) * jnp.array([w[name] for name in INSTRUMENTS])

    return models.two_stage(mean, second, d, START, **options)


def _two_stage_arrays(d):
    mean = np.average(d.v, weights=d.weights)
    y, x, one = _as_residuals(*_equation(d.assign(y=d.y - mean)))
    return y - np.outer(d.v - mean, np.average(d[INSTRUMENTS], 0, d.weights)), x, one


_SLOPE = FRAME[INSTRUMENTS].values.T @ FRAME[["one", "c", "x"]].values / N
_ESTIMATES = FRAME[INSTRUMENTS].values.T @ FRAME.y.values / N
KNOWN_COV = np.cov(FRAME[INSTRUMENTS].values.T * FRAME.e.values) / N


def _minimum_distance(d, **options):
    def h(b):
        return _SLOPE @ jnp.array([b[name] for name in NAMES])

    return jaxgmm.minimum_distance(h, _ESTIMATES, KNOWN_COV, START, **options)


_DESIGN = ("covariance", "missing", "weights", "time", "unit")
# An optimum takes no constraint or active bound. And with no more moments than parameters, the
# rows that are about the weight have nothing to show.
_OPTIMUM = ("constraint", "bounds", "drop_redundant", "starts", "weight", "vcov")
_PLAIN = {"instrumented": False, "has_residual": False}

FAMILIES = {
    "iv": Family(_iv, _equation),
    "GMM": Family(_gmm, _equation),
    "iv_arrays": Family(_iv_arrays, _equation, lacks=(*_DESIGN, "drop_redundant")),
    "system": Family(
        lambda d, **options: models.system(["v ~ 1", "y ~ [x ~ z1 + z2]"], d, **options),
        _system_arrays,
        names=("v:Intercept", "y:Intercept", "y:x"),
        lacks=("drop_redundant", "small_sample"),  # whose factor goes by equation
    ),
    "nonlinear_regression": Family(
        lambda d, **options: models.nonlinear_regression(
            fitted_value, d, START, outcome="y", instruments=INSTRUMENTS[1:], **options
        ),
        _equation,
        lacks=("drop_redundant",),
    ),
    "nonlinear_regression, least squares": Family(
        lambda d, **options: models.nonlinear_regression(
            fitted_value, d, START, outcome="y", **options
        ),
        lambda d: (*_ols(d)[:2], -_ols(d)[2]),
        lacks=_OPTIMUM,
        instrumented=False,
    ),
    "maximum_likelihood": Family(
        lambda d, **options: models.maximum_likelihood(
            lambda w, b: -(residual(w, b) ** 2) / 2, d, START, **options
        ),
        _ols,
        lacks=_OPTIMUM,
        **_PLAIN,
    ),
    "extremum": Family(
        lambda d, **options: models.extremum(lambda w, b: residual(w, b) ** 2, d, START, **options),
        lambda d: (*_ols(d)[:2], -2 * _ols(d)[2]),
        lacks=_OPTIMUM,
        **_PLAIN,
    ),
    "asset_pricing": Family(
        lambda d, **options: models.asset_pricing(
            models.linear_factors(["c", "u"]),
            d,
            {"const": 1, "c": 0, "u": -2},
            returns=ASSETS,
            **options,
        ),
        _pricing_arrays,
        names=("const", "c", "u"),
        lacks=("drop_redundant",),
    ),
    "smm": Family(_smm, _equation, lacks=("drop_redundant",), **_PLAIN),
    "two_stage": Family(
        _two_stage,
        _two_stage_arrays,
        lacks=("drop_redundant", "solver", "windmeijer", "misspecified"),
        **_PLAIN,
    ),
    "minimum_distance": Family(
        _minimum_distance,
        lambda d: (_ESTIMATES[None], _SLOPE[None], np.ones((1, 1))),
        lacks=(*_DESIGN, "drop_redundant", "method", "vcov", "small_sample", "solver"),
        **_PLAIN,
    ),
    "newton_update": Family(
        _newton_update,
        _equation,
        lacks=(
            "bounds",
            "starts",
            "windmeijer",
            "misspecified",
            "solver",
            "iterated",
            "cue",
            "el",
            "et",
        ),
    ),
}
FAMILIES["GMM, whole sample"] = Family(
    lambda d, **options: _gmm(d, whole_sample=True, **options), _equation
)
FAMILIES["GMM, black box"] = Family(
    lambda d, **options: _gmm(d, black_box=True, **options),
    _equation,
    lacks=("solver", "misspecified"),
    rtol=1e-4,  # finite differences promise three digits
)
