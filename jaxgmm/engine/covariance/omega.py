"""Ω, the covariance of the moments."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgmm.engine import linalg
from jaxgmm.engine.covariance import hac
from jaxgmm.engine.sample import Block, Sample


@dataclass(frozen=True)
class Covariance:
    """How Ω is estimated."""

    kind: Literal["robust", "cluster", "homoskedastic", "hac", "known"] = "robust"
    center: bool = False
    window: hac.Window = hac.Window()


def moment_cov(covariance: Covariance, sample: Sample, params: Array) -> Array:
    """Ω at `params`, shape (l, l)."""
    if sample.known_cov is not None:
        return sample.known_cov
    if covariance.kind == "homoskedastic":
        return jnp.kron(_residual_cov(sample, params), instrument_cov(sample))
    centre = sample.mean(params)[:, None] if covariance.center else 0.0

    def counted(block: Block) -> Array:
        return (sample.block_moments(block, params) - centre) * _sqrt(block.counts)

    if covariance.kind == "hac":
        return _hac(covariance, sample, params, counted)
    if covariance.kind == "robust":
        size = sample.n_moments
        return sample.sum(lambda block: _gram(counted(block)), (size, size)) / sample.n_obs

    def add(sums: list[Array], block: Block) -> list[Array]:
        codes = [sample.cut(way, block.first) for way in sample.clusters]
        rows = counted(block).T
        return [total.at[way].add(rows) for total, way in zip(sums, codes, strict=True)]

    empty = [jnp.zeros((slots, sample.n_moments)) for slots in sample.cluster_slots]
    return _across_clusters(sample.fold(add, empty)) / sample.n_obs


def series_cov(covariance: Covariance, sample: Sample, rows: Array) -> Array:
    """Ω of any series (size, rows) that is aligned with the sample's rows.

    Under homoskedasticity, which says nothing about other series, this is the robust estimate.
    """
    if covariance.kind == "hac":
        series, present = _time_series(covariance, sample, rows)
        return hac.long_run_cov(covariance.window, series, present, sample.bandwidth)
    counts = jnp.ones(sample.n_rows) if sample.counts is None else sample.counts
    if covariance.center:
        rows = rows - (rows @ counts)[:, None] / sample.n_obs
    rows = rows * _sqrt(counts)
    if covariance.kind != "cluster":
        return _gram(rows) / sample.n_obs
    ways = zip(sample.clusters, sample.cluster_slots, strict=True)
    sums = [jnp.zeros((slots, len(rows))).at[codes].add(rows.T) for codes, slots in ways]
    return _across_clusters(sums) / sample.n_obs


def holds_all_rows(covariance: Covariance, sample: Sample) -> bool:
    """Whether computing Ω takes memory that grows with the sample."""
    return covariance.kind in ("hac", "cluster") or sample.moments.plan.whole_sample


def picks_bandwidth(covariance: Covariance, sample: Sample) -> bool:
    """Whether a bandwidth is still to be picked."""
    return covariance.kind == "hac" and covariance.window.automatic and sample.bandwidth is None


def hold_bandwidth(covariance: Covariance, sample: Sample, params: Array) -> Sample:
    """Pick an automatic bandwidth at `params`, unless the sample has one already."""
    if not picks_bandwidth(covariance, sample):
        return sample
    # Newey and West's rule reads only the sum of the moments, which spares a large sample's memory.
    window = covariance.window
    summed = window.bandwidth == "newey-west" and _in_blocks(window, sample)
    series, present = _time_series(covariance, sample, sample.rows(params, summed))
    return replace(sample, bandwidth=hac.pick_bandwidth(covariance.window, series, present))


def instrument_cov(sample: Sample) -> Array:
    """Z'Z/n of instrumented moments, shape (p, p)."""
    size = _factor_sizes(sample)[1]
    return sample.sum(lambda block: block.averaging @ block.instruments.T, (size, size))


def constant_moments(
    covariance: Covariance, sample: Sample, params: Array, mean: Array, jacobian: Array, cov: Array
) -> Array:
    """Which moments are the same in every row but for rounding, given ḡ, G and Ω. Shape (l,)."""
    if sample.known_cov is not None:
        return jnp.zeros(len(mean), bool)
    if covariance.kind == "robust":
        square = jnp.diag(cov) + (mean**2 if covariance.center else 0.0)
    else:
        square = sample.sum(lambda b: sample.block_moments(b, params) ** 2 @ b.counts, mean.shape)
        square = square / sample.n_obs
    terms = linalg.dot(jnp.abs(jacobian), jnp.abs(params))
    rounding = linalg.REDUNDANT_VARIANCE * square + (1e-14 * terms) ** 2
    return jnp.isfinite(square) & (square - mean**2 <= rounding)


