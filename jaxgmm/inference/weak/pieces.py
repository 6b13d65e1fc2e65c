"""The values of one parameter that a test does not reject, as intervals, found with no grid."""

from collections.abc import Callable, Iterable, Iterator
from itertools import groupby, pairwise
from math import inf, isnan, nan, pi
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from jaxgmm.inference.weak.classical import Roots

Piece = tuple[float, float]
Test = Callable[[float], tuple[float, float]]  # the statistic and p-value at a value, or NaN

# The distances from the estimate that a search tries, in standard errors.
_FAR = 125
_DISTANCES = np.concatenate([np.sinh(0.25 * np.arange(1, 23)), _FAR * 4.0 ** np.arange(1, 9)])
_HALVINGS = 12  # of the gap between the last value that can be tested and one that cannot
_WIGGLE = 1e-3  # a turn of the statistic by less than this share of it is not looked into


def exact(
    eigen: Roots, position: int, pvalue_of: Callable[[np.ndarray], float], size: float
) -> list[float]:
    """Every value of b[position], less its estimate, at which a p-value may pass `size`.

    `pvalue_of(c)` must depend on c only through the share that the instruments explain, and turn
    once at most. Each share is reached at two values at most, which solve a quadratic.
    """
    first, second = np.eye(len(eigen.shares))[:2]

    def margin(angle: float) -> float:
        return pvalue_of(np.cos(angle) * first + np.sin(angle) * second) - size

    angles = np.arctan(np.concatenate([[0], np.logspace(-9, 9, 37), [inf]]))
    lowest = np.argmin(list(map(margin, angles)))
    around = angles[max(lowest - 1, 0)], angles[min(lowest + 1, len(angles) - 1)]
    turn = optimize.minimize_scalar(margin, bounds=around, options={"xatol": 1e-12}).x
    ends = []
    for low, high in pairwise(sorted({*angles, turn, pi / 2})):
        if margin(low) * margin(high) < 0:
            angle = optimize.brentq(margin, low, high, xtol=1e-300, rtol=1e-14)
            gaps = eigen.shares - eigen.shares[0]
            gaps = gaps - np.sin(angle) ** 2 * gaps[1]
            one, own = eigen.vectors[:, 0], eigen.vectors[:, 1 + position]
            values = np.roots([one / gaps @ one, -2 * one / gaps @ own, own / gaps @ own])
            ends += values.real[values.imag == 0].tolist()
    return sorted(ends)


def between(ends: list[float], test: Test, size: float, inside: float) -> list[Piece]:
    """The pieces, given all the values at which one may end, and any other value `inside`."""
    beyond = 1 + 2 * max(map(abs, ends), default=0)
    middles = [-beyond, *(sum(pair) / 2 for pair in pairwise(ends)), beyond] if ends else [inside]
    spans = zip(pairwise([-inf, *ends, inf]), middles, strict=True)
    runs = groupby(spans, lambda span: not test(span[1])[1] < size)
    accepted = [[span for span, _ in run] for is_accepted, run in runs if is_accepted]
    return [(run[0][0], run[-1][1]) for run in accepted]


class Searched(NamedTuple):
    pieces: list[Piece]
    walls: list[float]  # the last values that could be tested, on a side where the next could not


