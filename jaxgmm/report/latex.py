"""A grid as LaTeX with booktabs' rules. Whatever a name holds, it stays text."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from functools import reduce
from operator import or_

from jaxgmm.report import maths
from jaxgmm.report.cells import Grid, Number, at_the_point
from jaxgmm.report.maths import FORMULA
from jaxgmm.report.text import wrap

# In footnote size, this many characters fit the text width of the standard classes.
_LINE = 80

_MATH = {
    "≤": r"\leq", "≥": r"\geq", "≠": r"\neq", "≈": r"\approx", "−": "-", "∞": r"\infty",
    "∪": r"\cup", "⊗": r"\otimes", "√": r"\surd", "∂": r"\partial", "′": "'",
    "†": r"{}^\dagger", "‡": r"{}^\ddagger", "ς": r"\varsigma", "ϵ": r"\epsilon", "ϕ": r"\phi",
    "∇": r"\nabla", "∫": r"\int", "⁻": "{}^{-}", "₋": "{}_{-}",
    **{sign: f"{{}}^{{{unicodedata.normalize('NFKC', sign)}}}" for sign in "⁰¹²³⁴⁵⁶⁷⁸⁹⁺"},
    **{sign: f"{{}}_{{{unicodedata.normalize('NFKC', sign)}}}" for sign in "₀₁₂₃₄₅₆₇₈₉₊ᵢⱼₖₙₛₜ"},
    **{sign: "\\" + unicodedata.name(sign).split()[-1].lower().replace("lamda", "lambda")
       for sign in "αβγδεζηθικλμνξπρστυφχψω"},
    **{sign: "\\" + unicodedata.name(sign).split()[-1].title().replace("Lamda", "Lambda")
       for sign in "ΓΔΘΛΞΠΣΥΦΨΩ"},
}  # fmt: skip
_ESCAPES = str.maketrans(
    {
        **{sign: "\\" + sign for sign in "_&%$#{}"},
        # Bare, these would be read as an option of the line break before them.
        **{sign: "{" + sign + "}" for sign in "[]*"},
        "\\": r"\textbackslash{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "`": r"\textasciigrave{}",
        '"': r"\texttt{\char34}",  # the default text font has no straight quote
        **{sign: f"${command}$" for sign, command in _MATH.items()},
        **dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)),
    }
)
_ACCENTS = {"\u0302": "hat", "\u0303": "tilde", "\u0304": "bar"}
_ACCENTED = re.compile(rf"(?:\$(\\[A-Za-z]+)\$|([A-Za-z]))([{''.join(_ACCENTS)}])")
_LIGATURE = re.compile(r"([-',])(?=\1)")
_POWER = re.compile(r"e([-+]\d+)")
_MATH_SIGNS = str.maketrans({sign: command + " " for sign, command in _MATH.items()})
_NUMBER_SIGNS = {"NaN": r"\mathrm{NaN}", "inf": r"\infty", "<": "{<}"}


def render(grid: Grid) -> str:
    """A `tabular` with its notes, to be placed in a `table` of the user's own."""

    def notes(lines: list[str]) -> list[str]:
        return [rf"\footnotesize {_cell(text.strip())} \\" for text in wrap(lines, grid, _LINE)]

    header, body = _rows(grid, within=r"\\")
    table = [rf"\begin{{tabular}}{{{_columns(grid)}}}", r"\toprule", *header, r"\midrule", *body]
    table += [r"\bottomrule", r"\end{tabular}"]
    if not grid.head and not grid.foot:
        return "\n".join(table)
    # A note in a row of the table itself would stretch its last column.
    table[-1] += r" \\ \addlinespace"
    inside = [*notes(grid.head), *table, *notes(grid.foot)]
    return "\n".join([r"\begin{tabular}{@{}l@{}}", *inside, r"\end{tabular}"])


def render_long(grid: Grid) -> str:
    """A `longtable`, which runs over pages and repeats its header on each."""

    def notes(lines: list[str]) -> list[str]:
        return [rf"{{\footnotesize\noindent {_cell(text.strip())}\par}}" for text in lines]

    header, body = _rows(grid, within=r"\\*")
    table = [rf"\begin{{longtable}}{{{_columns(grid)}}}", r"\toprule", *header, r"\midrule"]
    table += [r"\endhead", r"\bottomrule", r"\endfoot", *body, r"\end{longtable}"]
    return "\n".join([*notes(grid.head), *table, *notes(grid.foot)])


def _columns(grid: Grid) -> str:
    return "l" + ("c" if grid.centered else "r") * (len(grid.header) - 1)


def _rows(grid: Grid, within: str) -> tuple[list[str], list[str]]:
    """The lines of the header and of the body. `within` ends a line that the next belongs to."""
    header, sections = folded(grid)
    columns = [_column([row[j] for row in grid.rows]) for j in range(1, len(grid.header))]
    numbers = zip(*columns, strict=True)

    def printed(lines: Lines, last: tuple[str, ...], end: str) -> Iterator[str]:
        """`last` has the numbers of the row, lined up."""
        begun = False
        for place, (label, *cells) in enumerate(lines, 1):
            shown = [(r"\quad " if begun else "") + _cell(label), *map(_cell, cells)]
            if place == len(lines) and last:
                shown[1:] = [number or text for number, text in zip(last, shown[1:], strict=True)]
            yield f"{' & '.join(shown)} {end if place == len(lines) else within}"
            begun |= bool(label)

    body: list[str] = []
    for section in sections:
        body += [r"\midrule"] if body else []
        # A row without a label has the errors of the row above.
        ends = [r"\\" if any(line[0] for line in below) else within for below in section[1:]]
        for lines, end in zip(section, [*ends, r"\\"], strict=False):
            body += printed(lines, next(numbers, ()), end)
    return list(printed(header, (), r"\\")), body


