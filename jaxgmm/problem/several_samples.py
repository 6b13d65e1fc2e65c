"""A model with a moment function for each of several independent samples.

Each sample is read and checked as a model of its own would be, and then they are joined.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import accumulate, combinations, pairwise
from typing import Any, cast

import numpy as np

from jaxgmm import checks
from jaxgmm.data import reader
from jaxgmm.data.rows import Selection
from jaxgmm.engine import several_samples, singular
from jaxgmm.engine.backend import eager
from jaxgmm.engine.batch_model import BatchModel
from jaxgmm.engine.config import TILTING, Config, DegreesOfFreedom
from jaxgmm.engine.several_samples import JointBatchModel, JointMoments, Samples
from jaxgmm.errors import DataError, GMMError, MomentError, OptionError, listed
from jaxgmm.problem import assembly, covariances
from jaxgmm.problem import pairwise as pairwise_moments
from jaxgmm.problem.assembly import Problem
from jaxgmm.problem.layout import Layout
from jaxgmm.problem.moment_function import BoundMoments, Instrumented
from jaxgmm.problem.options import QUIET, LongFit, Options, matrix_factor
from jaxgmm.problem.sample_size import check_terms


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Put the sample's name at the start of any error's message."""
    try:
        yield
    except GMMError as error:
        error.args = (f'In sample "{name}": {error}',)
        raise


def for_each(what: str, option: Any, names: Any, default: Any = None) -> dict[str, Any]:
    """An option's value for each sample. A dict may leave out those that take the `default`."""
    if not isinstance(option, Mapping):
        return dict.fromkeys(names, option)
    if unknown := [name for name in option if name not in names]:
        raise OptionError(
            f"{what} names {listed(unknown)}, and the samples are {listed(names)}. Give one value "
            "for all of them, or a dict by their names."
        )
    return {name: option.get(name, default) for name in names}


@dataclass(frozen=True, eq=False)
class _OwnOptions(Options):
    """The options of one sample, which alone need not identify the parameters or invert its Ω."""

    def config(self, layout: Layout, bound: BoundMoments, weight: Any) -> Config:
        factor = None if weight is None else matrix_factor(weight, bound.names, "The weight")
        covariance, constraints = covariances.to_engine(self.covariance), self.constraints(layout)
        own = {"smooth": bool(self.smooth), "first_factor": factor, "constraints": constraints}
        return Config("one-step", covariance, **own)  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class JointOptions(Options):
    """The arguments of `GMM`, where g is a dict by sample."""

    def __post_init__(self) -> None:
        if not self.g or not all(isinstance(name, str) for name in self.g):
            raise OptionError(
                'A dict g needs a moment function under the name of each sample, as in {"micro": '
                'g1, "macro": g2}.'
            )
        if isinstance(self.method, str) and self.method in TILTING:
            raise OptionError(
                f'method="{self.method}" puts one set of probabilities on one sample. For several '
                'samples use method="cue", which is its equal in large ones.'
            )
        if callable(self.weight):
            raise OptionError(
                "With several samples, weight is one matrix for all the moments, or a dict with a "
                "matrix or a function of its own data for each sample."
            )
        if not isinstance(self.covariance, covariances.BySample):
            choices = for_each("covariance", self.covariance, self.g)
            if lacking := [name for name, choice in choices.items() if choice is None]:
                raise OptionError(
                    f"covariance has no entry for {listed(lacking)}. Give one for each sample, "
                    "such as jaxgmm.Robust()."
                )
            object.__setattr__(self, "covariance", covariances.BySample(choices))
        # Making `samples` checks the options of each.
        if any(isinstance(own.covariance, covariances.EWC) for own in self.samples.values()):
            raise OptionError(
                "The t and F of EWC() hold if all of Omega comes from one set of cosines, and here "
                "each sample has its own. Use HAC(), with the bootstrap if the series is short."
            )
        if self.small_sample:
            raise OptionError(
                "small_sample counts the degrees of freedom of one sample, and several samples "
                "share the parameters. Leave it out, and use the bootstrap if a sample is small."
            )

    @cached_property
    def samples(self) -> dict[str, Options]:
        """The options of each sample."""
        shared = {each.name: getattr(self, each.name) for each in fields(self)}
        whole = for_each("whole_sample", self.whole_sample, self.g, False)
        by_sample = self.weight is None or isinstance(self.weight, Mapping)
        weights = for_each("weight", self.weight if by_sample else None, self.g)
        samples: dict[str, Options] = {}
        for name, g in self.g.items():
            weight = weights[name]
            if weight is None:
                weight = getattr(g, "first_weight", None) if by_sample else None
            own = {"g": g, "covariance": shared["covariance"].choices[name], "weight": weight}
            with naming(name):
                samples[name] = _OwnOptions(**shared | own | {"whole_sample": whole[name]})
        if isinstance(self.weight, str):
            replace(samples[name], weight=self.weight)  # raises
        return samples

    def _check_misspecified(self) -> None:
        some_given = any(own.weight is not None for own in self.samples.values())
        for name, own in self.samples.items():
            # Beside a given weight, that of 2SLS is computed once, as a function of the data is.
            held = some_given and own.weight is None and isinstance(own.g, Instrumented)
            with naming(name):
                (replace(own, weight=own.g) if held else own)._check_misspecified()

    def joined(self, layout: Layout, bounds: list[BoundMoments]) -> tuple[Config, BoundMoments]:
        """The config and the moments of all the samples. A moment is named "sample.moment"."""
        parts = [
            ((name, *path), shape)
            for name, bound in zip(self.g, bounds, strict=True)
            for path, shape in bound.layout.parts
        ]
        moments = JointMoments(tuple(bound.moments for bound in bounds))
        bound = BoundMoments(moments, (Layout(tuple(parts)),), [])
        checks.within_limit("moments", len(bound.names), checks.MAX_MOMENTS)
        weight = None if isinstance(self.weight, Mapping) else self.weight
        degrees = [getattr(g, "degrees", DegreesOfFreedom()) for g in self.g.values()]
        rests = any(each.may_rest_on_a_row for each in degrees)
        config = self.config(layout, bound, weight)
        return replace(config, degrees=DegreesOfFreedom(may_rest_on_a_row=rests)), bound

    def data_by_sample(self, data: Any) -> dict[str, Any]:
        """The data of each sample, in the order of g."""
        if not isinstance(data, Mapping):
            raise DataError(
                f"The model has the samples {listed(self.g)}, so the data must be a dict with a "
                f"data set under each of those names, not {type(data)}."
            )
        if lacking := [name for name in self.g if name not in data]:
            raise DataError(
                f"The data have no sample {listed(lacking)}, which has moments. Pass a dict with a "
                f"data set under each of {listed(self.g)}."
            )
        if idle := [name for name in data if name not in self.g]:
            raise MomentError(
                f"Sample {listed(idle)} has no moments. Give it a function in g, or leave it out "
                "of the data."
            )
        for first, second in combinations(self.g, 2):
            if data[first] is data[second]:
                raise DataError(
                    f'Samples "{first}" and "{second}" are the same data, and the standard errors '
                    "take samples for independent. Return the moments of both from one g."
                )
        return {name: data[name] for name in self.g}


