"""Estimation in steps: a second stage that uses a first one's estimate."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmm import checks
from jaxgmm.data import reader, rows
from jaxgmm.data.memory import own_copy
from jaxgmm.data.reader import Columns
from jaxgmm.engine import variance
from jaxgmm.engine.backend import eager
from jaxgmm.engine.blocks import At
from jaxgmm.engine.config import Estimate, Solution
from jaxgmm.engine.constraints import Constraints
from jaxgmm.engine.covariance.calibration import Calibration
from jaxgmm.engine.covariance.calibration import loadings as fixed_loadings
from jaxgmm.engine.execution import FromPython
from jaxgmm.engine.moments.traced import Moments
from jaxgmm.engine.sample import Sample
from jaxgmm.engine.status import Status
from jaxgmm.errors import CovarianceError, MomentError, OptionError, listed
from jaxgmm.inference.outcome import refuse_cosines
from jaxgmm.model import GMM
from jaxgmm.models import stacked
from jaxgmm.postestimation.joint import with_first_stage
from jaxgmm.problem import calibration, covariances, extra_moments
from jaxgmm.problem.assembly import Problem
from jaxgmm.problem.layout import Layout, read_start
from jaxgmm.problem.moment_function import BoundMoments
from jaxgmm.problem.starts import check_bounds, other_starts
from jaxgmm.replication import stages
from jaxgmm.replication.stages import Stage
from jaxgmm.results.fit import Fit, solve
from jaxgmm.results.needs import MODEL, Need
from jaxgmm.tracing import fixed_parameters, user_functions
from jaxgmm.tracing.capture import trace

UNCORRECTED = ("sandwich", "efficient", "unadjusted")
_ROUNDING = 1e-8
_influence, _sensitivity = FromPython(stages.influence), FromPython(variance.sensitivity)
_linearize = FromPython(Sample.linearize)


class FirstStage(NamedTuple):
    """What a second stage keeps of the first."""

    stage: Stage
    joint: Sample  # the second stage's moments as a function of b and then of a
    layout: Layout  # of a
    unmeasured: np.ndarray  # for each entry of a, whether it has no standard error
    warnings: tuple[str, ...]
    g: Any = None  # the second stage's
    only_noise: bool = False  # whether the second stage is distances, and reads no data

    def jacobian(self, params: np.ndarray) -> np.ndarray:
        """F = ∂ḡ/∂a' at b = `params`."""
        both = np.append(params, self.stage.params)
        return np.asarray(_linearize(self.joint, both)[1][:, len(params) :])

    def released(self, problem: Problem, columns: Columns, layout: Layout) -> Sample:
        """The second stage's moments at â, as a function of all that is free in `layout`."""

        def at_estimate(w: Any, b: Any) -> Any:
            return self.g(w, b, self.layout.given(jnp.asarray(self.stage.params)))

        return extra_moments.bind(problem, at_estimate, columns, layout, whole_sample=False)[1]


