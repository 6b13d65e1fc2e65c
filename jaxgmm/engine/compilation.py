"""`jit` with the compiler options that suit programs of many small operations."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import jax

from jaxgmm.engine.sample import Sample

R = TypeVar("R")


def compiler_options(quick: bool = False) -> dict[str, Any]:
    """Options for XLA. `quick` halves the time to compile, and slows the program by about half."""
    if jax.default_backend() != "cpu":
        return {}
    options: dict[str, Any] = {}
    if jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False  # the older emitters take half the time
    if quick:
        options |= {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 2}
    return options


def compiled(function: Callable[..., R], static: tuple[str, ...] = ()) -> Callable[..., R]:
    """Compile `function` for calls from Python. Inside another compiled function, call it plain.

    When every `Sample` among the arguments is small, compiling costs far more than running, so the
    compiler is asked to hurry.
    """
    variants: dict[bool, Any] = {}

    @wraps(function)
    def call(*args: Any) -> Any:
        quick = all(arg.small for arg in args if isinstance(arg, Sample))
        if quick not in variants:
            options = compiler_options(quick)
            variants[quick] = jax.jit(function, static_argnames=static, compiler_options=options)
        return variants[quick](*args)

    return call
