"""The run behind `fit_many`: one fit for each data set that the user supplies."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxgmm import checks
from jaxgmm.data import reader
from jaxgmm.errors import DataError
from jaxgmm.problem import assembly
from jaxgmm.problem.layout import Layout, read_start
from jaxgmm.problem.options import Options
from jaxgmm.replication import jobs, runner


def run(
    options: Options, datasets: Any, start: Any, batch_size: int | None
) -> tuple[Layout, np.ndarray]:
    """Fit each of the data sets that are stacked on a leading axis, or held in a list."""
    layout, flat = read_start(start)
    stack = _stack(datasets)
    one = replace(
        stack, shapes=tuple(shape[1:] for shape in stack.shapes), raw=lambda j: stack.raw(j)[0]
    )
    model, _ = assembly.build_batch_model(options, one, layout)
    assembly.check_bounds(model.recipe, layout, flat)
    arrays = assembly.batch_columns(model, stack)
    count = stack.length([j for j, array in enumerate(arrays) if array is not None])
    plan = model.moments.plan
    job = jobs.Given(model, flat, one.length(plan.read) * plan.row_width)
    results = runner.run(job, count, stacked=arrays, batch_size=checks.batch_size(batch_size))
    return layout, results


def _stack(datasets: Any) -> reader.Columns:
    """The columns of all the data sets, each with an axis of data sets in front."""
    if isinstance(datasets, list) and datasets:
        each = [reader.read(dataset) for dataset in datasets]
        first = each[0]
        for number, other in enumerate(each):
            if (other.names, other.shapes) != (first.names, first.shapes):
                raise DataError(
                    f"Data set {number} differs from the first in its columns or its number of "
                    "rows. fit_many needs one shape: call fit on each instead."
                )
        shapes = tuple((len(each), *shape) for shape in first.shapes)
        return reader.Columns(
            first.names, shapes, lambda j: np.stack([c.raw(j) for c in each]), first.tree
        )
    columns = reader.read(datasets)
    stacked = [shape for shape in columns.shapes if len(shape) > 1]
    if not stacked or not all(shape[0] for shape in stacked):
        raise DataError(
            "fit_many needs one or more data sets: a list of them, or arrays of shape "
            "(data sets, rows, ...). For a single data set, use fit."
        )
    return columns
