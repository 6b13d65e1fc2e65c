"""Refusing a statistic of the sample inside g whose noise matters and cannot be counted.

A black box hides its means, and a median has no slope in the counts. So a column is shifted or
stretched in one part of the sample. What that does to the other part's moments is such a statistic.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from jaxgmm.engine import estimator, variance
from jaxgmm.engine.arrays import Array, compiled, stepwise
from jaxgmm.engine.moments import Moments
from jaxgmm.engine.recipe import Estimate, Recipe
from jaxgmm.engine.sample import Sample
from jaxgmm.engine.status import Status
from jaxgmm.errors import GMMError, MomentError
from jaxgmm.problem.assembly import Problem

Columns = Sequence[np.ndarray]
Change = Callable[[Columns], np.ndarray]  # in the moments (l, rows), on these columns

_TOLERATED = 1.1  # the factor by which a standard error may be off
_FEWEST_ROWS = 20
_CUT = 0.44  # the share of the first part, which no round number of groups ends at
_STEPS = 0.25, 0.01  # in standard deviations: long enough for a median, unless g then fails
_SURE = 3.5  # standard errors, by which an effect must differ from zero
_WIDEST = 25  # the entries of a wider column are moved together


def check(problem: Problem, estimate: Estimate) -> None:
    """It runs g twice, and a few times for each column if that shows the rows to be pooled."""
    with stepwise():
        if _are_pooled(problem.sample, np.asarray(estimate.solution.params)):
            _judge(problem.recipe, problem.sample, estimate, problem.layout.names)


def check_first(recipe: Recipe, sample: Sample, start: np.ndarray, names: Sequence[str]) -> None:
    """The same for the first data set of a batch, which is fitted only if that is needed."""
    with stepwise():
        point = recipe.region.clip(np.where(start == 0, 0.1, start))  # zero would hide a term
        if _are_pooled(sample, point):
            estimate = estimator.estimate(recipe, sample, start)
            if estimate.status == Status.CONVERGED:
                _judge(recipe, sample.tuned(estimate.solution.tuning), estimate, names)


def _judge(recipe: Recipe, sample: Sample, estimate: Estimate, names: Sequence[str]) -> None:
    params = np.asarray(estimate.solution.params)
    rows, plain = sample.rows(params), sample.tuned(None)
    change = partial(_change, plain, params, plain.own_rows(params))
    left_out = sum(_influences(change, sample.columns, sample.moments.box is not None))
    to_all = np.vstack([variance.sensitivity(recipe.region, estimate.solution), np.eye(len(rows))])
    factors = (to_all @ (rows + left_out)).std(1) / (to_all @ rows).std(1)
    off = np.flatnonzero(np.abs(np.log(factors)) > np.log(_TOLERATED))
    if not len(off):
        return
    what = f'"{names[off[0]]}"' if off[0] < len(names) else "a moment"
    raise MomentError(
        "Each row's moments depend on a statistic of the other rows, such as a median, or a mean "
        "inside a black box, a comparison or a loop. Its noise cannot be counted there, and would "
        f"make the standard error of {what} about {factors[off[0]]:.2g} times as large. "
        'Make it a parameter with a moment of its own, as x - b["mean"], or (x <= b["median"]) - '
        "0.5 with smooth=False. If it is no estimate, compute it first and pass it as a column."
    )


def _change(sample: Sample, params: np.ndarray, rows: np.ndarray, columns: Columns) -> np.ndarray:
    """It is NaN where g fails. A traced g takes from `columns` only what is `uncounted`."""
    with suppress(GMMError):
        if sample.moments.box is not None:
            return np.asarray(replace(sample, columns=tuple(columns)).rows(params) - rows)
        moved = np.asarray(_with_uncounted(sample.moments, sample.columns, tuple(columns), params))
        return np.asarray(moved * (1 if sample.weights is None else sample.weights) - rows)
    return np.full(rows.shape, np.nan)


@partial(compiled, quick=True, one_core=True)
def _with_uncounted(moments: Moments, own: Columns, moved: Columns, params: Array) -> Array:
    plan, graph = moments.plan, moments.plan.source
    inputs, uncounted = (*graph.constants, plan.params, *plan.columns), plan.counted.uncounted
    ours, theirs = (
        dict(zip(inputs, (*moments.constants, params, *each), strict=True)) for each in (own, moved)
    )
    ours |= zip(uncounted, graph.evaluate(uncounted, theirs), strict=True)
    errors, *instruments = (each.T for each in graph.evaluate(graph.outputs, ours))
    return (errors[:, None] * instruments[0]).reshape(plan.n_moments, -1) if instruments else errors


def _are_pooled(sample: Sample, params: np.ndarray) -> bool:
    """Whether two sets of rows move the same others beyond the cut. Through lags they would not."""
    hidden = sample.moments.box is not None or sample.moments.plan.counted.uncounted
    if not hidden or sample.known_cov is not None or sample.n_rows < _FEWEST_ROWS:
        return False
    sample, columns = sample.tuned(None), sample.columns
    rows, cut = sample.own_rows(params), int(_CUT * len(columns[0]))

    def moved_by(chosen: np.ndarray) -> np.ndarray:
        pushed = [np.array(column) for column in columns]
        for column in (each for each in pushed if each.dtype.kind in "fiub"):
            rises = column[:cut].mean(0) < column.mean(0)
            column[chosen] = np.where(rises, column.max(0), column.min(0))
        change = np.abs(_change(sample, params, rows, pushed)[:, cut:])
        return np.asarray(~(change <= 1e-7 * rows.std(1, keepdims=True)).all(0))

    order = np.random.default_rng(0).permutation(cut)
    first, second = map(moved_by, np.array_split(order, 5)[:2])
    return bool((first & second).sum() > max(2, (first | second).sum() / 3))


def _influences(change: Change, columns: Columns, any_type: bool) -> Iterator[np.ndarray]:
    """That (l, rows) through the location and the spread of each column."""
    for j, column in enumerate(columns):
        if column.dtype.kind not in ("fiub" if any_type else "f"):
            continue
        flat = column.reshape(len(column), -1).astype(float)
        width = flat.shape[1]
        for chosen in np.eye(width) if width <= _WIDEST else np.ones((1, width)):
            spread = flat.std(0) * chosen
            if not (spread > 0).any():
                continue
            scores = ((flat - flat.mean(0)) / np.where(spread > 0, spread, np.inf)).sum(1)
            scores = scores / scores.std()

            def moved(by: np.ndarray, j: int = j, flat: np.ndarray = flat) -> np.ndarray:
                return change(
                    [*columns[:j], (flat + by).reshape(columns[j].shape), *columns[j + 1 :]]
                )

            for move, influence in (1 + 0 * scores, scores), (scores, (scores**2 - 1) / 2):
                slope, n_rows = _slope(moved, np.outer(move, spread))
                yield np.outer(slope, influence[-n_rows:])


def _slope(moved: Callable[[np.ndarray], np.ndarray], move: np.ndarray) -> tuple[np.ndarray, int]:
    """That of ḡ (l,) along a `move` of all the other rows, or zero if it is not sure; and n."""
    first = np.arange(len(move)) < int(_CUT * len(move))
    for step in _STEPS:
        ups, downs = [], []
        for part in first, ~first:
            up, down = (moved(sign * move * part[:, None]) for sign in (step, -step))
            others, scale = ~part[-up.shape[1] :], step * part.mean()
            ups.append(up[:, others] / scale)
            downs.append(down[:, others] / scale)
        up, down = np.hstack(ups), np.hstack(downs)
        if np.isfinite(up + down).all():
            break
    slopes = (up - down) / 2
    slope, n_rows = slopes.mean(1), slopes.shape[1]
    sure = np.abs(slope) > _SURE * slopes.std(1) / np.sqrt(n_rows)
    # A column of codes has no slope: any move of it breaks up the groups.
    return np.where(sure & (np.abs((up + down).mean(1)) < 1.5 * np.abs(slope)), slope, 0.0), n_rows
