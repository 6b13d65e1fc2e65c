"""The starts beside the first: those listed, or a count of them spread around it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxgmm import checks
from jaxgmm.errors import OptionError
from jaxgmm.problem.assembly import Problem, check_bounds
from jaxgmm.problem.layout import Layout, read_start


def other_starts(problem: Problem, starts: Any) -> np.ndarray | None:
    """The starts beside the first, shape (starts, k): those listed, or a count of them in all."""
    if starts is None:
        return None
    if isinstance(starts, str) or not (isinstance(starts, Sequence) or np.ndim(starts)):
        count = checks.whole_number("starts, if not a list of start values,", starts)
        checks.within_limit("starts", count, checks.MAX_STARTS)
        return _scatter(problem, count - 1)
    if hasattr(starts, "iloc"):
        starts = starts.to_dict("records") if starts.ndim == 2 else list(starts)
    if len(starts) == 0:
        raise OptionError("starts is empty. Give a count, or a list of start values.")
    checks.within_limit("starts", len(starts), checks.MAX_STARTS)
    flat = np.array([_listed_start(problem.layout, start) for start in starts])
    check_bounds(problem.recipe, problem.layout, flat)
    return flat


def _listed_start(layout: Layout, start: Any) -> Any:
    own, flat = read_start(start, "starts")
    return (
        flat if own.parts == (((), ()),) and layout.size == 1 else layout.flatten(start, "starts")
    )


def _scatter(problem: Problem, count: int) -> np.ndarray:
    """A Latin hypercube over the bounds, or within three times the size of the start."""
    start = problem.start
    lower, upper = problem.recipe.region.bounds or (start - np.inf, start + np.inf)
    reach = 3 * np.where(start == 0, 1.0, np.abs(start))
    boxed = np.isfinite(lower) & np.isfinite(upper)
    low = np.where(boxed, lower, np.maximum(lower, start - reach))
    high = np.where(boxed, upper, np.minimum(upper, start + reach))
    cells = np.tile(np.arange(count)[:, None], len(start))
    cells = np.random.default_rng(0).permuted(cells, axis=0)
    return np.asarray(low + (high - low) * (cells + 0.5) / max(count, 1))
