"""Sums by group that have the same digits in every run.

A GPU adds the entries of a scatter that share a position in whatever order its threads arrive.
These functions never write to one position twice.
"""

from collections.abc import Callable
from itertools import groupby

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


@jax.jit  # so that a CPU, which never runs it, traces it once
def add_in_order(totals: Array, positions: Array, rows: Array) -> Array:
    """`totals` (slots, size) with each of `rows` (n, size) added at its position (n,)."""
    order, place = jnp.argsort(positions), jnp.arange(len(positions))
    positions, rows = positions[order], rows[order]
    # Each round doubles the number of earlier rows of its group that a row has taken up.
    for shift in 2 ** np.arange((len(rows) - 1).bit_length()):
        same = (place >= shift) & (positions == jnp.roll(positions, shift))
        rows += jnp.where(same[:, None], jnp.roll(rows, shift, 0), 0.0)
    is_last = positions != jnp.append(positions[1:], -1)
    targets = jnp.where(is_last, positions, len(totals) + place)
    return totals.at[targets].add(rows, mode="drop", unique_indices=True)


def known_segments(terms: Callable[[np.ndarray], Array], segments: np.ndarray, count: int) -> Array:
    """The sum (count,) of the terms in each of the `segments` (n,), which are constants.

    `terms(positions)` computes some of the n terms. Picking them from an array is slower.
    """
    members = [np.flatnonzero(segments == segment) for segment in range(count)]
    by_size = groupby(sorted(members, key=len), len)
    sums = [terms(np.transpose(list(alike))).sum(0) for _, alike in by_size]
    order = np.argsort(list(map(len, members)), kind="stable")
    return jnp.concatenate(sums)[np.argsort(order)]