def search(
    test: Test,
    centre: float,
    scale: float,
    limits: Piece,
    size: float,
    guide: Test | None = None,
    each: Callable[[Callable[[Any], Any], list[Any]], Iterable[Any]] = map,
) -> Searched:
    """Go outwards from `centre`, look into each turn of the statistic, and solve for the ends.

    A piece that holds the last value tested on a side runs on to that side's limit. The turns
    of a `guide` are tried too: K is zero at each turn of S, however narrow its dip.
    `each` maps over the parts of the search that do not depend on each other.
    """

    def outwards(side: int) -> tuple[list[float], list[float]]:
        """The values tested on one side, and its wall if it has one."""
        limit, values = limits[side > 0], [centre]
        outward = [centre + side * scale * distance for distance in _DISTANCES]
        outward = [value for value in outward if side * (limit - value) > 0]
        if len(outward) < len(_DISTANCES) and limit != centre:
            outward.append(limit)
        for value in outward:
            last = values[-1]
            if isnan(test(value)[1]):
                wall = _last_before(test, last, value)
                return [*values, wall], [wall]
            values.append(value)
            if abs(value - centre) > _FAR * scale and _at_limit(test(last), test(value), size):
                break
        return values, []

    test(centre)
    (below, wall_below), (above, wall_above) = each(outwards, [-1, 1])
    values = sorted({*below, *above})
    # Pieces and gaps that are too narrow to hold any of the values lie at turns.
    turns = [
        (test, around, sign, size)
        for around, sign in _brackets(test, values)
        if sign * (test(around[1])[1] - size) < 0
    ]
    if guide is not None:
        list(each(guide, values))
        turns += [(guide, *bracket, nan) for bracket in _brackets(guide, values)]
    values = sorted({*values, *each(lambda turn: _extremum(*turn), turns)})

    def accepts(value: float) -> bool:
        return not test(value)[1] < size

    def margin(value: float) -> float:
        return float(np.log(max(np.nan_to_num(test(value)[1], nan=1.0), 1e-300) / size))

    def end_in(pair: Piece) -> float:
        return float(optimize.brentq(margin, *pair, xtol=1e-8 * scale, rtol=1e-9))

    ends = [limits[0]] if accepts(values[0]) else []
    ends += each(
        end_in, [pair for pair in pairwise(values) if accepts(pair[0]) != accepts(pair[1])]
    )
    ends += [limits[1]] if accepts(values[-1]) else []
    return Searched(list(zip(ends[::2], ends[1::2], strict=True)), wall_below + wall_above)


def _at_limit(inner: tuple[float, float], outer: tuple[float, float], size: float) -> bool:
    """Whether the statistic has converged. Far beyond that, K and the CLR are lost in rounding."""
    change = abs(outer[0] - inner[0]) / (1 + outer[0])
    decided = abs(outer[1] - size) > abs(outer[1] - inner[1])
    return change < (_WIGGLE if decided else _WIGGLE / 100)


def _last_before(test: Test, good: float, bad: float) -> float:
    for _ in range(_HALVINGS):
        middle = (good + bad) / 2
        good, bad = (good, middle) if isnan(test(middle)[1]) else (middle, bad)
    return good


class _FoundError(Exception):
    """Ends the search for an extremum, once the p-value has crossed the size or cannot."""


def _brackets(test: Test, values: list[float]) -> Iterator[tuple[tuple[float, ...], int]]:
    """Three values in a row whose middle statistic is the least (1), or the greatest (-1)."""
    for around in zip(values, values[1:], values[2:], strict=False):
        before, here, after = (test(value)[0] for value in around)
        for sign in (1, -1):
            rises = sign * (before - here), sign * (after - here)
            if min(rises) >= 0 and max(rises) > _WIGGLE * (1 + here):
                yield around, sign


def _extremum(test: Test, around: tuple[float, ...], sign: int, size: float) -> float:
    """The value at which the statistic turns, or the first tried whose p-value crosses `size`.

    Unless `size` is NaN, only the height of the turn matters, which is known long before its place.
    """
    best = [around[1]]  # the values tried, nearest the turn's height first

    def level(value: float) -> float:
        return float(np.nan_to_num(sign * test(value)[0], nan=inf))

    def height(value: float) -> float:
        statistic, pvalue = test(value)
        if sign * (pvalue - size) > 0:
            raise _FoundError(value)
        best[:] = sorted({*best, value}, key=level)
        if len(best) > 3 and not isnan(size) and _at_limit(test(best[3]), test(best[0]), size):
            raise _FoundError(best[0])
        return float(sign * statistic)

    precision = {"xatol": 1e-7 * (around[2] - around[0]), "maxiter": 30}
    try:
        return float(optimize.minimize_scalar(height, bounds=around[::2], options=precision).x)
    except _FoundError as found:
        return float(found.args[0])
