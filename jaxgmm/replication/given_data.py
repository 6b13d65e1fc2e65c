"""The run behind `fit_many`: one fit for each data set that the user supplies."""

from collections.abc import Iterable
from dataclasses import replace
from operator import is_not
from typing import Any

import numpy as np

from jaxgmm import checks
from jaxgmm.data import order, reader, values
from jaxgmm.data.reader import Columns
from jaxgmm.engine.batch_model import BatchModel
from jaxgmm.errors import DataError
from jaxgmm.problem import assembly, sample_means, several_samples, time_order
from jaxgmm.problem.covariances import DriscollKraay
from jaxgmm.problem.layout import Layout, read_start
from jaxgmm.problem.options import Options
from jaxgmm.problem.several_samples import JointOptions
from jaxgmm.problem.starts import check_bounds, starts_around
from jaxgmm.replication import black_boxes, jobs, runner


def run(
    options: Options, datasets: Any, start: Any, starts: Any, batch_size: int | None
) -> tuple[Layout, np.ndarray]:
    """Fit each of the data sets that are stacked on a leading axis, or held in a list."""
    layout, flat = read_start(start)
    size, listed = checks.batch_size(batch_size), isinstance(datasets, list) and bool(datasets)
    by_sample = datasets
    if isinstance(options, JointOptions) and listed:
        checked = list(map(options.data_by_sample, datasets))
        by_sample = {name: [each[name] for each in checked] for name in options.g}
    batch = None
    each_sample = options.samples.values() if isinstance(options, JointOptions) else [options]
    needs_index = listed and any(isinstance(own.covariance, DriscollKraay) for own in each_sample)
    if not (options.in_python or needs_index):
        batch = several_samples.for_batch(options, by_sample, layout, _prepared)
    if batch is None:
        each = datasets if listed else _each_data_set(options, datasets)
        job = black_boxes.BlackBoxFit(options, layout, flat, each.__getitem__, starts=starts)
        return layout, _one_by_one(job, len(each), size if options.in_python else None)
    model, arrays = batch
    check_bounds(model.config, layout, flat)
    count = _count(len(array) for array in arrays if array is not None)
    if model.moments.plan.uncounted:
        first = [None if each is None else each[0] for each in arrays]
        sample_means.check_arrays(model, first, flat, layout.names)
    given = jobs.Given(model, flat, starts_around(model.config, layout, flat, starts))
    return layout, runner.run(given, count, stacked=arrays, batch_size=size)


def _prepared(options: Options, datasets: Any, layout: Layout) -> tuple[Any, ...] | None:
    """The model, the moments and the stacked arrays of one sample, unless its dates need `fit`."""
    listed = isinstance(datasets, list) and bool(datasets)
    each = _read_each(datasets) if listed else []
    stack = _stack(each) if listed else _read_stacked(datasets)
    shapes = tuple(shape[1:] for shape in stack.shapes)
    one = replace(stack, shapes=shapes, given=lambda j: stack.raw(j)[0])
    if listed:
        one = replace(one, index=_shared_index(each, options))
    model, bound = assembly.build_batch_model(options, one, layout)
    if not listed:
        time_order.check_first(options, model, one, lambda: one)
    elif (in_order := _in_order(options, model, each)) is None:
        return None
    elif any(map(is_not, in_order, each)):
        stack = _stack(in_order)
    arrays = assembly.batch_columns(model, stack)
    stack.length([j for j, array in enumerate(arrays) if array is not None])  # or it raises
    return model, bound, arrays


def _one_by_one(job: black_boxes.BlackBoxFit, count: int, batch_size: int | None) -> np.ndarray:
    first = black_boxes.first_that_runs(job, count)[0]
    sample_means.check_first(first.config, first.sample, job.start, job.layout.names)
    return runner.run(job, count, batch_size=batch_size)


def _in_order(options: Options, model: BatchModel, each: list[Columns]) -> list[Columns] | None:
    """The data sets in time order, or None if their dates need what only `fit` does."""
    ordered = []
    for number, columns in enumerate(each):
        in_order = time_order.for_batch(options, model, columns, f"data set {number}")
        if in_order is None or (options.whole_sample and order.is_shuffled_series(in_order)):
            return None
        ordered.append(in_order)
    return ordered


def _each_data_set(options: Options, datasets: Any) -> list[Any]:
    if not isinstance(options, JointOptions):
        return _unstacked(datasets)
    given = options.data_by_sample(datasets).values()
    each = [own if isinstance(own, list) else _unstacked(own) for own in given]
    _count(map(len, each))
    return [dict(zip(options.g, one, strict=True)) for one in zip(*each, strict=True)]


def _count(lengths: Iterable[int]) -> int:
    """The number of data sets, which every sample must share."""
    count, *others = sorted(set(lengths))
    if others:
        raise DataError(
            f"One sample has {count} data sets, and another {others[-1]}. Give each as many."
        )
    return count


def _unstacked(datasets: Any) -> list[Any]:
    stack = _read_stacked(datasets)
    arrays = [np.asarray(stack.raw(j)) for j in range(len(stack.names))]
    return [stack.assemble([a[i] for a in arrays]) for i in range(stack.length(range(len(arrays))))]


def _shared_index(each: list[Columns], options: Options) -> Any:
    """The index to which cluster labels with one of their own are matched in every data set."""
    if not any(map(values.is_pandas, options.cluster_dimensions)):
        return None
    first, *others = (columns.index for columns in each)
    if first is not None and not all(map(first.equals, others)):
        raise DataError(
            "The cluster labels have a pandas index, and the data sets do not share one. Make the "
            "labels a column of each, or pass .to_numpy() if they go by position."
        )
    return first


def _read_each(datasets: list[Any]) -> list[Columns]:
    first, *others = map(reader.read, datasets)
    each = [first, *(_with_columns_of(first, other) for other in others)]
    for number, other in enumerate(each):
        if (other.names, other.shapes) != (first.names, first.shapes):
            raise DataError(
                f"Data set {number} differs from the first in its columns or its number of "
                "rows. fit_many needs one shape: call fit on each instead."
            )
    return each


def _stack(each: list[Columns]) -> Columns:
    """The columns of all the data sets, each with an axis of data sets in front."""
    first = each[0]
    shapes = tuple((len(each), *shape) for shape in first.shapes)
    return Columns(first.names, shapes, lambda j: _stacked([c.raw(j) for c in each]), first.tree)


def _read_stacked(datasets: Any) -> Columns:
    columns = reader.read(datasets)
    stacked = [shape for shape in columns.shapes if len(shape) > 1]
    if not stacked or not all(shape[0] for shape in stacked):
        raise DataError(
            "fit_many needs one or more data sets: a list of them, or arrays of shape "
            "(data sets, rows, ...). For a single data set, use fit."
        )
    return columns


def _with_columns_of(first: Columns, other: Columns) -> Columns:
    """A table with its columns in the order of the first's, if it has the same."""
    if other.names == first.names or sorted(other.names) != sorted(first.names):
        return other
    where = [other.names.index(name) for name in first.names]
    shapes = tuple(other.shapes[j] for j in where)
    return replace(other, names=first.names, shapes=shapes, given=lambda j: other.given(where[j]))


def _stacked(columns: list[Any]) -> np.ndarray:
    """The columns as one array, of objects where a missing value would round long integers."""
    stack = np.stack(columns)
    if stack.dtype.kind == "f" and (np.abs(stack) >= values.LONG).any():
        return np.stack([np.asarray(column.astype(object)) for column in columns])
    return stack
