"""The methods of a fit that stay valid when the parameters are weakly identified."""

from collections.abc import Mapping
from contextlib import closing
from math import prod
from typing import Any

import numpy as np

from jaxgmm import checks
from jaxgmm.engine.forms import PASSES_TO_MINIMISE, FromPython
from jaxgmm.engine.recipe import Estimate, Recipe
from jaxgmm.engine.sample import Sample
from jaxgmm.errors import InferenceWarning, OptionError, listed, warn
from jaxgmm.inference import weak
from jaxgmm.inference.distributions import chi2_tail
from jaxgmm.replication.progress import Progress
from jaxgmm.results.confidence_set import ConfidenceSet
from jaxgmm.results.questions.solved_problem import Fitted
from jaxgmm.results.test_result import TestResult, from_outcome

MAX_GRID_POINTS = 1_000_000
_TESTS = {"s": weak.s_test, "k": weak.k_test}
_s_test, _k_test = FromPython(weak.s_test), FromPython(weak.k_test)
_on_grid = FromPython(weak.on_grid, static=(4, 5))


def _pvalues(
    arrays: tuple[Any, ...], points: np.ndarray, test: Any, positions: tuple[int, ...]
) -> list[float]:
    """The p-value at each point, in runs between which Ctrl-C and the progress bar can act."""
    free = len(arrays[2].solution.params) - arrays[0].region.n_restrictions - len(positions)
    # What a point costs in passes, for the length of its program. Concentrating parameters out
    # takes six minimisations, and three times as long to compile.
    each, size = (2 * PASSES_TO_MINIMISE, 8) if free else (3, 64)
    size = min(size, len(points))
    pvalues: list[float] = []
    with closing(Progress(len(points), 0)) as progress:
        for first in range(0, len(points), size):
            run = points.take(range(first, first + size), axis=0, mode="clip")
            ahead = each * (len(points) - first)
            found = _on_grid(*arrays, run, test, positions, passes_ahead=ahead)
            pvalues += map(chi2_tail, found.statistic.tolist(), found.df.tolist())
            progress.advance(size)
    return pvalues[: len(points)]


class WeakIdentification(Fitted):
    """Tests that take Ω under the null, and the confidence sets that invert them."""

    @checks.known_options
    def s_test(self, h: Any) -> TestResult:
        """The S test of `{"name": value}` or h(b) = 0: the least n ḡ'Ω(b)⁻¹ḡ under the null.

        It tests the null and the moments together, with as many degrees of freedom as there are
        moments less the parameters left free (Stock and Wright, 2000). Those are concentrated out
        by the CUE, and must be well identified. The parameters in the null need not be.
        """
        arrays = self._weak_arrays("The S test")
        return from_outcome("S test", _s_test(*arrays, self._hypothesis(h, "The S test")[0]))

    @checks.known_options
    def k_test(self, h: Any) -> TestResult:
        """The K test of `{"name": value}` or h(b) = 0: n ḡ'Ω⁻¹D(D'Ω⁻¹D)⁻¹D'Ω⁻¹ḡ under the null.

        D is the Jacobian less its regression on ḡ (Kleibergen, 2005). K has one degree of freedom
        for each restriction, and is zero wherever S is flat, at its maximum too. The parameters
        left free are concentrated out by the CUE, and must be well identified.
        """
        arrays = self._weak_arrays("The K test")
        return from_outcome("K test", _k_test(*arrays, self._hypothesis(h, "The K test")[0]))

    @checks.known_options
    def confidence_set(
        self, grid: Mapping[Any, Any], *, test: str = "s", level: float = 0.95
    ) -> ConfidenceSet:
        """The values of one or two parameters that the S or the K test does not reject.

        Args:
            grid: `{"name": values}` for one or two parameters. The rest are concentrated out.
            test: "s" or "k".
            level: The chance that the set holds the truth.

        Example:
            >>> import numpy as np, jaxgmm
            >>> fit = jaxgmm.GMM(lambda w, b: w - b["mean"]).fit(np.arange(21.0), {"mean": 0.0})
            >>> fit.confidence_set({"mean": np.arange(21)}).pieces
            [(8.0, 12.0)]
        """
        arrays = self._weak_arrays("A confidence set")
        run = _TESTS[checks.one_of("test", test, _TESTS)]
        level = checks.probability("level", level)
        positions, grids = self._read_grid(grid)
        names = tuple(self.names[j] for j in positions)
        self._hypothesis(dict(zip(names, self._values[list(positions)], strict=True)), "The set")
        points = np.stack(np.meshgrid(*grids, indexing="ij"), axis=-1)
        tails = _pvalues(arrays, points.reshape(-1, len(grids)), run, positions)
        pvalues = np.reshape(tails, points.shape[:-1])
        result = ConfidenceSet(names, grids, pvalues, level, test.upper())
        if result.failed.any():
            warn(result._failures(), InferenceWarning)
        return result

    def _weak_arrays(self, what: str) -> tuple[Recipe, Sample, Estimate]:
        arrays = self._arrays(what)
        self._require_inverse(what, at_any_point=True)
        return arrays

    def _read_grid(self, grid: Any) -> tuple[tuple[int, ...], tuple[np.ndarray, ...]]:
        advice = 'grid must give values for one or two parameters, as {"gamma": np.linspace(0, 9)}'
        if not isinstance(grid, Mapping) or len(grid) not in (1, 2):
            raise OptionError(f"{advice} does.")
        lower, upper = self._problem.recipe.region.bounds or np.outer(
            [-np.inf, np.inf], np.ones(len(self._values))
        )
        positions, grids = [], []
        for name, given in grid.items():
            position, *more = self._layout.positions(name)
            if more:
                entries = listed(self.names[j] for j in (position, *more))
                raise OptionError(f'"{name}" is an array. Give a grid for one of {entries}.')
            try:
                values = np.unique(np.asarray(given, float))
            except (TypeError, ValueError) as error:
                raise OptionError(
                    f'{advice} does, and those of "{name}" are not numbers.'
                ) from error
            if len(values) < 3 or not np.isfinite(values).all():
                raise OptionError(f'{advice} does. "{name}" needs three or more, all finite.')
            if values[0] < lower[position] or values[-1] > upper[position]:
                raise OptionError(f'The grid of "{name}" goes outside its bounds. Narrow the grid.')
            positions.append(position)
            grids.append(values)
        checks.within_limit("grid points", prod(map(len, grids)), MAX_GRID_POINTS)
        return tuple(positions), tuple(grids)
