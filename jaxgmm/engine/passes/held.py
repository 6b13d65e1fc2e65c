"""Stepwise passes over a sample of one block: g in two small kernels, and all the rest in NumPy.

The kernels know nothing of Ω, the method or the question, and take a padded number of rows. So
they are compiled once for a g, and serve most of what is then asked of it.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxgmm.engine import monitor
from jaxgmm.engine.backend import Array, compiled
from jaxgmm.engine.blocks import At, Block
from jaxgmm.engine.moments import Moments
from jaxgmm.engine.passes.interface import Args, T
from jaxgmm.engine.passes.memory import Memory
from jaxgmm.engine.passes.threads import side_by_side
from jaxgmm.tracing.compilation import cores, on_the_host, present_platform
from jaxgmm.tracing.plan import padded

if TYPE_CHECKING:
    from jaxgmm.engine.sample import Sample

# A pass over this many numbers costs less than calling its kernel, so shorter samples share one.
_FREE_NUMBERS = 2**14
# A small fixed point is compiled in a hurry, and properly once it has run so often.
_HURRIED_RUNS = 60
_MOST_SHARES = 8  # of the slopes: each solves for the value again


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


def _errors(
    moments: Moments, prepared: Any, params: Array, n_rows: int, slopes: bool, some: Array = None
) -> Array:
    """With `slopes`, they are those along `some` directions, or by default along all."""
    directions = np.eye(len(params)) if some is None else some
    return moments.errors(prepared, n_rows, params, directions if slopes else None)


@cache
def _kernels(quick: bool) -> tuple[Any, Any]:
    """Where passes are quick, compiling costs more than running, so the compiler hurries."""
    kind = {"quick": quick, "one_core": quick}
    return compiled(Moments.prepare, **kind), compiled(_errors, static_argnums=(3, 4), **kind)


class Holding:
    """Holds the errors of every row, and their slopes, at each recent value of the parameters."""

    def __init__(self, block: Block, always_jacobian: bool) -> None:
        """With `always_jacobian`, one kernel serves, by taking derivatives even if not asked."""
        self._block, self._always_jacobian, self._slopes = block, always_jacobian, False
        self.memory = Memory()

    def fold(
        self, sample: "Sample", add: Callable[..., T], total: T, at: At | None, args: Args
    ) -> T:
        return add(total, self._at(sample, at), *args)

    def sum(self, sample: "Sample", term: Any, shape: Any, at: At | None, args: Args) -> Array:
        return term(self._at(sample, at), *args)

    def moment_sums(self, sample: "Sample", at: At) -> Array:
        self._slopes = (
            self._always_jacobian
        )  # whoever asks for the mean is about to ask for its slopes
        return self._at(sample, at).moment_sums()

    def _errors(self, sample: "Sample", params: np.ndarray, slopes: bool) -> np.ndarray:
        """Shape (1 + k, m, rows), or without `slopes` (1, m, rows). Padded rows may follow."""
        raise NotImplementedError

    def _at(self, sample: "Sample", at: At | None) -> Block:
        if at is None:
            return self._block
        self._slopes |= self._always_jacobian and at.layers > 1
        errors = self.memory.recall(at.params.tobytes())
        if errors is None or len(errors) < at.layers:
            errors = self._errors(sample, at.params, self._slopes or at.layers > 1)
            self.memory.keep(at.params.tobytes(), errors, errors.nbytes)
        if 1 < at.layers < len(errors):
            errors = errors[[0, *(1 + j for j in at.moved)]]
        return self._block.with_errors(errors[: at.layers, :, : self._block.size])


class Held(Holding):
    """Runs a traced g."""

    def __init__(self, sample: "Sample") -> None:
        moments, n, self._size = sample.moments, sample.n_rows, padded_rows(sample)
        self._quick, self._hurried_runs = sample.quick, _HURRIED_RUNS * moments.plan.loops_briefly
        columns = (
            sample.columns if self._size == n else [padded(c, self._size) for c in sample.columns]
        )
        self._small = self._quick or moments.plan.loops_briefly
        with on_the_host(self._small):
            self._moments, self._shared_before = moments.placed(), False
            counts = sample.counts if moments.plan.has_means else None
            prepare = _kernels(self._small)[0]
            prepared, instruments = prepare(self._moments.approximated(None), (*columns,), counts)
        instruments = np.ones((1, n)) if instruments is None else np.asarray(instruments)[:, :n]
        block = Block.of(sample.uncut(), prepared, instruments, moments.plan.product.order)
        super().__init__(block, always_jacobian=not sample.moments.jacobian_is_costly)

    def _errors(self, sample: "Sample", params: np.ndarray, slopes: bool) -> np.ndarray:
        self._hurried_runs -= 1
        # The cloud's loop runs g many times, which pays for the slower compiler.
        quick = (self._quick or self._hurried_runs >= 0) and self._moments.approximation is None
        run = partial(_kernels(quick)[1], self._moments, self._block.prepared, params, self._size)

        def compute() -> np.ndarray:
            on_cores = slopes and self._moments.jacobian_is_costly and present_platform() == "cpu"
            if on_cores and min(cores(), len(params)) > 1:
                return self._on_every_core(partial(run, True), len(params))
            with on_the_host(self._small):
                return np.asarray(run(slopes))

        return monitor.current.watcher.recall(sample, self._moments.key(params, slopes), compute)

    def _on_every_core(self, run: Callable[[np.ndarray], Array], k: int) -> np.ndarray:
        """An inner solver's slopes keep one core busy each, so the cores share the parameters.

        Each share solves for the value again, which on one GPU would only repeat the work.
        """
        count = min(cores(), k, _MOST_SHARES)
        directions = np.eye(k + -k % count, k)  # with rows of zeros to fill the shares

        def share(index: int) -> np.ndarray:
            return np.asarray(run(directions[index::count]))

        parts = list(side_by_side(share, count, compiled_already=self._shared_before))
        self._shared_before = True
        derivatives = np.stack([part[1:] for part in parts], 1).reshape(-1, *parts[0].shape[1:])
        return np.concatenate([parts[0][:1], derivatives[:k]])
