"""A grid as Markdown and as HTML. Whatever a name holds, it stays text."""

import re
from html import escape

from jaxgmm.report.cells import Grid
from jaxgmm.report.text import pad

_MARKDOWN_SIGNS = re.compile(r"[\\`*_\[\]|$#~^{}]")
_LIST_MARKER = re.compile(r"^(\d*)([-+=]|(?<=\d)[.)])")


def markdown(grid: Grid) -> str:
    """A pipe table, with each note as a paragraph."""
    table = [[_markdown_text(cell) for cell in row] for row in [grid.header, *grid.rows]]
    columns = []
    for position, (title, *cells) in enumerate(zip(*table, strict=True)):
        title, dashes, *cells = pad([title, "-" * 4, *cells], ">" if position else "<")
        start = ":" if position == 0 or grid.centered else "-"
        end = "-" if position == 0 else ":"
        columns.append([title, start + "-" * (len(dashes) - 2) + end, *cells])
    lines = "\n".join(f"| {' | '.join(row)} |" for row in zip(*columns, strict=True))
    return "\n\n".join([*map(_markdown_note, grid.head), lines, *map(_markdown_note, grid.foot)])


def html(grid: Grid) -> str:
    """A table, with the notes in a paragraph above and one below."""
    align = "center" if grid.centered else "right"

    def line(row: list[str], tag: str) -> str:
        label = f'<th style="text-align:left">{escape(row[0])}</th>'
        cells = (f'<{tag} style="text-align:{align}">{escape(cell)}</{tag}>' for cell in row[1:])
        return f"<tr>{label}{''.join(cells)}</tr>"

    def notes(lines: list[str]) -> list[str]:
        return [f"<p>{'<br>'.join(map(escape, lines))}</p>"] if lines else []

    body = []
    for section in grid.sections:
        body += ['<tbody style="border-top:1px solid">', *(line(r, "td") for r in section)]
        body.append("</tbody>")
    table = ["<table>", f"<thead>{line(grid.header, 'th')}</thead>", *body, "</table>"]
    # Without these classes a notebook typesets the text between two dollar signs.
    opening = '<div class="tex2jax_ignore mathjax_ignore">'
    return "\n".join([opening, *notes(grid.head), *table, *notes(grid.foot), "</div>"])


def _markdown_text(text: str) -> str:
    return escape(_MARKDOWN_SIGNS.sub(r"\\\g<0>", text), quote=False)


def _markdown_note(text: str) -> str:
    return _LIST_MARKER.sub(r"\1\\\2", _markdown_text(text.strip()))
