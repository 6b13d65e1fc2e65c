"""Tracing a user's function, with JAX's errors put in the user's terms."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from jaxgmm.errors import GMMError, MomentError, suggestion
from jaxgmm.tracing import flags, keys, source
from jaxgmm.tracing.capture import trace
from jaxgmm.tracing.graph import Traced

_BY_NAME = (
    "A table and a dict of start values arrive as plain dicts: read one entry at a time by its "
    'name, as in w["x"] and b["beta"].'
)

_MAY_BE_BLACK_BOXES = ("g", "h", "simulate", "statistics")
_BLACK_BOX = (
    " Or keep the function as it stands, and pass black_box=True to GMM, minimum_distance or "
    "match_moments: it then runs as plain Python, on all the rows at once."
)
BRACKETS = "Put each comparison in brackets, as in (kids > 0) & (female == 1)."
_OF_NUMPY = ("with a sequence", "immutable", "Tracer", "numpy.random", "seed")

# What to try, by a phrase of Python's or JAX's own message.
_HINTS = {
    "with a sequence": "Build arrays with jax.numpy, not NumPy.",
    "'dict' object has no attribute": _BY_NAME,
    "unhashable type": _BY_NAME,
    "string indexing": "To look up values by name, pass start, and the data, as dicts or tables.",
    "'list'": "Wrap a list in jnp.array([...]) before computing with it.",
    "not does not accept dtype": "~ is for true or false, or a column of 0 and 1: write x == 0.",
    "xor does not accept dtype": "For a power, write **, not ^.",
    "and does not accept dtype": BRACKETS,
    "or does not accept dtype": BRACKETS,
    "Tracer has no attribute": "Values here are JAX arrays: make lags and dates columns first.",
}


@contextmanager
def explained(what: str, names: Iterable[object] = ()) -> Iterator[None]:
    """Run the user's function `what`, and turn a failure into its cause. It may look up `names`."""
    as_it_stands = _BLACK_BOX if what in _MAY_BE_BLACK_BOXES else ""
    try:
        with flags.for_user_code():
            yield
    except GMMError:
        raise
    except jax.errors.TracerArrayConversionError as error:
        raise MomentError(
            f"{what} calls NumPy or SciPy on its arguments, or indexes a NumPy array by them, "
            "which JAX cannot compile. Use jax.numpy: `import jax.numpy as jnp`, then jnp.exp "
            "for np.exp, jnp.array for np.array, and so on. The same goes for pandas: read "
            "columns from the function's argument, and return a dict of arrays, not a DataFrame."
            + as_it_stands
        ) from error
    except jax.errors.TracerBoolConversionError as error:
        raise MomentError(
            f"{what} has a Python `if`, `while`, `and`, `or`, `min` or `max` on a parameter or on "
            "the data, which JAX cannot compile. Use jnp.where(condition, a, b), `&`, `|`, "
            "jnp.minimum or jax.lax.while_loop. " + BRACKETS + as_it_stands
        ) from error
    except jax.errors.NonConcreteBooleanIndexError as error:
        raise MomentError(
            f"{what} selects entries by a condition, and JAX needs shapes that do not depend on "
            "values. Use jnp.where(condition, x, 0) in place of x[condition]." + as_it_stands
        ) from error
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError) as error:
        raise MomentError(
            f"{what} needs a Python number from a parameter or from the data, as math.exp, "
            "float() and range() do. Use jax.numpy instead: jnp.exp for math.exp, and so on."
            + as_it_stands
        ) from error
    except KeyError as error:
        key = error.args[0] if error.args else ""
        if isinstance(key, int | slice | tuple) and str(key) not in map(str, names):
            raise MomentError(f"{what} asks for position {key!r} of a dict. {_BY_NAME}") from error
        if str(key) in map(str, names):
            raise MomentError(
                f'{what} looks for "{key}" in the wrong place. In g(w, b), the row of data comes '
                "first and the parameters second."
            ) from error
        raise MomentError(
            f'{what} asks for "{key}", and no column or parameter has that name. '
            + suggestion(key, names)
        ) from error
    except Exception as error:
        cause = str(error).strip().partition("\n")[0].rstrip(".") + "."
        if isinstance(error, AttributeError) and hasattr(np.random.Generator, error.name or ""):
            cause += " A key is no NumPy Generator: draw as in jax.random.normal(key, shape)."
        else:
            cause += next((f" {hint}" for sign, hint in _HINTS.items() if sign in cause), "")
        cause += as_it_stands * any(sign in cause for sign in _OF_NUMPY)
        raise MomentError(f"{what} failed with {type(error).__name__}: {cause}") from error


def trace_user(
    function: Callable[..., Any], *args: Any, what: str, names: Iterable[object] = ()
) -> Traced:
    """Trace a function that calls the user's code."""
    source.check(function, what)
    with explained(what, names):
        traced = trace(function, *args)
    if what in ("g", "simulate"):
        keys.check(traced, what)
    return traced


def check_precision(traced: Traced) -> None:
    """float32 inside g costs half the digits, and leaves no mark on its output."""
    if traced.graph.rounds_last_input:
        raise MomentError(
            "g rounds the parameters to float32, whose 7 digits are too few. Remove "
            "the conversion, such as .astype(jnp.float32), and create JAX arrays only after "
            "importing jaxgmm. If a part cannot run in float64, pass black_box=True."
        )
