"""Reference distributions, on the host. An infinite `residual_df` gives the normal and χ²."""

from math import erfc, exp, inf, isnan, lgamma, log, sqrt
from statistics import NormalDist
from typing import Any

import numpy as np


def chi2_tail(statistic: float, df: int) -> float:
    """P(χ² > statistic), by the finite sum for whole `df`: a first fit need not import SciPy."""
    if df == 0 or isnan(statistic):
        return np.nan
    if statistic <= 0 or statistic == inf:
        return float(statistic <= 0)
    half = statistic / 2
    powers = [j + df % 2 / 2 for j in range(df // 2)]
    terms = sum(exp(power * log(half) - half - lgamma(power + 1)) for power in powers)
    return min(1.0, terms + (erfc(sqrt(half)) if df % 2 else 0.0))


def two_sided_pvalues(statistics: Any, residual_df: float = inf) -> np.ndarray:
    """P(|t| > |statistic|) for each statistic."""
    if residual_df == inf:
        return np.array([erfc(abs(z) / sqrt(2)) for z in statistics])
    from scipy.special import stdtr

    return np.asarray(2 * stdtr(residual_df, -np.abs(statistics)))


def critical_value(level: float, residual_df: float = inf) -> float:
    """The half-width, in standard errors, of a two-sided interval."""
    if residual_df == inf:
        return NormalDist().inv_cdf((1 + level) / 2)
    from scipy.special import stdtrit

    return float(stdtrit(residual_df, (1 + level) / 2))
