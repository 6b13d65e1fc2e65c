"""What every group of a fit's methods works from: the problem, and the engine's estimate."""

from collections.abc import Callable
from math import inf

import numpy as np

from jaxgmm.diagnosis import notes
from jaxgmm.engine.backend import eager
from jaxgmm.engine.config import Config, Estimate
from jaxgmm.engine.constraints import FixedValues, Restriction
from jaxgmm.engine.sample import Sample
from jaxgmm.engine.status import Status
from jaxgmm.errors import CovarianceError, OptionError
from jaxgmm.inference import ceiling
from jaxgmm.problem import parameter_functions, unchanged
from jaxgmm.problem.assembly import Problem
from jaxgmm.results.estimates import Estimates
from jaxgmm.results.tests import ConcentratedTest, TestResult, shown


class Fitted(Estimates):
    """Estimates that came from a model on data."""

    _callbacks: Callable[[], None] | None = None

    _source: Problem | None = None  # a pickle leaves it behind

    def __init__(self, problem: Problem, estimate: Estimate) -> None:
        params = estimate.solution.params
        super().__init__(problem.layout, params, estimate.cov, float(estimate.residual_df))
        self._source = problem
        self._weighted = problem.sample.weights is not None
        self._j_ceiling = inf  # kept as a number, since a pickle has no sample
        self._no_j = ""  # the cause, if there is no J
        self._estimate = estimate
        self._moment_names = problem.bound.names
        self._kept, self._total_rows = problem.kept, problem.total_rows
        self._n_obs = None if problem.sample.known_cov is not None else problem.sample.n_rows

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
    def _problem(self) -> Problem:
        if self._source is None:
            raise OptionError(
                "This needs the moment function and the data, which a pickled fit does not keep. "
                "Fit the model again with start=fit.params."
            )
        unchanged.doubt(self._source)  # every later question comes this way
        return self._source

    def _ceiling(self, of: ceiling.Rule) -> float:
        """The most that a statistic of this kind can be under the fit's Ω."""
        with eager():
            return float(of(self._problem.config, self._problem.sample, self._estimate.solution))

    def _arrays(self, what: str) -> tuple[Config, Sample, Estimate]:
        """What the pure functions of `inference` take."""
        self._require_convergence(what)
        self._check_callbacks()
        return self._problem.config, self._problem.sample, self._estimate

    def _check_callbacks(self) -> None:
        """Refuse if the Python that a traced g calls has changed. A black box checks itself."""
        if self._callbacks is not None:
            self._callbacks()

    def _require_convergence(self, what: str) -> None:
        if not self.converged:
            raise OptionError(
                f"{what} needs a fit that converged, and this one did not converge "
                f"({self.status}). Try another start, starts= or bounds."
            )

    def _require_inverse(self, what: str, at_any_point: bool = False) -> None:
        """Refuse a fit whose Ω has no inverse. One that imposes a moment has one at b̂ alone."""
        solution = self._estimate.solution
        if solution.cov_status != Status.CONVERGED or (at_any_point and np.any(solution.imposed)):
            cause = notes.why_singular(self._problem, solution)
            raise CovarianceError(f"{what} needs the inverse of Omega, and {cause}. Use wald.")

    def _located(self, test: TestResult, params: np.ndarray, h: Restriction) -> TestResult:
        """`test` with the `params` (k,) at which it was taken. A nonlinear model prints them."""
        config, plan = self._problem.config, self._problem.sample.moments.plan
        fixed = {j for part in h.parts if isinstance(part, FixedValues) for j in part.positions}
        free = [f"{name} = {params[j]:.4g}" for j, name in enumerate(self.names) if j not in fixed]
        searched = h.size + config.constraints.n_restrictions < len(params)
        where = shown(free) if searched and not plan.affine else ""
        return ConcentratedTest(**vars(test), params=self._layout.unflatten(params), _where=where)

    def _constraint(self) -> tuple[list[Restriction], list[str]]:
        if self._source is None or self._source.config.constraints.restriction is None:
            return [], []
        _, names = parameter_functions.restriction(self._source.options.constraint, self._layout)
        return [self._source.config.constraints.restriction], list(names)
