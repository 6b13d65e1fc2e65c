"""The tail of a weighted sum of independent χ² variables."""

import numpy as np


def weighted_chi2_tail(statistic: float, weights: np.ndarray, df: int = 1) -> float:
    """P(Σ weights[j] χ²ⱼ > statistic) for positive weights, to about ten significant digits.

    Each χ² has `df` degrees of freedom.

    It inverts the moment generating function M: the tail is ∫ M(s) exp(-s x) / s ds / 2πi. The
    path leaves the real axis at the saddle point, so that nothing cancels, and leans to the right,
    so that the integrand dies out exponentially.
    """
    from scipy.optimize import brentq

    if statistic <= 0:
        return 1.0
    x, shares = statistic / weights.max(), weights / weights.max()

    def slope(s: float) -> float:
        return float(df * (shares / (1 - 2 * shares * s)).sum() - 1 / s - x)

    if slope(0.5 - 1e-9) < 0:
        return 0.0
    saddle = brentq(slope, 1e-9, 0.5 - 1e-9)
    # On a log scale of distance the integrand is smooth, and the trapezoid rule converges fast.
    step = 0.04
    ray = np.exp(np.arange(-50, 70, step) + 1j * np.pi / 3)
    s = saddle + ray
    logs = -df * np.log(1 - 2 * np.outer(s, shares)).sum(1) / 2 - s * x
    return float(np.clip((np.exp(logs) * ray / s).imag.sum() * step / np.pi, 0, 1))
