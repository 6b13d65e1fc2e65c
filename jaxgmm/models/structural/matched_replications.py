"""The bootstrap and the Monte Carlo study of matched statistics: one eager fit after another."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxgmm import checks
from jaxgmm.data import reader, values
from jaxgmm.data.rows import Selection
from jaxgmm.diagnosis import notes
from jaxgmm.engine import estimator, monitor
from jaxgmm.engine.backend import eager
from jaxgmm.engine.status import Status
from jaxgmm.errors import CovarianceError, DataError, MomentError, OptionError
from jaxgmm.models.structural import observed_statistics, resamples
from jaxgmm.models.structural.matching import Matching
from jaxgmm.models.structural.observed_statistics import Observed
from jaxgmm.models.structural.simulated_statistics import complete_rows, flat_statistics
from jaxgmm.problem import assembly, black_box, calibration, covariances, unchanged
from jaxgmm.problem.assembly import Problem
from jaxgmm.problem.layout import Start
from jaxgmm.problem.starts import check_bounds
from jaxgmm.replication import black_box_checkpoint, black_boxes, fingerprints, jobs, runner
from jaxgmm.replication.black_boxes import InPython, generator
from jaxgmm.replication.bootstrap import Plan
from jaxgmm.replication.checkpoint import Header
from jaxgmm.results.bootstrap import Bootstrap
from jaxgmm.results.study import Study
from jaxgmm.tracing import compilation

if TYPE_CHECKING:
    from jaxgmm.models.structural.match_moments import MatchedFit

# In each replication. Its standard errors are then uncertain by 3.5%, which costs 0.1% of coverage.
_FEWEST_RESAMPLES = 400
_LEAST_SHARE = 0.9  # of the data's size, that a simulated data set must have to stand for them


def bootstrap(fit: "MatchedFit", plan: Plan, batch_size: Any, *where: Any) -> Bootstrap:
    """Fit again to the statistics of resamples. `where` holds the executor and the checkpoint."""
    problem, matching, scheme = fit._problem, fit._matching, fit._matching.observed.scheme
    if plan.scheme not in (None, scheme.kind) or plan.block_length is not None:
        raise OptionError(
            f"The draws resample {scheme.described}, as the covariance of the statistics did. "
            "Leave out scheme and block_length, and choose by covariance= in match_moments."
        )
    if batch_size not in (None, 1):
        raise OptionError(
            "The draws of matched statistics run one at a time. Leave out batch_size."
        )
    draws, seed = checks.whole_number("draws", plan.draws), checks.seed(plan.seed)
    _check_same(matching.observed.recomputed(), fit._observed, fit, "statistics or the data have")
    unchanged.check_black_box(problem.sample)
    scale, gaps = matching.inflation(fit._rows) ** 0.5, fit._estimate.solution.mean
    job = _Resample(replace(problem, start=fit._values), matching.observed, gaps, scale, seed)
    results = _run(job, draws, "bootstrap", *where)
    plan = Plan(draws, seed, scheme.kind, scheme.block_length)
    result = Bootstrap(problem, fit._estimate, fit._stage(), plan, results)
    result._data = lambda index: matching.observed.resample(generator(seed, index))
    result._notes |= matching.notes(fit._rows) | {
        "Each draw": "keeps the weight and the simulation"
    }
    return result


@dataclass(frozen=True)
class _Resample(InPython):
    """A fit to the model's statistics at the estimate, plus a resample's deviation.

    The deviation is scaled up to stand for the noise of the simulation too.
    """

    problem: Problem  # which starts at the estimate
    observed: Observed
    gaps: np.ndarray  # (l,): the data's statistics less the model's
    scale: float
    seed: int

    @property
    def n_results(self) -> int:  # type: ignore[override]
        k = len(self.problem.start)
        return jobs.N_SCALARS + 2 * k + k**2

    def __call__(self, index: int) -> np.ndarray:
        problem = self.problem
        if not np.isfinite(deviation := self._deviation(index)).all():
            return _failed(self)
        sample = replace(problem.sample, shift=self.gaps - self.scale * deviation)
        with eager():
            sample = jobs.recalibrated(sample, problem.start, jobs.seed_data(self.seed), index)
            estimate = estimator.estimate(problem.config, sample, problem.start)
            return np.asarray(jobs.pack(estimate, estimate.cov.ravel()))

    def checksums(self, index: int, results: np.ndarray) -> np.ndarray:
        return _checksums(self._deviation(index), self.problem, results)

    def _deviation(self, index: int) -> np.ndarray:
        return self.observed.deviation(generator(self.seed, index))


def study(fit: "MatchedFit", truth: np.ndarray, count: Any, seed: Any, *where: Any) -> Study:
    """Fit to data sets that are simulated at `truth` (k,). `where` is as in `bootstrap`."""
    count, seed = checks.whole_number("replications", count), checks.seed(seed)
    problem, matching = fit._problem, fit._matching
    if not np.isfinite(truth).all():
        raise OptionError("truth must hold finite numbers.")
    check_bounds(problem.config, problem.layout, truth)
    again = _rebuilt(replace(problem, start=fit._values), matching)
    with eager():
        gaps = again.sample.approximated(problem.sample.moments.approximation).mean(fit._values)
    _check_same(gaps, fit._estimate.solution.mean, fit, "simulate or statistics has")

    draw, in_python = matching.simulator.sampler(truth), problem.options.black_box
    with black_box.at_start("simulate", problem.layout.all_keys):
        first = reader.read(draw(0))
    _check_stands_for_data(first, matching)
    compute = (_in_python if in_python else _compiled)(matching)
    job = _Replication(replace(problem, start=truth), matching, draw, compute, seed)
    described = notes.describe(problem.options) | matching.notes(matching.rows(truth))
    described["Moment covariance"] = (
        f"{job.resamples} resamples of {matching.observed.scheme.described}"
    )
    described["Simulation"] = described["Simulation"].rpartition(",")[0]
    results, data = _run(job, count, "monte_carlo", *where), black_boxes.guarded(job.data)
    rerun = "match_moments on study.data({index})"
    return Study(problem.layout, results, described, truth, {}, seed, data, rerun)


@dataclass(frozen=True)
class _Replication(InPython):
    """A fit to one simulated data set, with its own covariance, weight and simulation."""

    problem: Problem  # which starts at the truth
    matching: Matching
    draw: Callable[[int], Any]  # a data set from a seed
    compute: Callable[[Any], np.ndarray]  # its statistics, with NaN where they fail
    seed: int

    @property
    def n_results(self) -> int:  # type: ignore[override]
        return jobs.N_SCALARS + 2 * len(self.problem.start)

    @property
    def resamples(self) -> int:
        return max(
            _FEWEST_RESAMPLES, observed_statistics.FOR_EACH * self.matching.observed.layout.size
        )

    def __call__(self, index: int) -> np.ndarray:
        try:
            problem = self._problem(index)
        except (black_box.FailedAtStartError, CovarianceError):  # it harms no other
            return _failed(self)
        with eager(), monitor.solving_by(problem.options.own_solver):
            estimate = estimator.estimate(problem.config, problem.sample, problem.start)
            return np.asarray(jobs.pack(estimate))

    def checksums(self, index: int, results: np.ndarray) -> np.ndarray:
        problem = self._problem(index)
        return _checksums((problem.sample.columns, problem.sample.known_cov), problem, results)

    def data(self, index: int) -> Any:
        """The data set of one replication, cut to the size of the user's."""
        rng = generator(self.seed, index)
        drawn = self._drawn(int(rng.integers(2**63)))
        kept = _kept(drawn, self.matching.observed, rng)
        columns = (np.asarray(drawn.given(j)) for j in range(len(drawn.names)))
        return drawn.assemble([each[kept] if each.ndim else each for each in columns])

    def _drawn(self, seed: int) -> reader.Columns:
        drawn, matching = self.draw(seed), self.matching
        return reader.read(complete_rows(drawn, matching.observed.read) if matching.drop else drawn)

    def _problem(self, index: int) -> Problem:
        matching, rng = self.matching, generator(self.seed, index)
        observed, seed = matching.observed, int(rng.integers(2**63))
        drawn = self._drawn(seed)
        arrays, resampler = _like_data(drawn, observed, rng)

        def compute(arrays: list[np.ndarray]) -> np.ndarray:
            named = dict(zip(_needed(drawn, observed), arrays, strict=True))
            return self.compute(drawn.assemble([named.get(name) for name in drawn.names]))

        found = compute(arrays)
        each = np.array([compute(resampler(rng)) - found for _ in range(self.resamples)])
        each = observed_statistics.usable(each)
        cov, curved = np.atleast_2d(np.cov(each, rowvar=False)), observed.curved
        curved = curved and curved.at(curved.position, each)
        observed = observed._replace(values=found, cov=cov, curved=curved, n_rows=len(arrays[0]))
        matching = replace(matching, simulator=matching.simulator.reseeded(seed), observed=observed)
        rows = next(shape[0] for shape in drawn.shapes if shape)
        problem = replace(self.problem, layout=calibration.with_errors(self.problem.layout, rng))
        return matching.weighted(_rebuilt(problem, matching), rows)


