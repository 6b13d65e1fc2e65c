"""Finding a lag that was made as a column of the table, and so passes for another variable."""

import numpy as np

from jaxgmm.errors import DataError
from jaxgmm.models.panel import series
from jaxgmm.models.panel.series import Series
from jaxgmm.models.panel.specification import PanelSpecification
from jaxgmm.models.panel.stacking import OUTSIDE, Panel

_DEEPEST, _MOST_UNITS, _FEWEST_CELLS = 4, 300, 10
# A copy may be rounded or rescaled. It leaves less than this share of a change's variance.
_LEFT = 1e-4


def check(panel: Panel, model: PanelSpecification) -> None:
    """Refuse an instrument that copies too early a lag of the outcome, or of a key of `gmm`."""
    outcome = str(model.formula.outcomes[0])
    standard = {name: z for name, z in panel.standard.items() if name not in panel.added}
    of_outcome, of_change = _Original(panel.outcome), _Original(series.difference(panel.outcome))
    for original, written in (of_outcome, outcome), (of_change, f"diff({outcome})"):
        for name, z in standard.items():
            first = model.first_valid_lag(z.equation, original is of_change)
            for lag in range(1, int(min(first, _DEEPEST + 1))):
                if original.is_copied(z.series, lag):
                    raise _refusal(name, written, lag, outcome)
    for key, (first, _) in model.gmm.items():
        too_early = first < 1 - (model.equation_of(key) == "level")
        if too_early and of_outcome.is_copied(panel.gmm[key], 1):
            raise _refusal(key, outcome, 1, outcome)
        own = [name for name, z in standard.items() if OUTSIDE not in z.groups]
        original = _Original(panel.gmm[key])
        for name, lag in ((name, lag) for name in own for lag in range(min(first, 2))):
            if original.is_copied(standard[name].series, lag):
                raise _refusal(name, key, lag, key)


class _Original:
    """A variable in a few hundred of its units, which is enough to know a copy by."""

    def __init__(self, variable: Series) -> None:
        self._step = 1 + variable.values.shape[1] // _MOST_UNITS
        self._variable = self._thinned(variable)
        change, present = series.difference(self._variable)
        # What all units share is left out: any two series that vary only by period may look alike.
        own = (change - (change.sum(1) / np.maximum(present.sum(1), 1))[:, None])[present]
        varies = own @ own > 1e-12 * np.vdot(change, change)
        self._tolerance = _LEFT * own.var() if varies else 0.0

    def is_copied(self, other: Series, lag: int) -> bool:
        """Whether `other` is this variable's lag, up to its origin and its scale."""
        lagged, other = series.lagged(self._variable, lag), self._thinned(other)
        both = lagged.present & other.present
        if both.sum() < _FEWEST_CELLS:
            return False
        x, z = (values[both] - values[both].mean() for values in (lagged.values, other.values))
        return bool(x.any() and z.any() and (x - z * (x @ z) / (z @ z)).var() < self._tolerance)

    def _thinned(self, variable: Series) -> Series:
        return Series(variable.values[:, :: self._step], variable.present[:, :: self._step])


def _refusal(name: str, original: str, lag: int, key: str) -> DataError:
    written = f"lag({original}, {lag})" if lag > 1 else f"lag({original})" if lag else original
    return DataError(
        f'"{name}" holds the values of {written}, so it is correlated with the error, and it would '
        f'be an instrument. Write {written} in its place, and name "{key}" in gmm.'
    )
