"""Matching any statistics of a data set to those of simulated ones."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm import checks
from jaxgmm.data import reader
from jaxgmm.engine.recipe import Estimate
from jaxgmm.errors import (
    CovarianceError,
    InferenceWarning,
    MomentError,
    OptionError,
    listed,
    suggestion,
    warn,
)
from jaxgmm.inference.distributions import two_sided_pvalues
from jaxgmm.model import GMM
from jaxgmm.models import arguments
from jaxgmm.models.structural import observed_statistics
from jaxgmm.models.structural.labelled import by_label
from jaxgmm.models.structural.minimum_distance import distance
from jaxgmm.models.structural.observed_statistics import Observed
from jaxgmm.problem import black_box, covariances, parameter_functions
from jaxgmm.problem.assembly import Problem
from jaxgmm.problem.layout import Layout, read_start
from jaxgmm.replication import jobs
from jaxgmm.replication.black_boxes import generator
from jaxgmm.report.table import Figures, Summary, Table
from jaxgmm.results.fit import Fit
from jaxgmm.tracing import user_functions

_MAX_DRAWS = 100_000
_NUMBERS_AT_ONCE = 2**20  # of the data sets that are simulated side by side
# Apart from the keys of `monte_carlo` and `split`, which may have made the data from one seed.
_FIRST_KEY = 2**31
_OF_MODEL = ("bounds", "constraint", "black_box", "smooth", "drop_redundant")
_OF_FIT = ("starts", "verbose", "executor", "checkpoint", "missing", "time", "unit")
_SAME_DRAWS = (
    "simulate does not use its key, so its data sets are not independent draws that stay the same "
    "at every b. Draw from its first argument, or pass draws=1."
)
_ROBUST = covariances.Robust()


class MatchedFit(Fit):
    """The result of `match_moments`: a `Fit` that also sets the data against the model."""

    def __init__(self, problem: Problem, estimate: Estimate) -> None:
        super().__init__(problem, estimate)
        self._observed = np.asarray(problem.sample.columns[0][0])
        self._observed_errors = np.sqrt(np.diag(self.moment_cov))
        self._gap_ratios = np.full(len(self._observed), np.nan)
        if self.converged:
            self._gap_ratios = self.mean_moments()._columns()["z"]

    def statistics(self) -> Figures:
        """Each statistic in the `data`, with its `std_error`, and in the `model` at the estimate.

        `z` tests their difference, allowing for the estimate and for the simulation noise, as in
        `mean_moments`. A statistic that the estimate matches exactly has none.
        """
        return Figures(self._matched())

    def summary(self) -> Summary:
        """The estimates and then the statistics, with `to_markdown`, `to_html` and `to_latex`."""
        return Summary(self._table(), self._matched())

    def _matched(self) -> Table:
        columns = {
            "data": self._observed,
            "std_error": self._observed_errors,
            "model": self._observed - self._estimate.solution.mean,
            "z": self._gap_ratios,
            "pvalue": two_sided_pvalues(self._gap_ratios),
        }
        return Table(self._moment_names, columns, ["Data against model"])

    def _table(self) -> Table:
        table = super()._table()
        title = table.head[-1].replace("Minimum distance", "Matched statistics")
        return replace(table, head=[*table.head[:-1], title])


def match_moments(
    simulate: Callable[[Any, Any], Any],
    statistics: Callable[[Any], Any],
    data: Any,
    start: Any,
    *,
    draws: int,
    seed: int,
    covariance: covariances.Choice = _ROBUST,
    weight: Any = "efficient",
    **options: Any,
) -> MatchedFit:
    """Choose b so that the mean statistics of simulated data sets come close to those of the data.

    It minimises d'Wd, where d = statistics(data) - Σₛ statistics(simulate(keyₛ, b)) / S, with the
    same keys at every b. The covariance of d is that of the data's statistics, from resamples,
    times 1 + n / (S m) for the noise of S simulated data sets of m rows (McFadden, 1989).

    Args:
        simulate: `simulate(key, b)` returns one data set. With `black_box=True` it is any Python,
            and its key is a NumPy `Generator`.
        statistics: A function of a whole data set that returns an array, or a dict or a Series,
            whose labels the simulated data sets must give too.
        data: A table, an array or a dict of arrays, with the observations on the first axis.
        start: Start values.
        draws: S, the number of simulated data sets.
        seed: The seed of those and of the resamples.
        covariance: `Robust()` resamples rows, `Cluster(by)` clusters, and `HAC()` blocks of rows.
        weight: "efficient", "diagonal" for the inverse variances alone, or a matrix.
        **options: `bounds`, `constraint`, `black_box`, `smooth` and `drop_redundant` as in `GMM`,
            and those of `GMM.fit` but `weights`.

    Example:
        >>> import jax, numpy as np
        >>> from jaxgmm import models
        >>> def simulate(key, b):
        ...     return b["scale"] * jax.random.normal(key, (5000,))
        >>> data = np.random.default_rng(0).normal(0, 2, 5000)
        >>> fit = models.match_moments(
        ...     simulate, lambda x: {"sd": x.std()}, data, {"scale": 1.0}, draws=10, seed=0
        ... )
        >>> print(round(fit.params["scale"], 1), round(fit.std_errors["scale"], 2))
        2.0 0.02
    """
    arguments.needs_function("simulate", simulate, "simulate(key, b)")
    arguments.needs_function("statistics", statistics, "of a whole data set")
    draws, seed = checks.whole_number("draws", draws), checks.seed(seed)
    checks.within_limit("draws", draws, _MAX_DRAWS)
    _check_options(options, weight)
    in_python = checks.flag("black_box", options.get("black_box", False))
    layout, flat = read_start(start)
    flat = at_fixed_values(flat, options.get("constraint"), layout)

    selection = arguments.selection(options | {"covariance": covariance})
    observed = observed_statistics.measure(statistics, data, covariance, selection, seed, in_python)
    kind = _InPython if in_python else _Traced
    simulated = kind(simulate, statistics, observed.layout, draws, seed)
    rows = simulated.rows(layout, flat, observed)
    inflation = 1 + observed.n_rows / (draws * rows)

    cov = observed.cov * inflation
    model = GMM(
        distance(simulated, observed.layout, observed.layout.unflatten(observed.values)),
        method="one-step",
        covariance=covariances.Known(cov),
        weight=_weight(weight, cov, observed, options.get("drop_redundant", False)),
        **{name: options[name] for name in _OF_MODEL if name in options},
    )
    how = (arguments.selection({}), options.get("starts"), arguments.long_fit(options))
    fit = model._fit(MatchedFit, observed.values[None], start, *how)
    fit._observed_errors = np.sqrt(np.diag(observed.cov))
    fit._conventions |= {
        "First weight": weight if isinstance(weight, str) else "given matrix",
        "Moment covariance": observed.described,
        "Simulation": f"{draws} data set(s) of {rows} rows for n = {observed.n_rows}, seed {seed}",
    }
    fit._alerts += observed.cautions
    for caution in observed.cautions:
        warn(caution, InferenceWarning)
    return fit


def _check_options(options: dict[str, Any], weight: Any) -> None:
    for name in options:
        if name not in (*_OF_MODEL, *_OF_FIT):
            advice = suggestion(name, [*_OF_MODEL, *_OF_FIT, "covariance", "weight", "draws"])
            if name in ("method", "vcov", "small_sample", "solver", "weights", "whole_sample"):
                advice = "It is one step of minimum distance, on statistics that you define."
            raise checks.UnknownOptionError(f'match_moments has no option "{name}". {advice}')
    if isinstance(weight, str):
        checks.one_of("weight", weight, ("efficient", "diagonal"))
    elif weight is None or callable(weight):
        raise OptionError('weight must be "efficient", "diagonal" or a matrix.')


def _weight(weight: Any, cov: np.ndarray, observed: Observed, drops: bool) -> Any:
    """The weight as `GMM` takes it, where None is the efficient one."""
    if not isinstance(weight, str):
        return weight
    constant = np.diag(cov) <= (1e-14 * observed.values) ** 2
    if constant.any() and not (drops and weight == "efficient"):
        raise CovarianceError(
            f"Statistic {listed(np.array(observed.layout.names)[constant])} is the same in every "
            "resample, so it has no variance to weigh it by. Remove it, or pass a matrix as weight."
        )
    return None if weight == "efficient" else np.diag(1 / np.diag(cov))


class _Simulated:
    """The mean statistics of the simulated data sets, as a function of b."""

    def __init__(
        self, simulate: Any, statistics: Any, layout: Layout, draws: int, seed: int
    ) -> None:
        self._simulate, self._statistics = simulate, statistics
        self._layout, self._draws, self._seed = layout, draws, seed

    def _of(self, data: Any) -> Any:
        result = by_label(self._statistics(data))
        try:
            return self._layout.flatten(result, "the statistics of a simulated data set")
        except OptionError as error:
            raise MomentError(
                f"The simulation does not fit the data: {error} Make statistics return the same "
                "labels on any data set, as .reindex() does, or .to_numpy() if position is meant."
            ) from None

    @staticmethod
    def _count(shapes: tuple[tuple[int, ...], ...], observed: Observed) -> int:
        """How many rows like the data's a simulated data set is worth."""
        lengths = {shape[0] for shape in shapes if shape}
        if len(lengths) != 1:
            raise MomentError(
                "simulate must return one data set: an array, or a table or a dict of arrays with "
                f"one number of rows. It returned the shapes {list(shapes)}."
            )
        if not observed.row_shapes <= {shape[1:] for shape in shapes}:
            raise MomentError(
                f"simulate returns rows of shape {listed({s[1:] for s in shapes})}, and those of "
                f"the data have {listed(observed.row_shapes)}. Only the number of rows may differ."
            )
        return lengths.pop()


