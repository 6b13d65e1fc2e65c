"""The derivatives of a black box, by finite differences.

A step starts as a share of its parameter that suits the noise. It is taken again if it fails, is
lost in the noise or bends too much. So the result depends on the point alone, and not on the path.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

Evaluate = Callable[[Sequence[np.ndarray]], Iterator[np.ndarray]]

ROUNDING = float(np.finfo(float).eps)
# Without noise this step leaves six digits forward and ten central, so the two share a point.
_QUIET_SHARE = 1e-6
_ATTEMPTS = 6
_LONGEST = 0.05  # a step's share of its parameter
_MOST_CHANGE = 1e3  # of a step from one attempt to the next
# A central difference whose second difference is this share of it has about its square as error.
_BENT = 3e-3


class Differences(NamedTuple):
    """How to take the derivatives of one black box."""

    typical: np.ndarray  # (k,): a size for a parameter that is zero
    lower: np.ndarray  # (k,): no step leaves the bounds, and where they meet there is none
    upper: np.ndarray
    noise: np.ndarray  # (l, any): a factor of the covariance of the noise in ḡ
    row_noise: np.ndarray  # (m,) or (): its size in each error
    usual: np.ndarray  # (m,): the size of each error at the start
    level: float = ROUNDING  # the noise over the size of the errors
    central: bool = True
    stretch: float = 1.0  # a factor on every step, to see what they do to the derivatives

    @property
    def share(self) -> float:
        """The step at which noise and curvature do equal harm, as a share of the parameter."""
        if self.level == ROUNDING:
            return _QUIET_SHARE
        best = (3 * self.level) ** (1 / 3) if self.central else 2 * self.level**0.5
        return float(min(best, _LONGEST))

    def key(self, params: np.ndarray) -> tuple[bytes, bool, float]:
        return params.tobytes(), bool(self.central), float(self.stretch)

    def sizes(self, params: np.ndarray) -> np.ndarray:
        """A parameter next to zero has no size of its own, and a share of it would be rounding."""
        return np.where(params == 0, self.typical, np.maximum(np.abs(params), 1e-4 * self.typical))


class _Column(NamedTuple):
    """One parameter's difference."""

    derivative: np.ndarray  # (m, rows)
    change: np.ndarray  # (m,): the size of the first difference
    bend: np.ndarray  # (m,): and of the second
    span: float


def derivatives(how: Differences, evaluate: Evaluate, params: np.ndarray) -> tuple[np.ndarray, ...]:
    """The errors and their derivatives (1 + k, m, rows), and the span (k,) of each difference.

    The noise in g, over a span, is the noise in that derivative.
    """
    (centre,), k = evaluate([params]), len(params)
    stack = np.full((1 + k, *centre.shape), np.nan)
    stack[0], spans = centre, np.full(k, np.inf)
    if not np.isfinite(centre).all():
        return stack, spans
    stack[1:][how.lower == how.upper] = 0.0
    pending = {j: _Step(how, params, j) for j in range(k) if how.lower[j] < how.upper[j]}
    for _ in range(_ATTEMPTS):
        values = evaluate([point for step in pending.values() for point in step.points()])
        columns = {j: step.difference(centre, values) for j, step in pending.items()}
        for j, column in columns.items():
            if column is not None:
                stack[1 + j], spans[j] = column.derivative, column.span
        # Rounding follows the terms of an error, which may be far larger than what they leave.
        terms = spread(centre) + np.abs(params) @ np.nan_to_num(spread(stack[1:]))
        pending = {j: step for j, step in pending.items() if step.revise(columns[j], terms)}
        if not pending:
            break
    return stack, spans


def spread(values: np.ndarray) -> np.ndarray:
    """The root mean square over the last axis."""
    return np.asarray(np.sqrt((values**2).mean(-1)))


class _Step:
    """The search for one parameter's step."""

    def __init__(self, how: Differences, params: np.ndarray, j: int) -> None:
        self._how, self._params, self._j = how, params, j
        self._length = how.share * how.sizes(params)[j]
        self._room = {1: how.upper[j] - params[j], -1: params[j] - how.lower[j]}
        self._trend = 0  # whether it has grown or shrunk, which it then goes on doing
        self._offsets = np.zeros(0)

    def points(self) -> list[np.ndarray]:
        """On both sides if there is room, and otherwise on one."""
        how, room, j = self._how, self._room, self._j
        length, count = self._length * how.stretch, 1 + how.central
        side = 1 if room[1] >= min(count * length, room[-1]) else -1
        offsets = side * min(length, room[side] / count) * np.arange(1, 1 + count)
        if how.central and min(room.values()) >= length:
            offsets = np.array([length, -length])
        points = np.tile(self._params, (count, 1))
        points[:, j] = np.clip(points[:, j] + offsets, how.lower[j], how.upper[j])
        self._offsets = points[:, j] - self._params[j]  # as they were rounded
        return list(points)

    def difference(self, centre: np.ndarray, values: Iterator[np.ndarray]) -> _Column | None:
        """Take this step's `values`. If one failed, narrow the room on its side."""
        quotients = [(next(values) - centre) / offset for offset in self._offsets]
        failed = self._offsets[[not np.isfinite(quotient).all() for quotient in quotients]]
        for offset in failed:
            side = 1 if offset > 0 else -1
            self._room[side] = min(self._room[side], abs(offset) / 100)
        if len(failed):
            return None
        derivative, length, bend = quotients[0], abs(self._offsets[0]), np.zeros(len(centre))
        if self._how.central:  # the derivative of the parabola through the three points
            near, far = self._offsets
            curvature = (quotients[1] - derivative) / (far - near)
            derivative, bend = derivative - near * curvature, spread(curvature) * length**2
        span = np.ptp(self._offsets) if self._offsets.prod() < 0 else length / len(self._offsets)
        return _Column(derivative, spread(derivative) * length, bend, span / np.sqrt(2))

    def revise(self, column: _Column | None, terms: np.ndarray) -> bool:
        """Choose a better step, if there is one. `terms` (m,) is the size of each error."""
        if column is None:
            return True
        how, value = self._how, self._params[self._j]
        floor = np.maximum(how.row_noise, ROUNDING * terms) + np.finfo(float).tiny
        signal, bend = ((each / floor).max() for each in (column.change, column.bend))
        # Rounding leaves digits to spare, and noise does not.
        wanted = how.share / how.level * (1e-3 if how.level == ROUNDING else 0.1)
        usual = np.maximum(terms, how.usual)
        excess = (column.change / np.where(usual > 0, usual, np.inf)).max() / how.share
        factor = 1.0
        # The curvature's harm over that of the noise grows as the cube of the step.
        harm = (bend / signal) ** 2 * signal if bend > 3 else 0.0
        if bend > _BENT * signal and harm > 30:
            factor = max(_BENT * signal / bend / 3, harm ** (-1 / 3), (3 / bend) ** 0.5)
        elif abs(value) < how.sizes(self._params)[self._j] and excess > 100:
            # Its typical size was a poor guess.
            factor = 1 / excess
        elif signal < wanted and harm < 0.1:
            longest = _LONGEST * max(abs(value), how.typical[self._j], 1.0)
            factor = min(10 * wanted / max(signal, 1e-3), longest / self._length)
            factor = min(factor, max(harm, 1e-30) ** (-1 / 3))
            factor = factor if factor > 2 else 1.0
        if factor == 1 or np.sign(factor - 1) == -self._trend:
            return False
        self._trend = int(np.sign(factor - 1))
        self._length *= np.clip(factor, 1 / _MOST_CHANGE, _MOST_CHANGE)
        return True
