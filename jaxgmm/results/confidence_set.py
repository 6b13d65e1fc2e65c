"""A confidence set on a grid, which need not be an interval."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from jaxgmm.errors import OptionError
from jaxgmm.report.table import Report, Table

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, repr=False, eq=False)
class ConfidenceSet(Report):
    """The result of `Fit.confidence_set`: the points of a grid that a test does not reject.

    Attributes:
        names: The one or two parameters.
        grids: The values of each, in rising order.
        pvalues: The p-value at each point, with an axis for each parameter. NaN if it failed.
        level: The confidence level.
        test: "S" or "K".
    """

    names: tuple[str, ...]
    grids: tuple[np.ndarray, ...]
    pvalues: np.ndarray
    level: float
    test: str

    @property
    def accepted(self) -> np.ndarray:
        """True at the points in the set. A point where the test failed is not rejected."""
        return ~(self.pvalues < 1 - self.level)

    @property
    def failed(self) -> np.ndarray:
        """True at the points where the test could not be computed."""
        return np.asarray(np.isnan(self.pvalues))

    @property
    def empty(self) -> bool:
        """Whether every point of the grid is rejected."""
        return not self.accepted.any()

    @property
    def reaches_edge(self) -> bool:
        """Whether the set touches the edge of the grid, beyond which it may go on without end."""
        return any(self._edges(self.accepted))

    @property
    def n_pieces(self) -> int:
        """The number of separate pieces. Points that touch at a corner are in one piece."""
        return len(self._masks())

    @property
    def pieces(self) -> list[tuple[float, float]]:
        """The first and last accepted value of each piece of a set in one dimension."""
        if len(self.names) > 1:
            raise OptionError("A set in two dimensions is not made of intervals. Use accepted.")
        return [self._extent(mask, 0) for mask in self._masks()]

    def to_frame(self) -> "pd.DataFrame":
        """A row for each point of the grid, with its `pvalue` and whether it is `accepted`."""
        import pandas as pd

        columns = {"pvalue": self.pvalues.ravel(), "accepted": self.accepted.ravel()}
        return pd.DataFrame(columns, pd.MultiIndex.from_product(self.grids, names=self.names))

    def _masks(self) -> list[np.ndarray]:
        from scipy import ndimage

        labels, count = ndimage.label(self.accepted, np.ones((3,) * len(self.names)))
        return [labels == piece + 1 for piece in range(count)]

    def _extent(self, mask: np.ndarray, axis: int) -> tuple[float, float]:
        values = self.grids[axis][np.nonzero(mask)[axis]]
        return float(values.min()), float(values.max())

    def _edges(self, mask: np.ndarray) -> list[str]:
        return [
            f"{side} {name}"
            for axis, name in enumerate(self.names)
            for side, end in (("lowest", 0), ("highest", -1))
            if mask.take(end, axis).any()
        ]

    def _failures(self) -> str:
        return (
            f"The {self.test} test failed at {self.failed.sum()} of {self.failed.size} points, "
            "where the moments are not finite or the other parameters have no minimum. Those "
            "points are kept in the set, and marked in `failed`. Try bounds, or another grid."
        )

    def _findings(self) -> list[str]:
        found = []
        if self.empty:
            model = "the model is rejected, or " if self.test == "S" else ""
            found.append(f"EMPTY on this grid: {model}the set lies between or beyond its points.")
        if self.n_pieces > 1:
            found.append(f"NOT CONNECTED: the set is in {self.n_pieces} pieces on this grid.")
        if self._edges(self.accepted & ~self.failed):
            found.append("REACHES THE EDGE of the grid, and may be unbounded. Widen the grid.")
        elif self.reaches_edge:
            found.append("REACHES THE EDGE of the grid, but only at points where the test failed.")
        return found + [self._failures()] * bool(self.failed.any())

    def _table(self) -> Table:
        masks = self._masks()
        columns: dict[str, list[float] | list[str]] = {}
        for axis, name in enumerate(self.names):
            for end, word in enumerate(("from", "to")):
                columns[f"{name} {word}"] = [self._extent(mask, axis)[end] for mask in masks]
        if self.reaches_edge:
            columns["open at"] = [", ".join(self._edges(mask)) for mask in masks]
        if self.failed.any():
            columns["failed points"] = [
                f"{self.failed[mask].sum()} of {mask.sum()}" for mask in masks
            ]
        title = f"{100 * self.level:g}% confidence set, by inverting the {self.test} test"
        spans = [
            f"{len(grid)} values of {name} from {grid[0]:g} to {grid[-1]:g}"
            for name, grid in zip(self.names, self.grids, strict=True)
        ]
        foot = ["Grid: " + " by ".join(spans)]
        if len(self.names) > 1 and masks:
            foot.append("A piece need not fill the rectangle that its ranges span.")
        index = [f"piece {number + 1}" for number in range(len(masks))]
        return Table(index, columns, [title, *self._findings()], foot)
