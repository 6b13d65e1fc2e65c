"""One fit of one model."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from math import inf
from typing import TYPE_CHECKING, Any, ClassVar, cast

import numpy as np

from jaxgmm import checks
from jaxgmm.diagnosis import cautions, failures, notes
from jaxgmm.engine import estimator
from jaxgmm.engine.backend import eager
from jaxgmm.engine.config import Config, Estimate, Tilt
from jaxgmm.engine.constraints import Restriction
from jaxgmm.engine.covariance import omega
from jaxgmm.engine.execution import PASSES_TO_MINIMISE, FromPython
from jaxgmm.engine.sample import Sample
from jaxgmm.engine.status import Status
from jaxgmm.errors import (
    ConvergenceWarning,
    CovarianceError,
    InferenceWarning,
    NotApplicableError,
    OptionError,
    listed,
    warn,
)
from jaxgmm.inference import ceiling
from jaxgmm.inference.breaks import dates
from jaxgmm.inference.outcome import least
from jaxgmm.postestimation import (
    breaks,
    calibration,
    hypotheses,
    joint,
    specification,
    weak_identification,
)
from jaxgmm.postestimation.fitted import Fitted
from jaxgmm.problem import extra_moments, unchanged
from jaxgmm.problem.assembly import Problem
from jaxgmm.problem.layout import Layout
from jaxgmm.problem.options import QUIET
from jaxgmm.problem.parameter_functions import check_independent, restriction
from jaxgmm.replication.monitor import monitoring
from jaxgmm.replication.stages import Stage
from jaxgmm.report.table import Table
from jaxgmm.results.breaks import BreakTest
from jaxgmm.results.confidence_set import ConfidenceSet
from jaxgmm.results.estimates import Estimates
from jaxgmm.results.needs import MODEL, Need, needs, no_series
from jaxgmm.results.power import LocalPower
from jaxgmm.results.tests import TestResult, chi2_test, unavailable, under_ceiling

if TYPE_CHECKING:
    import pandas as pd

    from jaxgmm.replication.bootstrap import Plan
    from jaxgmm.results.bootstrap import Bootstrap

_estimate = FromPython(estimator.estimate)


def solve(problem: Problem, others: np.ndarray | None = None) -> Estimate:
    """Run the estimator, from the problem's start and from the `others` (starts, k) if given."""
    ahead = 0 if others is None else 2 * len(others) * PASSES_TO_MINIMISE
    with monitoring(problem) as observer:
        arguments = problem.config, problem.sample, problem.start, others
        return _estimate(*arguments, passes_ahead=ahead)._replace(path=observer.path)


def labelled_rows(problem: Problem, frame: "pd.DataFrame") -> "pd.DataFrame":
    """A table with a row for each row of one sample's moments, under the labels of its data."""
    index, used = problem.columns.index, np.sort(problem.take(np.arange(problem.total_rows)))
    if len(used) == len(frame):  # g on the whole sample may return fewer rows than it reads
        if problem.kept is not None:  # from the order of the dates to that of the data
            frame = frame.iloc[np.argsort(problem.kept)]
        frame.index = used if index is None else index[used]
    return frame


