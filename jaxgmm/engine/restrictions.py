"""Restrictions h(b) = 0 on the parameters, with their Jacobian."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import jax
import numpy as np

from jaxgmm.engine.arrays import Array, kernel, xp
from jaxgmm.engine.derivatives import value_and_jacobian
from jaxgmm.tracing import fixed_params, indexing
from jaxgmm.tracing.graph import Graph, Traced, static


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FixedValues:
    """b[positions] = values, which needs no tracing and no compiler."""

    values: Array  # (q,)
    positions: tuple[int, ...] = static()


def _differentiate(function: Traced, params: Array) -> tuple[Array, Array]:
    """h(b) and its Jacobian, or NaN where h looks up a position out of range."""
    value, jacobian = value_and_jacobian(function, params, reverse=function.reverse_only)
    if not function.graph.doubts:
        return value, jacobian
    _, fault = indexing.call(*jax.lax.stop_gradient((function, params)))
    keep = jax.numpy.where(fault > 0, np.nan, 1.0)
    return value * keep, jacobian * keep


_linearize_traced = kernel(_differentiate, quick=True, one_core=True)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Restriction:
    """A function (k,) -> (q,) of the parameters, whose rows are those of its parts in order."""

    parts: tuple[FixedValues | Traced, ...]

    @property
    def size(self) -> int:
        return sum(
            len(part.positions) if isinstance(part, FixedValues) else int(part.output.size)
            for part in self.parts
        )

    @property
    def graphs(self) -> list[Graph]:
        """Those of the parts that are a user's functions."""
        return [part.graph for part in self.parts if isinstance(part, Traced)]

    def fixing(self, positions: Iterable[int]) -> "Restriction":
        """With a user's functions not differentiated in these parameters."""
        fixed = tuple(map(int, positions))

        def cut(part: Traced) -> Traced:
            graph = fixed_params.without_slopes(part.graph, part.graph.inputs[-1], fixed)
            return replace(part, graph=graph)

        return Restriction(tuple(cut(p) if isinstance(p, Traced) else p for p in self.parts))

    def __add__(self, other: "Restriction") -> "Restriction":
        return Restriction(self.parts + other.parts)

    def __call__(self, params: Array) -> Array:
        """h(b). A compiled program drops the Jacobian, and stepwise one kernel serves both."""
        return self.linearize(params)[0]

    def linearize(self, params: Array) -> tuple[Array, Array]:
        """h(b) and its Jacobian (q, k)."""
        values, slopes = zip(*(_linearize(part, params) for part in self.parts), strict=True)
        return xp.concatenate(values), xp.concatenate(slopes)


def _linearize(part: FixedValues | Traced, params: Array) -> tuple[Array, Array]:
    if isinstance(part, Traced):
        return _linearize_traced(part, params)
    positions = np.array(part.positions)
    return params[positions] - part.values, np.eye(len(params))[positions]
