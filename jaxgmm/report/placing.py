"""Where the words of a picture go, so that they hide neither the data nor each other.

Lengths are in printers' points, and a letter is taken to be 0.6 of its font's size across.
"""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LETTER, _LINE = 0.6, 1.25
_NAME_SIZE = 8
_KEY = 5  # in font sizes: a legend's sample of a line, and the space around it


def size(ax: "Axes") -> np.ndarray:
    """The width and height of the axes."""
    return np.asarray(ax.bbox.size) * 72 / ax.figure.dpi


def wrapped(text: str, room: float, font: float) -> str:
    """Text on as many lines as it needs. A dollar stays with the backslash that escapes it."""
    letters = max(int(room / (_LETTER * font)), 12)
    if len(text) <= letters:
        return text
    return textwrap.fill(text.replace(r"\$", "$"), letters).replace("$", r"\$")


def space_ticks(ax: "Axes") -> None:
    """No more ticks along x than its width allows, and its label clear of their power of ten."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
    from matplotlib.ticker import AutoLocator

    most, ticks = int(np.clip(size(ax)[0] / 55, 3, 7)), ax.xaxis.get_major_locator()
    if isinstance(ticks, AutoDateLocator):
        ticks = AutoDateLocator(minticks=2, maxticks=most + 2)
        ax.xaxis.set(major_locator=ticks, major_formatter=ConciseDateFormatter(ticks))
    elif isinstance(ticks, AutoLocator):
        ticks.set_params(nbins=most)
    numbers = ax.xaxis.get_major_formatter()
    numbers.format_ticks(list(ax.get_xticks()))
    if numbers.get_offset():
        ax.xaxis.labelpad = max(ax.xaxis.labelpad, 16)


def add_legend(ax: "Axes") -> None:
    """A legend where no data are, in as many columns as fit.

    It goes under the axes if the figure will make room there. Otherwise it would be cut off, with
    its warnings, so it gets a band of its own inside them.
    """
    from matplotlib.font_manager import FontProperties

    handles, labels = ax.get_legend_handles_labels()
    if not labels:
        return
    font, width = FontProperties(size="small").get_size_in_points(), size(ax)[0]
    labels = [wrapped(label, width - _KEY * font, font) for label in labels]
    widths = [font * (_KEY + _LETTER * max(map(len, label.split("\n")))) for label in labels]
    fitting = (
        count
        for count in range(len(labels), 1, -1)
        if sum(map(max, np.array_split(widths, count))) <= width
    )
    how: dict[str, Any] = {"loc": "upper center", "fontsize": font, "ncols": next(fitting, 1)}
    if _is_laid_out(ax):
        ax.legend(handles, labels, frameon=False, borderaxespad=0, **how, **_under(ax))
        return
    legend = ax.legend(handles, labels, **how)
    band = min(legend.get_window_extent().height / ax.bbox.height + 0.04, 0.6)
    bottom = ax.get_ylim()[0]
    top = (ax.transAxes - ax.transData).transform((0, 1 / (1 - band)))[1]
    ax.set_ylim(bottom, top, auto=None)


def _under(ax: "Axes") -> dict[str, Any]:
    """The place under the label of the x axis, as a legend's arguments."""
    from matplotlib import rcParams
    from matplotlib.font_manager import FontProperties
    from matplotlib.transforms import offset_copy

    ticks, title = FontProperties(size=rcParams["xtick.labelsize"]), ax.xaxis.label
    words = float(title.get_fontsize()) * (title.get_text().count("\n") + 1)
    drop = 8 + ax.xaxis.labelpad + _LINE * (ticks.get_size_in_points() + words)
    anchor = offset_copy(ax.transAxes, ax.figure.figure, y=-drop, units="points")
    return {"bbox_to_anchor": (0.5, 0), "bbox_transform": anchor}


