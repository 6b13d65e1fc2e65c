"""Telling a column of labels from a column of numbers that something turned into text."""

import re
from collections import Counter
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np

from jaxgmm.data import values
from jaxgmm.errors import DataError, listed

_LOOKS_NUMERIC = re.compile(r"[\s(<>$€£+−-]*(\d[\d.,'\s]*|\.\d+)([eE][+-]?\d+)?[\s%$€£)]*")
_FOOTNOTED = re.compile(r"\s*[+−-]?\d*[.,]\d+\s*([*†‡a-zA-Z]{1,3}|[(\[]\w{1,3}[)\]])\s*")
_MEASURED = re.compile(r"[\s$€£+−-]*\d[\d.,]*+\s*([^\d\s/-].*)|(\D+)\d+[.,]\d+")
_NO_ANSWER = re.compile(
    r"\W*(\.[a-z]|n\W?[acd]|nan|null|none|missing|unknown|refused|no answer|dk|do(n.?t| not) know"
    r"|not (applicable|available|asked|stated))?\W*",
    re.IGNORECASE,
)
# A scale of answers has no more numbered steps than this.
_MOST_STEPS = 20


def is_categorical(name: str, column: Any) -> bool:
    """Whether a standard column holds labels. Text that may as well be numbers is refused."""
    declared = column.dtype.name == "category"
    if not declared and column.dtype.kind not in "OUST":
        return False
    counts = values.series(column).value_counts(sort=False)
    rows = {level: n for level, n in counts.items() if n and str(level).strip()}
    words = [level for level in rows if isinstance(level, str | bytes)]
    if not words:
        return declared
    strays = [word for word in words if not _LOOKS_NUMERIC.fullmatch(str(word))]
    n_numeric = len(rows) - len(strays)
    if declared:
        # Stata gives numbers beside text for a variable that has labels for some of its values.
        bare = [level for level in rows if isinstance(level, Real) or "." in str(level)]
        bare = list(set(bare) - set(strays))
        many = bool(strays) and len(bare) > _MOST_STEPS
        numeric = many or any(isinstance(level, Real) for level in bare)
    else:
        labels = [word for word in strays if not _NO_ANSWER.fullmatch(str(word))]
        others = sum(rows[word] for word in labels if not _FOOTNOTED.fullmatch(str(word)))
        numbers = sum(rows.values()) - sum(rows[word] for word in strays)
        footnoted = sum(rows[word] for word in labels) - others
        matches = (_MEASURED.fullmatch(str(word)) for word in labels)  # as in "5 kg" or "USD 3.5"
        measured = max(Counter(each.groups() for each in matches if each).values(), default=0)
        numeric = len(strays) <= n_numeric or 4 * others < numbers + footnoted
        numeric |= measured > max(_MOST_STEPS, len(labels) / 2)
    if numeric:
        offenders = strays or [word for word in words if not values.reads_as_number(word)] or words
        raise DataError(
            f'"{name}" holds text that looks like numbers, or stands among them, such as '
            f"{listed(offenders[:3])}. Convert it with pandas.to_numeric, or with the decimal and "
            f"na_values options of pandas.read_csv. For a dummy for each of its {len(rows)} "
            f"values, write C({name})."
        )
    return True


def check_order(where: str, operands: list[Any]) -> None:
    """Refuse < or > on numbers that are held as text, unless their order as text is the same."""
    each = ([x] if isinstance(x, str) else x.dropna().unique() for x in operands)
    levels = sorted({level for some in each for level in some if values.reads_as_number(level)})
    for first, second in pairwise(levels):
        if float(first) > float(second):
            raise DataError(
                f'"{where}" compares numbers that are held as text, where "{first}" comes before '
                f'"{second}". Convert them with pandas.to_numeric.'
            )


def holds_text(column: Any) -> bool:
    """Whether this is a piece of text, or a column whose values all are."""
    if not values.is_pandas(column) or column.ndim != 1:
        return isinstance(column, str)
    if column.dtype.kind != "O":
        return False
    levels = column.dropna().unique()
    return len(levels) > 0 and all(isinstance(level, str) for level in levels)


def holds_numbers(column: Any) -> bool:
    """Whether this is a number, or an array of numbers or booleans."""
    kind = getattr(getattr(column, "dtype", None), "kind", "O")
    return isinstance(column, Real | np.bool_) or kind in "fiub"
