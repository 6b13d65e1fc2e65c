"""One fit of one model."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxgmm.checks import known_options
from jaxgmm.diagnosis import cautions, failures, notes
from jaxgmm.engine import estimator, variance
from jaxgmm.engine.config import Estimate
from jaxgmm.engine.execution import PASSES_TO_MINIMISE, FromPython
from jaxgmm.engine.status import Status
from jaxgmm.errors import ConvergenceWarning, InferenceWarning, OptionError, listed, warn
from jaxgmm.inference import ceiling, hypotheses
from jaxgmm.inference.outcome import least, with_bandwidth
from jaxgmm.problem import parameter_functions, unchanged
from jaxgmm.problem.assembly import Problem
from jaxgmm.problem.options import QUIET
from jaxgmm.problem.parameter_functions import Named
from jaxgmm.replication.monitor import monitoring
from jaxgmm.replication.stages import Stage
from jaxgmm.report.table import Table
from jaxgmm.results.questions.hypotheses import Hypotheses
from jaxgmm.results.questions.specification import Specification
from jaxgmm.results.questions.stability import Stability
from jaxgmm.results.questions.tilting import Tilting
from jaxgmm.results.questions.weak_identification import WeakIdentification
from jaxgmm.results.tests import TestResult, chi2_test, unavailable, under_ceiling

if TYPE_CHECKING:
    import pandas as pd

    from jaxgmm.results.bootstrap import Bootstrap

_estimate = FromPython(estimator.estimate)


def solve(problem: Problem, others: np.ndarray | None = None) -> Estimate:
    """Run the estimator, from the problem's start and from the `others` (starts, k) if given."""
    ahead = 0 if others is None else 2 * len(others) * PASSES_TO_MINIMISE
    with monitoring(problem) as observer:
        result = _estimate(
            problem.config, problem.sample, problem.start, others, passes_ahead=ahead
        )
        return result._replace(path=observer.path)


