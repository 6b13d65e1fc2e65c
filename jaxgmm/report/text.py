"""A grid as text for a terminal."""

import re
import unicodedata
from collections.abc import Sequence

from jaxgmm.report import maths
from jaxgmm.report.cells import Grid, spaces_around

_LINE = 100


def render(grid: Grid) -> str:
    """The grid between rules, with the numbers of a column lined up on their decimal points."""
    labels, *columns = zip(grid.header, *grid.rows, strict=True)
    aligned = [pad(labels, "<")]
    for title, *cells in columns:
        aligned.append(pad([title, *_on_the_point(cells)], "^" if grid.centered else ">"))
    header, *lines = ("  ".join(row) for row in zip(*aligned, strict=True))
    rule, remaining = "-" * _width(header), iter(lines)
    body = [rule, header.rstrip()]
    for section in grid.sections:
        body += [*(next(remaining).rstrip() for _ in section), rule]
    room = max(len(rule), _LINE)
    whole = [*wrap(grid.head, grid, room), *body, *wrap(grid.foot, grid, room)]
    return maths.as_typed("\n".join(whole))


def wrap(notes: Sequence[str], grid: Grid, room: int) -> list[str]:
    """Break notes at spaces, but not inside quotes, a formula or one of the grid's own names."""
    names = {name for name in [*grid.header, *(row[0] for row in grid.rows)] if " " in name}
    longest_first = map(re.escape, sorted(names, key=len, reverse=True))
    unbroken = [r'"[^"\x02]*"', *longest_first, maths.FORMULA, r"\S"]
    word = re.compile(f" *(?:{'|'.join(unbroken)})+")
    lines = []
    for note in notes:
        first, *others = word.findall(note) or [""]
        lines.append(first)
        for piece in others:
            if _width(lines[-1] + piece) <= room:
                lines[-1] += piece
            else:
                lines.append("  " + piece.lstrip())
    return lines


def pad(cells: Sequence[str], side: str) -> list[str]:
    """Cells of one width. `side` is "<", "^" or ">", as in a format string."""
    most = max(map(_width, cells), default=0)
    return [f"{cell:{side}{most + len(cell) - _width(cell)}}" for cell in cells]


def _on_the_point(cells: Sequence[str]) -> list[str]:
    """Pad the numbers among the cells to one width, with their points in one place."""
    padded = list(cells)
    for row, (before, after) in spaces_around(cells).items():
        padded[row] = " " * before + cells[row] + " " * after
    return padded


def _width(text: str) -> int:
    """The columns that a terminal gives to the text."""
    if text.isascii():
        return len(text)
    spacing = (c for c in text if not unicodedata.combining(c))
    return sum(1 + (unicodedata.east_asian_width(c) in "WF") for c in spacing)
