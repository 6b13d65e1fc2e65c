"""Dates as whole numbers of periods, and the check that they were read as they were meant.

Here `times` are those of `dates.as_times`, and rise within each unit. `follows`
(rows - 1,) is true between two rows of one unit.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxgmm.data import dates
from jaxgmm.errors import DataError

_MONTHS = {1: "month", 3: "quarter", 12: "year"}
_DAY = np.timedelta64(1, "D")
# The last trading days of two months are further apart than this, and those of two weeks than 3.
_DAYS_BETWEEN_MONTHS, _DAYS_BETWEEN_WEEKS = 20, 3
_DAYS_OFF_A_MONTH = 8
# So many weeks must show that a day of the week is always absent.
_WEEKS_TO_TELL = 4
_LONGEST_HOLIDAY = 7  # in working days, as at the Chinese New Year
_LONG_HOLIDAY = 5  # which must recur, or it is a week that the data lack
_MOST_HOLIDAYS = 0.1  # for each working day. More are days that the data lack.
# Dates keep to no grid if fewer than this share of them come one period after the last.
_REGULAR = 0.2


class Periods(NamedTuple):
    """Dates as counts in which consecutive periods differ by one."""

    counts: np.ndarray  # (rows,): from zero
    length: str  # of one period, in words
    steps: np.ndarray  # in periods, between the rows of each unit
    extra: np.ndarray  # the positions of rows that stand between two consecutive periods

    @property
    def irregular(self) -> bool:
        return len(self.steps) > 0 and bool((self.steps == 1).mean() < _REGULAR)

    @property
    def are_events(self) -> bool:
        """Whether the dates keep to no grid and show no gap in one, as those of trades do."""
        if not self.irregular:
            return False
        usual = _usual(self.steps)
        return bool(np.mean(self.steps == usual) < 0.8 or self.steps.max() < 2 * usual)


def count(times: np.ndarray, follows: np.ndarray) -> Periods:
    """Count the dates in the period that makes the most of them consecutive."""
    choices = []
    for ticks, unit in _clocks(times, follows):
        if step := _step(ticks, follows):
            exact = (np.diff(ticks)[follows] == step).sum()
            choices.append((exact, ticks, step, unit))
    _, ticks, step, unit = max(choices, key=lambda choice: choice[0])
    counts = _in_steps(ticks, step, follows)
    length = unit if step == 1 else f"{step} {unit}s"
    if unit == "month":
        length = _MONTHS.get(step, length)
    between = (ticks[2:] - ticks[:-2] <= step) & (ticks[2:] > ticks[1:-1])
    extra = 1 + np.flatnonzero(between & follows[1:] & follows[:-1])
    length = length if unit else str(step)
    return Periods(counts - counts.min(), length, np.diff(counts)[follows], extra)


def _clocks(times: np.ndarray, follows: np.ndarray) -> Iterator[tuple[np.ndarray, str]]:
    """Ways to count the dates, and the unit of each. The last keeps all of them apart."""
    if times.dtype.kind != "M":
        yield times, ""
        return
    days = times.astype("datetime64[D]")
    apart = np.diff(days)[follows] // _DAY
    usual = np.median(apart) if len(apart) else _DAYS_BETWEEN_MONTHS
    if usual >= _DAYS_BETWEEN_MONTHS:
        # A year of 52 or 53 weeks may end in the first days of the next month.
        for late in 0, 7:
            months = (days - late * _DAY).astype("datetime64[M]").astype(np.int64)
            if _are_monthly(np.diff(months)[follows], apart):
                yield months, "month"
    if usual >= _DAYS_BETWEEN_WEEKS:
        yield (days.astype(np.int64) + 3) // 7, "week"  # the first day of 1970 was a Thursday
    if usual == 7 and apart.min() > _DAYS_BETWEEN_WEEKS:  # every fifth trading day drifts
        yield _in_steps(days.astype(np.int64), 7, follows), "week"
    if 1 <= usual < 7:
        yield from _working_days(days.astype(np.int64), follows, daily=usual == 1)
    if usual >= 1:
        yield days.astype(np.int64), "day"
    if not apart.all():
        whole = (times.astype("datetime64[s]") == times).all()
        code, unit = ("s", "second") if whole else ("ns", "nanosecond")
        yield _without_nights(times.astype(f"datetime64[{code}]")), unit


def _are_monthly(months: np.ndarray, days: np.ndarray) -> bool:
    """Whether steps are alike, or whole months. Meetings six to eight weeks apart are neither."""
    if not len(months):
        return True
    whole = np.abs(days - 30.44 * months) <= _DAYS_OFF_A_MONTH
    return bool(np.mean(months == _usual(months)) > 0.85 or whole.mean() > 0.6)


def _step(ticks: np.ndarray, follows: np.ndarray) -> int:
    """The ticks in a period, or zero if these ticks do not tell the dates apart.

    A few steps may be odd: a unit's last, as when it is delisted, and those of a few units, as when
    a firm moves the end of its year. Otherwise a period is what divides every step.
    """
    steps = np.diff(ticks)[follows]
    if not steps.any():
        return int(len(steps) == 0)
    usual = _usual(steps[steps > 0])
    odd = (steps % usual != 0) | (steps == 0)
    units, last = (~follows).cumsum()[follows], np.append(~follows[1:], True)[follows]
    if odd.mean() <= 0.1 and len(np.unique(units[odd & ~last])) <= last.sum() / 3:
        return usual
    return int(np.gcd.reduce(steps)) if steps.all() else 0


def _usual(steps: np.ndarray) -> int:
    sizes, counts = np.unique(steps, return_counts=True)
    return int(sizes[counts.argmax()])


def _in_steps(ticks: np.ndarray, step: int, follows: np.ndarray) -> np.ndarray:
    """Periods of `step` ticks. An odd step is rounded, and moves no row of another unit."""
    periods, steps = ticks // step, np.diff(ticks)
    steps = np.where(follows, np.maximum((steps + step // 2) // step, 1), np.diff(periods))
    counts = periods[0] + np.append(0, steps.cumsum())
    units = np.append(0, (~follows).cumsum())
    ahead = np.bincount(units, counts - periods) / np.bincount(units)
    return np.asarray(counts - np.floor(ahead + 0.5).astype(np.int64)[units])


def _working_days(
    days: np.ndarray, follows: np.ndarray, daily: bool
) -> Iterator[tuple[np.ndarray, str]]:
    """The days without the weekends and the holidays, if there are weekends."""
    distinct, n_rows = np.unique(days, return_counts=True)
    firsts = np.sort(days[np.append(True, ~follows)])
    lasts = np.sort(days[np.append(~follows, True)])
    present = np.searchsorted(firsts, distinct, "right") - np.searchsorted(lasts, distinct)
    # A day that few units have is a holiday for the others.
    worked = distinct[4 * n_rows > present] if daily else distinct
    if len(worked) < 2:
        return
    seen, weekdays = np.bincount((worked + 3) % 7, minlength=7), np.arange(7) < 5
    weeks = [(weekdays, "weekday")] if seen[6] <= seen.max() / 4 else []
    if np.ptp(worked) >= 7 * _WEEKS_TO_TELL and not (usual := seen > seen.max() / 4).all():
        weeks.append((usual, "working day"))
    stamps = worked.astype("datetime64[D]")
    for week, unit in weeks:
        steps = 1 + np.busday_count(stamps[:-1] + _DAY, stamps[1:], week.tolist())
        holidays = (steps > 1) & (steps <= 1 + _LONGEST_HOLIDAY)
        long = holidays & (steps > _LONG_HOLIDAY)
        if long.sum() < max(2, np.ptp(worked) / 250):  # then each must recur in its season
            apart = np.abs(worked[1:][long] - worked[1:][long, None])
            holidays[long] = ((apart > 300) & ((apart + 21) % 365.25 <= 42)).any(1)
        few = holidays.sum() <= max(_MOST_HOLIDAYS * len(worked), 2) < len(worked) / 2
        if few and week.sum() >= 5:
            steps[holidays] = 1
        places = np.append(0, steps.cumsum())[np.searchsorted(worked[1:], days, "right")]
        yield _in_steps(places, 1, follows), unit


def _without_nights(stamps: np.ndarray) -> np.ndarray:
    """Ticks without the pauses that end at the same time on many days, as a market's do."""
    distinct, which = np.unique(stamps, return_inverse=True)
    steps, days = np.diff(distinct.astype(np.int64)), distinct.astype("datetime64[D]")
    usual = _usual(steps)
    pauses = np.flatnonzero((steps > 2 * usual) & (np.diff(distinct) <= 14 * _DAY))
    ends = (distinct - days)[pauses + 1]
    _, opening, counts = np.unique(ends, return_inverse=True, return_counts=True)
    steps[pauses[counts[opening] >= max(2, len(np.unique(days)) / 8)]] = usual
    return np.asarray(np.append(0, steps.cumsum())[which])