class Fit(Estimates):
    """The result of `GMM.fit`. Print it for the table.

    If the fit did not converge, `params` is its last point, and the standard errors and J are NaN.
    A pickled fit keeps its numbers and labels, and neither g nor the data.
    """

    # A family declares what it lacks. Each reason follows "This needs ..., and", with a way out.
    _lacks: ClassVar[Mapping[Need, str]] = {}
    _stacks_for: tuple[Need, ...] = ()  # what it has only through the fit `_stacked()`
    _n_nuisance = 0  # how many parameters at the end of such a fit its results leave out
    _stack: "Fit | None" = None
    _source: Problem | None = None  # a pickle leaves it behind
    _callbacks: tuple[Callable[[], None] | None, ...] = ()
    # b, any uncertain fixed values and any first stage's estimate, as a vector and its covariance.
    _joint: tuple[np.ndarray, np.ndarray] | None = None
    _first_layout: Layout | None = None

    def __init__(self, problem: Problem, estimate: Estimate) -> None:
        self._path, solution = estimate.path, estimate.solution
        estimate = estimate._replace(path=None)
        # Later tests take derivatives as the fit did, and need no executor or checkpoint.
        sample = problem.sample.approximated(solution.approximation)
        problem = replace(problem, sample=sample, long_fit=QUIET)
        cosines = omega.cosine_count(problem.config.covariance, sample)
        super().__init__(
            problem.layout, solution.params, estimate.cov, estimate.residual_df, cosines
        )
        self._source, self._estimate = notes.as_fitted(problem, estimate), estimate
        self._weighted = problem.sample.weights is not None
        self._j_ceiling = inf  # kept as a number, since a pickle has no sample
        self._no_j = ""  # the cause, if there is no J
        self._moment_names = problem.bound.names
        self._moment_counts = problem.bound.counts
        self._kept, self._total_rows = problem.kept, problem.total_rows
        self._n_obs = None if Need.ROWS in self._lacks else problem.sample.n_rows
        self._notes = notes.describe(problem.options, solution, problem.sample.cluster_slots)
        if cosines:
            self._notes |= notes.of_cosines(cosines, self._residual_df)
        if self._weighted:
            precision = problem.config.covariance.kind == "homoskedastic"
            self._notes["Weights"] = "precision" if precision else "sampling"
        self._notes |= notes.of_gaps(problem)
        if problem.columns.calendar is not None:
            self._notes |= problem.columns.calendar.described
        if imposed := problem.config.constraints.n_restrictions:
            self._notes["Restrictions imposed"] = str(imposed)
        self._active_bounds = cautions.active_bounds(problem, self._values)
        pinned = set(problem.config.constraints.fixed_positions)
        pinned.update(np.flatnonzero(self._std_errors == 0) if imposed else ())
        self._held = [self.names[j] for j in sorted(pinned)]  # what the constraint fixes
        self._no_errors: list[str] = []  # the parameters that have none, with each cause
        self._check_constraint()
        if self.converged and estimate.j_df:
            self._j_ceiling = self._ceiling(ceiling.of_fitted_j)
            if problem.missing == "pairwise" and self._j_ceiling < inf and not sample.is_joint:
                from jaxgmm.problem import pairwise

                self._j_ceiling = min(self._j_ceiling, pairwise.ceiling(sample, self._values))
        if np.isfinite(self._values).all():
            problem.sample.moments.check_lookups(problem.sample.columns, self._values)
        if self.converged:
            flagged = cautions.cautions(problem, estimate)
            self._warnings = [each.text for each in flagged]
            if solution.cov_status != Status.CONVERGED:
                self._no_j = notes.why_singular(problem, solution)
            self._notes |= notes.of_singular_cov(problem, solution)
            for lost, cause in notes.missing_errors(problem, estimate):
                self._withhold(lost, cause)
            for each in flagged:
                self._withhold(each.spoilt, "for the cause above the table")
            self._notes |= notes.of_probabilities(problem, solution)
        else:
            cause = failures.diagnose(problem, estimate)
            self._warnings = [f"NOT CONVERGED: the fit did not converge. {cause}"]
        self._notes |= calibration.notes(problem.layout)
        if self.converged and problem.layout.uncertain:
            self._joint = joint.with_fixed(self)
        if (box := problem.sample.moments.box) is not None:
            self._notes["Black box"] = notes.evaluations(box)
        for part in problem.parts:
            unchanged.remember(part, self._values)
            self._callbacks += (unchanged.check_of_callbacks(part, self._values),)
        for text in self._warnings:
            warn(text, InferenceWarning if self.converged else ConvergenceWarning)

    @property
    def status(self) -> Status:
        """How the fit ended."""
        return Status(int(self._estimate.status))

    @property
    def converged(self) -> bool:
        """Whether every step reached a minimum at which the model is identified."""
        return self.status == Status.CONVERGED

    @property
    def n_obs(self) -> int | None:
        """The number of rows used. A minimum-distance fit has none."""
        return self._n_obs

    @property
    def rows_used(self) -> np.ndarray:
        """True for each row of the data that was used, so `frame[fit.rows_used]` is the sample."""
        used = np.full(self._total_rows, self._kept is None)
        if self._kept is not None:
            used[self._kept] = True
        return used

    @property
    def moment_names(self) -> list[str]:
        """The name of each moment, in order."""
        return list(self._moment_names)

    @property
    @needs("moment_counts", Need.ROWS)
    def moment_counts(self) -> dict[str, int]:
        """The number of rows behind each moment. They differ under `missing="pairwise"`."""
        counts = self.n_obs if self._moment_counts is None else self._moment_counts
        names = self.moment_names
        return dict(zip(names, np.full(len(names), counts).tolist(), strict=True))

    @property
    def moment_cov(self) -> np.ndarray:
        """Ω at the estimate, shape (l, l)."""
        return np.array(self._estimate.solution.moment_cov)

    @property
    def weight(self) -> np.ndarray:
        """W of the last minimisation, shape (l, l)."""
        factor = self._estimate.solution.weight_factor
        return np.asarray(factor.T @ factor)

    @property
    def criterion(self) -> float:
        """n ḡ'Wḡ at the estimate, with W as in `weight`, or the likelihood ratio of EL and ET.

        Minimum distance has no n.
        """
        return float(least(self._n_obs or 1, self._estimate.solution))

    @property
    @needs("history", Need.CRITERION)
    def history(self) -> "pd.DataFrame":
        """The solver's path: the parameters and the `criterion` at each point that it moved to.

        `step` counts the minimisations from 1, each under its own weight, and `start` the starts
        from 0. A fit that ran as one compiled program runs again to show it, from its first start.
        """
        if self._path is None:
            if self._problem.config.optimiser is not None:
                raise NotApplicableError(
                    "An optax solver runs as one compiled program, which keeps no path. Use the "
                    "built-in solver."
                )
            with monitoring(problem := self._problem) as observer:
                observer.eager_only = True
                self._path = solve(problem).path
        path = np.zeros((0, 3 + len(self.names))) if self._path is None else self._path
        own = {"criterion": path[:, 2], "step": path[:, 0].astype(int)}
        return self._frame(path[:, 3:], own | {"start": path[:, 1].astype(int)})

    @property
    def bandwidth(self) -> float | None:
        """The HAC bandwidth, if it was picked automatically."""
        picked = self._estimate.solution.bandwidth
        return None if picked is None else float(picked)

    @property
    def active_bounds(self) -> list[str]:
        """The names of the parameters that stand on a bound."""
        return list(self._active_bounds)

    @property
    def j_test(self) -> TestResult:
        """Hansen's (1982) test of the overidentifying restrictions; after EL and ET their ratio."""
        name = "Likelihood ratio test" if self._estimate.solution.tilt else "J test"
        test = chi2_test(
            name, float(self._estimate.j_stat), int(self._estimate.j_df), self._cosines
        )
        if test.df and self._no_j:
            return unavailable(name, test.df, self._no_j)
        return under_ceiling(test, self._j_ceiling)

    @property
    @needs("local_minima", Need.STARTS)
    def local_minima(self) -> "pd.DataFrame":
        """The distinct minima that `starts=` found in the last step, best first."""
        minima = self._minima()
        params = np.reshape([minimum[0] for minimum in minima], (-1, len(self.names)))
        more = {"criterion": [m[1] for m in minima], "starts": [m[2] for m in minima]}
        return self._frame(params, more)

    @property
    @needs("residuals", Need.CONVERGENCE, Need.ROWS, Need.DATA, Need.EQUATION)
    def residuals(self) -> Any:
        """The residuals: a pandas Series, or for several equations a DataFrame.

        They have the rows and the index of the data, with NaN in those not used, and no weights.
        After difference GMM they are those of the transformed equation.
        """
        fitted = self._fitted()
        return fitted.labelled(fitted.residuals(), fitted.index)

    @needs("predict", Need.CONVERGENCE, Need.ROWS, Need.DATA, Need.OUTCOME)
    def predict(self, new: Any = None) -> Any:
        """The fitted outcome on new rows, under the fit's own coding and transforms.

        Endogenous regressors enter as they are. Absorbed effects and controls are included, and
        the unit effects of `dynamic_panel` are not.

        Parameters
        ----------
        new : table or dict, optional
            The columns that the regressors read. Lags are taken within it, by the fit's `time` and
            `unit`. By default the rows that the fit used.

        Returns
        -------
        pandas.Series or pandas.DataFrame
            A value for each row and equation, with NaN where a regressor is missing.

        Examples
        --------
        >>> import jaxgmm
        >>> fit = jaxgmm.iv("y ~ center(x)", {"x": [0.0, 1, 2, 3], "y": [1.0, 2, 6, 7]})
        >>> fit.predict({"x": [10.0]}).round(6).tolist()
        [22.7]
        """
        fitted = self._fitted()
        if new is None:
            return fitted.labelled(fitted.own_predictions(), fitted.index)
        return fitted.labelled(*fitted.predictions(new))

    @property
    @needs("r_squared", Need.CONVERGENCE, Need.ROWS, Need.OUTCOME)
    def r_squared(self) -> Any:
        """1 - Σe²/Σ(y - ȳ)², under the fit's weights. For a system, a dict by equation.

        ȳ is left out of a linear equation that has no constant. Absorbed effects and controls count
        as regressors. With instruments it may be negative, and says nothing of their validity.
        """
        if self._r_squared is None:
            self._require("r_squared", Need.DATA)
        return self._r_squared

    @cached_property
    def _r_squared(self) -> Any:
        """Computed when it is first asked for, as it is by a pickle."""
        if any(map(self._why_lacking, (Need.CONVERGENCE, Need.ROWS, Need.DATA, Need.OUTCOME))):
            return None
        return self._fitted().r_squared()

    @needs("A restricted fit", Need.CONVERGENCE, Need.DATA, Need.ESTIMATE_UNDER_NULL)
    def restrict(self, h: Any) -> "Fit":
        """Fit again under a null, with this fit's weight W.

        If W is efficient, the J of the result less this fit's is the DM statistic. The CUE, EL and
        ET keep their own criterion. A factor model runs its second pass again, under a linear null.

        Parameters
        ----------
        h : dict or callable
            The null: `{"name": value}`, or a function with h(b) = 0 under it.

        Returns
        -------
        Fit
            A fit of the same class, which also has `multipliers`.
        """
        restricted = self._refit(hypotheses.restricted_problem(self, h))
        if (problem := restricted._problem).config.method == "fixed":
            method = problem.options.method
            restricted._notes["Method"] = f"{method}, weight of the unrestricted fit"
        return restricted

    @needs("The Wald test", Need.CONVERGENCE)
    def wald(self, h: Any, *, form: int = 1) -> TestResult:
        """The Wald test of a hypothesis about the parameters.

        Parameters
        ----------
        h : dict or callable
            The null: `{"name": value}`, or a function with h(b) = 0 under it.
        form : {1, 2, 3}, default 1
            With A = ∂h/∂b', V = n cov, and d the estimate less the restricted one, the forms are
            1: n h'(AVA')⁻¹h; 2: n d'A'(AVA')⁻¹Ad; 3: n d'G'WGd, which needs an efficient weight
            (Newey and McFadden, 1994).

        Returns
        -------
        TestResult
            The statistic, its degrees of freedom and its p-value.

        Examples
        --------
        >>> import numpy as np, jaxgmm
        >>> fit = jaxgmm.GMM(lambda w, b: w - b["mean"]).fit(np.arange(5.0), {"mean": 0.0})
        >>> fit.wald({"mean": 1})
        Wald test: chi2(1) = 2.5, p = 0.1138
        """
        if form == 1 and form is not True:
            return super().wald(h)
        return hypotheses.wald(self, h, form)

    @needs("The LM test", *MODEL, Need.ESTIMATE_UNDER_NULL)
    def lm(self, h: Any = None, *, form: int = 2) -> TestResult:
        """The Lagrange multiplier test of a hypothesis, or of the fit's constraint.

        Parameters
        ----------
        h : dict or callable, optional
            The null: `{"name": value}`, or a function with h(b) = 0 under it.
            By default the fit's constraint.
        form : {1, 2, 3}, default 2
            With s the gradient of ½ḡ'Wḡ, γ the multipliers, A = ∂h/∂b', C = G'WG and V = n cov,
            all at the restricted estimate, the forms are 1: n γ'AC⁻¹A'(AVA')⁻¹AC⁻¹A'γ;
            2: n s'C⁻¹A'(AVA')⁻¹AC⁻¹s; 3: n s'C⁻¹s, which needs an efficient weight
            (Newey and McFadden, 1994).

        Returns
        -------
        TestResult
            The statistic, its degrees of freedom and its p-value.
        """
        return hypotheses.lm(self._having(Need.ESTIMATE_UNDER_NULL), h, form)

    @needs("The DM test", *MODEL, Need.ESTIMATE_UNDER_NULL)
    def dm(self, h: Any) -> TestResult:
        """The distance metric test: the rise in n ḡ'Wḡ under the null (Newey and West, 1987b).

        It needs an efficient weight. Unlike Wald's, it does not depend on how h is written. After
        EL and ET it is the likelihood ratio test, which is infinite if no probabilities make the
        moments hold under the null.

        Parameters
        ----------
        h : dict or callable
            The null: `{"name": value}`, or a function with h(b) = 0 under it.

        Returns
        -------
        TestResult
            The statistic, its degrees of freedom and its p-value.
        """
        return hypotheses.dm(self._having(Need.ESTIMATE_UNDER_NULL), h)

    @property
    @needs("multipliers", *MODEL, Need.CRITERION, Need.CONSTRAINT)
    def multipliers(self) -> Estimates:
        """The multipliers γ of a constrained fit, with their covariance under the constraint.

        They solve ∇Q + A'γ = 0, where Q = ½ḡ'Wḡ and A = ∂h/∂b'.
        """
        return hypotheses.multipliers(self)

    @needs("Local power", Need.CONVERGENCE)
    def local_power(
        self, h: Any, departure: Any, *, size: float = 0.05, n_obs: int | None = None
    ) -> LocalPower:
        """The power of the Wald, LM and DM tests of h(b) = 0 when in truth h(b) = `departure`.

        Each is then noncentral χ² with noncentrality c'(A cov A')⁻¹c, where c is the departure.

        Parameters
        ----------
        h : dict or callable
            The null. For `{"name": value}`, the departure is the true value less that value.
        departure : array_like
            One number for each row of h, or a list of such alternatives.
        size : float, default 0.05
            The chance of rejecting a true null.
        n_obs : int, optional
            The size of the sample to plan for. By default this fit's.

        Returns
        -------
        LocalPower
            The noncentrality and the power at each departure.
        """
        return hypotheses.local_power(self, h, departure, size, n_obs)

    @needs("The C test", *MODEL, Need.CRITERION, Need.INVERSE)
    def c_test(self, moments: Any) -> TestResult:
        """Test some moments, and trust the rest.

        C is J less the J of the trusted moments alone, weighted by their block of the same Ω, so
        it is never negative (Eichenbaum, Hansen and Singleton, 1988). After EL and ET it is the
        difference of the likelihood ratios.

        Parameters
        ----------
        moments : str, int or list
            The suspect moments, by name or position. The rest must identify the parameters.

        Returns
        -------
        TestResult
            The statistic, its degrees of freedom and its p-value.
        """
        return specification.c_test(self, moments)

    @needs("A z statistic for each moment", *MODEL, Need.MEAN_COV)
    def mean_moments(self) -> Estimates:
        """The mean of each moment at the estimate, with a z statistic that it is zero.

        The covariance is (I + GΛ)Ω(I + GΛ)'/n, with Λ = -(G'WG)⁻¹G'W and the Ω of the J test
        (Hansen, 1982). After the CUE, G is the D of its first-order conditions, as in `k_test`.
        One false moment moves the estimate and so the other moments too: the z farthest from zero
        is the first suspect.

        Returns
        -------
        Estimates
            One entry for each moment. One that the estimate sets to zero has no z.
        """
        return specification.mean_moments(self)

    @needs("A moment test", *MODEL, Need.ROWS, Need.TABLE_ROWS, Need.ROW_NOISE)
    def moment_test(self, extra: Callable[..., Any] | Mapping[str, Any]) -> TestResult:
        """Test that further moments hold too, allowing for the error in the estimate.

        With m their rows and M the Jacobian of their mean, the statistic is n m̄'Σ⁻¹m̄, where Σ is
        the fit's kind of Ω applied to m - M(G'WG)⁻¹G'Wg (Newey, 1985b; Tauchen, 1985). Σ is robust
        under `Homoskedastic`.

        Parameters
        ----------
        extra : callable or dict
            `extra(w, b)`, or `extra(w, b, a)` after `two_stage`. It is written like g, and may
            read other columns. With several samples, it is a dict of those for one or more.

        Returns
        -------
        TestResult
            Moments that repeat each other or the first-order conditions are not counted in `df`.
        """
        return specification.moment_test(self, extra)

    @needs("The Hausman test", *MODEL, Need.GMM_ERRORS, Need.ROW_NOISE)
    def hausman(self, consistent: "Fit") -> TestResult:
        """Compare this efficient fit with one on the same rows that needs fewer assumptions.

        The statistic is d'Var(d)⁻d, where d is the difference in the parameters that both fits
        name (Hausman, 1978). Both estimators are linearized at this fit's estimate. A parameter
        that only one fit has is put where that model becomes the other, such as zero for an added
        regressor, or failing that at its estimate. Var(d) is the difference of the covariances
        under `Homoskedastic`, and otherwise comes from the influence functions, so that neither
        fit need be efficient. Two factor models need their GMM errors, so not `Homoskedastic()`.

        Parameters
        ----------
        consistent : Fit
            The fit that needs fewer assumptions.

        Returns
        -------
        TestResult
            Its `df` is the rank of Var(d).
        """
        if not isinstance(consistent, Fit):
            raise OptionError(f"hausman compares two fits, and was given {type(consistent)}.")
        if type(consistent) is type(self):  # two factor models must both have them
            consistent._require("The Hausman test", Need.GMM_ERRORS)
        consistent._require("The Hausman test", Need.ROW_NOISE)
        return specification.hausman(self, consistent)

    @needs("Influence", *MODEL, Need.ROWS)
    def influence(self) -> "pd.DataFrame":
        """How much each row moves each estimate: about b̂ less the estimate without that row.

        It is -(G'WG)⁻¹G'Wg/n. With vcov="misspecified" it is the derivative of the whole
        estimator in the row's frequency, which counts the row's part in G and W as well.

        Returns
        -------
        pandas.DataFrame
            A row for each row used, and a column for each parameter.
        """
        return specification.influence(self)

    @needs("Sensitivity", *MODEL)
    def sensitivity(self, to: str = "moments") -> "pd.DataFrame":
        """How each moment moves each estimate: Λ = -(G'WG)⁻¹G'W.

        If the moments have the mean η and not zero, the estimate has the bias Λη (Andrews,
        Gentzkow and Shapiro, 2017). A fixed value c moves it by ΛF, with F = ∂ḡ/∂c'
        (Jørgensen, 2023).

        Parameters
        ----------
        to : {"moments", "fixed"}, default "moments"
            With "fixed", the derivatives in the fixed values that are not whole numbers.

        Returns
        -------
        pandas.DataFrame
            A row for each parameter, and a column for each moment or fixed value.
        """
        if checks.one_of("to", to, ("moments", "fixed")) == "fixed":
            return calibration.sensitivity(self)
        return specification.sensitivity(self)

    @needs("The rank test", *MODEL, Need.ROWS, Need.JACOBIAN_NOISE)
    def rank_test(self) -> TestResult:
        """Kleibergen and Paap's (2006) LM test that G has rank k - 1, which leaves b unidentified.

        It is Anderson's test under `Homoskedastic()`. A small p-value shows that the model is
        identified, and not that it is strongly so. In a nonlinear model G is taken at the
        estimate, as if that were known.

        Returns
        -------
        TestResult
            It has l - k + 1 degrees of freedom.
        """
        return weak_identification.rank_test(self)

    @needs("The S test", *MODEL, Need.OMEGA_UNDER_NULL)
    def s_test(self, h: Any, *, reduced_form: bool = False) -> TestResult:
        """The S test: the least n ḡ'Ω(b)⁻¹ḡ under the null (Stock and Wright, 2000).

        It tests the null and the moments together, with as many degrees of freedom as there are
        moments less the parameters left free. Those are concentrated out by the CUE, and must be
        well identified. The parameters in the null need not be.

        Parameters
        ----------
        h : dict or callable
            The null: `{"name": value}`, or a function with h(b) = 0 under it.
        reduced_form : bool, default False
            For a linear equation under `Homoskedastic()`: take the variance from the reduced form,
            over n - l. That is Anderson and Rubin's test, and with `small_sample=True` their F.

        Returns
        -------
        TestResult
            Its `params` say where the search for the lowest minimum ended.
        """
        return weak_identification.weak_test(self, "s", h, reduced_form)

    @needs("The K test", *MODEL, Need.OMEGA_UNDER_NULL)
    def k_test(self, h: Any, *, reduced_form: bool = False) -> TestResult:
        """The K test: n ḡ'Ω⁻¹D(D'Ω⁻¹D)⁻¹D'Ω⁻¹ḡ under the null (Kleibergen, 2005).

        D is the Jacobian less its regression on ḡ. K has one degree of freedom for each
        restriction, and is zero wherever S is flat, at its maximum too. The parameters left free
        are concentrated out by the CUE, and must be well identified.

        Parameters
        ----------
        h : dict or callable
            The null: `{"name": value}`, or a function with h(b) = 0 under it.
        reduced_form : bool, default False
            As for `s_test`. It gives Kleibergen's (2002) K. The parameters left free are then
            those that make K least, and need not be well identified.

        Returns
        -------
        TestResult
            The statistic, its degrees of freedom and its p-value.
        """
        return weak_identification.weak_test(self, "k", h, reduced_form)

    @needs("The CLR test", *MODEL, Need.OMEGA_UNDER_NULL, Need.JACOBIAN_NOISE)
    def clr_test(self, h: Any) -> TestResult:
        """The conditional likelihood ratio test.

        It is near S when identification is weak and near K when it is strong. It is Moreira's
        (2003) for a linear equation under `Homoskedastic()`, and otherwise Kleibergen's (2005),
        which treats the parameters left free as `k_test` does.

        Parameters
        ----------
        h : dict or callable
            The null: `{"name": value}`, or a function with h(b) = 0 under it.

        Returns
        -------
        TestResult
            Its p-value is conditional on the strength of identification.
        """
        return weak_identification.weak_test(self, "clr", h, reduced_form=False)

    @needs("A confidence set", *MODEL, Need.OMEGA_UNDER_NULL)
    def confidence_set(
        self,
        grid: Mapping[Any, Any] | str,
        *,
        test: str = "s",
        level: float = 0.95,
        reduced_form: bool = False,
    ) -> ConfidenceSet:
        """The values of one or two parameters that the S, K or CLR test does not reject.

        Parameters
        ----------
        grid : dict or str
            `{"name": values}` for one or two parameters, or the name of one, whose pieces and
            their ends are then found. The rest are concentrated out.
        test : {"s", "k", "clr"}, default "s"
            The test to invert.
        level : float, default 0.95
            The chance that the set holds the truth.
        reduced_form : bool, default False
            As for `s_test` and `k_test`.

        Returns
        -------
        ConfidenceSet
            The set, with the p-value at each point that was tried.

        Examples
        --------
        >>> import numpy as np, jaxgmm
        >>> fit = jaxgmm.GMM(lambda w, b: w - b["mean"]).fit(np.arange(21.0), {"mean": 0.0})
        >>> fit.confidence_set({"mean": np.arange(21)}).pieces
        [(8.0, 12.0)]
        >>> print(np.round(fit.confidence_set("mean").pieces, 3))
        [[ 7.135 12.865]]
        """
        return weak_identification.confidence_set(self, grid, test, level, reduced_form)

    @needs("A break test", *MODEL, Need.TIME_ORDER, Need.ROW_NOISE)
    def break_test(self, at: Any = None, *, trim: float = 0.15, form: str = "wald") -> BreakTest:
        """Test that all the parameters are the same before and after a date (Andrews, 1993).

        Parameters
        ----------
        at : int or date, optional
            The number of rows before the break, or the date of the first row after it. By default
            every date is tried, and the largest statistic is the test.
        trim : float, default 0.15
            The share of the rows at each end in which no date is tried.
        form : {"wald", "lm"}, default "wald"
            "wald" fits the model on each side, and compares the estimates. "lm" reads the
            full-sample fit alone, which is quicker and steadier where a side is short.

        Returns
        -------
        BreakTest
            The test, the date, and the estimates on each side.

        Examples
        --------
        >>> import numpy as np, jaxgmm
        >>> x = np.random.default_rng(0).normal(size=100) + 3 * (np.arange(100) >= 60)
        >>> jaxgmm.GMM(lambda w, b: w - b["mean"]).fit(x, {"mean": 0.0}).break_test().n_before
        60
        """
        return breaks.break_test(self, at, trim, form)

    @property
    @needs("probabilities", Need.TILTING, Need.CONVERGENCE)
    def probabilities(self) -> np.ndarray:
        """After EL or ET: the probability of each row of `data[fit.rows_used]`, in that order.

        They sum to one, and under them the mean of g is zero. They include the sampling weights.
        """
        probabilities = np.array(cast(Tilt, self._estimate.solution.tilt).probabilities)
        if self._kept is not None and len(self._kept) == len(probabilities):
            return probabilities[np.argsort(self._kept)]
        return probabilities

    @property
    @needs("moment_multipliers", Need.TILTING, *MODEL)
    def moment_multipliers(self) -> Estimates:
        """After EL or ET: λ, with its covariance (W - WG(G'WG)⁻¹G'W)/n under the model.

        With v = λ'g, a row's probability goes as 1/(1 - v) in EL and as exp(v) in ET. λ is near
        -Wḡ. Texts that write 1 + λ'g have the opposite sign.
        """
        return specification.moment_multipliers(self)

    @property
    @needs("j_tests", Need.TILTING, Need.CONVERGENCE)
    def j_tests(self) -> dict[str, TestResult]:
        """After EL or ET: the test of the moments as "LR", which is `j_test`, "LM" and "J".

        LM is n λ'Ωλ and J is n ḡ'Ω⁻¹ḡ, with the plain mean ḡ and Ω under the probabilities.
        """
        return specification.j_tests(self)

    @needs("A bootstrap", *MODEL, Need.RESAMPLES)
    def bootstrap(
        self,
        draws: int,
        *,
        seed: int,
        scheme: str | Mapping[str, str] | None = None,
        block_length: float | Mapping[str, float] | None = None,
        batch_size: int | None = None,
        executor: Any = None,
        checkpoint: Any = None,
    ) -> "Bootstrap":
        """Estimate the model again on resamples, with every step of the estimator.

        The moments are recentred, so that the model holds in them (Hall and Horowitz, 1996).

        Parameters
        ----------
        draws : int
            The number of resamples.
        seed : int
            Draw i depends on this and on i alone.
        scheme : str or dict, optional
            "rows", "clusters", "bayesian", or the blocks "moving", "circular" and "stationary". By
            default it follows Ω: clusters for `Cluster`, circular blocks for `HAC`, and rows
            otherwise. With several samples, this and `block_length` may be a dict by sample.
        block_length : float or dict, optional
            The (mean) length of a block. By default Politis and White's (2004).
        batch_size : int, optional
            How many fits run side by side. By default it suits the device.
        executor : Executor, optional
            A Dask `Client` or a `concurrent.futures` executor to run on.
        checkpoint : str or path, optional
            A folder that keeps finished draws, so that the same call resumes.

        Returns
        -------
        Bootstrap
            The draws, with their standard errors, intervals and tests.
        """
        from jaxgmm.replication.bootstrap import Plan

        plan = Plan(draws, seed, scheme, block_length)
        return self._bootstrap(plan, batch_size, executor, checkpoint)

    def __copy__(self) -> "Fit":
        """Unlike a pickle, a copy keeps the model."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> "Fit":
        return self.__copy__()

    def _require(self, what: str, *needed: Need) -> None:
        """Refuse `what` if the fit lacks one of its needs. Every such refusal is made here."""
        for need in needed:
            if reason := self._why_lacking(need):
                numerical = need in (Need.INVERSE, Need.NOISE, Need.MEAN_COV)
                error = CovarianceError if numerical else NotApplicableError
                raise error(f"{what} needs {need.value}, and {reason}")
            for check in filter(None, self._callbacks if need is Need.DATA else ()):
                check()  # raises if the Python that a traced g calls has changed

    def _why_lacking(self, need: Need) -> str | None:
        """The reason why the family, or else this one fit, lacks a need. None if it has it."""
        if need in self._lacks:
            return self._lacks[need]
        solution = self._estimate.solution
        match need:
            case Need.CONVERGENCE if not self.converged:
                return (
                    f"this one did not converge ({self.status}). Try another start, starts= or "
                    "bounds."
                )
            case Need.DATA if self._source is None:
                return "a pickled fit does not keep them. Fit the model again."
            case Need.INVERSE if solution.cov_status != Status.CONVERGED:
                return f"{notes.why_singular(self._problem, solution)}. Use wald."
            case Need.CONSTRAINT if self._problem.config.constraints.restriction is None:
                return (
                    "this fit has no constraint. Give a hypothesis, as in fit.lm(h) or "
                    "fit.restrict(h), or fit with GMM(constraint=h)."
                )
            case Need.ROW_NOISE | Need.JACOBIAN_NOISE if self._layout.uncertain:
                return (
                    "that of fixed_cov is in no row. Use wald, c_test, s_test or k_test, or fit "
                    "without fixed_cov to take the fixed values as known."
                )
            case Need.EQUATION if not self._fitted().has_residuals:
                return (
                    "this g returns only moments. Write it as instrumented(residual, instruments)."
                )
            case Need.OUTCOME if self._source is not None and not self._fitted().has_outcome:
                return "this g names none. Use iv, system, dynamic_panel or nonlinear_regression."
            case Need.STARTS if solution.minima is None:
                return "this fit had one start. Pass starts= to look for other minima."
            case Need.TILTING if solution.tilt is None:
                return "this one has another method. Use one of them."
            case Need.TIME_ORDER:
                calendar = self._problem.columns.calendar
                if calendar and calendar.has_units(self._problem.kept):
                    return no_series("these are a panel's")
                if getattr(self._problem.options.g, "rows_are_units", False):
                    return no_series("these are the units of a panel")
        return None

    @property
    def _problem(self) -> Problem:
        if self._source is None:
            self._require("This", Need.DATA)
        for part in (problem := cast(Problem, self._source)).parts:
            unchanged.mark_unchecked(part)  # before every use
        return problem

    def _arrays(self, what: str | None = None) -> tuple[Config, Sample, Estimate]:
        """The arguments of the functions in `inference`. With `what`, first check for `MODEL`."""
        if what is not None:
            self._require(what, *MODEL)
        return self._problem.config, self._problem.sample, self._estimate

    def _ceiling(self, of: ceiling.Rule) -> float:
        """The most that a statistic of this kind can be under the fit's Ω."""
        with eager():
            return float(of(self._problem.config, self._problem.sample, self._estimate.solution))

    def _reference_of_moments(self) -> tuple[float, float]:
        """The factor on the variance of a mean moment, and the degrees of freedom of its t.

        An estimated weight mixes the q spare moments at random, which costs at most q - 1 cosines.
        """
        if not self._cosines:
            return 1.0, inf
        left = min(self._residual_df + 1, self._cosines)
        return self._cosines / left, left

    def _constraint(self) -> tuple[list[Restriction], list[str]]:
        if self._source is None or self._source.config.constraints.restriction is None:
            return [], []
        _, names = restriction(self._source.options.constraint, self._layout)
        return [self._source.config.constraints.restriction], list(names)

    def _arguments_of(self, function: Any) -> tuple[Estimates, Any]:
        if self._joint is None or not callable(function):
            return self, function
        return joint.arguments_of(self, self._joint, function)

    def _having(self, need: Need) -> "Fit":
        """This fit, or that of its stacked moments if only those have what is needed."""
        if need not in self._stacks_for:
            return self
        self._stack = self._stack or self._stacked()
        return self._stack

    def _withhold(self, lost: np.ndarray | bool, cause: str) -> None:
        """Make NaN of the standard errors marked in `lost` (k,), with the cause in the table."""
        if not np.count_nonzero(lost):
            return
        estimate, known = self._estimate, np.where(lost, np.nan, 1.0)
        self._cov = estimate.cov * known * known[:, None]
        self._estimate = estimate._replace(cov=self._cov, std_errors=estimate.std_errors * known)
        self._no_errors.append(f"{listed(np.array(self.names)[lost], most=4)}, {cause}")
        self._notes["Standard errors unavailable"] = "; ".join(self._no_errors)

    def _warn(self, text: str) -> None:
        """Warn, and say so above the table."""
        self._warnings.append(text)
        warn(text, InferenceWarning)

    def _frame(self, params: np.ndarray, more: dict[str, Any]) -> "pd.DataFrame":
        """Rows of parameters, and `more` columns, whose names a parameter may have too."""
        frame = Table(range(len(params)), dict(zip(self.names, params.T, strict=True))).to_frame()
        for name, column in more.items():
            frame.insert(frame.shape[1], name, column, allow_duplicates=True)
        return frame

    # A family may override the next ten methods.

    def _refit(self, problem: Problem) -> "Fit":
        """A fit of this class to a changed problem."""
        return type(self)(problem, solve(problem))

    def _fitted(self) -> Fitted:
        """What gives the residuals and the predictions."""
        return Fitted(self._problem, self._values)

    def _stacked(self) -> "Fit":
        """A fit of this model's moments stacked with those of its first stage or first pass."""
        return self

    def _stage(self) -> Stage:
        """This fit as the `Stage` that a bootstrap estimates again on each resample."""
        return Stage(self._problem.config, self._problem.sample, self._values)

    def _bootstrap(self, plan: "Plan", *how: Any) -> "Bootstrap":
        from jaxgmm.replication import bootstrap
        from jaxgmm.results.bootstrap import Bootstrap

        fitted = (self._problem, self._estimate, self._stage())
        return Bootstrap(*fitted, *bootstrap.run(*fitted, plan, *how))

    def _further_moments(self, extra: Callable[..., Any]) -> Sample:
        """The fit's sample with the moments `extra` in place of g."""
        return extra_moments.like_g(self._problem, extra, self._values)

    def _mean_given(self, paths: tuple[Any, ...]) -> Callable[[np.ndarray], np.ndarray]:
        """ḡ at the estimate, as an eager function of the fixed values at `paths`."""
        return calibration.mean_given(self._problem, self._values, paths)

    def _least_rows(self) -> int:
        """The fewest rows on a side of a break."""
        return dates.least_rows(self._problem.sample)

    def _warnings_of_sides(self, cut: int) -> list[str]:
        """The family's own warnings about the two sides of a break after `cut` rows."""
        return []

    def _labelled_rows(self, frame: "pd.DataFrame") -> "pd.DataFrame":
        """A table with a row for each row of the moments, under the labels of the data."""
        return labelled_rows(self._problem, frame)

    def _check_constraint(self) -> None:
        """Raise, with their names, if rows of the constraint repeat or contradict each other."""
        imposed, names = self._constraint()
        if imposed and self.status == Status.INFEASIBLE:
            start = self._problem.start
            scale = np.where(start == 0, 1.0, np.abs(start))
            check_independent(imposed, names, start, scale, "the start")
        elif len(names) > 1 and self.converged:
            # Rows can be dependent only where they hold, which rounding may hide from the solver.
            solution = self._estimate.solution
            lengths = np.linalg.norm(solution.weight_factor @ solution.jacobian, axis=0)
            scale = 1 / np.where(lengths > 0, lengths, lengths.max() or 1.0)
            check_independent(imposed, names, self._values, scale, "the estimate")

    def _minima(self) -> list[tuple[np.ndarray, float, int]]:
        minima = self._estimate.solution.minima
        return [] if minima is None else cautions.distinct_minima(minima, self._estimate)

    def _redundant(self) -> np.ndarray:
        """True for the moments that `drop_redundant` took out, shape (l,)."""
        solution = self._estimate.solution
        return (np.diag(solution.efficient_factor) == 0) & (solution.cov_status == Status.CONVERGED)

    def _title(self) -> str:
        start = "Minimum distance:" if self.n_obs is None else f"GMM: n = {self.n_obs},"
        return f"{start} {len(self._moment_names)} moments, {len(self.names)} parameters"

    def _tests_shown(self) -> list[TestResult]:
        return [self.j_test]

    def _table(self) -> Table:
        foot = list(map(str, self._tests_shown()))
        foot += [f"{name}: {text}" for name, text in self._notes.items()]
        if self._kept is not None and len(self._kept) < self._total_rows:
            foot.append(f"Rows dropped: {self._total_rows - len(self._kept)} of {self._total_rows}")
        solution = self._estimate.solution
        if self.converged and (dropped := self._redundant()).any():
            foot.append(f"Redundant moments: {listed(np.array(self._moment_names)[dropped])}")
        if solution.minima is not None:
            tried = len(solution.minima.params)
            foot.append(f"Distinct local minima: {len(self._minima())}, from {tried} starts")
        converged = "yes" if self.converged else f"NO ({self.status})"
        foot.append(f"Intervals: 95%. Converged: {converged}")
        head = [*self._warnings, self._title()]
        return Table(self.names, self._columns(), head, foot, fixed=self._held)
