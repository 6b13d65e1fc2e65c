"""Naming the restrictions that repeat or contradict each other."""

from collections.abc import Sequence

import numpy as np

from jaxgmm.engine import linalg
from jaxgmm.engine.forms import FromPython
from jaxgmm.engine.restrictions import Restriction
from jaxgmm.errors import MomentError, OptionError, listed

evaluate = FromPython(Restriction.linearize)
_NEWTON_STEPS = 30


def check_finite(value: np.ndarray, slope: np.ndarray, names: Sequence[str], where: str) -> None:
    bad = ~(np.isfinite(value) & np.isfinite(slope).all(1))
    if bad.any():
        raise MomentError(
            f"{listed(np.array(names)[bad])} or its derivative is not finite at {where}. Look for "
            "a division by zero, or the log or root of a number that is not positive."
        )


def check_independent(
    parts: Sequence[Restriction],
    names: Sequence[str],
    params: np.ndarray,
    scale: np.ndarray,
    where: str,
) -> None:
    """Refuse rows of `parts` that are dependent at `params`, or at the nearest point of the null.

    `scale` (k,) is the unit of each parameter, and `where` says what `params` are.
    """

    def linearize(at: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, slopes = zip(*(evaluate(part, at) for part in parts), strict=True)
        return np.concatenate(values), np.vstack(slopes) * scale

    value, slope = linearize(params)
    check_finite(value, slope, names, where)
    flat, at_first = ~slope.any(1), _dependent(slope)
    if flat.any():
        raise OptionError(
            f"The restriction {listed(np.array(names)[flat])} has a zero derivative at {where}. "
            "Write it as a smooth function that moves with the parameters there."
        )
    for _ in range(_NEWTON_STEPS):
        lengths = _lengths(slope)
        step = np.linalg.lstsq(slope / lengths[:, None], value / lengths, rcond=1e-12)[0]
        further = linearize(params - step * scale)
        if not all(np.isfinite(part).all() for part in further):
            break
        params, (value, slope) = params - step * scale, further
        if np.abs(step).max() < 1e-10:
            break
    holds = np.abs(value) <= 1e-8 * _lengths(slope) + 1e-12 * np.abs(slope) @ np.abs(params / scale)
    involved = _dependent(slope)
    if involved.sum() > 1 and holds.all():
        raise OptionError(
            f"The restrictions {listed(np.array(names)[involved])} are redundant: where the others "
            "hold, one of them adds nothing. Remove it."
        )
    if (involved & at_first).any():
        raise OptionError(
            f"The restrictions {listed(np.array(names)[involved & at_first])} are contradictory: "
            f"no parameters near {where} satisfy them all. Remove or correct one."
        )


def _lengths(slope: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(slope, axis=1)
    return np.where(lengths > 0, lengths, 1.0)


def _dependent(slope: np.ndarray) -> np.ndarray:
    """Which rows take part in a combination that is zero."""
    combinations, sizes, _ = np.linalg.svd(slope / _lengths(slope)[:, None])
    null = combinations[:, (sizes > linalg.REDUNDANT_LENGTH).sum() :]
    return np.asarray(np.linalg.norm(null, axis=1) > 1e-6)
