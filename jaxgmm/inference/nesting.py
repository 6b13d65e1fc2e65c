"""Where two models meet: the values of their unshared parameters at which their moments agree.

A regression with one more variable is the shorter one where that coefficient is zero. Only there
do the two estimators' errors cancel row by row, so that their difference shows its true rank.
"""

from collections.abc import Callable, Sequence

import numpy as np

# Two series of unit length are the same when they are nearer than this.
_SAME = 1e-6
# The search converges quadratically where there is a point to find.
_MOST_STEPS = 20
# Of a standard error: the step of a finite difference.
_NUDGE = 1e-4

RowsAt = Callable[[np.ndarray], Sequence[np.ndarray]]


def meeting_point(rows_at: RowsAt, estimates: np.ndarray, std_errors: np.ndarray) -> np.ndarray:
    """The values at which more combinations of moments agree than at `estimates`, or else those.

    `rows_at(values)` gives each model's moments, shape (l, rows). The search is local: a point
    other than zero or one is missed if it lies very many standard errors from the estimates.
    """
    with np.errstate(all="ignore"):
        starts = estimates, np.zeros_like(estimates), np.ones_like(estimates)
        at_starts = [_distances(rows_at(start)) for start in starts]
        nearest = int(np.argmin([np.log(sines + _SAME).sum() for sines in at_starts]))
        values, before = starts[nearest], (at_starts[0] < _SAME).sum()
        if (at_starts[nearest] < _SAME).sum() > before:
            return values
        for _ in range(_MOST_STEPS):
            step = _step(rows_at, values, std_errors)
            values = values + step * std_errors
            if np.abs(step).max() < _SAME:
                break
        return values if (_distances(rows_at(values)) < _SAME).sum() > before else estimates


def _whitener(rows: np.ndarray) -> np.ndarray:
    """T (rank, l) for which the rows of T `rows` are orthonormal, whatever their units."""
    lengths = np.linalg.norm(rows, axis=1)
    lengths = np.where(lengths > 0, lengths, 1.0)
    _, sizes, vectors = np.linalg.svd(np.linalg.qr(rows.T / lengths, "r"), full_matrices=False)
    independent = sizes > _SAME**2
    return np.asarray(vectors[independent] / sizes[independent, None] / lengths)


def _unexplained(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """The residuals of the series `ours` on the series `theirs`."""
    basis = _whitener(theirs) @ theirs
    return np.asarray(ours - ours @ basis.T @ basis)


def _finite(rows: Sequence[np.ndarray]) -> bool:
    return all(np.isfinite((each**2).sum()) for each in rows)


def _distances(rows: Sequence[np.ndarray]) -> np.ndarray:
    """The sines of the angles between the first model's moments and the second's."""
    ours, theirs = rows
    if not _finite(rows):
        return np.ones(len(ours))
    return np.linalg.svd(_unexplained(_whitener(ours) @ ours, theirs), compute_uv=False)


def _step(rows_at: RowsAt, values: np.ndarray, std_errors: np.ndarray) -> np.ndarray:
    """A Gauss-Newton step, in standard errors, on the sum of the logs of those sines.

    The logs let an angle that can be closed outweigh all those that cannot.
    """
    ours, theirs = rows_at(values)
    if not _finite((ours, theirs)):
        return np.zeros_like(values)
    whitener = _whitener(ours)
    rest = _unexplained(whitener @ ours, theirs)
    squares, vectors = np.linalg.eigh(rest @ rest.T)
    weight = vectors.T / np.sqrt(np.abs(squares) + _SAME**2)[:, None]
    derivatives = []
    for nudge in np.diag(_NUDGE * std_errors):
        ours, theirs = rows_at(values + nudge)
        if not _finite((ours, theirs)):
            return np.zeros_like(values)
        change = _unexplained(whitener @ ours, theirs) - rest
        derivatives.append((weight @ change).ravel() / _NUDGE)
    return np.asarray(-np.linalg.lstsq(np.transpose(derivatives), (weight @ rest).ravel())[0])
