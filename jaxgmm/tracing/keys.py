"""Finding two draws from one random key, without drawing.

Each key gets a label that follows from how it was made, and each loop runs its first few rounds.
JAX's own checker does not serve: it refuses `keys[t]` in a loop and one key in both sides of a
branch under `vmap`, and it passes `fold_in(key, 0)` in every round.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import count
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, jaxprs_in_params

from jaxgmm.errors import MomentError
from jaxgmm.tracing import builder, inner_solvers, jaxprs
from jaxgmm.tracing.graph import Graph, Node, Traced, is_traced
from jaxgmm.tracing.moves import MOVES, reshaped

_DERIVES = {"random_seed", "random_wrap", "random_split", "random_fold_in"}
_NO_DRAWS = _DERIVES | {"random_unwrap", "random_clone"}
_ROUNDS, _COMPARED = 3, 256  # of a loop, and of the keys of one draw
_LONGEST = 2**20  # more keys than this in one array are not followed

Arms = frozenset[tuple[int, int]]  # the choices that lead to a value: each condition and its case
Labels = set[int]
Outcome = tuple[list[Any], Labels]  # the outputs, and the keys that were drawn from

# Enough of JAX in NumPy to move keys about, and to count the rounds of a loop.
_IN_NUMPY: dict[str, Callable[..., Any]] = {
    **MOVES,
    "convert_element_type": lambda x, new_dtype, **_: x != 0 if new_dtype == np.bool_ else x,
    "iota": lambda shape, dimension, **_: np.indices(shape)[dimension],
    "select_n": lambda which, *cases: np.choose(which, cases),
    "random_unwrap": lambda x: np.stack([x, x], -1),
    "add": np.add,
    "sub": np.subtract,
    "mul": lambda x, y, **_: x * y,
    "lt": np.less,
    "gt": np.greater,
    "eq": np.equal,
}


def check(traced: Traced, what: str) -> None:
    """Refuse draws that share a key.

    Outside a simulator, a constant key is not checked: it may give fixed points of integration.
    """
    graph = traced.graph
    if not any(map(_is_draw, graph.operations)):
        return
    walk = _Walk(what, constant_keys=what == "simulate")
    values = {i: walk.unknown(graph.types[i]) for i in graph.inputs}
    for i, constant in zip(graph.constants, traced.constants, strict=True):
        values[i] = walk.constant(constant, graph.types[i])
    walk.run(graph, values)
    if what == "simulate" and graph.maps_one_key and "random_clone" not in graph.operations:
        raise walk.error(
            "draws from one key for every member of a vmap",
            "Map over keys too: jax.vmap(person)(jax.random.split(key, n), ...).",
        )


def maps_one_key(jaxpr: Jaxpr) -> bool:
    """Whether a `vmap` of the user's holds draws, and none has a key for each member."""
    mapped: dict[Any, bool] = {}
    for eqn in jaxpr.eqns:
        steps = (eqn, *jaxprs.inner_equations(eqn.params))
        if not (keys := [step.invars[0] for step in steps if _is_draw(step.primitive.name)]):
            continue
        if calls := _calls_of_vmap(eqn):
            given = [atom for atom in eqn.invars if _is_key(atom.aval)] or keys
            shapes = ([jaxprs.type_of(atom.aval).shape for atom in each] for each in (keys, given))
            axes = min(max(map(len, each)) for each in shapes)
            mapped[calls] = mapped.get(calls, False) or axes >= len(calls)
        elif any(map(maps_one_key, jaxprs_in_params(eqn.params))):
            return True
    return not all(mapped.values())


def _calls_of_vmap(eqn: Any) -> tuple[Any, ...]:
    """Where the user called each `vmap` around an equation, within the function being traced."""
    calls, in_vmap, traceback = [], False, eqn.source_info.traceback
    for code, offset in zip(*traceback.raw_frames(), strict=True) if traceback else ():
        if code.co_name.startswith("trace_to_jaxpr"):
            break
        if in_vmap and not code.co_filename.startswith(jaxprs.JAX_FOLDER):
            calls.append((code, offset))
        in_vmap = code.co_name == "vmap_f" or (in_vmap and "traceback" in code.co_name)
    return tuple(calls)


