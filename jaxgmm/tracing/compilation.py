"""`jit` with the compiler options that suit programs of many small operations."""

import os
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import jax

R = TypeVar("R")


def compiler_options(quick: bool = False, one_core: bool = False) -> dict[str, Any]:
    """Options for XLA on a CPU.

    `quick` halves the time to compile, and slows the program by about half. `one_core` keeps each
    operation on its thread: for programs that are small, or that run on every core already.
    """
    if jax.default_backend() != "cpu":
        return {}
    options: dict[str, Any] = {
        "xla_cpu_prefer_vector_width": 512,
        "xla_llvm_disable_expensive_passes": True,  # they gain nothing on these programs
    }
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False  # the older emitters take half the time
    if quick:
        options["xla_backend_optimization_level"] = 0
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


def compiled(
    function: Callable[..., R], static: tuple[str, ...] = (), long_run: bool = False
) -> Callable[..., R]:
    """Compile `function` for calls from Python. Inside another compiled function, call it plain.

    When every `Sample` among the arguments is small, compiling costs far more than running, so the
    compiler is asked to hurry, unless the function is a `long_run` of many fits.
    """
    variants: dict[bool, Any] = {}

    @wraps(function)
    def call(*args: Any) -> Any:
        small = all(getattr(arg, "small", True) for arg in args)
        if small not in variants:
            options = compiler_options(quick=small and not long_run, one_core=small)
            variants[small] = jax.jit(function, static_argnames=static, compiler_options=options)
        return variants[small](*args)

    return call
