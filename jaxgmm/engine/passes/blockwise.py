"""Stepwise passes over a large sample: one kernel for a block of rows, which holds the sums too.

The blocks stay on the device, and only sums come back. A block's size does not depend on the
sample's, so a new number of rows finds its kernels compiled.
"""

from collections.abc import Callable, Iterator
from functools import cache
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxgmm.engine import blocks
from jaxgmm.engine.arrays import Array, compiled, on_host
from jaxgmm.engine.blocks import At, Block, Rows
from jaxgmm.engine.moments import Moments
from jaxgmm.engine.passes import memory
from jaxgmm.engine.passes.interface import Args, T
from jaxgmm.engine.passes.threads import side_by_side

if TYPE_CHECKING:
    from jaxgmm.engine.sample import Sample

# Blocks are this many times smaller than the memory budget allows: several run at once.
_SHARE = 4


class _Task(NamedTuple):
    """What a kernel does, beside running g unless it is given the errors."""

    function: Any  # a term, a step of a fold, or None for the sums alone
    folds: bool
    keeps_errors: bool
    frugal: bool


class _Evaluated(NamedTuple):
    """What a run of g leaves for later passes at the same parameters."""

    sums: Array  # (layers, l)
    errors: Any  # (1, m, rows), or a list of those for all the blocks. None if too large to keep


def _on_block(
    task: _Task, total: Any, moments: Moments, rows: Rows | Block, at: Any, errors: Any, args: Args
) -> tuple[Any, _Evaluated | None]:
    """Do the task on one block. g runs if `at` is given, and otherwise any `errors` stand in."""
    block = rows if isinstance(rows, Block) else blocks.prepare(moments, rows)
    if task.function is None:
        errors, sums = blocks.evaluate_and_sum(moments, block, at, task.frugal)
        return None, _Evaluated(sums, errors if task.keeps_errors else None)
    block, left = block.with_errors(errors), None
    if at is not None:
        block = blocks.evaluate(moments, block, at)
        left = _Evaluated(block.sums(), block.errors[:1] if task.keeps_errors else None)
    return task.function(*([total] if task.folds else []), block, *args), left


_prepare = compiled(blocks.prepare)


@cache
def _kernel(one_core: bool) -> Any:
    return compiled(_on_block, one_core=one_core, static_argnums=0, donate_argnums=1)


class Blockwise:
    """Holds the sums at each recent value of the parameters, and the errors if they fit."""

    def __init__(self, sample: "Sample") -> None:
        plan, n = sample.moments.plan, sample.n_rows
        self._moments = Moments(jax.device_put(sample.moments.constants), plan)
        self._blocks: list[Any]
        if sample.block_rows == n:
            self._blocks = [_prepare(self._moments, sample.all_rows())]
            size = n
        else:
            # A multiple of eight keeps each block aligned, so that a CPU uses it in place.
            size = sample.block_rows // _SHARE // 8 * 8 or max(sample.block_rows // _SHARE, 1)
            self._blocks = _placed([sample.some_rows(i, size) for i in range(-(-n // size))])
        self._frugal = sample.large and plan.whole_sample
        self._error_bytes = 8 * plan.n_errors * size * len(self._blocks)
        self.memory = memory.Memory()

    def fold(
        self, sample: "Sample", add: Callable[..., T], total: T, at: At | None, args: Args
    ) -> T:
        task, (at, errors) = self._task(add, folds=True), self._inputs(at)
        left = []
        for rows, held in zip(self._blocks, errors, strict=True):
            # Waiting for each block lets Ctrl-C act, and keeps few of them in memory at a time.
            total, evaluated = jax.block_until_ready(
                _kernel(False)(task, total, self._moments, rows, at, held, args)
            )
            left.append(evaluated)
        self._keep(at, left)
        return on_host(total)

    def sum(self, sample: "Sample", term: Any, shape: Any, at: At | None, args: Args) -> Array:
        at, errors = self._inputs(at)
        total, left = np.zeros(shape), []
        for share, evaluated in self._each_block(term, at, errors, args):
            total += np.asarray(share)
            left.append(evaluated)
        self._keep(at, left)
        return total

    def sums(self, sample: "Sample", at: At) -> Array:
        known, k = self.memory.recall(at.params.tobytes()), len(at.params)
        if known is None or len(known.sums) < at.layers:
            # All the slopes are taken, since whoever asks for the mean is about to ask for them.
            whole = At(at.params, np.eye(k))
            results = self._each_block(None, whole, [None] * len(self._blocks), ())
            known = self._keep(whole, [evaluated for _, evaluated in results])
        return known.sums[[0, *(() if at.directions is None else 1 + at.directions.argmax(1))]]

    def _task(self, function: Any, folds: bool) -> _Task:
        return _Task(function, folds, self._error_bytes <= memory.BUDGET // 2, self._frugal)

    def _inputs(self, at: At | None) -> tuple[At | None, list[Any]]:
        """Where to run g, or else each block's errors there."""
        known = (
            None
            if at is None or at.directions is not None
            else self.memory.recall(at.params.tobytes())
        )
        if known is None or known.errors is None:
            return at, [None] * len(self._blocks)
        return None, known.errors

    def _each_block(self, term: Any, at: At | None, errors: list[Any], args: Args) -> Iterator[Any]:
        task, threads = self._task(term, folds=False), jax.default_backend() == "cpu"
        kernel = _kernel(threads and len(self._blocks) > 1)

        def run(index: int) -> Any:
            rows, held = self._blocks[index], errors[index]
            return jax.block_until_ready(kernel(task, None, self._moments, rows, at, held, args))

        return side_by_side(run, len(self._blocks), threads)

    def _keep(self, at: At | None, by_block: list[Any]) -> Any:
        """Remember a run of g, with its sums of the slopes only if it has them all."""
        if at is None:
            return None
        sums = sum(np.asarray(block.sums) for block in by_block)
        if at.layers < 1 + len(at.params):
            known = self.memory.recall(at.params.tobytes())
            sums = np.asarray(sums)[:1] if known is None else known.sums
        held = by_block[0].errors is not None
        evaluated = _Evaluated(sums, [block.errors for block in by_block] if held else None)
        self.memory.keep(
            at.params.tobytes(), evaluated, np.asarray(sums).nbytes + held * self._error_bytes
        )
        return evaluated


def _placed(all_rows: list[Rows]) -> list[Rows]:
    """The blocks on the device. Those that count every row once share one array of ones."""
    ones = jax.device_put(np.ones_like(all_rows[0].counts))
    shared = [rows._replace(counts=ones) if np.all(rows.counts) else rows for rows in all_rows]
    return list(jax.device_put(shared))