def _is_draw(name: str) -> bool:
    return name.startswith("random_") and name not in _NO_DRAWS


def _is_key(kind: Any) -> bool:
    return bool(jax.dtypes.issubdtype(kind.dtype, jax.dtypes.prng_key))


def _mixed(parents: Any, numbers: Any) -> Any:
    """The labels of derived keys. As in JAX, `split(key)[i]` is `fold_in(key, i)`."""
    with np.errstate(over="ignore"):
        label = parents * np.int64(6364136223846793005) + numbers + 1
        label = (label ^ (label >> 29)) * np.int64(2685821657736338717)
        return np.asarray(label ^ (label >> 32))


def _arms(graph: Graph) -> dict[int, Arms]:
    """For each value, the cases of `select_n` that must be chosen for it to reach an output."""
    arms: dict[int, Arms] = dict.fromkeys(graph.outputs, frozenset())
    for node in graph.needed(graph.outputs)[::-1]:
        own = frozenset.intersection(*(arms[i] for i in node.outputs if i in arms))
        arms.update(dict.fromkeys(node.outputs, own))
        for j, i in enumerate(node.inputs):
            is_case = node.name == "select_n" and j > 0
            here = own | {(_source(graph, node.inputs[0]), j)} if is_case else own
            arms[i] = arms.get(i, here) & here
    return arms


def _source(graph: Graph, value: int) -> int:
    """The condition before it was spread over the entries of one result."""
    for node in graph.nodes[::-1]:
        with_literal = node.name == "eq" and node.inputs[1] in graph.literals
        if node.outputs == (value,) and (node.name == "broadcast_in_dim" or with_literal):
            value = node.inputs[0]
    return value


def _exclusive(first: Arms, second: Arms) -> bool:
    return any(test == other and case != arm for test, case in first for other, arm in second)


