"""A confidence set, which need not be an interval."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from jaxgmm.errors import OptionError
from jaxgmm.report.table import Report, Table

if TYPE_CHECKING:
    import pandas as pd

_OF_THE_MODEL = ("S", "Anderson-Rubin")  # the tests that also test the moments


@dataclass(frozen=True, repr=False, eq=False)
class ConfidenceSet(Report):
    """The result of `Fit.confidence_set`: the points of a grid that a test does not reject.

    Attributes
    ----------
    names : tuple of str
        The one or two parameters.
    grids : tuple of array
        The values of each, in rising order.
    pvalues : array
        The p-value at each point, with an axis for each parameter. NaN if it failed.
    level : float
        The confidence level.
    test : str
        "S", "K", "CLR" or "Anderson-Rubin".
    others : dict or None
        Where the search left each other parameter, as an array like `pvalues`. None if there was no
        search.
    """

    names: tuple[str, ...]
    grids: tuple[np.ndarray, ...]
    pvalues: np.ndarray
    level: float
    test: str
    others: dict[str, np.ndarray] | None = field(default=None, kw_only=True)
    _where: str = field(default="", kw_only=True)  # their ranges in the set, as printed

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
        """Convert the grid to a DataFrame.

        Returns
        -------
        pandas.DataFrame
            A row for each point of the grid, with its `pvalue` and whether it is `accepted`.
        """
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
        """A warning about the points at which the test failed, or "" if there are none."""
        if not self.failed.any():
            return ""
        return (
            f"The {self.test} test failed at {self.failed.sum()} of {self.failed.size} points, "
            "where the moments are not finite or the other parameters have no minimum. Those "
            "points are kept in the set, and marked in `failed`. Try bounds, or another grid."
        )

    def _findings(self) -> list[str]:
        lines = []
        if self.empty:
            model = "the model is rejected, or " if self.test in _OF_THE_MODEL else ""
            lines.append(f"EMPTY on this grid: {model}the set lies between or beyond its points.")
        if self.n_pieces > 1:
            lines.append(f"NOT CONNECTED: the set is in {self.n_pieces} pieces on this grid.")
        if self._edges(self.accepted & ~self.failed):
            lines.append("REACHES THE EDGE of the grid, and may be unbounded. Widen the grid.")
        elif self.reaches_edge:
            lines.append("REACHES THE EDGE of the grid, but only at points where the test failed.")
        return [*lines, self._failures()] if self.failed.any() else lines

    def _others_note(self) -> list[str]:
        return [f"Other parameters in the set: {self._where}"] if self._where else []

    def _title(self) -> str:
        return f"{100 * self.level:g}% confidence set, by inverting the {self.test} test"

    def _table(self) -> Table:
        masks = self._masks()
        columns: dict[str, list[float] | list[str]] = {}
        for axis, name in enumerate(self.names):
            for end, word in enumerate(("from", "to")):
                columns[f"{name} {word}"] = [self._extent(mask, axis)[end] for mask in masks]
        if self.reaches_edge:
            columns["open at"] = [", ".join(self._edges(mask)) for mask in masks]
        if self.failed.any():
            columns["failed points"] = [f"{self.failed[m].sum()} of {m.sum()}" for m in masks]
        spans = [
            f"{len(grid)} values of {name} from {grid[0]:g} to {grid[-1]:g}"
            for name, grid in zip(self.names, self.grids, strict=True)
        ]
        foot = ["Grid: " + " by ".join(spans), *self._others_note()]
        if len(self.names) > 1 and masks:
            foot.append("A piece need not fill the rectangle that its ranges span.")
        index = [f"piece {number + 1}" for number in range(len(masks))]
        return Table(index, columns, [self._title(), *self._findings()], foot)


@dataclass(frozen=True, repr=False, eq=False)
class SearchedSet(ConfidenceSet):
    """The set of one parameter, with the ends of its pieces found and not read from a grid.

    `grids` and `pvalues` hold values that were tested around the estimate and the ends.

    Attributes
    ----------
    exact : bool
        Whether the ends come from algebra, and not from a search.
    """

    _pieces: list[tuple[float, float]]
    exact: bool
    _walls: list[float]  # beyond these the test could not be computed

    @property
    def pieces(self) -> list[tuple[float, float]]:
        """The ends of each piece, which may be infinite."""
        return [(float(low), float(high)) for low, high in self._pieces]

    @property
    def n_pieces(self) -> int:
        """The number of separate pieces."""
        return len(self._pieces)

    @property
    def empty(self) -> bool:
        """Whether every value is rejected."""
        return not self._pieces

    @property
    def reaches_edge(self) -> bool:
        """Whether the set is unbounded."""
        return bool(np.isinf(self._pieces).any())

    def to_frame(self) -> "pd.DataFrame":
        """Convert the pieces to a DataFrame.

        Returns
        -------
        pandas.DataFrame
            A row for each piece, with its `lower` and `upper` end.
        """
        return self._table().to_frame()

    def _failures(self) -> str:
        def inside(values: Iterable[float]) -> list[float]:
            return [x for x in values if any(low <= x <= high for low, high in self._pieces)]

        if not inside(self._walls):
            failed = inside(self.grids[0][self.failed])[:1]
            kept = "Values where it fails are kept in the set."
            return f"The {self.test} test failed at {self._at(failed)}. {kept}" if failed else ""
        return (
            f"The {self.test} test does not reject at {self._at(inside(self._walls))}, and cannot "
            "be computed further out. Those values are kept in the set. Rule them out with bounds."
        )

    def _at(self, values: list[float]) -> str:
        return f"{self.names[0]} = {' and '.join(f'{value:.4g}' for value in values)}"

    def _table(self) -> Table:
        cause = ": the model is rejected at every value" if self.test in _OF_THE_MODEL else ""
        findings = {
            f"EMPTY{cause}.": self.empty,
            f"NOT CONNECTED: the set is in {self.n_pieces} pieces.": self.n_pieces > 1,
            f"UNBOUNDED: the data do not confine {self.names[0]}.": self.reaches_edge,
            self._failures(): bool(self._failures()),
        }
        method = "exact" if self.exact else "found by a search, which can miss a narrow piece"
        foot = [f"Ends: {method}", *self._others_note()]
        if self._walls:
            foot.append(f"The test cannot be computed beyond {self._at(self._walls)}.")
        lower, upper = np.reshape(self._pieces, (-1, 2)).T
        head = [f"{self.names[0]}: {self._title()}", *(text for text in findings if findings[text])]
        index = [f"piece {number + 1}" for number in range(self.n_pieces)]
        return Table(index, {"lower": lower, "upper": upper}, head, foot)
