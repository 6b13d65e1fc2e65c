"""Mathematics inside a label or a note, for the few texts in which a user has asked for it.

A cell holds a formula between two control characters. `visible` spells those out in any other
text, so a name cannot turn into a formula by accident.
"""

import re
from collections.abc import Callable

from jaxgmm.errors import OptionError
from jaxgmm.report.cells import visible

FORMULA = "\x02[^\x03]*\x03"
# Pandoc's rule, under which "$5 or $6" holds no formula: the opening dollar has no space after it,
# and the closing one has no space before it and no digit after it.
_TYPED = re.compile(r"\\\$|\$(?!\s)((?:\\.|[^\\$])+)(?<!\s)\$(?!\d)")


def marked(text: str) -> str:
    r"""Text in which `$...$` is a formula and `\$` a dollar, as a cell holds it."""
    if "$" in text and re.search("[\a\b\f\n\r\t\v]", text):
        raise OptionError(
            f"{text!r} holds a control character, which is what Python makes of the first letter "
            r'of \beta or \theta. Put an r before the quotes, as in r"$\beta$". '
            "For several notes, give a list."
        )
    return _TYPED.sub(lambda match: _formula(match[1]) if match[1] else "$", visible(text))


def convert(text: str, plain: Callable[[str], str], formula: Callable[[str], str]) -> str:
    """A cell in some format, given how that format writes text and how it writes a formula."""
    pieces = re.split(f"({FORMULA})", text)
    return "".join(formula(p[1:-1]) if place % 2 else plain(p) for place, p in enumerate(pieces))


def as_typed(text: str) -> str:
    """A cell with its formulas between dollars again, which keeps its width."""
    return convert(text, str, "${}$".format)


def _formula(source: str) -> str:
    """A formula as a cell holds it. One that would break the table around it is refused."""
    bare = re.sub(r"\\[^\\]", "", source)
    if stray := re.search(r"\\\\|[%&#]", bare):
        raise OptionError(
            f"The formula ${source}$ holds {stray[0]}, which would break a LaTeX table. "
            r"Write \%, \& or \# for those signs, and keep to one line."
        )
    braces = re.sub("[^{}]", "", bare)
    while "{}" in braces:
        braces = braces.replace("{}", "")
    if braces:
        raise OptionError(f"The braces of the formula ${source}$ do not match. Close each one.")
    return f"\x02{source}\x03"
