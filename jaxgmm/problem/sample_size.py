"""Whether a sample has the rows, clusters, dates or cosines that its Ω needs."""

from typing import Any

import numpy as np

from jaxgmm.engine import singular
from jaxgmm.engine.config import Config
from jaxgmm.engine.covariance import cosines
from jaxgmm.engine.sample import Sample
from jaxgmm.errors import DataError, OptionError


def check(sample: Sample, config: Config) -> None:
    """Refuse a sample with too few rows or clusters to estimate Ω, or to invert it."""
    if not sample.has_rows:
        return
    dates = sample.n_dates if sample.by_date else max(sample.n_rows, sample.n_dates)
    check_terms(sample, singular.least_terms(config, sample))
    check_bandwidth(config, dates, "dates" if sample.by_date else "rows")
    check_cosines(config, sample.moments.plan, dates)


def check_terms(sample: Sample, least: int) -> None:
    """Refuse a sample with fewer than the `least` rows or clusters."""
    unit, terms = "rows", sample.n_rows
    if sample.clusters:
        unit, terms = "clusters", min(sample.cluster_slots)
    if sample.by_date:
        unit, terms = "dates", int(np.count_nonzero(np.bincount(np.asarray(sample.dates))))
    if terms < least:
        raise DataError(
            f"There are too few {unit}: {terms} {unit} for {sample.n_moments} moments, whose "
            f"covariance needs at least {least}. Use fewer moments or more {unit}"
            + (', or method="one-step", which does not invert it.' if terms > 1 else ".")
        )


def check_cosines(config: Config, plan: Any, dates: int) -> None:
    """Refuse more cosines than the series has, or too few for Ω to have the inverse it needs."""
    if config.covariance.kind != "cosine":
        return
    terms = cosines.count(config.covariance.terms, dates)
    if terms >= dates:
        raise OptionError(
            f"{dates} date(s) have only {dates - 1} cosines, and EWC takes {terms}. Use fewer."
        )
    spare = plan.n_moments + config.constraints.n_restrictions - plan.n_params
    if (
        terms < plan.n_moments
        and spare
        and not (config.method == "one-step" or config.drop_redundant)
    ):
        raise OptionError(
            f"There are fewer cosines than moments, {terms} for {plan.n_moments}, so Omega has no "
            f"inverse. Use fewer moments, EWC(terms={plan.n_moments}) or more, or "
            'method="one-step", which does not invert it.'
        )


def check_bandwidth(config: Config, dates: int, unit: str = "rows") -> None:
    """Refuse a HAC bandwidth that is longer than the sample."""
    bandwidth = config.covariance.window.bandwidth
    if config.covariance.kind == "hac" and not isinstance(bandwidth, str) and bandwidth > dates:
        raise OptionError(
            f"The HAC bandwidth, {bandwidth:g}, reaches past the {dates} {unit} of the sample. "
            "Use fewer lags."
        )
