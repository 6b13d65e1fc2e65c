"""The method of a fit that asks whether its parameters changed at some date."""

from collections.abc import Iterator
from contextlib import closing
from copy import copy
from dataclasses import replace
from itertools import islice
from numbers import Integral
from typing import Any

import numpy as np

from jaxgmm import checks
from jaxgmm.data import row_dates
from jaxgmm.diagnosis import cautions
from jaxgmm.engine.backend import eager
from jaxgmm.engine.config import Config, Estimate
from jaxgmm.engine.execution import FromPython
from jaxgmm.engine.sample import Sample
from jaxgmm.engine.status import Status
from jaxgmm.errors import (
    CovarianceError,
    IdentificationError,
    InferenceWarning,
    OptionError,
    listed,
    warn,
)
from jaxgmm.inference.breaks import dates as break_dates
from jaxgmm.inference.breaks import statistics
from jaxgmm.inference.breaks.statistics import Side
from jaxgmm.problem import time_order
from jaxgmm.problem.assembly import Problem
from jaxgmm.replication.monitor import Progress
from jaxgmm.report.table import Table
from jaxgmm.results.breaks import BreakTest
from jaxgmm.results.estimates import Estimates
from jaxgmm.results.questions.solved_problem import Fitted
from jaxgmm.results.tests import TestResult, chi2_test, unavailable, under_ceiling

_RUN = 32  # fits between which Ctrl-C and the progress bar can act
_FEW_CLUSTERS = 15
_LABELS = {"wald": "Wald", "lm": "LM"}
_sides, _lm = FromPython(statistics.sides), FromPython(statistics.lm)
_identifies, side_of = FromPython(statistics.identifies), FromPython(Side.of)


