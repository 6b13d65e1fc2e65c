"""The null distributions of the sup, average and exponential statistics of a break.

Their limit is Q(π) = ‖B(π) - πB(1)‖² / π(1 - π), for a Brownian motion B with an entry for each
parameter (Andrews, 1993). In the time s = log(π / (1 - π)), √Q is the length of a stationary
Ornstein-Uhlenbeck process: a diffusion in one dimension, however many parameters there are. It is
taken here as a chain on narrow cells, so that nothing is simulated.
"""

from math import comb, log, sqrt
from typing import NamedTuple

import numpy as np
from scipy import interpolate, linalg, optimize, special, stats

from jaxgmm.inference.distributions import weighted_chi2_tail

# The table of Andrews (2003) agrees with a sup over so many evenly spaced dates.
TABLE_DATES = 3600
# A path that is seen only every Δs crosses as often as one that is always seen crosses a barrier
# this many times √Δs higher (Siegmund, 1985). It is -ζ(1/2) / √(2π).
_OVERSHOOT = 0.5826
_CELLS = 160
# In less time a path stays in its cell, and the mean of exp(Q/2) is as at one date.
_ONE_DATE = 0.02
_HALF_WIDTH = 7.5  # √Q strays so far from √df less than once in 10²³
_RESOLVED = 1e-12  # below this, the chain's tails are lost in rounding
# Abate and Whitt's (1995) inversion of a Laplace transform errs by exp(-_DAMPING) of the tail.
_DAMPING, _PLAIN_TERMS, _AVERAGED_TERMS = 14.0, 24, 12
_NODES, _LEAST_IN_TABLE = 40, 1e-9


class _Chain(NamedTuple):
    """Its generator is -diag(1/roots) vectors diag(rates) vectors' diag(roots)."""

    squares: np.ndarray  # (cells,): Q at the middle of each
    roots: np.ndarray  # (cells,): the square root of each one's probability
    rates: np.ndarray  # (cells,)
    vectors: np.ndarray  # (cells, cells)
    leak: float  # the rate at which the last cell loses paths


def sup_tail(statistic: float, df: int, trim: float, n_obs: int = 0) -> float:
    """P(sup Q > statistic) over π in [trim, 1 - trim], in steps of 1/`n_obs` or 1/TABLE_DATES."""
    at_one_date, length = float(stats.chi2.sf(statistic, df)), _length(trim)
    if length == 0 or at_one_date > 1 - _RESOLVED:
        return at_one_date
    if at_one_date < _RESOLVED**2:  # Q then crosses at a rate of at most Q/2 times its tail
        return at_one_date * (2 + length * statistic / 2)
    # The mean over s of √Δs, where Δs = Δπ / π(1 - π).
    gap = 4 * (1 - 2 * trim) / (length * sqrt(trim * (1 - trim) * max(n_obs, TABLE_DATES)))
    barrier = sqrt(statistic) + _OVERSHOOT * gap
    chain = _chain(df, barrier, absorbing=True)
    # The paths that leave, mode by mode. One less those that stay would cancel in the tail.
    leaving = chain.leak * chain.roots[-1] * chain.vectors[-1] * (chain.roots @ chain.vectors)
    crossed = length * special.exprel(-chain.rates * length) @ leaving
    return float(np.clip(stats.chi2.sf(barrier**2, df) + crossed, at_one_date, 1))


def sup_critical_value(size: float, df: int, trim: float, n_obs: int = 0) -> float:
    """The statistic at which `sup_tail` is `size`."""
    low, high = 0.99 * stats.chi2.isf(size, df), stats.chi2.isf(size / 1e4, df)
    return float(optimize.brentq(lambda x: sup_tail(x, df, trim, n_obs) - size, low, high))


def average_tail(statistic: float, df: int, trim: float) -> float:
    """P(mean Q > statistic), for the mean over π in [trim, 1 - trim]."""
    if _length(trim) == 0 or statistic <= 0:
        return float(stats.chi2.sf(statistic, df))
    # A quadratic form in normal variables, whose weights are the eigenvalues of their correlation.
    times, shares = _times(trim, _CELLS)
    correlation = np.exp(-np.abs(times - times[:, None]) / 2)
    weights = linalg.eigvalsh(correlation * np.sqrt(shares * shares[:, None]))
    return weighted_chi2_tail(statistic, weights, df)