class _InPython(_Simulated):
    def __call__(self, b: Any) -> Any:
        each = [self._of(self._drawn(index, b)) for index in range(self._draws)]
        return self._layout.unflatten(np.mean(each, axis=0))

    def rows(self, layout: Layout, start: np.ndarray, observed: Observed) -> int:
        with black_box.at_start("simulate", parameter_functions.parameter_keys(layout)):
            key = generator(self._seed, 0)
            drawn, unused = (
                self._simulate(key, layout.unflatten(start.copy())),
                generator(self._seed, 0),
            )
        untouched = key.bit_generator.state == unused.bit_generator.state
        if untouched and not key.bit_generator.seed_seq.n_children_spawned and self._draws > 1:  # type: ignore[attr-defined]
            raise MomentError(_SAME_DRAWS)
        return self._count(reader.read(drawn).shapes, observed)

    def _drawn(self, index: int, b: Any) -> Any:
        """A table becomes a dict of arrays, as the data did."""
        drawn = self._simulate(generator(self._seed, index), deepcopy(b))
        if reader.is_table(drawn):
            return {name: np.asarray(c) for name, c in reader.named_columns(drawn).items()}
        return drawn


class _Traced(_Simulated):
    _at_once = 1

    def __call__(self, b: Any) -> Any:
        def one(index: jax.Array) -> jax.Array:
            return jnp.asarray(self._of(self._drawn(index, b)))

        each = jax.lax.map(one, jnp.arange(self._draws), batch_size=self._at_once)
        return self._layout.unflatten(each.mean(0))

    def rows(self, layout: Layout, start: np.ndarray, observed: Observed) -> int:
        traced = user_functions.trace_user(
            lambda index, flat: self._drawn(index, layout.unflatten(flat)),
            np.int64(0),
            start,
            what="simulate",
            names=parameter_functions.parameter_keys(layout),
        )
        if 0 not in traced.graph.inputs_read and self._draws > 1:
            raise MomentError(_SAME_DRAWS)
        self._at_once = min(max(_NUMBERS_AT_ONCE // traced.graph.largest_value, 1), self._draws)
        shapes = tuple(traced.graph.types[i].shape for i in traced.graph.outputs)
        return self._count(shapes, observed)

    def _drawn(self, index: Any, b: Any) -> Any:
        return self._simulate(jobs.key_of(jobs.seed_data(self._seed), _FIRST_KEY + index), b)
