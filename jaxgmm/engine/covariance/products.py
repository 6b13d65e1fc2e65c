"""Products of series that come in layers (1 + d, l, rows): the values, and then their slopes."""

from jaxgmm.engine import linalg
from jaxgmm.engine.arrays import Array, xp


def with_first(layers: Array, others: Array) -> Array:
    """Each of `layers` times the first of `others`, summed over the rows: (1 + d, l, l)."""
    products = linalg.inner_products(layers.reshape(-1, layers.shape[-1]), others[0])
    return products.reshape(*layers.shape[:2], -1)


def centred(layers: Array, offsets: Array | None, counts: Array | None) -> Array:
    """Subtract `offsets` (1 + d, l), and scale each row so that a product counts it as often."""
    if offsets is not None:
        layers = layers - offsets[..., None]
    if counts is None:
        return layers
    # This square root has a finite derivative at a count of zero.
    return layers * xp.where(counts > 0, xp.sqrt(linalg.nonzero(counts)), 0.0)
