"""Where a search begins: inside the bounds, and from further starts if the user asks for them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxgmm import checks
from jaxgmm.engine.config import Config
from jaxgmm.errors import OptionError, listed
from jaxgmm.problem.layout import Layout, read_start

if TYPE_CHECKING:
    from jaxgmm.problem.assembly import Problem


def check_bounds(config: Config, layout: Layout, start: Any) -> None:
    """Refuse a start that lies outside the bounds."""
    if config.constraints.bounds is None or not isinstance(start, np.ndarray):
        return
    lower, upper = config.constraints.bounds
    outside = np.atleast_2d((start < lower) | (start > upper)).any(0)
    if outside.any():
        raise OptionError(
            f"The start of {listed(np.array(layout.names)[outside])} lies outside its bounds. "
            "Move the start, or widen the bounds."
        )


def other_starts(problem: "Problem", starts: Any) -> np.ndarray | None:
    """The starts beside the first, shape (starts, k): those listed, or a count of them in all."""
    return starts_around(problem.config, problem.layout, problem.start, starts)


def starts_around(config: Config, layout: Layout, start: Any, starts: Any) -> np.ndarray | None:
    """`other_starts`, for a model that has no data yet."""
    if starts is None:
        return None
    if isinstance(starts, str) or not (isinstance(starts, Sequence) or np.ndim(starts)):
        count = checks.whole_number("starts, if not a list of start values,", starts)
        checks.within_limit("starts", count, checks.MAX_STARTS)
        return _scatter(config, np.clip(start, *config.constraints.reach(len(start))), count - 1)
    if hasattr(starts, "iloc"):
        starts = starts.to_dict("records") if starts.ndim == 2 else list(starts)
    if len(starts) == 0:
        raise OptionError("starts is empty. Give a count, or a list of start values.")
    checks.within_limit("starts", len(starts), checks.MAX_STARTS)
    flat = np.array([_listed_start(layout, each) for each in starts])
    check_bounds(config, layout, flat)
    return flat


def _listed_start(layout: Layout, start: Any) -> Any:
    own, flat = read_start(start, "starts")
    is_scalar = own.parts == (((), ()),)
    return flat if is_scalar and layout.size == 1 else layout.flatten(start, "starts")


def _scatter(config: Config, start: np.ndarray, count: int) -> np.ndarray:
    """A Latin hypercube over the bounds, or within three times the size of the start."""
    lower, upper = config.constraints.limits(len(start))
    half_width = 3 * np.where(start == 0, 1.0, np.abs(start))
    boxed = np.isfinite(lower) & np.isfinite(upper)
    low = np.where(boxed, lower, np.maximum(lower, start - half_width))
    high = np.where(boxed, upper, np.minimum(upper, start + half_width))
    cells = np.tile(np.arange(count)[:, None], len(start))
    cells = np.random.default_rng(0).permuted(cells, axis=0)
    return np.asarray(low + (high - low) * (cells + 0.5) / max(count, 1))
