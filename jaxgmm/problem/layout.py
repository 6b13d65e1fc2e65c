"""Named values as one flat vector, in the order in which the user wrote them."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm.errors import OptionError, listed, suggestion
from jaxgmm.problem.containers import Container, Containers, Path
from jaxgmm.tracing.graph import is_traced

_COMPLEX = "Complex numbers are not supported. Split them into their two parts."


@dataclass(frozen=True)
class Layout:
    """Where each part of an array, a dict or another pytree of arrays stands in the flat vector."""

    parts: tuple[tuple[Path, tuple[int, ...]], ...]  # the keys that lead to a part, and its shape
    stem: str = "b"  # the name of a bare array
    containers: Containers | None = None  # those that are not dicts, if there are any
    # The values that a function reads beside these: for each its keys, type, shape and bytes.
    fixed: tuple[tuple[Path, str, tuple[int, ...], bytes], ...] = ()
    uncertain: tuple[Path, ...] = ()  # those of them that have a variance
    fixed_cov: tuple[tuple[float, ...], ...] = ()  # of the entries of those

    @classmethod
    def of(cls, values: Any, stem: str = "b", ragged: bool = False) -> "Layout":
        """With `ragged`, a list of unequal arrays stays a list. Otherwise they are joined."""
        seen: list[Container] = []
        parts = tuple((path, as_array(part).shape) for path, part in walk(values, ragged, seen))
        return cls(parts, stem, Containers.of(seen) if seen else None)

    @classmethod
    def named(cls, names: Iterable[str]) -> "Layout":
        """The layout of a dict with one number under each name."""
        return cls(tuple(((name,), ()) for name in names))

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The name of each entry: `beta`, `slope[0]`, `loading[0,1]`."""
        return tuple(
            self.name(path) + (f"[{','.join(map(str, index))}]" if shape else "")
            for path, shape in self.parts
            for index in product(*map(range, shape))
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
        return [key for path, *_ in (*self.parts, *self.fixed) for key in path]

    @cached_property
    def _groups(self) -> dict[str, list[int]]:
        groups, first = {name: [i] for i, name in enumerate(self.names)}, 0
        whole: dict[str, list[int]] = {}
        for path, shape in self.parts:
            for depth in range(bool(path), len(path) + 1):
                whole.setdefault(self.name(path[:depth]), []).extend(
                    range(first, first + prod(shape))
                )
            first += prod(shape)
        return groups | {name: each for name, each in whole.items() if name not in groups}

    def positions(self, name: Any, what: str = "parameter") -> list[int]:
        """The entries that a name, the name of an array or a branch, or a position stands for."""
        if str(name) in self._groups:
            return self._groups[str(name)]
        if isinstance(name, int | np.integer) and -self.size <= name < self.size:
            return [int(name) % self.size]
        if str(name).partition("[")[0] in (self.name(path) for path, *_ in self.fixed):
            raise OptionError(f'"{name}" is fixed, and so is no {what}. Move it to start.')
        raise OptionError(f'There is no {what} "{name}". {suggestion(name, self._groups)}')

    def chosen(self, names: Any) -> tuple[list[int], "Layout"]:
        """The positions of one name or several, without repeats, and the layout of those."""
        each = names if isinstance(names, Iterable) and not isinstance(names, str) else [names]
        positions = list(dict.fromkeys(j for name in each for j in self.positions(name)))
        if not positions:
            raise OptionError("names is empty. Give some, or leave it out to take all.")
        return positions, Layout.named([self.names[j] for j in positions])

    def by_name(self, given: Mapping[Any, Any], path: Path = ()) -> Iterator[tuple[Any, Any]]:
        """The items of a dict of bounds or values. `{"a": {"c": 1}}` is `{"a.c": 1}`."""
        for key, value in given.items():
            if isinstance(value, Mapping) and value:
                yield from self.by_name(value, (*path, key))
            else:
                yield self.name((*path, key)) if path else key, value

    def flatten(self, values: Any, what: str = "start") -> Any:
        """The flat float vector of values that have this layout, in any order of keys."""
        given = dict(walk(values, ragged=bool(self._lists)))
        if set(given) != {path for path, _ in self.parts}:
            if list(given) == [()] and as_array(given[()]).shape == (self.size,):
                return as_array(given[()])
            names = listed(self.name(path) for path, _ in self.parts)
            given_names = listed(map(self.name, given))
            raise OptionError(f"{what} must give exactly {names}, not {given_names}.")
        parts = [as_array(given[path]) for path, _ in self.parts]
        for part, (path, shape) in zip(parts, self.parts, strict=True):
            if part.shape != shape:
                raise OptionError(
                    f'"{self.name(path)}" has shape {part.shape} in {what}, and must have {shape}.'
                )
        traced = any(is_traced(part) for part in parts)
        if traced and len(parts) == 1:
            return parts[0].ravel()
        return (jnp if traced else np).concatenate([part.ravel() for part in parts])

    def unflatten(self, flat: Any) -> Any:
        """The reverse of `flatten`, on the last axis. Any axes before it are kept."""
        return self._filled(flat, {})

    def given(self, flat: Any, moved: Mapping[Path, Any] | None = None) -> Any:
        """The b that a user's function gets: with the fixed values, or those `moved` in place."""
        fixed = self.fixed_values
        if is_traced(flat):  # so that a traced position can index them
            fixed |= {path: jnp.asarray(value) for path, value in fixed.items() if np.ndim(value)}
        moved = {path: value for path, value in (moved or {}).items() if path in fixed}
        return self._filled(flat, fixed | moved)

    def free_in(self, b: Any) -> Any:
        """The reverse of `given`."""
        if not self.fixed:
            return self.flatten(b)
        leaves = dict(walk(b, ragged=bool(self._lists)))
        return jnp.concatenate([as_array(leaves[path]).ravel() for path, _ in self.parts])

    @property
    def fixed_values(self) -> dict[Path, Any]:
        """New copies of them. A whole number is Python's, so that it can size a loop."""
        arrays = {p: np.frombuffer(raw, kind).reshape(shape) for p, kind, shape, raw in self.fixed}
        return {
            path: array.copy()[()] if array.ndim or array.dtype == float else array.item()
            for path, array in arrays.items()
        }

    @property
    def real_paths(self) -> tuple[Path, ...]:
        """Those of the fixed values that are not whole numbers."""
        return tuple(path for path, kind, *_ in self.fixed if np.dtype(kind) == float)

    @property
    def movable_paths(self) -> tuple[Path, ...]:
        """Those, and any whole number that was given a variance."""
        return tuple(dict.fromkeys([*self.real_paths, *self.uncertain]))

    def flat_fixed(self, paths: Iterable[Path]) -> np.ndarray:
        """These fixed values as one vector."""
        values = self.fixed_values
        return np.concatenate([np.zeros(0), *(np.ravel(values[path]) for path in paths)])

    def releasing(self, paths: tuple[Path, ...]) -> "Layout":
        """The layout in which these fixed values are parameters, after the others."""
        shapes = {path: shape for path, _, shape, _ in self.fixed}
        parts = (*self.parts, *((path, shapes[path]) for path in paths))
        left = tuple(entry for entry in self.fixed if entry[0] not in paths)
        return replace(self, parts=parts, fixed=left, uncertain=(), fixed_cov=())

    def _filled(self, flat: Any, fixed: dict[Path, Any]) -> Any:
        leaves, first = {}, 0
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
            leaves[path] = part
        values: dict[Any, Any] = {}
        for path, part in (leaves | fixed).items():
            branch = values
            for key in path[:-1]:
                branch = branch.setdefault(key, {})
            branch[path[-1]] = part
        return values if self.containers is None else self.containers.filled(values)

    @property
    def _lists(self) -> tuple[Path, ...]:
        return () if self.containers is None else self.containers.lists

    def name(self, path: Path) -> str:
        lists = self._lists
        keys = [f"[{key}]" if path[:i] in lists else f".{key}" for i, key in enumerate(path)]
        return "".join(keys)[1:] if path and () not in lists else self.stem + "".join(keys)


class Start(NamedTuple):
    """A start that has been read already."""

    layout: Layout
    flat: Any


def read_start(start: Any, what: str = "start", finite: bool = True) -> tuple[Layout, Any]:
    """The layout of the parameters, and their flat values."""
    if isinstance(start, Start):
        return start
    try:
        layout = Layout.of(start, ragged=True)
    except (TypeError, ValueError) as error:
        raise OptionError(
            f"{what} must be a list or array of numbers, or a dict or a named tuple of them, not "
            f"{start!r}. A dataclass needs the decorator jax.tree_util.register_dataclass."
        ) from error
    if layout.size == 0:
        raise OptionError(f"{what} is empty. Give a value for each parameter.")
    if len(layout.parts) > 1 and len(set(layout.names)) < layout.size:
        twice = {name for name in layout.names if layout.names.count(name) > 1}
        raise OptionError(f"{what} has two entries named {listed(sorted(twice))}. Rename one.")
    flat = layout.flatten(start, what)
    if finite and isinstance(flat, np.ndarray) and not np.isfinite(flat).all():
        bad = np.array(layout.names)[~np.isfinite(flat)]
        raise OptionError(f"The {what} value of {listed(bad)} is not a finite number.")
    return layout, flat


def walk(
    values: Any, ragged: bool = False, seen: list[Container] | None = None, path: Path = ()
) -> Iterator[tuple[Path, Any]]:
    """The arrays in a pytree, each with the keys that lead to it. Its containers go to `seen`."""
    labelled_series = hasattr(values, "iloc") and values.index.dtype.kind not in "iu"
    if isinstance(values, Mapping) or labelled_series:
        for key, value in values.items():
            yield from walk(value, ragged, seen, (*path, key))
    elif opened := Container.of(values, path, ragged):
        container, children = opened
        for key, value in children.items():
            yield from walk(value, ragged, seen, (*path, key))
        if seen is not None:
            seen.append(container)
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