class Stability(Fitted):
    """Tests for a break, on rows in time order."""

    @checks.known_options
    def break_test(self, at: Any = None, *, trim: float = 0.15, form: str = "wald") -> BreakTest:
        """Test that all the parameters are the same before and after a date (Andrews, 1993).

        Args:
            at: The number of rows before the break, or the date of the first row after it. By
                default every date is tried, and the largest statistic is the test.
            trim: The share of the rows at each end in which no date is tried.
            form: "wald" fits the model on each side, and compares the estimates. "lm" reads the
                full-sample fit alone, which is quicker and steadier where a side is short.

        Example:
            >>> import numpy as np, jaxgmm
            >>> x = np.random.default_rng(0).normal(size=100) + 3 * (np.arange(100) >= 60)
            >>> jaxgmm.GMM(lambda w, b: w - b["mean"]).fit(x, {"mean": 0.0}).break_test().n_before
            60
        """
        self._break_arrays()
        in_order = copy(self)
        in_order._source = time_order.sorted_rows(self._problem, "A break test")
        return in_order._break_test(at, trim, form)

    def _break_test(self, at: Any, trim: float, form: str) -> BreakTest:
        arrays, label = self._break_arrays(), _LABELS[checks.one_of("form", form, _LABELS)]
        problem, n = self._problem, arrays[1].n_rows
        dates, result = row_dates.of_rows(problem.columns, problem.kept, n), arrays[2].solution
        with eager():
            if not statistics.clusters_are_runs(arrays[1]):
                raise _no_series("these clusters are not runs of rows, so they join the two sides")
            df = statistics.n_free(arrays[0], result)
            free = statistics.free_parameters(arrays[0], result)
        cuts = self._cuts(at, trim, dates)
        path: dict[str, Any] = {} if dates is None else {"date": np.asarray(dates[cuts])}
        alerts = []
        if names := cautions.active_bounds(problem, self._values):
            alerts.append(f"{listed(names)} is at a bound, so the p-values need not hold.")
        sides: list[tuple[Side, Side]] = []
        if form == "lm":
            self._check_identified(cuts)
            path["statistic"] = _lm(*arrays, free)[cuts - 1]
        else:
            sides = self._both_sides(cuts)
            path |= _wald_path(sides, free)
            alerts += self._doubts(sides, cuts, path["status"])
        if np.isnan(path["statistic"]).all():
            raise _no_statistic(path.get("status"))
        best = int(np.nanargmax(path["statistic"]))
        if sides:
            alerts += self._warnings_of_sides(int(cuts[best]))
        for alert in alerts:
            warn(alert, InferenceWarning)

        tests: list[Any] = [chi2_test(f"{label} test", path["statistic"][best], df), None, None]
        if at is None:
            tests = _over_dates(label, path["statistic"], df, float(trim), n)
        pair = sides[best] if sides else ()
        estimates = [Estimates(self._layout, s.params, s.cov, s.residual_df) for s in pair]
        return BreakTest(
            **vars(tests[0]),
            n_before=int(cuts[best]),
            date=None if dates is None else dates[cuts[best : best + 1]].tolist()[0],
            before=estimates[0] if pair else None,
            after=estimates[1] if pair else None,
            overidentification=_hall_sen(*pair, self._j_ceiling)
            if pair and at is not None
            else None,
            average=tests[1],
            exponential=tests[2],
            _path=Table(cuts.tolist(), path),
            _trim=float(trim) if at is None else None,
            _n_obs=n,
            _warnings=alerts,
        )

    def _break_arrays(self) -> tuple[Config, Sample, Estimate]:
        """Refuse a fit whose two sides would not be independent samples."""
        config, sample, estimate = self._arrays("A break test")
        calendar, cause = self._problem.columns.calendar, None
        if sample.known_cov is not None:
            cause = "a minimum-distance fit has no rows"
        elif config.degrees.observations or (calendar and calendar.has_units(self._problem.kept)):
            cause = "these are a panel's"
        elif getattr(self._problem.options.g, "rows_are_units", False):
            cause = "these are the units of a panel"
        elif config.degrees.removed:
            cause = "effects that were absorbed over the whole sample join its two sides"
        if cause:
            raise _no_series(cause)
        return config, sample, estimate

    def _sides(self, spans: np.ndarray) -> Iterator[Side]:
        """The fit of the rows in each of `spans` (count, 2), in turn."""
        problem, result = self._problem, self._estimate.solution
        if problem.solve_again is not None:
            yield from (_solved_again(problem, self._values, *span) for span in spans)
            return
        size, passes = min(_RUN, len(spans)), int(result.iterations + 2 * result.steps)
        for first in range(0, len(spans), size):
            # The last run is padded, so that one program serves all.
            run, left = spans.take(range(first, first + size), 0, mode="clip"), len(spans) - first
            args = problem.config, problem.sample, self._values, run
            yield from islice(map(Side, *_sides(*args, passes_ahead=left * passes)), left)

    def _check_identified(self, cuts: np.ndarray) -> None:
        """The LM form fits no side, and would not notice. The shortest two settle it."""
        config, sample, result = self._problem.config, self._problem.sample, self._estimate.solution
        for first, end in (0, cuts[0]), (cuts[-1], sample.n_rows):
            if not _identifies(config, sample, result, np.array([first, end])):
                raise IdentificationError(
                    f"The {'last' if first else 'first'} {end - first} rows do not identify the "
                    "parameters, as when a dummy is constant there, so a break in all of them "
                    "cannot be tested. Leave the dummy out, or try dates further from that end."
                )

    def _warnings_of_sides(self, cut: int) -> list[str]:
        """What is amiss on the two sides of the date that is reported."""
        groupings = self._problem.sample.clusters[:2]
        counts = [len(np.unique(part)) for codes in groupings for part in np.split(codes, [cut])]
        if min(counts, default=_FEW_CLUSTERS) >= _FEW_CLUSTERS:
            return []
        return [
            f"A side has only {min(counts)} clusters, so the Wald test rejects too often. Use "
            'form="lm", or smaller clusters.'
        ]

    def _both_sides(self, cuts: np.ndarray) -> list[tuple[Side, Side]]:
        spans, each = break_dates.spans(cuts, self._problem.sample.n_rows), []
        with closing(Progress(len(spans), 0)) as progress:
            for side in self._sides(spans):
                each.append(side)
                progress.advance(1)
        return list(zip(each[::2], each[1::2], strict=True))

    def _least_rows(self) -> int:
        return break_dates.least_rows(self._problem.sample)

    def _cuts(self, at: Any, trim: Any, dates: Any) -> np.ndarray:
        n, least = self._problem.sample.n_rows, self._least_rows()
        if at is None:
            return break_dates.trimmed(trim, n, least)
        if isinstance(at, bool) or np.ndim(at):
            raise OptionError(f"at must be one number of rows or one date, not {at!r}.")
        counted = isinstance(at, Integral) and row_dates.is_count(dates, int(at), n)
        cut = int(at) if counted else row_dates.rows_before(dates, at)
        return break_dates.known(at, cut, n, least)

    def _doubts(self, sides: list[tuple[Side, Side]], cuts: np.ndarray, status: Any) -> list[str]:
        failed, constraints, doubts = (
            status != str(Status.CONVERGED),
            self._problem.config.constraints,
            [],
        )
        if failed.any():
            doubts.append(
                f"A side failed at {failed.sum()} of {len(cuts)} dates, first after "
                f"{cuts[failed][0]} rows ({status[failed][0]}). The statistics leave those out, "
                "and may miss a break there: see path. Try a larger trim."
            )
        bound = [any(constraints.on_bounds(side.params).any() for side in pair) for pair in sides]
        if count := (bound & ~failed).sum():
            doubts.append(
                f"At {count} date(s) a side is at a bound, so the p-values need not hold."
            )
        return doubts


