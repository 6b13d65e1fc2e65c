"""`jit` with the options, and on the device, that suit programs of many small operations."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cache, wraps
from typing import Any, TypeVar

import jax

from jaxgmm.errors import MomentError
from jaxgmm.tracing import code_space, flags, whole_loops
from jaxgmm.tracing.batched_lapack import in_small_batches

R = TypeVar("R")

_refused: set[str] = set()  # the options that this XLA does not know


def compiler_options(
    platform: str,
    quick: bool = False,
    light: bool = False,
    one_core: bool = False,
    wide: bool = False,
) -> dict[str, Any]:
    """Options for XLA. They do not change what a program computes, so any of them may be dropped.

    On a CPU, `quick` halves the time to compile, and slows the program by about half. `light` takes
    a fifth off that time, and slows the program by at most as much. `one_core` keeps each operation
    on its thread: for programs that are small, or that run on every core already. A `wide` batch
    needs a closer look at which copies are needed, or each of its turns copies all the data.
    """
    if platform != "cpu":
        return {
            "xla_gpu_enable_triton_gemm": False,  # with these, some batched products do not compile
            "xla_gpu_autotune_level": 0,  # kernels picked by timing round differently in each run
            "xla_gpu_copy_insertion_use_region_analysis": wide,
        }
    options: dict[str, Any] = {
        "xla_cpu_prefer_vector_width": 512,
        "xla_llvm_disable_expensive_passes": True,  # they gain nothing on these programs
        "xla_cpu_copy_insertion_use_region_analysis": wide,
    }
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False  # the older emitters take half the time
    if quick or light:
        options["xla_backend_optimization_level"] = 0 if quick else 1
    if one_core:
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
        options["xla_cpu_multi_thread_eigen"] = False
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
    """The function in the form in which to compile it: see `batched_lapack`."""

    @wraps(function)
    def safe(*args: Any) -> R:
        code_space.note_program()  # this runs only when JAX has none for these arguments
        on_cpu = (platform or present_platform()) == "cpu"
        return in_small_batches(function, *args) if on_cpu else function(*args)

    return safe


class CallbackError(MomentError):
    """A callback raised inside a program, which is how diffrax and optimistix fail."""


@contextmanager
def interruptible() -> Iterator[None]:
    """What a callback of g's raises, Ctrl-C included, comes back as the text of another error."""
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
    **of_jit: Any,
) -> Callable[..., R]:
    """`jax.jit` with `compiler_options`, for calls from Python. No device is touched before one.

    A program for `one_core` runs on the CPU, whatever else there is.
    """
    programs: dict[str, Any] = {}
    safe = without_deadlock(function)

    def call(*args: Any) -> R:
        def with_options(options: dict[str, Any]) -> R:
            candidate = code_space.Bounded(safe, compiler_options=options, **of_jit)
            result: R = candidate(*args)
            programs[platform] = candidate
            return result

        code_space.keep_room()
        with flags.for_own_code(), on_the_host(one_core), interruptible():
            if (platform := present_platform()) in programs:
                return programs[platform](*args)
            kind = {"quick": quick, "light": light, "one_core": one_core}
            return with_known_options(with_options, platform, **kind)

    return call


def shapes_on(device: Any, arrays: Any) -> Any:
    """Stand-ins for a pytree of arrays, with which to lower a program for this device."""
    place = jax.sharding.make_single_device_sharding(device)

    def shape_of(array: Any) -> jax.ShapeDtypeStruct:
        kind = jax.typeof(array)
        return jax.ShapeDtypeStruct(
            kind.shape, kind.dtype, sharding=place, weak_type=kind.weak_type
        )

    return jax.tree.map(shape_of, arrays)


def batch_program(lowered: Any, platform: str, width: int, light: bool = False) -> Any:
    """Compile a batch, of which each core or device runs one."""
    code_space.keep_room()
    kind = {"light": light, "one_core": True, "wide": width > 1}
    if whole_loops.NEEDED and platform == "cpu" and width == 1:
        # XLA may find too late that an operation of the user's cannot go into such a kernel.
        with suppress(jax.errors.JaxRuntimeError), whole_loops.merged():
            return with_known_options(lowered.compile, platform, **kind)
    return with_known_options(lowered.compile, platform, **kind)
