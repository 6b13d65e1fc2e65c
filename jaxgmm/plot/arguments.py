"""What the plots share: the check of their arguments, and a level as text."""

from typing import Any

from jaxgmm.errors import OptionError
from jaxgmm.report import drawing


def check(ax: Any, plot: str, result: Any, kind: type | tuple[type, ...], wanted: str) -> None:
    drawing.check_axes(ax)
    if not isinstance(result, kind):
        raise OptionError(f"plot.{plot} takes {wanted}, and was given {type(result).__name__}.")


def percent(share: float) -> str:
    return f"{100 * share:g}%"
