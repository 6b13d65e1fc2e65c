"""Stepwise passes over a sample of one block: g in two small kernels, and all the rest in NumPy.

The kernels know nothing of Ω, the method or the question, and take a padded number of rows. So
they are compiled once for a g, and serve most of what is then asked of it.
"""

from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxgmm.engine.arrays import Array, compiled
from jaxgmm.engine.blocks import At, Block
from jaxgmm.engine.moments import Moments
from jaxgmm.engine.passes.interface import Args, T
from jaxgmm.engine.passes.memory import Memory
from jaxgmm.tracing.padding import padded

if TYPE_CHECKING:
    from jaxgmm.engine.sample import Sample

# A pass over this many numbers costs less than calling its kernel, so shorter samples share one.
_FREE_NUMBERS = 2**14


def padded_rows(sample: "Sample") -> int:
    """The rows that the kernels take: up to twice as many if g is cheap, or else a quarter more."""
    n, plan = sample.n_rows, sample.moments.plan
    if n == 1 or plan.whole_sample:
        return n
    if not sample.quick:
        step = 1 << max((n - 1).bit_length() - 3, 0)
        return -(-n // step) * step
    free = max(_FREE_NUMBERS // plan.row_width, 1)
    return max(1 << (n - 1).bit_length(), 1 << (free.bit_length() - 1))


def _errors(moments: Moments, prepared: Any, params: Array, n_rows: int, slopes: bool) -> Array:
    return moments.errors(prepared, n_rows, params, np.eye(len(params)) if slopes else None)


@cache
def _kernels(quick: bool) -> tuple[Any, Any]:
    """Where passes are quick, compiling costs more than running, so the compiler hurries."""
    kind = {"quick": quick, "one_core": quick}
    return compiled(Moments.prepare, **kind), compiled(_errors, static_argnums=(3, 4), **kind)


class Held:
    """Holds the errors of every row, and their slopes, at each recent value of the parameters."""

    def __init__(self, sample: "Sample") -> None:
        moments, n, self._size = sample.moments, sample.n_rows, padded_rows(sample)
        prepare, self._evaluate = _kernels(sample.quick)
        columns = (
            sample.columns if self._size == n else [padded(c, self._size) for c in sample.columns]
        )
        prepared, instruments = prepare(moments, tuple(columns))
        instruments = np.ones((1, n)) if instruments is None else np.asarray(instruments)[:, :n]
        self._block = Block.of(sample.uncut(), prepared, instruments, moments.plan.product.order)
        # Placed once, the arrays that g closes over are not copied for each pass.
        self._moments = Moments(jax.device_put(moments.constants), moments.plan)
        self._slopes = False  # once they are wanted they are always taken, so one kernel serves
        self.memory = Memory()

    def fold(
        self, sample: "Sample", add: Callable[..., T], total: T, at: At | None, args: Args
    ) -> T:
        return add(total, self._at(at), *args)

    def sum(self, sample: "Sample", term: Any, shape: Any, at: At | None, args: Args) -> Array:
        return term(self._at(at), *args)

    def moment_sums(self, sample: "Sample", at: At) -> Array:
        self._slopes = True  # whoever asks for the mean is about to ask for its slopes
        return self._at(at).moment_sums()

    def _at(self, at: At | None) -> Block:
        if at is None:
            return self._block
        assert at.layers in (1, 1 + len(at.params))
        self._slopes |= at.directions is not None
        errors = self.memory.recall(at.params.tobytes())
        if errors is None or len(errors) < at.layers:
            arguments = (self._block.prepared, at.params, self._size, self._slopes)
            errors = np.asarray(self._evaluate(self._moments, *arguments))
            self.memory.keep(at.params.tobytes(), errors, errors.nbytes)
        return self._block.with_errors(errors[: at.layers, :, : self._block.size])
