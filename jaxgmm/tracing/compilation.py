"""`jit` with the options, the workarounds and the device that suit many small operations."""

import gc
import os
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cache, partial, wraps
from itertools import count
from math import prod
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax

from jaxgmm.errors import MomentError
from jaxgmm.tracing import flags, interpreter, jaxprs
from jaxgmm.tracing.graph import Node, graphs_in, is_traced
from jaxgmm.tracing.numpy_operations import NeedsCompilingError, Operation

R = TypeVar("R")

# Letting XLA compile each loop of a CPU program as one kernel.
#
# It otherwise calls a kernel for every operation, and a small fit spends half of its time between
# them. Later releases merge the loops by themselves, but that of JAX 0.10 stops at loops which
# touch a kilobyte. The limit is an option that JAX has no way to pass, and that the environment
# could set only for all programs. So it is added to the options of one compilation as JAX builds
# them.

NEEDED = jax.__version_info__ < (0, 11)

_NAME, _LIMIT = b"xla_cpu_small_while_loop_byte_threshold", b"4000000"
_one_at_a_time = threading.Lock()


@contextmanager
def merged() -> Iterator[None]:
    """What this thread compiles meanwhile has its loops merged, wherever XLA can do that."""
    from jax._src import compiler

    with _one_at_a_time:
        usual, thread = compiler.get_compile_options, threading.current_thread()

        def build(*args: Any, **named: Any) -> Any:
            options = usual(*args, **named)
            return _with_limit(options) if threading.current_thread() is thread else options

        compiler.get_compile_options = build
        try:
            yield
        finally:
            compiler.get_compile_options = usual


def merging(compile_it: Callable[[], R]) -> R:
    """`compile_it()` with its loops merged. It may be called again without that."""
    if NEEDED:
        # XLA may find too late that an operation of the user's cannot go into such a kernel.
        with suppress(jax.errors.JaxRuntimeError), merged():
            return compile_it()
    return compile_it()


def _with_limit(options: Any) -> Any:
    """Protocol buffers merge when they are joined, so the entry is written after the rest."""
    entry = _field(b"\x0a", _NAME) + _field(b"\x12", _LIMIT)
    # Fields 3, 3 and 500: executable_build_options.debug_options.xla_backend_extra_options.
    addition = _field(b"\x1a", _field(b"\x1a", _field(b"\xa2\x1f", entry)))
    return type(options).ParseFromString(options.SerializeAsString() + addition)


def _field(tag: bytes, content: bytes) -> bytes:
    return tag + bytes([len(content)]) + content


# Keeping a linear solve in each row from hanging a CPU.
#
# jaxlib 0.10 shares a large batch of matrices among XLA's threads, and waits for them on one of
# those threads. When every thread waits, none works. A batch that is small, or of one matrix, is
# not shared out. So such operations run in a loop over small batches, once all `vmap`s and
# derivatives are done.

# The first argument of each is a batch of matrices.
_ON_MATRICES = {
    "lu", "triangular_solve", "cholesky", "eigh", "eig", "svd", "qr", "geqrf", "geqp3", "ormqr",
    "householder_product", "schur", "hessenberg", "tridiagonal",
}  # fmt: skip
# The most that a batch holds of matrices times their side cubed. jaxlib shares out 200,000 flops.
_MOST_WORK = 5000


def in_small_batches(function: Callable[..., R], *args: Any) -> R:
    """`function(*args)` inside a program for a CPU, with loops if a user's graph needs them."""
    used = (graph.operations | graph.rule_operations for graph in graphs_in(args))
    if all(map(_ON_MATRICES.isdisjoint, used)):
        return function(*args)
    return jaxprs.call_rewritten(lambda: function(*args), _looped)


