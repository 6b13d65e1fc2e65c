"""Setting up a Monte Carlo study: the user's simulator and statistics, traced once."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm import checks
from jaxgmm.data import reader
from jaxgmm.engine.backend import compiled, on_host
from jaxgmm.engine.config import Config
from jaxgmm.engine.sample import Sample
from jaxgmm.engine.status import Status
from jaxgmm.errors import MomentError, OptionError, listed
from jaxgmm.problem import assembly, sample_means, several_samples, time_order
from jaxgmm.problem.layout import Layout, read_start
from jaxgmm.problem.options import Options
from jaxgmm.problem.several_samples import JointOptions
from jaxgmm.problem.starts import check_bounds, starts_around
from jaxgmm.replication import fingerprints, jobs, runner, traced_results
from jaxgmm.replication.checkpoint import Checkpoint
from jaxgmm.replication.replicate import Replicate
from jaxgmm.replication.traced_results import Kind, check_names, described
from jaxgmm.tracing import compilation, flags, indexing, user_functions
from jaxgmm.tracing.graph import Traced

_fit = compilation.Bounded(jobs.Simulated.fit)


@partial(compiled, quick=True, one_core=True)
def _first_sample(job: jobs.Simulated) -> tuple[Any, ...]:
    drawn = job.draw(0)
    return drawn, *job.model.fill(jax.tree.leaves(drawn))


@partial(compiled, quick=True, one_core=True)
def _first_result(job: jobs.Simulated) -> jax.Array:
    return job(jnp.asarray(0), ())


@partial(compiled, quick=True, one_core=True)
def _first_fault(job: jobs.Simulated) -> Any:
    return job.checked_draw(0)[1]


@partial(compiled, one_core=True)
def _drawn(simulator: Traced, truth: Any, seed: Any, index: Any) -> tuple[Any, Any]:
    return indexing.call(simulator, jobs.key_of(seed, index), truth)


@dataclass(frozen=True)
class TracedDraws:
    """The data sets of a compiled study by their number, as NumPy arrays."""

    simulator: Traced
    truth: np.ndarray
    seed: int

    def __call__(self, index: int) -> Any:
        data, fault = _drawn(self.simulator, self.truth, jobs.seed_data(self.seed), np.int64(index))
        indexing.refuse(fault, "simulate")
        return jax.tree.map(np.array, data)


class Simulation:
    """A model and a simulator, ready to run at any true values with one compiled program."""

    rerun = "model.fit({data}, start)"  # the call that shows why a replication failed

    def __init__(
        self,
        options: Options,
        simulate: Callable[[Any, Any], Any],
        truth: Any,
        start: Any,
        statistics: Callable[[Any], Any] | None,
        seed: int,
        starts: Any = None,
    ) -> None:
        self.options, self.seed, self.starts = options, checks.seed(seed), starts
        self._truth_layout, self.truth = read_start(truth, "truth")
        self.layout, self._start = self._truth_layout, None
        if start is not None:
            self.layout, self._start = read_start(start)
        self.estimated = self._places(self.layout, "start")

        if not callable(simulate):
            raise OptionError(f"simulate must be a function simulate(key, b), not {simulate!r}.")
        if not (statistics is None or callable(statistics)):
            raise OptionError(
                "statistics must be a function of one replication's fit that returns a dict, such "
                'as lambda fit: {"wald": fit.wald({"gamma": 2})}.'
            )
        self.statistics: dict[str, Kind] = {}
        self._prepare(simulate, statistics)
        self._returned = self.statistics  # as a replication gives them
        self.statistics = traced_results.once_pooled(self._returned)
        check_names(self.statistics, self.layout.names)

    def _places(self, layout: Layout, what: str) -> list[int]:
        """Where each of these parameters stands in the truth."""
        known = self._truth_layout.names
        if unknown := [name for name in layout.names if name not in known]:
            raise OptionError(
                f"truth has no value for {listed(unknown)}, which {what} has. Add it."
            )
        return [known.index(name) for name in layout.names]

    def _prepare(self, simulate: Any, statistics: Callable[[Any], Any] | None) -> None:
        simulator = trace_simulator(simulate, self._truth_layout)
        types = [jax.ShapeDtypeStruct(*simulator.graph.types[i]) for i in simulator.graph.outputs]
        shapes, options = simulator.output_tree.unflatten(types), self.options
        if isinstance(options, JointOptions):
            parts = {}
            for name, own in options.data_by_sample(shapes).items():
                with several_samples.naming(name):
                    parts[name] = self._model_of(options.samples[name], own)
            order = simulator.output_tree.unflatten(range(len(types)))
            positions = [jax.tree.leaves(order[name]) for name in parts]
            each = [part[2:] for part in parts.values()]
            model, bound = several_samples.batch_model(options, each, self.layout, positions)
        else:
            parts = {"": self._model_of(options, shapes)}
            model, bound = parts[""][2:]
        start, seed = self.truth[self.estimated], jobs.seed_data(self.seed)
        others = self._others_at(model.config, self.truth)
        self._job = jobs.Simulated(model, simulator, None, self.truth, start, seed, others)
        for name, (own, columns, its_model, _) in parts.items():
            time_order.check_first(own, its_model, columns, partial(self._first_columns, name))
        if model.moments.plan.uncounted:
            _, config, sample = on_host(_first_sample(self._job))
            sample_means.check_first(config, sample, self._start_at(self.truth), self.layout.names)
        if statistics is not None:
            traced = self._trace_statistics(statistics, bound.layout)
            self._job = replace(self._job, statistics=traced)

    def _model_of(self, options: Options, shapes: Any) -> tuple[Any, ...]:
        """One sample's options, columns, model and moments."""
        columns = reader.read(shapes)
        return options, columns, *assembly.build_batch_model(options, columns, self.layout)

    def _first_columns(self, name: str) -> reader.Columns:
        """The first data set, or the sample in it that has this name."""
        data = _first_sample(self._job)[0]
        return reader.read(data[name] if isinstance(self.options, JointOptions) else data)

    def run(
        self, truth: np.ndarray, replications: int, batch_size: Any, executor: Any, checkpoint: Any
    ) -> np.ndarray:
        """The results of one study at the flat true values `truth`."""
        replications = checks.whole_number("replications", replications)
        results = np.asarray(self._run(truth, replications, batch_size, executor, checkpoint))
        none_ran = truth is self.truth and (results[:, 0] == Status.NOT_FINITE).all()
        if none_ran and not self.options.in_python and self._job.simulate.graph.unproven:
            indexing.refuse(_first_fault(replace(self._job, statistics=None)), "simulate")
        return traced_results.pool(self._returned, results)

    def check(self, batch_size: Any, folder: Any) -> None:
        """Raise now what a run at the truth would raise before its first fit."""
        self._run(self.truth, 0, batch_size, None, folder)

    def data_at(self, truth: np.ndarray) -> Callable[[int], Any]:
        """A function from the number of a replication to its data."""
        return TracedDraws(self._job.simulate, truth, self.seed)

    def true_values(self) -> dict[str, float]:
        """The true values by name, with those that are not estimated."""
        return dict(zip(self._truth_layout.names, self.truth.tolist(), strict=True))

    def _start_at(self, truth: np.ndarray) -> np.ndarray:
        return truth[self.estimated] if self._start is None else self._start

    def _others_at(self, config: Config, truth: np.ndarray) -> np.ndarray | None:
        return starts_around(config, self.layout, self._start_at(truth), self.starts)

    def _run(self, truth: np.ndarray, count: int, size: Any, executor: Any, folder: Any) -> Any:
        start = self._start_at(truth)
        check_bounds(self._job.model.config, self.layout, start)
        others = self._others_at(self._job.model.config, truth)
        job = replace(self._job, truth=truth, start=start, others=others)
        size = checks.batch_size(size)
        store = None if folder is None else self._checkpoint(folder, job)
        return runner.run(job, count, batch_size=size, executor=executor, checkpoint=store)

    def settings(self, over: Any) -> tuple[str, np.ndarray, list[np.ndarray]]:
        """The name of the one true value that `over` moves, its values, and the truth at each."""
        if not isinstance(over, Mapping) or len(over) != 1:
            raise OptionError(
                'over must name one true value and its settings: {"gamma": [1, 2, 3]}.'
            )
        ((name, settings),) = over.items()
        values = read_start(settings, "over")[1]
        moved = np.isin(np.arange(len(self.truth)), self._truth_layout.positions(name))
        return str(name), values, [np.where(moved, value, self.truth) for value in values]

    @flags.for_own_code()  # most of what `statistics` runs is our tests
    def _trace_statistics(self, statistics: Callable[[Any], Any], moments: Layout) -> Traced:
        leaves, tree = jax.tree.flatten(jax.eval_shape(lambda job: _fit(job, 0), self._job))
        g = self.options.g

        def flat(truth: jax.Array, seed: Any, index: Any, *values: jax.Array) -> jax.Array:
            config, sample, estimate, data = jax.tree.unflatten(tree, values)
            own = truth[np.array(self.estimated)]
            given = data, own, (seed, index), g
            fit = Replicate(self.layout, moments, config, sample, estimate, *given)
            self.statistics, vector = fit._results_of(statistics)
            return vector

        names = self.layout.all_keys
        number = jax.ShapeDtypeStruct((2,), np.uint32), jax.ShapeDtypeStruct((), int)
        leaves = [self._truth_layout.flat_shape, *number, *leaves]
        traced = user_functions.trace_user(flat, *leaves, what="statistics", names=names)
        indexing.check_function(traced.graph, traced.constants, "statistics", of_params=False)
        return traced

    def _identity(
        self, truth: np.ndarray, data: Any, config: Config, sample: Sample
    ) -> dict[str, Any]:
        """What a checkpoint knows the study by, given its first data set."""
        others = self._others_at(config, truth)
        return {
            "kind of run": "monte_carlo",
            "seed": self.seed,
            "truth": truth.tolist(),
            "start": self._start_at(truth).tolist(),
            **({} if others is None else {"starts": others.ravel().tolist()}),
            "simulated data": fingerprints.coarse((data, sample.clusters)),
            **fingerprints.of_config(config, sample, self._start_at(truth)),
            "statistics": described(self._returned),
        }

    def _checkpoint(self, folder: Any, job: jobs.Simulated) -> Checkpoint:
        drawn, config, sample = _first_sample(replace(job, statistics=None))
        identity = self._identity(job.truth, drawn, config, sample)
        code = {
            "model": job.model.moments.plan.source.digest,
            "simulator": job.simulate.graph.digest,
            "statistics": job.statistics and job.statistics.graph.digest,
            **fingerprints.of_job(job),
        }
        if job.statistics and job.statistics.graph.calls_python:
            # A digest cannot see into a callback.
            values = _first_result(job)[None]
            code["values of the statistics"] = fingerprints.fine(values)
        return Checkpoint(folder, identity, fingerprints.details(config, sample, job.start), code)


def trace_simulator(simulate: Callable[[Any, Any], Any], layout: Layout) -> Traced:
    """`simulate` as a function of a key and the flat truth, checked for its use of the key."""

    def trace() -> Traced:
        return user_functions.trace_user(
            lambda key, truth: simulate(key, layout.unflatten(truth)),
            jax.eval_shape(jobs.key_of, jobs.seed_data(0), 0),
            layout.flat_shape,
            what="simulate",
            names=layout.all_keys,
        )

    def of_numpy(traced: Traced) -> list[bytes]:
        return [each.tobytes() for each in traced.constants if isinstance(each, np.ndarray)]

    traced = trace()
    if 0 not in traced.graph.inputs_read:
        raise MomentError(
            "simulate does not use its key, so every replication would get the same data. Draw "
            "with jax.random.normal(key, shape) and the like, not with numpy.random."
        )
    if (arrays := of_numpy(traced)) and arrays != of_numpy(trace()):
        raise MomentError(
            "simulate draws with NumPy too, and every replication would get the same such numbers. "
            "Draw them with jax.random, or outside simulate if they are a fixed design."
        )
    indexing.check_function(traced.graph, traced.constants, "simulate")
    return traced
