"""A moment function that is any Python, and takes all the rows at once."""

from dataclasses import dataclass

import jax
import numpy as np

from jaxgmm.engine.blocks import Block
from jaxgmm.engine.inexact import differences, smoothing
from jaxgmm.engine.inexact.box import Box
from jaxgmm.engine.moments.traced import InMemory
from jaxgmm.engine.sample import Approximation, MomentFunction, Passes, Sample
from jaxgmm.tracing.graph import static
from jaxgmm.tracing.plan import Plan


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class BlackBoxFunction(MomentFunction):
    """Its derivatives come from its `approximation`, and it cannot be compiled."""

    plan: Plan = static()
    box: Box = static()
    approximation: Approximation | None = None

    def passes(self, sample: Sample) -> Passes:
        return _Passes(self.box.on(sample.columns), sample)

    @property
    def digest(self) -> str:
        return repr(self.plan)


class _Passes(InMemory):
    """The box remembers its values, so they outlast a new approximation or new counts."""

    def __init__(self, box: Box, sample: Sample) -> None:
        self._box, self._approximation = box, sample.moments.approximation
        instruments = self._box.instruments
        instruments = np.ones((1, sample.n_rows)) if instruments is None else instruments
        super().__init__(Block.of(sample.uncut(), None, instruments, None), always_jacobian=False)

    def _errors(self, sample: Sample, params: np.ndarray, with_jacobian: bool) -> np.ndarray:
        approximation = self._approximation
        if isinstance(approximation, smoothing.Smoothing):
            if not np.isfinite(centre := self._plain(params)).all():
                return np.broadcast_to(centre, (1 + len(params), *centre.shape[1:]))
            points = approximation.points(params)
            values = self._box.values(list(points))
            return np.asarray(smoothing.smoothed(approximation, points, lambda _: next(values)))
        if not with_jacobian:
            return self._plain(params)
        assert approximation is not None
        stack, spans = differences.derivatives(approximation, self._box.values, params)
        self._box.spans[approximation.key(params)] = spans
        return stack

    def _plain(self, params: np.ndarray) -> np.ndarray:
        return next(self._box.values([params]))[None]