def _no_series(cause: str) -> OptionError:
    return OptionError(
        f"A break test needs one series of rows in time order, and {cause}. Let the parameters "
        "change with a dummy in the model, and test that by wald."
    )


def _solved_again(problem: Problem, start: np.ndarray, first: int, end: int) -> Side:
    """A side by the front door's own way of solving."""
    assert problem.solve_again is not None
    with eager():
        sample = statistics.part(problem.sample, first, end)
    try:
        return side_of(problem.solve_again(replace(problem, sample=sample, start=start)))
    except IdentificationError:
        return Side.unidentified(len(start))


def _wald_path(sides: list[tuple[Side, Side]], free: np.ndarray) -> dict[str, np.ndarray]:
    with eager():
        values = np.array([statistics.wald(*pair, free) for pair in sides])
    codes = np.array([before.status or after.status for before, after in sides])
    codes = np.where((codes == 0) & np.isnan(values), Status.SINGULAR_COVARIANCE, codes)
    return {
        "statistic": np.where(codes == 0, values, np.nan),
        "hall_sen": np.array([before.j_stat + after.j_stat for before, after in sides]),
        "status": np.array([str(Status(code)) for code in codes]),
    }


def _hall_sen(before: Side, after: Side, most: float) -> TestResult:
    """`most` is the ceiling of the whole sample's J. A cut adds one term to its Ω at most."""
    test = chi2_test("Hall-Sen test", before.j_stat + after.j_stat, before.j_df + after.j_df)
    if np.isnan(test.statistic):
        return unavailable(test.name, test.df, "a side's J needs an inverse that it lacks")
    return under_ceiling(test, most + 1)


def _over_dates(label: str, path: np.ndarray, df: int, trim: float, n: int) -> list[TestResult]:
    from jaxgmm.inference.breaks import limits

    with eager():
        results = {kind: float(value) for kind, value in statistics.over_dates(path).items()}
    pvalues = {kind: limits.tail(kind, value, df, trim, n) for kind, value in results.items()}
    return [
        TestResult(
            f"{kind} {label} test", results[kind], df, pvalue, f"{kind}({df}, trim {trim:g})"
        )
        for kind, pvalue in pvalues.items()
    ]


def _no_statistic(status: np.ndarray | None) -> Exception:
    if status is None:
        return CovarianceError(
            "A break test needs the inverse of the covariance of the estimates, and this fit's has "
            "none. The fit's table gives the cause."
        )
    return OptionError(
        f"The fit of a side failed{' at every date' * (len(status) > 1)}: "
        f"{listed(np.unique(status))}. A side may be too short, or lack a dummy that the other "
        "has. Fit those rows by themselves to see the cause."
    )
