"""A bootstrap of a small fit with few draws, whose time would go on compiling.

NumPy runs its trace, for many draws at once. What NumPy cannot do is compiled without optimisation,
which takes under half the time and runs six times as long.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import ceil
from time import perf_counter
from typing import Any, ClassVar

import jax
import numpy as np
from jax import Array

from jaxgmm.engine import blas
from jaxgmm.engine.config import Solution
from jaxgmm.engine.sample import Sample
from jaxgmm.replication.program import Finished, Job
from jaxgmm.tracing import batch_interpreter, compilation, flags, jaxprs, rounding
from jaxgmm.tracing.graph import graphs_in, static
from jaxgmm.tracing.interpreter import Program
from jaxgmm.tracing.numpy_operations import NeedsCompilingError, widened

# On two cores optimised code pays from some 2,000 to 20,000 draws, by the model and the method.
_FEW_DRAWS = 2000
_SMALL_DRAW = 250_000  # operations
_OVERHEAD = 100  # the draws that take NumPy as long as a call does
_MODELS_KEPT = 16
_LARGEST_ARRAY = 2**20  # numbers, for all the draws that run at once
_MOST_AT_ONCE = 512


class _Model:
    """What all the bootstraps of one model share."""

    def __init__(self, tree: Any, shapes: tuple[Any, ...]) -> None:
        self._job = jax.tree.unflatten(tree, shapes)
        self.draws: float = 0  # that have been asked of it
        self.in_numpy = all(map(rounding.same_in_numpy, graphs_in(self._job)))

    @cached_property
    def trace(self) -> Any:
        """Of one draw, as a function of the job's arrays and the draw's number."""
        with flags.for_own_code(), flags.collector_paused():
            return jax.make_jaxpr(lambda job, index: job(index, ()))(self._job, np.int64(0))

    @cached_property
    def program(self) -> Program:
        return batch_interpreter.translate(self.trace)


_model = lru_cache(maxsize=_MODELS_KEPT)(_Model)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Short:
    """A job that is traced once, for NumPy and for XLA."""

    job: Job
    model: _Model = static()
    short_running: ClassVar[bool] = True

    @property
    def n_results(self) -> int:
        return self.job.n_results

    def __call__(self, index: Array, stacked: Sequence[Any]) -> Array:
        return jaxprs.as_function(self.model.trace)(*jax.tree.leaves(self.job), index)


def work_of(sample: Sample, solution: Solution) -> float:
    """About how many small draws one draw of this fit is worth, by the work that the fit took."""
    size, steps = sample.n_moments, int(solution.steps)
    rows = sum(part.n_rows * part.moments.plan.row_width for part in sample.parts)
    of_omega = (max(part.n_rows for part in sample.parts) + 10 * size) * size**2
    return max(((int(solution.iterations) + steps) * rows + steps * of_omega) / _SMALL_DRAW, 1.0)


def as_short(job: Job, draws: float) -> Short | None:
    """None if so many small draws, with the model's earlier ones, pay for optimised code."""
    shapes, tree = jax.tree.flatten(compilation.shapes_on(jax.devices("cpu")[0], job))
    model = _model(tree, tuple(shapes))
    # To optimise later takes about twice as long as to do so at once.
    model.draws += max(draws, _OVERHEAD) if draws <= _FEW_DRAWS else np.inf
    return Short(job, model) if model.draws <= 2 * _FEW_DRAWS else None


def in_numpy(short: Short, index: np.ndarray) -> Iterator[Finished]:
    """Batches of these draws, up to the first that NumPy cannot run. No clock has a say."""
    model = short.model
    if not model.in_numpy:
        return
    arrays = [np.asarray(array)[..., None] for array in jax.tree.leaves(short.job)]
    largest = jaxprs.largest_value(jaxprs.equations(model.trace.jaxpr))
    width = min(max(_LARGEST_ARRAY // largest, 1), _MOST_AT_ONCE)
    _keep_freed_memory()
    for batch in np.array_split(index, ceil(len(index) / width)):
        began = perf_counter()
        try:
            with np.errstate(all="ignore"), blas.limited(0):
                (results,) = model.program([*arrays, batch])
        except NeedsCompilingError:
            model.in_numpy = False
            return
        yield Finished(batch, widened(results, len(batch)).T, perf_counter() - began)


def _keep_freed_memory() -> None:
    """Free one large block, after which glibc keeps smaller ones and does not map them afresh.

    Fresh pages for every array would double the time. No page of this one is touched.
    """
    np.empty(31 * 2**20, np.uint8)
