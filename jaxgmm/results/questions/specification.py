"""The methods of a fit that ask whether its moments hold, and what drives its estimate."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxgmm.checks import known_options
from jaxgmm.engine import variance
from jaxgmm.engine.config import Config, Estimate
from jaxgmm.engine.execution import FromPython
from jaxgmm.engine.sample import Sample
from jaxgmm.engine.status import Status
from jaxgmm.errors import IdentificationError, OptionError, listed
from jaxgmm.inference import ceiling, nesting, specification
from jaxgmm.inference.outcome import NO_VARIANCE, is_efficient, with_bandwidth
from jaxgmm.problem import extra_moments, pairing, sample_means
from jaxgmm.problem.moment_function import mark_moments
from jaxgmm.report.table import Table
from jaxgmm.results.estimates import Estimates
from jaxgmm.results.questions.solved_problem import Fitted
from jaxgmm.results.tests import TestResult, from_outcome, under_ceiling

if TYPE_CHECKING:
    import pandas as pd

_c_test = FromPython(specification.c_test)
_mean_moments = FromPython(specification.mean_moments)
_moment_test = FromPython(specification.moment_test)
_linearized = FromPython(specification.linearized)
_hausman = FromPython(specification.hausman)
_excess_variance = FromPython(specification.excess_variance)
_rows = FromPython(Sample.rows)
_row_influence = FromPython(variance.row_influence)
_sensitivity = FromPython(variance.sensitivity)


class Specification(Fitted):
    """Tests of the moments, and the influence of rows and moments on the estimate."""

    @known_options
    def c_test(self, moments: Any) -> TestResult:
        """Test some moments, given by name or position, and trust the rest.

        C is J less the J of the trusted moments alone, weighted by their block of the same Ω, so
        it is never negative (Eichenbaum, Hansen and Singleton, 1988). The trusted moments must
        identify the parameters. After EL and ET it is the difference of the likelihood ratios.
        """
        arrays = self._arrays("The C test")
        self._require_inverse("The C test")
        suspect = mark_moments(moments, self._problem.bound.layout)
        outcome = _c_test(*arrays, suspect)
        if outcome.status == Status.NOT_IDENTIFIED:
            raise IdentificationError(
                f"Without {listed(np.array(self._moment_names)[suspect])}, the {(~suspect).sum()} "
                "moment(s) left do not identify the parameters, so there is nothing to test the "
                "suspect moments against. Test fewer of them."
            )
        return under_ceiling(from_outcome("C test", outcome), self._j_ceiling)

    def mean_moments(self) -> Estimates:
        """The mean of each moment at the estimate, with a z statistic that it is zero.

        The covariance is (I + GΛ)Ω(I + GΛ)'/n, with Λ = -(G'WG)⁻¹G'W and the Ω of the J test
        (Hansen, 1982). After the CUE, G is the D of its first-order conditions, as in `k_test`.
        A moment that the estimate sets to zero has no z. One false moment moves the estimate and
        so the other moments too: the z farthest from zero is the first suspect.
        """
        config, sample, estimate = self._arrays("A z statistic for each moment")
        return Estimates(
            self._problem.bound.layout, *_mean_moments(config, sample, estimate.solution)
        )

    @known_options
    def moment_test(self, extra: Callable[[Any, Any], Any]) -> TestResult:
        """Test that E[extra(w, b)] = 0 too, allowing for the error in the estimate.

        `extra` is written like g, and may read other columns. With m its rows and M the Jacobian
        of their mean, the statistic is n m̄'Σ⁻¹m̄, where Σ is the fit's kind of Ω applied to
        m - M(G'WG)⁻¹G'Wg (Newey, 1985b; Tauchen, 1985). Σ is robust under `Homoskedastic`.
        Moments that repeat each other or the first-order conditions are not counted in `df`.
        """
        arrays, problem = self._moment_test_arrays(), self._problem
        sample = extra_moments.like_g(problem, extra, self._values)
        sample_means.check_further(problem.config, sample, self._values)
        test = from_outcome("Moment test", _moment_test(*arrays, sample))
        return under_ceiling(test, self._ceiling(ceiling.of_series))

    @known_options
    def hausman(self, consistent: Fitted) -> TestResult:
        """Compare this efficient fit with one on the same rows that needs fewer assumptions.

        The statistic is d'Var(d)⁻d, where d is the difference in the parameters that both fits
        name, and `df` is the rank of Var(d) (Hausman, 1978). Both estimators are linearized at
        this fit's estimate. A parameter that only one fit has is put where that model becomes
        the other, such as zero for an added regressor, or failing that at its estimate. Var(d) is
        the difference of the covariances under `Homoskedastic`, and otherwise comes from the
        influence functions, so that neither fit need be efficient.
        """
        if not isinstance(consistent, Fitted):
            raise OptionError(f"hausman compares two fits, and was given {type(consistent)}.")
        config, sample, estimate = self._arrays("The Hausman test")
        other_config, other_sample, other = consistent._arrays("The Hausman test")
        order = pairing.paired_rows(self._problem, consistent._problem)
        shared = [name for name in self.names if name in consistent.names]
        if not shared:
            raise OptionError("The two fits have no parameter in common. Give them the same names.")
        ours, theirs = ([fit.names.index(name) for name in shared] for fit in (self, consistent))
        by_difference = config.covariance.kind in ("homoskedastic", "known")
        if by_difference and not is_efficient(config, sample):
            self._check_efficient()
        here, there = _common_point((self, consistent), ours, theirs, order)
        second = _part(_linearized(other_config, other_sample, other.solution, there), theirs)
        outcome = _hausman(
            config,
            with_bandwidth(sample, estimate.solution),
            _part(_linearized(config, sample, estimate.solution, here), ours),
            second._replace(rows=second.rows[:, order]),
        )
        if outcome.status == NO_VARIANCE:
            raise OptionError(
                "The two fits are the same estimator. Compare fits whose moments differ."
            )
        if outcome.status == Status.INDEFINITE_COVARIANCE and by_difference:
            raise OptionError(
                "This fit is less precise than the other in some direction, so it is not the "
                "efficient one. Call efficient.hausman(consistent), or fit both with Robust()."
            )
        test = from_outcome("Hausman test", outcome)
        return test if by_difference else under_ceiling(test, self._ceiling(ceiling.of_series))

    def influence(self) -> "pd.DataFrame":
        """How much each row moves each estimate: about b̂ less the estimate without that row.

        It is -(G'WG)⁻¹G'Wg/n. With vcov="misspecified" it is the derivative of the whole
        estimator in the row's frequency, which counts the row's part in G and W as well.
        """
        config, sample, estimate = self._arrays("Influence")
        if self._n_obs is None:
            raise OptionError("A minimum-distance fit has no rows. Use sensitivity().")
        rows = _row_influence(config, with_bandwidth(sample, estimate.solution), estimate.solution)
        columns = dict(zip(self.names, np.asarray(rows) / self._n_obs, strict=True))
        return self._labelled_rows(Table(range(self._n_obs), columns).to_frame())

    def sensitivity(self) -> "pd.DataFrame":
        """Λ = -(G'WG)⁻¹G'W, with a row for each parameter and a column for each moment.

        If the moments have the mean η and not zero, the estimate has the bias Λη (Andrews,
        Gentzkow and Shapiro, 2017).
        """
        config, _, estimate = self._arrays("Sensitivity")
        matrix = _sensitivity(config.constraints, estimate.solution)
        return Table(self.names, dict(zip(self._moment_names, matrix.T, strict=True))).to_frame()

    def _labelled_rows(self, frame: "pd.DataFrame") -> "pd.DataFrame":
        """A table with a row for each row of the moments, under the labels of the data."""
        index, used = self._problem.columns.index, np.flatnonzero(self.rows_used)
        if len(used) == len(frame):  # g on the whole sample may return fewer rows than it reads
            if self._kept is not None:  # from the order of the dates to that of the data
                frame = frame.iloc[np.argsort(self._kept)]
            frame.index = used if index is None else index[used]
        return frame

    def _moment_test_arrays(self) -> tuple[Config, Sample, Estimate]:
        return self._arrays("The moment test")

    def _check_efficient(self) -> None:
        """A difference of covariances is the covariance of a difference only from the least."""
        if _excess_variance(self._problem.config, self._estimate.solution) > 1e-6:
            raise OptionError(
                "The weight of this one-step fit is not efficient, so it is not the efficient one "
                "of the two. Fit it with the default weight and method, or fit both with Robust()."
            )


def _common_point(
    fits: tuple[Fitted, Fitted], ours: list[int], theirs: list[int], order: np.ndarray
) -> list[np.ndarray]:
    """Each fit's parameters, with the shared ones, `ours` and `theirs`, at the first's estimate.

    `order` puts the rows of the second in the order of the first's.
    """
    first, second = fits
    k = len(first.names)
    both = np.concatenate([first._values, second._values])
    both[np.add(theirs, k)] = first._values[ours]
    errors = np.concatenate([first._std_errors, second._std_errors])
    free = errors > 0
    free[[*ours, *np.add(theirs, k)]] = False

    def rows_at(values: np.ndarray) -> list[np.ndarray]:
        point = both.copy()
        point[free] = values
        own, other = first._problem.sample, second._problem.sample
        return [_rows(own, point[:k]), _rows(other, point[k:])[:, order]]

    if free.any() and first.n_obs is not None:
        both[free] = nesting.meeting_point(rows_at, both[free], errors[free])
    return np.split(both, [k])


def _part(whole: specification.Linearized, positions: list[int]) -> specification.Linearized:
    estimate, rows, cov = whole
    return specification.Linearized(
        estimate[positions], rows[positions], cov[np.ix_(positions, positions)]
    )
