"""Minimising in other coordinates, where a model's own parameters have a pole in the way."""

from dataclasses import replace
from typing import Protocol

from jaxgmm.engine.arrays import Array
from jaxgmm.engine.criterion import Criterion
from jaxgmm.engine.region import Region
from jaxgmm.engine.restrictions import FixedValues


class Coordinates(Protocol):
    """A change from b (k,) to x (k,), in which the moments are smooth. It is compared by value."""

    def holding(self, positions: tuple[int, ...]) -> "Coordinates | None":
        """Those in which these entries of b stay as they are, or None if none are needed."""

    def from_params(self, params: Array) -> Array:
        """x at b."""

    def to_params(self, x: Array) -> tuple[Array, Array]:
        """b at x, and its Jacobian (k, k)."""


def within(region: Region, coordinates: Coordinates | None) -> Coordinates | None:
    """Those in which the region's restrictions read as they do in b, if it only fixes values."""
    parts = () if region.restriction is None else region.restriction.parts
    fixed = [part for part in parts if isinstance(part, FixedValues)]
    if coordinates is None or len(fixed) < len(parts):
        return None
    return coordinates.holding(tuple(j for part in fixed for j in part.positions))


def changed(criterion: Criterion, coordinates: Coordinates) -> Criterion:
    """The criterion as a function of x, with no bounds."""

    def linearize(x: Array) -> tuple[Array, Array, Array, Array]:
        params, slope = coordinates.to_params(x)
        residual, jacobian, mean, mean_jacobian = criterion.linearize(params)
        return residual, jacobian @ slope, mean, mean_jacobian @ slope

    def measure(x: Array) -> Array:
        return criterion.measure(coordinates.to_params(x)[0])

    region = replace(criterion.region, bounds=None)
    return replace(criterion, linearize=linearize, measure=measure, region=region, rough=None)