class TwoStageFit(Fit):
    """The result of `two_stage`: a `Fit` whose Ω allows for the first stage."""

    _lacks: ClassVar = {
        Need.RESIDUALS: "these depend on the first stage. Use moment_test.",
        Need.EQUATION: "a second stage returns only moments. Evaluate yours at fit.params.",
        Need.OUTCOME: "a second stage returns only moments. Evaluate yours at fit.params.",
        Need.TIME_ORDER: "the first stage joins the two sides. Stack the moments of both stages "
        "in one GMM.",
        Need.JACOBIAN_NOISE: "much of that comes from the first stage, which would be taken as "
        "known. Use s_test or k_test, or their confidence_set.",
    }
    _stacks_for = (Need.OMEGA_UNDER_NULL,)  # its own Ω is corrected at its estimate alone
    _unknown_noise = ""  # a clause that says what Ω lacks, if it lacks anything

    def __init__(self, problem: Problem, estimate: Estimate, first: FirstStage) -> None:
        joint, both = first.joint, np.append(estimate.solution.params, first.stage.params)
        if np.isfinite(both).all():  # the corrected moments no longer show what g looks up
            joint.moments.check_lookups(joint.columns, both)
        super().__init__(problem, estimate)
        self._first = first
        self._notes["First stage"] = "its estimation error is included"
        if first.stage.config.vcov == "windmeijer":
            self._notes["First stage"] += ", with Windmeijer's correction"
        if self.converged:
            self._withhold_unmeasured()
            influence = np.asarray(problem.sample.columns[-1]).T
            influence = np.where(first.unmeasured[:, None], np.nan, influence)
            self._joint = with_first_stage(self, first.stage.params, influence)
            self._first_layout = first.layout
            for text in first.warnings:
                self._warn(f"In the first stage: {text}")

    def _withhold_unmeasured(self) -> None:
        """Make NaN of each error, and of J, that depends on an a with no standard error."""
        first, solution = self._first, self._estimate.solution
        jacobian = first.jacobian(self._values)
        if (infinite := ~np.isfinite(jacobian).all(0)).any():
            raise MomentError(
                f"The derivative of g in {listed(np.array(first.layout.names)[infinite])} is not "
                "finite at the first stage's estimate, so its noise cannot be counted. Look for "
                "the square root of zero, or a jnp.where whose unused branch is NaN."
            )
        unknown = first.unmeasured & jacobian.any(0)
        if not unknown.any():
            return
        names = listed(np.array(first.layout.names)[unknown], most=4)
        self._unknown_noise = f"g uses {names}, for which the first stage has no standard error"
        lost, no_j = _moved_by(jacobian[:, unknown], self._problem.config.constraints, solution)
        self._withhold(lost, f"as {self._unknown_noise}")
        if no_j and self._estimate.j_df > 0:
            self._estimate = self._estimate._replace(j_stat=np.float64(np.nan))
            self._no_j = self._notes["No J test"] = self._unknown_noise

    def _why_lacking(self, need: Need) -> str | None:
        if need is Need.NOISE and self._unknown_noise:
            return (
                f"{self._unknown_noise}. Use wald on the parameters that have one, or leave that "
                "term out of g."
            )
        if need in (Need.TABLE_ROWS, Need.OMEGA_UNDER_NULL) and self._first.only_noise:
            return (
                "these are distances, with no data of their own. Use wald, dm or the bootstrap, or "
                "add distances and use c_test."
            )
        if need is Need.OMEGA_UNDER_NULL and self._layout.uncertain:
            return "two stages count fixed_cov at their estimate alone. Stack both in one GMM."
        return super()._why_lacking(need)

    def _mean_given(self, paths: tuple[Any, ...]) -> Callable[[np.ndarray], np.ndarray]:
        problem = self._problem
        # The corrected moments number their columns in another way than the data do.
        bare = replace(
            problem,
            sample=self._first.joint,
            bound=replace(problem.bound, moments=self._first.joint.moments),
        )
        joint = self._first.released(bare, problem.columns, self._layout.releasing(paths))
        return lambda values: joint.mean(np.append(self._values, values))

    def _stage(self) -> Stage:
        own = super()._stage()
        sample = replace(
            self._first.joint, bandwidth=own.sample.bandwidth, calibration=own.sample.calibration
        )
        corrected = _corrected_in_resample(sample.moments.traced, len(self._values))
        corrected = corrected.fixing(own.config.constraints.fixed_positions)
        return replace(own, sample=sample, earlier=self._first.stage, corrected=corrected)

    def _refit(self, problem: Problem) -> Fit:
        return TwoStageFit(problem, solve(problem), self._first)

    def _stacked(self) -> Fit:
        """g(w, b, â + Lu) beside L⁺ψ - u, where L spans the first stage's influence ψ."""
        first, k = self._first, len(self._values)
        joint, a = first.joint, np.asarray(first.stage.params)
        influence = np.where(first.unmeasured, 0.0, self._problem.sample.columns[-1])
        scale = np.sqrt(np.mean(influence**2, axis=0))
        left, sizes, right = np.linalg.svd(influence / np.where(scale > 0, scale, 1.0), False)
        varies, root_n = sizes > 1e-6 * sizes[0], len(influence) ** 0.5
        loadings = scale[:, None] * right[varies].T * sizes[varies] / root_n
        g, u = joint.moments.traced, np.zeros(varies.sum())
        graph = g.plan.source

        def moments(*values: Array) -> list[Array]:
            *columns, shocks, params = values
            moved = a + jnp.dot(loadings, params[k:])
            own = _evaluate(g, graph.inputs[:-1], columns, params[:k], moved)
            return [jnp.concatenate([own, shocks - params[k:]])]

        columns = [jax.ShapeDtypeStruct(*graph.types[i]) for i in graph.inputs[:-1]]
        both = Moments.of(trace(moments, *columns, u, np.append(self._values, u)), False)
        read = (*joint.columns, own_copy(left[:, varies] * root_n, np.float64))
        cause = "a moment of g may repeat those of the first stage, or read no data"
        return stacked.efficient_fit(stacked.problem_of(self, both, read, u), cause)

    def _further_moments(self, extra: Callable[..., Any]) -> Sample:
        """extra(w, b, a) + Fψ, with its own F."""
        first, problem = self._first, self._problem
        extra_moments.check_function(extra, problem.sample)
        joint = _joint(problem, extra, "extra", problem.columns, self._layout, first.layout)[1]
        fixed = first.joint.moments.traced.plan.fixed_positions
        joint = replace(joint, moments=joint.moments.fixing(fixed))
        jacobian = first._replace(joint=joint).jacobian(self._values)
        if (unknown := first.unmeasured & jacobian.any(0)).any():
            raise CovarianceError(
                f"extra uses {listed(np.array(first.layout.names)[unknown], most=4)}, for which "
                "the first stage has no standard error. Leave that term out."
            )
        moments = _corrected(joint.moments.traced, np.asarray(first.stage.params), jacobian)
        moments = moments.fixing(problem.config.constraints.fixed_positions)
        return replace(joint, moments=moments, columns=(*joint.columns, problem.sample.columns[-1]))


