"""Checks on options, shared by every entry point."""

import inspect
from collections.abc import Callable, Collection
from difflib import get_close_matches
from functools import wraps
from numbers import Integral, Real
from typing import Any, TypeVar, cast

import numpy as np

from jaxgmm.errors import OptionError, listed

F = TypeVar("F", bound=Callable[..., Any])

MAX_MOMENTS = 2000
MAX_PARAMS = 500
MAX_LAGS = 100_000
MAX_STARTS = 10_000

# Options that exist elsewhere, and are spelt like others that mean something else.
_ELSEWHERE = {
    "whole_sample": "For a function of all the rows, write the moments yourself for GMM(g, "
    "whole_sample=True), or make lags and means columns of the data.",
    "weight": "The matrix that weighs the moments is an option of GMM(...).",
    "weights": "Sampling weights are an option of GMM.fit.",
}


def known_options(function: F) -> F:
    """Answer a misspelt keyword with the nearest name. The signature stays visible."""
    names = [name for name in inspect.signature(function).parameters if name != "self"]

    @wraps(function)
    def checked(*args: Any, **keywords: Any) -> Any:
        for name in keywords:
            if name not in names:
                raise unknown_option(name, names)
        return function(*args, **keywords)

    return cast(F, checked)


class UnknownOptionError(OptionError, TypeError):
    """An unknown keyword, which Python itself would report as a `TypeError`."""


def unknown_option(name: str, known: Collection[str]) -> UnknownOptionError:
    """The error for a keyword that is not among the `known` ones."""
    advice = _ELSEWHERE.get(name) or _spelling(name, known)
    return UnknownOptionError(f'There is no option "{name}". {advice}')


def _spelling(word: object, known: Collection[str]) -> str:
    """Advice for an unknown word: the known one that it misspells, or else a list of them.

    A word that is merely alike is not offered, since it would mean another model.
    """
    by_lower = {each.lower(): each for each in known}
    text = str(word).lower()
    near = get_close_matches(text, by_lower, 1, 0.8)
    near = near or [w for w in by_lower if w.startswith(text) or sorted(w) == sorted(text)]
    if len(near) == 1 or not known:
        return f'Did you mean "{by_lower[near[0]]}"?' if near else "Leave it out."
    return f"Choose from {listed(known, len(known), 'or')}."


def one_of(option: str, value: object, allowed: Collection[str]) -> str:
    """Return `value` if it is one of the allowed words."""
    if not isinstance(value, str) or value not in allowed:
        raise OptionError(f"{option}={value!r} is not known. {_spelling(value, allowed)}")
    return value


def flag(option: str, value: object) -> bool:
    """Return `value` if it is true or false."""
    if not isinstance(value, Integral | np.bool_) or value not in (True, False):
        raise OptionError(f"{option} must be True or False, not {value!r}.")
    return bool(value)


def whole_number(option: str, value: object, least: int = 1) -> int:
    """Return `value` if it is an integer of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise OptionError(f"{option} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def probability(option: str, value: object) -> float:
    """Return `value` if it lies strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise OptionError(f"{option} must lie between 0 and 1, as 0.95 does, not {value!r}.")
    return float(value)


def within_limit(what: str, count: float, limit: int, advice: str = "Use fewer.") -> None:
    """Refuse a job past a stated limit, before anything is allocated for it."""
    if count > limit:
        shown = f"{count:,}" if isinstance(count, int) else f"{count:,.0f}"
        raise OptionError(f"{shown} {what} are past the limit of {limit:,}. {advice}")


def batch_size(value: object) -> int | None:
    """Return `value` if it is a count of fits, or None for the default."""
    return None if value is None else whole_number("batch_size", value)


def executor(value: object) -> None:
    """Refuse what cannot run tasks."""
    if not hasattr(value, "submit") or isinstance(value, type):
        raise OptionError(
            f"executor must be a Dask Client or a concurrent.futures executor: {value!r}."
        )


def seed(value: object) -> int:
    """Return `value` if it can seed JAX's generator."""
    number = whole_number("seed", value, least=0)
    if number >= 2**64:
        raise OptionError(f"seed must be below 2**64, and it is {number}.")
    return number
