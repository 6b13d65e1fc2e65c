"""Which row of one fit is which row of another."""

from contextlib import suppress

import numpy as np

from jaxgmm.data import matching, values
from jaxgmm.errors import DataError, DataWarning, OptionError, warn
from jaxgmm.problem.assembly import Problem


def paired_rows(ours: Problem, theirs: Problem) -> np.ndarray:
    """Where each row of our sample stands in theirs. The two must have one design."""
    own, other = (p.take(np.arange(p.total_rows)) for p in (ours, theirs))
    order = _order(ours, theirs, own, other)
    in_sequence = ours.recipe.covariance.kind == "hac" or ours.sample.n_rows != len(own)
    if in_sequence and (np.diff(order) < 0).any():
        raise OptionError(
            "The two fits take the rows in different orders. Give both the same time and unit."
        )
    _check_columns(ours, theirs, own, other[order])
    if not _same_design(ours, theirs, order):
        raise OptionError(
            "The two fits differ in their covariance, clusters or weights. Make them alike."
        )
    return order[: ours.sample.n_rows]


def _order(ours: Problem, theirs: Problem, own: np.ndarray, other: np.ndarray) -> np.ndarray:
    """By the labels of the rows used, at positions `own` and `other`, or else by position."""
    as_many = len(own) == len(other) and ours.sample.n_rows == theirs.sample.n_rows
    labelled = all(p.columns.n_labels == p.total_rows for p in (ours, theirs))
    if as_many and labelled and theirs.columns.index.is_unique and ours.columns.index.is_unique:
        found = theirs.columns.index[other].get_indexer(ours.columns.index[own])
        if (found >= 0).all():
            return np.asarray(found)
    if not (as_many and np.array_equal(np.sort(own), np.sort(other))):
        raise DataError(
            f"The two fits use different rows ({len(own)} and {len(other)}). Drop the rows that "
            "either lacks, and fit both again."
        )
    if labelled:  # which tells of labels that disagree
        matching.positions(theirs.columns.index, ours.columns.index, "The data of the other fit")
    return np.asarray(np.argsort(other)[np.argsort(np.argsort(own))])


def _check_columns(ours: Problem, theirs: Problem, own: np.ndarray, other: np.ndarray) -> None:
    """Warn of a column that shows the rows to have been sorted and then numbered afresh."""

    def column(problem: Problem, name: str, rows: np.ndarray) -> np.ndarray:
        numbers = problem.columns.numbers(problem.columns.names.index(name))
        return np.asarray(numbers, float)[rows]

    for name in (name for name in ours.columns.names if name in theirs.columns.names):
        with suppress(DataError, IndexError):
            first, second = column(ours, name, own), column(theirs, name, other)
            if np.array_equal(first, second, equal_nan=True):
                if (first % 1 > 0).any():
                    return
            elif np.array_equal(np.sort(first, 0), np.sort(second, 0), equal_nan=True):
                warn(
                    f'The two fits have the values of "{name}" in different orders, so their rows '
                    "are probably not paired rightly. Fit both on one table.",
                    DataWarning,
                )
                return


def _same_design(ours: Problem, theirs: Problem, order: np.ndarray) -> bool:
    first, second = ours.sample, theirs.sample
    kinds = [
        (p.recipe.covariance.kind, len(p.sample.clusters), p.sample.weights is None)
        for p in (ours, theirs)
    ]
    if kinds[0] != kinds[1]:
        return False
    for own, other in zip(first.clusters, second.clusters, strict=True):
        cells = values.codes(own * len(own) + other[order])
        if not cells.max() == own.max() == other.max():
            return False
    if first.weights is None or second.weights is None:
        return True
    return np.allclose(first.weights, second.weights[order], rtol=1e-12, atol=0)
