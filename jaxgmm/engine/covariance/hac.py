"""Long-run covariances: kernels, automatic bandwidths and prewhitening.

A series has shape (l, dates) and is zero at a gap; `present` (dates,) is then zero there too.
The conventions are those of R's `sandwich`, with every moment weighted equally in a bandwidth.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxgmm.engine import linalg

# Up to this many lags, adding shifted copies is faster than a Fourier transform.
_DIRECT_LAGS = 24
# Past this many numbers, the moments are transformed one at a time to save memory.
_FOURIER_BUDGET = 2**20


def _parzen(x: Array) -> Array:
    return jnp.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * jnp.maximum(1 - x, 0) ** 3)


def _quadratic_spectral(x: Array) -> Array:
    z = 6 * jnp.pi * x / 5
    small = z < 1e-2  # where the closed form cancels
    safe = jnp.where(small, 1.0, z)
    closed = 3 * (jnp.sin(safe) / safe - jnp.cos(safe)) / safe**2
    return jnp.where(small, 1 - z**2 / 10 + z**4 / 280, closed)


class Kernel(NamedTuple):
    """A kernel and the constants of its optimal bandwidth."""

    weight: Callable[[Array], Array]  # of lag / bandwidth, for x ≥ 0
    order: int  # Andrews (1991): q
    constant: float  # Andrews (1991)
    pilot_rate: float | None  # Newey and West (1994), who cover three kernels


KERNELS = {
    "bartlett": Kernel(lambda x: jnp.maximum(1 - x, 0), 1, 1.1447, 2 / 9),
    "parzen": Kernel(_parzen, 2, 2.6614, 4 / 25),
    "quadratic-spectral": Kernel(_quadratic_spectral, 2, 1.3221, 2 / 25),
    "tukey-hanning": Kernel(
        lambda x: (1 + jnp.cos(jnp.pi * jnp.minimum(x, 1))) / 2, 2, 1.7462, None
    ),
    "truncated": Kernel(lambda x: jnp.where(x <= 1, 1.0, 0.0), 2, 0.6611, None),
}


@dataclass(frozen=True)
class Window:
    """Lag j has the weight kernel(j / bandwidth)."""

    kernel: str = "bartlett"
    bandwidth: float | str = "newey-west"  # or "andrews"
    prewhiten: bool = False

    @property
    def automatic(self) -> bool:
        return isinstance(self.bandwidth, str)


def long_run_cov(
    window: Window, series: Array, present: Array | None, picked: Array | None
) -> Array:
    """Σ_j kernel(j / bandwidth) Γ_j, where `picked` is the bandwidth if it is automatic."""
    n = series.shape[1] if present is None else present.sum()
    if window.prewhiten:
        series, pairs, slope = _whiten(series, present)
    cov = series @ _smooth(window, series, picked).T / n
    if window.prewhiten:
        # Gaps cost more residuals than the one that the first date costs.
        cov = cov * (n - 1) / pairs.sum()
        # In standard units, so that the moments' own do not decide whether I - A has an inverse.
        scale = linalg.nonzero(linalg.column_norms(lax.stop_gradient(series).T))
        ratio = scale[:, None] / scale
        recolour = linalg.pseudo_inverse(jnp.eye(len(cov)) - slope / ratio)[0] * ratio
        cov = recolour @ cov @ recolour.T
    return (cov + cov.T) / 2


def lagged_sum(weights: Array, series: Array) -> Array:
    """Σ_j weights[j] series[:, t - j], at each date t that has all of those lags."""
    lags, dates = len(weights) - 1, series.shape[1]
    if lags <= _DIRECT_LAGS:
        shifted = (weights[j] * series[:, lags - j : dates - j] for j in range(1, lags + 1))
        return sum(shifted, weights[0] * series[:, lags:])
    size = _fourier_size(dates)
    spectrum = jnp.fft.rfft(series, size) * jnp.fft.rfft(weights, size)
    return jnp.fft.irfft(spectrum, size)[:, lags:dates]


def lag_weights(kernel: str, bandwidth: Any, last: int) -> Array:
    """The weights of lags 0 to `last`. Each lag but 0 also stands for its lead."""
    lags = jnp.arange(last + 1)
    return KERNELS[kernel].weight(lags / bandwidth) * jnp.where(lags == 0, 1, 2)


def pick_bandwidth(window: Window, series: Array, present: Array | None) -> Array:
    """The bandwidth of Newey and West (1994) or of Andrews (1991)."""
    kernel = KERNELS[window.kernel]
    present = jnp.ones(series.shape[1]) if present is None else present
    n = present.sum()
    if window.prewhiten:
        series, present, _ = _whiten(series, present)
    if window.bandwidth == "andrews":
        n, curvature = present.sum(), _andrews(kernel, series, present)
    else:
        curvature = _newey_west(kernel, series, n, 3 if window.prewhiten else 4)
    return kernel.constant * (n * curvature) ** (1 / (2 * kernel.order + 1))


def _newey_west(kernel: Kernel, series: Array, n: Array, pilot: int) -> Array:
    assert kernel.pilot_rate is not None
    total = series.sum(0)
    most = ceil(pilot * ((len(total) + 1) / 100) ** kernel.pilot_rate)
    lags = jnp.arange(most + 1)
    padded = jnp.pad(total, (0, most))
    autocov = lax.map(lambda j: total @ lax.dynamic_slice_in_dim(padded, j, len(total)), lags)
    autocov = jnp.where(lags <= pilot * (n / 100) ** kernel.pilot_rate, autocov, 0.0)
    return (2 * (lags**kernel.order) @ autocov / (2 * autocov.sum() - autocov[0])) ** 2


def _andrews(kernel: Kernel, series: Array, present: Array) -> Array:
    """α(q) from an AR(1) with an intercept for each moment."""
    pairs = present[1:] * present[:-1]

    def centred(x: Array) -> Array:
        return (x - (x @ pairs)[:, None] / pairs.sum()) * pairs

    now, before = centred(series[:, 1:]), centred(series[:, :-1])
    rho = (now * before).sum(1) / linalg.nonzero((before**2).sum(1))
    variance = ((now - rho[:, None] * before) ** 2).sum(1)
    level = variance**2 / (1 - rho) ** 4
    divisor = (1 - rho**2) ** 2 if kernel.order == 1 else (1 - rho) ** 4
    return level @ (4 * rho**2 / divisor) / level.sum()


def _whiten(series: Array, present: Array | None) -> tuple[Array, Array, Array]:
    """Fit a VAR(1) with no intercept. Returns its residuals, where they exist, and its matrix."""
    pairs = jnp.ones(series.shape[1] - 1) if present is None else present[1:] * present[:-1]
    now, before = series[:, 1:] * pairs, series[:, :-1] * pairs
    root, _ = linalg.inverse_root(before @ before.T)
    slope = (now @ before.T) @ root.T @ root
    return now - slope @ before, pairs, slope


def _smooth(window: Window, series: Array, picked: Array | None) -> Array:
    """A series whose product with `series` has the kernel sum as its symmetric part."""
    dates = series.shape[1]
    reach = dates - 1
    if isinstance(window.bandwidth, str):
        assert picked is not None
        bandwidth = jnp.maximum(picked, 1e-8)
    else:
        bandwidth = jnp.asarray(window.bandwidth)
        if window.kernel != "quadratic-spectral":
            reach = min(reach, int(window.bandwidth))
    weights = lag_weights(window.kernel, bandwidth, reach)

    if reach <= _DIRECT_LAGS:
        padded = jnp.pad(series, ((0, 0), (0, reach)))
        return sum((weights[j] * padded[:, j : j + dates] for j in range(1, reach + 1)), series)

    size = _fourier_size(dates + reach)
    response = jnp.fft.rfft(weights, size)

    def convolve(rows: Array) -> Array:
        return jnp.fft.irfft(jnp.fft.rfft(rows, size) * response, size)[..., :dates]

    return convolve(series) if series.size <= _FOURIER_BUDGET else lax.map(convolve, series)


def _fourier_size(least: int) -> int:
    """The smallest length from `least` up that is 1, 3 or 5 times a power of two."""
    return min(odd << (-(-least // odd) - 1).bit_length() for odd in (1, 3, 5))
