"""The higher-order primitives that a graph may hold: those of JAX that take a function.

Any other might keep the user's Python and run it later. A changed global would then give a stale
estimate, and a loop inside it would go unseen.
"""

from typing import Any

import jax
from jax.extend.core import Jaxpr, Primitive, jaxprs_in_params
from jax.extend.linear_util import WrappedFun

from jaxgmm.errors import MomentError
from jaxgmm.tracing import jaxprs

_KNOWN = {
    # Their functions are traced already.
    "jit", "closed_call", "eval_jaxpr", "composite", "remat2", "cond", "while", "scan",
    "custom_linear_solve", "CustomRoot", "reduce", "reduce_window", "select_and_scatter",
    "scatter", "scatter-add", "scatter-sub", "scatter-mul", "scatter-min", "scatter-max",
    "shard_map",
    "linear_solve",  # of lineax, and so of optimistix and diffrax
    # `freezing` traces their rules.
    "custom_jvp_call", "custom_vjp_call",
    # They call Python at each run, by the user's wish.
    "pure_callback", "io_callback", "debug_callback",
}  # fmt: skip
_CALLABLE_DATA = (type, Primitive, jax.sharding.Mesh, jax.sharding.AbstractMesh)


def check(jaxpr: Jaxpr) -> None:
    """Refuse a higher-order primitive that is not known, at any depth."""
    for eqn in jaxprs.equations(jaxpr):
        held = eqn.params.get(jaxprs.HELD_PRIMITIVE)
        name = eqn.primitive.name if held is None else type(held).__name__
        # The methods of a class from outside JAX are functions too.
        foreign = held is not None and not type(held).__module__.startswith("jax.")
        if name not in _KNOWN and (foreign or _takes_a_function(jaxprs.opened(eqn.params))):
            raise MomentError(
                f'The function uses the primitive "{name}", which holds another function that '
                f"jaxgmm cannot see into under JAX {jax.__version__}, so a later change in it "
                "could be missed. Write that part with jax.numpy, the loops of jax.lax and "
                "custom_jvp, with JAX's flags at their defaults, or pass black_box=True."
            )


def _takes_a_function(params: Any) -> bool:
    return any(True for _ in jaxprs_in_params(params)) or any(
        isinstance(value, WrappedFun) or (callable(value) and not isinstance(value, _CALLABLE_DATA))
        for value in params.values()
    )