@dataclass(frozen=True)
class JointProblem(Problem):
    """One model on several data sets. Its rows are those of each sample in turn."""

    samples: dict[str, Problem] = field(default_factory=dict)

    @property
    def parts(self) -> tuple[Problem, ...]:
        pairs = zip(self.samples.values(), self.sample.parts, strict=True)
        return tuple(replace(own, sample=sample) for own, sample in pairs)

    def row_label(self, row: int) -> str:
        for name, own in self.samples.items():
            if row < own.sample.n_rows:
                return f'{own.row_label(row)} of sample "{name}"'
            row -= own.sample.n_rows
        raise IndexError(row)


def build(
    options: Options,
    data: Any,
    start: Any,
    selection: Selection,
    long_fit: LongFit = QUIET,
    first_point: Any = None,
) -> Problem:
    """`assembly.build`, for one sample or several."""
    if not isinstance(options, JointOptions):
        return assembly.build(options, data, start, selection, long_fit, first_point)
    given = {
        option: for_each(option, value, options.g, Selection._field_defaults[option])
        for option, value in selection._asdict().items()
    }
    samples = {}
    for name, dataset in options.data_by_sample(data).items():
        rows = Selection(**{option: values[name] for option, values in given.items()})
        with naming(name):
            own = options.samples[name]
            samples[name] = assembly.build(own, dataset, start, rows, long_fit, first_point)
    parts = list(samples.values())
    first, sample = parts[0], Samples.of([part.sample for part in parts])
    config, bound = options.joined(first.layout, [part.bound for part in parts])
    bound = replace(bound, counts=_moment_counts(config, sample, parts))
    with eager():
        config = several_samples.with_own_weights(config, [part.config for part in parts], sample)
    for name, least in zip(samples, several_samples.least_terms(config, sample), strict=True):
        with naming(name):
            check_terms(samples[name].sample, least)
    rest = reader.NO_COLUMNS, None, sample.n_rows, config, sample, first.start
    return JointProblem(
        options, first.layout, bound, *rest, long_fit=first.long_fit, samples=samples
    )


def _moment_counts(config: Config, sample: Samples, parts: list[Problem]) -> np.ndarray:
    """The number of rows (l,) behind each moment."""
    rows = [np.full(part.sample.n_moments, part.sample.n_rows) for part in parts]
    given = [part.bound.counts for part in parts]
    counts = np.concatenate([n if own is None else own for n, own in zip(rows, given, strict=True)])
    if (counts < np.concatenate(rows)).any() and not singular.is_exact(config, sample):
        pairwise_moments.check_vcov(config.method, config.vcov)
    return counts


def batch_model(
    options: JointOptions,
    each: Sequence[tuple[BatchModel, BoundMoments]],
    layout: Layout,
    positions: Sequence[Sequence[int]] | None = None,
) -> tuple[BatchModel, BoundMoments]:
    """Join what `assembly.build_batch_model` gave for each sample.

    `positions` say where each one's columns will stand among all. By default they follow in turn.
    """
    models, bounds = zip(*each, strict=True)
    if positions is None:
        ends = accumulate((len(bound.dtypes) for bound in bounds), initial=0)
        positions = [range(*pair) for pair in pairwise(ends)]
    config, bound = options.joined(layout, list(bounds))
    moments, places = JointMoments(tuple(model.moments for model in models)), map(tuple, positions)
    joint = JointBatchModel(config, cast(Any, moments), models=models, positions=tuple(places))
    return joint, bound


def for_batch(
    options: Options, data: Any, layout: Layout, prepare: Callable[[Options, Any, Layout], Any]
) -> tuple[BatchModel, list[Any]] | None:
    """The model and the arrays of a batch, for one sample or several.

    `prepare` gives one sample's model, moments and arrays, or None if it cannot be batched.
    """
    if not isinstance(options, JointOptions):
        alone = prepare(options, data, layout)
        return alone and (alone[0], alone[2])
    each = []
    for name, dataset in options.data_by_sample(data).items():
        with naming(name):
            each.append(prepare(options.samples[name], dataset, layout))
    if not all(each):
        return None
    model, _ = batch_model(options, [own[:2] for own in each], layout)
    return model, [array for own in each for array in own[2]]
