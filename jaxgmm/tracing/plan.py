"""What the graph of a moment function says about how to evaluate it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxgmm.tracing import fixed_params, inner_solvers, row_sums, structure
from jaxgmm.tracing.graph import Graph, Node
from jaxgmm.tracing.jaxprs import inner_equations, largest_value

_LARGE_ARRAY = 2**15  # numbers: with a few slopes beside it, it leaves the cache


@dataclass(frozen=True, eq=False)
class Plan:
    """How to evaluate one moment function. Equal graphs share a plan, so identity compares them.

    The graph takes columns and then the flat parameters. It returns the moments, or a residual
    and instruments: vectors for one row, or matrices with a row for each observation.
    """

    source: Graph
    whole_sample: bool
    fixed_positions: tuple[int, ...] = ()  # the parameters in which g is given no slope

    @property
    def params(self) -> int:
        return self.source.inputs[-1]

    @property
    def instrumented(self) -> bool:
        return len(self.source.outputs) == 2

    @cached_property
    def graph(self) -> Graph:
        graph = structure.powers_from_logs(self.counted.graph, self.params)
        return fixed_params.without_slopes(graph, self.params, self.fixed_positions)

    @cached_property
    def counted(self) -> row_sums.Counted:
        if not self.whole_sample:
            return row_sums.Counted(self.source)
        return row_sums.counted(self.source, self.columns, self.params)

    @property
    def has_means(self) -> bool:
        """Whether g takes means or sums over the rows, whose noise goes into Ω."""
        return self.counted.counts is not None

    @cached_property
    def product(self) -> structure.Product:
        if self.instrumented:
            return structure.Product(self.source.outputs[0], self.source.outputs[1])
        if self.whole_sample:
            return structure.Product(self.source.outputs[0], None)
        return structure.find_product(self.source, self.params)

    @cached_property
    def read(self) -> tuple[int, ...]:
        """The positions of the columns that the moments depend on."""
        return tuple(j for j in self.source.inputs_read if j < len(self.source.inputs) - 1)

    @cached_property
    def columns(self) -> tuple[int, ...]:
        return tuple(self.source.inputs[j] for j in self.read)

    @cached_property
    def entries(self) -> tuple[np.ndarray, ...]:
        """For each of those columns, which of its entries are read."""
        return tuple(structure.entries_read(self.source, i) for i in self.columns)

    @cached_property
    def may_jump(self) -> bool:
        return structure.may_jump(self.source, self.params)

    @cached_property
    def may_be_sharp(self) -> bool:
        return structure.may_be_sharp(self.source, self.params)

    @cached_property
    def fixed(self) -> tuple[int, ...]:
        data = self.columns if self.counted.counts is None else (*self.columns, self.counted.counts)
        return structure.fixed_inputs(self.graph, self.product.errors, data, self.params)

    @cached_property
    def affine(self) -> bool:
        return structure.is_affine(self.source, self.params)

    @property
    def reverse_only(self) -> bool:
        return self.source.reverse_only

    @property
    def forward_only(self) -> bool:
        """Whether g holds a `while_loop`, which reverse mode cannot differentiate."""
        return "while" in self.source.operations

    @property
    def sums(self) -> bool:
        """Whether g takes a sum or a mean anywhere."""
        return "reduce_sum" in self.source.operations

    @cached_property
    def may_be_slow(self) -> bool:
        """Whether g holds a loop or calls Python, so that its sizes do not show what it costs."""
        return _may_be_slow(self.source)

    @cached_property
    def fixed_points(self) -> list[Node]:
        return inner_solvers.find(self.source) if self.forward_only else []

    @cached_property
    def loops_briefly(self) -> bool:
        """Whether all that may be slow in g is small fixed points, which no row enters."""
        own, by_row = self.fixed_points, self.source.dependents(self.columns)
        others = [node for node in self.source.nodes if not any(node is each for each in own)]
        inner = [eqn for node in own for eqn in inner_equations(node.params)]
        return (
            bool(own)
            and not _may_be_slow(replace(self.source, nodes=tuple(others)))
            and not any(by_row.intersection(node.outputs) for node in own)
            and max(largest_value(inner), self.source.largest_value) < _LARGE_ARRAY
        )

    @cached_property
    def heavy(self) -> bool:
        """Whether g loops beside large arrays, so that each slope costs about as much as g."""
        return self.forward_only and self.source.largest_value >= _LARGE_ARRAY

    @cached_property
    def factor_sizes(self) -> tuple[int, ...]:
        """The number of moments, or of residuals and of instruments if g gives them apart."""
        return tuple(self.source.types[i].shape[-1] for i in self.source.outputs)

    @cached_property
    def n_moments(self) -> int:
        return int(np.prod(self.factor_sizes))

    @property
    def n_errors(self) -> int:
        """The size of the factor of a row's moments that the parameters enter."""
        errors = self.source.types[self.product.errors]
        return int(errors.shape[-1] if self.whole_sample else errors.size)

    def rows_from(self, n_rows: int) -> int:
        """How many rows of moments g makes of so many rows of data."""
        return self.source.types[self.source.outputs[0]].shape[0] if self.whole_sample else n_rows

    @property
    def n_params(self) -> int:
        return int(self.source.types[self.params].size)

    @cached_property
    def row_width(self) -> int:
        """About how many numbers one row takes while the Jacobian is computed."""
        if self.whole_sample:
            return self.n_moments * (self.n_params + 1)
        by_row = self.source.dependents(self.columns)
        widest = max([self.n_moments, *(self.source.types[i].size for i in by_row)])
        for node in self.source.nodes:
            if by_row.intersection(node.outputs):
                widest = max(widest, largest_value(inner_equations(node.params)))
        return int(widest * (self.n_params + 1))


def _may_be_slow(graph: Graph) -> bool:
    return any(name in ("while", "scan") or "callback" in name for name in graph.operations)
