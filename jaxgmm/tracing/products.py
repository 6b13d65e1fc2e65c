"""Small matrix products, written as operations that XLA merges with their neighbours.

For a product it calls a library. That costs more than a small one does, and keeps the operations on
either side in kernels apart. The public functions here change one equation, for `jaxprs.rewritten`.
"""

from collections.abc import Callable
from functools import reduce
from math import prod
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxgmm.tracing import jaxprs

_SHORT = 8  # a sum of so many terms is written out
_TINY = 4096  # terms in all, which a CPU adds up in less time than it calls a library
_LONG = 64  # a sum of so many terms fills the vector registers
# A library's blocking pays for its call beyond so many numbers in a factor, or terms in all.
_IN_CACHE, _UNBLOCKED = 2**14, 2**18
_FEW_SUMS = 256  # which one kernel of a GPU takes side by side


class _Sizes(NamedTuple):
    """The sizes of the product of a matrix (left, summed) and a matrix (summed, right)."""

    left: int
    summed: int
    right: int


def for_a_core(eqn: Any) -> Any:
    """The equation for one fit on a CPU, whose loops are one kernel unless they call a library."""
    if eqn.primitive.name == "erf_inv":
        return jaxprs.replaced(eqn, _erf_inv_once)
    sizes = _sizes(eqn)
    # XLA needs no library for a vector, nor for matrices that are both thin and short.
    if sizes is None or 1 in sizes or (min(sizes) == 2 and max(sizes) < _SHORT):
        return eqn
    batched = eqn.params["dimension_numbers"][1][0]
    small = sizes.summed * max(sizes.left, sizes.right) <= _IN_CACHE and prod(sizes) <= _UNBLOCKED
    if sizes.summed >= _LONG and small and not batched:
        return _spelled_out(eqn, _column_by_column)
    if prod(sizes) <= _TINY:
        return _spelled_out(eqn, _at_once)
    return _spelled_out(eqn, _term_by_term) if min(sizes) > 2 and sizes.summed <= _SHORT else eqn


def _erf_inv_once(x: Array) -> Array:
    """The quantile behind normal draws, divided by one, since XLA computes a quotient once.

    It would repeat the polynomial in each use of the draws, and inside a sum not vectorise it.
    """
    return lax.erf_inv(x) / jnp.where(jnp.isnan(x), x, 1)


def for_lanes(eqn: Any) -> Any:
    """The equation for fits side by side on a GPU, where each kernel is a launch."""
    if eqn.primitive.name == "reduce_sum" and len(axes := eqn.params["axes"]) == 1:
        if 0 < eqn.invars[0].aval.shape[axes[0]] <= 2:  # longer ones gain nothing by this
            # With `jnp.unstack` XLA picks other layouts, and an iteration takes 25 more launches.
            return jaxprs.replaced(eqn, lambda x: reduce(jnp.add, jnp.moveaxis(x, axes[0], 0)))
        return eqn
    sizes = _sizes(eqn)
    if sizes is None:
        return eqn
    if sizes.summed <= _SHORT:
        return _spelled_out(eqn, _term_by_term)
    return _spelled_out(eqn, _at_once) if sizes.left * sizes.right <= _FEW_SUMS else eqn


def _sizes(eqn: Any) -> _Sizes | None:
    """None unless this is a product of floats that has some terms."""
    if eqn.primitive.name != "dot_general":
        return None
    arrays = [atom.aval for atom in (*eqn.invars, *eqn.outvars)]
    if not all(array.dtype == float and array.size for array in arrays):
        return None
    summed, batch = eqn.params["dimension_numbers"]
    left, right = (
        array.size // prod(array.shape[axis] for axis in (*summed[j], *batch[j]))
        for j, array in enumerate(arrays[:2])
    )
    return _Sizes(left, prod(arrays[0].shape[axis] for axis in summed[0]), right)


def _spelled_out(eqn: Any, multiply: Callable[[Array, Array], Array]) -> Any:
    """The product by `multiply`, of arrays (batch, summed, left) and (batch, summed, right)."""
    summed, batch = eqn.params["dimension_numbers"]

    def arranged(j: int, factor: Array) -> Array:
        leading = [prod(factor.shape[axis] for axis in axes[j]) for axes in (batch, summed)]
        axes = (*batch[j], *summed[j])
        return jnp.moveaxis(factor, axes, range(len(axes))).reshape(*leading, -1)

    def product(left: Array, right: Array) -> Array:
        return multiply(arranged(0, left), arranged(1, right)).reshape(eqn.outvars[0].aval.shape)

    return jaxprs.replaced(eqn, product)


def _at_once(left: Array, right: Array) -> Array:
    return (left[..., None] * right[:, :, None]).sum(1)


def _term_by_term(left: Array, right: Array) -> Array:
    return reduce(jnp.add, (left[:, j, :, None] * right[:, j, None] for j in range(left.shape[1])))


def _column_by_column(left: Array, right: Array) -> Array:
    if left.shape[2] < right.shape[2]:
        return _column_by_column(right, left).mT
    matrix = left[0].T
    return lax.map(lambda column: matrix @ column, right[0].T).T[None]