def _is_laid_out(ax: "Axes") -> bool:
    """Whether the figure moves these axes to make room for their words."""
    from matplotlib.layout_engine import ConstrainedLayoutEngine, TightLayoutEngine

    moving = isinstance(ax.figure.get_layout_engine(), ConstrainedLayoutEngine | TightLayoutEngine)
    return moving and ax.get_subplotspec() is not None and ax.get_in_layout()


def _apply_layout(ax: "Axes") -> None:
    """Give the axes the size and limits that they will have, as far as the figure is drawn."""
    if _is_laid_out(ax) and (engine := ax.figure.get_layout_engine()):
        engine.execute(ax.figure.figure)
    ax.get_ylim()  # which applies any scaling that is pending


def name_rows(ax: "Axes", names: Sequence[str]) -> None:
    """Name the rows at the heights 0, 1, ...: all of them, or as many as fit."""
    from matplotlib import rcParams
    from matplotlib.font_manager import FontProperties

    _apply_layout(ax)
    (width, height), usual = size(ax), FontProperties(size=rcParams["ytick.labelsize"])
    room = 0.9 * height / np.ptp(ax.get_ylim())
    for font in usual.get_size_in_points(), _NAME_SIZE:
        shown = [wrapped(name, 0.42 * width, font) for name in names]
        step = int(np.ceil(font * _LINE * max(name.count("\n") + 1 for name in shown) / room))
        if step == 1:
            break
    ax.set_yticks(np.arange(len(names))[::step], shown[::step], fontsize=font)


def height_for_rows(names: Sequence[str]) -> float:
    """In inches, the height of a new figure that names each row, up to that of a page."""
    lines = max(wrapped(name, 160, _NAME_SIZE).count("\n") + 1 for name in names)
    return min(1.4 + len(names) * lines * _NAME_SIZE * _LINE / (0.9 * 72), 10)


def name_points(ax: "Axes", names: Sequence[str], points: np.ndarray) -> None:
    """Name `points` (count, 2), each in the nearest free place, until a quarter is covered."""
    from matplotlib.transforms import Bbox

    _apply_layout(ax)
    scale = ax.figure.dpi / 72
    centers, frame = ax.transData.transform(points) / scale, np.divide(ax.bbox.extents, scale)
    taken = [Bbox([center - 3, center + 3]) for center in centers]
    if legend := ax.get_legend():
        taken.append(Bbox(legend.get_window_extent().get_points() / scale))
    first = len(taken)
    angles = np.radians([0, 180, 90, 270, 45, 135, 225, 315, 70, 110, 250, 290])
    directions = np.column_stack([np.cos(angles), np.sin(angles)])
    for name, point, center in zip(names, points, centers, strict=True):
        if sum(box.width * box.height for box in taken[first:]) > size(ax).prod() / 4:
            return
        text = ax.text(0, 0, wrapped(name, 100, _NAME_SIZE), size=_NAME_SIZE)
        half = np.divide(text.get_window_extent().size, 2 * scale) + 1
        text.remove()
        # In each direction, the name's box begins at this gap from its point.
        shifts = (
            (gap, unit * (gap + np.min(half / np.maximum(np.abs(unit), 1e-9))))
            for gap in (5, 14, 26, 40, 56)
            for unit in directions
        )
        for gap, shift in shifts:
            box = Bbox([center + shift - half, center + shift + half])
            inside = (box.min >= frame[:2]).all() and (box.max <= frame[2:]).all()
            if inside and not box.count_overlaps(taken):
                taken.append(box)
                _annotate(ax, text.get_text(), point, shift, with_line=gap > 5)
                break


def _annotate(ax: "Axes", name: str, point: Any, shift: Any, with_line: bool) -> None:
    line = {"arrowstyle": "-", "color": "0.6", "linewidth": 0.5, "shrinkA": 0, "shrinkB": 2}
    ax.annotate(
        name,
        tuple(point),
        tuple(shift),
        textcoords="offset points",
        size=_NAME_SIZE,
        ha="center",
        va="center",
        arrowprops=line if with_line else None,
        bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.7, "pad": 0},
    )