@checks.known_options
def two_stage(
    first: Fit,
    g: Callable[..., Any],
    data: Any,
    start: Any,
    *,
    method: str = "two-step",
    weight: Any = None,
    vcov: str = "sandwich",
    bounds: Mapping[Any, Any] | None = None,
    constraint: Any = None,
    solver: Any = None,
    missing: str | None = None,
    starts: Any = None,
    time: Any = None,
    unit: Any = None,
    fixed: Any = None,
    fixed_cov: Any = None,
) -> TwoStageFit:
    """Estimate b from E[g(w, b, a)] = 0, where a is the estimate of the fit `first`.

    Ω is that of g + Fψ, with F = ∂ḡ/∂a' and ψ each row's influence on a (Newey and McFadden,
    1994), so the weight, the standard errors and the tests all allow for the error in a. The
    rows, sampling weights, small-sample factor and kind of Ω are those of `first`, with
    `Robust()` in place of `Homoskedastic()`. ψ keeps the first's corrections: Windmeijer's, and
    that for absorbed effects. What depends on an a with no standard error has none. A bootstrap
    estimates both stages in each draw.

    Parameters
    ----------
    first : Fit
        The first stage, fitted on the same rows.
    g : callable
        `g(w, b, a)` gives one row's moments, where `a` is shaped like `first.params`. With no
        data, `g(b, a)` gives distances, whose only noise is that of a.
    data : table, array, dict or None
        The data, with the rows that `first` was given and in that order. None makes the second
        stage a minimum distance, as Pesendorfer and Schmidt-Dengler's (2008) is.
    start : list, array or dict
        Start values for b.
    method : str, default "two-step"
        "one-step", "two-step", "iterated", "cue", "el" or "et", as in `GMM`.
    weight : array or callable, optional
        The first step's weight. By default the identity.
    vcov : {"sandwich", "efficient", "unadjusted"}, default "sandwich"
        The standard errors, as in `GMM`.
    bounds : dict, optional
        Limits on b, as `{"name": (low, high)}` with None for an open side.
    constraint : dict or callable, optional
        A hypothesis to impose: `{"name": value}`, or a function h with h(b) = 0.
    solver : callable, optional
        `solver(residuals, start, lower, upper)` returns a point, as in `GMM`.
    missing : {"raise", "pairwise", "keep"}, optional
        What a gap in the rows of `first` means to `g`, as in `GMM.fit`. By default as in `first`.
    starts : list or int, optional
        More starts, as in `GMM.fit`.
    time, unit : str or array, optional
        Not needed: the rows follow those of `first`, and these must agree.
    fixed : dict, optional
        Calibrated values, as `{"R": 1.03}`. The model's `b` holds them, and `params` does not.
    fixed_cov : array, DataFrame or dict, optional
        Their covariance from other data, or `{"name": variance}` for some of them. It enters Ω,
        and so the weight, the standard errors and J (Gourinchas and Parker, 2002).

    Returns
    -------
    TwoStageFit
        A `Fit` of b.

    Examples
    --------
    >>> import numpy as np, jaxgmm
    >>> x = np.array([1.0, 2.0, 3.0, 6.0])
    >>> mean = jaxgmm.GMM(lambda w, b: w - b[0]).fit(x, [0.0])
    >>> fit = jaxgmm.models.two_stage(mean, lambda w, b, a: (w - a[0]) ** 2 - b[0], x, [1.0])
    >>> print(fit.params.round(6))
    [3.5]
    """
    if not isinstance(first, Fit):
        raise OptionError(f"first must be the fit of the first stage, not {type(first)}.")
    first._require("A second stage", *MODEL, Need.CRITERION, Need.ROWS, Need.ROW_NOISE)
    config, sample, first_estimate = first._arrays()
    if sample.is_joint:
        raise OptionError(
            "A second stage runs on the rows of the first, and that has several samples. Add its "
            "moments to the g of their sample, and fit all the parameters at once."
        )
    if first._residual_df < first._cosines:
        refuse_cosines(
            config, "A stage after an estimated weight", 'Fit the first with method="one-step"'
        )
    extra_moments.check_function(g, sample)
    base = first._problem
    if missing is not None:
        base = replace(
            base, missing=checks.one_of("missing", missing, ("raise", "pairwise", "keep"))
        )
    choice = base.options.covariance
    if config.covariance.kind == "homoskedastic":
        choice = covariances.Robust()
    if only_noise := data is None:
        g, data, choice = _as_rows(g, first._problem, choice)
    model = GMM(
        lambda w, b: g(w, b, first._layout.given(first._values)),
        method=method,
        covariance=choice,
        weight=weight,
        vcov=checks.one_of("vcov", vcov, UNCORRECTED),
        bounds=bounds,
        constraint=constraint,
        solver=solver,
        small_sample=config.small_sample,
    )
    layout, flat = read_start(calibration.with_fixed(start, fixed, fixed_cov))
    a = first._values
    columns = reader.read(data).matched_to(first._problem.columns, "The data of the second stage")
    if only_noise:
        columns, time, unit = columns.opened_like(first._problem.columns), None, None
    _check_calendar(first._problem.columns, columns, time, unit)

    bound, joint = _joint(base, g, "g", columns, layout, first._layout)
    second = model._options.config(layout, bound, weight)
    check_bounds(second, layout, flat)
    held = second.constraints.fixed_positions
    fixed_in_first = (layout.size + j for j in config.constraints.fixed_positions)
    joint = replace(joint, moments=joint.moments.fixing((*held, *fixed_in_first)))
    unmeasured = np.isnan(first._std_errors)
    earlier = FirstStage(first._stage(), joint, first._layout, unmeasured, tuple(first._warnings))
    earlier = earlier._replace(g=g, only_noise=only_noise)
    influence = own_copy(_influence(config, sample, first_estimate).T, np.float64)
    with_influence = replace(joint, columns=(*joint.columns, influence), bandwidth=None)

    calibrated = None
    if layout.uncertain:
        calibration.check_options(model._options)
        own = earlier.released(base, columns, layout.releasing(layout.uncertain))
        at = np.append(flat, layout.flat_fixed(layout.uncertain))
        calibrated = replace(own, calibration=calibration.uncertain(layout, own.moments, own, at))

    def corrected_at(params: np.ndarray) -> Problem:
        jacobian = earlier.jacobian(params)
        # Where g is not finite, the fit's own diagnosis says so.
        jacobian = np.where(np.isfinite(jacobian), jacobian, 0.0)
        moments = _corrected(joint.moments.traced, a, jacobian).fixing(held)
        return replace(
            base,
            options=model._options,
            layout=layout,
            bound=replace(bound, moments=moments),
            columns=columns,
            config=second,
            sample=replace(with_influence, moments=moments, calibration=_held(calibrated, params)),
            start=params,
        )

    flat = np.clip(flat, *second.constraints.reach(len(flat)))
    problem = corrected_at(flat)
    others = other_starts(problem, starts)
    # Fψ has mean zero, so any F gives a consistent estimate at which to take a better F.
    estimate = solve(problem, others)
    if estimate.status == Status.CONVERGED:
        problem = corrected_at(np.asarray(estimate.solution.params))
        estimate = solve(problem if others is None else replace(problem, start=flat), others)
    if estimate.status == Status.CONVERGED:  # the last round stays at the minimum whose F it has
        minima = estimate.solution.minima
        problem = corrected_at(np.asarray(estimate.solution.params))
        estimate = solve(problem)
        estimate = estimate._replace(solution=estimate.solution._replace(minima=minima))
    return TwoStageFit(problem, estimate, earlier)