def _column(cells: list[str]) -> list[str]:
    """The numbers among the cells, padded to one width either side of their points.

    Blanks as wide as the signs that a number lacks need no package, as siunitx's columns would.
    """
    halves = {row: tuple(map(_signs, pair)) for row, pair in at_the_point(cells).items()}
    widest = [reduce(or_, (h[side] for h in halves.values()), Counter[str]()) for side in (0, 1)]
    shown = [""] * len(cells)
    for row, (left, right) in halves.items():
        shown[row] = _blank(widest[0] - left) + _cell(cells[row]) + _blank(widest[1] - right)
    return shown


def _signs(part: str) -> Counter[str]:
    """The signs that take up room in a part of a number. Raised ones start with a caret."""
    part = re.sub(r"\d", "0", _POWER.sub(lambda power: f"e{int(power[1])}", part))
    level, times, power = re.findall(r"([^e]*)(e?)(-?0*)", part.strip("†‡*)"))[0]
    raised = [f"^{sign}" for sign in power + "*" * part.count("*")]
    return Counter([*re.findall(r"NaN|inf|.", level + times + ")" * part.count(")")), *raised])


def _blank(signs: Counter[str]) -> str:
    """Blank space as wide as these signs."""
    wide = _NUMBER_SIGNS | {"-": "{-}", "e": r"{}\times10"}
    level = "".join(wide.get(sign, sign) for sign in signs.elements() if sign[0] != "^")
    raised = "".join(sign[1] for sign in signs.elements() if sign[0] == "^")
    if raised:
        raised = "{}^{" + raised + "}"
    return rf"\phantom{{${level}{raised}$}}" if signs else ""


def _cell(text: str) -> str:
    if not isinstance(text, Number):
        return maths.convert(text, _plain, lambda source: f"${source.translate(_MATH_SIGNS)}$")
    number = _POWER.sub(lambda power: rf"\times10^{{{int(power[1])}}}", text)
    for plain, typeset in _NUMBER_SIGNS.items():
        number = number.replace(plain, typeset)
    number = re.sub(r"\*+", r"{}^{\g<0>}", number)
    # A mark takes no width, so that it does not push its number out of line.
    number = re.sub("[†‡]", lambda mark: rf"\rlap{{${_MATH[mark[0]]}$}}", number)
    return f"${number}$"


def _plain(text: str) -> str:
    text = _LIGATURE.sub(r"\1{}", text.translate(_ESCAPES))
    return _ACCENTED.sub(lambda m: rf"$\{_ACCENTS[m[3]]}{{{m[1] or m[2]}}}$", text)


# Long names broken over several lines, so that a table fits a printed page.

# In characters as wide as a digit: a page's text, and the space around each column.
_PAGE, _GAP = 72, 2
_NARROWEST_LABEL, _NARROWEST_TITLE = 20, 10
# A line may end after a space or one of these signs, and never inside a formula.
_PIECE = re.compile(rf"(?:{FORMULA}|[^ _:,/])+[ _:,/]*|[ _:,/]+")

Lines = list[list[str]]  # one row of the table, as the lines on which it is printed


def folded(grid: Grid) -> tuple[Lines, list[list[Lines]]]:
    """The header and each section's rows. A row's numbers stand on the last of its lines."""
    by_column = zip(grid.header, *grid.rows, strict=True)
    labels, *columns = (list(map(_width, column)) for column in by_column)
    widths = [max(column) for column in columns]
    if max(labels) + sum(widths) + _GAP * len(grid.header) > _PAGE:
        widths = [min(max(column), max([_NARROWEST_TITLE, *column[1:]])) for column in columns]
    room = max(_PAGE - sum(widths) - _GAP * len(grid.header), _NARROWEST_LABEL)
    sections = [[_lines(row, [room, *widths]) for row in section] for section in grid.sections]
    return _lines(grid.header, [room, *widths]), sections


def _lines(row: list[str], widths: list[int]) -> Lines:
    cells = [_fold(cell, width) for cell, width in zip(row, widths, strict=True)]
    height = max(map(len, cells))
    stacks = ([""] * (height - len(cell)) + cell for cell in cells)
    return list(map(list, zip(*stacks, strict=True)))


def _fold(text: str, room: int) -> list[str]:
    if isinstance(text, Number) or _width(text) <= room:
        return [text]
    lines = [""]
    for piece in _PIECE.findall(text):
        if lines[-1] and _width(lines[-1] + piece.rstrip()) > room:
            lines.append("")
        lines[-1] += piece
    return [line.rstrip() for line in lines]


def _width(text: str) -> int:
    """About how many signs wide the text prints. A command in a formula counts as one."""
    return len(re.sub(FORMULA, lambda f: re.sub(r"\\\w+|[{}^_]", "x", f[0][1:-1]), text))
