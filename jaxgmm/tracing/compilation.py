"""`jit` with the compiler options that suit programs of many small operations."""

import os
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import jax

from jaxgmm.tracing import code_space
from jaxgmm.tracing.batched_lapack import in_small_batches

R = TypeVar("R")

_refused: set[str] = set()  # the options that this XLA does not know


def compiler_options(
    quick: bool = False, light: bool = False, one_core: bool = False
) -> dict[str, Any]:
    """Options for XLA on a CPU. They change only speed, so a program can do without any of them.

    `quick` halves the time to compile, and slows the program by about half. `light` takes a fifth
    off that time, and slows the program by at most as much. `one_core` keeps each operation on its
    thread: for programs that are small, or that run on every core already.
    """
    if jax.default_backend() != "cpu":
        return {}
    options: dict[str, Any] = {
        "xla_cpu_prefer_vector_width": 512,
        "xla_llvm_disable_expensive_passes": True,  # they gain nothing on these programs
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


def with_known_options(compile_with: Callable[[dict[str, Any]], R], **kind: bool) -> R:
    """Call `compile_with(options)`, and again without any option that XLA refuses by name."""
    while True:
        options = {k: v for k, v in compiler_options(**kind).items() if k not in _refused}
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
        on_cpu = (platform or jax.default_backend()) == "cpu"
        return in_small_batches(function, *args) if on_cpu else function(*args)

    return safe


def jit(
    function: Callable[..., R],
    *,
    quick: bool = False,
    light: bool = False,
    one_core: bool = False,
    **of_jit: Any,
) -> Callable[..., R]:
    """`jax.jit` with `compiler_options`, for calls from Python. No device is touched before one."""
    program: Any = None
    safe = without_deadlock(function)

    def call(*args: Any) -> R:
        def with_options(options: dict[str, Any]) -> R:
            nonlocal program
            candidate = jax.jit(safe, compiler_options=options, **of_jit)
            result: R = candidate(*args)
            program = candidate
            return result

        code_space.keep_room()
        try:
            if program is None:
                return with_known_options(with_options, quick=quick, light=light, one_core=one_core)
            return program(*args)
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            # Ctrl-C during a callback of g's comes back as the text of another error.
            if "\nKeyboardInterrupt" in str(error):
                raise KeyboardInterrupt from None
            raise

    return call
