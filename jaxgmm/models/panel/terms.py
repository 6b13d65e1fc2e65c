"""What the text of a term says: which columns it reads, and at which lags."""

import ast
import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from itertools import count
from typing import Any

_QUOTED = re.compile("`([^`]*)`")


def spellings(term: Any) -> list[str]:
    """A term as Python would write it, and then the variable of which it is a lag."""
    text = str(term)
    if "`" in text or (tree := _parsed(text)) is None:
        return [text]
    inner, lag = _unlagged(tree)
    return [ast.unparse(tree), *(spellings(ast.unparse(inner)) if lag else ())]


def lags_read(expressions: Iterable[str], columns: Collection[str]) -> dict[str, int]:
    """The columns that expressions read, or failing that their other names, at their least lags."""
    found: dict[str, int] = {}

    def note(name: str, lag: int) -> None:
        found[name] = min(lag, found.get(name, lag))

    def visit(node: ast.AST, lag: int) -> None:
        inner, more = _unlagged(node)
        if more:
            visit(inner, lag + more)
        elif isinstance(node, ast.Name):
            note(quoted.get(node.id, node.id), lag)
        else:
            for child in ast.iter_child_nodes(node):
                if not (isinstance(child, ast.Name) and child is getattr(node, "func", None)):
                    visit(child, lag)

    for text in expressions:
        quoted = {f"_{j}": name for j, name in enumerate(_QUOTED.findall(text))}
        if text in columns or (tree := _parsed(text)) is None:
            note(text, 0)
        else:
            visit(tree, 0)
    own = {name: lag for name, lag in found.items() if name in columns}
    return own or {name: lag for name, lag in found.items() if name != "np"} or {"": 0}


def read_by(term: Any, columns: Collection[str]) -> dict[str, int]:
    return lags_read((factor.expr for factor in term.factors), columns)


def _parsed(text: str) -> ast.expr | None:
    """The expression, with _0, _1 and so on for the names in backticks."""
    numbers = count()
    try:
        return ast.parse(
            _QUOTED.sub(lambda _: f" _{next(numbers)} ", text).strip(), mode="eval"
        ).body
    except SyntaxError:
        return None


def _unlagged(node: Any) -> tuple[Any, int]:
    """x and j of lag(x, j), x.shift(j) or lead(x, -j). Anything else has the lag 0."""
    match node:
        case ast.Call(ast.Name("lag" | "lead"), [inner, *rest]) | ast.Call(
            ast.Attribute(inner, "shift"), rest
        ):
            given = [*rest, *(keyword.value for keyword in node.keywords)]
            sign = -1 if getattr(node.func, "id", "") == "lead" else 1
            with suppress(ValueError, TypeError):
                return inner, sign * (int(ast.literal_eval(given[0])) if given else 1)
    return node, 0
