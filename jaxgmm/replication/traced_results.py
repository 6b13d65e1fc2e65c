"""What a study's function `statistics` may return, and how that becomes a row of numbers."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np

from jaxgmm import storage
from jaxgmm.engine.backend import Array, xp
from jaxgmm.errors import OptionError, listed
from jaxgmm.inference import ceiling
from jaxgmm.inference.outcome import Outcome, conditional_pvalue, pvalue
from jaxgmm.inference.reference import Reference
from jaxgmm.problem.layout import Layout

# What a statistic is: an array of some shape, estimates in some layout, a `SCAN`, or a test (None).
Kind = tuple[int, ...] | Layout | str | None
SCAN = "scan"  # a test over many dates, with a fourth number: how many it left out


class TracedTest(NamedTuple):
    """A test in a study. One that failed has NaN.

    Attributes
    ----------
    statistic : array
        The test statistic.
    df : array
        Its degrees of freedom.
    pvalue : array
        The p-value. It is NaN too if the test cannot reach its critical value under the fit's Ω.
    """

    statistic: Any
    df: Any
    pvalue: Any

    def __reduce_ex__(self, protocol: Any) -> Any:
        return storage.reduce(self, protocol)


class TracedEstimates(NamedTuple):
    """What `delta` gives in a study. Each attribute is shaped like f(b).

    Attributes
    ----------
    params : array or dict
        The function at the estimate.
    std_errors : array or dict
        Its standard errors.
    truth : array or dict
        The function at the true parameters.
    """

    params: Any
    std_errors: Any
    truth: Any

    def __reduce_ex__(self, protocol: Any) -> Any:
        return storage.reduce(self, protocol)


def as_chi2(test: Outcome) -> TracedTest:
    return TracedTest(test.statistic, test.df, pvalue(test.statistic, test.df))


def under_ceiling(test: TracedTest, most: Array) -> TracedTest:
    """The test, without its p-value if a statistic that cannot pass `most` can never reject."""
    reaches = ceiling.can_reject(test.statistic, test.df, most) | (test.pvalue <= ceiling.SIZE)
    return test._replace(pvalue=xp.where(reaches, test.pvalue, xp.nan))


def judged(test: Outcome, reference: Reference) -> TracedTest:
    """The test with its p-value: conditional, χ² or F."""
    most, residual_df = reference
    if test.conditional is not None:
        tail = conditional_pvalue(test)
        if most is not None:
            stuck = ceiling.least_conditional_pvalue(test, most) > ceiling.SIZE
            tail = xp.where(stuck, xp.nan, tail)
        return TracedTest(test.statistic, test.df, tail)
    if residual_df is None:
        result = as_chi2(test)
    else:
        tail = pvalue(test.statistic, test.df, residual_df)
        result = TracedTest(test.statistic / test.df, test.df, tail)
    return result if most is None else under_ceiling(result, most)


def named_results(result: Any) -> tuple[dict[str, Kind], Array]:
    """What `statistics` returned: the kind of each part, and one vector."""
    kinds: dict[str, Kind] = {}
    arrays = [xp.zeros(0)]
    for name, value in _by_name(result if isinstance(result, Mapping) else {"statistic": result}):
        if name in kinds:
            raise OptionError(f'statistics returns two results called "{name}". Rename one.')
        kinds[name], numbers = _kind_and_numbers(name, value)
        arrays.append(numbers.ravel())
    return kinds, xp.concatenate(arrays)


def _by_name(result: Mapping[Any, Any]) -> Iterator[tuple[str, Any]]:
    for name, value in result.items():
        if isinstance(value, Mapping):
            yield from ((f"{name}.{inner}", part) for inner, part in _by_name(value))
        else:
            yield str(name), value


def _kind_and_numbers(name: str, value: Any) -> tuple[Kind, Array]:
    if isinstance(value, TracedEstimates):
        layout = Layout.of(value.params, name)
        return layout, xp.concatenate(list(map(layout.flatten, value)))
    if (left_out := getattr(value, "_left_out", None)) is not None:
        return SCAN, xp.asarray((*value, left_out), float)
    if isinstance(value, TracedTest):
        return None, xp.asarray(tuple(value), float)
    if value is None:
        raise OptionError(
            f'statistics returns None for "{name}". Of a break test, average and exponential need '
            "an unknown date, and overidentification a known one and the Wald form."
        )
    if isinstance(value, list | tuple) and any(isinstance(v, TracedEstimates) for v in value):
        raise OptionError(f'statistics returns a list of results for "{name}". Make it a dict.')
    array = xp.asarray(value, float)
    return array.shape, array


def described(kinds: Mapping[str, Kind]) -> str:
    """The names and kinds of the statistics, as the text that a checkpoint stores."""
    return repr({name: estimated_names(name, kind) or kind for name, kind in kinds.items()})


def estimated_names(name: str, kind: Kind) -> list[str]:
    """The names of the entries of a statistic from `delta`, as "name.key" for a dict."""
    if not isinstance(kind, Layout):
        return []
    return [f"{name}.{entry}" if kind.parts[0][0] else entry for entry in kind.names]


def check_names(kinds: Mapping[str, Kind], parameters: Sequence[str]) -> None:
    """Refuse two estimates of one name, which would share the rows of a table."""
    names = [*parameters, *(n for pair in kinds.items() for n in estimated_names(*pair))]
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise OptionError(
            f"statistics returns a delta called {listed(twice)}, which is also the name of a "
            "parameter or of another. Rename it."
        )


def columns(kinds: Mapping[str, Kind], rows: np.ndarray) -> Iterator[tuple[str, Kind, np.ndarray]]:
    """Each statistic's part of `rows` (count, any), as (fields, count, entries)."""
    first = 0
    for name, kind in kinds.items():
        if isinstance(kind, tuple):
            fields, entries = 1, prod(kind)
        else:
            fields, entries = 3 + (kind == SCAN), kind.size if isinstance(kind, Layout) else 1
        part, first = rows[:, first : first + fields * entries], first + fields * entries
        yield name, kind, part.reshape(len(rows), fields, entries).transpose(1, 0, 2).copy()
