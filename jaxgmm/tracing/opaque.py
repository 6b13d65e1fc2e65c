"""The plan of a function that was not traced: its graph is one step that nothing can see into."""

from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

import numpy as np

from jaxgmm.errors import OptionError
from jaxgmm.tracing.graph import Graph, Node
from jaxgmm.tracing.jaxprs import Type
from jaxgmm.tracing.plan import MomentPlan


def plan(
    n_columns: int, read: Mapping[int, np.ndarray], n_params: int, results: Sequence[np.ndarray]
) -> MomentPlan:
    """The plan of a function that turned the columns at the positions `read` into `results`."""
    unread = np.zeros(0)
    arrays = [*(read.get(j, unread) for j in range(n_columns)), np.zeros(n_params), *results]
    inputs, outputs = tuple(range(n_columns + 1)), tuple(range(n_columns + 1, len(arrays)))
    node = Node(python_callback, {}, (*read, n_columns), outputs)
    types = tuple(Type(array.shape, array.dtype) for array in arrays)
    return MomentPlan(Graph((node,), types, {}, (), inputs, outputs), whole_sample=True)


def python_callback(*values: Any) -> NoReturn:
    raise OptionError(
        "This needs a moment function that JAX can compile, and with black_box=True it is not "
        "one. Write g with jax.numpy."
    )
