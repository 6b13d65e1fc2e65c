"""A grid as LaTeX that needs only booktabs. Whatever a name holds, it stays text."""

import re
import unicodedata

from jaxgmm.report.cells import Grid, Number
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


def render(grid: Grid) -> str:
    """A `tabular` with its notes, to be placed in a `table` of the user's own."""

    def line(row: list[str]) -> str:
        return " & ".join(map(_cell, row)) + r" \\"

    def notes(lines: list[str]) -> list[str]:
        return [rf"\footnotesize {_cell(text.strip())} \\" for text in wrap(lines, grid, _LINE)]

    columns = "l" + ("c" if grid.centered else "r") * (len(grid.header) - 1)
    table = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", line(grid.header)]
    for section in grid.sections:
        table += [r"\midrule", *map(line, section)]
    table += [r"\bottomrule", r"\end{tabular}"]
    if not grid.head and not grid.foot:
        return "\n".join(table)
    # A note in a row of the table itself would stretch its last column.
    table[-1] += r" \\ \addlinespace"
    inside = [*notes(grid.head), *table, *notes(grid.foot)]
    return "\n".join([r"\begin{tabular}{@{}l@{}}", *inside, r"\end{tabular}"])


def _cell(text: str) -> str:
    if not isinstance(text, Number):
        text = _LIGATURE.sub(r"\1{}", text.translate(_ESCAPES))
        return _ACCENTED.sub(lambda m: rf"$\{_ACCENTS[m[3]]}{{{m[1] or m[2]}}}$", text)
    number = _POWER.sub(lambda power: rf"\times10^{{{int(power[1])}}}", text)
    for plain, typeset in ("NaN", r"\mathrm{NaN}"), ("inf", r"\infty"), ("<", "{<}"):
        number = number.replace(plain, typeset)
    # A mark takes no width, so that it does not push its number out of line.
    number = re.sub("[†‡]", lambda mark: rf"\rlap{{${_MATH[mark[0]]}$}}", number)
    return f"${number}$"
