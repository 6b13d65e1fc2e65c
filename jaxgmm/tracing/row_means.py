"""Which sums inside a whole-sample g are estimates.

A sum over all the rows is one. A group's sum is one where it is divided by the group's size, or by
another such sum. Any other total, such as a market's inside share, estimates nothing.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxgmm.tracing.comparisons import PICKING
from jaxgmm.tracing.graph import Graph, Node
from jaxgmm.tracing.row_labels import Sum, Walk

# What a count may pass through before it becomes a float.
ARITHMETIC = {*PICKING, "add", "sub", "mul", "neg", "max", "min", "select_n"}
_MANY_GROUPS = 20  # which are then a sample themselves


class Divisor(NamedTuple):
    """A value that no sum enters. Only the data can show whether it is the size of a group."""

    value: int
    power: int  # -1 where g multiplies by it, and 0 for weights that may add up to one


@dataclass
class Mean:
    """A sum that is an estimate if it is `sure`, or if one of its `divisors` is its size."""

    sum: Sum
    sure: bool = False
    keeps_sizes: bool = False  # whether a resample leaves each group as large as it was
    divisors: list[Divisor] = field(default_factory=list)


class Means:
    """The sums of a graph that are estimates, and the operations that pool rows in other ways."""

    def __init__(self, graph: Graph, walk: Walk, varying: set[int]) -> None:
        self._graph, self._walk, self._varying = graph, walk, varying
        self._nodes = graph.needed(graph.outputs)
        self._sums = {each.node.outputs[0]: each for each in walk.sums}
        self._of_sums = graph.dependents([*self._sums, graph.inputs[-1]])
        self.by_value = {i: Mean(each, True) for i, each in self._sums.items() if not each.by_group}
        for node in self._nodes:
            for top, bottom, power in self._ratios(node):
                self._divide(node, top, bottom, power)
        for i, each in self._sums.items():
            if each.by_group:
                for bottom, power in self._shrunk_by(each.node.inputs[each.operand]):
                    self._add(i, bottom, power, self._behind(bottom, PICKING))
        self.others = [node for node in self._nodes if self._pools_groups(node)]
        for i, mean in list(self.by_value.items()):
            node = mean.sum.node
            factors = node.inputs if node.name == "dot_general" else self.factors(mean.sum)
            for j in (j for j in factors if j not in walk.of_data and not mean.divisors):
                if node.name == "dot_general" and len(graph.types[j].shape) > 1:
                    # It may hold dummies, or data whose part in the sum cannot be seen.
                    self.others.append(self.by_value.pop(i).sum.node)
                elif j not in varying and graph.types[j].size > 1:
                    mean.divisors.append(Divisor(j, 0))

    def factors(self, each: Sum) -> tuple[int, ...]:
        """The values that may be a mask or weights on the terms."""
        node = self._graph.made_by.get(each.node.inputs[each.operand])
        if node is None or node.name not in ("mul", "select_n"):
            return ()
        return node.inputs if node.name == "mul" else node.inputs[:1]

    def _divide(self, node: Node, top: int, bottom: int, power: int) -> None:
        number = self._number(bottom) ** power
        overall = np.isclose(number, self._walk.n)
        for i, leaves_out in self._totals(top, overall):
            if leaves_out and not self._is_added(node.outputs[0]):
                continue  # the mean of a row's peers is a regressor, as a lag is
            sizes = self._behind(bottom, ARITHMETIC)
            if overall:  # a group's share of an overall mean
                self.by_value.setdefault(i, Mean(self._sums[i])).sure = True
            elif abs(number) > 1 and self._sums[i].by_group and self._is_added(node.outputs[0]):
                self.by_value[i] = Mean(self._sums[i], sure=True, keeps_sizes=True)
            else:
                self._add(i, bottom, power, sizes)
            for j in {i, *sizes}.intersection(self.by_value) if leaves_out else ():
                self.by_value[j].keeps_sizes = True  # or a group of one row would divide by zero

    def _add(self, total: int, bottom: int, power: int, sizes: set[int]) -> None:
        if bottom not in self._of_sums:
            mean = self.by_value.setdefault(total, Mean(self._sums[total]))
            mean.divisors.append(Divisor(bottom, power))
        elif sizes and power == 1:
            for i in total, *sizes:
                self.by_value.setdefault(i, Mean(self._sums[i])).sure = True

    def _ratios(self, node: Node) -> Iterator[tuple[int, int, int]]:
        """Each way to read an operation as top / bottom ** power."""
        if node.name == "div":
            yield node.inputs[0], node.inputs[1], 1
        for top, factor in (node.inputs, node.inputs[::-1]) if node.name == "mul" else ():
            inverse = self._graph.made_by.get(self._source(factor))
            if inverse and inverse.name == "div" and np.isfinite(self._number(inverse.inputs[0])):
                yield top, inverse.inputs[1], 1
            elif factor not in self._varying:
                yield top, factor, -1

    def _shrunk_by(self, terms: int) -> Iterator[tuple[int, int]]:
        """What the terms of a sum were divided by before they were added."""
        if node := self._graph.made_by.get(self._source(terms)):
            yield from ((bottom, power) for _, bottom, power in self._ratios(node))
            for factor in node.inputs if node.name == "mul" else ():
                yield from self._shrunk_by(factor)

    def _totals(self, value: int, overall: bool) -> Iterator[tuple[int, bool]]:
        """The sums that a value is a multiple of, and whether each row's own term is left out."""
        value = self._source(value)
        node = self._graph.made_by.get(value)
        if value in self._sums:
            yield value, False
        elif node and node.name == "sub":
            for i, _ in self._totals(node.inputs[0], overall):
                each = self._sums[i]
                if self._source(each.node.inputs[each.operand]) == self._source(node.inputs[1]):
                    yield i, True
        elif node and (node.name in ("mul", "neg") or (overall and node.name == "reduce_sum")):
            for j, i in enumerate(node.inputs):
                if self._walk.labels.keys().isdisjoint(node.inputs[:j] + node.inputs[j + 1 :]):
                    yield from self._totals(i, overall)

    def _behind(self, value: int, through: set[str]) -> set[int]:
        """The sums that a value is made of by these operations."""
        node = self._graph.made_by.get(value)
        if value in self._sums or node is None:
            return {value} & set(self._sums)
        if node.name not in through and node.name != "reduce_sum":
            return set()
        inputs = node.inputs[:1] if node.name in PICKING else node.inputs
        return set().union(*(self._behind(i, through) for i in set(inputs)))

    def _is_added(self, value: int) -> bool:
        """Whether a value is added to each row's own, with no coefficient that is a parameter."""
        for node in self._nodes:
            if value in node.inputs:
                scaled = node.name == "mul" and not self._varying.issuperset(node.inputs)
                passed_on = scaled or node.name in (*PICKING, "neg")
                added = node.name in ("add", "sub") and set(node.inputs) <= self._walk.of_data
                if added or (passed_on and self._is_added(node.outputs[0])):
                    return True
        return False

    def _pools_groups(self, node: Node) -> bool:
        """Whether it adds up groups' totals, or averages the means of many groups.

        The counts of the rows do not show how the groups differ from each other.
        """
        if node.name != "reduce_sum" or node.inputs[0] in self._walk.labels:
            return False
        shape = self._graph.types[node.inputs[0]].shape
        lengths = {shape[axis] for axis in node.params["axes"]}
        for i in self._sums.keys() & self._graph.ancestors(node.inputs):
            counts = lengths.intersection(self._graph.types[i].shape)
            if self._sums[i].by_group and counts:
                many = max(counts) >= _MANY_GROUPS and self._is_averaged(node, max(counts))
                if many or i not in self.by_value:
                    return True
        return False

    def _is_averaged(self, total: Node, count: int) -> bool:
        """Whether a total is divided by something other than the number of rows."""
        ratios = (ratio for node in self._nodes for ratio in self._ratios(node))
        return any(
            self._source(top) == total.outputs[0]
            and bottom not in self._varying
            and not abs(self._number(bottom) ** power - count) > 1
            for top, bottom, power in ratios
        )

    def _source(self, value: int) -> int:
        """The value whose entries these are."""
        while (node := self._graph.made_by.get(value)) and node.name in PICKING:
            value = node.inputs[0]
        return value

    def _number(self, value: int) -> float:
        """The number that a value is in the source of g, or NaN."""
        number = self._graph.literals.get(self._source(value), np.nan)
        return float(number) if np.ndim(number) == 0 and number != 0 else np.nan
