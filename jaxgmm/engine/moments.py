"""The moment function, split into what depends on the data alone and what on the parameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmm.engine import structure
from jaxgmm.engine.graph import Graph, Traced, static


@dataclass(frozen=True, eq=False)
class Plan:
    """How to evaluate one moment function. Equal graphs share a plan, so identity compares them.

    The graph takes columns and then the flat parameters. It returns the moments, or a residual
    and instruments: vectors for one row, or matrices with a row for each observation.
    """

    source: Graph
    whole_sample: bool

    @property
    def params(self) -> int:
        return self.source.inputs[-1]

    @property
    def instrumented(self) -> bool:
        return len(self.source.outputs) == 2

    @cached_property
    def graph(self) -> Graph:
        return structure.powers_from_logs(self.source, self.params)

    @cached_property
    def product(self) -> structure.Product:
        if self.instrumented:
            return structure.Product(self.source.outputs[0], self.source.outputs[1])
        if self.whole_sample:
            return structure.Product(self.source.outputs[0], None)
        return structure.find_product(self.source, self.params)

    @cached_property
    def read(self) -> tuple[int, ...]:
        """The positions of the columns that the moments depend on."""
        return tuple(j for j in self.source.inputs_read if j < len(self.source.inputs) - 1)

    @cached_property
    def columns(self) -> tuple[int, ...]:
        return tuple(self.source.inputs[j] for j in self.read)

    @cached_property
    def entries(self) -> tuple[np.ndarray, ...]:
        """For each of those columns, which of its entries are read."""
        return tuple(structure.entries_read(self.source, i) for i in self.columns)

    @cached_property
    def may_jump(self) -> bool:
        return structure.may_jump(self.source, self.params)

    @cached_property
    def fixed(self) -> tuple[int, ...]:
        return structure.fixed_inputs(self.graph, self.product.errors, self.columns, self.params)

    @cached_property
    def affine(self) -> bool:
        return structure.is_affine(self.source, self.params)

    @cached_property
    def n_moments(self) -> int:
        return int(np.prod([self.source.types[i].shape[-1] for i in self.source.outputs]))

    @property
    def n_params(self) -> int:
        return int(self.source.types[self.params].size)

    @cached_property
    def row_width(self) -> int:
        """About how many numbers one row takes while the Jacobian is computed."""
        if self.whole_sample:
            return self.n_moments * (self.n_params + 1)
        by_row = self.source.dependents(self.columns)
        widest = max([self.n_moments, *(self.source.types[i].size for i in by_row)])
        return int(widest * (self.n_params + 1))


_shared_plan = lru_cache(maxsize=256)(Plan)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Moments:
    """A traced moment function. Its arrays have the observations on their last axis."""

    constants: tuple[Array, ...]
    plan: Plan = static()

    @classmethod
    def of(cls, traced: Traced, whole_sample: bool) -> "Moments":
        return cls(traced.constants, _shared_plan(traced.graph, whole_sample))

    @property
    def reverse_only(self) -> bool:
        return "custom_vjp_call" in self.plan.source.operations

    def prepare(self, columns: Sequence[Array]) -> tuple[list[Array], Array | None]:
        """Do the work that no parameter enters. Returns it, and the instruments (p, n) if any."""
        plan = self.plan

        def compute(*values: Array) -> tuple[list[Array], Array | None]:
            known = dict(zip(plan.columns, values, strict=True))
            if plan.product.instruments is None:
                return self._evaluate(plan.fixed, known), None
            *fixed, instruments = self._evaluate([*plan.fixed, plan.product.instruments], known)
            return fixed, self._by_moment(instruments)

        return self._over_rows(compute, in_axes=0)(*columns)

    def errors(self, prepared: Sequence[Array], params: Array) -> Array:
        """The factor of the moments that the parameters enter, shape (m, n)."""
        plan = self.plan

        def compute(*values: Array) -> Array:
            known = {**dict(zip(plan.fixed, values, strict=True)), plan.params: params}
            return self._by_moment(self._evaluate([plan.product.errors], known)[0])

        # Errors that no column enters are the same in every row, and broadcast as one.
        return self._over_rows(compute, in_axes=-1)(*prepared) if prepared else self._once(compute)

    def in_order(self, product: Array) -> Array:
        """Turn leading axes (m, p) of errors by instruments into one axis of moments."""
        flat = product.reshape(-1, *product.shape[2:])
        order = self.plan.product.order
        return flat if order is None else flat[np.array(order)]

    def _evaluate(self, targets: Sequence[int], known: dict[int, Array]) -> list[Array]:
        constants = dict(zip(self.plan.graph.constants, self.constants, strict=True))
        return self.plan.graph.evaluate(targets, {**constants, **known})

    def _by_moment(self, value: Array) -> Array:
        return value.T if self.plan.whole_sample else jnp.ravel(value)

    def _once(self, compute: Callable[[], Array]) -> Array:
        return compute() if self.plan.whole_sample else compute()[:, None]

    def _over_rows(self, function: Callable[..., Any], in_axes: int) -> Callable[..., Any]:
        return function if self.plan.whole_sample else jax.vmap(function, in_axes, out_axes=-1)