class _Walk:
    """Runs a graph with labels for keys, numbers for known integers, and None for all else."""

    def __init__(self, what: str, constant_keys: bool) -> None:
        self._what, self._constant_keys, self._serial = what, constant_keys, count(2**40)
        self._repeats = True

    def unknown(self, kind: Any) -> Any:
        """Keys whose origin cannot be followed are taken to be new."""
        if not _is_key(kind) or kind.size > _LONGEST:
            return None
        return _mixed(np.int64(next(self._serial)), np.arange(kind.size).reshape(kind.shape))

    def constant(self, value: Any, kind: Any) -> Any:
        if _is_key(kind):
            return self.unknown(kind) if self._constant_keys else None
        whole = kind.dtype.kind in "biu" and kind.size <= _LONGEST and not is_traced(value)
        return np.asarray(value).astype(np.int64) if whole else None

    def run(self, graph: Graph, values: dict[int, Any]) -> Outcome:
        values |= {i: self.constant(each, graph.types[i]) for i, each in graph.literals.items()}
        draws: list[tuple[Node, Labels]] = []
        used: Labels = set()
        for node in graph.needed(graph.outputs):
            results, labels = self._apply(graph, node, [values[i] for i in node.inputs])
            values.update(zip(node.outputs, results, strict=True))
            if labels & used:
                arms = _arms(graph)
                earlier = [arms[other.outputs[0]] for other, own in draws if own & labels]
                if not all(_exclusive(arms[node.outputs[0]], each) for each in earlier):
                    raise self.error(
                        "draws twice from one key",
                        "Give each its own: first, second = jax.random.split(key).",
                    )
            if labels:
                draws.append((node, labels))
                used |= labels
        return [values[i] for i in graph.outputs], used

    def _call(self, body: Graph, inputs: Sequence[Any]) -> Outcome:
        return self.run(body, dict(zip(body.inputs, inputs, strict=True)))

    def _apply(self, graph: Graph, node: Node, inputs: list[Any]) -> Outcome:
        types = [graph.types[i] for i in node.outputs]
        if _is_draw(node.name):
            # Equal keys within one draw, as from `fold_in(key, cluster)`, are meant.
            labels = () if inputs[0] is None else inputs[0].flat[:_COMPARED].tolist()
            return [None] * len(types), set(labels)
        bodies = builder.bodies(node)
        if any(_is_key(kind) for body in bodies for kind in body.types):
            if node.name in ("scan", "while"):
                return self._loop(graph, node, inputs)
            if node.name == "cond":
                return self._branch(types, bodies, inputs[0], inputs[1:])
            repeats = self._repeats  # each update of a fixed point must see the same draws
            self._repeats &= not (node.name == "custom_jvp_call" and inner_solvers.is_call(node))
            result, self._repeats = self._call(bodies[0], inputs), repeats
            return result
        if any(kind.size > _LONGEST for kind in types):
            return [None] * len(types), set()
        if node.name in _DERIVES:
            return [self._derived(node.name, types[0], *inputs)], set()
        followed = _is_key(types[0]) or types[0].dtype.kind in "biu"
        if followed and node.name in _IN_NUMPY and all(each is not None for each in inputs):
            with suppress(TypeError, ValueError), np.errstate(over="ignore"):  # then it is unknown
                result = _IN_NUMPY[node.name](*inputs, **node.params)
                return [x.astype(np.int64) for x in reshaped(result, types)], set()
        given = [x for x, i in zip(inputs, node.inputs, strict=True) if _is_key(graph.types[i])]
        unchecked = given and all(each is None for each in given)
        return [None if unchecked else self.unknown(kind) for kind in types], set()

    def _derived(self, name: str, kind: Any, parent: Any, number: Any = None) -> Any:
        if name in ("random_seed", "random_wrap"):
            if parent is None:
                return self.unknown(kind)
            if name == "random_wrap" and (parent >> 32).all():  # labels, which were unwrapped
                return parent[..., 0]
            seed = parent if name == "random_seed" else _mixed(parent[..., 0], parent[..., 1])
            return _mixed(seed, -2) if self._constant_keys else None
        if name == "random_fold_in" and number is None:
            return self.unknown(kind)
        if parent is None:
            return None
        if name == "random_split":
            shape = kind.shape[parent.ndim :]
            parent = parent.reshape(parent.shape + (1,) * len(shape))
            number = np.arange(np.prod(shape, dtype=int)).reshape(shape)
        return _mixed(parent, number)

    def _branch(self, types: Any, bodies: list[Graph], which: Any, inputs: list[Any]) -> Outcome:
        if which is not None:
            return self._call(bodies[int(np.clip(which, 0, len(bodies) - 1))], inputs)
        outputs, labels = zip(*(self._call(body, inputs) for body in bodies), strict=True)
        return list(map(self._common, types, *outputs)), set().union(*labels)

    def _loop(self, graph: Graph, node: Node, inputs: list[Any]) -> Outcome:
        body, loop = builder.bodies(node)[0], builder.Loop.of(graph, node)
        carry, used = inputs[loop.carried], set[int]()
        rounds = min(node.params.get("length", _ROUNDS), _ROUNDS if self._repeats else 1)
        for round_ in range(rounds):
            at = -1 - round_ if node.params.get("reverse") else round_
            row = [None if x is None else np.asarray(x[at]) for x in inputs[loop.scanned]]
            results, labels = self._call(body, [*inputs[loop.fixed], *carry, *row])
            if labels & used:
                raise self.error(
                    "draws from one key in several rounds of a loop",
                    "Give each round its own: jax.random.fold_in(key, t).",
                )
            carry, used = results[: len(carry)], used | labels
        types = [graph.types[i] for i in node.outputs]
        ends = map(self._common, types, inputs[loop.carried], carry)
        return [*ends, *map(self.unknown, types[len(carry) :])], used

    def _common(self, kind: Any, first: Any, *others: Any) -> Any:
        same = all(np.array_equal(first, other) for other in others)
        return first if same else self.unknown(kind)

    def error(self, fault: str, advice: str) -> MomentError:
        return MomentError(
            f"{self._what} {fault}. The same key gives the same random bits, so those draws are "
            f"not independent. {advice} If the same numbers are meant, draw them once and use "
            "them again, or draw from jax.random.clone(key)."
        )
