"""Proving, without running a function, that its lookups stay in range.

Each value gets the lowest and highest number that it may hold. What that leaves unproven is checked
as the function runs, by `faults`, so a function whose lookups are all proven costs nothing more.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from math import inf, isfinite
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxgmm.tracing import builder, inner_solvers
from jaxgmm.tracing.graph import Graph, Node, Site, is_traced
from jaxgmm.tracing.jaxprs import Type, inner_equations
from jaxgmm.tracing.moves import REARRANGING

_WITHIN_INPUTS = REARRANGING | {"reduce_max", "reduce_min", "cummax", "cummin", "stop_gradient"}
# All else that makes whole numbers of floats hides the NaN of a fixed point that gave up.
_TESTS_FOR_NAN = {"eq", "ne", "is_finite"}


class Range(NamedTuple):
    """Bounds on every entry of a value, and the fixed points that it comes from."""

    low: Any = -inf
    high: Any = inf
    solvers: frozenset[Site] = frozenset()

    def __or__(self, other: "Range") -> "Range":
        ends = min(self.low, other.low), max(self.high, other.high)
        return Range(*ends, self.solvers | other.solvers)


def unproven(graph: Graph, known: Mapping[int, Any]) -> frozenset[Site]:
    """The lookups that may be out of range, and the fixed points whose failure may be hidden."""
    proof = _Proof()
    proof.run(graph, {i: _range_of(value) for i, value in known.items()}, ())
    return frozenset(proof.unproven)


def _range_of(value: Any) -> Range:
    kind = getattr(jax.typeof(value).dtype, "kind", "")
    if is_traced(value) or not np.size(value) or kind not in ("b", "i", "u", "f"):
        return Range()
    low, high = np.asarray(value).min().item() + 0, np.asarray(value).max().item() + 0
    return Range(low, high) if low <= high else Range()


def _within(bounds: Range, kind: Type) -> Range:
    """`bounds` if they fit into the type, and otherwise all that the type can hold."""
    low, high = -inf, inf
    if kind.dtype == np.bool_:
        low, high = 0, 1
    elif jax.dtypes.issubdtype(kind.dtype, np.integer):
        low, high = int(jax.numpy.iinfo(kind.dtype).min), int(jax.numpy.iinfo(kind.dtype).max)
    return bounds if low <= bounds.low <= bounds.high <= high else Range(low, high, bounds.solvers)


def _truth(surely: bool, never: bool) -> Range:
    return Range(int(surely), int(not never))


def _product(a: Range, b: Range) -> Range:
    corners = [x * y if x and y else 0 for x in a[:2] for y in b[:2]]
    return Range(min(corners), max(corners))


def _rounded(a: Range, rule: Callable[[Any], Any]) -> Range:
    low, high = (int(rule(end)) if isfinite(end) else end for end in a[:2])
    return Range(low, high)


def _same(a: Range, b: Range) -> tuple[bool, bool]:
    """Whether two values are surely equal, and whether they never are."""
    return a.low == a.high == b.low == b.high, a.high < b.low or b.high < a.low


_OF_NUMBERS: dict[str, Callable[..., Range]] = {
    "add": lambda a, b: Range(a.low + b.low, a.high + b.high),
    "sub": lambda a, b: Range(a.low - b.high, a.high - b.low),
    "neg": lambda a: Range(-a.high, -a.low),
    "mul": _product,
    "max": lambda a, b: Range(max(a.low, b.low), max(a.high, b.high)),
    "min": lambda a, b: Range(min(a.low, b.low), min(a.high, b.high)),
    "clamp": lambda low, _, high: low | high,
    "floor": lambda a: _rounded(a, np.floor),
    "ceil": lambda a: _rounded(a, np.ceil),
    "round": lambda a: _rounded(a, np.floor) | _rounded(a, np.ceil),
}
_OF_INTEGERS: dict[str, Callable[..., Range]] = {
    "rem": lambda a, b: Range(0, b.high - 1) if a.low >= 0 < b.low else Range(),
    "div": lambda a, b: Range(a.low // b.high, a.high // b.low) if a.low >= 0 < b.low else Range(),
    "lt": lambda a, b: _truth(a.high < b.low, a.low >= b.high),
    "le": lambda a, b: _truth(a.high <= b.low, a.low > b.high),
    "gt": lambda a, b: _truth(a.low > b.high, a.high <= b.low),
    "ge": lambda a, b: _truth(a.low >= b.high, a.high < b.low),
    "eq": lambda a, b: _truth(*_same(a, b)),
    "ne": lambda a, b: _truth(*_same(a, b)[::-1]),
    "and": lambda a, b: Range(0, min(a.high, b.high)) if min(a.low, b.low) >= 0 else Range(),
}


class _Values:
    """The ranges in one graph."""

    def __init__(self, graph: Graph, given: Mapping[int, Range]) -> None:
        self.graph, self.ranges = graph, dict(given)

    def __getitem__(self, i: int) -> Range:
        if i not in self.ranges and i in self.graph.literals:
            self.ranges[i] = _range_of(self.graph.literals[i])
        return _within(self.ranges.get(i, Range()), self.graph.types[i])

    def inputs_of(self, i: int, name: str) -> tuple[int, ...]:
        """The inputs of the operation that made a value, if it has this name."""
        maker = self.graph.made_by.get(self._unconverted(i))
        return tuple(map(self._unconverted, maker.inputs)) if maker and maker.name == name else ()

    def _unconverted(self, i: int) -> int:
        """The value before a conversion that changed only whether its type is weak."""
        maker, types = self.graph.made_by.get(i), self.graph.types
        converts = maker and maker.name == "convert_element_type"
        return maker.inputs[0] if maker and converts and types[maker.inputs[0]] == types[i] else i

    def in_range(self, node: Node) -> bool:
        types = [self.graph.types[i] for i in node.inputs]
        for axis in builder.axes(self.graph, node):
            index = node.inputs[axis.input]
            parts = self.inputs_of(index, "concatenate")
            if parts and len(parts) == types[1].shape[-1] and axis.component is not None:
                last = self.graph.types[parts[0]].shape == (*types[1].shape[:-1], 1)
                index = parts[axis.component] if last else index
            below = self[index].low < 0 and node.checked != builder.CLASS
            if below or self[index].high > axis.length - axis.window:
                return False
        return True

    def result(self, node: Node) -> Range:
        """The range of all the outputs of an operation that holds no function."""
        name, given = node.name, [self[i] for i in node.inputs]
        types = [self.graph.types[i] for i in node.inputs]
        if name in _OF_NUMBERS or (name in _OF_INTEGERS and _is_whole(types[0])):
            return (_OF_NUMBERS | _OF_INTEGERS)[name](*given)
        if name in _WITHIN_INPUTS:
            return reduce(Range.__or__, given)
        if name == "dynamic_slice" or (name == "gather" and self.in_range(node)):
            return given[0]
        if name == "convert_element_type":
            whole = _is_whole(self.graph.types[node.outputs[0]])
            return _rounded(given[0], np.floor) | _rounded(given[0], np.ceil) if whole else given[0]
        if name == "iota":
            return Range(0, node.params["shape"][node.params["dimension"]] - 1)
        if name in ("argmax", "argmin", "reduce_sum"):
            count = int(np.prod([types[0].shape[a] for a in node.params["axes"]]))
            sums = name == "reduce_sum"
            return _product(given[0], Range(count, count)) if sums else Range(0, count - 1)
        return self._selected(*node.inputs) if name == "select_n" else Range()

    def _selected(self, which: int, *cases: int) -> Range:
        test, shift = self.inputs_of(which, "lt"), self.inputs_of(cases[-1], "add")
        chosen = [self[i] for j, i in enumerate(cases) if self[which].low <= j <= self[which].high]
        if len(chosen) == 2 and shift[:1] == (self._unconverted(cases[0]),):
            (low, high, _), length = chosen[0], self[shift[1]]
            if test[:1] == shift[:1] and self[test[1]][:2] == (0, 0):  # counted from the end
                return Range(min(0, low + length.low), max(high, length.high - 1))
            if self.inputs_of(cases[0], "rem") and self.inputs_of(which, "and") and length.low > 0:
                return Range(0, length.high - 1)  # Python's %
        return reduce(Range.__or__, chosen) if chosen else Range()


def _is_whole(kind: Type) -> bool:
    return getattr(kind.dtype, "kind", "") in ("b", "i", "u")


def _hides_nan(graph: Graph, node: Node) -> bool:
    """Whether an operation may turn a NaN into an ordinary number."""
    takes_floats = not all(_is_whole(graph.types[i]) for i in node.inputs)
    makes_whole = any(_is_whole(graph.types[i]) for i in node.outputs)
    plain = node.name not in _TESTS_FOR_NAN and not builder.bodies(node)
    return plain and (node.name == "sort" or (takes_floats and makes_whole))


class _Proof:
    """Follows ranges through a graph and its loops, and collects the sites left unproven."""

    def __init__(self) -> None:
        self.unproven: set[Site] = set()

    def run(self, graph: Graph, given: Mapping[int, Range], place: Site) -> _Values:
        values = _Values(graph, given)
        for node in graph.needed(graph.outputs):
            site, inputs = (*place, node.outputs[0]), [values[i] for i in node.inputs]
            solvers = frozenset().union(*(each.solvers for each in inputs))
            if node.checked and not values.in_range(node):
                self.unproven.add(site)
            if solvers and _hides_nan(graph, node):
                self.unproven |= solvers
            if node.name == "sort":
                results = inputs
            elif node.name in (*builder.CALLS, "cond", "scan", "while"):
                results = self._through(graph, node, inputs, site)
            else:
                results = [values.result(node)._replace(solvers=solvers)] * len(node.outputs)
            values.ranges.update(zip(node.outputs, results, strict=True))
        return values

    def _call(self, body: Graph, inputs: Sequence[Range], place: Site) -> list[Range]:
        values = self.run(body, dict(zip(body.inputs, inputs, strict=True)), place)
        return [values[i] for i in body.outputs]

    def _through(self, graph: Graph, node: Node, inputs: list[Range], site: Site) -> list[Range]:
        if node.name == "custom_jvp_call" and inner_solvers.is_call(node):
            if any(map(builder.check_of, inner_equations(node.params))):
                plain = [each._replace(solvers=frozenset()) for each in inputs]
                self._call(builder.bodies(node)[0], plain, (*site, 0))
            return [Range(solvers=frozenset([site]).union(*(each.solvers for each in inputs)))]
        if node.name in ("scan", "while"):
            return self._loop(graph, node, inputs, site)
        given = inputs[node.name == "cond" :]
        each = [self._call(body, given, (*site, j)) for j, body in enumerate(builder.bodies(node))]
        return [reduce(Range.__or__, results) for results in zip(*each, strict=True)]

    def _loop(self, graph: Graph, node: Node, inputs: list[Range], site: Site) -> list[Range]:
        (body, *tests), loop = builder.bodies(node), builder.Loop.of(graph, node)
        fixed, carry, scanned = inputs[loop.fixed], inputs[loop.carried], inputs[loop.scanned]
        values, counters = _Values(body, {}), {}
        for j, own in enumerate(body.inputs[len(fixed) :][: len(carry)]):
            step = values.inputs_of(body.outputs[j], "add")
            if not tests and step[:1] == (own,) and _is_whole(body.types[own]):
                moved = _product(values[step[1]], Range(0, node.params["length"] - 1))
                carry[j] = _OF_NUMBERS["add"](carry[j], moved)._replace(solvers=carry[j].solvers)
                counters[j] = carry[j]
        widened = False
        while True:
            results = self._call(body, [*fixed, *carry, *scanned], (*site, 0))
            after = [old | new for old, new in zip(carry, results, strict=False)]
            wider = [
                old._replace(solvers=new.solvers) if j in counters else new
                for j, (old, new) in enumerate(zip(carry, after, strict=True))
            ]
            if wider == carry:
                break
            # What still grows in a second round may grow without end.
            carry = [
                Range(solvers=new.solvers) if widened and new[:2] != old[:2] else new
                for old, new in zip(carry, wider, strict=True)
            ]
            widened = True
        for test in tests:
            self._call(test, [*inputs[loop.of_test], *carry], (*site, 1))
        return [*after, *results[len(carry) :]]
