"""How a pass over the data is run: the one part of the estimator that differs between its forms.

| Form | Sample | File | g | The sums over rows |
|---|---|---|---|---|
| compiled | any | `inline` | part of the program | part of the program |
| stepwise | one block | `held` | a kernel, on padded rows | NumPy |
| stepwise | large, or g needs reverse mode | `blockwise` | a kernel for a block | in that kernel |
| stepwise | a linear model | `linear` | NumPy | NumPy |
"""

import operator
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

from jaxgmm.engine.arrays import xp
from jaxgmm.engine.moments import Moments
from jaxgmm.engine.passes.blockwise import Blockwise
from jaxgmm.engine.passes.held import Held
from jaxgmm.engine.passes.inline import Inline
from jaxgmm.engine.passes.interface import Passes
from jaxgmm.engine.passes.linear import Linear

if TYPE_CHECKING:
    from jaxgmm.engine.sample import Sample

# What the stepwise form has made ready for a moment function, with the data that it is for.
_ready: WeakKeyDictionary[Moments, tuple[tuple[object, ...], Passes]] = WeakKeyDictionary()


def over(sample: "Sample") -> Passes:
    """The passes that suit this sample in the present form."""
    if not xp.stepwise:
        return Inline()
    of_rows = (sample.weights, sample.counts, sample.clusters, sample.order, sample.dates)
    data = (sample.columns, *of_rows, sample.shift, sample.known_cov)
    known = _ready.get(sample.moments)
    if known is None or not all(map(operator.is_, data, known[0])):
        known = _ready[sample.moments] = data, _stepwise(sample)
    return known[1]


def _stepwise(sample: "Sample") -> Passes:
    if sample.moments.linear is not None:
        return Linear()
    return Blockwise(sample) if sample.large or sample.moments.plan.reverse_only else Held(sample)