def exponential_tail(statistic: float, df: int, trim: float) -> float:
    """P(log mean exp(Q/2) > statistic), or far in the tail a bound on it from the sup."""
    length = _length(trim)
    if length < _ONE_DATE:
        return float(stats.chi2.sf(2 * statistic, df))
    if not _RESOLVED < stats.chi2.sf(2 * statistic, df) < 1 - _RESOLVED:
        return sup_tail(2 * statistic, df, trim)
    chain = _chain(df, sqrt(df) + _HALF_WIDTH, absorbing=False)
    # Q/2 moves by √(Q Δs) in a step, which must stay well below one.
    _, shares = _times(trim, int(np.clip(4 * length * max(2 * statistic, df), 100, 3000)))
    move = chain.vectors * np.exp(-chain.rates * length / len(shares)) @ chain.vectors.T

    # A is the mean of exp(Q/2) - 1 over its threshold. `spent` is 1 - E exp(-zA) up to each time.
    heights = np.exp(chain.squares / 2 - statistic) * np.expm1(-chain.squares / 2)
    heights = heights / np.expm1(-statistic)
    z = _DAMPING / 2 + 1j * np.pi * np.arange(_PLAIN_TERMS + _AVERAGED_TERMS + 1)
    spent = np.zeros((len(z), _CELLS), complex)
    for share in shares:
        # Small products, one for each z. One large one would wait for threads on a busy machine.
        spent = (move @ spent[..., None].view(float)).view(complex)[..., 0]
        spent -= (chain.roots - spent) * np.expm1(-share * heights * z[:, None])
    terms = (spent @ chain.roots / z).real * (-1.0) ** np.arange(len(z))
    sums = np.exp(_DAMPING / 2) * (terms.cumsum() - terms[0] / 2)[_PLAIN_TERMS:]
    binomial = [comb(_AVERAGED_TERMS, j) / 2**_AVERAGED_TERMS for j in range(len(sums))]
    return float(np.clip(sums @ binomial, 0, 1))


def tail(kind: str, statistic: float, df: int, trim: float, n_obs: int) -> float:
    """The tail of the "sup", the "average" or the "exponential" statistic."""
    if kind == "sup":
        return sup_tail(statistic, df, trim, n_obs)
    return (average_tail if kind == "average" else exponential_tail)(statistic, df, trim)


def table(kind: str, df: int, trim: float, n_obs: int) -> tuple[np.ndarray, np.ndarray]:
    """Square roots of a statistic and the logs of its `tail`, for compiled code to interpolate.

    Past the last tail that was computed, which is near 1e-8, the log goes on at its last slope.
    """
    share = 0.5 if kind == "exponential" else 1.0
    low, high = np.sqrt(share * stats.chi2.isf([1 - 1e-9, 1e-10], df))
    roots = low + (high - low) * np.linspace(0, 1, _NODES) ** 1.5  # a tail bends most near one
    tails = np.array([tail(kind, root**2, df, trim, n_obs) for root in roots])
    known = np.minimum.accumulate(tails) > _LEAST_IN_TABLE
    roots, logs = roots[known], np.log(tails[known])
    fine = np.linspace(roots[0], roots[-1], 4000)
    near = np.minimum(interpolate.CubicSpline(roots, logs)(fine), 0.0)
    far = roots[-1] * np.geomspace(1.001, 100, 1000)
    slope = (logs[-1] - logs[-2]) / (roots[-1] ** 2 - roots[-2] ** 2)
    return np.append(fine, far), np.append(near, logs[-1] + slope * (far**2 - roots[-1] ** 2))


def _length(trim: float) -> float:
    """The time in s from the first date to the last."""
    return 2 * log((1 - trim) / trim)


def _times(trim: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The middles of even steps in s, and each one's share of the dates."""
    edges = _length(trim) * np.linspace(-0.5, 0.5, count + 1)
    steps = np.diff(special.expit(edges))
    return (edges[1:] + edges[:-1]) / 2, steps / steps.sum()


def _chain(df: int, top: float, absorbing: bool) -> _Chain:
    """√Q up to `top`, where a path is turned back or, if it is `absorbing`, ends."""
    bottom = max(min(sqrt(df), top) - _HALF_WIDTH, 0)
    edges, width = np.linspace(bottom, top, _CELLS + 1, retstep=True)
    below, above = stats.chi.cdf(edges, df), stats.chi.sf(edges, df)
    masses = np.where(below[1:] < 0.5, np.diff(below), -np.diff(above))
    flows = stats.chi.pdf(edges, df) / (2 * width)
    flows[0], flows[-1] = 0, 2 * flows[-1] * absorbing  # the barrier is half a cell away
    roots = np.sqrt(masses)
    rates, vectors = linalg.eigh_tridiagonal(
        (flows[1:] + flows[:-1]) / masses, -flows[1:-1] / (roots[1:] * roots[:-1])
    )
    squares = ((edges[1:] + edges[:-1]) / 2) ** 2
    return _Chain(squares, roots, rates, vectors, flows[-1] / masses[-1])
