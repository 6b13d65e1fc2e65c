"""JAX's configuration flags, held at the values that jaxgmm is written for.

Each is set for the present thread and for one call, so the user's other JAX code keeps its own.
"""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

import jax
from jax._src.config import config_states  # few flags have a public context manager

from jaxgmm.errors import GMMError
from jaxgmm.tracing import forks


def _states(values: Mapping[str, Any]) -> list[tuple[Any, Any]]:
    """Those of the flags that this release of JAX has, each with its value."""
    return [(config_states[name], value) for name, value in values.items() if name in config_states]


_FOR_ALL_CODE = _states(
    {
        # What a seed draws. Checkpoints rest on it.
        "jax_default_prng_impl": "threefry2x32",
        "jax_threefry_partitionable": True,
        "jax_random_seed_offset": 0,
        "jax_legacy_random_uniform": True,
        "jax_random_normal_mode": "low",
        "jax_high_dynamic_range_gumbel": False,
        # Some of its values take a product of float64 arrays in fewer bits. Unset, it does no harm.
        # This value stays with each product, and so also holds in a later reverse pass.
        "jax_default_matmul_precision": "highest",
        # What a trace looks like. These would hide loops and rules, or write loops out.
        "jax_custom_jvp3": False,
        "jax_custom_vjp3": False,
        "jax_remat3": False,
        "jax_scan3": False,
        "jax_disable_jit": False,
        # A solver tries points at which g is not finite, and steps back.
        "jax_debug_nans": False,
        "jax_debug_infs": False,
        "jax_error_checking_behavior_nan": "ignore",
        "jax_error_checking_behavior_divide": "ignore",
        "jax_error_checking_behavior_oob": "ignore",
    }
)
_FOR_OWN_CODE = _FOR_ALL_CODE + _states(
    {"jax_numpy_rank_promotion": "allow", "jax_numpy_dtype_promotion": "standard"}
)
# Folding would hide from `indexing` a position that is out of bounds.
_FOR_USER_CODE = _FOR_ALL_CODE + _states({"eager_constant_folding": False})


@contextmanager
def for_user_code() -> Iterator[None]:
    """Around a user's function, which stays subject to the checks on promotion that they chose."""
    with _held(_FOR_USER_CODE):
        yield


@contextmanager
def for_own_code() -> Iterator[None]:
    """Around all that jaxgmm itself has JAX compute. Called, it also decorates a function."""
    forks.check()
    with _held(_FOR_OWN_CODE):
        yield


def check_float64() -> None:
    """Refuse to run in float32, where an estimate would have few correct digits."""
    if not jax.enable_x64.value:
        raise GMMError(
            "JAX's float64 mode was turned off after jaxgmm was imported, and GMM needs it. "
            'Call jax.config.update("jax_enable_x64", True).'
        )


def _held(wanted: list[tuple[Any, Any]]) -> ExitStack:
    check_float64()
    stack = ExitStack()
    for state, value in wanted:
        if state.value not in (value, None):
            stack.enter_context(state(value))
    return stack
