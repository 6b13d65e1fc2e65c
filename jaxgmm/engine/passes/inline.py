"""The passes of the compiled form, which are traced into the program around them."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from jaxgmm.engine import blocks
from jaxgmm.engine.backend import Array, xp
from jaxgmm.engine.blocks import At, Block
from jaxgmm.engine.passes.interface import Args, T

if TYPE_CHECKING:
    from jaxgmm.engine.sample import Sample


class Inline:
    """A loop over the blocks, or no loop if there is one block."""

    memory = None

    def fold(
        self, sample: "Sample", add: Callable[..., T], total: T, at: At | None, args: Args
    ) -> T:
        def step(total: T, block: Block) -> T:
            return add(
                total, block if at is None else blocks.evaluate(sample.moments, block, at), *args
            )

        return _over_blocks(sample, step, total)

    def sum(self, sample: "Sample", term: Any, shape: Any, at: At | None, args: Args) -> Array:
        return self.fold(sample, lambda t, block: t + term(block, *args), xp.zeros(shape), at, ())

    def moment_sums(self, sample: "Sample", at: At) -> Array:
        frugal = sample.large and sample.moments.plan.whole_sample

        def step(total: Array, block: Block) -> Array:
            return total + blocks.evaluate_and_sum(sample.moments, block, at, frugal)[1]

        return _over_blocks(sample, step, xp.zeros((at.layers, sample.n_moments)))


def _over_blocks(sample: "Sample", step: Callable[[T, Block], T], total: T) -> T:
    size = sample.block_rows
    if size == sample.n_rows:
        return step(total, sample.only_block or blocks.prepare(sample.moments, sample.uncut()))

    def one_block(index: Array, total: T) -> T:
        return step(total, blocks.prepare(sample.moments, sample.cut(index, size)))

    result: T = xp.fori_loop(0, -(-sample.n_rows // size), one_block, total)
    return result
