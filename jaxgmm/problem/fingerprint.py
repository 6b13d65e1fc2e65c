"""A digest of a Python function that JAX does not trace, and of the settings that it can see.

It is the same in another process. It cannot see into a library or a file, and it may move with
something that does not matter. So it tells what to compute again, and refuses nothing.
"""

import hashlib
import sys
import sysconfig
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from numbers import Number
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from jaxgmm.tracing.graph import Graph
from jaxgmm.tracing.jaxprs import inner_equations

# Another release of Python compiles the same source to other bytes.
NAME = f"Python {sys.version_info.major}.{sys.version_info.minor}"
_LIBRARIES = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))
_DEEPEST = 30
_CALLBACKS = {"pure_callback", "io_callback"}


def of(function: Any) -> dict[str, str]:
    """The digest under its name, as a checkpoint takes it."""
    digest = hashlib.sha256()
    for part in _parts(function, frozenset(), {}, _DEEPEST):
        digest.update(part if isinstance(part, bytes) else repr(part).encode())
    return {NAME: digest.hexdigest()}


def callbacks(graph: Graph) -> list[Any]:
    """The Python functions whose results a graph uses."""
    if not graph.operations & _CALLBACKS:
        return []
    steps = [(node.name, node.params) for node in graph.nodes]
    steps += [(e.primitive.name, e.params) for _, params in steps for e in inner_equations(params)]
    held = [params["callback"] for name, params in steps if name in _CALLBACKS]
    return [getattr(each, "callback_func", each) for each in held]


def _parts(value: Any, names: frozenset[str], seen: dict[int, Any], depth: int) -> Iterator[Any]:
    """`names` are those that the code which reads `value` looks up."""
    if value is None or isinstance(value, Number | str | bytes | range | slice | np.generic):
        yield value
    elif isinstance(value, set | frozenset):
        yield sorted(repr(each) for each in value if isinstance(each, Number | str))
    elif hasattr(type(value), "__array__"):
        with suppress(TypeError, ValueError, RuntimeError):  # a random key, or a tensor elsewhere
            array = np.asarray(value)
            yield (array.astype(str) if array.dtype.kind == "O" else array).tobytes()
    elif depth and id(value) not in seen:
        if not isinstance(value, ModuleType | tuple | CodeType):  # which Python may share or not
            seen[id(value)] = value  # held, so that no other object takes its id
        names = _names(value.__code__) if isinstance(value, FunctionType) else names
        yield type(value).__name__
        for inner in _contents(value, names):
            yield from _parts(inner, names, seen, depth - 1)


def _contents(value: Any, names: frozenset[str]) -> list[Any]:
    if isinstance(value, Counter) or (isinstance(value, list) and "append" in names):
        return []  # a log of calls, and no setting
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, CodeType):
        return [value.co_code, value.co_names, value.co_consts]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, SimpleNamespace):
        return [vars(value)]
    named = isinstance(value, FunctionType | ModuleType | type)
    if _from_library(value if named else type(value)):
        wrapped = getattr(value, "__wrapped__", None) if callable(value) else None
        return [getattr(value, "__name__", None) if callable(value) or named else None, wrapped]
    if isinstance(value, FunctionType):
        cells = []
        for cell in value.__closure__ or ():
            with suppress(ValueError):  # a variable that is not set yet
                cells.append(cell.cell_contents)
        read = [value.__globals__.get(name) for name in sorted(names)]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, *cells, *read]
    if isinstance(value, ModuleType):
        found = (vars(value).get(name) for name in sorted(names))
        return [each for each in found if not isinstance(each, ModuleType)]
    if isinstance(value, type):
        own = [each for name, each in vars(value).items() if name == "__call__" or name[:2] != "__"]
        return [*own, *value.__bases__]
    return [type(value), getattr(value, "__dict__", None)]


def _names(code: CodeType) -> frozenset[str]:
    """The globals and attributes that this code names, its inner functions included."""
    inner = (_names(each) for each in code.co_consts if isinstance(each, CodeType))
    return frozenset(code.co_names).union(*inner)


def _from_library(value: Any) -> bool:
    name = str(value.__name__ if isinstance(value, ModuleType) else value.__module__)
    path = getattr(sys.modules.get(name), "__file__", None) or ""
    known = name.partition(".")[0] in {"jaxgmm", *sys.stdlib_module_names}
    return name != "__main__" and (known or path.startswith(_LIBRARIES))