class Fit(Hypotheses, Specification, WeakIdentification, Stability, Tilting):
    """The result of `GMM.fit`. Print it for the table.

    If the fit did not converge, `params` is its last point, and the standard errors and J are NaN.
    A pickled fit keeps its numbers and labels, and neither g nor the data.
    """

    def __init__(self, problem: Problem, estimate: Estimate) -> None:
        self._path, estimate, solution = (
            estimate.path,
            estimate._replace(path=None),
            estimate.solution,
        )
        # Later questions take their slopes as the fit did, and need no executor or checkpoint.
        problem = replace(
            problem, sample=problem.sample.approximated(solution.approximation), long_fit=QUIET
        )
        super().__init__(notes.as_fitted(problem, estimate), estimate)
        self._notes = notes.describe(problem.options, solution, problem.sample.cluster_slots)
        if self._weighted:
            precision = problem.config.covariance.kind == "homoskedastic"
            self._notes["Weights"] = "precision" if precision else "sampling"
        if problem.columns.calendar is not None:
            self._notes |= problem.columns.calendar.described
        if imposed := problem.config.constraints.n_restrictions:
            self._notes["Restrictions imposed"] = str(imposed)
        self._active_bounds = cautions.active_bounds(problem, self._values)
        self._no_errors: list[str] = []  # the parameters that have none, with each cause
        self._check_constraint()
        if self.converged and estimate.j_df:
            self._j_ceiling = self._ceiling(ceiling.of_fitted_j)
        if np.isfinite(self._values).all():
            problem.sample.moments.check_lookups(problem.sample.columns, self._values)
        if self.converged:
            doubts = cautions.cautions(problem, estimate)
            self._warnings = [each.text for each in doubts]
            if solution.cov_status != Status.CONVERGED:
                self._no_j = notes.why_singular(problem, solution)
            self._notes |= notes.of_singular_cov(problem, solution)
            for lost, cause in notes.missing_errors(problem, estimate):
                self._withhold(lost, cause)
            for each in doubts:
                self._withhold(each.spoilt, "for the cause above the table")
            self._notes |= notes.of_probabilities(problem, solution)
        else:
            self._warnings = [
                f"NOT CONVERGED: the fit did not converge. {failures.diagnose(problem, estimate)}"
            ]
        if (box := problem.sample.moments.box) is not None:
            self._notes["Black box"] = notes.evaluations(box)
        unchanged.remember(problem, self._values)
        self._callbacks = unchanged.check_of_callbacks(problem, self._values)
        for alert in self._warnings:
            warn(alert, InferenceWarning if self.converged else ConvergenceWarning)

    @property
    def moment_names(self) -> list[str]:
        """The name of each moment, in order."""
        return list(self._moment_names)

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
    def history(self) -> "pd.DataFrame":
        """The solver's path: the parameters and the `criterion` at each point that it moved to.

        `step` counts the minimisations from 1, each under its own weight, and `start` the starts
        from 0. A fit that ran as one compiled program runs again to show it, from its first start.
        """
        if self._path is None:
            if self._problem.config.optimiser is not None:
                raise OptionError(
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
        test = chi2_test(name, float(self._estimate.j_stat), int(self._estimate.j_df))
        if test.df and self._no_j:
            return unavailable(name, test.df, self._no_j)
        return under_ceiling(test, self._j_ceiling)

    @property
    def local_minima(self) -> "pd.DataFrame":
        """The distinct minima that `starts=` found in the last step, best first."""
        minima = self._minima()
        if self._estimate.solution.minima is None:
            raise OptionError("This fit had one start. Pass starts= to look for other minima.")
        params = np.reshape([minimum[0] for minimum in minima], (-1, len(self.names)))
        more = {"criterion": [m[1] for m in minima], "starts": [m[2] for m in minima]}
        return self._frame(params, more)

    @known_options
    def restrict(self, h: Any) -> "Fit":
        """Fit again under `{"name": value}` or h(b) = 0, with this fit's weight W.

        The J of the result less this fit's is the DM statistic. The CUE, EL and ET keep
        their own criterion. The result also has `multipliers`.
        """
        traced, names = self._hypothesis(h, "A restricted fit")
        self._check_callbacks()
        problem, result = self._problem, self._estimate.solution
        if problem.config.vcov in variance.CORRECTED and problem.config.method != "one-step":
            raise OptionError(
                f'vcov="{problem.config.vcov}" allows for how the weight was estimated, and '
                "restrict takes the weight as given. Fit with GMM(constraint=h) instead."
            )
        config = hypotheses.restricted_config(problem.config, problem.sample, result, traced)
        options = replace(
            problem.options, constraint=self._named(config.constraints.restriction, names)
        )
        sample = with_bandwidth(problem.sample, result)
        problem = replace(
            problem, options=options, config=config, sample=sample, start=self._values
        )
        restricted = self._refitted(problem)
        if config.method == "fixed":
            restricted._notes["Method"] = f"{options.method}, weight of the unrestricted fit"
        return restricted

    @known_options
    def bootstrap(
        self,
        draws: int,
        *,
        seed: int,
        scheme: str | None = None,
        block_length: float | None = None,
        batch_size: int | None = None,
        executor: Any = None,
        checkpoint: Any = None,
    ) -> "Bootstrap":
        """Refit the whole recipe on `draws` resamples.

        The moments are recentred, so that the model holds in them (Hall and Horowitz, 1996).

        Args:
            draws: The number of resamples.
            seed: Draw i depends on this and on i alone.
            scheme: "rows", "clusters", "bayesian", or the blocks "moving", "circular" and
                "stationary". By default it follows Ω: clusters for `Cluster`, circular blocks for
                `HAC`, and rows otherwise.
            block_length: The (mean) length of a block. By default Politis and White's (2004).
            batch_size: How many fits run side by side. By default it suits the device.
            executor: A Dask `Client` or a `concurrent.futures` executor to run on.
            checkpoint: A folder that keeps finished draws, so that the same call resumes.
        """
        from jaxgmm.replication import bootstrap
        from jaxgmm.results.bootstrap import Bootstrap

        self._check_callbacks()
        plan = bootstrap.Plan(draws, seed, scheme, block_length)
        fitted = (self._problem, self._estimate, self._stage())
        return Bootstrap(*fitted, *bootstrap.run(*fitted, plan, batch_size, executor, checkpoint))

    def __copy__(self) -> "Fit":
        """Unlike a pickle, a copy keeps the model."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> "Fit":
        return self.__copy__()

    def _withhold(self, lost: np.ndarray | bool, cause: str) -> None:
        """Make NaN of the standard errors marked in `lost` (k,), with the cause in the table."""
        if not np.any(lost):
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

    def _stage(self) -> Stage:
        """What a resample must estimate again."""
        return Stage(self._problem.config, self._problem.sample, self._values)

    def _refitted(self, problem: Problem) -> "Fit":
        return Fit(problem, solve(problem))

    def _named(self, restriction: Any, names: tuple[str, ...]) -> Named:
        """This fit's constraint and further rows with these `names`, as one hypothesis."""
        keys = self._constraint()[1]
        for name in names:
            while name in keys:
                name += "'"
            keys.append(name)
        return Named(restriction, tuple(keys))

    def _check_constraint(self) -> None:
        """Name the rows of the constraint, if they repeat or contradict each other."""
        imposed, names = self._constraint()
        if imposed and self.status == Status.INFEASIBLE:
            start = self._problem.start
            scale = np.where(start == 0, 1.0, np.abs(start))
            parameter_functions.check_independent(imposed, names, start, scale, "the start")
        elif len(names) > 1 and self.converged:
            # Rows can be dependent only where they hold, which rounding may hide from the solver.
            solution = self._estimate.solution
            lengths = np.linalg.norm(solution.weight_factor @ solution.jacobian, axis=0)
            scale = 1 / np.where(lengths > 0, lengths, lengths.max() or 1.0)
            parameter_functions.check_independent(
                imposed, names, self._values, scale, "the estimate"
            )

    def _minima(self) -> list[tuple[np.ndarray, float, int]]:
        minima = self._estimate.solution.minima
        return [] if minima is None else cautions.distinct_minima(minima, self._estimate)

    def _title(self) -> str:
        size = f"{len(self._moment_names)} moments, {len(self.names)} parameters"
        return (
            f"Minimum distance: {size}" if self.n_obs is None else f"GMM: n = {self.n_obs}, {size}"
        )

    def _tests_shown(self) -> list[TestResult]:
        return [self.j_test]

    def _table(self) -> Table:
        foot = list(map(str, self._tests_shown()))
        foot += [f"{name}: {text}" for name, text in self._notes.items()]
        if self._kept is not None and len(self._kept) < self._total_rows:
            foot.append(f"Rows dropped: {self._total_rows - len(self._kept)} of {self._total_rows}")
        dropped = np.diag(self._estimate.solution.efficient_factor) == 0
        if self.converged and dropped.any() and self._estimate.solution.cov_status == 0:
            foot.append(f"Redundant moments: {listed(np.array(self._moment_names)[dropped])}")
        if self._estimate.solution.minima is not None:
            tried = len(self._estimate.solution.minima.params)
            foot.append(f"Distinct local minima: {len(self._minima())}, from {tried} starts")
        foot.append(
            "Intervals: 95%. Converged: " + ("yes" if self.converged else f"NO ({self.status})")
        )
        return Table(self.names, self._columns(), [*self._warnings, self._title()], foot)
