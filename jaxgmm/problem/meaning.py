"""Lines of g that JAX reads in one way and an economist in another: mended, or else named."""

from dataclasses import replace

from jaxgmm.data.reader import Columns
from jaxgmm.errors import DataWarning, listed, warn
from jaxgmm.tracing import comparisons, indicators
from jaxgmm.tracing.graph import Traced


def as_meant(traced: Traced, columns: Columns) -> Traced:
    def names(positions: list[int]) -> str:
        return listed([columns.names[j] for j in positions])

    graph, flipped = indicators.with_logical_not(traced.graph, columns.is_indicator)
    if flipped:
        warn(
            f"g applies ~ to whole numbers from {names(flipped)}, which turns 0 into -1 and 1 into "
            '-2. For "not", write x == 0.',
            DataWarning,
        )
    combined = indicators.combined_bit_by_bit(graph, columns.is_indicator)
    if combined and all(map(columns.is_known, combined)):
        warn(
            f"g applies &, | or ^ to {names(combined)} bit by bit. Put each comparison in "
            "brackets, as in (kids > 0) & (female == 1). For a power, write **.",
            DataWarning,
        )
    graph, uncounted = comparisons.with_counted_sums(graph)
    if uncounted:
        warn(
            'g adds booleans where JAX takes their sum for "or". For a count, write '
            '1 * (x > 0) + (y > 0), and for "or", write (x > 0) | (y > 0).',
            DataWarning,
        )
    graph = comparisons.with_stored_decimals(graph, columns.as_stored)
    return replace(traced, graph=graph)
