"""A test of values of the parameters, put to many of them: on a grid, or in search of a set."""

from contextlib import closing
from functools import cached_property
from math import inf, isfinite, prod
from typing import Any, NamedTuple

import numpy as np

from jaxgmm.engine.arrays import stepwise
from jaxgmm.engine.forms import PASSES_TO_MINIMISE, FromPython
from jaxgmm.engine.recipe import Estimate, Recipe
from jaxgmm.engine.sample import Sample
from jaxgmm.inference.outcome import Outcome, tail
from jaxgmm.inference.weak import classical, concentration, statistics
from jaxgmm.replication.progress import Progress
from jaxgmm.results.confidence_set import SearchedSet

_at_points = FromPython(statistics.at_points, static=(0, 4))
_at_point = FromPython(statistics.at_points, static=(0, 4), brief=True)
_roots = FromPython(classical.roots)


_LOWER = 1e-4  # a minimum is another if it is lower by this share


class _Tested(NamedTuple):
    statistic: float
    pvalue: float
    params: np.ndarray  # (k,): the solution under the null
    criterion: float


class Inversion:
    """The test `name` of b[positions] = point. It remembers the solution under each null."""

    def __init__(
        self,
        name: str,
        arrays: tuple[Recipe, Sample, Estimate],
        positions: tuple[int, ...],
        level: float,
    ) -> None:
        self._level, self._size = level, 1 - level
        self._name, self._arrays, self._positions = name, arrays, positions
        recipe, sample, estimate = arrays
        self._params = estimate.solution.params
        self._centre = self._params[list(positions)]
        self._classical = classical.applies(recipe, sample)
        n_free = len(self._params) - recipe.region.n_restrictions - len(positions)
        self._searches = n_free > 0 and not self._classical
        self._residual_df = inf
        if name == "reduced s" and recipe.small_sample:
            self._residual_df = float(self._roots.residual_df)
        self._seen: dict[float, _Tested] = {}  # by `at`

    def on_grid(self, grids: tuple[np.ndarray, ...]) -> np.ndarray:
        """The p-values, in runs between which Ctrl-C and the progress bar can act."""
        shape = tuple(map(len, grids))
        points = np.stack(np.meshgrid(*grids, indexing="ij"), axis=-1)
        with closing(Progress(prod(shape), 0)) as progress:
            if self._searches:
                return self._following(grids, points, progress)
            points, pvalues = points.reshape(-1, len(grids)), []
            size = min(64, len(points))
            for first in range(0, len(points), size):
                run = points.take(range(first, first + size), axis=0, mode="clip")
                found = self._run(run, self._params, passes_ahead=3 * (len(points) - first))
                pvalues += [each.pvalue for each in found]
                progress.advance(size)
        return np.reshape(pvalues[: len(points)], shape)

    def _following(
        self, grids: tuple[np.ndarray, ...], points: np.ndarray, progress: Progress
    ) -> np.ndarray:
        """Go outwards from the estimate, and start each point from its neighbour on that side."""
        shape, tested = points.shape[:-1], dict[Any, _Tested]()
        origin = np.array(
            [np.abs(g - at).argmin() for g, at in zip(grids, self._centre, strict=True)]
        )
        cells = np.indices(shape).reshape(len(shape), -1).T
        rings = np.abs(cells - origin).max(1)
        parents = cells - np.round((cells - origin) / np.maximum(rings, 1)[:, None]).astype(int)
        for j in np.argsort(rings, kind="stable"):
            cell, parent = tuple(cells[j]), tested.get(tuple(parents[j]))
            ahead = 2 * PASSES_TO_MINIMISE * (len(cells) - len(tested))
            near = self._params if parent is None else parent.params
            (tested[cell],) = self._run(points[cell][None], near, ahead)
            progress.advance(1)

        def beside(cell: Any) -> list[Any]:
            steps = np.vstack([np.eye(len(shape), dtype=int), -np.eye(len(shape), dtype=int)])
            return [other for other in map(tuple, cell + steps) if other in tested]

        self._spread(tested, list(tested), beside, points.__getitem__)
        return np.reshape([tested[tuple(cell)].pvalue for cell in cells], shape)

    def _spread(self, tested: dict[Any, _Tested], keys: list[Any], beside: Any, point: Any) -> None:
        """Try each rejected point again from an accepted neighbour, whose minimum may be lower."""
        while keys:
            if not (source := tested[key := keys.pop()]).pvalue >= self._size:
                continue
            for other in beside(key):
                rejected = tested[other].pvalue < self._size
                if rejected and self._lowered(tested, other, point(other), source.params):
                    keys.append(other)

    def _lowered(self, tested: dict[Any, _Tested], key: Any, point: Any, near: np.ndarray) -> bool:
        """Test a point again from `near`, and keep the result if its minimum is lower."""
        (again,) = self._run(np.reshape(point, (1, -1)), near)
        if lower := bool(again.criterion < (1 - _LOWER) * tested[key].criterion):
            tested[key] = again
        return lower

    def searched(self, names: tuple[str, ...], limits: np.ndarray, label: str) -> SearchedSet:
        """The set of one parameter, which has the bounds `limits` (2,)."""
        from jaxgmm.inference.weak import pieces

        centre = float(self._centre[0])
        scale = float(self._arrays[2].std_errors[self._positions[0]])
        scale = scale if scale > 0 else abs(centre) / 10 or 1.0
        if (ends := self._exact_ends()) is not None:
            found = pieces.Searched(pieces.between(ends, self.at, self._size, centre), [])
        else:
            by_s = Inversion("s", self._arrays, self._positions, self._level)
            guide = by_s.at if self._name.endswith("k") else None
            how = self.at, centre, scale, tuple(limits.tolist()), self._size, guide
            found = pieces.search(*how)
            if self._carried_across():
                found = pieces.search(*how)
        # Keep the p-values around the estimate and the ends, for a plot.
        marks = [centre - 3 * scale, centre + 3 * scale, *filter(isfinite, np.ravel(found.pieces))]
        low, high = np.array([min(marks), max(marks)]) + np.ptp(marks) * np.array([-0.25, 0.25])
        tried = sorted(self._seen) if ends is None else np.linspace(low, high, 201)
        values = np.array([value for value in tried if low <= value <= high])
        pvalues = np.array([self.at(value)[1] for value in values])
        exact = ends is not None
        return SearchedSet(
            names, (values,), pvalues, self._level, label, found.pieces, exact, found.walls
        )

    def at(self, value: float) -> tuple[float, float]:
        """The statistic and the p-value at one value of one parameter."""
        seen = self._seen
        if value not in seen:
            around = self._beside(value)
            around.sort(key=lambda x: (not seen[x].pvalue >= self._size, abs(x - value)))
            near = seen[around[0]].params if around else self._params
            (seen[value],) = self._run(np.array([[value]]), near)
            if len(around) == 1 and self._searches:
                self._spread(seen, [value], self._beside, float)
        return seen[value][:2]

    def _beside(self, value: float) -> list[float]:
        below, above = [x for x in self._seen if x < value], [x for x in self._seen if x > value]
        return [pick(side) for pick, side in ((max, below), (min, above)) if side]

    def _carried_across(self) -> bool:
        """Try a rejected tail from the mirror image of an accepted one, and say if that helped."""
        seen, centre = self._seen, float(self._centre[0])
        target, source = sorted((min(seen), max(seen)), key=lambda x: seen[x].pvalue)
        one_sided = seen[target].pvalue < self._size <= seen[source].pvalue and source != centre
        if not (one_sided and self._searches and concentration.has_mirror_image(*self._arrays[:2])):
            return False
        mirrored = (seen[source].params - self._params) * (target - centre) / (source - centre)
        if lower := self._lowered(seen, target, np.array([target]), self._params + mirrored):
            self._spread(seen, [target], self._beside, float)
        return lower

    def _exact_ends(self) -> list[float] | None:
        """All the values at which the set of one parameter may end, if algebra gives them."""
        from jaxgmm.inference.weak import pieces

        if not self._classical:
            return None
        found, (position,) = self._roots, self._positions
        others = np.eye(len(found.shares))[2:]
        if self._name.endswith("k") and not classical.frees_only_exogenous(found, position):
            return None

        def pvalue_of(c: np.ndarray) -> float:
            return self._tail(classical.test(self._name, found, np.vstack([c, others])))

        with stepwise():
            ends = pieces.exact(found, position, pvalue_of, self._size)
        return [float(self._centre[0] + end) for end in ends]

    @cached_property
    def _roots(self) -> classical.Roots:
        return _roots(*self._arrays)

    def _tail(self, found: Outcome) -> float:
        return tail(found, self._residual_df)

    def _run(self, points: np.ndarray, near: np.ndarray, passes_ahead: int = 0) -> list[_Tested]:
        """Test each of `points` (count, ·). One that fails keeps `near` (k,) as its solution."""
        if self._classical:
            slope, found = np.eye(len(self._params))[list(self._positions)], self._roots
            with stepwise():
                nulls = (classical.under_null(found, self._centre - at, slope) for at in points)
                tests = [classical.test(self._name, found, within) for within in nulls]
            return [_Tested(test.statistic, self._tail(test), near, np.nan) for test in tests]
        run = _at_point if self._searches else _at_points
        args = self._name, *self._arrays, self._positions, points, near
        (statistic, df, status, given), solved, criteria = run(*args, passes_ahead=passes_ahead)
        solved = np.where(np.isnan(statistic)[:, None], near, solved)
        conditions = [None] * len(df) if given is None else zip(*given, strict=True)
        pvalues = map(self._tail, map(Outcome, statistic, df, status, conditions))
        return list(map(_Tested, statistic, pvalues, solved, criteria))
