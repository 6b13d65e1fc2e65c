"""HAC for a large sample, which goes through the rows in blocks and carries only the last lags."""

from collections.abc import Callable

from jaxgmm.engine.arrays import Array, xp
from jaxgmm.engine.blocks import At, Block
from jaxgmm.engine.covariance import hac
from jaxgmm.engine.covariance.products import centred
from jaxgmm.engine.sample import Sample


def is_plain(window: hac.Window, sample: Sample) -> bool:
    """Whether the sample is a plain series that is taken in several blocks."""
    plain = sample.counts is None and sample.dates is None and not window.prewhiten
    return plain and sample.block_rows < sample.n_rows


def surely_serves(window: hac.Window, sample: Sample) -> bool:
    """Whether the rows will be taken in blocks. Compiled, an automatic bandwidth leaves it open."""
    known = xp.stepwise or not window.automatic
    return known and _may_serve(window, sample) and bool(_within_a_block(window, sample))


def or_at_once(
    window: hac.Window,
    sample: Sample,
    at: At,
    offsets: Callable[[], Array | None],
    at_once: Callable[[], Array],
) -> Array:
    """The layers of Ω from blocks, or from `at_once` where those do not serve."""

    def in_blocks() -> Array:
        weights = hac.lag_weights(window, sample.bandwidth, most=sample.block_rows)
        shape = (at.layers, sample.n_moments)
        empty = xp.zeros((*shape, shape[1])), xp.zeros((*shape, len(weights) - 1))
        return sample.fold(_add_block, empty, at, weights, offsets())[0] / sample.n_obs

    if not _may_serve(window, sample):
        return at_once()
    if window.automatic:
        return xp.cond(_within_a_block(window, sample), in_blocks, at_once)
    return in_blocks() if _within_a_block(window, sample) else at_once()


def unit_free_bandwidth(
    window: hac.Window, sample: Sample, at: At, offsets: Array | None, counted: Array
) -> Array:
    """The default bandwidth of a sample that `is_plain`, from the moments marked `counted` (l,)."""
    size, lags = sample.n_moments, hac.pilot_lags(window, sample.n_rows, None)
    empty = xp.zeros((1 + lags, size)), xp.zeros((1, size, lags))
    autocovs, _ = sample.fold(_add_own_products, empty, at, offsets)
    return hac.from_autocovariances(window, autocovs, sample.n_obs, counted)


def _may_serve(window: hac.Window, sample: Sample) -> bool:
    return window.truncates and is_plain(window, sample)


def _within_a_block(window: hac.Window, sample: Sample) -> Array:
    return hac.bandwidth_of(window, sample.bandwidth) < sample.block_rows + 1


def _add_block(
    carry: tuple[Array, Array], block: Block, weights: Array, offsets: Array | None
) -> tuple[Array, Array]:
    total, before = carry
    series = _following(before, block, offsets)
    return total + hac.kernel_sum(weights, series), series[..., block.size :]


def _add_own_products(
    carry: tuple[Array, Array], block: Block, offsets: Array | None
) -> tuple[Array, Array]:
    total, before = carry
    series = _following(before, block, offsets)
    return total + hac.own_products(series[0], before.shape[-1]), series[..., block.size :]


def _following(before: Array, block: Block, offsets: Array | None) -> Array:
    """The layers of a block, after the last lags `before` it."""
    counts = block.rows.counts
    layers = centred(block.moments(), offsets, counts)
    if counts is not None:
        # The last block begins with rows that do not count. Its new rows must follow `before`.
        layers = xp.roll(layers, counts.sum().astype(int), axis=-1)
    return xp.concatenate([before, layers], axis=-1)
