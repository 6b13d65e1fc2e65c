"""Statistics over replications. A Monte Carlo figure is a value and its standard error."""

import numpy as np

Figure = tuple[float, float]
_NONE = (np.nan, np.nan)


def mean(values: np.ndarray) -> Figure:
    if len(values) < 2:
        return (float(values[0]), np.nan) if len(values) else _NONE
    return float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values)))


def median(values: np.ndarray) -> Figure:
    """The error comes from the order statistics that bound a 95% interval."""
    if len(values) < 2:
        return mean(values)
    reach = min(1.96 / 2 / np.sqrt(len(values)), 0.5)
    low, middle, high = np.quantile(values, [0.5 - reach, 0.5, 0.5 + reach])
    return float(middle), float((high - low) / (2 * 1.96))


def root_mean_square(values: np.ndarray) -> Figure:
    square, error = mean(values**2)
    return float(np.sqrt(square)), float(error / (2 * np.sqrt(square))) if square else 0.0


def std_dev(values: np.ndarray) -> Figure:
    """The error allows for the kurtosis, which is large for many GMM estimators."""
    if len(values) < 2:
        return _NONE
    return root_mean_square((values - values.mean()) * np.sqrt(len(values) / (len(values) - 1)))


def quantiles(draws: np.ndarray, probabilities: list[float]) -> np.ndarray:
    """Quantile p of each column as its order statistic (B + 1)p, shape (probabilities, columns).

    A NaN is left out.
    """
    found = np.full((len(probabilities), draws.shape[1]), np.nan)
    if (some := ~np.isnan(draws).all(0)).any():
        found[:, some] = np.nanquantile(draws[:, some], probabilities, axis=0, method="weibull")
    return found


def bootstrap_interval(
    method: str,
    level: float,
    estimate: np.ndarray,
    std_errors: np.ndarray,
    draws: np.ndarray,
    draw_errors: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Lower and upper ends (k,), from the `draws` (B, k) and their own standard errors."""
    tails = [(1 - level) / 2, (1 + level) / 2]
    if method == "percentile":
        lower, upper = quantiles(draws, tails)
        return lower, upper
    # A quantity that a constraint fixes has no error, and its interval is the point itself.
    ratios = (draws - estimate) / np.where(draw_errors == 0, np.inf, draw_errors)
    if method == "percentile-t":
        low, high = quantiles(ratios, tails)
        return estimate - high * std_errors, estimate - low * std_errors
    (reach,) = quantiles(np.abs(ratios), [level]) * std_errors
    return estimate - reach, estimate + reach


def bootstrap_pvalue(statistic: float, draws: np.ndarray) -> float:
    """The share of draws that are at least as large, counting the sample itself as one."""
    if np.isnan(statistic) or len(draws) == 0:
        return np.nan
    return float((1 + (draws >= statistic).sum()) / (1 + len(draws)))
