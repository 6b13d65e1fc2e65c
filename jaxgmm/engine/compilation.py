"""`jit` with the compiler options that suit many small operations."""

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar, cast

import jax

F = TypeVar("F", bound=Callable[..., Any])

# Halves the time to compile on a CPU, with JAX 0.10. Later releases do not have the option.
_WISHES = {"xla_cpu_use_fusion_emitters": False}


@cache
def compiler_options() -> dict[str, Any]:
    """The options above that this release of XLA knows."""
    return {k: v for k, v in _WISHES.items() if jax.__version_info__ < (0, 11)}


def compiled(function: F, static: tuple[str, ...] = ()) -> F:
    """Compile `function` for calls from Python. Inside another compiled function, call it plain."""
    return cast(F, jax.jit(function, static_argnames=static, compiler_options=compiler_options()))
