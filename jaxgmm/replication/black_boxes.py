"""Replications of a black box: one eager fit after another, here or on an executor."""

from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass, replace
from functools import partial
from time import perf_counter
from typing import Any
from zlib import crc32

import jax
import numpy as np

from jaxgmm.data import reader
from jaxgmm.data.rows import Selection
from jaxgmm.engine import estimator, monitor, roughness
from jaxgmm.engine.backend import compiled, eager, on_host
from jaxgmm.engine.config import Config, Estimate
from jaxgmm.engine.sample import Sample
from jaxgmm.engine.status import Status
from jaxgmm.errors import DataError, MomentError, OptionError
from jaxgmm.problem import black_box, several_samples
from jaxgmm.problem.assembly import Problem
from jaxgmm.problem.black_box import FailedAtStartError
from jaxgmm.problem.layout import Layout
from jaxgmm.problem.options import Options
from jaxgmm.problem.starts import other_starts
from jaxgmm.replication import fingerprints, jobs, program, resampling
from jaxgmm.replication.executors import Pool
from jaxgmm.tracing import flags


class InPython:
    """A job that computes replication `index` as one vector, in Python. It can be pickled."""

    n_results: int

    def __call__(self, index: int) -> np.ndarray:
        raise NotImplementedError


class OneByOne:
    """The runner's workers for such a job."""

    platform, seconds_per_batch = "cpu", 0.2

    def __init__(self, job: InPython, executor: Any) -> None:
        self._job, self._pool = job, None if executor is None else Pool(executor)
        self._submit = self._pool and self._pool.ship(partial(_run, job))

    @property
    def slots(self) -> float:
        """Without a pool a batch runs as it is submitted, so the runner must not queue a second."""
        return self._pool.slots if self._pool else 0.5

    def prepare(self, shape: program.Shape, budgeted: bool) -> None:
        """There is nothing to compile."""

    def use_fewer(self) -> bool:
        return False

    def submit(self, index: np.ndarray, leave: int) -> Future[program.Finished]:
        if self._submit:
            return self._submit(index)
        done: Future[program.Finished] = Future()
        done.set_result(_run(self._job, index))
        return done

    def close(self) -> None:
        self._submit = None


def _run(job: InPython, index: np.ndarray) -> program.Finished:
    began = perf_counter()
    with jax.enable_x64(True):
        results = np.array(list(map(job, index.tolist())))
    return program.Finished(index, results, perf_counter() - began)


@partial(compiled, quick=True, one_core=True, static_argnums=0)
def _resample(scheme: Any, seed: Any, index: Any, bare: Sample, length: Any) -> list[Any]:
    drawn = resampling.resample(scheme, jobs.key_of(seed, index), bare, length)
    return [{"counts": p.counts, "order": p.order, "dates": p.dates} for p in drawn.parts]


@dataclass(frozen=True)
class BlackBoxResample(InPython):
    """A fit of a resample, on the rows that `jobs.Resampled` would draw."""

    traced: jobs.Resampled

    @property
    def n_results(self) -> int:  # type: ignore[override]
        return self.traced.n_results

    def __call__(self, index: int) -> np.ndarray:
        job, stage = self.traced, self.traced.stage
        plain = replace(stage.sample.approximated(None), calibration=None)
        bare = plain.with_parts(
            [replace(p, moments=replace(p.moments, box=None)) for p in plain.parts]
        )
        drawn = _resample(job.scheme, job.seed, np.int64(index), bare, job.block_length)
        pairs = zip(stage.sample.parts, on_host(drawn), strict=True)
        sample = stage.sample.with_parts([replace(part, **rows) for part, rows in pairs])
        with eager():
            sample = jobs.recalibrated(sample, stage.params, job.seed, index)
            estimate = estimator.estimate(stage.config, sample, stage.params)
            return np.asarray(jobs.pack(estimate, estimate.cov.ravel()))

    def checksums(self, index: int, results: np.ndarray) -> np.ndarray:
        """As `BlackBoxFit.checksums`. That of the data is zero, since the seed decides them."""
        stage = self.traced.stage
        boxes: list[Any] = [part.moments.box for part in stage.sample.parts]
        errors = [box.function(results[: len(stage.params)]).values for box in boxes]
        if any(each is None for each in errors):
            return np.array([0.0, np.nan])
        return np.array([0.0, fingerprints.checksum([each.T for each in errors])])


