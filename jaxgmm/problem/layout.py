"""Named values as one flat vector, in the order in which the user wrote them."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm.errors import OptionError, listed, suggestion
from jaxgmm.tracing.graph import is_traced

Path = tuple[Any, ...]

_COMPLEX = "Complex numbers are not supported. Split them into their two parts."


@dataclass(frozen=True)
class Layout:
    """Where each part of an array, or of a dict of arrays, stands in the flat vector."""

    parts: tuple[tuple[Path, tuple[int, ...]], ...]  # the keys that lead to a part, and its shape
    stem: str = "b"  # the name of a bare array

    @classmethod
    def of(cls, values: Any, stem: str = "b") -> "Layout":
        return cls(tuple((path, as_array(part).shape) for path, part in walk(values)), stem)

    @classmethod
    def named(cls, names: Iterable[str]) -> "Layout":
        """The layout of a dict with one number under each name."""
        return cls(tuple(((name,), ()) for name in names))

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The name of each entry: `beta`, `slope[0]`, `loading[0,1]`."""
        return tuple(
            self._name(path) + (f"[{','.join(map(str, index))}]" if shape else "")
            for path, shape in self.parts
            for index in np.ndindex(shape)
        )

    @cached_property
    def size(self) -> int:
        return sum(prod(shape) for _, shape in self.parts)

    @property
    def flat_shape(self) -> jax.ShapeDtypeStruct:
        """The flat vector as an argument to trace on."""
        return jax.ShapeDtypeStruct((self.size,), np.float64)

    @property
    def all_keys(self) -> list[Any]:
        """The keys that a function may look up, at any depth."""
        return [key for path, _ in self.parts for key in path]

    @cached_property
    def _groups(self) -> dict[str, list[int]]:
        groups, first = {name: [i] for i, name in enumerate(self.names)}, 0
        for path, shape in self.parts:
            groups.setdefault(self._name(path), list(range(first, first + prod(shape))))
            first += prod(shape)
        return groups

    def positions(self, name: Any, what: str = "parameter") -> list[int]:
        """The entries that a name, the name of a whole array, or a position stands for."""
        if str(name) in self._groups:
            return self._groups[str(name)]
        if isinstance(name, int | np.integer) and -self.size <= name < self.size:
            return [int(name) % self.size]
        raise OptionError(f'There is no {what} "{name}". {suggestion(name, self._groups)}')

    def flatten(self, values: Any, what: str = "start") -> Any:
        """The flat float vector of values that have this layout, in any order of keys."""
        given = dict(walk(values))
        if set(given) != {path for path, _ in self.parts}:
            if list(given) == [()] and as_array(given[()]).shape == (self.size,):
                return as_array(given[()])
            names = listed(self._name(path) for path, _ in self.parts)
            given_names = listed(map(self._name, given))
            raise OptionError(f"{what} must give exactly {names}, not {given_names}.")
        parts = [as_array(given[path]) for path, _ in self.parts]
        for part, (path, shape) in zip(parts, self.parts, strict=True):
            if part.shape != shape:
                raise OptionError(
                    f'"{self._name(path)}" has shape {part.shape} in {what}, and must have {shape}.'
                )
        traced = any(is_traced(part) for part in parts)
        if traced and len(parts) == 1:
            return parts[0].ravel()
        return (jnp if traced else np).concatenate([part.ravel() for part in parts])

    def unflatten(self, flat: Any) -> Any:
        """The reverse of `flatten`, on the last axis. Any axes before it are kept."""
        values: dict[Any, Any] = {}
        first = 0
        for path, shape in self.parts:
            size = prod(shape)
            if size == self.size and shape == (size,):
                part = flat
            elif shape:
                part = flat[..., first : first + size].reshape(flat.shape[:-1] + shape)
            else:
                part = flat[first] if flat.ndim == 1 else flat[..., first]
            first += size
            if not path:
                return part
            branch = values
            for key in path[:-1]:
                branch = branch.setdefault(key, {})
            branch[path[-1]] = part
        return values

    def _name(self, path: Path) -> str:
        return ".".join(map(str, path)) if path else self.stem


def read_start(start: Any, what: str = "start", finite: bool = True) -> tuple[Layout, Any]:
    """The layout of the parameters, and their flat values."""
    for _, part in walk(start):
        if isinstance(part, tuple) and hasattr(part, "_fields"):
            raise OptionError(
                f"{what} holds a named tuple, and the parameters are a dict or an array. Pass its "
                f'._asdict() and write b["{"".join(part._fields[:1])}"], or pass a list.'
            )
    try:
        layout = Layout.of(start)
    except (TypeError, ValueError) as error:
        raise OptionError(
            f"{what} must be a list or array of numbers, or a dict of them, not {start!r}."
        ) from error
    if layout.size == 0:
        raise OptionError(f"{what} is empty. Give a value for each parameter.")
    flat = layout.flatten(start, what)
    if finite and isinstance(flat, np.ndarray) and not np.isfinite(flat).all():
        bad = np.array(layout.names)[~np.isfinite(flat)]
        raise OptionError(f"The {what} value of {listed(bad)} is not a finite number.")
    return layout, flat


def walk(values: Any, path: Path = ()) -> Iterator[tuple[Path, Any]]:
    """The arrays in a nested dict, each with the keys that lead to it."""
    labelled_series = hasattr(values, "iloc") and values.index.dtype.kind not in "iu"
    if isinstance(values, Mapping) or labelled_series:
        for key, value in values.items():
            yield from walk(value, (*path, key))
    elif hasattr(values, "iloc") and sorted(values.index) == list(range(len(values))):
        yield path, values.sort_index()  # so that b[0] is the value labelled 0
    else:
        yield path, values


def as_array(value: Any) -> Any:
    """Numbers, or a list of them, as one float array."""
    if any(is_traced(leaf) for leaf in jax.tree.leaves(value)):
        if isinstance(value, list | tuple) and len({jnp.shape(item) for item in value}) > 1:
            value = jnp.concatenate([jnp.ravel(item) for item in value])
        if jnp.iscomplexobj(jnp.asarray(value)):
            raise TypeError(_COMPLEX)
        return jnp.asarray(value, float)
    if value is None or isinstance(value, str):
        raise TypeError(f"{value!r} is not a number.")
    if np.iscomplexobj(value):
        raise TypeError(_COMPLEX)
    return np.asarray(value, float)