def _rebuilt(problem: Problem, matching: Matching) -> Problem:
    """The problem, with its options and its start, for other statistics or random numbers."""
    observed = matching.observed
    known = covariances.Known(observed.cov)
    options = replace(problem.options, g=matching.distance(), covariance=known)
    start = Start(problem.layout, problem.start)
    return assembly.build(options, observed.values[None], start, Selection())


def _needed(drawn: reader.Columns, observed: Observed) -> list[str]:
    """The columns of a simulated data set that its statistics read."""
    return [name for name in drawn.names if name in observed.read]


def _units(drawn: reader.Columns, observed: Observed) -> np.ndarray:
    """The number of each row's cluster, or else of the row."""
    if observed.scheme.kind != "clusters":
        return np.arange(next(shape[0] for shape in drawn.shapes if shape))
    if observed.scheme.by not in drawn.names:
        raise DataError(
            "A study resamples the clusters of each simulated data set. Name their column in "
            "Cluster, and let simulate return a column of that name."
        )
    return values.codes(np.asarray(drawn.raw(drawn.names.index(str(observed.scheme.by)))))


def _kept(drawn: reader.Columns, observed: Observed, rng: np.random.Generator) -> np.ndarray:
    """Which rows to keep, so that there are no more rows or clusters than the data have."""
    scheme, units = observed.scheme, _units(drawn, observed)
    ranks = units if scheme.block_length else rng.permutation(units.max() + 1)[units]
    return np.asarray(ranks < scheme.units)


