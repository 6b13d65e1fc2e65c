"""Resamples of a data set, for the covariance of any statistics of it.

Every resample has the shape of the data, so a compiled function of them is compiled once.
"""

from collections.abc import Callable, Iterator, Sequence
from math import ceil

import numpy as np

from jaxgmm.replication.resampling import block_length

Resampler = Callable[[np.random.Generator], list[np.ndarray]]

_MOST_MATCHED = 8  # columns; in more dimensions no row has near neighbours


def of_rows(columns: Sequence[np.ndarray]) -> Resampler:
    n = len(columns[0])
    return lambda rng: _taken(columns, rng.integers(n, size=n))


def of_clusters(columns: Sequence[np.ndarray], codes: np.ndarray, naming: list[int]) -> Resampler:
    """Whole clusters. One that is drawn twice is two, in the columns `naming` them."""
    sizes, order = np.bincount(codes), np.argsort(codes, kind="stable")
    firsts, n = np.cumsum(sizes) - sizes, len(codes)

    def draw(rng: np.random.Generator) -> list[np.ndarray]:
        drawn = rng.integers(len(sizes), size=len(sizes))
        while sizes[drawn].sum() < n:
            drawn = np.append(drawn, rng.integers(len(sizes), size=len(sizes)))
        owners = np.repeat(np.arange(len(drawn)), sizes[drawn])[:n]  # the last may be cut short
        within = np.arange(n) - (np.cumsum(sizes[drawn]) - sizes[drawn])[owners]
        picked = order[firsts[drawn][owners] + within]
        if balanced := np.ptp(sizes) == 0:
            picked[order] = picked.copy()  # each takes the rows of another, so any layout holds
        resample = _taken(columns, picked)
        for label in naming:
            resample[label] = columns[label] if balanced else owners.astype(columns[label].dtype)
        return resample

    return draw


def of_blocks(columns: Sequence[np.ndarray], length: int) -> Resampler:
    """Blocks of consecutive rows, each joined to one that follows a row like its own last.

    Blocks joined at random add noise to an autocorrelation, and forget all that lasts longer than
    a block. Matching them (Carlstein, Do, Hall, Hesterberg and Künsch, 1998) mends most of both.
    """
    from scipy.spatial import KDTree
    from scipy.stats import rankdata

    n = len(columns[0])
    series = np.column_stack([column.reshape(n, -1) for column in columns]).astype(float)
    ranks = (rankdata(series, axis=0) - (n + 1) / 2) / n
    # A series matters to a join as far as it carries over from one row to the next.
    carried = np.abs((ranks[1:] * ranks[:-1]).sum(0)) / np.maximum((ranks**2).sum(0), 1e-300)
    states = (ranks * carried)[:, np.argsort(-carried)[:_MOST_MATCHED]]
    states = states + 1e-9 * np.random.default_rng(0).random(states.shape)  # which breaks ties
    alike = KDTree(states[:-1]).query(states, min(ceil(np.sqrt(n)) + 1, n - 1))[1]

    def draw(rng: np.random.Generator) -> list[np.ndarray]:
        return _taken(columns, np.concatenate(list(_blocks(rng, alike, length)))[:n])

    return draw


def _blocks(rng: np.random.Generator, alike: np.ndarray, length: int) -> Iterator[np.ndarray]:
    n, count = len(alike), 0
    first = int(rng.integers(n))
    while count < n:
        block = np.arange(first, min(first + length, n))
        yield block
        count, first = count + len(block), alike[block[-1], rng.integers(alike.shape[1])] + 1


def automatic_length(columns: Sequence[np.ndarray]) -> int:
    """The longest that Politis and White's rule gives for a column or its square."""
    n = len(columns[0])
    series = np.vstack([column.reshape(n, -1).T for column in columns]).astype(float)
    centred = series - series.mean(1, keepdims=True)
    lengths = [block_length(each, stationary=False) for each in (*centred, *centred**2)]
    return min(ceil(max(*lengths, n ** (1 / 3))), n // 2)


def _taken(columns: Sequence[np.ndarray], positions: np.ndarray) -> list[np.ndarray]:
    return [column[positions] for column in columns]
