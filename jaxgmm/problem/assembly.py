"""A model on its data, checked and ready for the engine."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm.data import order, reader, rows, values
from jaxgmm.data.black_box_table import LazyTable
from jaxgmm.data.memory import own_copy
from jaxgmm.data.reader import Columns
from jaxgmm.data.rows import Selection
from jaxgmm.engine.batch_model import BatchModel
from jaxgmm.engine.config import Config, Estimate
from jaxgmm.engine.sample import MomentFunction, Sample
from jaxgmm.errors import DataError, MomentError, OptionError
from jaxgmm.problem import (
    black_box,
    calibration,
    covariances,
    moment_function,
    sample_size,
    time_order,
    timeline,
)
from jaxgmm.problem.layout import Layout, read_start
from jaxgmm.problem.moment_function import BoundMoments
from jaxgmm.problem.options import QUIET, LongFit, Options, check_square
from jaxgmm.problem.starts import check_bounds
from jaxgmm.tracing import flags, indexing, user_functions
from jaxgmm.tracing.graph import is_traced


@dataclass(frozen=True)
class Problem:
    """One model on one data set."""

    options: Options
    layout: Layout
    bound: BoundMoments
    columns: Columns
    kept: np.ndarray | None  # the positions of the rows in the order used, or None for all
    total_rows: int
    config: Config
    sample: Sample
    start: np.ndarray  # (k,)
    residual: MomentFunction | None = None  # g's `hidden_residual`, traced for later tests
    long_fit: LongFit = QUIET
    missing: str = "raise"  # further moments on these rows treat their gaps alike
    # Fits the rows `first` to `end`, for a model that needs more than the estimator to refit.
    refit: "Callable[[Problem, int, int], Estimate] | None" = None

    @property
    def parts(self) -> tuple["Problem", ...]:
        """The problem of each independent sample."""
        return (self,)

    def take(self, column: np.ndarray) -> np.ndarray:
        """The rows used of a column of the data, in the order used."""
        return column if self.kept is None else column[self.kept]

    def row_label(self, row: int) -> str:
        """A row of the sample as the user knows it."""
        return rows.row_label(self.columns, row if self.kept is None else int(self.kept[row]))


def build(
    options: Options,
    dataset: Any,
    start: Any,
    selection: Selection,
    long_fit: LongFit = QUIET,
    first_point: np.ndarray | None = None,
) -> Problem:
    """Check one data set and convert it. A black box runs at `first_point`, or at the start."""
    long_fit.check(options)
    layout, flat = read_start(start)
    if layout.fixed and hasattr(options.g, "in_layout"):  # a score, which must know what is free
        options = replace(options, g=options.g.in_layout(layout))
    columns = reader.read(dataset)
    if not any(shape and shape[0] for shape in columns.shapes):
        raise DataError("The data have no rows. Check how they were selected.")
    given = columns = rows.opened(columns, selection)
    if whole := options.whole_sample or options.black_box:
        columns = order.sorted_by_index(columns)
    selection = selection._replace(ways=options.cluster_dimensions)
    if options.black_box:
        constraints = options.constraints(layout)
        check_bounds(Config(constraints=constraints), layout, flat)
        points = [p for p in (first_point, flat) if p is not None and len(p) == len(flat)]
        points = [np.clip(point, *constraints.reach(len(flat))) for point in points]
        flat = points[-1]
        bound, used = _run_black_box(options, columns, layout, selection, points)
    else:
        bind = partial(moment_function.bind, options.g, columns, layout, smooth=options.smooth)
        bound = bind(options.whole_sample)
        used = rows.select(columns, bound.moments, selection)
        if options.whole_sample and used.count < used.total:
            bound = bind(True, used.count)
    if columns is not given:
        time_order.check_closure(options, bound.moments, used.count)
    if selection.missing == "pairwise":
        from jaxgmm.problem import pairwise

        like = None
        if layout.movable_paths and not options.black_box:
            free = layout.releasing(layout.movable_paths)
            with suppress(MomentError):  # they cannot move, and no derivative will be taken in them
                how = options.whole_sample, used.count, bound.dtypes, options.smooth
                like = moment_function.bind(options.g, columns, free, *how).moments
            like = like if like and like.plan.read == bound.moments.plan.read else None
        bound, used, _ = masked = pairwise.masked(bound, used, flat, drop=True, like=like)
        options = pairwise.checked(options, masked, layout.size)
    elif selection.missing == "keep":
        rows.check_floats(columns, bound.moments.plan.read, used.columns, bound.dtypes)
    problem = assemble(options, layout, bound, columns, used, flat, long_fit)
    problem = calibration.with_noise(replace(problem, missing=selection.missing))
    if (hidden := getattr(options.g, "hidden_residual", None)) and not whole:
        residual = moment_function.bind(hidden, columns, layout, whole_sample=False)
        return replace(problem, residual=residual.moments)
    return problem


def assemble(
    options: Options,
    layout: Layout,
    bound: BoundMoments,
    columns: Columns,
    used: rows.Rows,
    start: np.ndarray,
    long_fit: LongFit = QUIET,
) -> Problem:
    """Join a moment function of any kind to the rows that it reads, and check the two."""
    columns, sample = timeline.in_time(options, columns, used, _sample(options, bound, used))
    bound.moments.check_lookups(sample.columns)
    if bound.moments.plan.whole_sample and sample.n_rows == used.count:
        time_order.check_whole_sample(columns, used.kept, sample, start)

    weight = options.weight
    if callable(weight):
        if not options.black_box:
            flags.check()  # it is called here and now, and may compute with JAX
        with user_functions.explained("The weight function", columns.names):
            weight = weight(_whole_data(columns, bound, used))
    config = options.config(layout, bound, weight)
    sample_size.check(sample, config)
    check_bounds(config, layout, start)
    bound = replace(bound, moments=bound.moments.fixing(config.constraints.fixed_positions))
    sample = replace(sample, moments=bound.moments)
    long_fit = replace(long_fit, origin=start)
    start = np.clip(start, *config.constraints.reach(len(start)))
    arrays = used.kept, used.total, config, sample, start
    return Problem(options, layout, bound, columns, *arrays, long_fit=long_fit)


def _run_black_box(
    options: Options, columns: Columns, layout: Layout, selection: Selection, points: list[Any]
) -> tuple[BoundMoments, rows.Rows]:
    """Bind a black box at the first of the `points` at which it runs."""
    select = partial(rows.select_in, columns, selection)
    for point in points[:-1]:
        with suppress(black_box.FailedAtStartError):
            return black_box.bind(options.g, columns, layout, point, select)
    return black_box.bind(options.g, columns, layout, points[-1], select)


def build_batch_model(
    options: Options, columns: Columns, layout: Layout
) -> tuple[BatchModel, BoundMoments]:
    """Prepare for data sets shaped like `columns`, whose values are not known yet."""
    if options.in_python:
        python = "a black box" if options.black_box else "a solver in Python"
        raise OptionError(
            f"estimate is a JAX function, and cannot run {python}. Use fit, fit_many or "
            "monte_carlo."
        )
    if isinstance(options.covariance, covariances.DriscollKraay):
        raise OptionError(
            "DriscollKraay needs each row's date and unit, which arrays do not carry. Give "
            "fit_many a list of tables with both in their index, or let g return the sum over the "
            "units at each date, under HAC(lags)."
        )
    whole, smooth = options.whole_sample, options.smooth
    bound = moment_function.bind(options.g, columns, layout, whole, smooth=smooth)
    traced = bound.moments.traced
    indexing.check_function(traced.plan.source, traced.constants, "g")
    total = columns.length(bound.moments.plan.read)
    weight = None
    if callable(options.weight):
        weight = user_functions.trace_user(
            lambda *arrays: jnp.asarray(options.weight(columns.assemble(arrays)), float),
            *map(jax.ShapeDtypeStruct, columns.shapes, bound.dtypes),
            what="The weight function",
            names=columns.names,
        )
        indexing.check_function(weight.graph, weight.constants, "The weight function", False)
        check_square(weight.output.shape, len(bound.names), "The weight")
    labels: list[Any] = []
    label_columns: list[int | None] = []
    for codes in options.cluster_dimensions:
        named = np.ndim(codes) == 0
        label_columns.append(columns.position(codes, "the cluster labels") if named else None)
        labels.append(None if named else _shared_labels(columns, codes, total))
    config = options.config(layout, bound, None if weight else options.weight)
    n_rows = bound.moments.plan.rows_from(total)
    if labels and n_rows != total:
        raise timeline.unmatched(n_rows, total)
    sample_size.check_bandwidth(config, n_rows)
    sample_size.check_cosines(config, bound.moments.plan, n_rows)
    moments = traced.fixing(config.constraints.fixed_positions)
    return BatchModel(config, moments, weight, tuple(labels), tuple(label_columns)), bound


def batch_columns(model: BatchModel, columns: Columns) -> list[Any]:
    """The columns as numbers. One that nothing reads is left out, as a None."""
    needed = set(model.moments.plan.read)
    if model.weight is not None:
        needed.update(model.weight.graph.inputs_read)
    arrays = [columns.numbers(j) if j in needed else None for j in range(len(columns.names))]
    for j in {j for j in model.label_columns if j is not None} - needed:
        arrays[j] = _batch_labels(columns.raw(j), columns.names[j])
    graph = model.moments.plan.source
    for j in model.moments.plan.read:
        whole = graph.types[graph.inputs[j]].dtype.kind != "f"
        if whole and isinstance(array := arrays[j], np.ndarray) and (array % 1 != 0).any():
            raise DataError(
                f'Column "{columns.names[j]}" has missing values or fractions, and g needs it as '
                "integers or booleans, which cannot hold them. Drop those rows first."
            )
    return arrays


def _batch_labels(column: Any, name: str) -> Any:
    """Cluster labels as numbers, with NaN where one is missing."""
    if isinstance(column, jax.Array):
        return column
    column = values.blanks_as_missing(column, name, drop=False)
    labels, gap = values.labels(column, f'The labels "{name}"')
    if labels.dtype.kind in "fiub" and not gap.any():
        return labels
    return np.where(gap, np.nan, values.codes(labels.ravel()).reshape(labels.shape))


def _sample(options: Options, bound: BoundMoments, used: rows.Rows) -> Sample:
    # A function that reads no column of the data has one matrix of its own.
    dtypes = [bound.dtypes[j] for j in bound.moments.plan.read] or [np.dtype(float)]
    codes = rows.cluster_codes(used.labels)
    sample = Sample(
        bound.moments,
        used.columns if options.black_box else tuple(map(own_copy, used.columns, dtypes)),
        weights=None if used.weights is None else own_copy(used.weights, np.float64),
        clusters=tuple(own_copy(grouping, np.int64) for grouping in codes),
        cluster_slots=tuple(int(grouping.max()) + 1 for grouping in codes),
    )
    if isinstance(options.covariance, covariances.Known):
        return replace(sample, known_cov=own_copy(options.covariance.matrix, np.float64))
    return sample


def _shared_labels(columns: Columns, codes: Any, total: int) -> Any:
    if is_traced(codes):
        return rows.beside(columns, codes, "the cluster labels", total)[1]
    _, labels, gap = rows.labelled(columns, codes, "the cluster labels", total)
    if gap.any():
        raise DataError("The cluster labels have missing values. Give every row a cluster.")
    return values.codes(labels)


def _whole_data(columns: Columns, bound: BoundMoments, used: rows.Rows) -> Any:
    """The rows used, in the form that a weight function receives."""

    def column(position: int) -> np.ndarray:
        return used.take(columns.numbers(position)).astype(bound.dtypes[position])

    if isinstance(columns.tree, tuple):
        return LazyTable(columns.tree, column)

    def if_numeric(position: int) -> Any:
        try:
            return column(position)
        except (DataError, IndexError):
            return columns.raw(position)

    return columns.assemble([if_numeric(j) for j in range(len(columns.names))])
