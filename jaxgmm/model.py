"""The front door: `GMM`, the recipe that every fit and study runs."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
from jax import Array

from jaxgmm.engine.status import Status
from jaxgmm.engine.template import Template
from jaxgmm.inputs import covariances, problem
from jaxgmm.inputs import data as reader
from jaxgmm.inputs.checks import known_options
from jaxgmm.inputs.layout import read_start
from jaxgmm.inputs.options import Options
from jaxgmm.results.fit import Fit, solve

_ROBUST = covariances.Robust()


class ArrayFit(NamedTuple):
    """The result of `GMM.estimate`, as JAX arrays."""

    params: Any
    std_errors: Any
    j_stat: Array
    converged: Array
    status: Array


@jax.jit
def _estimate(template: Template, columns: list[Any], start: Array) -> tuple[Array, ...]:
    found = template.estimate(columns, start)[2]
    return found.solution.params, found.std_errors, found.j_stat, found.status


class GMM:
    """A model E[g(w, b)] = 0, and how to estimate it.

    Args:
        g: The moments of one observation `w` at the parameters `b`, written with `jax.numpy`.
            It returns an array of any shape, or a dict, which names the moments.
        method: "one-step", "two-step", "iterated" or "cue" (continuously updated).
        covariance: How Ω is estimated: `Robust`, `Cluster`, `Homoskedastic` or `HAC`.
        weight: The first step's weight, a matrix or a function of the whole data. By default the
            identity, or I ⊗ (Z'Z/n)⁻¹ for `instrumented` moments.
        vcov: "sandwich", "efficient", "unadjusted", "windmeijer" or "misspecified".
        bounds: `{"name": (low, high)}`, with None for an open side.
        constraint: A hypothesis to impose: `{"name": value}`, or a function h with h(b) = 0.
        solver: None for the built-in solver, or any optax optimiser.
        whole_sample: If True, `g(data, b)` takes all the rows and returns shape (n, l).
        drop_redundant: If True, a constant moment, or one that earlier moments explain, gets no
            weight and no degree of freedom. Otherwise it is an error.
        small_sample: If True, scale the covariance by n/(n - k) or its cluster form, and use
            t and F references.

    Example:
        >>> import numpy as np, jaxgmm
        >>> x = np.array([1.0, 2.0, 3.0, 6.0])
        >>> fit = jaxgmm.GMM(lambda w, b: w - b["mean"]).fit(x, start={"mean": 0.0})
        >>> print(round(fit.params["mean"], 6))
        3.0
    """

    @known_options
    def __init__(
        self,
        g: Callable[[Any, Any], Any],
        *,
        method: str = "two-step",
        covariance: covariances.Choice = _ROBUST,
        weight: Any = None,
        vcov: str = "sandwich",
        bounds: Mapping[Any, Any] | None = None,
        constraint: Any = None,
        solver: Any = None,
        whole_sample: bool = False,
        drop_redundant: bool = False,
        small_sample: bool = False,
    ) -> None:
        self._options = Options(
            g=g,
            method=method,
            covariance=covariance,
            weight=weight,
            vcov=vcov,
            bounds=bounds,
            constraint=constraint,
            solver=solver,
            whole_sample=whole_sample,
            drop_redundant=drop_redundant,
            small_sample=small_sample,
        )

    @known_options
    def fit(
        self,
        data: Any,
        start: Any,
        *,
        missing: str = "raise",
        weights: Any = None,
        starts: Any = None,
    ) -> Fit:
        """Estimate the model on one data set.

        Args:
            data: A pandas, polars or Arrow table, an array, or a dict of arrays.
            start: Start values: a list, an array, or a dict of scalars and arrays.
            missing: "raise", or "drop" to leave out rows that lack a value which g reads.
            weights: Sampling weights: a column name, or one number for each row.
            starts: More starts, as a list, or a count of starts in all to spread around `start`.
        """
        checked = problem.build(self._options, data, start, missing, weights)
        return Fit(checked, solve(checked, problem.other_starts(checked, starts)))

    def estimate(self, data: Any, start: Any) -> ArrayFit:
        """Estimate as a pure JAX function, for use under `jit`, `vmap`, `grad` and `jacfwd`.

        Values never raise. Check `converged`: a failed fit has NaN standard errors and J.
        Derivatives in the data come from the implicit function theorem.
        """
        layout, flat = read_start(start, finite=False)
        columns = reader.read(data)
        template, _ = problem.build_template(self._options, columns, layout)
        arrays = problem.template_columns(template, columns)
        params, std_errors, j_stat, status = _estimate(template, arrays, flat)
        params, std_errors = layout.unflatten(params), layout.unflatten(std_errors)
        return ArrayFit(params, std_errors, j_stat, status == Status.CONVERGED, status)
