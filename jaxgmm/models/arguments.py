"""The arguments of a ready-made model: checking its own, and passing the rest on to `GMM`."""

import inspect
import re
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np

from jaxgmm.checks import F, UnknownOptionError, one_of, unknown_option
from jaxgmm.data.rows import MISSING, Selection
from jaxgmm.errors import OptionError, listed
from jaxgmm.model import GMM
from jaxgmm.problem import assembly, covariances
from jaxgmm.problem.assembly import Problem
from jaxgmm.problem.calibration import with_fixed
from jaxgmm.problem.options import LongFit, Options
from jaxgmm.problem.starts import other_starts

# Where the user writes the moments, `missing` has more choices. A likelihood has one sample.
_OWN_MOMENTS = {"smm": MISSING, "maximum_likelihood": ("raise", "drop", "keep")}


def prepare(
    caller: Any, g: Any, data: Any, start: Any, options: Mapping[str, Any]
) -> tuple[Problem, np.ndarray | None]:
    """Check a model on its data, under the options of `GMM` and `GMM.fit` given to `caller`.

    `caller` is the public model function, such as `iv`. Returns the problem and the other starts,
    which `solve` takes.
    """
    start = with_fixed(start, options.get("fixed"), options.get("fixed_cov"))
    chosen = read_options(caller, g, options)
    rows = selection(options, _OWN_MOMENTS.get(caller.__name__, MISSING[:2]))
    problem = assembly.build(chosen, data, start, rows, long_fit(options))
    return problem, other_starts(problem, options.get("starts"))


def read_options(caller: Any, g: Any, options: Mapping[str, Any], **own: Any) -> Options:
    """The options of `GMM` among those that `caller` was given, with the defaults of the rest."""
    check_names(caller, options)
    if options.get("black_box"):
        raise OptionError(
            f"{caller.__name__} builds its moments with JAX, so it takes no black box. Write them "
            "yourself for GMM(g, black_box=True), or use models.match_moments."
        )
    if not options.get("smooth", True) and caller.__name__ != "smm":
        raise OptionError(
            f"{caller.__name__} takes derivatives that jumps do not have. Write the moments "
            "yourself for GMM(g, smooth=False)."
        )
    chosen = {name: options.get(name, default) for name, default in _keywords(GMM).items()}
    return Options(g, **chosen, **own)


def check_names(caller: Any, options: Mapping[str, Any]) -> None:
    """Refuse an option that neither `GMM` nor `GMM.fit` takes, and suggest the nearest name."""
    passed_on = [name for name in (*_keywords(GMM), *_keywords(GMM.fit)) if name != "whole_sample"]
    for name in options:
        if name in ("fixed", "fixed_cov") and "start" not in inspect.signature(caller).parameters:
            raise UnknownOptionError(
                f'{caller.__name__} has no option "{name}", since no function of yours reads its '
                "parameters. Hold a coefficient by constraint, or write the moments for GMM."
            )
        if name not in (*passed_on, *_keywords(caller)):
            raise unknown_option(name, [*_keywords(caller), *passed_on])


def selection(options: Mapping[str, Any], missing: tuple[str, ...] = MISSING[:2]) -> Selection:
    """The options of a model function that decide which rows are used."""
    one_of("missing", options.get("missing", "raise"), missing)
    selected = Selection(**{name: options[name] for name in Selection._fields if name in options})
    if isinstance(choice := options.get("covariance"), covariances.Cluster):
        return selected._replace(ways=covariances.cluster_dimensions(choice))
    return selected._replace(ways=[])


def long_fit(options: Mapping[str, Any]) -> LongFit:
    """The options of a model function that decide how the fit runs."""
    return LongFit(*map(options.get, ("verbose", "executor", "checkpoint")))


@cache
def _keywords(function: Any) -> dict[str, Any]:
    """The keyword-only arguments of a function, with their defaults."""
    parameters = inspect.signature(function).parameters.values()
    return {p.name: p.default for p in parameters if p.kind == p.KEYWORD_ONLY}


def column_names(option: str, names: Any) -> tuple[str, ...]:
    """One column name, or a list of them, as a tuple."""
    columns = tuple(names) if np.iterable(names) and not isinstance(names, str) else (names,)
    if hasattr(names, "iloc") or not all(isinstance(name, str) for name in columns):
        raise OptionError(
            f"{option} must be a column name or a list of names, not a {type(names).__name__} "
            "of other things. Put the values in the data, and name them here, as text."
        )
    if repeated := {name for name in columns if columns.count(name) > 1}:
        raise OptionError(f"{option} names {listed(sorted(repeated))} twice. Name each once.")
    return columns


def needs_function(option: str, value: Any, form: str) -> None:
    """Refuse a `value` that is not callable. `form` says how it would be called."""
    if not callable(value):
        raise OptionError(f"{option} must be a function {form}, not a {type(value).__name__}.")


def with_shared_options(function: F) -> F:
    """Replace each docstring entry that reads "As in `GMM`." or "As in `GMM.fit`." by theirs."""
    shared = f"{inspect.getdoc(GMM)}\n{inspect.getdoc(GMM.fit)}"
    entries = {entry[1]: entry[0] for entry in re.finditer(r"(?m)^(\w+) : .*(\n    .*)+", shared)}
    function.__doc__ = re.sub(
        r"(?m)^(.+) : optional\n    As in `GMM(\.fit)?`\.$",
        lambda entry: "\n".join(entries[name] for name in entry[1].split(", ")),
        inspect.cleandoc(function.__doc__ or "") + "\n",
    )
    return function