def check(periods: Periods, times: np.ndarray, labels: np.ndarray, name: str) -> str:
    """Refuse dates that are likely to be mistyped. `labels` (rows,) are the dates as given.

    Returns why their spacing cannot be trusted, or "" if it can.
    """
    distinct, rows = np.unique(periods.counts, return_index=True)
    steps, numbers = np.diff(distinct), times.dtype.kind != "M"
    if not len(steps):
        return ""

    def around(gap: int) -> str:
        return " to ".join(dates.shown(labels[row]) for row in rows[gap : gap + 2])

    number = "If each date is the next period, number them 1, 2, 3 and pass that as time=."
    widest = int(steps.argmax())
    if not periods.irregular and (stray := _stray(distinct)) is not None:
        raise DataError(
            f'The date {dates.shown(labels[rows[stray]])} of "{name}" is far from the rest, which '
            f"jump from {around(widest)}. Correct it, or drop its rows."
        )
    if numbers and (times.min(), times.max()) == (0, 99) and steps[widest] > len(distinct):
        raise DataError(
            f'The dates "{name}" jump from {around(widest)}, as years without their century do. '
            "Write them with four digits."
        )
    if len(periods.extra):
        before, date, after = map(dates.shown, labels[periods.extra[0] - 1 :][:3])
        raise DataError(
            f'The date {date} of "{name}" stands between {before} and {after}, which are '
            f"consecutive periods of {periods.length}. Drop one of these rows. {number}"
        )
    gap = _patterned_gap(distinct, numbers)
    if gap is not None and (periods.steps >= steps[gap]).any():
        return (
            f'The dates "{name}" leave gaps in a pattern, such as from {around(gap)}, in periods '
            f"of {periods.length}. If they were misread, {dates.CONVERT}. {number} If the gaps are "
            "real, number the stretches and pass that as unit=."
        )
    if periods.irregular or (numbers and periods.steps.max(initial=0) > 20 * len(distinct)):
        return (
            f'The dates "{name}" are not evenly spaced: in periods of {periods.length}, '
            f"{(periods.steps > 1).sum()} of {len(periods.steps)} come after a gap, such as from "
            f"{around(widest)}. If they were misread, {dates.CONVERT}. {number}"
        )
    return ""


