"""Which execution mode runs a call from Python. Users never choose, and no clock does either.

A call runs eagerly, and so answers at once. Calls that are alike move to compiled mode when
their passes over a small sample, added up, would have paid for compiling it.
"""

import threading
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import cache, partial
from typing import Any, Generic, TypeVar

import jax
from cachetools import LRUCache

from jaxgmm.engine import blas, monitor
from jaxgmm.engine.backend import compiled, eager, on_host
from jaxgmm.engine.config import Config
from jaxgmm.engine.sample import SAMPLES_KEPT, Sample, recent
from jaxgmm.tracing.compilation import merging

R = TypeVar("R")

# So many eager passes, with the algebra between them, take about as long as one compilation.
PASSES_TO_COMPILE = 2000
# About how many passes one minimisation makes.
PASSES_TO_MINIMISE = 10

# The operations in Ω below which BLAS uses one thread by itself, and above which more threads pay.
_LEAST_WORK, _MOST_WORK = 2**18, 2**32

_passes: LRUCache = LRUCache(256)  # made so far by each kind of call, and its compiled calls
_counting = threading.Lock()


class FromPython(Generic[R]):
    """A function of the engine, to be called from Python. It takes and returns NumPy's arrays.

    `static` are the positions of the arguments that are not arrays or pytrees of them. On a small
    sample, a `short_running` function compiles for longer than it runs, so it is optimised less.
    """

    def __init__(
        self, function: Callable[..., R], static: tuple[int, ...] = (), short_running: bool = False
    ) -> None:
        self._function = function

        @cache
        def program(quick: bool) -> Callable[..., R]:
            light = short_running and quick
            return compiled(function, light=light, one_core=quick, static_argnums=static)

        self._program = program

    def __call__(self, *args: Any, passes_ahead: int = 0, calls_ahead: int = 0) -> R:
        """`passes_ahead` are those that a grid or a list of starts is expected still to make.

        `calls_ahead` will follow, and each will make about as many passes as this one.
        """
        kind = self._kind(args, passes_ahead)
        if _needs_compiler(args) or _has_paid(kind, passes_ahead):
            quick = all(sample.quick for sample in _samples(args))
            run = partial(self._program(quick), *args)
            # The first such call compiles. With its loops merged, a small program needs no threads.
            compiles = quick and not _needs_compiler(args) and _count((kind, "compiled"), 1) == 1
            return on_host(merging(run) if compiles else run())
        before, recent.room = recent.count, SAMPLES_KEPT
        with eager(), _blas_threads(args):
            result = self._function(*args)
        if kind:
            _count(kind, (recent.count - before) * (1 + calls_ahead))
        return on_host(result)

    def takes_one_core(self, *args: Any, passes_ahead: int = 0) -> bool:
        """Whether such a call is compiled from now on for a small sample, so that threads help."""
        small = all(sample.quick for sample in _samples(args))
        return small and _has_paid(self._kind(args, passes_ahead), passes_ahead)

    def _kind(self, args: Any, passes_ahead: int) -> Any:
        """A key that the calls of one program share, or None if compiling would not pay."""
        samples = _samples(args)
        if monitor.current.callback.eager_only:
            return None
        if passes_ahead:  # if eager, a slow g is spared repeats, and a large sample has every core
            gains = not any(sample.large or sample.moments.plan.may_be_slow for sample in samples)
        else:
            # The time lies in Python only if the passes are quick, and a closed form makes few.
            gains = all(sample.quick and not sample.moments.linear for sample in samples)
        if not (samples and gains):
            return None
        leaves, tree = jax.tree.flatten(args)
        return self._function, tree, tuple(getattr(leaf, "shape", leaf) for leaf in leaves)


def _samples(args: Any) -> list[Sample]:
    return [arg for arg in args if isinstance(arg, Sample)]


def _blas_threads(args: Any) -> AbstractContextManager[None]:
    """The limit on BLAS's threads, unless a traced g calls the user's Python, which keeps them."""
    samples = _samples(args)
    if not samples or any(sample.moments.plan.calls_python for sample in samples):
        return nullcontext()
    n, size = samples[0].n_rows, samples[0].n_moments
    return blas.limited(size) if _LEAST_WORK < (n + size) * size**2 < _MOST_WORK else nullcontext()


def _needs_compiler(args: Any) -> bool:
    """An optimiser from optax is JAX code, so only compiled code can run it."""
    return any(isinstance(arg, Config) and arg.optimiser is not None for arg in args)


def _has_paid(kind: Any, passes_ahead: int) -> bool:
    """Whether to compile this kind of call. Once it is compiled, it stays so."""
    if kind is None or _count(kind, 0) + passes_ahead < PASSES_TO_COMPILE:
        return False
    if passes_ahead:
        _count(kind, passes_ahead)
    return True


def _count(kind: Any, more: int) -> int:
    with _counting:
        _passes[kind] = total = int(_passes.get(kind, 0)) + more
    return total
