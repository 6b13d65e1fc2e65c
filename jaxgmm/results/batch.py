"""Many fits of one model: the result of `fit_many`, and the base of a bootstrap and a study."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxgmm.engine.status import Status
from jaxgmm.errors import ConvergenceWarning, DataError, OptionError, warn
from jaxgmm.inputs import checks, conventions, data, problem
from jaxgmm.inputs.layout import Layout, read_start
from jaxgmm.inputs.options import Options
from jaxgmm.replication import jobs, runner, summaries
from jaxgmm.report.table import Report, Table

if TYPE_CHECKING:
    import pandas as pd

_MANY_FAILURES = 0.05


class Batch(Report):
    """Many fits. Every array has one entry for each on its leading axis.

    A fit that failed keeps its place, its status and its last point, and its standard errors and
    J are NaN. Summaries count such fits and leave them out.
    """

    _unit = "fits"

    def __init__(self, layout: Layout, results: np.ndarray, described: dict[str, str]) -> None:
        self._layout = layout
        self._results = jobs.unpack(results, layout.size)
        self._conventions = described
        failed = self.n_failed
        if failed == len(self) or failed > max(_MANY_FAILURES * len(self), 1):
            warn(
                f"{self._failures()}. Figures from the rest may be biased. Run `fit` on one such "
                "sample to see the cause, and consider bounds or another start.",
                ConvergenceWarning,
            )

    def __len__(self) -> int:
        return len(self._results.status)

    @property
    def names(self) -> list[str]:
        """The name of each parameter."""
        return list(self._layout.names)

    @property
    def params(self) -> Any:
        """The estimates, shaped like the start after the leading axis."""
        return self._layout.unflatten(self._results.params.copy())

    @property
    def std_errors(self) -> Any:
        """Each fit's own asymptotic standard errors, shaped like `params`."""
        return self._layout.unflatten(self._results.std_errors.copy())

    @property
    def j_stat(self) -> np.ndarray:
        """Each fit's J statistic."""
        return self._results.j_stat.copy()

    @property
    def status(self) -> np.ndarray:
        """How each fit ended, as the numbers of `Status`."""
        return self._results.status.copy()

    @property
    def converged(self) -> np.ndarray:
        """Whether each fit converged."""
        return np.asarray(self._results.status == Status.CONVERGED)

    @property
    def n_failed(self) -> int:
        """The number of fits that did not converge."""
        return int((~self.converged).sum())

    def to_frame(self) -> "pd.DataFrame":
        """One row for each fit. The summary's own numbers are `summary().to_frame()`."""
        import pandas as pd

        names, columns = zip(*self._columns(), strict=True)
        frame = pd.DataFrame(dict(enumerate(columns)))
        return frame.set_axis(names, axis=1)  # a parameter may be named like another column

    def _columns(self) -> list[tuple[str, Any]]:
        return [
            *zip(self.names, self._results.params.T, strict=True),
            *zip([f"se({name})" for name in self.names], self._results.std_errors.T, strict=True),
            ("j_stat", self.j_stat),
            ("converged", self.converged),
            ("status", np.array([str(status) for status in Status])[self._results.status]),
        ]

    def _failures(self) -> str:
        codes, counts = np.unique(self._results.status[~self.converged], return_counts=True)
        causes = ", ".join(
            f"{count} {Status(code)}" for code, count in zip(codes, counts, strict=True)
        )
        return f"{self.n_failed} of {len(self)} {self._unit} failed" + (
            f" ({causes})" if causes else ""
        )

    def _failure_line(self) -> str:
        return self._failures() + (", and are left out of these figures" if self.n_failed else "")

    def _foot(self) -> list[str]:
        return [f"{name}: {text}" for name, text in self._conventions.items()]

    def _table(self) -> Table:
        params = self._results.params[self.converged].T
        errors = self._results.std_errors[self.converged].T
        columns = {
            "mean": [summaries.mean(values)[0] for values in params],
            "median": [summaries.median(values)[0] for values in params],
            "std_dev": [summaries.std_dev(values)[0] for values in params],
            "mean_std_error": [summaries.mean(values)[0] for values in errors],
        }
        head = [f"GMM on {len(self)} data sets", self._failure_line()]
        return Table(self.names, columns, head, self._foot())


def check_batch_size(batch_size: Any) -> int | None:
    return None if batch_size is None else checks.whole_number("batch_size", batch_size)


def check_seed(seed: Any) -> int:
    seed = checks.whole_number("seed", seed, least=0)
    if seed >= 2**64:
        raise OptionError(f"seed must be below 2**64, and it is {seed}.")
    return seed


def fit_many(options: Options, datasets: Any, start: Any, batch_size: int | None) -> Batch:
    """Fit each of the data sets that are stacked on a leading axis, or held in a list."""
    layout, flat = read_start(start)
    stack = _stack(datasets)
    one = replace(
        stack, shapes=tuple(shape[1:] for shape in stack.shapes), raw=lambda j: stack.raw(j)[0]
    )
    template, _ = problem.build_template(options, one, layout)
    problem.check_bounds(template.recipe, layout, flat)
    arrays = problem.template_columns(template, stack)
    count = stack.length([j for j, array in enumerate(arrays) if array is not None])
    plan = template.moments.plan
    job = jobs.Given(template, flat, one.length(plan.read) * plan.row_width)
    results = runner.run(job, count, stacked=arrays, batch_size=check_batch_size(batch_size))
    return Batch(layout, results, conventions.describe(options))


def _stack(datasets: Any) -> data.Columns:
    """The columns of all the data sets, each with an axis of data sets in front."""
    if isinstance(datasets, list) and datasets:
        each = [data.read(dataset) for dataset in datasets]
        first = each[0]
        for number, other in enumerate(each):
            if (other.names, other.shapes) != (first.names, first.shapes):
                raise DataError(
                    f"Data set {number} differs from the first in its columns or its number of "
                    "rows. fit_many needs one shape: call fit on each instead."
                )
        shapes = tuple((len(each), *shape) for shape in first.shapes)
        return data.Columns(
            first.names, shapes, lambda j: np.stack([c.raw(j) for c in each]), first.tree
        )
    columns = data.read(datasets)
    stacked = [shape for shape in columns.shapes if len(shape) > 1]
    if not stacked or not all(shape[0] for shape in stacked):
        raise DataError(
            "fit_many needs one or more data sets: a list of them, or arrays of shape "
            "(data sets, rows, ...). For a single data set, use fit."
        )
    return columns
