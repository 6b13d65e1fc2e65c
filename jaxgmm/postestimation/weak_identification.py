"""The strength of identification, tests that need none, and the sets that invert them."""

from collections.abc import Mapping
from math import inf, prod
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxgmm import checks
from jaxgmm.diagnosis import notes
from jaxgmm.engine.backend import eager
from jaxgmm.engine.execution import FromPython
from jaxgmm.errors import CovarianceError, InferenceWarning, OptionError, listed, warn
from jaxgmm.inference import ceiling
from jaxgmm.inference.weak import classical, rank, statistics
from jaxgmm.postestimation.hypotheses import with_params, with_pvalue
from jaxgmm.postestimation.inversion import Inversion
from jaxgmm.results.confidence_set import ConfidenceSet
from jaxgmm.results.needs import MODEL, Need
from jaxgmm.results.tests import TestResult, from_outcome, under_ceiling

if TYPE_CHECKING:
    from jaxgmm.results.fit import Fit

MAX_GRID_POINTS = 1_000_000
_LABELS = {"s": "S", "k": "K", "clr": "CLR", "reduced s": "Anderson-Rubin", "reduced k": "K"}
_by_cue, _rank_test = FromPython(statistics.by_cue, static=(0,)), FromPython(rank.rank_test)


def rank_test(fit: "Fit") -> TestResult:
    test = from_outcome("Rank test", _rank_test(*fit._arrays()))
    return under_ceiling(test, fit._ceiling(ceiling.of_rank_test), ceiling.FEWER_ONLY)


def confidence_set(
    fit: "Fit", grid: Mapping[Any, Any] | str, test: str, level: float, reduced_form: bool
) -> ConfidenceSet:
    if checks.one_of("test", test, ("s", "k", "clr")) == "clr":
        fit._require("A CLR set", Need.JACOBIAN_NOISE)
    fit = _invertible(fit, "A confidence set")
    arrays = fit._arrays()
    name = classical.name_of(test, reduced_form, fit._problem.config, fit._problem.sample)
    level, grids = checks.probability("level", level), None
    if isinstance(grid, str):
        positions: tuple[int, ...] = (_position(fit, grid),)
    else:
        positions, grids = read_grid(fit, grid)
    names = tuple(fit.names[j] for j in positions)
    fit._hypothesis(dict(zip(names, fit._values[list(positions)], strict=True)), "The set")
    if capped := classical.has_ceiling(name, *arrays[:2]):
        _check_can_exclude(fit, test, len(positions), level)
    reported = fit.names[: len(fit.names) - fit._n_nuisance]
    inversion = Inversion(name, arrays, positions, level, reported)
    result: ConfidenceSet
    if grids is None:
        lower, upper = _limits(fit)[:, positions[0]].tolist()
        result = inversion.searched(names, (lower, upper), _LABELS[name])
        if capped and result.reaches_edge:  # where S saturates, K and CLR do with it
            _check_can_exclude(fit, "s", 1, level, "has no end, and the data need not be why")
    else:
        result = inversion.on_grid(names, grids, _LABELS[name])
    if failures := result._failures():
        warn(failures, InferenceWarning)
    return result


def weak_test(fit: "Fit", test: str, h: Any, reduced_form: Any) -> TestResult:
    what = f"The {_LABELS[test]} test"
    fit = _invertible(fit, what)
    arrays, traced = fit._arrays(), fit._hypothesis(h, what)[0]
    name = classical.name_of(test, reduced_form, *arrays[:2], traced)
    label = f"{_LABELS[name]} test"
    if not classical.applies(*arrays[:2], traced):
        outcome, params = _by_cue(name, *arrays, traced)
        return with_params(fit, with_pvalue(fit, label, name, outcome, traced), params, traced)
    with eager():
        outcome = statistics.test(name, *arrays, traced)
    return with_pvalue(fit, label, name, outcome, traced)


def _check_can_exclude(
    fit: "Fit", test: str, n_tested: int, level: float, finding: str = "can exclude nothing"
) -> None:
    """Refuse a set that would hold every value whatever the data."""
    df = n_tested + int(fit._estimate.j_df) if test == "s" else n_tested
    if cause := ceiling.out_of_reach(fit._ceiling(ceiling.of_s), df, 1 - level):
        raise CovarianceError(f"The set {finding}, as {_LABELS[test]} {cause}. {ceiling.WAY_OUT}.")


def _invertible(fit: "Fit", what: str) -> "Fit":
    """The fit that has Ω under the null. It is refused if that Ω can have no inverse."""
    fit = fit._having(Need.OMEGA_UNDER_NULL)
    fit._require(what, *MODEL, Need.INVERSE)
    if np.any((solution := fit._estimate.solution).imposed):
        cause = notes.why_singular(fit._problem, solution)
        raise CovarianceError(f"{what} needs the inverse of Omega, and {cause}. Use wald.")
    return fit


def _position(fit: "Fit", name: Any) -> int:
    position, *more = fit._layout.positions(name)
    if more:
        entries = listed(fit.names[j] for j in (position, *more))
        raise OptionError(f'"{name}" is an array. Give one of {entries}.')
    return position


def _limits(fit: "Fit") -> np.ndarray:
    """The lower and the upper bounds, shape (2, k)."""
    none = np.outer([-inf, inf], np.ones(len(fit._values)))
    return np.array(fit._problem.config.constraints.bounds or none)


def read_grid(fit: "Fit", grid: Any) -> tuple[tuple[int, ...], tuple[np.ndarray, ...]]:
    advice = 'grid must give values for one or two parameters, as {"gamma": np.linspace(0, 9)}'
    if not isinstance(grid, Mapping) or len(grid) not in (1, 2):
        raise OptionError(f"{advice} does.")
    lower, upper = _limits(fit)
    positions, grids = [], []
    for name, given in grid.items():
        position = _position(fit, name)
        try:
            values = np.unique(np.asarray(given, float))
        except (TypeError, ValueError) as error:
            raise OptionError(f'{advice} does, and those of "{name}" are not numbers.') from error
        if len(values) < 3 or not np.isfinite(values).all():
            raise OptionError(f'{advice} does. "{name}" needs three or more, all finite.')
        if values[0] < lower[position] or values[-1] > upper[position]:
            raise OptionError(f'The grid of "{name}" goes outside its bounds. Narrow the grid.')
        positions.append(position)
        grids.append(values)
    checks.within_limit("grid points", prod(map(len, grids)), MAX_GRID_POINTS)
    return tuple(positions), tuple(grids)