def _as_rows(distances: Any, first: Problem, choice: Any) -> tuple[Any, np.ndarray, Any]:
    """g, data and Ω for `distances(b, a)`: every row has the same, so a centred Ω is FΩ[ψ]F'."""
    try:
        inspect.signature(distances).bind("b", "a")
    except TypeError:
        raise OptionError(
            "With data=None the second stage is a minimum distance, and g takes (b, a). Remove its "
            "first argument, or pass the data."
        ) from None

    def g(share: Any, b: Any, a: Any) -> Any:
        layout = Layout.of(result := distances(b, a))
        return layout.unflatten(share * layout.flatten(result))

    shares, centred = np.ones(first.total_rows), copy(choice)
    if first.sample.weights is not None:  # which would make the rows differ
        shares[slice(None) if first.kept is None else first.kept] = 1 / first.sample.weights
    centred.center = True
    return g, shares, centred


def _held(sample: Sample | None, params: np.ndarray) -> Calibration | None:
    """The sample's calibration with its F held at `params`, like that of the first stage."""
    if sample is None or sample.calibration is None:
        return None
    with eager():
        held = fixed_loadings(sample, At(params))[0]
    return replace(sample.calibration, moments=None, loadings=held)


def _joint(
    problem: Problem, g: Any, name: str, columns: Columns, layout: Layout, first: Layout
) -> tuple[BoundMoments, Sample]:
    """g(w, b, a) on the problem's rows, as a function of one vector of b and then a."""

    def of_both(w: Any, both: Array) -> Any:
        b, a = layout.given(both[: layout.size]), first.given(both[layout.size :])
        with user_functions.explained(name, [*columns.names, *layout.all_keys, *first.all_keys]):
            return g(w, b, a)

    both = Layout.of(np.zeros(layout.size + first.size))
    return extra_moments.bind(problem, of_both, columns, both, whole_sample=False)


