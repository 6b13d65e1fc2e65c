"""A model on its data, checked and ready for the engine."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm.engine.covariance import least_terms
from jaxgmm.engine.recipe import Recipe
from jaxgmm.engine.sample import Sample
from jaxgmm.engine.template import Template
from jaxgmm.errors import DataError, OptionError, listed
from jaxgmm.inputs import checks, covariances, data, functions, indexing, moments, rows
from jaxgmm.inputs.data import Columns
from jaxgmm.inputs.layout import Layout, read_start
from jaxgmm.inputs.memory import own_copy
from jaxgmm.inputs.moments import Bound
from jaxgmm.inputs.options import Options, check_square


@dataclass(frozen=True)
class Problem:
    """One model on one data set."""

    options: Options
    layout: Layout
    bound: Bound
    columns: Columns
    kept: np.ndarray | None  # the positions of the rows used, or None for all
    total_rows: int
    recipe: Recipe
    sample: Sample
    start: np.ndarray  # (k,)

    def row_label(self, row: int) -> str:
        """A row of the sample as the user knows it."""
        return rows.row_label(self.columns, row if self.kept is None else int(self.kept[row]))


def build(options: Options, dataset: Any, start: Any, missing: str, weights: Any) -> Problem:
    """Check one data set and convert it."""
    checks.double_precision()
    drop = checks.one_of("missing", missing, ("raise", "drop")) == "drop"
    layout, flat = read_start(start)
    columns = data.read(dataset)
    if not any(shape and shape[0] for shape in columns.shapes):
        raise DataError("The data have no rows. Check how they were selected.")
    bound = moments.bind(options.g, columns, layout, options.whole_sample)
    used = rows.select(columns, bound.moments, options.cluster_ways, weights, drop)
    if options.whole_sample and used.kept is not None:
        bound = moments.bind(options.g, columns, layout, True, used.count)
    sample = _sample(options, bound, used)
    indexing.check_moments(bound.moments, sample.columns)

    weight = options.weight
    if callable(weight):
        with functions.explained("The weight function", columns.names):
            weight = weight(_whole_data(columns, bound, used))
    recipe = options.recipe(layout, bound, weight)
    _check_size(sample, recipe)
    check_bounds(recipe, layout, flat)
    return Problem(options, layout, bound, columns, used.kept, used.total, recipe, sample, flat)


def build_template(options: Options, columns: Columns, layout: Layout) -> tuple[Template, Bound]:
    """Prepare for data sets shaped like `columns`, whose values are not known yet."""
    checks.double_precision()
    bound = moments.bind(options.g, columns, layout, options.whole_sample)
    indexing.check_function(bound.moments.plan.source, bound.moments.constants, "g")
    total = columns.length(bound.moments.plan.read)
    weight = None
    if callable(options.weight):
        weight = functions.trace_user(
            lambda *values: jnp.asarray(options.weight(columns.assemble(values)), float),
            *map(jax.ShapeDtypeStruct, columns.shapes, bound.dtypes),
            what="The weight function",
            names=columns.names,
        )
        check_square(weight.output.shape, len(bound.names), "The weight")
    labels: list[Any] = []
    label_columns: list[int | None] = []
    for way in options.cluster_ways:
        named = np.ndim(way) == 0
        label_columns.append(columns.position(way, "the cluster labels") if named else None)
        labels.append(None if named else _shared_labels(columns, way, total))
    recipe = options.recipe(layout, bound, None if weight else options.weight)
    return Template(recipe, bound.moments, weight, tuple(labels), tuple(label_columns)), bound


def template_columns(template: Template, columns: Columns) -> list[Any]:
    """The columns as numbers. One that nothing reads is left out, as a None."""
    needed = {*template.moments.plan.read, *template.label_columns}
    if template.weight is not None:
        needed.update(template.weight.graph.inputs_read)
    arrays: list[Any] = []
    for j in range(len(columns.names)):
        raw = columns.raw(j) if j in needed else None
        if j in template.label_columns and not isinstance(raw, jax.Array):
            labels = np.asarray(raw)
            if labels.dtype.kind not in "fiub":
                codes = rows.cluster_codes([labels.ravel()])[0].reshape(labels.shape)
                raw = np.where(data.is_missing(labels), np.nan, codes)
        arrays.append(None if raw is None else data.numbers(raw, f'Column "{columns.names[j]}"'))
    graph = template.moments.plan.source
    for j in template.moments.plan.read:
        whole = graph.types[graph.inputs[j]].dtype.kind != "f"
        if whole and isinstance(arrays[j], np.ndarray) and np.isnan(arrays[j]).any():
            raise DataError(
                f'Column "{columns.names[j]}" has missing values, and g needs it as integers or '
                "booleans, which cannot hold one. Drop those rows first."
            )
    return arrays


def check_bounds(recipe: Recipe, layout: Layout, start: Any) -> None:
    """Refuse a start that lies outside the bounds."""
    if recipe.region.bounds is None or not isinstance(start, np.ndarray):
        return
    lower, upper = recipe.region.bounds
    outside = np.atleast_2d((start < lower) | (start > upper)).any(0)
    if outside.any():
        raise OptionError(
            f"The start of {listed(np.array(layout.names)[outside])} lies outside its bounds. "
            "Move the start, or widen the bounds."
        )


def other_starts(problem: Problem, starts: Any) -> np.ndarray | None:
    """The starts beside the first, shape (starts, k): those listed, or a count of them in all."""
    if starts is None:
        return None
    if isinstance(starts, str) or not (isinstance(starts, Sequence) or np.ndim(starts)):
        count = checks.whole_number("starts, if not a list of start values,", starts)
        checks.within_limit("starts", count, checks.MAX_STARTS)
        return _scatter(problem, count - 1)
    if hasattr(starts, "iloc"):
        starts = starts.to_dict("records") if starts.ndim == 2 else list(starts)
    if len(starts) == 0:
        raise OptionError("starts is empty. Give a count, or a list of start values.")
    checks.within_limit("starts", len(starts), checks.MAX_STARTS)
    flat = np.array([_listed_start(problem.layout, start) for start in starts])
    check_bounds(problem.recipe, problem.layout, flat)
    return flat


def _listed_start(layout: Layout, start: Any) -> Any:
    own, flat = read_start(start, "starts")
    return (
        flat if own.parts == (((), ()),) and layout.size == 1 else layout.flatten(start, "starts")
    )


def _scatter(problem: Problem, count: int) -> np.ndarray:
    """A Latin hypercube over the bounds, or within three times the size of the start."""
    start = problem.start
    lower, upper = problem.recipe.region.bounds or (start - np.inf, start + np.inf)
    reach = 3 * np.where(start == 0, 1.0, np.abs(start))
    boxed = np.isfinite(lower) & np.isfinite(upper)
    low = np.where(boxed, lower, np.maximum(lower, start - reach))
    high = np.where(boxed, upper, np.minimum(upper, start + reach))
    cells = np.tile(np.arange(count)[:, None], len(start))
    cells = np.random.default_rng(0).permuted(cells, axis=0)
    return np.asarray(low + (high - low) * (cells + 0.5) / max(count, 1))


def _sample(options: Options, bound: Bound, used: rows.Rows) -> Sample:
    dtypes = [bound.dtypes[j] for j in bound.moments.plan.read]
    codes = rows.cluster_codes(used.labels)
    sample = Sample(
        bound.moments,
        tuple(map(own_copy, used.columns, dtypes)),
        weights=None if used.weights is None else own_copy(used.weights, np.float64),
        clusters=tuple(own_copy(way, np.int64) for way in codes),
        cluster_slots=tuple(int(way.max()) + 1 for way in codes),
    )
    if isinstance(options.covariance, covariances.Known):
        return replace(sample, known_cov=own_copy(options.covariance.matrix, np.float64))
    kept = used.kept
    gaps = kept is not None and kept[-1] - kept[0] >= len(kept)
    if sample.n_rows != used.count and (gaps or codes or used.weights is not None):
        raise DataError(
            f"g returns {sample.n_rows} rows for {used.count} rows of data, so weights, clusters "
            "and gaps cannot be matched to them. Build the lags as columns of the data instead."
        )
    if kept is not None and gaps and isinstance(options.covariance, covariances.HAC):
        dates = own_copy(kept - kept[0], np.int64)
        return replace(sample, dates=dates, n_dates=int(kept[-1] - kept[0]) + 1)
    return sample


def _check_size(sample: Sample, recipe: Recipe) -> None:
    """Refuse a sample with too few rows or clusters for Ω to have full rank."""
    if sample.known_cov is not None:
        return
    unit, terms = "rows", sample.n_rows
    if sample.clusters:
        unit, terms = "clusters", min(sample.cluster_slots)
    least = least_terms(recipe.covariance, sample)
    if terms < least:
        raise DataError(
            f"There are too few {unit}: {terms} {unit} for {sample.n_moments} moments, whose "
            f"covariance needs at least {least}. Use fewer moments or more {unit}."
        )
    window = recipe.covariance.window
    if recipe.covariance.kind == "hac" and not isinstance(window.bandwidth, str):
        dates = max(sample.n_rows, sample.n_dates)
        if window.bandwidth > dates:
            raise OptionError(
                f"The HAC bandwidth, {window.bandwidth:g}, reaches past the {dates} rows of the "
                "sample. Use fewer lags."
            )


def _shared_labels(columns: Columns, way: Any, total: int) -> Any:
    _, labels = rows.beside(columns, way, "the cluster labels", total)
    if isinstance(labels, jax.core.Tracer):
        return labels
    if data.is_missing(np.asarray(labels)).any():
        raise DataError("The cluster labels have missing values. Give every row a cluster.")
    return rows.cluster_codes([np.asarray(labels)])[0]


def _whole_data(columns: Columns, bound: Bound, used: rows.Rows) -> Any:
    """The rows used, in the form that a weight function receives."""

    def column(position: int) -> np.ndarray:
        return used.take(columns.numbers(position)).astype(bound.dtypes[position])

    if isinstance(columns.tree, tuple):
        return _Lazy(columns.tree, column)

    def if_numeric(position: int) -> Any:
        try:
            return column(position)
        except (DataError, IndexError):
            return columns.raw(position)

    return columns.assemble([if_numeric(j) for j in range(len(columns.names))])


@dataclass(frozen=True)
class _Lazy(Mapping[Any, np.ndarray]):
    """A table's columns, each converted when it is asked for."""

    columns: tuple[Any, ...]
    column: Any

    def __getitem__(self, key: Any) -> np.ndarray:
        if key not in self.columns:
            raise KeyError(key)
        return np.asarray(self.column(self.columns.index(key)))

    def __iter__(self) -> Iterator[Any]:
        return iter(self.columns)

    def __len__(self) -> int:
        return len(self.columns)
