"""Every error and warning. A message names the thing, the cause and the way out."""

import difflib
import os
import sys
import warnings
from collections.abc import Iterable
from types import FrameType


class GMMError(ValueError):
    """The base of every error that jaxgmm raises."""


class OptionError(GMMError):
    """An option, a start value or a hypothesis is not valid, or does not apply to this fit."""


class NotApplicableError(OptionError, AttributeError):
    """A fit lacks what a method or a property needs. `hasattr` is False for such a property."""


class DataError(GMMError):
    """The data are missing, not numbers, of the wrong shape, or too few."""


class MomentError(GMMError):
    """A function of the user's cannot be traced, has the wrong shape, or is not finite."""


class IdentificationError(GMMError):
    """The moments do not determine the parameters."""


class CovarianceError(GMMError):
    """The covariance of the moments, or a weight, is not positive definite."""


class CheckpointError(GMMError):
    """A checkpoint belongs to another run, or its folder cannot be written."""


class GMMWarning(UserWarning):
    """The base of every warning that jaxgmm gives."""


class ConvergenceWarning(GMMWarning):
    """A fit, or many replications, did not converge."""


class InferenceWarning(GMMWarning):
    """The estimate stands, but the usual standard errors or tests may not apply to it."""


class DataWarning(GMMWarning):
    """Something in the data looks wrong, though the numbers are right for the data as given."""


def warn(message: str, category: type[GMMWarning]) -> None:
    """Warn from the user's own line, however deep in the package the cause was found."""
    package = os.path.dirname(__file__) + os.sep
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listed(names: Iterable[object], most: int = 8, last: str = "and") -> str:
    """Write names as `"a", "b" and "c"`."""
    quoted = [f'"{name}"' for name in names]
    if len(quoted) > most:
        quoted[most:] = [f"{len(quoted) - most} more"]
    return f" {last} ".join(filter(None, [", ".join(quoted[:-1]), *quoted[-1:]]))


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest of the known names, or else lists them."""
    by_lower = {str(option).lower(): option for option in known}
    if not by_lower:
        return "Leave it out."
    near = difflib.get_close_matches(str(name).lower(), by_lower, n=1, cutoff=0.5)
    if near:
        return f'Did you mean "{by_lower[near[0]]}"?'
    return f"Choose from {listed(by_lower.values(), last='or')}."