@dataclass(frozen=True)
class BlackBoxFit(InPython):
    """A fit of the data set `data(index)`, and the `statistics` of it."""

    options: Options
    layout: Layout
    start: np.ndarray  # (k,)
    data: Callable[[int], Any]
    statistics: Callable[[Problem, Estimate, Any, int], np.ndarray] | None = None
    n_statistics: int = 0
    starts: Any = None  # as the user gave them

    @property
    def n_results(self) -> int:  # type: ignore[override]
        return jobs.N_SCALARS + 2 * len(self.start) + self.n_statistics

    def problem(self, data: Any, first_point: np.ndarray | None = None) -> Problem:
        start = self.layout.unflatten(self.start)
        return several_samples.build(
            self.options, data, start, Selection(), first_point=first_point
        )

    def fit(self, problem: Problem) -> tuple[Problem, Estimate]:
        others = other_starts(problem, self.starts)
        with eager(), monitor.solving_by(self.options.own_solver):
            estimate = estimator.estimate(problem.config, problem.sample, problem.start, others)
            estimate = roughness.checked(problem.config, problem.sample, estimate)
        sample = problem.sample.approximated(estimate.solution.approximation)
        return replace(problem, sample=sample), estimate

    def __call__(self, index: int) -> np.ndarray:
        data = self.data(index)
        try:
            problem, estimate = self.fit(self.problem(data))
        except (FailedAtStartError, DataError):  # it harms no other
            known = [Status.NOT_FINITE, np.nan, 0, np.inf, *self.start]
            return np.append(known, np.full(self.n_results - len(known), np.nan))
        with eager():
            extra = [self.statistics(problem, estimate, data, index)] if self.statistics else []
            estimate = jobs.mark_ceiling(problem.config, problem.sample, estimate)
            return np.asarray(jobs.pack(estimate, *extra))

    def checksums(self, index: int, results: np.ndarray) -> np.ndarray:
        """Checksums of the data, and of the moments at the estimate with which `results` begin."""
        data, params = self.data(index), results[: len(self.start)]
        try:
            problem = self.problem(data, params)
        except (FailedAtStartError, DataError):
            return np.full(2, np.nan)
        with eager():
            model = problem.sample.rows(params).T, problem.config.first_factor
        return np.array([checksum_of(data), fingerprints.checksum(model)])


def leaves(data: Any) -> list[np.ndarray]:
    """Every column of a data set."""
    columns = reader.read(data)
    return [np.asarray(columns.raw(j)) for j in range(len(columns.names))]


def checksum_of(data: Any) -> float:
    """A checksum of a data set, whose columns may hold text."""
    return fingerprints.checksum(
        [
            column if column.dtype.kind in "fiub" else crc32(column.astype(str).tobytes())
            for column in leaves(data)
        ]
    )


def guarded(data: Callable[[int], Any]) -> Callable[[int], Any]:
    """`data`, for use after a run. It refuses if the Python that it runs has changed since."""
    then = checksum_of(data(0))

    def again(index: int) -> Any:
        if not np.isclose(checksum_of(data(0)), then, 0, 1e-6):
            raise MomentError(
                "simulate, or a value that it reads, has changed since the study, so it no longer "
                "gives the study's data. Restore it, or run the study again."
            )
        return data(index)

    return again


def first_that_runs(job: BlackBoxFit, count: int = 5) -> tuple[Problem, Any]:
    """The first data set on which g runs. If it fails on the first few, the fault is in g."""
    errors = []
    for index in range(min(count, 5)):
        try:
            return job.problem(data := job.data(index)), data
        except (FailedAtStartError, DataError) as error:
            errors.append(error)
    raise errors[0]


def check_portable(config: Config, executor: Any) -> None:
    """Refuse to send a traced constraint to another process: it cannot be pickled."""
    restriction = config.constraints.restriction
    in_threads = executor is None or "Thread" in type(executor).__name__
    if restriction is not None and restriction.graphs and not in_threads:
        raise OptionError(
            "A constraint that is a function cannot go to another process with a black box. Write "
            'it as {"name": value}, substitute it into g, or use a ThreadPoolExecutor.'
        )


@dataclass(frozen=True)
class Draws:
    """Simulated data sets by their number. Each has random numbers of its own."""

    simulate: Callable[[Any, Any], Any]
    layout: Layout
    truth: np.ndarray
    seed: int
    takes_key: bool = False  # of JAX, in place of a NumPy generator

    def __call__(self, index: int) -> Any:
        key: Any = generator(self.seed, index)
        if self.takes_key:
            key = jobs.key_of(jobs.seed_data(self.seed), index)
        with black_box.users_code(), flags.for_user_code():
            return self.simulate(key, self.layout.unflatten(self.truth.copy()))

    def checked(self) -> "Draws":
        """Run the simulator once, and return the draws with the kind of key that it takes."""
        with black_box.at_start("simulate", self.layout.all_keys):
            try:
                self(0)
            except TypeError as error:
                if "PRNG key" not in str(error) and "Generator" not in str(error):
                    raise
                replace(self, takes_key=True)(0)
                return replace(self, takes_key=True)
        return self


def generator(seed: int, index: int) -> np.random.Generator:
    """NumPy's counterpart of `jobs.key_of`."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(index,)))
