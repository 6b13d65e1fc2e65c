"""What tells one run from another, for a checkpoint.

Stored checkpoints hold these figures. A change in what they are needs a new format version.
"""

from typing import Any

import jax
import numpy as np

from jaxgmm.engine.forms import FromPython
from jaxgmm.engine.recipe import Recipe
from jaxgmm.engine.sample import Sample
from jaxgmm.problem import independence

_rows = FromPython(Sample.rows)


def sketch(arrays: Any) -> list[float]:
    """Three numbers for each array of a pytree, which move with any entry but not with rounding.

    They are sums of terms of one sign, so that nothing cancels.
    """
    figures = []
    for leaf in jax.tree.leaves(arrays):
        if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        values = np.asarray(leaf, float).ravel()
        weights = 1 + np.arange(len(values)) * 0.6180339887498949 % 1  # differ from row to row
        figures += [len(values), np.maximum(values, 0) @ weights, np.minimum(values, 0) @ weights]
    return [float(figure) for figure in figures]


def of_recipe(recipe: Recipe, sample: Sample, start: np.ndarray) -> dict[str, Any]:
    """The options by name, and the moments by their values near the start."""
    window, region = recipe.covariance.window, recipe.region
    covariance = f"{recipe.covariance.kind}, center={recipe.covariance.center}"
    if recipe.covariance.kind == "hac":
        covariance += f", {window.kernel}, {window.bandwidth}, prewhiten={window.prewhiten}"
    nearby = np.clip(start * 1.01 + 0.001, *region.bounds or (None, None))
    return {
        "method": recipe.method,
        "covariance": covariance,
        "vcov": recipe.vcov,
        "solver": "built-in" if recipe.optimiser is None else "optax",
        "option drop_redundant": recipe.drop_redundant,
        "option small_sample": recipe.small_sample,
        "bounds": [float(end) for end in np.ravel(region.bounds or [])],
        "constraint": sketch(
            region.restriction and independence.evaluate(region.restriction, nearby)[0]
        ),
        "model": sketch(_rows(sample, nearby)),
        "weight": sketch(None if recipe.first_root is None else np.abs(recipe.first_root)),
    }