def _moved_by(
    jacobian: np.ndarray, constraints: Constraints, solution: Solution
) -> tuple[np.ndarray, bool]:
    """Which estimates (k,) move with ḡ along the columns of `jacobian` (l, any), and if J does."""
    deviations = np.sqrt(np.abs(np.diag(solution.moment_cov)))
    deviations = np.where(deviations > 0, deviations, 1.0)[:, None]
    jacobian = jacobian / np.abs(jacobian / deviations).max(0)  # to judge rounding free of units
    sensitivity = _sensitivity(constraints, solution)
    moves = sensitivity @ jacobian
    left = jacobian + solution.jacobian @ moves  # what the estimate does not take up
    moved = np.abs(moves) > _ROUNDING * np.abs(sensitivity) @ deviations
    return moved.any(1), bool((np.abs(left) > _ROUNDING * deviations).any())


def _check_calendar(first: Columns, second: Columns, time: Any, unit: Any) -> None:
    """Refuse dates or units that would put the rows in another order than the first stage did."""
    if time is None and unit is None:
        return
    unopened = replace(second, calendar=None, drops_blanks=None)
    ours = rows.opened(unopened, rows.Selection("drop", None, time, unit)).calendar
    if ours is None or first.calendar is None or not ours.places_rows_as(first.calendar):
        raise OptionError(
            "Both stages take the rows in one order, and the first was fitted with other dates or "
            "units, or with none. Give it the same time= and unit=."
        )


