"""The dates at which a break is tried, each as the number of rows before it."""

from numbers import Real
from typing import Any

import numpy as np

from jaxgmm.engine.sample import Sample
from jaxgmm.errors import OptionError

MAX_DATES = 20_000  # of the Wald form, each of which takes two fits


def least_rows(sample: Sample) -> int:
    """The fewest rows with which a side has a covariance."""
    return max(sample.n_moments, sample.moments.plan.n_params) + 1


def trimmed(trim: Any, n: int, least: int) -> np.ndarray:
    """Every date but those in the share `trim` of the rows at each end."""
    if not (isinstance(trim, Real) and 0 < float(trim) <= 0.5):
        raise OptionError(f"trim must be above 0 and at most 0.5, as 0.15 is, not {trim!r}.")
    first = min(int(float(trim) * n + 0.5), n // 2)
    if first < least:
        advice = f"Use a trim of {np.ceil(1000 * least / n) / 1000:g} or more"
        raise OptionError(
            f"trim={trim:g} leaves a side too few rows: {first} of {n}, where this model needs "
            f"{least}. {advice if 2 * least <= n else 'Use fewer moments'}."
        )
    return np.arange(first, n - first + 1)


def known(at: Any, cut: int, n: int, least: int) -> np.ndarray:
    """The one date that the user gave as `at`."""
    if not least <= cut <= n - least:
        raise OptionError(
            f"at={at!r} leaves a side too few rows: it puts {cut} of {n} before the break, and "
            f"this model needs {least} on each side. Choose a date further from the ends."
        )
    return np.array([cut])


def spans(cuts: np.ndarray, n: int) -> np.ndarray:
    """The rows before and after each date in turn, shape (2 × dates, 2)."""
    if len(cuts) > MAX_DATES:
        raise OptionError(
            f"The Wald form fits the model twice for each of {len(cuts):,} dates, which is "
            f'past the limit of {MAX_DATES:,}. Use form="lm", or give at=.'
        )
    return np.column_stack([0 * cuts, cuts, cuts, np.full_like(cuts, n)]).reshape(-1, 2)