def _looped(eqn: Any) -> Any:
    if eqn.primitive.name not in _ON_MATRICES:
        return eqn
    types = [jaxprs.type_of(atom.aval) for atom in eqn.invars]
    batch = types[0].shape[:-2]
    side = max(length for each in types for length in (1, *each.shape[len(batch) :]))
    size = max(_MOST_WORK // side**3, 1)
    if prod(batch) <= size:
        return eqn
    node = Node(eqn.primitive, eqn.params, (), ())

    def loop(*arrays: Array) -> list[Array]:
        flat = [array.reshape(prod(batch), *array.shape[len(batch) :]) for array in arrays]
        results = lax.map(node.apply, flat, batch_size=size if size > 1 else None)
        return [result.reshape(batch + result.shape[1:]) for result in results]

    return jaxprs.replaced(eqn, loop)


# Room for compiled programs.
#
# JAX keeps every program of a jitted function for as long as that function lives. Ours serve one
# model after another and never die, so `Bounded` renews them.
#
# A program also takes some hundreds of the memory mappings that Linux allows a process, 65,530 by
# default, and the process crashes when none is left. Large programs, with the user's own beside
# them, can come to that.

PROGRAMS_KEPT = 64  # by one function

_TAKEN, _ALLOWED = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
# Counting the mappings takes tens of milliseconds, so it waits for so many new programs.
_PROGRAMS_BETWEEN_COUNTS = 8
# JAX's smaller caches hold on to each dropped program's graph, which can take half a megabyte.
_MOST_TRACES = 1500
_programs = _counted_at = 0  # since the caches were last cleared


class _NoRoomError(Exception):
    pass


class Bounded:
    """`jax.jit`, which drops its programs to make room for one more. Those in use compile again."""

    def __init__(self, function: Callable[..., Any], **of_jit: Any) -> None:
        self._function, self._of_jit = function, of_jit
        self._renew()

    def __call__(self, *args: Any) -> Any:
        with suppress(_NoRoomError):
            return self._run(args)
        self._renew()
        return self._run(args)

    def _run(self, args: tuple[Any, ...]) -> Any:
        return self._jitted(*args)

    def _renew(self) -> None:
        programs = count(1)

        @wraps(self._function)
        def counted(*args: Any) -> Any:
            # This runs only when JAX has no program for these arguments.
            if next(programs) > PROGRAMS_KEPT:
                raise _NoRoomError
            return self._function(*args)

        self._jitted = jax.jit(counted, **self._of_jit)


class _Interpreted(Bounded):
    """The same, which compiles only a trace that NumPy cannot run."""

    def _renew(self) -> None:
        super()._renew()
        self._programs: dict[Any, Operation | None] = {}

    def _run(self, args: tuple[Any, ...]) -> Any:
        static = self._of_jit.get("static_argnums", ())
        static = (static,) if isinstance(static, int) else static
        arrays, tree = jax.tree.flatten([arg for j, arg in enumerate(args) if j not in static])
        if any(map(is_traced, arrays)):
            return self._jitted(*args)
        key = tree, *(args[j] for j in static), *map(_kind, arrays)
        if key not in (programs := self._programs):
            programs[key] = interpreter.translate(self._jitted.trace(*args))
        if (program := programs[key]) is not None:
            with suppress(NeedsCompilingError):
                return program(arrays)
            programs[key] = None
        return self._jitted(*args)


def _kind(array: Any) -> Any:
    """All that a trace sees of an argument. JAX's own `typeof` is slow on NumPy's arrays."""
    return (array.shape, array.dtype) if type(array) is np.ndarray else jax.typeof(array)


def keep_room() -> None:
    """Clear JAX's caches if they are nearly full. Call this before anything that may compile."""
    global _counted_at
    if _programs >= _counted_at + _PROGRAMS_BETWEEN_COUNTS:
        _counted_at = _programs
        clear_beyond(0.7)


def clear_beyond(share: float) -> None:
    """Clear JAX's caches if more than this share of the mappings, or of the traces, is taken."""
    global _programs, _counted_at
    taken = _programs / _MOST_TRACES
    with suppress(OSError, ValueError):  # not Linux
        taken = max(taken, _TAKEN.read_bytes().count(b"\n") / int(_ALLOWED.read_text()))
    if taken > share:
        _programs = _counted_at = 0
        jax.clear_caches()
        gc.collect()


_refused: set[str] = set()  # the options that this XLA does not know


def compiler_options(
    platform: str,
    quick: bool = False,
    light: bool = False,
    one_core: bool = False,
    wide: bool = False,
    iterates: bool = False,
) -> dict[str, Any]:
    """Options for XLA. They do not change what a program computes, so any of them may be dropped.

    On a CPU, `quick` halves the time to compile, and slows the program by about half. `light` takes
    a fifth off that time, and slows the program by at most as much. `one_core` keeps each operation
    on its thread: for programs that are small, or that run on every core already. A `wide` batch
    needs a closer look at which copies are needed, or each of its steps copies all the data. One
    that `iterates` over the same arrays adds up terms as it computes them, and stores none.
    """
    if platform != "cpu":
        return {
            "xla_gpu_enable_triton_gemm": False,  # with these, some batched products do not compile
            # Triton's kernel for rows divided by their sum can take half a minute to assemble.
            "xla_disable_hlo_passes": "triton-softmax-rewriter",
            "xla_gpu_autotune_level": 0,  # kernels picked by timing round differently in each run
            "xla_gpu_copy_insertion_use_region_analysis": wide,
        }
    options: dict[str, Any] = {
        "xla_cpu_prefer_vector_width": 512,
        "xla_llvm_disable_expensive_passes": True,  # they gain nothing on these programs
        "xla_cpu_copy_insertion_use_region_analysis": wide,
    }
    if jax.__version_info__ < (0, 11):
        # The older emitters compile in half the time, but scatter by a slow loop.
        options["xla_cpu_use_fusion_emitters"] = iterates and not (quick or light)
    if quick or light:
        options["xla_backend_optimization_level"] = 0 if quick else 1
    if one_core:
        options["xla_cpu_multi_thread_eigen"] = False
    if iterates:  # the library is otherwise called for sums too
        options["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
    passes = {"cpu-parallel-task-assigner": one_core, "tree_reduction_rewriter": iterates}
    if skipped := [name for name, skips in passes.items() if skips]:
        options["xla_disable_hlo_passes"] = ",".join(skipped)
    # One part to compile for each core. XLA's default of 32 repeats much of the work.
    return options | {"xla_cpu_parallel_codegen_split_count": min(cores(), 8)}


def cores() -> int:
    """The cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def host_device() -> Any:
    """The CPU, if JAX computes elsewhere by default and may use the CPU too. Otherwise None."""
    if jax.default_backend() != "cpu":
        with suppress(RuntimeError):
            return jax.local_devices(backend="cpu")[0]
    return None


def on_the_host(small: bool = True) -> AbstractContextManager[Any]:
    """Run `small` work on the CPU, which has done it before a GPU would have begun."""
    device = host_device() if small else None
    return nullcontext() if device is None else jax.default_device(device)


def chosen_device() -> Any:
    """The device that this thread was told to use, or None for JAX's first."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str) else chosen


def present_platform() -> str:
    """The kind of device on which a call from this thread runs."""
    return str(getattr(chosen_device(), "platform", None) or jax.default_backend())


def with_known_options(
    compile_with: Callable[[dict[str, Any]], R], platform: str, **kind: bool
) -> R:
    """Call `compile_with(options)`, and again without any option that XLA refuses by name."""
    while True:
        wanted = compiler_options(platform, **kind)
        options = {name: value for name, value in wanted.items() if name not in _refused}
        try:
            return compile_with(options)
        except jax.errors.JaxRuntimeError as error:
            named = {name for name in options if name in str(error)}
            if not named:
                raise
            _refused.update(named)


def without_deadlock(function: Callable[..., R], platform: str | None = None) -> Callable[..., R]:
    """The function with its batched linear algebra in small batches, if it runs on a CPU."""

    @wraps(function)
    @flags.collector_paused()
    def safe(*args: Any) -> R:
        global _programs
        _programs += 1  # this runs only when JAX has none for these arguments
        on_cpu = (platform or present_platform()) == "cpu"
        return in_small_batches(function, *args) if on_cpu else function(*args)

    return safe


class CallbackError(MomentError):
    """A callback raised inside a program, which is how diffrax and optimistix fail."""


@contextmanager
def interruptible() -> Iterator[None]:
    """Raise what a callback raised, Ctrl-C included. JAX gives it as the text of another error."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if "\nKeyboardInterrupt" in str(error):
            raise KeyboardInterrupt from None
        if raised := re.search(r"(?is:callback error.*?)\n([^ \n].*)", str(error)):
            raise CallbackError(
                f'A callback or an inner solver failed with "{raised[1]}". A single fit steps back '
                "from that, unless it is at the start. In a batch, a callback of your own must "
                "return NaN and not raise."
            ) from error
        raise


def jit(
    function: Callable[..., R],
    *,
    quick: bool = False,
    light: bool = False,
    one_core: bool = False,
    iterates: bool = False,
    **of_jit: Any,
) -> Callable[..., R]:
    """`jax.jit` with `compiler_options`, for calls from Python. No device is touched before one.

    A program for `one_core` runs on the CPU, whatever else there is. If it is also `quick`, NumPy
    runs it where it can, and the results are then NumPy's arrays.
    """
    programs: dict[str, Any] = {}
    safe, runner = without_deadlock(function), _Interpreted if quick and one_core else Bounded

    def call(*args: Any) -> R:
        def with_options(options: dict[str, Any]) -> R:
            candidate = runner(safe, compiler_options=options, **of_jit)
            result: R = candidate(*args)
            programs[platform] = candidate
            return result

        keep_room()
        with flags.for_own_code(), on_the_host(one_core), interruptible():
            if (platform := present_platform()) in programs:
                return programs[platform](*args)
            kind = {"quick": quick, "light": light, "one_core": one_core, "iterates": iterates}
            return with_known_options(with_options, platform, **kind)

    return call


def shapes_on(device: Any, arrays: Any) -> Any:
    """Placeholders for a pytree of arrays, with which to lower a program for this device."""
    place = jax.sharding.make_single_device_sharding(device)

    def shape_of(array: Any) -> jax.ShapeDtypeStruct:
        kind = jax.typeof(array)
        options = {"sharding": place, "weak_type": kind.weak_type}
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, **options)

    return jax.tree.map(shape_of, arrays)


def batch_program(
    lowered: Any, platform: str, width: int, light: bool = False, quick: bool = False
) -> Any:
    """Compile a batch, of which each core or device runs one."""
    keep_room()
    kind = {"quick": quick, "light": light, "one_core": True, "wide": width > 1}
    compile_it = partial(with_known_options, lowered.compile, platform, **kind)
    return merging(compile_it) if platform == "cpu" and width == 1 else compile_it()
