"""Finding `kind == 1 | 2` in a function's source. Python runs it as `kind == 3`, with no trace."""

import ast
import linecache
import os
import re
from contextlib import suppress
from functools import lru_cache, partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

from jaxgmm.errors import MomentError

_LIBRARIES = (str(Path(__file__).parents[1]) + os.sep, str(Path(os.__file__).parent) + os.sep)
_SUSPECT = re.compile(r"\d[\s)]*[|&][\s(+-]*\d")


def check(function: Any, what: str) -> None:
    """Refuse the slip in a function, or in one that it names or closes over."""
    waiting, seen = [function], {}
    while waiting:
        if id(value := waiting.pop()) in seen:
            continue
        seen[id(value)] = value
        waiting += _reached(value)
        code = value.__code__ if isinstance(value, FunctionType) else None
        if code and (slip := _slip(code, code.co_filename)):
            raise MomentError(
                f"{what} has {slip}, where Python joins the numbers bit by bit before it compares: "
                "1 | 2 is 3. Write each comparison in full, as in (kind == 1) | (kind == 2)."
            )


def _is_users(file: str) -> bool:
    return not file.startswith(_LIBRARIES) and "-packages" not in file


def _reached(value: Any) -> list[Any]:
    """What may hold a function that `value` calls."""
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, partial):
        return [value.func, *value.args, *value.keywords.values()]
    if isinstance(value, FunctionType):
        found = list(value.__defaults__ or ())
        for cell in value.__closure__ or ():
            with suppress(ValueError):  # a variable that is not set yet
                found.append(cell.cell_contents)
        names = _names(value.__code__) if _is_users(value.__code__.co_filename) else ()
        found += map(value.__globals__.get, names)
        modules = [vars(each) for each in found if isinstance(each, ModuleType)]
        own = [each for each in modules if _is_users(each.get("__file__") or "")]
        return found + [each.get(name) for each in own for name in names]
    if isinstance(value, ModuleType | type):
        return []
    held = [*getattr(value, "__dict__", {}).values()]
    if type(value).__module__.partition(".")[0] not in ("jax", "jaxgmm", "numpy", "pandas"):
        held += [each for each in vars(type(value)).values() if isinstance(each, FunctionType)]
    return list(filter(callable, held))


def _nested(code: CodeType) -> list[CodeType]:
    inner = [each for each in code.co_consts if isinstance(each, CodeType)]
    return [code, *(deeper for each in inner for deeper in _nested(each))]


@lru_cache(maxsize=1024)
def _names(code: CodeType) -> frozenset[str]:
    return frozenset(name for each in _nested(code) for name in each.co_names)


@lru_cache(maxsize=1024)
def _slip(code: CodeType, file: str) -> str:
    """The text of such a comparison in this code, if it has one and its source can be read."""
    if not _is_users(file):
        return ""
    spans = {span for each in _nested(code) for span in each.co_positions()}
    lines = linecache.getlines(file)
    last = max(span[1] or 0 for span in spans)
    if not _SUSPECT.search("".join(lines[code.co_firstlineno - 1 : last])):
        return ""
    with suppress(SyntaxError):  # the file has been edited since
        for node in ast.walk(ast.parse("".join(lines))):
            if isinstance(node, ast.Compare):
                sides = [node.left, *node.comparators]
                span = node.lineno, node.end_lineno, node.col_offset, node.end_col_offset
                # (code & 3) == 1 | 2 does work on bits.
                masks = any(re.search("&|bitwise_", ast.unparse(s)) for s in sides if not _bits(s))
                if span in spans and any(map(_bits, sides)) and not masks:
                    return ast.unparse(node)
    return ""


def _bits(node: ast.expr) -> bool:
    """Whether this is | or & of nothing but numbers."""
    joins = isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitOr | ast.BitAnd)
    return joins and re.fullmatch(r"[\d\s|&()+-]+", ast.unparse(node)) is not None