def _corrected(joint: Moments, a: np.ndarray, jacobian: np.ndarray) -> Moments:
    """g(w, b, a) + Fψ as a function of b, which reads ψ from one more column."""
    graph = joint.plan.source

    def moments(*values: Array) -> list[Array]:
        *columns, influence, b = values
        return [_evaluate(joint, graph.inputs[:-1], columns, b, a) + jnp.dot(jacobian, influence)]

    columns = [jax.ShapeDtypeStruct(*graph.types[i]) for i in graph.inputs[:-1]]
    return Moments.of(trace(moments, *columns, a, np.zeros(joint.plan.n_params - len(a))), False)


def _corrected_in_resample(joint: Moments, n_params: int) -> Moments:
    """g(w, b, a) + Fψ for a resample, which supplies Fψ as a column and a as a constant."""
    plan = joint.plan

    def moments(a: Array, *values: Array) -> list[Array]:
        *columns, correction, b = values
        return [_evaluate(joint, plan.columns, columns, b, a) + correction]

    columns = [jax.ShapeDtypeStruct(*plan.source.types[i]) for i in plan.columns]
    a, correction, b = map(np.zeros, (plan.n_params - n_params, plan.n_moments, n_params))
    traced = trace(moments, a, *columns, correction, b)
    # Were a among the columns, whatever g solves from it would be solved again for each row.
    inputs, constants = traced.graph.inputs, traced.graph.constants
    graph = replace(traced.graph, inputs=inputs[1:], constants=(*constants, inputs[0]))
    return Moments.of(replace(traced, graph=graph), False)


def _evaluate(joint: Moments, inputs: Sequence[int], columns: Any, b: Array, a: Any) -> Array:
    """g(w, b, a), where `columns` are the values of these `inputs` of its graph."""
    fixed_in_a = tuple(j for j in joint.plan.fixed_positions if j >= len(b))
    graph = fixed_parameters.stop_derivatives(joint.plan.source, joint.plan.params, fixed_in_a)
    known = dict(zip([*inputs, *graph.constants], [*columns, *joint.constants], strict=True))
    known[joint.plan.params] = jnp.concatenate([b, a])
    return graph.evaluate(graph.outputs, known)[0]
