"""Stepwise passes over a black box, which takes all the rows at once."""

from typing import TYPE_CHECKING

import numpy as np

from jaxgmm.engine.blocks import Block
from jaxgmm.engine.inexact import differences, smoothing
from jaxgmm.engine.passes.held import Holding

if TYPE_CHECKING:
    from jaxgmm.engine.sample import Sample


class Boxed(Holding):
    """The box itself remembers its values, so they outlast a change of the tuning or the counts."""

    def __init__(self, sample: "Sample") -> None:
        assert sample.moments.box is not None
        self._box, self._approximation = (
            sample.moments.box.on(sample.columns),
            sample.moments.approximation,
        )
        instruments = self._box.instruments
        instruments = np.ones((1, sample.n_rows)) if instruments is None else instruments
        super().__init__(Block.of(sample.uncut(), None, instruments, None), always_jacobian=False)

    def _errors(self, sample: "Sample", params: np.ndarray, slopes: bool) -> np.ndarray:
        approximation = self._approximation
        if (
            isinstance(approximation, smoothing.Smoothing)
            and np.isfinite(centre := self._plain(params)).all()
        ):
            points = approximation.points(params)
            values = self._box.values(list(points))
            return np.asarray(smoothing.smoothed(approximation, points, lambda _: next(values)))
        if isinstance(approximation, smoothing.Smoothing):
            return np.broadcast_to(centre, (1 + len(params), *centre.shape[1:]))
        if not slopes:
            return self._plain(params)
        assert approximation is not None
        layers, spans = differences.slopes(approximation, self._box.values, params)
        self._box.spans[approximation.key(params)] = spans
        return layers

    def _plain(self, params: np.ndarray) -> np.ndarray:
        return next(self._box.values([params]))[None]
