"""Eager passes over a large sample: one kernel for a block of rows, which holds the sums too.

The blocks stay on the device, and only sums come back. A block's size does not depend on the
sample's, so a new number of rows finds the kernels that run g compiled.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxgmm.engine import blocks, monitor
from jaxgmm.engine.backend import Array, compiled, on_host
from jaxgmm.engine.blocks import At, Block, Memory, RowSlice
from jaxgmm.engine.sample import Args, Passes, Sample, T
from jaxgmm.engine.threads import side_by_side
from jaxgmm.tracing.compilation import present_platform

# Blocks are this many times smaller than the memory budget allows, since several run at once.
# Smaller still, they spend their time in Python.
_SHARE = 2
_FEWEST_ROWS = 1024  # unless the budget allows fewer: a smaller block spends its time on its sums


class _Task(NamedTuple):
    """What a kernel does, beside running g unless it is given the errors."""

    function: Any  # a term, a step of a fold, or None for the sums alone
    folds: bool
    keeps_errors: bool
    frugal: bool


class _Evaluated(NamedTuple):
    """What a run of g on some blocks leaves for later passes at the same parameters."""

    sums: Array  # (1 + d, l)
    errors: list[Array]  # (1, m, rows) for each block, or none if they are too many to keep

    def and_block(self, block: "_Evaluated") -> "_Evaluated":
        self.errors.extend(block.errors)
        return _Evaluated(self.sums + np.asarray(block.sums), self.errors)


def _on_block(
    task: _Task, total: Any, moments: Any, rows: RowSlice | Block, at: Any, errors: Any, args: Args
) -> tuple[Any, _Evaluated]:
    """Do the task on one block. g runs if `at` is given, and otherwise it takes `errors`."""
    block = rows if isinstance(rows, Block) else moments.block(rows)
    if task.function is None:
        errors, sums = moments.evaluate_and_sum(block, at, task.frugal)
        return None, _Evaluated(sums, [errors] if task.keeps_errors else [])
    block, left = block.with_errors(errors), _Evaluated(0.0, [])
    if at is not None:
        block = moments.evaluate(block, at)
        left = _Evaluated(block.moment_sums(), [block.errors[:1]] if task.keeps_errors else [])
    return task.function(*([total] if task.folds else []), block, *args), left


_prepare = compiled(lambda moments, rows: moments.block(rows))


@cache
def _kernel(one_core: bool) -> Any:
    return compiled(_on_block, one_core=one_core, static_argnums=0, donate_argnums=1)


class Blockwise(Passes):
    """Holds the sums at each recent value of the parameters, and the errors if they fit."""

    def __init__(self, sample: Sample) -> None:
        plan, n = sample.moments.plan, sample.n_rows
        self._moments = sample.moments.traced.placed()
        if sample.block_rows == n:
            self._blocks: list[Any] = [_prepare(self._moments, sample.uncut())]
            size = n
        else:
            size = max(sample.block_rows // _SHARE, min(sample.block_rows, _FEWEST_ROWS))
            size = size // 8 * 8 or size  # keeps each block aligned, so that a CPU uses it in place
            self._blocks = _placed([sample.cut(i, size) for i in range(-(-n // size))])
        self._frugal = sample.large and plan.whole_sample
        self._error_bytes = 8 * plan.n_errors * size * len(self._blocks)
        self.memory = Memory()

    def fold(self, sample: Sample, add: Callable[..., T], total: T, at: At | None, args: Args) -> T:
        task, (at, errors) = self._task(add, folds=True), self._inputs(at)
        evaluated = _Evaluated(0.0, [])
        for rows, known in zip(self._blocks, errors, strict=True):
            # Waiting for each block lets Ctrl-C act, and keeps few of them in memory at a time.
            total, left = jax.block_until_ready(
                _kernel(False)(task, total, self._moments, rows, at, known, args)
            )
            evaluated = evaluated.and_block(left)
        self._keep(at, evaluated)
        return on_host(total)

    def sum(self, sample: Sample, term: Any, shape: Any, at: At | None, args: Args) -> Array:
        return self._add_up(term, np.zeros(shape), *self._inputs(at), args)[0]

    def moment_sums(self, sample: Sample, at: At) -> Array:
        known = self._recall(at)
        if known is None or len(known.sums) < at.depth:
            # All the derivatives are taken, since whoever asks for ḡ is about to ask for G.
            whole, unknown = At(at.params, np.eye(len(at.params))), [None] * len(self._blocks)
            sums = monitor.current.callback.recall(
                sample,
                self._moments.key(at.params, True),
                lambda: self._add_up(None, None, whole, unknown, ())[1].sums,
            )
            known = _Evaluated(sums, [])
        return known.sums[[0, *(1 + j for j in at.moved)]]

    def _task(self, function: Any, folds: bool) -> _Task:
        return _Task(function, folds, self._error_bytes <= blocks.BUDGET // 2, self._frugal)

    def _inputs(self, at: At | None) -> tuple[At | None, list[Any]]:
        """Where to run g, or else each block's errors there."""
        known = self._recall(at) if at is not None and at.directions is None else None
        if known and known.errors:
            return None, known.errors
        return at, [None] * len(self._blocks)

    def _add_up(
        self, term: Any, total: Array, at: At | None, errors: list[Any], args: Args
    ) -> tuple[Array, _Evaluated]:
        task, threads = self._task(term, folds=False), present_platform() == "cpu"
        args = jax.device_put(args)  # once, since an argument may be as long as the sample
        kernel = _kernel(threads and len(self._blocks) > 1)

        def run(index: int) -> Any:
            rows, known = self._blocks[index], errors[index]
            return jax.block_until_ready(kernel(task, None, self._moments, rows, at, known, args))

        evaluated = _Evaluated(0.0, [])
        for share, left in side_by_side(run, len(self._blocks), threads):
            if term is not None:
                total += np.asarray(share)
            evaluated = evaluated.and_block(left)
        self._keep(at, evaluated)
        return total, evaluated

    def _recall(self, at: At) -> _Evaluated | None:
        return self.memory.recall(at.params.tobytes())

    def _keep(self, at: At | None, evaluated: _Evaluated) -> None:
        """Remember a run of g, with its sums of the derivatives only if it has them all."""
        if at is None:
            return
        if at.depth < 1 + len(at.params):
            known = self._recall(at)
            evaluated = evaluated._replace(sums=known.sums if known else evaluated.sums[:1])
        size = evaluated.sums.nbytes + bool(evaluated.errors) * self._error_bytes
        self.memory.keep(at.params.tobytes(), evaluated, size)


def _placed(all_rows: list[RowSlice]) -> list[RowSlice]:
    """The blocks on the device. Those that count every row once share one array of ones."""
    ones = jax.device_put(np.ones_like(all_rows[0].counts))
    shared = [rows._replace(counts=ones) if np.all(rows.counts) else rows for rows in all_rows]
    return list(jax.device_put(shared))
