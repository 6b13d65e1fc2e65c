"""The moment function, split into what depends on the data alone and what on the parameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm.engine.backend import Array
from jaxgmm.engine.derivatives import value_and_tangents
from jaxgmm.engine.inexact.differences import Differences
from jaxgmm.engine.inexact.smoothing import Smoothing, smoothed
from jaxgmm.engine.linear_rows import LinearRows
from jaxgmm.engine.stacked_rows import StackedRows
from jaxgmm.tracing import compilation, flags
from jaxgmm.tracing.graph import Traced, static
from jaxgmm.tracing.plan import MomentPlan

if TYPE_CHECKING:
    from jaxgmm.engine.inexact.box import Box

Approximation = Smoothing | Differences
Linear = LinearRows | StackedRows

_shared_plan = lru_cache(maxsize=256)(MomentPlan)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Moments:
    """A traced moment function. Its arrays have the observations on their last axis.

    `prepare` and `errors` run only inside a compiled program.
    """

    constants: tuple[Array, ...]
    plan: MomentPlan = static()
    linear: Linear | None = static()  # the same function for NumPy, if it is a linear model
    box: "Box | None" = static()  # the function itself, if it is a black box
    approximation: Approximation | None = (
        None  # how the slopes are taken, where JAX cannot take them
    )

    @classmethod
    def of(cls, traced: Traced, whole_sample: bool, linear: Linear | None = None) -> "Moments":
        return cls(traced.constants, _shared_plan(traced.graph, whole_sample, ()), linear)

    def fixing(self, positions: tuple[int, ...]) -> "Moments":
        """With slopes of zero in these parameters. A black box has that from its tuning."""
        plan = self.plan
        if positions == plan.fixed_positions or self.linear is not None or self.box is not None:
            return self
        return replace(self, plan=_shared_plan(plan.source, plan.whole_sample, positions))

    def approximated(self, approximation: Approximation | None) -> "Moments":
        return (
            self
            if approximation is self.approximation
            else replace(self, approximation=approximation)
        )

    @flags.for_own_code()
    def placed(self) -> "Moments":
        """With the arrays that g closes over on the device, so that no pass copies them."""
        constants = jax.device_put(self.constants, compilation.chosen_device())
        return Moments(constants, self.plan, approximation=self.approximation)

    def key(self, params: np.ndarray, slopes: bool) -> np.ndarray:
        """All that tells one run of g on the data from another, as a vector."""
        width = (
            self.approximation.width.ravel() if isinstance(self.approximation, Smoothing) else []
        )
        return np.concatenate([params, [slopes], width, self.plan.fixed_positions])

    @property
    def has_2sls_weight(self) -> bool:
        """Whether g gives its instruments apart from its residuals."""
        return self.plan.instrumented or (self.linear is not None and self.linear.has_2sls_weight)

    @property
    def jacobian_is_costly(self) -> bool:
        """Whether a solver should see the value at a trial point before it asks for the slopes."""
        return (self.box is not None or self.plan.heavy) and not isinstance(
            self.approximation, Smoothing
        )

    def prepare(
        self, columns: Sequence[Array], counts: Array | None = None
    ) -> tuple[list[Array], Array | None]:
        """Do the work that no parameter enters. Returns it, and the instruments (p, n) if any.

        Each row stands `counts` times in any mean that g takes.
        """
        plan = self.plan

        def compute(*values: Array) -> tuple[list[Array], Array | None]:
            known = dict(zip(plan.columns, values, strict=True))
            if (place := plan.counted.counts) is not None:
                known[place] = jnp.ones(plan.rows_from(0)) if counts is None else counts
            if plan.product.instruments is None:
                return self._evaluate(plan.fixed, known), None
            *fixed, instruments = self._evaluate([*plan.fixed, plan.product.instruments], known)
            return fixed, self._by_moment(instruments)

        return self._over_rows(compute, in_axes=0)(*columns)

    def errors(
        self, prepared: Sequence[Array], n_rows: int, params: Array, directions: Array | None
    ) -> Array:
        """The factor of the moments that the parameters enter, and its slopes: (1 + d, m, n)."""
        plan = self.plan

        def at(params: Array) -> Array:
            def compute(*values: Array) -> Array:
                known = {**dict(zip(plan.fixed, values, strict=True)), plan.params: params}
                return self._by_moment(self._evaluate([plan.product.errors], known)[0])

            return (
                self._over_rows(compute, in_axes=-1)(*prepared) if prepared else self._once(compute)
            )

        if isinstance(self.approximation, Smoothing):
            points = self.approximation.points(params)
            layers = smoothed(self.approximation, points, lambda index: at(points[index]))
            along = jnp.zeros((0, len(params))) if directions is None else directions
            errors = jnp.concatenate([layers[:1], jnp.tensordot(along, layers[1:], 1)])
        elif directions is None:
            errors = at(params)[None]
        else:
            errors = value_and_tangents(
                at, params, directions, reverse=plan.reverse_only, serial=plan.heavy
            )
        # Errors that no column enters are the same in every row.
        return jnp.broadcast_to(errors, (*errors.shape[:2], n_rows))

    def _evaluate(self, targets: Sequence[int], known: dict[int, Array]) -> list[Array]:
        constants = dict(zip(self.plan.graph.constants, self.constants, strict=True))
        return self.plan.graph.evaluate(targets, {**constants, **known})

    def _by_moment(self, value: Array) -> Array:
        return value.T if self.plan.whole_sample else jnp.ravel(value)

    def _once(self, compute: Callable[[], Array]) -> Array:
        return compute() if self.plan.whole_sample else compute()[:, None]

    def _over_rows(self, function: Callable[..., Any], in_axes: int) -> Callable[..., Any]:
        return function if self.plan.whole_sample else jax.vmap(function, in_axes, out_axes=-1)
