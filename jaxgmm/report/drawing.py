"""Pictures from labelled numbers. Each function draws on a matplotlib `Axes`."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxgmm.errors import GMMError, OptionError
from jaxgmm.report.cells import visible

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Beyond this many, names overlap each other and hide the points.
_MOST_NAMES = 30
_GUIDE: dict[str, Any] = {"color": "0.4", "linewidth": 1}


class MissingExtraError(GMMError, ImportError):
    """An optional dependency is not installed."""


def check_axes(ax: Any) -> None:
    """Refuse to go on without matplotlib, or with something that is not one `Axes`."""
    try:
        from matplotlib.axes import Axes
    except ImportError as error:
        raise MissingExtraError(
            'Plots need matplotlib, which is not installed. It is the extra "plot": '
            'pip install "jaxgmm[plot]", or pip install matplotlib.'
        ) from error
    if ax is not None and not isinstance(ax, Axes):
        raise OptionError(
            f"ax must be one matplotlib Axes, not {type(ax).__name__}. Leave it out for a new "
            "figure, or pass one entry of the array that plt.subplots returns."
        )


def labelled(ax: "Axes | None", x: str, y: str) -> "Axes":
    """`ax`, or the axes of a new figure, with these labels."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.set_xlabel(plain(x))
    ax.set_ylabel(plain(y))
    return ax


def plain(name: object) -> str:
    """A name that matplotlib will not read as mathematics."""
    return visible(name).replace("$", r"\$")


def _entry(text: str) -> str:
    """Text for a legend, which leaves out any label that starts with an underscore."""
    return " " * text.startswith("_") + plain(text)


def legend(ax: "Axes", notes: Sequence[str] = ()) -> "Axes":
    """Finish a picture. Its notes go in the legend, which a new title does not remove."""
    for note in notes:
        ax.plot([], [], linestyle="none", label=_entry(note))
    ax.legend(fontsize="small")
    return ax


def point(ax: "Axes", x: float, y: float, label: str) -> None:
    ax.plot([x], [y], "ko", markersize=5, label=label, zorder=3)


def level_line(ax: "Axes", height: float, label: str) -> None:
    ax.axhline(height, linestyle="--", label=label, **_GUIDE)


def contours(ax: "Axes", axes: Sequence[np.ndarray], values: np.ndarray, label: str) -> None:
    """Level curves of `values` (len(x), len(y)), closer together near the lowest."""
    least, most = np.nanmin(values), np.nanmax(values)
    rises = np.outer(10.0 ** np.arange(-3, 1), [1, 3]).ravel()
    scale = 10 ** np.floor(np.log10(most - least)) if most > least else 1.0
    levels = np.unique([float(f"{least + rise:.3g}") for rise in rises * scale])
    lines = ax.contour(*axes, values.T, levels, colors="C0", linewidths=0.8)
    ax.clabel(lines, fmt="%g", fontsize="x-small")
    ax.plot([], [], "C0", linewidth=0.8, label=label)
    crosses(ax, axes, np.isnan(values), "no value")


def boundary(
    ax: "Axes", axes: Sequence[np.ndarray], values: np.ndarray, level: float, label: str
) -> None:
    """The one curve on which `values` (len(x), len(y)) equal `level`."""
    if np.nanmin(values) < level < np.nanmax(values):
        ax.contour(*axes, values.T, [level], colors="C1", linestyles="--")
        ax.plot([], [], "C1--", label=label)


def region(ax: "Axes", axes: Sequence[np.ndarray], margin: np.ndarray, label: str) -> None:
    """Shade where `margin` (len(x), len(y)) is positive."""
    if (margin > 0).any():
        ax.contourf(*axes, margin.T, [0, np.inf], colors="C0", alpha=0.35)
        # A legend keeps clear of lines but not of shading, so give it an invisible line.
        inside = np.argwhere(margin > 0)
        rows, columns = inside[:: 1 + len(inside) // 1000].T
        ax.plot(axes[0][rows], axes[1][columns], linestyle="none")
    ax.fill([], [], color="C0", alpha=0.35, linewidth=0, label=label)
    ax.update_datalim([[values[0] for values in axes], [values[-1] for values in axes]])


def crosses(ax: "Axes", axes: Sequence[np.ndarray], marked: np.ndarray, label: str) -> None:
    """Cross the points of a grid that are `marked` (len(x), len(y))."""
    rows, columns = np.nonzero(marked)
    if len(rows):
        ax.plot(axes[0][rows], axes[1][columns], "x", color="0.6", markersize=2, label=label)


def ellipse(ax: "Axes", center: np.ndarray, shape: np.ndarray, label: str) -> None:
    """The points x with (x - center)' shape⁻¹ (x - center) = 1."""
    scale = np.sqrt(np.diag(shape))
    turn = np.arccos(np.clip(shape[0, 1] / (scale.prod() or 1.0), -1, 1))
    angles = np.linspace(0, 2 * np.pi, 201)
    x, y = center[:, None] + scale[:, None] * np.cos([angles, angles + turn])
    ax.plot(x, y, "C1", label=label)


def error_bars(
    ax: "Axes", names: Sequence[str], values: np.ndarray, reach: np.ndarray, label: str
) -> None:
    """One row for each name, the first at the top, with a line at zero."""
    rows = np.arange(len(names))
    ax.axvline(0, **_GUIDE)
    ax.errorbar(values, rows, xerr=reach, fmt="o", markersize=4, capsize=2, label=label)
    step = -(-len(names) // _MOST_NAMES)
    ax.set_yticks(rows[::step], [plain(name) for name in names[::step]])
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.locator_params("x", nbins=5)


def against_diagonal(ax: "Axes", names: Sequence[str], x: np.ndarray, y: np.ndarray) -> None:
    """Named points, and the line on which they would lie if x were y."""
    ends = [min(x.min(), y.min()), max(x.max(), y.max())]
    ax.plot(x, y, "o", markersize=4)
    ax.plot(ends, ends, label="priced exactly", **_GUIDE)
    ax.margins(0.1)
    if len(names) <= _MOST_NAMES:
        for name, *at in zip(names, x, y, strict=True):
            ax.annotate(plain(name), (at[0], at[1]), (4, 3), textcoords="offset points", size=8)


def histogram(
    ax: "Axes",
    draws: np.ndarray,
    span: tuple[float, float],
    label: str,
    density: Callable[[np.ndarray], np.ndarray],
    density_label: str,
) -> None:
    """The draws under a density. Those outside `span` still count, so the scales agree."""
    edges = np.linspace(*span, int(np.clip(np.sqrt(len(draws)), 10, 60)) + 1)
    counts, _ = np.histogram(draws, edges)
    if outside := len(draws) - counts.sum():
        label += f" ({outside} out of view)"
    ax.stairs(counts / (len(draws) * np.diff(edges)), edges, fill=True, alpha=0.45, label=label)
    # The curve starts inside the first bar, since some densities are infinite at zero.
    x = np.linspace(edges[0] + (edges[1] - edges[0]) / 4, edges[-1], 400)
    ax.plot(x, density(x), label=density_label)


def curves(ax: "Axes", x: np.ndarray, by_name: Mapping[str, Sequence[Any]]) -> None:
    """For each name, a line of values with bars that reach so far either way, or with None."""
    order = np.argsort(x)
    for name, (values, reach) in by_name.items():
        label = _entry(name)
        if reach is None:
            ax.plot(x[order], values[order], label=label)
        else:
            ax.errorbar(x[order], values[order], reach[order], fmt=".-", capsize=2, label=label)
