"""The nearly independent terms that get a probability each: rows, clusters or moving sums.

Under HAC a term is the sum of M consecutive dates (Kitamura and Stutzer, 1997). The sums run past
both ends of the series, so that every row is in M of them. Their mean is then in proportion to ḡ,
and their squares add up to the Ω of the Bartlett kernel with the bandwidth M.
"""

from dataclasses import replace
from typing import NamedTuple

from jaxgmm.engine import linalg
from jaxgmm.engine.arrays import Array, xp
from jaxgmm.engine.blocks import times
from jaxgmm.engine.covariance import hac, omega
from jaxgmm.engine.covariance.omega import Covariance
from jaxgmm.engine.sample import Sample


class Terms(NamedTuple):
    """The moments in terms, each of which stands `counts` times in the sample."""

    values: Array  # (l, terms): zero where the count is
    counts: Array  # (terms,)
    divisor: Array  # n times the number of terms that hold each row


def of_rows(covariance: Covariance, sample: Sample, rows: Array) -> Terms:
    """The terms of the moments `rows` (l, rows)."""
    counts, divisor = times(xp.ones(sample.n_rows), sample.counts), sample.n_obs
    if covariance.kind == "hac":
        series, present = _in_time(covariance, sample, rows)
        present = times(xp.ones(series.shape[1]), present)
        box = _box(covariance, sample, len(present))
        margin = xp.zeros((len(rows) + 1, len(box) - 1))
        padded = xp.concatenate([margin, xp.concatenate([series, present[None]]), margin], axis=1)
        sums = hac.lagged_sum(box, padded)
        rows, counts, divisor = sums[:-1], xp.where(sums[-1] > 0.5, 1.0, 0.0), divisor * box.sum()
    elif sample.clusters:
        way, slots = sample.clusters[0], sample.cluster_slots[0]
        sums = xp.add_at(xp.zeros((slots, len(rows))), way, (rows * counts).T).T
        counts = xp.max_at(xp.zeros(slots), way, counts)
        rows = sums / linalg.nonzero(counts)
    elif sample.counts is None:
        return Terms(rows, counts, divisor)
    return Terms(xp.where(counts > 0, rows, 0.0), counts, divisor)


def to_rows(covariance: Covariance, sample: Sample, factors: Array) -> Array:
    """The mean (rows,) of the `factors` (terms,) of the terms that hold each row."""
    if covariance.kind != "hac":
        return factors[sample.clusters[0]] if sample.clusters else factors
    # Each date holds the position of its row plus one, and a gap holds zero.
    (places,), _ = _in_time(covariance, sample, 1.0 + xp.arange(sample.n_rows)[None])
    box = _box(covariance, sample, len(places))
    (by_date,) = hac.lagged_sum(box, factors[None, ::-1])[:, ::-1] / box.sum()
    both = xp.stack([by_date, xp.ones(len(places))], axis=1)
    totals, counts = xp.add_at(xp.zeros((1 + sample.n_rows, 2)), places.astype(int), both)[1:].T
    return totals / linalg.nonzero(counts)


def span(covariance: Covariance, sample: Sample) -> Array:
    """M: the bandwidth to the nearest whole number, and no more than the length of a unit."""
    longest = xp.inf if sample.reach is None else sample.reach + 1
    return xp.clip((hac.bandwidth_of(covariance.window, sample.bandwidth) + 0.5) // 1, 1, longest)


def _box(covariance: Covariance, sample: Sample, n_dates: int) -> Array:
    """M ones. A compiled program does not know an automatic M, and has zeros after them."""
    window = covariance.window
    bandwidth = hac.bandwidth_of(window, sample.bandwidth)
    most = int(bandwidth + 1) if xp.stepwise or not window.automatic else n_dates
    return xp.where(xp.arange(min(most, n_dates)) < span(covariance, sample), 1.0, 0.0)


def _in_time(covariance: Covariance, sample: Sample, rows: Array) -> tuple[Array, Array | None]:
    (series,), present = omega.in_time(replace(covariance, center=False), sample, rows[None])
    return series, present
