"""Everything that a Python function can see, so that an unchanged one need not be traced again.

Tracing g costs more than fitting it to a small sample. But reusing a trace after g's globals
changed would give a wrong answer, so this module vouches only for what it fully understands: plain
functions over numbers, containers, small arrays, JAX and NumPy. Anything else is traced each time.
"""

import dis
import sys
from collections.abc import Hashable
from functools import lru_cache
from types import CodeType, FunctionType, ModuleType
from typing import Any

import jax
import numpy as np

from jaxgmm.tracing.graph import is_traced

_LIBRARIES = ("jax", "numpy", "math")
# Names in those libraries whose results depend on more than their arguments.
_IMPURE = {
    "random", "config", "load", "loadtxt", "genfromtxt", "fromfile", "fromregex", "memmap", "lib",
    "empty", "empty_like", "datetime64",
}  # fmt: skip
_BUILTINS = {
    "abs", "all", "any", "bool", "dict", "enumerate", "float", "int", "isinstance", "len", "list",
    "map", "max", "min", "pow", "range", "reversed", "sorted", "str", "sum", "tuple", "zip",
}  # fmt: skip
_MOST_VALUES = 500
_LARGEST_ARRAY = 2**16  # bytes


class _UnknownError(Exception):
    """The function can see something whose changes would not show in a snapshot."""


def snapshot(*functions: Any) -> Hashable | None:
    """A value that is equal only while the functions compute the same thing, or None."""
    try:
        return _Walk().state(functions)
    except _UnknownError:
        return None


class _Walk:
    def __init__(self) -> None:
        self._seen: dict[FunctionType, int] = {}
        self._budget = _MOST_VALUES

    def state(self, value: Any) -> Any:
        self._budget -= 1
        kind = type(value)
        if self._budget < 0:
            raise _UnknownError
        if value is None or kind in (bool, int, float, str):
            return kind, repr(value)
        if kind in (tuple, list):
            return kind, tuple(map(self.state, value))
        if kind is dict:
            return kind, tuple(map(self.state, value.items()))
        if kind is np.ndarray or isinstance(value, np.number | jax.Array):
            return kind, _array_state(value)
        if _from_library(value):
            return value
        if kind is FunctionType:
            return self._function_state(value)
        raise _UnknownError

    def _function_state(self, function: FunctionType) -> Hashable:
        if function in self._seen:
            return "function", self._seen[function]
        self._seen[function] = len(self._seen)
        visible = []
        for name in _global_names(function.__code__):
            if name in function.__globals__:
                visible.append(function.__globals__[name])
            elif name in _BUILTINS:
                visible.append(None)
            else:
                raise _UnknownError
        try:
            visible += [cell.cell_contents for cell in function.__closure__ or ()]
        except ValueError:  # a variable of the enclosing function that is not set yet
            raise _UnknownError from None
        shadowed = tuple(name in function.__globals__ for name in _global_names(function.__code__))
        own = (function.__defaults__, function.__kwdefaults__, function.__dict__)
        return function.__code__, shadowed, self.state(visible), self.state(own)


def _array_state(array: Any) -> Hashable:
    if is_traced(array) or not isinstance(array.dtype, np.dtype):
        raise _UnknownError
    if array.dtype.kind not in "biuf" or array.nbytes > _LARGEST_ARRAY:
        raise _UnknownError
    return array.shape, array.dtype, getattr(array, "weak_type", None), np.asarray(array).tobytes()


def _from_library(value: Any) -> bool:
    """Whether this is a module of JAX or NumPy, or one of their own functions."""
    if isinstance(value, ModuleType):
        path = value.__name__.split(".")
    else:
        module, name = getattr(value, "__module__", None), getattr(value, "__name__", None)
        if not (isinstance(module, str) and isinstance(name, str)):
            return False
        # A wrapper such as jax.grad(f) is not found under its name, and may hide a user's function.
        if getattr(sys.modules.get(module), name, None) is not value:
            return False
        path = [*module.split("."), name]
    return path[0] in _LIBRARIES and _IMPURE.isdisjoint(path)


@lru_cache(maxsize=1024)
def _global_names(code: CodeType) -> tuple[str, ...]:
    """The globals that a function's code reads, its inner functions included."""
    names = set()
    for instruction in dis.get_instructions(code):
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            names.add(instruction.argval)
        elif instruction.opname == "IMPORT_NAME":
            raise _UnknownError
        elif isinstance(instruction.argval, CodeType):
            names.update(_global_names(instruction.argval))
    if any(name in _IMPURE or name.startswith("__") for name in code.co_names):
        raise _UnknownError
    return tuple(sorted(names))
