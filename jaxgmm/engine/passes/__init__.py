"""How a pass over the data is run: the one part of the estimator that differs between its forms.

| Form | Sample | File | g | The sums over rows |
|---|---|---|---|---|
| compiled | any | `inline` | part of the program | part of the program |
| stepwise | one block | `held` | a kernel, on padded rows | NumPy |
| stepwise | large, or g needs reverse mode | `blockwise` | a kernel for a block | in that kernel |
| stepwise | a linear model | `linear` | NumPy | NumPy |
| stepwise | a black box | `boxed` | the user's Python | NumPy |
"""

import operator
import threading
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

from jaxgmm.engine.backend import xp
from jaxgmm.engine.moments import Moments
from jaxgmm.engine.passes.blockwise import Blockwise
from jaxgmm.engine.passes.boxed import Boxed
from jaxgmm.engine.passes.held import Held
from jaxgmm.engine.passes.inline import Inline
from jaxgmm.engine.passes.interface import Passes
from jaxgmm.engine.passes.linear import Linear

if TYPE_CHECKING:
    from jaxgmm.engine.sample import Sample

# How many samples keep their passes, so that a list of a thousand fits holds no more than a few.
# A test may go back and forth between two.
_SAMPLES_KEPT = 2


class _Recent(threading.local):
    """The stepwise passes of the samples last used, by their moments, with their data."""

    def __init__(self) -> None:
        self.passes: WeakKeyDictionary[Moments, tuple[tuple[object, ...], Passes]]
        self.passes = WeakKeyDictionary()  # a fit that is deleted takes its passes with it


_recent = _Recent()


def over(sample: "Sample") -> Passes:
    """The passes that suit this sample in the present form."""
    if not xp.eager:
        return Inline()
    of_rows = (sample.weights, sample.counts, sample.clusters, sample.order, sample.dates)
    data = (sample.columns, *of_rows, sample.shift, sample.known_cov)
    recent = _recent.passes
    known = recent.pop(sample.moments, None)
    if known is None or not all(map(operator.is_, data, known[0])):
        for older in list(recent)[: 1 - _SAMPLES_KEPT]:
            del recent[older]
        known = data, _eager(sample)
    recent[sample.moments] = known
    return known[1]


def _eager(sample: "Sample") -> Passes:
    if sample.moments.linear is not None:
        return Linear()
    if sample.moments.box is not None:
        return Boxed(sample)
    return Blockwise(sample) if sample.large or sample.moments.plan.reverse_only else Held(sample)
