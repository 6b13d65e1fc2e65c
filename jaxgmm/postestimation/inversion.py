"""Confidence sets by inverting a test: on a grid, or by a search for the ends."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from functools import cached_property
from math import ceil, inf, isfinite, prod
from typing import Any, NamedTuple

import numpy as np

from jaxgmm.engine.backend import eager
from jaxgmm.engine.config import Config, Estimate
from jaxgmm.engine.execution import PASSES_TO_MINIMISE, FromPython
from jaxgmm.engine.sample import Sample
from jaxgmm.engine.threads import side_by_side
from jaxgmm.inference.outcome import Outcome, tail
from jaxgmm.inference.weak import classical, statistics
from jaxgmm.replication.monitor import Progress
from jaxgmm.results.confidence_set import ConfidenceSet, SearchedSet
from jaxgmm.results.tests import shown

_at_points = FromPython(statistics.at_points, static=(0, 4))
_at_point = FromPython(statistics.at_points, static=(0, 4), short_running=True)
_roots = FromPython(classical.roots)
_USUAL_VALUES = 50  # that a search tests


def _in_threads(function: Callable[[Any], Any], items: list[Any]) -> Iterator[Any]:
    return side_by_side(lambda j: function(items[j]), len(items), compiled_already=True)


class _Tested(NamedTuple):
    statistic: float
    pvalue: float
    params: np.ndarray  # (k,): the solution under the null


class Inversion:
    """The test `name` of b[positions] = point. Each point is tested as it would be alone."""

    def __init__(
        self,
        name: str,
        arrays: tuple[Config, Sample, Estimate],
        positions: tuple[int, ...],
        level: float,
        names: Sequence[str],
    ) -> None:
        self._names = names  # of the parameters, but for any nuisance ones at their end
        self._level, self._size = level, 1 - level
        self._name, self._arrays, self._positions = name, arrays, positions
        config, sample, estimate = arrays
        self._params = estimate.solution.params
        self._centre = self._params[list(positions)]
        self._classical = classical.applies(config, sample)
        n_free = len(self._params) - config.constraints.n_restrictions - len(positions)
        self._searches = n_free > 0 and not self._classical
        self._at_points = _at_point if self._searches else _at_points
        self._residual_df = inf
        if name == "reduced s" and config.small_sample:
            self._residual_df = float(self._roots.residual_df)
        self._seen: dict[float, _Tested] = {}  # by `at`

    def on_grid(
        self, names: tuple[str, ...], grids: tuple[np.ndarray, ...], label: str
    ) -> ConfidenceSet:
        """The set on a grid, in runs between which Ctrl-C and the progress bar can act."""
        shape = tuple(map(len, grids))
        points = np.stack(np.meshgrid(*grids, indexing="ij"), axis=-1).reshape(-1, len(grids))
        size, passes = (1, 5 * PASSES_TO_MINIMISE) if self._searches else (min(64, len(points)), 3)
        threads = self._takes_one_core(points[:size], passes_ahead=passes * len(points))

        def run(number: int) -> list[_Tested]:
            first = number * size
            part = points.take(range(first, first + size), axis=0, mode="clip")
            return self._run(part, passes_ahead=passes * (len(points) - first))

        tested: list[_Tested] = []
        with closing(Progress(prod(shape), 0)) as progress:
            for part in side_by_side(run, ceil(len(points) / size), threads):
                tested += part
                progress.advance(size)
        pvalues, fields = self._gathered(tested[: len(points)], shape)
        return ConfidenceSet(names, grids, pvalues, self._level, label, **fields)

    def _gathered(
        self, tested: list[_Tested], shape: tuple[int, ...]
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """The p-values, and the fields of a set that say where the other parameters ended."""
        pvalues = np.reshape([each.pvalue for each in tested], shape)
        if not self._searches:
            return pvalues, {}
        params = np.reshape([each.params for each in tested], (*shape, len(self._params)))
        others = {n: params[..., j] for j, n in enumerate(self._names) if j not in self._positions}
        inside, spans = pvalues >= self._size, []
        if inside.any() and not self._arrays[1].moments.plan.affine:
            in_set = {name: values[inside] for name, values in others.items()}
            spans = [f"{name} from {x.min():.4g} to {x.max():.4g}" for name, x in in_set.items()]
        return pvalues, {"others": others, "_where": shown(spans)}

    def searched(
        self, names: tuple[str, ...], limits: tuple[float, float], label: str
    ) -> SearchedSet:
        """The set of one parameter, whose lower and upper bounds are `limits`."""
        from jaxgmm.inference.weak import pieces

        centre = float(self._centre[0])
        scale = float(self._arrays[2].std_errors[self._positions[0]])
        scale = scale if scale > 0 else abs(centre) / 10 or 1.0
        walls: list[float] = []
        if (ends := self._exact_ends()) is not None:
            spans = pieces.between(ends, self.at, self._size, centre)
        else:
            by_s = Inversion("s", self._arrays, self._positions, self._level, self._names)
            guide = by_s.at if self._name.endswith("k") else None
            warm = [test._warmed_up(centre) for test in ([self, by_s] if guide else [self])]
            each = _in_threads if all(warm) else map
            spans, walls = pieces.search(self.at, centre, scale, limits, self._size, guide, each)
        # Keep the p-values around the estimate and the ends, for a plot.
        marks = [centre - 3 * scale, centre + 3 * scale, *filter(isfinite, np.ravel(spans))]
        low, high = np.array([min(marks), max(marks)]) + np.ptp(marks) * np.array([-0.25, 0.25])
        tried = sorted(self._seen) if ends is None else np.linspace(low, high, 201)
        values = np.array([value for value in tried if low <= value <= high])
        pvalues, fields = self._gathered([self._tested(value) for value in values], values.shape)
        level, exact = self._level, ends is not None
        return SearchedSet(names, (values,), pvalues, level, label, spans, exact, walls, **fields)

    def at(self, value: float) -> tuple[float, float]:
        """The statistic and the p-value at one value of one parameter."""
        return self._tested(value)[:2]

    def _warmed_up(self, centre: float) -> bool:
        """Test the first value of a search, and say whether its others can share the cores."""
        point = np.array([[centre]])
        (self._seen[centre],) = self._run(point, calls_ahead=_USUAL_VALUES)
        if not self._takes_one_core(point):
            return False
        (self._seen[centre],) = self._run(point)  # which compiles, before each thread would
        return True

    def _takes_one_core(self, points: np.ndarray, **ahead: int) -> bool:
        args = self._name, *self._arrays, self._positions, points
        return not self._classical and self._at_points.takes_one_core(*args, **ahead)

    def _tested(self, value: float) -> _Tested:
        if value not in self._seen:
            (self._seen[value],) = self._run(np.array([[value]]))
        return self._seen[value]

    def _exact_ends(self) -> list[float] | None:
        """All the values at which the set of one parameter may end, if algebra gives them."""
        from jaxgmm.inference.weak import pieces

        if not self._classical:
            return None
        roots, (position,) = self._roots, self._positions
        others = np.eye(len(roots.shares))[2:]
        if self._name.endswith("k") and not classical.frees_only_exogenous(roots, position):
            return None

        def pvalue_of(c: np.ndarray) -> float:
            return self._tail(classical.test(self._name, roots, np.vstack([c, others])))

        with eager():
            ends = pieces.exact(roots, position, pvalue_of, self._size)
        return [float(self._centre[0] + end) for end in ends]

    @cached_property
    def _roots(self) -> classical.Roots:
        return _roots(*self._arrays)

    def _tail(self, test: Outcome) -> float:
        return tail(test, self._residual_df)

    def _run(self, points: np.ndarray, **ahead: int) -> list[_Tested]:
        """Test each of `points` (count, ·). `ahead` is as in a call of `FromPython`."""
        if self._classical:
            jacobian, roots = np.eye(len(self._params))[list(self._positions)], self._roots
            with eager():
                nulls = (classical.under_null(roots, self._centre - at, jacobian) for at in points)
                tests = [classical.test(self._name, roots, within) for within in nulls]
            return [_Tested(test.statistic, self._tail(test), self._params) for test in tests]
        args = self._name, *self._arrays, self._positions, points
        (statistic, df, status, given, cosines), solved = self._at_points(*args, **ahead)
        solved = np.where(np.isnan(statistic)[:, None], np.nan, solved)
        conditions = [None] * len(df) if given is None else zip(*given, strict=True)
        cosines = [None] * len(df) if cosines is None else cosines
        pvalues = map(self._tail, map(Outcome, statistic, df, status, conditions, cosines))
        return list(map(_Tested, statistic, pvalues, solved))
