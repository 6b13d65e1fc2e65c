"""Estimation in steps: a second stage that uses a first one's estimate."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmm import checks
from jaxgmm.data import reader, rows
from jaxgmm.data.copies import own_copy
from jaxgmm.data.reader import Columns
from jaxgmm.engine import variance
from jaxgmm.engine.forms import FromPython
from jaxgmm.engine.moments import Moments
from jaxgmm.engine.recipe import Estimate
from jaxgmm.engine.sample import Sample
from jaxgmm.engine.status import Status
from jaxgmm.errors import InferenceWarning, OptionError, listed, warn
from jaxgmm.inference.outcome import with_bandwidth
from jaxgmm.model import GMM
from jaxgmm.problem import assembly, covariances, parameter_functions, same_rows
from jaxgmm.problem.assembly import Problem
from jaxgmm.problem.layout import Layout, read_start
from jaxgmm.replication.stages import Stage
from jaxgmm.results.fit import Fit, solve
from jaxgmm.tracing import indexing, user_functions
from jaxgmm.tracing.capture import trace

UNCORRECTED = ("sandwich", "efficient", "unadjusted")
_row_influence = FromPython(variance.row_influence)
_linearize = FromPython(Sample.linearize)


class TwoStageFit(Fit):
    """The result of `two_stage`: a `Fit` whose Ω allows for the first stage."""

    _inherited: tuple[str, ...] = ()

    def __init__(self, checked: Problem, estimate: Estimate, first: Stage, joint: Sample) -> None:
        """`joint` has the moments g as a function of b and then of the estimate of `first`."""
        both = np.append(estimate.solution.params, first.params)
        if np.isfinite(both).all():  # the corrected moments no longer show what g looks up
            indexing.check_moments(joint.moments.plan, joint.moments.constants, joint.columns, both)
        super().__init__(checked, estimate)
        self._first, self._joint = first, joint
        self._conventions["First stage"] = "its estimation error is included"
        if first.recipe.vcov == "windmeijer":
            self._conventions["First stage"] += ", without Windmeijer's correction"

    def _told_of(self, doubts: Sequence[str]) -> "TwoStageFit":
        """Warn of what is amiss in the first stage, and keep that for the table."""
        self._inherited = tuple(doubts)
        for doubt in doubts:
            self._alerts.append(doubt)
            warn(doubt, InferenceWarning)
        return self

    def __getstate__(self) -> dict[str, Any]:
        # What this class adds holds the data, which a pickle leaves behind.
        return {**super().__getstate__(), "others": {"_path": self._path}}

    def _stage(self) -> Stage:
        own = super()._stage()
        sample = replace(self._joint, bandwidth=own.sample.bandwidth)
        corrected = _corrected_by_columns(sample.moments, len(self._values))
        return replace(own, sample=sample, earlier=self._first, corrected=corrected)

    def _refitted(self, checked: Problem) -> Fit:
        return TwoStageFit(checked, solve(checked), self._first, self._joint)._told_of(
            self._inherited
        )

    def _weak_arrays(self, what: str, inverts: bool = True) -> NoReturn:
        raise OptionError(
            f"{what} needs Omega under the null, and a two-stage fit corrects Omega at its "
            "estimate. Stack the moments of both stages in one GMM."
        )

    def _break_arrays(self) -> NoReturn:
        raise OptionError(
            "A break test must fit each side by itself, and the first stage joins them. Stack the "
            "moments of both stages in one GMM."
        )

    def _moment_test_arrays(self) -> NoReturn:
        raise OptionError(
            "A moment test cannot allow for the first stage. Add the moments to g and use c_test, "
            "or stack the moments of both stages in one GMM."
        )


@checks.known_options
def two_stage(
    first: Fit,
    g: Callable[[Any, Any, Any], Any],
    data: Any,
    start: Any,
    *,
    method: str = "two-step",
    weight: Any = None,
    vcov: str = "sandwich",
    bounds: Mapping[Any, Any] | None = None,
    constraint: Any = None,
    time: Any = None,
    unit: Any = None,
) -> TwoStageFit:
    """Estimate b from E[g(w, b, a)] = 0, where a is the estimate of the fit `first`.

    Ω is that of g + Fψ, with F = ∂ḡ/∂a' and ψ each row's influence on a (Newey and McFadden,
    1994), so the weight, the standard errors and the tests all allow for the error in a. The
    rows, sampling weights, small-sample factor and kind of Ω are those of `first`, with
    `Robust()` in place of `Homoskedastic()`. A bootstrap estimates both stages in each draw.

    Args:
        first: The first stage, fitted on the same rows.
        g: One row's moments, where `a` is shaped like `first.params`.
        data: The data, with the rows that `first` was given and in that order.
        start: Start values for b. The other options are those of `GMM`.
        time: With `unit`, not needed: the rows follow those of `first`, and these must agree.

    Example:
        >>> import numpy as np, jaxgmm
        >>> x = np.array([1.0, 2.0, 3.0, 6.0])
        >>> mean = jaxgmm.GMM(lambda w, b: w - b[0]).fit(x, [0.0])
        >>> fit = jaxgmm.models.two_stage(mean, lambda w, b, a: (w - a[0]) ** 2 - b[0], x, [1.0])
        >>> print(fit.params.round(6))
        [3.5]
    """
    if not isinstance(first, Fit):
        raise OptionError(f"first must be the fit of the first stage, not {type(first)}.")
    recipe, sample, estimate = first._arrays("A second stage")
    same_rows.check_function(g, sample)
    choice = first._problem.options.covariance
    model = GMM(
        lambda w, b: g(w, b, first.params),
        method=method,
        covariance=covariances.Robust() if recipe.covariance.kind == "homoskedastic" else choice,
        weight=weight,
        vcov=checks.one_of("vcov", vcov, UNCORRECTED),
        bounds=bounds,
        constraint=constraint,
        small_sample=recipe.small_sample,
    )
    layout, flat = read_start(start)
    a = first._values
    columns = reader.read(data).matched_to(first._problem.columns, "The data of the second stage")

    _check_calendar(first._problem.columns, columns, time, unit)

    def of_both(w: Any, both: Array) -> Any:
        b, a = layout.unflatten(both[: layout.size]), first._layout.unflatten(both[layout.size :])
        keys = [
            *parameter_functions.parameter_keys(layout),
            *parameter_functions.parameter_keys(first._layout),
        ]
        with user_functions.explained("g", [*columns.names, *keys]):
            return g(w, b, a)

    both = Layout.of(np.append(flat, a))
    bound, joint = same_rows.bind(first._problem, of_both, columns, both, whole_sample=False)
    weighted = _row_influence(recipe, with_bandwidth(sample, estimate.solution), estimate.solution)
    influence = own_copy(_unweighted(weighted, sample), np.float64)

    def corrected_at(params: np.ndarray) -> Problem:
        slope = _linearize(joint, np.append(params, a))[1][:, layout.size :]
        # Where g is not finite, the fit's own diagnosis says so.
        moments = _corrected(joint.moments, a, np.where(np.isfinite(slope), slope, 0.0))
        return replace(
            first._problem,
            options=model._options,
            layout=layout,
            bound=replace(bound, moments=moments),
            columns=columns,
            recipe=second,
            sample=replace(
                joint, moments=moments, columns=(*joint.columns, influence), bandwidth=None
            ),
            start=params,
        )

    second = model._options.recipe(layout, bound, weight)
    assembly.check_bounds(second, layout, flat)
    # Fψ has mean zero, so any F gives a consistent estimate at which to take a better F.
    checked = corrected_at(flat)
    for _ in range(2):
        found = solve(checked)
        if found.status != Status.CONVERGED:
            return TwoStageFit(checked, found, first._stage(), joint)
        checked = corrected_at(np.asarray(found.solution.params))
    used = (_linearize(joint, np.append(checked.start, a))[1][:, layout.size :] != 0).any(0)
    fit = TwoStageFit(checked, solve(checked), first._stage(), joint)
    return fit._told_of(_doubts(first, used))


def _doubts(first: Fit, used: np.ndarray) -> list[str]:
    """What spoils the first stage's errors spoils the second's. `used` marks the a that g reads."""
    doubts = [f"In the first stage: {alert}" for alert in first._alerts]
    if (unseen := used & np.isnan(first._std_errors)).any():
        names = listed(np.array(first.names)[unseen], most=4)
        doubts.append(
            f"The first stage has no standard error for {names}, which g uses. Errors here leave "
            "out that noise, and are too small if it matters."
        )
    return doubts


def _check_calendar(first: Columns, second: Columns, time: Any, unit: Any) -> None:
    """Refuse dates or units that would put the rows in another order than the first stage did."""
    if time is None and unit is None:
        return
    unopened = replace(second, calendar=None, drops_blanks=None)
    ours, theirs = (
        rows.opened(unopened, rows.Selection("drop", None, time, unit)).calendar,
        first.calendar,
    )
    if ours is None or theirs is None or not ours.places_rows_as(theirs):
        raise OptionError(
            "Both stages take the rows in one order, and the first was fitted with other dates or "
            "units, or with none. Give it the same time= and unit=."
        )


def _unweighted(influence: np.ndarray, sample: Sample) -> np.ndarray:
    """ψ (rows, k) without the sampling weights, which the second stage applies again."""
    if sample.weights is not None:
        influence = influence / np.asarray(sample.weights)
    return (influence - np.average(influence, axis=1, weights=sample.weights)[:, None]).T


def _corrected(joint: Moments, a: np.ndarray, slope: np.ndarray) -> Moments:
    """g(w, b, a) + Fψ as a function of b, which reads ψ from one more column."""
    graph = joint.plan.source

    def moments(*values: Array) -> list[Array]:
        *columns, influence, b = values
        return [_evaluate(joint, graph.inputs[:-1], columns, b, a) + jnp.dot(slope, influence)]

    columns = [jax.ShapeDtypeStruct(*graph.types[i]) for i in graph.inputs[:-1]]
    return Moments.of(trace(moments, *columns, a, np.zeros(joint.plan.n_params - len(a))), False)


def _corrected_by_columns(joint: Moments, n_params: int) -> Moments:
    """The same for a resample, in which a and Fψ change: they follow the columns that g reads."""
    plan = joint.plan

    def moments(*values: Array) -> list[Array]:
        *columns, a, correction, b = values
        return [_evaluate(joint, plan.columns, columns, b, a) + correction]

    columns = [jax.ShapeDtypeStruct(*plan.source.types[i]) for i in plan.columns]
    sizes = plan.n_params - n_params, plan.n_moments, n_params
    return Moments.of(trace(moments, *columns, *map(np.zeros, sizes)), False)


def _evaluate(joint: Moments, inputs: Sequence[int], columns: Any, b: Array, a: Any) -> Array:
    """g(w, b, a), where `columns` are the values of these `inputs` of its graph."""
    graph = joint.plan.source
    known = dict(zip([*inputs, *graph.constants], [*columns, *joint.constants], strict=True))
    known[joint.plan.params] = jnp.concatenate([b, a])
    return graph.evaluate(graph.outputs, known)[0]
