"""Where a model needs its rows in time order, and `time=` has not given it."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxgmm.data import order
from jaxgmm.data.reader import Columns
from jaxgmm.engine.arrays import stepwise
from jaxgmm.engine.batch_model import BatchModel
from jaxgmm.engine.moments import Moments
from jaxgmm.engine.sample import Sample
from jaxgmm.errors import DataError
from jaxgmm.problem.covariances import HAC
from jaxgmm.problem.options import Options

if TYPE_CHECKING:
    from jaxgmm.problem.assembly import Problem


class Use(NamedTuple):
    """What takes the rows as consecutive periods, in the terms of `order.check`."""

    name: str
    reversible: bool = False


def use_of_order(options: Options, columns: Columns, read: int, returned: int) -> Use | None:
    """That of a model whose g reads and returns so many rows, if it has any."""
    hac = options.covariance if isinstance(options.covariance, HAC) else None
    if returned == read:
        return None if hac is None else Use("HAC", reversible=not hac.prewhiten)
    # A g that returns as many rows for each unit of a panel has kept the units apart.
    if hac is None and (n_units := order.units_of_grid(columns)) and returned % n_units == 0:
        return None
    return Use("g, which returns fewer rows than it reads,")


def check_closure(options: Options, moments: Moments, n_rows: int) -> None:
    """Refuse to sort the rows under a g that holds values of its own for each."""
    held = list(moments.constants)
    if options.black_box and inspect.isfunction(options.g):
        found = inspect.getclosurevars(options.g)
        held = [*found.nonlocals.values(), *found.globals.values()]
    if shapes := [shape for shape in map(_shape, held) if n_rows in shape]:
        raise DataError(
            "g gets the rows in the order of the dates in the index, and they stand in another. It "
            f"also holds an array of shape {shapes[0]}, which would not follow them. Make that a "
            "column of the data, or call sort_index() on the table before you build it."
        )


def _shape(value: Any) -> tuple[int, ...]:
    shape = getattr(value, "shape", ())
    return shape if isinstance(shape, tuple) else ()


def check_whole_sample(columns: Columns, sample: Sample, start: np.ndarray) -> None:
    """Refuse rows that are out of order by their dates, if their order matters to g."""
    if not order.is_shuffled_series(columns):
        return
    other, point = np.random.default_rng(0).permutation(sample.n_rows), 1.01 * start + 0.01
    with stepwise():
        ours, theirs = (np.asarray(each.rows(point)) for each in (sample, _taken(sample, other)))
    rounding = 1e-6 * np.abs(np.nan_to_num(ours)).max(1, keepdims=True)
    if (np.abs(ours[:, other] - theirs) > rounding).any():
        order.check(columns, "g, which depends on the order of the rows,")


def dated(problem: "Problem", use: str, reversible: bool = False, gaps: bool = False) -> "Problem":
    """A fitted problem with the calendar that a later `use` is to follow, as in `order.dated`."""
    read = problem.total_rows if problem.kept is None else len(problem.kept)
    if problem.sample.n_rows != read:  # the rows of the moments have no dates of their own
        order.check(problem.columns, use, reversible, gaps=gaps)
        return problem
    return replace(problem, columns=order.dated(problem.columns, use, reversible, gaps=gaps))


def sorted_rows(problem: "Problem", use: str) -> "Problem":
    """A fitted problem with the rows of a single series in time order. It may have gaps."""
    problem = dated(problem, use, gaps=True)
    calendar, kept = problem.columns.calendar, problem.kept
    if calendar is None or calendar.has_units(kept):
        return problem
    if (np.diff(rows := np.argsort(calendar.timeline(kept, 1).dates)) == 1).all():
        return problem
    return replace(
        problem, kept=rows if kept is None else kept[rows], sample=_taken(problem.sample, rows)
    )


def _taken(sample: Sample, rows: np.ndarray) -> Sample:
    def take(values: Any) -> Any:
        return None if values is None else np.asarray(values)[rows]

    return replace(
        sample,
        columns=tuple(map(take, sample.columns)),
        clusters=tuple(map(take, sample.clusters)),
        weights=take(sample.weights),
        dates=take(sample.dates),
    )


def for_batch(options: Options, model: BatchModel, columns: Columns, where: str) -> Columns | None:
    """A data set with its rows as consecutive periods, or None if they have gaps or units.

    `where` names the data set in a message.
    """
    if not (options.whole_sample or isinstance(options.covariance, HAC)):
        return columns
    total = columns.length(model.moments.plan.read)
    if options.whole_sample and (columns := order.sorted_by_index(columns)).calendar:
        check_closure(options, model.moments, total)
    if use := use_of_order(options, columns, total, model.moments.plan.rows_from(total)):
        advice = "Sort its rows, or call fit with time= and unit=."
        columns = order.dated(columns, f"In {where}, {use.name}", use.reversible, advice)
    if (calendar := columns.calendar) is None:
        return columns
    rows, by_position = calendar.order, any(labels is not None for labels in model.labels)
    if len(rows) < total or by_position or not calendar.timeline(rows, 1).unbroken:
        return None
    given = columns
    return replace(
        columns, given=lambda j: given.raw(j).take(rows, axis=0), index=None, calendar=None
    )


def check_first(
    options: Options, model: BatchModel, shapes: Columns, first: Callable[[], Columns]
) -> None:
    """Refuse stacked or simulated data sets if the dates of the `first` are not consecutive."""
    if not any(map(order.names_dates, shapes.names)):
        return
    total = shapes.length(model.moments.plan.read)
    returned = model.moments.plan.rows_from(total)
    if returned != total or isinstance(options.covariance, HAC):
        advice = (
            "Each data set must be one series in time order. For a panel, use Cluster on the unit, "
            "or call fit on each with time= and unit=."
        )
        if use := use_of_order(options, columns := first(), total, returned):
            order.check(columns, *use, advice)
