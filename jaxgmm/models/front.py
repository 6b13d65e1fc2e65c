"""What the ready-made models share: passing options on, and adding columns to the data."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmm.engine.compilation import compiled
from jaxgmm.engine.sample import Sample
from jaxgmm.errors import DataError, MomentError, OptionError, listed, suggestion
from jaxgmm.inputs import data as reader
from jaxgmm.inputs import moments, problem
from jaxgmm.inputs.checks import UnknownOptionError
from jaxgmm.inputs.layout import Layout
from jaxgmm.inputs.problem import Problem
from jaxgmm.model import GMM

_rows = compiled(Sample.rows)


def prepare(
    door: Any, g: Any, data: Any, start: Any, options: Mapping[str, Any]
) -> tuple[Problem, np.ndarray | None]:
    """Check a model on its data, under the options of `GMM` and `GMM.fit` that `door` was given.

    Returns the problem and the other starts, which `solve` takes.
    """
    of_fit = {"missing": "raise", "weights": None, "starts": None}
    of_model = [name for name in _keywords(GMM) if name != "whole_sample"]
    for name in options:
        if name not in (*of_model, *of_fit):
            known = [*_keywords(door), *of_model, *of_fit]
            raise UnknownOptionError(f'There is no option "{name}". {suggestion(name, known)}')
    model = GMM(g, **{name: options[name] for name in of_model if name in options})
    missing, weights, starts = (options.get(name, default) for name, default in of_fit.items())
    checked = problem.build(model._options, data, start, missing, weights)
    return checked, problem.other_starts(checked, starts)


def _keywords(function: Any) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    return [p.name for p in parameters if p.kind == p.KEYWORD_ONLY]


def named_columns(data: Any) -> dict[str, Any]:
    """A table or a dict as a new dict of its columns, so that more can be added."""
    if isinstance(data, Mapping):
        return dict(data)
    if not reader.is_table(data):
        raise DataError(
            f"This model finds columns by name, so the data must be a table or a dict of arrays, "
            f"not {type(data)}."
        )
    columns = reader.read(data)
    return {name: columns.raw(j) for j, name in enumerate(columns.names)}


def column_names(option: str, names: Any) -> tuple[str, ...]:
    """One column name, or a list of them, as a tuple."""
    found = tuple(names) if np.iterable(names) and not isinstance(names, str) else (names,)
    if hasattr(names, "iloc") or not all(isinstance(name, str) for name in found):
        raise OptionError(
            f"{option} must be a column name or a list of names, not a {type(names).__name__} "
            "of other things. Put the values in the data, and name them here."
        )
    if repeated := {name for name in found if found.count(name) > 1}:
        raise OptionError(f"{option} names {listed(sorted(repeated))} twice. Name each once.")
    return found


def over_rows(checked: Problem, function: Any) -> Callable[[np.ndarray], np.ndarray]:
    """`function(w, b)` on each row that a fit uses, as a map from (k,) to (values, rows)."""
    bound = moments.bind(function, checked.columns, checked.layout, False)
    used = slice(None) if checked.kept is None else checked.kept
    read = bound.moments.plan.read
    columns: Any = tuple(
        np.asarray(checked.columns.numbers(j)[used], bound.dtypes[j]) for j in read
    )
    return lambda params: np.asarray(_rows(Sample(bound.moments, columns), params))


def row_shares(checked: Problem) -> np.ndarray:
    """Each row's share in a mean, shape (rows,)."""
    n, weights = checked.sample.n_rows, checked.sample.weights
    return (np.ones(n) if weights is None else np.asarray(weights)) / n


def one_number(value: Any, what: str) -> Array:
    """What a user's function returned for one row, as a scalar."""
    if value is None or isinstance(value, Mapping) or jnp.asarray(value).size != 1:
        raise MomentError(f"{what} takes one row and must return one number for it.")
    return jnp.asarray(value, float).reshape(())


def flattened(values: Any) -> Array:
    """An array, or a dict of them, as one vector in the order written."""
    return jnp.asarray(Layout.of(values).flatten(values))


def needs_function(option: str, value: Any, form: str) -> None:
    if not callable(value):
        raise OptionError(f"{option} must be a function {form}, not a {type(value).__name__}.")