def _stray(distinct: np.ndarray) -> int | None:
    """One of a few periods at either end that are much further off than the rest are long."""
    few, steps = max(len(distinct) // 20, 1), np.diff(distinct)
    if len(distinct) < 4:
        return None
    far = np.flatnonzero(steps > max(3 * (distinct[-1 - few] - distinct[few] + 2 * few), 20))
    if not len(far):
        return None
    return 0 if far[0] < few else len(distinct) - 1


def _patterned_gap(distinct: np.ndarray, numbers: bool) -> int | None:
    """The first of the gaps, if most are of one length and come at one interval.

    Whole numbers may hide a calendar, as weekends in a count of days do. Timestamps have shown
    theirs, so their gaps count only if they are longer than what lies between them.
    """
    gaps = np.flatnonzero(np.diff(distinct) > 1)
    if len(gaps) < 2:
        return None
    sizes, cycles = np.diff(distinct)[gaps] - 1, np.diff(distinct[gaps + 1])
    size, cycle = np.median(sizes), np.median(cycles)
    alike = np.abs(sizes - size) <= size / 20
    if alike.mean() <= 0.5 or np.mean(np.abs(cycles - cycle) <= cycle / 20) <= 0.5:
        return None
    least = 0.8 * cycle if len(gaps) == 2 else 1 if numbers else cycle / 2
    return int(gaps[alike.argmax()]) if size > max(least, 1) else None