def cluster_count(sample: Sample) -> Array:
    """The number of clusters; of two ways, the smaller."""
    counts = jnp.ones(sample.n_rows) if sample.counts is None else sample.counts
    ways = zip(sample.clusters[:2], sample.cluster_slots[:2], strict=True)
    return jnp.stack([jnp.zeros(slots).at[codes].max(counts).sum() for codes, slots in ways]).min()


def least_terms(covariance: Covariance, sample: Sample) -> int:
    """The fewest rows or clusters from which Ω can have full rank."""
    size = max(_factor_sizes(sample)) if covariance.kind == "homoskedastic" else sample.n_moments
    # Centred, or at a root, the terms sum to zero, which uses one of them up.
    return size + (covariance.center or sample.n_moments == sample.moments.plan.n_params)


def _in_blocks(window: hac.Window, sample: Sample) -> bool:
    """Whether the sample is a plain series that is taken in several blocks."""
    plain = sample.counts is None and sample.dates is None and not window.prewhiten
    return plain and sample.block_rows < sample.n_rows


def _hac(
    covariance: Covariance, sample: Sample, params: Array, counted: Callable[[Block], Array]
) -> Array:
    """Go through the rows in blocks if no lag reaches past one, and otherwise hold them all."""
    window, size = covariance.window, sample.block_rows

    def at_once() -> Array:
        return series_cov(covariance, sample, sample.rows(params))

    def streamed(bandwidth: Array | float, lags: int) -> Array:
        return _streamed_hac(hac.lag_weights(window.kernel, bandwidth, lags), sample, counted)

    if window.kernel == "quadratic-spectral" or not _in_blocks(window, sample):
        return at_once()
    if not isinstance(window.bandwidth, str):
        lags = int(window.bandwidth)
        return streamed(window.bandwidth, lags) if lags <= size else at_once()
    assert sample.bandwidth is not None
    picked = jnp.maximum(sample.bandwidth, 1e-8)
    return lax.cond(picked <= size, lambda: streamed(picked, size), at_once)


def _streamed_hac(weights: Array, sample: Sample, counted: Callable[[Block], Array]) -> Array:
    def add(carry: tuple[Array, Array], block: Block) -> tuple[Array, Array]:
        total, before = carry
        # The last block begins with rows that do not count. Its new rows must follow `before`.
        rows = jnp.roll(counted(block), block.counts.sum().astype(int), axis=1)
        series = jnp.concatenate([before, rows], axis=1)
        return total + rows @ hac.lagged_sum(weights, series).T, series[:, sample.block_rows :]

    size = sample.n_moments
    total, _ = sample.fold(add, (jnp.zeros((size, size)), jnp.zeros((size, len(weights) - 1))))
    return (total + total.T) / (2 * sample.n_obs)


def _time_series(covariance: Covariance, sample: Sample, rows: Array) -> tuple[Array, Array | None]:
    """The rows in time order, centred if asked and zero in the gaps, and where they are present."""
    if sample.order is not None:
        rows = rows[:, sample.order]
    if covariance.center:
        rows = rows - rows.mean(1, keepdims=True)
    if sample.dates is None:
        return rows, None
    series = jnp.zeros((len(rows), sample.n_dates)).at[:, sample.dates].set(rows)
    return series, jnp.zeros(sample.n_dates).at[sample.dates].set(1.0)


def _residual_cov(sample: Sample, params: Array) -> Array:
    def share(block: Block) -> Array:
        errors = sample.errors(block, params)
        return (errors * (block.weights * block.counts)) @ errors.T

    size = _factor_sizes(sample)[0]
    return sample.sum(share, (size, size)) / sample.n_obs


def _factor_sizes(sample: Sample) -> list[int]:
    graph = sample.moments.plan.source
    return [graph.types[i].shape[-1] for i in graph.outputs]


def _across_clusters(sums: list[Array]) -> Array:
    """Cameron, Gelbach and Miller (2011): each way, less the cells that both have counted."""
    first, *others = [_gram(total.T) for total in sums]
    return first + others[0] - others[1] if others else first


@jax.custom_jvp
def _gram(rows: Array) -> Array:
    return linalg.inner_products(rows, rows)


@_gram.defjvp
def _gram_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    half = tangents[0] @ primals[0].T  # one product in place of two: most of a large CUE's time
    return _gram(*primals), half + half.T


def _sqrt(counts: Array) -> Array:
    """A square root whose derivative at a count of zero is finite."""
    return jnp.where(counts > 0, jnp.sqrt(linalg.nonzero(counts)), 0.0)