def _like_data(
    drawn: reader.Columns, observed: Observed, rng: np.random.Generator
) -> tuple[list[np.ndarray], resamples.Resampler]:
    """The rows kept of the columns needed, and their resampler."""
    scheme, units, names = observed.scheme, _units(drawn, observed), _needed(drawn, observed)
    kept = _kept(drawn, observed, rng)
    arrays = [np.asarray(drawn.given(drawn.names.index(name)))[kept] for name in names]
    if scheme.block_length:
        return arrays, resamples.of_blocks(arrays, scheme.block_length)
    if scheme.kind == "rows":
        return arrays, resamples.of_rows(arrays, int(kept.sum()))
    naming = [j for j, name in enumerate(names) if name in scheme.naming]
    arrays = [values.codes(each) if j in naming else each for j, each in enumerate(arrays)]
    return arrays, resamples.of_clusters(arrays, values.codes(units[kept]), naming)


def _check_stands_for_data(drawn: reader.Columns, matching: Matching) -> None:
    scheme, count = matching.observed.scheme, _units(drawn, matching.observed).max() + 1
    if count < _LEAST_SHARE * scheme.units:
        unit = "clusters" if scheme.kind == "clusters" else "rows"
        raise DataError(
            f"simulate returns {count} {unit} and the data have {scheme.units}, so a study would "
            "be of a smaller sample. Simulate at least as many, with fewer draws."
        )


def _in_python(matching: Matching) -> Callable[[Any], np.ndarray]:
    def compute(drawn: Any) -> np.ndarray:
        with suppress(Exception), black_box.users_code():
            return np.asarray(flat_statistics(matching.statistics, matching.observed, drawn))
        return np.full(matching.observed.layout.size, np.nan)

    return compute


def _compiled(matching: Matching) -> Callable[[Any], np.ndarray]:
    flat = partial(flat_statistics, matching.statistics, matching.observed)
    program = compilation.jit(flat, quick=True, one_core=True)
    return lambda drawn: np.asarray(program(drawn))


def _check_same(now: np.ndarray, then: np.ndarray, fit: "MatchedFit", what: str) -> None:
    if not (np.abs(now - then) <= 0.01 * fit._observed_errors + 1e-9 * np.abs(fit._observed)).all():
        raise MomentError(f"{what} changed since the fit. Run match_moments again.")


def _run(job: Any, count: int, kind: str, executor: Any, folder: Any) -> np.ndarray:
    problem = job.problem
    black_boxes.check_portable(problem.config, executor)
    if not (problem.options.black_box or executor is None or "Thread" in type(executor).__name__):
        raise OptionError(
            "A traced simulator cannot go to another process here. Use a ThreadPoolExecutor, or "
            "fit with black_box=True."
        )
    if folder is None:
        return runner.run(job, count, executor=executor)
    fitted = problem.config, problem.sample, problem.start
    identity = {"kind of run": kind, "seed": job.seed, "start": problem.start.tolist()}
    identity |= fingerprints.of_config(*fitted)
    header: Header = identity, fingerprints.details(*fitted), {}
    return black_box_checkpoint.run(job, count, None, executor, folder, header)


def _checksums(data: Any, problem: Problem, results: np.ndarray) -> np.ndarray:
    """For a checkpoint: those of a replication's data, and of its distances at its estimate."""
    with eager():
        gaps = problem.sample.mean(results[: len(problem.start)])
    model = problem.sample.columns[0][0] - gaps  # which unlike the gaps is more than rounding
    return np.array([fingerprints.checksum(data), fingerprints.checksum(model)])


def _failed(job: Any) -> np.ndarray:
    known = [Status.NOT_FINITE, np.nan, 0, np.inf]
    return np.append(known, np.full(job.n_results - len(known), np.nan))
